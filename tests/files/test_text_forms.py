"""Delimited text as people save it: the clean file's table, or a message with the way out."""

import bz2
import codecs
import gzip
import lzma
import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import spatreg as sr

CLEAN = """plot,variety,sown,x,yield
007,Müller,1987-06-03,-91.404,35.25
008,ARAPAHOE,1987-06-14,1234.5,
010,Gôlô 2,1987-07-25,0.5,7.0
011,None,1987-08-01,12.0,49.4286
"""
TABLE = pd.DataFrame(
    {
        "plot": ["007", "008", "010", "011"],
        "variety": ["Müller", "ARAPAHOE", "Gôlô 2", "None"],
        "sown": pd.to_datetime(["1987-06-03", "1987-06-14", "1987-07-25", "1987-08-01"]).as_unit(
            "us"
        ),
        "x": [-91.404, 1234.5, 0.5, 12.0],
        "yield": [35.25, np.nan, 7.0, 49.4286],
    }
)
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
QUOTED = re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN)


def dated(form):
    return re.sub(r"1987-\d\d-\d\d", lambda day: pd.Timestamp(day[0]).strftime(form), CLEAN)


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{f"unmarked {name}": CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be")},
    "unicode text": codecs.BOM_UTF16_LE + CLEAN.replace(",", "\t").encode("utf-16-le"),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    **{f"separator {sep!r}": CLEAN.replace(",", sep) for sep in (";", "\t", "|", " , ")},
    "spaces": QUOTED.replace(",\n", ",NA\n").replace(",", "   "),
    "declared separator": "sep=;\n" + EUROPEAN,
    "decimal commas": EUROPEAN,
    "quoted decimal commas": QUOTED.replace(".", ","),
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-91", "−91"),
    "quotes": QUOTED,
    "quotes after spaces": QUOTED.replace(",", ", "),
    "title": "Wheat trial\n\n" + CLEAN,
    "padded title": "Wheat trial,,,,\n,,,,\n" + CLEAN,
    "title with commas": "Wheat, 1987, north field\n" + EUROPEAN,
    "title as wide as the table": "Wheat, north, late, dry, by hand\n\n" + CLEAN,
    "title wider than the table": "Wheat, north, late, dry, by hand, checked\n" + CLEAN,
    "details": "Year,1987\nSite,Alliance\n# exported by hand\n" + CLEAN,
    "group names": "Plot,,,Measured,\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "closing remark": CLEAN + "\nSource: the field book\n",
    "empty rows": HEADER + "\n" + ROWS[0] + ",,,,\n  \n" + "".join(ROWS[1:]) + ",,,,\n\n",
    "repeated header": HEADER + ROWS[0] + HEADER + "".join(ROWS[1:]),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "empty last column without a header": HEADER + "".join(ROWS).replace("\n", ",\n"),
    **{f"missing as {m}": CLEAN.replace(",\n", f",{m}\n") for m in ("NA", ".", "*", " n/a", "-")},
    **{
        f"dates as {form}": dated(form)
        for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%d-%b-%y")
    },
    "dates in words": dated('"%B %d, %Y"'),
    "dates with midnight": dated("%m/%d/%y 12:00 AM"),
    **{each.__name__: each.compress(CLEAN.encode()) for each in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_clean_table(form, read):
    assert_frame_equal(read(SAME[form]), TABLE, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + ",,,m,t/ha\n" + "".join(ROWS), "line 2, which seems to hold units"),
        (CLEAN + "Total,,,1155.6,91.7\n", "line 6, labelled 'Total'"),
    ],
)
def test_units_and_totals_are_left_out_aloud(content, message, read):
    with pytest.warns(sr.FitWarning, match=message):
        assert_frame_equal(read(content), TABLE)


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ("d,z\n03/06/1987,1\n", "dayfirst=True", {"dayfirst": True}, pd.Timestamp("1987-06-03")),
        ("d,z\n03/06/1987,1\n", "'03/06/1987'", {"dayfirst": False}, pd.Timestamp("1987-03-06")),
        ("d,z\n1/2/10,1\n", "text='d'", {"text": "d"}, "1/2/10"),
        ("a;b\n1,234;1\n2,500;2\n", "decimal=','", {"decimal": ","}, 1.234),
        ("a;b\n1,234;1\n2,500;2\n", "'1,234'", {"decimal": "."}, 1234),
        ("a;b\n1.234;1\n2.500;2\n", "decimal='.'", {"decimal": "."}, 1.234),
        ("a;b\n1.234;1\n2.500;2\n", "'1.234'", {"decimal": ","}, 1234),
        ("a,b,c\n1,2\n3,4,5\n6,7,8\n", "Line 2 has 2 cells.*fill=True", {"fill": True}, 1),
        ("1.5,2\n3,4\n", "header=0", {"header": 0, "names": ["a", "b"]}, 1.5),
        ("400,410\n3,4\n", "header=1", {"header": 1}, 3),
        ("a,a\n1,2\n", "Several columns are named 'a'", {"names": ["a", "b"]}, 1),
        ("v,z\nЗеди,1\n".encode("cp1251"), "encoding='cp1251'", {"encoding": "cp1251"}, "Зеди"),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(content, message, options, first, read):
    with pytest.raises(sr.InputError, match=message):
        read(content)
    assert read(content, **options).iloc[0, 0] == first


