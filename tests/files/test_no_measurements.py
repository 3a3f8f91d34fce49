"""Cells and rows that are probably no observations are pointed out, and sound ones are not."""

import geopandas
import numpy as np
import pandas as pd
import pytest

import spatreg as sr

VARIETIES = "variety,yield\nA,5.2\nB,4.8\nC,6.1\n"
FORMS = ["csv", "xlsx", "parquet", "gpkg", "geojson"]


def column(name, cells):
    return f"plot,{name}\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells, 1))


def written(folder, suffix, **columns):
    table = pd.DataFrame(columns).assign(h=1.5)
    if suffix in ("gpkg", "geojson"):
        points = geopandas.points_from_xy(table.h, table.h)
        table = geopandas.GeoDataFrame(table, geometry=points, crs=4326)
    return sr.write_table(table, folder / f"a.{suffix}")


@pytest.mark.parametrize("suffix", FORMS)
@pytest.mark.parametrize("code", ["-9999", "-999", "-99", "9999", "-32768", "-3.4e38"])
def test_a_code_for_missing_values_is_kept_and_named(code, suffix, tmp_path):
    path = written(tmp_path, suffix, ph=[5.2, float(code), 6.1])
    with pytest.warns(sr.FitWarning, match=f"'ph' has {code},.* missing={code}"):
        assert sr.read_table(path).ph[1] == float(code)
    np.testing.assert_array_equal(sr.read_table(path, missing=code).ph, [5.2, np.nan, 6.1])


@pytest.mark.parametrize(("stored", "code"), [(np.finfo("f").min, "-3.4e38"), (-999.9, "-999.9")])
def test_the_advice_works_in_single_precision(stored, code, tmp_path):
    path = written(tmp_path, "parquet", ph=np.float32([5.2, stored, 6.1]))
    with pytest.warns(sr.FitWarning, match=f"missing={code}"):
        sr.read_table(path)
    assert sr.read_table(path, missing=code).ph.count() == 2


def test_a_code_that_is_the_only_negative_value(read, meuse):
    with pytest.warns(sr.FitWarning, match="'zinc' has -99"):
        read(column("zinc", [*meuse.zinc, -99]))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("lon", [-96.58, -96.59, -99]),
        ("east", [-80, -99, -120]),
        ("lon", [5.5, 12, 140, -99]),
        ("offset", [-99, 0, 99, 198]),
        ("kg", [7400, 9999, 8100]),
        ("depth", [-99, -99]),
    ],
)
def test_a_code_among_like_values_is_a_measurement(name, cells, read):
    assert read(column(name, cells))[name].tolist() == cells


@pytest.mark.parametrize(
    "block",
    [
        "Mean,5.4\nSD,0.7",
        "Trial mean,5.4\nLSD (0.05),0.6\nCV %,12.4",
        "Mean,5.4\nMin,4.8\nMax,6.1",
        "Min,4.8\nMax,6.1",
        "SD,0.7\nMean,5.4",
        "LSD 5%,0.6",
        "CV %,12%",
        "Grand Mean,5.4\nLSD (0.05),ns\nC.V. (%),12.4",
        "Mean,5.4\nReplicates,4\nLSD,0.6",
        "Total,16.1\nSource: station records",
        "Total,16.1\nSource: station records,",
        "\nMean,5.4\nSD,0.7\n\nSource: station records",
    ],
)
@pytest.mark.parametrize("european", [False, True])
def test_a_closing_block_is_left_out_whole(block, european, read):
    text = f"{VARIETIES}{block}\n"
    with pytest.warns(sr.FitWarning, match="Left out lines? [56].*footer=0") as caught:
        table = read(
            text.replace(",", ";").replace(".", ",") if european and "C.V" not in text else text
        )
    assert len(caught) == 1
    assert table.to_dict("list") == {"variety": list("ABC"), "yield": [5.2, 4.8, 6.1]}


@pytest.mark.parametrize(
    "rows", ["Max,5.5", "Max,6.1", "Min,5.0\nMax,5.9", "SD,5.0\nSE,5.9", "Mean,7.5\nD,5.1", ",5.5"]
)
def test_last_rows_that_only_look_like_a_summary_stay(rows, read):
    assert len(read(f"{VARIETIES}{rows}\n")) == 4 + rows.count("\n")


