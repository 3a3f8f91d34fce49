"""Ward's tree of the sites: its cuts, and cheap bounds on the distances between their folds."""

import numpy as np
from scipy.spatial import KDTree

from spatreg._types import Array, Indices, Matrix
from spatreg.distances._metric import nearest_points
from spatreg.distances._space import Space

_NEIGHBORS = 16
# Clusters with fewer sites than this, on average, are crossed by each site's nearest neighbours.
_SMALL_CLUSTER = 24


class Hierarchy:
    """A tree whose leaves are laid in a row, so that each cluster is a stretch of that row.

    Attributes
    ----------
    order : ndarray
        The sites, as they stand in the row.
    splits : ndarray of shape (n - 1, 3)
        From the root down: where a cluster starts, where it is cut in two, and where it stops.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import Hierarchy, ward_merges
    >>> points = np.array([[0.0], [1.0], [2.0], [9.0]])
    >>> Hierarchy(ward_merges(points)).cut(2).tolist()
    [1, 1, 1, 0]
    """

    def __init__(self, merges: Indices) -> None:
        n, pairs = len(merges) + 1, merges.tolist()
        size, start, splits = [1] * n, [0] * (2 * n - 1), []
        for a, b in pairs:
            size.append(size[a] + size[b])
        for node in range(2 * n - 2, n - 1, -1):
            a, b = pairs[node - n]
            start[a], start[b] = start[node], start[node] + size[a]
            splits.append((start[a], start[b], start[node] + size[node]))
        self._place = np.array(start[:n])
        self.order, self.splits = np.argsort(self._place), np.array(splits)

    def cut(self, count: int) -> Indices:
        """Return each site's cluster when there are `count` clusters."""
        starts = np.zeros(len(self.order), dtype=np.intp)
        starts[self.splits[: count - 1, 1]] = 1
        return np.cumsum(starts)[self._place]


class Witnesses:
    """For each site a short list of others, among which its nearest in another fold mostly is.

    They are its nearest neighbours and, for each of the first splits of a cluster that holds it,
    the nearest site on the other side. A witness in another fold bounds the distance from above.
    From below it is bounded by the last neighbour, and by the nearest site of another cluster.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import Hierarchy, Space, Witnesses, ward_merges
    >>> points = np.array([[0.0], [1.0], [3.0], [9.0]])
    >>> tree = Hierarchy(ward_merges(points))
    >>> low, high = Witnesses(points, Space(None), tree).bounds(tree.cut(2), 2)
    >>> high.tolist()  # from each site to the other cluster
    [9.0, 8.0, 6.0, 6.0]
    """

    def __init__(self, sites: Array, space: Space, tree: Hierarchy) -> None:
        near, neighbors = KDTree(sites).query(sites, k=range(2, min(_NEIGHBORS, len(sites)) + 1))
        self._depth = len(sites) // _SMALL_CLUSTER
        across, opposite, self._steps = _across_splits(sites, tree, self._depth)
        self._across, self._reach = space.travelled(across), space.travelled(near[:, -1])
        distances = np.hstack([space.travelled(near), self._across.T])
        order = np.argsort(distances, axis=1)
        self._distances = np.take_along_axis(distances, order, axis=1)
        self._others = np.take_along_axis(np.hstack([neighbors, opposite.T]), order, axis=1)

    def bounds(self, fold: Indices, clusters: int | None) -> tuple[Array, Array]:
        """Bound each site's distance to another fold; the folds are unions of a cut's clusters."""
        fold, rows = fold.astype(np.min_scalar_type(fold.max())), np.arange(len(fold))
        differs = fold.take(self._others) != fold[:, None]
        first = differs.argmax(axis=1)
        high = np.where(differs[rows, first], self._distances[rows, first], np.inf)
        low = self._reach
        if clusters is not None and clusters - 1 <= self._depth:
            made = self._steps < clusters - 1
            low = np.maximum(low, np.where(made, self._across, np.inf).min(axis=0))
        return np.minimum(low, high), high


def _across_splits(sites: Array, tree: Hierarchy, depth: int) -> tuple[Matrix, Indices, Indices]:
    """Return, by level and site, the nearest site across a split: distance, site, split number."""
    n, row = len(sites), sites[tree.order]
    level, levels = np.zeros(n, dtype=np.intp), []
    for start, _, stop in tree.splits[:depth]:
        levels.append(level[start])
        level[start:stop] += 1
    shape = (max(level.max(), 1), n)
    distance, steps = np.full(shape, np.inf), np.full(shape, n)
    other = np.tile(np.arange(n), (shape[0], 1))
    for step, (start, middle, stop) in enumerate(tree.splits[:depth].tolist()):
        halves = slice(start, middle), slice(middle, stop)
        for ours, theirs in (halves, halves[::-1]):
            where = levels[step], tree.order[ours]
            distance[where], found = nearest_points(row[ours], row[theirs])
            other[where], steps[where] = tree.order[theirs][found], step
    return distance, other, steps
