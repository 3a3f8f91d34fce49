"""Tied neighbours and repeated sites, against dense formulas."""

import tracemalloc

import libpysal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist
from support import survey

import spatreg as sr
from spatreg.cov import Exponential
from spatreg.diagnostics.weights import NearestWeights
from spatreg.solvers.factor import PredictOptions

XY = ["x", "y"]
DISTANCES = ["raw", "normalized", "mahalanobis", "msn", "gnn", "forest"]


def shares(distances, k):
    """Each candidate's part of a place among the k nearest."""
    distances = np.round(distances, 9)
    last = np.sort(distances, axis=1)[:, [k - 1]]
    nearer, tied = distances < last, distances == last
    return nearer + tied * (k - nearer.sum(axis=1, keepdims=True)) / tied.sum(axis=1, keepdims=True)


def among(table, columns=XY):
    return cdist(table[columns], table[columns]) + np.diag(np.full(len(table), np.inf))


def lattice(side=7, rows=120, seed=0):
    """Rows on a grid, with none, one or several at a point."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.integers(0, side, (rows, 2)).astype(float), columns=XY)
    data["a"], data["w"] = rng.normal(size=rows), rng.gamma(2, size=rows)
    return data.assign(z=np.sin(data.x) + data.y / 3 + data.a / 2 + rng.gamma(2, size=rows))


def between(side=7):
    """Targets on the grid's points, and midway between them."""
    steps = np.arange(0, side - 0.5, 0.5)
    table = pd.MultiIndex.from_product([steps, steps], names=XY).to_frame(index=False)
    return table.assign(a=np.cos(np.arange(len(table))))


def elsewhere(table):
    """The same grid in other units at a far origin."""
    return table.assign(x=0.1 * table.x + 612_345.7, y=0.1 * table.y + 5_432_109.3)


@pytest.fixture
def visits():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((20, 2)).repeat(15, 0), columns=XY)
    return data.assign(z=rng.normal(50, 10, 300) + 20 * data.x)


def test_a_coarse_predictor_gives_no_bias():
    soil = sr.datasets.load("meuse")
    predicted = sr.KNN("zinc ~ dist.m").fit(soil).predict(soil)
    assert_allclose(predicted, shares(cdist(*[soil[["dist.m"]]] * 2), 5) @ soil.zinc / 5)
    assert predicted.mean() == pytest.approx(470.3, abs=0.05)


@pytest.mark.parametrize("weighting", ["uniform", "inverse"])
@pytest.mark.parametrize("kept", [0, 1 << 21])
def test_knn_equals_shared_weights(weighting, kept, monkeypatch):
    monkeypatch.setattr("spatreg.estimators.knn.imputer._KEPT_DONORS", kept)
    data, new = lattice(), between()

    def weights(distances, k):
        raw = shares(distances, k) / (1 + distances if weighting == "inverse" else 1)
        return raw / raw.sum(axis=1, keepdims=True)

    model = sr.KNN("z ~ x + y", k=range(1, 13), distance="raw", weighting=weighting).fit(data)
    errors = {k: data.z - weights(among(data), k) @ data.z for k in range(1, 13)}
    assert_allclose(
        model.selection_.sort_values("k").rmse, pd.DataFrame(errors).pow(2).mean() ** 0.5
    )
    assert_allclose(model.residuals(), errors[model.k_])
    expected = weights(cdist(new[XY], data[XY]), model.k_) @ data.z
    assert_allclose(model.predict(new), expected)
    assert_allclose(model.predict_total(new).estimate, expected.sum())


@pytest.mark.parametrize("distance", DISTANCES)
def test_knn_follows_neither_order_nor_units_nor_the_sign_of_the_response(distance):
    data, new = lattice(), between()
    new = new.query("x % 1 + y % 1 == 0") if distance == "forest" else new
    model = sr.KNN("z + w ~ x + y", distance=distance, n_trees=5).fit(data)
    expected, errors = model.predict(new), model.residuals()
    if distance != "gnn":
        assert_allclose(model.fit(data.assign(z=-data.z)).predict(new), expected * [-1, 1])
    model.set_params(formula="z + w ~ y + x").fit(elsewhere(data).sample(frac=1, random_state=0))
    assert_allclose(model.predict(elsewhere(new)), expected)
    assert_allclose(model.residuals().sort_index(), errors)


@pytest.mark.parametrize("distance", DISTANCES)
def test_plots_with_the_same_predictors_count_alike(distance):
    data = lattice(2, 200).eval("z = 2 + z + 9 * x + 20 * y")
    model = sr.KNN("z + w ~ x + y", distance=distance, n_trees=10).fit(data)
    groups = data.groupby(XY).z
    assert_allclose(model.predict(data)[:, 0], groups.transform("mean"))
    others = (groups.transform("sum") - data.z) / (groups.transform("size") - 1)
    assert_allclose(model.residuals().z, data.z - others)


