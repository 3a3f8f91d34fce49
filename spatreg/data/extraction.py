"""The values of rasters at plots, around them, and over polygons."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array

from spatreg._types import Columns, Crs, Indices, Matrix, Table, Vector
from spatreg.data.bands import CACHE_BYTES, Band, Bands, Rasters
from spatreg.data.columns import as_table, named_rows
from spatreg.data.footprints import Footprints, Shapes, in_cells
from spatreg.data.rasters import cell_points, crs_of
from spatreg.errors import InputError, check_number, listing, require, warn

if TYPE_CHECKING:
    from rasterio.io import DatasetReader
    from rasterio.windows import Window

#: The side of the squares in which a raster is read.
_TILE = 512
#: How many shapes are drawn at once, and about how many of their cells are held at once.
_SHAPES, _CELLS = 4096, 1 << 21
#: A share of a cell below this is a rounding error along an edge.
_SLIVER = 1e-7
#: exactextract insists on a system, though shapes that are counted in cells have none.
_PLANE = 'LOCAL_CS["cells",UNIT["metre",1]]'


def extract(
    plots: Table,
    raster: Rasters,
    *,
    coords: Columns = None,
    crs: Crs = None,
    radius: float | None = None,
    bands: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Add the values of rasters to a table of plots or stands.

    Needs the extra ``raster``. A point takes the value of its cell. A circle or a polygon takes
    the mean of the cells that have data, each weighted by its area inside the shape.

    Parameters
    ----------
    plots : DataFrame or GeoDataFrame
        Points or polygons. They are reprojected to each raster's system.
    raster : path, open dataset, list of them, or dict
        As the source of `predict_raster`, but the rasters need not share a grid.
    coords : pair of column names, optional
        By default the geometry is used.
    crs : optional
        The system of plots that do not carry their own. By default it is the raster's.
    radius : float, optional
        Of a circle around each point, in the unit of the plots' system, or in metres if that is
        in degrees.
    bands : sequence of str, optional
        Names for all the bands of `raster`, in order.

    Returns
    -------
    DataFrame or GeoDataFrame
        A copy of `plots` with a column for each band, which is NaN where there is no data.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import rasterio
    >>> import spatreg as sr
    >>> plots = pd.DataFrame({"x": [10, 30], "y": [15, 15]})
    >>> grid = {"width": 2, "height": 1, "transform": rasterio.Affine(30, 0, 0, 0, -30, 30)}
    >>> with rasterio.MemoryFile() as memory:
    ...     with memory.open("GTiff", count=1, dtype="float64", **grid) as file:
    ...         file.write(np.array([[12.0, 20.0]]), 1)
    ...         sr.extract(plots, {"height": file}, coords=("x", "y"), radius=8).round(2)
        x   y  height
    0  10  15    12.0
    1  30  15    16.0
    """
    rasterio = require("rasterio", "raster")
    table = as_table(plots, "plots")
    if radius is not None:
        check_number("radius", radius, 0)
    with ExitStack() as exits:
        exits.enter_context(rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES))
        source = Bands(raster, bands, exits)
        _check_names(source, table)
        grids = defaultdict(list)
        for band in source.found:
            grids[band.dataset.shape, band.dataset.transform, crs_of(band.dataset)].append(band)
        systems = [system for *_, system in grids if system is not None]
        footprints = Footprints.of(table, coords, crs, radius, systems[0] if systems else None)
        if footprints.crs is None and any(system != systems[0] for system in systems):
            raise InputError(
                "The rasters are in different systems, and the plots have none. Declare theirs "
                "with crs=."
            )
        columns: dict[str, Vector] = {}
        for group in grids.values():
            means, inside = _means(footprints, group)
            _warn_of_outside(footprints, inside, table.index, group[0].dataset)
            columns |= {band.name: values for band, values in zip(group, means, strict=True)}
    added = {band.name: columns[band.name] for band in source.found} | source.constants
    result = table.copy()
    result[list(added)] = pd.DataFrame(added, table.index)
    return result


def _check_names(source: Bands, table: pd.DataFrame) -> None:
    if not source.found:
        raise InputError("raster holds no band. Give at least one raster.")
    names = [*(band.name for band in source.found), *source.constants]
    way_out = "Name the bands with bands=[...], or pass a dict from new names to files."
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Several bands are named {listing(twice)}. {way_out}")
    if taken := [name for name in names if name in table.columns]:
        raise InputError(
            f"The plots already have a column {listing(taken)}, which a band would overwrite. "
            f"{way_out} Or drop the column first."
        )


def _means(footprints: Footprints, bands: list[Band]) -> tuple[Matrix, Vector]:
    """Return a row of means for each band of one grid, and each shape's share on the grid."""
    grid, count = bands[0].dataset, len(footprints.shapes)
    crs = crs_of(grid) or footprints.crs
    degrees = crs is not None and crs.is_geographic
    sums, weights = np.zeros((2, len(bands), count))
    inside, doubted = np.zeros(count), set()
    for rows, shapes in _placed(footprints, grid, degrees):
        sizes = np.where(shapely.get_dimensions(shapes) == 2, shapely.area(shapes), 1)
        for members, window, shares in _overlaps(shapes, grid.shape):
            owners = rows[members]
            inside[owners] += shares.sum(axis=1) / sizes[members]
            if degrees and shapely.area(shapes[members[0]]) > 0:  # Cells shrink toward the poles.
                down, across = np.divmod(shares.indices, window[1][1] - window[1][0])
                centres = cell_points(grid, across + window[1][0] + 0.5, down + window[0][0] + 0.5)
                shares.data *= np.maximum(np.cos(np.radians(centres[:, 1])), _SLIVER)
            for place, band in enumerate(bands):
                values = band.read(window).ravel()
                valid = np.isfinite(values)
                if place not in doubted and band.warn_of_codes(values[shares.indices]):
                    doubted.add(place)
                sums[place, owners] += shares @ np.where(valid, values, 0)
                weights[place, owners] += shares @ valid
    return np.divide(sums, weights, out=np.full(sums.shape, np.nan), where=weights > 0), inside


