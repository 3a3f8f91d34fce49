"""Shortest paths along streets."""

from typing import TYPE_CHECKING

import numpy as np

from spatreg._types import Array, Crs, Indices, Table
from spatreg.distances._metric import Distance, DistanceMetric
from spatreg.distances._sites import extent, row_blocks
from spatreg.distances._space import Space
from spatreg.distances._streets import read_streets
from spatreg.errors import InputError, check_number, counted, listing

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from networkx import Graph as NxGraph
    from pandas import DataFrame
    from pyproj import CRS
    from scipy.sparse import csr_matrix

# A point this close to the end of a street, as a share of its length, is at the junction.
_AT_JUNCTION = 1e-7


class Network(Distance):
    """The shortest way along a road network, in length or in travel time.

    Each point is moved to the nearest spot on a street. The walk to that spot is not counted.

    Parameters
    ----------
    graph : NetworkX or OSMnx graph, or GeoDataFrame of lines
        The nodes of a graph have the attributes ``x`` and ``y``, or are coordinate pairs. An edge
        may have a ``geometry``, and in a directed graph it is one-way. Lines join where they share
        a vertex; a crossing without one is a bridge.
    weight : str, default "length"
        The attribute or column with the cost of each street, such as ``"travel_time"``. Distances
        and radii are in its units. If there is no ``"length"``, it is measured along the lines.
    oneway : str or None, default "oneway"
        The column of a GeoDataFrame, if it is there, that is true for a street that runs only in
        the direction of its line, and -1 for the opposite direction.
    crs : optional
        The network's reference system, if it does not carry one. Points are reprojected to it.
    max_snap : float, optional
        The farthest that a point may lie from a street, in the units of the network's coordinates
        (km for degrees). The default is twice the median length of a street, or a twentieth of
        the network's extent if that is more.

    Notes
    -----
    The ways between junctions are found by the algorithm of Dijkstra (1959).

    Examples
    --------
    >>> import geopandas, shapely
    >>> from spatreg.distances import Network
    >>> bend = shapely.LineString([(0, 0), (300, 0), (300, 400)])
    >>> roads = Network(geopandas.GeoDataFrame(geometry=[bend]))
    >>> roads.pairwise([[0, 0], [300, 400]]).tolist()
    [[0.0, 700.0], [700.0, 0.0]]
    """

    def __init__(
        self,
        graph: "NxGraph | GeoDataFrame",
        weight: str = "length",
        *,
        oneway: str | None = "oneway",
        crs: Crs = None,
        max_snap: float | None = None,
    ) -> None:
        import shapely

        if max_snap is not None and max_snap != np.inf:
            check_number("max_snap", max_snap, 0, closed="[")
        self.weight, self._streets = weight, read_streets(graph, weight, oneway, crs)
        self.crs = self._streets.crs
        self._space = Space.around(shapely.get_coordinates(self._streets.lines), self.crs)
        self._lines = shapely.transform(self._streets.lines, self._flat)
        self._tree = shapely.STRtree(self._lines)
        self._links = _links(self._streets.ends, self._streets.costs)
        if max_snap is None:
            width = extent(shapely.get_coordinates(self._lines))
            max_snap = max(2 * float(np.median(shapely.length(self._lines))), width / 20)
        self.max_snap = max_snap

    def __repr__(self) -> str:
        return f"Network(<{counted(len(self._lines), 'street')}>, weight={self.weight!r})"

    def bind(
        self, table: Table | None, coordinates: Array | None, crs: "CRS | None"
    ) -> DistanceMetric:
        """Move the rows of a table, whose coordinates are in `crs`, onto the streets."""
        return _Routes(self, table, coordinates, crs)

    def _flat(self, coordinates: Array) -> Array:
        return self._space.flat(self._space.embed(coordinates))

    def _snap(self, table: "DataFrame", coordinates: Array | None, crs: "CRS | None") -> Array:
        """Return the nearest street to each point, and the share of it before the spot."""
        import shapely

        if coordinates is None or coordinates.ndim != 2 or coordinates.shape[1] != 2:
            raise InputError(
                "A Network needs two coordinates a row, as in coords=('x', 'y').",
                arguments=["coords="],
            )
        if not np.isfinite(coordinates).all():
            raise InputError("A Network needs a location for every row. Drop the rows with none.")
        if crs is not None and self.crs is not None and crs != self.crs:
            import pyproj

            transformer = pyproj.Transformer.from_crs(crs, self.crs, always_xy=True)
            coordinates = np.column_stack(transformer.transform(*coordinates.T.copy()))
        points = shapely.points(np.nan_to_num(self._flat(coordinates), posinf=1e30))
        (_, street), gaps = self._tree.query_nearest(
            points, return_distance=True, all_matches=False
        )
        if (far := gaps > self.max_snap).any():
            rows = table.index[far] if hasattr(table, "columns") else np.flatnonzero(far)
            raise InputError(
                f"{counted(far.sum(), 'point')} far from any road: up to {gaps.max():.4g} away, "
                f"where max_snap is {self.max_snap:.4g} (row {listing(rows)}). Check that the "
                "points and the network share a crs, drop those points, or raise max_snap."
            )
        with np.errstate(invalid="ignore"):
            share = shapely.line_locate_point(self._lines[street], points, normalized=True)
        share = np.nan_to_num(share)
        share = np.where(np.minimum(share, 1 - share) < _AT_JUNCTION, np.round(share), share)
        return np.column_stack([street, share])


