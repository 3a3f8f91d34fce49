import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatreg as sr

ZINC = 'variogram soil.csv --formula "log(zinc) ~ 1" --coords x,y'


def test_the_variogram_and_its_model_are_those_of_kriging(run, meuse):
    found = run.json(ZINC)
    model = sr.Kriging("log(zinc) ~ 1", coords=("x", "y")).fit(meuse)
    bins, field = pd.DataFrame(found["variogram"]), model.covariance_
    pd.testing.assert_frame_equal(bins.drop(columns="fitted"), model.variogram_.table)
    assert found["nugget"] == pytest.approx(model.nugget_)
    assert found["covariance"]["range"] == pytest.approx(field.range)
    u = np.minimum(bins["distance"] / field.range, 1)
    np.testing.assert_allclose(bins["fitted"], model.nugget_ + field.psill * (1.5 * u - u**3 / 2))


def test_a_robust_variogram_by_direction(run, meuse):
    bins = run.csv(f"{ZINC} --directions 0,90 --robust --covariance none --plot v.svg")
    own = sr.variogram("log(zinc)", meuse, coords=("x", "y"), directions=[0, 90], robust=True)
    pd.testing.assert_frame_equal(bins, own.table, check_dtype=False)
    assert "<svg" in Path("v.svg").read_text()


def test_a_variogram_that_keeps_rising_draws_a_warning(run):
    assert "does not level off" in run("variogram soil.csv -f x --coords x,y").stderr


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--covariance 'ar1(x)'", "use spatreg fit"),
        ("--directions 45", "write 45.0"),
        ("--directions north", "angles"),
        ("--n-bins 0", "--n-bins must be"),
        ("--tolerance 10", "--directions"),
        ("--nugget -1", "--nugget must be"),
        ("--plot v.txt", ".png"),
    ],
)
def test_a_variogram_refuses(run, option, words):
    assert words in run.error(f"{ZINC} {option}")


def test_describe_finds_what_is_amiss_by_its_line(run):
    rows = [f"P{i};10,{i:02};59,{7 * i % 20:02};{i}5,5" for i in range(20)]
    rows += [rows[0], "Q;10,01;59,07;", "R;;59,10;3,5", "S;100,5;59,10;4,5"]
    Path("my plots.csv").write_text("\n".join(["plot;Lon;Lat;dry mass", *rows]))
    found = run.json("describe 'my plots.csv'")
    columns = pd.DataFrame(found["columns"]).set_index("column")
    assert columns["kind"].tolist() == ["label", "number", "number", "number"]
    assert columns["missing"].tolist() == [0, 1, 0, 1]
    assert (found["coords"], found["crs"]) == (["Lon", "Lat"], "EPSG:4326")
    assert found["repeated_sites"] == [[2, 22], [3, 23]]
    assert (found["copies"], found["no_location"]) == ([22], [24])
    assert "Far from the rest:      1 row: 25" in run("describe 'my plots.csv'").stdout
    assert "`dry mass` ~ 1" in shlex.split(found["next"][0])
    assert "in km" in run(found["next"][0].removeprefix("spatreg")).stdout


def test_the_sketch_counts_every_row(run):
    lines = run("describe soil.csv").stdout.splitlines()
    assert sum(int(c) for line in lines if line[:1] == "|" for c in line if c.isdigit()) == 155


def test_the_next_command_suits_the_file_and_keeps_its_options(run):
    [command] = run.json("describe trial.csv --missing -9999")["next"]
    assert command.startswith("spatreg trial trial.csv --missing -9999 --response yield")
    Path("bare.csv").write_text("name,mass\na,1.5\nb,2.5\nc,2\n")
    assert "--model ols" in run.json("describe bare.csv")["next"][0]
    assert "needs coordinates" in run.error("describe bare.csv --plot map.png")
    assert "Did you mean 'zinc'" in run.error("describe soil.csv --formula zink")
