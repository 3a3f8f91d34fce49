"""Coordinates, reference systems, nearest neighbours, and distances along roads."""

from spatreg.distances._combined import Combined
from spatreg.distances._hierarchy import Hierarchy, Witnesses
from spatreg.distances._metric import (
    Distance,
    DistanceMetric,
    Euclidean,
    check_distance,
    nearest_points,
)
from spatreg.distances._neighbors import NeighborIndex
from spatreg.distances._network import Network
from spatreg.distances._precomputed import Precomputed
from spatreg.distances._sites import (
    ROUNDING,
    TIE,
    distinct_sites,
    extent,
    principal_axis,
    rounding_of,
    row_blocks,
    site_spacing,
    tied_ranks,
)
from spatreg.distances._space import EARTH_RADIUS_KM, Space, parse_crs
from spatreg.distances._ties import (
    Grouping,
    Neighbors,
    SiteIndex,
    same_sites,
    stacked_rows,
    with_ties,
)
from spatreg.distances._ward import ward_merges
from spatreg.distances._wasserstein import Mismatch, wasserstein

#: Other names of the same classes.
Ruler, Straight = DistanceMetric, Euclidean

__all__ = [
    "EARTH_RADIUS_KM",
    "ROUNDING",
    "TIE",
    "Combined",
    "Distance",
    "DistanceMetric",
    "Euclidean",
    "Grouping",
    "Hierarchy",
    "Mismatch",
    "NeighborIndex",
    "Neighbors",
    "Network",
    "Precomputed",
    "Ruler",
    "SiteIndex",
    "Space",
    "Straight",
    "Witnesses",
    "check_distance",
    "distinct_sites",
    "extent",
    "nearest_points",
    "parse_crs",
    "principal_axis",
    "rounding_of",
    "row_blocks",
    "same_sites",
    "site_spacing",
    "stacked_rows",
    "tied_ranks",
    "ward_merges",
    "wasserstein",
    "with_ties",
]
