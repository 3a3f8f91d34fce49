import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import BayesianRidge, LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from support import XY, assert_passes_estimator_checks, survey

import spatreg as sr

FIXED = {"covariance": sr.cov.Exponential(0.1, 0.2), "nugget": 0.02}


def test_intervals_are_the_conformal_quantile_of_scaled_errors():
    data, new, inner = survey(49), survey(5, seed=1), sr.SLM("z ~ a", coords=XY, **FIXED)
    held = sr.cross_validate(inner, data, cv="block").predictions
    scaled = np.sort((held.observed - held.prediction).abs() / held.se)
    own = inner.fit(data).predict_interval(new)
    for refit in (True, False):
        model = sr.Calibrated(sr.SLM("z ~ a", **FIXED), coords=XY, refit=refit).fit(data)
        table = pickle.loads(pickle.dumps(model)).predict_interval(new, level=0.9)
        np.testing.assert_allclose(table.prediction, own.prediction)
        np.testing.assert_allclose(table.upper - table.prediction, scaled[44] * own.se)
        np.testing.assert_allclose(table.prediction - table.lower, scaled[44] * own.se)
        np.testing.assert_allclose(table.se, np.sqrt((scaled**2).mean()) * own.se)
    np.testing.assert_allclose(model.predict_trend(new), inner.predict_trend(new))


def test_a_model_with_no_se_covers_skewed_errors():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(21000, 2))
    y = X[:, 0] + rng.exponential(size=21000)
    model = sr.Calibrated(LinearRegression(), cv=KFold(5)).fit(X[:1000], y[:1000])
    table = model.predict_interval(X[1000:], level=0.8)
    assert sr.metrics.coverage(y[1000:], table.lower, table.upper) == pytest.approx(0.8, abs=0.03)
    errors = cross_val_predict(LinearRegression(), X[:1000], y[:1000], cv=KFold(5)) - y[:1000]
    np.testing.assert_allclose(table.se, np.sqrt((errors**2).mean()))
    assert not hasattr(model, "predict_trend") and isinstance(model.model_, LinearRegression)
    assert model.predict_interval([[np.nan, 1], [0, 1]]).isna().sum(axis=1).tolist() == [4, 0]
    assert model.predict_interval(X[:0]).shape == (0, 4)


def test_a_transformed_model_is_calibrated_on_its_own_scale():
    data = survey(40).assign(w=lambda d: np.exp(d.z))
    back, logs = (
        sr.Calibrated(model, cv=4, coords=XY).fit(data).predict_interval(survey(5, seed=1), 0.8)
        for model in (sr.SLM("w ~ a", response_transform="log", **FIXED), sr.SLM("z ~ a", **FIXED))
    )
    np.testing.assert_allclose(back[["lower", "upper"]], np.exp(logs[["lower", "upper"]]))


def test_it_mends_an_overconfident_model_in_a_comparison():
    inner = sr.SLM("z ~ a", coords=XY, **FIXED)
    models = {"own": inner, "calibrated": sr.Calibrated(inner, cv=5, refit=False)}
    table = sr.compare(models, survey(150), cv=5, level=0.9).table
    assert table.coverage["own"] < 0.6 and 0.84 < table.coverage["calibrated"] < 0.96
    assert table.crps["calibrated"] < table.crps["own"] and table.rmse_diff.max() == 0


def test_a_target_chooses_matched_folds(meuse, grid):
    inner = sr.OLS("log(zinc) ~ dist")
    default = sr.Calibrated(inner, coords=XY, target=grid).fit(meuse)
    spelt_out = sr.Calibrated(inner, sr.KNNDM(target=grid, coords=XY)).fit(meuse)
    np.testing.assert_array_equal(default.errors_, spelt_out.errors_)


def test_dropped_rows_and_searches():
    data = survey(30)
    search = GridSearchCV(
        sr.Calibrated(sr.OLS(), cv=3), {"model__formula": ["z ~ 1", "z ~ a"]}, cv=2
    )
    assert search.fit(data).best_params_ == {"model__formula": "z ~ a"}
    data.loc[3, "a"] = np.nan
    with pytest.warns(sr.FitWarning, match="Dropped 1 of 30") as caught:
        model = sr.Calibrated(sr.OLS("z ~ a"), cv=3).fit(data)
    assert len(caught) == 1 and pd.isna(model.predict(data)).sum() == 1


def test_what_it_cannot_promise():
    data = survey(12)
    model = sr.Calibrated(sr.OLS("z ~ a"), cv=3).fit(data)
    with pytest.warns(sr.FitWarning, match="only 92.3%"):
        model.predict_interval(data)
    with pytest.raises(sr.InputError, match="new observations"):
        model.predict_interval(data, kind="mean")
    with pytest.raises(sr.InputError, match="Calibrated takes one response"):
        sr.Calibrated(sr.KNN("z + x ~ a"), cv=3).fit(data)


@pytest.mark.parametrize("inner", [sr.OLS(), LinearRegression()], ids=["ours", "plain"])
def test_estimator_checks(inner):
    assert_passes_estimator_checks(sr.Calibrated(inner, cv=3))


@pytest.mark.parametrize("kind", ["ours", "search", "foreign", "foreign search"])
def test_a_state_restores_it_without_fitting_again(kind, monkeypatch):
    data, new = survey(40), survey(5, seed=1)
    data.loc[3, "a"] = np.nan
    X, y = (data[["a", *XY]], data["z"]) if "foreign" in kind else (data, None)
    ours = sr.SLM("scale(z) ~ a", coords=XY)
    inner = {
        "ours": ours,
        "search": GridSearchCV(ours, {"method": ["ml"]}, cv=2),
        "foreign": BayesianRidge(),
        "foreign search": GridSearchCV(BayesianRidge(), {"alpha_1": [0.1, 1]}, cv=2),
    }[kind]
    with pytest.warns(sr.FitWarning) as caught:
        model = sr.Calibrated(inner, cv=3, coords=XY).fit(X, y)
    assert any("Dropped 1" in str(each.message) for each in caught)
    monkeypatch.setattr("spatreg.estimators.calibrated.hold_out", None)
    for fitter in (BayesianRidge, GridSearchCV, sr.SLM):
        monkeypatch.setattr(fitter, "fit", None)
    monkeypatch.setattr("spatreg.mixed.reml.maximize", None)
    monkeypatch.setattr("spatreg.mixed.modes.maximize", None)
    with pytest.warns(sr.FitWarning):
        restored = clone(model)._learn(X, y, model._fitted.state())
    pd.testing.assert_frame_equal(
        restored.predict_interval(new, 0.9), model.predict_interval(new, 0.9), rtol=1e-10
    )
    assert repr(restored.model_) == repr(model.model_)
    assert restored.factor_ == model.factor_
    assert set(vars(restored)) == set(vars(model))
