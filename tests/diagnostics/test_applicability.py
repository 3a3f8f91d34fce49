import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist, pdist
from sklearn.model_selection import KFold

import spatreg as sr

FEATURES, XY = ["dist", "x", "soil"], ("x", "y")


@pytest.mark.parametrize("cv", [None, KFold(5)])
def test_it_equals_the_dense_formulas(meuse, grid, cv):
    def encoded(table):
        numbers = (table[FEATURES[:2]] - meuse[FEATURES[:2]].mean()) / meuse[FEATURES[:2]].std()
        return np.column_stack([numbers * [2, 1], 0.5 * pd.get_dummies(table.soil)])

    ours, fold = encoded(meuse), np.arange(155) // (1 if cv is None else 31)
    unit = pdist(ours).mean()
    held_out = np.where(fold[:, None] != fold, cdist(ours, ours), np.inf).min(axis=1) / unit
    q1, q3 = np.quantile(held_out, [0.25, 0.75])
    threshold, index = min(q3 + 1.5 * (q3 - q1), held_out.max()), cdist(encoded(grid), ours) / unit
    for weights in ([2, 1, 0.5], pd.Series({"soil": 1, "x": 2, "dist": 4})):
        area = sr.applicability(meuse, grid, features=FEATURES, cv=cv, weights=weights)
        np.testing.assert_allclose(area.index, index.min(axis=1), atol=1e-12)
        assert area.threshold == pytest.approx(threshold)
        np.testing.assert_array_equal(area.inside, index.min(axis=1) <= threshold)


def test_order_and_units_do_not_matter_and_blocked_folds_widen_the_area(meuse, grid):
    area = sr.applicability(meuse, grid, features=FEATURES, cv="block", coords=XY)
    data, target = (t.assign(dist=t.dist * 1e9 + 5) for t in (meuse[::-1], grid))
    other = sr.applicability(data, target, features=FEATURES, cv=sr.BlockKFold(coords=XY))
    np.testing.assert_allclose(other.index, area.index, atol=1e-9)
    assert other.threshold == pytest.approx(area.threshold)
    assert area.threshold > sr.applicability(meuse, grid, features=FEATURES).threshold


def test_far_values_new_levels_and_gaps_are_outside(meuse):
    target = meuse[:4].assign(dist=[meuse.dist[0], 9, np.nan, meuse.dist[3]])
    target.loc[3, "soil"] = "peat"
    area = sr.applicability(meuse, target, features=FEATURES)
    assert area.inside.tolist() == [True, False, False, False]
    assert area.index[0] == 0 and np.isnan(area.index[2])


def test_incomplete_rows_and_constant_features_are_left_out_with_a_warning(meuse, grid):
    expected = sr.applicability(meuse[1:], grid, features="dist").index
    with pytest.warns(sr.FitWarning, match="Dropped 1 of 155"):
        area = sr.applicability(meuse.assign(dist=meuse.dist[1:]), grid, features="dist")
    np.testing.assert_array_equal(area.index, expected)
    with pytest.warns(sr.FitWarning, match="Left out 'x'"):
        area = sr.applicability(meuse[1:].assign(x=1), grid, features=["dist", "x"])
    np.testing.assert_array_equal(area.index, expected)


def test_the_map_sets_apart_what_is_outside(meuse, grid):
    area = sr.applicability(meuse, grid, features=FEATURES)
    cells = area.plot(coords=XY).collections[0]
    assert (cells.get_array() > cells.norm.vmax).sum() == (~area.inside).sum() > 0


def test_bad_input(meuse, grid):
    for target, options, message in (
        (grid[:0], {}, "target is empty"),
        (grid.drop(columns="soil"), {}, "target has no column 'soil'"),
        (shapely.box(0, 0, 1, 1), {}, "table of features"),
        (grid, {"weights": [1, 1]}, "2 entries, but there are 3"),
        (grid, {"weights": {"dist": 1}}, "no entry for 'x', 'soil'"),
        (grid, {"weights": [1, -1, 1]}, "weight of 'x'"),
        (grid, {"weights": [0, 0, 0]}, "No feature varies"),
    ):
        with pytest.raises(sr.InputError, match=message):
            sr.applicability(meuse, target, features=FEATURES, **options)


@pytest.mark.parametrize("unit", [1.0, 0.1, 0.7, 3.3])
def test_a_row_at_the_threshold_is_inside_in_any_units(unit):
    doses, target = ({"dose": unit * np.array(steps)} for steps in (range(9), [-1, 9, 10]))
    assert sr.applicability(doses, target, features="dose").inside.tolist() == [True, True, False]
