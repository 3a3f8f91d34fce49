"""Predictions, their errors and their degrees of freedom, against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import Dense, design
from scipy import stats
from scipy.linalg import sqrtm
from support import XY, survey

import spatreg as sr
from spatreg.cov import Exponential
from spatreg.models.predictive import Predictive

FIXED = {"coords": XY, "covariance": Exponential(1.0, 0.3), "nugget": 0.2}
THETA = (1.0, 0.3, 0.2)


@pytest.fixture(scope="module")
def data():
    return survey(90, nugget=0.4)


@pytest.fixture(scope="module")
def new(data):
    return pd.concat([survey(8, seed=1), data[:2]], ignore_index=True)


@pytest.mark.parametrize("kind", ["observation", "mean"])
@pytest.mark.parametrize("model", [sr.SLM, sr.GLS])
def test_intervals_use_satterthwaite(model, kind, data, new):
    fitted = model("z ~ a", coords=XY).fit(data)
    dense, trend_only = Dense.of(fitted, data), model is sr.GLS

    def variance(d):
        if trend_only and kind == "mean":
            return np.diag(design(new) @ d.c @ design(new).T)
        return np.diag(d.errors(new, d.weights(new, trend_only), noise=kind == "observation"))

    table, se = fitted.predict_interval(new, 0.9, kind), np.sqrt(variance(dense))
    assert_allclose(table["prediction"], dense.weights(new, trend_only) @ dense.y)
    assert_allclose(table["se"], se)
    half = table["upper"] - table["prediction"]
    assert_allclose(half, stats.t.ppf(0.95, dense.df(variance)) * se, rtol=1e-6)
    normal = fitted.predict_interval(new, 0.9, kind, quantile="normal")
    assert_allclose(normal["upper"] - normal["lower"], 2 * stats.norm.ppf(0.95) * se)
    assert_allclose(fitted.predict_trend(new), design(new) @ dense.beta)


def test_a_fixed_covariance_takes_the_normal_quantile(data, new):
    model = sr.SLM("z ~ a", **FIXED).fit(data)
    assert_allclose(model.predict_interval(new), model.predict_interval(new, quantile="normal"))


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_log_likelihood(method, data):
    dense = Dense(data, THETA)
    terms = np.linalg.slogdet(dense.sigma)[1] + dense.y @ dense.p @ dense.y + 90 * np.log(2 * np.pi)
    if method == "reml":
        terms -= np.linalg.slogdet(dense.c)[1] + 2 * np.log(2 * np.pi)
    model = sr.GLS("z ~ a", method=method, **FIXED).fit(data)
    assert_allclose(model.loglik_, -terms / 2)
    assert_allclose(model.cov_params_, dense.c)
    assert_allclose([model.intercept_, *model.coef_], dense.beta)


@pytest.mark.parametrize("neighbors", [None, 90])
def test_simple_kriging(neighbors, data, new):
    dense, new = Dense(data, THETA), new[:8]
    weights = dense.cross(new, data) @ dense.inverse
    model = sr.Kriging("z ~ 1", mean=1.5, neighbors=neighbors, **FIXED).fit(data)
    prediction, se = model.predict(new, return_std=True)
    assert_allclose(prediction, 1.5 + weights @ (dense.y - 1.5))
    assert_allclose(se**2, np.diag(dense.errors(new, weights)))
    assert_allclose(model.predict_trend(new), 1.5)
    assert_allclose(model.predict_total(new, limits="model")["estimate"], prediction.sum())
    assert model.intercept_ == 1.5
    assert "Known mean" in str(model.summary())


def test_local_kriging_is_kriging_on_the_neighbours(data, new):
    model = sr.Kriging("z ~ a", neighbors=10, **FIXED).fit(data)
    for _, row in new[:8].groupby(level=0):
        near = data.iloc[np.argsort(np.hypot(data.x - row.x.item(), data.y - row.y.item()))[:10]]
        dense = Dense(near, THETA)
        expected = [dense.weights(row) @ dense.y, np.sqrt(dense.errors(row)[0])]
        assert_allclose(model.predict(row, return_std=True), expected)
    without = sr.Kriging("z ~ a", neighbors=10, **FIXED).fit(data[1:])
    assert_allclose(model.residuals("loo")[0], data.z[0] - without.predict(data[:1])[0])


def test_local_kriging_widens_to_find_a_level(data):
    data = data.assign(g=np.where(data.x > 0.8, "east", "west"))
    data["z"] += 50 * (data.g == "east")
    model = sr.Kriging("z ~ g", neighbors=5, **FIXED).fit(data)
    assert 45 < model.predict(pd.DataFrame({"x": [0.0], "y": [0.5], "g": ["east"]}))[0] < 58


@pytest.mark.parametrize("neighbors", [None, 200])
def test_kriging_smooths_at_a_repeated_site_and_slm_everywhere(neighbors, data):
    twice = pd.concat([data, data[:1].assign(z=9.0)], ignore_index=True)
    kriged = sr.Kriging("z ~ a", neighbors=neighbors, **FIXED).fit(twice)
    smoothed = sr.SLM("z ~ a", **FIXED).fit(twice)
    ours, theirs = kriged.predict_interval(data[:2]), smoothed.predict_interval(data[:2])
    assert_allclose(ours.iloc[0], theirs.iloc[0])
    assert_allclose(ours.iloc[1], [data.z[1], 0, data.z[1], data.z[1]])
    assert theirs["se"][1] > np.sqrt(0.2)
    means = (m.predict_interval(data[:2], kind="mean") for m in (kriged, smoothed))
    assert_allclose(*means)


def test_residuals(data):
    dense, model = Dense(data, THETA), sr.SLM("z ~ a", **FIXED).fit(data)
    raw = dense.y - dense.x @ dense.beta
    assert_allclose(model.residuals(), raw)
    assert_allclose(model.residuals("whitened"), sqrtm(dense.inverse).real @ raw)
    for kind in (sr.SLM, sr.GLS):
        refit = kind("z ~ a", **FIXED).fit(data[1:]).predict(data[:1])
        assert_allclose(kind("z ~ a", **FIXED).fit(data).residuals("loo")[0], data.z[0] - refit)


@pytest.mark.parametrize("transform", ["log", "log1p", "sqrt"])
def test_back_transforms(transform, data, new):
    back = {"log": np.exp, "log1p": np.expm1, "sqrt": np.square}[transform]
    data = data.assign(z=data.z + 8)
    plain = sr.SLM("z ~ a", **FIXED).fit(data).predict_interval(new)
    model = sr.SLM("z ~ a", response_transform=transform, **FIXED).fit(data.assign(z=back(data.z)))
    dense, table = Dense(data, THETA), model.predict_interval(new)
    weights = dense.weights(new)
    delta = 1.2 - np.diag(weights @ dense.sigma @ weights.T)
    centre = plain["prediction"]
    mean = centre**2 + delta if transform == "sqrt" else back(centre + delta / 2)
    assert_allclose(table["prediction"], mean)
    assert_allclose(model.predict(new), mean)
    assert_allclose(model.predict_interval(new, kind="mean")["prediction"], mean)
    assert_allclose(table[["lower", "upper"]], back(plain[["lower", "upper"]]))
    assert_allclose(model.predict_total(new, limits="model")["estimate"], mean.sum())


def test_the_back_transformed_mean_is_unbiased_where_the_usual_one_is_not():
    sites = survey(13).assign(a=lambda table: np.r_[table.a[:12], 2.5])
    fields = sr.simulate.gaussian_field(sites, Exponential(0.4, 0.3), nugget=0.1, n=400, coords=XY)
    model = sr.SLM("z ~ a", coords=XY, covariance=Exponential(0.4, 0.3), nugget=0.1)
    model.set_params(response_transform="log")
    found = np.array(
        [model.fit(sites[:12].assign(z=np.exp(f[:12]))).predict(sites[12:])[0] for f in fields.T]
    )
    assert abs(found.mean() - np.exp(0.25)) < 3 * found.std() / np.sqrt(len(found))


@pytest.mark.parametrize("share", [0.0005, 0.05, 0.5, 0.975])
def test_quantiles_for_many_rows_equal_students(share):
    df = np.r_[np.geomspace(2, 1e6, 20_000), np.inf, np.nan]
    forecast = Predictive(np.zeros(len(df)), np.ones(len(df)), df)
    assert_allclose(forecast.quantile(share), stats.t.ppf(share, df), rtol=1e-7, atol=1e-12)


def test_many_targets_at_once_equal_a_few_at_a_time(data):
    model, new = sr.SLM("z ~ a", coords=XY).fit(data), survey(120, seed=3)
    parts = [model.predict_interval(part) for part in (new[:60], new[60:])]
    assert_allclose(model.predict_interval(new), pd.concat(parts), rtol=1e-10)


def test_chunks_change_nothing(data, monkeypatch):
    model, new = sr.SLM("z ~ a + g", coords=XY).fit(data), survey(50, seed=2)
    new.loc[[3, 20], "a"] = np.nan
    whole = model.predict_interval(new)
    monkeypatch.setattr("spatreg.models.base._CHUNK_CELLS", 200)
    assert_allclose(model.predict_interval(new), whole)
    assert whole.isna().all(axis=1).to_numpy().nonzero()[0].tolist() == [3, 20]


def test_longitude_and_latitude_use_the_chord_in_km():
    data = survey(30).assign(x=lambda t: 170 + 30 * t.x, y=lambda t: 40 + 40 * t.y)
    lon, lat = np.radians(data.x), np.radians(data.y)
    space = 6371.0088 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    data[["u", "v", "w"]], data["x"] = space, (data.x + 180) % 360 - 180
    fixed = {"covariance": Exponential(1.0, 900.0), "nugget": 0.1}
    sphere = sr.SLM("z ~ a", coords=XY, crs=4326, **fixed).fit(data[:25])
    solid = sr.SLM("z ~ a", coords=("u", "v", "w"), **fixed).fit(data[:25])
    assert_allclose(sphere.predict_interval(data[25:]), solid.predict_interval(data[25:]))


def test_raw_residuals_leave_out_the_ridge_effects_as_the_trend_holds_them():
    data = survey().assign(a=lambda d: d.a + 5)
    model = sr.GLS("z ~ 1", covariance=None, ridge=["a", "x"]).fit(data)
    fitted = model.intercept_ + data[["a", "x"]] @ model.ridge_coef_
    np.testing.assert_allclose(model.residuals(), data.z - fitted, atol=1e-8)
