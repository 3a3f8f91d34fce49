import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform
from support import XY, survey

import spatreg as sr
from spatreg.cov import Exponential


@pytest.mark.parametrize("robust", [False, True])
def test_blocks_equal_all_pairs_at_once(robust):
    data = survey(600)
    residuals = data.z - np.polyval(np.polyfit(data.a, data.z, 1), data.a)
    pairs = pd.DataFrame({"d": pdist(data[["x", "y"]]), "gap": pdist(residuals.to_frame())})
    cutoff = np.hypot(np.ptp(data.x), np.ptp(data.y)) / 3
    bins = pairs.groupby(pd.cut(pairs.d, np.linspace(0, cutoff, 16)), observed=True)
    gamma = bins.gap.apply(lambda gap: (gap**2).mean() / 2)
    if robust:
        gamma = bins.gap.apply(lambda gap: np.sqrt(gap).mean() ** 4 / (0.914 + 0.988 / len(gap)))
    table = sr.variogram("z ~ a", data, coords=XY, robust=robust).table
    assert_allclose(table, np.c_[bins.size(), bins.d.mean(), gamma])


def test_directions_and_right_closed_bins():
    x, y = np.mgrid[:6, :6].reshape(2, -1)
    data = pd.DataFrame({"x": 0.1 * x, "y": 0.1 * y, "z": x})
    options = {"cutoff": 0.3, "n_bins": 3, "directions": [0, 90], "tolerance": 1}
    table = sr.variogram("z ~ 1", data, coords=XY, **options).table
    assert table["pairs"].tolist() == [30, 24, 18] * 2
    assert_allclose(table["gamma"], [0.5, 2, 4.5, 0, 0, 0], atol=1e-12)
    assert table["direction"].tolist() == [0] * 3 + [90] * 3


def test_lags_on_a_sphere_are_great_circles():
    data = pd.DataFrame({"x": [0.0, 90.0], "y": 0.0, "z": [0, 2]})
    table = sr.variogram("z ~ 1", data, coords=XY, crs=4326, cutoff=2e4).table
    assert_allclose(table, [[1, np.pi / 2 * 6371.0088, 2]])


def test_a_given_distance_replaces_the_straight_line():
    data = survey(300)
    doubled = sr.distances.Precomputed(2 * squareform(pdist(data[["x", "y"]])))
    table = sr.variogram("z ~ a", data, distance=doubled, cutoff=1.0).table
    assert_allclose(table / [1, 2, 1], sr.variogram("z ~ a", data, coords=XY, cutoff=0.5).table)


def test_a_fit_finds_the_long_axis():
    data = survey(900, covariance=Exponential(1, 0.15, angle=60, ratio=0.25), nugget=0.05)
    model = sr.Kriging("z ~ a", coords=XY, covariance=Exponential(anisotropic=True), cutoff=0.25)
    fitted = model.fit(data).covariance_
    assert abs(fitted.angle - 60) < 15
    assert 0.15 < fitted.ratio < 0.5
    assert len(model.variogram_.plot().lines) >= 4


def test_a_space_time_fit_finds_both_ranges():
    truth = Exponential(1, 0.15) * Exponential(range=2.0, on="day")
    data = survey(60).merge(pd.DataFrame({"day": range(30)}), how="cross")
    data["z"] = sr.simulate.gaussian_field(data, truth, nugget=0.1, coords=XY)
    model = sr.Kriging("z ~ 1", coords=XY, covariance=Exponential() * Exponential(on="day")).fit(
        data
    )
    assert_allclose([part.range for part in model.covariance_.parts], [0.15, 2.0], rtol=0.35)
    assert "Kronecker" in model.solver_
    assert "day lag" in model.variogram_.table


@pytest.mark.parametrize("tolerance", [45, 60])
def test_each_direction_is_as_it_would_be_alone(tolerance):
    x, y = np.tile(np.mgrid[:6, :6].reshape(2, -1), 2)
    data = pd.DataFrame({"x": x, "y": y, "z": np.sin(x / 2) + np.sin(y / 2)})
    options = {"coords": XY, "cutoff": 1.5, "n_bins": 1, "tolerance": tolerance}
    both = sr.variogram("z ~ 1", data, directions=[0, 90], **options).table
    alone = sr.variogram("z ~ 1", data, directions=[90], **options).table
    assert both["pairs"].tolist() == [36 + 4 * (30 + 2 * 25)] * 2
    assert_allclose(both["gamma"], alone["gamma"].item())


def test_an_effort_that_is_subtracted_from_counts_is_pointed_out():
    with pytest.warns(sr.FitWarning, match=r"log\(seedlings \+ 0.5\)"):
        sr.variogram("seedlings ~ offset(log(area))", sr.datasets.load("counts"), coords=XY)
