"""Nearest neighbours, with ties broken by a stated order and never by the order of the rows."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from spatreg._types import Array, Indices, Matrix
from spatreg.distances._sites import ROUNDING, TIE, row_blocks

if TYPE_CHECKING:
    pass

# Above this many dimensions a k-d tree is slower than a search by matrix products.
_TREE_DIMENSIONS = 8
_THREADED_QUERIES = 2000


class NeighborIndex:
    """A search for the points nearest to others.

    Parameters
    ----------
    points : ndarray of shape (n, d)
    tie_break : ndarray of shape (n, j), optional
        Of two equally distant points, the one whose row here sorts first is nearer. The default
        is the points' own coordinates.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import NeighborIndex
    >>> points = np.array([[0.0], [1.0], [2.0], [9.0]])
    >>> distances, positions = NeighborIndex(points).query(np.array([[8.0]]), k=2)
    >>> distances.tolist(), positions.tolist()
    ([[1.0, 6.0]], [[3, 2]])
    """

    def __init__(self, points: Array, tie_break: Array | None = None) -> None:
        self.size = len(points)
        self._order = np.lexsort((points if tie_break is None else tie_break).T[::-1])
        self._centre = np.median(points, axis=0)
        self._build(points[self._order] - self._centre)

    def query(self, queries: Array, k: int) -> tuple[Matrix, Indices]:
        """Return the distances to the `k` nearest points and their positions, nearest first."""
        distances = np.empty((len(queries), k))
        ranks = np.empty((len(queries), k), dtype=np.intp)
        pending, width = np.arange(len(queries)), min(k + 1, self.size)
        while len(pending):
            still_tied = []
            for block in row_blocks(len(pending), width + queries.shape[1]):
                rows = pending[block]
                found, rank, slack = self._search(queries[rows] - self._centre, width)
                apart = np.diff(found, axis=1) > slack
                tied = np.flatnonzero(~apart.all(axis=1))
                group = np.cumsum(np.insert(apart[tied], 0, False, axis=1), axis=1)
                order = np.argsort(group * self.size + rank[tied], axis=1)
                found[tied] = np.take_along_axis(found[tied], order, axis=1)
                rank[tied] = np.take_along_axis(rank[tied], order, axis=1)
                distances[rows], ranks[rows] = found[:, :k], rank[:, :k]
                still_tied.append(rows[tied[group[:, k - 1] == group[:, -1]]])
            if width == self.size:
                break
            pending, width = np.concatenate(still_tied), min(2 * width, self.size)
        return distances, self._order[ranks]

    def candidates(self, queries: Array, width: int) -> tuple[Matrix, Indices, Matrix]:
        """Return sorted distances, positions, and the gap between two distances that is a tie.

        Tied points come in no stated order.
        """
        found, rank, slack = self._search(queries - self._centre, width)
        return found, self._order[rank], slack

    def query_others(self, points: Array, k: int) -> tuple[Matrix, Indices]:
        """As `query` for the indexed points themselves, with no point its own neighbour."""
        distances, positions = self.query(points, k + 1)
        own = positions == np.arange(self.size)[:, None]
        own[~own.any(axis=1), -1] = True
        return distances[~own].reshape(-1, k), positions[~own].reshape(-1, k)

    def _build(self, points: Array) -> None:
        if points.shape[1] <= _TREE_DIMENSIONS:
            self._engine = KDTree(points)
        else:
            from sklearn.neighbors import NearestNeighbors

            self._engine = NearestNeighbors(algorithm="brute").fit(points)

    def _search(self, queries: Array, width: int) -> tuple[Matrix, Indices, Matrix]:
        """Return sorted distances, ranks, and the gap between two distances that is a tie."""
        if isinstance(self._engine, KDTree):
            workers = -1 if len(queries) > _THREADED_QUERIES else 1
            found, rank = self._engine.query(queries, k=range(1, width + 1), workers=workers)
            return found, rank, self._slack(queries, found)
        found, rank = self._engine.kneighbors(queries, width)
        # Matrix products round the squared distance, in proportion to the squared norms.
        rounding = 1e-14 * np.einsum("ij,ij->i", queries, queries)[:, None]
        rounding = rounding / np.maximum(found[:, 1:], 1e-150)
        return found, rank, self._slack(queries, found) + rounding

    def _slack(self, queries: Array, found: Array) -> Array:
        size = np.abs(self._centre).max() + np.sqrt(np.einsum("ij,ij->i", queries, queries))
        return TIE * found[:, 1:] + ROUNDING * size[:, None]
