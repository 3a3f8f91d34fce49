"""Where a map will be predicted: a table of points, a polygon or a raster, as points."""

import math
import os
from collections.abc import Sequence, Sized
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from spatreg._types import Array, Indices, Matrix, Table
from spatreg.data.bands import Raster, is_raster
from spatreg.data.columns import as_table, find_columns, named_rows
from spatreg.data.locations import Locator, geometry_of, reprojected
from spatreg.data.rasters import cell_points, crs_of
from spatreg.errors import InputError, check_count, listing, require, warn

TARGET_SIZE = 5000
_MOST_CELLS = 2_000_000
_RASTER_FILES = (".tif", ".tiff", ".asc", ".grd", ".img", ".jp2", ".nc", ".vrt")

#: Where a map will be made: points, shapes to cover, or a raster, in memory or in a file.
if TYPE_CHECKING:
    from geopandas import GeoSeries
    from pyproj import CRS
    from rasterio.io import DatasetReader
    from shapely import Geometry

    Target: TypeAlias = Table | Geometry | Sequence[Geometry] | Raster | None
else:
    Target = object


def target_points(target: Target, locator: Locator, size: int = TARGET_SIZE) -> Array:
    """Return a target as points in the space of the training data.

    A table or an array keeps all its rows. Polygons and lines are covered evenly, and the valid
    cells of a raster are thinned regularly, to about `size` points.
    """
    return locator.space.embed(read_target(target, locator, size)[1])


def read_target(
    target: Target, locator: Locator, size: int = TARGET_SIZE
) -> tuple[pd.DataFrame | None, Array]:
    """Return the target's rows, if it is a table of points, and its coordinates."""
    check_count("size", size)
    target, table = opened(target), None
    if isinstance(target, str | os.PathLike) or is_raster(target):
        coordinates = reprojected(*_raster_cells(target, size), locator)
    elif (shapes := _shapes(target)) is not None:
        coordinates = _cover(shapes, locator, size)
    else:
        table = _table(target, locator)
        coordinates = locator.coordinates(table)
        lacking = np.isnan(coordinates.sum(axis=1))
        if lacking.any() and not lacking.all():
            warn(f"The target has no location in {named_rows(table.index, lacking)}; left out.")
        table, coordinates = table[~lacking], coordinates[~lacking]
    if len(coordinates) == 0:
        raise _empty()
    locator.warn_if_far(coordinates, "The target", strict=True)
    return table, coordinates


def _empty() -> InputError:
    return InputError(
        "The target is empty: it holds no location. Give the points, the polygon or the raster on "
        "which the map will be predicted."
    )


def opened(target: Target) -> Target:
    """Read a file of points or shapes. A raster is left as its path."""
    if target is None:
        raise InputError("A target is needed: the points, polygon or raster of the map.")
    if not isinstance(target, str | os.PathLike):
        return target
    if os.fspath(target).startswith("/vsimem/"):  # the name of an open raster in memory
        return target
    from spatreg.data.files.reader import is_tiff, local_file, read_table

    file = local_file(target)
    return file if file.suffix.lower() in _RASTER_FILES or is_tiff(file) else read_table(file)


def _table(target: Target, locator: Locator) -> pd.DataFrame:
    if isinstance(target, Sized) and len(target) == 0:
        raise _empty()
    table, wanted = as_table(target, "target"), locator.columns
    if geometry_of(table) is not None:
        return table
    dimensions = locator.bounds.shape[1]
    if isinstance(target, np.ndarray | list | tuple) and table.shape[1] == dimensions:
        if wanted is None:
            import geopandas

            points = geopandas.points_from_xy(table["x0"], table["x1"])
            return geopandas.GeoDataFrame(geometry=points)
        return table if set(wanted) == set(table.columns) else table.set_axis(wanted, axis=1)
    if wanted is None:
        raise InputError(
            "The data are located by their geometry, and the target has none. Pass the target as "
            "a GeoDataFrame, or name coordinate columns of both with coords.",
            arguments=["coords", "GeoDataFrame"],
        )
    if not set(wanted) <= set(table.columns):
        if isinstance(target, np.ndarray):
            raise InputError(f"An array as target must have the columns {listing(wanted)}.")
        find_columns(table, [str(name) for name in wanted], "For the target, coords")
    return table


def _shapes(target: Target) -> "GeoSeries | None":
    """Return a GeoSeries for a bare geometry, or for a table of lines or polygons; else None."""
    first = target[0] if isinstance(target, list | tuple) and target else target
    if not hasattr(first, "geom_type"):
        return None
    import geopandas
    import shapely

    if not isinstance(target, pd.DataFrame | pd.Series):
        return geopandas.GeoSeries(target)
    extended = shapely.get_dimensions(target.geometry.to_numpy()) > 0
    return target.geometry if extended.any() or (target.geom_type == "MultiPoint").any() else None


