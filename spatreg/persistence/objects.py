"""The classes that a file may name, and the arguments that make each object again."""

import contextlib
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import Bunch

import spatreg as sr
from spatreg import cov, distances, priors, splits, variance
from spatreg._types import Array
from spatreg.cov._levels import LevelCovariance
from spatreg.distances._streets import Streets
from spatreg.errors import warn
from spatreg.models.base import Model
from spatreg.models.fit import State
from spatreg.models.source import Source
from spatreg.persistence.kinds import Kind, object_array
from spatreg.solvers.factor import PredictOptions
from spatreg.splits.base import Folds
from spatreg.splits.plain import LeaveOneOut
from spatreg.splits.resolve import GivenFolds

MODELS: dict[str, type[Model]] = {
    name: getattr(sr, name)
    for name in (
        *("OLS", "GLS", "SLM", "Kriging", "KNN", "SAR", "GAM", "AdditiveModel", "EigenFilter"),
        *("GLSElasticNet", "BasisElasticNet", "Learner", "Calibrated", "GLMM"),
    )
}
_OTHERS: tuple[type, ...] = (
    *(cov.Exponential, cov.Gaussian, cov.Spherical, cov.Cubic, cov.Wave, cov.Cauchy, cov.Matern),
    *(cov.AR1, cov.Sum, cov.Product, splits.RandomKFold, splits.BlockKFold, splits.KNNDM),
    *(splits.NNDM, splits.DeadZone, splits.RandomRemoval, splits.LeaveLocationOut, LeaveOneOut),
    *(splits.LocationBootstrap, splits.SpaceTimeSplit, GivenFolds, distances.Euclidean),
    *(distances.Network, distances.Precomputed, distances.Combined, Streets),
    *(cov.Identity, cov.Diagonal, cov.Unstructured, cov.FactorAnalytic, cov.Known, cov.CAR),
    *(variance.Power, variance.ByLevel, priors.PC),
)
CLASSES: dict[str, type] = {**MODELS, **{each.__name__: each for each in _OTHERS}}


class Saved(NamedTuple):
    """A fitted model as a file holds it. Nothing in it has been evaluated."""

    name: str
    source: Source
    state: State
    #: What `some_predictions` gave when it was saved.
    check: Array | None = None


def arguments_of(name: str, attributes: Mapping[str, Any]) -> dict[str, object]:
    """Return the arguments of a class in `CLASSES`, from the attributes of one of its objects."""
    known = inspect.signature(CLASSES[name]).parameters
    arguments = {key: attributes[key] for key in known if key in attributes}
    if name == "Network":
        arguments["graph"] = attributes["_streets"]
    if name == "ByLevel":
        arguments["ratios"] = attributes["_ratios"]
    if name == "Precomputed" and attributes["_anonymous"]:
        arguments["ids"] = None
    return arguments


def replaced(value: Any, replace: Callable[[Any], Any]) -> Any:
    """Apply a function to all that lists, dicts and estimators hold, and leave the originals."""
    if (other := replace(value)) is not value:
        return other
    if type(value) in (list, tuple):
        return type(value)(replaced(item, replace) for item in value)
    if type(value) in (dict, Bunch):
        items = {key: replaced(item, replace) for key, item in value.items()}
        return items if type(value) is dict else Bunch(**items)
    if isinstance(value, np.ndarray) and value.dtype == object:
        twin = value.copy()
        np.asarray(twin).flat[:] = object_array(
            replaced(np.asarray(value).ravel().tolist(), replace)
        )
        return twin
    if isinstance(value, BaseEstimator):
        estimator = object.__new__(type(value))
        vars(estimator).update(replaced(vars(value), replace))
        return estimator
    return value


def rebuilt(saved: Saved) -> Model:
    """Fit a model from its estimates. Its warnings were given when it was first fitted."""
    arguments, table, named, y = saved.source
    state = replaced(saved.state, lambda part: rebuilt(part) if isinstance(part, Saved) else part)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = MODELS[saved.name](**arguments)
        model._learn(table if named else table.to_numpy(), y, state)
    if saved.check is not None and (found := some_predictions(model)) is not None:
        slack = 1e-6 * np.abs(np.nan_to_num(saved.check)).max(initial=0)
        if not np.allclose(found, saved.check, rtol=0, atol=slack, equal_nan=True):
            warn(
                f"This {saved.name} does not predict as it did when it was saved: it differs by up "
                f"to {np.abs(found - saved.check).max():.3g} at its own rows. A package that it "
                "rests on may have changed. Fit it anew."
            )
    return model


def some_predictions(model: Model) -> Array | None:
    """Predict a few of the training rows; None for a model that cannot take them apart."""
    table = model._schema.training
    # A foreign regressor may raise anything, as at the blank rows of one from an early pickle.
    with warnings.catch_warnings(), contextlib.suppress(Exception):
        warnings.simplefilter("ignore")
        return model._predict_table(table.iloc[:: 1 + len(table) // 16], PredictOptions()).location
    return None


class _Exactly(Kind):
    def takes(self, value: object) -> bool:
        """Leave out subclasses, which may do anything."""
        return type(value) is self.holds


def _object_parts(name: str, value: object) -> dict[str, object]:
    if isinstance(value, LevelCovariance):
        return value.arguments()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return arguments_of(name, vars(value))


def _object(name: str, arguments: dict[str, Any]) -> object:
    return CLASSES[name](**arguments)


def _saved_parts(saved: Saved) -> dict[str, object]:
    estimates = {"state": saved.state, "check": saved.check}
    return {"class": saved.name, **saved.source._asdict(), **estimates}


def _saved(parts: dict[str, Any]) -> Saved:
    source = Source(parts["arguments"], parts["table"], parts["named"], parts["y"])
    return Saved(parts["class"], source, parts["state"], parts["check"])


def _graph(parts: list[Any]) -> object:
    from libpysal.graph import Graph

    return Graph(parts[0], parts[1], is_sorted=True)


def _weights(parts: list[Any]) -> object:
    from libpysal.weights import W

    return W(parts[0], parts[1], id_order=parts[2], silence_warnings=True)


def _sparse_weights(parts: list[Any]) -> object:
    from libpysal.weights import WSP

    return WSP(sparse.csr_matrix(parts[0]), parts[1])


OBJECTS: dict[str, Kind] = {
    "fitted": Kind(
        Saved,
        _saved_parts,
        _saved,
    ),
    **{
        name: _Exactly(each, partial(_object_parts, name), partial(_object, name))
        for name, each in CLASSES.items()
    },
    "Graph": Kind("libpysal.Graph", lambda g: [pd.Series(g.adjacency), g.transformation], _graph),
    "W": Kind("libpysal.W", lambda w: [dict(w.neighbors), dict(w.weights), w.id_order], _weights),
    "WSP": Kind("libpysal.WSP", lambda w: [w.sparse, w.id_order], _sparse_weights),
    "folds": Kind(Folds, list, list),
    "used up": Kind(Iterator, lambda _: None, lambda _: []),
}
