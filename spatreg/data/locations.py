"""Where the rows of a table lie: coordinate columns or a geometry, in one reference system."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from spatreg._types import Array
from spatreg.data.columns import as_table, find_columns, named_rows, number_block
from spatreg.distances import Space, parse_crs
from spatreg.errors import InputError, listing, warn

_LONGITUDE = re.compile(r"(.*[\W_]|decimal)?(lon|long|lng|longitude)([\W_].*)?", re.IGNORECASE)
_LATITUDE = re.compile(r"(.*[\W_]|decimal)?(lat|latitude)([\W_].*)?", re.IGNORECASE)


def geometry_of(table: pd.DataFrame) -> Any:
    """Return the active geometry of a GeoDataFrame, and None for any other table."""
    name = table.active_geometry_name if hasattr(type(table), "active_geometry_name") else None
    return table.geometry if name is not None and name in table.columns else None


@dataclass(frozen=True, eq=False)
class Locator:
    """Reads locations from the training table, and from any later table in the same way.

    Attributes
    ----------
    columns : tuple or None
        The coordinate columns; None if the geometry is used.
    space : Space
    bounds : ndarray of shape (2, d)
        The least and greatest coordinates of the training table.
    """

    columns: tuple[Hashable, ...] | None
    space: Space
    bounds: Array

    @classmethod
    def learn(cls, table: pd.DataFrame, coords: Any, crs: Any, user: str) -> Self:
        """Settle the columns and the reference system. `user` names the caller in messages."""
        crs, geometry = parse_crs(crs), geometry_of(table)
        if coords is not None:
            columns = find_columns(table, coords, "coords")
            if not 1 <= len(columns) <= 3:
                raise InputError(f"coords must name one to three columns, not {len(columns)}.")
            values = number_block(table, columns)
            if geometry is not None and geometry.crs is not None and _same(values, geometry):
                crs = crs or geometry.crs
                values = values if crs == geometry.crs else _centres(geometry, crs)
            _check_degrees(columns, values, crs)
        elif geometry is not None:
            columns, crs = None, crs or geometry.crs
            values = _centres(geometry, crs)
        else:
            raise InputError(
                f"{user} needs coordinates. Name their columns, as in coords=('x', 'y'), or pass a "
                "GeoDataFrame."
            )
        known = values[~np.isnan(values).any(axis=1)]
        if len(known) == 0:
            raise InputError(f"No row has coordinates, out of {len(table):,}. Check coords.")
        return cls(columns, Space.around(known, crs), np.array([known.min(0), known.max(0)]))

    @property
    def names(self) -> tuple[str, ...]:
        """Labels for the axes of a map."""
        if self.columns is not None:
            return tuple(map(str, self.columns))
        return ("longitude", "latitude") if self.space.geographic else ("x", "y")

    def coordinates(self, table: pd.DataFrame) -> Array:
        """Return coordinates in the training table's system, with NaN where they are missing."""
        geometry, crs = geometry_of(table), self.space.crs
        if self.columns is not None and (geometry is None or set(self.columns) <= set(table)):
            values = number_block(table, self.columns)
            if geometry is None or geometry.crs in (None, crs) or not _same(values, geometry):
                return values
        if geometry is None:
            raise InputError(
                "The training data had a geometry, and this table has none. Pass a GeoDataFrame, "
                "or name coordinate columns with coords."
            )
        if self.bounds.shape[1] != 2:
            raise InputError(f"The table needs the coordinate columns {listing(self.names)}.")
        values = _centres(geometry, crs)
        if crs is None and geometry.crs is not None:
            self.check_near(values, geometry.crs)
        return values

    def points(self, table: pd.DataFrame) -> Array:
        """Return `coordinates` as points with Euclidean distances."""
        return self.space.embed(self.coordinates(table))

    def check_near(self, coordinates: Array, crs: Any) -> None:
        """Refuse coordinates in `crs` that are plainly not in the undeclared training system."""
        known = coordinates[~np.isnan(coordinates).any(axis=1)]
        margin = 10 * np.ptp(self.bounds, axis=0).max()
        near = (known >= self.bounds[0] - margin) & (known <= self.bounds[1] + margin)
        if len(known) and not near.all(axis=1).any():
            raise InputError(
                f"These locations are in {crs.name} and lie far from the training data, which have "
                "no crs. Declare the training data's system with crs=, and they are reprojected."
            )


def locate(data: Any, coords: Any, crs: Any, user: str) -> tuple[Locator, Array]:
    """Return the locator and the points of a table in which every row must have a location."""
    table = as_table(data)
    locator = Locator.learn(table, coords, crs, user)
    points = locator.points(table)
    if (missing := np.isnan(points.sum(axis=1))).any():
        raise InputError(
            f"{user} needs a location for every row, and has none for "
            f"{named_rows(table.index, missing)}. Drop those rows first."
        )
    return locator, points


def _centres(geometry: Any, crs: Any) -> Array:
    """Return the centre of each geometry, in `crs` if both systems are known."""
    import shapely

    centres = shapely.centroid(geometry.to_numpy())
    values = shapely.bounds(centres)[:, :2]
    if crs is None or geometry.crs is None or crs == geometry.crs:
        return values
    return _transformed(values, geometry.crs, crs)


def reprojected(coordinates: Array, crs: Any, locator: Locator) -> Array:
    """Return the coordinates of a polygon's or raster's points in the training data's system."""
    if locator.bounds.shape[1] != 2:
        raise InputError(
            f"A polygon or raster needs two coordinates, not {listing(locator.names)}. Give a "
            "table of points."
        )
    if crs is None or crs == locator.space.crs:
        return coordinates
    if locator.space.crs is None:
        locator.check_near(coordinates, crs)
        return coordinates
    return _transformed(coordinates, crs, locator.space.crs)


def _transformed(coordinates: Array, source: Any, crs: Any) -> Array:
    import pyproj

    lost = InputError(
        f"The locations cannot be reprojected from {source.name} to {crs.name}. Check the crs of "
        "both."
    )
    try:
        transformer = pyproj.Transformer.from_crs(source, crs, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise lost from error
    moved = np.column_stack(transformer.transform(*coordinates.T.copy()))
    moved[np.isnan(coordinates).any(axis=1)] = np.nan
    if np.isinf(moved).any():
        raise lost
    return moved


def _same(values: Array, geometry: Any) -> bool:
    """Tell whether coordinate columns repeat the geometry, and so share its crs."""
    if values.shape[1] != 2:
        return False
    gap = np.abs(values - _centres(geometry, None))
    return not (gap > 1e-6 * np.abs(values) + 1e-9).any()


def _check_degrees(columns: tuple[Hashable, ...], values: Array, crs: Any) -> None:
    if len(columns) != 2:
        return
    first, second = map(str, columns)
    in_order = _LONGITUDE.fullmatch(first) and _LATITUDE.fullmatch(second)
    swapped = _LATITUDE.fullmatch(first) and _LONGITUDE.fullmatch(second)
    if crs is not None and crs.is_geographic and swapped:
        raise InputError(f"Longitude comes first: write coords=({second!r}, {first!r}).")
    limits = (360, 90) if in_order else (90, 360)
    if crs is None and (in_order or swapped) and not (np.abs(values) > limits).any():
        warn(
            f"{first!r} and {second!r} look like degrees, but with no crs they count as planar. "
            "For distances in km, pass crs='EPSG:4326' with coords as (longitude, latitude)."
        )
