"""What holds for every estimator, on scattered sites and on a grid with repeated ones."""

import contextlib
import pickle
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest
from catalogue import (
    ESTIMATORS,
    PLAIN,
    RESCALED,
    RESCALINGS,
    REWRITINGS,
    REWRITTEN,
    attributes,
    fit,
    intervals,
    plain_fit,
    plain_readings,
    quietly,
    readings,
)
from numpy.testing import assert_allclose

import spatreg as sr

pytestmark = pytest.mark.parametrize("name", ESTIMATORS)
every_layout = pytest.mark.parametrize("layout", ["scattered", "tied"])
#: The response has a standard deviation near 2, and optimisers stop short of the exact mode.
TOLERANCE = 1e-3
#: These take the response for an amount, whose zero has a meaning.
AMOUNTS = ("SLM log", "SLM sqrt", "KNN GNN", "GLMM")
#: These count, so their response has no unit.
COUNTS = ("GLMM Poisson", "GLMM Vecchia", "GLMM plain", "GLMM Bayes")


def change(name, layout, form):
    """Return the results that move when the survey is written in another form."""
    if name in AMOUNTS:
        form = replace(form, response=(form.response[0], 0.0))
    if name in COUNTS:
        form = replace(form, response=(1.0, 0.0))
    found, plain = readings(fit(name, layout, form), layout, form), plain_readings(name, layout)
    if name == "SAR lag" and form.response[1]:  # Its trend is Xβ, which holds 1 − ρ of an origin.
        plain = {what: plain[what] for what in ("intervals", "tests")}
    gaps = {what: np.abs(found[what] - values).max(initial=0) for what, values in plain.items()}
    return {what: f"{gap:.1e}" for what, gap in gaps.items() if not gap < TOLERANCE}


def changes(name, layout, forms):
    return str({what: change(name, layout, form) for what, form in forms.items()})


@every_layout
def test_order_index_names_and_spelling_change_nothing(name, layout):
    assert not change(name, layout, REWRITTEN), changes(name, layout, REWRITINGS)


@every_layout
def test_units_and_origins_change_only_what_they_must(name, layout):
    assert not change(name, layout, RESCALED), changes(name, layout, RESCALINGS)


@every_layout
def test_a_row_does_not_depend_on_the_others(name, layout):
    model, new = plain_fit(name, layout), PLAIN.new(layout)
    whole = quietly(model.predict_interval, new)
    for rows in ([0], [9, 2, 2, 2, 5]):
        part = quietly(model.predict_interval, new.iloc[rows])
        assert part.index.equals(new.index[rows])
        assert_allclose(part, whole.iloc[rows], rtol=1e-8)
    odd = new[:3].assign(x=[np.nan, 9, 0.5], a=[0, 40, np.nan], block="new", site="new")
    mixed = quietly(model.predict_interval, pd.concat([odd, new]))
    assert_allclose(mixed[3:], whole, rtol=1e-8)
    assert_allclose(quietly(model.predict, new).reshape(len(new), -1)[:, 0], whole.iloc[:, 0])


def test_a_refit_keeps_nothing_of_an_earlier_fit(name):
    """The earlier fit is that of the previous variant of the class, to other rows."""
    fresh = plain_fit(name, "scattered")
    kin = [other for other in ESTIMATORS if other.split()[0] == name.split()[0]]
    model = pickle.loads(pickle.dumps(plain_fit(kin[kin.index(name) - 1], "tied")))
    intervals(model, "tied")
    model.set_params(**ESTIMATORS[name](PLAIN).get_params(deep=False))
    table, new = PLAIN.training("scattered"), PLAIN.new("scattered")
    before = joblib.hash([table.copy(), new.copy(), model.get_params()])
    quietly(model.fit, table)
    assert attributes(model) == attributes(fresh)
    assert_allclose(intervals(model, "scattered"), intervals(fresh, "scattered"), rtol=1e-9)

    for method in ("predict", "predict_interval", "predict_trend", "predict_total", "donors"):
        use(model, method, new)
    for method in ("residuals", "summary", "moran"):
        use(model, method)
    assert joblib.hash([table.copy(), new.copy(), model.get_params()]) == before, "changed input"

    table.loc[:, ["x", "y", "a", "z"]] = 0.0
    assert_allclose(intervals(model, "scattered"), intervals(fresh, "scattered"), rtol=1e-9)


@every_layout
def test_a_saved_model_is_the_same_model(name, layout, tmp_path):
    model = plain_fit(name, layout)
    sr.save(model, tmp_path / "model")
    loaded = sr.load(tmp_path / "model")
    assert attributes(loaded) == attributes(model)
    found = readings(loaded, layout)
    for what, values in plain_readings(name, layout).items():
        assert_allclose(found[what], values, rtol=1e-8, atol=1e-10, err_msg=what)


def use(model, method, *arguments):
    """Call a method if the model has it. A refusal is an answer too."""
    if hasattr(model, method):
        with contextlib.suppress(sr.InputError):
            quietly(getattr(model, method), *arguments)