def test_named_donors_are_drawn_evenly_among_the_tied():
    data = pd.DataFrame({"a": [0.0] + [1.0] * 5 + [-1.0] * 3 + [5.0], "z": np.arange(10.0)})
    new = pd.DataFrame({"a": np.zeros(2000)})
    model = sr.KNN("z ~ a", k=3, distance="raw")
    named, distances = model.fit(data).donors(new, return_distance=True)
    assert (named[1] == 0).all() and (named[2] != named[3]).all()
    assert_allclose(distances, np.tile([0, 1, 1], (2000, 1)))
    assert_allclose(np.bincount(named[[2, 3]].to_numpy().ravel())[1:], 500, atol=4 * 19.4)
    assert not model.donors().eq(data.index, axis=0).any(axis=None)
    assert model.fit(data.assign(z=np.cos(data.z))[::-1]).donors(new[7:90]).equals(named[7:90])
    assert not model.set_params(random_state=1).fit(data).donors(new).equals(named)


@pytest.mark.filterwarnings("ignore:se='itervar' did not converge")
@pytest.mark.parametrize("size", [60, 300])
def test_knn_errors_equal_the_dense_formulas(size):
    data = survey(size + 20).eval("a = (a > 0) * 1.0")
    plots, new = data[:size], data[size:]
    w = shares(cdist(new[["a"]], plots[["a"]]), 5) / 5
    signed, lags = np.hstack([w, -np.eye(20)]), cdist(data[XY], data[XY])

    geo = sr.KNN("z ~ a", coords=XY, se="geo").fit(plots)
    sigma = geo.covariance_.psill * geo.covariance_.correlation(lags) + geo.nugget_ * np.eye(
        len(data)
    )
    assert_allclose(geo.predict(new, True)[1] ** 2, np.diag(signed @ sigma @ signed.T))
    assert_allclose(geo.predict_total(new).se ** 2, (signed @ sigma @ signed.T).sum())

    itervar = sr.KNN("z ~ a", coords=XY, se="itervar").fit(plots)
    c = np.exp(-lags / itervar._fitted.error._fits[0].range)
    local = (w @ plots.z**2 - (w @ plots.z) ** 2) / (1 - np.diag(w @ c[:size, :size] @ w.T))
    assert_allclose(itervar.predict(new, True)[1] ** 2, local * np.diag(signed @ c @ signed.T))


def test_thousands_of_tied_donors_need_little_memory():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.arange(20_000) % 2, "z": rng.normal(size=20_000)})
    turn = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    ring = pd.DataFrame({"x": np.cos(turn), "y": np.sin(turn), "z": data.z[:2000]})
    tracemalloc.start()
    model = sr.KNN("z ~ a", k="auto").fit(data)
    total = model.predict_total(data).estimate
    centre = sr.KNN("z ~ x + y", distance="raw").fit(ring).predict(0 * ring[:1500])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(total, data.z.sum())
    assert_allclose(centre, ring.z.mean())
    assert peak < 60e6


def kriged(data, target, rows, columns):
    """Universal kriging of one target from some rows: its prediction and variance."""
    near = data[rows]
    x = np.column_stack([np.ones(len(near)), near[columns]])
    sigma = np.exp(-cdist(near[XY], near[XY]) / 2) + 0.3 * np.eye(len(near))
    right = np.r_[np.exp(-cdist([target[XY]], near[XY])[0] / 2), 1, target[columns]]
    solved = np.linalg.solve(np.block([[sigma, x], [x.T, np.zeros((x.shape[1],) * 2)]]), right)
    return solved[: len(near)] @ near.z, 1.3 - solved @ right


@pytest.mark.parametrize("columns", [[], ["a"]])
def test_local_kriging_takes_all_that_tie(columns):
    data, new = lattice(6), between(6).query("x % 1 > 0")
    formula = " + ".join(["z ~ 1", *columns])
    model = sr.Kriging(formula, coords=XY, covariance=Exponential(1, 2), nugget=0.3, neighbors=7)

    def dense(targets, distances):
        pairs = zip(targets.iterrows(), shares(distances, 7) > 0, strict=True)
        return np.transpose([kriged(data, target, rows, columns) for (_, target), rows in pairs])

    centre, variance = dense(new, cdist(new[XY], data[XY]))
    assert_allclose(model.fit(data).predict(new, True), [centre, np.sqrt(variance)])
    assert_allclose(model.predict_total(new, limits="model").estimate, centre.sum())
    assert_allclose(model.residuals("loo"), data.z - dense(data, among(data))[0])
    model.set_params(covariance=Exponential(1, 0.2)).fit(elsewhere(data)[::-1])
    assert_allclose(model.predict(elsewhere(new)), centre, rtol=1e-6)


