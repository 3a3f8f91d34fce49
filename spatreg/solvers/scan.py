"""Exact nearest neighbours in many dimensions, at the speed of a single-precision product."""

import numpy as np

from spatreg._types import Array
from spatreg.distances import NeighborIndex, row_blocks
from spatreg.solvers.linalg import squared_norms, threaded

_CELLS = 1 << 20
#: With more candidates than this for each neighbour, the screen has not paid off.
_CROWD = 32


def smallest(distances: Array, k: int, floor: float = 1e-100) -> Array:
    """Return the columns of each row's `k` least entries, in order; of tied ones the first.

    Entries are tied if they agree to nine digits of the row's largest finite one, or to `floor`.
    """
    finite, width = np.isfinite(distances), distances.shape[1]
    largest = distances.max(axis=1, keepdims=True, where=finite, initial=0.0)
    steps = np.minimum(distances / np.maximum(1e-9 * largest, floor), 2e9)
    keys = np.rint(steps).astype(np.int64) * width + np.arange(width)
    keys.partition(k - 1, axis=1)
    return np.sort(keys[:, :k], axis=1) % width


class Scan(NeighborIndex):
    """A search that screens every point in single precision, and measures the few that pass.

    The points are dealt into groups. The k-th least of the groups' minima bounds the k-th least
    distance, so with an allowance for rounding no true neighbour is screened out. Of tied points
    the first is nearer.
    """

    def __init__(self, points: Array) -> None:
        super().__init__(points, np.arange(len(points))[:, None])
        self._origin = points.mean(axis=0)
        self._unit = float(np.sqrt(squared_norms(points - self._origin).max())) or 1.0
        self._points = (points - self._origin) / self._unit
        self._lifted = np.vstack([-2 * self._points.T, squared_norms(self._points)]).astype("f4")
        self._slack = np.float32(4 * (points.shape[1] + 4) * 2.0**-24)

    def query(self, queries: Array, k: int) -> tuple[Array, Array]:
        """Return the distances to the `k` nearest points and their positions, nearest first."""
        distances, positions = np.empty((len(queries), k)), np.empty((len(queries), k), np.intp)

        def fill(rows: slice) -> None:
            distances[rows], positions[rows] = self._block(queries[rows], k)

        threaded(fill, row_blocks(len(queries), self.size, _CELLS))
        return distances, positions

    def _block(self, queries: Array, k: int) -> tuple[Array, Array]:
        scaled = (queries - self._origin) / self._unit
        rows, points = self._candidates(scaled, k)
        if len(rows) > _CROWD * k * len(queries):
            return super().query(queries, k)
        counts = np.bincount(rows)
        places = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        distances = np.full((len(queries), counts.max()), np.inf)
        positions = np.zeros(distances.shape, np.intp)
        distances[rows, places] = np.sqrt(squared_norms(scaled[rows] - self._points[points]))
        positions[rows, places] = points
        chosen = np.arange(len(queries))[:, None], smallest(distances, k, floor=1e-12)
        return self._unit * distances[chosen], positions[chosen]

    def _candidates(self, scaled: Array, k: int) -> tuple[Array, Array]:
        """Return the pairs of a query and a point that may be among its nearest, in order."""
        lifted = np.column_stack([scaled, np.ones(len(scaled))])
        lifted /= 1 + np.sqrt(squared_norms(scaled))[:, None]
        scores = lifted.astype("f4") @ self._lifted
        members = max(1, self.size // max(256, 8 * k))
        whole = self.size - self.size % members
        minima = scores[:, :whole].reshape(len(scores), members, -1).min(axis=1)
        minima.partition(k - 1, axis=1)
        return np.divmod(np.flatnonzero(scores <= minima[:, k - 1 : k] + self._slack), self.size)


def neighbor_search(points: Array) -> NeighborIndex:
    """Return the quicker search, in which the first of tied points is nearer.

    The work of a k-d tree about doubles with each dimension, and that of a scan with the points.
    """
    if len(points) <= 64 * 2 ** points.shape[1]:
        return Scan(points)
    return NeighborIndex(points, np.arange(len(points))[:, None])
