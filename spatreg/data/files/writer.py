"""Tables written whole, with text that a spreadsheet will not run."""

import json
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from spatreg.data.files import containers
from spatreg.data.locations import geometry_of
from spatreg.data.output import whole_file
from spatreg.errors import InputError, listing

_RUNS = re.compile(r"\s*'*[-=+@]|[\t\r]")
_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SHEET = (1_048_575, 16_384)
#: The suffixes of files that need a geometry.
VECTOR = (".gpkg", ".geojson", ".shp", ".fgb")


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> Path:
    """Write a table without its index, in the form that the suffix names.

    Parameters
    ----------
    table : DataFrame or GeoDataFrame
    path : str or path
        Ending in .csv, .tsv, .json, .xlsx or .parquet, or for a GeoDataFrame in .gpkg, .geojson,
        .shp or .fgb. The file appears whole or not at all. A GeoPackage keeps its other layers,
        and a workbook its other sheets.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    Text that a spreadsheet would run as a formula gets an apostrophe, which `read_table` removes.

    >>> import tempfile
    >>> import pandas as pd
    >>> import spatreg as sr
    >>> table = pd.DataFrame({"variety": ["Brule", "=Cody"], "yield": [26.1, 21.2]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     print(sr.write_table(table, f"{folder}/means.csv").read_text())
    variety,yield
    Brule,26.1
    '=Cody,21.2
    """
    write = writer_for(path)
    with whole_file(path) as draft:
        containers.copy_existing(Path(path).expanduser(), draft)
        write(table, draft)
    return Path(path)


def writer_for(path: str | os.PathLike[str]) -> Callable[[pd.DataFrame, Path], object]:
    """Return the function that writes files with this suffix."""
    writers: dict[str, Callable[[pd.DataFrame, Path], object]] = {
        ".csv": csv_text,
        ".tsv": lambda table, path: csv_text(table, path, "\t"),
        ".json": lambda table, path: path.write_text(json_text(table), encoding="utf-8"),
        ".xlsx": _write_workbook,
        ".parquet": lambda table, path: table.to_parquet(path, index=False),
        **dict.fromkeys(VECTOR, _write_layer),
    }
    if (suffix := Path(path).suffix.lower()) not in writers:
        raise InputError(
            f"Cannot tell how to write {str(path)!r}. End it in {listing(writers, 9)}."
        )
    return writers[suffix]


def csv_text(table: pd.DataFrame, path: Path | None = None, sep: str = ",") -> str:
    """Return CSV, or write it to `path`. Text that starts like a formula gets an apostrophe."""
    table = _flat(table)
    for name, dtype in table.dtypes.items():
        if dtype.kind == "O":
            table[name] = table[name].astype(object).map(_guarded)
    header = [_guarded(str(name)) for name in table.columns]
    return table.to_csv(path, sep=sep, index=False, header=header, lineterminator="\n") or ""


def json_text(content: object) -> str:
    """Return strict JSON, with null for what is not finite and a list of rows for a table."""
    return json.dumps(_plain(content), indent=2, allow_nan=False)


def _guarded(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    runs = _RUNS.match(cell) and not _NUMBER.fullmatch(cell)
    return "'" * bool(runs) + cell.replace("\r\n", "\n").replace("\r", "\n")


def _plain(value: object) -> object:
    if isinstance(value, pd.DataFrame):
        value = _flat(value).to_dict("records")
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    if pd.isna(value) or value in (np.inf, -np.inf):
        return None
    return value if isinstance(value, str | int | float) else str(value)


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Return a copy with any geometry as well-known text."""
    if (geometry := geometry_of(table)) is None:
        return table.copy(deep=False)
    return pd.DataFrame(table).assign(**{geometry.name: geometry.to_wkt(rounding_precision=-1)})


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(table) > _SHEET[0] or table.shape[1] > _SHEET[1]:
        raise InputError(
            f"A sheet holds {_SHEET[0]:,} rows and {_SHEET[1]:,} columns. Write CSV or Parquet."
        )
    book = containers.open_workbook(path)
    sheet = book[containers.SHEET]

    def cell(value: object) -> object:
        if isinstance(value, pd.Timestamp) and value.tz is None:
            return value.to_pydatetime()
        if not isinstance(value := _plain(value), str):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type, text.quotePrefix = "s", bool(_RUNS.match(value))
        return text

    sheet.append([cell(str(name)) for name in table.columns])
    for row in _flat(table).itertuples(index=False, name=None):
        sheet.append(list(map(cell, row)))
    book.save(path)


def _write_layer(table: pd.DataFrame, path: Path) -> None:
    from pyogrio.errors import DataLayerError, DataSourceError

    if geometry_of(table) is None:
        raise InputError(
            f"A {path.suffix} file needs locations. Name their columns with coords.",
            arguments=["coords"],
        )
    options = {".fgb": {"SPATIAL_INDEX": "NO"}}.get(path.suffix.lower(), {})
    if path.suffix.lower() == ".gpkg" and "fid" in map(str.lower, table.columns):
        options = {"FID": "feature_number"}
    try:
        with warnings.catch_warnings(), containers.own_layer(path) as layer:
            warnings.filterwarnings("ignore", "'crs' was not provided")
            table.to_file(path, layer=layer, index=False, engine="pyogrio", layer_options=options)
    except (DataLayerError, DataSourceError) as error:
        raise InputError(f"Cannot write {path.name}: {error}. Try CSV or Parquet.") from error
