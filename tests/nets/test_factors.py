"""A penalised factor has no privileged level."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import ElasticNet
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import survey

import spatreg as sr


def plots(seed=0):
    data = survey(80, seed)
    data["h"] = np.random.default_rng(seed).permutation(np.resize(list("uvw"), 80))
    return data.assign(z=data.z + (data.g == "p") * (2 + data.a) - (data.h == "w"))


def columns(table, formula):
    g, h = (pd.get_dummies(table[name], dtype=float) for name in "gh")
    slopes, cells = g.mul(table.a, axis=0), pd.get_dummies(table.g + table.h, dtype=float)
    parts = {"a + g": [table.a, g], "a * g": [table.a, g, slopes], "g * h": [g, h, cells]}
    return np.column_stack(parts[formula])


@pytest.mark.parametrize("formula", ["a + g", "a * g", "g * h"])
def test_the_fit_is_that_of_a_column_for_every_level(formula):
    data, new = plots(), plots(1)
    model = sr.BasisElasticNet(f"z ~ {formula}", basis=None, alpha=0.1, n_alphas=3).fit(data)
    peer = make_pipeline(StandardScaler(), ElasticNet(0.1, tol=1e-12, max_iter=100_000))
    expected = peer.fit(columns(data, formula), data.z).predict(columns(new, formula))
    np.testing.assert_allclose(model.predict(new), expected, atol=1e-6)
    assert model.params_.index.equals(sr.OLS(f"z ~ {formula}").fit(data).params_.index)
    assert model.selected_ == list(model.params_[1:].loc[lambda p: p != 0].index)


@pytest.mark.parametrize(
    ("formula", "arguments"),
    [
        ("a * g", {"unpenalized": "g"}),
        ("a + g + h", {"l1_ratio": 1}),
        ("a + g", {"alpha": 0}),
        ("0 + g + h", {"unpenalized": "g"}),
        ("a + C(g)", {}),
    ],
)
def test_the_first_level_is_like_any_other(formula, arguments):
    data = plots()
    other = data.replace({"g": {"p": "z"}, "h": {"u": "z"}})
    model = sr.BasisElasticNet(f"z ~ {formula}", basis=None, n_alphas=5, **arguments)
    expected = model.fit(data).predict_interval(data)
    pd.testing.assert_frame_equal(model.fit(other).predict_interval(other), expected, atol=1e-4)


def test_a_column_that_has_no_term_of_its_own_cannot_be_left_unpenalised():
    with pytest.raises(sr.InputError, match="terms that read it: 'a:g'"):
        sr.BasisElasticNet("z ~ a + a:g", basis=None, unpenalized="g").fit(plots())
