"""CSV and its kin: find the separator, and cut the text into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from spatreg.data import limits
from spatreg.data.files.cells import Cells
from spatreg.data.files.dialects import (
    gslib_cells,
    starts_with_row_names,
    warn_of_cut_numbers,
    warn_of_row_names,
)
from spatreg.data.files.encoding import as_utf8
from spatreg.data.files.header import HEAD, Row, find_header
from spatreg.data.files.numbers import is_number
from spatreg.data.files.options import Options
from spatreg.errors import InputError

_DECLARED = re.compile(rb'"?sep=([ -~\t])"?[,;\t]*\n', re.IGNORECASE)
_QUOTED = re.compile(rb'(?<![^\t;|, \n])"(?:[^"\n]|"")*+"(?![^\t;|, \n])')
_SPACED = re.compile(rb'"[^"\n]*"( +"[^"\n]*")+ *\n')
_OTHER_FORMAT = re.compile(rb'\s*(<[?!]|<(html|table|OGR)|%PDF|\{\s*"|\[\s*[{\[])', re.IGNORECASE)


def delimited_cells(data: bytes, options: Options) -> tuple[Cells, str]:
    """Return the header with the cells below it, and the separator."""
    data, sep = as_utf8(data, options.encoding), options.sep
    if _OTHER_FORMAT.match(data):
        raise InputError("This is a page or a document, not a table. Save the table as CSV.")
    if declared := _DECLARED.match(data):
        data, sep = data[declared.end() - 1 :], sep or declared[1].decode()
    if sep in (None, " ") and options.header is None and (cells := gslib_cells(data, options.fill)):
        return cells, " "
    first = data[: data.find(b"\n") + 1 or None]
    limits.COLUMNS.check(max(map(first.count, b",;\t")) + 1, "The first line has")
    with _long_cells():
        count = max(5, min(HEAD, 2_000_000 // (len(first) + 1))) + (options.header or 0)
        sep = sep or _separator(data, count, options.header or 0)
        head = _head(data, sep, count)
        header = _lone_name(head, data, options) or find_header(head, options)
        if starts_with_row_names(header, head, data, sep):
            cells = _body(data, sep, Row(header.line, ["", *header.cells]), options)
            if len(pc.unique(cells.columns[0])) == len(cells.lines):
                warn_of_row_names(header, head, data)
                return cells, sep
        cells = _body(data, sep, header, options)
        if options.fill and sep == ",":
            warn_of_cut_numbers(cells)
        return cells, sep


def _body(data: bytes, sep: str, header: Row, options: Options) -> Cells:
    rows = (row for row in _rows(data, sep) if row.line > header.line)
    return _regular(data, sep, header) or Cells.from_rows(header, rows, ragged=options.fill)


def _lone_name(head: list[Row], data: bytes, options: Options) -> Row | None:
    """Return the header that R writes over one column and its row names. It looks like a title."""
    written = options.header is None and re.match(rb'"[^"\n]+"\n"[^"\n]+"[\t;, ]', data)
    return (
        head[0]
        if written and len(head[1].cells) == 2 and any(map(is_number, head[1].cells))
        else None
    )


@contextmanager
def _long_cells() -> Iterator[None]:
    before = csv.field_size_limit(1 << 30)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _rows(data: bytes, sep: str, check: bool = True) -> Iterator[Row]:
    """Yield the rows that are not empty, each with the line on which it ends."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for line in map(bytes.decode, io.BytesIO(data)):
            taken.append(line.strip() + "\n" if sep == " " else line)
            yield taken[-1]
        taken.append("")

    reader = csv.reader(lines(), delimiter=sep, skipinitialspace=True)
    for cells in reader:
        if check and len(taken) > 1:
            _check_quotes(taken, sep, reader.line_num + (not taken[-1]) - len(taken) + 1)
        taken.clear()
        if any(cells := [cell.strip() for cell in cells]):
            yield Row(reader.line_num, cells)


