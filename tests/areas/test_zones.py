"""Totals from rasters, and by zones."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import spatreg as sr

rasterio = pytest.importorskip("rasterio")
XY, CRS, WEST, NORTH, ROWS, COLUMNS = ("x", "y"), 32633, 500_000, 6_000_000, 60, 80
MODEL = {"limits": "model"}
over_the_hole = pytest.mark.filterwarnings("ignore:Ground where the raster has no data")


@pytest.fixture(scope="module")
def forest(tmp_path_factory):
    """A raster of 10 m cells with a hole, its valid cells as a table, and plots among those."""
    rng = np.random.default_rng(0)
    row, column = np.mgrid[:ROWS, :COLUMNS]
    height = 20 + 5 * np.sin(column / 9) + rng.normal(size=row.shape)
    height[10:20, 30:45] = -1
    bands = {"height": height, "owner": 1.0 + (row + column) // 50, "ha": 0.01 - 1e-4 * row}
    path, grid = tmp_path_factory.mktemp("zones") / "lidar.tif", (10, 0, WEST, 0, -10, NORTH)
    profile = ("GTiff", COLUMNS, ROWS, 3, CRS, rasterio.Affine(*grid), "float64", -1)
    with rasterio.open(path, "w", *profile) as file:
        file.write(np.array(list(bands.values())))
        file.descriptions = list(bands)
    columns = bands | {"x": WEST + 10 * column + 5.0, "y": NORTH - 10 * row - 5.0}
    cells = pd.DataFrame({name: band.ravel() for name, band in columns.items()}).query("height > 0")
    plots = cells.sample(80, random_state=0)
    field = sr.cov.Exponential(400, 120)
    noise = sr.simulate.gaussian_field(plots, field, nugget=100, coords=XY, random_state=0)
    return path, cells, plots.assign(volume=10 * plots.height + noise)


@pytest.fixture(scope="module")
def model(forest):
    return sr.SLM("volume ~ height", coords=XY, crs=CRS).fit(forest[2])


def zones_of(*shapes):
    placed = shapely.transform(np.array(shapes), lambda xy: xy * (1, -1) + (WEST, NORTH))
    return gpd.GeoDataFrame(geometry=placed, index=list("qponm")[: len(shapes)], crs=CRS)


ZONES = zones_of(
    shapely.Point(300, 250).buffer(203) - shapely.Point(250, 250).buffer(51),
    shapely.Polygon([(520, 11), (790, 33), (601, 590)]),
    shapely.box(2, 502, 98, 598) | shapely.box(202, 502, 298, 598),
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stat": "mean", "limits": "robust"},
        {"weights": 0.01, "plot_area": 0.04},
        {"weights": "ha", "plot_area": 0.04, "by": "owner", "stat": "mean"},
        {"by": ZONES},
    ],
)
@over_the_hole
def test_a_raster_equals_its_cells(forest, model, options):
    found, expected = (model.predict_total(X, **MODEL | options) for X in forest[:2])
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


@pytest.mark.parametrize(
    "estimator",
    [
        sr.OLS("volume ~ height"),
        sr.KNN("volume ~ height", k=5),
        sr.GAM("volume ~ height", coords=XY),
        sr.SLM("volume ~ height", coords=XY, random="owner", response_transform="log"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_model_sums_a_raster(forest, estimator, monkeypatch):
    path, cells, plots = forest
    expected = estimator.fit(plots).predict_total(cells, **MODEL)
    with monkeypatch.context() as patch:
        patch.setattr("spatreg.estimators.linear.totals._DRAWS", 20)
        found = estimator.predict_total({"height": path, "owner": path}, **MODEL)
        assert_allclose(found, estimator.predict_total(cells, **MODEL))
    monkeypatch.setattr("spatreg.models.zonal.BATCH", 2000)
    tiled = estimator.predict_total(path, **MODEL)
    assert_allclose(tiled.estimate, expected.estimate, rtol=1e-10)
    assert_allclose(tiled.se, expected.se, rtol=0.02)


@pytest.mark.parametrize("crs", [CRS, 4326])
@over_the_hole
def test_a_large_zone_is_pooled_in_tiles(forest, monkeypatch, crs):
    path, _, plots = forest
    points = gpd.GeoDataFrame(plots, geometry=gpd.points_from_xy(plots.x, plots.y), crs=CRS)
    model = sr.SLM("volume ~ height").fit(points.to_crs(crs))
    expected = model.predict_total(path, by=ZONES, plot_area=400, **MODEL)
    for name in ("models.zonal.BATCH", "models.zonal._FEWEST_TILES", "models.zonal._MOST_TILES"):
        monkeypatch.setattr(f"spatreg.{name}", 500)
    monkeypatch.setattr("spatreg.data.cells._STRIP_CELLS", 300)
    found = model.predict_total(path, by=ZONES, plot_area=400, **MODEL)
    assert_allclose(found.estimate, expected.estimate, rtol=1e-10)
    assert_allclose(found.se, expected.se, rtol=0.02)


@over_the_hole
def test_a_zone_holds_the_cells_whose_centres_it_holds(forest, model):
    path, cells, _ = forest
    found = model.predict_total(path, by=ZONES.to_crs(4326), plot_area=400, **MODEL)
    assert found.index.equals(ZONES.index)
    for name, zone in ZONES.geometry.items():
        own = cells[shapely.contains_xy(zone, cells.x, cells.y)]
        expected = model.predict_total(own, weights=100, plot_area=400, **MODEL) / 100
        assert_allclose(found.loc[[name]], expected)


@over_the_hole
def test_a_centre_on_a_border_counts_once(forest, model):
    corners = [(5, 5), (795, 5), (795, 595), (5, 595), (405, 205), (205, 5), (405, 595)]
    pieces = [[0, 5, 4, 6, 3], [5, 1, 2, 6, 4]]
    halves = zones_of(*(shapely.Polygon(np.array(corners)[piece]) for piece in pieces))
    raster, table = (model.predict_total(X, by=halves, **MODEL) for X in forest[:2])
    assert_allclose(raster, table)
    assert raster.estimate.sum() == pytest.approx(model.predict(forest[1]).sum(), rel=1e-12)


def test_a_stand_is_cut_at_a_border(model):
    stand = zones_of(shapely.box(100, 100, 500, 300)).assign(height=20.0, ha=8)
    halves = zones_of(shapely.box(0, 0, 200, 600), shapely.box(200, 0, 800, 600))
    pieces = halves.assign(geometry=halves.intersection(stand.union_all()), height=20.0, ha=[2, 6])
    options = {"weights": "ha", "plot_area": 0.04, **MODEL}
    expected = model.predict_total(pieces, by=[0, 1], **options)
    assert_allclose(model.predict_total(stand, by=halves, **options), expected)


@over_the_hole
def test_a_cell_that_holds_a_plot_is_that_plot(forest, model):
    path, cells, plots = forest
    for by in (None, ZONES, "owner"):
        expected = model.predict_total(cells.drop(plots.index), by=by, include_sample=True, **MODEL)
        assert_allclose(model.predict_total(path, by=by, include_sample=True, **MODEL), expected)


@over_the_hole
def test_a_plot_off_the_raster_is_not_added_in_silence(forest):
    path, _, plots = forest
    model = sr.OLS("volume ~ height", coords=XY).fit(pd.concat([plots, plots[:1].assign(x=0.0)]))
    with pytest.warns(sr.FitWarning, match="lie off the raster"):
        model.predict_total(path, include_sample=True, **MODEL)
    assert model.predict_total(path, by=ZONES, include_sample=True, **MODEL).notna().all(axis=None)


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(2000, 0, 2100, 100),
        shapely.box(310, 110, 440, 190),
        shapely.box(701, 501, 703, 503),
        shapely.Polygon(),
        None,
    ],
    ids=["off", "nodata", "tiny", "empty", "missing"],
)
def test_a_zone_without_cells_keeps_its_row(forest, model, shape):
    zones = zones_of(shapely.box(0, 0, 100, 100), shape)
    for X in forest[:2]:
        with pytest.warns(sr.FitWarning, match="row 'p' have no result"):
            found = model.predict_total(X, "mean", by=zones, **MODEL)
        assert found.isna().sum(axis=1).tolist() == [0, 4]
        with pytest.raises(sr.InputError, match="No zone holds"):
            model.predict_total(X, by=zones[1:])


def test_ground_that_is_left_out_is_named_with_its_share(forest, model, monkeypatch):
    monkeypatch.setattr("spatreg.data.cells._STRIP_CELLS", 100)
    holed, whole = shapely.box(300, 100, 500, 400), shapely.box(0, 0, 100, 100)
    with pytest.warns(sr.FitWarning, match=r"no data is left out: 25% of the zone 'p'\. "):
        model.predict_total(forest[0], by=zones_of(whole, holed), **MODEL)
    overhanging = zones_of(shapely.box(-30, 0, 70, 100)).reset_index(drop=True)
    with pytest.warns(sr.FitWarning, match="raster is left out: 30% of the zone in row 0"):
        model.predict_total(forest[0], by=overhanging, **MODEL)


def test_doubtful_zones_warn(forest, model):
    square = shapely.box(0, 0, 100, 100)
    alone = model.predict_total(forest[0], by=zones_of(square), **MODEL)
    bow = shapely.Polygon([(200, 300), (300, 400), (300, 300), (200, 400)])
    for other, message in [
        (square, "overlap"),
        (shapely.box(700, 0, 900, 99), "beyond"),
        (bow, "invalid"),
    ]:
        with pytest.warns(sr.FitWarning, match=message):
            found = model.predict_total(forest[0], by=zones_of(other, square), **MODEL)
        assert_allclose(found[1:], alone)
        assert found.notna().all(axis=None)


def test_bad_arguments_for_a_raster(forest, model):
    for options, message in [
        ({"weights": "area"}, "no band 'area'"),
        ({"weights": [1, 2]}, "name of a band"),
        ({"weights": -1}, "weights must"),
        ({"support": "block"}, "centres"),
        ({"by": ZONES.centroid}, "must hold polygons"),
        ({"by": ZONES[:0]}, "no zones"),
    ]:
        with pytest.raises(sr.InputError, match=message):
            model.predict_total(forest[0], **options)
