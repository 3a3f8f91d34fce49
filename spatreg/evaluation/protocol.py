"""Any regressor as cross-validation sees it. Only this module reaches into a model."""

import copy
import inspect
import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Array
from spatreg.data.columns import as_table, find_columns
from spatreg.data.locations import geometry_of
from spatreg.data.schema import ColumnSpec, Schema
from spatreg.errors import FitWarning, InputError, listing
from spatreg.estimators.linear.gls import GLS
from spatreg.estimators.linear.ols import OLS
from spatreg.estimators.linear.terms import as_names
from spatreg.models.base import Model, PredictOptions
from spatreg.models.predictive import Predictive
from spatreg.models.residuals import fields_of
from spatreg.splits.base import Splitter, column_names


@dataclass(frozen=True)
class SpatialContext:
    """Where the rows lie and where the map will be: what models and splitters inherit."""

    coords: Any = None
    crs: Any = None
    target: Any = None

    def completed_by(self, other: Any) -> Self:
        """Fill the gaps from a model or a splitter. A crs goes only with its own coordinates."""
        coords, crs = getattr(other, "coords", None), getattr(other, "crs", None)
        takes_crs = self.crs is None and (self.coords is None or self.is_at(coords))
        return replace(
            self,
            coords=coords if self.coords is None else self.coords,
            crs=crs if takes_crs else self.crs,
            target=getattr(other, "target", None) if self.target is None else self.target,
        )

    def is_at(self, coords: Any) -> bool:
        """Tell whether these are the same coordinate columns."""
        return column_names(self.coords) == column_names(coords)


class SklearnAdapter(Model):
    """A scikit-learn regressor that gets the table as it is, but for its geometry."""

    formula, coords, crs, missing = None, None, None, "drop"

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, X: Any, y: Any = None, *, groups: Array | None = None) -> Self:
        """Fit a copy of the regressor. A search gets the groups, if its folds need them."""
        self._schema = self._new_schema(X)
        observed, self._schema.responses = self._schema.observe(X, y)
        features, extra = self._features(as_table(X)), groups_for(self.estimator, groups)
        self.estimator_ = clone(self.estimator).fit(features, observed, **extra)
        self.n_features_in_ = len(self._schema.columns)
        if hasattr(self.estimator_, "feature_names_in_"):
            self.feature_names_in_ = self.estimator_.feature_names_in_
        return self

    def _new_schema(self, X: Any) -> Schema:
        """Count a row with a gap as incomplete, unless the regressor may cope with it."""
        pipeline = any(name.endswith("steps") for name in self.estimator.get_params())
        tagged = hasattr(self.estimator, "__sklearn_tags__")
        copes = pipeline or (tagged and get_tags(self.estimator).input_tags.allow_nan)
        return Schema(
            X, "1" if copes else None, None, None, ColumnSpec(), type(self.estimator).__name__
        )

    def _features(self, table: pd.DataFrame) -> Any:
        if not self._schema.named:
            return table.to_numpy()
        skipped = getattr(geometry_of(table), "name", None)
        names = [name for name in self._schema.columns if name != skipped]
        return pd.DataFrame(table[list(find_columns(table, names, "The training table"))])

    def _forecast_table(self, X: Any, request: PredictOptions) -> Predictive:
        check_is_fitted(self)
        table = self._schema.table(X)
        gaps = [np.zeros(len(table), dtype=bool), *self._schema.incomplete(table).values()]
        rows = np.flatnonzero(~np.any(gaps, axis=0))
        if len(rows) == 0:
            return Predictive(np.full(len(table), np.nan))
        features, estimator = self._features(table.iloc[rows]), self.estimator_
        last = estimator[-1] if hasattr(estimator, "steps") else estimator
        if request.trend:
            parts = [estimator.predict_trend(features)]
        elif request.se and "return_std" in inspect.signature(last.predict).parameters:
            parts = estimator.predict(features, return_std=True)
        else:
            parts = [estimator.predict(features)]
        centre, *scale = (np.asarray(part, dtype=float).reshape(len(rows)) for part in parts)
        predictive = Predictive(centre, scale[0] if scale else None)
        return Predictive.gather([(rows, predictive)], len(table))


