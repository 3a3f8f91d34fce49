"""Files of R, Stata and SPSS, and the names of forms that are not read."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd

from spatreg._types import Array
from spatreg.data.files.options import Options, chosen
from spatreg.data.files.stored import tidied
from spatreg.errors import InputError, MissingExtraError, require

_R_WORKSPACE = re.compile(rb"RD([ABX])[23]\r?\n\1\r?\n")
_FROM_R = "In R, export the table with write.csv(), or with sf::st_write() if it has geometry."
_FROM_SPSS = "In SPSS, choose File, Save As and the type CSV."
_FROM_STATA = "In Stata, write the table with export delimited."
_AS_CSV = "Export the table as CSV."
_AS_TIFF = "Export a table as CSV, or a raster as GeoTIFF."
_UNREAD = {
    bytes(12) + b"\xc2\xea\x81\x60": ("a SAS data set", "Write it as CSV with PROC EXPORT."),
    b"HEADER RECORD*******LIB": ("a SAS transport file", "Write it as CSV with PROC EXPORT."),
    b"MATLAB 5.0 MAT": ("a MATLAB file", "Write the table as CSV with writetable."),
    b"MATLAB 7.3 MAT": ("a MATLAB file", "Write the table as CSV with writetable."),
    b"\0\1\0\0Standard ": ("an Access database", _AS_CSV),
    b"ARROW1\0": ("a Feather file", "Save the table as Parquet."),
    b"\x89HDF": ("an HDF5 or NetCDF file", _AS_TIFF),
    b"CDF\1": ("a NetCDF file", _AS_TIFF),
    b"CDF\2": ("a NetCDF file", _AS_TIFF),
    b"\x93NUMPY": ("a NumPy array", _AS_CSV),
    b"\x80\4\x95": ("a Python pickle", _AS_CSV),
    b"\x80\5\x95": ("a Python pickle", _AS_CSV),
    b"7z\xbc\xaf": ("a 7-Zip archive", "Unpack it first."),
    b"Rar!\x1a": ("a RAR archive", "Unpack it first."),
    b"\x28\xb5\x2f\xfd": ("a Zstandard archive", "Unpack it first."),
    b"%PDF-": ("a PDF document, not a table", "Save the table as CSV."),
    b"\x89PNG": ("a picture, not a table", "Save the table as CSV."),
    b"\xff\xd8\xff": ("a picture, not a table", "Save the table as CSV."),
}


def refuse_unread(start: bytes) -> None:
    """Name a form that is known by its first bytes but is not read."""
    for mark, (form, advice) in _UNREAD.items():
        if start.startswith(mark):
            raise InputError(f"This is {form}, which is not read. {advice}")


def is_r(data: bytes, suffix: str) -> bool:
    """Tell whether unpacked bytes are an .rds or an .RData file."""
    as_text = suffix == ".rds" and data.startswith((b"A\n", b"A\r\n"))
    binary = data.startswith((b"X\n\0\0\0", b"B\n\2\0\0\0", b"B\n\3\0\0\0"))
    return as_text or binary or _R_WORKSPACE.match(data) is not None


def is_old_stata(start: bytes) -> bool:
    """Tell whether a file starts as those of Stata 12 and earlier do."""
    return len(start) > 4 and 102 <= start[0] <= 115 and start[1:4] in (b"\1\1\0", b"\2\1\0")


def read_r(data: bytes, options: Options) -> pd.DataFrame:
    """Read a data frame that R saved. Row names that are not numbers become the first column."""
    with _reading("R", _FROM_R):
        rdata = require("rdata", "r")
        workspace = _R_WORKSPACE.match(data)
        parsed = rdata.parser.parse_data(data, extension=".rda" if workspace else ".rds")
        classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _days, "POSIXct": _seconds}
        content = rdata.conversion.convert(
            parsed, classes, default_encoding=options.encoding or "utf-8"
        )
    objects = content if isinstance(content, dict) else {"table": content}
    tables = {str(name): each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    if not tables:
        raise InputError(f"This file of R holds no data frame. {_FROM_R}")
    table = tables[chosen(options.layer, list(tables), list(tables), "layer")]
    for name, values in table.items():
        if values.dtype == object and not values.map(pd.api.types.is_scalar).all():
            raise InputError(f"Column {str(name)!r} holds lists or geometry. {_FROM_R}")
    if not all(str(name).isdecimal() for name in table.index):
        table = table.rename_axis("").reset_index()
    return _plain(table, options)


def read_stata(path: Path, options: Options) -> pd.DataFrame:
    """Read a .dta file. A column whose values all have labels is a factor."""
    with _reading("Stata", _FROM_STATA):
        table = pd.read_stata(path, convert_categoricals=False)
        with suppress(ValueError):  # Two codes with one label stay codes.
            for name, values in pd.read_stata(path).select_dtypes("category").items():
                if all(isinstance(level, str) for level in values.cat.categories):
                    table[name] = values.cat.as_unordered()
    return _plain(table, options)


def read_spss(path: Path, options: Options) -> pd.DataFrame:
    """Read a .sav file. A column whose values all have labels is a factor."""
    with _reading("SPSS", _FROM_SPSS):
        table, about = require("pyreadstat", "spss").read_sav(
            str(path), dates_as_pandas_datetime=True, encoding=options.encoding
        )
    for name, labels in about.variable_value_labels.items():
        if table[name].dropna().isin(labels).all() and len(set(labels.values())) == len(labels):
            table[name] = pd.Categorical(table[name].map(labels), list(labels.values()))
    return _plain(table, options)


@contextmanager
def _reading(program: str, export: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MissingExtraError as error:
        raise MissingExtraError(f"This is a file of {program}. {export} Or: {error}") from error
    except MemoryError:
        raise
    except Exception as error:  # each parser has errors of its own
        reason = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(f"This file of {program} cannot be read ({reason}). {export}") from error


def _days(values: Array, attributes: Mapping[str, object]) -> Array:
    return _seconds(86_400 * np.ma.asarray(values, float), attributes)


def _seconds(values: Array, attributes: Mapping[str, object]) -> Array:
    return pd.to_datetime(np.ma.asarray(values, float).filled(np.nan), unit="s").to_numpy()


def _plain(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Give the columns the types that they would have from CSV. Factors stay factors."""
    table = table.reset_index(drop=True)
    for name, values in table.items():
        if values.dtype == np.float32:
            table[name] = values.to_numpy().astype(str).astype(float)
        elif values.dtype.kind in "iu":
            table[name] = values.astype(float if values.hasnans else np.int64)
        elif values.dtype.kind == "b" and not values.hasnans:
            table[name] = values.astype(bool)
        elif isinstance(values.dtype, pd.CategoricalDtype):
            table[name] = values.cat.rename_categories(str)
        elif pd.api.types.infer_dtype(values) == "string":
            table[name] = [cell if isinstance(cell, str) and cell else None for cell in values]
    return tidied(table, options)
