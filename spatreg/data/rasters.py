"""Aligned raster bands as tables of cells, and tables of results as bands."""

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spatreg._types import Array, Mask, Vector
from spatreg.cov.noise import KNOWN
from spatreg.data.bands import Band, Bands, Rasters, is_raster
from spatreg.data.locations import reprojected, warn_of_far_raster
from spatreg.data.schema import Schema
from spatreg.distances import parse_crs, row_blocks
from spatreg.errors import InputError, listing, suggestion, warn

_WINDOW_CELLS = 1 << 18
#: A raster with more cells than this is thinned for its picture.
_MOST_DRAWN = 20_000
#: A cell is far from so many distinct training values if it lies this many of their spans away.
_FEWEST_VALUES, _FAR_SPANS = 10, 2

if TYPE_CHECKING:
    from pyproj import CRS
    from rasterio.io import DatasetReader, DatasetWriter
    from rasterio.windows import Window


class Stack:
    """The bands that a fitted model reads, and `more`. Open files are closed with `exits`."""

    def __init__(
        self,
        source: Rasters,
        bands: Sequence[str] | None,
        schema: Schema,
        exits: ExitStack,
        more: Sequence[Hashable] = (),
    ) -> None:
        opened = Bands(source, bands, exits)
        self._schema, self.datasets, self._constants = schema, opened.datasets, opened.constants
        self._doubted: set[Hashable] = set()
        offered = {band.name: band for band in opened.found}
        optional = [name for key, name in schema.precision.items() if key != KNOWN]
        more = [*more, *(name for name in optional if str(name) in offered)]
        read = {*map(str, [*schema.variables, *more])}
        wanted = [band.name for band in opened.found if band.name in read]
        if len(set(wanted)) < len(wanted):
            raise InputError(
                f"Two bands share a name: {listing(wanted)}. Name them with bands=.",
                arguments=["bands="],
            )
        if not self.datasets:
            raise InputError("source holds no raster. Give at least one, for the grid of the map.")
        self.grid = self.datasets[0]
        for other in self.datasets[1:]:
            _check_aligned(self.grid, other)
        self._crs = crs_of(self.grid)
        if (locator := schema.locator) is not None:  # Checks the whole grid, not each window.
            across, down = np.mgrid[0:1:50j, 0:1:50j].reshape(2, -1)
            spread = cell_points(self.grid, across * self.grid.width, down * self.grid.height)
            if locator.space.crs is None:
                reprojected(spread, self._crs, locator)
                self._crs = None
            if schema.reads_location():
                warn_of_far_raster(spread, self._crs, locator)
        coords = (schema.locator and schema.locator.columns) or ()
        self._bands: dict[Hashable, Band] = {}
        for name in schema.variables:
            if str(name) in offered and name not in coords[:2]:
                self._bands[name] = offered[str(name)]
            elif name not in (*coords[:2], *self._constants):
                raise InputError(
                    f"The model reads {name!r}, but no band has that name. "
                    f"{suggestion(name, offered) if offered else ''} Name the bands in order with "
                    "bands=[...], or pass a dict from names to files. For the cells' own "
                    "coordinates, give the model coords.",
                    arguments=["bands=", "pass a dict from names to files", "the model coords"],
                )
        for name in (name for name in more if name not in self._constants):
            if str(name) not in offered:
                raise InputError(f"The raster has no band {name!r}. {suggestion(name, offered)}")
            self._bands[name] = offered[str(name)]

    def windows(self) -> "Iterator[Window]":
        """Yield strips of whole rows."""
        for rows in row_blocks(self.grid.height, self.grid.width, _WINDOW_CELLS):
            yield (rows.start, rows.stop), (0, self.grid.width)

    def read(self, window: "Window", wanted: Mask | None = None) -> tuple[Mask, pd.DataFrame]:
        """Return which of the wanted cells are valid in all bands, and those cells as a table."""
        bands = self._bands or {None: Band("", self.grid, 1)}
        values = {name: band.read(window) for name, band in bands.items()}
        valid = np.isfinite(sum(values.values()))
        if wanted is not None:
            valid &= wanted
        rows, columns = np.nonzero(valid)
        rows += window[0][0]
        columns += window[1][0]
        index = pd.Index(rows * self.grid.width + columns, name="cell")
        for name in (name for name in self._bands if name not in self._doubted):
            known = values[name][valid]
            if self._bands[name].warn_of_codes(known) or self._warn_of_far_values(name, known):
                self._doubted.add(name)
        cells = {name: self._coded(name, values[name][valid]) for name in self._bands}
        table = pd.DataFrame(cells | self._constants, index)
        if (locator := self._schema.locator) is None:
            return valid, table
        xy = reprojected(cell_points(self.grid, *np.add([columns, rows], 0.5)), self._crs, locator)
        if locator.columns is not None:
            table[list(locator.columns)] = xy
            return valid, table
        import geopandas

        points = geopandas.points_from_xy(*xy.T)
        return valid, geopandas.GeoDataFrame(table, geometry=points, crs=locator.space.crs)

    def _warn_of_far_values(self, name: Hashable, values: Array) -> bool:
        """Warn of cells that lie far outside a predictor's range, and tell whether any do."""
        schema = self._schema
        if name not in schema.design.variables or name in schema.levels:
            return False
        if (own := schema.training[name]).dtype.kind not in "fiu" or own.nunique() < _FEWEST_VALUES:
            return False
        low, high = own.min(), own.max()
        gaps = np.maximum(low - values, values - high)
        if far := gaps.max(initial=0) > _FAR_SPANS * (high - low):
            warn(
                f"The band {name!r} has values such as {values[gaps.argmax()]:g}, but the model "
                f"has seen only {low:.4g} to {high:.4g}, so its results there are guesses. Check "
                "the band's unit. If that value marks missing data, make it the raster's nodata."
            )
        return bool(far)

    def _coded(self, name: Hashable, values: Array) -> Vector | pd.Categorical:
        """Turn the codes in a band into a factor's levels, such as 2 into "2"."""
        if (levels := self._schema.levels.get(name)) is None:
            return values
        by_code = dict(zip(pd.to_numeric(levels, errors="coerce").tolist(), levels, strict=True))
        if np.isnan(list(by_code)).all():
            raise InputError(
                f"A band holds numbers, but the levels of {name!r} are {listing(levels)}. Fit the "
                f"model with the raster's codes in that column, and C({name}) in the formula."
            )
        codes, place = np.unique(values, return_inverse=True)
        return pd.Categorical.from_codes(
            place, [by_code.get(code, code) for code in codes.tolist()]
        )

    def profile(self, count: int) -> dict[str, object]:
        """Return how to create a GeoTIFF of `count` bands on this grid, with its nodata."""
        grid = next((band.dataset for band in self._bands.values()), self.grid)
        nodata = np.nan if grid.nodata is None else grid.nodata
        with np.errstate(over="ignore"):
            narrow = (
                "float64" not in grid.dtypes and not abs(float(np.float32(nodata)) - nodata) > 0
            )
        return {
            **{name: getattr(self.grid, name) for name in ("width", "height", "crs", "transform")},
            **{"driver": "GTiff", "count": count, "nodata": nodata, "bigtiff": "if_safer"},
            **{"dtype": "float32" if narrow else "float64", "compress": "deflate", "zlevel": 1},
        }