def test_a_variety_named_max_above_the_mean_stays(read):
    with pytest.warns(sr.FitWarning, match="Left out line 6,"):
        assert read(f"{VARIETIES}Max,5.5\nMean,5.4\n").variety.tolist() == [*"ABC", "Max"]


def test_subtotals_are_named_and_the_rows_between_them_stay(read):
    with pytest.warns(sr.FitWarning) as caught:
        table = read(f"{VARIETIES}Subtotal,16.1\nD,5.0\nTotal,21.1\n")
    assert table.variety.tolist() == [*"ABC", "Subtotal", "D"]
    assert "Line 5 is labelled 'Subtotal'" in str(caught[1].message)


@pytest.mark.parametrize(
    "text", [f"{VARIETIES},16.1\n", "plot,ph,kg\n1,5.2,10\n2,4.8,12\n3,6.1,15\n,5.4,37\n"]
)
def test_a_sum_with_no_label_is_named(text, read):
    with pytest.warns(sr.FitWarning, match="Line 5 has no label.*footer=1"):
        assert len(read(text)) == 4
    assert [len(read(text, footer=rows)) for rows in (0, 1)] == [4, 3]


@pytest.mark.parametrize("suffix", FORMS)
@pytest.mark.parametrize("mark", ["ND", "n.d.", "BDL", "<LOD", "<0.5"])
@pytest.mark.parametrize("marks", [1, 3, 90])
def test_marks_of_a_detection_limit_are_named_in_any_share(mark, marks, suffix, tmp_path):
    cells = ["1.2", "0.8", "2.4", "3.1", "0.7", *[mark] * marks]
    with pytest.warns(sr.FitWarning, match=f"'cd'.*'{mark}'.*limit of detection.*missing="):
        assert sr.read_table(path := written(tmp_path, suffix, cd=cells)).cd.tolist() == cells
    assert sr.read_table(path, text="cd").cd.tolist() == cells
    assert sr.read_table(path, missing=mark).cd.sum() == pytest.approx(8.2)


@pytest.mark.parametrize(
    "cells", [["control", "0.5", "1.5"], ["ND", "SD", "MN"], ["<5", "5-9", "tall"]]
)
def test_labels_that_are_no_detection_limits(cells, read):
    assert read(column("dose", cells * 3)).dose.tolist() == cells * 3


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("date", [45397, "", 45401]),
        ("SowingDate", [45397, 45401]),
        ("DateSown", [45397, 45401]),
        ("Aussaatdatum", [45397, 45401]),
        ("date", ["2024-04-16", 45397]),
        ("sown", ["2024-04-16", "2024-04-17", 45397]),
        ("sown", [45397, 45398, 45399, 45400, "2024-04-16"]),
    ],
)
def test_serial_numbers_of_dates_are_named(name, cells, read):
    with pytest.warns(sr.FitWarning, match="45397 may be .* serial number for 2024-04-15"):
        read(column(name, cells))


@pytest.mark.parametrize("name", ["candidate", "Updates", "kg"])
def test_other_numbers_of_that_size_are_not(name, read):
    assert read(column(name, [45397, 45401]))[name].tolist() == [45397, 45401]


def test_tables_of_statistics_and_of_graded_levels_stay(read):
    assert len(read("stat,h\nn,12\nMean,5.4\nSD,0.7\n")) == 3
    assert len(read("dose,h\n" + "faible,1\nmoyenne,2\n" * 2)) == 4
    assert len(read("dose,h\n" + "Min,1\nMean,2\nMax,4\n" * 12)) == 36


def test_a_first_row_of_detection_marks_is_no_row_of_units(read):
    with pytest.warns(sr.FitWarning, match="limit of detection") as caught:
        assert len(read("site,cd,pb\nA,ND,<LOD\nB,1,2\nC,1.2,3\nD,0.8,4\n")) == 4
    assert len(caught) == 2


def test_a_mean_whose_label_is_in_a_later_column_is_named(read):
    text = "yield,variety\n5.2,A\n4.8,B\n6.1,C\n"
    with pytest.warns(sr.FitWarning, match="Line 5 is labelled 'Mean'"):
        read(text + "5.4,Mean\n")
    assert len(read(text + "7.4,Mean\n")) == 4


def test_a_code_below_values_of_either_sign(read):
    with pytest.warns(sr.FitWarning, match="'elev' has -999"):
        read(column("elev", [-5, -999, 640, 113]))
