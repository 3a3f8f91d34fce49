"""Robust limits of totals, and the note on errors that grow with the prediction."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import Dense
from scipy import stats
from scipy.optimize import brentq
from scipy.sparse import csr_array
from support import XY, survey

import spatreg as sr
from spatreg.cov import Exponential
from spatreg.models.base import fit_of, schema_of
from spatreg.models.fit import Sums

FIXED = {"coords": XY, "covariance": Exponential(1.0, 0.3), "nugget": 0.2}
MODELS = {
    "OLS": sr.OLS("z ~ a"),
    "SLM": sr.SLM("z ~ a", coords=XY),
    "Vecchia": sr.SLM("z ~ a", coords=XY, solver="vecchia"),
    "random": sr.SLM("z ~ a", covariance=None, random="g"),
    "Kriging": sr.Kriging("z ~ a", coords=XY),
    "local": sr.Kriging("z ~ a", coords=XY, neighbors=15),
    "KNN": sr.KNN("z ~ a", k=5),
    "itervar": sr.KNN("z ~ a", k=5, coords=XY, se="itervar"),
    "geo": sr.KNN("z ~ a", k=5, coords=XY, se="geo"),
    "GAM": sr.GAM("z ~ a", coords=XY),
    "log": sr.SLM("z ~ a", coords=XY, nugget=0.1, response_transform="log"),
}
pytestmark = pytest.mark.filterwarnings("ignore::spatreg.FitWarning")


@pytest.fixture(scope="module")
def skewed():
    return survey(80, nugget=0.6).assign(z=lambda table: np.exp(table.z / 2))


@pytest.fixture(scope="module")
def units():
    return survey(200, seed=1).drop(columns="z")


def test_the_limits_equal_the_dense_formula(skewed, units):
    model = sr.SLM("z ~ a", **FIXED)
    parts = [model.fit(skewed.drop(i)).predict(skewed.loc[[i]], True) for i in skewed.index]
    e, d = skewed.z - np.ravel(parts)[::2], np.ravel(parts)[1::2] ** 2
    own = Dense(skewed, (1.0, 0.3, 0.2)).weights(units).sum(axis=0)
    w = own**2 + 200 / 80
    s = w @ e**2
    ratio = s / (w @ d)
    quantile = stats.t.ppf(0.95, 2 * s**2 / (w**2 @ (e**2 - ratio * d) ** 2))
    skewness = (own**3 @ e**3 - 200 * np.mean(e**3)) / s**1.5
    a, c = (3 * (own * w) @ e**3 / s**1.5 - skewness) / 6, skewness / 6
    a, c = np.array([a, c]) * min(1, 0.12 / abs(a))
    ends = [
        brentq(lambda t, q=q: t + a * t**2 + a**2 * t**3 / 3 + c - q, -50, 50)
        for q in (quantile, -quantile)
    ]
    total = model.fit(skewed).predict_total(units, level=0.9).iloc[0]
    assert ratio > 1
    assert_allclose(total[["lower", "upper"]], total.estimate - total.se * ratio**0.5 * np.r_[ends])


@pytest.mark.parametrize("name", MODELS)
def test_every_model_widens_its_limits_and_keeps_its_se(name, skewed, units):
    model = MODELS[name].fit(skewed)
    robust, own = (model.predict_total(units, limits=kind).iloc[0] for kind in ("robust", "model"))
    assert_allclose(robust[["estimate", "se"]], own[["estimate", "se"]])
    assert robust.lower <= own.lower + 1e-9
    assert robust.upper > own.upper


@pytest.mark.parametrize("name", MODELS)
def test_units_that_average_many_plots_have_less_noise(name, skewed, units):
    model = MODELS[name].fit(skewed)
    rows, one = schema_of(model).read(units[:1]), csr_array(np.ones((1, 1)))
    plot, same, stand = (
        fit_of(model).total(rows, Sums(one, True, 0.9, 0, "robust", share))[0]
        for share in (None, np.ones(1), np.full(1, 1e-3))
    )
    assert_allclose(same, plot, rtol=0.15 if name == "log" else 1e-9)
    assert stand[0] == plot[0]
    assert stand[1] < plot[1]
    assert stand[2] < stand[0] < stand[3]


def test_local_kriging_from_all_rows_has_the_global_limits(skewed, units):
    twice = pd.concat([skewed, skewed[:5].assign(z=1.0)], ignore_index=True)
    local, whole = (sr.Kriging("z ~ a", neighbors=k, **FIXED).fit(twice) for k in (85, None))
    assert_allclose(local.predict_total(units, by="g"), whole.predict_total(units, by="g"))


def test_each_response_has_its_own_limits(skewed, units):
    both = sr.KNN(k=5).fit(skewed[["a"]], skewed[["z", "x"]]).predict_total(units[["a"]])
    for name in ("z", "x"):
        alone = sr.KNN(k=5).fit(skewed[["a"]], skewed[name]).predict_total(units[["a"]])
        assert_allclose(both[name], alone)


def test_a_row_that_cannot_be_left_out_does_not_count(skewed, units):
    lone = skewed.assign(g=np.where(skewed.index == 0, "lone", "p"))
    with_it = sr.OLS("z ~ a + g").fit(lone).predict_total(units.assign(g="p"))
    assert_allclose(with_it, sr.OLS("z ~ a").fit(skewed[1:]).predict_total(units))


@pytest.mark.parametrize(("skew", "least", "widest"), [(False, 0.87, 1.05), (True, 0.87, 1.6)])
def test_coverage_of_a_known_total(skew, least, widest):
    rng, found = np.random.default_rng(0), []
    for _ in range(400):
        x = rng.normal(size=(300, 1))
        y = rng.poisson(np.exp(x[:, 0] / 2 + rng.normal(size=300))) if skew else rng.normal(x[:, 0])
        model = sr.OLS().fit(x[:80], y[:80])
        for kind in ("robust", "model"):
            _, _, lower, upper = model.predict_total(x[80:], level=0.9, limits=kind).iloc[0]
            found.append([lower <= y[80:].sum() <= upper, upper - lower])
    robust, own = np.reshape(found, (-1, 2, 2)).mean(axis=0)
    assert least <= robust[0] <= 0.94
    assert robust[0] >= own[0] + 0.02 * skew
    assert robust[1] <= widest * own[1]


def test_one_warning_says_that_the_model_is_too_sure(units):
    sound = survey(80, covariance=FIXED["covariance"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sr.SLM("z ~ a", **FIXED).fit(sound).predict_total(units, by=units.index)
        assert not caught
        sr.SLM("z ~ a", **FIXED).fit(sound.assign(z=2 * sound.z)).predict_total(units, by="g")
    (warning,) = caught
    assert "held-out variance of 4 of the 4 totals" in str(warning.message)


@pytest.mark.parametrize("kind", [sr.OLS, sr.SLM, sr.GAM])
def test_summaries_say_when_errors_grow_with_the_prediction(kind):
    plots, xy = sr.datasets.load("moscow"), ("EASTING", "NORTHING")
    model = kind("Total_BA ~ HTMEAN + CCMEAN", coords=xy)
    for report in (model.fit(plots).summary(), sr.cross_validate(model, plots, cv=5)):
        assert all(word in str(report) for word in ("grow with", "variance=", "response_transform"))
    assert "grow with" not in str(kind("z ~ a", coords=XY).fit(survey(150)).summary())


def test_skew_alone_is_not_growth():
    table = pd.DataFrame({"z": -np.random.default_rng(0).lognormal(size=200)})
    assert "grow with" not in str(sr.OLS("z ~ 1").fit(table).summary())
