"""Labels mean the same in every file of a run, and come back as they were written."""

import html
from pathlib import Path

import openpyxl
import pandas as pd
import pyogrio
import pytest

import spatreg as sr

FAMILIES = "family,h\n1.1,10\n1.1,11\n1.10,20\n1.10,21\nNA,30\nNA,31\n"
PREDICT = "predict a.csv -m ols --at new.csv"


def files(**texts):
    for name, text in texts.items():
        Path(f"{name}.csv").write_text(text, encoding="utf-8")


def test_a_declared_factor_is_read_alike_in_the_grid(run):
    files(a=FAMILIES, new="Family,k\n1.10,1\nNA,2\n1.1,3\n")
    result = run.json(f"{PREDICT} -f 'h ~ family' --factors family")
    assert [row["family"] for row in result] == ["1.10", "NA", "1.1"]
    assert [row["prediction"] for row in result] == pytest.approx([20.5, 30.5, 10.5])


def test_the_grid_need_not_have_every_factor(run):
    files(a="plot,x,h\n1,1,2\n2,2,4.1\n3,3,6\n", new="x\n2\n")
    assert run.csv(f"{PREDICT} -f 'h ~ x' --factors plot").prediction[0] == pytest.approx(12.1 / 3)


@pytest.mark.parametrize(
    ("data", "formula"), [(FAMILIES, "C(family)"), (FAMILIES.replace("NA", "local"), "family")]
)
def test_a_factor_that_is_not_declared_keeps_its_levels_apart(data, formula, run):
    files(a=data, new="family\n1.10\n")
    assert run.csv(f"{PREDICT} -f 'h ~ {formula}'").prediction[0] == pytest.approx(20.5)


def test_whole_levels_with_decimals_and_missing_ones_in_the_grid(run):
    files(a="soil,h\n1,10\n1,11\n2,20\n2,21\n", new="soil,k\n2.0,1\nNA,2\n")
    predicted = run.csv(f"{PREDICT} -f 'h ~ soil' --factors soil").prediction
    assert predicted[0] == pytest.approx(20.5)
    assert pd.isna(predicted[1])


ROWS = ["1.10,10.50,TRUE,1,NA,-1e-3", "1.1,11,FALSE,,EU,.5", "2,NA,NA,3,EU,+2", "3,9.0,TRUE,4,,1"]


@pytest.mark.parametrize("way", ["--out b.csv", "--out b.tsv", "--format csv"])
def test_folds_hands_the_cells_back_as_written(way, run):
    files(a="plot,h,wet,n,land,e\n" + "\n".join(ROWS))
    printed = run(f"folds a.csv --cv loo {way}").stdout
    text = printed if "format" in way else Path(way.split()[1]).read_text().replace("\t", ",")
    assert [line.rpartition(",")[0] for line in text.splitlines()[1:]] == ROWS


def test_predict_hands_the_grid_back_as_written(run):
    files(a="e,z\n1,2\n2,4.1\n3,6\n", new="plot,h,wet,n,land,e\n" + "\n".join(ROWS))
    run(f"{PREDICT} -f 'z ~ e' --out b.csv")
    assert [line.rsplit(",", 4)[0] for line in Path("b.csv").read_text().split()[1:]] == ROWS


def test_dates_are_iso_and_numbers_have_a_point(run):
    files(a="sown;h;kg\n14.04.2024;10,50;1.234,5\n15.04.2024;-;2,5\n")
    lines = run("folds a.csv --cv loo --format csv").stdout.split()
    assert lines[1:] == ["2024-04-14,10.50,1234.5,0", "2024-04-15,,2.5,1"]


def test_other_forms_keep_numbers_but_do_not_merge_labels(run):
    files(a="plot,h\n1.1,5.20\n1.10,4.85\n1.2,5.2\n")
    run("folds a.csv --cv loo --out b.parquet")
    table = pd.read_parquet("b.parquet")
    assert table["plot"].tolist() == ["1.1", "1.10", "1.2"]
    assert table.h.tolist() == [5.2, 4.85, 5.2]


def test_out_keeps_other_layers_and_spares_a_workbook(run):
    sr.datasets.load("meuse", geometry=True).to_file("farm.gpkg", layer="plots")
    run("folds soil.csv --coords x,y --crs EPSG:28992 --out farm.gpkg")
    assert {name for name, _ in pyogrio.list_layers("farm.gpkg")} == {"plots", "farm"}
    (book := openpyxl.Workbook()).active["A1"] = "=1+1"
    book.save("a.xlsx")
    assert "has the sheets 'Sheet'" in run.error("folds soil.csv --coords x,y --out a.xlsx")


def test_the_report_lists_each_warning_that_was_printed(run, meuse, grid):
    columns = ["x", "y", "zinc", "dist"]
    files(
        a=meuse[columns].to_csv(index=False) + "Mean,,469.7,0.24\n",
        new=grid[["x", "y"]][::20].to_csv(index=False) + "Total,1\n",
    )
    line = "compare a.csv -f 'zinc ~ dist' --coords x,y -m ols --target new.csv --report r.html"
    printed = [t[9:] for t in run(line).stderr.splitlines() if t.startswith("Warning: ")]
    page = html.unescape(Path("r.html").read_text(encoding="utf-8"))
    assert sum("Left out line" in text for text in printed) == 2
    assert [page.count(text) for text in printed] == [1] * len(printed)
    assert "No warnings" not in page


def test_a_grid_may_have_another_decimal_mark_and_stored_levels(run):
    files(a="dose,h\n0.5,10\n0.5,11\n2,20\n2,21\n", new="dose;k\n0,5;1\n2;2\n")
    pd.DataFrame({"dose": [0.5, 2]}).to_parquet("new.parquet")
    for grid in ("new.csv", "new.parquet"):
        result = run.csv(f"predict a.csv -m ols --at {grid} -f 'h ~ dose' --factors dose")
        assert result.prediction.tolist() == pytest.approx([10.5, 20.5])
