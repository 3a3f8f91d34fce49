"""Every argument changes the result, is refused, or is listed in the manual as idle."""

import re
import warnings
from pathlib import Path

import joblib
import numpy as np
import pytest
from catalogue import ESTIMATORS, PLAIN, SPLITTERS, Form, intervals, plain_fit, quietly
from sklearn.base import clone
from sklearn.linear_model import Ridge

import spatreg as sr
from spatreg.distances import Precomputed

CATALOGUE = ESTIMATORS | SPLITTERS
#: The first entry of each class has its name.
CLASSES = [name for name in CATALOGUE if " " not in name]
NETS = "GLSElasticNet BasisElasticNet"
_STATIONS = [f"station{i:02}" for i in range(48)]
_ALONG = np.random.default_rng(0).random(48)

#: Other values for each argument. One of them, on one layout, must make a difference.
OTHERS = {
    "alpha": [0.3],
    "band": [0.5],
    "basis": [None, "eigen"],
    "basis_size": [5],
    "by": ["site", None],
    "separate": [True, False],
    "center_folds": [True],
    "clustering": ["kmeans", "ward"],
    "coords": [("x", "a"), ("a", "m1")],
    "covariance": ["spherical", "gaussian"],
    "cutoff": [0.7],
    "cv": [4],
    "dead_zone": [sr.DeadZone("block", 0.1, coords=("x", "y"))],
    "df": [4],
    "distance": ["raw", "normalized"],
    "error_variance": ["plots"],
    "estimand": ["forecast", "imputation"],
    "estimator": [Ridge(30)],
    "family": ["tweedie"],
    "features": [["a"]],
    "formula": ["z ~ m1 + m2"],
    "gap": [0.5, 1.5],
    "k": [7, 2],
    "kind": ["lag", "error"],
    "krige": [True, False],
    "l1_ratio": [0.9],
    "link": ["inverse"],
    "location": ["block", "station"],
    "max_iter": [1],
    "max_share": [0.26, 0.11],
    "mean": [11.0],
    "method": ["ml", "reml"],
    "min_train": [0.95],
    "model": [sr.OLS("z ~ a")],
    "n_alphas": [5],
    "n_bins": [6],
    "n_repeats": [3],
    "n_splits": [3, 5],
    "n_trees": [3],
    "neighbors": [4],
    "nugget": [0.6],
    "order_by": ["m1"],
    "prior": [sr.priors.PC(sd=(0.5, 0.05))],
    "radius": [0.45, 0.12],
    "random": ["block", ()],
    "random_state": [1, 2, 3, 4],
    "range": [0.2],
    "refine": [False],
    "refit": [True, False],
    "repeat": [False],
    "response_transform": ["log1p"],
    "ridge": [["m1", "m2"]],
    "rule": ["min"],
    "scale_response": [False],
    "se": ["itervar", "loo"],
    "selection": ["forward", "random"],
    "size": [0.3],
    "smooth": ["b"],
    "solver": ["vecchia", "exact"],
    "space": ["feature", "geographic"],
    "target": [PLAIN.target()[:20], PLAIN.target() + 2],
    "time": ["b"],
    "tol": [0.3],
    "trials": ["plots"],
    "unpenalized": ["b"],
    "weighting": ["inverse", "uniform"],
    "variance": [sr.variance.Power("plots", 1), sr.variance.ByLevel("g")],
    "weights": [3, None],
}
OF_SPLITTERS = {
    "distance": [Precomputed(np.abs(_ALONG - _ALONG[:, None]), _STATIONS, "station")],
    "method": ["grid", "equal_count"],
}
#: These do the same in every variant of a class, so the first variant stands for all.
GENERAL = {"formula", "coords", "covariance", "cv", "l1_ratio", "n_alphas", "unpenalized"}
GENERAL |= {"family", "link", "trials", "prior"}
GENERAL |= {"alpha", "center_folds", "max_iter", "rule", "scale_response", "tol"}
GENERAL |= {"cutoff", "n_bins", "response_transform", "ridge", "error_variance", "variance"}
#: These have tests of their own.
APART = {"crs", "missing", "n_jobs", "progress"}


