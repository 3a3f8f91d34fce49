import numpy as np
import pandas as pd
import pytest
from fold_helpers import XY, by_label, clumps, fold_of_row, frame, on_a_line, unit_grid
from hypothesis import given
from hypothesis import strategies as st

import spatreg as sr


def test_random_folds_are_even_seeded_and_new_in_each_repeat():
    data = clumps(23)
    pairs = list(sr.RandomKFold(5, 2).split(data))
    assert [len(test) for _, test in pairs] == [5, 5, 5, 4, 4] * 2
    first = fold_of_row(pairs[:5], 23)
    assert (first != fold_of_row(pairs[5:], 23)).any()
    assert (first == fold_of_row(sr.RandomKFold(5, coords=XY).split(data), 23)).all()
    assert (first != fold_of_row(sr.RandomKFold(5, random_state=1).split(data), 23)).any()


@pytest.mark.parametrize("method", ["grid", "kmeans"])
def test_a_size_of_30_on_an_extent_of_100_gives_blocks_30_wide(method):
    data = frame(np.stack(np.meshgrid(*[np.arange(0, 101, 5)] * 2), axis=-1).reshape(-1, 2))
    fold = fold_of_row(sr.BlockKFold(16, method, 30, coords=XY).split(data), len(data))
    block = data.x // 30 * 4 + data.y // 30
    assert fold.min() == 0 and len(set(zip(block, fold, strict=True))) == 16


def test_blocks_in_degrees_are_sized_in_km():
    data = frame(np.column_stack([np.full(100, 10.0), 50 + np.arange(100) / 111.195]))
    cv = sr.BlockKFold(4, "checkerboard", 25.01, coords=XY, crs="EPSG:4326")
    assert np.bincount(fold_of_row(cv.split(data), 100)).tolist() == [26, 25, 25, 24]


def test_a_checkerboard_alternates():
    data = unit_grid(8)
    fold = fold_of_row(sr.BlockKFold(2, "checkerboard", 0.25, coords=XY).split(data), 64)
    np.testing.assert_array_equal(fold, (data.x // 0.25 + data.y // 0.25) % 2)


@given(st.integers(2, 9), st.integers(0, 100))
def test_equal_count_blocks_are_even_rectangles(count, seed):
    data = clumps(103, seed)
    tests = [test for _, test in sr.BlockKFold(count, "equal_count", coords=XY).split(data)]
    assert np.ptp([len(test) for test in tests]) <= 1
    for test in tests:
        inside = (data >= data.iloc[test].min()) & (data <= data.iloc[test].max())
        assert inside.all(axis=1).sum() == len(test)


def test_kmeans_blocks_are_the_clusters():
    middles = np.repeat([[0, 0], [9, 0], [0, 9]], 10, axis=0)
    data = frame(middles + np.random.default_rng(0).random((30, 2)))
    tests = [test for test, _ in by_label(sr.BlockKFold(3, coords=XY).split(data), data)]
    assert tests == np.arange(30).reshape(3, 10).tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "grid", "size": 10}, "5 folds.*3 occupied blocks"),
        ({"n_splits": 7}, "7 folds.*6 locations"),
        ({"n_splits": 2, "method": "checkerboard", "size": 10}, "only 1 colours"),
        ({"method": "hexagon"}, "Choose from"),
        ({"size": -1}, "size"),
        ({"size": (1, 2, 3)}, "one for each of 2 axes"),
        ({"method": "equal_count", "size": 1}, "Leave size out"),
    ],
)
def test_impossible_blocks_are_refused(options, message):
    with pytest.raises(sr.InputError, match=message):
        sr.BlockKFold(coords=XY, **options).split(on_a_line([0, 1, 20, 21, 40, 41]))


def visits(seed):
    sites = clumps(12, seed).assign(station=list("abcdefghijkl"))
    return sites.sample(60, replace=True, random_state=seed).reset_index(drop=True)


@given(st.integers(0, 1000), st.sampled_from([None, 3]), st.sampled_from([None, "station"]))
def test_no_location_is_on_both_sides_and_each_weighs_the_same(seed, count, location):
    data, cv = visits(seed), sr.LeaveLocationOut(count, location, coords=XY)
    pairs = list(cv.split(data))
    assert len(pairs) == (count or data.station.nunique())
    for train, test in pairs:
        assert not set(data.station[train]) & set(data.station[test])
    for design in (cv, sr.DeadZone(cv, 0.001), sr.RandomRemoval(sr.DeadZone(cv, 0.001))):
        np.testing.assert_allclose(
            pd.Series(design.row_weights(data)).groupby(data.station).sum(), 1
        )
    assert sr.RandomKFold().row_weights(data) is None


def test_locations_may_come_from_a_column_or_from_groups_alone():
    data = visits(0)
    expected = by_label(sr.LeaveLocationOut(coords=XY).split(data), data)
    assert by_label(sr.LeaveLocationOut(location="station").split(data), data) == expected
    assert by_label(sr.LeaveLocationOut().split(data, groups=data.station), data) == expected


def test_too_few_or_missing_locations_are_refused():
    data = visits(0)
    with pytest.raises(sr.InputError, match="20 folds.*12 locations"):
        sr.LeaveLocationOut(20, coords=XY).split(data)
    with pytest.raises(sr.InputError, match="one location"):
        sr.LeaveLocationOut(coords=XY).split(data.assign(x=0, y=0))
    data.loc[3, "station"] = None
    with pytest.raises(sr.InputError, match="missing in row 3"):
        sr.LeaveLocationOut(location="station").split(data)


def test_the_bootstrap_draws_whole_locations_and_tests_on_the_rest():
    data, missed = visits(0), []
    for train, test in sr.LocationBootstrap(200, coords=XY).split(data):
        times = pd.Series(np.bincount(train, minlength=60)).groupby(data.station)
        assert (times.nunique() == 1).all() and times.first().sum() == 12
        assert set(test) == set(range(60)) - set(train)
        missed.append((times.first() == 0).mean())
    assert np.mean(missed) == pytest.approx((11 / 12) ** 12, abs=0.02)
    train, test = sr.LocationBootstrap(1, repeat=False, coords=XY).folds(data)[0]
    assert sorted([*train, *test]) == list(range(60))


def test_groups_that_the_locations_would_split_draw_a_warning():
    data, cv = clumps(12), sr.LeaveLocationOut(coords=XY)
    with pytest.warns(sr.FitWarning, match="groups is ignored"):
        cv.split(data, groups=np.arange(12) // 3)
    assert len(list(cv.split(data, groups=np.arange(12)))) == 12
