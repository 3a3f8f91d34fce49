import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose
from rasterio.transform import Affine
from support import XY

import spatreg as sr

SHAPE, NODATA = (26, 20), -9999.0
TRANSFORM = Affine(160, 0, 178_400, 0, -160, 333_800)
FIXED = {"covariance": sr.cov.Exponential(0.15, 200), "nugget": 0.05}
FORMULA = "log(zinc) ~ sqrt(dist) + soil"


def write(path, bands, names=None, **changes):
    profile = {"crs": "EPSG:28992", "transform": TRANSFORM, "nodata": NODATA, "dtype": "float32"}
    count, height, width = np.shape(bands)
    with rasterio.open(path, "w", "GTiff", width, height, count, **profile | changes) as file:
        file.write(np.array(bands))
        file.descriptions = names or [None] * count
    return path


@pytest.fixture(autouse=True)
def _small_windows(monkeypatch):
    monkeypatch.setattr("spatreg.data.rasters._WINDOW_CELLS", 150)


@pytest.fixture
def layers():
    rng = np.random.default_rng(0)
    dist, soil = rng.random(SHAPE).astype("float32"), rng.integers(1, 4, SHAPE).astype("float32")
    dist[:8], soil[10, 3] = NODATA, NODATA
    return dist, soil


@pytest.fixture
def stack(tmp_path, layers):
    return write(tmp_path / "stack.tif", layers, ["dist", "soil"])


@pytest.fixture
def model(meuse):
    return sr.SLM(FORMULA, coords=XY, crs=28992, **FIXED).fit(meuse)


def read(path):
    with rasterio.open(path) as file:
        return file.read(masked=True).filled(np.nan).reshape(file.count, -1).T


def test_cells_equal_the_rows_of_a_table(model, layers, stack, tmp_path):
    row, column = np.mgrid[: SHAPE[0], : SHAPE[1]].reshape(2, -1)
    dist, soil = (pd.Series(band.ravel()).replace(NODATA, np.nan) for band in layers)
    cells = pd.DataFrame({"x": 178_480 + 160 * column, "y": 333_720 - 160 * row, "dist": dist})
    cells["soil"] = soil.map({1: "1", 2: "2", 3: "3"})
    path = sr.predict_raster(model, stack, tmp_path / "map.tif", level=0.9)
    assert_allclose(read(path), model.predict_interval(cells, 0.9), rtol=1e-6)
    with rasterio.open(path) as file:
        assert (file.crs.to_epsg(), file.transform, file.nodata) == (28992, TRANSFORM, NODATA)
        assert file.descriptions == ("prediction", "se", "lower", "upper")


def test_every_form_of_source_gives_the_same_map(model, layers, stack, tmp_path):
    out = tmp_path / "map.tif"
    expected = read(sr.predict_raster(model, stack, out))
    files = [
        write(tmp_path / f"{n}.tif", [band])
        for n, band in zip(["dist", "soil"], layers, strict=True)
    ]
    unnamed = write(tmp_path / "unnamed.tif", layers[::-1])
    for source, bands in [
        (files[::-1], None),
        ({"soil": str(files[1]), "dist": (unnamed, 2)}, None),
        (unnamed, ["soil", "dist"]),
    ]:
        assert_allclose(read(sr.predict_raster(model, source, out, bands=bands)), expected)
    points = sr.datasets.load("meuse", geometry=True).to_crs(32631)
    elsewhere = sr.SLM(FORMULA, **FIXED).fit(points)
    assert_allclose(read(sr.predict_raster(elsewhere, stack, out)), expected, atol=1e-3)


def test_a_result_of_zero_is_not_nodata(tmp_path):
    model = sr.OLS("z ~ 1").fit(pd.DataFrame({"z": [-1.0, 1.0]}))
    mask = write(tmp_path / "mask.tif", [[[0, 7]]], nodata=0, dtype="uint8")
    assert_allclose(
        read(sr.predict_raster(model, mask, tmp_path / "map.tif"))[:, 0], [np.nan, 0], atol=1e-12
    )


