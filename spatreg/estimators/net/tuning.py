"""The held-out errors of an elastic net along its path: they choose alpha and give the se."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatreg._types import Indices, Matrix, Vector
from spatreg.data.frame import ModelFrame
from spatreg.errors import InputError, warn
from spatreg.estimators.net.problem import Net, NetOptions
from spatreg.parallel import map_folds
from spatreg.splits.base import Folds, Pair


class _Fold(NamedTuple):
    """The test rows of a fold, and for each strength their errors and the coefficients."""

    rows: Indices
    skipped: int
    trend_errors: Matrix
    errors: Matrix
    params: sparse.csr_array


class Curve(NamedTuple):
    """The pooled squared error at each step of a path, and its standard error."""

    mse: Vector
    se: Vector

    def chosen(self, rule: str) -> int:
        """Return the best step, or with ``"1se"`` the first that is within one se of it."""
        best = int(self.mse.argmin())
        return int(np.argmax(self.mse <= self.mse[best] + (rule == "1se") * self.se[best]))


class Spread(NamedTuple):
    """The standard error of a prediction.

    It is the cross-validated RMSE, but grows for a row at which the folds' trends disagree more
    than at any training row, as they do far outside the range of the features.
    """

    rmse: float
    trend_rmse: float
    columns: Indices
    deviations: Matrix
    usual: float = 0.0

    def jackknife(self, x: Matrix) -> Vector:
        """Return the variance of the trend, as the folds show it.

        With the coefficients bₖ of K folds, it is (K − 1) / K · Σₖ (x′bₖ − x′b̄)² for each row x.
        """
        return ((x[:, self.columns] @ self.deviations.T) ** 2).sum(axis=1)

    def se(self, x: Matrix, trend: bool) -> Vector:
        """Return the se of a new observation, as predicted in full or by the trend alone."""
        excess = np.maximum(self.jackknife(x) - self.usual, 0.0)
        return np.sqrt((self.trend_rmse if trend else self.rmse) ** 2 + excess)


class Validation:
    """Walks the same strengths in every fold, each with its own scaling and covariance.

    Parameters
    ----------
    surface : bool
        Whether predictions add the spatial part to the trend.
    n_jobs, progress
        For `map_folds`.
    """

    def __init__(
        self,
        options: NetOptions,
        frame: ModelFrame,
        folds: Folds,
        strengths: Vector,
        surface: bool,
        n_jobs: int | None,
        progress: bool,
    ) -> None:
        outcomes = map_folds(
            partial(_fold, options, frame, strengths, surface), folds, n_jobs, progress
        )
        for number, outcome in enumerate(outcomes):
            if isinstance(outcome.error, InputError):
                raise InputError(f"In fold {number} of cv: {outcome.error}") from outcome.error
        self._frame, self._folds = frame, _usable([outcome.result() for outcome in outcomes])
        self._tested = np.concatenate([fold.rows for fold in self._folds])
        weights = (np.ones(len(frame)) if folds.weights is None else folds.weights)[self._tested]
        self._weights = weights / weights.sum()
        self._errors = np.hstack([fold.errors for fold in self._folds])

    def curve(self, centred: bool) -> Curve:
        """Pool the squared errors, if `centred` around the mean of each fold.

        The se treats the folds as independent units, or the rows if there is one fold.
        """
        sizes = [len(fold.rows) for fold in self._folds]
        starts, errors = np.cumsum([0, *sizes[:-1]]), self._errors
        if centred and max(sizes) == 1:
            raise InputError("center_folds needs folds of several rows. Use cv='block'.")
        if centred:
            errors = errors - np.repeat(self._means(errors, starts), sizes, axis=1)
        units = starts if len(sizes) > 1 else np.arange(sizes[0])
        mse, shares = errors**2 @ self._weights, np.add.reduceat(self._weights, units)
        spread = (self._means(errors**2, units) - mse[:, None]) ** 2 @ shares
        return Curve(mse, np.sqrt(spread / max(len(units) - 1, 1)))

    def _means(self, values: Matrix, starts: Indices) -> Matrix:
        sums = np.add.reduceat(values * self._weights, starts, axis=1)
        return sums / np.add.reduceat(self._weights, starts)

    def residuals(self, step: int) -> Vector:
        """Return each row's mean held-out error; NaN if it was never tested."""
        sums = np.bincount(self._tested, self._errors[step], len(self._frame))
        counts = np.bincount(self._tested, minlength=len(sums))
        return sums / np.where(counts, counts, np.nan)

    def spread(self, step: int) -> Spread:
        """Return the standard errors that go with one step."""
        params = sparse.vstack([fold.params[[step]] for fold in self._folds], format="csr")
        columns, count = np.unique(params.indices), len(self._folds)
        used = params[:, columns].toarray()
        trend_errors = np.concatenate([fold.trend_errors[step] for fold in self._folds])
        spread = Spread(
            float(np.sqrt(self._errors[step] ** 2 @ self._weights)),
            float(np.sqrt(trend_errors**2 @ self._weights)),
            columns,
            (used - used.mean(axis=0)) * np.sqrt((count - 1) / count),
        )
        return spread._replace(usual=float(spread.jackknife(self._frame.x).max()))


def _fold(
    options: NetOptions, frame: ModelFrame, strengths: Vector, surface: bool, fold: Pair
) -> _Fold:
    """Predict the test rows whose trend is estimable. A path that ends early keeps its last fit."""
    train, test = fold
    net = Net(options, frame.take(train))
    known = test[net.free_trend.estimable(frame.x[np.ix_(test, options.free)])]
    held, trend_errors, errors, params = frame.take(known), [], [], []
    for fit in net.alternation.path(strengths):
        predictor = net.predictor(fit.coef, fit.gls)
        trend_errors.append(held.y - predictor.trend(held))
        errors.append(trend_errors[-1] - (predictor.surface(held) if surface else 0.0))
        params.append(predictor.params)
    steps = np.minimum(np.arange(len(strengths)), len(params) - 1)
    parts = [np.array(part)[steps] for part in (trend_errors, errors, params)]
    return _Fold(known, len(test) - len(known), parts[0], parts[1], sparse.csr_array(parts[2]))


def _usable(folds: list[_Fold]) -> list[_Fold]:
    cause = (
        "an unpenalised coefficient that their training rows cannot estimate, such as that of a "
        "level which lies in one fold. Choose folds that split each level, such as cv='random'."
    )
    if not any(len(fold.rows) for fold in folds):
        raise InputError(f"All held-out rows need {cause}")
    if skipped := sum(fold.skipped for fold in folds):
        total = skipped + sum(len(fold.rows) for fold in folds)
        warn(f"Left {skipped:,} of {total:,} held-out rows out of the errors. They need {cause}")
    return [fold for fold in folds if len(fold.rows)]
