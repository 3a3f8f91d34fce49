"""Numbers as people write them: with either decimal mark, and with or without groups."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spatreg._types import Mask, Vector
from spatreg.errors import InputError, listing, warn

#: These stand for a missing value in any column.
MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", ".", "*"})
#: And these in a column of numbers or dates; elsewhere they may well be levels.
NO_NUMBER = MISSING | {"-", "--", "–", "—", "?", "na", "Na", "n.a.", "null", "None", "none", "NaT"}

_GAP = "[ '’\u00a0\u202f\u2009]"
_PATTERNS = {
    mark: rf"^[-+−–]?(([0-9]+|[1-9][0-9]{{0,2}}((\{group}[0-9]{{3}})+|({_GAP}[0-9]{{3}})+))"
    rf"(\{mark}[0-9]*)?|\{mark}[0-9]+)([eE][-+]?[0-9]+)?$|^[-+]?[iI]nf(inity)?$"
    for mark, group in (".,", ",.")
}
NUMBER = "|".join(_PATTERNS.values())
_NUMBER = re.compile(NUMBER)
_DRESSED = r"^[<>≤≥~($€£]? ?[-+]?[0-9][0-9.,]* ?[%)€-]?$|^[-+]?[0-9]+[.,][0-9]+ ?[a-zµ°/²³]{1,6}$"
#: Numbers, and numbers with a sign or a unit that keeps them from being read.
NEARLY = f"{NUMBER}|{_DRESSED}"
#: Put after a stored number such as 1.234, this shows that its point is no mark of thousands.
PAD = "e-00000"
_PROBE = 64


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return _NUMBER.match(cell) is not None


def plain_numbers(cells: pa.ChunkedArray) -> Vector | None:
    """Return a column that is written as programs write numbers, and None for any other."""
    numbers = cast(cells, pa.int64())
    if numbers is not None and not numbers.null_count:
        return None if looks_like_ids(cells) else np.require(numbers.to_numpy(), requirements="W")
    if (numbers := cast(cells, pa.float64())) is None:
        return None
    values = np.require(numbers.to_numpy(), requirements="W")
    whole = values == np.rint(values)
    return None if whole.any() and _loses_digits(cells, values, whole) else values


def unpadded(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return cells without the `PAD` that stored numbers were given."""
    padded = pc.any(pc.ends_with(cells, PAD)).as_py()
    return pc.replace_substring_regex(cells, f"{PAD}$", "") if padded else cells


def looks_like_ids(cells: pa.ChunkedArray) -> bool:
    """Tell whether some cell is digits after a zero, as in 007."""
    zeros = pc.unique(cells.filter(pc.starts_with(cells, "0")))
    return bool(pc.any(pc.match_substring_regex(zeros, "^0([0-9]+$|[xX])")).as_py())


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

    cells: pa.ChunkedArray
    fits: dict[str, Mask]

    @classmethod
    def of(cls, cells: pa.ChunkedArray) -> "Spelling":
        """Try both marks on a column."""
        fits = {mark: matches(cells, _PATTERNS[mark]) for mark in ".,"}
        stored = pc.ends_with(cells, PAD).fill_null(False).to_numpy()
        return cls(cells, {".": fits["."], ",": fits[","] & ~stored})

    @property
    def marks(self) -> list[str]:
        """The decimal marks under which the whole column is numbers."""
        return [mark for mark, fits in self.fits.items() if fits.all()]

    def two_faced(self, mark: str) -> Mask:
        """Tell which cells, such as 1,234, have this mark and are numbers whatever it means."""
        marked = pc.match_substring(self.cells, mark).fill_null(False).to_numpy()
        return marked & self.fits["."] & self.fits[","]

    def unproven_groups(self) -> tuple[str, Mask] | None:
        """Return the mark between thousands and its cells, if those may have decimals instead.

        That is so for 1,234 among 2.5 and 3.25, unless a cell such as 1,234.5 proves the mark.
        """
        if len(self.marks) != 1:
            return None
        group = ",."[self.marks[0] == ","]
        doubtful = self.two_faced(group)
        marked = pc.sum(pc.match_substring(self.cells, group)).as_py()
        return (group, doubtful) if doubtful.any() and doubtful.sum() == marked else None

    def better_mark(self) -> str | None:
        """Return the mark under which more cells are numbers; None if all are under both."""
        point, comma = (self.fits[mark].sum() for mark in ".,")
        return None if len(self.marks) == 2 else "," if comma > point else "."

    def example(self) -> str | None:
        """Return a cell that holds a point or a comma."""
        marked = self.cells.filter(pc.match_substring_regex(self.cells, "[.,]"))
        return marked[0].as_py() if len(marked) else None

    def standard(self, mark: str) -> pa.ChunkedArray:
        """Return the cells, with those that are numbers under this mark in plain form."""
        cells = pc.replace_substring_regex(self.cells, f"{_GAP}|[{',.'[mark == ',']}]|^\\+", "")
        cells = pc.replace_substring(pc.replace_substring_regex(cells, "[−–]", "-"), ",", ".")
        return pc.if_else(pa.array(self.fits[mark]), cells, self.cells)

    def cell_by_cell(self, decimal: str | None) -> tuple[pa.ChunkedArray, Mask]:
        """Read each cell with the mark that it shows. Return the cells, and which are numbers.

        A cell such as 1,234 shows none, and is a number only if its mark is `decimal`.
        """
        point, comma = self.fits["."], self.fits[","]
        has = {mark: matches(self.cells, re.escape(mark)) for mark in ".,"}
        with_point = point & ~(comma & (has[","] | (has["."] & (decimal != "."))))
        with_comma = comma & ~(point & (has["."] | (has[","] & (decimal != ","))))
        cells = pc.if_else(pa.array(with_point), self.standard("."), self.cells)
        cells = pc.if_else(pa.array(with_comma), self.standard(","), cells)
        return cells, with_point | with_comma | self.cells.is_null().to_numpy()


