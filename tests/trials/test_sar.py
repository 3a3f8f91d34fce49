import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import eye_array
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist
from support import XY, survey

import spatreg as sr
from spatreg.diagnostics.graphs import nearest_graph
from spatreg.estimators.sar import autoregression

CRIME = "crime ~ income + value"
KINDS = ("error", "lag")
# spatialreg 1.2.6: errorsarlm and lagsarlm, 8 nearest neighbours, row-standardised, ML
SPATIALREG = {
    "error": (
        [0.743000084, -182.695481, 93.3401941],
        [51.3629861, -1.03072862, -0.236155666],
        [7.59632255, 0.333195363, 0.0896528119],
    ),
    "lag": (
        [0.611195038, -181.10263, 90.4532421],
        [34.2425475, -0.946297758, -0.2499578],
        [7.59284004, 0.297533185, 0.0858910642],
    ),
}


@pytest.fixture
def columbus():
    return sr.datasets.load("columbus")


def nearest(new, data, k):
    distances = cdist(new[list(XY)], data[list(XY)])
    distances[distances == 0] = np.inf
    return (distances <= np.sort(distances, axis=1)[:, [k - 1]]) / k


def knn_graph(data, k=8):
    from libpysal.graph import Graph

    rows, columns = nearest(data, data, k).nonzero()
    return Graph.from_arrays(data.index[rows], data.index[columns], np.ones(len(rows)))


