"""The first step of cross-validation: regressors, and the rows that all of them can use."""

import copy
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone

from spatreg._types import Array, Columns, Crs, Indices, Mask, Matrix, Table, Vector
from spatreg.data.columns import aligned, as_table, column, computed, find_columns
from spatreg.data.locations import Locator, geometry_of
from spatreg.data.schema import Schema, complete_positions
from spatreg.data.targets import Target
from spatreg.errors import FitWarning, InputError, listing
from spatreg.evaluation.adapter import SklearnAdapter, groups_for, model_of, unwrapped
from spatreg.models.base import Model, columns_of, offers, schema_of
from spatreg.models.diagnosis import fields_of
from spatreg.splits.base import Splitter, column_names

#: A value for each row, or the name of the column that holds them.
PerRow = ArrayLike | str | None
_Rows = TypeVar("_Rows")


@dataclass(frozen=True)
class SpatialContext:
    """Where the rows lie and where the map will be: what models and splitters inherit."""

    coords: Columns = None
    crs: Crs = None
    target: Target = None

    def completed_by(self, other: object) -> Self:
        """Fill the gaps from a model or a splitter. A crs goes only with its own coordinates."""
        coords, crs = getattr(other, "coords", None), getattr(other, "crs", None)
        takes_crs = self.crs is None and (self.coords is None or self.is_at(coords))
        return replace(
            self,
            coords=coords if self.coords is None else self.coords,
            crs=crs if takes_crs else self.crs,
            target=getattr(other, "target", None) if self.target is None else self.target,
        )

    def is_at(self, coords: Columns) -> bool:
        """Tell whether these are the same coordinate columns."""
        return column_names(self.coords) == column_names(coords)


def placed(estimator: BaseEstimator, given: SpatialContext, found: SpatialContext) -> BaseEstimator:
    """Return an unfitted copy with its gaps filled.

    `given` is the caller's word, and `found` adds that of other models and splitters. Their crs
    comes only with their coordinates, since it would change the units of the model's own lengths.
    """
    if isinstance(model := model_of(estimator), SklearnAdapter):
        return model
    copied = clone(estimator)
    model = model_of(copied)
    context = found if model.coords is None and found.coords is not None else given
    if model.coords is None or context.coords is None or context.is_at(model.coords):
        model.coords = context.coords if model.coords is None else model.coords
        model.crs = context.crs if model.crs is None else model.crs
    if getattr(model, "target", False) is None:
        model.set_params(target=found.target)
    if copied is not model and isinstance(getattr(copied, "cv", None), Splitter):
        copied.cv = copied.cv.inherit(**vars(found))
    return copied


def take(data: _Rows, rows: Indices) -> _Rows:
    """Select rows by position from a table, an array or None."""
    indexer: Any = getattr(data, "iloc", data)
    return data if data is None else indexer[rows]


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

    estimator: BaseEstimator
    X: Table
    y: ArrayLike | None
    schema: Schema
    observed: Vector
    response: str
    column: int | None
    groups: ArrayLike | None = None

    @classmethod
    def read(
        cls, estimator: BaseEstimator, X: Table, y: ArrayLike | None, response: str | None
    ) -> Self:
        """Read the response and check the columns, for an estimator that `placed` returned."""
        model = model_of(estimator)
        if isinstance(model, SklearnAdapter) and y is None:
            raise InputError(
                f"{type(model.estimator).__name__} has no formula, so it needs y and takes every "
                "column as a predictor. Pass y, or wrap it: sr.Learner(regressor, 'y ~ a + b')."
            )
        X = _without_response(model, X, y)
        schema = schema_of(model, X)
        observed, names = schema.observe(X, y)
        if (settled := schema.settled_formula) is not None:  # Every fold keeps one response.
            _set_formula(model, settled)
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

    def has(self, method: str) -> bool:
        """Tell whether the user's regressor has this method."""
        return hasattr(unwrapped(model_of(self.estimator)), method)

    def gaps(self) -> dict[str, Mask]:
        """Return, for each column with gaps that the model reads, which rows lack it."""
        return self.schema.gaps(self.schema.table(self.X), *self.schema.observe(self.X, self.y))

    def on(self, rows: Indices) -> Self:
        """Keep only some rows."""
        X, y, groups = (take(part, rows) for part in (self.X, self.y, self.groups))
        return replace(self, X=X, y=y, observed=self.observed[rows], groups=groups)

    def fields(self) -> pd.Series | None:
        """Return each row's level of `by`, if the model has a field for each."""
        return fields_of(self.schema, self.schema.table(self.X))

    def linear_trend(self) -> Matrix | None:
        """Return the columns of the formula, if the model predicts by their linear fit alone."""
        effects = (getattr(self.estimator, name, None) for name in ("random", "ridge"))
        unequal = self.schema.precision or getattr(self.estimator, "variance", None)
        if (
            unequal
            or self.schema.terms.random
            or self.schema.terms.offset
            or not offers(self.estimator, "regression")
            or any(e is not None and column_names(e) for e in effects)
        ):
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # The fits have issued them.
            return copy.deepcopy(self.schema).learn(self.X, self.y, "drop").x

    def factor_codes(self) -> dict[Hashable, Indices]:
        """Return the level of each row, which must be complete, in each factor and each cross."""
        if isinstance(self.estimator, SklearnAdapter):
            return {}
        table = self.schema.predictors(self.schema.table(self.X))
        design = copy.deepcopy(self.schema.design)
        design.learn(table)
        return design.factor_codes(table)

    def fit(self) -> BaseEstimator:
        """Fit a copy of the regressor. `fitted_model` finds the model in it."""
        return clone(self.estimator).fit(self.X, self.y, **groups_for(self.estimator, self.groups))


