"""Data on which a fit is impossible, trivial or ill-conditioned."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import XY, survey

import spatreg as sr
from spatreg.cov import Exponential, Gaussian

SPATIAL = [sr.GLS, sr.SLM, sr.Kriging]
LINEAR = [sr.OLS, *SPATIAL]
FIXED = {"covariance": Exponential(1.0, 0.3), "nugget": 0.2}


def test_five_numbers():
    model, new = sr.OLS("y ~ 1").fit(pd.DataFrame({"y": range(1, 6)})), pd.DataFrame(index=[0])
    assert_allclose(model.predict_interval(new, kind="mean")["upper"], 3 + 1.963, atol=5e-4)
    assert_allclose(model.predict_interval(new)["lower"], 3 - 4.809, atol=5e-4)


@pytest.mark.parametrize("kind", LINEAR)
def test_aliased_columns_are_dropped_by_name(kind):
    data = survey().assign(b=lambda table: 3 - 2 * table.a)
    with pytest.warns(sr.FitWarning, match="Dropped 'b' as aliased"):
        model = kind("z ~ a + b", coords=XY).fit(data)
    assert_allclose(model.predict(data), kind("z ~ a", coords=XY).fit(data).predict(data))
    assert model.params_.index.tolist() == ["Intercept", "a"]
    assert model.coef_[1] == 0


@pytest.mark.parametrize("kind", LINEAR)
def test_more_coefficients_than_rows(kind):
    x = np.random.default_rng(0).random((10, 30))
    with pytest.raises(sr.InputError, match="GLSElasticNet"):
        kind(coords=(0, 1)).fit(x, x[:, 5])


@pytest.mark.parametrize("kind", LINEAR)
@pytest.mark.parametrize("rows", [1, 2])
def test_too_few_rows(kind, rows):
    with pytest.raises(sr.InputError, match="Too few rows"):
        kind("z ~ a", coords=XY).fit(survey()[:rows])


@pytest.mark.parametrize("kind", SPATIAL)
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_response(kind, value):
    with pytest.warns(sr.FitWarning, match="fits the response exactly"):
        model = kind("z ~ a", coords=XY).fit(survey().assign(z=value))
    assert_allclose(
        model.predict_interval(survey(3, seed=1)), [[value, 0, value, value]] * 3, atol=1e-9
    )


@pytest.mark.parametrize("kind", SPATIAL)
def test_one_site(kind):
    with pytest.raises(sr.InputError, match="one place"):
        kind("z ~ a", coords=XY).fit(survey().assign(x=1.0, y=2.0))


@pytest.mark.parametrize("kind", SPATIAL)
def test_two_rows_at_one_site(kind):
    data = survey().set_axis([f"plot{i}" for i in range(60)])
    data.loc["plot9", ["x", "y"]] = data.loc["plot4", ["x", "y"]].to_numpy(dtype=float)
    assert np.isfinite(kind("z ~ a", coords=XY).fit(data).predict_interval(data)).all().all()
    with pytest.raises(sr.InputError, match="rows 'plot4', 'plot9'"):
        kind("z ~ a", coords=XY, nugget=0).fit(data)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (sr.SLM, {}),
        (sr.SLM, {"solver": "vecchia"}),
        (sr.Kriging, {}),
        (sr.Kriging, {"neighbors": 40}),
    ],
)
def test_a_nearly_singular_covariance(kind, options):
    data, new = survey(120), survey(40, seed=1)
    data["z"] = np.sin(3 * data.x) + data.y
    with pytest.warns(sr.FitWarning, match="nearly singular"):
        model = kind("z ~ 1", coords=XY, covariance=Gaussian(1, 1.5), nugget=0, **options).fit(data)
    prediction, se = model.predict(new, return_std=True)
    assert_allclose(prediction, np.sin(3 * new.x) + new.y, atol=0.01)
    assert ((se >= 0) & (se < 0.01)).all()


@pytest.mark.parametrize("kind", [sr.SLM, sr.Kriging])
def test_a_trend_that_drives_the_range_away(kind):
    data, new = survey(80), survey(20, seed=1)
    data["z"] = 20 * data.x + 0.1 * data.a
    with pytest.warns(sr.FitWarning, match="range ran toward its bound"):
        model = kind("z ~ 1", coords=XY, covariance="exponential").fit(data)
    table = model.predict_interval(new)
    assert np.abs(table["prediction"] - 20 * new.x).mean() < 0.5
    assert (20 * new.x).between(table["lower"], table["upper"]).all()


@pytest.mark.parametrize("kind", LINEAR)
def test_extrapolation_widens_the_interval(kind):
    model = kind("z ~ a", coords=XY).fit(survey())
    se = model.predict(pd.DataFrame({"x": 0.5, "y": 0.5, "a": [0, 50]}), return_std=True)[1]
    assert se[1] > 3 * se[0]


@pytest.mark.parametrize("kind", LINEAR)
def test_no_rows_to_predict(kind):
    model = kind("z ~ sqrt(x) + g", coords=XY).fit(survey())
    assert model.predict(survey()[:0]).shape == (0,)
    assert model.predict_interval(survey()[:0]).shape == (0, 4)


def test_a_fit_too_large_for_memory_is_refused_at_once():
    x = np.random.default_rng(0).random((400_000, 3))
    with pytest.raises(sr.InputError, match=r"GB for 400,000 rows.*solver='vecchia'"):
        sr.SLM(coords=(0, 1), solver="exact").fit(x, x.sum(axis=1))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sr.SLM("z ~ a"), "SLM needs coordinates"),
        (sr.SLM("z ~ a", coords=XY, covariance="exponentail"), "Did you mean 'exponential'"),
        (sr.SLM("z ~ a", coords=XY, nugget=-1), "nugget must be"),
        (sr.SLM("z ~ a", coords=XY, method="REML"), "method='REML'"),
        (sr.SLM("z ~ a", coords="x", covariance=Exponential(anisotropic=True)), "two coordinates"),
        (sr.SLM("z ~ a", covariance=sr.cov.AR1("x")), "whole steps"),
        (sr.Kriging("z ~ a", coords=XY, mean=0), "known mean"),
        (sr.Kriging("z ~ a + g", coords=XY, neighbors=3), "cannot estimate 5 coefficients"),
        (sr.Kriging("z ~ a", coords=XY, cutoff=1e-5), "No two rows lie within the cutoff"),
    ],
)
def test_bad_arguments(model, message):
    with pytest.raises(sr.InputError, match=message):
        model.fit(survey())


def test_a_failed_refit_leaves_no_stale_model():
    model = sr.SLM("z ~ a", coords=XY, **FIXED).fit(survey())
    with pytest.raises(sr.InputError):
        model.fit(survey()[:0])
    with pytest.raises(ValueError, match="not fitted"):
        model.predict(survey())
