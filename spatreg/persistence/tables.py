"""Tables as plain arrays, in a form that no release of pandas changes."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from spatreg.data.locations import geometry_of
from spatreg.persistence.kinds import Kind, object_array, zone_name

_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def _cells(values: pd.Series | pd.Index) -> object:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _typed(cells: Any) -> dict[str, Any]:
    """Name the dtype beside the cells, since pandas would otherwise guess one for objects."""
    return {"data": cells, "dtype": cells.dtype}


def _table_parts(table: pd.DataFrame) -> dict[str, object]:
    """Store columns of one plain dtype as one matrix, since there may be many thousands."""
    alike: dict[np.dtype, list[int]] = {}
    columns = []
    for place, dtype in enumerate(table.dtypes):
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            alike.setdefault(dtype, []).append(place)
        else:
            columns.append([place, _cells(table.iloc[:, place])])
    geometry = geometry_of(table)
    return {
        "index": table.index,
        "labels": table.columns,
        "blocks": [[np.array(at), table.iloc[:, at].to_numpy().T] for at in alike.values()],
        "columns": columns,
        "geometry": None if geometry is None else geometry.name,
    }


def _table(parts: dict[str, Any]) -> pd.DataFrame:
    pieces = [pd.DataFrame(block.T, columns=places) for places, block in parts["blocks"]]
    pieces += [pd.Series(**_typed(cells), name=place) for place, cells in parts["columns"]]
    table = pd.concat(pieces, axis=1) if pieces else pd.DataFrame(index=range(len(parts["index"])))
    table = table.sort_index(axis=1).set_axis(parts["labels"], axis=1).set_axis(parts["index"])
    if parts["geometry"] is None:
        return table
    import geopandas

    return geopandas.GeoDataFrame(table, geometry=parts["geometry"])


def _series(parts: list[Any]) -> pd.Series:
    cells, index, name = parts
    if cells.dtype.name != "geometry":
        return pd.Series(**_typed(cells), index=index, name=name)
    import geopandas

    return geopandas.GeoSeries(cells, index, name=name)


def _geometries(parts: list[Any]) -> object:
    from geopandas.array import from_shapely

    return from_shapely(shapely.from_wkb(parts[0]), parts[1])


def _masked(parts: list[Any]) -> object:
    values, mask = parts
    return _MASKED[{"i": 0, "u": 0, "f": 1, "b": 2}[values.dtype.kind]](values, mask)


def _masked_parts(cells: pd.arrays.IntegerArray) -> list[object]:
    dtype = cells.dtype.numpy_dtype
    return [cells.to_numpy(dtype, na_value=dtype.type(0)), cells.isna()]


def _text(parts: list[Any]) -> object:
    """Return pandas' text of either kind. Where a release lacks one, objects stand for it."""
    cells, nullable = parts
    return pd.Series(cells, dtype=object).astype("string").array if nullable else _plain_text(cells)


def _plain_text(cells: list[str | None]) -> object:
    return _cells(pd.Series(object_array([np.nan if c is None else c for c in cells])))


def _text_parts(cells: pd.arrays.StringArray) -> list[object]:
    return [cells.to_numpy(object, na_value=None).tolist(), cells.dtype.na_value is pd.NA]


def _arrow_parts(cells: pd.arrays.ArrowExtensionArray) -> np.ndarray:
    import pyarrow as pa
    import pyarrow.parquet as pq

    sink = pa.BufferOutputStream()
    pq.write_table(pa.table({"cells": cells.__arrow_array__()}), sink)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _arrow(data: np.ndarray) -> object:
    import pyarrow as pa
    import pyarrow.parquet as pq

    cells = pq.ParquetFile(pa.BufferReader(data.tobytes())).read(use_threads=False)["cells"]
    return pd.arrays.ArrowExtensionArray(cells)


def _dates(parts: list[Any]) -> object:
    return pd.DatetimeIndex(parts[0]).tz_localize("UTC").tz_convert(parts[1]).array


TABLES = {
    "table": Kind(pd.DataFrame, _table_parts, _table),
    "series": Kind(pd.Series, lambda s: [_cells(s), s.index, s.name], _series),
    "range index": Kind(
        pd.RangeIndex,
        lambda index: [index.start, index.stop, index.step, index.name],
        lambda parts: pd.RangeIndex(*parts[:3], name=parts[3]),
    ),
    "multi-index": Kind(
        pd.MultiIndex,
        lambda index: [list(index.levels), [*map(np.asarray, index.codes)], list(index.names)],
        lambda parts: pd.MultiIndex(parts[0], parts[1], names=parts[2]),
    ),
    "index": Kind(
        pd.Index,
        lambda index: [_cells(index), index.name],
        lambda parts: pd.Index(**_typed(parts[0]), name=parts[1], tupleize_cols=False),
    ),
    "categorical": Kind(
        pd.Categorical,
        lambda cells: [cells.codes, cells.categories, bool(cells.ordered)],
        lambda parts: pd.Categorical.from_codes(*parts),
    ),
    "masked": Kind(_MASKED, _masked_parts, _masked),
    "text": Kind((pd.arrays.StringArray, pd.arrays.ArrowStringArray), _text_parts, _text),
    "arrow": Kind(pd.arrays.ArrowExtensionArray, _arrow_parts, _arrow),
    "zoned": Kind(
        pd.arrays.DatetimeArray,
        lambda cells: [cells.tz_convert(None).to_numpy(), zone_name(cells.tz)],
        _dates,
    ),
    "geometries": Kind(
        "geopandas.GeometryArray",
        lambda cells: [shapely.to_wkb(np.asarray(cells)), cells.crs],
        _geometries,
    ),
    "cells": Kind(
        pd.api.extensions.ExtensionArray,
        np.asarray,
        lambda cells: _cells(pd.Series(cells).infer_objects()),
    ),
}
