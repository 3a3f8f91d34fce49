"""Coordinates, reference systems and nearest neighbours."""

from spatreg.distances._neighbors import NeighborIndex
from spatreg.distances._sites import (
    distinct_sites,
    extent,
    principal_axis,
    row_blocks,
    site_spacing,
)
from spatreg.distances._space import EARTH_RADIUS_KM, Space, parse_crs

__all__ = [
    "EARTH_RADIUS_KM",
    "NeighborIndex",
    "Space",
    "distinct_sites",
    "extent",
    "parse_crs",
    "principal_axis",
    "row_blocks",
    "site_spacing",
]
