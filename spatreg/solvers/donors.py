"""The search for the plots that lend their values to a target. Of tied plots the first wins."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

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
        scores = self._ordination.scores

        def distances(rows: slice) -> Array:
            axes = self._ordination.axes(rows)
            return np.sqrt(squared_norms(scores @ axes - scores[rows, None] @ axes))

        return nearest_of(distances, len(scores), len(scores), k, skip_own=True)


def nearest_of(
    distances: Callable[[slice], Array], targets: int, plots: int, k: int, skip_own: bool = False
) -> Donors:
    """Pick donors from a matrix of distances that is made a few rows at a time."""
    found = Donors(np.empty((targets, k)), np.empty((targets, k), dtype=np.intp))
    for rows in row_blocks(targets, plots, _CACHE_CELLS):
        block = distances(rows)
        if skip_own:
            np.fill_diagonal(block[:, rows], np.inf)
        found.plots[rows] = smallest(block, k)
        found.distances[rows] = np.take_along_axis(block, found.plots[rows], axis=1)
    return found
