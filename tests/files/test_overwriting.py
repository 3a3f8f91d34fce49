"""A write replaces only what it writes, and nothing of the old content describes the new."""

import sqlite3
from contextlib import closing

import openpyxl
import pandas as pd
import pyogrio
import pytest
from pandas.testing import assert_frame_equal

import spatreg as sr


@pytest.fixture
def points():
    return sr.datasets.load("meuse", geometry=True)[["zinc", "geometry"]][:8]


def sheets(path, **contents):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, cell in contents.items():
        book.create_sheet(name)["A1"] = cell
    book.save(path)
    return path


def test_a_geopackage_keeps_its_other_layers(points, tmp_path):
    points.to_file(path := tmp_path / "farm.gpkg", layer="plots")
    points[:2].to_file(path, layer="roads")
    pyogrio.write_dataframe(pd.DataFrame({"note": ["dry"]}), path, layer="notes")
    for size in (5, 3):
        sr.write_table(points[:size], path)
        found = {
            name: len(sr.read_table(path, layer=name)) for name, _ in pyogrio.list_layers(path)
        }
        assert found == {"plots": 8, "roads": 2, "notes": 1, "farm": size}
    assert [file.name for file in tmp_path.iterdir()] == ["farm.gpkg"]


def test_a_layer_is_replaced_whatever_its_case(points, tmp_path):
    points.to_file(path := tmp_path / "farm.gpkg", layer="Farm")
    assert len(sr.read_table(sr.write_table(points[:3], path))) == 3


def test_a_geopackage_keeps_its_raster(points, tmp_path):
    import rasterio

    path, grid = tmp_path / "farm.gpkg", rasterio.Affine(1, 0, 0, 0, -1, 4)
    with rasterio.open(path, "w", "GPKG", 4, 4, 1, "EPSG:28992", grid, "uint8", raster_table="dem"):
        pass
    assert len(sr.read_table(sr.write_table(points, path))) == 8
    with rasterio.open(path) as raster:
        assert raster.shape == (4, 4)


def test_a_geopackage_keeps_edits_that_are_still_in_its_log(points, tmp_path):
    pyogrio.write_dataframe(pd.DataFrame({"n": [1]}), path := tmp_path / "a.gpkg", layer="notes")
    with closing(sqlite3.connect(path)) as other:
        other.executescript("PRAGMA journal_mode=WAL; UPDATE notes SET n = 2")
        sr.write_table(points, path)
    assert sr.read_table(path, layer="notes").n[0] == 2
    assert len(sr.read_table(path, layer="a")) == 8


def test_a_failed_write_leaves_the_geopackage_as_it_was(points, wheat, tmp_path):
    points.to_file(path := tmp_path / "farm.gpkg", layer="plots")
    before = path.read_bytes()
    with pytest.raises(sr.InputError, match="needs locations"):
        sr.write_table(wheat, path)
    assert path.read_bytes() == before


def test_a_workbook_keeps_its_other_sheets(wheat, tmp_path):
    path = sheets(tmp_path / "a.xlsx", plots=5.25, notes="dry")
    for size in (5, 3):
        book = openpyxl.load_workbook(sr.write_table(wheat[:size], path))
        assert {s.title: s["A1"].value for s in book} == {
            "plots": 5.25,
            "notes": "dry",
            "table": wheat.columns[0],
        }
        assert_frame_equal(sr.read_table(path, sheet="table"), wheat[:size], check_dtype=False)


def test_a_workbook_that_would_lose_saved_results_is_refused(wheat, tmp_path):
    before = sheets(path := tmp_path / "a.xlsx", plots="=1+1", notes="dry").read_bytes()
    with pytest.raises(sr.InputError, match="sheets 'plots', 'notes'"):
        sr.write_table(wheat, path)
    assert path.read_bytes() == before


def test_a_shapefile_does_not_inherit_the_old_system_or_index(points, tmp_path):
    sr.write_table(points, path := tmp_path / "s.shp")
    for name in ("s.qix", "s.SBN", "s.qml", "s.csv"):
        (tmp_path / name).write_text("old")
    bare = points.copy()
    bare.geometry.array.crs = None
    assert sr.read_table(sr.write_table(bare, path)).crs is None
    left = {file.suffix for file in tmp_path.iterdir()}
    assert left == {".shp", ".shx", ".dbf", ".cpg", ".qml", ".csv"}
    assert sr.read_table(sr.write_table(points, path)).crs == points.crs


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "gpkg", "geojson", "shp", "fgb"])
def test_a_second_write_replaces_the_first(suffix, points, tmp_path):
    sr.write_table(points, path := tmp_path / f"a.{suffix}")
    assert sr.read_table(sr.write_table(points[:3], path)).zinc.tolist() == [1022, 1141, 640]
