"""Independent blocks, and crossed terms with any G over them, equal one dense matrix."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import spatreg as sr
from spatreg.cov import AR1, Diagonal, Exponential, FactorAnalytic, Identity, Known, Unstructured
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.kriging import GlobalKriging, predict_trend
from spatreg.mixed.reml import Estimate
from spatreg.solvers import choice
from spatreg.solvers.blocks.factor import Blocks
from spatreg.solvers.dense import Dense
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.solver import likelihood_terms
from spatreg.solvers.trend import Trend
from spatreg.solvers.woodbury import Woodbury
from spatreg.variance import ByLevel

RNG = np.random.default_rng(0)
MARKERS = RNG.normal(size=(12, 7))
KINSHIP = Known(pd.DataFrame(MARKERS @ MARKERS.T / 7), "gen")
FIELD = {"covariance": AR1("col") * AR1("row"), "by": "site"}
FA = FactorAnalytic("site", rank=2)
#: The random terms of the formula, and the model's other arguments.
MODELS = {
    "nested": ("(1|site/rep) + (1|gen:site)", {"covariance": None}),
    "crossed": ("(1|gen) + (1|site:rep) + (1|gen:site)", {"covariance": None, "weights": "w"}),
    "fields": ("(1|gen) + (1|gen:site)", FIELD),
    "distances": ("s(x, k=5)", {"covariance": Exponential(on=("x", "col")), "by": "site"}),
    "scaled": ("(1|gen)", FIELD | {"variance": ByLevel("rep")}),
    "by genotype": ("(1|site:rep)", {"covariance": None, "random": {"g": FA * Identity("gen")}}),
    "diagonal": ("(1|gen)", FIELD | {"random": {"g": Diagonal("site") * Identity("gen")}}),
    "unstructured": ("1", FIELD | {"random": {"g": Identity("gen") * Unstructured("site")}}),
    "kinship": ("1", FIELD | {"random": {"a": KINSHIP, "b": Identity("site") * KINSHIP}}),
    "both": ("(1|gen)", FIELD | {"random": {"g": FA * KINSHIP}}),
}


def plots(shapes, genotypes):
    rows = [(s, c, r) for s, (w, h) in enumerate(shapes) for c in range(w) for r in range(h)]
    data = pd.DataFrame(rows, columns=["site", "col", "row"]).sample(frac=0.9, random_state=1)
    rng, n = np.random.default_rng(1), len(data)
    numbers = {name: rng.random(n) + 0.5 for name in "wxy"}
    return data.assign(gen=rng.integers(0, genotypes, n), rep=data.col % 2, **numbers)


DATA, NEW = plots([(4, 5), (3, 6), (5, 3), (4, 5), (7, 2)], 10), plots([(2, 2)] * 6, 12)


@pytest.fixture(autouse=True)
def unfitted(monkeypatch):
    """Take any parameters for the estimates, and let small data take the paths of large ones."""

    def anywhere(solver, *_):
        structure, rng = solver.structure, np.random.default_rng(2)
        theta = structure.first_guess() + rng.uniform(0, 0.3, structure.size)
        return Estimate(theta + 0.2 * structure.is_variance, True)

    monkeypatch.setattr("spatreg.estimators.linear.estimation.estimate", anywhere)
    monkeypatch.setattr("spatreg.solvers.crossed._SPARSE_FROM", 0)
    monkeypatch.setattr("spatreg.solvers.trend._FEW_CELLS", 0)
    monkeypatch.setattr("spatreg.solvers.trend._FEW_COLUMNS", 0)


def problem(name):
    terms, arguments = MODELS[name]
    model = sr.SLM(f"y ~ x + C(col) + {terms}", **arguments).fit(DATA)
    gls = model._fitted.gls
    new = model._schema.read(model._schema.table(NEW))
    return gls, Trend(model._fitted.frame.x, gls.trend.y), new


def solvers(gls):
    crossed = {t: choice.CrossedTerm(gls.structure, t, gls.sites) for t in gls.structure.random}
    return [plan.make() for plan in choice._block_plans(gls.structure, gls.sites, crossed, "exact")]


def results(solver, theta, trend, new, in_full=True):
    gls, options = GLSFit(solver, theta, trend, True), PredictOptions(se=True, df=in_full)
    factor, v = gls.factor, np.random.default_rng(3).normal(size=(trend.n, 10))
    sums = csr_array(np.random.default_rng(1).random((2, len(new))))
    return [
        *solver.likelihood(trend, True, theta)(theta, True),
        *solver.likelihood(trend, False, theta)(theta, True)[:5],
        *likelihood_terms(factor, trend, True, True),
        *GlobalKriging(gls).predict(new.x, new.sites, options),
        *predict_trend(gls, new.x, new.sites, options, same_field=True),
        GlobalKriging(gls).summed_weights(new.x, new.sites, sums),
        *(gls.p_y, gls.trend_gradient, factor.precision_diagonal(), factor.precision(np.r_[:30:3])),
        *(factor.quadratic_forms(v), factor.cross_forms(v), factor.solve(v)),
        factor.decorrelate_adjoint(factor.decorrelate(v)),
        *([factor.fisher()] if in_full else []),
    ]


def assert_same(ours, theirs):
    for number, (a, b) in enumerate(zip(ours, theirs, strict=True)):
        assert_allclose(a, b, 0, 1e-7 * np.abs(b).max(initial=1e-6), err_msg=f"result {number}")


@pytest.mark.parametrize("zero", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_every_partition_equals_the_dense_solver(name, zero):
    gls, trend, new = problem(name)
    theta = gls.theta.copy()
    theta[gls.structure.variance_index(gls.structure.random[0])] *= not zero
    expected = results(Dense(gls.structure, gls.sites), theta, trend, new)
    assert solvers(gls)
    for solver in solvers(gls):
        assert isinstance(getattr(solver, "base", solver), Blocks)
        assert_same(results(solver, theta, trend, new), expected)


@pytest.mark.parametrize("name", ["unstructured", "kinship", "both"])
def test_any_g_over_the_fields_alone_equals_the_dense_solver(name):
    gls, trend, new = problem(name)
    base = Dense(gls.structure.part(gls.structure.fields, noise=True)[0], gls.sites)
    both = Woodbury(gls.structure, gls.sites, base), Dense(gls.structure, gls.sites)
    assert_same(*(results(solver, gls.theta, trend, new) for solver in both))


@pytest.mark.parametrize("name", ["by genotype", "both"])
def test_a_factor_analytic_term_in_two_parts_equals_the_dense_solver(name, monkeypatch):
    monkeypatch.setattr(choice, "MOST_UNSPLIT", 0)
    gls, trend, new = problem(name)
    split = [solver for solver in solvers(gls) if not solver.has_fisher]
    expected = results(Dense(gls.structure, gls.sites), gls.theta, trend, new, in_full=False)
    assert split
    for solver in split:
        assert_same(results(solver, gls.theta, trend, new, in_full=False), expected)


@pytest.mark.parametrize("far", [0, 1e7])
def test_a_design_of_factors_gives_the_same_trend_without_reflections(far, monkeypatch):
    cells = pd.get_dummies(DATA[["site", "gen", "row"]].astype(str), dtype=float)
    x, y = np.c_[np.ones(len(DATA)), cells, DATA["x"] + far], DATA["y"].to_numpy() + 1e4
    slow = Trend(x, y)
    monkeypatch.setattr("spatreg.solvers.trend._COSTLY_QR", 0)
    fast = Trend(x, y)
    assert fast.aliased.tolist() == slow.aliased.tolist() and len(fast.aliased) == 3
    assert_allclose(fast.residuals, slow.residuals, atol=1e-9)
    assert_allclose(fast.coef, slow.coef, atol=1e-7)
    assert fast.log_det == pytest.approx(slow.log_det)