#: The rows of the manual's table: classes, arguments, and the settings in which they are idle.
IDLE = [
    ("OLS", "coords", lambda m: True),
    ("GLS SLM GLMM", "coords", lambda m: m.covariance is None or "AR1" in repr(m.covariance)),
    ("GLS SLM", "method", lambda m: m.nugget is not None),
    ("GLS SLM GLMM", "solver", lambda m: isinstance(m.covariance, sr.cov.CAR | None)),
    ("GLS SLM GLMM GLSElasticNet", "neighbors", lambda m: m.solver != "vecchia"),
    ("GLMM", "method", lambda m: m.covariance is None),
    ("KNN", "coords", lambda m: m.se == "loo"),
    ("KNN", "covariance nugget", lambda m: m.se != "geo"),
    ("KNN", "n_trees random_state", lambda m: m.distance != "forest"),
    ("Learner", "coords", lambda m: not m.krige),
    ("Learner", "covariance nugget", lambda m: not m.krige),
    (f"Learner Calibrated {NETS}", "target", lambda m: m.cv is not None or not hasattr(m, "model")),
    ("Calibrated", "refit", lambda m: isinstance(m.model, sr.OLS)),
    (NETS, "rule center_folds", lambda m: m.alpha is not None),
    ("BasisElasticNet", "basis_size max_iter tol", lambda m: m.basis != "thin_plate"),
    ("RandomKFold", "coords", lambda s: s.order_by is None),
    ("BlockKFold", "random_state", lambda s: s.method in ("checkerboard", "equal_count")),
    ("LeaveLocationOut", "random_state", lambda s: s.n_splits is None),
    ("KNNDM NNDM", "features", lambda s: s.space != "feature"),
    ("KNNDM NNDM", "coords", lambda s: s.space == "feature"),
    ("KNNDM", "random_state", lambda s: s.clustering == "ward"),
    ("DeadZone", "range", lambda s: s.radius != "heuristic"),
    ("DeadZone SpaceTimeSplit", "target", lambda s: not isinstance(s.radius, str)),
    ("DeadZone", "random_state", lambda s: s.cv in ("loo", "lolo") or hasattr(s.cv, "split")),
    ("SpaceTimeSplit", "time", lambda s: s.estimand not in ("replication", "forecast")),
    ("SpaceTimeSplit", "location", lambda s: not s.estimand.endswith("polation")),
    ("SpaceTimeSplit", "distance", lambda s: s.radius is None),
    ("SpaceTimeSplit", "coords random_state", lambda s: s.estimand == "forecast"),
]


def is_idle(thing, argument):
    kind = type(thing).__name__
    return any(kind in c.split() and argument in a.split() and when(thing) for c, a, when in IDLE)


def cases():
    """Yield each variant with its arguments. An automatic choice only repeats the others."""
    for name, make in CATALOGUE.items():
        thing = make(PLAIN)
        for argument in sorted(set(thing.get_params(deep=False)) - APART):
            is_main = name in CLASSES or argument not in GENERAL
            if name.endswith(" Bayes"):  # Its fits are slow, and the other arguments are shared.
                is_main = argument == "prior"
            if is_main and not name.endswith(" auto") and not is_idle(thing, argument):
                yield name, argument


def result_of(thing, layout, form=PLAIN):
    """Return what a user reads: the folds, or the intervals and a net's path."""
    if hasattr(thing, "split"):
        folds = quietly(thing.split, form.training(layout))
        return np.concatenate([np.r_[train, -1, test, -2] for train, test in folds])
    path = getattr(thing, "path_", None)
    read = [] if path is None else path[["mse", "chosen"]].to_numpy(float).ravel()
    return np.r_[intervals(thing, layout, form).ravel(), read]


