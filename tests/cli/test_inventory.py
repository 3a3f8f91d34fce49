"""From plots, a raster and polygons to totals, against the same steps in Python."""

import re
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import spatreg as sr

rasterio = pytest.importorskip("rasterio")
XY, CRS, WEST, NORTH = ("x", "y"), 32633, 500_000, 6_000_000
PLOTS, RESULTS = "plots.csv -f 'volume ~ height' --coords x,y", ["estimate", "se", "lower", "upper"]
LINE = f"inventory {PLOTS} --raster lidar.tif --stands stands.gpkg"
SURVEY = [f"survey_{name}" for name in RESULTS]


@pytest.fixture
def forest(run):
    """Cells of 20 m with a hole, plots, and four stands that leave a strip in the east."""
    rng, (row, column) = np.random.default_rng(0), np.mgrid[:20, :30]
    height = 20 + 5 * np.sin(column / 4) + rng.normal(size=row.shape)
    height[2:4, 2:7] = -1
    grid = rasterio.Affine(20, 0, WEST, 0, -20, NORTH)
    with rasterio.open("lidar.tif", "w", "GTiff", 30, 20, 2, CRS, grid, "float64", -1) as file:
        file.write(np.array([height, 1.0 + column % 2]))
        file.descriptions = ["height", "kind"]
    x, y = WEST + 10.0 + 20 * column.ravel(), NORTH - 10.0 - 20 * row.ravel()
    cells = pd.DataFrame({"x": x, "y": y, "height": height.ravel(), "kind": 1 + column.ravel() % 2})
    cells = cells[cells.height > 0].assign(
        district=lambda t: np.where(t.x < WEST + 200, "w", "e"),
        age=lambda t: np.where(t.y > NORTH - 200, "old", "young"),
    )
    plots = cells.sample(60, random_state=0)
    plots = plots.assign(volume=10 * plots.height + rng.normal(0, 20, 60), n=1 + plots.index % 3)
    plots[["x", "y", "volume", "n"]].to_csv("plots.csv", index=False)
    boxes = [
        shapely.box(WEST + west, NORTH - top - 200, WEST + east, NORTH - top)
        for west, east in [(0, 200), (200, 500)]
        for top in (0, 200)
    ]
    labels = {"name": list("abcd"), "district": list("wwee"), "age": ["old", "young"] * 2}
    stands = gpd.GeoDataFrame(labels, geometry=boxes, crs=CRS)
    stands.to_crs(4326).to_file("stands.gpkg")
    return cells[cells.x < WEST + 500], plots, stands


def test_one_call_gives_stands_districts_and_the_design_based_totals(run, forest):
    cells, plots, stands = forest
    options = "--by district --strata age --plot-area 0.02 --out volumes.gpkg --totals totals.csv"
    table = run.csv(f"{LINE} {options}").set_index("district")
    model, areas = (
        sr.SLM("volume ~ height", coords=XY).fit(plots),
        {"weights": 0.04, "plot_area": 0.02},
    )
    sample = plots[plots.x < WEST + 500]
    for rows, by in [(["e", "w"], "district"), (["all"], None)]:
        assert_allclose(table.loc[rows, RESULTS], model.predict_total(cells, by=by, **areas), 1e-5)
        survey = sr.survey_total("volume ~ height", sample, cells, strata="age", by=by)
        assert_allclose(table.loc[rows, SURVEY], 0.04 * survey)
    assert_allclose(table.area_ha, [12, 7.6, 19.6])
    assert table.survey_plots["all"] == len(sample) < len(plots)
    assert_allclose(pd.read_csv("totals.csv", index_col=0), table)
    written = gpd.read_file("volumes.gpkg")
    assert (written.name.tolist(), written.crs) == (list("abcd"), 4326)
    assert_allclose(written[RESULTS], model.predict_total(cells, by=stands, **areas), 1e-5)
    assert_allclose(written["mean"] * written.area_ha, written.estimate)


def test_a_radius_sets_the_plot_and_leaves_class_codes_whole(run, forest):
    cells, plots, _ = forest
    line = LINE.replace("~ height", "~ height + kind")
    table = run.csv(f"{line} --factors kind --radius 15 --per acre --limits model --no-survey")
    plots = sr.extract(plots.drop(columns="height"), {"height": "lidar.tif"}, coords=XY, radius=15)
    model, acre = sr.SLM("volume ~ height + C(kind)", coords=XY).fit(plots), 4046.8564224
    expected = model.predict_total(cells, weights=400, plot_area=np.pi * 15**2, limits="model")
    assert_allclose(table[RESULTS], expected / acre, 1e-5)
    assert list(table) == ["stands", "area_acre", "mean", *RESULTS]


def test_many_cells_are_thinned_for_the_design_based_estimate(run, forest, monkeypatch):
    exact = run.csv(f"{LINE} -m knn --plot-area 0.04").iloc[0]
    monkeypatch.setattr("spatreg.cli.stands._MOST_CELLS", 400)
    thinned = run.csv(f"{LINE} -m ols --plot-area 0.04").iloc[0]
    assert 0 < abs(thinned.survey_estimate - exact.survey_estimate) < exact.survey_se


