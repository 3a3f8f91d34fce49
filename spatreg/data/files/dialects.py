"""Text whose names do not stand over their columns: GSLIB's files, and R's row names."""

import io
import re
from itertools import islice

import numpy as np

from spatreg.data.censored import is_detection_mark
from spatreg.data.files.cells import Cells, equal
from spatreg.data.files.header import Row
from spatreg.data.files.numbers import NO_NUMBER, is_number
from spatreg.errors import listing, warn

_GSLIB = re.compile(rb"([^\n]*)\n[ \t]*([1-9]\d{0,4})(?:[ \t]+[-+.\deE]+)*[ \t]*\n")
#: Names of columns that label the rows, and of columns that cannot hold words.
_LABEL = re.compile(
    r"(.*[\W_])?(id|name|label|code)|(plot|sample|tree|site|point)(id)?", re.IGNORECASE
)
_MEASURE = re.compile(
    r"[xyz]|lon|long|longitude|lat|latitude|easting|northing|yield|height|dbh|volume", re.IGNORECASE
)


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
    if _last_is_unnamed(header.cells, rows) and not _quoted_as_by_r(lines[0], rows[0]):
        return False
    quoted = lines[0].startswith(b'"')
    if quoted and all(map(str.isdecimal, names)):
        return True
    if not quoted and any(is_number(name) and not name.isdecimal() for name in names):
        return False
    in_text = b", " in lines[0] and b", " not in above and not quoted
    return sep != "," or not (in_text or _split_numbers(rows))


def warn_of_row_names(header: Row, head: list[Row], data: bytes) -> None:
    """Warn that the first cells were taken for row names, unless the file shows that they are."""
    below = [row for row in head if row.line > header.line]
    first, second = ([row.cells[place] for row in below] for place in (0, 1))
    line = next(islice(io.BytesIO(data), below[0].line - 1, None))
    counted = all(name.isdecimal() and int(name[:12]) <= 10 * len(first) for name in first)
    no_label = _LABEL.fullmatch(header.cells[0]) and all(map(is_number, second))
    displaced = _MEASURE.fullmatch(header.cells[0]) and not any(map(is_number, first))
    if (
        _quoted_as_by_r(line, below[0].cells)
        or (counted and not (no_label and len(set(second)) < len(second)))
        or (displaced and any(map(is_number, second)))
    ):
        return
    warn(
        f"Each row has one cell more than the header, so the first cells, {listing(first, 2)}, "
        f"were taken for row names, and {header.cells[0]!r} holds {listing(second, 2)}. If that is "
        "wrong, name the last column in the header, or put a value that holds the separator in "
        "quotes. If it is right, start the header with a name for the row names."
    )


def warn_of_cut_numbers(cells: Cells) -> None:
    """Warn of rows that run past the header where a comma may have cut a number in two."""
    width = len(cells.header.cells)
    if not cells.header.line or len(cells.columns) <= width:
        return
    long = np.any([~equal(column, "") for column in cells.columns[width:]], axis=0)
    rows = {int(cells.lines[place]): cells.row(place) for place in np.flatnonzero(long)[:200]}
    if long.all() and not _split_numbers(list(rows.values())):
        return
    usual = cells.row(int(long.argmin()))
    for line, row in rows.items():
        remark = (
            not long.all() and is_number(usual[:width][-1]) and not any(map(is_number, row[width:]))
        )
        if not remark and (cut := re.search(r"(?:^|,)([-+]?\d+,\d+(\.\d+)?)(,|$)", ",".join(row))):
            warn(
                f"Line {line} has more cells than the header, and {cut[1]!r} may be one number "
                "that its comma has cut in two. If so, put such numbers in quotes or save the file "
                "with semicolons. If not, name each column in the header."
            )
            return


def _quoted_as_by_r(line: bytes, cells: list[str]) -> bool:
    """Tell whether a row has R's quotes: around a row number, or around a name but no number."""
    bare = any(is_number(cell) and f'"{cell}"'.encode() not in line for cell in cells)
    return line.startswith(b'"') and (cells[0].isdecimal() or bare)


def _last_is_unnamed(names: list[str], rows: list[list[str]]) -> bool:
    """Tell whether the names suit the cells below them, and would not if moved one to the right."""
    first, second, before, last = (
        [row[place] for row in rows if row[place] not in NO_NUMBER] for place in (0, 1, -2, -1)
    )
    if _LABEL.fullmatch(names[0]) and second and all(map(is_number, second)):
        fractions = not all(cell.isdecimal() for cell in second)
        if fractions or (len(set(second)) < len(second) and not any(map(is_number, first))):
            return True
    worded = bool(last) and not any(is_number(cell) or is_detection_mark(cell) for cell in last)
    return bool(_MEASURE.fullmatch(names[-1]) and worded and before and all(map(is_number, before)))


def _split_numbers(rows: list[list[str]]) -> bool:
    """Tell whether every row may hold a number that its own comma has cut in two."""
    points = any("." in cell and is_number(cell) for row in rows for cell in row)
    cut = re.compile(r"(^|,)[-+]?\d+," + (r"\d{3}(\.\d+)?" if points else r"\d+") + "(,|$)")
    return all(cut.search(",".join(row)) for row in rows)


def _fields(line: str) -> list[str]:
    """Cut a row at its spaces, and at commas unless those may be decimal marks."""
    cells = line.split()
    return line.replace(",", " ").split() if "." in line or len(cells) == 1 else cells