class _Routes(DistanceMetric):
    """A place is a street and a share of its length."""

    def __init__(
        self, network: Network, table: Table | None, coordinates: Array | None, crs: "CRS | None"
    ) -> None:
        self._network, self._crs = network, crs
        self.places = self.place(table, coordinates)

    def place(self, table: Table | None, coordinates: Array | None) -> Array:
        return self._network._snap(table, coordinates, self._crs)

    def directed(self, origins: Array, ends: Array) -> Array:
        streets, links = self._network._streets, self._network._links
        if len(origins) <= len(ends):
            return _shortest(origins, ends, streets.ends, streets.costs, links)
        return _shortest(ends, origins, streets.ends, streets.costs[:, ::-1], links.T.tocsr()).T


def _links(ends: Indices, costs: Array) -> "csr_matrix":
    """Return the sparse matrix of the least cost from each junction to the next."""
    from scipy.sparse import csr_matrix

    pairs, cost = np.vstack([ends, ends[:, ::-1]]), costs.T.ravel()
    order = np.argsort(cost)[: np.isfinite(cost).sum()]
    pairs, first = np.unique(pairs[order], axis=0, return_index=True)
    return csr_matrix((cost[order][first], tuple(pairs.T)), shape=(ends.max() + 1,) * 2)


def _shortest(
    origins: Array, stops: Array, ends: Indices, costs: Array, links: "csr_matrix"
) -> Array:
    """Leave each origin's street by either end, and enter each stop's street by either end."""
    from scipy.sparse.csgraph import dijkstra

    street, share = stops[:, 0].astype(np.intp), stops[:, 1]
    entries = ends[street]
    entering = _part(np.column_stack([share, 1 - share]), costs[street])
    result = np.empty((len(origins), len(stops)))
    for rows in row_blocks(len(origins), 2 * max(links.shape[0], len(stops))):
        home, start = origins[rows, 0].astype(np.intp), origins[rows, 1]
        leaving = _part(np.column_stack([start, 1 - start]), costs[home, ::-1])
        exits, which = np.unique(ends[home].ravel(), return_inverse=True)
        paths = dijkstra(links, indices=exits)
        reach = np.minimum(*(paths[:, entries[:, e]] + entering[:, e] for e in (0, 1)))
        block = np.minimum(*(reach[which[e::2]] + leaving[:, [e]] for e in (0, 1)))
        i, j = np.nonzero(home[:, None] == street)
        ahead = share[j] - start[i]
        direct = _part(np.abs(ahead), costs[home[i], (ahead < 0).astype(np.intp)])
        block[i, j] = np.minimum(block[i, j], direct)
        result[rows] = block
    return result


def _part(share: Array, cost: Array) -> Array:
    """Return the cost of a share of a street. None of a barred street costs nothing."""
    return share * np.where(share > 0, cost, 0.0)
