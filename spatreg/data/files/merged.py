"""A sheet's merged cells, whose value holds for each of their rows."""

import io
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from typing import IO, NamedTuple

from spatreg.data.files.header import Row

_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)""")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class Span(NamedTuple):
    """The first and last row of a merged range, from 1, and its first column, from 0."""

    top: int
    bottom: int
    column: int


def xlsx_spans(sheet: IO[bytes]) -> list[Span]:
    """Return the merged ranges in the XML of a worksheet."""
    from openpyxl.utils import column_index_from_string

    found, rest = set(), b""
    while block := sheet.read(1 << 22):
        found.update(_MERGE.findall(text := rest + block, 0, max(text.rfind(b">"), 0)))
        rest = text[text.rfind(b">") + 1 :][-200:]
    return [Span(int(a), int(b), column_index_from_string(c.decode()) - 1) for c, a, b in found]


def ods_spans(content: bytes, name: str) -> list[Span]:
    """Return the merged ranges of one sheet of an OpenDocument workbook."""
    from defusedxml.ElementTree import iterparse

    if b"number-rows-spanned" not in content:
        return []
    spans: list[Span] = []
    line = 1
    for _, element in iterparse(io.BytesIO(content)):
        if element.tag == _TABLE + "table":
            if element.get(_TABLE + "name") == name:
                return spans
            spans, line = [], 1
        elif element.tag == _TABLE + "table-row":
            column = 0
            for cell in element:
                if (rows := int(cell.get(_TABLE + "number-rows-spanned", 1))) > 1:
                    spans.append(Span(line, line + rows - 1, column))
                column += int(cell.get(_TABLE + "number-columns-repeated", 1))
            line += int(element.get(_TABLE + "number-rows-repeated", 1))
            element.clear()
    return []


def fill_down(rows: list[Row], spans: Iterable[Span]) -> list[int]:
    """Copy the value of each range that starts in these rows; return the columns that changed."""
    lines, filled = [row.line for row in rows], set()
    for top, bottom, column in spans:
        first, *others = rows[bisect_left(lines, top) : bisect_right(lines, bottom)] or [Row(0, [])]
        if first.line == top and 0 <= column < len(first.cells) and first.cells[column]:
            for row in others:
                row.cells.extend([""] * (column + 1 - len(row.cells)))
                row.cells[column] = first.cells[column]
                filled.add(column)
    return sorted(filled)