def test_repeated_sites_count_whole(visits):
    new = pd.DataFrame(np.random.default_rng(1).random((200, 2)), columns=XY)
    local = sr.Kriging("z ~ 1", coords=XY, covariance=Exponential(30, 0.3), nugget=100, neighbors=8)
    assert local.fit(visits).predict(new).mean() == pytest.approx(58.4, abs=0.05)
    assert sr.SAR("z ~ 1", coords=XY).fit(visits).intercept_ == pytest.approx(61.5, abs=0.05)
    assert sr.moran(visits.z, visits[XY], weights=8).z == pytest.approx(12.5, abs=0.05)


@pytest.mark.parametrize("move", [lambda table: table, elsewhere])
def test_graphs_share_the_last_place(move):
    data, new = lattice(), between().query("x % 1 > 0")
    w, n = shares(among(data), 5) / 5, len(data)
    moved, z = move(data).sample(frac=1, random_state=0), (data.z - data.z.mean()).to_numpy()
    assert_allclose(sr.moran("z", moved, coords=XY, weights=5).statistic, z @ w @ z / (z @ z))
    local = sr.local_moran("z", moved, coords=XY, weights=5).statistic.sort_index()
    assert_allclose(local, (n - 1) * z * (w @ z) / (z @ z))

    def deviance(rho):
        a = np.eye(n) - rho * w
        return n * np.log(np.var(a @ z)) - 2 * np.linalg.slogdet(a)[1]

    model = sr.SAR("z ~ 1", coords=XY, weights=5).fit(moved)
    assert model.rho_ == pytest.approx(minimize_scalar(deviance, bounds=(0, 0.99)).x, abs=1e-4)
    lent = shares(cdist(new[XY], data[XY]), 5) / 5 @ (data.z - model.intercept_)
    assert_allclose(model.predict(move(new)), model.intercept_ + model.rho_ * lent)


def test_graph_ids_may_be_positions_or_labels():
    soil = sr.datasets.load("meuse")
    mixed = soil.sample(frac=1, random_state=0)
    before, after = (libpysal.weights.KNN.from_array(t[XY].to_numpy(), k=5) for t in (soil, mixed))

    def results(table, w):
        model = sr.SAR("log(zinc) ~ dist", coords=XY, weights=w).fit(table)
        located = {"locations": table, "coords": XY, "weights": w}
        local = sr.local_moran("zinc", **located).statistic
        moran = sr.moran("zinc", **located).z, model.moran(weights=w).z
        return np.r_[model.rho_, moran, local, model.predict(table)]

    assert_allclose(results(mixed, after), results(mixed.reset_index(drop=True), after))
    assert results(mixed, after)[0] == pytest.approx(0.555, abs=5e-4)
    assert_allclose(results(mixed, before)[:3], results(soil, before)[:3], rtol=1e-5)
    with pytest.warns(sr.FitWarning, match="not near each other"):
        sr.SAR("log(zinc) ~ dist", coords=XY, weights=after).fit(mixed[:120])


def results(model, new):
    folds = [(np.arange(k, len(model._fitted.frame)), np.arange(k)) for k in (1, 7)]
    parts = [
        model.loglik_,
        model.summary().coefficients,
        model.predict_interval(new),
        model.predict_total(new),
        model.residuals("loo"),
        (model.residuals("whitened") ** 2).sum(),
        *(model._fitted.holdout(*fold, PredictOptions(se=True)).columns(0.9) for fold in folds),
    ]
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize("days", [1, 2])
def test_vecchia_is_exact_on_many_rows_at_few_sites(days):
    rng = np.random.default_rng(0)
    data = survey(14).merge(pd.DataFrame({"day": range(days)}), how="cross")
    data["z"] += 0.7 * rng.normal(size=len(data)) * (days - 1) - data.a
    data = data.loc[data.index.repeat(rng.integers(1, 40, len(data)))].reset_index(drop=True)
    data["a"] = rng.normal(size=len(data))
    data["z"] += data.a + rng.normal(0, 0.5, len(data))
    data["x"] *= 1 + 2e-16 * rng.integers(0, 2, len(data))
    new = survey(9, seed=1).assign(day=0.5)
    covariance = (
        Exponential(range=0.3) * Exponential(range=2, on="day") if days > 1 else Exponential()
    )
    exact, ours = (
        sr.SLM("z ~ a", coords=XY, covariance=covariance, solver=name).fit(data)
        for name in ("exact", "vecchia")
    )
    assert_allclose(results(ours, new), results(exact, new), rtol=1e-2, atol=1e-3)
    for model in (ours, exact):
        model.set_params(covariance=exact.covariance_, nugget=exact.nugget_)
    assert_allclose(results(ours.fit(data), new), results(exact.fit(data), new), 1e-6, 1e-8)