def differ(first, second):
    return first.shape != second.shape or np.abs(first - second).max() > 1e-7


def counts(name, argument, value, layout):
    """Tell whether a value changes the result, or is refused, or draws a warning by name."""
    plain = plain_fit(name, layout) if name in ESTIMATORS else CATALOGUE[name](PLAIN)
    if repr(getattr(plain, argument)) == repr(value) and argument != "target":
        return False
    thing, table = clone(plain).set_params(**{argument: value}), PLAIN.training(layout)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            thing.fit(table) if name in ESTIMATORS else thing.split(table)
        except sr.InputError:
            return True
    ignored = any(
        re.search(rf"^{argument}\b.* (ignored|no effect)", str(w.message)) for w in caught
    )
    return ignored or differ(result_of(thing, layout), result_of(plain, layout))


@pytest.mark.parametrize(("name", "argument"), list(cases()))
def test_an_argument_counts_or_is_refused(name, argument):
    values = (OTHERS | OF_SPLITTERS if name in SPLITTERS else OTHERS)[argument]
    layouts = ("scattered", "tied", "clustered")
    assert any(counts(name, argument, value, layout) for layout in layouts for value in values)


def test_the_manual_lists_the_idle_arguments():
    page = (Path(__file__).parents[2] / "docs" / "conventions.md").read_text("utf-8")
    rows = re.findall(r"^\| (`.*?) \| (`.*?) \|", page.split("## Idle arguments")[1], re.MULTILINE)
    listed = [tuple(" ".join(re.findall(r"`(\w+)`", cell)) for cell in row) for row in rows]
    assert listed == [(classes, arguments) for classes, arguments, _ in IDLE]


def having(argument):
    return [name for name in CLASSES if argument in CATALOGUE[name](PLAIN).get_params(deep=False)]


@pytest.mark.parametrize("name", having("crs"))
def test_a_reference_system_is_read(name):
    """Metres cannot be degrees, and what has no use for coordinates still checks them."""
    metres = Form(length=(2500.0, 4.6e6))
    thing = CATALOGUE[name](metres).set_params(coords=metres.xy, crs=4326)
    with pytest.raises(sr.InputError, match="(?i)latitude"):
        (thing.fit if name in ESTIMATORS else thing.split)(metres.training("scattered"))


@pytest.mark.parametrize("name", having("missing"))
def test_an_incomplete_row_is_dropped_or_refused(name):
    table = PLAIN.training("scattered")
    table = table.iloc[[5, *range(len(table))]].assign(a=[np.nan, *table.a])
    with pytest.raises(sr.InputError, match="missing value in 'a'"):
        ESTIMATORS[name](PLAIN).set_params(missing="raise").fit(table)
    model = quietly(ESTIMATORS[name](PLAIN).fit, table)
    assert not differ(*(result_of(m, "scattered") for m in (model, plain_fit(name, "scattered"))))


@pytest.mark.parametrize("name", having("progress"))
def test_progress_and_jobs_change_only_how_the_work_is_done(name, capsys):
    model = ESTIMATORS[name](PLAIN).set_params(progress=True)
    if hasattr(model, "n_jobs"):
        model.set_params(n_jobs=2)
    with joblib.parallel_config("threading"):
        quietly(model.fit, PLAIN.training("scattered"))
    assert capsys.readouterr().err
    assert not differ(*(result_of(m, "scattered") for m in (model, plain_fit(name, "scattered"))))


def test_the_catalogue_has_every_public_estimator_and_splitter():
    public = {name: getattr(sr, name) for name in sr.__all__}
    for method, entries in (("fit", ESTIMATORS), ("split", SPLITTERS)):
        assert {n for n, kind in public.items() if hasattr(kind, method)} == set(CLASSES) & set(
            entries
        )
    assert all(type(make(PLAIN)) is public[name.split()[0]] for name, make in CATALOGUE.items())