def _cover(shapes: "GeoSeries", locator: Locator, size: int) -> Array:
    """Return evenly spread points in polygons or along lines, in the training data's system."""
    import shapely

    shapes = shapes[~(shapes.isna() | shapely.is_empty(shapes.to_numpy()))]
    if len(shapes) == 0:
        raise _empty()
    crs = locator.space.crs if shapes.crs is None else shapes.crs
    dimension = shapely.get_dimensions(shapes.to_numpy()).max()
    if dimension == 0:
        points = shapely.get_coordinates(shapes.to_numpy())
    elif dimension == 1:
        lines = shapely.multilinestrings(shapely.get_parts(shapes.to_numpy()))
        shares = (np.arange(size) + 0.5) / size
        along = shapely.line_interpolate_point(lines, shares, normalized=True)
        points = shapely.get_coordinates(along)
    else:
        area = shapely.union_all(shapely.make_valid(shapes.to_numpy()))
        degrees = crs is not None and crs.is_geographic and np.abs(area.bounds[1::2]).max() <= 90
        points = _globe_grid(area, size) if degrees else _grid(area, size)
    return reprojected(points, shapes.crs, locator)


def _grid(area: "Geometry", size: int) -> Array:
    """Return the points of one square lattice that fall inside the polygons."""
    import shapely

    if not area.area > 0:
        raise _empty()
    parts = shapely.get_parts(area)
    parts = parts[shapely.area(parts) > 0]
    boxes = shapely.bounds(parts).reshape(-1, 2, 2)
    searched = np.prod(boxes[:, 1] - boxes[:, 0], axis=1).sum()
    step = math.sqrt(max(area.area / size, searched / _MOST_CELLS))
    middle, found = (boxes[:, 0].min(axis=0) + boxes[:, 1].max(axis=0)) / 2, []
    shapely.prepare(parts)
    for part, (low, high) in zip(parts, (boxes - middle) / step, strict=True):
        ticks = [np.arange(np.ceil(a), np.floor(b) + 1) for a, b in zip(low, high, strict=True)]
        cells = middle + step * np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2)
        found.append(cells[shapely.contains_xy(part, *cells.T)])
    points = np.concatenate(found)
    return points if len(points) else shapely.get_coordinates(shapely.point_on_surface(parts))


def _globe_grid(area: "Geometry", size: int) -> Array:
    """Return a grid in degrees whose points stand for equal areas."""
    import shapely

    stretch = np.degrees(1) / max(np.cos(np.radians(area.centroid.y)), 0.1) ** 2

    def equal_area(lonlat: Array) -> Array:
        return np.column_stack([lonlat[:, 0], stretch * np.sin(np.radians(lonlat[:, 1]))])

    points = _grid(shapely.transform(shapely.segmentize(area, 0.5), equal_area), size)
    return np.column_stack([points[:, 0], np.degrees(np.arcsin(points[:, 1] / stretch))])


def _raster_cells(source: "DatasetReader", size: int) -> "tuple[Matrix, CRS | None]":
    """Return the centres of regularly spaced cells that are valid in every band, and their crs."""
    rasterio = require("rasterio", "raster")
    if not is_raster(source) or source.closed:
        name = source.name if is_raster(source) else os.fspath(source)
        try:
            with rasterio.open(name) as dataset:
                return _raster_cells(dataset, size)
        except rasterio.errors.RasterioIOError as error:
            raise InputError(f"The target {name!r} cannot be read as a raster: {error}") from error
    step = max(1, math.isqrt(source.width * source.height // size))
    while len(cells := _valid_cells(source, step)) < size / 2 and step > 1:
        step = max(1, int(step * max(math.sqrt(len(cells) / size), 0.25)))
    centres = cell_points(source, *(cells.T + 0.5))
    return centres, crs_of(source)


def _valid_cells(dataset: "DatasetReader", step: int) -> Indices:
    """Return the column and row of the valid cells among every `step`-th, a row at a time."""
    columns, cells = np.arange((dataset.width - 1) % step // 2, dataset.width, step), []
    for row in range((dataset.height - 1) % step // 2, dataset.height, step):
        values = dataset.read(window=((row, row + 1), (0, dataset.width)), masked=True)
        valid = np.isfinite(values[:, 0, columns].astype(float).filled(np.nan)).all(axis=0)
        cells.append(np.column_stack([columns[valid], np.full(valid.sum(), row)]))
    return np.concatenate(cells)
