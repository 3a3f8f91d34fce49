import pickle
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from fold_helpers import XY, by_label, clumps, unit_grid
from sklearn.base import clone

import spatreg as sr
from spatreg.data.locations import locate
from spatreg.data.targets import read_target, target_points

SQUARE = locate(unit_grid(4), XY, None, "test")[0]


@pytest.fixture
def dutch(meuse):
    return locate(meuse, XY, 28992, "test")[0]


def test_tables_arrays_files_and_reprojected_points_agree(dutch, grid, tmp_path):
    grid = grid[:50]
    expected = grid[list(XY)].to_numpy()
    points = geopandas.GeoSeries(shapely.points(expected), crs=28992)
    grid.to_csv(tmp_path / "grid.csv", index=False)
    points.to_file(tmp_path / "grid.gpkg")
    for target in (
        grid[["y", "dist", "x"]],
        expected,
        expected.tolist(),
        points.to_crs(4326),
        shapely.multipoints(expected),
        tmp_path / "grid.csv",
        tmp_path / "grid.gpkg",
    ):
        np.testing.assert_allclose(target_points(target, dutch), expected, rtol=0, atol=0.01)
    shapes = locate(sr.datasets.load("meuse", geometry=True), None, None, "test")[0]
    np.testing.assert_array_equal(target_points(expected, shapes), expected)


def test_polygons_are_covered_evenly_and_their_holes_are_not():
    ring = shapely.box(0, 0, 1, 1) - shapely.box(0.25, 0.25, 0.75, 0.75)
    parts = geopandas.GeoDataFrame(geometry=[ring, shapely.box(900, 900, 900.5, 900.5), None])
    with pytest.warns(sr.FitWarning, match="has a part.*far from the data"):
        points = target_points(parts, SQUARE)
    assert len(points) == pytest.approx(5000, rel=0.05)
    assert shapely.contains_xy(ring, *points.T).mean() == pytest.approx(0.75, abs=0.02)
    assert shapely.contains_xy(parts.union_all(), *points.T).all()


def test_a_line_is_covered_along_its_length():
    points = target_points(shapely.LineString([(0, 0), (1, 0)]), SQUARE, 4)
    np.testing.assert_allclose(points[:, 0], [0.125, 0.375, 0.625, 0.875])


def test_a_polygon_is_reprojected(dutch):
    box = geopandas.GeoSeries([shapely.box(179000, 330000, 181000, 333000)], crs=28992)
    points = target_points(box.to_crs(4326), dutch)
    np.testing.assert_allclose(points.mean(axis=0), (180000, 331500), atol=20, rtol=0)


def test_a_polygon_in_degrees_is_covered_by_equal_areas():
    globe = locate(unit_grid(4), XY, 4326, "test")[0]
    latitudes = read_target(shapely.box(0, 0, 40, 90), globe)[1][:, 1]
    assert np.mean(latitudes < 30) == pytest.approx(0.5, abs=0.02)


def write_raster(path, values, crs=None, bounds=(0, 0, 1, 1)):
    rasterio = pytest.importorskip("rasterio")
    height, width = values.shape
    cell = (bounds[2] - bounds[0]) / width, (bounds[3] - bounds[1]) / height
    transform = rasterio.Affine(cell[0], 0, bounds[0], 0, -cell[1], bounds[3])
    with rasterio.open(path, "w", "GTiff", width, height, 1, crs, transform, "float32", -9) as file:
        file.write(values.astype("float32"), 1)
    return rasterio


def test_a_raster_gives_the_centres_of_its_valid_cells(tmp_path):
    write_raster(tmp_path / "a.tif", np.array([[1, -9], [np.nan, 2]]))
    assert target_points(tmp_path / "a.tif", SQUARE).tolist() == [[0.25, 0.75], [0.75, 0.25]]
    write_raster(tmp_path / "a.tif", np.full((2, 2), -9))
    with pytest.raises(sr.InputError, match="target is empty"):
        target_points(tmp_path / "a.tif", SQUARE)


def test_a_large_raster_is_thinned_and_reprojected(tmp_path, dutch):
    values = np.where(np.arange(400) < 40, 1, -9) * np.ones((400, 1))
    write_raster(tmp_path / "a.tif", values, "EPSG:4326", (5.73, 50.96, 5.83, 50.99))
    points = target_points(str(tmp_path / "a.tif"), dutch, 500)
    assert 250 <= len(points) <= 1000
    middle = geopandas.GeoSeries([shapely.Point(5.735, 50.975)], crs=4326).to_crs(28992)
    np.testing.assert_allclose(points.mean(axis=0), shapely.get_coordinates(middle)[0], 0, 40)


def test_a_splitter_with_an_open_raster_can_be_cloned_and_pickled(tmp_path):
    rasterio, data = write_raster(tmp_path / "a.tif", np.ones((10, 10))), clumps(40)
    expected = by_label(sr.KNNDM(4, unit_grid(10), coords=XY).split(data), data)
    with rasterio.open(tmp_path / "a.tif") as dataset:
        cv = sr.KNNDM(4, dataset, coords=XY)
        for twin in (clone(cv), pickle.loads(pickle.dumps(cv))):
            assert by_label(twin.split(data), data) == expected
    assert by_label(cv.split(data), data) == expected


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    (tmp_path / "a.tif").touch()
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ImportError, match=r"pip install 'spatreg\[raster\]'"):
        target_points(tmp_path / "a.tif", SQUARE)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (unit_grid(2)[:0], "target is empty"),
        ([], "target is empty"),
        (unit_grid(2) * np.nan, "target is empty"),
        (shapely.Polygon(), "target is empty"),
        (pd.DataFrame({"X": [1], "Y": [1]}), "For the target, coords names 'x'"),
        (np.ones((4, 3)), "must have the columns"),
        ("nowhere.tif", "no file"),
        (unit_grid(2) + 4e6, "another crs"),
        (geopandas.GeoSeries([shapely.Point(5e5, 4e6)], crs=32631), "have no crs"),
        (geopandas.GeoSeries([shapely.box(5e5, 4e6, 6e5, 5e6)], crs=32631), "have no crs"),
    ],
)
def test_unusable_targets_are_refused(target, message):
    with pytest.raises(sr.InputError, match=message):
        target_points(target, SQUARE)


def test_undeclared_degrees_are_refused_and_a_remote_target_is_doubted(dutch):
    with pytest.raises(sr.InputError, match="another crs"):
        target_points(shapely.box(5.7, 50.9, 5.8, 51.0), dutch)
    with pytest.warns(sr.FitWarning, match="another crs"):
        target_points(shapely.box(690e3, 5650e3, 695e3, 5655e3), dutch)


def test_target_rows_with_no_location_are_left_out_with_a_warning():
    with pytest.warns(sr.FitWarning, match="no location in row 1"):
        assert len(target_points(pd.DataFrame({"x": [0, None], "y": 0}), SQUARE)) == 1
