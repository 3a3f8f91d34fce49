import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_predict
from support import XY, ZINC, assert_passes_estimator_checks, survey

import spatreg as sr

LIDAR = "Total_BA ~ HTMEAN + CCMEAN + ELEVMEAN"


@pytest.fixture
def data():
    return survey(40)


def test_estimator_checks():
    assert_passes_estimator_checks(sr.KNN())


def test_search_pickle_and_cross_validation(data):
    model = sr.KNN("z ~ a", coords=XY)
    search = GridSearchCV(model, {"k": [1, 8]}, cv=3).fit(data)
    copy = pickle.loads(pickle.dumps(search.best_estimator_))
    pd.testing.assert_frame_equal(
        copy.predict_interval(data), search.best_estimator_.predict_interval(data)
    )
    left_out = cross_val_predict(model, data, data.z, cv=len(data))
    np.testing.assert_allclose(data.z - left_out, model.fit(data).residuals("loo"))
    assert sr.cross_validate(model, data, cv="loo").scores.rmse == pytest.approx(model.loo_rmse_)


@pytest.mark.parametrize("weighting", ["uniform", "inverse"])
def test_auto_takes_the_least_leave_one_out_error(moscow, weighting):
    model = sr.KNN(LIDAR, k="auto", distance="auto", weighting=weighting).fit(moscow)
    table = model.selection_
    assert len(table) == 60 and set(table.distance) == {"mahalanobis", "msn"}
    assert model.loo_rmse_ == pytest.approx(table.rmse.min())
    for distance, k, rmse in table[::12].itertuples(index=False):
        fixed = sr.KNN(LIDAR, k=k, distance=distance, weighting=weighting).fit(moscow)
        assert fixed.loo_rmse_ == pytest.approx(rmse)
    chosen = sr.KNN(LIDAR, k=model.k_, distance=model.distance_, weighting=weighting).fit(moscow)
    np.testing.assert_allclose(model.predict(moscow), chosen.predict(moscow))
    assert not hasattr(model.set_params(k=3, distance="raw").fit(moscow), "selection_")


def test_candidates_may_be_listed_and_responses_count_equally(moscow):
    model = sr.KNN(f"PSME_BA + {LIDAR}", k=range(2, 9), distance=["raw", "gnn"])
    before = model.fit(moscow).selection_.query("distance == 'raw'").rmse
    after = model.fit(moscow.assign(PSME_BA=1e6 * moscow.PSME_BA)).selection_
    assert len(after) == 14
    np.testing.assert_allclose(after.query("distance == 'raw'").rmse, before)
    assert sr.KNN(LIDAR, k="auto").fit(moscow[:6]).selection_.k.max() == 5


def test_donors_are_labels_and_results_stay_aligned(data):
    data.index = [f"plot{i}" for i in range(40)]
    data.loc["plot3", "a"] = np.nan
    before = data.copy()
    with pytest.warns(sr.FitWarning, match="Dropped 1 of 40"):
        model = sr.KNN("z ~ a", k=3).fit(data)
    donors, table = model.donors(data), model.predict_interval(data)
    assert donors.loc["plot3"].isna().all() and table.loc["plot3"].isna().all()
    assert table.prediction["plot9"] == pytest.approx(data.z[donors.loc["plot9"]].mean())
    others = model.donors().loc["plot9"]
    assert model.residuals()["plot9"] == pytest.approx(data.z["plot9"] - data.z[others].mean())
    assert model.donors(data[:0]).shape == (0, 3)
    pd.testing.assert_frame_equal(data, before)


def test_coordinates_are_predictors_only_if_named(data):
    expected = sr.KNN("z ~ a + g").fit(data).predict(data)
    unnamed = sr.KNN(coords=XY).fit(data.drop(columns="z"), data.z)
    np.testing.assert_allclose(unnamed.predict(data[["g", "a"]]), expected)
    on_map = sr.KNN("z ~ x + y", coords=XY, k=1, distance="raw").fit(data)
    np.testing.assert_allclose(on_map.predict(data.assign(x=data.x + 1e-6)), data.z)


def test_geometry_in_another_crs_and_residual_pattern():
    soil = sr.datasets.load("meuse", geometry=True)
    model = sr.KNN(ZINC, se="geo").fit(soil)
    elsewhere = model.predict_interval(soil[:9].to_crs(3857))
    np.testing.assert_allclose(elsewhere, model.predict_interval(soil[:9]), rtol=1e-4)
    assert model.moran().statistic == pytest.approx(sr.moran(model.residuals(), soil).statistic)


@pytest.mark.parametrize("distance", ["mahalanobis", "msn"])
def test_aliased_predictors_are_named_and_change_nothing(data, distance):
    expected = sr.KNN("z ~ a + x + g", distance=distance).fit(data).predict(data, True)
    data = data.assign(twice=2 * data.a - data.x, flat=0.1)
    with pytest.warns(sr.FitWarning, match="'twice', 'flat'"):
        model = sr.KNN("z ~ a + x + g + twice + flat", distance=distance).fit(data)
    np.testing.assert_allclose(model.predict(data, True), expected)


@pytest.mark.parametrize("distance", ["normalized", "msn", "forest", "auto"])
def test_obvious_answers(data, distance):
    model = sr.KNN("z ~ a + x", distance=distance, n_trees=3)
    np.testing.assert_allclose(model.fit(data.assign(z=7.0)).predict(data[:1], True), [[7], [0]])
    np.testing.assert_allclose(model.set_params(k=40).fit(data).predict(data), data.z.mean())


def test_a_level_on_one_plot_leaves_the_refits_finite(data):
    data.loc[0, "g"] = "rare"
    assert sr.KNN("z ~ a + g", distance="msn").fit(data).loo_rmse_ < 2 * data.z.std()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("z ~ a", {"k": 41}, "k=41 needs at least 41 plots.*40"),
        ("z ~ a", {"k": 0}, "whole number"),
        ("z ~ a", {"k": 2.5}, "whole number"),
        ("z ~ a", {"k": "best"}, "'auto'"),
        ("z ~ a", {"k": None}, "whole number"),
        ("z ~ a", {"distance": "cosine"}, "'mahalanobis'"),
        ("z ~ a", {"weighting": "distance"}, "'inverse'"),
        ("z ~ a", {"se": "cv"}, "'itervar'"),
        ("z ~ 1", {}, "predictor that varies"),
        ("z ~ aa", {}, "Did you mean 'a'"),
        ("x + a ~ y", {"distance": "gnn"}, "a is negative in rows"),
        ("x ~ a", {"distance": "gnn"}, "several responses"),
        ("x + I(2 * x) ~ a", {"distance": "gnn"}, "no axis"),
        ("log(a) ~ x", {}, "not finite in rows"),
        ("z ~ C(x)", {"distance": "mahalanobis"}, "more plots than predictors"),
    ],
)
def test_bad_input(data, formula, options, message):
    with pytest.raises(sr.InputError, match=message):
        sr.KNN(formula, **options).fit(data)


def test_a_new_level_is_refused(data):
    with pytest.raises(sr.InputError, match="'g' has the level 'new'"):
        sr.KNN("z ~ a + g").fit(data).predict(data.assign(g="new"))


def test_factors_alone_give_the_means_of_the_levels(data):
    model = sr.KNN("z ~ g", k=2).fit(data)
    np.testing.assert_allclose(model.predict(data), data.groupby("g").z.transform("mean"))
