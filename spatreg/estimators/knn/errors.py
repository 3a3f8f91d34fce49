"""The three standard errors of a k-NN prediction, behind one interface."""

from collections.abc import Callable, Sequence
from itertools import zip_longest

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Indices, Matrix, Vector
from spatreg.cov._families import CovarianceLike
from spatreg.cov.sites import COORDS
from spatreg.data.frame import ModelFrame
from spatreg.distances import Neighbors
from spatreg.errors import InputError, warn
from spatreg.estimators.knn.imputer import Imputer
from spatreg.estimators.knn.variances import MOST_ITERATIONS, IteratedVariogram, ModelError
from spatreg.estimators.linear.estimation import fit_field, with_intercept
from spatreg.models.fit import State, Sums
from spatreg.solvers.trend import Trend


class LeaveOneOutError:
    """One standard error for all targets. Variances have a column for each response."""

    converged = True

    def __init__(self, imputer: Imputer) -> None:
        self.imputer = imputer

    def states(self) -> list[State]:
        """Return the estimates for each response."""
        return []

    def of_points(self, frame: ModelFrame, near: Neighbors, noise: bool) -> Matrix:
        """Return the mean squared error at each of the targets `near.rows`."""
        return np.tile(self.imputer.mean_square, (len(near.rows), 1))

    def check_points(self, noise: bool) -> None:
        """Refuse a target that has no standard error of this kind."""
        if not noise:
            raise InputError(
                "Leave-one-out errors say nothing about the noise-free surface. Use "
                "kind='observation', or fit KNN with se='geo'.",
                arguments=["se="],
            )

    def check_sums(self, sums: Sums) -> None:
        """Refuse sums that have no standard error of this kind."""
        if not sums.plain:
            raise InputError(
                "The leave-one-out error of a total holds only for the unweighted whole "
                "population. For weights or by, fit KNN with se='geo' and coordinates.",
                arguments=["se="],
            )

    def of_sums(self, frame: ModelFrame, weights: csr_array, sums: Sums) -> Matrix:
        """Return the mean squared error of each sum, as for a simple random sample."""
        n, m, squares = len(self.imputer.plots), sums.matrix.sum(), sums.matrix.power(2)
        noise = squares.sum() if sums.noise is None else (squares @ sums.noise).sum()
        return self.imputer.mean_square[None] * (m * m / n + noise)

    def of_plots(self) -> Matrix:
        """Return the mean squared leave-one-out error that `of_sums` assumes for each plot."""
        return np.tile(self.imputer.mean_square, (len(self.imputer.plots), 1))

    def _each(
        self, near: Neighbors, errors: Callable[[Indices, csr_array], list[Vector]]
    ) -> Matrix:
        """Gather the errors of blocks of targets, from their weights on the plots."""
        result = np.empty((len(near.rows), self.imputer.plots.y.shape[1]))
        for at, weights in self.imputer.by_plot([near]):
            result[np.searchsorted(near.rows, at)] = np.column_stack(errors(at, weights))
        return result


class IterVarError(LeaveOneOutError):
    """The iterated variogram at points. It has no form of its own for totals."""

    def __init__(self, imputer: Imputer, states: Sequence[State]) -> None:
        super().__init__(imputer)
        points, loo = imputer.plots.sites.blocks[COORDS], tuple if states else imputer.loo_weights()
        self._fits = [
            IteratedVariogram(points, y, loo, state or {})
            for y, state in zip_longest(imputer.plots.y.T, states)
        ]
        self.converged = all(fit.converged for fit in self._fits)
        if not self.converged:
            warn(
                f"se='itervar' did not converge in {MOST_ITERATIONS} rounds, so its standard "
                "errors come from the last. The predictions are not affected. Prefer se='geo'.",
                arguments=["se="],
            )

    def of_points(self, frame: ModelFrame, near: Neighbors, noise: bool) -> Matrix:
        """Return the mean squared error at each of the targets `near.rows`."""
        points = frame.sites.blocks[COORDS]
        return self._each(
            near, lambda at, weights: [fit.variance(points[at], weights) for fit in self._fits]
        )

    def states(self) -> list[State]:
        """Return the estimates for each response."""
        return [fit.state() for fit in self._fits]


class GeoError(LeaveOneOutError):
    """The error under a spatial linear model of each response on the same predictors."""

    def __init__(
        self,
        imputer: Imputer,
        covariance: CovarianceLike,
        nugget: float | None,
        states: Sequence[State],
    ) -> None:
        super().__init__(imputer)
        plots = imputer.plots
        self._columns = Trend(with_intercept(plots.x), plots.y[:, 0]).kept
        self.fields = [
            fit_field(plots, self._design(plots), y, covariance, nugget, state)
            for y, state in zip_longest(plots.y.T, states)
        ]
        self._models = [ModelError(field.gls) for field in self.fields]
        self.converged = all(field.converged for field in self.fields)

    def states(self) -> list[State]:
        """Return the estimates for each response."""
        return [field.state() for field in self.fields]

    def of_points(self, frame: ModelFrame, near: Neighbors, noise: bool) -> Matrix:
        """Return the mean squared error at each of the targets `near.rows`."""

        def errors(at: Indices, weights: csr_array) -> list[Vector]:
            given = with_intercept(frame.x[at])[:, self._columns], frame.sites.take(at), weights
            return [model.of_points(*given, noise) for model in self._models]

        return self._each(near, errors)

    def check_points(self, noise: bool) -> None:
        """Accept any target."""

    def check_sums(self, sums: Sums) -> None:
        """Accept any sums."""

    def of_sums(self, frame: ModelFrame, weights: csr_array, sums: Sums) -> Matrix:
        """Return the mean squared error of each sum, whose `weights` are on the plots."""
        given = self._design(frame), frame.sites, weights, sums.matrix, sums.noise
        return np.column_stack([model.of_sums(*given) for model in self._models])

    def of_plots(self) -> Matrix:
        """Return the model's mean squared error of each plot's prediction from the others."""
        result = np.empty(self.imputer.plots.y.shape)
        for near in self.imputer.others():
            result[near.rows] = self.of_points(self.imputer.plots, near, True)
        return result

    def _design(self, frame: ModelFrame) -> Matrix:
        return with_intercept(frame.x)[:, self._columns]
