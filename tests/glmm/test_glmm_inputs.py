"""Trials, exposures and responses, in the forms in which users have them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatreg as sr

PLOTS = sr.datasets.load("counts")
SHARES = {"family": "binomial", "trials": "planted", "covariance": None, "nugget": None}


def test_a_raster_gives_its_band_of_trials_as_a_table_does(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    model, rows = sr.GLMM("alive ~ cover", **SHARES).fit(PLOTS), PLOTS[:6]
    shape = {"width": 3, "height": 2, "count": 2, "dtype": "float64"}
    place = rasterio.Affine(10, 0, 0, 0, -10, 20)
    with rasterio.open(path := tmp_path / "in.tif", "w", transform=place, **shape) as raster:
        raster.write(rows[["cover", "planted"]].to_numpy().T.reshape(2, 2, 3))
        raster.descriptions = "cover", "planted"
    assert_allclose(model.predict_total(path), model.predict_total(rows), rtol=1e-6)
    with rasterio.open(sr.predict_raster(model, path, tmp_path / "out.tif")) as raster:
        assert_allclose(raster.read().reshape(4, 6).T, model.predict_interval(rows), rtol=1e-5)


def test_trials_as_an_array_of_weights_do_not_count_twice():
    model = sr.GLMM("alive ~ cover", **SHARES).fit(PLOTS)
    share = model.predict_total(PLOTS, "mean", PLOTS.planted.to_numpy()).estimate.item()
    assert share == pytest.approx(np.average(model.predict(PLOTS), weights=PLOTS.planted))


@pytest.mark.filterwarnings("ignore:.*overdispersed")
def test_an_area_without_its_logarithm_is_warned_of():
    with pytest.warns(sr.FitWarning, match="take its logarithm"):
        sr.GLMM("cones ~ offset(area)", covariance=None).fit(PLOTS.assign(area=4 * PLOTS.area))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("cbind(alive, planted - alive) ~ cover", "totals as trials="),
        ("seen ~ cover", r"I\(seen == 'yes'\)"),
        ("I(seen == 'yes') ~ offset(log(cones))", "exposure such as an area is zero"),
    ],
)
def test_the_way_out_is_named(formula, cause):
    plots = PLOTS.assign(seen=np.where(PLOTS.cones > 2, "yes", "no"))
    with pytest.raises(sr.InputError, match=cause):
        sr.GLMM(formula, family="binomial", covariance=None).fit(plots)
