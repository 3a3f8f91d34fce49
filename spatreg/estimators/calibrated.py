"""Conformal intervals for any model, from its errors under folds that resemble the map."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Array, Columns, Crs, Table, Vector
from spatreg.data.columns import computed
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.schema import Schema
from spatreg.data.targets import Target
from spatreg.errors import InputError, check_level, counted, recorded, warn
from spatreg.estimators.report.calls import Reported
from spatreg.evaluation.adapter import SklearnAdapter, model_of
from spatreg.evaluation.folds import CVFolds
from spatreg.evaluation.inputs import (
    CVData,
    PerRow,
    SpatialContext,
    fitted_model,
    placed,
)
from spatreg.evaluation.predict import OutOfFold, hold_out
from spatreg.models.base import Model, columns_of, fit_of, schema_of
from spatreg.models.fit import Fit, State
from spatreg.models.predictive import Predictive
from spatreg.models.source import Source
from spatreg.models.transforms import TRANSFORMS
from spatreg.parallel import WarningLog
from spatreg.solvers.factor import PredictOptions
from spatreg.splits.resolve import Scheme

#: What a state holds beside that of the inner fit.
_OWN = ("tuned", "factor", "errors", "scaled")


@dataclass(eq=False)
class CalibratedFit(Fit):
    """Another fit, with the spread of its held-out errors in place of its own.

    Attributes
    ----------
    frame : ModelFrame
    inner : Fit
    tuned : dict
        The arguments that a search chose for it.
    factor, errors, scaled
        See `calibration`.
    """

    frame: ModelFrame
    inner: Fit
    tuned: dict[str, object]
    factor: float
    errors: Vector
    scaled: bool

    def predict(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        """Predict some complete rows."""
        if options.trend or not options.se:
            return self.inner.predict(frame, options)
        own = self.inner.predict(frame, PredictOptions(se=self.scaled, measured=options.measured))
        unit = np.where(np.isnan(own.location), np.nan, 1.0)
        if self.scaled and own.scale is not None:
            unit = own.scale
        errors = self.errors if options.df else None
        return replace(own, scale=self.factor * unit, df=None, errors=errors)

    def state(self) -> State:
        """Return the calibration, and the state of the inner fit."""
        return {"inner": self.inner.state()} | {name: getattr(self, name) for name in _OWN}


def calibration(held: OutOfFold, observed: Vector) -> tuple[float, Vector, bool]:
    """Return the conformal scores of held-out predictions (Lei et al. 2018, section 5.2).

    On the scale of the fit, a record has the score rᵢ = |yᵢ − ŷᵢ| / sᵢ. Here s is the model's own
    standard error if all of those are positive, and otherwise 1.

    Returns
    -------
    factor : float
        The root mean square of r.
    errors : ndarray of shape (records,)
        r / factor, sorted.
    scaled : bool
        Whether s is the model's own.
    """
    if (transform := held.predictives[0].transform) is not None:
        observed = TRANSFORMS[transform].forward(observed)
    known = ~np.isnan(held.prediction)
    errors = np.abs(observed - held.collect(lambda part: part.location))[known]
    scales = [part.scale for part in held.predictives if part.scale is not None]
    scale = np.concatenate(scales)[known] if held.has_se else np.zeros(1)
    if scaled := bool((scale > 0).all()):
        errors /= scale
    factor = float(np.sqrt(np.mean(errors**2)))
    return factor, np.sort(errors) / (factor or 1.0), scaled


class Calibrated(Reported):
    """Any model, with its intervals rescaled to its cross-validated errors.

    The predictions are the model's own. An interval reaches as many of the model's standard errors
    to either side as would have covered that share of the held-out rows. It is right for the map
    as far as the folds predict over the same distances as the map does.

    Parameters
    ----------
    model : regressor
        One of this library's, or any of scikit-learn's. With no se of its own, its intervals all
        have one width.
    cv : splitter or name, optional
        By default ``"knndm"`` if there is a target, else ``"block"`` if there are coordinates,
        else ``"random"``.
    coords, crs, target : optional
        For the model and the splitter, where they have none.
    refit : bool, default True
        False gets the folds in closed form where the model has one.
    n_jobs : int, optional
    progress : bool, default False

    Attributes
    ----------
    model_ : regressor
        The model, fitted to all rows.
    factor_ : float
        What its standard errors are multiplied by; with none, the cross-validated RMSE.
    errors_ : ndarray
        The sorted absolute held-out errors, in units of the calibrated se.

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.OLS("log(zinc) ~ sqrt(dist)", coords=("x", "y"))
    >>> calibrated = sr.Calibrated(model, cv="loo", refit=False).fit(soil)
    >>> calibrated.predict_interval(soil[:1]).round(2)
       prediction    se  lower  upper
    0         6.9  0.45   5.96   7.85
    """

    def __init__(
        self,
        model: BaseEstimator,
        cv: Scheme | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        target: Target = None,
        refit: bool = True,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.model, self.cv = model, cv
        self.coords, self.crs, self.target = coords, crs, target
        self.refit, self.n_jobs, self.progress = refit, n_jobs, progress

    @property
    def formula(self) -> str | None:  # type: ignore[override]
        """The model's formula."""
        return model_of(self.model).formula

    @property
    def missing(self) -> str:  # type: ignore[override]
        """What the model does with incomplete rows."""
        return model_of(self.model).missing

    def fit(self, X: Table, y: ArrayLike | None = None, *, groups: PerRow = None) -> Self:
        """Cross-validate the model, and fit it to all rows.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
        y : array-like, optional
        groups : array-like or str, optional
            For a scikit-learn splitter that needs them.

        Returns
        -------
        self

        Examples
        --------
        A factor above 1 says that the model's own standard errors were too small.

        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> model = sr.OLS("log(zinc) ~ sqrt(dist)", coords=("x", "y"))
        >>> round(sr.Calibrated(model, cv="block").fit(soil).factor_, 1)
        1.1
        """
        return self._learn(X, y, {}, groups)

    def predict_interval(
        self,
        X: Table,
        level: float = 0.95,
        kind: str = "observation",
        quantile: str = "t",
        progress: bool = False,
        *,
        support: str | None = None,
        plot_area: float | None = None,
    ) -> pd.DataFrame:
        """Predict new rows, with calibrated standard errors and conformal intervals.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
        level : float, default 0.95
        kind : {"observation"}
            Held-out errors say nothing about the noise-free surface.
        quantile : {"t", "normal"}
            The default takes the quantile of the held-out errors; ``"normal"`` only their size.
        progress : bool, default False
        support : {"point"}, optional
        plot_area : None
            Held-out errors are those of single plots, so a polygon is its centroid.

        Returns
        -------
        DataFrame
            ``prediction, se, lower, upper`` on the index of `X`.

        Examples
        --------
        >>> import spatreg as sr
        >>> soil, grid = sr.datasets.load("meuse"), sr.datasets.load("meuse_grid")
        >>> model = sr.Calibrated(sr.OLS("log(zinc) ~ sqrt(dist)"), cv="loo", refit=False).fit(soil)
        >>> model.predict_interval(grid[:1], level=0.8).round(2)
           prediction    se  lower  upper
        0        6.99  0.45   6.44   7.55
        """
        check_is_fitted(self)
        check_level(level)
        if kind == "mean":
            raise InputError(
                "Calibrated intervals are for new observations. For kind='mean', use its .model_."
            )
        count = len(self.errors_)
        if quantile == "t" and level > count / (count + 1):
            warn(
                f"With {counted(count, 'held-out error')}, intervals can promise to cover only "
                f"{count / (count + 1):.1%}. Lower the level, or use quantile='normal'."
            )
        return super().predict_interval(
            X, level, kind, quantile, progress, support=support, plot_area=plot_area
        )

    @available_if(lambda self: hasattr(self.model, "predict_trend"))
    def predict_trend(self, X: Table) -> Array:
        """Predict the model's fixed part alone.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array

        Returns
        -------
        ndarray

        Examples
        --------
        Calibration changes the intervals, and leaves the trend as it is.

        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> model = sr.OLS("log(zinc) ~ sqrt(dist)")
        >>> for each in model, sr.Calibrated(model, cv="loo", refit=False):
        ...     print(each.fit(soil).predict_trend(soil[:2]).round(2))
        [6.9  6.71]
        [6.9  6.71]
        """
        return self._predict_table(X, PredictOptions(trend=True)).prediction

    def _columns(self) -> ColumnSpec:
        return columns_of(model_of(self.model))

    def _new_schema(self, X: Table) -> Schema:
        context = SpatialContext(self.coords, self.crs, self.target)
        schema = schema_of(model_of(placed(self.model, context, context.completed_by(self.cv))), X)
        schema.needs = replace(schema.needs, several_responses=False)
        schema.user = type(self).__name__
        return schema

    def _learn(self, X: Table, y: ArrayLike | None, state: State, groups: PerRow = None) -> Self:
        """Leave the table to the inner model, whose schema then serves this one too."""
        self._forget()
        X, y, groups = computed(X, y, groups)
        self._was_loaded = bool(state)
        with recorded() as self._warned:
            inner, fit = self._restore(X, y, state) if state else self._calibrate(X, y, groups)
        self._schema, self._fitted = schema_of(inner), fit
        self._source = Source.of(self, X, y, self._schema)
        self.model_ = inner.estimator_ if isinstance(inner, SklearnAdapter) else inner
        self.factor_, self.errors_ = fit.factor, fit.errors
        for name in ("feature_names_in_", "n_features_in_"):
            if hasattr(inner, name):
                setattr(self, name, getattr(inner, name))
        return self

    def _calibrate(
        self, X: Table, y: ArrayLike | None, groups: PerRow
    ) -> tuple[Model, CalibratedFit]:
        log, label = WarningLog(), type(self.model).__name__
        log.run(lambda: self._new_schema(X).observe(X, y))
        data = log.run(lambda: self._read(self.model, X, y, groups))
        if len(data.kept) < 2:
            raise InputError("Calibrated has 1 sample, and none to hold out. Give more rows.")
        (model,), cv = data.models.values(), self.cv
        if cv is None:
            cv = "knndm" if self.target is not None else "block" if data.locator else "random"
        folds = log.run(lambda: CVFolds(data, cv, by_predictors=True))
        predict = partial(hold_out, refit=self.refit, n_jobs=self.n_jobs, progress=self.progress)
        held = predict(model, folds, PredictOptions(se=True, measured=True), log, label)
        if isinstance(held, Exception):
            raise held
        scores = calibration(held, data.observed[held.rows])
        fitted = log.run(model.fit)
        inner, tuned = fitted_model(fitted), {}
        if inner is not fitted:
            tuned = getattr(fitted, "best_params_", None) or inner.get_params(deep=False)
        fit = fit_of(inner)
        return inner, CalibratedFit(fit.frame, fit, tuned, *scores)

    def _restore(self, X: Table, y: ArrayLike | None, state: State) -> tuple[Model, CalibratedFit]:
        chosen = clone(model_of(self.model)).set_params(**state["tuned"])
        (model,) = self._read(chosen, X, y).models.values()
        inner = model_of(model.estimator)._learn(model.X, model.y, state["inner"])
        fit, own = fit_of(inner), {name: state[name] for name in _OWN}
        return inner, CalibratedFit(fit.frame, fit, **own)

    def _read(
        self, model: BaseEstimator, X: Table, y: ArrayLike | None, groups: PerRow = None
    ) -> CVData:
        context = SpatialContext(self.coords, self.crs, self.target)
        return CVData({type(model).__name__: model}, X, y, context, [self.cv], groups=groups)
