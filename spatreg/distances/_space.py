"""Planar and geographic coordinates as points of one Euclidean space."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from spatreg._types import Array, Crs
from spatreg.errors import InputError

if TYPE_CHECKING:
    from pyproj import CRS

EARTH_RADIUS_KM = 6371.0088


def parse_crs(crs: Crs) -> "CRS | None":
    """Return a `pyproj.CRS` for anything that pyproj takes, and None for None.

    Examples
    --------
    >>> from spatreg.distances import parse_crs
    >>> parse_crs("EPSG:4326").is_geographic, parse_crs(None)
    (True, None)
    """
    if crs is None:
        return None
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"crs={crs!r} is not a known reference system. Give a code such as 'EPSG:4326'.",
            arguments=["crs="],
        ) from error


@dataclass(frozen=True, eq=False)
class Space:
    """The map from a user's coordinates to points with Euclidean distances.

    Planar coordinates are their own points. Longitude and latitude become points on a sphere, in
    km, along axes that point east, north and up at the centre of the data. Their Euclidean
    distance is the chord, and the first two axes serve as a local map.

    Attributes
    ----------
    crs : pyproj.CRS or None
    axes : ndarray of shape (3, 3) or None
        East, north and up as columns; None in the plane.

    Notes
    -----
    A chord c spans the great circle 2R arcsin(c / 2R), where R is the mean radius of the Earth.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import Space, parse_crs
    >>> lonlat = np.array([[0.0, 0.0], [1.0, 0.0]])
    >>> space = Space.around(lonlat, parse_crs(4326))
    >>> first, second = space.embed(lonlat)
    >>> round(float(space.travelled(np.linalg.norm(first - second))), 1)
    111.2
    """

    crs: "CRS | None" = None
    axes: Array | None = None

    @classmethod
    def around(cls, coordinates: Array, crs: "CRS | None") -> Self:
        """Return the space of these coordinates."""
        if crs is None or not crs.is_geographic:
            return cls(crs)
        x, y, z = _unit_vectors(coordinates).sum(axis=0)
        lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
        east = np.array([-np.sin(lon), np.cos(lon), 0.0])
        up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        return cls(crs, np.column_stack([east, np.cross(up, east), up]))

    @property
    def geographic(self) -> bool:
        """Whether coordinates are longitude and latitude."""
        return self.axes is not None

    def embed(self, coordinates: Array) -> Array:
        """Return the points that stand for these coordinates."""
        if self.axes is None:
            return coordinates
        # Not BLAS: equal coordinates must give equal points wherever they stand in the table.
        return EARTH_RADIUS_KM * (_unit_vectors(coordinates)[:, :, None] * self.axes).sum(axis=1)

    def flat(self, points: Array) -> Array:
        """Return points as a map shows them: without the vertical axis of a sphere."""
        return points[:, :2] if self.geographic else points

    def travelled(self, chord: Array) -> Array:
        """Turn distances between points into distances along the surface."""
        if self.axes is None:
            return chord
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1.0))


def _unit_vectors(lonlat: Array) -> Array:
    if lonlat.shape[1] != 2:
        raise InputError(
            f"A geographic crs needs two coordinates, (longitude, latitude), not {lonlat.shape[1]}."
        )
    if (np.abs(lonlat) > (360, 90)).any():
        worst = lonlat[np.argmax((np.abs(lonlat) / (360, 90)).max(axis=1))]
        raise InputError(
            f"The crs is geographic, but ({worst[0]:g}, {worst[1]:g}) is not a (longitude, "
            "latitude) in degrees. Check the order of coords, or give the projected crs."
        )
    lon, lat = np.radians(lonlat[:, 0] % 360), np.radians(lonlat[:, 1])
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
