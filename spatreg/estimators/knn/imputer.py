"""From donors to weights and imputed values, and the choice of k and the distance."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from spatreg._types import Matrix, Vector
from spatreg.data.frame import ModelFrame
from spatreg.distances import Neighbors, row_blocks, stacked_rows
from spatreg.estimators.knn.donors import Search, donor_weights
from spatreg.estimators.knn.variances import DonorWeights

_SEARCH_ROWS = 1 << 15
#: Leave-one-out donors are kept up to this many, and beyond it searched anew for each use.
_KEPT_DONORS = 1 << 21


class Imputer:
    """A search among plots with its k and its weights. `plots.y` has a column a response.

    The leave-one-out donors can cost more than the fit, so they are found when first needed.
    """

    def __init__(self, plots: ModelFrame, search: Search, k: int, inverse: bool) -> None:
        self.plots, self.search, self.k, self.inverse = plots, search, k, inverse
        self._site_sums = search.grouping.members @ plots.y
        self._others: list[Neighbors] | None = None

    def nearest(self, x: Matrix) -> Iterator[Neighbors]:
        """Yield the donors of new rows."""
        for rows in row_blocks(len(x), 1, _SEARCH_ROWS):
            for near in self.search.nearest(x[rows], self.k):
                yield replace(near, rows=near.rows + rows.start)

    def others(self) -> Iterator[Neighbors]:
        """Yield the leave-one-out donors of the plots."""
        if self._others is not None:
            yield from map(replace, self._others)
            return
        kept, size = [], 0
        for near in self.search.others(min(self.k, len(self.plots) - 1)):
            if (size := size + near.sites.size) <= _KEPT_DONORS:
                kept.append(replace(near))
            yield near
        self._others = kept if size <= _KEPT_DONORS else None

    def weights(self, near: Neighbors) -> Matrix:
        """Return the weight of each plot at each of the neighbouring sites."""
        return donor_weights(near, self.k, self.inverse)

    def by_plot(self, found: Iterable[Neighbors]) -> DonorWeights:
        """Yield targets with their weights on the plots."""
        return (part for near in found for part in near.by_row(self.weights(near)))

    def loo_weights(self) -> Callable[[], DonorWeights]:
        """Return what yields the leave-one-out weights, from memory unless they are too many."""
        donors = sum(near.counts[near.shares(self.k) > 0].sum() for near in self.others())
        if donors > _KEPT_DONORS:
            return lambda: self.by_plot(self.others())
        n = len(self.plots)
        whole = stacked_rows(self.by_plot(self.others()), n)
        return lambda: [(np.arange(n), whole)]

    def impute(self, near: Neighbors) -> Matrix:
        """Return Σᵢwᵢyᵢ over the donors of each target, of shape (targets, responses)."""
        return next(self.impute_each(near, [self.k]))

    def impute_each(self, near: Neighbors, sizes: Iterable[int]) -> Iterator[Matrix]:
        """As `impute` from the k nearest of the donors, for each k."""
        sums, y = self._site_sums.take(near.sites, axis=0), self.plots.y
        if near.others:
            sums[near.own] -= y[near.rows[near.own.any(axis=1)]]
        # Measured from one of the donors, those that all agree give their value exactly.
        origin = y.take(near.grouping.first[near.sites[:, 0]], axis=0)
        for response in range(y.shape[1]):
            sums[..., response] -= near.counts * origin[:, response, None]
        for k in sizes:
            yield origin + (donor_weights(near, k, self.inverse)[:, None] @ sums)[:, 0]

    @cached_property
    def residuals(self) -> Matrix:
        """The responses minus their leave-one-out predictions."""
        result = self.plots.y.astype(float)
        for near in self.others():
            result[near.rows] -= self.impute(near)
        return result

    @property
    def mean_square(self) -> Vector:
        """The leave-one-out mean squared error of each response."""
        return np.mean(self.residuals**2, axis=0)

    def narrowed(self, k: int) -> "Imputer":
        """Return the same with fewer donors, and no new search."""
        narrow = Imputer(self.plots, self.search, k, self.inverse)
        narrow._others = self._others
        return narrow


def ranking(widest: dict[str, Imputer], sizes: list[int]) -> list[tuple[str, int, float]]:
    """Return each distance and k with its leave-one-out RMSE, best first, from one search each."""
    scores = []
    for name, imputer in widest.items():
        y, squares = imputer.plots.y, np.zeros(len(sizes))
        unit = np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), 1.0) if y.shape[1] > 1 else 1.0
        for near in imputer.others():
            observed, imputed = y[near.rows], imputer.impute_each(near, sizes)
            squares += [(((values - observed) / unit) ** 2).sum() for values in imputed]
        errors = np.sqrt(squares / y.size).tolist()
        scores += [(name, k, rmse) for k, rmse in zip(sizes, errors, strict=True)]
    worst = max(score[2] for score in scores) or 1.0
    return sorted(scores, key=lambda score: round(score[2] / worst, 10))