def test_no_stand_is_lost(run, forest):
    stands = forest[2]
    bow = shapely.Polygon(np.array(stands.geometry[0].exterior.coords)[[0, 2, 1, 3]])
    far = shapely.box(WEST + 900, NORTH, WEST + 999, NORTH + 99)
    stands.assign(geometry=[bow, None, far, stands.geometry[3]]).to_file("stands.gpkg")
    result = run(f"{LINE} -m ols --plot-area 0.04 --by name --strata name --out volumes.gpkg")
    assert "invalid polygon" in result.stderr and "have no result" in result.stderr
    written = gpd.read_file("volumes.gpkg")
    assert written.estimate.isna().tolist() == [False, True, True, False]
    assert written.geometry[0] == bow


def test_a_stratum_without_plots_leaves_the_model_s_totals(run, forest):
    forest[1].query("age == 'old'").to_csv("plots.csv", index=False)
    result = run(f"{LINE} -m ols --plot-area 0.04 --strata age --format json")
    assert "no design-based estimate. There is no plot in the stratum 'young'" in result.stderr
    assert '"survey_se": null' in result.stdout and '"se": null' not in result.stdout


def test_areas_are_those_on_the_ground(run, forest):
    with rasterio.open("lidar.tif", "r+") as file:
        file.crs = 3857
    forest[2].set_crs(3857, allow_override=True).to_file("stands.gpkg")
    result = run(f"{LINE} -m ols --no-survey --totals totals.csv")
    assert "2.17 times as large" in result.stderr or "2.18 times as large" in result.stderr
    true = 19.6 / np.cosh(NORTH / 6378137) ** 2
    assert pd.read_csv("totals.csv").area_ha[0] == pytest.approx(true, rel=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--by owner", "no such column"),
        ("--stands plots.csv", "holds no polygons"),
        ("--raster plots.csv", "takes GeoTIFFs"),
        ("--out stands.gpkg", "is an input"),
        ("-m forest", "gives no totals"),
        ("--variance height", "cannot be read"),
        ("-m knn --error-variance n", "--error-variance is for gls, slm"),
        ("--plot-area -1 -m ols", "must be"),
    ],
)
def test_refusals(run, forest, options, message):
    forest[1].to_csv("plots.csv", index=False)
    assert message in run.error(f"{LINE} {options}")


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ("--precision-weights N", {"weights": "n"}),
        ("--error-variance n", {"error_variance": "n"}),
        ("--variance 'power(height, 0.5)'", {"variance": sr.variance.Power("height", 0.5)}),
        ("--variance 'power(fitted)'", {"variance": sr.variance.Power("fitted")}),
        ("--variance 'level(kind)'", {"variance": sr.variance.ByLevel("kind")}),
    ],
)
def test_predict_sums_a_raster_by_zones_with_unequal_variances(run, forest, options, arguments):
    cells, plots, stands = forest
    table = run.csv(f"predict {PLOTS} --at lidar.tif --by stands.gpkg --limits model {options}")
    model = sr.SLM("volume ~ height", coords=XY, **arguments).fit(plots)
    assert table.name.tolist() == list("abcd")
    assert_allclose(table[RESULTS], model.predict_total(cells, by=stands, limits="model"), 1e-4)


def test_predict_takes_polygons_as_blocks(run, forest):
    _, plots, stands = forest
    stands.to_file("blocks.gpkg")
    line = "predict plots.csv -f 'volume ~ 1' --coords x,y --crs EPSG:32633 --at blocks.gpkg"
    assert "--support 'block'" in run(line).stderr
    table = run.csv(f"{line} --support block --plot-area 400")
    model = sr.SLM("volume ~ 1", coords=XY, crs=CRS).fit(plots)
    expected = model.predict_interval(stands, support="block", plot_area=400)
    assert_allclose(table[list(expected)], expected, 1e-5)


def test_counts_with_an_offset_sum_to_those_of_the_cells(run, forest):
    cells, plots, _ = forest
    f, area = "trees ~ height + offset(log(area))", 0.01 * plots.n
    plots = plots.assign(
        area=area, trees=np.random.default_rng(0).poisson(20 * plots.height * area)
    )
    plots.drop(columns="height").to_csv("plots.csv", index=False)
    line = f"plots.csv -f '{f}' --coords x,y -m glmm --at lidar.tif --constant area=1"
    table = run.csv(f"inventory {line} --stands stands.gpkg")
    expected = sr.GLMM(f, coords=XY).fit(plots).predict_total(cells.assign(area=0.04))
    assert_allclose(table[RESULTS], expected, 1e-3)
    run(f"predict {line} --out trees.tif")


