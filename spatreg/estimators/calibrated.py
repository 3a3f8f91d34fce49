"""Conformal intervals for any model, from its errors under folds that resemble the map."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Array
from spatreg.data.columns import computed
from spatreg.data.schema import ColumnSpec, Schema
from spatreg.errors import InputError, check_level, counted, warn
from spatreg.evaluation.inputs import CVData
from spatreg.evaluation.predict import OutOfFold, WarningLog, hold_out
from spatreg.evaluation.protocol import (
    SklearnAdapter,
    SpatialContext,
    columns_of,
    forecast_of,
    model_of,
    placed,
    schema_of,
)
from spatreg.models.base import Model, PredictOptions
from spatreg.models.predictive import Predictive
from spatreg.models.transforms import TRANSFORMS


class Calibrated(Model):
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
    """

    def __init__(
        self,
        model: Any,
        cv: Any = None,
        *,
        coords: Any = None,
        crs: Any = None,
        target: Any = None,
        refit: bool = True,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.model, self.cv = model, cv
        self.coords, self.crs, self.target = coords, crs, target
        self.refit, self.n_jobs, self.progress = refit, n_jobs, progress

    @property
    def formula(self) -> Any:  # type: ignore[override]
        """The model's formula."""
        return model_of(self.model).formula

    @property
    def missing(self) -> str:  # type: ignore[override]
        """What the model does with incomplete rows."""
        return model_of(self.model).missing

    def fit(self, X: Any, y: Any = None, *, groups: ArrayLike | str | None = None) -> Self:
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
        """
        X, y, groups = computed(X, y, groups)
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
        log, label = WarningLog(), type(self.model).__name__
        log.run(lambda: self._new_schema(X).observe(X, y))
        models, place = {label: self.model}, self._place()
        trial = log.run(lambda: CVData(models, X, y, place, [self.cv], groups=groups))
        if len(trial.kept) < 2:
            raise InputError("Calibrated has 1 sample, and none to hold out. Give more rows.")
        candidate = trial.candidates[label]
        plan = log.run(lambda: trial.plan(self._cv(trial), by_predictors=True))
        options: dict[str, Any] = {"n_jobs": self.n_jobs, "progress": self.progress}
        held = hold_out(
            candidate, plan, PredictOptions(se=True), log, label, refit=self.refit, **options
        )
        if isinstance(held, Exception):
            raise held
        self._calibrate(held, trial.observed[held.rows])
        self._fitted = log.run(candidate.fit)
        self._schema = schema_of(self._fitted)
        self.model_ = (
            self._fitted.estimator_ if isinstance(self._fitted, SklearnAdapter) else self._fitted
        )
        for name in ("feature_names_in_", "n_features_in_"):
            if hasattr(self._fitted, name):
                setattr(self, name, getattr(self._fitted, name))
        return self

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        kind: str = "observation",
        quantile: str = "t",
        progress: bool = False,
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

        Returns
        -------
        DataFrame
            ``prediction, se, lower, upper`` on the index of `X`.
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
        return super().predict_interval(X, level, kind, quantile, progress)

    @available_if(lambda self: hasattr(self.model, "predict_trend"))
    def predict_trend(self, X: Any) -> Array:
        """Predict the model's fixed part alone.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array

        Returns
        -------
        ndarray
        """
        return self._forecast_table(X, PredictOptions(trend=True)).prediction

    def _place(self) -> SpatialContext:
        return SpatialContext(self.coords, self.crs, self.target)

    def _cv(self, trial: CVData) -> Any:
        if self.cv is not None:
            return self.cv
        return "knndm" if self.target is not None else "block" if trial.locator else "random"

    def _columns(self) -> ColumnSpec:
        return columns_of(model_of(self.model))

    def _new_schema(self, X: Any) -> Schema:
        place = self._place()
        schema = schema_of(model_of(placed(self.model, place, place.completed_by(self.cv))), X)
        schema.needs = replace(schema.needs, several_responses=False)
        schema.user = type(self).__name__
        return schema

    def _calibrate(self, held: OutOfFold, observed: Array) -> None:
        """Measure the errors on the scale of the fit, in the model's own se if all are positive."""
        if (transform := held.predictives[0].transform) is not None:
            observed = TRANSFORMS[transform].forward(observed)
        known = ~np.isnan(held.prediction)
        errors = np.abs(observed - held.collect(lambda predictive: predictive.centre))[known]
        scale = (
            held.collect(lambda predictive: predictive.scale)[known] if held.has_se else np.zeros(1)
        )
        self._scaled = bool((scale > 0).all())
        if self._scaled:
            errors /= scale
        self.factor_ = float(np.sqrt(np.mean(errors**2)))
        self.errors_ = np.sort(errors) / (self.factor_ or 1.0)

    def _forecast_table(self, X: Any, request: PredictOptions) -> Predictive:
        check_is_fitted(self)
        if request.trend or not request.se:
            return forecast_of(self._fitted, X, request)
        own = forecast_of(
            self._fitted, X, PredictOptions(se=self._scaled, progress=request.progress)
        )
        unit = np.where(np.isnan(own.centre), np.nan, 1.0)
        if self._scaled and own.scale is not None:
            unit = own.scale
        errors = self.errors_ if request.df else None
        return replace(own, scale=self.factor_ * unit, df=None, errors=errors)
