"""Which of a file's first rows names the columns."""

import re
import statistics
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np

from spatreg.data import limits
from spatreg.data.files.numbers import NO_NUMBER, is_number
from spatreg.data.files.options import Options
from spatreg.errors import InputError, counted, listing

#: The header is sought among so many rows, by so many of their cells.
HEAD = 200
_JUDGED = 200
_DIGIT = re.compile(r"\d")


class Row(NamedTuple):
    """Cells without outer spaces, and their line in the file or row in the sheet."""

    line: int
    cells: list[str]


def find_header(head: list[Row], options: Options) -> Row:
    """Return the row of names, below any titles. With no such row, its line is 0."""
    if not head:
        raise InputError("The file is empty.")
    limits.COLUMNS.check(max(len(row.cells) for row in head), "The file has")
    if options.header == 0:
        return Row(0, [""] * len(head[0].cells))
    if options.header is None:
        return _likeliest(head)
    for row in head:
        if row.line == options.header:
            return row
    raise InputError(
        f"header={options.header} names a line that is empty or past the end.",
        arguments=["header="],
    )


def column_names(cells: list[str], options: Options) -> list[str]:
    """Return the names tidied, with one for each column that has none."""
    if options.names and len(options.names) != len(cells):
        raise InputError(
            f"names has {counted(len(options.names), 'name')}, and the file has "
            f"{counted(len(cells), 'column')}. Give one for each."
        )
    tidy = (unicodedata.normalize("NFC", cell.strip()) for cell in options.names or cells)
    names = [name.replace("\n", " ") or f"column_{i}" for i, name in enumerate(tidy, 1)]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"Several columns are named {listing(twice)}. Rename one, or if the names are on "
            "another line, give its number, as in header=2.",
            arguments=["header="],
        )
    return names


def _likeliest(head: list[Row]) -> Row:
    rows = [row.cells[:_JUDGED] for row in head]
    body = rows[len(rows) // 2 :]
    numeric = _numeric_columns(body if len(rows) > 1 else [])
    typical = statistics.median_high(sum(map(bool, row)) for row in body)
    worded: list[Row] = []
    for row, cells in zip(head, rows, strict=True):
        if any(is_number(cells[i]) for i in numeric if i < len(cells)):
            if sum(map(bool, cells)) >= typical:
                break
        elif numeric and _named(cells) > typical / 2:
            worded.append(row)
    if worded:
        return _best_worded(worded, max(map(len, body)))
    wide = (row for row in head if sum(map(bool, row.cells)) + (not row.cells[0]) > typical / 2)
    first = next(wide, head[0])
    above = [first.cells[i] for i in numeric if i < len(first.cells) and first.cells[i]]
    years = len(above) > 1 and all(cell[:2] in ("19", "20") and len(cell) == 4 for cell in above)
    named = (years and "".join(above).isdecimal()) or _words_over_codes(first, head, numeric)
    if above and all(map(is_number, above)) and not named:
        raise InputError(
            f"Line {first.line} has numbers where column names should be: {listing(above, 3)}. "
            f"Add a line of names. If these are the names, say header={first.line}; if there are "
            "none, header=0.",
            arguments=["header="],
        )
    return first


def _words_over_codes(first: Row, head: list[Row], numeric: list[int]) -> bool:
    """Tell whether each text column, of two or more, has a plain word over cells with digits."""
    texts = [i for i in range(min(len(first.cells), _JUDGED)) if i not in numeric]
    below = [row.cells for row in head if row.line > first.line]
    words = all(
        first.cells[i] not in NO_NUMBER and not _DIGIT.search(first.cells[i]) for i in texts
    )
    codes = all(_DIGIT.search(row[i]) for row in below for i in texts if i < len(row))
    return len(texts) > 1 and len(below) > 1 and words and codes


def _best_worded(rows: list[Row], width: int) -> Row:
    """Return the row that names most columns. Titles stand apart above it, and units below."""
    gaps = np.cumsum(np.diff([row.line for row in rows], prepend=0) > 1)

    def merit(place: int) -> tuple[int, ...]:
        cells = rows[place].cells[:_JUDGED]
        return not any(cells[width:]), _named(cells), cells[0][:1] != "#", gaps[place]

    return rows[max(range(len(rows)), key=merit)]


def _numeric_columns(body: list[list[str]]) -> list[int]:
    balance: Counter[int] = Counter()
    for row in body[-20:]:
        for place, cell in enumerate(row):
            balance[place] += 1 if is_number(cell) else -(cell not in NO_NUMBER)
    return [place for place, votes in balance.items() if votes > 0]


def _named(cells: list[str]) -> int:
    """Count distinct words. A first column of row labels often has none."""
    return len(set(cells) - NO_NUMBER) + (not cells[0] and all(cells[1:]))