def model_of(estimator: Any) -> Model:
    """Return the model that reads the table: itself, the one that a search tunes, or a wrapper."""
    if isinstance(estimator, type):
        name = estimator.__name__
        raise InputError(f"The model is the class {name}. Call it, as in {name}(...).")
    if not (hasattr(estimator, "fit") and hasattr(estimator, "get_params")):
        raise InputError(f"A model must be a scikit-learn regressor, not {estimator!r}.")
    if isinstance(estimator, Model):
        return estimator
    if hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator):
        raise InputError(f"{type(estimator).__name__} is a classifier. Use a regressor.")
    tuned = getattr(estimator, "estimator", None) if hasattr(estimator, "refit") else None
    return tuned if isinstance(tuned, Model) else SklearnAdapter(estimator)


def groups_for(estimator: object, groups: Array | None) -> dict[str, Array]:
    """Return the groups as an argument of `fit`, if the estimator makes folds that read them."""
    if groups is None or not hasattr(estimator, "fit"):
        return {}
    parameters = inspect.signature(estimator.fit).parameters
    if "groups" in parameters:
        return {"groups": groups}
    cv = getattr(estimator, "cv", None)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    if not (takes_any and hasattr(cv, "split")):
        return {}
    # The splitters of scikit-learn declare whether they read groups, and warn of needless ones.
    declares = hasattr(cv, "get_metadata_routing") and not isinstance(cv, Splitter)
    reads = not declares or get_routing_for_object(cv).consumes("split", ["groups"])
    return {"groups": groups} if reads else {}


def placed(estimator: Any, given: SpatialContext, found: SpatialContext) -> Any:
    """Return an unfitted copy with its gaps filled.

    `given` is the caller's word, and `found` adds that of other models and splitters. Their crs
    comes only with their coordinates, since it would change the units of the model's own lengths.
    """
    if isinstance(model := model_of(estimator), SklearnAdapter):
        return model
    twin = clone(estimator)
    model = model_of(twin)
    place = found if model.coords is None and found.coords is not None else given
    if model.coords is None or place.coords is None or place.is_at(model.coords):
        model.coords = place.coords if model.coords is None else model.coords
        model.crs = place.crs if model.crs is None else model.crs
    if getattr(model, "target", False) is None:
        model.set_params(target=found.target)
    if twin is not model and isinstance(getattr(twin, "cv", None), Splitter):
        twin.cv = twin.cv.inherit(**vars(found))
    return twin


def columns_of(model: Model) -> ColumnSpec:
    """Return what a model reads from a table, having checked its arguments."""
    return model._columns()


def schema_of(model: Model, X: Any = None) -> Schema:
    """Return how a model would read this table, or with none, how it read its training table."""
    return model._schema if X is None else model._new_schema(X)


def forecast_of(model: Model, X: Any, request: PredictOptions) -> Predictive:
    """Return a fitted model's predictive distribution for every row of a table."""
    return model._forecast_table(X, request)


def take(data: Any, rows: Array) -> Any:
    """Select rows by position from a table, an array or None."""
    return None if data is None else getattr(data, "iloc", data)[rows]


