"""Any scikit-learn regressor behind the common interface, with optional residual kriging."""

import numbers
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.base import clone, is_classifier

from spatreg._types import Array
from spatreg.cov._families import as_covariance
from spatreg.data.schema import ColumnSpec, ModelFrame
from spatreg.errors import InputError
from spatreg.estimators.side_field import fit_field
from spatreg.estimators.linear.terms import columns_of, error_terms
from spatreg.mixed.kriging import GlobalKriging
from spatreg.models.base import PredictOptions, Trended
from spatreg.models.predictive import Predictive
from spatreg.models.residuals import Residuals
from spatreg.parallel import map_folds
from spatreg.solvers.borrowing import Want
from spatreg.solvers.linalg import blas_threads
from spatreg.splits.base import Folds, Pair, Splitter, label_ranks
from spatreg.splits.order import row_ranks
from spatreg.splits.resolve import make_folds, resolve_cv

_FOLDS = 5
#: Folds are apart if fewer test rows than this share have their nearest site in training.
_MIXED = 0.6
#: LightGBM and XGBoost refuse these in the name of a column.
_RESERVED = re.compile(r'[\[\]<>{}":,]')


class Learner(Residuals, Trended):
    """A scikit-learn regressor that takes a formula, and has standard errors and intervals.

    The standard error is the out-of-fold RMSE, or with `krige` that of the kriged residual.

    Parameters
    ----------
    estimator : regressor
        It is cloned. It gets the formula's columns by name, with no intercept and a 0/1 column
        for each level of a factor, and the rows in an order that their sites and predictors set.
        With a scikit-learn splitter, which goes by position, it is the order of the index.
    formula, coords, crs, missing : optional
        As for `OLS`. Coordinates are predictors only if the formula names them.
    krige : bool, default False
        Whether to add the ordinary kriging of the out-of-fold residuals to each prediction.
    cv : splitter, name or int, optional
        The folds behind those residuals; by default five random ones. Folds that keep test rows
        away from the training rows, as blocks do, give `cv_rmse_` only. The kriging then uses five
        random folds of locations, whose errors are like those of the final fit.
    target : optional
        Where the map will be predicted, for a splitter that needs it.
    covariance, nugget : optional
        As for `SLM`; for `krige`.
    n_jobs : int, optional
    progress : bool, default False

    Attributes
    ----------
    estimator_ : regressor
        Fitted to all rows.
    cv_rmse_ : float
        The estimator's out-of-fold RMSE, before any kriging.
    covariance_, nugget_, converged_ : Covariance, float and bool
        With `krige`: the REML fit to the residuals.
    """

    _residual_kinds = ("raw", "out_of_fold")

    def __init__(
        self,
        estimator: Any,
        formula: str | None = None,
        *,
        coords: Any = None,
        crs: Any = None,
        missing: str = "drop",
        krige: bool = False,
        cv: Any = None,
        target: Any = None,
        covariance: Any = "exponential",
        nugget: float | None = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.estimator, self.formula = estimator, formula
        self.coords, self.crs, self.missing = coords, crs, missing
        self.krige, self.cv, self.target = krige, cv, target
        self.covariance, self.nugget = covariance, nugget
        self.n_jobs, self.progress = n_jobs, progress

    def _columns(self) -> ColumnSpec:
        _check_regressor(self.estimator)
        if not isinstance(self.krige, bool | np.bool_):
            raise InputError(f"krige must be True or False, not {self.krige!r}.")
        needs = columns_of(error_terms(as_covariance(self.covariance)), self.nugget)
        return ColumnSpec(
            self.krige and needs.located, needs.numbers if self.krige else {}, {}, True
        )

    def _fit(self, rows: ModelFrame) -> None:
        for name in ("covariance_", "nugget_", "converged_"):
            self.__dict__.pop(name, None)
        if len(rows) == 1:
            raise InputError("Too few rows: 1 sample cannot give an out-of-fold error. Add rows.")
        if rows.x.shape[1] == 0:
            raise InputError("Learner needs a predictor. Name some in the formula, or use SLM.")
        folds, features = self._folds(rows), self._features(rows.x)
        schema = self._schema
        coords = None if schema.locator is None else schema.locator.columns
        if hasattr(self.cv, "split") and not isinstance(self.cv, Splitter):
            ranks = label_ranks(schema.training)
        else:
            ranks = row_ranks(schema.training, coords, self.crs, schema.design.variables)
        job = clone(self.estimator), features, rows.y, ranks
        self.estimator_ = _fitted(*job, np.arange(len(rows)))
        tested, errors = self._out_of_fold(partial(_fold_errors, *job), folds)
        weights = None if folds.weights is None else folds.weights[tested]
        self.cv_rmse_ = float(np.sqrt(np.average(errors**2, weights=weights)))
        self._errors = errors = _row_means(tested, errors, len(rows))
        self._field: GlobalKriging | None = None
        if self.krige:
            if not isinstance(self.cv, numbers.Integral | None) and (mixed := _mixed(rows, folds)):
                tested, errors = self._out_of_fold(partial(_fold_errors, *job), mixed)
                errors = _row_means(tested, errors, len(rows))
            known = np.flatnonzero(~np.isnan(errors))
            ones, errors = np.ones((len(known), 1)), errors[known]
            gls, self.covariance_, self.converged_ = fit_field(
                rows.take(known), ones, errors, self.covariance, self.nugget
            )
            self._field, self.nugget_ = GlobalKriging(gls), gls.nugget

    def _out_of_fold(self, errors_of: Callable[[Pair], Pair], folds: Folds) -> Pair:
        outcomes = map_folds(errors_of, folds, self.n_jobs, self.progress)
        tested, errors = map(np.concatenate, zip(*(o.result() for o in outcomes), strict=True))
        return tested, errors

    def _folds(self, rows: ModelFrame) -> Folds:
        cv = min(_FOLDS, len(rows)) if self.cv is None else self.cv
        table, locator = self._schema.training, self._schema.locator
        splitter = resolve_cv(
            cv,
            coords=None if locator is None else locator.columns,
            crs=self.crs,
            target=self.target,
            features=self._schema.design.variables,
            order_by=self._schema.design.variables,
        )
        return make_folds(splitter, table, rows.y)

    def _features(self, x: Array) -> Any:
        if not self._schema.named:
            return x
        return pd.DataFrame(x, columns=[_RESERVED.sub("_", n) for n in self._schema.design.names])

    def _forecast(self, rows: ModelFrame, request: PredictOptions) -> Predictive:
        centre = _predicted(self.estimator_, self._features(rows.x))
        if self._field is None or request.trend:
            if request.se and not request.noise:
                raise InputError(
                    "Out-of-fold errors say nothing about the noise-free surface. Use "
                    "kind='observation', or krige=True."
                )
            return Predictive(centre, np.full(len(rows), self.cv_rmse_) if request.se else None)
        gls = self._field.gls
        options = Want(request.se, request.df and gls.estimated, request.noise)
        with blas_threads(max(gls.trend.n, len(rows) // 25)):
            kriged = self._field.predict(np.ones((len(rows), 1)), rows.sites, options)
            df = gls.df(kriged.variance, kriged.slopes) if options.slopes else None
        return Predictive(
            centre + kriged.centre, np.sqrt(kriged.variance) if request.se else None, df
        )

    def _residuals(self, kind: str) -> Array:
        if kind == "out_of_fold":
            return self._errors
        return self._rows.y - self._forecast(self._rows, PredictOptions(trend=True)).centre


def _mixed(rows: ModelFrame, folds: Folds) -> Folds | None:
    """Return random folds of sites, if `folds` keep the test rows away from the training rows.

    The errors of fits that never saw a region are not those of the final fit, which did.
    """
    first, site = rows.sites.distinct()
    if len(first) < 2:
        return None
    points = rows.sites.stacked()[first]
    nearest, beside = KDTree(points).query(points, 2)[1][:, 1], []
    for train, test in folds:
        trained = np.bincount(site[train], minlength=len(first)) > 0
        beside.append(trained[site[test]] | trained[nearest[site[test]]])
    if np.concatenate(beside).mean() >= _MIXED:
        return None
    return Folds.from_labels(np.random.default_rng(0).permutation(len(first))[site] % _FOLDS)


def _row_means(rows: Array, values: Array, size: int) -> Array:
    """Average the values of each row; NaN for a row that has none."""
    counts = np.bincount(rows, minlength=size)
    return np.bincount(rows, values, size) / np.where(counts, counts, np.nan)


def _check_regressor(estimator: Any) -> None:
    if isinstance(estimator, type):
        name = estimator.__name__
        raise InputError(f"The estimator is the class {name}. Call it, as in {name}(...).")
    if not all(hasattr(estimator, method) for method in ("fit", "predict", "get_params")):
        raise InputError(
            f"Learner takes a scikit-learn regressor first and the formula second, not "
            f"{estimator!r}. Write Learner(RandomForestRegressor(), 'y ~ a + b')."
        )
    if hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator):
        raise InputError(f"{type(estimator).__name__} is a classifier. Use a regressor.")


def _fitted(estimator: Any, features: Any, y: Array, ranks: Array, rows: Array) -> Any:
    """Fit a clone to some rows, in the order of their ranks."""
    rows = rows[np.argsort(ranks[rows], kind="stable")]
    return clone(estimator).fit(getattr(features, "iloc", features)[rows], y[rows])


def _fold_errors(estimator: Any, features: Any, y: Array, ranks: Array, fold: Pair) -> Pair:
    """Return the test rows of a fold, and their responses minus their predictions."""
    train, test = fold
    fitted = _fitted(estimator, features, y, ranks, train)
    return test, y[test] - _predicted(fitted, getattr(features, "iloc", features)[test])


def _predicted(estimator: Any, features: Any) -> Array:
    if len(features) == 0:
        return np.zeros(0)
    values = np.asarray(estimator.predict(features), dtype=float).reshape(len(features))
    if not np.isfinite(values).all():
        raise InputError(
            f"{type(estimator).__name__} predicted values that are not finite. Check its settings."
        )
    return values
