"""Ward's tree of many points, without the matrix of their distances."""

import numpy as np
from scipy.spatial import KDTree

from spatreg._types import Array, Indices, Vector
from spatreg.distances._sites import row_blocks

# SciPy's tree holds all pairs. It is the faster one for few points, or in many dimensions.
_FEW_POINTS, _MANY_DIMENSIONS, _MOST_PAIRED = 1000, 6, 10_000
_FIRST_WIDTH = 6


def ward_merges(points: Array) -> Indices:
    """Return the two clusters that each step joins, numbered as in SciPy's linkage.

    Each step joins the clusters A and B that add the least sum of squares, ‖ā − b̄‖² / (1/|A| +
    1/|B|) (Ward 1963). Points of shape (n, d) give merges of shape (n − 1, 2).

    Examples
    --------
    Points 0 and 1 join first. They form cluster 3, which point 2 then joins.

    >>> import numpy as np
    >>> from spatreg.distances import ward_merges
    >>> np.sort(ward_merges(np.array([[0.0], [1.0], [9.0]]))).tolist()
    [[0, 1], [2, 3]]
    """
    limit = _MOST_PAIRED if points.shape[1] > _MANY_DIMENSIONS else _FEW_POINTS
    if len(points) > limit:
        return mutual_merges(points)
    from scipy.cluster.hierarchy import ward

    return ward(points)[:, :2].astype(np.intp)


def mutual_merges(points: Array) -> Indices:
    """Build Ward's tree in rounds, each of which joins all clusters that are each other's nearest.

    A union is never nearer to a third cluster than both its parts were. So mutual pairs belong to
    the tree whenever they are found, and a cluster keeps its nearest until that one is joined.
    """
    n = len(points)
    centres, sizes = np.vstack([points, np.empty_like(points[1:])]), np.ones(2 * n - 1)
    partner, cost = np.zeros(2 * n - 1, dtype=np.intp), np.zeros(2 * n - 1)
    height, merges = np.zeros(2 * n - 1), np.empty((n - 1, 2), dtype=np.intp)
    joined = np.zeros(2 * n - 1, dtype=bool)
    active, stale, made = np.arange(n), np.arange(n), n
    while len(active) > 1:
        found, cost[active[stale]] = _cheapest(centres[active], sizes[active], stale)
        partner[active[stale]] = active[found]
        a = active[(partner[partner[active]] == active) & (active < partner[active])]
        if len(a) == 0:  # exact ties can point in a circle
            a = active[[cost[active].argmin()]]
        b, new = partner[a], np.arange(made, made + len(a))
        sizes[new] = sizes[a] + sizes[b]
        centres[new] = centres[a] + (centres[b] - centres[a]) * (sizes[b] / sizes[new])[:, None]
        height[new] = np.maximum(cost[a], np.maximum(height[a], height[b]))
        merges[new - n], partner[new] = np.column_stack([a, b]), a
        joined[a] = joined[b] = True
        active, made = np.concatenate([active[~joined[active]], new]), made + len(a)
        stale = np.flatnonzero(joined[partner[active]])
    order = np.argsort(height[n:], kind="stable")
    return np.concatenate([np.arange(n), n + np.argsort(order)])[merges[order]]


def _cheapest(centres: Array, sizes: Array, queries: Indices) -> tuple[Indices, Vector]:
    """Return, for some clusters, the other whose union with it adds the least sum of squares."""
    tree, inverse = KDTree(centres, balanced_tree=False), 1 / sizes
    partner, cost = np.empty(len(queries), dtype=np.intp), np.empty(len(queries))
    pending, width = np.arange(len(queries)), _FIRST_WIDTH
    while len(pending):
        width, unsure = min(width, len(centres)), []
        for block in row_blocks(len(pending), width):
            rows = pending[block]
            own = queries[rows]
            distance, near = tree.query(centres[own], k=width)
            added = distance**2 / (inverse[own, None] + inverse[near])
            added[near == own[:, None]] = np.inf
            best = np.arange(len(rows)), added.argmin(axis=1)
            partner[rows], cost[rows] = near[best], added[best]
            least_beyond = distance[:, -1] ** 2 / (inverse[own] + inverse.max())
            unsure.append(rows[least_beyond < cost[rows]])
        pending = np.concatenate(unsure) if width < len(centres) else pending[:0]
        width *= 4
    return partner, cost
