"""Cells that read well but are probably no measurements: codes, serial dates, detection limits."""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spatreg._types import Indices, Mask, Vector
from spatreg.data.censored import are_classes, is_detection_mark, words_among_measurements
from spatreg.data.files.dates import is_date
from spatreg.data.files.numbers import NUMBER, Spelling, looks_like_ids, matches
from spatreg.data.nodata import missing_codes
from spatreg.errors import listing, warn

_DATE_NAME = re.compile(
    r"(?<![a-z])((sow|plant|seed|harvest|sampl|start|end|obs|survey|flower|head)[a-z]*)?"
    r"(dates?|fecha|sown)(?![a-z])|datum(?![a-z])",
    re.IGNORECASE,
)
_NEW_WORD = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
_SERIAL = r"^[2-5][0-9]{4}([.,][0-9]+)?$"
_TRIED = 500


def warn_of_numbers(columns: Mapping[str, Vector]) -> None:
    """Point out codes for a missing value, and dates that a spreadsheet left as numbers."""
    coded: dict[str, list[str]] = {}
    for name, values in columns.items():
        for code in missing_codes(values, name):
            coded.setdefault(code, []).append(name)
        if _DATE_NAME.search(_NEW_WORD.sub(" ", name)):
            days = values[~np.isnan(values)]
            if len(days) and ((days > 2e4) & (days < 6e4)).all():
                _warn_of_serial(name, "numbers", days[0])
    for code, names in coded.items():
        subject = "Columns {} have" if len(names) > 1 else "Column {} has"
        warn(
            f"{subject.format(listing(names))} {code}, which was read as a number but looks like "
            f"a code for a missing value. If it is one, say missing={code}.",
            arguments=["missing="],
        )


def warn_of_mixed_dates(name: str, cells: pa.ChunkedArray) -> bool:
    """Point out serial numbers among dates, and tell whether there are any."""
    first = cells.drop_null()[:1].to_pylist()
    if not (first and (is_date(first[0]) or re.match(_SERIAL, first[0]))):
        return False
    distinct = pc.unique(cells).drop_null()
    serial = pc.match_substring_regex(distinct, _SERIAL)
    others = distinct.filter(pc.invert(serial))[:_TRIED].to_pylist()
    mixed = bool(pc.any(serial).as_py() and others and all(map(is_date, others)))
    if mixed:
        _warn_of_serial(name, "text", float(distinct.filter(serial)[0].as_py().replace(",", ".")))
    return mixed


def detection_marks(cells: pa.ChunkedArray) -> Mask | None:
    """Return which cells mark a limit of detection, if the column is numbers and such marks."""
    if (pc.min(cells).as_py() or ":") >= ":":  # No cell starts with a digit, a sign or a point.
        return None
    distinct = pc.unique(cells).drop_null()
    numbers = pc.match_substring_regex(distinct, NUMBER)
    if not pc.any(numbers).as_py() or looks_like_ids(cells):
        return None
    words = distinct.filter(pc.invert(numbers))
    if not any(map(is_detection_mark, words[:_TRIED].to_pylist())):
        return None
    if holds_classes(cells):
        return None
    marks = pa.array(filter(is_detection_mark, words.to_pylist()), cells.type)
    marked = pc.is_in(cells, marks).to_numpy()
    others = ~(marked | matches(cells, NUMBER))
    return marked if others.sum() <= (len(cells) - cells.null_count) / 4 else None


def holds_classes(cells: pa.ChunkedArray) -> bool:
    """Tell whether a column is a scale with an open end, such as 0, 50, 100 and >100."""
    counts = pc.value_counts(cells.drop_null())
    return len(counts) <= _TRIED and are_classes(
        {each["values"]: each["counts"] for each in counts.to_pylist()}
    )


def has_words_among_measurements(cells: pa.ChunkedArray) -> bool:
    """Tell whether a column is many fractions and a few words, in whatever share."""
    if (pc.min(cells).as_py() or ":") >= ":":
        return False
    return bool(words_among_measurements(pc.unique(cells).drop_null()[:_TRIED].to_pylist()))


def warn_of_limits(name: str, cells: pa.ChunkedArray, marked: Mask, lines: Indices) -> None:
    """Point out the marks of a limit of detection. No value is put in their place."""
    first = int(marked.argmax())
    cell, more = cells[first].as_py(), f" and {marked.sum() - 1:,} more" * int(marked.sum() > 1)
    if others := pc.unique(cells.filter(marked)).to_pylist()[1:]:
        more += f" (also {listing(others, 3)})"
    warn(
        f"Column {name!r} seems to hold numbers, but has {cell!r} in line {lines[first]}{more}, so "
        "it is text. Such cells often mark a limit of detection. Put in values of your choice, or "
        f"say missing={cell!r} to go without them, which biases the mean unless they are just "
        f"gaps, or text={name!r} for labels.",
        arguments=["missing=", "text="],
    )


def _warn_of_serial(name: str, kind: str, day: float) -> None:
    warn(
        f"Column {name!r} was read as {kind}, but {day:g} may be a spreadsheet's serial number for "
        f"{np.datetime64('1899-12-30') + int(day)}. Format the cells as dates and save the file "
        "again."
    )


def warn_of_thousands(
    name: str, spelling: Spelling, values: Vector, lines: Indices, stored: bool
) -> None:
    """Point out cells such as 5,125 that were read as thousands, where that is in doubt.

    It is if they dwarf the other cells, or if those may be a workbook's `stored` numbers.
    """
    if (found := spelling.unproven_groups()) is None:
        return
    (mark, cells), sizes = found, np.abs(values)
    dwarfing = np.median(sizes[cells]) > np.sqrt(1000) * np.nanmax(sizes[~cells])
    if dwarfing or (stored and mark == ","):
        first = int(cells.argmax())
        warn(
            f"Column {name!r} has {spelling.cells[first].as_py()!r} in line {lines[first]}, which "
            f"was read as {values[first]:.12g}, going by its other cells. If it means "
            f"{values[first] / 1000:.12g}, say decimal={mark!r}. decimal={spelling.marks[0]!r} "
            "confirms the thousands.",
            arguments=["decimal="],
        )


def warn_of_typed_points(name: str, cells: pa.ChunkedArray, lines: Indices) -> None:
    """Point out a 1.234 that was typed among stored fractions, though commas are decimal marks."""
    if (typed := Spelling.of(cells).two_faced(".")).any():
        first = int(typed.argmax())
        warn(
            f"Column {name!r} has the text {cells[first].as_py()!r} in line {lines[first]}, whose "
            "point was read as a decimal one. If it marks thousands, take it out of the cell."
        )