@dataclass(frozen=True, eq=False)
class CVModel:
    """An unfitted regressor with its data. Rows are given by their positions in `X`.

    Attributes
    ----------
    estimator : regressor
    X : DataFrame or ndarray
    y : Series, DataFrame, ndarray or None
    schema : Schema
    observed : ndarray
        The response that is scored.
    response : str
        Its name.
    column : int or None
        Its position, if the model has several.
    groups : ndarray or None
        For the folds of a search.
    """

    estimator: Any
    X: Any
    y: Any
    schema: Schema
    observed: Array
    response: str
    column: int | None
    groups: Array | None = None

    @classmethod
    def read(cls, estimator: Any, X: Any, y: Any, response: str | None) -> Self:
        """Read the response and check the columns, for an estimator that `placed` returned."""
        model = model_of(estimator)
        if isinstance(model, SklearnAdapter) and y is None:
            raise InputError(
                f"{type(model.estimator).__name__} has no formula, so it needs y and takes every "
                "column as a predictor. Pass y, or wrap it: sr.Learner(regressor, 'y ~ a + b')."
            )
        X = _without_response(model, X, y)
        schema = model._new_schema(X)
        observed, names = schema.observe(X, y)
        if (settled := schema.settled_formula) is not None:  # Every fold keeps one response.
            owner: Any = model
            while "formula" not in vars(owner):
                owner = model_of(owner.model)
            owner.formula = settled
        y = observed if y is None and estimator is not model else y
        if (len(names) > 1 or (response is not None and y is None)) and response not in names:
            raise InputError(
                f"{schema.user} predicts {listing(names)}, and one response is scored at a time. "
                f"Name it, as in response={names[0]!r}."
            )
        if observed.ndim == 1:
            return cls(estimator, X, y, schema, observed, names[0], None)
        column = names.index(response) if response in names else 0
        return cls(estimator, X, y, schema, observed[:, column], names[column], column)

    @property
    def has_closed_form(self) -> bool:
        """Whether one fit may serve every fold."""
        model = self.estimator
        return isinstance(model, Model) and type(model)._held_out is not Model._held_out

    def offers(self, method: str) -> bool:
        """Tell whether the user's regressor has this method."""
        model = model_of(self.estimator)
        return hasattr(model.estimator if isinstance(model, SklearnAdapter) else model, method)

    def gaps(self) -> dict[str, Array]:
        """Return, for each column with gaps that the model reads, which rows lack it."""
        return self.schema.gaps(self.schema.table(self.X), *self.schema.observe(self.X, self.y))

    def on(self, rows: Array) -> Self:
        """Keep only some rows."""
        X, y, groups = (take(part, rows) for part in (self.X, self.y, self.groups))
        return replace(self, X=X, y=y, observed=self.observed[rows], groups=groups)

    def fields(self) -> pd.Series | None:
        """Return each row's level of `by`, if the model has a field for each."""
        model = model_of(self.estimator)
        while hasattr(model, "model"):
            model = model_of(model.model)
        return fields_of(model, self.schema.table(self.X)) if hasattr(model, "by") else None

    def linear_trend(self) -> Array | None:
        """Return the columns of the formula, if the model predicts by their linear fit alone."""
        model = self.estimator
        plain = type(model) is GLS and not (as_names(model.random) or as_names(model.ridge))
        if not (plain or isinstance(model, OLS)):
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # The fits have issued them.
            return copy.deepcopy(self.schema).learn(self.X, self.y, "drop").x

    def factor_codes(self) -> dict[Any, Array]:
        """Return the level of each row, which must be complete, in each factor and each cross."""
        if isinstance(self.estimator, SklearnAdapter):
            return {}
        table = self.schema.predictors(self.schema.table(self.X))
        design = copy.deepcopy(self.schema.design)
        design.learn(table)
        return design.factor_codes(table)

    def fit(self, rows: Array | None = None) -> Model:
        """Fit a copy to some rows, by default all."""
        part = self if rows is None else self.on(rows)
        extra = groups_for(self.estimator, part.groups)
        fitted = clone(self.estimator).fit(part.X, part.y, **extra)
        return fitted if isinstance(fitted, Model) else fitted.best_estimator_

    def refitted(self, request: PredictOptions, fold: tuple[Array, Array]) -> Predictive:
        """Fit to the training rows of a fold, and predict its test rows."""
        train, test = fold
        return self._scored(self.fit(train)._forecast_table(take(self.X, test), request))

    def closed_form(
        self, fitted: Model, request: PredictOptions, fold: tuple[Array, Array]
    ) -> Predictive | None:
        """Predict a fold from the fit to all rows; None if it must be refitted."""
        train, test = fold
        ascending = (train[1:] > train[:-1]).all()
        if not ascending and np.bincount(train).max() > 1:
            return None
        predictive = fitted._held_out(train, test, request)
        return None if predictive is None else self._scored(predictive)

    def each_alone(self, fitted: Model, request: PredictOptions) -> Predictive | None:
        """Predict every row from all the others; None if the model has no way to do it at once."""
        return fitted._each_held_out(request)

    def _scored(self, predictive: Predictive) -> Predictive:
        if predictive.centre.ndim == 1:
            return predictive
        wide = {name: part for name, part in vars(predictive).items() if np.ndim(part) == 2}
        return replace(predictive, **{name: part[:, self.column] for name, part in wide.items()})


def _without_response(model: Model, X: Any, y: Any) -> Any:
    """Hide the column that `y` came from, which would otherwise be taken for a predictor."""
    names_own = isinstance(model.formula, str) and model.formula.rpartition("~")[0].strip()
    if names_own or not (isinstance(X, pd.DataFrame) and isinstance(y, pd.Series)):
        return X
    if y.name not in X.columns or not X[y.name].equals(y) or X.shape[1] == 1:
        return X
    if model.coords is not None:
        model.coords = find_columns(X, model.coords, "coords")
    return X.drop(columns=[y.name])
