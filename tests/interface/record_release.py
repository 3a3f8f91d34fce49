"""Record a release's public names, arguments, flags and numbers.

``names.json`` and ``numbers.json`` come from version 0.1.0 (commit c20a204). To make them again:

    PYTHONPATH=<a checkout of that commit> python tests/interface/record_release.py

``test_released.py`` asks the same questions of today's code, so this file uses only what that
release had.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import shlex
import tempfile
import warnings
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import spatreg as sr
from spatreg.cli import main

#: The first release had no other limits for totals than those of the model.
_MODEL_LIMITS = {} if sr.__version__ == "0.1.0" else {"limits": "model"}
MODULES = ("", ".cov", ".distances", ".metrics", ".plots", ".simulate", ".datasets")
DEEPER = (
    "splits.base.Splitter",
    "evaluation.validation.CrossValidation",
    "evaluation.comparison.Comparison",
    "models.base.Model",
    "models.base.Trended",
    "models.effects.Effects",
    "models.residuals.Residuals",
    "models.totals.Totals",
    "models.field.FieldModel",
    "models.components.Components",
    "models.covariance_model.CovarianceModel",
    "models.summary.Summary",
)

# Part of the Meuse survey, and 12 cells of its map. No two rows tie in their site or a predictor.
SOIL = sr.datasets.load("meuse").drop_duplicates("dist").drop_duplicates("elev")[::2]
SOIL = SOIL.reset_index(drop=True).assign(day=lambda table: table.index % 6)
GRID = sr.datasets.load("meuse_grid")[::260].reset_index(drop=True)
GRID["elev"] = np.linspace(6.03, 9.71, len(GRID))
WHEAT = sr.datasets.load("wheat2")
XY = {"coords": ("x", "y")}
FORMULA = "log(zinc) ~ sqrt(dist) + elev"
_NET = {"n_alphas": 5, "cv": sr.RandomKFold(3)}


def _model(kind, /, formula=FORMULA, **arguments):
    return lambda: kind(formula=formula, **XY, **arguments)


ESTIMATORS = {
    "OLS": _model(sr.OLS),
    "GLS": _model(sr.GLS),
    "GLS mixed": _model(sr.GLS, covariance=None, random="ffreq"),
    "SLM": _model(sr.SLM),
    "SLM ML": _model(sr.SLM, method="ml", covariance=sr.cov.Matern(smoothness=1.5)),
    "SLM random": _model(sr.SLM, random="ffreq"),
    "SLM log": _model(sr.SLM, "zinc ~ sqrt(dist)", response_transform="log"),
    "SLM Vecchia": _model(sr.SLM, solver="vecchia", neighbors=8),
    "Kriging": _model(sr.Kriging),
    "Kriging local": _model(sr.Kriging, "log(zinc) ~ 1", neighbors=10),
    "KNN": _model(sr.KNN),
    "KNN MSN": _model(sr.KNN, distance="msn", weighting="inverse"),
    "KNN geo": _model(sr.KNN, se="geo"),
    "SAR": _model(sr.SAR),
    "SAR lag": _model(sr.SAR, kind="lag"),
    "GAM": _model(sr.GAM, basis_size=15),
    "AdditiveModel": _model(sr.AdditiveModel, smooth="elev"),
    "EigenFilter": _model(sr.EigenFilter),
    "GLSElasticNet": _model(sr.GLSElasticNet, **_NET),
    "BasisElasticNet": _model(sr.BasisElasticNet, basis_size=10, **_NET),
    "Learner": _model(sr.Learner, estimator=LinearRegression(), cv="loo"),
    "Learner kriged": _model(sr.Learner, estimator=LinearRegression(), cv="loo", krige=True),
    "Learner forest": _model(sr.Learner, estimator=RandomForestRegressor(5, random_state=0), cv=2),
    "Calibrated": lambda: sr.Calibrated(sr.OLS(FORMULA), cv=sr.BlockKFold(4), **XY),
}
SPLITTERS = {
    "RandomKFold": lambda: sr.RandomKFold(4, 2, **XY),
    "BlockKFold": lambda: sr.BlockKFold(4, **XY),
    "BlockKFold grid": lambda: sr.BlockKFold(3, "grid", 700.5, **XY),
    "LeaveLocationOut": lambda: sr.LeaveLocationOut(4, **XY),
    "LocationBootstrap": lambda: sr.LocationBootstrap(3, **XY),
    "KNNDM": lambda: sr.KNNDM(4, GRID.assign(x=GRID.x + 600), **XY),
    "NNDM": lambda: sr.NNDM(GRID.assign(x=GRID.x + 600), **XY),
    "DeadZone": lambda: sr.DeadZone(sr.BlockKFold(4), 300.5, **XY),
    "RandomRemoval": lambda: sr.RandomRemoval(sr.DeadZone(sr.BlockKFold(4), 300.5, **XY)),
    "SpaceTimeSplit": lambda: sr.SpaceTimeSplit("day", "interpolation", 3, **XY),
    "SpaceTimeSplit forecast": lambda: sr.SpaceTimeSplit("day", "forecast", 3, **XY),
}
_TWO = {"ols": sr.OLS(FORMULA), "slm": sr.SLM(FORMULA)}
#: What the functions return, with the way to its numbers.
RESULTS = {
    "cross_validate": (
        lambda: sr.cross_validate(_TWO["slm"], SOIL, cv="block", **XY),
        "predictions",
    ),
    "compare": (lambda: sr.compare(_TWO, SOIL, cv="loo", refit=False, **XY), "table"),
    "moran": (lambda: sr.moran(SOIL.zinc, SOIL[["x", "y"]]), "z"),
    "variogram": (lambda: sr.variogram(FORMULA, SOIL, **XY), "table"),
    "summary": (lambda: fitted("SLM").summary(), "coefficients"),
}
_SOIL = f"soil.csv --formula '{FORMULA}' --coords x,y"
COMMANDS = {
    "fit": f"fit {_SOIL}",
    "fit means": "fit wheat.csv -f 'yield ~ variety' --coords x,y --random block --means variety",
    "predict": f"predict {_SOIL} --at grid.csv",
    "predict total": f"predict {_SOIL} --at grid.csv --model kriging --total --mean",
    "compare": f"compare {_SOIL} --models ols,slm,knn --cv block",
    "compare random": f"compare {_SOIL} --models ols --cv random",
    "folds": f"folds {_SOIL} --cv block --n-splits 4",
    "folds random": f"folds {_SOIL} --cv random --seed 3",
    "demo": "demo",
}


def find(path):
    """Return the object at a path such as ``spatreg.cov.AR1``."""
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def paths():
    found = [f"spatreg{m}.{n}" for m in MODULES for n in find_module(m).__all__]
    limits = vars(find_module(".data.limits"))
    found += [f"spatreg.data.limits.{name}" for name in limits if name.isupper()]
    return found + [f"spatreg.{path}" for path in DEEPER]


def find_module(name):
    return importlib.import_module(f"spatreg{name}")


def arguments(call):
    """Return each argument with its default. One that is keyword-only starts with a colon."""
    marks = {"KEYWORD_ONLY": ":", "VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}
    try:
        given = inspect.signature(call).parameters.values()
    except ValueError:
        return ["*args"]
    return [
        marks.get(p.kind.name, "") + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in given
        if p.name != "self"
    ]


def describe(thing):
    """Return the arguments of a function, or of a class and its methods. None marks a value."""
    if not inspect.isclass(thing):
        return {"": arguments(thing) if callable(thing) else None}
    found = {"": arguments(thing)}
    if dataclasses.is_dataclass(thing):
        found |= {field.name: None for field in dataclasses.fields(thing)}
    for base in reversed(thing.__mro__):
        for name, member in vars(base).items() if base.__module__.startswith("spatreg") else ():
            if not name.endswith("_request"):
                is_value = isinstance(member, property | cached_property)
                is_call = not is_value and callable(getattr(thing, name, None))
                found[name] = arguments(getattr(thing, name)) if is_call else None
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def offered(thing):
    """Return the public calls and attributes that an instance has, but for scikit-learn's own."""
    names = (n for n in dir(thing) if not n.startswith("_") and not n.endswith("_request"))
    return [name for name in names if quietly(hasattr, thing, name)]


