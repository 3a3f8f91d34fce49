"""Laplace's approximation against a plain dense formula, and its gradient against differences."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import spatreg as sr
from spatreg.models.base import fit_of
from spatreg.solvers import choice

PLOTS, XY = sr.datasets.load("counts")[:50], ("x", "y")
FIELD = sr.cov.Exponential(0.5, 100.0)


def fitted(formula, data=PLOTS, **options):
    with warnings.catch_warnings(action="ignore", category=sr.FitWarning):
        return sr.GLMM(formula, coords=XY, **options).fit(data)


def assert_gradient(model, parameters):
    found = model.at(parameters, model.origin, tolerance=1e-10)

    def loglik(step):
        return model.at(parameters + step, found.mode.eta, False, 1e-10).loglik

    differences = [(loglik(h) - loglik(-h)) / 2e-5 for h in 1e-5 * np.eye(len(parameters))]
    assert_allclose(found.gradient, differences, rtol=2e-4, atol=2e-4)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("seedlings ~ cover + (1|stand)", {"nugget": None, "method": "reml"}),
        ("beetles ~ cover", {"family": "negative_binomial"}),
        ("alive ~ cover", {"family": "binomial", "trials": "planted", "link": "cloglog"}),
        ("I(cones * share) ~ cover + (1|stand)", {"family": "tweedie", "covariance": None}),
    ],
)
def test_the_gradient_is_that_of_differences(formula, options):
    posterior = fit_of(fitted(formula, **options)).posterior
    assert_gradient(posterior.model, posterior.parameters + 0.1)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_negative_curvature_stays_in_the_determinant(method):
    plots = PLOTS.assign(share=[0.9999, *PLOTS.share[1:] / 10])
    small = sr.cov.Exponential(0.01, 100.0)
    posterior = fit_of(fitted("share ~ 1", plots, family="beta", covariance=small, method=method))
    model = posterior.posterior.model
    parameters = np.r_[0.05, np.zeros(1 - model.reml)]
    found = model.at(parameters, model.origin)
    weights = -found.observations.slopes(found.mode.eta)[1]
    assert weights[0] < 0
    k = 0.01 * np.exp(-cdist(plots[["x", "y"]], plots[["x", "y"]]) / 100)
    b = np.eye(50) + weights[:, None] * k
    dense = found.observations.kernel(found.mode.eta) + found.observations.constant
    dense -= (found.mode.a @ k @ found.mode.a + np.linalg.slogdet(b)[1]) / 2
    dense += model.reml * np.log(2 * np.pi / np.linalg.solve(b, weights).sum()) / 2
    assert found.loglik == pytest.approx(dense, abs=1e-5)
    assert_gradient(model, parameters)


def test_the_mean_is_that_of_the_exact_posterior_and_the_mode_is_not():
    """Importance sampling around the mode gives the exact mean, with a flat prior on β."""
    plots, rng = PLOTS[:20], np.random.default_rng(0)
    model = fitted("cones ~ 1", plots, covariance=FIELD, method="reml")
    mode = model.predict_interval(plots, scale="link").prediction.to_numpy()
    prior = np.linalg.inv(0.5 * np.exp(-cdist(plots[["x", "y"]], plots[["x", "y"]]) / 100) + 1e6)
    root = 1.1 * np.linalg.cholesky(np.linalg.inv(prior + np.diag(np.exp(mode))))
    z = rng.standard_normal((100_000, 20))
    eta = mode + z @ root.T
    logs = (plots.cones.to_numpy() * eta - np.exp(eta) - (eta @ prior) * eta / 2 + z**2 / 2).sum(1)
    exact = np.average(np.exp(eta), axis=0, weights=np.exp(logs - logs.max()))
    assert_allclose(model.predict(plots), exact, rtol=0.025)
    assert np.exp(mode + model.predict_interval(plots, scale="link").se ** 2 / 2).sum() > (
        1.05 * exact.sum()
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [("z ~ a + (1|g) + (1|h)", {"covariance": None}), ("z ~ a + (1|h)", {"by": "g"})],
)
def test_every_exact_solver_gives_the_dense_fit(formula, options, monkeypatch):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.random((420, 3)), columns=list("xya"))
    data["g"], data["h"] = np.arange(420) % 10, rng.integers(0, 8, 420)
    data["z"] = rng.poisson(np.exp(1 + data.a + np.sin(data.g + 3 * data.x) + 0.3 * np.cos(data.h)))
    fast = fitted(formula, data, **options)
    assert type(fit_of(fast).gls.solver).__name__ != "Dense"
    posterior, new = fit_of(fast).posterior, data[:5].assign(x=0.5)
    parameters, found = posterior.parameters + 0.05, fast.predict_interval(new, kind="mean")
    own = posterior.model.at(parameters, posterior.start)
    monkeypatch.setattr(choice, "FEW_ROWS", 1000)
    with warnings.catch_warnings(action="ignore", category=sr.FitWarning):
        slow = sr.GLMM(formula, coords=XY, **options)._learn(data, None, fit_of(fast).state())
    other = replace(posterior.model, solver=fit_of(slow).posterior.model.solver)
    dense = other.at(parameters, posterior.start)
    assert_allclose([own.loglik, *own.gradient], [dense.loglik, *dense.gradient], atol=1e-4)
    assert_allclose(found, slow.predict_interval(new, kind="mean"), rtol=0.01)


def test_vecchia_comes_near_the_exact_fit():
    exact, near = (fitted("seedlings ~ cover", solver=name) for name in ("exact", "vecchia"))
    assert near.solver_ == "vecchia" and near.converged_
    assert near.loglik_ == pytest.approx(exact.loglik_, abs=0.05)
    assert_allclose(near.predict(PLOTS), exact.predict(PLOTS), rtol=0.02)
