"""What field apps, R, GSLIB, Stata and SPSS write reads as its clean table would."""

import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from pandas.testing import assert_frame_equal

import spatreg as sr

SURVEY = pd.DataFrame({"x": [10.0, 11.5], "y": [20.0, 22.0], "zinc": [1022, 1141]})
PLOTS = pd.DataFrame(
    {
        "plot": ["1.1", "1.10", "007"],
        "block": pd.Categorical(["II", "I", "II"]),
        "n": [100, 120, 90],
        "h": [5.2, np.nan, 6.1],
    }
)


@pytest.mark.parametrize(
    "text",
    [
        "id,location,h\np1,39.191;-96.584,81,\np2,39.192;-96.585,79\n",
        "id,location,h\np1,39.191;-96.584,81\np2,39.192;-96.585,79,\n",
        "id,location,h\np1,39.191;-96.584,81,\np2,39.192;-96.585,79,\n",
        "id,location,7\np1,39.191;-96.584,81\np2,39.192;-96.585,79\n",
        '"id","location","7"\n"p1","39.191;-96.584","81",\n"p2","39.192;-96.585","79"\n',
        '"id" "location" "h"\n"p1" "39.191;-96.584" 81\n"p2" "39.192;-96.585" 79\n',
    ],
)
def test_a_mark_that_the_names_lack_is_no_separator(text, read):
    table = read(text)
    assert list(table)[:2] == ["id", "location"]
    assert table.to_numpy().tolist() == [["p1", "39.191;-96.584", 81], ["p2", "39.192;-96.585", 79]]


def test_a_trait_that_is_named_by_a_number(read):
    table = read("id,location,h,7\np1,39.191;-96.584,81,2\np2,39.192;-96.585,79,3\n")
    assert list(table) == ["id", "location", "h", "7"]
    assert len(table) == 2


@pytest.mark.parametrize("sep", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize("fill", [False, True])
def test_row_names_are_read_as_from_write_csv(sep, quote, fill, read):
    text = '"x" "yield"\n"1" 1.5 5.2\n"2" 2.5 4.8\n'
    expected = read('"",' + text.replace(" ", ","))
    assert_frame_equal(read(text.replace(" ", sep).replace('"', quote), fill=fill), expected)
    assert list(expected) == ["column_1", "x", "yield"]


def test_row_names_beside_one_column_or_text_with_commas(read):
    assert read('"x"\n"1" 150\n"2" 250\n').x.tolist() == [150, 250]
    assert read('"v" "z"\n"a" "b, c" 1,5\n"d" "e, f" 2,5\n').z.tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    "text",
    [
        "plot,yield\n1,5,2\n2,4,8\n",
        "plot,kg\nA,1,234.5\nB,2,100.5\n",
        "plot,site\nA,Lincoln, NE\nB,Ames, IA\n",
        "x\tyield\nA\t1.5\t5.2\nA\t2.5\t4.8\n",
        "x\tyield\n0.5\t1.5\t5.2\n0.7\t2.5\t4.8\n",
    ],
)
def test_other_rows_with_one_cell_more_are_refused(text, read):
    with pytest.raises(sr.InputError, match="Line 2 has 3 cells"):
        read(text)


@pytest.mark.parametrize(
    "head",
    [
        "Soil survey\n3\nx\ny\nzinc\n",
        "Soil survey, 1990; topsoil\n  3  2 1 1\nx         m\ny         m\nzinc      ppm\n",
        "\n3\nx\ny\nzinc\n",
    ],
)
@pytest.mark.parametrize("copies", [1, 300])
def test_gslib(head, copies, read):
    table = read(head + "10.0 20.0 1022\n  11.5\t22.0  1141\n" * copies)
    assert_frame_equal(table, pd.concat([SURVEY] * copies, ignore_index=True))


def test_gslib_that_is_cut_short_and_a_column_that_resembles_it(read):
    with pytest.raises(sr.InputError, match="Line 7 has 2 cells"):
        read("Soil\n3\nx\ny\nzinc\n10.0 20.0 1022\n11.5 22")
    assert read("id\n1\nA2\n3\nB4\nC5\n").id.tolist() == ["1", "A2", "3", "B4", "C5"]


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(version, tmp_path):
    table = PLOTS.assign(sown=pd.to_datetime(["2024-04-15"] * 3).as_unit("us"))
    stored = table.astype({"h": "float32"}).assign(n=np.int8([100, 20, 90]))
    labels = {"n": {100: "all"}}
    stored.to_stata(
        path := tmp_path / "a.dta", write_index=False, version=version, value_labels=labels
    )
    assert_frame_equal(sr.read_table(path), table.assign(n=[100, 20, 90]), check_exact=True)


def test_spss(tmp_path):
    labels = {"block": {1: "I", 2: "II"}, "n": {90: "few"}}
    pyreadstat.write_sav(
        PLOTS.assign(block=[2, 1, 2]), str(path := tmp_path / "a.sav"), variable_value_labels=labels
    )
    assert_frame_equal(sr.read_table(path), PLOTS.astype({"n": float}))


def for_r(table):
    table = table.astype({"plot": "string[python]", "n": "Int32"})
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


