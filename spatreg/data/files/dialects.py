"""Text whose names do not stand over their columns: GSLIB's files, and R's row names."""

import io
import re
from itertools import islice

from spatreg.data.censored import is_detection_mark
from spatreg.data.files.cells import Cells
from spatreg.data.files.header import Row
from spatreg.data.files.numbers import NO_NUMBER, is_number

_GSLIB = re.compile(rb"([^\n]*)\n[ \t]*([1-9]\d{0,4})(?:[ \t]+[-+.\deE]+)*[ \t]*\n")


def gslib_cells(data: bytes, fill: bool) -> Cells | None:
    """Read a title, a count of columns, a line for each name, and rows; None for other text."""
    if not (start := _GSLIB.match(data)):
        return None
    count = int(start[2])
    lines = enumerate(map(bytes.decode, islice(io.BytesIO(data), 2, None)), 3)
    names = [line.strip() for _, line in islice(lines, count)]
    rows = (Row(number, cells) for number, line in lines if (cells := _fields(line)))
    first = next(rows, Row(0, []))
    if len(first.cells) != count or not all(is_number(c) or c in NO_NUMBER for c in first.cells):
        return None
    if any(name in NO_NUMBER or is_number(name) or is_detection_mark(name) for name in names):
        return None
    if count == 1 and not (b" " in start[1].strip() or "." in first.cells[0]):
        return None
    without_units = [re.split(r"\s{2,}|\t", name)[0] for name in names]
    names = without_units if len(set(without_units)) == count else names
    return Cells.from_rows(Row(2 + count, names), [first, *rows], ragged=fill)


def starts_with_row_names(header: Row, head: list[Row], data: bytes, sep: str) -> bool:
    """Tell whether each of the first rows has one cell more than the header, its own name."""
    rows = [row.cells for row in head if row.line > header.line]
    if not header.line or {len(row) for row in rows} != {len(header.cells) + 1}:
        return False
    names = [row[0] for row in rows]
    if not all(names) or not any(row[-1] for row in rows) or not header.cells[0]:
        return False
    above, *lines = islice(io.BytesIO(data), header.line - 1, head[-1].line)
    quoted = lines[0].startswith(b'"')
    if quoted and all(map(str.isdecimal, names)):
        return True
    if not quoted and any(is_number(name) and not name.isdecimal() for name in names):
        return False
    in_text = b", " in lines[0] and b", " not in above and not quoted
    return sep != "," or not (in_text or _split_numbers(rows))


def _split_numbers(rows: list[list[str]]) -> bool:
    """Tell whether every row may hold a number that its own comma has cut in two."""
    points = any("." in cell and is_number(cell) for row in rows for cell in row)
    cut = re.compile(r"(^|,)[-+]?\d+," + (r"\d{3}(\.\d+)?" if points else r"\d+") + "(,|$)")
    return all(cut.search(",".join(row)) for row in rows)


def _fields(line: str) -> list[str]:
    """Cut a row at its spaces, and at commas unless those may be decimal marks."""
    cells = line.split()
    return line.replace(",", " ").split() if "." in line or len(cells) == 1 else cells