def _check_quotes(lines: list[str], sep: str, first: int) -> None:
    """Refuse a row that spans lines only because a quotation mark was left open."""
    try:
        next(csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise InputError(
            f"Line {first} opens a quotation mark that is not closed. Close or remove it."
        ) from error


def _head(data: bytes, sep: str, count: int, check: bool = True) -> list[Row]:
    return list(islice(_rows(data, sep, check), count))


def _separator(data: bytes, count: int, header: int) -> str:
    """Return the separator that cuts the first rows most evenly, under a row of words."""
    fits: dict[str, tuple[float | np.floating, ...]] = {}
    cuts: dict[str, list[Row]] = {}
    first_lines: dict[str, int] = {}
    sample = b"".join(islice(io.BytesIO(data), 10 * count))
    if not header and _SPACED.match(sample):
        return " "
    for sep in "\t;|, ":
        if sep.encode() not in sample or (sep == " " and fits):
            continue
        head = _head(_outside_quotes(sample, sep), sep, count, check=False)
        cuts[sep] = [row for row in head if row.line >= header]
        rows = [row.cells for row in cuts[sep]]
        widths = Counter(map(len, rows))
        width = max(widths, key=lambda each: (widths[each], each), default=0)
        if width > 1:
            start = next(i for i, row in enumerate(rows) if len(row) == width)
            numbers = np.mean([is_number(cell) for cell in rows[-1][:100]])
            words = not any(map(is_number, rows[start][:100]))
            one_column = start > 0 and all(is_number(sep.join(row)) for row in rows[start:])
            one_column &= f'"{sep}'.encode() not in sample
            if not one_column and (sep != " " or numbers):
                fits[sep] = (widths[width] / (len(rows) - start) + words / 4, -start, numbers)
                first_lines[sep] = cuts[sep][start].line
    named = [
        sep
        for sep, line in first_lines.items()
        if not any(_named_above(cuts[other], line, sep) for other in fits if other != sep)
    ]
    return max(named or fits, key=fits.__getitem__, default="\x1f")


def _outside_quotes(sample: bytes, sep: str) -> bytes:
    """Take the separator out of the quoted cells, whichever mark stands between them."""
    return _QUOTED.sub(lambda cell: cell[0].replace(sep.encode(), b""), sample)


def _named_above(rows: list[Row], line: int, sep: str) -> bool:
    """Tell whether rows cut at another mark have their names above `line`, where `sep` starts."""
    above = [row.cells for row in rows if row.line < line]
    below = [row.cells for row in rows if row.line >= line]
    if not above or not below or any(sep in cell for cell in above[-1]):
        return False
    widths = {len(cells) for cells in above if len(cells) > 1 and not is_number(cells[0])}
    parts = (part.strip() for cell in below[0][:100] for part in cell.split(sep))
    row_names = len({len(cells) for cells in below}) == 1
    fitting = [
        len(cells) in widths or (len(cells) - 1 in widths and (row_names or not cells[-1]))
        for cells in below
    ]
    return any(map(is_number, parts)) and len(below[0]) > 1 and 2 * sum(fitting) >= len(fitting)


def _regular(data: bytes, sep: str, header: Row) -> Cells | None:
    """Parse with Arrow, if each line below the header is one row of the header's width."""
    start = 0
    for _ in range(header.line):
        start = data.find(b"\n", start) + 1 or len(data)
    if sep == " " or start == len(data):
        return None
    lines = None
    if data.find(b'"', start) >= 0 or len(data) > limits.TABLE_CELLS.most:
        if (lines := _plain_lines(data, start)) is None:
            return None
        limits.TABLE_CELLS.check(lines * len(header.cells), "The file has")
    names = list(map(str, range(len(header.cells))))
    with suppress(pa.ArrowInvalid):
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:]),
            pyarrow.csv.ReadOptions(
                column_names=names, block_size=min(max(1 << 20, 10_000 * len(names)), 1 << 30)
            ),
            pyarrow.csv.ParseOptions(delimiter=sep, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                check_utf8=False,
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
        if lines in (None, table.num_rows):
            return Cells(header, table.columns, header.line + 1 + np.arange(table.num_rows))
    return None


def _plain_lines(data: bytes, start: int) -> int | None:
    """Count the lines from `start`, unless a quotation mark is unpaired or follows a space."""
    body = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(body[start:] == ord('"')) + start
    if len(quotes) % 2 or (body[quotes[::2] - 1] == ord(" ")).any():
        return None
    return int(np.count_nonzero(body[start:-1] == ord("\n"))) + 1
