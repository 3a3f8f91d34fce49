"""Formats that store the type of each column: Parquet, and the vector files of a GIS."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spatreg._types import Indices
from spatreg.data import limits
from spatreg.data.files.dates import is_date
from spatreg.data.files.encoding import as_utf8
from spatreg.data.files.header import column_names
from spatreg.data.files.kinds import text_columns, typed_table
from spatreg.data.files.numbers import NO_NUMBER
from spatreg.data.files.options import Options, chosen
from spatreg.data.files.suspects import (
    detection_marks,
    warn_of_limits,
    warn_of_mixed_dates,
    warn_of_numbers,
)
from spatreg.data.files.workbook import cell_text, holds_labels
from spatreg.errors import InputError


def read_parquet(path: Path, options: Options) -> pd.DataFrame:
    """Read Parquet or GeoParquet. An index with a name becomes a column."""
    from pyarrow import parquet

    with path.open("rb") as file:
        source = parquet.ParquetFile(file)
        about = source.metadata
        limits.COLUMNS.check(about.num_columns, "The file has")
        limits.TABLE_CELLS.check(about.num_columns * about.num_rows, "The file has")
        if b"geo" in (about.metadata or {}):
            import geopandas

            table = geopandas.read_parquet(file)
        else:
            table = source.read().to_pandas(date_as_object=False)
    named = [name for name in table.index.names if name is not None and name not in table]
    return tidied(table.reset_index(named) if named else table, options, dates=False)


def read_layer(path: Path, options: Options) -> pd.DataFrame:
    """Read a GeoPackage, a shapefile or FlatGeobuf."""
    import pyogrio

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pyogrio")
        layers = dict(pyogrio.list_layers(path).tolist())
        located = [name for name, geometry in layers.items() if geometry]
        layer = chosen(options.layer, list(layers), located or list(layers), "layer")
        table = pyogrio.read_dataframe(path, layer=layer, encoding=options.encoding)
    return tidied(table, options)


def read_shapefile(path: Path, options: Options) -> pd.DataFrame:
    """Check that a shapefile is all there, since GDAL would read what is left, and read it."""
    for suffix in (".shp", ".shx", ".dbf"):
        parts = [p for p in map(path.with_suffix, (suffix, suffix.upper())) if p.is_file()]
        if not parts:
            raise InputError(f"Its part {path.stem}{suffix} is missing. Copy all parts together.")
        with parts[0].open("rb") as file:
            head = file.read(32)
        size = 2 * int.from_bytes(head[24:28], "big")
        if suffix == ".dbf":
            rows, start, width = np.frombuffer(head, "<u4, <u2, <u2", 1, 4)[0].tolist()
            size = start + rows * width
        if parts[0].stat().st_size < max(size, 32):
            raise InputError(f"Its part {parts[0].name} is cut short. Copy or export it again.")
    return read_layer(path, options)


def read_geojson(path: Path, options: Options) -> pd.DataFrame:
    """Read GeoJSON as plain JSON, so that no link in it is followed."""
    import geopandas

    content = json.loads(as_utf8(path.read_bytes(), options.encoding))
    if not isinstance(content, dict) or "type" not in content:
        raise InputError("This is JSON but not GeoJSON. Save the table as CSV or GeoJSON.")
    features = content.get(
        "features", [content if "geometry" in content else {"geometry": content}]
    )
    table = geopandas.GeoDataFrame.from_features([{"properties": {}} | each for each in features])
    if "geometry" not in table:
        raise InputError("It has no features.")
    degrees = not (np.abs(table.total_bounds) > (360, 90, 360, 90)).any()
    crs = content["crs"]["properties"]["name"] if content.get("crs") else None
    if crs is None or crs.endswith("CRS84"):
        crs = "EPSG:4326" if degrees else None
    table = table[[*table.columns.drop("geometry"), "geometry"]]
    return tidied(table if crs is None else table.set_crs(crs), options)


def tidied(table: pd.DataFrame, options: Options, dates: bool = True) -> pd.DataFrame:
    """Tidy the names, and settle the columns that the format left open."""
    if table.empty:
        raise InputError("It has no rows.")
    limits.COLUMNS.check(table.shape[1], "The file has")
    names = column_names([str(name) for name in table.columns], options)
    table = table.set_axis(names, axis=1).reset_index(drop=True)
    verbatim, unsettled = text_columns(names, options), {}
    lines, labels, numbers = np.arange(len(table)) + 1, [], {}
    for name, dtype in table.dtypes.items():
        if dtype.kind == "M" and dates:
            table[name] = table[name].dt.as_unit("us")
        plain = dtype.kind in "fiu" or pd.api.types.is_string_dtype(dtype)
        if name in verbatim or (plain and options.missing) or _open(table, name, dtype, dates):
            cells = table[name].astype(object).where(table[name].notna(), None)
            texts = list(map(cell_text, cells))
            unsettled[name] = pa.chunked_array([texts], pa.string())
            labels += [name] * holds_labels(texts)
        elif dtype.kind in "fiu":
            numbers[name] = table[name].to_numpy(float, na_value=np.nan)
        elif plain and pd.api.types.infer_dtype(table[name]) == "string":
            _check_text(name, table[name], lines)
    warn_of_numbers(numbers)
    if unsettled:
        for name, values in typed_table(unsettled, lines, options, labels=labels).items():
            table[name] = values
    return table


def _check_text(name: str, values: pd.Series, lines: Indices) -> None:
    cells = pa.table({name: values})[name].cast(pa.large_string())
    cells = pc.if_else(pc.is_in(cells, pa.array(NO_NUMBER, cells.type)), None, cells)
    if (marked := detection_marks(cells)) is not None:
        warn_of_limits(name, cells, marked, lines)
    warn_of_mixed_dates(name, cells)


def _open(table: pd.DataFrame, name: str, dtype: object, dates: bool) -> bool:
    """Tell whether a column mixes numbers and text, or holds dates as ISO text."""
    if not dates or not pd.api.types.is_string_dtype(dtype):
        return False
    present = table[name].dropna()
    if pd.api.types.infer_dtype(present) != "string":
        return True
    return all(is_date(cell) and cell[4] in "-/" and cell[:4].isdigit() for cell in present)
