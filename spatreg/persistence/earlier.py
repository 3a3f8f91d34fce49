"""Models of the first layout, whose classes are gone: their data and estimates as a `Saved`.

The attribute names here are those in the pickles, and so never change.
"""

import math
import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor

from spatreg.cov.sites import COORDS
from spatreg.errors import InputError, warn
from spatreg.estimators.knn.distances import column_order, oriented
from spatreg.estimators.knn.ordination import normalizing
from spatreg.estimators.linear.fit import LinearFit
from spatreg.models.base import Model
from spatreg.models.correction import is_gaussian
from spatreg.models.fit import State
from spatreg.models.source import Source
from spatreg.persistence.objects import CLASSES, MODELS, Saved, arguments_of, rebuilt, replaced

_FROM_WORKING = {"variance": float, "angle": math.degrees, "rho": math.tanh}
#: The estimates of these belong to single columns of the design, and not just to their span.
_BY_COLUMN = ("KNN", "Learner", "GLSElasticNet", "BasisElasticNet")


class StandIn:
    """Any object of spatreg or formulaic in a pickle. It keeps its attributes and does nothing."""

    given: tuple[Any, ...] = ()

    def __new__(cls, *given: object, **options: object) -> Self:
        """Keep the fields of a named tuple."""
        self = super().__new__(cls)
        self.given = given
        return self

    def __setstate__(self, state: object) -> None:
        vars(self).update(state if isinstance(state, dict) else {})

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the pickled {type(self).__name__} has no {name}")

    def __call__(self, *given: object) -> None:
        """Do nothing, for a pickled method."""

    def __setitem__(self, key: object, value: object) -> None:
        """Do nothing, for a pickled mapping."""

    def extend(self, items: object) -> None:
        """Do nothing, for a pickled list."""


def converted(value: object) -> Any:
    """Return a value with today's objects in place of its stand-ins."""
    return replaced(value, _converted)


def _converted(old: object) -> object:
    if not isinstance(old, StandIn):
        return old
    if (name := type(old).__name__) not in CLASSES:
        raise InputError(f"The pickle holds a {name}, which cannot be rebuilt. Fit the model anew.")
    if name not in MODELS or "n_features_in_" not in vars(old):
        return CLASSES[name](**_arguments(old))
    model = rebuilt(_saved(old))
    _check_columns(model, old._fitted if name == "Calibrated" else old)
    if "loglik_" in vars(old) and not math.isclose(model.loglik_, old.loglik_, abs_tol=1e-4):
        warn(
            f"This {name} differs from the pickled one: its log-likelihood is {model.loglik_:.4f}, "
            f"not {old.loglik_:.4f}. Its neighbours tie, or its settings changed after the fit. "
            "Fit it anew."
        )
    _warn_of_bias(model.model_ if name == "Calibrated" else model)
    if name in ("GLS", "SLM") and "selection_" in vars(old):
        model.selection_ = old.selection_.assign(
            covariance=converted(old.selection_["covariance"].tolist())
        )
    return model


def _warn_of_bias(model: object) -> None:
    """Say where a new fit would correct the back-transform, which the pickled model does not."""
    fit = getattr(model, "_fitted", None)
    if isinstance(fit, LinearFit) and fit.uncorrected and not is_gaussian(fit.frame.y, fit._loo()):
        warn(
            f"This SLM predicts as it did, but its errors are not Gaussian on the {fit.transform} "
            "scale, so its predictions may be biased. Fit it anew, which corrects that."
        )


def _arguments(old: StandIn) -> dict[str, Any]:
    arguments = arguments_of(type(old).__name__, vars(old))
    if "_system" in vars(old) and arguments.get("covariance") == "auto":
        arguments["covariance"] = old._system.structure.terms[0].kernels[0]  # The one chosen.
    return converted(arguments)


def _saved(old: StandIn) -> Saved:
    name, arguments = type(old).__name__, _arguments(old)
    if name != "Calibrated":
        source = Source(arguments, *_data(old))
        return Saved(name, source, _state(old, source))
    inner, tuned = old._fitted, {}
    if type(inner).__name__ != "Foreign":
        _, source, state, _ = _saved(inner)
        data, tuned = source[1:], source.arguments
    else:
        # A foreign regressor kept no rows, and needs only the names of the columns.
        names = getattr(inner, "feature_names_in_", inner._schema.columns)
        blank = pd.DataFrame(0.0, range(2), names)
        data = blank, inner._schema.named, pd.Series([0.0, 1.0], name=inner._schema.responses[0])
        state = {"estimator": converted(inner.estimator_)}
    own = {"factor": old.factor_, "errors": old.errors_, "scaled": old._scaled}
    return Saved(name, Source(arguments, *data), {"inner": state, "tuned": tuned, **own})


def _data(old: StandIn) -> tuple[pd.DataFrame, bool, Any]:
    """Return the table and y. A dropped row was not kept, so it returns as one with no response."""
    schema, rows = old._schema, old._rows
    source = np.full(len(schema.index), -1)
    source[rows.positions] = np.arange(len(rows.positions))
    table = schema.training[schema.columns] if schema._crossed else schema.training
    table, formula = table.iloc[source].set_axis(schema.index), schema._formula
    left = " ".join(formula.responses) if formula else ""
    read = [name for i, name in enumerate(formula._columns if left else ()) if f"_c{i}_" in left]
    if read and set(read) <= set(table.columns):
        for name in read if (source < 0).any() else ():
            table[name] = table[name].where(source >= 0)
        return table, schema.named, None
    y = pd.DataFrame(rows.y[source], schema.index, schema.responses)
    y.iloc[source < 0] = np.nan
    return table, schema.named, y if rows.y.ndim > 1 else y.iloc[:, 0]


