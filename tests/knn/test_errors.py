import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist, pdist
from support import XY, survey

import spatreg as sr

FORMULA = "z ~ a + g"


@pytest.fixture(scope="module")
def forest():
    data = survey(110)
    data["area"] = np.random.default_rng(0).uniform(0.5, 2, len(data))
    data["district"] = np.where(data.x < 0.4, "west", "east")
    return data[:70], data[70:]


@pytest.mark.parametrize("se", ["loo", "itervar"])
@pytest.mark.filterwarnings("ignore:se='itervar' did not converge")
def test_a_plain_total_has_the_error_of_a_random_sample(forest, se):
    plots, rest = forest
    model = sr.KNN(FORMULA, coords=XY, se=se).fit(plots)
    total = model.predict_total(rest, level=0.9).iloc[0]
    assert total.estimate == pytest.approx(model.predict(rest).sum())
    assert total.se == pytest.approx(np.sqrt((model.residuals() ** 2).mean() * 110 * 40 / 70))
    assert total.upper - total.estimate == pytest.approx(1.644854 * total.se)
    mean = model.predict_total(rest, "mean", include_sample=True).iloc[0]
    assert mean.estimate == pytest.approx((total.estimate + plots.z.sum()) / 110)
    assert mean.se == pytest.approx(total.se / 110)
    for more in ({"weights": "area"}, {"by": "district"}):
        with pytest.raises(sr.InputError, match="se='geo'"):
            model.predict_total(rest, **more)


def dense_geo(model, plots, rest, sums):
    """The mean squared errors of sums of targets, from whole matrices."""
    both, n = pd.concat([plots, rest]), len(plots)
    lags = cdist(both[["x", "y"]], both[["x", "y"]])
    sigma = model.covariance_.psill * np.exp(-lags / model.covariance_.range)
    sigma += model.nugget_ * np.eye(len(both))
    x = np.column_stack([pd.get_dummies(both.g, dtype=float), both.a])
    spread = np.linalg.solve(sigma[:n, :n], x[:n])
    c = np.linalg.inv(x[:n].T @ spread)
    donors, distances = (t.to_numpy() for t in model.donors(rest, return_distance=True))
    weights = np.zeros((len(rest), n))
    np.put_along_axis(weights, donors, 1 / (1 + distances * (model.weighting == "inverse")), 1)
    signed = np.hstack([sums @ (weights / weights.sum(axis=1, keepdims=True)), -sums])
    g = signed @ x
    bias = (g @ c @ spread.T @ plots.z) ** 2 - np.diag(g @ c @ g.T)
    return np.maximum(bias, 0) + np.diag(signed @ sigma @ signed.T)


@pytest.mark.parametrize(("k", "weighting"), [(1, "uniform"), (4, "inverse")])
def test_geo_equals_the_dense_formula(forest, k, weighting):
    plots, rest = forest
    model = sr.KNN(FORMULA, coords=XY, k=k, weighting=weighting, se="geo").fit(plots)
    slm = sr.SLM(FORMULA, coords=XY).fit(plots)
    assert model.covariance_.range == pytest.approx(slm.covariance_.range, rel=1e-4)
    variance = model.predict(rest, return_std=True)[1] ** 2
    np.testing.assert_allclose(variance, dense_geo(model, plots, rest, np.eye(40)))
    assert (variance >= slm.predict(rest, return_std=True)[1] ** 2).all()
    surface = model.predict_interval(rest, kind="mean").se ** 2
    np.testing.assert_allclose(surface, variance - model.nugget_)
    sums = pd.get_dummies(rest.district).to_numpy().T * rest.area.to_numpy()
    with pytest.warns(sr.FitWarning, match="plot_area"):
        totals = model.predict_total(rest, weights="area", by="district", limits="model")
    np.testing.assert_allclose(totals.estimate, sums @ model.predict(rest))
    np.testing.assert_allclose(totals.se**2, dense_geo(model, plots, rest, sums))


