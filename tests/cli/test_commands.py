"""Each subcommand gives what the library gives."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import XY, ZINC

import spatreg as sr
from spatreg.cli.models import MODELS, parse_covariance

SOIL = f"soil.csv --formula '{ZINC}' --coords x,y"
INTERVAL = ["prediction", "se", "lower", "upper"]


def test_compare(run, meuse, grid):
    table = run.csv(
        f"compare {SOIL} --models OLS,slm,knn --k 7 --cv knndm --target grid.csv --n-splits 3 "
        "--seed 4 --level 0.8 --report report.html --predictions held.csv"
    )
    models = {"ols": sr.OLS(ZINC), "slm": sr.SLM(ZINC), "knn": sr.KNN(ZINC, k=7)}
    cv = sr.KNNDM(3, grid[::10], random_state=4)
    expected = sr.compare(models, meuse, coords=XY, cv=cv, level=0.8).table
    pd.testing.assert_frame_equal(table.set_index("model"), expected)
    assert "<html" in Path("report.html").read_text(encoding="utf-8")
    held = pd.read_csv("held.csv")
    assert_allclose(held.observed, np.log(meuse.zinc[held.line - 2]))


def test_compare_under_several_designs(run):
    rows = run.json("compare trial.csv -f 'yield ~ block' -m ols --cv Random,COL")
    assert [(row["design"], row["moran_i"]) for row in rows] == [("random", None), ("COL", None)]


def test_the_seed_is_fixed_and_may_stand_first(run):
    line = f"compare {SOIL} --models ols --cv random --format csv"
    outputs = [run(each).stdout for each in (line, f"{line} --seed 0", f"--seed 1 {line}")]
    assert outputs[0] == outputs[1] != outputs[2] == run(f"{line} --seed 1").stdout


def test_fit_of_a_field_trial(run, wheat):
    line = "fit trial.csv -f 'yield ~ variety' --coords x,y --covariance 'ar1(col) * AR1(row)'"
    covariance = sr.cov.AR1("col") * sr.cov.AR1("row")
    model = sr.SLM("yield ~ variety", coords=XY, covariance=covariance).fit(wheat)
    content = run.json(f"{line} --means variety --control BRULE")
    assert_allclose(content["loglik"], model.loglik_)
    means = pd.DataFrame(content["means"]).set_index("variety")
    pd.testing.assert_frame_equal(means, model.means("variety"), check_like=True)
    assert len(content["contrasts"]) == 55
    assert_allclose(content["diagnostics"][1]["moran_i"], model.moran("whitened").statistic)


def test_fit_prints_the_summary_and_draws_residuals(run, meuse):
    text = run(f"fit {SOIL} --plot residuals.png").stdout
    assert str(sr.SLM(ZINC, coords=XY).fit(meuse).summary()) in text
    assert "Moran's I" in text
    assert Path("residuals.png").exists()


def test_numbered_levels_and_random_factors(run):
    line = "fit soil.csv -f 'log(zinc) ~ ffreq' --covariance none --random soil --factors ffreq"
    assert sorted(run.csv(f"{line} --means ffreq").ffreq) == [1, 2, 3]
    assert abs(run.csv(f"{line} --means soil").estimate.sum()) < 1e-6


@pytest.mark.parametrize("name", MODELS)
def test_every_model_fits(name, run):
    if name == "additive":
        pytest.importorskip("pygam")
    pd.read_csv("soil.csv")[::3].to_csv("soil.csv", index=False)
    model = f"--model {name}" + " --family gamma" * (name == "glmm")
    content = run.json(f"fit soil.csv -f 'log(zinc) ~ dist + elev' --coords x,y {model}")
    assert (content["model"], content["rows"]) == (name, 52)
    assert 0 < content["diagnostics"][0]["rmse"] < 1


def test_covariances_are_read_as_written():
    cov = sr.cov
    assert parse_covariance("matern(smoothness=1.5, anisotropic) + gaussian * ar1(on='day')") == (
        cov.Matern(smoothness=1.5, anisotropic=True) + cov.Gaussian() * cov.AR1("day")
    )


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "gpkg"])
def test_predict(suffix, run, meuse, grid):
    run(f"predict {SOIL} --crs EPSG:28992 --at grid.csv --level 0.9 --out map.{suffix}")
    table = sr.read_table(f"map.{suffix}")
    expected = sr.SLM(ZINC, coords=XY).fit(meuse).predict_interval(grid[::10], level=0.9)
    assert_allclose(table[INTERVAL], expected)
    assert_allclose(table.x, grid.x[::10])
    assert suffix != "gpkg" or table.crs == "EPSG:28992"


def test_totals(run, meuse, grid):
    line = "predict soil.csv -f 'zinc ~ dist + soil' --factors soil --coords x,y --at grid.csv"
    model = sr.SLM("zinc ~ dist + soil", coords=XY).fit(meuse)
    totals = run.csv(f"{line} --total --by ffreq --weights dist --plot-area 0.01 --limits model")
    options = {"weights": "dist", "by": "ffreq", "plot_area": 0.01, "limits": "model"}
    assert_allclose(totals.iloc[:, 2:], model.predict_total(grid[::10], **options))
    both = run.csv(f"{line} --total --mean --weights 0.16").set_index("stat")
    assert_allclose(both.loc["total"], both.loc["mean"] * 0.16 * len(grid[::10]))
    assert "This sums log(zinc)" in run(f"predict {SOIL} --at grid.csv --total").stderr


def test_layers_of_one_geopackage(run, meuse, grid):
    sr.datasets.load("meuse", geometry=True).drop(columns=list(XY)).to_file("a.gpkg", layer="soil")
    sr.datasets.load("meuse_grid", geometry=True)[::10].to_crs(4326).to_file("a.gpkg", layer="grid")
    line = f"predict a.gpkg --layer soil -f '{ZINC}'"
    expected = sr.SLM(ZINC, coords=XY).fit(meuse).predict(grid[::10])
    for places in ("a.gpkg#grid", "grid.csv --coords x,y"):
        assert_allclose(run.csv(f"{line} --at {places}").prediction, expected, rtol=1e-4)
    assert "'a.gpkg#soil'" in run.error(f"{line} --at a.gpkg")


def test_a_raster_as_grid_and_as_target(run, meuse):
    rasterio = pytest.importorskip("rasterio")
    profile = {"width": 6, "height": 8, "count": 1, "dtype": "float64"}
    transform, dist = rasterio.Affine(500, 0, 178500, 0, -500, 333700), np.linspace(0, 1, 48)
    with rasterio.open("river.tif", "w", transform=transform, **profile) as raster:
        raster.write(dist.reshape(1, 8, 6))
    x, y = np.meshgrid(178750 + 500 * np.arange(6), 333450 - 500 * np.arange(8))
    cells = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "dist": dist})
    expected = sr.SLM(ZINC, coords=XY).fit(meuse).predict(cells)
    mean = run.json(f"predict {SOIL} --at dist=river.tif --out map.tif --mean")
    assert_allclose(mean[0]["estimate"], expected.mean())
    with rasterio.open("map.tif") as raster:
        assert_allclose(raster.read(1).ravel(), expected)
    assert run.csv("folds soil.csv --coords x,y --target river.tif --n-splits 3").fold.max() == 2


def test_folds_stay_aligned_with_the_rows(run, meuse):
    meuse.loc[3, "x"] = np.nan
    meuse.to_csv("soil.csv", index=False)
    sizes = run.csv("folds soil.csv --coords x,y --radius 300 --out folds.csv")
    table = pd.read_csv("folds.csv", dtype={"excluded_from": str})
    assert table.zinc.equals(meuse.zinc)
    assert table.index[table.fold.isna()].tolist() == [3]
    located, excluded = table.drop(3), table.drop(3).excluded_from.fillna("").str.split("|")
    design = sr.DeadZone(sr.BlockKFold(), 300, coords=XY)
    for fold, (train, test) in enumerate(design.split(located)):
        tested, barred = located.fold == fold, excluded.map(lambda own, f=fold: str(f) in own)
        assert np.flatnonzero(tested).tolist() == test.tolist()
        assert np.flatnonzero(~tested & ~barred).tolist() == train.tolist()
        assert sizes.train[fold] == len(train)


def test_written_folds_are_those_that_compare_scores(run):
    line = "-f 'zinc ~ om' --coords x,y"
    run(f"folds soil.csv {line} --cv random --out folds.csv")
    drawn = run.csv(f"compare soil.csv {line} -m ols --cv random")
    pd.testing.assert_frame_equal(run.csv(f"compare folds.csv {line} -m ols --cv fold"), drawn)


def test_a_withheld_p_value_comes_with_its_reason(run):
    assert "No p-value: " in run("fit soil.csv -f 'zinc ~ dist' --coords x,y -m knn").stdout
