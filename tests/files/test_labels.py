"""Two labels never become one, and a merged cell holds for each of its rows."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import spatreg as sr

FAMILIES = ["1.1", "1.10", "1.2", "1.20"]
TRIAL = [
    ["Wheat", None, None],
    ["block", "rep", "h"],
    ["I", 1, 5.5],
    [None, None, 6.5],
    [None, 2, 7.5],
    ["II", None, 8.5],
    [None, 3, None],
    [None, 4, 9.5],
]
#: First and last row, and first and last column, from 0.
MERGED = [(0, 0, 0, 2), (2, 4, 0, 0), (5, 7, 0, 0), (2, 3, 1, 1)]


def xlsx(path, rows, merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for top, bottom, left, right in merged:
        book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(path)


def xls(path, rows, merged):
    sheet = (book := xlwt.Workbook()).add_sheet("plots", cell_overwrite_ok=True)
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    for top, bottom, left, right in merged:
        sheet.write_merge(top, bottom, left, right, rows[top][left])
    book.save(path)


def ods(path, rows, merged):
    spans = {(top, left): bottom - top + 1 for top, bottom, left, _ in merged}

    def cell(i, j, value):
        kind = "string" if isinstance(value, str) else f'float" office:value="{value}'
        if value is None:
            return "<table:table-cell/>"
        return (
            f'<table:table-cell table:number-rows-spanned="{spans.get((i, j), 1)}" '
            f'office:value-type="{kind}"><text:p>{value}</text:p></table:table-cell>'
        )

    lines = ("".join(cell(i, j, v) for j, v in enumerate(row)) for i, row in enumerate(rows))
    body = "".join(f"<table:table-row>{line}</table:table-row>" for line in lines)
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="plots">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )


@pytest.fixture(params=[xlsx, xls, ods])
def sheet(request, tmp_path):
    def sheet(rows, merged=(), **options):
        request.param(path := tmp_path / f"a.{request.param.__name__}", rows, merged)
        return sr.read_table(path, **options)

    return sheet


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (FAMILIES, FAMILIES),
        ([1.1, "1.10", 1.2, "1.20"], FAMILIES),
        (["007", "012"], ["007", "012"]),
        (["5.20", "4.85"], [5.2, 4.85]),
        (["5.20", 5.2, 4.85], [5.2, 5.2, 4.85]),
        ([1.234, "a", "b"], ["1.234", "a", "b"]),
    ],
)
def test_cells_stored_as_text(cells, expected, sheet):
    assert sheet([["id", "h"], *([cell, 1.5] for cell in cells)]).id.tolist() == expected


def test_a_stored_number_is_a_label_as_it_is_shown(sheet):
    assert sheet([["id", "h"], [1.234, 1], [2, 1]], text="id").id.tolist() == ["1.234", "2"]


def test_a_mark_for_missing_values_leaves_stored_labels_alone(tmp_path):
    path = sr.write_table(pd.DataFrame({"family": FAMILIES}), tmp_path / "a.parquet")
    assert sr.read_table(path, missing=-9999).family.tolist() == FAMILIES


def test_each_row_of_a_merged_range_gets_its_value(sheet):
    with pytest.warns(sr.FitWarning, match="columns 'block', 'rep', each row") as caught:
        table = sheet(TRIAL, MERGED)
    assert len(caught) == 1
    assert table.block.tolist() == ["I"] * 3 + ["II"] * 3
    np.testing.assert_array_equal(table.rep, [1, 1, 2, np.nan, 3, 4])
    assert table.h.isna().sum() == 1
    assert sheet(TRIAL, MERGED, text=["block", "rep"]).rep[1] == "1"


def test_merged_cells_beside_a_margin(sheet):
    rows = [[None, *row] for row in TRIAL]
    with pytest.warns(sr.FitWarning, match="column 'block'"):
        assert sheet(rows, [(2, 4, 1, 1)]).block.count() == 4


def test_a_merged_title_and_unmerged_gaps_stay(sheet):
    table = sheet([TRIAL[0], [None] * 3, *TRIAL[1:]], [(0, 1, 0, 2)])
    assert list(table) == TRIAL[1]
    assert table.block.count() == 2
