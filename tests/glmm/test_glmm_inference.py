"""Tests of a GLMM's terms. The numbers from R are those of glm, MASS::glm.nb and lme4::glmer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spatreg as sr

pytestmark = pytest.mark.filterwarnings("ignore:.*overdispersed")
PLOTS = sr.datasets.load("counts")


def cones(terms, data=PLOTS, **settings):
    formula = f"cones ~ {terms} + offset(log(area))"
    return sr.GLMM(formula, **{"covariance": None, **settings}).fit(data)


def test_likelihood_ratios_are_those_of_r():
    plain, stands = cones("cover"), cones("cover + (1|stand)", PLOTS[::-1])
    assert sr.likelihood_ratio(cones("1"), plain) == pytest.approx((21.2, 1, 4.137e-6), rel=1e-3)
    clumped = cones("cover", family="negative_binomial")
    for large, statistic in ((stands, 40.558), (clumped, 7.969)):
        expected = statistic, 1, stats.chi2.sf(statistic, 1) / 2
        assert sr.likelihood_ratio(large, plain) == pytest.approx(expected, rel=5e-3)
    test = sr.likelihood_ratio(stands, cones("cover + share + (1|stand)"), simulations=39)
    assert test.statistic == pytest.approx(0.2071, abs=1e-3)
    assert test.p > 0.1


def test_a_simulated_likelihood_ratio_agrees_with_chi_squared_where_that_holds():
    pair = cones("cover"), cones("cover + share")
    assert sr.likelihood_ratio(*pair, simulations=999).p == pytest.approx(
        sr.likelihood_ratio(*pair).p, rel=0.3
    )


@pytest.mark.parametrize(
    ("formula", "settings", "cause"),
    [
        ("cones ~ cover + share", {}, "not part of the larger"),
        ("cones ~ cover + share + log(area)", {"link": "sqrt"}, "same link"),
        ("cones ~ cover + offset(log(area)) + (1|stand)", {"method": "reml"}, "REML"),
    ],
)
def test_models_that_are_not_nested_are_refused(formula, settings, cause):
    large = sr.GLMM(formula, covariance=None, **settings).fit(PLOTS)
    with pytest.raises(sr.InputError, match=cause):
        sr.likelihood_ratio(cones("cover"), large)


def test_a_slope_whose_variance_is_zero_leaves_the_errors_right():
    model = cones("cover + (cover||stand)")
    assert model.random_covariances_["stand"].iloc[1, 1] == 0
    table = model.summary().coefficients
    assert_allclose(table.se, [0.13832, 0.06562], rtol=0.01)
    assert_allclose(table, cones("cover + (1|stand)").summary().coefficients, rtol=1e-2)


@pytest.mark.parametrize("blocks", ["block", "(1|block)"])
def test_with_little_skew_a_gamma_trial_has_the_exact_f_test_of_its_logarithm(blocks):
    rng = np.random.default_rng(0)
    trial = pd.DataFrame({"g": [*"ABCDEFGHIJKL"] * 3, "block": np.repeat([*"uvw"], 12)})
    trial["z"] = np.exp(rng.normal(0, 0.01, 36) + np.repeat([0, 0.1, 0.3], 12))
    exact = sr.OLS("log(z) ~ g + block").fit(trial)
    model = sr.GLMM(f"z ~ g + {blocks}", family="gamma", covariance=None).fit(trial)
    assert model.anova().F["g"] == pytest.approx(exact.anova().F["g"], rel=0.02)
    ours, theirs = (m.contrasts("g", adjust="none").iloc[0] for m in (model, exact))
    assert ours.upper - ours.lower == pytest.approx(theirs.upper - theirs.lower, rel=0.03)


def test_the_anova_of_one_coefficient_is_its_t_test():
    model = cones("cover + share + (1|stand)", family="negative_binomial")
    assert_allclose(model.anova().p, model.summary().coefficients.p[1:], rtol=1e-8)