def _check_columns(model: Model, old: StandIn) -> None:
    """Refuse a formula that is read otherwise today, since the estimates would not fit it."""
    if "_rows" not in vars(old):
        return
    ours, theirs = model._fitted.frame, old._rows
    same = ours.x.shape == theirs.x.shape and np.allclose(ours.y, theirs.y, rtol=1e-9, atol=0)
    if same and not np.allclose(ours.x, theirs.x, rtol=1e-9, atol=1e-12):
        spanned = ours.x @ np.linalg.lstsq(ours.x, theirs.x)[0]
        near = np.abs(spanned - theirs.x) <= 1e-8 * np.abs(theirs.x).max(axis=0)
        same = type(old).__name__ not in _BY_COLUMN and bool(near.all())
    if not same:
        raise InputError(
            f"This release reads formula={model.formula!r} otherwise than the one that made the "
            "pickle, so its estimates do not apply. Fit the model anew."
        )


def _state(old: StandIn, source: Source) -> State:
    match type(old).__name__:
        case "OLS":
            return {}
        case "SAR":
            return {"rho": old.rho_, "at_bound": not old.converged_}
        case "KNN":
            return _knn(old)
        case "Learner":
            state = {"estimator": converted(old.estimator_), "cv_rmse": old.cv_rmse_}
            field = old._field and _field(old._field.system, old.converged_)
            return state | {"errors": old._errors, "kriged": old._errors, "field": field}
        case "GLSElasticNet" | "BasisElasticNet":
            return _net(old, source)
    state = _field(old._system, old.converged_) | {"selected": vars(old).get("selected_")}
    return state | {"uncorrected": source.arguments.get("response_transform") is not None}


def _field(system: StandIn, converged: bool) -> State:
    """Name the covariance parameters, which stood in a vector on their working scales."""
    structure, theta = system.structure, {}
    names = [*(_term_name(term, t + 1) for t, term in enumerate(structure.terms)), "noise"]
    slots = zip(structure.parameters, structure.owners, system.theta, strict=True)
    for parameter, (term, kernel), value in slots:
        prefix = f"{names[term]}.{kernel + 1}" if kernel > 0 else names[term]
        label = "noise.nugget" if names[term] == "noise" else f"{prefix}.{parameter.name}"
        theta[label] = _FROM_WORKING.get(parameter.name, math.exp)(value)
    return {"theta": theta, "converged": bool(converged)}


def _term_name(term: StandIn, number: int) -> str:
    kernel = term.kernels[0]
    match type(kernel).__name__:
        case "SameGroup":
            return f"random({kernel.column})"
        case "InnerProduct":
            return "ridge"
        case "RandomColumns":
            return "surface" if kernel.block == COORDS else f"curve{number}"
    return f"field{number}"


def _knn(old: StandIn) -> State:
    """Leave out the leave-one-out errors, which are found anew with ties shared fairly."""
    error, search = old._error, old._imputer.search
    errors = [_field(each.system, error.converged) for each in vars(error).get("_models", ())]
    errors += [
        {"range": each.range, "converged": each.converged, "mean_square": each._overall}
        for each in vars(error).get("_fits", ())
    ]
    return {
        "ranking": old.selection_.to_numpy().tolist() if "selection_" in vars(old) else [],
        "search": _forest(search, old._imputer.plots) if old.distance_ == "forest" else {},
        "errors": errors,
    }


def _forest(search: StandIn, plots: StandIn) -> State:
    """Return the trees as one forest, with the predictors numbered in today's order."""
    scaling = normalizing(plots.x)[:, column_order(plots.x, oriented(plots.x, plots.y))]
    place = (search._scaling.T @ scaling).argmax(axis=1)
    forest = RandomForestRegressor(len(search._trees))
    forest.estimators_ = [DecisionTreeRegressor() for _ in search._trees]
    for holder, tree in zip(forest.estimators_, search._trees, strict=True):
        inner = tree.children_left != -1
        tree.feature[inner] = place[tree.feature[inner]]
        holder.tree_, holder.n_features_in_ = tree, len(place)
    return {"seed": search._seed, "forests": [forest]}


def _net(old: StandIn, source: Source) -> State:
    """Give zeros to the first levels of factors, which had no columns of their own."""
    probe: Any = MODELS[type(old).__name__](**source.arguments)
    table = source.table if source.named else source.table.to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        probe._schema = probe._new_schema(table)
        references = probe._options(probe._schema.learn(table, source.y, "drop")).references
    predictor = old._predictor
    basis = predictor.basis_coef
    if len(basis):
        basis = basis * predictor.spatial.given[1].rows.sites.blocks[COORDS].std(axis=0)
    spread = ("rmse", "trend_rmse", "columns", "deviations", "usual")
    return _field(predictor.system, old.converged_) | {
        "coef": np.concatenate([old._coefs[old._step], np.zeros(references.shape[1]), basis]),
        "collapsed": False,
        "rounds": old.n_iter_,
        "spread": dict(zip(spread, old._spread.given, strict=True)),
        "cv_residuals": old._held_out_errors,
        "path": old.path_,
        "effects": old._coefs,
    }
