"""Where the rows of a table lie: coordinate columns or a geometry, in one reference system."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from spatreg._types import Array, Columns, Crs, Mask, Table
from spatreg.data.columns import as_table, column_names, find_columns, named_rows, number_block
from spatreg.distances import Space, parse_crs
from spatreg.errors import InputError, listing, warn

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from pyproj import CRS

#: From this share of the rows upward, a part that lies far from the data draws a warning.
_FAR_SHARE = 0.05
LONGITUDE = re.compile(r"(.*[\W_]|decimal)?(lon|long|lng|longitude)([\W_].*)?", re.IGNORECASE)
LATITUDE = re.compile(r"(.*[\W_]|decimal)?(lat|latitude)([\W_].*)?", re.IGNORECASE)
_IN_DEGREES = re.compile(r"°|[\W_]deg(rees?)?\b", re.IGNORECASE)


def geometry_of(table: pd.DataFrame) -> "GeoSeries":
    """Return the active geometry of a GeoDataFrame, and None for any other table."""
    name = table.active_geometry_name if hasattr(type(table), "active_geometry_name") else None
    return table.geometry if name is not None and name in table.columns else None


def is_located(table: pd.DataFrame, coords: Columns) -> bool:
    """Tell whether the table has a geometry, or the coordinate columns."""
    if geometry_of(table) is not None:
        return True
    names = [] if coords is None else column_names(coords)
    return len(names) > 0 and all(isinstance(n, int) or n in table.columns for n in names)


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
    meridian : float or None
        For degrees, the longitude within 180° of which all longitudes are counted.
    """

    columns: tuple[Hashable, ...] | None
    space: Space
    bounds: Array
    meridian: float | None = None

    @classmethod
    def learn(cls, table: pd.DataFrame, coords: Columns, crs: Crs, user: str) -> Self:
        """Settle the columns and the reference system. `user` names the caller in messages."""
        crs, geometry = parse_crs(crs), geometry_of(table)
        if coords is not None:
            columns = find_columns(table, coords, "coords")
            if not 1 <= len(columns) <= 3:
                raise InputError(
                    f"coords must name one to three columns, not {len(columns)}.",
                    arguments=["coords"],
                )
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
                "GeoDataFrame.",
                arguments=["coords=", "GeoDataFrame"],
            )
        known = values[~np.isnan(values).any(axis=1)]
        if len(known) == 0:
            raise InputError(f"No row has coordinates, out of {len(table):,}. Check coords.")
        space, meridian = Space.around(known, crs), None
        if space.geographic:
            meridian = _central_meridian(known[:, 0])
            known[:, 0] = _wrapped(known[:, 0], meridian)
        return cls(columns, space, np.array([known.min(0), known.max(0)]), meridian)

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
                "or name coordinate columns with coords.",
                arguments=["coords", "GeoDataFrame"],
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

    def unwrapped(self, coordinates: Array) -> Array:
        """Return coordinates with each longitude counted as those of the training data are."""
        if self.meridian is None:
            return coordinates
        return np.column_stack([_wrapped(coordinates[:, 0], self.meridian), coordinates[:, 1]])

    def is_far(self, coordinates: Array) -> bool:
        """Tell whether locations plainly do not belong to the training data.

        That is so if even the nearest lies ten times the data's extent away. A smaller gap
        suffices if swapped axes, kilometres for metres or degrees would explain it.
        """
        known = coordinates[~np.isnan(coordinates).any(axis=1)]
        (low, high), raw = self.bounds[:, :2], known[:, :2]
        extent = (high - low).max()
        if len(known) == 0 or len(low) < 2 or extent == 0:
            return False
        gap, points = self._gaps(raw).min(), self.unwrapped(raw)
        if gap <= extent / 4 or ((points.min(0) <= high) & (points.max(0) >= low)).all():
            return False
        swapped = gap > extent and np.median(self._gaps(raw[:, ::-1])) <= 0
        shrunk = gap > 1000 and (_like_degrees(raw) or np.median(self._gaps(1000 * raw)) <= 0)
        return bool(gap > 10 * extent or swapped or shrunk)

    def far_rows(self, coordinates: Array) -> Mask:
        """Mark all rows if `is_far`, or else a part that lies far on its own, as after a merge.

        A map that surrounds the data, or leads away from them, has no such part.
        """
        if self.is_far(coordinates):
            return np.ones(len(coordinates), dtype=bool)
        outside = self._gaps(coordinates[:, :2]) > np.ptp(self.bounds[:, :2], axis=0).max()
        many = outside.sum() >= _FAR_SHARE * len(outside)
        return outside & (many and self.is_far(coordinates[outside]))

    def is_shrunk(self, coordinates: Array) -> bool:
        """Tell whether locations fill a speck, as kilometres or degrees do among local metres."""
        known, bounds = coordinates[~np.isnan(coordinates).any(axis=1), :2], self.bounds[:, :2]
        if self.space.geographic or len(known) < 3 or bounds.shape[1] < 2:
            return False
        extent, spans = np.ptp(bounds, axis=0).max(), np.ptp(known, axis=0)
        if not 0 < spans.min() <= spans.max() < extent / 200:
            return False
        in_km = 1000 * spans.max() > extent / 10 and np.median(self._gaps(1000 * known)) <= 0
        in_degrees = _like_degrees(known) and spans.max() < extent / 10_000 and extent > 360
        return bool(in_km or in_degrees)

    def _gaps(self, coordinates: Array) -> Array:
        """Return how far each location lies outside the box of the data, along either axis."""
        (low, high), points = self.bounds[:, :2], self.unwrapped(coordinates)
        return np.maximum(low - points, points - high).max(axis=1)

    def warn_if_far(self, coordinates: Array, subject: str, strict: bool = False) -> None:
        """Warn of far or shrunk locations. `strict` refuses degrees for metres outright."""
        if not (far := self.far_rows(coordinates)).any():
            if self.is_shrunk(coordinates):
                span = np.nanmax(coordinates[:, :2], axis=0) - np.nanmin(coordinates[:, :2], axis=0)
                warn(
                    f"{subject} spans {span.max():.3g} units, which is far from the data's "
                    f"{np.ptp(self.bounds[:, :2], axis=0).max():g}, and may be in kilometres or "
                    "degrees. Check the CRS and the units of both."
                )
            return
        if not far.all():
            subject, strict = f"{subject} has a part ({far.mean():.0%}) that", False
        known = coordinates[far & ~np.isnan(coordinates).any(axis=1), :2]
        ours, theirs = self.bounds[:, :2].mean(axis=0), np.median(known, axis=0)
        message = (
            f"{subject}, near ({theirs[0]:g}, {theirs[1]:g}), lies far from the data, near "
            f"({ours[0]:g}, {ours[1]:g}), and may be in another crs. Check the CRS of both, the "
            "units and the order of x and y. A GeoDataFrame or raster with its CRS is reprojected "
            "if the data's is declared with crs=."
        )
        mixed = _like_degrees(self.bounds[:, :2]) != _like_degrees(known)
        if strict and mixed and (self.space.geographic or np.abs(ours - theirs).max() > 1000):
            raise InputError(message, arguments=["crs="])
        warn(message, arguments=["crs="])

    def check_near(self, coordinates: Array, crs: "CRS") -> None:
        """Refuse coordinates in `crs` that are plainly not in the undeclared training system."""
        if self.is_far(coordinates):
            raise InputError(
                f"These locations are in {crs.name} and lie far from the data, which have no "
                "crs. Declare the training data's system with crs=, and they are reprojected "
                "from their own CRS.",
                arguments=["crs="],
            )


