"""Random terms over any solver, and noise that differs by row, equal one dense matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from support import XY, survey

import spatreg as sr
from spatreg.cov import AR1, Exponential
from spatreg.cov.noise import Noise
from spatreg.cov.random import RandomColumns, RandomFactor
from spatreg.cov.sites import COORDS, Pairs, Sites
from spatreg.cov.structure import Structure
from spatreg.cov.terms import Term, field_terms
from spatreg.mixed.effects import heritability, predict_effects
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.kriging import GlobalKriging, predict_trend, ridge_terms
from spatreg.mixed.totals import error_variance
from spatreg.solvers.dense import Dense
from spatreg.solvers.diagonal import Diagonal
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.kronecker import Kronecker, Table
from spatreg.solvers.solver import likelihood_terms
from spatreg.solvers.trend import Trend
from spatreg.solvers.vecchia.solver import Vecchia
from spatreg.solvers.woodbury import Woodbury

FACTORS = [Term(name, None, (RandomFactor(name),)) for name in ("g", "h")]
COLUMNS = [Term("u", None, (RandomColumns("u", np.array([4.0, 2, 1])),))]
FIELD, TABLE = field_terms(Exponential()), field_terms(Exponential() * AR1("t"))
UNEQUAL = Noise(weights="w", known="v")
#: The fields, the noise, the solver of both, and how many rows share each place.
BASES = {
    "diagonal": ([], UNEQUAL, Diagonal, 1),
    "dense": (FIELD, UNEQUAL, Dense, 1),
    "vecchia": (FIELD, UNEQUAL, lambda *both: Vecchia(*both, 99), 1),
    "repeats": (FIELD, Noise(weights="w"), lambda *both: Vecchia(*both, 99), 4),
    "kronecker": (TABLE, Noise(), lambda *both: Kronecker(*both, Table.find(*both)), 4),
}


def sites_of(n, rng, repeats=1, levels=4):
    blocks = {
        COORDS: rng.random((-(-n // repeats), 2)).repeat(repeats, 0)[:n],
        ("on", ("t",)): np.arange(n)[:, None] % repeats,
        "u": rng.normal(size=(n, 3)),
        "w": rng.integers(1, 3, (n, 1)),
        "v": rng.random((n, 1)),
        **{RandomFactor(name).key: rng.permutation(n)[:, None] % levels for name in "gh"},
    }
    return Sites({key: block.astype(float) for key, block in blocks.items()})


def problem(base, random, zero=False):
    fields, noise, make, repeats = BASES[base]
    rng = np.random.default_rng(0)
    sites, new = sites_of(31, rng, repeats), sites_of(7, rng, levels=5)
    structure = Structure(fields + random, noise, sites)
    theta = np.where(structure.is_variance, rng.uniform(0.3, 2, structure.size), -0.5)
    if zero:
        theta[structure.labels.index("g.variance")] = 0.0
    solver = make(structure.part(structure.fields, noise=True)[0] if random else structure, sites)
    solver = Woodbury(structure, sites, solver) if random else solver
    return solver, theta, Trend(rng.normal(size=(31, 2)), rng.normal(size=31)), new


def results(solver, theta, trend, new):
    gls, x = GLSFit(solver, theta, trend, estimated=True), np.ones((len(new), 2))
    factor, options = gls.factor, PredictOptions(se=True, df=True)
    sums = csr_array(np.random.default_rng(1).random((2, len(new))))
    weights = GlobalKriging(gls).summed_weights(x, new, sums)
    return [
        *likelihood_terms(factor, trend, True, True),
        *solver.likelihood(trend, False, theta)(theta, True)[:5],
        *GlobalKriging(gls).predict(x, new, options),
        *predict_trend(gls, x, new, options, same_field=True),
        *error_variance(gls, weights, new, sums, gradient=True),
        *(gls.p_y, factor.fisher(), factor.precision_diagonal(), factor.precision(np.r_[1, 4])),
        *(part for term in gls.structure.random for part in predict_effects(gls, term)),
        *(heritability(gls, term) for term in ridge_terms(gls)),
    ]


@pytest.mark.parametrize("random", [[], FACTORS, FACTORS + COLUMNS], ids=len)
@pytest.mark.parametrize("base", BASES)
def test_every_solver_equals_the_dense_one(base, random, monkeypatch):
    monkeypatch.setattr("spatreg.solvers.crossed._SPARSE_FROM", 0)
    solver, *rest = problem(base, random, zero=len(random) == 3)
    dense = Dense(solver.structure, solver.sites)
    for ours, theirs in zip(results(solver, *rest), results(dense, *rest), strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=1e-7 * np.abs(theirs).max(initial=1e-9))


@pytest.mark.parametrize("base", ["diagonal", "dense", "vecchia", "repeats"])
def test_the_factor_and_the_error_of_a_total_follow_the_textbook(base):
    solver, theta, trend, new = problem(base, FACTORS + COLUMNS)
    structure, n, both = solver.structure, trend.n, solver.sites.joined(new)
    known = both.blocks["v"] * (structure.noise.known is not None)
    noise = structure.nugget(theta) / both.blocks["w"] + known
    sigma = structure.evaluate(theta, Pairs(both, both))[0] + np.diag(noise[:, 0])
    factor, inverse = solver.factor(theta), np.linalg.inv(sigma[:n, :n])
    assert_allclose(factor.log_det, np.linalg.slogdet(sigma[:n, :n])[1])
    assert_allclose(factor.solve(np.eye(n)), inverse, atol=1e-8)
    assert_allclose(factor.decorrelate_adjoint(factor.decorrelate(np.eye(n))), inverse, atol=1e-8)
    signed = np.random.default_rng(2).normal(size=(1, len(both)))
    gls = GLSFit(solver, theta, trend, estimated=True)
    variance = error_variance(gls, -signed[:, :n], new, csr_array(signed[:, n:]))[0]
    assert_allclose(variance, (signed @ sigma @ signed.T)[0])


def with_levels(n, levels):
    data, rng = survey(n), np.random.default_rng(1)
    data["level"] = rng.integers(0, levels, n)
    return data.assign(z=data.z + rng.normal(size=levels)[data.level])


@pytest.mark.parametrize("n", [60, 400])
def test_vecchia_with_a_random_factor_and_all_neighbours_is_exact(n):
    data, new = with_levels(n, 12), with_levels(9, 14)
    exact, near = (
        sr.SLM("z ~ a", coords=XY, random="level", solver=name, neighbors=n).fit(data)
        for name in ("exact", "vecchia")
    )
    assert near.solver_ == "vecchia" and near.loglik_ == pytest.approx(exact.loglik_, abs=1e-4)
    for call in (
        lambda model: model.predict_interval(new),
        lambda model: model.predict_total(new),
        lambda model: model.random_effects(),
        lambda model: model.summary().coefficients[["estimate", "se"]],
        lambda model: model.residuals("loo"),
    ):
        assert_allclose(call(near), call(exact), rtol=1e-2, atol=2e-3)


def test_thirty_neighbours_under_a_random_factor_are_nearly_exact():
    data = with_levels(900, 40)
    exact, near = (
        sr.SLM("z ~ a", coords=XY, random="level", solver=name).fit(data[:800])
        for name in ("exact", "vecchia")
    )
    assert near.random_variances_["level"] == pytest.approx(exact.random_variances_["level"], 0.01)
    assert_allclose(
        near.predict_interval(data[800:]), exact.predict_interval(data[800:]), atol=0.06
    )


def test_a_plain_mixed_model_is_the_same_with_and_without_woodbury(wheat, monkeypatch):
    model = sr.SLM("yield ~ x", covariance=None, random=["block", "variety"])
    fast = model.fit(wheat).predict_interval(wheat), model.residuals("whitened"), model.loglik_
    assert isinstance(model._fitted.gls.solver, Woodbury)
    monkeypatch.setattr("spatreg.solvers.choice.FEW_ROWS", 1000)
    slow = model.fit(wheat).predict_interval(wheat), model.residuals("whitened"), model.loglik_
    for ours, theirs in zip(fast, slow, strict=True):
        assert_allclose(ours, theirs, atol=1e-6)