def plain_itervar(model, plots, rest):
    """Equations 14 to 18 of Ver Hoef and Temesgen (2013), written out."""
    xy, y, k = plots[["x", "y"]].to_numpy(), plots.z.to_numpy(), model.k_
    own, lags = model.donors().to_numpy(), pdist(xy)
    errors, bins = y - y[own].mean(axis=1), np.ceil(lags / lags.max() * 10).astype(int) - 1
    pairs, nu = np.bincount(bins), np.ones(len(y))
    h = np.bincount(bins, lags) / pairs

    def local(donors, c):
        return k * y[donors].var() / (k - c[np.ix_(donors, donors)].sum() / k)

    for _ in range(15):
        gamma = np.bincount(bins, pdist((errors / nu)[:, None]) ** 2) / pairs / 2
        reach = least_squares(
            lambda t, g=gamma: np.sqrt(pairs) * (g / (t[0] + t[1] * (1 - np.exp(-h / t[2]))) - 1),
            [0.5, 0.5, 0.2],
            bounds=(0, np.inf),
            ftol=1e-14,
        ).x[2]
        c = np.exp(-cdist(xy, xy) / reach)
        nu = np.sqrt([local(donors, c) for donors in own])
    toward = np.exp(-cdist(rest[["x", "y"]], xy) / reach)
    return [
        local(d, c) * (c[np.ix_(d, d)].sum() / k**2 - 2 * toward[j, d].sum() / k + 1)
        for j, d in enumerate(model.donors(rest).to_numpy())
    ]


def test_itervar_equals_the_papers_steps(forest):
    plots, rest = forest
    model = sr.KNN("z ~ a", coords=XY, k=8, se="itervar").fit(plots)
    assert model.converged_
    variance = model.predict(rest, return_std=True)[1] ** 2
    np.testing.assert_allclose(variance, plain_itervar(model, plots, rest), rtol=1e-4)


def test_itervar_says_when_it_stops_short(forest, monkeypatch):
    monkeypatch.setattr("spatreg.estimators.knn.variances.MOST_ITERATIONS", 1)
    with pytest.warns(sr.FitWarning, match="did not converge"):
        assert not sr.KNN("z ~ a", coords=XY, se="itervar").fit(forest[0]).converged_


@pytest.mark.filterwarnings("ignore:se='itervar' did not converge")
def test_itervar_copes_with_agreeing_donors_and_shared_sites(forest):
    plots, rest = forest
    zeros = plots.assign(z=np.maximum(plots.z - 2.5, 0))
    twice = pd.concat([plots, plots.assign(z=plots.z + 1)])
    for data in (zeros, twice, plots.assign(z=1.0), plots.assign(x=0.0, y=0.0)):
        se = sr.KNN("z ~ a", coords=XY, k=2, se="itervar").fit(data).predict(rest, True)[1]
        assert (se >= 0).all() and (se < 10).all()


@pytest.mark.parametrize("se", ["itervar", "geo"])
def test_errors_follow_neither_row_order_nor_units(forest, se):
    plots, rest = forest
    model = sr.KNN("z ~ a", coords=XY, k=8, se=se)
    expected = model.fit(plots).predict_interval(rest)

    def moved(table):
        return table.assign(x=5e6 + 1e3 * table.y, y=4e5 - 1e3 * table.x, z=1e9 * table.z)

    model.fit(moved(plots).sample(frac=1, random_state=0, ignore_index=True))
    np.testing.assert_allclose(model.predict_interval(moved(rest)), 1e9 * expected, rtol=1e-4)


@pytest.mark.parametrize("se", ["loo", "itervar", "geo"])
def test_each_of_several_responses_has_its_own_errors(forest, se):
    plots, rest = forest
    plots, options = plots.assign(w=5 - 3 * plots.z), {"coords": XY, "k": 8, "se": se}
    both, alone = (sr.KNN(f"{left} ~ a", **options).fit(plots) for left in ("z + w", "w"))
    pd.testing.assert_frame_equal(both.predict_interval(rest)["w"], alone.predict_interval(rest))
    pd.testing.assert_frame_equal(both.predict_total(rest)["w"], alone.predict_total(rest))
    assert both.predict(rest[:0], return_std=True)[1].shape == (0, 2)


def test_local_errors_need_coordinates_and_itervar_equal_donors(forest):
    plots, rest = forest
    for se in ("geo", "itervar"):
        with pytest.raises(sr.InputError, match=f"se='{se}' needs coordinates"):
            sr.KNN(FORMULA, se=se).fit(plots)
    for more in ({"k": 1}, {"weighting": "inverse"}):
        with pytest.raises(sr.InputError, match="k above 1 and weighting='uniform'"):
            sr.KNN(FORMULA, coords=XY, se="itervar", **more).fit(plots)
    with pytest.raises(sr.InputError, match="noise-free"):
        sr.KNN(FORMULA).fit(plots).predict_interval(rest, kind="mean")
    with pytest.raises(sr.InputError, match="Did you mean 'district'"):
        sr.KNN(FORMULA, coords=XY, se="geo").fit(plots).predict_total(rest, by="distrikt")
