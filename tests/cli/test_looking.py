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
        ("-f 'zinc ~ (1|soil)'", "C(block)"),
        ("--by nothing", "--by names"),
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
    assert "Far from the rest:      row 25" in run("describe 'my plots.csv'").stdout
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


def _write(**columns):
    pd.DataFrame(columns).to_csv("a.csv", index=False)


RAMP = np.linspace(0, 0.5, 12)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"lon": 46 + RAMP, "lat": RAMP - 117}, "swap the two headings"),
        ({"lon": 10 + RAMP, "lat": [591.2, *(59 + RAMP[1:])]}, "out of range in 1 row"),
        ({"x": 46 + RAMP, "y": RAMP - 117}, "--coords y,x"),
        ({"East (ft)": 6e5 + RAMP, "North (ft)": 2e6 + RAMP}, "likely feet"),
        ({"Länge (°)": 10 + RAMP, "Breite (°)": 50 + RAMP}, "EPSG:4326"),
        ({"UTM_E": 6e5 + RAMP, "UTM_N": 5e6 + RAMP}, "UTM zone"),
    ],
)
def test_the_guess_of_the_reference_system(run, columns, words):
    _write(**columns)
    assert words in run.json("describe a.csv")["reference_system"]


def test_the_next_command_runs_with_odd_names_and_takes_no_id_as_response(run, meuse):
    places = {"X, m": meuse["x"], "Y (m, RD)": meuse["y"]}
    _write(
        OBJECTID=meuse.index * 2, serial=meuse.index, dist=meuse["dist"], zn=meuse["zinc"], **places
    )
    command = run.json("describe a.csv")["next"][0].removeprefix("spatreg")
    expected = sr.variogram("zinc", meuse, coords=("x", "y")).table["gamma"]
    np.testing.assert_allclose(run.csv(command)["gamma"], expected)


def test_a_few_rows_get_no_spatial_model_and_a_response_is_no_coordinate(run, meuse):
    meuse[:3].to_csv("a.csv", index=False)
    assert "--model ols" in run.json("describe a.csv")["next"][0]
    assert "coords" not in run.json("describe soil.csv --formula y")


def test_repeated_visits_are_paired_within_each(run, meuse):
    visits = pd.concat(meuse[:30].assign(year=k, zinc=meuse["zinc"] * k) for k in (1, 2))
    _write(**visits[["x", "y", "year", "zinc"]].reset_index(drop=True))
    variogram, fit = run.json("describe a.csv")["next"]
    assert "--by year" in fit
    own = sr.variogram("zinc", meuse[:30], coords=("x", "y")).table
    bins = run.csv(variogram.removeprefix("spatreg"))
    np.testing.assert_allclose(bins["gamma"], own["gamma"] * (1 + 2**2) / 2)
    assert "give --by 'year'" in run("variogram a.csv -f zinc --coords x,y").stderr


def test_a_variogram_names_a_row_that_lies_far_off(run, meuse):
    meuse.assign(x=meuse["x"].mask(meuse.index == 7, 0)).to_csv("a.csv", index=False)
    assert "of row 9 lie far" in run("variogram a.csv -f zinc --coords x,y").stderr


def test_describe_lists_the_bands_of_a_raster(run):
    import rasterio

    cells, corner = np.array([[[1.0, 2, 9], [-1, 4, 4]]]), rasterio.Affine(5, 0, 100, 0, -5, 50)
    grid = {"width": 3, "height": 2, "count": 1, "crs": "EPSG:32632", "transform": corner}
    with rasterio.open("age.tif", "w", dtype="float64", nodata=-1, **grid) as file:
        file.write(cells)
    found = run.json("describe age.tif")
    assert found["bands"] == [{"band": "age", "missing": 1, "min": 1, "mean": 4, "max": 9}]
    assert (found["crs"], found["bounds"]) == ("EPSG:32632", [[100, 40], [115, 50]])


@pytest.mark.parametrize(
    "real", [("lon", "lat"), ("Easting", "Northing"), ("plot_x", "plot_y"), ("X_ost", "Y_nord")]
)
def test_the_suffixes_of_a_merge_are_not_taken_for_coordinates(run, meuse, real):
    false = {"lon": ("ph_x", "ph_y"), "Easting": ("gps_fix", "gps_accuracy")}.get(
        real[0], ("ph_x", "om_y")
    )
    table = meuse[["elev", "dist", "x", "y", "zinc"]] / [1, 1, 1e4, 1e4, 1]
    table.set_axis([*false, *real, "a~b"], axis=1).to_csv("merged.csv", index=False)
    printed = run("describe merged.csv --formula a~b").stdout
    assert f"--formula '`a~b` ~ 1' --coords {','.join(real)}" in printed


def test_describe_takes_a_column_of_lists(run, meuse):
    meuse.assign(tags=[[i % 3] for i in range(155)]).to_parquet("lists.parquet")
    assert run.csv("describe lists.parquet").set_index("column")["distinct"]["tags"] == 3
