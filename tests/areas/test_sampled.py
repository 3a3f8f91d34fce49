"""Sampled units that the table of the population lists too."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatreg as sr

XY, FORMULA = ("EASTING", "NORTHING"), "Total_BA ~ HTMEAN + CCMEAN"
WHOLE = {"include_sample": True, "limits": "model"}


@pytest.fixture(scope="module")
def census():
    return sr.datasets.load("moscow")[["Total_BA", "HTMEAN", "CCMEAN", *XY]]


@pytest.mark.parametrize(
    "model",
    [sr.SLM(FORMULA, coords=XY), sr.KNN(FORMULA, k=5), sr.OLS(FORMULA), sr.OLS(FORMULA, coords=XY)],
)
def test_a_sampled_unit_counts_once(census, model):
    model.fit(census[::3].reset_index(drop=True))
    rest = census.drop(census.index[::3]).reset_index(drop=True)
    listed = census.drop(columns="Total_BA").sample(frac=1, random_state=0)
    with pytest.warns(sr.FitWarning, match="lists 55 training rows"):
        found = model.predict_total(listed.astype({"HTMEAN": "float32"}), "mean", **WHOLE)
    assert_allclose(found, model.predict_total(rest, "mean", **WHOLE), rtol=1e-6)


def test_equal_classes_do_not_make_equal_units(census):
    table = census.assign(tall=census.HTMEAN > 15)
    plots, rest = table[::3], table.drop(table.index[::3])
    model = sr.OLS("Total_BA ~ tall").fit(plots)
    expected = model.predict(rest).sum() + plots.Total_BA.sum()
    for unsampled in (rest, rest[["tall"]]):
        assert_allclose(model.predict_total(unsampled, **WHOLE).estimate, expected)
    with pytest.warns(sr.FitWarning, match="lists 55 training rows"):
        assert_allclose(model.predict_total(table, **WHOLE).estimate, expected)


def test_a_census_has_no_error(census):
    model = sr.SLM(FORMULA, coords=XY).fit(census)
    with pytest.warns(sr.FitWarning, match="training rows"):
        found = model.predict_total(census, **WHOLE)
    assert_allclose(found.iloc[0], census.Total_BA.sum() * np.array([1, 0, 1, 1]))


@pytest.mark.parametrize("argument", ["weights", "error_variance"])
def test_a_sampled_unit_is_known_without_its_precision(census, argument):
    plots = census[::3].assign(n=1 + np.arange(55) % 4)
    model = sr.SLM(FORMULA, coords=XY, **{argument: "n"}).fit(plots)
    with pytest.warns(sr.FitWarning, match="lists 55 training rows"):
        found = model.predict_total(census, **WHOLE)
    assert_allclose(found, model.predict_total(census.drop(plots.index), **WHOLE))


@pytest.mark.parametrize("estimator", [sr.SLM, sr.OLS])
def test_a_sampled_unit_with_rounded_or_other_predictors(census, estimator):
    model = estimator(FORMULA, coords=XY).fit(census[::3])
    rounded = census.round({"HTMEAN": 2, "CCMEAN": 1})
    with pytest.warns(sr.FitWarning, match="lists 55 training rows"):
        found = model.predict_total(rounded, **WHOLE)
    assert_allclose(found, model.predict_total(rounded.drop(census.index[::3]), **WHOLE))
    with pytest.warns(sr.FitWarning, match="other predictors, in rows 0, 3"):
        model.predict_total(census.assign(HTMEAN=census.HTMEAN + 1), **WHOLE)


def test_a_precision_weight_is_not_averaged_twice_in_silence(census):
    stands = census.assign(ha=1 + np.arange(165) % 4)
    model = sr.OLS(FORMULA, weights="ha").fit(stands[::3])
    model.predict_total(stands[1::3], weights="ha", limits="model")
    with pytest.warns(sr.FitWarning, match="averaged twice"):
        model.predict_total(stands[1::3], weights="ha", plot_area=1, limits="model")


def test_the_warning_of_a_large_held_out_variance_points_at_the_caller(census):
    model = sr.SLM(FORMULA, coords=XY, covariance=sr.cov.Exponential(1, 500), nugget=1)
    with pytest.warns(sr.FitWarning, match="held-out variance") as caught:
        model.fit(census[::3]).predict_total(census[1::3])
    assert caught[-1].filename == __file__
