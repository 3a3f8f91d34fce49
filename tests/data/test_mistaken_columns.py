"""Columns that are not what they seem draw a warning, and their sound neighbours none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import XY, survey

import spatreg as sr


@pytest.mark.parametrize("formula", ["z ~ t", "z ~ ns(t, df=2)"])
def test_dates_and_numbers_do_not_stand_in_for_each_other(formula):
    data = survey().assign(t=pd.date_range("2024-04-01", periods=60))
    model = sr.OLS(formula).fit(data)
    with pytest.warns(sr.FitWarning, match="'t' holds numbers.*fitted to dates"):
        model.predict(pd.DataFrame({"t": [45383, 92]}))
    for same in ("2024-04-01", 19814):
        assert_allclose(model.predict(pd.DataFrame({"t": [same]})), model.predict(data[:1]))
    model.fit(data.assign(t=data.t.dt.day_of_year))
    for dates in (data.t, data.t.astype(str), data.t.dt.date):
        with pytest.warns(sr.FitWarning, match="'t' holds dates.*fitted to numbers"):
            model.predict(data.assign(t=dates))


@pytest.mark.filterwarnings("error")
def test_periods_are_refused_with_no_other_warning():
    data = survey().assign(p=pd.period_range("2020-01", periods=60, freq="M"))
    with pytest.raises(sr.InputError, match="'p'"):
        sr.OLS("z ~ p").fit(data)


@pytest.mark.parametrize("kept", [10, 2500])
def test_a_part_of_a_table_far_from_the_data(kept, meuse):
    grid = sr.datasets.load("meuse_grid").astype({"x": float, "y": float})
    model = sr.SLM("log(zinc) ~ dist", coords=XY).fit(meuse)
    grid.loc[kept:, ["x", "y"]] = grid.loc[kept:, ["y", "x"]].to_numpy()
    with pytest.warns(sr.FitWarning, match="has a part.*far from the data"):
        model.predict(grid)


def test_kilometres_or_degrees_among_local_metres(meuse):
    local = meuse.assign(x=meuse.x - meuse.x.min(), y=meuse.y - meuse.y.min())
    model = sr.SLM("log(zinc) ~ dist", coords=XY).fit(local)
    for x, y in [(local.x / 1e3, local.y / 1e3), (5.7 + local.x / 7e4, 50.9 + local.y / 1e5)]:
        with pytest.warns(sr.FitWarning, match="kilometres or degrees"):
            model.predict(local.assign(x=x, y=y))
    model.predict(local.assign(x=2000 + local.x / 1e3, y=2000 + local.y / 1e3))
    model.predict(local.assign(x=50 * local.x - 7e4, y=50 * local.y - 7e4))


@pytest.mark.parametrize("mark", ["n.n.", "<0.8 mg/kg", "trace", "0.5 U"])
@pytest.mark.parametrize("limit", [0.8, 3])
def test_any_word_among_measurements_warns(mark, limit, meuse, tmp_path):
    table = meuse[["zinc"]].assign(cd=meuse.cadmium.astype(str).where(meuse.cadmium > limit, mark))
    with pytest.warns(sr.FitWarning, match=r"'cd' seems to hold numbers.*C\(cd\)"):
        sr.OLS("zinc ~ cd").fit(table)
    sr.OLS("zinc ~ C(cd)").fit(table)
    table.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(sr.FitWarning, match="'cd' seems to hold numbers"):
        sr.read_table(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "levels", [["<1", "1", "2", "3+"], ["0", "50", "100", ">100"], ["1", "2", "3", ">=4"]]
)
def test_classes_with_an_open_end_are_a_factor(levels):
    data = survey().assign(v=levels * 15)
    expected = data.groupby("v").z.transform("mean")
    assert_allclose(sr.OLS("z ~ v").fit(data).predict(data), expected)


def test_whole_measurements_past_a_limit_are_no_classes():
    with pytest.raises(sr.InputError, match="detection limit"):
        sr.OLS("z ~ v").fit(survey().assign(v=["<5", "7", "12", "23"] * 15))


@pytest.mark.parametrize("unit", [1e-308, 1e-170, 1e200])
@pytest.mark.parametrize("model", [sr.OLS, sr.SLM, sr.KNN])
def test_a_response_whose_squares_do_not_fit_a_float(model, unit):
    data = survey()
    with pytest.raises(sr.InputError, match=r"'z'.*another unit"):
        model("z ~ a", coords=XY).fit(data.assign(z=np.abs(data.z) * unit))
