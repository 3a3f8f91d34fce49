"""Live comparisons with statsmodels and PyKrige."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pykrige import OrdinaryKriging, UniversalKriging
from scipy.stats import studentized_range
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.multicomp import pairwise_tukeyhsd
from support import XY, survey

import spatreg as sr
from spatreg.mixed.multiplicity import tukey


@pytest.mark.parametrize("formula", ["z ~ a + g", "z ~ a * g", "z ~ 0 + g + I(a**2)", "z ~ x + y"])
def test_ols_equals_statsmodels(formula):
    data, new = survey(), survey(9, seed=1)
    ours, peer = sr.OLS(formula).fit(data), smf.ols(formula, data).fit()
    names = [name.replace("a ** 2", "a**2") for name in peer.params.index]
    table = (
        ours.summary().coefficients.rename(lambda name: name.replace("a ** 2", "a**2")).loc[names]
    )
    expected = np.c_[peer.params, peer.bse, peer.pvalues, peer.conf_int()]
    assert_allclose(table[["estimate", "se", "p", "lower", "upper"]], expected, rtol=1e-8)
    assert_allclose([ours.loglik_, ours.nugget_, ours.aic_], [peer.llf, peer.scale, peer.aic + 2])
    frame = peer.get_prediction(new).summary_frame(0.1)
    for kind, prefix in [("observation", "obs"), ("mean", "mean")]:
        limits = ours.predict_interval(new, 0.9, kind)[["lower", "upper"]]
        assert_allclose(limits, frame[[f"{prefix}_ci_lower", f"{prefix}_ci_upper"]])
    assert_allclose(ours.residuals("loo"), peer.get_influence().resid_press)
    assert_allclose(ours.score(data), 1 - peer.ssr / peer.centered_tss)
    robust = ours.summary("hc3").coefficients["se"]
    assert_allclose(np.sort(robust), np.sort(peer.HC3_se))


@pytest.mark.parametrize(("kind", "typ"), [("sequential", 1), ("marginal", 2)])
def test_anova_equals_statsmodels(kind, typ):
    data = survey(70).assign(h=lambda table: np.where(table.x > 0.4, "east", "west"))
    formula = "z ~ g + h + g:h" if typ == 1 else "z ~ g * h + a"
    ours = sr.OLS(formula).fit(data).anova(kind=kind)
    peer = anova_lm(smf.ols(formula, data).fit(), typ=typ).loc[ours.index]
    assert_allclose(ours[["F", "df", "p"]], peer[["F", "df", "PR(>F)"]])


def test_tukey_contrasts_equal_statsmodels():
    data = survey(43)
    ours, peer = sr.OLS("z ~ g").fit(data).contrasts("g"), pairwise_tukeyhsd(data.z, data.g)
    assert ours.index[0] == "p - q"
    assert_allclose(
        -ours[["estimate", "upper", "lower"]], np.c_[peer.meandiffs, peer.confint], 1e-6
    )
    assert_allclose(ours["p"], peer.pvalues, atol=1e-7)


@pytest.mark.parametrize("means", [2, 7, 300])
def test_studentized_range_equals_scipy(means):
    q, df = np.array([0.5, 3.0, 5.5, 7.0, 9.0]), np.array([2.0, 4.5, 12.0, 150.0, 60.0])
    assert_allclose(
        tukey(means).tail(q / 2**0.5, df), studentized_range.sf(q, means, df), 1e-4, 1e-9
    )
    assert_allclose(
        studentized_range.cdf(2**0.5 * tukey(means).quantile(0.9, df), means, df), 0.9, 1e-5
    )


def test_random_blocks_equal_a_mixed_model():
    data = survey(80)
    data["z"] += data.g.map({"p": 0, "q": 2, "r": -1, "s": 1})
    ours = sr.GLS("z ~ a", covariance=None, random="g").fit(data)
    peer = smf.mixedlm("z ~ a", data, groups="g").fit(method="powell")
    assert_allclose(ours.loglik_, peer.llf, atol=1e-4)
    assert_allclose(ours.random_variances_["g"], peer.cov_re.iloc[0, 0], rtol=5e-3)
    effects = pd.DataFrame(peer.random_effects).iloc[0]
    assert_allclose(ours.random_effects()["estimate"], effects, atol=1e-3)


@pytest.mark.parametrize("family", ["exponential", "gaussian", "spherical"])
@pytest.mark.parametrize("style", ["ordinary", "universal", "local"])
def test_kriging_equals_pykrige(family, style):
    data = survey()
    new = pd.concat([survey(15, seed=1), data[:3]])
    parameters = {"sill": 1.3, "range": 0.5, "nugget": 0.2}
    covariance, nugget = sr.cov.from_pykrige(family, parameters)
    given = (data.x, data.y, data.z, family, parameters)
    if style == "universal":
        peer = UniversalKriging(*given, drift_terms=["regional_linear"])
    else:
        peer = OrdinaryKriging(*given)
    options = {"backend": "loop", "n_closest_points": 12} if style == "local" else {}
    prediction, variance = peer.execute("points", new.x, new.y, **options)
    model = sr.Kriging(
        "z ~ x + y" if style == "universal" else "z ~ 1",
        coords=XY,
        covariance=covariance,
        nugget=nugget,
        neighbors=options.get("n_closest_points"),
    )
    ours, se = model.fit(data).predict(new, return_std=True)
    assert_allclose(ours, prediction, atol=1e-8)
    assert_allclose(se**2, variance, atol=1e-8)
    assert (se[-3:] == 0).all()
