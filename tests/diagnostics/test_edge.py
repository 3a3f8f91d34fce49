import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import spatreg as sr

XY = ["x", "y"]


def field(columns, rows):
    x, y = np.indices((columns, rows)).reshape(2, -1)
    ring = 1 + np.min([x, y, columns - 1 - x, rows - 1 - y], axis=0)
    return pd.DataFrame({"x": x, "y": y, "ring": ring})


def test_rings_ignore_spacing_order_and_missing_plots():
    plots = field(9, 8).sample(50, random_state=0)
    alleys = plots.assign(x=5e6 + 1.2 * plots.x + 0.5 * (plots.x // 3), y=4.3 * plots.y)
    pd.testing.assert_series_equal(sr.edge_distance(alleys, XY), plots.ring)


def test_an_absent_line_of_a_lattice_still_counts():
    plots = field(9, 9).query("x != 1")
    assert sr.edge_distance(plots, XY).equals(plots.ring)


def test_each_site_has_its_own_border():
    plots = pd.concat([field(5, 5).assign(site="a"), field(8, 9).assign(site="b")])
    assert sr.edge_distance(plots, XY, by="site").equals(plots.ring)


def test_the_outline_can_follow_the_plots():
    plots = field(8, 8).query("x < 4 or y < 4")
    rings = sr.edge_distance(plots, XY, outline="plots").set_axis(
        pd.MultiIndex.from_frame(plots[XY])
    )
    assert [rings[3, 5], rings[2, 5], rings[5, 3], rings[2, 2]] == [1, 2, 1, 3]


def test_a_missing_coordinate_gives_nan_and_one_axis_works():
    rings = sr.edge_distance(pd.DataFrame({"x": [0, 1, np.nan, 2, 3, 4]}), "x")
    np.testing.assert_array_equal(rings, [1, 2, np.nan, 3, 2, 1])


def test_scattered_points_are_refused(meuse):
    with pytest.raises(sr.InputError, match="do not line up"):
        sr.edge_distance(meuse, XY)


def test_an_edge_effect_is_found_and_the_remedy_named():
    plots = field(10, 10)
    residuals = (4 / plots.ring + np.random.default_rng(0).normal(size=100)).drop(55)
    with pytest.warns(sr.FitWarning, match="Dropped 1 of 100"):
        result = sr.edge_effect(residuals[::-1], plots, XY)
    assert result.detected and result.p < 1e-3
    assert "C(ring)" in repr(result) and "above" in repr(result)
    assert result.table["mean"][1] == pytest.approx(residuals[plots.ring == 1].mean())


def test_a_smooth_field_seldom_passes_for_an_edge_effect():
    plots, rng = field(9, 9), np.random.default_rng(0)
    root = np.linalg.cholesky(0.25 * np.eye(81) + np.exp(-cdist(plots[XY], plots[XY]) / 4))
    draws = rng.normal(size=(40, 81)) @ root.T + 0.3 * plots.x.to_numpy()
    assert sum(sr.edge_effect(draw, plots, XY).detected for draw in draws) <= 6


def test_fields_with_nothing_to_test():
    assert sr.edge_effect(np.zeros(25), field(5, 5), XY).p == 1
    with pytest.raises(sr.InputError, match="both on the border and inside"):
        sr.edge_effect(np.arange(20.0), field(2, 10), XY)
