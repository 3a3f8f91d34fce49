"""The three standard errors of a k-NN prediction, behind one interface."""

from functools import cached_property
from typing import Any

import numpy as np

from spatreg._types import Array
from spatreg.cov.sites import COORDS
from spatreg.data.schema import Rows
from spatreg.errors import InputError, warn
from spatreg.models.side_field import fit_field, with_intercept
from spatreg.models.totals import Sums
from spatreg.solvers.donors import Donors, Search
from spatreg.solvers.knn_errors import MOST_ITERATIONS, IteratedVariogram, ModelError
from spatreg.solvers.trend import Trend


class Imputer:
    """A search among plots with its k and its weights. `plots.y` has a column a response.

    The leave-one-out donors can cost more than the fit, so they are found when first needed.
    """

    def __init__(self, plots: Rows, search: Search, k: int, inverse: bool) -> None:
        self.plots, self.search, self.k, self.inverse = plots, search, k, inverse

    @cached_property
    def others(self) -> Donors:
        """The leave-one-out donors of each plot."""
        return self.search.others(min(self.k, len(self.plots) - 1))

    @cached_property
    def residuals(self) -> Array:
        """The responses minus their leave-one-out predictions."""
        return self.plots.y - self.others.impute(self.plots.y, self.inverse)

    @property
    def mean_square(self) -> Array:
        """The leave-one-out mean squared error of each response."""
        return np.mean(self.residuals**2, axis=0)

    def narrowed(self, k: int) -> "Imputer":
        """Return the same with fewer donors, and no new search."""
        narrow = Imputer(self.plots, self.search, k, self.inverse)
        narrow.others = self.others.first(k)
        return narrow


class LeaveOneOutError:
    """One standard error for all targets. Variances have a column for each response."""

    converged = True

    def __init__(self, imputer: Imputer) -> None:
        self.imputer = imputer

    def of_points(self, rows: Rows, donors: Donors, noise: bool) -> Array:
        """Return the mean squared error at each target."""
        _check_observation(noise)
        return np.tile(self.imputer.mean_square, (len(rows), 1))

    def check_sums(self, sums: Sums) -> None:
        """Refuse sums that have no standard error of this kind."""
        if not sums.plain:
            raise InputError(
                "The leave-one-out error of a total holds only for the unweighted whole "
                "population. For weights or by, fit KNN with se='geo' and coordinates."
            )

    def of_sums(self, rows: Rows, weights: Any, sums: Sums) -> Array:
        """Return the mean squared error of each sum, as for a simple random sample."""
        n, m = len(self.imputer.plots), len(rows)
        return self.imputer.mean_square[None] * (n + m) * m / n


class IterVarError(LeaveOneOutError):
    """The iterated variogram at points. It has no form of its own for totals."""

    def __init__(self, imputer: Imputer) -> None:
        super().__init__(imputer)
        points, donors = imputer.plots.sites.blocks[COORDS], imputer.others.plots
        self._fits = [IteratedVariogram(points, y, donors) for y in imputer.plots.y.T]
        self.converged = all(fit.converged for fit in self._fits)
        if not self.converged:
            warn(
                f"se='itervar' did not converge in {MOST_ITERATIONS} rounds, so its standard "
                "errors come from the last. The predictions are not affected. Prefer se='geo'."
            )

    def of_points(self, rows: Rows, donors: Donors, noise: bool) -> Array:
        """Return the mean squared error at each target."""
        _check_observation(noise)
        points = rows.sites.blocks[COORDS]
        return np.column_stack([fit.variance(points, donors.plots) for fit in self._fits])


class GeoError(LeaveOneOutError):
    """The error under a spatial linear model of each response on the same predictors."""

    def __init__(self, imputer: Imputer, covariance: Any, nugget: float | None) -> None:
        super().__init__(imputer)
        plots = imputer.plots
        self._columns = Trend(with_intercept(plots.x), plots.y[:, 0]).kept
        fits = [fit_field(plots, self._design(plots), y, covariance, nugget) for y in plots.y.T]
        systems, self.covariances, converged = zip(*fits, strict=True)
        self._models, self.converged = [ModelError(system) for system in systems], all(converged)
        self.nuggets = [system.nugget for system in systems]

    def of_points(self, rows: Rows, donors: Donors, noise: bool) -> Array:
        """Return the mean squared error at each target."""
        given = self._design(rows), rows.sites, donors.plots, donors.weights(self.imputer.inverse)
        return np.column_stack([model.of_points(*given, noise) for model in self._models])

    def check_sums(self, sums: Sums) -> None:
        """Accept any sums."""

    def of_sums(self, rows: Rows, weights: Any, sums: Sums) -> Array:
        """Return the mean squared error of each sum, whose `weights` are on the plots."""
        given = self._design(rows), rows.sites, weights, sums.matrix
        return np.column_stack([model.of_sums(*given) for model in self._models])

    def _design(self, rows: Rows) -> Array:
        return with_intercept(rows.x)[:, self._columns]


def _check_observation(noise: bool) -> None:
    if not noise:
        raise InputError(
            "Leave-one-out errors say nothing about the noise-free surface. Use "
            "kind='observation', or fit KNN with se='geo'."
        )
