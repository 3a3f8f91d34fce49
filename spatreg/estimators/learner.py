"""Any scikit-learn regressor behind the common interface, with optional residual kriging."""

import numbers
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator, RegressorMixin, clone, is_classifier
from sklearn.model_selection import KFold

from spatreg._types import Columns, Crs, Indices, Matrix, Vector
from spatreg.cov._families import CovarianceLike, as_covariance
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.targets import Target
from spatreg.errors import InputError
from spatreg.estimators.linear.estimation import fit_field
from spatreg.estimators.linear.fit import LinearFit
from spatreg.estimators.linear.terms import columns_of, error_terms
from spatreg.estimators.report.calls import Reported
from spatreg.models.fit import Fit, State
from spatreg.models.predictive import Predictive
from spatreg.parallel import map_folds
from spatreg.solvers.factor import PredictOptions
from spatreg.splits.base import Folds, Pair, Splitter, label_ranks
from spatreg.splits.order import row_ranks
from spatreg.splits.plain import RandomKFold
from spatreg.splits.resolve import Scheme, make_folds, resolve_cv

_FOLDS = 5
#: Folds are apart if fewer test rows than this share have their nearest site in training.
_MIXED = 0.6
#: LightGBM and XGBoost refuse these in the name of a column.
_RESERVED = re.compile(r'[\[\]<>{}":,]')


