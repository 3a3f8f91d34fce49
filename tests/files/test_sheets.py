"""A workbook with a sheet for each site reads as the one table that it stands for."""

import openpyxl
import pandas as pd
import pytest

import spatreg as sr


@pytest.fixture
def book(tmp_path):
    sheets = {
        "Notes": [["* is a lost plot"]],
        "North": [
            ["Wheat"],
            ["Variety", "Rep", "Yield"],
            [101, 1, 5.5],
            [102, 1, "*"],
            [101, 2, 6],
        ],
        "South": [["yield ", "REP", "variety"], [7.5, 1, "Ares"], [8, 1, 101], [7, 2, "Ares"]],
        "Summary": [["Variety", "Rank"], ["Ares", 1], [101, 2]],
        "West": [["Variety", "Rep", "Yield (kg)"], ["Ares", 1, 7100], ["Bor", 1, 6900]],
    }
    workbook = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    workbook.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


@pytest.mark.parametrize("sheet", [["North", "south"], "North, South", [3, 4]])
def test_sheets_are_matched_by_column_name_and_typed_together(book, sheet):
    table = sr.read_table(book, sheet=sheet, text="Variety")
    expected = {
        "Variety": ["101", "102", "101", "Ares", "101", "Ares"],
        "Rep": [1, 1, 2] * 2,
        "Yield": [5.5, None, 6, 7.5, 8, 7],
        "sheet": ["North"] * 3 + ["South"] * 3,
    }
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected), check_dtype=False)


def test_all_sheets_leave_out_a_summary_and_tell_of_another_unit(book):
    with pytest.raises(sr.InputError, match="say sheet='all'"):
        sr.read_table(book)
    with pytest.warns(sr.FitWarning) as caught:
        table = sr.read_table(book, sheet="all", text="Variety")
    said = " ".join(str(each.message) for each in caught)
    assert "Left out 'Summary'" in said and "'Yield' is not on 'West'" in said
    assert table["sheet"].unique().tolist() == ["North", "South", "West"]


def test_a_message_names_its_sheet(book):
    with pytest.raises(sr.InputError, match="Sheet 'Notes'"):
        sr.read_table(book, sheet=["North", "Notes"])


def test_a_response_with_its_unit_is_pointed_to_backticks():
    plots = pd.DataFrame({"Yield (t/ha)": [1.0, 2, 4], "n": [1, 2, 3]})
    with pytest.raises(sr.InputError, match=r"Write `Yield \(t/ha\)`, in backticks"):
        sr.OLS("Yield (t/ha) ~ n").fit(plots)
