"""The search for the plots that give their values to a target.

Plots that tie for the last of the k places share the weight that is left.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from spatreg._types import Indices, Mask, Matrix
from spatreg.distances import ROUNDING, TIE, Grouping, Neighbors, SiteIndex, row_blocks, with_ties
from spatreg.estimators.knn.ordination import Ordination
from spatreg.estimators.knn.scan import neighbor_search, smallest
from spatreg.models.fit import State
from spatreg.solvers.linalg import squared_norms

_CACHE_CELLS = 1 << 17
Keys = NDArray[np.uint64]


def donor_weights(near: Neighbors, k: int, inverse: bool) -> Matrix:
    """Return the weight of each plot at a site: its share, over 1 + distance if `inverse`."""
    weights = near.shares(k) / (1 + near.distances) if inverse else near.shares(k)
    weights /= np.einsum("mw,mw->m", weights, near.counts)[:, None]
    return weights


def drawn_donors(
    found: Iterable[Neighbors], k: int, plot_keys: Keys, target_keys: Keys
) -> tuple[Indices, Matrix]:
    """Name `k` donors of each target, nearest first, and give their distances.

    Tied plots are drawn by lot. Each lot is a hash of the 64-bit keys of a plot and a target.
    """
    plots, distances = np.empty((len(target_keys), k), np.intp), np.empty((len(target_keys), k))
    for near in found:
        cells = np.arange(1, near.sites.size + 1).reshape(near.sites.shape)
        for rows, matrix in near.by_row(np.where(near.shares(k) > 0, cells, 0.0)):
            cell, owner = matrix.data.astype(np.intp) - 1, matrix.tocoo().row
            lots = _scrambled(plot_keys[matrix.indices] + _scrambled(target_keys[rows])[owner])
            order = np.lexsort([lots, near.places[0].ravel()[cell], owner])
            chosen = order[matrix.indptr[:-1, None] + np.arange(k)]
            plots[rows] = matrix.indices[chosen]
            distances[rows] = near.distances.ravel()[cell[chosen]]
    return plots, np.sort(distances, axis=1)


def _scrambled(keys: Keys) -> Keys:
    """Apply the mixing function of SplitMix64 (Steele et al. 2014)."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


class Search(ABC):
    """One distance, fitted to the plots. Plots with the same predictors are one site."""

    grouping: Grouping

    def state(self) -> State:
        """Return what cannot be worked out again from the plots."""
        return {}

    @abstractmethod
    def nearest(self, x: Matrix, k: int) -> Iterator[Neighbors]:
        """Yield the donors of new rows."""

    @abstractmethod
    def others(self, k: int) -> Iterator[Neighbors]:
        """Yield the donors of each plot, found without it and without its responses."""


class LinearSearch(Search):
    """Euclidean distance after a linear map that does not depend on the responses."""

    def __init__(self, x: Matrix, projection: Matrix) -> None:
        self.grouping, self._centre, self._projection = Grouping(x), x.mean(axis=0), projection
        self._rounding = ROUNDING * float(np.linalg.norm(np.abs(x).mean(axis=0) @ abs(projection)))
        points = (x - self._centre) @ projection
        self._index = SiteIndex(points, self._rounding, self.grouping, neighbor_search)

    def nearest(self, x: Matrix, k: int) -> Iterator[Neighbors]:
        """Yield the donors of new rows."""
        return self._index.nearest((x - self._centre) @ self._projection, k)

    def others(self, k: int) -> Iterator[Neighbors]:
        """Yield the donors of each plot among the others."""
        return self._index.nearest(None, k)


class OrdinationSearch(LinearSearch):
    """Euclidean distance along axes that are fitted to the responses."""

    def __init__(self, x: Matrix, ordination: Ordination) -> None:
        super().__init__(x, ordination.projection())
        self._ordination = ordination

    def others(self, k: int) -> Iterator[Neighbors]:
        """Yield the donors of each plot, along the axes of a refit without it."""
        scores = self._ordination.scores
        sites = scores[self.grouping.first]
        for rows in row_blocks(len(scores), max(len(sites), scores.shape[1] ** 2), _CACHE_CELLS):
            axes = self._ordination.axes(rows)
            distances = np.sqrt(squared_norms(sites @ axes - scores[rows, None] @ axes))
            find = partial(self._least, distances, rows.start)
            yield from with_ties(find, np.arange(rows.start, rows.stop), k, self.grouping, True)

    def _least(
        self, distances: Matrix, start: int, plots: Indices, width: int
    ) -> tuple[Matrix, Indices, Mask]:
        found, sites = smallest(distances[plots - start], width)
        # The axes have unit scale, and a refit leaves more rounding in them than one fit.
        return found, sites, np.diff(found, axis=1) > TIE * found[:, 1:] + self._rounding + 1e-12