def _like_degrees(coordinates: Array) -> bool:
    return bool((np.abs(coordinates) <= (360, 90)).all())


def _wrapped(longitudes: Array, meridian: float) -> Array:
    return longitudes - 360 * np.floor((longitudes - meridian + 180) / 360)


def _central_meridian(longitudes: Array) -> float:
    """Return the middle of the data, as most of them are written, so that none is cut off."""
    low, high = longitudes.min(), longitudes.max()
    if high - low <= 180:
        return float(low + high) / 2
    around = np.unique(longitudes % 360)
    gaps = np.diff(around, append=around[0] + 360)
    if gaps.max() < max(90, 2 * (360 - (high - low))):  # Worldwide data keep their own cut.
        return 180.0 if high > 180 else 0.0
    middle = (around[gaps.argmax()] + gaps.max() / 2 + 180) % 360
    spellings = (middle, middle - 360)
    return float(max(spellings, key=lambda m: (np.abs(longitudes - m) < 180).sum()))


def locate(data: Table, coords: Columns, crs: Crs, user: str) -> tuple[Locator, Array]:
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


def _centres(geometry: "GeoSeries", crs: "CRS | None") -> Array:
    """Return the centre of each geometry, in `crs` if both systems are known."""
    import shapely

    centres = shapely.centroid(geometry.to_numpy())
    values = shapely.bounds(centres)[:, :2]
    if crs is None or geometry.crs is None or crs == geometry.crs:
        return values
    return _transformed(values, geometry.crs, crs)


def reprojected(coordinates: Array, crs: "CRS | None", locator: Locator) -> Array:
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


def warn_of_far_raster(spread: Array, crs: "CRS | None", locator: Locator) -> None:
    """Warn if points that are spread over a raster in `crs` lie far from the training data."""
    try:
        coordinates = reprojected(spread, crs, locator)
    except InputError:  # A corner may lie outside the projection; the valid cells will tell.
        return
    locator.warn_if_far(coordinates, "The raster")


def _transformed(coordinates: Array, source: "CRS", crs: "CRS") -> Array:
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


def _same(values: Array, geometry: "GeoSeries") -> bool:
    """Tell whether coordinate columns repeat the geometry, and so share its crs."""
    if values.shape[1] != 2:
        return False
    gap = np.abs(values - _centres(geometry, None))
    return not (gap > 1e-6 * np.abs(values) + 1e-9).any()


def _check_degrees(columns: tuple[Hashable, ...], values: Array, crs: "CRS | None") -> None:
    if len(columns) != 2:
        return
    first, second = map(str, columns)
    in_order = bool(LONGITUDE.fullmatch(first) and LATITUDE.fullmatch(second))
    swapped = LATITUDE.fullmatch(first) and LONGITUDE.fullmatch(second)
    if crs is not None and crs.is_geographic and swapped:
        raise InputError(
            f"Longitude comes first: write coords=({second!r}, {first!r}).", arguments=["coords="]
        )
    in_order = in_order or (not swapped and all(map(_IN_DEGREES.search, (first, second))))
    limits = (360, 90) if in_order else (90, 360)
    if crs is None and (in_order or swapped) and not (np.abs(values) > limits).any():
        warn(
            f"{first!r} and {second!r} look like degrees, but with no crs they count as planar. "
            "For distances in km, pass crs='EPSG:4326' with coords as (longitude, latitude).",
            arguments=["crs=", "coords"],
        )
