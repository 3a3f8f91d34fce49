"""The way back from a transformed response that is not Gaussian."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import XY, survey

import spatreg as sr
from spatreg.cov import Exponential

FIXED = {"coords": XY, "covariance": Exponential(1.0, 0.2), "nugget": 3.0}
pytestmark = pytest.mark.filterwarnings("ignore:The held-out variance")


def patchy(table, rng):
    """Give a species that is absent from half of the plots, and plentiful on the others."""
    present = rng.random(len(table)) < 1 / (1 + np.exp(-table.a))
    return table.assign(z=present * rng.gamma(3, 60, len(table)))


@pytest.fixture(scope="module")
def plots():
    return patchy(survey(60), np.random.default_rng(0))


@pytest.fixture(scope="module")
def units():
    return survey(40, seed=1).drop(columns="z")


@pytest.mark.parametrize(("transform", "least"), [("log", 0.01), ("log1p", 0), ("sqrt", 0)])
def test_totals_with_zeros_are_unbiased_and_covered(transform, least):
    rng, found = np.random.default_rng(0), []
    model = sr.SLM("z ~ a", covariance=None, response_transform=transform)
    for _ in range(150):
        census = patchy(pd.DataFrame({"a": rng.normal(size=400)}), rng).eval(f"z = z + {least}")
        total = model.fit(census[:100]).predict_total(census[100:], level=0.9).iloc[0]
        truth = census.z[100:].sum()
        found.append([total.estimate / truth, total.lower <= truth <= total.upper])
    ratio, coverage = np.mean(found, axis=0)
    assert abs(ratio - 1) < 0.03
    assert 0.85 < coverage < 0.97


@pytest.mark.parametrize("transform", ["log1p", "sqrt"])
def test_the_map_the_draws_and_the_total_agree(transform, plots, units):
    model = sr.SLM("z ~ a", response_transform=transform, **FIXED).fit(plots)
    units = units.assign(a=np.r_[-30, 30, units.a[2:]])
    prediction = model.predict(units)
    assert_allclose(
        model.predict_total(units, by="g").estimate, pd.Series(prediction).groupby(units.g).sum()
    )
    for kind in ("observation", "mean"):
        table, draws = model.predict_interval(units, kind=kind), model.sample(units, 4000, 0, kind)
        assert_allclose(table.prediction, prediction)
        assert min(table.min(axis=None), draws.min()) >= 0
        assert (abs(draws.mean(axis=1) - prediction) < 4 * table.se / np.sqrt(4000)).all()
        assert_allclose(draws[2:].std(axis=1), table.se[2:], rtol=0.15)
    assert (table.lower < prediction)[2:].all()
    assert (prediction < table.upper)[2:].all()
    assert_allclose(model.predict_trend(plots).mean(), plots.z.mean(), rtol=0.1)
    assert "not Gaussian" in str(model.summary())


@pytest.mark.parametrize("cv", ["loo", 4])
def test_folds_in_closed_form_equal_refits(cv, plots):
    model = sr.SLM("z ~ a", response_transform="log1p", **FIXED)
    fast, slow = (sr.cross_validate(model, plots, cv=cv, refit=r) for r in (False, True))
    assert not fast.refit
    assert_allclose(fast.predictions, slow.predictions, rtol=1e-5, atol=1e-8)


def test_calibration_keeps_the_corrected_predictions(plots, units):
    model = sr.SLM("z ~ a", response_transform="log1p", **FIXED)
    table = sr.Calibrated(model, cv=5).fit(plots).predict_interval(units)
    assert_allclose(table.prediction, model.fit(plots).predict(units))
    assert (table.lower >= 0).all()
    assert 0.5 < table.se.mean() / plots.z.std() < 1.5


def test_a_row_that_cannot_be_left_out_spoils_nothing(plots, units):
    plots = plots.assign(g=np.where(plots.index == 0, "lone", "p"))
    model = sr.SLM("z ~ a + g", response_transform="log1p", **FIXED)
    total = model.fit(plots).predict_total(units.assign(g="p")).iloc[0]
    others = model.set_params(formula="z ~ a").fit(plots[1:]).predict_total(units).iloc[0]
    assert_allclose(total, others, rtol=0.01)