def fitted_model(fitted: BaseEstimator) -> Model:
    """Return a fitted model, or the one that a search has chosen."""
    return fitted if isinstance(fitted, Model) else fitted.best_estimator_


def _set_formula(model: Model, formula: str | None) -> None:
    """Give a model a formula, or if it wraps another, give it to that one."""
    owner: BaseEstimator = model
    while "formula" not in vars(owner):
        owner = model_of(owner.model)
    owner.formula = formula


class CVData:
    """Regressors that share a response, on the rows that are complete for all of them.

    Attributes
    ----------
    models : dict
        The regressors by name, each holding the complete rows.
    context : SpatialContext
    locator : Locator or None
    whole : DataFrame
        The user's table.
    kept : ndarray
        The positions of the complete rows in it.
    table : DataFrame
        Those rows.
    observed, groups : ndarray
    response : str
    """

    def __init__(
        self,
        estimators: Mapping[Hashable, BaseEstimator],
        data: Table,
        y: PerRow,
        context: SpatialContext,
        schemes: Collection[object],
        response: str | None = None,
        groups: PerRow = None,
    ) -> None:
        data, y, groups = computed(data, y, groups)
        self.whole = as_table(data, "data")
        named = hasattr(data, "columns") or isinstance(data, Mapping)
        self.indexed = isinstance(data, pd.DataFrame)
        X, y = self.whole if named else self.whole.to_numpy(), self.per_row(y, "y")
        models = [model_of(estimator) for estimator in estimators.values()]
        shared = _settle(context, models)
        self.context = replace(_settle(shared, schemes), target=_settle(context, schemes).target)
        read = {}
        for (name, estimator), model in zip(estimators.items(), models, strict=True):
            # A splitter's coordinates would vanish from the predictors of a model with no formula.
            found = self.context if columns_of(model).located else shared
            estimator = placed(estimator, context, replace(found, target=self.context.target))
            read[name] = CVModel.read(estimator, X, y, response)
        _check_one_response(read)
        gaps = {name: rows for each in read.values() for name, rows in each.gaps().items()}
        self.locator: Locator | None = None
        if self.context.coords is not None or geometry_of(self.whole) is not None:
            self.locator = Locator.learn(self.whole, self.context.coords, self.context.crs, "cv")
            if (lost := np.isnan(self.locator.coordinates(self.whole).sum(axis=1))).any():
                gaps["coordinates"] = lost | gaps.get("coordinates", False)
        strict = any(model.missing == "raise" for model in models)
        self.kept = complete_positions(self.whole.index, gaps, "raise" if strict else "drop")
        self.table = self.whole.iloc[self.kept]
        self.groups = take(self.per_row(groups, "groups"), self.kept)
        self.models = {
            name: replace(each.on(self.kept), groups=self.groups) for name, each in read.items()
        }
        first = next(iter(self.models.values()))
        self.observed, self.response = first.observed, first.response

    def per_row(self, values: PerRow, argument: str) -> pd.Series | pd.DataFrame | Array | None:
        """Return a column's name or per-row values as values in the order of the user's table."""
        if isinstance(values, str):
            return column(self.whole, values)
        return None if values is None else aligned(values, self.whole, argument, self.indexed)


def _settle(context: SpatialContext, owners: Iterable[object]) -> SpatialContext:
    """Complete a context from models or splitters, and from those that they wrap."""
    for owner in owners:
        context = context.completed_by(owner)
        inner = (getattr(owner, name, None) for name in ("model", "dead_zone", "cv"))
        context = _settle(context, (each for each in inner if each is not None))
    return context


def _check_one_response(models: Mapping[Hashable, CVModel]) -> None:
    (first_name, first), *others = models.items()
    slack = 1e-9 * np.abs(np.nan_to_num(first.observed)).max()
    for name, other in others:
        if not np.allclose(other.observed, first.observed, rtol=1e-9, atol=slack, equal_nan=True):
            raise InputError(
                f"Model {first_name!r} predicts {first.response} and model {name!r} predicts "
                f"{other.response}, so their errors cannot be compared. Give both one response; "
                "SLM(response_transform=...) fits on another scale and answers on this one."
            )


def _without_response(model: Model, X: Table, y: ArrayLike | None) -> Table:
    """Hide the column that `y` came from, which would otherwise be taken for a predictor."""
    names_own = isinstance(model.formula, str) and model.formula.rpartition("~")[0].strip()
    if names_own or not (isinstance(X, pd.DataFrame) and isinstance(y, pd.Series)):
        return X
    if y.name not in X.columns or not X[y.name].equals(y) or X.shape[1] == 1:
        return X
    if model.coords is not None:
        model.coords = find_columns(X, model.coords, "coords")
    return X.drop(columns=[y.name])