def test_past_five_thousand_rows_the_site_means_still_give_the_answer():
    sites = survey(250, covariance=Exponential(1, 0.5), nugget=1e-6).eval("z = z - a")
    data = sites.loc[sites.index[:50].repeat(101)]
    data = data.assign(z=data.z + np.random.default_rng(1).normal(0, 0.5, 5050))
    model = sr.SLM("z ~ 1", coords=XY, covariance=Exponential(1, 0.5), nugget=0.25)
    predicted = model.fit(data).predict(sites[50:])
    assert model.solver_ == "vecchia"
    model.set_params(nugget=0.25 / 101).fit(data.groupby(XY, as_index=False).z.mean())
    assert_allclose(predicted, model.predict(sites[50:]), atol=1e-3)


def test_vecchia_follows_neither_order_nor_units_nor_the_response():
    data, new = lattice(15, 400), between(15)

    def fitted(table, reach=2.0, coords=XY):
        given = {"covariance": Exponential(1, reach), "nugget": 0.3, "neighbors": 5}
        return sr.SLM("z ~ a", coords=coords, solver="vecchia", **given).fit(table)

    model = fitted(data)
    moved = fitted(elsewhere(data).sample(frac=1, random_state=0), 0.2, XY[::-1])
    assert_allclose(moved.loglik_, model.loglik_, rtol=1e-8)
    assert_allclose(moved.predict(elsewhere(new), True), model.predict(new, True), rtol=1e-6)
    parts = [fitted(data.assign(z=z)).predict(new) for z in (data.w, data.z - data.w)]
    assert_allclose(sum(parts), model.predict(new))
    assert_allclose(model.predict(new[40:41]), model.predict(new)[40])


def test_rounding_neither_splits_a_site_nor_crosses_a_bin():
    data = lattice()
    moved = elsewhere(data)
    moved.loc[::2, "y"] = np.nextafter(moved.y[::2], np.inf)
    assert_allclose(*(sr.moran("z", table, coords=XY).z for table in (moved, data)), rtol=1e-6)
    ours = sr.correlogram("z", moved, coords=XY, cutoff=0.4, n_bins=4).table
    expected = sr.correlogram("z", data, coords=XY, cutoff=4, n_bins=4).table
    assert_allclose(ours[["pairs", "z"]], expected[["pairs", "z"]])


def test_weights_by_site_equal_those_by_row():
    data = lattice()
    w, v = shares(among(data), 3) / 3, data[["a", "z"]].to_numpy()
    products = NearestWeights(data[XY].to_numpy(), 3, True).products(v)
    assert_allclose(products[:2], [w @ v, w.T @ v])
    assert_allclose(products.s1, ((w + w.T) ** 2).sum() / 2)


def test_a_graph_that_would_fill_the_memory_is_refused():
    with pytest.raises(sr.InputError, match="rows share a site.*Average"):
        sr.SAR("z ~ 1", coords=XY).fit(lattice(2, 30_000))


def test_one_long_series_does_not_crowd_out_the_other_places():
    """Rows at a place barely differ in time, and the 60 nearest are all from one place."""
    data = survey(12).merge(pd.DataFrame({"day": range(70)}), how="cross")
    new = survey(20, seed=1).assign(day=np.linspace(0, 400, 20))
    given = {"covariance": Exponential(1, 0.5) * Exponential(range=1e5, on="day"), "nugget": 0.01}
    exact, ours = (
        sr.SLM("z ~ 1", coords=XY, solver=name, **given).fit(data).predict(new, True)
        for name in ("exact", "vecchia")
    )
    added_squared_error = np.mean(((ours[0] - exact[0]) / exact[1]) ** 2)
    assert added_squared_error < 0.01
    assert_allclose(ours[1], exact[1], rtol=0.01)


def test_a_target_equally_far_from_thousands_of_sites():
    turn = np.linspace(0, 2 * np.pi, 5200, endpoint=False)
    ring = pd.DataFrame({"x": np.cos(turn), "y": np.sin(turn), "z": 5 + np.cos(turn)})
    model = sr.Kriging("z ~ 1", coords=XY, covariance=Exponential(1, 2), nugget=0.01)
    assert_allclose(model.fit(ring).predict(0 * ring[:1]), 5, atol=0.05)
    with pytest.raises(sr.InputError, match="equally far from 5,200 places"):
        model.set_params(neighbors=8).fit(ring).predict(0 * ring[:1])
