"""The table in a workbook, as the text that its cells stand for."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import IO, TYPE_CHECKING

from spatreg.data import limits
from spatreg.data.files.cells import Cells
from spatreg.data.files.header import HEAD, Row, find_header
from spatreg.data.files.kinds import GUARD
from spatreg.data.files.layout import table_part
from spatreg.data.files.merged import Span, fill_down, ods_spans, xlsx_spans
from spatreg.data.files.numbers import NO_NUMBER, PAD, is_number
from spatreg.data.files.options import Options, chosen
from spatreg.data.files.stacked import naming_sheet, stacked
from spatreg.data.numbered import are_numbered, would_merge
from spatreg.errors import InputError, listing, warn

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

#: The rows of a sheet, each with the values of its cells.
_Values = Iterable[Sequence[object]]
_LAST_ROW = 1 << 20


class _Text(str):
    """A cell that was stored as text."""

    __slots__ = ()


def xlsx_cells(file: IO[bytes], options: Options) -> Cells:
    """Read an Office Open XML workbook. A formula counts by its saved result, and is never run."""
    from openpyxl import load_workbook

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(load_workbook(file, read_only=True, keep_links=False)) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            shown = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]

            def read(name: str) -> Cells:
                formulas: list[tuple[int, int]] = []
                rows = list(_rows(_values(sheets[name], formulas)))
                with sheets[name]._get_source() as source:
                    spans = xlsx_spans(source)
                if formulas:
                    with closing(load_workbook(file, read_only=True, data_only=True)) as saved:
                        rows = list(_rows(_values(saved[name], computed=set(formulas))))
                return _cells(rows, spans, options)

            return _table(list(sheets), shown, lambda n: _values(sheets[n]), read, options)


def other_cells(file: IO[bytes], options: Options) -> Cells:
    """Read an .xls, .xlsb or OpenDocument workbook."""
    from python_calamine import CalamineWorkbook, PasswordError, SheetVisibleEnum

    def values(name: str) -> _Values:
        return book.get_sheet_by_name(name).to_python(skip_empty_area=False)

    def read(name: str) -> Cells:
        sheet = book.get_sheet_by_name(name)
        rows = list(_rows(sheet.to_python(skip_empty_area=False)))
        spans = [Span(a[0] + 1, b[0] + 1, a[1]) for a, b in sheet.merged_cell_ranges or ()]
        if not spans and zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                if "content.xml" in archive.namelist():
                    spans = ods_spans(archive.read("content.xml"), name)
        return _cells(rows, spans, options)

    try:
        book = CalamineWorkbook.from_filelike(file)
        shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        return _table(book.sheet_names, shown, values, read, options)
    except PasswordError as error:
        raise InputError("The workbook has a password. Save a copy without one.") from error
    except BaseException as error:  # a panic in the Rust parser is no Exception
        if type(error).__name__ == "PanicException":
            raise ValueError(str(error)) from error
        raise


def cell_text(value: object) -> str:
    """Write a typed value so that it reads back as the same."""
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() and abs(value) < 1e15 else str(value)
        return text + PAD * bool(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    text = str(value).replace("\r\n", "\n").strip()
    text = "'" + text if text[:1] == "'" and re.match(GUARD, text) else text
    return _Text(text) if isinstance(value, str) and text[:1].isdigit() else text


def holds_labels(cells: Iterable[str]) -> bool:
    """Tell whether a column from `cell_text` has text such as 1.10 that must not become 1.1."""
    cells = [cell for cell in cells if cell not in NO_NUMBER]
    texts = {cell for cell in cells if isinstance(cell, _Text)}
    if not texts or not all(map(is_number, set(cells))):
        return False
    return would_merge(texts) or are_numbered(cells)


def _table(
    names: list[str],
    shown: list[str],
    values: Callable[[str], _Values],
    read: Callable[[str], Cells],
    options: Options,
) -> Cells:
    """Read the table of one sheet or of several, passing over those that hold only notes."""

    def has_table(name: str) -> bool:
        head = islice(_rows(values(name)), HEAD)
        return sum(sum(map(bool, row.cells)) > 1 for row in head) > 1

    asked, every = options.sheet, False
    if isinstance(asked, str) and _folded(asked) not in map(_folded, names):
        every, asked = _folded(asked) == "all", [*asked.split(",")] if "," in asked else asked
    search = (asked is None or every) and len(shown) > 1
    tables = (list(filter(has_table, shown)) if search else []) or shown[:1]
    if not (every or isinstance(asked, list | tuple)):
        return table_part(read(chosen(asked, names, tables, "sheet")), options)
    if isinstance(asked, list | tuple):
        tables = [chosen(each, names, [], "sheet") for each in asked or [""]]
    parts = {}
    for name in dict.fromkeys(tables):
        with naming_sheet(name):
            parts[name] = table_part(read(name), options)
    return stacked(parts, options, alike_only=every)


def _folded(name: str) -> str:
    return name.strip().casefold()


def _values(
    sheet: "ReadOnlyWorksheet",
    formulas: list[tuple[int, int]] | None = None,
    computed: Collection[tuple[int, int]] = (),
) -> _Values:
    """Yield each row. Note where `formulas` are, and require a result for those `computed`."""
    sheet.reset_dimensions()
    for row in islice(sheet.iter_rows(), _LAST_ROW):
        values = [cell.value for cell in row]
        for place, cell in enumerate(row):
            if cell.data_type == "f" and formulas is not None:
                formulas.append((cell.row, cell.column))
            elif type(cell.value) is int and re.fullmatch("00+", cell.number_format):
                values[place] = str(cell.value).zfill(len(cell.number_format))
            elif computed and cell.value is None and cell.data_type == "n":  # noqa: SIM102
                if hasattr(cell, "row") and (cell.row, cell.column) in computed:
                    raise InputError(
                        f"Cell {cell.coordinate} has a formula with no saved result. Open the "
                        "workbook in a spreadsheet program and save it, or store the cell as text."
                    )
        yield values


def _rows(sheet: _Values) -> Iterator[Row]:
    filled = widest = 0
    for line, values in enumerate(sheet, 1):
        filled, widest = filled + bool(values), max(widest, len(values))
        limits.SHEET_CELLS.check(filled * widest, "The sheet spans")
        if any(cells := list(map(cell_text, values))):
            yield Row(line, cells)


def _cells(rows: list[Row], spans: list[Span], options: Options) -> Cells:
    margin = min((next(i for i, c in enumerate(r.cells) if c) for r in rows), default=0)
    rows = [Row(row.line, row.cells[margin:]) for row in rows]
    header = find_header(rows[: HEAD + (options.header or 0)], options)
    body = [row for row in rows if row.line > header.line]
    filled = fill_down(body, (span._replace(column=span.column - margin) for span in spans))
    _warn_of_merged(filled, options.names or header.cells, options)
    texts = {i for row in body for i, cell in enumerate(row.cells) if type(cell) is _Text}
    labels = (i for i in texts if holds_labels(r.cells[i] for r in body if i < len(r.cells)))
    return replace(Cells.from_rows(header, body, ragged=True), labels=frozenset(labels))


def _warn_of_merged(columns: list[int], header: Sequence[str], options: Options) -> None:
    declared = {name.casefold() for name in options.text}
    names = [(header[i] if i < len(header) else "") or f"column_{i + 1}" for i in columns]
    if names := [name for name in names if name.casefold() not in declared]:
        warn(
            f"In column{'s' * (len(names) > 1)} {listing(names, 12)}, each row of a merged cell "
            "was given its value, so a merged measurement would count several times. "
            f"text={names[0]!r} confirms a column of labels.",
            arguments=["text="],
        )