@pytest.mark.parametrize("dense_rows", [0, 150])
@pytest.mark.parametrize("kind", KINDS)
def test_columbus_matches_spatialreg(columbus, kind, dense_rows, monkeypatch):
    monkeypatch.setattr(autoregression, "_DENSE_ROWS", dense_rows)
    model = sr.SAR(CRIME, coords=XY, kind=kind).fit(columbus)
    numbers, coef, se = SPATIALREG[kind]
    assert_allclose([model.rho_, model.loglik_, model.nugget_], numbers, rtol=1e-6)
    assert_allclose(model.params_, coef, rtol=1e-6)
    assert_allclose(model.summary().coefficients["se"], se, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_predictions_follow_the_dense_formula(kind):
    data, new = survey(), survey(9, seed=1)
    model = sr.SAR("z ~ a", coords=XY, kind=kind, weights=5).fit(data)
    x, y, w = np.c_[np.ones(60), data["a"]], data["z"].to_numpy(), nearest(data, data, 5)
    rho, beta, s2, lag = model.rho_, model.params_.to_numpy(), model.nugget_, kind == "lag"
    a = np.eye(60) - rho * w
    b, d = w @ np.linalg.inv(a), x if lag else a @ x
    slopes = np.c_[d, lag * b @ x @ beta, np.zeros(60)]
    information = slopes.T @ slopes / s2
    information[2:, 2:] += [
        [np.trace(b @ b + b.T @ b), np.trace(b) / s2],
        [np.trace(b) / s2, 30 / s2**2],
    ]
    covariance, lagged = np.linalg.inv(information)[:3, :3], y if lag else y - x @ beta
    assert_allclose(model.rho_se_**2, covariance[2, 2], rtol=1e-5)
    for table in (new, data):
        x0, w0 = np.c_[np.ones(len(table)), table["a"]], nearest(table, data, 5)
        g = np.c_[x0 - (not lag) * rho * w0 @ x, w0 @ lagged]
        prediction, se = model.predict(table, return_std=True)
        assert_allclose(prediction, x0 @ beta + rho * w0 @ lagged)
        assert_allclose(se**2, (s2 + (g @ covariance * g).sum(axis=1)) * 60 / 58, rtol=1e-6)

    design = np.c_[d, a[:, 7]]  # a shift for one row's y takes that row out of the estimate
    without = np.linalg.lstsq(design, a @ y)[0][:2]
    assert_allclose(model.residuals("loo")[7], (a @ y - d @ without)[7])


@pytest.mark.parametrize("kind", KINDS)
def test_ten_thousand_rows_need_no_dense_matrix_and_find_the_truth(kind):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((10_000, 3)), columns=["x", "y", "a"])
    a = (eye_array(10_000) - 0.6 * nearest_graph(data[list(XY)].to_numpy(), 4) / 4).tocsc()
    trend, noise = 1 + 2 * data["a"].to_numpy(), rng.normal(size=10_000)
    data["z"] = spsolve(a, trend + noise) if kind == "lag" else trend + spsolve(a, noise)
    tracemalloc.start()
    model = sr.SAR("z ~ a", coords=XY, kind=kind, weights=4).fit(data)
    slope, limits = model.summary().coefficients.loc["a"], model.predict_interval(data, 0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7
    assert abs(model.rho_ - 0.6) < 3 * model.rho_se_ < 0.03
    assert abs(slope["estimate"] - 2) < 3 * slope["se"]
    assert abs(data["z"].between(limits["lower"], limits["upper"]).mean() - 0.9) < 0.01


@pytest.mark.parametrize("dense_rows", [0, 150])
def test_rho_may_lie_below_minus_one(dense_rows, monkeypatch):
    monkeypatch.setattr(autoregression, "_DENSE_ROWS", dense_rows)
    data, rhos = survey(80), np.linspace(-2.4, 0, 121)
    w, noise = nearest(data, data, 8), np.random.default_rng(3).normal(size=80)
    z = np.linalg.solve(np.eye(80) + 1.8 * w, noise)
    filters = [np.eye(80) - rho * w for rho in rhos]
    profile = [np.linalg.slogdet(a)[1] - 40 * np.log(np.var(a @ z)) for a in filters]
    model = sr.SAR("z ~ 1", coords=XY).fit(data.assign(z=z))
    assert model.rho_ < -1
    assert_allclose(model.rho_, rhos[np.argmax(profile)], atol=0.02)


@pytest.mark.parametrize("form", ["graph", "w", "matrix"])
def test_a_graph_is_aligned_by_index_and_a_matrix_by_position(columbus, form):
    data = columbus.set_axis([f"t{i}" for i in range(49)])
    graph, shuffled = knn_graph(data), data.sample(frac=1, random_state=0)
    weights = {"graph": graph, "w": graph.to_W(), "matrix": nearest(shuffled, shuffled, 8)}[form]
    model = sr.SAR(CRIME, weights=weights).fit(shuffled)
    assert_allclose(model.rho_, SPATIALREG["error"][0][0], rtol=1e-6)
    plain = sr.SAR(CRIME, coords=XY).fit(columbus)
    assert_allclose(model.predict(shuffled), plain.predict(shuffled), rtol=1e-6)


def test_a_graph_of_other_rows_is_refused(columbus):
    with pytest.raises(sr.InputError, match="no id for the rows"):
        sr.SAR(CRIME, weights=knn_graph(columbus)).fit(columbus.set_axis(range(100, 149)))
    with pytest.raises(sr.InputError, match="49 rows and the table has 40"):
        sr.SAR(CRIME, weights=nearest(columbus, columbus, 8)).fit(columbus[:40])


def test_held_out_rows_keep_their_neighbours_in_a_graph(columbus):
    train, test = columbus.drop([3, 20]), columbus.loc[[20, 3]]
    model = sr.SAR(CRIME, weights=knn_graph(columbus)).fit(train)
    w = nearest(columbus, columbus, 8)[test.index][:, train.index]
    borrowed = model.rho_ * (w @ model.residuals()) / w.sum(axis=1)
    assert_allclose(model.predict(test), model.predict_trend(test) + borrowed)
    result = sr.cross_validate(model, columbus, cv=sr.RandomKFold(3))
    assert result.predictions["se"].notna().all()


def test_rows_outside_a_graph_join_by_their_coordinates_or_are_refused(columbus):
    new = columbus[:5].assign(x=columbus["x"] + 0.3, income=5.0)
    located = sr.SAR(CRIME, coords=XY, weights=knn_graph(columbus)).fit(columbus)
    plain = sr.SAR(CRIME, coords=XY).fit(columbus)
    assert_allclose(located.predict(new), plain.predict(new), rtol=1e-6)
    with pytest.raises(sr.InputError, match="not in the graph"):
        sr.SAR(CRIME, weights=knn_graph(columbus)).fit(columbus).predict(new)


def test_a_band_joins_the_rows_within_it():
    data, new = survey(), survey(9, seed=1)
    within = (cdist(data[list(XY)], data[list(XY)]) <= 0.3) * 1.0
    model = sr.SAR("z ~ a", coords=XY, band=0.3).fit(data)
    assert_allclose(model.rho_, sr.SAR("z ~ a", weights=within).fit(data).rho_)
    w = cdist(new[list(XY)], data[list(XY)]) <= 0.3
    borrowed = model.rho_ * (w @ model.residuals().to_numpy()) / w.sum(axis=1)
    assert_allclose(model.predict(new), model.predict_trend(new) + borrowed)


def test_a_plot_with_no_neighbours_is_named():
    data = survey()
    data.loc[17, "x"] = 5.0
    with pytest.warns(sr.FitWarning, match="no neighbour for row 17"):
        model = sr.SAR("z ~ a", coords=XY, band=0.3).fit(data)
    far = data[:1].assign(x=-9.0)
    with pytest.warns(sr.FitWarning, match="trend alone"):
        prediction, se = model.predict(far, return_std=True)
    assert_allclose(prediction, model.predict_trend(far))
    assert se > model.predict(data[:1], return_std=True)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": 1e-6}, "No row has a neighbour"),
        ({"band": -1}, "band"),
        ({"band": 1, "weights": 4}, "Give one"),
        ({"weights": 60}, "more neighbours"),
        ({"weights": "queen"}, "libpysal"),
        ({"kind": "durbin"}, "'error', 'lag'"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(sr.InputError, match=message):
        sr.SAR("z ~ a", coords=XY, **options).fit(survey())


def test_means_of_a_lag_model_come_with_a_warning():
    with pytest.warns(sr.FitWarning, match="not the expected response"):
        sr.SAR("z ~ g", coords=XY, kind="lag").fit(survey()).means("g")
