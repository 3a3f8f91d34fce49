"""Numbers as people write them: with either decimal mark, and with or without groups."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spatreg._types import Array

#: These stand for a missing value in any column.
MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", ".", "*"})
#: And these in a column of numbers or dates; elsewhere they may well be levels.
NO_NUMBER = MISSING | {"-", "--", "–", "—", "?", "na", "Na", "n.a.", "null", "None", "none", "NaT"}

_GAP = "[ '’\u00a0\u202f\u2009]"
_PATTERNS = {
    mark: rf"^[-+−–]?(([0-9]+|[1-9][0-9]{{0,2}}((\{group}|{_GAP})[0-9]{{3}})+)(\{mark}[0-9]*)?"
    rf"|\{mark}[0-9]+)([eE][-+]?[0-9]+)?$|^[-+]?[iI]nf(inity)?$"
    for mark, group in (".,", ",.")
}
_NUMBER = re.compile("|".join(_PATTERNS.values()))
_DRESSED = r"^[<>≤≥~($€£]? ?[-+]?[0-9][0-9.,]* ?[%)€-]?$|^[-+]?[0-9]+[.,][0-9]+ ?[a-zµ°/²³]{1,6}$"
#: Numbers, and numbers with a sign or a unit that keeps them from being read.
NEARLY = f"{_NUMBER.pattern}|{_DRESSED}"
_PROBE = 64


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return _NUMBER.match(cell) is not None


def plain_numbers(cells: Any) -> Array | None:
    """Return a column that is written as programs write numbers, and None for any other."""
    floats = _cast(cells, pa.float64())
    if floats is None:
        return None
    values = floats.to_numpy()
    if (values == np.rint(values)).any() and _has_ids(cells, values):
        return None
    whole = None if floats.null_count or (values != np.rint(values)).any() else cells
    integers = None if whole is None else _cast(whole, pa.int64())
    return values if integers is None else integers.to_numpy()


def looks_like_ids(cells: Any) -> bool:
    """Tell whether some cell is digits after a zero, as in 007."""
    return bool(pc.any(pc.match_substring_regex(cells, "^0[0-9]+$")).as_py())


@dataclass(frozen=True)
class Spelling:
    """Which cells of a column are numbers under each decimal mark.

    Attributes
    ----------
    cells : Arrow array
        With nulls for missing values.
    fits : dict
        For each mark, whether each cell is a number or missing.
    """

    cells: Any
    fits: dict[str, Array]

    @classmethod
    def of(cls, cells: Any) -> "Spelling":
        """Try both marks on a column."""
        return cls(cells, {mark: matches(cells, _PATTERNS[mark]) for mark in ".,"})

    @property
    def marks(self) -> list[str]:
        """The decimal marks under which the whole column is numbers."""
        return [mark for mark, fits in self.fits.items() if fits.all()]

    def example(self) -> str | None:
        """Return a cell that holds a point or a comma."""
        marked = self.cells.filter(pc.match_substring_regex(self.cells, "[.,]"))
        return marked[0].as_py() if len(marked) else None

    def standard(self, mark: str) -> Any:
        """Return the cells, with those that are numbers under this mark in plain form."""
        cells = pc.replace_substring_regex(self.cells, f"{_GAP}|[{',.'[mark == ',']}]|^\\+", "")
        cells = pc.replace_substring(pc.replace_substring_regex(cells, "[−–]", "-"), ",", ".")
        return pc.if_else(pa.array(self.fits[mark]), cells, self.cells)


def matches(cells: Any, pattern: str) -> Array:
    """Tell which cells match or are missing."""
    return pc.match_substring_regex(cells, pattern).fill_null(True).to_numpy()


def _cast(cells: Any, kind: Any) -> Any:
    """Cast, or return None. A failure costs much for each bad cell, so a few are tried first."""
    try:
        if len(cells) > 16 * _PROBE:
            pc.cast(cells[:_PROBE], kind)
        return pc.cast(cells, kind)
    except pa.ArrowInvalid:
        return None


def _has_ids(cells: Any, values: Array) -> bool:
    """Tell whether digits would be lost: zeros in front, or more than a float can hold."""
    digits = pc.ascii_is_decimal(cells).fill_null(False).to_numpy()
    if not digits.any():
        return False
    if values[digits].max() > 2**53 - 1:
        return True
    zeros = pc.starts_with(cells, "0").fill_null(False).to_numpy()
    return bool((digits & zeros & (pc.binary_length(cells).to_numpy() > 1)).any())
