"""A saved model gives the command's results without a fit."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import spatreg as sr

MODEL = "soil.csv --formula 'Zinc ~ sqrt(dist) + soil' --coords x,y --factors soil --crs EPSG:28992"


@pytest.mark.parametrize(
    ("model", "asked"),
    [
        ("", "--level 0.8 --kind mean"),
        ("--random ffreq", "--mean --by soil --include-sample"),
        ("--model knn -k 3", "--total"),
    ],
)
def test_it_predicts_as_a_fit_does(run, model, asked):
    assert "Saved the model" in run(f"fit {MODEL} {model} --save m.any").stderr
    direct = run.csv(f"predict {MODEL} {model} --at grid.csv {asked}")
    assert_frame_equal(run.csv(f"predict m.any --at grid.csv {asked}"), direct, rtol=1e-8)


def test_maps_keep_the_reference_system(run):
    rasterio = pytest.importorskip("rasterio")
    run("fit soil.csv --formula 'zinc ~ dist' --coords x,y --crs EPSG:28992 --save m.spatreg")
    run("predict m.spatreg --at grid.csv --out map.gpkg")
    assert sr.read_table("map.gpkg").crs == "EPSG:28992"
    corner = rasterio.Affine(100, 0, 179500, 0, -100, 331500)
    with rasterio.open("dist.tif", "w", "GTiff", 3, 2, 1, "EPSG:28992", corner, "float32") as file:
        file.write(np.full((1, 2, 3), 0.25, "float32"))
    total = run.csv("predict m.spatreg --at dist.tif --out map.tif --total").estimate[0]
    with rasterio.open("map.tif") as file:
        assert file.read(1).sum() == pytest.approx(total, rel=1e-5)


def test_what_would_refit_or_overwrite_is_refused(run):
    run(f"fit {MODEL} --model ols --save m.spatreg")
    for option in ("--formula zinc~1", "--model slm", "--nugget 0", "--coords x,y"):
        message = run.error(f"predict m.spatreg --at grid.csv {option}")
        assert f"{option.split()[0]} is for fitting" in message
    assert "--formula" in run.error("predict soil.csv --at grid.csv")
    assert "is an input" in run.error(f"fit {MODEL} --save soil.csv")


def test_a_pickle_needs_trust(run, meuse):
    Path("m.pkl").write_bytes(pickle.dumps(sr.OLS("zinc ~ dist").fit(meuse)))
    assert "--trust" in run.error("predict m.pkl --at grid.csv")
    assert run.csv("predict m.pkl --at grid.csv --trust").prediction.notna().all()


def test_a_model_from_a_geometry_takes_the_columns_of_a_grid(run, meuse):
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy(meuse.x, meuse.y, crs=28992)
    geopandas.GeoDataFrame(meuse[["zinc", "dist"]], geometry=points).to_file("plots.gpkg")
    run("fit plots.gpkg --formula zinc~dist --save m.spatreg")
    assert "--coords" in run.error("predict m.spatreg --at grid.csv")
    direct = run.csv("predict plots.gpkg --formula zinc~dist --at grid.csv --coords x,y")
    assert_frame_equal(run.csv("predict m.spatreg --at grid.csv --coords x,y"), direct, rtol=1e-8)
