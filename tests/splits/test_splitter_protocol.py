"""What holds for every splitter."""

import pickle

import numpy as np
import pandas as pd
import pytest
from fold_helpers import XY, by_label, clumps, frame, unit_grid
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict

import spatreg as sr
from spatreg.splits.resolve import make_folds, resolve_cv

GRID = unit_grid(12)
DESIGNS = {
    "random": lambda unit: sr.RandomKFold(4),
    "loo": lambda unit: "loo",
    "kmeans": lambda unit: sr.BlockKFold(4),
    "grid": lambda unit: sr.BlockKFold(3, "grid", 0.2 * unit),
    "automatic grid": lambda unit: sr.BlockKFold(3, "grid"),
    "checkerboard": lambda unit: sr.BlockKFold(2, "checkerboard", 0.1 * unit),
    "equal_count": lambda unit: sr.BlockKFold(5, "equal_count"),
    "lolo": lambda unit: sr.LeaveLocationOut(),
    "locations": lambda unit: sr.LeaveLocationOut(4),
    "bootstrap": lambda unit: sr.LocationBootstrap(3),
    "knndm": lambda unit: sr.KNNDM(4),
    "nndm": lambda unit: sr.NNDM(),
    "dead zone": lambda unit: sr.DeadZone(sr.LeaveLocationOut(10), 0.01 * unit),
    "matched zone": lambda unit: sr.DeadZone("block", "match"),
    "removal": lambda unit: sr.RandomRemoval(sr.DeadZone("lolo", 0.05 * unit)),
    "forecast": lambda unit: sr.SpaceTimeSplit("day", "forecast", 2),
    "replication": lambda unit: sr.SpaceTimeSplit("day", "replication", 4, 0.02 * unit, gap=1),
}
WITH_AXES = ("grid", "automatic grid", "checkerboard", "equal_count")
every_design = pytest.mark.parametrize("name", DESIGNS)


def survey(seed=0):
    sites = clumps(40, seed)
    table = pd.concat([sites, sites[:10]], ignore_index=True)
    return table.assign(day=np.arange(50) % 4)


def design(name, unit=1.0, target=GRID):
    return resolve_cv(DESIGNS[name](unit), coords=XY, target=target)


@every_design
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_no_test_row_is_trained_on_and_the_table_is_unchanged(name, seed):
    data, cv = survey(seed), design(name)
    pairs = list(cv.folds(data))
    assert len(pairs) == cv.get_n_splits(data)
    for train, test in pairs:
        assert len(train) and len(test) and not set(train) & set(test)
    if name not in ("bootstrap", "forecast"):
        assert sorted(np.concatenate([test for _, test in pairs])) == list(range(len(data)))
    pd.testing.assert_frame_equal(data, survey(seed))


@every_design
def test_folds_do_not_depend_on_row_order_origin_units_or_rotation(name):
    data, turn = survey(), 0.0 if name in WITH_AXES else 0.7
    rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])

    def moved(table):
        return frame(1000 * table[list(XY)].to_numpy() @ rotation + (5e5, 4e6))

    other = moved(data).assign(day=data.day).sample(frac=1, random_state=1)
    expected = by_label(design(name).split(data), data)
    assert by_label(design(name, 1000, moved(GRID)).split(other), other) == expected


@pytest.mark.parametrize("name", ["kmeans", "equal_count", "locations", "knndm", "nndm", "grid"])
def test_ties_on_a_lattice_are_broken_alike_in_any_order_and_units(name):
    data = unit_grid(20).query("(x < 0.3 or x > 0.8) and y < 0.4")
    other = (data * 30 + 1e5).sample(frac=1, random_state=1)
    expected = by_label(design(name).split(data), data)
    assert by_label(design(name, 30, GRID * 30 + 1e5).split(other), other) == expected


@every_design
def test_clones_and_pickles_give_the_same_folds(name):
    data, cv = survey(), design(name)
    expected = by_label(cv.split(data), data)
    for twin in (clone(cv), pickle.loads(pickle.dumps(cv))):
        assert by_label(twin.split(data), data) == expected
        assert repr(twin) == repr(cv)


@pytest.mark.parametrize("name", ["kmeans", "locations", "knndm", "dead zone"])
def test_a_nested_search_builds_folds_for_the_rows_that_it_receives(name):
    data, sizes = clumps(80), []

    class Spy(Ridge):
        def fit(self, X, y):
            sizes.append(len(X))
            return super().fit(X, y)

    search = GridSearchCV(Spy(), {"alpha": [1e-9]}, cv=design(name), scoring="neg_max_error")
    predicted = cross_val_predict(search, data, data.x + data.y, cv=KFold(2))
    np.testing.assert_allclose(predicted, data.x + data.y, atol=1e-5)
    assert max(sizes) == 40 and sizes.count(40) == 2


