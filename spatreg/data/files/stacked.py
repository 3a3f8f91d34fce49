"""Several sheets of a workbook as one table, as when each site has a sheet of its own."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from spatreg.data import limits
from spatreg.data.files.cells import Cells
from spatreg.data.files.header import Row, column_names
from spatreg.data.files.options import Options
from spatreg.errors import FitWarning, InputError, arguments_of, listing, warn

#: The column that says which sheet a row came from.
SHEET = "sheet"
_SUMMARY = re.compile(r"\b(summary|overview|(mean|average|total|result)s?)\b", re.IGNORECASE)


@contextmanager
def naming_sheet(name: str) -> Iterator[None]:
    """Say which sheet an error or a warning within is about."""
    try:
        with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
            yield
    except InputError as error:
        raise InputError(f"Sheet {name!r}: {error}", arguments=error.arguments) from error
    for each in caught:
        warn(f"Sheet {name!r}: {each.message}", arguments=arguments_of(each.message))


def stacked(sheets: dict[str, Cells], options: Options, alike_only: bool) -> Cells:
    """Put the sheets below each other, with a last column that names them.

    Columns are matched by their names, whatever their order, case and spaces. The cells are still
    text, so a column gets one type for all sheets. A line is named as in ``12 of North``.
    """
    spelling: dict[str, str] = {}
    tables: dict[str, dict[str, pa.ChunkedArray]] = {}
    for sheet, cells in sheets.items():
        with naming_sheet(sheet):
            names = column_names(cells.header.cells, options)
        keys = [re.sub(r"\s", "", name).casefold() for name in names]
        if len(set(keys)) == len(keys):
            names = [spelling.setdefault(key, name) for key, name in zip(keys, names, strict=True)]
        tables[sheet] = dict(zip(names, cells.columns, strict=True))
    if alike_only:
        tables = _alike(tables)
    names = list(dict.fromkeys(name for table in tables.values() for name in table))
    if SHEET in names:
        raise InputError(f"The column {SHEET!r} is needed for the sheets' names. Rename yours.")
    _warn_of_absent(tables, names)
    sizes = [len(sheets[sheet].lines) for sheet in tables]
    limits.TABLE_CELLS.check(sum(sizes) * len(names), "The sheets have")

    def joined(name: str) -> pa.ChunkedArray:
        parts: list[pa.Array] = []
        for (sheet, table), size in zip(tables.items(), sizes, strict=True):
            filler = [sheet if name == SHEET else ""] * size
            parts += table[name].chunks if name in table else [pa.array(filler, pa.large_string())]
        return pa.chunked_array(parts)

    lines = np.array([f"{line} of {s}" for s in tables for line in sheets[s].lines], dtype=object)
    labels = {names.index(list(tables[s])[i]) for s in tables for i in sheets[s].labels}
    columns = [joined(name) for name in [*names, SHEET]]
    return Cells(Row(0, [*names, SHEET]), columns, lines, labels=frozenset({*labels, len(names)}))


def _alike(tables: dict[str, dict[str, pa.ChunkedArray]]) -> dict[str, dict[str, pa.ChunkedArray]]:
    """Leave out notes, which have at most half the columns of the longest sheet, and summaries."""
    rows = {sheet: len(next(iter(table.values()))) for sheet, table in tables.items()}
    longest = max(rows, key=rows.__getitem__)
    usual = tables[longest].keys()
    kept = {
        sheet: table
        for sheet, table in tables.items()
        if len(usual & table.keys()) > len(usual) / 2
        and not (
            _SUMMARY.search(sheet) and usual - table.keys() and rows[sheet] <= rows[longest] / 2
        )
    }
    if others := [sheet for sheet in tables if sheet not in kept]:
        warn(
            f"Left out {listing(others)}, whose columns are not those of the sheet {longest!r}. To "
            f"choose the sheets yourself, list them, as in sheet={list(kept)[:2]}.",
            arguments=["sheet="],
        )
    return kept


def _warn_of_absent(tables: dict[str, dict[str, pa.ChunkedArray]], names: list[str]) -> None:
    absent = {name: [s for s, table in tables.items() if name not in table] for name in names}
    if gaps := [
        f"{name!r} is not on {listing(where, 3)}" for name, where in absent.items() if where
    ]:
        warn(
            f"The sheets differ in their columns, so some cells are missing: {'; '.join(gaps[:6])}"
            f"{' and so on' * (len(gaps) > 6)}. Give a column the same name, and the same unit, "
            "on every sheet."
        )
