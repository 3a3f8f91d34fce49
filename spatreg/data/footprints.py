"""The ground that each row of a table stands for, as shapes on a raster's grid."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, TypeAlias

import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import NDArray

from spatreg._types import Columns, Crs, Indices, Mask, Matrix
from spatreg.data.columns import named_rows
from spatreg.data.locations import Locator, geometry_of
from spatreg.data.rasters import crs_of
from spatreg.distances import parse_crs
from spatreg.errors import InputError, warn

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

#: Shapely geometries, with None where there is none.
Shapes: TypeAlias = NDArray[np.object_]

_CORNERS = 256
_ANGLES = np.linspace(0, 2 * np.pi, _CORNERS, endpoint=False)
#: Gives the polygon of those corners the area of its circle.
_SWELL = float(np.sqrt(_ANGLES[1] / np.sin(_ANGLES[1])))
#: A projection that stretches lengths by less than this counts as true to scale.
_STRETCH = 0.02
#: An outline is cut into this many pieces at least, so that it bends when it is reprojected.
_PIECES = 128


@dataclass(frozen=True, eq=False)
class Footprints:
    """Points, circles around them, or valid polygons.

    Attributes
    ----------
    shapes : ndarray
    crs : CRS or None
        None if the shapes are in the raster's own.
    radius : float or None
        In the unit of the shapes' system, or in metres if that is in degrees.
    """

    shapes: Shapes
    crs: pyproj.CRS | None
    radius: float | None

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        coords: Columns,
        crs: Crs,
        radius: float | None,
        assumed: pyproj.CRS | None,
    ) -> Self:
        """Read a table's coordinates or geometry. `assumed` is the raster's system."""
        crs, geometry = parse_crs(crs), geometry_of(table)
        own = None if geometry is None else geometry.crs
        if not len(table):
            return cls(np.empty(0, object), crs or own, radius)
        if coords is None and geometry is not None:
            shapes, crs = _usable(geometry.to_numpy(), table.index), own or crs
        else:
            locator = Locator.learn(table, coords, crs or (None if own else assumed), "extract")
            xy = locator.coordinates(table)[:, :2]
            if xy.shape[1] < 2:
                raise InputError("extract needs two coordinates, as in coords=('x', 'y').")
            shapes = shapely.points(xy)
            shapes[np.isnan(xy).any(axis=1)] = None
            crs = locator.space.crs if crs or own else None
        if radius is not None and (areas := shapely.get_dimensions(shapes) == 2).any():
            raise InputError(
                f"radius is for points, and there is a polygon in {named_rows(table.index, areas)}."
                " Leave radius out for the mean over each polygon, or pass their centroids."
            )
        if (absent := shapely.is_missing(shapes)).any():
            warn(
                f"There is no location, or an empty geometry, in {named_rows(table.index, absent)}"
                ", so the raster's values there are missing."
            )
        return cls(shapes, crs, radius)

    def on_map(self, rows: Indices, dataset: "DatasetReader") -> Shapes:
        """Return some rows' shapes in a raster's system; None for those that it cannot hold."""
        target = crs_of(dataset)
        source = self.crs or target
        target = target or source
        shapes = self.shapes[rows]
        if source != target:
            areas = shapely.area(shapes) > 0
            steps = shapely.length(shapes[areas]) / _PIECES
            shapes[areas] = shapely.segmentize(shapes[areas], steps)
            xy, owner = shapely.get_coordinates(shapes, return_index=True)
            xy = _moved(xy, source, target)
            if target is not None and target.is_geographic:
                xy[:, 0] = _near(xy[:, 0], xy[np.searchsorted(owner, owner), 0])
            lost = np.isnan(xy).any(axis=1)
            shapes = shapely.set_coordinates(shapes, np.nan_to_num(xy))
            shapes[owner[lost]] = None
        if self.radius is not None:
            there = ~shapely.is_missing(shapes)
            centres = shapely.get_coordinates(shapes[there])
            shapes[there] = _circles(centres, self.radius * _metres(source), target)
        return shapes


def in_cells(shapes: Shapes, dataset: "DatasetReader", east: float = 0) -> Shapes:
    """Count coordinates in columns and rows from a raster's corner, after a shift to the east."""
    a, b, c, d, e, f = dataset.transform[:6]

    def counted(xy: Matrix) -> Matrix:
        x, y = xy[:, 0] + east - c, xy[:, 1] - f
        # Rounding keeps a point that lies on the line between two cells on that line.
        return (np.column_stack([e * x - b * y, a * y - d * x]) / (a * e - b * d)).round(8)

    return shapely.transform(shapes, counted)


