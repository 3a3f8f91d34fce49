"""Polygons as they are measured: valid, in the right reference system, and with their areas."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spatreg._types import Array, Indices, Mask, Vector
from spatreg.data.columns import named_rows
from spatreg.data.locations import geometry_of
from spatreg.errors import InputError, warn

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from pyproj import CRS

#: An array of shapely's geometries.
Shapes = np.ndarray
#: Two polygons that share less of the smaller one only have a roughly drawn border.
_OVERLAP = 0.01


def is_blank(shapes: Shapes) -> Mask:
    """Tell which geometries are missing or empty."""
    import shapely

    return shapely.is_missing(shapes) | shapely.is_empty(shapes)


def has_polygons(table: pd.DataFrame, only: bool = True) -> bool:
    """Tell whether the table has polygons, and with `only` no other geometries but blank ones."""
    if (geometry := geometry_of(table)) is None:
        return False
    import shapely

    shapes = geometry.to_numpy()
    dimensions = shapely.get_dimensions(shapes[~is_blank(shapes)])
    return bool((dimensions == 2).any() and (not only or (dimensions == 2).all()))


def polygons_in(geometry: "GeoSeries", crs: "CRS | None", subject: str) -> "GeoSeries":
    """Return valid polygons, in `crs` if both systems are known. What has no area is empty."""
    import geopandas
    import shapely

    shapes = geometry.to_numpy().copy()
    shapes[is_blank(shapes)] = shapely.Polygon()
    if (other := shapely.get_dimensions(shapes) < 2).any():
        raise InputError(
            f"{subject} must hold polygons, but has a point or a line in "
            f"{named_rows(geometry.index, other)}. Drop those rows, or buffer them."
        )
    given = shapes
    if crs is not None and geometry.crs is not None and crs != geometry.crs:
        shapes = geopandas.GeoSeries(shapes, crs=geometry.crs).to_crs(crs).to_numpy().copy()
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError(f"{subject} has corners with no place on the data's map. Check its crs.")
    broken = ~shapely.is_valid(shapes)
    # Edges that only touch may cross once they are reprojected, which is no fault of the file.
    if (faulty := broken & ~shapely.is_valid(np.where(broken, given, None))).any():
        warn(
            f"{subject} has an invalid polygon in {named_rows(geometry.index, faulty)} "
            f"({shapely.is_valid_reason(given[faulty][0])}), which was repaired. Check it."
        )
    for row in np.flatnonzero(broken):
        shapes[row] = _repaired(shapes[row])
    return geopandas.GeoSeries(shapes, geometry.index, crs=crs or geometry.crs)


def _repaired(shape: object) -> object:
    """Mend each part alone, so that ground which two parts cover counts once."""
    import shapely

    mended = shapely.make_valid(shapely.get_parts(shape))
    parts = parts_of(mended)[0]
    return shapely.union_all(parts) if len(parts) else shapely.Polygon()


def parts_of(shapes: Shapes) -> tuple[Shapes, Indices]:
    """Return the single polygons that have an area, and the position of the shape of each."""
    import shapely

    parts, outer = shapely.get_parts(shapes, return_index=True)
    parts, inner = shapely.get_parts(parts, return_index=True)
    kept = shapely.area(parts) > 0
    return parts[kept], outer[inner][kept]


def in_degrees(polygons: "GeoSeries") -> bool:
    """Tell whether the coordinates are longitude and latitude."""
    return polygons.crs is not None and bool(polygons.crs.is_geographic)


def relative_areas(polygons: "GeoSeries") -> Vector:
    """Return areas in the unit of the crs squared; for degrees, in those of latitude."""
    import shapely

    shapes = polygons.to_numpy()
    if in_degrees(polygons):

        def equal_area(lonlat: Array) -> Array:
            return np.column_stack([lonlat[:, 0], np.degrees(np.sin(np.radians(lonlat[:, 1])))])

        shapes = shapely.transform(shapes, equal_area)
    return shapely.area(shapes)


def planar_areas(polygons: "GeoSeries", source: "CRS | None") -> Vector:
    """Return areas in the unit of their crs squared, or if that is degrees, of `source`."""
    if in_degrees(polygons) and source is not None:
        polygons = polygons.to_crs(source)
    if in_degrees(polygons):
        raise InputError(
            "plot_area needs the area of each row, which degrees do not measure. Use a projected "
            "crs, or give predict_total the areas as weights.",
            arguments=["plot_area"],
        )
    return relative_areas(polygons)


def overlapping(shapes: Shapes, group: Indices | None = None) -> Mask:
    """Tell which polygons share ground with another one, of the same group if there are groups."""
    import shapely

    first, second = shapely.STRtree(shapes).query(shapes)
    kept = (first < second) & (True if group is None else group[first] == group[second])
    first, second, boxes = first[kept], second[kept], shapely.bounds(shapes)
    least = _OVERLAP * np.minimum(shapely.area(shapes)[first], shapely.area(shapes)[second])
    sides = np.minimum(boxes[first], boxes[second])[:, 2:]
    sides -= np.maximum(boxes[first], boxes[second])[:, :2]
    shared = sides.prod(axis=1)
    near = shared > least
    shared[near] = shapely.area(shapely.intersection(shapes[first[near]], shapes[second[near]]))
    return np.isin(np.arange(len(shapes)), np.r_[first[shared > least], second[shared > least]])
