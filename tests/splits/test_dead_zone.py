import numpy as np
import pytest
from fold_helpers import XY, apart, by_label, clumps, dense_w, frame, on_a_line, unit_grid
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from sklearn.model_selection import KFold, LeaveOneOut

import spatreg as sr
from spatreg.data import layout
from spatreg.distances import Network, Precomputed
from spatreg.splits import radius

GRID = unit_grid(15)


def zoned(pairs, among, reach):
    return [(a[among[np.ix_(a, b)].min(axis=1) >= reach], b) for a, b in pairs]


@pytest.mark.parametrize(("reach", "kept"), [(2.5, [0, 1, 2, 8, 9]), (3, [0, 1, 2, 8, 9])])
@pytest.mark.parametrize("unit", [1, 0.1])
def test_points_on_a_line(reach, kept, unit):
    cv = sr.DeadZone(LeaveOneOut(), reach * unit, coords=XY)
    train, test = list(cv.split(on_a_line(np.arange(10) * unit)))[5]
    assert (train.tolist(), test.tolist()) == (kept, [5])


@given(st.integers(0, 1000), st.floats(0, 0.02), st.sampled_from([2, 12]))
def test_exactly_the_rows_inside_the_zone_are_dropped(seed, reach, count):
    data = clumps(120, seed, spread=0.05)
    expected = zoned(KFold(count).split(data), apart(data, data), reach)
    pairs = sr.DeadZone(KFold(count), reach, coords=XY).split(data)
    assert by_label(pairs, data) == by_label(expected, data)


def test_radius_zero_keeps_even_rows_at_the_test_site():
    data = on_a_line([0, 0, 1, 1])
    assert sr.DeadZone("loo", 0, coords=XY).folds(data)[0][0].tolist() == [1, 2, 3]
    assert sr.DeadZone("loo", 1e-6, coords=XY).folds(data)[0][0].tolist() == [2, 3]


def test_degrees_take_a_radius_in_km():
    data = frame([[0, 60], [1, 60], [0, 61]])
    assert sr.DeadZone("loo", 80, coords=XY, crs=4326).folds(data)[0][0].tolist() == [2]


@pytest.mark.parametrize("kept_sites", [0, 4000])
def test_the_shorter_direction_counts_and_rows_are_found_by_id(kept_sites, monkeypatch):
    monkeypatch.setattr(layout, "_KEPT_SITES", kept_sites)
    matrix = np.random.default_rng(0).random((30, 30)) * (1 - np.eye(30))
    matrix[0, 1:] = matrix[1:, 0] = np.inf
    data = clumps(30).assign(plot=np.arange(30) + 100).sample(25, random_state=0)
    among = np.minimum(matrix, matrix.T)[np.ix_(data.index, data.index)]
    expected = by_label(zoned(KFold(8).split(data), among, 0.1), data)
    for distance in (Precomputed(matrix), Precomputed(matrix, range(100, 130), "plot")):
        assert by_label(sr.DeadZone(KFold(8), 0.1, distance).split(data), data) == expected


@pytest.mark.parametrize("dense_cells", [0, 1 << 21])
def test_match_finds_the_least_w(dense_cells, monkeypatch):
    monkeypatch.setattr(radius, "_DENSE_CELLS", dense_cells)
    data = clumps(60, spread=0.04)
    among, to_target, plain = apart(data, data), apart(GRID, data), list(KFold(20).split(data))
    folds = sr.DeadZone(plain, "match", target=GRID, coords=XY).folds(data)
    assert by_label(folds, data) == by_label(zoned(plain, among, folds.radius), data)
    assert folds.w == pytest.approx(dense_w(folds, among, to_target))
    scan = [dense_w(zoned(plain, among, r), among, to_target) for r in np.linspace(0, 0.25, 60)]
    assert folds.w <= min(scan) * 1.01 < scan[0] / 2


def test_match_drops_nothing_from_a_regular_sample():
    assert sr.DeadZone("loo", "match", target=GRID, coords=XY).folds(unit_grid(5)).radius == 0


def test_the_three_cases_of_the_heuristic():
    data, outside = unit_grid(8), unit_grid(5) + np.array([0.6, 0])
    to_target = apart(data, outside)
    assert apart(data, GRID / 2 + 0.25).mean() < pdist(data).mean() < to_target.mean() < 0.9

    def chosen(target, reach):
        cv = sr.DeadZone("loo", "heuristic", target=target, range=reach, coords=XY)
        return cv.folds(data).radius

    assert chosen(GRID / 2 + 0.25, 0.3) == 0
    assert chosen(outside, 0.9) == pytest.approx(to_target[to_target <= 0.9].mean())
    assert chosen(outside, 0.3) == 0.3


@pytest.fixture(scope="module")
def city():
    houses, streets = sr.simulate.river_city(120, blocks=8)
    return houses[houses.x < 1000], houses[houses.x >= 1000], Network(streets, "travel_time")


def test_the_heuristic_drops_as_many_rows_by_road(city):
    data, target, minutes = city
    cv = sr.DeadZone("loo", "heuristic", target=target, range=300, coords=XY)
    straight, by_road = cv.folds(data), cv.set_params(distance=minutes).folds(data)
    assert sum(len(a) for a, _ in by_road) == sum(len(a) for a, _ in straight)
    assert by_label(by_road, data) != by_label(straight, data)


def test_matching_by_road_uses_road_distances_to_the_target(city):
    data, target, minutes = city
    everything = minutes.pairwise(np.vstack([data[list(XY)], target[list(XY)]]), directed=False)
    among, to_target = everything[: len(data), : len(data)], everything[len(data) :, : len(data)]
    for cv in (sr.DeadZone("loo", "match", minutes), sr.KNNDM(4, distance=minutes)):
        expected = dense_w(cv.inherit(coords=XY, target=target).folds(data), among, to_target)
        assert sr.distance_match(cv, data, target, coords=XY).w == pytest.approx(expected)


def test_random_removal_drops_as_many_rows_but_not_the_near_ones():
    data, zone = clumps(80), sr.DeadZone("block", 0.35, coords=XY)
    pairs = list(zip(zone.split(data), sr.RandomRemoval(zone).split(data), strict=True))
    for (kept, test), (drawn, same_test) in pairs:
        assert len(set(drawn)) == len(kept) and (test == same_test).all()
    assert any(apart(data.iloc[a], data.iloc[b]).min() < 0.35 for _, (a, b) in pairs)


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (sr.DeadZone(5, 3.0), "radius 3 leaves fold 0 with no training rows"),
        (sr.DeadZone(5, -1), "at least 0"),
        (sr.DeadZone(5, "best"), "Choose from"),
        (sr.DeadZone(5, "match"), "needs a target"),
        (sr.DeadZone(5, "heuristic", target=GRID), "practical range"),
        (sr.RandomRemoval(KFold()), "wraps a DeadZone"),
    ],
)
def test_bad_zones_are_refused(cv, message):
    with pytest.raises(sr.InputError, match=message):
        cv.inherit(coords=XY).split(clumps())


def test_a_matrix_survives_the_rows_that_cross_validation_drops():
    data = clumps(40).assign(z=np.where(np.arange(40) == 4, np.nan, np.arange(40.0)))
    predictions = []
    for distance in (None, Precomputed(apart(data, data))):
        cv = sr.DeadZone("loo", 0.05, distance, coords=XY)
        with pytest.warns(sr.FitWarning, match="Dropped 1 of 40"):
            predictions.append(sr.cross_validate(sr.OLS("z ~ 1"), data, cv=cv).predictions)
    np.testing.assert_array_equal(predictions[0].prediction, predictions[1].prediction)
