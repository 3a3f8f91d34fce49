import numpy as np
import pandas as pd
import pytest
import sknnr
from scipy.spatial.distance import cdist

import spatreg as sr
from spatreg.estimators.knn.scan import Scan

SPECIES = ["Total_BA", "PSME_BA", "THPL_BA", "ABGR_BA"]
FEW = ["HTMEAN", "CCMEAN", "ELEVMEAN", "INTMEAN", "B4MEAN"]
PEERS = {
    "raw": sknnr.RawKNNRegressor,
    "normalized": sknnr.EuclideanKNNRegressor,
    "mahalanobis": sknnr.MahalanobisKNNRegressor,
    "msn": sknnr.MSNRegressor,
    "gnn": sknnr.GNNRegressor,
}
ALL = [*PEERS, "forest"]

# sknnr 0.1.0a3 RawKNNRegressor, EuclideanKNNRegressor, MahalanobisKNNRegressor and MSNRegressor
# (n_neighbors=5): first 130 rows train, the last 35 test; predictors ELEVMEAN..CCMAX; responses
# Total_BA, PSME_BA, THPL_BA, ABGR_BA. Each has the first row's predictions, then the RMSE.
REFERENCE = {
    "raw": [
        [11.961047, 1.352083, 2.225844, 4.477619],
        [30.120591, 12.700847, 17.967345, 14.175661],
    ],
    "normalized": [
        [6.551061, 0.157434, 1.212069, 1.960133],
        [21.669456, 12.731365, 17.085416, 14.963055],
    ],
    "mahalanobis": [
        [24.580536, 1.342347, 0.0, 0.273345],
        [28.230397, 13.163083, 20.470598, 15.24081],
    ],
    "msn": [[7.318821, 1.94041, 0.0, 3.061435], [19.927883, 12.287037, 16.569404, 15.703993]],
}


@pytest.fixture
def xy(moscow):
    return moscow.loc[:, "ELEVMEAN":"CCMAX"], moscow[SPECIES]


@pytest.mark.parametrize("distance", REFERENCE)
def test_reference_numbers(xy, distance):
    x, y = xy
    predicted = sr.KNN(distance=distance).fit(x[:130], y[:130]).predict(x[130:])
    rmse = np.sqrt(np.mean((predicted - y[130:].to_numpy()) ** 2, axis=0))
    np.testing.assert_allclose([predicted[0], rmse], REFERENCE[distance], atol=1e-6)


@pytest.mark.parametrize("distance", PEERS)
@pytest.mark.parametrize(("k", "weighting"), [(1, "uniform"), (7, "inverse")])
def test_equals_sknnr(xy, distance, k, weighting):
    x, y = xy
    ours = sr.KNN(k=k, distance=distance, weighting=weighting).fit(x[:130], y[:130])
    peer = PEERS[distance](k, weights=lambda d: 1 / (1 + d)).fit(x[:130], y[:130])
    donors, distances = ours.donors(x[130:], return_distance=True)
    expected = peer.kneighbors(x[130:])
    np.testing.assert_allclose(distances, expected[0], rtol=1e-8)
    np.testing.assert_array_equal(donors, expected[1])
    np.testing.assert_allclose(ours.predict(x[130:]), peer.predict(x[130:]), atol=1e-8)


@pytest.mark.parametrize(("p", "q"), [(1, 1), (2, 1), (2, 2), (3, 2), (2, 4), (4, 4), (6, 3)])
@pytest.mark.parametrize("signal", [0.0, 0.4, 3.0])
def test_msn_keeps_the_axes_that_sknnr_keeps(p, q, signal):
    rng = np.random.default_rng(p + 10 * q)
    x = rng.normal(size=(50, p))
    y = signal * x[:40] @ rng.normal(size=(p, q)) + rng.normal(size=(40, q))
    ours = sr.KNN(distance="msn").fit(x[:40], y).donors(x[40:], return_distance=True)[1]
    np.testing.assert_allclose(ours, sknnr.MSNRegressor().fit(x[:40], y).kneighbors(x[40:])[0])


def test_forest_distances_equal_sknnr_on_the_same_trees(moscow):
    """The trees are the same if the peer gets the data sorted and scaled as KNN has them."""
    order = moscow[FEW][:130].corrwith(moscow.Total_BA).sort_values().index
    plots, x = moscow[:130].sort_values([*SPECIES[:2], *order]), moscow[FEW]
    x = ((x - plots[FEW].mean()) / plots[FEW].std())[order]
    y = (plots[SPECIES[:2]] - plots[SPECIES[:2]].mean()) / plots[SPECIES[:2]].std()
    y = np.round(y * 2**20) / 2**20
    ours = sr.KNN(distance="forest", n_trees=20).fit(plots[FEW], plots[SPECIES[:2]])
    peer = sknnr.RFNNRegressor(n_estimators=20, random_state=0).fit(x.loc[plots.index], y)
    distances = ours.donors(moscow[130:], return_distance=True)[1]
    np.testing.assert_allclose(distances, peer.kneighbors(x[130:])[0], atol=1e-12)


