"""kNNDM, NNDM and distance_match."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from fold_helpers import XY, apart, by_label, clumps, dense_w, fold_of_row, frame, unit_grid
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, ward
from scipy.spatial.distance import cdist
from scipy.stats import wasserstein_distance
from sklearn.metrics.pairwise import haversine_distances
from sklearn.model_selection import KFold

import spatreg as sr
from spatreg.distances import EARTH_RADIUS_KM, Hierarchy, Mismatch, Precomputed, Space, Witnesses

GRID = unit_grid(20)


def test_knndm_equals_cast_on_clustered_points():
    # CAST knndm, Ward clustering, maxp=.5; targets are the cell centres of a 50 x 50 grid
    data, cv = sr.datasets.load("clustered"), sr.KNNDM(5, unit_grid(50), coords=XY)
    folds, match = cv.folds(data), sr.distance_match(cv, data)
    assert (folds.clusters, max(len(test) for _, test in folds)) == (17, 102)
    assert (folds.w, match.w) == pytest.approx((0.0287990464,) * 2, abs=1e-9)
    assert match.w_loo == pytest.approx(0.0910884802, abs=1e-9)


def test_knndm_falls_back_on_meuse_as_cast_does_and_says_so(meuse, grid):
    # CAST knndm, Ward clustering, maxp=.5: meuse to meuse_grid gives "random CV"
    cv = sr.KNNDM(5, grid, coords=XY)
    with pytest.warns(sr.FitWarning, match="fell back to random folds"):
        assert [len(test) for _, test in cv.split(meuse)] == [31] * 5
    match = sr.distance_match(cv, meuse)
    assert match.fallback and "random folds" in repr(match)
    assert match.w_loo == pytest.approx(23.1971527, abs=1e-6)


def plain_knndm(data, k, max_share):
    """The least W, by measuring every candidate on the full matrix."""
    points, n, scores = data.to_numpy(), len(data), []
    along = points @ np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][0]
    tree, among, to_target = ward(points), apart(data, data), apart(GRID, data).min(axis=1)
    for count in np.unique(np.round(np.exp(np.linspace(np.log(k), np.log(n - 2), 100)))):
        cluster = fcluster(tree, count, "maxclust")
        members = [np.flatnonzero(cluster == c) for c in np.unique(cluster)]
        members.sort(key=lambda rows: along[rows].mean())
        large = [rows for rows in members if len(rows) >= n / k]
        fold = np.empty(n, dtype=int)
        for number, rows in enumerate(large):
            fold[rows] = number
        for number, rows in enumerate(rows for rows in members if len(rows) < n / k):
            fold[rows] = len(large) + number % (k - len(large))
        if np.bincount(fold).max() <= max_share * n:
            held_out = np.where(fold[:, None] != fold, among, np.inf).min(axis=1)
            scores.append(wasserstein_distance(held_out, to_target))
    return min(scores)


@pytest.mark.parametrize(
    ("n", "k", "spread", "max_share"),
    [(40, 3, 0.02, 0.5), (300, 10, 0.06, 0.5), (500, 4, 0.01, 0.35)],
)
def test_the_bounded_search_finds_the_least_w(n, k, spread, max_share):
    data = clumps(n, n, 12, spread)
    folds = sr.KNNDM(k, GRID, max_share, coords=XY).folds(data)
    assert folds.w == pytest.approx(plain_knndm(data, k, max_share), rel=1e-9)
    assert folds.w == pytest.approx(dense_w(folds, apart(data, data), apart(GRID, data)))
    assert max(len(test) for _, test in folds) <= max_share * n


@given(st.integers(0, 1000), st.integers(2, 40))
def test_witnesses_bracket_the_distance_to_another_fold(seed, clusters):
    points = clumps(250, seed, spread=0.04).to_numpy()
    tree = Hierarchy(ward(points)[:, :2].astype(int))
    fold = (np.random.default_rng(seed).permutation(clusters) % 3)[tree.cut(clusters)]
    truth = np.where(fold[:, None] != fold, cdist(points, points), np.inf).min(axis=1)
    low, high = Witnesses(points, Space(), tree).bounds(fold, clusters)
    assert (low <= truth + 1e-12).all() and (truth <= high + 1e-12).all()
    mismatch = Mismatch(cdist(GRID, points).min(axis=1), 250)
    assert mismatch.at_least(low, high) <= mismatch(truth) + 1e-12


def test_knndm_holds_no_matrix_of_all_pairs():
    data, cv = clumps(6000, centres=25), sr.KNNDM(5, GRID, coords=XY)
    tracemalloc.start()
    cv.folds(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000**2 * 8 / 10


def test_auto_takes_the_number_of_folds_with_the_least_w():
    data = clumps(40)
    chosen = sr.KNNDM("auto", GRID, 0.6, coords=XY).folds(data)
    scores = {k: sr.KNNDM(k, GRID, 0.6, coords=XY).folds(data).w for k in range(2, 21)}
    assert chosen.w == pytest.approx(min(scores.values())) == pytest.approx(scores[len(chosen)])


def test_kmeans_candidates_match_far_better_than_random_folds():
    data = clumps(60)
    folds = sr.KNNDM(4, GRID, clustering="kmeans", coords=XY).folds(data)
    assert folds.w == pytest.approx(dense_w(folds, apart(data, data), apart(GRID, data)))
    assert folds.w < sr.distance_match(4, data, GRID, coords=XY).w / 2


def test_repeated_rows_follow_their_site():
    data, cv = clumps(50), sr.KNNDM(4, GRID, coords=XY)
    twice = pd.concat([data, data], ignore_index=True)
    expected = np.tile(fold_of_row(cv.split(data), 50), 2)
    np.testing.assert_array_equal(fold_of_row(cv.split(twice), 100), expected)


def test_degrees_across_the_date_line_are_matched_in_km():
    def on_the_globe(table):
        return frame(np.column_stack([(175 + 10 * table.x + 180) % 360 - 180, 60 + 10 * table.y]))

    def km(first, second):
        radians = (np.radians(table[["y", "x"]]) for table in (first, second))
        return EARTH_RADIUS_KM * haversine_distances(*radians)

    data, target = on_the_globe(clumps(80)), on_the_globe(GRID)
    for cv in (sr.KNNDM(4), sr.NNDM(), sr.DeadZone("loo", "match")):
        folds = cv.inherit(coords=XY, crs=4326, target=target).folds(data)
        assert folds.w == pytest.approx(dense_w(folds, km(data, data), km(target, data)))


def test_feature_space_is_the_space_of_z_scores():
    data, scale = clumps(60), {"x": "a", "y": "b"}
    scores = [(table - data.mean()) / data.std() for table in (data, GRID)]
    expected = sr.KNNDM(4, scores[1], coords=XY).folds(scores[0])
    ours, theirs = ((table * [1, 1000]).rename(columns=scale) for table in (data, GRID))
    cv = sr.KNNDM(4, theirs.assign(x=0, y=0), space="feature", coords=XY)
    table = ours.assign(x=data.y**2, y=0.0, response=1.0)
    assert by_label(cv.split(table), data) == by_label(expected, data)
    assert sr.distance_match(cv, table).w == pytest.approx(expected.w)


def test_a_matrix_of_straight_lines_gives_the_straight_line_folds():
    both = pd.concat([clumps(60), GRID], ignore_index=True)
    distance = Precomputed(apart(both, both), id_column="id")
    ids = pd.DataFrame({"id": both.index})
    data = both[:60]
    plain = sr.KNNDM(target=GRID, coords=XY).folds(data)
    folds = sr.KNNDM(target=ids[60:], distance=distance).folds(ids[:60])
    assert by_label(folds, both) == by_label(plain, both)
    each = sr.NNDM(ids[60:], distance=distance).folds(ids[:60])
    assert each.w == pytest.approx(dense_w(each, apart(data, data), apart(GRID, data)))
    assert each.w < folds.w == pytest.approx(plain.w)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_splits": "best"}, "unless it is 'auto'"),
        ({"n_splits": 100}, "100 folds.*61 locations"),
        ({"n_splits": 2, "max_share": 0.4}, "some fold must hold more"),
        ({"n_splits": 2}, "most even has 0.508"),
        ({"clustering": "single"}, "Choose from"),
        ({"space": "feature"}, "share no predictor"),
        ({"clustering": "kmeans", "distance": Precomputed([[0]])}, "clustering='ward'"),
        ({"distance": np.zeros((61, 61))}, "Wrap a matrix"),
        ({"distance": Precomputed(1 - np.eye(61))}, "their own ids"),
    ],
)
def test_bad_arguments_of_knndm(options, message):
    with pytest.raises(sr.InputError, match=message):
        sr.KNNDM(target=GRID, coords=XY, **options).split(clumps(61))


def test_nndm_is_no_worse_than_cast():
    # CAST nndm, min_train=.5: the first 150 rows, the cell centres of a 50 x 50 grid
    data, target = sr.datasets.load("clustered")[:150], unit_grid(50)
    folds = sr.NNDM(target, coords=XY).folds(data)
    assert folds.w == pytest.approx(dense_w(folds, apart(data, data), apart(target, data)))
    assert folds.w <= 0.0315743568


def plain_nndm(among, target, min_train):
    """The published rule, one removal at a time. Of two tied rows the later gives way."""
    n, lists = len(among), np.sort(among, axis=1)[:, 1:]
    removed, settled = np.zeros(n, dtype=int), np.zeros(n, dtype=bool)
    while not settled.all():
        nearest = np.where(settled, np.inf, lists[np.arange(n), removed])
        row = nearest.argmin()
        ahead = settled.sum() / n >= np.mean(target <= nearest[row])
        if ahead and (n - 1 - removed[row]) / n > min_train:
            removed[row] += 1
        else:
            settled[row] = True
    return lists[np.arange(n), removed]


@pytest.mark.parametrize("min_train", [0.5, 0.8, 0.95])
@pytest.mark.parametrize("seed", range(3))
def test_nndm_follows_the_published_rule_and_refinement_never_hurts(seed, min_train):
    data = clumps(60, seed)
    data = data.iloc[np.argsort(np.linalg.norm(data - data.mean(), axis=1))]
    plain = sr.distance_match(sr.NNDM(GRID, min_train, refine=False), data, coords=XY)
    np.testing.assert_allclose(plain.cv, plain_nndm(apart(data, data), plain.target, min_train))
    folds = sr.NNDM(GRID, min_train, coords=XY).folds(data)
    assert folds.w <= plain.w + 1e-12
    assert min(len(train) for train, _ in folds) >= min_train * 60
    assert [test.tolist() for _, test in folds] == [[row] for row in range(60)]


def test_distance_match_equals_the_dense_formulas_for_a_foreign_splitter():
    data = clumps(50)
    match, among = sr.distance_match(KFold(5), data, GRID, coords=XY), apart(data, data)
    fold = np.arange(50) // 10
    np.testing.assert_allclose(match.cv, np.where(fold[:, None] != fold, among, 9).min(axis=1))
    np.testing.assert_allclose(match.loo, np.sort(among, axis=1)[:, 1])
    np.testing.assert_allclose(match.target, apart(GRID, data).min(axis=1))
    assert match.w == pytest.approx(wasserstein_distance(match.cv, match.target))
    target, folds, _ = match.plot().lines
    gap = np.abs(target.get_ydata() - folds.get_ydata())[:-1]
    assert gap @ np.diff(target.get_xdata()) == pytest.approx(match.w)
