"""Neighbour graphs as sparse matrices with a zero diagonal: row i holds the neighbours of i."""

import numbers
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from spatreg._types import Array, Indices, Mask, Matrix
from spatreg.distances import EARTH_RADIUS_KM, ROUNDING, TIE, SiteIndex, Space
from spatreg.errors import InputError, check_count, check_number, listing, warn

#: Neighbours are near if their mean squared distance is below this share of that of all pairs.
_NEAR = 0.6
#: A graph of this many links, and the work on it, take several gigabytes.
_MOST_LINKS = 10**8

#: A user's weights between rows: a libpysal W or Graph, or a square matrix.
if TYPE_CHECKING:
    from libpysal import graph as pysal_graph
    from libpysal.weights import W

    Graph: TypeAlias = W | pysal_graph.Graph | pd.DataFrame | sparse.sparray | Matrix
else:
    Graph = object


def neighbor_graph(
    weights: int | Graph,
    points: Array | None,
    *,
    index: pd.Index | None = None,
    positions: Indices | None = None,
    size: int | None = None,
) -> sparse.csr_array:
    """Return the graph of a `weights` argument: a count for `nearest_graph`, or a `given_graph`."""
    if isinstance(weights, numbers.Number):
        if points is None:
            raise InputError("A count of neighbours needs locations. Give them, or give a graph.")
        return nearest_graph(points, cast(int, weights))
    if positions is None:
        rows = index if points is None else points
        assert rows is not None
        positions = np.arange(len(rows))
    if ids_are_positions(weights, points, index, positions, size):
        index = None
    return given_graph(weights, index, positions, size)


def nearest_graph(points: Array, k: int) -> sparse.csr_array:
    """Join each point to its `k` nearest. Those tied for the last place share what is left."""
    check_neighbors(k, len(points))
    index = SiteIndex(points)
    counts = index.grouping.counts
    if counts @ (counts - 1) > _MOST_LINKS:
        raise InputError(
            f"Up to {counts.max():,} rows share a site, and all are each other's neighbours. That "
            "graph is too large to hold. Average the rows of each site first."
        )
    return index.graph(None, int(k))


def check_neighbors(k: int, rows: int) -> None:
    """Refuse a number of neighbours that so many rows cannot have."""
    check_count("weights (a number of neighbours)", k)
    if k >= rows:
        raise InputError(f"weights={k} asks for more neighbours than {rows} rows have. Use fewer.")


def band_graph(points: Array, band: float, space: Space | None = None) -> sparse.csr_array:
    """Join all points that are at most `band` apart, along the surface if `space` is a sphere."""
    check_number("band", band, 0)
    if space is not None and space.geographic:
        band = 2 * EARTH_RADIUS_KM * np.sin(min(band / (2 * EARTH_RADIUS_KM), np.pi / 2))
    reach = band * (1 + TIE) + ROUNDING * np.abs(points).max()
    pairs = KDTree(points).query_pairs(reach, output_type="ndarray")
    upper = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    return sparse.csr_array(upper + upper.T)


def given_graph(
    graph: Graph, index: pd.Index | None, positions: Indices, size: int | None = None
) -> sparse.csr_array:
    """Return the part of a user's graph that joins some rows of their table, in those rows' order.

    Parameters
    ----------
    graph : libpysal W or Graph, or a square matrix
        Ids are matched to `index`. A matrix has no ids, and follows the order of the table.
    index : pandas.Index or None
        The labels of the rows; None if the table had none.
    positions : ndarray
        Where the rows stand in the table.
    size : int, optional
        The length of the whole table. If given, a graph that is matched by position must have it.
    """
    matrix, ids = _read(graph)
    by_position = ids is None or index is None or np.array_equal(index, positions)
    fits = matrix.shape[0] > positions.max() if size is None else matrix.shape[0] == size
    if by_position and not fits:
        raise InputError(
            f"weights has {matrix.shape[0]:,} rows and the table has "
            f"{size or positions.max() + 1:,}. Build the graph from the same table."
        )
    if ids is not None and index is None and ids.isin(range(len(ids))).all():
        index = pd.Index(positions)
    if ids is not None and index is not None:
        positions = _match(ids, index)
    part = sparse.csr_array(matrix[positions][:, positions])
    if not np.isfinite(part.data).all() or (part.data < 0).any():
        raise InputError("weights must be finite and not negative. Correct the graph.")
    part = sparse.csr_array(part - sparse.diags_array(part.diagonal()))
    part.eliminate_zeros()
    return part


