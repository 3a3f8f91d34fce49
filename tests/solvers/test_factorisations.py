"""Derivatives equal finite differences, and each factorisation equals the dense one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import XY, survey
from threadpoolctl import threadpool_limits

import spatreg as sr
from spatreg.cov import AR1, Cauchy, Cubic, Exponential, Gaussian, Matern, Spherical, Wave
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.estimators.linear.terms import error_terms
from spatreg.solvers.dense import Dense
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.kronecker import Kronecker, Table
from spatreg.solvers.root import InverseRoot
from spatreg.solvers.trend import Trend
from spatreg.solvers.vecchia.graph import conditioning_graph, shuffled
from spatreg.solvers.vecchia.solver import Vecchia

pytestmark = pytest.mark.filterwarnings("ignore:The range ran")
SPACE_TIME = Exponential() * Exponential(on="day")
STRUCTURES = {
    **{f.__name__: {"covariance": f()} for f in (Exponential, Gaussian, Spherical, Cubic, Wave)},
    "matern": {"covariance": Matern()},
    "cauchy": {"covariance": Cauchy()},
    "anisotropic": {"covariance": Spherical(anisotropic=True)},
    "nested": {"covariance": Exponential(anisotropic=True) + Gaussian(0.3)},
    "space-time": {"covariance": SPACE_TIME},
    "autoregressive": {"covariance": Gaussian(anisotropic=True) * AR1("day"), "by": "g"},
}


def monitors(sites, days, gaps=0.0):
    data = survey(sites).merge(pd.DataFrame({"day": range(days)}), how="cross")
    truth = Exponential(1, 0.3) * Exponential(range=2.0, on="day")
    data["a"] = np.random.default_rng(0).normal(size=len(data))
    data["z"] = data.a + sr.simulate.gaussian_field(data, truth, nugget=0.3, coords=XY)
    return data.sample(frac=1 - gaps, random_state=0)


def problem(data, **arguments):
    """Return a structure, its sites, a trend, and a θ that is no optimum."""
    model = sr.SLM("z ~ a", coords=XY, **arguments)
    rows = model._new_schema(data).learn(data, None, "raise")
    terms = error_terms(model.covariance, model.random, model.by, model.ridge)
    structure = Structure(terms, None, rows.sites)
    theta = np.where(structure.is_variance, 0.6, structure.first_guess() + 1.0)
    theta[structure.named("ratio")] = -0.5
    return structure, rows.sites, Trend(rows.x, rows.y), theta


def assert_gradient(likelihood, theta):
    moments = likelihood(theta, True)
    steps = 1e-5 * np.eye(len(theta))
    ups, downs = ([likelihood(t, False).loglik() for t in theta + s] for s in (steps, -steps))
    assert_allclose(
        (moments.quadratic_forms - moments.traces) / 2, np.subtract(ups, downs) / 2e-5, 1e-5, 1e-5
    )


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("name", [*STRUCTURES, "components"])
def test_exact_gradient(name, reml):
    arguments = STRUCTURES.get(name, {"covariance": Exponential(), "random": "g", "ridge": XY})
    structure, sites, trend, theta = problem(monitors(35, 4), **arguments)
    assert_gradient(Dense(structure, sites).likelihood(trend, reml, theta), theta)


@pytest.mark.parametrize("name", STRUCTURES)
def test_vecchia_gradient_and_its_limit(name):
    structure, sites, trend, theta = problem(monitors(12, 3, gaps=0.1), **STRUCTURES[name])
    assert_gradient(Vecchia(structure, sites, 5).likelihood(trend, True, theta), theta)
    solvers = Vecchia(structure, sites, 99), Dense(structure, sites)
    for reml in (True, False):
        ours, exact = (s.likelihood(trend, reml, theta)(theta, True) for s in solvers)
        assert_allclose(np.hstack(ours[:5]), np.hstack(exact[:5]), rtol=1e-7, atol=1e-7)
    assert_allclose(*(solver.factor(theta).fisher() for solver in solvers), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("gaps", [0.0, 0.15])
@pytest.mark.parametrize("name", ["space-time", "autoregressive"])
def test_kronecker_likelihood(name, gaps):
    data = (
        monitors(12, 5).assign(g=lambda table: table.day > 2).sample(frac=1 - gaps, random_state=1)
    )
    structure, sites, trend, theta = problem(data, **STRUCTURES[name])
    solvers = Kronecker(structure, sites, Table.find(structure, sites)), Dense(structure, sites)
    for reml in (True, False):
        moments = [solver.likelihood(trend, reml, theta)(theta, True) for solver in solvers]
        for ours, exact in zip(*moments, strict=True):
            assert_allclose(ours, exact, rtol=1e-7, atol=1e-8)
    assert_allclose(*(solver.factor(theta).fisher() for solver in solvers), rtol=1e-7, atol=1e-9)


def everything(model, new):
    """Each kind of result that a fitted model gives."""
    folds = [(np.arange(k, len(model._fitted.frame)), np.arange(k)) for k in (1, 7)]
    results = [
        model.loglik_,
        model.summary().coefficients,
        model.predict_interval(new),
        model.predict_interval(new, kind="mean"),
        model.residuals("loo"),
        *(model._fitted.holdout(*fold, PredictOptions(se=True)).columns(0.9) for fold in folds),
        model.predict_total(new, by="g") if isinstance(model, sr.SLM) else 0,
    ]
    return np.concatenate([np.ravel(result) for result in results])


@pytest.mark.parametrize("kind", [sr.SLM, sr.GLS])
@pytest.mark.parametrize("gaps", [0.0, 0.15])
def test_all_solvers_give_the_same_answers(kind, gaps, monkeypatch):
    data, new = monitors(14, 5, gaps), survey(9, seed=1).assign(day=2.5)
    model = kind("z ~ a", coords=XY, covariance=SPACE_TIME)
    exact = everything(model.fit(data), new)
    monkeypatch.setattr("spatreg.solvers.choice.LARGE", 0)
    assert_allclose(everything(model.fit(data), new), exact, rtol=1e-6, atol=1e-8)
    assert model.solver_ == "exact (Kronecker)"
    model.set_params(solver="vecchia", neighbors=99)
    assert_allclose(everything(model.fit(data), new), exact, rtol=1e-2, atol=1e-3)
    model.set_params(covariance=model.covariance_, nugget=model.nugget_)
    fixed = everything(model.fit(data), new)
    assert "vecchia" in str(model.summary())
    assert_allclose(fixed, everything(model.set_params(solver="exact").fit(data), new), 1e-6, 1e-8)


def test_parents_are_the_nearest_earlier_rows():
    points = np.random.default_rng(0).random((700, 2))
    graph = conditioning_graph(points, shuffled(Sites({(): points})), 6)
    assert sorted(graph.visit) == list(range(700))
    for rank, row in enumerate(graph.order):
        earlier = graph.order[:rank]
        nearest = earlier[np.argsort(np.linalg.norm(points[earlier] - points[row], axis=1))[:6]]
        assert graph.parents[row].tolist() == [*nearest, *[-1] * (6 - len(nearest))]


def test_thirty_neighbours_are_nearly_exact_on_any_number_of_threads():
    data = survey(1600, covariance=Exponential(1, 0.1), nugget=0.25)
    train, new = data[:1200], data[1200:]
    exact, model = (sr.SLM("z ~ a", coords=XY, solver=name) for name in ("exact", "vecchia"))
    with threadpool_limits(1):
        alone = model.fit(train).predict_interval(new)
    with threadpool_limits(3):
        assert alone.equals(model.fit(train).predict_interval(new))
    table = exact.fit(train).predict_interval(new)
    assert_allclose(*(np.std(t["prediction"] - new.z) for t in (alone, table)), rtol=0.01)
    assert_allclose(alone["se"], table["se"], rtol=0.01)
    assert_allclose(model.predict_total(new)["se"], exact.predict_total(new)["se"], rtol=0.02)


def test_auto_switches_to_vecchia_and_kriging_still_interpolates(monkeypatch):
    data, new = survey(50), pd.concat([survey(5, seed=1), survey(50)[:3]])
    model = sr.Kriging("z ~ a", coords=XY, covariance=Exponential(1, 0.3), nugget=0.2)
    exact = model.fit(data).predict_interval(new), model.predict_total(new)
    monkeypatch.setattr("spatreg.solvers.choice.MOST_EXACT_ROWS", 49)
    assert model.fit(data).solver_ == "vecchia"
    assert_allclose(model.predict_interval(new), exact[0], atol=1e-3)
    assert_allclose(model.predict_total(new), exact[1], atol=1e-2)
    assert sr.SLM("z ~ a", coords=XY, random="g").fit(data).solver_ == "vecchia"


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("name", ["Exponential", "anisotropic", "space-time"])
def test_single_precision_keeps_five_digits(name, unit, monkeypatch):
    structure, sites, trend, theta = problem(monitors(60, 4), **STRUCTURES[name])
    solver, trend = Dense(structure, sites), Trend(trend.basis, unit * trend.y)
    theta[structure.is_variance] *= unit**2

    def results():
        terms = solver.likelihood(trend, True, theta)(theta, True)
        return terms.traces, solver.factor(theta).fisher().diagonal()

    double = results()
    monkeypatch.setattr("spatreg.solvers.dense._SINGLE_FROM", 0)
    for ours, exact in zip(results(), double, strict=True):
        assert_allclose(ours, exact, rtol=1e-5)
        assert not np.array_equal(ours, exact)


@pytest.mark.parametrize("nugget", [1.0, 1e-4])
def test_the_inverse_root_equals_that_by_eigenvectors(nugget):
    points = np.random.default_rng(0).random((320, 2))
    sigma = np.exp(-cdist(points, points, "sqeuclidean") / 0.1) + nugget * np.eye(320)
    values, vectors = np.linalg.eigh(sigma)
    expected = vectors / np.sqrt(values) @ vectors.T @ points
    ours = InverseRoot(np.asfortranarray(np.tril(sigma))).dot(points)
    assert_allclose(ours, expected, atol=1e-8 * np.abs(expected).max())