def decimal_marks(
    spelt: dict[str, Spelling], points: list[str], decimal: str | None, doubt_points: bool
) -> dict[str, str]:
    """Return each column's decimal mark: the only one that fits it, or else the file's.

    `points` are other columns that plainly have decimal points.
    """
    marks = {name: mark for name, each in spelt.items() if (mark := each.better_mark())}
    shown = {mark: name for name, mark in marks.items() if spelt[name].marks}
    shown |= {".": points[0]} if points else {}
    if len(shown) > 1 and decimal is None:
        warn(
            f"Column {shown[',']!r} has decimal commas and {shown['.']!r} has decimal points; each "
            f"was read its own way. If one holds labels, keep it as text={shown[',']!r}.",
            arguments=["text="],
        )
    undecided = [name for name in spelt if name not in marks]
    examples = {name: cell for name in undecided if (cell := spelt[name].example())}
    mark = decimal or _mark_of_file(examples, shown, doubt_points)
    return marks | dict.fromkeys(undecided, mark)


def _mark_of_file(examples: dict[str, str], shown: dict[str, str], doubt_points: bool) -> str:
    """Return the mark for cells such as 1,234, from the marks that other columns have shown."""
    if len(shown) == 1:
        [(mark, witness)] = shown.items()
        if grouped := [name for name, cell in examples.items() if mark not in cell]:
            warn(
                f"In column {listing(grouped)}, a cell such as {examples[grouped[0]]!r} was read "
                f"as a whole number, going by the decimal mark of {witness!r}. decimal={mark!r} "
                "confirms it.",
                arguments=["decimal="],
            )
        return mark
    for name, cell in examples.items():
        if "," in cell or doubt_points or shown:
            raise InputError(
                f"In column {name!r}, {cell!r} may have decimals or a mark between thousands. "
                "Say which is the decimal mark: decimal='.' or decimal=','.",
                arguments=["decimal="],
            )
    return "."


def matches(cells: pa.ChunkedArray, pattern: str) -> Mask:
    """Tell which cells match or are missing."""
    return pc.match_substring_regex(cells, pattern).fill_null(True).to_numpy()


def cast(cells: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray | None:
    """Cast, or return None. A failure costs much for each bad cell, so a few are tried first."""
    try:
        if len(cells) > 2 * _PROBE:
            pc.cast(cells[:_PROBE], kind)
        return pc.cast(cells, kind)
    except pa.ArrowInvalid:
        return None


def _loses_digits(cells: pa.ChunkedArray, values: Vector, whole: Mask) -> bool:
    """Tell whether whole numbers are ids: with zeros in front, too long for a float, or as 12E3."""
    written = cells.filter(whole)
    if "E" in written[0].as_py() and matches(cells, "^[0-9]+E[0-9]+$").all():
        return True
    long = written.filter(values[whole] >= 2**53)
    return looks_like_ids(written) or bool(pc.any(pc.ascii_is_decimal(long)).as_py())
