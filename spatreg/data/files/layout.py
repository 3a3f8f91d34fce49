"""The cells below a header, cleared of rows and columns that are no part of the table."""

import numpy as np
import pyarrow.compute as pc

from spatreg._types import Indices
from spatreg.data.censored import is_detection_mark
from spatreg.data.files.cells import Cells, equal
from spatreg.data.files.closing import closing_rows
from spatreg.data.files.header import Row
from spatreg.data.files.numbers import NO_NUMBER, is_number
from spatreg.data.files.options import Options
from spatreg.errors import InputError, counted, listing, warn


def table_part(cells: Cells, options: Options) -> Cells:
    """Leave out empty rows and columns, repeated headers, units, totals and closing remarks."""
    cells = cells.without(_fillers(cells))
    size = len(cells.lines)
    if options.footer is None:
        cells = cells.without(closing_rows(cells))
    else:
        cells = cells.without(range(max(size - options.footer, 0), size))
    if options.header is None:
        cells = cells.without(_units(cells))
    if not len(cells.lines):
        raise InputError(f"There are no rows below the names {listing(cells.header.cells, 3)}.")
    names = [*cells.header.cells, *[""] * (len(cells.columns) - len(cells.header.cells))]
    used = [i for i, name in enumerate(names) if name or not equal(cells.columns[i], "").all()]
    _check_widths(cells, used[-1] + 1)
    header = Row(cells.header.line, [names[i] for i in used])
    labels = frozenset(new for new, old in enumerate(used) if old in cells.labels)
    return Cells(header, [cells.columns[i] for i in used], cells.lines, labels=labels)


def _fillers(cells: Cells) -> Indices:
    """Return the rows that are empty, or that repeat the header."""
    names, first, found = cells.header.cells, cells.columns[0], []
    blank_start = pc.less(first, "!")
    suspects = np.flatnonzero(
        pc.or_(blank_start, pc.starts_with(first, names[0] or " ")).fill_null(True)
    )
    for values in [[""] * len(cells.columns), *[names] * (len(names) > 1)]:
        rows = suspects
        for column, value in zip(cells.columns, values, strict=False):
            if not len(rows):
                break
            rows = rows[equal(column.take(rows), value)]
        found.append(rows)
    return np.concatenate(found)


def _units(cells: Cells) -> list[int]:
    """Return the first row if it has words where the columns below have numbers."""
    if len(cells.lines) < 3 or any(map(is_number, first := cells.row(0))):
        return []
    if any(map(is_detection_mark, first)):
        return []
    below = zip(*map(cells.row, range(1, min(len(cells.lines), 6))), strict=True)
    numeric = [any(map(is_number, column)) for column in below]
    units = {cell for cell, number in zip(first, numeric, strict=True) if number}
    labels = {cell for cell, number in zip(first, numeric, strict=True) if not number}
    bare = all(cell in ("", "-") or cell[0] in "([" for cell in labels)
    words, dashes = len(units - NO_NUMBER), "-" in units and bool(labels)
    if words > 1 or (bare and sum(numeric) + len(labels) > 1 and (words or dashes)):
        warn(
            f"Left out line {cells.lines[0]}, which seems to hold units: "
            f"{listing(filter(None, first), 4)}. To keep it, say header={cells.header.line}.",
            arguments=["header="],
        )
        return [0]
    return []


def _check_widths(cells: Cells, needed: int) -> None:
    """Refuse a row whose cells may have slipped into other columns."""
    if cells.widths is None:
        return
    width = len(cells.header.cells)
    wrong = cells.widths < min(needed, width)
    for column in cells.columns[width:]:
        wrong |= ~equal(column, "")
    if wrong.any():
        line, count = cells.lines[wrong][0], cells.widths[wrong][0]
        advice = (
            "The file may be cut short. If only empty cells at the end were left off, say fill=True"
            if count < width
            else "Put a value that holds the separator in quotes, or name each column"
        )
        raise InputError(
            f"Line {line} has {counted(count, 'cell')}, and the header on line "
            f"{cells.header.line} has {width}. {advice}. If the separator is the trouble, name "
            "it, as in sep=';'.",
            arguments=["fill=", "sep="],
        )
