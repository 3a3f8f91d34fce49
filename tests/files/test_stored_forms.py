"""Workbooks, Parquet and vector files, and what is written for a spreadsheet to open."""

import csv
import json
import re
import zipfile

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import spatreg as sr
from spatreg.data.files import write_table

FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "'=1", "<script>"]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.fixture
def points():
    table = sr.datasets.load("ozone", geometry=True)[80:100].reset_index(drop=True)
    return table.assign(date=table.date.dt.as_unit("us"))


def test_a_sheet_with_a_title_and_a_margin(tmp_path, wheat):
    with pd.ExcelWriter(path := tmp_path / "trial.xlsx") as writer:
        pd.DataFrame({"Notes": ["Sown late"]}).to_excel(writer, sheet_name="about", index=False)
        wheat.to_excel(writer, sheet_name="plots", index=False, startrow=3, startcol=2)
        writer.sheets["plots"]["C1"] = "Alliance, Nebraska"
    assert_frame_equal(sr.read_table(path), wheat)


def test_several_sheets_need_a_choice(tmp_path):
    workbook(path := tmp_path / "a.xlsx", one=[["a", "b"], [1, 2]], Two=[["a", "b"], [3, 4]])
    with pytest.raises(sr.InputError, match="sheet='one'"):
        sr.read_table(path)
    assert [sr.read_table(path, sheet=s).a[0] for s in ("one", "two", 2)] == [1, 3, 3]
    with pytest.raises(sr.InputError, match="no sheet 'three'"):
        sr.read_table(path, sheet="three")


def test_cells_keep_what_the_sheet_shows(tmp_path):
    rows = [["id", "a", "b"], [7, 1.234, "2,5"], [12, "*", "3,25"]]
    book = workbook(path := tmp_path / "a.xlsx", plots=rows)
    book["plots"]["A2"].number_format = book["plots"]["A3"].number_format = "000"
    book.save(path)
    with pytest.warns(sr.FitWarning, match="'b' has decimal commas"):
        table = sr.read_table(path)
    expected = {"id": ["007", "012"], "a": [1.234, np.nan], "b": [2.5, 3.25]}
    assert_frame_equal(table, pd.DataFrame(expected))


def test_a_formula_counts_by_its_saved_result(tmp_path):
    workbook(bare := tmp_path / "a.xlsx", plots=[["a", "b"], [2, "=A2*3"]])
    with pytest.raises(sr.InputError, match="Cell B2 has a formula with no saved result"):
        sr.read_table(bare)
    with zipfile.ZipFile(bare) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>6</v>", old.read(name)))
    assert sr.read_table(tmp_path / "b.xlsx").b[0] == 6


def test_old_and_open_workbooks(tmp_path, wheat):
    import pyogrio

    pyogrio.write_dataframe(wheat, tmp_path / "a.ods", driver="ODS")
    assert_frame_equal(sr.read_table(tmp_path / "a.ods"), wheat)
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("plots")
    for i, row in enumerate([list(wheat), *wheat.to_numpy().tolist()]):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    book.save(tmp_path / "a.xls")
    assert_frame_equal(sr.read_table(tmp_path / "a.xls"), wheat)


@pytest.mark.parametrize("suffix", [".gpkg", ".geojson", ".shp", ".fgb", ".parquet"])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32616"])
@pytest.mark.filterwarnings("ignore:Field date create")
def test_vector_files_keep_their_geometry_and_system(suffix, crs, points, tmp_path):
    points = points.to_crs(crs)
    table = sr.read_table(write_table(points, tmp_path / f"a{suffix}"))
    assert table.crs == crs
    assert table.geom_equals_exact(points.geometry, 1e-7).all()
    assert_frame_equal(*(pd.DataFrame(t).drop(columns="geometry") for t in (table, points)))


def test_several_layers_need_a_choice(points, tmp_path):
    points.to_file(path := tmp_path / "a.gpkg", layer="plots")
    points[:3].to_file(path, layer="grid")
    with pytest.raises(sr.InputError, match="layer='plots'"):
        sr.read_table(path)
    assert len(sr.read_table(path, layer="grid")) == 3


def test_a_shapefile_needs_all_its_parts(points, tmp_path):
    points.drop(columns="date").to_file(path := tmp_path / "a.shp")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for part in tmp_path.glob("a.*"):
            archive.write(part, f"export/{part.name}")
    assert_frame_equal(sr.read_table(tmp_path / "all.zip"), sr.read_table(path))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(sr.InputError, match="a.shp is cut short"):
        sr.read_table(path)
    points.drop(columns="date").to_file(path)
    path.with_suffix(".dbf").unlink()
    with pytest.raises(sr.InputError, match="a.dbf is missing"):
        sr.read_table(path)


def test_geojson_as_typed_by_hand(tmp_path):
    features = [
        {
            "type": "Feature",
            "properties": {"z": z},
            "geometry": {"type": "Point", "coordinates": xy},
        }
        for z, xy in ((1.5, [181072, 333611]), ("NA", [181025, 333558]))
    ]
    path = tmp_path / "a.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-8-sig")
    table = sr.read_table(path)
    assert isinstance(table, geopandas.GeoDataFrame)
    assert table.crs is None
    np.testing.assert_array_equal(table.z, [1.5, np.nan])


def test_a_named_index_in_parquet_is_a_column(wheat, tmp_path):
    wheat.set_index("block").to_parquet(tmp_path / "a.parquet")
    assert_frame_equal(sr.read_table(tmp_path / "a.parquet"), wheat)


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    table = pd.DataFrame({"=name": FORMULAS, "z": -1.5}).astype({"=name": "category"})
    with write_table(table, tmp_path / "a.csv").open(newline="") as file:
        names, numbers = zip(*csv.reader(file), strict=True)
    assert not any(name.startswith(tuple("=+-@")) for name in names)
    assert set(numbers[1:]) == {"-1.5"}
    cells = openpyxl.load_workbook(write_table(table, tmp_path / "a.xlsx")).active["A"]
    assert [(c.value, c.data_type) for c in cells] == [(text, "s") for text in ["=name", *FORMULAS]]
    for name in ("a.csv", "a.xlsx"):
        assert sr.read_table(tmp_path / name)["=name"].tolist() == FORMULAS


def test_json_is_strict(tmp_path):
    table = pd.DataFrame({"z": [np.nan, np.inf], "n": pd.array([1, None]), "d": pd.NaT})
    rows = json.loads(write_table(table, tmp_path / "a.json").read_text())
    assert rows == [{"z": None, "n": 1, "d": None}, {"z": None, "n": None, "d": None}]


def test_a_failed_write_leaves_nothing(wheat, tmp_path):
    for name, message in {"a.gpkg": "needs locations", "a.doc": "End it in"}.items():
        with pytest.raises(sr.InputError, match=message):
            write_table(wheat, tmp_path / name)
    assert not list(tmp_path.iterdir())
