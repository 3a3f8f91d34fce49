"""Help, messages, names and output files, as a person at a terminal meets them."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import spatreg as sr
from spatreg.cli import main

SOIL = "soil.csv --formula 'zinc ~ dist' --coords x,y"


def test_help_loads_no_heavy_package():
    command = [sys.executable, "-X", "importtime", "-m", "spatreg", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"pandas", "sklearn", "numpy"}
    assert all(name in done.stdout for name in main.commands)


def test_version_and_examples(run):
    assert sr.__version__ in run("--version").stdout
    for name in set(main.commands) - {"demo"}:
        assert f"  spatreg {name} " in run(f"{name} --help").stdout.partition("Examples:")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit soil.csv --coords x,y", "Missing option '--formula'"),
        (f"fit {SOIL} --format xml", "'xml' is not one of"),
        ("fit soils.csv -f 'a ~ b'", "Did you mean 'soil.csv'"),
        ("fit soil.csv -f 'zinc ~ dsit' --coords x,y", "Did you mean 'dist'"),
        ("fit soil.csv -f 'zinc ~ dist'", "--coords x,y"),
        ("fit trial.csv -f 'yield ~ variety + (1|block)' -m ols", "GLS"),
        ("fit trial.csv -f 'block ~ x' -m ols", "declare a factor with --factors"),
        ("fit trial.csv -f yield -m ols", "Error: Give a formula with a response"),
        (f"fit {SOIL} --model krigging", "Did you mean 'kriging'"),
        (f"fit {SOIL} --model ols --k 3", "--k is for knn"),
        (f"fit {SOIL} --covariance 'ar1(x) *'", "cannot be read"),
        (f"fit {SOIL} --covariance 'matern(nu=1)'", "no setting 'nu'"),
        (f"fit {SOIL} --crs nowhere", "--crs 'nowhere'"),
        (f"fit {SOIL} --model knn --means soil", "no adjusted means"),
        (f"compare {SOIL} --cv knndm", "Give --target"),
        (f"compare {SOIL} --cv blocks", "Did you mean 'block'"),
        (f"compare {SOIL} --cv loo --n-splits 3", "has no effect on loo"),
        (f"compare {SOIL} --report nowhere/a.html", "Cannot write"),
        (f"compare {SOIL} --report a.csv --out a.csv", "Two results"),
        (f"predict {SOIL} --at grid.csv --out map.doc", "End it in"),
        (f"predict {SOIL} --at grid.csv --out map.tif", "need a raster"),
        (f"predict {SOIL} --at trial.csv --out map.csv", "no column 'dist'"),
        (f"predict {SOIL} --at grid.csv --out map.csv --by district", "--by names 'district'"),
        (f"predict {SOIL} --at grid.csv --model forest --total", "gives no totals"),
        (f"folds {SOIL} --n-splits 200 --out folds.csv", "Lower --n-splits to 155"),
    ],
)
def test_bad_input_gives_one_line_and_no_file(line, message, run):
    assert message in run.error(line)
    assert {path.name for path in Path().iterdir()} == {"soil.csv", "grid.csv", "trial.csv"}


def test_an_input_is_never_replaced(run):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    Path("twin.csv").hardlink_to("soil.csv")
    for line in (
        f"folds {SOIL} --out ./soil.csv",
        f"fit {SOIL} --out twin.csv",
        f"predict {SOIL} --at grid.csv --out grid.csv",
        f"compare {SOIL} --target grid.csv --report grid.csv",
    ):
        assert "is an input" in run.error(line)
    assert before == {path: path.read_bytes() for path in before}


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    Path("dist.tif").write_bytes(b"II*\0")
    for line in (f"predict {SOIL} --at dist.tif --out map.tif", f"folds {SOIL} --target dist.tif"):
        assert "pip install 'spatreg[raster]'" in run.error(line)


def test_names_match_in_any_case(run):
    line = "predict soil.csv -f 'log(zinc) ~ river dist' --coords x,y --at grid.csv -m ols"
    for name, spell in {"soil.csv": str.upper, "grid.csv": " {} ".format}.items():
        table = pd.read_csv(name).rename(columns={"dist": "river dist"})
        table.rename(columns=spell).to_csv(name, index=False)
    expected = (
        sr.OLS("log(zinc) ~ dist")
        .fit(sr.datasets.load("meuse"))
        .predict(table.assign(dist=table["river dist"]))
    )
    assert run.csv(line).prediction.to_numpy() == pytest.approx(expected)


def test_a_name_that_fits_two_columns_is_refused(run):
    pd.read_csv("soil.csv").assign(ZINC=1).to_csv("soil.csv", index=False)
    assert "could be the column 'zinc', 'ZINC'" in run.error("fit soil.csv -f 'Zinc ~ 1' -m ols")
    assert run.csv("fit soil.csv -f 'zinc ~ 1' -m ols").estimate[0] > 100


def test_messages_name_options_and_lines_of_the_file(run):
    Path("a.csv").write_text(
        "Trial\nday,z\n03/06/1987,1\n04/06/1987,\n05/06/1987,4\n06/06/1987,4\n"
    )
    assert "--day-first or --month-first" in run.error("fit a.csv -f 'z ~ day' -m ols")
    result = run("fit a.csv -f 'z ~ day' -m ols --day-first")
    assert result.stderr == "Warning: Dropped 1 of 4 rows with a missing value in 'z': row 4.\n"


def test_a_variety_named_like_a_formula_stays_text(run, wheat):
    wheat.replace({"BRULE": "=1+1", "CODY": "\x1b[2J"}).to_csv("trial.csv", index=False)
    line = "fit trial.csv -f 'yield ~ variety' -m ols --means variety"
    assert "'=1+1" in run.csv(line).variety.tolist()
    assert "=1+1" in [row["variety"] for row in run.json(line)["means"]]
    assert r"\x1b[2J" in run(line).stdout
