"""A table whose cells are still text."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spatreg._types import Indices, Mask
from spatreg.data import limits
from spatreg.data.files.header import Row

REMARK = ("#", "```")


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
    labels : frozenset of int
        The columns that the file shows to be labels, though they look like numbers.
    """

    header: Row
    columns: list[pa.ChunkedArray]
    lines: Indices
    widths: Indices | None = None
    labels: frozenset[int] = frozenset()

    @classmethod
    def from_rows(cls, header: Row, rows: Iterable[Row], ragged: bool) -> Self:
        """Pad rows to one width. Lines of remarks among them are left out."""
        width = len(header.cells)
        kept = [r for r in rows if len(r.cells) >= width or not r.cells[0].startswith(REMARK)]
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

    def without(self, rows: Sequence[int] | Indices) -> Self:
        """Leave out rows by position."""
        if not len(rows):
            return self
        keep = np.delete(np.arange(len(self.lines)), rows)
        widths, taken = None if self.widths is None else self.widths[keep], pa.array(keep)
        columns = [column.take(taken) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[keep], widths=widths)


def equal(column: pa.ChunkedArray, value: str) -> Mask:
    """Tell which cells hold this text, outer spaces aside."""
    return pc.equal(pc.utf8_trim_whitespace(column), value).fill_null(not value).to_numpy()
