"""What the models that rest on generalised least squares share."""

from contextlib import nullcontext

import numpy as np

from spatreg._types import Array
from spatreg.data.columns import named_rows
from spatreg.data.schema import ModelFrame
from spatreg.errors import InputError, check_choice, counted, listing, warn
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.holdout import Holdout
from spatreg.mixed.inference import Inference, KenwardRoger
from spatreg.mixed.kriging import Blup, GlobalKriging, Predictor, predict_trend, ridge_terms
from spatreg.models.base import PredictOptions, Trended
from spatreg.models.effects import KENWARD_ROGER, Effects
from spatreg.models.predictive import Predictive
from spatreg.models.residuals import Residuals
from spatreg.solvers.borrowing import Want
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.trend import Trend


def checked_trend(x: Array, y: Array, names: list[str], spare: int = 1) -> Trend:
    """Return the least-squares trend, which must leave `spare` rows for the variances."""
    trend = Trend(x, y)
    if trend.dof == 0 and len(names) > trend.n > 1:
        raise InputError(
            f"There are {len(names):,} coefficients and only {trend.n:,} rows. Drop predictors, "
            "or use GLSElasticNet, which is made for more predictors than rows."
        )
    if trend.dof < spare:
        raise InputError(
            f"Too few rows: {counted(trend.n, 'sample')} cannot give "
            f"{counted(trend.p, 'coefficient')} and {counted(spare, 'covariance parameter')}. Add "
            "rows, or simplify the model."
        )
    if len(trend.aliased):
        rounding = (
            " A power or product of a column far from zero can also be lost to rounding: centre "
            "that column, or use poly()."
        )
        warn(
            f"Dropped {listing(names[column] for column in trend.aliased)} as aliased: constant, "
            f"empty, or a combination of earlier columns.{rounding * trend.far_origin}"
        )
    return trend


def check_estimable(trend: Trend, rows: ModelFrame) -> None:
    """Warn of rows whose prediction depends on which of the aliased columns was dropped."""
    if len(trend.aliased) and not (known := trend.estimable(rows.x)).all():
        warn(
            f"The prediction for {named_rows(rows.index, ~known)} is arbitrary: it needs a "
            "coefficient that the training rows could not estimate, such as an empty cell's."
        )


class LinearModel(Effects, Residuals, Trended):
    """A trend and a covariance. A subclass fits both and hands them to `_keep`."""

    #: Whether predictions borrow from the residuals of nearby rows, or are the trend alone.
    _borrows = True
    #: The name of the transform of the response, and a known mean that is taken from it.
    _transform: str | None = None
    _offset = 0.0

    def _keep(self, gls: GLSFit) -> None:
        self._gls, self._trend = gls, gls.trend
        self._holdout = Holdout(gls)

    def _predictor(self, gls: GLSFit) -> Predictor:
        return GlobalKriging(gls)

    def _system_of(self, train: Array) -> GLSFit:
        """Return the system of some training rows, with the covariance held fixed."""
        raise NotImplementedError

    def _forecast(self, rows: ModelFrame, request: PredictOptions) -> Predictive:
        check_estimable(self._trend, rows)
        return self._forecast_from(self._gls, rows, request)

    def _forecast_from(self, gls: GLSFit, rows: ModelFrame, request: PredictOptions) -> Predictive:
        x = rows.x[:, : len(gls.trend.to_basis)]
        slopes = request.df and gls.estimated
        options = Want(request.se or self._transform is not None, slopes, request.noise)
        with blas_threads(max(gls.trend.n, len(rows) // 25)):
            if request.trend or not self._borrows:
                kriged = predict_trend(gls, x, rows.sites, options, same_field=not request.trend)
            else:
                kriged = self._predictor(gls).predict(x, rows.sites, options)
            df = gls.df(kriged.variance, kriged.slopes) if slopes else None
        return self._as_forecast(kriged, request, df)

    def _as_forecast(
        self, kriged: Blup, request: PredictOptions, df: Array | None = None
    ) -> Predictive:
        return Predictive(
            kriged.centre + self._offset,
            np.sqrt(kriged.variance) if request.se else None,
            df,
            self._transform,
            kriged.shortfall if self._transform else None,
            0.0 if request.noise else self._gls.nugget,
        )

    def _held_out(self, train: Array, test: Array, request: PredictOptions) -> Predictive | None:
        fold = None
        left_out = self._left_out(train, test)
        trend_only = request.trend or not self._borrows
        if left_out is not None and not (trend_only and ridge_terms(self._gls)):
            with blas_threads(self._trend.n) if len(left_out) > 1 else nullcontext():
                fold = self._holdout.fold(left_out, test)
        if fold is None or not request.noise:
            return self._solved_anew(train, test, request)
        kriged = fold.new_field if request.trend else fold.same_field if trend_only else fold.blup
        return self._from_fold(kriged, fold.quadratic, len(train), request)

    def _each_held_out(self, request: PredictOptions) -> Predictive | None:
        if request.trend or not request.noise or (ridge_terms(self._gls) and not self._borrows):
            return None
        if (fold := self._holdout.singly(slice(None))) is None:
            return None
        kriged = fold.blup if self._borrows else fold.same_field
        return self._from_fold(kriged, fold.quadratic, self._trend.n - 1, request)

    def _left_out(self, train: Array, test: Array) -> Array | None:
        """Return the rows outside `train`, if the closed form suits this fold."""
        outside = np.ones(self._trend.n, dtype=bool)
        outside[train] = False
        rows = np.flatnonzero(outside)
        repeats = len(rows) + len(train) != len(outside) or not outside[test].all()
        return None if repeats or len(rows) > self._gls.solver.largest_block else rows

    def _from_fold(
        self, kriged: Blup, quadratic: Array, kept: int, request: PredictOptions
    ) -> Predictive:
        return self._as_forecast(kriged, request)

    def _solved_anew(self, train: Array, test: Array, request: PredictOptions) -> Predictive:
        """Predict from the training rows alone; NaN where they cannot estimate the trend."""
        gls, rows = self._system_of(train), self._rows.take(test)
        known = np.flatnonzero(gls.trend.estimable(rows.x[:, : len(gls.trend.to_basis)]))
        predictive = self._forecast_from(gls, rows.take(known), request)
        return Predictive.gather([(known, predictive)], len(test))

    def _inference(self, test: str) -> Inference:
        check_choice("test", test, (KENWARD_ROGER, "residual"))
        if test == KENWARD_ROGER:
            return KenwardRoger(self._gls)
        return Inference(self._gls.solution.scaling, self._gls.solution.beta, self._trend.dof)

    @property
    def _response(self) -> Array:
        return self._trend.y + self._offset

    def _surface(self) -> Array:
        gls = self._gls
        return self._response - gls.nugget * gls.weights

    def _residuals(self, kind: str) -> Array:
        gls = self._gls
        if kind == "loo":
            return self._holdout.errors(trend_only=not self._borrows)
        if kind == "raw" and ridge_terms(gls):
            return self._response - self._forecast(self._rows, PredictOptions(trend=True)).centre
        raw = gls.solution.residuals
        return raw if kind == "raw" else gls.factor.decorrelate(raw[:, None])[:, 0]

    def _residual_basis(self, kind: str) -> Array | None:
        if kind == "whitened":
            return np.linalg.qr(self._gls.factor.decorrelate(self._trend.basis))[0]
        return self._trend.basis if kind == "raw" else None
