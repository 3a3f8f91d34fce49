"""The plain values that a file can hold beyond JSON's own, each as simpler values."""

import datetime
import decimal
import os
import uuid
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import sparse


class Kind(NamedTuple):
    """How a value is taken apart into simpler values, and put together again.

    Attributes
    ----------
    holds : type, tuple of types or str
        A string is the name of a class, or of a parent, whose package need not be imported.
    parts, build : callable
        Each undoes the other. `build` gets what was decoded from the file.
    """

    holds: type | tuple[type, ...] | str
    parts: Callable[[Any], object]
    build: Callable[[Any], object]

    def takes(self, value: object) -> bool:
        """Tell whether a value is of this kind."""
        if not isinstance(self.holds, str):
            return isinstance(value, self.holds)
        names = (f"{c.__module__.partition('.')[0]}.{c.__name__}" for c in type(value).__mro__)
        return self.holds in names


def object_array(cells: list[object]) -> np.ndarray:
    """Return a vector of objects, even if these are sequences themselves."""
    return np.fromiter(cells, dtype=object, count=len(cells))


def zone_name(zone: datetime.tzinfo | None) -> str | int | None:
    """Return the name of a time zone, or else its offset in seconds."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    offset = zone.utcoffset(None)
    return "UTC" if not offset else int(offset.total_seconds())


def _moment(parts: list[Any]) -> pd.Timestamp:
    instant = pd.Timestamp(parts[0])
    return instant if parts[1] is None else instant.tz_localize("UTC").tz_convert(parts[1])


def _moment_parts(moment: datetime.datetime) -> list[object]:
    return [pd.Timestamp(moment).to_datetime64(), zone_name(moment.tzinfo)]


def _bit_generator(state: dict[str, Any]) -> np.random.BitGenerator:
    known = {n: getattr(np.random, n) for n in ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")}
    bits = known[state["bit_generator"]]()
    bits.state = state
    return bits


def _sparse_parts(matrix: sparse.sparray) -> list[object]:
    cells = sparse.coo_array(matrix)
    return [cells.data, cells.row, cells.col, cells.shape]


def _crs(text: str) -> object:
    from pyproj import CRS

    return CRS.from_wkt(text)


def _distribution(parts: list[Any]) -> object:
    from scipy import stats

    name, args, options = parts
    if not isinstance(family := getattr(stats, name), stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"{name} is no distribution")
    return family(*args, **options)


#: The first that takes a value serves it, so a class stands before its parents.
VALUES = {
    "objects": Kind(
        np.ndarray,
        lambda array: [array.ravel().tolist(), array.shape],
        lambda parts: object_array(parts[0]).reshape(parts[1]),
    ),
    "scalar": Kind(np.generic, np.asarray, lambda array: array[()]),
    "float": Kind(float, repr, float),
    "tuple": Kind(tuple, list, tuple),
    "set": Kind((set, frozenset), list, set),
    "pairs": Kind(dict, lambda mapping: [list(pair) for pair in mapping.items()], dict),
    "range": Kind(range, lambda r: [r.start, r.stop, r.step], lambda parts: range(*parts)),
    "bytes": Kind(bytes, bytes.hex, bytes.fromhex),
    "complex": Kind(complex, repr, complex),
    "decimal": Kind(decimal.Decimal, str, decimal.Decimal),
    "uuid": Kind(uuid.UUID, str, uuid.UUID),
    "path": Kind(PurePath, os.fspath, Path),
    "NA": Kind(type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": Kind(type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "timestamp": Kind(pd.Timestamp, _moment_parts, _moment),
    "datetime": Kind(datetime.datetime, _moment_parts, lambda p: _moment(p).to_pydatetime()),
    "date": Kind(datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": Kind(datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": Kind(datetime.timedelta, lambda d: pd.Timedelta(d).to_timedelta64(), pd.Timedelta),
    "period": Kind(
        pd.Period, lambda p: [p.ordinal, p.freqstr], lambda p: pd.Period(ordinal=p[0], freq=p[1])
    ),
    "interval": Kind(pd.Interval, lambda i: [i.left, i.right, i.closed], lambda p: pd.Interval(*p)),
    "generator": Kind(
        np.random.Generator,
        lambda generator: generator.bit_generator.state,
        lambda state: np.random.Generator(_bit_generator(state)),
    ),
    "random state": Kind(
        np.random.RandomState,
        lambda generator: generator.get_state(legacy=False),
        lambda state: np.random.RandomState(_bit_generator(state)),
    ),
    "sparse": Kind(
        (sparse.sparray, sparse.spmatrix),
        _sparse_parts,
        lambda parts: sparse.coo_array((parts[0], (parts[1], parts[2])), parts[3]).tocsr(),
    ),
    "distribution": Kind("scipy.rv_frozen", lambda d: [d.dist.name, d.args, d.kwds], _distribution),
    "shape": Kind(shapely.Geometry, shapely.to_wkb, shapely.from_wkb),
    "crs": Kind("pyproj.CRS", lambda crs: crs.to_wkt(), _crs),
    "raster crs": Kind("rasterio.CRS", lambda crs: crs.to_wkt(), _crs),
    "raster": Kind("rasterio.DatasetBase", lambda raster: raster.name, str),
}
