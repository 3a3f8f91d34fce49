"""Vecchia-Laplace against the exact solver, and its gradient against differences."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import spatreg as sr
from spatreg.models.base import fit_of
from spatreg.solvers import reweighted
from spatreg.solvers.vecchia import latent

XY, COUNTS = ("x", "y"), sr.datasets.load("counts")
#: Ten sites have two rows each.
PLOTS = pd.concat(
    [COUNTS[:40], COUNTS[40:50].assign(x=COUNTS.x[:10].values, y=COUNTS.y[:10].values)]
)
CASES = [
    ("seedlings ~ cover + (1|stand)", {"nugget": None, "method": "reml"}),
    ("beetles ~ cover + offset(log(area))", {"family": "negative_binomial"}),
    ("alive ~ cover", {"family": "binomial", "trials": "planted"}),
]


def fitted(formula, data, **options):
    with warnings.catch_warnings(action="ignore", category=sr.FitWarning):
        return sr.GLMM(formula, coords=XY, **options).fit(data)


def gaps(near, exact, new):
    """The root mean squared differences of prediction, se and limits, in standard errors."""
    own, right = (model.predict_interval(new, kind="mean") for model in (near, exact))
    return ((own - right).div(right.se, axis=0) ** 2).mean() ** 0.5


@pytest.fixture(scope="module")
def presences():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((700, 3)), columns=list("xya"))
    field = sr.simulate.gaussian_field(data, sr.cov.Exponential(2.0, 0.2), coords=XY)
    return data.assign(z=rng.binomial(1, expit(data.a + field)))


@pytest.mark.parametrize(("formula", "options"), CASES)
def test_with_all_sites_as_neighbours_it_is_the_exact_solver(formula, options):
    exact = fitted(formula, PLOTS, solver="exact", **options)
    near = fitted(formula, PLOTS, solver="vecchia", neighbors=39, **options)
    assert isinstance(getattr(own := fit_of(near).gls.solver, "base", own), latent.LatentVecchia)
    assert near.loglik_ == pytest.approx(exact.loglik_, abs=1e-5)
    assert_allclose(near.cov_params_, exact.cov_params_, rtol=1e-3)
    for result in (
        lambda model: model.predict_interval(COUNTS[35:65], kind="mean"),
        lambda model: model.predict_total(COUNTS[35:65]),
        lambda model: model.sample(COUNTS[50:55], 3, random_state=0, kind="mean"),
        lambda model: model.residuals("loo"),
    ):
        assert_allclose(result(near), result(exact), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options"), [*CASES, ("cones ~ 1", {"covariance": sr.cov.Matern(smoothness=1.5)})]
)
def test_with_few_neighbours_the_gradient_is_that_of_differences(formula, options):
    posterior = fit_of(fitted(formula, PLOTS, solver="vecchia", neighbors=4, **options)).posterior
    model, parameters = posterior.model, posterior.parameters + 0.1
    found = model.at(parameters, posterior.start, tolerance=1e-9)

    def loglik(step):
        return model.at(parameters + step, found.mode.eta, False, 1e-9).loglik

    differences = [(loglik(h) - loglik(-h)) / 2e-5 for h in 1e-5 * np.eye(len(parameters))]
    assert_allclose(found.gradient, differences, rtol=2e-4, atol=2e-4)


def test_large_data_get_it_unasked_and_it_is_close_with_few_neighbours(presences, monkeypatch):
    monkeypatch.setattr(reweighted, "MOST_DENSE_ROWS", 500)
    train, new = presences[:600], presences[600:]
    exact = fitted("z ~ a", train, family="binomial", solver="exact")
    near = fitted("z ~ a", train, family="binomial", neighbors=15)
    assert (exact.solver_, near.solver_, near.converged_) == ("exact", "vecchia", True)
    assert near.loglik_ == pytest.approx(exact.loglik_, abs=0.2)
    assert_allclose(near.covariance_.psill, exact.covariance_.psill, rtol=0.05)
    assert gaps(near, exact, new).max() < 0.1
    assert_allclose(near.predict_total(new), exact.predict_total(new), rtol=0.02)


def test_a_smooth_field_survives_the_breakdown_of_its_factor(presences, monkeypatch):
    monkeypatch.setattr(latent, "_SMOOTH", 1e-8)
    options = {"family": "binomial", "covariance": sr.cov.Gaussian(1.0, 0.15)}
    exact, near = (fitted("z ~ a", presences, solver=s, **options) for s in ("exact", "vecchia"))
    assert fit_of(near).gls.factor.prior._jitter > 1e-4
    assert gaps(near, exact, presences[:100]).max() < 0.1


def test_a_field_can_vanish():
    data = COUNTS.assign(z=np.arange(len(COUNTS)) % 2 + 4)
    near, plain = fitted("z ~ 1", data, solver="vecchia"), fitted("z ~ 1", data, covariance=None)
    assert near.covariance_.psill == 0 and near.converged_
    assert near.loglik_ == pytest.approx(plain.loglik_)


def test_the_neighbours_follow_the_estimated_metric_of_space_and_time(presences):
    days = presences[:300].assign(day=np.arange(300) % 6)
    field = sr.simulate.gaussian_field(days, sr.cov.Exponential(1.0, 0.1), coords=XY)
    days["z"] = np.random.default_rng(0).poisson(np.exp(1 + field))
    covariance = sr.cov.Exponential() * sr.cov.Exponential(on="day")
    exact = fitted("z ~ 1", days, covariance=covariance)
    near = fitted("z ~ 1", days, covariance=covariance, solver="vecchia", neighbors=15)
    assert fitted("z ~ 1", days, covariance=near.covariance_).loglik_ > exact.loglik_ - 0.1
    assert gaps(near, exact, days[:50].assign(x=0.5)).max() < 0.1
