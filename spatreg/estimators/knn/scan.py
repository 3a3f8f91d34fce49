"""Exact nearest neighbours in many dimensions, at the speed of a single-precision product."""

import numpy as np

from spatreg._types import Indices, Matrix
from spatreg.distances import NeighborIndex, row_blocks
from spatreg.solvers.linalg import squared_norms, threaded

_CELLS = 1 << 20
#: With more candidates than this for each neighbour, the screen has not paid off.
_CROWD = 32


def smallest(distances: Matrix, k: int) -> tuple[Matrix, Indices]:
    """Return each row's `k` least entries in order, and their columns."""
    rows = np.arange(len(distances))[:, None]
    if distances.shape[1] > 4 * k:
        columns = np.argpartition(distances, k - 1, axis=1)[:, :k]
        columns = columns[rows, np.argsort(distances[rows, columns], axis=1)]
    else:
        columns = np.argsort(distances, axis=1)[:, :k]
    return distances[rows, columns], columns


class Scan(NeighborIndex):
    """A search that screens every point in single precision, and measures the few that pass.

    The points are dealt into groups. The k-th least of the groups' minima bounds the k-th least
    distance, so with an allowance for rounding no true neighbour is screened out.
    """

    def __init__(self, points: Matrix) -> None:
        super().__init__(points, np.arange(len(points), dtype=float)[:, None])
        self._points = points - self._centre
        self._unit = float(np.sqrt(squared_norms(self._points).max())) or 1.0
        scaled = self._points / self._unit
        self._lifted = np.vstack([-2 * scaled.T, squared_norms(scaled)]).astype("f4")
        self._allowance = np.float32(4 * (points.shape[1] + 4) * 2.0**-24)

    def _search(self, queries: Matrix, width: int) -> tuple[Matrix, Indices, Matrix]:
        blocks = row_blocks(len(queries), self.size, _CELLS)
        parts = threaded(lambda rows: self._block(queries[rows], width), blocks)
        found, positions, slack = (np.concatenate(part) for part in zip(*parts, strict=True))
        return found, positions, slack

    def _block(self, queries: Matrix, k: int) -> tuple[Matrix, Indices, Matrix]:
        rows, points = self._screened(queries / self._unit, k)
        if len(rows) > _CROWD * k * len(queries):
            return super()._search(queries, k)
        counts = np.bincount(rows)
        places = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        distances = np.full((len(queries), counts.max()), np.inf)
        positions = np.zeros(distances.shape, np.intp)
        distances[rows, places] = np.sqrt(squared_norms(queries[rows] - self._points[points]))
        positions[rows, places] = points
        found, columns = smallest(distances, k)
        return found, np.take_along_axis(positions, columns, axis=1), self._slack(queries, found)

    def _screened(self, scaled: Matrix, k: int) -> tuple[Indices, Indices]:
        """Return the pairs of a query and a point that may be among its nearest, in order."""
        lifted = np.column_stack([scaled, np.ones(len(scaled))])
        lifted /= 1 + np.sqrt(squared_norms(scaled))[:, None]
        scores = lifted.astype("f4") @ self._lifted
        members = max(1, self.size // max(256, 8 * k))
        whole = self.size - self.size % members
        minima = scores[:, :whole].reshape(len(scores), members, -1).min(axis=1)
        minima.partition(k - 1, axis=1)
        return np.divmod(
            np.flatnonzero(scores <= minima[:, k - 1 : k] + self._allowance), self.size
        )


def neighbor_search(points: Matrix) -> NeighborIndex:
    """Return the quicker search.

    The work of a k-d tree about doubles with each dimension, and that of a scan with the points.
    """
    if len(points) <= 64 * 2 ** points.shape[1]:
        return Scan(points)
    return NeighborIndex(points, np.arange(len(points), dtype=float)[:, None])
