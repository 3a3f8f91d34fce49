import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import spatreg as sr
from spatreg.diagnostics.graphs import band_graph, nearest_graph
from spatreg.diagnostics.moran import moran_test
from spatreg.distances import Space, parse_crs

XY = ["x", "y"]

# spdep 1.2.7: OLS residuals of log(zinc) ~ sqrt(dist); row-standardised weights; moran.test under
# randomisation, lm.morantest
KNN = (0.255354936, -0.00649350649, 0.00184382589)
KNN_REGRESSION = (0.255354936, -0.0111698713, 0.00181175472)
INVERSE_DISTANCE = (0.0573290561, -0.00649350649, 0.000111833279)


def moments(result):
    return result.statistic, result.expected, result.variance


def regression(meuse):
    basis = np.linalg.qr(np.c_[np.ones(len(meuse)), np.sqrt(meuse.dist)])[0]
    y = np.log(meuse.zinc.to_numpy())
    return y - basis @ (basis.T @ y), basis


def test_meuse_equals_spdep(meuse):
    residuals, basis = regression(meuse)
    assert moments(sr.moran(residuals, meuse[XY])) == pytest.approx(INVERSE_DISTANCE, rel=1e-7)
    assert moments(sr.moran(residuals, meuse[XY], weights=6)) == pytest.approx(KNN, rel=1e-7)
    result = moran_test(residuals, meuse[XY].to_numpy(float), Space(), basis=basis, weights=6)
    assert moments(result) == pytest.approx(KNN_REGRESSION, rel=1e-7)


@pytest.mark.parametrize("standardize", [True, False])
def test_equals_esda(meuse, standardize):
    import esda
    from libpysal import graph, weights

    w = weights.KNN.from_array(meuse[XY].to_numpy(), k=5)
    ours = [
        sr.moran(meuse.elev, meuse[XY], weights=x, standardize=standardize, alternative="two-sided")
        for x in (5, w, graph.Graph.from_W(w), w.sparse)
    ]
    assert w.transform == "O"
    peer = esda.Moran(meuse.elev, w, "r" if standardize else "b", permutations=0)
    for result in ours:
        assert moments(result) == pytest.approx((peer.I, peer.EI, peer.VI_rand))
        assert (result.z, result.p) == pytest.approx((peer.z_rand, peer.p_rand))


@pytest.mark.parametrize("standardize", [True, False])
def test_blocks_of_sites_equal_the_dense_matrix(standardize):
    rng = np.random.default_rng(0)
    points = rng.random((500, 2))[rng.integers(500, size=800)]
    values = points[:, 0] + rng.normal(size=800)
    distances = cdist(points, points)
    dense = 1 / np.where(distances > 0, distances, distances[distances > 0].min() / 2)
    basis = np.linalg.qr(np.c_[np.ones(800), points])[0]
    for q in (None, basis):
        results = [
            moran_test(values, points, Space(), basis=q, weights=w, standardize=standardize)
            for w in ("inverse_distance", dense)
        ]
        assert moments(results[0]) == pytest.approx(moments(results[1]), rel=1e-9)