def test_a_guessed_code_page_is_shown(read):
    content = "town,z\nPlzeň,1\n".encode("cp1250")
    with pytest.warns(sr.FitWarning, match="read as cp1252, which gives 'Plzeò'"):
        read(content)
    assert read(content, encoding="cp1250").town[0] == "Plzeň"


def test_thousands_that_follow_from_another_column_are_shown(read):
    with pytest.warns(sr.FitWarning, match="'1.022' was read as a whole number"):
        assert read("zinc;om\n1.022;13,6\n640;14\n").zinc.tolist() == [1022, 640]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        (CLEAN[:-22], "Line 5 has 3 cells.*cut short"),
        (CLEAN.replace("35.25", "35,25"), "Line 2 has 6 cells"),
        ("a,b\n1,2,5\n3,4,5\n", "Line 2 has 3 cells"),
        ('a,b\n1,"p\n2,q\n3,r\n', "Line 2 opens a quotation mark"),
        ('a,b\n1,"p\n2,"q\n3,r\n', "Line 2 opens a quotation mark"),
        ('a,b\n1,p\n2,"q', "Line 3 opens a quotation mark"),
        (CLEAN.replace("1234", "\0\0\0\0"), "Line 3 holds the control byte"),
        (CLEAN.encode().replace("ü".encode(), b"\xfc"), "Line 2 has bytes that are not UTF-8"),
        ("<!DOCTYPE html>\n<p>Not found</p>\n", "not a table"),
    ],
)
def test_a_broken_file_is_refused_with_its_line(content, message, read):
    with pytest.raises(sr.InputError, match=f"plots.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize("cell", ["<0.1", "#DIV/0!", "3,5 t"])
def test_a_stray_cell_is_named_by_the_reader_and_by_the_model(cell, read):
    rows = [f"{i};{i},25" for i in range(12)]
    rows[4] = f"4;{cell}"
    with pytest.warns(
        sr.FitWarning, match=f"'z' seems to hold numbers, but has '{cell}' in line 6"
    ):
        table = read("x;z\n" + "\n".join(rows))
    with pytest.raises(sr.InputError, match=f"has '{cell}' in row 4"):
        sr.OLS("x ~ z").fit(table)


@pytest.mark.parametrize(
    "cells",
    [
        ["12", "007"],
        ["12345678901234567890", "1"],
        ["1-2-10", "1-2-11"],
        ["0x1F", "0x20"],
        ["12E3", "1E5"],
        ["T", "F"],
    ],
)
def test_ids_stay_text(cells, read):
    assert read("id,z\n" + "".join(f"{cell},1.5\n" for cell in cells)).id.tolist() == cells


@pytest.mark.parametrize("slip", ["CODY 2", "Cody 2.", "Cody2"])
def test_a_label_that_is_spelt_two_ways_is_pointed_out(slip, read):
    with pytest.warns(sr.FitWarning, match=f"has '{slip}' in line 3 and 'Cody 2' elsewhere"):
        assert read(f"v,z\nCody 2,1\n{slip},2\nCody 2,3\n").v[1] == slip


def test_the_table_can_be_changed(read):
    table = read("a,b,c,d,e\n1,1.5,2020-01-01,p,TRUE\n2,2.5,2020-01-02,q,FALSE\n")
    for place in range(5):
        table.iloc[0, place] = table.iloc[1, place]
    assert table.iloc[0].equals(table.iloc[1])


def test_an_id_far_down_a_long_file_stays_text(read):
    assert read("id,z\n" + "12,1\n" * 60_000 + "007,1\n").id.tolist()[-2:] == ["12", "007"]


def test_missing_and_text_overrule_the_defaults(read):
    table = read("land,z\nNA,-9999.0\nZA,2\n", text="LAND", missing=-9999)
    assert table.land.tolist() == ["NA", "ZA"]
    assert table.z.isna().tolist() == [True, False]


def test_odd_but_sound_layouts(read):
    assert read("z\n1,5\n2,25\n").z.tolist() == [1.5, 2.25]
    assert list(read(",x,y\n0,1.5,2\n1,2.5,3\n")) == ["column_1", "x", "y"]
    assert list(read("Yields\nplot,2019,2020\nA,1,2\nB,3,4\n")) == ["plot", "2019", "2020"]
    assert len(read("v,a,b\nA,NA,*\nB,1,2\nC,3,4\nD,5,6\n")) == 4
    assert read("v,a\nTotal,1\nB,2\nMean,3\n", footer=0).v.tolist() == ["Total", "B", "Mean"]
    assert read("wet,z\nTRUE,1\nfalse,2\n").wet.tolist() == [True, False]
    zoned = read("t,z\n2020-01-01T01:00+01:00,1\n2020-01-01T00:00Z,2\n").t
    assert zoned.tolist() == [pd.Timestamp("2020-01-01", tz="UTC")] * 2


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["31931", "31932"], "serial number for 1987-06-03"),
        (["1987-02-28", "1987-02-30"], "line 3"),
    ],
)
def test_doubtful_dates_are_pointed_out(cells, message, read):
    with pytest.warns(sr.FitWarning, match=message):
        read("date,z\n" + "".join(f"{cell},1\n" for cell in cells))


