"""The search for the plots that lend their values to a target. Of tied plots the first wins."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from spatreg._types import Array
from spatreg.distances import row_blocks
from spatreg.solvers.linalg import squared_norms
from spatreg.solvers.ordination import Ordination
from spatreg.solvers.scan import neighbor_search, smallest

_CACHE_CELLS = 1 << 17


class Donors(NamedTuple):
    """The nearest plots of each target, nearest first, in two arrays of shape (targets, k)."""

    distances: Array
    plots: Array

    @classmethod
    def blank(cls, targets: int, k: int) -> "Donors":
        """Return arrays to be filled."""
        return cls(np.empty((targets, k)), np.empty((targets, k), dtype=np.intp))

    def first(self, k: int) -> "Donors":
        """Keep the `k` nearest."""
        return Donors(self.distances[:, :k], self.plots[:, :k])

    def weights(self, inverse: bool) -> Array:
        """Return weights that sum to 1: equal, or in proportion to 1 / (1 + distance)."""
        if not inverse:
            return np.broadcast_to(1 / self.plots.shape[1], self.plots.shape)
        closeness = 1 / (1 + self.distances)
        return closeness / closeness.sum(axis=1, keepdims=True)

    def impute(self, values: Array, inverse: bool) -> Array:
        """Average the donors' rows of a matrix."""
        total = np.zeros((len(self.plots), values.shape[1]))
        for weights, plots in zip(self.weights(inverse).T, self.plots.T, strict=True):
            total += weights[:, None] * values[plots] if inverse else values[plots]
        return total if inverse else total / self.plots.shape[1]


class Search(ABC):
    """One distance, fitted to the plots."""

    @abstractmethod
    def nearest(self, x: Array, k: int) -> Donors:
        """Return the donors of new rows."""

    @abstractmethod
    def others(self, k: int) -> Donors:
        """Return the donors of each plot, found without it and without its responses."""


class LinearSearch(Search):
    """Euclidean distance after a linear map that does not depend on the responses."""

    def __init__(self, x: Array, projection: Array) -> None:
        self._centre, self._projection = x.mean(axis=0), projection
        self._points = (x - self._centre) @ projection
        self._index = neighbor_search(self._points)

    def nearest(self, x: Array, k: int) -> Donors:
        """Return the donors of new rows."""
        return Donors(*self._index.query((x - self._centre) @ self._projection, k))

    def others(self, k: int) -> Donors:
        """Return the donors of each plot among the others."""
        return Donors(*self._index.query_others(self._points, k))


class OrdinationSearch(LinearSearch):
    """Euclidean distance along axes that are fitted to the responses."""

    def __init__(self, x: Array, ordination: Ordination) -> None:
        super().__init__(x, ordination.projection())
        self._ordination = ordination

    def others(self, k: int) -> Donors:
        """Return the donors of each plot, along the axes of a refit without it."""
        scores, n = self._ordination.scores, len(self._points)
        found = Donors.blank(n, k)
        for rows in row_blocks(n, n, _CACHE_CELLS):
            axes = self._ordination.axes(rows)
            distances = np.sqrt(squared_norms(scores @ axes - scores[rows, None] @ axes))
            np.fill_diagonal(distances[:, rows], np.inf)
            found.plots[rows] = smallest(distances, k)
            found.distances[rows] = np.take_along_axis(distances, found.plots[rows], axis=1)
        return found


def most_shared(leaves: Any, members: Any, k: int, skip_own: bool = False) -> Donors:
    """Return the plots that share most leaves, from sparse targets × leaves and leaves × plots."""
    targets, n = leaves.shape[0], members.shape[1]
    found, trees = Donors.blank(targets, k), np.maximum(leaves.sum(axis=1), 1)[:, None]
    for rows in row_blocks(targets, n, 4 * _CACHE_CELLS):
        keys = np.arange(n) - (leaves[rows] @ members * n).toarray()
        if skip_own:
            np.fill_diagonal(keys[:, rows], n)
        keys.partition(k - 1, axis=1)
        minus_shared, found.plots[rows] = np.divmod(np.sort(keys[:, :k], axis=1), n)
        found.distances[rows] = 1 + minus_shared / trees[rows]
    return found