def thinned_cells(source: Rasters, bands: Sequence[str] | None, schema: Schema) -> pd.DataFrame:
    """Return a regular choice of a raster's cells, which is enough for a picture."""
    with ExitStack() as exits:
        stack = Stack(source, bands, schema, exits)
        height, width = stack.grid.shape
        step = int(np.ceil(np.sqrt(height * width / _MOST_DRAWN)))
        wanted = np.arange(width)[None] % step == 0
        strips = (((row, row + 1), (0, width)) for row in range(0, height, step))
        cells = [stack.read(strip, wanted)[1] for strip in strips]
    if not (cells := [strip for strip in cells if len(strip)]):
        raise InputError("Too few cells of the raster have data.")
    return pd.concat(cells)


def write_window(output: "DatasetWriter", window: "Window", valid: Mask, values: Array) -> None:
    """Write a row of results for each valid cell. A result never passes for nodata."""
    nodata, values = output.nodata, values.astype(output.dtypes[0])
    gap = max(1e-5 * abs(nodata), 1e-30)
    with np.errstate(over="ignore"):
        values[np.abs(values - nodata) < gap] = nodata - np.copysign(gap, nodata)
    image = np.full((output.count, *valid.shape), nodata, values.dtype)
    image[:, valid] = np.where(np.isnan(values), nodata, values).T
    output.write(image, window=window)


def _check_aligned(first: "DatasetReader", other: "DatasetReader") -> None:
    corners = np.array([[0, first.width, 0], [0, 0, first.height]])
    drift = np.abs(cell_points(first, *corners) - cell_points(other, *corners)).max()
    differences = {
        "size": (first.shape, other.shape) if first.shape != other.shape else None,
        "crs": (first.crs, other.crs) if first.crs != other.crs else None,
        "bounds": (first.bounds[:], other.bounds[:]) if drift > 1e-3 * min(first.res) else None,
    }
    for what, pair in differences.items():
        if pair is not None:
            raise InputError(
                f"{first.name!r} and {other.name!r} do not align: they differ in {what}, {pair[0]} "
                f"against {pair[1]}. Warp them onto one grid first, as with rio warp --like."
            )


def names_rasters(source: object) -> bool:
    """Tell whether this is what `Stack` takes, rather than a table."""

    def is_one(item: object) -> bool:
        return isinstance(item, str | os.PathLike) or is_raster(item)

    if isinstance(source, Mapping):
        pairs = [v for v in source.values() if isinstance(v, tuple) and len(v) == 2]
        files = [v for v in source.values() if is_one(v)]
        files += [file for file, band in pairs if is_one(file) and isinstance(band, int)]
        return len(files) > 0 and len(files) >= sum(
            is_one(v) or pd.api.types.is_list_like(v) for v in source.values()
        )
    if isinstance(source, list | tuple):
        return len(source) > 0 and all(map(is_one, source))
    return is_one(source)


def crs_of(dataset: "DatasetReader") -> "CRS | None":
    """Return a raster's reference system as pyproj's, or None."""
    return parse_crs(dataset.crs.to_wkt()) if dataset.crs else None


def cell_points(dataset: "DatasetReader", columns: Array, rows: Array) -> Array:
    """Return the coordinates of places that are counted in cells from a raster's corner."""
    a, b, c, d, e, f = dataset.transform[:6]
    return np.column_stack([a * columns + b * rows + c, d * columns + e * rows + f])