def test_only_local_files_are_read(tmp_path):
    (tmp_path / "plots.csv").write_text(CLEAN, encoding="utf-8")
    cases = {
        "file:///plots.csv": "not a local file",
        tmp_path / "plot.csv": "Did you mean 'plots.csv'",
        tmp_path: "folder",
        3: "must name a file",
    }
    for path, message in cases.items():
        with pytest.raises(sr.InputError, match=message):
            sr.read_table(path)


@pytest.mark.parametrize("last", ["oat", " oat ", "NA", "None", "Müller", "", "'=1+1"])
def test_the_shortcut_for_long_columns_of_labels_changes_nothing(last, read, monkeypatch):
    text = "crop,z\n" + "rye,1\nwinter wheat,2\n" * 15 + f"{last},3\n"
    expected = read(text)
    monkeypatch.setattr("spatreg.data.files.kinds._LONG", 0)
    pd.testing.assert_frame_equal(read(text), expected)


def test_a_column_with_both_decimal_marks_is_read_cell_by_cell(read):
    text, values = "plot;z\n1;92,5\n2;242.3\n3;7\n4;\n5;1.25\n", [92.5, 242.3, 7, -1, 1.25]
    with pytest.warns(sr.FitWarning, match="'92,5' in line 2 as 92.5"):
        assert read(text).z.fillna(-1).tolist() == values
    assert read(text, decimal=",").z.fillna(-1).tolist() == values
    with pytest.warns(sr.FitWarning, match="has 'n.m.' in line 7, so"):
        read(text + "6;n.m.\n")
    with pytest.warns(sr.FitWarning, match="'1,234' in line 7 may have decimals"):
        assert read(text + "6;1,234\n").z[5] == "1,234"
    assert read(text + "6;1,234\n", decimal=",").z[5] == 1.234


def test_a_stored_number_among_typed_commas_keeps_its_point(tmp_path):
    pd.DataFrame({"plot": [1, 2, 3], "z": [62.675, "62,5", "61,25"]}).to_excel(
        tmp_path / "plots.xlsx", index=False
    )
    assert sr.read_table(tmp_path / "plots.xlsx", decimal=",").z.tolist() == [62.675, 62.5, 61.25]


def test_thousands_that_dwarf_the_other_cells_are_in_doubt(read):
    text = "plot;z\n1;5.25\n2;4.5\n3;5,125\n"
    with pytest.warns(sr.FitWarning, match="'5,125' in line 4, which was read as 5125"):
        read(text)
    assert read(text, decimal=",").z.tolist() == [5.25, 4.5, 5.125]
    assert read(text, decimal=".").z.tolist() == [5.25, 4.5, 5125]
    assert read("plot;z\n1;950.5\n2;1,234\n").z.tolist() == [950.5, 1234]
    assert read("plot;z\n1;2,000.5\n2;1,234\n", decimal=",").z.tolist() == [2000.5, 1234]


@pytest.mark.parametrize(
    ("typed", "decimal", "words"),
    [("5,125", None, "read as 5125"), ("5.125", ",", "read as a decimal one")],
)
def test_stored_numbers_do_not_settle_the_mark_of_a_typed_one(tmp_path, typed, decimal, words):
    pd.DataFrame({"plot": [1, 2, 3], "z": [400.5, 6.125, typed]}).to_excel(
        path := tmp_path / "plots.xlsx", index=False
    )
    with pytest.warns(sr.FitWarning, match=f"'{typed}' in line 4.*{words}"):
        sr.read_table(path, decimal=decimal)
    assert sr.read_table(path, decimal=typed[1]).z.tolist() == [400.5, 6.125, 5.125]


def test_decimals_in_groups_are_not_taken_for_millions(read):
    with pytest.warns(sr.FitWarning, match="'1,234 567' in line 2"):
        assert read("plot;z\n1;1,234 567\n2;2\n3;3\n4;4\n5;5\n").z[0] == "1,234 567"


def test_only_the_stray_cell_is_blamed_in_a_column_with_both_marks(read):
    with pytest.warns(sr.FitWarning, match="'lost'"):
        table = read("a;z\n1;1,5\n2;2.5\n3;3.5\n4;4.5\n5;5,5\n6;lost\n")
    assert table.z.tolist() == ["1.5", "2.5", "3.5", "4.5", "5.5", "lost"]
