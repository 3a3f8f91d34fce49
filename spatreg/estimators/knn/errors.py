"""The three standard errors of a k-NN prediction, behind one interface."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Array
from spatreg.cov.sites import COORDS
from spatreg.data.schema import ModelFrame
from spatreg.distances import Neighbors, row_blocks, stacked_rows
from spatreg.errors import InputError, warn
from spatreg.estimators.knn.donors import Search, donor_weights
from spatreg.estimators.knn.variances import MOST_ITERATIONS, IteratedVariogram, Lent, ModelError
from spatreg.estimators.side_field import fit_field, with_intercept
from spatreg.models.totals import Sums
from spatreg.solvers.trend import Trend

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

    def nearest(self, x: Array) -> Iterator[Neighbors]:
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

    def weights(self, near: Neighbors) -> Array:
        """Return the weight of each plot at each of the neighbouring sites."""
        return donor_weights(near, self.k, self.inverse)

    def lent(self, found: Iterable[Neighbors]) -> Lent:
        """Yield targets with their weights on the plots."""
        return (part for near in found for part in near.by_row(self.weights(near)))

    def impute(self, near: Neighbors, k: int | None = None) -> Array:
        """Average the responses of the donors, or of the `k` nearest among them."""
        weights = donor_weights(near, k or self.k, self.inverse)
        sums, y = self._site_sums[near.sites], self.plots.y
        if near.others:
            sums -= near.own[..., None] * y[near.rows, None]
        # Measured from one of the donors, those that all agree give their value exactly.
        origin = y[near.grouping.first[near.sites[:, 0]]]
        sums -= near.counts[..., None] * origin[:, None]
        return origin + np.einsum("mw,mwq->mq", weights, sums)

    @cached_property
    def residuals(self) -> Array:
        """The responses minus their leave-one-out predictions."""
        result = self.plots.y.astype(float)
        for near in self.others():
            result[near.rows] -= self.impute(near)
        return result

    @property
    def mean_square(self) -> Array:
        """The leave-one-out mean squared error of each response."""
        return np.mean(self.residuals**2, axis=0)

    def narrowed(self, k: int) -> "Imputer":
        """Return the same with fewer donors, and no new search."""
        narrow = Imputer(self.plots, self.search, k, self.inverse)
        narrow._others = self._others
        return narrow


class LeaveOneOutError:
    """One standard error for all targets. Variances have a column for each response."""

    converged = True

    def __init__(self, imputer: Imputer) -> None:
        self.imputer = imputer

    def of_points(self, rows: ModelFrame, near: Neighbors, noise: bool) -> Array:
        """Return the mean squared error at each of the targets `near.rows`."""
        return np.tile(self.imputer.mean_square, (len(near.rows), 1))

    def check_points(self, noise: bool) -> None:
        """Refuse a target that has no standard error of this kind."""
        if not noise:
            raise InputError(
                "Leave-one-out errors say nothing about the noise-free surface. Use "
                "kind='observation', or fit KNN with se='geo'."
            )

    def check_sums(self, sums: Sums) -> None:
        """Refuse sums that have no standard error of this kind."""
        if not sums.plain:
            raise InputError(
                "The leave-one-out error of a total holds only for the unweighted whole "
                "population. For weights or by, fit KNN with se='geo' and coordinates."
            )

    def of_sums(self, rows: ModelFrame, weights: Any, sums: Sums) -> Array:
        """Return the mean squared error of each sum, as for a simple random sample."""
        n, m = len(self.imputer.plots), len(rows)
        return self.imputer.mean_square[None] * (n + m) * m / n

    def _each(self, near: Neighbors, errors: Callable[[Array, csr_array], list[Array]]) -> Array:
        """Gather the errors of blocks of targets, from their weights on the plots."""
        result = np.empty((len(near.rows), self.imputer.plots.y.shape[1]))
        for at, lent in self.imputer.lent([near]):
            result[np.searchsorted(near.rows, at)] = np.column_stack(errors(at, lent))
        return result


class IterVarError(LeaveOneOutError):
    """The iterated variogram at points. It has no form of its own for totals."""

    def __init__(self, imputer: Imputer) -> None:
        super().__init__(imputer)
        plots = imputer.plots
        donors = sum(near.counts[near.shares(imputer.k) > 0].sum() for near in imputer.others())
        whole = None
        if donors <= _KEPT_DONORS:
            whole = [(np.arange(len(plots)), stacked_rows(self._lent(), len(plots)))]
        self._fits = [
            IteratedVariogram(plots.sites.blocks[COORDS], y, lambda: whole or self._lent())
            for y in plots.y.T
        ]
        self.converged = all(fit.converged for fit in self._fits)
        if not self.converged:
            warn(
                f"se='itervar' did not converge in {MOST_ITERATIONS} rounds, so its standard "
                "errors come from the last. The predictions are not affected. Prefer se='geo'."
            )

    def of_points(self, rows: ModelFrame, near: Neighbors, noise: bool) -> Array:
        """Return the mean squared error at each of the targets `near.rows`."""
        points = rows.sites.blocks[COORDS]
        return self._each(
            near, lambda at, lent: [fit.variance(points[at], lent) for fit in self._fits]
        )

    def _lent(self) -> Lent:
        return self.imputer.lent(self.imputer.others())


class GeoError(LeaveOneOutError):
    """The error under a spatial linear model of each response on the same predictors."""

    def __init__(self, imputer: Imputer, covariance: Any, nugget: float | None) -> None:
        super().__init__(imputer)
        plots = imputer.plots
        self._columns = Trend(with_intercept(plots.x), plots.y[:, 0]).kept
        fits = [fit_field(plots, self._design(plots), y, covariance, nugget) for y in plots.y.T]
        systems, self.covariances, converged = zip(*fits, strict=True)
        self._models, self.converged = [ModelError(gls) for gls in systems], all(converged)
        self.nuggets = [gls.nugget for gls in systems]

    def of_points(self, rows: ModelFrame, near: Neighbors, noise: bool) -> Array:
        """Return the mean squared error at each of the targets `near.rows`."""

        def errors(at: Array, lent: csr_array) -> list[Array]:
            given = with_intercept(rows.x[at])[:, self._columns], rows.sites.take(at), lent
            return [model.of_points(*given, noise) for model in self._models]

        return self._each(near, errors)

    def check_points(self, noise: bool) -> None:
        """Accept any target."""

    def check_sums(self, sums: Sums) -> None:
        """Accept any sums."""

    def of_sums(self, rows: ModelFrame, weights: Any, sums: Sums) -> Array:
        """Return the mean squared error of each sum, whose `weights` are on the plots."""
        given = self._design(rows), rows.sites, weights, sums.matrix
        return np.column_stack([model.of_sums(*given) for model in self._models])

    def _design(self, rows: ModelFrame) -> Array:
        return with_intercept(rows.x)[:, self._columns]
