"""The user's own cells in a result, spelt as they were in the file."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spatreg.data.files.numbers import NUMBER, unpadded
from spatreg.data.files.reader import Reading
from spatreg.data.numbered import are_numbered

_PLAIN = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"


def written_cells(source: Reading, position: int) -> pd.Series:
    """Return a column as the text in the file, which is missing only where a cell is empty."""
    cells = unpadded(pc.utf8_trim_whitespace(source.cells[position]))
    text = pd.Series(cells.to_numpy(), source.table.index, dtype=object)
    return text.where(text != "")


def as_written(source: Reading, delimited: bool) -> pd.DataFrame:
    """Return the table to hand back.

    For delimited text, cells keep their spelling, except that dates are ISO and numbers have a
    decimal point. Other forms keep their types, except where two labels would become one.
    """
    table = source.table.copy(deep=False)
    for position, name in enumerate(table.columns[: len(source.cells)]):
        values = table[name]
        if delimited:
            table[name] = _spelt(values, written_cells(source, position))
        elif values.dtype.kind == "f":
            text = written_cells(source, position).where(values.notna())
            if are_numbered(text.dropna().unique()):
                table[name] = text
    return table


def _spelt(values: pd.Series, text: pd.Series) -> pd.Series:
    kind, absent = values.dtype.kind, values.isna()
    spelt = values.astype(str).astype(object) if kind == "M" else values.astype(object)
    if kind == "b":
        spelt = text
    elif kind in "fi":
        cells = pa.array(text, pa.large_string(), from_pandas=True)
        pointed = pc.replace_substring(cells, ",", ".")
        plain = pc.if_else(pc.match_substring_regex(pointed, _PLAIN), pointed, None)
        with suppress(pa.ArrowInvalid):
            same = pc.cast(plain, pa.float64()).to_numpy(zero_copy_only=False) == values.to_numpy()
            spelt = spelt.mask(same, plain.to_numpy(zero_copy_only=False))
    if not absent.any():
        return spelt
    # A dash would get an apostrophe in front, and then no longer mean a missing value.
    marks = text[absent].fillna("")
    marks = marks.mask(marks.str.startswith("-") & ~marks.str.match(NUMBER), np.nan)
    return spelt.mask(absent, marks)
