"""Spatial weights W, reduced to the products that Moran's I and its moments need."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from spatreg._types import Array
from spatreg.diagnostics.graphs import check_neighbors, row_standardized
from spatreg.distances import SiteIndex, Space, row_blocks, same_sites, site_spacing, stacked_rows
from spatreg.errors import InputError

_CACHED_CELLS = 1 << 17


class Products(NamedTuple):
    """W V and W′V for some columns V, and S₁ = Σ(wᵢⱼ + wⱼᵢ)² / 2."""

    forward: Array
    backward: Array
    s1: float


class GraphWeights:
    """The weights of a sparse graph."""

    def __init__(self, graph: sparse.csr_array, standardize: bool) -> None:
        self._w = row_standardized(graph) if standardize else graph

    def products(self, v: Array) -> Products:
        """Multiply the columns of `v`."""
        return Products(self._w @ v, self._w.T @ v, (self._w + self._w.T).power(2).sum() / 2)


class NearestWeights:
    """The weights of `nearest_graph`, kept by site, since all rows at a site have the same."""

    def __init__(self, points: Array, k: int, standardize: bool) -> None:
        check_neighbors(k, len(points))
        index = SiteIndex(points)
        self._grouping = grouping = index.grouping
        found = index.nearest_of(points, grouping.first, k, others=True)
        parts = ((near.rows, near.by_site(near.shares(k))) for near in found)
        self._w = stacked_rows(parts, len(grouping.first)) / (k if standardize else 1)

    def products(self, v: Array) -> Products:
        """Multiply the columns of `v`. No row is its own neighbour."""
        w, site, counts = self._w, self._grouping.site, self._grouping.counts
        sums, own = self._grouping.members @ v, w.diagonal()[site, None]
        s1 = counts @ ((w + w.T).power(2) @ counts) / 2 - 2 * (own**2).sum()
        return Products((w @ sums)[site] - own * v, (w.T @ sums)[site] - own * v, float(s1))


class InverseDistance:
    """Weights of one over the distance, summed in blocks over the distinct sites.

    Two rows at one site count as half the smallest positive distance apart.
    """

    def __init__(self, points: Array, space: Space, standardize: bool) -> None:
        grouping = same_sites(points)
        self._sites, self._counts = points[grouping.first], grouping.counts
        if len(self._sites) < 2:
            raise InputError("Moran's I needs more than one location, and all rows share one.")
        self._site, self._space, self._standardize = grouping.site, space, standardize
        self._within = 2 / float(space.travelled(site_spacing(self._sites).min()))

    def products(self, v: Array) -> Products:
        """Multiply the columns of `v`, in one pass over the pairs of sites."""
        counts, site, within = self._counts.astype(float), self._site, self._within
        sums = np.zeros((len(counts), v.shape[1]))
        np.add.at(sums, site, v)
        forward, backward = np.empty_like(sums), np.zeros_like(sums)
        scale, crossed = np.ones(len(counts)), np.zeros(len(counts))
        squares = (counts - 1) * within**2
        for block in row_blocks(len(counts), len(counts), max(_CACHED_CELLS, 4 * sums.size)):
            k = self._between(block)
            if self._standardize:
                scale[block] = 1 / (k @ counts + (counts[block] - 1) * within)
            forward[block] = k @ sums
            backward += k.T @ (scale[block, None] * sums[block])
            k *= k
            squares[block] += k @ counts
            crossed += (scale * counts)[block] @ k
        crossed += scale * (counts - 1) * within**2
        own_site, row_scale = within * (sums[site] - v), scale[site, None]
        return Products(
            row_scale * (forward[site] + own_site),
            backward[site] + row_scale * own_site,
            float(counts * scale @ (scale * squares + crossed)),
        )

    def _between(self, block: slice) -> Array:
        """Return the weights from a block of sites to all sites, with zero to themselves."""
        distances = self._space.travelled(cdist(self._sites[block], self._sites))
        np.fill_diagonal(distances[:, block], np.inf)
        return np.reciprocal(distances, out=distances)