def _placed(
    footprints: Footprints, grid: "DatasetReader", degrees: bool
) -> Iterator[tuple[Indices, Shapes]]:
    """Yield batches of rows that lie in one strip, with their shapes counted in cells."""
    order = np.argsort(shapely.bounds(footprints.shapes)[:, 1], kind="stable")
    for start in range(0, len(order), _SHAPES):
        rows = order[start : start + _SHAPES]
        shapes = footprints.on_map(rows, grid)
        for east in (0, -360, 360) if degrees else (0,):
            placed = in_cells(shapes, grid, east)
            yield rows, placed
            # A point on the seam of a worldwide raster would be found on both sides.
            found = shapely.intersects(shapely.box(0, 0, grid.width, grid.height), placed)
            shapes[found & (shapely.get_dimensions(shapes) == 0)] = None


def _overlaps(
    shapes: Shapes, size: tuple[int, int]
) -> "Iterator[tuple[Indices, Window, csr_array]]":
    """Yield some shapes, a window, and the share of each of its cells that each shape covers."""
    bounds, limit = shapely.bounds(shapes), np.array(size[::-1])
    points = shapely.get_dimensions(shapes) == 0
    touching = (bounds[:, 2:] >= 0).all(axis=1) & (bounds[:, :2] <= limit).all(axis=1)
    touching &= points | (shapely.area(shapes) > 0)
    cells = np.clip(np.nan_to_num(bounds).reshape(-1, 2, 2), 0, limit - 1).astype(np.int64)
    tiles = defaultdict(list)
    for member in np.flatnonzero(touching).tolist():
        (left, top), (right, bottom) = (cells[member] // _TILE).tolist()
        for down in range(top, bottom + 1):
            for across in range(left, right + 1):
                tiles[down, across, points[member]].append(member)
    for (down, across, are_points), found in sorted(tiles.items()):
        corner, members = np.array([across, down]) * _TILE, np.array(found)
        if not are_points:
            tile = shapely.box(*corner, *(corner + _TILE))
            members = members[shapely.intersects(tile, shapes[members])]
        spans = np.clip(cells[members], corner, corner + _TILE - 1)
        batches = np.cumsum((spans[:, 1] - spans[:, 0] + 1).prod(axis=1)) // _CELLS
        for batch in np.unique(batches):
            chosen, span = members[batches == batch], spans[batches == batch]
            low, high = span[:, 0].min(axis=0), span[:, 1].max(axis=0) + 1
            parts: tuple[Vector, Indices, Indices]
            if are_points:
                places = (span[:, 0] - low) @ [1, high[0] - low[0]]
                parts = np.ones(len(chosen)), places, np.arange(len(chosen) + 1)
            else:
                parts = _coverage(shapes[chosen], low, high)
            window = (int(low[1]), int(high[1])), (int(low[0]), int(high[0]))
            yield chosen, window, csr_array(parts, (len(chosen), (high - low).prod()))


def _coverage(polygons: Shapes, low: Indices, high: Indices) -> tuple[Vector, Indices, Indices]:
    """Return the covered shares of a window's cells, as the three arrays of a sparse matrix."""
    import geopandas

    exactextract = require("exactextract", "raster")
    width, height = (high - low).tolist()
    blank = np.zeros((height, width), np.int8)
    upright = shapely.transform(polygons, lambda xy: (xy - [low[0], high[1]]) * [1, -1])
    features = geopandas.GeoDataFrame(geometry=upright, crs=_PLANE)
    plane = features.crs.to_wkt()
    grid = exactextract.raster.NumPyRasterSource(blank, 0, 0, width, height, srs_wkt=plane)
    found = exactextract.exact_extract(grid, features, ["cell_id", "coverage"])
    cells, shares = ([row["properties"][key] for row in found] for key in ("cell_id", "coverage"))
    kept = [part > _SLIVER * part.max(initial=0) for part in shares]
    starts, mask = np.cumsum([0, *map(np.count_nonzero, kept)]), np.concatenate(kept)
    return np.concatenate(shares, dtype=float)[mask], np.concatenate(cells)[mask], starts


def _warn_of_outside(
    footprints: Footprints, inside: Vector, index: pd.Index, grid: "DatasetReader"
) -> None:
    located = ~shapely.is_missing(footprints.shapes)
    if (off := located & (inside == 0)).any():
        hint = (
            "Check the order of x and y, and declare the plots' system, as in crs='EPSG:4326' for "
            "longitude and latitude."
            if footprints.crs is None
            else "Check the order of x and y, and the crs of both."
        )
        warn(
            f"The raster {grid.name!r} does not reach {named_rows(index, off)}, so its values "
            "there are missing. "
            f"{hint if off.sum() == located.sum() else 'Check those locations.'}",
            arguments=["crs="],
        )
    if (partly := (inside > 0) & (inside < 0.499)).any():
        warn(
            f"The raster {grid.name!r} covers less than half of {named_rows(index, partly)}. The "
            "mean is over the part that it covers."
        )
