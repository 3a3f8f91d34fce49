"""The cells below a header, cleared of rows and columns that are no part of the table."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spatreg._types import Array
from spatreg.data import limits
from spatreg.data.files.header import Row
from spatreg.data.files.numbers import NO_NUMBER, is_number
from spatreg.data.files.options import Options
from spatreg.errors import InputError, counted, listing, warn

_TOTAL = re.compile(
    r"((grand|sub|overall) ?)?(totals?|totale|totaal|sum|summe|suma|gesamt|mean|average):?", re.I
)
_REMARK = ("#", "```")


@dataclass(frozen=True)
class Cells:
    """A table as text.

    Attributes
    ----------
    header : Row
    columns : list of Arrow arrays
        An empty cell may be null.
    lines : ndarray
        Where each row stands in the file.
    widths : ndarray or None
        How many cells each row had, if one that differs from the header is an error.
    """

    header: Row
    columns: list[Any]
    lines: Array
    widths: Array | None = None

    @classmethod
    def from_rows(cls, header: Row, rows: Iterable[Row], ragged: bool) -> Self:
        """Pad rows to one width. Lines of remarks among them are left out."""
        width = len(header.cells)
        kept = [r for r in rows if len(r.cells) >= width or not r.cells[0].startswith(_REMARK)]
        widths = np.array([len(row.cells) for row in kept], dtype=int)
        widest = int(widths.max(initial=width))
        limits.COLUMNS.check(widest, "The file has")
        limits.TABLE_CELLS.check(widest * len(kept), "The file has")
        turned = zip_longest(header.cells, *(row.cells for row in kept), fillvalue="")
        columns = [pa.chunked_array([pa.array(cells[1:], pa.large_string())]) for cells in turned]
        lines = np.array([row.line for row in kept], dtype=int)
        return cls(header, columns, lines, None if ragged else widths)

    def row(self, position: int) -> list[str]:
        """Return the first cells of one row."""
        return [(column[position].as_py() or "").strip() for column in self.columns[:200]]

    def without(self, rows: Any) -> Self:
        """Leave out rows by position."""
        if not len(rows):
            return self
        keep = np.delete(np.arange(len(self.lines)), rows)
        widths, taken = None if self.widths is None else self.widths[keep], pa.array(keep)
        columns = [column.take(taken) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[keep], widths=widths)


def table_part(cells: Cells, options: Options) -> Cells:
    """Leave out empty rows and columns, repeated headers, units, totals and closing remarks."""
    cells = cells.without(_fillers(cells))
    size = len(cells.lines)
    if options.footer is None:
        cells = cells.without(_totals(cells, _remarks(cells)))
    else:
        cells = cells.without(range(max(size - options.footer, 0), size))
    if options.header is None:
        cells = cells.without(_units(cells))
    if not len(cells.lines):
        raise InputError(f"There are no rows below the names {listing(cells.header.cells, 3)}.")
    names = [*cells.header.cells, *[""] * (len(cells.columns) - len(cells.header.cells))]
    used = [i for i, name in enumerate(names) if name or not _equal(cells.columns[i], "").all()]
    _check_widths(cells, used[-1] + 1)
    header = Row(cells.header.line, [names[i] for i in used])
    return Cells(header, [cells.columns[i] for i in used], cells.lines)


def _equal(column: Any, value: str) -> Array:
    return pc.equal(pc.utf8_trim_whitespace(column), value).fill_null(not value).to_numpy()


def _fillers(cells: Cells) -> Array:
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
            rows = rows[_equal(column.take(rows), value)]
        found.append(rows)
    return np.concatenate(found)


def _remarks(cells: Cells) -> int:
    """Return where the lone texts at the end begin: those after a gap, or marked as remarks."""
    start = size = len(cells.lines)
    for position in range(size - 1, max(size - 50, 0), -1):
        first, *others = cells.row(position)
        if not others or any(others) or is_number(first):
            break
        gap = cells.lines[position] > cells.lines[position - 1] + 1
        if first.startswith(_REMARK) or (gap and " " in first):
            start = position
    return start


def _totals(cells: Cells, end: int) -> range:
    """Return the rows from the closing totals on, if there are any before `end`."""
    while end > 1:
        place, label = next(((i, c) for i, c in enumerate(cells.row(end - 1)) if c), (0, ""))
        if not _TOTAL.fullmatch(label) or not any(map(is_number, cells.row(end - 1))):
            break
        if (same := _equal(cells.columns[place], label)).sum() > 1:
            warn(
                f"Lines {listing(cells.lines[same])} are labelled {label!r} and were read as data. "
                "Delete them if they sum up other rows; footer=0 confirms that they do not."
            )
            break
        end -= 1
        warn(f"Left out line {cells.lines[end]}, labelled {label!r}. To keep it, say footer=0.")
    return range(end, len(cells.lines))


def _units(cells: Cells) -> list[int]:
    """Return the first row if it has words where the columns below have numbers."""
    if len(cells.lines) < 3 or any(map(is_number, first := cells.row(0))):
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
            f"{listing(filter(None, first), 4)}. To keep it, say header={cells.header.line}."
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
        wrong |= ~_equal(column, "")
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
            "it, as in sep=';'."
        )