def flags():
    """Return each spelling of each option, with its default and its choices."""
    found = {}
    for name, command in {"": main, **main.commands}.items():
        for option in command.params:
            info = option.to_info_dict()
            default = (
                info["default"] if isinstance(info["default"], str | int | float | list) else None
            )
            for flag in [*option.opts, *option.secondary_opts]:
                found[f"spatreg {name} {flag}".replace("  ", " ")] = {
                    "default": default or None,
                    "required": option.required,
                    "switch": info.get("is_flag", False),
                    "choices": list(info["type"].get("choices", ())),
                }
    return found


def quietly(action, *given):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.FitWarning)
        return action(*given)


@cache
def fitted(name):
    return quietly(ESTIMATORS[name]().fit, SOIL)


@cache
def result(name):
    return quietly(RESULTS[name][0])


def instance(name):
    """Return an estimator, a splitter or a result by its name in the record."""
    if name.endswith(" unfitted"):
        return ESTIMATORS[name.removesuffix(" unfitted")]()
    return fitted(name) if name in ESTIMATORS else SPLITTERS.get(name, lambda: result(name))()


def _flat(values):
    return np.asarray(values, dtype=float).ravel().tolist()


def _columns(table):
    return {str(name): _flat(values) for name, values in table.select_dtypes("number").items()}


