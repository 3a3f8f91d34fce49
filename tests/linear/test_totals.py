"""Totals and joint draws."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import Dense
from scipy import stats
from support import XY, survey

import spatreg as sr
from spatreg.cov import Exponential
from spatreg.solvers.solver import Solver
from spatreg.variance import ByLevel, Power

FIXED = {"coords": XY, "covariance": Exponential(1.0, 0.3), "nugget": 0.2}
THETA = (1.0, 0.3, 0.2)


def as_plots():
    """Expect the warning for weights that come without plot_area."""
    return pytest.warns(sr.FitWarning, match="Each row counts as one plot")


def lattice(side):
    x, y = np.meshgrid(*[(np.arange(side) + 0.5) / side] * 2)
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "a": np.sin(9 * x.ravel())})


@pytest.fixture(scope="module")
def data():
    return survey(90, nugget=0.4).assign(area=lambda table: 1 + table.x)


@pytest.fixture(scope="module")
def units():
    return survey(300, seed=1).drop(columns="z").assign(area=lambda table: 1 + table.x)


@pytest.mark.parametrize("stat", ["total", "mean"])
@pytest.mark.parametrize("include_sample", [False, True])
def test_weighted_domains_equal_the_dense_formula(stat, include_sample, data, units):
    model = sr.SLM("z ~ a", coords=XY).fit(data)
    with as_plots():
        table = model.predict_total(
            units, stat, "area", "g", include_sample, level=0.9, limits="model"
        )
    dense = Dense.of(model, data)
    assert table.index.tolist() == list("pqrs")
    for name, row in table.iterrows():
        b, seen = (
            (units.area * (units.g == name)).to_numpy(),
            data[data.g == name][: 99 * include_sample],
        )
        size = b.sum() + seen.area.sum() if stat == "mean" else 1
        total = b @ dense.weights(units) @ dense.y + seen.area @ seen.z
        se = np.sqrt(b @ dense.errors(units) @ b)
        half = se * stats.t.ppf(0.95, dense.df(lambda d, b=b: b @ d.errors(units) @ b))
        assert_allclose(row * size, [total, se, total - half, total + half], rtol=1e-6)


def test_independent_errors_give_the_variance_of_simple_random_sampling(data, units):
    total = (
        sr.OLS("z ~ 1").fit(data).predict_total(units, include_sample=True, limits="model").iloc[0]
    )
    n, m = len(data), len(units)
    se = np.sqrt(data.z.var() * (n + m) * m / n)
    assert_allclose(total[["estimate", "se"]], [data.z.mean() * (n + m), se])
    assert_allclose(total["upper"] - total["estimate"], stats.t.ppf(0.975, n - 1) * se)


@pytest.mark.parametrize("covariance", ["exponential", Exponential(angle=30, ratio=0.5)])
def test_sums_over_lags_and_over_neighbours_equal_sums_over_pairs(covariance, data, monkeypatch):
    model = sr.SLM("z ~ a", coords=XY, covariance=covariance).fit(data)
    cells = lattice(40).sample(frac=0.9, random_state=0).assign(area=lambda table: 1 + table.y)
    by_lags = model.predict_total(cells, weights="area", plot_area=1)
    monkeypatch.setattr("spatreg.mixed.totals._LATTICE_FROM", np.inf)
    assert_allclose(by_lags, model.predict_total(cells, weights="area", plot_area=1), rtol=1e-9)
    monkeypatch.setattr(Solver, "pair_budget", 0)
    assert_allclose(
        by_lags["se"], model.predict_total(cells, weights="area", plot_area=1)["se"], rtol=0.01
    )


def test_no_matrix_of_targets_by_targets_is_held(data):
    model, cells = sr.SLM("z ~ a", **FIXED).fit(data), survey(50).sample(4000, replace=True)
    cells["x"] = np.random.default_rng(0).random(len(cells))
    tracemalloc.start()
    model.predict_total(cells)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(cells) ** 2 / 8


@pytest.mark.parametrize("neighbors", [None, 90])
@pytest.mark.filterwarnings("ignore:The held-out variance")
def test_a_kriged_total_knows_the_sampled_units(neighbors, data, units):
    model = sr.Kriging("z ~ a", neighbors=neighbors, **FIXED).fit(data)
    together = model.predict_total(pd.concat([units, data]))
    assert_allclose(together, model.predict_total(units, include_sample=True), rtol=1e-7)
    assert_allclose(together["se"] ** 2, Dense(data, THETA).errors(units).sum())
    assert_allclose(model.sample(data[:4], 3), np.tile(data.z[:4], (3, 1)).T, atol=1e-7)


def test_a_local_total_has_the_error_of_its_own_weights(data, units):
    model = sr.Kriging("z ~ a", neighbors=8, **FIXED)
    weights = np.transpose(
        [model.fit(data.assign(z=unit)).predict(units[:20]) for unit in np.eye(90)]
    )
    total = model.fit(data).predict_total(units[:20]).iloc[0]
    assert_allclose(total["se"] ** 2, Dense(data, THETA).errors(units[:20], weights).sum())


@pytest.mark.parametrize("kind", ["observation", "mean"])
@pytest.mark.parametrize("exact_sites", [4000, 0])
def test_draws_have_the_analytic_mean_and_covariance(kind, exact_sites, data, units, monkeypatch):
    monkeypatch.setattr("spatreg.mixed.simulation.EXACT_SITES", exact_sites)
    count, dense = 20_000, Dense(data, THETA)
    new = units[:6].assign(x=np.linspace(0.9, 1.2, 6), y=0.5, a=np.arange(6.0))
    draws = sr.SLM("z ~ a", **FIXED).fit(data).sample(new, count, 0, kind)
    covariance = dense.errors(new, noise=kind == "observation")
    sd = np.sqrt(np.diag(covariance))
    assert (abs(draws.mean(axis=1) - dense.weights(new) @ dense.y) < 4 * sd / np.sqrt(count)).all()
    assert (abs(np.cov(draws) - covariance) < 4 * np.outer(sd, sd) * np.sqrt(2 / count)).all()


def test_draws_are_seeded_and_keep_their_rows(data, units):
    model, new = sr.OLS("z ~ a").fit(data), units[:5].assign(a=[0, np.nan, 1, 2, 3])
    draws = model.sample(new, 4000, random_state=1)
    assert_allclose(draws, model.sample(new, 4000, random_state=1))
    assert np.isnan(draws).all(axis=1).tolist() == [False, True, False, False, False]
    assert_allclose(draws.std(axis=1), model.predict(new, return_std=True)[1], rtol=0.05)
    assert model.sample(new[:0], 3).shape == (0, 3)


def test_a_log_total_has_the_spread_of_a_log_normal_sum(data, units):
    small = {"coords": XY, "covariance": Exponential(0.2, 0.3), "nugget": 0.04}
    model = sr.SLM("z ~ a", response_transform="log", **small).fit(
        data.assign(z=np.exp(data.z / 3))
    )
    dense = Dense(data.assign(z=data.z / 3), (0.2, 0.3, 0.04))
    covariance = dense.errors(units)
    means, total = model.predict(units), model.predict_total(units).iloc[0]
    assert_allclose(total["se"], np.sqrt(means @ np.expm1(covariance) @ means), rtol=0.06)
    assert_allclose(total["upper"] - total["lower"], 2 * 1.96 * total["se"], rtol=0.08)
    assert_allclose(total, model.predict_total(units[::-1]).iloc[0])


def test_the_log_total_of_one_unit_has_that_units_limits(data, units):
    model = sr.SLM("z ~ a", response_transform="log", **FIXED).fit(
        data.assign(z=np.exp(data.z))[:12]
    )
    unit = units[:1].assign(a=3.0)
    total, alone = (
        model.predict_total(unit, level=0.8, limits="model"),
        model.predict_interval(unit, 0.8),
    )
    assert_allclose(np.log(total[["lower", "upper"]]), np.log(alone[["lower", "upper"]]), atol=0.15)


def test_log_totals_miss_equally_on_both_sides_with_many_coefficients():
    rng, runs = np.random.default_rng(0), 150
    model = sr.SLM(covariance=None, nugget=0.5, response_transform="log")
    below = 0
    for _ in range(runs):
        x, y = rng.normal(size=(80, 8)), np.exp(rng.normal(0, np.sqrt(0.5), 80))
        total = model.fit(x[:30], y[:30]).predict_total(x[30:], level=1e-3, limits="model")
        below += y[30:].sum() < total.lower.item()
    assert abs(below / runs - 0.5) < 3 * 0.5 / np.sqrt(runs)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({}, {"by": "distrct"}, "by names 'distrct', but X has no such column"),
        ({"zone": 1}, {"by": "zone", "include_sample": True}, "the training data has no such"),
        ({"area": -1.0}, {"weights": "area"}, "negative in rows 0, 1"),
        ({"area": np.nan}, {"weights": "area"}, "'area' is missing in rows 0"),
        ({"a": np.nan}, {}, "A total needs every row, but 'a' is missing"),
        ({}, {"stat": "median"}, "stat='median'"),
        ({}, {"level": 95}, "a share"),
    ],
)
def test_bad_totals_are_refused(change, arguments, message, data, units):
    with pytest.raises(sr.InputError, match=message):
        sr.OLS("z ~ a").fit(data).predict_total(units.assign(**change), **arguments)


@pytest.mark.parametrize("variance", [Power("size"), Power("size", 0.5), ByLevel("side")])
def test_sums_over_lags_allow_for_unequal_variances(variance, data, monkeypatch):
    plots, cells = (
        table.assign(size=1 + (3 * table.x).round(), side=table.y > 0.5)
        for table in (data, lattice(34))
    )
    model = sr.SLM("z ~ a", coords=XY, variance=variance).fit(plots)
    for units in (cells, cells.assign(size=2.0, side=True)):
        with monkeypatch.context() as patch:
            patch.setattr("spatreg.mixed.totals._LATTICE_FROM", np.inf)
            by_pairs = model.predict_total(units, limits="model")
        assert_allclose(model.predict_total(units, limits="model"), by_pairs, rtol=1e-9)


def test_weights_are_aligned_by_index(data, units):
    model = sr.OLS("z ~ a").fit(data)
    expected = model.predict_total(units, weights="area", plot_area=1)
    assert_allclose(model.predict_total(units, weights=units.area[::-1], plot_area=1), expected)
    assert_allclose(
        model.predict_total(units, weights=units.area.to_numpy(), plot_area=1), expected
    )


def test_several_domain_columns_and_one_area(data, units):
    model, units = sr.OLS("z ~ a").fit(data), units.assign(east=units.x > 0.5)
    table = model.predict_total(units, weights=0.5, plot_area=0.5, by=["g", "east"])
    assert_allclose(
        2 * table.loc[("q", True)], model.predict_total(units.query("g == 'q' and east")).iloc[0]
    )
    assert len(table) == 8


def test_a_log_refuses_zero(data):
    data = data.assign(z=np.r_[0, data.z[1:] ** 2])
    with pytest.raises(sr.InputError, match="zero or negative in row 0.*log1p"):
        sr.SLM("z ~ a", coords=XY, response_transform="log").fit(data)
