"""Any scikit-learn regressor, or a search over one of this library's, as a `Model`."""

import inspect
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import get_routing_for_object

from spatreg._types import Indices, Table
from spatreg.cov.sites import COORDS, Sites
from spatreg.data.columns import as_table, find_columns
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.locations import geometry_of
from spatreg.data.schema import Schema
from spatreg.errors import InputError
from spatreg.models.base import Model
from spatreg.models.fit import Fit, State
from spatreg.models.predictive import Predictive
from spatreg.solvers.factor import PredictOptions
from spatreg.splits.base import Splitter


@dataclass(frozen=True, kw_only=True)
class _RawFrame(ModelFrame):
    """Rows that keep the user's own columns, in `features`. Their `x` has none."""

    features: Table


class _RawSchema(Schema):
    """Hands on a table as it is, but for its geometry."""

    def read(self, table: pd.DataFrame, measured: bool = False) -> _RawFrame:
        gaps = [np.zeros(len(table), dtype=bool), *self.incomplete(table).values()]
        rows = np.flatnonzero(~np.any(gaps, axis=0))
        return self.frame(table.iloc[rows], rows)

    def frame(self, table: pd.DataFrame, positions: Indices) -> _RawFrame:
        features: Table
        if self.named:
            skipped = getattr(geometry_of(table), "name", None)
            names = [name for name in self.columns if name != skipped]
            features = pd.DataFrame(table[list(find_columns(table, names, "The training table"))])
        else:
            features = table.to_numpy()
        empty = np.zeros((len(table), 0))
        return _RawFrame(empty, Sites({COORDS: empty}), positions, table.index, features=features)


@dataclass(eq=False)
class SklearnFit(Fit):
    """A fitted scikit-learn regressor."""

    frame: ModelFrame
    estimator: BaseEstimator

    def predict(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        """Predict some rows, with standard errors if the regressor has them."""
        features, estimator = cast(_RawFrame, frame).features, self.estimator
        last = estimator[-1] if hasattr(estimator, "steps") else estimator
        with_se = options.se and "return_std" in inspect.signature(last.predict).parameters
        if len(frame) == 0:
            parts = [np.zeros(0)] * (1 + (with_se and not options.trend))
        elif options.trend:
            parts = [estimator.predict_trend(features)]
        elif with_se:
            parts = estimator.predict(features, return_std=True)
        else:
            parts = [estimator.predict(features)]
        location, *scale = (np.asarray(part, dtype=float).reshape(len(frame)) for part in parts)
        return Predictive(location, scale[0] if scale else None)

    def state(self) -> State:
        """Return the regressor."""
        return {"estimator": self.estimator}


class SklearnAdapter(Model):
    """A scikit-learn regressor that gets the table as it is, but for its geometry."""

    formula, coords, crs, missing = None, None, None, "drop"

    def __init__(self, estimator: BaseEstimator) -> None:
        self.estimator = estimator

    def fit(self, X: Table, y: ArrayLike | None = None, *, groups: ArrayLike | None = None) -> Self:
        """Fit a copy of the regressor. A search gets the groups, if its folds need them."""
        return self._learn(X, y, {}, groups)

    def _learn(
        self, X: Table, y: ArrayLike | None, state: State, groups: ArrayLike | None = None
    ) -> Self:
        schema = self._schema = self._new_schema(X)
        observed, schema.responses = schema.observe(X, y)
        schema.training = as_table(X)
        frame = replace(schema.frame(schema.training, np.arange(len(observed))), y=observed)
        if state:
            self.estimator_ = state["estimator"]
        else:
            extra = groups_for(self.estimator, groups)
            self.estimator_ = clone(self.estimator).fit(frame.features, observed, **extra)
        self._fitted = SklearnFit(frame, self.estimator_)
        self.n_features_in_ = len(schema.columns)
        if hasattr(self.estimator_, "feature_names_in_"):
            self.feature_names_in_ = self.estimator_.feature_names_in_
        return self

    def _new_schema(self, X: Table) -> _RawSchema:
        """Count a row with a gap as incomplete, unless the regressor may cope with it."""
        pipeline = any(name.endswith("steps") for name in self.estimator.get_params())
        tagged = hasattr(self.estimator, "__sklearn_tags__")
        copes = pipeline or (tagged and get_tags(self.estimator).input_tags.allow_nan)
        return _RawSchema(
            X, "1" if copes else None, None, None, ColumnSpec(), type(self.estimator).__name__
        )


def model_of(estimator: BaseEstimator) -> Model:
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


def groups_for(estimator: BaseEstimator, groups: ArrayLike | None) -> dict[str, ArrayLike]:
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


def unwrapped(model: BaseEstimator) -> BaseEstimator:
    """Return the user's own regressor, if this is its adapter."""
    return model.estimator if isinstance(model, SklearnAdapter) else model