class Learner(Reported):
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

    Examples
    --------
    >>> import spatreg as sr
    >>> from sklearn.linear_model import Ridge
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.Learner(Ridge(), "log(zinc) ~ dist + elev", coords=("x", "y"), krige=True)
    >>> model.fit(soil).predict(soil[:2]).round(1)
    array([6.9, 7. ])
    """

    _offers = frozenset({"trend", "residuals"})

    def __init__(
        self,
        estimator: BaseEstimator,
        formula: str | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        missing: str = "drop",
        krige: bool = False,
        cv: Scheme | None = None,
        target: Target = None,
        covariance: CovarianceLike = "exponential",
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
        return replace(needs if self.krige else ColumnSpec(), for_distance=True)

    def _fit(self, frame: ModelFrame, state: State) -> "LearnerFit":
        if len(frame) == 1:
            raise InputError("Too few rows: 1 sample cannot give an out-of-fold error. Add rows.")
        if frame.x.shape[1] == 0:
            raise InputError("Learner needs a predictor. Name some in the formula, or use SLM.")
        schema = self._schema
        names = [_RESERVED.sub("_", n) for n in schema.design.names] if schema.named else None
        state = state or self._train(frame, names)
        self.estimator_, self.cv_rmse_ = state["estimator"], state["cv_rmse"]
        fit = LearnerFit(frame, self.estimator_, names, self.cv_rmse_, state["errors"])
        if self.krige:
            fit.kriged = errors = state["kriged"]
            known = np.flatnonzero(~np.isnan(errors))
            data = frame.take(known), np.ones((len(known), 1)), errors[known]
            fit.field = field = fit_field(*data, self.covariance, self.nugget, state.get("field"))
            self.covariance_ = field.gls.structure.covariance(field.gls.theta)
            self.nugget_, self.converged_ = field.gls.nugget, field.converged
        return fit

    def _train(self, frame: ModelFrame, names: list[str] | None) -> State:
        """Fit the regressor to all rows, and find its out-of-fold errors."""
        folds, schema = self._folds(frame), self._schema
        coords = None if schema.locator is None else schema.locator.columns
        if hasattr(self.cv, "split") and not isinstance(self.cv, Splitter):
            ranks = label_ranks(schema.training)
        else:
            ranks = row_ranks(schema.training, coords, self.crs, schema.design.variables)
        training = _Training(clone(self.estimator), frame.x, names, frame.y, ranks)
        estimator = training.fitted(np.arange(len(frame)))
        tested, errors = self._out_of_fold(training, folds)
        weights = None if folds.weights is None else folds.weights[tested]
        rmse = float(np.sqrt(np.average(errors**2, weights=weights)))
        kriged = errors = _row_means(tested, errors, len(frame))
        if self.krige and not _is_random(self.cv) and (mixed := _mixed(frame, folds)):
            kriged = _row_means(*self._out_of_fold(training, mixed), len(frame))
        return {"estimator": estimator, "cv_rmse": rmse, "errors": errors, "kriged": kriged}

    def _out_of_fold(self, training: "_Training", folds: Folds) -> tuple[Indices, Vector]:
        outcomes = map_folds(training.errors, folds, self.n_jobs, self.progress)
        tested, errors = map(np.concatenate, zip(*(o.result() for o in outcomes), strict=True))
        return tested, errors

    def _folds(self, frame: ModelFrame) -> Folds:
        cv = min(_FOLDS, len(frame)) if self.cv is None else self.cv
        table, locator = self._schema.training, self._schema.locator
        splitter = resolve_cv(
            cv,
            coords=None if locator is None else locator.columns,
            crs=self.crs,
            target=self.target,
            features=self._schema.design.variables,
            order_by=self._schema.design.variables,
        )
        return make_folds(splitter, table, frame.y)


@dataclass(eq=False)
class LearnerFit(Fit):
    """A fitted regressor with its out-of-fold errors, and perhaps their kriging.

    Attributes
    ----------
    frame : ModelFrame
    estimator : regressor
    names : list of str or None
        Of its columns, if it takes a table.
    cv_rmse : float
    errors : ndarray of shape (n,)
        Each row's mean out-of-fold error; NaN if no fold tests it.
    kriged, field : ndarray of shape (n,) and LinearFit, or None
        The errors that are kriged, and the fit to them.
    """

    frame: ModelFrame
    estimator: BaseEstimator
    names: list[str] | None
    cv_rmse: float
    errors: Vector
    kriged: Vector | None = None
    field: LinearFit | None = None

    residual_kinds = ("raw", "out_of_fold")

    def state(self) -> State:
        """Return the regressor, its errors, and their covariance parameters."""
        state = {"estimator": self.estimator, "cv_rmse": self.cv_rmse, "errors": self.errors}
        if self.field is None:
            return state
        return state | {"kriged": self.kriged, "field": self.field.state()}

    def predict(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        """Predict some complete rows."""
        mean = _predicted(self.estimator, frame.x, self.names)
        if self.field is not None and not options.trend:
            kriged = self.field.predict(replace(frame, x=np.ones((len(frame), 1))), options)
            return replace(kriged, location=mean + kriged.location)
        if options.se and not options.noise:
            raise InputError(
                "Out-of-fold errors say nothing about the noise-free surface. Use "
                "kind='observation', or krige=True."
            )
        return Predictive(mean, np.full(len(frame), self.cv_rmse) if options.se else None)

    def residuals(self, kind: str) -> Vector:
        """Return the errors of the regressor, fitted to all rows or out of fold."""
        return self.errors if kind == "out_of_fold" else super().residuals(kind)


def _is_random(cv: object) -> bool:
    """Tell whether folds deal rows at random. With few folds, these can seem to be apart."""
    if isinstance(cv, str):
        return cv == "random"
    shuffled = isinstance(cv, KFold) and cv.shuffle
    return shuffled or isinstance(cv, numbers.Integral | RandomKFold | None)


def _mixed(frame: ModelFrame, folds: Folds) -> Folds | None:
    """Return random folds of sites, if `folds` keep the test rows away from the training rows.

    The errors of fits that never saw a region are not those of the final fit, which did.
    """
    first, site = frame.sites.distinct()
    if len(first) < 2:
        return None
    points = frame.sites.stacked()[first]
    nearest, beside = KDTree(points).query(points, 2)[1][:, 1], []
    for train, test in folds:
        trained = np.bincount(site[train], minlength=len(first)) > 0
        beside.append(trained[site[test]] | trained[nearest[site[test]]])
    if np.concatenate(beside).mean() >= _MIXED:
        return None
    return Folds.from_labels(np.random.default_rng(0).permutation(len(first))[site] % _FOLDS)


def _row_means(rows: Indices, values: Vector, size: int) -> Vector:
    """Average the values of each row; NaN for a row that has none."""
    counts = np.bincount(rows, minlength=size)
    return np.bincount(rows, values, size) / np.where(counts, counts, np.nan)


def _check_regressor(estimator: object) -> None:
    if isinstance(estimator, type):
        name = estimator.__name__
        raise InputError(f"The estimator is the class {name}. Call it, as in {name}(...).")
    # A stack of regressors shows its predict method only once it has a final estimator.
    predicts = hasattr(estimator, "predict") or isinstance(estimator, RegressorMixin)
    if not (predicts and hasattr(estimator, "fit") and hasattr(estimator, "get_params")):
        raise InputError(
            f"Learner takes a scikit-learn regressor first and the formula second, not "
            f"{estimator!r}. Write Learner(RandomForestRegressor(), 'y ~ a + b')."
        )
    if hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator):
        raise InputError(f"{type(estimator).__name__} is a classifier. Use a regressor.")


@dataclass(frozen=True)
class _Training:
    """An unfitted regressor and its data. It is given rows in the order of their `ranks`."""

    estimator: BaseEstimator
    x: Matrix
    names: list[str] | None
    y: Vector
    ranks: Indices

    def fitted(self, rows: Indices) -> BaseEstimator:
        """Fit a clone to some rows."""
        rows = rows[np.argsort(self.ranks[rows], kind="stable")]
        return clone(self.estimator).fit(_features(self.x[rows], self.names), self.y[rows])

    def errors(self, fold: Pair) -> tuple[Indices, Vector]:
        """Return the test rows of a fold, and their responses minus their predictions."""
        train, test = fold
        return test, self.y[test] - _predicted(self.fitted(train), self.x[test], self.names)


def _features(x: Matrix, names: list[str] | None) -> Matrix | pd.DataFrame:
    return x if names is None else pd.DataFrame(x, columns=names)


def _predicted(estimator: BaseEstimator, x: Matrix, names: list[str] | None) -> Vector:
    if len(x) == 0:
        return np.zeros(0)
    values = np.asarray(estimator.predict(_features(x, names)), dtype=float).reshape(len(x))
    if not np.isfinite(values).all():
        raise InputError(
            f"{type(estimator).__name__} predicted values that are not finite. Check its settings."
        )
    return values