def test_arrays_and_geodataframes_give_the_folds_of_a_table(meuse):
    expected = by_label(sr.BlockKFold(coords=XY).split(meuse), meuse)
    array = meuse[["zinc", "x", "y"]].to_numpy()
    assert by_label(sr.BlockKFold(coords=(1, 2)).split(array), meuse) == expected
    shapes = sr.datasets.load("meuse", geometry=True).drop(columns=list(XY))
    assert by_label(sr.BlockKFold().split(shapes), meuse) == expected


def test_the_number_of_folds_needs_no_rows_unless_it_depends_on_them():
    assert sr.RandomKFold(5, 3).get_n_splits() == 15
    assert sr.DeadZone(KFold(4), 1).get_n_splits() == 4
    assert sr.RandomRemoval(sr.DeadZone("block", 1)).get_n_splits() == 5
    for cv in (sr.LeaveLocationOut(), sr.NNDM(), sr.KNNDM("auto"), sr.DeadZone("loo", 1)):
        with pytest.raises(sr.InputError, match="depends on the data"):
            cv.get_n_splits()


def test_a_copy_inherits_only_what_was_left_out():
    inner = sr.KNNDM(3, target=GRID)
    zone = sr.DeadZone(inner, 0.1)
    heir = resolve_cv(sr.RandomRemoval(zone), coords=XY, crs=28992, target="other").dead_zone
    assert (heir.coords, heir.cv.coords, heir.cv.crs) == (XY, XY, 28992)
    assert heir.target is GRID and heir.cv.target is GRID
    assert zone.coords is None and inner.coords is None
    own = resolve_cv(sr.BlockKFold(coords=XY), coords=("lon", "lat"), crs=4326)
    assert (own.coords, own.crs) == (XY, None)


def test_the_repr_is_short_and_parameters_nest():
    cv = sr.DeadZone(sr.KNNDM(5, GRID), 2.5)
    assert repr(cv) == "DeadZone(cv=KNNDM(n_splits=5, target=<DataFrame of 144>), radius=2.5)"
    assert clone(cv).set_params(cv__n_splits=7).get_n_splits() == 7
    assert cv.get_params()["cv__n_splits"] == 5


def test_numbers_lists_masks_and_foreign_splitters_become_folds():
    data = survey()
    assert len(make_folds(resolve_cv(3), data)) == 3
    assert len(make_folds(resolve_cv(GroupKFold(2)), data, groups=data.day)) == 2
    ((train, test),) = make_folds(resolve_cv(iter([(data.day > 0, data.day == 0)])), data)
    assert test.tolist() == list(range(0, 50, 4)) and len(train) == 37


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        ("kndm", "Did you mean 'knndm'"),
        (1, "at least 2"),
        (2.5, "must be a splitter"),
        (sr.BlockKFold, "Call it"),
        ([], "no folds"),
        ([0, 1, 0], "not a .train, test. pair"),
        ([([0, 1], [1, 2])], "both trains and tests on position 1"),
        ([([0, 1], [50])], "positions from 0 to 49"),
        (GroupKFold(2), "groups"),
        (sr.RandomKFold(51), "51 folds.*only 50 rows"),
        (sr.RandomKFold(random_state="a"), "random_state"),
        (sr.BlockKFold(), "needs coordinates"),
        (sr.BlockKFold(coords=("x", "yy")), "Did you mean 'y'"),
        (sr.KNNDM(coords=XY), "needs a target"),
    ],
)
def test_bad_designs_are_refused(cv, message):
    with pytest.raises(sr.InputError, match=message):
        make_folds(resolve_cv(cv), survey())


def test_a_row_with_no_location_is_named():
    data = survey()
    data.loc[7, "x"] = np.nan
    with pytest.raises(sr.InputError, match="row 7"):
        design("kmeans").split(data)


def test_maps_show_every_row_once():
    data = survey()
    dots = sr.BlockKFold(4).plot(data, coords=XY).collections
    assert len(dots) == 4 and sum(len(d.get_offsets()) for d in dots) == 50
    zone = sr.DeadZone(sr.LeaveLocationOut(coords=XY), 0.1)
    train, test = zone.folds(data)[0]
    sizes = [len(d.get_offsets()) for d in zone.plot(data, 0).collections]
    assert sizes == [50 - len(train) - len(test), len(train), len(test)]
