"""The GLMM against R's numbers, and against statsmodels."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import spatreg as sr

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "check_count_references.py"))
REFERENCES, fitted, differences = (SCRIPT[name] for name in ("REFERENCES", "fitted", "differences"))
PLOTS, LINKS = sr.datasets.load("counts"), sm.families.links
BUNDLED = [name for name, entry in REFERENCES.items() if entry["data"] in sr.datasets.names()]


@pytest.mark.parametrize("name", [name for name in BUNDLED if name != "tweedie"])
def test_the_fit_is_that_of_r(name):
    entry = REFERENCES[name]
    model = fitted(entry, sr.datasets.load(entry["data"]))
    assert model.converged_
    assert_allclose([model.loglik_, model.aic_], [entry["loglik"], entry["aic"]], atol=1e-3)
    assert max(differences(model, entry).values()) < 2e-3


def test_tweedie_has_the_peak_of_glmmtmb_and_finds_a_higher_one():
    """Started at a range of 500 m, glmmTMB stops at a peak 0.06 below that near 6 km."""
    entry, plots = REFERENCES["tweedie"], sr.datasets.load("moscow")
    there = fitted(entry, plots, covariance=sr.cov.Exponential(range=entry["range"]))
    assert there.loglik_ == pytest.approx(entry["loglik"], abs=1e-3)
    found = differences(there, entry)
    assert max(found[name] for name in found if name not in ("se", "link_se")) < 2e-3
    assert fitted(entry, plots).loglik_ > entry["loglik"] + 0.05


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("family", "link", "response", "peer"),
    [
        ("poisson", None, "cones", lambda m: sm.families.Poisson()),
        ("poisson", "sqrt", "beetles", lambda m: sm.families.Poisson(LINKS.Sqrt())),
        ("binomial", None, "alive", lambda m: sm.families.Binomial()),
        ("binomial", "probit", "alive", lambda m: sm.families.Binomial(LINKS.Probit())),
        ("binomial", "cloglog", "alive", lambda m: sm.families.Binomial(LINKS.CLogLog())),
        ("binomial", "log", "cones", lambda m: sm.families.Binomial(LINKS.Log())),
        ("gamma", None, "share", lambda m: sm.families.Gamma(LINKS.Log())),
        ("gamma", "inverse", "share", lambda m: sm.families.Gamma()),
        ("gamma", "identity", "share", lambda m: sm.families.Gamma(LINKS.Identity())),
        ("tweedie", None, "I(cones * share)", lambda m: sm.families.Tweedie(var_power=m.power_)),
        (
            "negative_binomial",
            None,
            "beetles",
            lambda m: sm.families.NegativeBinomial(alpha=1 / m.dispersion_),
        ),
    ],
)
def test_without_latent_terms_it_is_the_glm_of_statsmodels(family, link, response, peer):
    plots = PLOTS.assign(planted=PLOTS.planted + 10)
    trials = "planted" if family == "binomial" else None
    model = sr.GLMM(f"{response} ~ cover", family=family, link=link, trials=trials, covariance=None)
    with warnings.catch_warnings(action="ignore", category=sr.FitWarning):
        model.fit(plots)
    both = f"{response} + I(planted - {response})" if trials else response
    use_t = family in ("gamma", "tweedie")  # As R's glm does.
    other = smf.glm(f"{both} ~ cover", plots, family=peer(model)).fit(tol=1e-13, use_t=use_t)
    assert_allclose(model.params_, other.params, rtol=1e-5)
    assert_allclose(model.summary().coefficients.se, other.bse, rtol=1e-5)
    if family != "negative_binomial":  # Its spread is that of ML, which costs it some df.
        assert_allclose(model.summary().coefficients.p, other.pvalues, rtol=1e-2, atol=1e-12)
    assert_allclose(model.predict(plots), other.fittedvalues, rtol=1e-5)
    if family in ("poisson", "binomial", "negative_binomial"):
        assert model.loglik_ == pytest.approx(other.llf)
    total = model.predict_total(plots).iloc[0]
    assert total.estimate == pytest.approx(other.fittedvalues @ np.where(trials, plots.planted, 1))
    assert total.lower < total.estimate < total.upper