def test_inverse_distance_holds_no_square_matrix():
    points = np.random.default_rng(0).random((3000, 2))
    sr.moran(points[:9, 0], points[:9])
    tracemalloc.start()
    sr.moran(points[:, 0], points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 10


def test_geographic_distances_are_great_circles():
    from sklearn.metrics.pairwise import haversine_distances

    rng = np.random.default_rng(1)
    lonlat = rng.uniform((-170, -60), (170, 60), (40, 2))
    angles = haversine_distances(np.radians(lonlat[:, ::-1]))
    dense = 1 / (angles + np.eye(40))
    ours = sr.moran(lonlat[:, 1], lonlat, crs="EPSG:4326")
    assert moments(ours) == pytest.approx(moments(sr.moran(lonlat[:, 1], weights=dense)))
    space = Space.around(lonlat, parse_crs(4326))
    within = (angles * 6371.0088 <= 6000) & ~np.eye(40, dtype=bool)
    assert (band_graph(space.embed(lonlat), 6000, space).toarray() == within).all()


@pytest.mark.parametrize("weights", ["inverse_distance", 3])
def test_row_order_units_and_origin_do_not_matter_on_a_grid(weights):
    rng = np.random.default_rng(2)
    points = np.tile(np.indices((6, 6)).reshape(2, -1).T, (2, 1)).astype(float)
    values, order = rng.normal(size=72), rng.permutation(72)
    first = sr.moran(values, points, weights=weights, permutations=99)
    second = sr.moran(
        1e-9 * values[order], 30 * points[order] + 5e6, weights=weights, permutations=99
    )
    assert (*moments(second), second.p) == pytest.approx((*moments(first), first.p))


@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
def test_permutations_agree_with_the_normal_test(meuse, alternative):
    noise = np.random.default_rng(3).normal(size=len(meuse))
    options = {"weights": 6, "alternative": alternative}
    shuffled = sr.moran(noise, meuse[XY], permutations=2999, **options)
    assert shuffled.p == pytest.approx(sr.moran(noise, meuse[XY], **options).p, abs=0.06)


def test_shuffled_residuals_agree_with_cliff_and_ord():
    rng = np.random.default_rng(4)
    points, noise = rng.random((60, 2)), rng.normal(size=60)
    basis = np.linalg.qr(np.c_[np.ones(60), points, points**2])[0]
    arguments = (noise - basis @ (basis.T @ noise), points, Space())
    normal = moran_test(*arguments, basis=basis, weights=6)
    shuffled = moran_test(*arguments, basis=basis, weights=6, permutations=2999)
    assert shuffled.p == pytest.approx(normal.p, abs=0.06)


def test_a_graph_is_aligned_by_index_or_refused(meuse):
    from libpysal import weights

    table = meuse.set_axis([f"p{i}" for i in range(len(meuse))])
    w = weights.KNN.from_array(table[XY].to_numpy(), k=4, ids=list(table.index))
    expected = sr.moran(table.zinc, table[XY], weights=4).statistic
    shuffled = table.sample(frac=1, random_state=0)
    assert sr.moran(shuffled.zinc, weights=w).statistic == pytest.approx(expected)
    assert sr.moran(shuffled.zinc, table[XY], weights=4).statistic == pytest.approx(expected)
    with pytest.raises(sr.InputError, match="no id for the rows"):
        sr.moran(meuse.zinc, meuse[XY], weights=w)
    with pytest.raises(sr.InputError, match="155 rows and the table has 50"):
        sr.moran(meuse.zinc.to_numpy()[:50], weights=w)


def test_missing_values_leave_the_graph(meuse):
    graph = nearest_graph(meuse[XY].to_numpy(float), 6)
    known = meuse.om.notna().to_numpy()
    with pytest.warns(sr.FitWarning, match="Dropped 2 of 155"):
        result = sr.moran("om", meuse, coords=XY, weights=graph)
    part = sr.moran(meuse.om.to_numpy()[known], weights=graph[known][:, known])
    assert moments(result) == pytest.approx(moments(part))


def test_geometry_serves_as_locations(meuse):
    frame = sr.datasets.load("meuse", geometry=True)
    expected = sr.moran(meuse.zinc, meuse[XY]).statistic
    assert sr.moran("zinc", frame).statistic == pytest.approx(expected)
    assert sr.moran(frame.zinc, frame.geometry).statistic == pytest.approx(expected)


def test_conditional_form_keeps_the_mean():
    points = np.arange(8.0)
    errors = np.array([1, 2, 1, 3, 2, 4, 3, 5.0])
    w = 1 / (np.abs(points[:, None] - points) + np.diag([np.inf] * 8))
    result = sr.moran(errors, points, standardize=False, center=False)
    assert result.excess == pytest.approx(
        8 / w.sum() * errors @ w @ errors / (errors @ errors) + 1 / 7
    )


def test_rows_with_no_neighbours_are_counted():
    points = np.array([[0.0], [1], [2], [3], [4], [20]])
    with pytest.warns(sr.FitWarning, match="1 of 6 rows have no neighbours"):
        sr.moran(points[:, 0], weights=band_graph(points, 1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": np.full(6, 0.1)}, "all equal"),
        ({"values": np.arange(5.0)}, "5 rows and the table has 6"),
        ({"values": [1, 2, np.inf, 4, 5, 6]}, "infinite in row 2"),
        ({"values": [1, 2, 3], "locations": [1, 2, 4]}, "at least 4 rows"),
        ({"locations": np.ones((6, 2))}, "more than one location"),
        ({"locations": pd.DataFrame(np.eye(6))}, "only the coordinates"),
        ({"locations": None}, "need locations"),
        ({"weights": 6}, "more neighbours than"),
        ({"weights": 5}, "nothing to test"),
        ({"weights": 2.5}, "whole number"),
        ({"weights": "queen"}, "inverse_distance"),
        ({"weights": -np.ones((6, 6))}, "not negative"),
        ({"alternative": "both"}, "two-sided"),
        ({"permutations": -1}, "permutations"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(sr.InputError, match=message):
        sr.moran(**{"values": np.arange(6.0) ** 2, "locations": np.arange(6.0), **change})
