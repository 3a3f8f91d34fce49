import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor, StackingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from support import XY, ZINC, assert_passes_estimator_checks, survey

import spatreg as sr


@pytest.fixture
def data():
    return survey(70)


def test_estimator_checks():
    assert_passes_estimator_checks(sr.Learner(Ridge(), cv=2))


def test_predicts_as_its_estimator_with_the_out_of_fold_error(data):
    forest, x = RandomForestRegressor(5, random_state=0), data[["a", "x"]]
    model = sr.Learner(forest, "z ~ a + x", cv=KFold(4)).fit(data)
    assert not hasattr(forest, "estimators_")
    errors = data.z - cross_val_predict(forest, x, data.z, cv=KFold(4))
    prediction, se = model.predict(data, return_std=True)
    np.testing.assert_allclose(prediction, forest.fit(x, data.z).predict(x))
    np.testing.assert_allclose(se, np.sqrt(np.mean(errors**2)))
    np.testing.assert_allclose(model.residuals("out_of_fold"), errors)
    np.testing.assert_allclose(model.residuals(), data.z - prediction)


def test_formulas_and_factors_give_least_squares(meuse, grid):
    formula = f"{ZINC} + ffreq"
    model = sr.Learner(LinearRegression(), formula).fit(meuse)
    np.testing.assert_allclose(model.predict(grid), sr.OLS(formula).fit(meuse).predict(grid))
    assert "[" not in "".join(model.estimator_.feature_names_in_)


def test_a_pipeline_sees_the_columns_by_name(data):
    pipeline = make_pipeline(make_column_transformer(("passthrough", ["a"])), LinearRegression())
    model = sr.Learner(pipeline, "z ~ x + a").fit(data)
    np.testing.assert_allclose(model.predict(data), sr.OLS("z ~ a").fit(data).predict(data))


@pytest.mark.parametrize("kind", ["observation", "mean"])
def test_kriging_equals_a_spatial_model_of_the_residuals(data, kind):
    plots, rest = data[:55], data[55:]
    model = sr.Learner(Ridge(), "z ~ a", coords=XY, krige=True).fit(plots)
    field = sr.SLM("r ~ 1", coords=XY).fit(plots.assign(r=model.residuals("out_of_fold")))
    shift = np.outer(model.predict_trend(rest), [1, 0, 1, 1])
    expected = field.predict_interval(rest, kind=kind) + shift
    copy = pickle.loads(pickle.dumps(model))
    pd.testing.assert_frame_equal(copy.predict_interval(rest, kind=kind), expected)
    assert model.score(rest) > model.set_params(krige=False).fit(plots).score(rest)


def test_row_order_does_not_matter(data):
    shuffled = data.sample(frac=1, random_state=0)
    for estimator, rows in (
        (RandomForestRegressor(5, random_state=0), shuffled),
        (Ridge(), shuffled.reset_index(drop=True)),
    ):
        model = sr.Learner(estimator, "z ~ a + g", coords=XY, krige=True)
        expected = model.fit(data).predict_interval(data)
        pd.testing.assert_frame_equal(model.fit(rows).predict_interval(data), expected, rtol=1e-4)


def test_spatial_folds_inherit_the_coordinates(data):
    expected = sr.cross_validate(sr.OLS("z ~ a"), data, coords=XY, cv="block").scores.rmse
    model = sr.Learner(LinearRegression(), "z ~ a", coords=XY, cv="block")
    assert model.fit(data).cv_rmse_ == pytest.approx(expected)


def test_folds_may_skip_or_repeat_rows(data):
    cv = ShuffleSplit(4, test_size=0.3, random_state=0)
    model = sr.Learner(Ridge(), "z ~ a", coords=XY, krige=True, cv=cv).fit(data)
    assert model.residuals("out_of_fold").isna().any()
    assert np.isfinite(model.predict_interval(data)).all(axis=None)


def test_search_reaches_the_estimator(data):
    grid = {"estimator__alpha": [1e-3, 1e5]}
    search = GridSearchCV(sr.Learner(Ridge(), "z ~ a"), grid, cv=2).fit(data)
    assert search.best_estimator_.estimator_.alpha == 1e-3


def test_incomplete_and_empty_tables(data):
    data.loc[4, "a"] = np.nan
    with pytest.warns(sr.FitWarning, match="Dropped 1 of 70") as caught:
        model = sr.Learner(Ridge(), "z ~ a", coords=XY, krige=True).fit(data)
    assert len(caught) == 1
    assert np.flatnonzero(np.isnan(model.predict(data))).tolist() == [4]
    assert model.predict_interval(data[:0]).shape == (0, 4)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sr.Learner(Ridge, "z ~ a"), "Call it"),
        (sr.Learner("z ~ a"), "regressor first"),
        (sr.Learner(LogisticRegression(), "z ~ a"), "classifier"),
        (sr.Learner(Ridge(), "z ~ a", krige=True), "needs coordinates"),
        (sr.Learner(Ridge(), "z ~ a", krige="yes"), "True or False"),
        (sr.Learner(Ridge(), "z ~ 1"), "needs a predictor"),
        (sr.Learner(Ridge(), "z + x ~ a"), "one response"),
    ],
)
def test_bad_input(data, model, message):
    with pytest.raises(sr.InputError, match=message):
        model.fit(data)


def test_a_stack_needs_no_final_estimator(data):
    stack = StackingRegressor([("ridge", Ridge()), ("plain", LinearRegression())], cv=2)
    found = sr.Learner(stack, "z ~ a", cv=KFold(2)).fit(data).predict(data)
    np.testing.assert_allclose(found, stack.fit(data[["a"]], data.z).predict(data[["a"]]))


@pytest.mark.parametrize("cv", [sr.RandomKFold(2), KFold(2, shuffle=True, random_state=0)])
def test_the_errors_of_a_few_random_folds_are_those_kriged(data, cv):
    model = sr.Learner(Ridge(), "z ~ a", coords=XY, krige=True, cv=cv).fit(data)
    field = sr.SLM("r ~ 1", coords=XY).fit(data.assign(r=model.residuals("out_of_fold")))
    np.testing.assert_allclose(model.predict(data) - model.predict_trend(data), field.predict(data))