@pytest.mark.parametrize("compression", ["gzip", "xz", None])
def test_r(compression, tmp_path):
    rdata.write_rds(path := tmp_path / "a.rds", for_r(PLOTS), compression=compression)
    assert_frame_equal(sr.read_table(path), PLOTS)
    objects = {"plots": for_r(PLOTS), "few": for_r(PLOTS[:2]), "k": 3.0}
    rdata.write_rda(path := tmp_path / "a.RData", objects, compression=compression)
    with pytest.raises(sr.InputError, match="'plots', 'few'.*layer="):
        sr.read_table(path)
    assert_frame_equal(sr.read_table(path, layer="plots"), PLOTS)


def test_dates_and_tibbles_of_r(tmp_path):
    def words(*texts):
        return f"16 {len(texts)} " + "".join(f"262153 {len(text)} {text} " for text in texts)

    def attribute(name, value):
        return f"1026 1 262153 {len(name)} {name} {value} "

    dates = f"782 2 19828 NA {attribute('class', words('Date'))} 254"
    about = attribute("names", words("sown")) + attribute("row.names", "13 2 NA -2")
    about += attribute("class", words("tbl_df", "tbl", "data.frame"))
    text = f"A 2 262913 131840 787 1 {dates} {about} 254"
    (path := tmp_path / "a.rds").write_text("\n".join(text.split()) + "\n")
    assert sr.read_table(path).sown.tolist() == [pd.Timestamp("2024-04-15"), pd.NaT]


def test_a_file_of_r_with_no_table(tmp_path):
    rdata.write_rds(path := tmp_path / "a.rds", np.arange(3.0))
    with pytest.raises(sr.InputError, match="no data frame.*write.csv"):
        sr.read_table(path)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"X\n\0\0\0\3", r"of R\..*write.csv.*spatreg\[r\]"),
        (b"RDB3\nB\n\3\0\0\0", r"of R\..*write.csv"),
        (b"RDX3\nX\n\0\0\0\3", r"of R\..*write.csv"),
        (b"$FL2@(#) SPSS", r"of SPSS\..*CSV.*spatreg\[spss\]"),
        (bytes(12) + b"\xc2\xea\x81\x60", "SAS data set.*CSV"),
        (b"%PDF-1.7\n\0", "PDF document"),
        (b"ARROW1\0\0", "Feather.*Parquet"),
    ],
)
def test_a_form_that_cannot_be_read_here_is_named(start, message, read, monkeypatch):
    for module in ("rdata", "pyreadstat"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(sr.InputError, match=message) as caught:
        read(start + bytes(50))
    assert "damaged" not in str(caught.value)


def test_the_attributes_of_a_shapefile_alone(tmp_path):
    sr.datasets.load("meuse", geometry=True)[["zinc", "geometry"]].to_file(tmp_path / "a.shp")
    assert sr.read_table((tmp_path / "a.dbf").rename(tmp_path / "b.dbf")).zinc[0] == 1022


@pytest.mark.parametrize(
    "text",
    [
        "id,x,yield\np1,1.5,5.2,9\np2,2.5,4.8,7\n",
        "plot,x,yield\n1,1.5,5.2,9\n2,2.5,4.8,7\n",
        "variety,x,yield\nA,1.5,5.2,ok\nB,2.5,4.8,lodged\n",
    ],
)
def test_an_unnamed_last_column_moves_no_name(text, read):
    table = read(text, fill=True)
    assert list(table)[1:] == ["x", "yield", "column_4"]
    assert table["yield"].tolist() == [5.2, 4.8]
    with pytest.raises(sr.InputError, match="Line 2 has 4 cells"):
        read(text)


@pytest.mark.parametrize("fill", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        "variety yield\nRed Fife 5.2\nGolden Drop 4.8\n",
        "year n yield\n2001 3 1 5.2\n2002 4 1 4.8\n",
    ],
)
def test_doubtful_row_names_warn(text, fill, read):
    with pytest.warns(sr.FitWarning, match="taken for row names"):
        assert read(text, fill=fill)["yield"].tolist() == [5.2, 4.8]


def test_row_names_with_semicolons_and_decimal_commas(read):
    table = read("x;y;n\np1;10,5;5,2;7\np2;11,5;4,8;9\np3;12,5;4,1;3\n")
    assert list(table) == ["column_1", "x", "y", "n"]
    assert table.x.tolist() == [10.5, 11.5, 12.5]


@pytest.mark.parametrize("rows", ["1,5,2\n2,4,8\n", "A,5.2\nB,4,8\nC,6\n"])
def test_fill_does_not_hide_a_decimal_comma(rows, read):
    with pytest.warns(sr.FitWarning, match="its comma has cut in two"):
        read("plot,yield\n" + rows, fill=True)


def test_fill_takes_a_remark_past_the_last_name(read):
    assert read("plot,n\n1,5\n2,4,lodged\n3,6\n", fill=True).n.tolist() == [5, 4, 6]


def test_classes_with_an_open_end_are_no_detection_limits(read):
    ages = ["<1", "1", "2", "3+"] * 3
    assert read("age\n" + "\n".join(ages)).age.tolist() == ages