@pytest.mark.parametrize("distance", ["raw", "normalized", "mahalanobis"])
def test_leave_one_out_equals_sknnr_where_the_responses_shape_nothing(xy, distance):
    x, y = xy
    errors = y - PEERS[distance]().fit(x, y).independent_prediction_
    model = sr.KNN(distance=distance).fit(x, y)
    pd.testing.assert_frame_equal(model.residuals(), errors)
    np.testing.assert_allclose(model.predict(x[:1], True)[1][0], np.sqrt((errors**2).mean()))


@pytest.mark.parametrize(
    ("distance", "responses"), [("msn", SPECIES[:1]), ("msn", SPECIES), ("gnn", SPECIES[1:])]
)
def test_leave_one_out_equals_a_refit_without_the_plot(moscow, distance, responses):
    x, y = moscow[FEW].to_numpy()[::4], moscow[responses].to_numpy()[::4]
    model = sr.KNN(k=3, distance=distance, weighting="inverse")
    refitted = []
    for row in range(len(x)):
        model.fit(np.delete(x, row, 0), np.delete(y, row, 0))
        refitted.append(model.donors(x[[row]], return_distance=True)[1].iloc[0])
    np.testing.assert_allclose(model.fit(x, y).donors(return_distance=True)[1], refitted, atol=1e-9)


@pytest.mark.parametrize("distance", ["msn", "gnn", "forest"])
def test_leave_one_out_finds_no_skill_in_noise(distance):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2120, 40)), rng.random((2120, 2))
    model = sr.KNN(distance=distance, n_trees=10).fit(x[:120], y[:120])
    true = np.sqrt(np.mean((model.predict(x[120:]) - y[120:]) ** 2))
    assert model.loo_rmse_.mean() == pytest.approx(true, rel=0.1)


def test_gnn_gives_empty_plots_no_weight_but_keeps_them_as_donors(moscow):
    x, y = moscow[FEW], moscow[SPECIES[1:]]
    stocked = y.sum(axis=1) > 0
    peer = sknnr.GNNRegressor().fit(x[stocked], y[stocked]).transformer_
    expected = np.sort(cdist(peer.transform(x[:9] * 1.01), peer.transform(x)))[:, :5]
    model = sr.KNN(distance="gnn").fit(x, y.assign(absent=0.0))
    assert not stocked.all()
    np.testing.assert_allclose(model.donors(x[:9] * 1.01, return_distance=True)[1], expected)


@pytest.mark.parametrize("distance", ALL)
def test_order_units_and_origin_do_not_matter(moscow, distance):
    plots, targets, y = moscow[FEW][:80], moscow[FEW][80:], moscow[SPECIES[1:3]][:80].round()
    model = sr.KNN(distance=distance, n_trees=5)
    expected = model.fit(plots, y).predict(targets, return_std=True)
    scale = 1e3 if distance == "raw" else pd.Series([1e-6, 1, 1e4, 3, 7], FEW)
    rows = np.random.default_rng(0).permutation(80)
    moved = ((plots + 1e5) * scale).iloc[rows, ::-1].reset_index(drop=True)
    result = model.fit(moved, 1e-9 * y.to_numpy()[rows]).predict((targets + 1e5) * scale, True)
    np.testing.assert_allclose(result, 1e-9 * np.array(expected), rtol=1e-9)


@pytest.mark.parametrize("distance", ["raw", "normalized", "mahalanobis", "msn"])
def test_tied_donors_share_the_last_place(distance):
    data = pd.DataFrame({"a": [0.1, 0.3, 0.3, 0.5, 0.7, 0.9], "z": [4.0, 9, 2, 3, 11, 12]})
    targets = pd.DataFrame({"a": [0.2, 0.3, 0.4, 0.6]})
    for rows in (data, data[::-1]):
        model = sr.KNN("z ~ a", k=1, distance=distance).fit(rows)
        np.testing.assert_allclose(model.predict(targets), [5, 5.5, 14 / 3, 7])
        left_out = (data.z - model.residuals()).sort_index()
        np.testing.assert_allclose(left_out, [5.5, 2, 9, 22 / 3, 7.5, 11])


@pytest.mark.parametrize("case", ["normal", "lattice", "outlier", "far", "repeats"])
@pytest.mark.parametrize("k", [1, 6, 700])
def test_the_scan_equals_a_full_sort(case, k):
    rng = np.random.default_rng(1)
    points, queries = rng.normal(size=(701, 9)), rng.normal(size=(60, 9))
    if case in ("lattice", "repeats"):
        points, queries = np.round(points), np.round(queries)
        points[:, 1:] *= case == "lattice"
    points[0] *= 1e4 if case == "outlier" else 1
    queries *= 100 if case == "far" else 1
    full = cdist(queries, points)
    distances, positions = Scan(points).query(queries, k)
    np.testing.assert_allclose(distances, np.sort(full)[:, :k], atol=1e-4 if k == 700 else 1e-9)
    first = min(k, 6)
    np.testing.assert_array_equal(positions[:, :first], full.argsort(kind="stable")[:, :first])