@pytest.mark.parametrize("existing", [False, True])
def test_an_interruption_harms_nothing(existing, model, stack, tmp_path, monkeypatch):
    out, calls, predict = tmp_path / "map.tif", [], model.predict_interval
    if existing:
        out.write_text("the last map")
    before = set(tmp_path.iterdir())

    def interrupted(*arguments):
        calls.append(out.exists())
        if len(calls) == 3:
            raise KeyboardInterrupt
        return predict(*arguments)

    monkeypatch.setattr(model, "predict_interval", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sr.predict_raster(model, stack, out)
    assert calls == [existing] * 3
    assert set(tmp_path.iterdir()) == before
    assert not existing or out.read_text() == "the last map"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transform": Affine(160, 0, 178_480, 0, -160, 333_800)}, "do not align.*bounds"),
        ({"crs": "EPSG:32631"}, "do not align.*crs"),
    ],
)
def test_rasters_must_align(changes, message, model, layers, tmp_path):
    files = [
        write(tmp_path / "dist.tif", layers[:1]),
        write(tmp_path / "soil.tif", layers[1:], **changes),
    ]
    with pytest.raises(sr.InputError, match=message):
        sr.predict_raster(model, files, tmp_path / "map.tif")


def test_bad_sources(model, layers, stack, tmp_path):
    out = tmp_path / "map.tif"
    for source, destination, message in [
        (write(tmp_path / "a.tif", layers, ["dist", "soils"]), out, "reads 'soil'.*'soils'"),
        (
            write(tmp_path / "b.tif", [layers[0], layers[1] * 0 + 9], ["dist", "soil"]),
            out,
            "level 9",
        ),
        (
            {"dist": tmp_path / "a.tif", "soil": tmp_path / "a.tif"},
            out,
            "Say which one holds 'soil'",
        ),
        (tmp_path / "none.tif", out, "cannot be read as a raster"),
        (stack, stack, "is an input"),
    ]:
        with pytest.raises(sr.InputError, match=message):
            sr.predict_raster(model, source, destination)
    assert not out.exists()


def test_a_new_map_removes_what_described_the_old_one(stack, meuse, tmp_path):
    model, path = sr.OLS("log(zinc) ~ sqrt(dist)").fit(meuse), tmp_path / "map.tif"
    write(path, np.full((4, *SHAPE), 163.0))
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(path, "r+") as old:
        old.build_overviews([2])
    (tmp_path / "map.tif.aux.xml").write_text("<PAMDataset/>")
    with pytest.raises(sr.InputError, match="kind"):
        sr.predict_raster(model, stack, path, kind="other")
    assert len(list(tmp_path.glob("map.*"))) == 3
    with rasterio.open(sr.predict_raster(model, stack, path)) as new:
        assert new.read(1, out_shape=(13, 10)).max() < 8
    assert list(tmp_path.glob("map.*")) == [path]


def test_a_code_that_is_not_the_nodata_is_named_once(layers, meuse, tmp_path):
    source = write(tmp_path / "dist.tif", layers[:1], nodata=None)
    with pytest.warns(sr.FitWarning, match="band 'dist' has -9999") as caught:
        sr.predict_raster(sr.OLS("zinc ~ dist").fit(meuse), source, tmp_path / "map.tif")
    assert sum("band 'dist'" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize(
    "changes",
    [
        {"crs": None, "transform": Affine(0.002, 0, 5.72, 0, -0.0015, 50.99)},
        {"crs": "EPSG:32631"},
        {"transform": Affine(160, 0, 878_400, 0, -160, 333_800)},
    ],
)
def test_a_raster_far_from_the_data_is_named_once(changes, model, layers, tmp_path):
    source = write(tmp_path / "far.tif", layers, ["dist", "soil"], **changes)
    with pytest.warns(sr.FitWarning, match="far from the data") as caught:
        sr.predict_raster(model, source, tmp_path / "map.tif")
    assert len(caught) == 1