def _estimates(model):
    calls = {
        "predict_interval": lambda: model.predict_interval(GRID, 0.9),
        "predict_trend": lambda: model.predict_trend(GRID),
        "predict_total": lambda: model.predict_total(GRID, **_MODEL_LIMITS),
        "residuals": lambda: model.residuals()[:8],
        "summary": lambda: model.summary().coefficients,
        "anova": lambda: model.anova(),
        "moran": lambda: model.moran().statistic,
    }
    found = {"predict": _flat(model.predict(GRID))}
    for name in ("params_", "bse_", "loglik_", "aic_", "nugget_", "rho_", "edf_", "alpha_"):
        if getattr(model, name, None) is not None:
            found[name] = _flat(getattr(model, name))
    for name, call in calls.items():
        with contextlib.suppress(sr.InputError):
            value = call() if hasattr(model, name) else None
            if isinstance(value, pd.DataFrame):
                found |= {f"{name} {key}": column for key, column in _columns(value).items()}
            elif value is not None:
                found[name] = _flat(value)
    return found


def _folds(splitter):
    """Return the size of each set, and the sum of the squares of its positions."""
    pairs = list(splitter.split(SOIL))
    return {
        side: [n for pair in pairs for n in (len(pair[i]), int(np.square(pair[i]).sum()))]
        for i, side in enumerate(("train", "test"))
    }


def _printed(line):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, table in {"soil": SOIL, "grid": GRID, "wheat": WHEAT}.items():
            table.to_csv(f"{name}.csv", index=False)
        words = ["--traceback", *shlex.split(line), "--format", "csv"]
        done = CliRunner().invoke(main, words, catch_exceptions=False)
    table = pd.read_csv(io.StringIO(done.stdout))
    if "model" in table:
        labels = table.filter(["data", "model"]).agg(" ".join, axis=1)
        parts = ((model, _columns(rows)) for model, rows in table.groupby(labels))
        return {f"{model} {key}": values for model, part in parts for key, values in part.items()}
    return _columns(table.drop(columns=table.columns.intersection([*SOIL, *GRID])))


def numbers(name):
    """Return lists of numbers by name, for an estimator, a splitter, a result or a command."""
    if name in ESTIMATORS:
        return quietly(_estimates, fitted(name))
    if name in SPLITTERS:
        return quietly(_folds, SPLITTERS[name]())
    if name in RESULTS:
        value = getattr(result(name), part := RESULTS[name][1])
        return _columns(value) if isinstance(value, pd.DataFrame) else {part: _flat(value)}
    return _printed(COMMANDS[name.removeprefix("spatreg ")])


def _write(name, sections):
    """Write JSON with a line for each entry of each section."""
    parts = []
    for title, entries in sections.items():
        lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        parts.append(f" {json.dumps(title)}: {{\n{lines}\n }}")
    Path(__file__).with_name(name).write_text("{\n" + ",\n".join(parts) + "\n}\n")


def _short(values):
    return [None if np.isnan(value) else float(f"{value:.10g}") for value in values]


if __name__ == "__main__":
    things = [*ESTIMATORS, *SPLITTERS, *RESULTS]
    unfitted = [f"{name} unfitted" for name in ESTIMATORS]
    lists = {"instances": {name: offered(instance(name)) for name in things + unfitted}}
    _write("names.json", {p: describe(find(p)) for p in paths()} | lists | {"flags": flags()})
    things += [f"spatreg {name}" for name in COMMANDS]
    _write("numbers.json", {n: {k: _short(v) for k, v in numbers(n).items()} for n in things})