def test_gps_plots_give_the_totals_of_projected_ones_with_a_map_and_a_page(run, forest):
    plots, options = forest[1], "--by district --plot-area 0.04"
    expected = run.csv(f"{LINE} {options}")
    points = gpd.points_from_xy(plots.x, plots.y, crs=CRS).to_crs(4326)
    plots[["volume"]].assign(x=points.x, y=points.y).to_csv("plots.csv", index=False)
    with pytest.raises(sr.InputError, match="for GPS degrees, EPSG:4326"):
        run(LINE)
    table = run.csv(f"{LINE} {options} --crs EPSG:4326 --map volume.tif --report page.html")
    assert_allclose(table[RESULTS + SURVEY], expected[RESULTS + SURVEY], 1e-5)
    with rasterio.open("volume.tif") as file:
        total = 0.04 * file.read(1, masked=True)[:, :25].sum()
    assert total == pytest.approx(table.estimate[2], rel=1e-5)
    page = Path("page.html").read_text("utf-8").replace(",", "")
    assert "Design-based totals" in page and f">{int(table.estimate[2]) // 10}" in page


def test_warnings_are_in_the_terms_of_an_inventory(run, forest):
    west = forest[1].query("district == 'w'")
    pd.concat([west, west[:1].assign(volume=200)])[["x", "y", "volume"]].to_csv(
        "plots.csv", index=False
    )
    said = run(f"{LINE} -m ols --by district").stderr
    assert "Give --radius or --plot-area" in said
    assert "no plot in 'e', so survey_estimate" in said
    assert f"share a place, in rows 2, {len(west) + 2}" in said
    assert "5% of the zone 'w'" in said and "'all'" not in said
    assert not any(word in said for word in ("weight", "domain", "predict_total"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-f 'volume ~ canopy'", "no band of the raster has that name. Choose from 'height'"),
        ("--out volume.tif", "use --map"),
        ("--map volume.png", "end its name in .tif"),
        ("--map lidar.tif", "is an input"),
    ],
)
def test_a_wrong_name_gets_the_right_one(run, forest, options, message):
    assert message in run.error(f"{LINE} {options}")


QUICK = "--coords x,y --raster lidar.tif --stands stands.gpkg -m ols --radius 9 --no-survey"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t.assign(height=1.3 * t.height), "fitted to the file's column 'height'"),
        (lambda t: pd.concat([t, t[:1].assign(x=t.x.iloc[0] + 2)]), "place, in rows 2, 62"),
        (lambda t: t.assign(volume=np.r_[-1, -1, t.volume[2:]]), "rows 2, 3.*--missing -1"),
        (lambda t: t.assign(volume=np.r_[999, t.volume[1:]]), "suggest in row 2"),
    ],
)
def test_slips_in_the_plots_are_named(run, forest, change, words):
    plots, line = forest[1][["x", "y", "height", "volume"]], "inventory a.csv -f 'volume ~ height'"
    plots.to_csv("a.csv", index=False)
    assert "Warning: " not in run(f"{line} {QUICK}").stderr.replace("Warning: Ground", "")
    change(plots).to_csv("a.csv", index=False)
    assert re.search(words, run(f"{line} {QUICK}").stderr)


def test_a_heading_with_another_unit_is_pointed_out(run, forest):
    pd.read_csv("plots.csv").rename(columns={"volume": "V (m3/acre)"}).to_csv("a.csv", index=False)
    line = f"inventory a.csv -f '`V (m3/acre)` ~ height' {QUICK}"
    assert "Give --per acre" in run(line).stderr
    assert "--per" not in run(f"{line} --per acre").stderr


def test_an_undeclared_code_and_cells_below_zero_are_pointed_out(run, forest):
    with rasterio.open("lidar.tif", "r+") as file:
        height = file.read(1)
        height[0, :3] = [255, -2, -2]
        file.write(height, 1)
    forest[1][forest[1].y < NORTH - 60][["x", "y", "volume"]].to_csv("a.csv", index=False)
    said = run(f"inventory a.csv -f 'volume ~ height' {QUICK} --map map.tif").stderr
    assert "values such as 255" in said and "below zero for 2 cells" in said


def test_a_band_of_few_whole_numbers_may_hold_classes(run, forest):
    with rasterio.open("lidar.tif", "r+") as file:
        file.write(1.0 + np.mgrid[:20, :30][1] % 3, 2)
    line = f"inventory plots.csv {QUICK} -f"
    assert "--factors 'kind'" in run(f"{line} 'volume ~ height + kind'").stderr
    named, declared = (
        run.csv(f"{line} {words}")
        for words in ("'volume ~ height + C(kind)'", "'volume ~ height + kind' --factors kind")
    )
    assert_allclose(named["estimate"], declared["estimate"])


def test_a_raster_is_drawn_as_its_cells_are(forest):
    model = sr.OLS("volume ~ height", coords=XY).fit(forest[1])
    drawn = model.plot_prediction("lidar.tif")[0].collections[0].get_array()
    assert_allclose(np.sort(drawn[:, :25].compressed()), np.sort(model.predict(forest[0])))


def test_a_band_that_is_cut_into_classes_is_still_read_in_the_circle(run, forest):
    line = (
        f"inventory plots.csv {QUICK.replace('9', '25')} -f 'volume ~ height + {{}}(height > 20)'"
    )
    assert_allclose(run.csv(line.format("C"))["se"], run.csv(line.format("I"))["se"])
