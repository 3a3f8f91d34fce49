"""Series as they come from the field: numbered levels, unlinked sites, and weak signals."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatreg as sr
from spatreg.cov import AR1, Diagonal, Exponential, Identity, Known


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(0)
    plots = pd.DataFrame(
        itertools.product([1, 2, 3], [1, 2], range(8)), None, ["site", "rep", "gen"]
    )
    y = np.array([0, 5, -1, 2])[plots["site"]] + rng.normal(size=8)[plots["gen"]]
    return plots.assign(x=rng.normal(size=48), z=rng.random(48), y=y + rng.normal(size=48))


@pytest.mark.parametrize(
    ("terms", "given"),
    [
        ("(1|gen:site)", {}),
        ("(1|gen)", {"random": {"gxe": Diagonal("site") * Identity("gen")}}),
        ("(1|gen)", {"by": "site", "separate": True}),
    ],
)
def test_numbered_sites_that_are_fitted_as_a_line_are_warned_of(series, terms, given):
    with pytest.warns(sr.FitWarning, match=r"straight line.*C\(site\)"):
        sr.GLS(f"y ~ site + {terms}", covariance=None, **given).fit(series)
    for meant in ("C(site)", "I(site)", "site + (1|site)"):
        sr.GLS(f"y ~ {meant} + {terms}", covariance=None, **given).fit(series)


def test_rates_of_a_treatment_may_be_a_line(series):
    rates = series.assign(rate=60 * series["site"])
    assert len(sr.GLS("y ~ rate + (1|rep/rate)", covariance=None).fit(rates).params_) == 2


def test_a_site_that_shares_no_genotype_is_named(series):
    apart = series.assign(gen=series["gen"] + 100 * (series["site"] == 2))
    with pytest.warns(sr.FitWarning, match="'gen:site'.* share no level of 'gen', such as 2 and"):
        sr.GLS("y ~ C(site) + (1|gen) + (1|gen:site)", covariance=None).fit(apart)
    sr.GLS("y ~ (1|site/gen)", covariance=None).fit(apart)


def test_a_kinship_of_clones_is_the_intercept(series):
    clones = {"kin": Known(pd.DataFrame(np.ones((8, 8))), "gen")}
    with pytest.raises(sr.InputError, match="already fits all that 'kin' could"):
        sr.GLS("y ~ 1", covariance=None, random=clones).fit(series)


def test_the_trend_needs_only_its_own_columns(series):
    formula, new = "y ~ x + offset(z) + (z|gen) + (1|site:rep)", series[["x", "z"]]
    gls = sr.GLS(formula, covariance=None, by="site", separate=True).fit(series)
    expected = gls.intercept_ + gls.coef_[0] * new["x"] + new["z"]
    assert_allclose(gls.predict(new), expected)
    assert_allclose(*(gls.predict_interval(each, kind="mean") for each in (new, series)))
    slm = sr.SLM(**gls.get_params()).fit(series)
    assert_allclose(slm.predict_trend(new), expected)
    for needs_more in (slm.predict, gls.predict_interval, lambda t: gls.predict(t[["x"]])):
        with pytest.raises(sr.InputError):
            needs_more(new)
    assert list(new) == ["x", "z"]


def test_limits_of_a_field_with_no_signal_stay_within_the_spread_of_the_data():
    rng = np.random.default_rng(0)
    for _ in range(3):
        plots = pd.DataFrame({"e": rng.random(80), "n": rng.random(80), "y": rng.normal(size=80)})
        model = sr.GLS("y ~ 1", coords=("e", "n"), covariance=None, random={"f": Exponential()})
        effects = model.fit(plots).random_effects("f")
        most = np.maximum(4.31 * effects["se"], 1.96 * np.hypot(effects["se"], plots["y"].std()))
        assert (effects["upper"] - effects["estimate"] <= most).all()


def test_limits_of_slopes_follow_their_unit(series):
    plots = series.assign(y=series["y"] + series["x"] * np.cos(series["gen"]))
    model = sr.GLS("y ~ C(site) + x + (x||gen)", covariance=None)
    first, second = (
        model.fit(plots.assign(x=plots["x"] * unit)).random_effects().xs("x", level=1) * unit
        for unit in (1, 1e-3)
    )
    assert_allclose(first, second, 1e-3)


def test_a_summary_tells_of_a_field_whose_level_ran_away():
    row, col = np.divmod(np.arange(64), 8)
    noise = np.random.default_rng(0).normal(size=64)
    model = sr.GLS("y ~ 1", covariance=AR1("col") * AR1("row"))
    for slope, told in [(1.0, True), (0.0, False)]:
        model.fit(pd.DataFrame({"row": row, "col": col, "y": slope * (row + col) + noise}))
        assert ("ran toward 1" in str(model.summary())) == told


def test_sliced_means_count_the_cost_of_all_their_slices(series, monkeypatch):
    model = sr.GLS("y ~ C(site) + (1|gen) + (1|gen:site)", covariance=None).fit(series)
    monkeypatch.setattr("spatreg.mixed.predicted.LARGE_FIT", 48 * 3 * 10)
    sliced, whole = model.means("gen", by="site"), model.means(["site", "gen"])
    assert_allclose(sliced, whole, 1e-6)


def test_a_factor_of_few_levels_keeps_its_few_df_in_a_large_fit(series, monkeypatch):
    model = sr.GLS("y ~ 1 + (1|site) + (x||gen)", covariance=None).fit(series)
    small = model.random_effects("site")
    monkeypatch.setattr("spatreg.mixed.gls.LARGE_FIT", 0)
    assert (small["upper"] - small["estimate"] > 4 * small["se"]).all()
    assert_allclose(model.fit(series).random_effects("site"), small, 0.03)
