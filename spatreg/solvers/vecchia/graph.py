"""The order of the rows, and the earlier rows on which each is conditioned."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spatreg._types import Indices, Matrix
from spatreg.cov.sites import Sites
from spatreg.distances import ROUNDING, TIE, row_blocks, tied_ranks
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

    order: Indices
    parents: Indices
    visit: Indices


def shuffled(sites: Sites) -> Indices:
    """Return a random order of distinct sites.

    It does not depend on the order of the rows, nor on units or origin. Axes and their directions
    matter only among sites that mirror each other.
    """
    radii, axes = [], []
    for block in sites.blocks.values():
        shifted, rounding = block - block.min(axis=0), ROUNDING * np.abs(block).max(initial=0.0)
        centred = shifted - shifted.mean(axis=0)
        radius = np.linalg.norm(centred, axis=1)
        radii.append(tied_ranks(radius, rounding + 1e-12 * radius.max()))
        unit = centred / (radius.max() or 1.0)
        spread, skew = np.round([(unit**2).mean(axis=0), (unit**2 * unit).mean(axis=0)], 6)
        turned = centred * np.where(skew < 0, -1, 1)
        axes += [tied_ranks(turned[:, a], rounding) for a in np.lexsort([abs(skew), spread])]
    # The coordinates themselves come last, for sites that only rounding tells apart.
    keys = [*radii, *axes, *sites.stacked().T]
    return np.lexsort(keys[::-1])[np.random.default_rng(0).permutation(len(sites))]


def conditioning_graph(
    points: Matrix, order: Indices, neighbors: int, step: int = 1, rounding: float = 0.0
) -> Graph:
    """Find the nearest earlier rows of every `step`-th row. Other rows are not visited.

    The random order also draws among rows that tie, to within `rounding`, for the last place.
    """
    n, ranked = len(order), points[order]
    rounding += ROUNDING * np.abs(points).max()
    parents = np.full((n, max(1, min(neighbors, n - 1))), -1, np.int32)
    labels, visit, start = np.r_[order, -1].astype(np.int32), [], 0
    while start < n:
        stop = min(n, max(int(start * _GROWTH), 4 * neighbors))
        tree = KDTree(ranked[:stop], balanced_tree=False, compact_nodes=False)
        ranks = tree.indices[(tree.indices >= start) & (tree.indices % step == 0)]

        def search(block: slice, tree: KDTree = tree, ranks: Indices = ranks) -> None:
            rows = ranks[block]
            parents[order[rows]] = labels[_nearest_earlier(tree, rows, parents.shape[1], rounding)]

        threaded(search, row_blocks(len(ranks), neighbors, 1 << 17))
        visit.append(order[ranks])
        start = stop
    return Graph(order, parents, np.concatenate(visit))


def _nearest_earlier(tree: KDTree, ranks: Indices, wanted: int, rounding: float) -> Indices:
    result = np.empty((len(ranks), wanted), np.int32)
    pending, width = np.arange(len(ranks)), int(wanted * _GROWTH) + 4
    while len(pending):
        width, rows = min(width, tree.n), ranks[pending]
        distances, found = (v.reshape(len(rows), width) for v in tree.query(tree.data[rows], width))
        apart = distances[:, 1:] * (1 - TIE) - rounding > distances[:, :-1]
        result[pending], settled = compiled.earlier(found, apart, rows, wanted)
        pending, width = pending[~settled & (width < tree.n)], 2 * width
    return result
