"""A model with an offset is that of the response less the offset, with the offset put back."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import XY, survey

import spatreg as sr

_NET = {"alpha": 0.05, "coords": XY}
MODELS = {
    "OLS": lambda f: sr.OLS(f),
    "GLS": lambda f: sr.GLS(f, coords=XY),
    "SLM": lambda f: sr.SLM(f, coords=XY),
    "Kriging": lambda f: sr.Kriging(f, coords=XY),
    "GAM": lambda f: sr.GAM(f, coords=XY, basis_size=8),
    "AdditiveModel": lambda f: sr.AdditiveModel(f, coords=XY),
    "EigenFilter": lambda f: sr.EigenFilter(f, coords=XY),
    "SAR": lambda f: sr.SAR(f, coords=XY),
    "GLSElasticNet": lambda f: sr.GLSElasticNet(f, **_NET),
    "BasisElasticNet": lambda f: sr.BasisElasticNet(f, basis_size=8, **_NET),
    "Calibrated": lambda f: sr.Calibrated(sr.OLS(f), cv=sr.RandomKFold(3, order_by="x")),
}
WITH, WITHOUT = "v ~ a + g + offset(log(area))", "z ~ a + g"


@pytest.fixture
def data():
    table = survey().assign(area=1.0 + np.arange(60) % 7)
    return table.assign(v=table.z + np.log(table.area))


@pytest.fixture
def new():
    return survey(9, seed=1).drop(columns="z").assign(area=np.linspace(0.5, 20, 9))


@pytest.mark.filterwarnings("ignore::spatreg.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_every_linear_model_adds_the_offset_to_its_predictions(name, data, new):
    found, plain = (MODELS[name](f).fit(data).predict_interval(new) for f in (WITH, WITHOUT))
    assert_allclose(found, plain + np.outer(np.log(new.area), [1, 0, 1, 1]), rtol=1e-4)


def test_the_fit_is_that_of_statsmodels(data):
    peer = sm.GLM(data.v, sm.add_constant(data.a), offset=np.log(data.area) - 2 * data.x).fit()
    model = sr.OLS("v ~ offset(log(area)) + a + offset(-2 * x)").fit(data)
    assert_allclose(model.params_, peer.params)
    assert_allclose(model.predict(data), peer.fittedvalues)
    assert_allclose(model.residuals(), peer.resid_response)


def test_sums_draws_means_and_held_out_rows_hold_the_offset(data, new, tmp_path):
    model, plain = (sr.SLM(f, coords=XY).fit(data) for f in (WITH, WITHOUT))
    added = np.log(new.area.to_numpy())
    for sample, more in ((False, 0), (True, np.log(data.area).sum())):
        totals = [
            m.predict_total(new, include_sample=sample, limits="model") for m in (model, plain)
        ]
        moved = (added.sum() + more) * np.array([1, 0, 1, 1])
        assert_allclose(np.ravel(totals[0]), np.ravel(totals[1]) + moved, rtol=1e-5)
    draws = [m.sample(new, 2, random_state=0) for m in (model, plain)]
    assert_allclose(draws[0], draws[1] + added[:, None], rtol=1e-5)
    shift = np.log(data.area.mean())
    assert_allclose(model.means("g").estimate, plain.means("g").estimate + shift, rtol=1e-5)
    assert_allclose(model.outliers().observed.sort_index(), data.v)
    for cv in ("loo", sr.BlockKFold(3)):
        scores = [sr.cross_validate(m, data, cv=cv, refit=False).scores for m in (model, plain)]
        assert_allclose(scores[0].rmse, scores[1].rmse, rtol=1e-5)
    sr.save(model, tmp_path / "model.spatreg")
    assert_allclose(sr.load(tmp_path / "model.spatreg").predict(new), model.predict(new))


@pytest.mark.filterwarnings("ignore::spatreg.FitWarning")
@pytest.mark.parametrize("skew", [False, True])
def test_on_the_log_scale_the_offset_multiplies(skew, data, new):
    data["rate"] = np.exp(data.z / 3 - skew * 9 * (np.arange(60) % 8 == 0))
    data["amount"] = data.rate * data.area
    model, plain = (
        sr.SLM(f, coords=XY, response_transform="log").fit(data)
        for f in ("amount ~ a + offset(log(area))", "rate ~ a")
    )
    expected = plain.predict_interval(new).mul(new.area, axis=0)
    assert_allclose(model.predict_interval(new), expected, rtol=1e-5)
    assert_allclose(np.ravel(model.predict_total(new))[0], expected.prediction.sum(), rtol=1e-5)


def test_the_fitted_value_of_a_variance_function_holds_the_offset(data):
    data["ten"], data["v"] = 10.0, 10 + data.z
    power = sr.variance.Power("fitted", power=1)
    found, plain = (
        sr.GLS(f, covariance=None, variance=power).fit(data)
        for f in ("v ~ a + offset(ten)", "v ~ a")
    )
    assert_allclose(found.predict_interval(data), plain.predict_interval(data), rtol=1e-5)


def test_a_likelihood_ratio_tests_whether_a_slope_is_one(data):
    known, free = (sr.OLS(f"v ~ a + {t}").fit(data) for t in ("offset(log(area))", "log(area)"))
    peer = sm.OLS(data.v, sm.add_constant(np.c_[data.a, np.log(data.area)])).fit()
    assert_allclose(sr.likelihood_ratio(known, free).p, peer.t_test("x2 = 1").pvalue)
    with pytest.raises(sr.InputError, match="not part of the larger"):
        sr.likelihood_ratio(known, sr.OLS("v ~ a + g").fit(data))


def test_a_row_without_its_offset_is_incomplete(data):
    data.loc[3, "area"] = np.nan
    with pytest.warns(sr.FitWarning, match="missing value in 'area': row 3"):
        model = sr.OLS(WITH).fit(data)
    assert np.flatnonzero(np.isnan(model.predict(data))).tolist() == [3]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sr.KNN(WITH), r"KNN cannot take offset\(log\(area\)\)"),
        (sr.OLS("v ~ offset(g)"), "g is a factor"),
        (sr.OLS("v ~ offset(log(area - 1))"), "not finite"),
        (sr.OLS("v ~ a:offset(area)"), "a term of its own"),
        (sr.OLS("v ~ offset(2)"), "must read a column"),
        (sr.SLM("area ~ offset(a)", coords=XY, response_transform="sqrt"), "Use 'log'"),
    ],
)
def test_a_bad_offset_is_refused(model, message, data):
    with pytest.raises(sr.InputError, match=message):
        model.fit(data)
