"""The order of the rows, and the earlier rows on which each is conditioned."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spatreg._types import Array
from spatreg.cov.sites import Sites
from spatreg.distances import row_blocks
from spatreg.solvers.linalg import threaded
from spatreg.solvers.vecchia import compiled

#: One tree serves the rows up to this multiple of the rank of the first of them.
_GROWTH = 1.4


class Graph(NamedTuple):
    """Rows and their parents.

    Attributes
    ----------
    order : ndarray
        The rows, each after its parents.
    parents : ndarray of shape (n, neighbours)
        Padded with -1.
    visit : ndarray
        The rows in an order that keeps near ones together, which is kind to the cache.
    """

    order: Array
    parents: Array
    visit: Array


def shuffled(sites: Sites, *last_keys: Array) -> Array:
    """Return a random order that does not depend on the rows' own, nor on origin or rotation."""
    radii = [np.linalg.norm(block - block.mean(axis=0), axis=1) for block in sites.blocks.values()]
    keys = [*(np.round(r / (r.max() or 1.0), 9) for r in radii), *sites.stacked().T, *last_keys]
    return np.lexsort(keys[::-1])[np.random.default_rng(0).permutation(len(sites))]


def untied(points: Array) -> Array:
    """Move ordered points by far more than rounding and far less than their spacing.

    On a grid this settles which of several equally distant points is the nearest.
    """
    spread = np.ptp(points, axis=0)
    size = spread[spread > 0].min(initial=np.inf) if spread.any() else 1.0
    return points + 1e-8 * size * np.random.default_rng(1).random(points.shape)


def conditioning_graph(points: Array, order: Array, neighbors: int, step: int = 1) -> Graph:
    """Find the nearest earlier rows of every `step`-th row. Other rows are not visited."""
    n, ranked = len(order), untied(points[order])
    parents = np.full((n, max(1, min(neighbors, n - 1))), -1, np.int32)
    labels, visit, start = np.r_[order, -1].astype(np.int32), [], 0
    while start < n:
        stop = min(n, max(int(start * _GROWTH), 4 * neighbors))
        tree = KDTree(ranked[:stop], balanced_tree=False, compact_nodes=False)
        ranks = tree.indices[(tree.indices >= start) & (tree.indices % step == 0)]

        def search(block: slice, tree: KDTree = tree, ranks: Array = ranks) -> None:
            rows = ranks[block]
            parents[order[rows]] = labels[_nearest_earlier(tree, rows, parents.shape[1])]

        threaded(search, row_blocks(len(ranks), neighbors, 1 << 17))
        visit.append(order[ranks])
        start = stop
    return Graph(order, parents, np.concatenate(visit))


def _nearest_earlier(tree: KDTree, ranks: Array, wanted: int) -> Array:
    result = np.empty((len(ranks), wanted), np.int32)
    pending, width = np.arange(len(ranks)), int(wanted * _GROWTH) + 4
    while len(pending):
        width, rows = min(width, tree.n), ranks[pending]
        found = tree.query(tree.data[rows], k=width)[1].reshape(len(rows), width)
        result[pending], counts = compiled.earlier(found, rows, wanted)
        pending, width = pending[counts < np.minimum(rows, wanted)], 2 * width
    return result