def ids_are_positions(
    graph: Graph, points: Array | None, index: pd.Index | None, positions: Indices, size: int | None
) -> bool:
    """Tell whether ids 0 to n − 1 count the table's rows, although its index holds them too.

    The reading that joins near rows is the right one. Warns if the index joins distant rows and
    the positions are no clear remedy. The arguments are those of `given_graph`.
    """
    if points is None or index is None or not np.ptp(points, axis=0).any():
        return False
    ids = _read(graph)[1]
    if ids is None or np.array_equal(index, positions) or not ids.isin(range(len(ids))).all():
        return False
    by_label = _reach(given_graph(graph, index, positions, size), points)
    doubtful = not index.is_monotonic_increasing
    if len(ids) == size:
        by_position = _reach(given_graph(graph, None, positions, size), points)
        doubtful = by_position < 0.75 * by_label
        if doubtful and by_position < _NEAR:
            return True
    if doubtful and by_label > _NEAR:
        warn(
            "The ids of weights were matched to the table's index, and the rows that they join "
            "are not near each other. If the ids are row numbers, reset the index of the table "
            "from which the graph was built."
        )
    return False


def _reach(graph: sparse.csr_array, points: Array) -> float:
    """Return the mean squared distance of neighbours, as a share of that of all pairs."""
    links = graph.tocoo()
    squares = sum((axis[links.row] - axis[links.col]) ** 2 for axis in points.T)
    return float(links.data @ squares / (2 * points.var(axis=0).sum() * (links.data.sum() or 1.0)))


def row_standardized(graph: sparse.csr_array) -> sparse.csr_array:
    """Scale each row to a sum of one. A row with no neighbours stays empty."""
    sums = graph.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(sums > 0, sums, 1.0)) @ graph)


def isolated(graph: sparse.csr_array) -> Mask:
    """Tell which rows have no neighbours."""
    return graph.sum(axis=1) == 0


def _read(graph: Graph) -> tuple[sparse.csr_array, pd.Index | None]:
    """Return the matrix of a graph, and the ids of its rows if it has any."""
    for attribute in ("unique_ids", "id_order"):
        if hasattr(type(graph), attribute):
            return sparse.csr_array(cast("W", graph).sparse, dtype=float), pd.Index(
                getattr(graph, attribute)
            )
    if isinstance(graph, pd.DataFrame) and graph.index.equals(graph.columns):
        return sparse.csr_array(graph.to_numpy(dtype=float)), graph.index
    matrix = sparse.issparse(graph) or isinstance(graph, np.ndarray)
    if matrix and graph.ndim == 2 and graph.shape[0] == graph.shape[1]:
        return sparse.csr_array(graph, dtype=float), None
    raise InputError(
        "weights must be a number of neighbours, a libpysal W or Graph, or a square matrix, not "
        f"this {type(graph).__name__}."
    )


def _match(ids: pd.Index, index: pd.Index) -> Indices:
    if not (index.is_unique and ids.is_unique):
        raise InputError(
            "The table's index repeats labels, so its rows cannot be matched to the ids of "
            "weights. Reset the index, and build the graph from that table."
        )
    found = ids.get_indexer(index)
    if (found < 0).any():
        raise InputError(
            f"weights has no id for the rows labelled {listing(index[found < 0])}; its ids are "
            f"{listing(ids, 3)}. Build the graph with the table's index as ids, or pass "
            "weights.sparse to match rows by position."
        )
    return found