def _usable(given: Shapes, index: pd.Index) -> Shapes:
    """Return flat points and valid polygons, and refuse other kinds."""
    shapes = shapely.force_2d(given)
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = None
    dimensions = shapely.get_dimensions(shapes)
    several = (dimensions == 0) & (shapely.get_num_coordinates(shapes) > 1)
    if (odd := several | (dimensions == 1)).any():
        raise InputError(
            f"There is a line, or more than one point, in {named_rows(index, odd)}. Give each row "
            "one point or a polygon, as with .explode(), .centroid or .buffer(width)."
        )
    invalid: Mask = (dimensions == 2) & ~shapely.is_valid(shapes)
    mixed = (dimensions == 2) & (shapely.get_type_id(shapes) == 7)
    for row in np.flatnonzero(invalid | mixed):
        mended = shapely.make_valid(_polygons_in(shapes[row]))
        whole = shapely.union_all(_polygons_in(mended))
        shapes[row] = None if whole.is_empty else whole
    if invalid.any():
        warn(
            f"The polygon is invalid in {named_rows(index, invalid)}, as when an outline crosses "
            "itself. The mean is over the ground that it encloses. Check it with "
            ".is_valid_reason()."
        )
    return shapes


def _polygons_in(shapes: Shapes) -> Shapes:
    parts = shapely.get_parts(shapes)
    while (shapely.get_type_id(parts) > 3).any():
        parts = shapely.get_parts(parts)
    return parts[shapely.get_dimensions(parts) == 2]


def _metres(crs: pyproj.CRS | None) -> float:
    """Return the metres in the unit of a radius."""
    return 1.0 if crs is None or crs.is_geographic else crs.axis_info[0].unit_conversion_factor


def _near(longitudes: Matrix, others: Matrix) -> Matrix:
    return longitudes - 360 * np.round((longitudes - others) / 360)


def _moved(xy: Matrix, source: pyproj.CRS | None, target: pyproj.CRS | None) -> Matrix:
    """Reproject points, with NaN for those outside either system."""
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            "The plots cannot be reprojected to the raster's system. Check the crs of both."
        ) from error
    moved = np.stack(transformer.transform(xy[..., 0], xy[..., 1]), axis=-1)
    return np.where(np.isfinite(moved), moved, np.nan)


def _circles(centres: Matrix, metres: float, crs: pyproj.CRS | None) -> Shapes:
    """Return circles on the ground, which are ellipses in degrees or on a stretched map."""
    radius = metres / _metres(crs)
    rings = centres[:, None] + _SWELL * radius * np.column_stack([np.sin(_ANGLES), np.cos(_ANGLES)])
    if crs is not None and crs.is_geographic:
        rings = _on_ground(centres, _SWELL * metres, _ANGLES, crs)
        rings[..., 0] = _near(rings[..., 0], centres[:, :1])
    elif crs is not None and crs.is_projected:
        probes = _on_ground(centres, metres, _ANGLES[:: _CORNERS // 8], crs) - centres[:, None]
        stretched = (np.abs(np.linalg.norm(probes, axis=2) / radius - 1) > _STRETCH).any(axis=1)
        rings[stretched] = _on_ground(centres[stretched], _SWELL * metres, _ANGLES, crs)
    circles, drawn = np.full(len(rings), None), ~np.isnan(rings).any(axis=(1, 2))
    circles[drawn] = shapely.polygons(rings[drawn])
    return circles


def _on_ground(centres: Matrix, metres: float, angles: Matrix, crs: pyproj.CRS) -> Matrix:
    """Return the points at a distance from each centre, in each direction."""
    degrees = pyproj.crs.GeographicCRS(datum=crs.geodetic_crs.datum)  # type: ignore[union-attr]
    longitude, latitude = _moved(centres, crs, degrees).T[..., None]
    start = np.array(np.broadcast_arrays(longitude, latitude, np.degrees(angles), metres))
    ends = degrees.get_geod().fwd(start[0], start[1], start[2], start[3])[:2]  # type: ignore[union-attr]
    return _moved(np.stack(ends, axis=-1), degrees, crs)
