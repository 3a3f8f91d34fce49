import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from sklearn.linear_model import BayesianRidge, LinearRegression
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    PredefinedSplit,
    cross_val_predict,
)
from support import XY, ZINC, survey

import spatreg as sr
from spatreg import metrics

FIXED = {"covariance": sr.cov.Exponential(1.0, 0.2), "nugget": 0.2, "coords": XY}
COLUMNS = ["prediction", "se", "lower", "upper"]


def test_equals_a_loop_by_hand(meuse):
    model, cv, before = sr.SLM(ZINC, coords=XY), sr.BlockKFold(3, coords=XY), meuse.copy()
    result = sr.cross_validate(model, meuse, cv=cv, level=0.9)
    parts = [
        sr.SLM(ZINC, coords=XY)
        .fit(meuse.iloc[a])
        .predict_interval(meuse.iloc[b], 0.9)
        .assign(fold=i)
        for i, (a, b) in enumerate(cv.split(meuse))
    ]
    table, y = pd.concat(parts).sort_index(), np.log(meuse.zinc)
    assert list(result.predictions) == ["row", "fold", "observed", *COLUMNS]
    np.testing.assert_allclose(result.predictions[list(table)], table)
    errors = table.prediction - y
    expected = {
        "rmse": np.sqrt((errors**2).mean()),
        "mae": errors.abs().mean(),
        "bias": errors.mean(),
        "r2": 1 - (errors**2).mean() / y.var(ddof=0),
        "nrmse": np.sqrt((errors**2).mean()) / np.ptp(y),
        "srb": errors.mean() / errors.std(ddof=0),
        "coverage": y.between(table.lower, table.upper).mean(),
        "width": (table.upper - table.lower).mean(),
        "crps": pytest.approx(metrics.crps(y, table.prediction, table.se), rel=0.02),
        "moran_i": sr.moran(errors, meuse[list(XY)]).statistic,
    }
    assert list(result.scores.index) == list(expected)
    assert result.scores.to_dict() == {
        k: v if k == "crps" else pytest.approx(v) for k, v in expected.items()
    }
    np.testing.assert_allclose(result.fold_scores.bias, errors.groupby(table.fold).mean())
    assert result.calibration([0.9]).item() == pytest.approx(expected["coverage"])
    assert result.marginal_moran_i == pytest.approx(sr.moran(y, meuse[list(XY)]).statistic)
    assert result.moran().statistic == pytest.approx(expected["moran_i"])
    assert result.refit and "refitted in each fold" in repr(result)
    assert meuse.equals(before) and not hasattr(model, "params_")
    assert pickle.loads(pickle.dumps(result)).scores.equals(result.scores)


@pytest.mark.parametrize("method", ["predict", "predict_trend"])
@pytest.mark.parametrize(
    "cv",
    [
        sr.RandomKFold(3),
        "loo",
        "lolo",
        sr.DeadZone(sr.LeaveLocationOut(), 0.2),
        sr.DeadZone(sr.BlockKFold(3), 0.05),
    ],
    ids=["k-fold", "loo", "lolo", "buffered lolo", "buffered blocks"],
)
def test_closed_form_equals_refitting_with_the_covariance_fixed(cv, method):
    data = survey(18)
    data.loc[12:, ["x", "y"]] = data.loc[:5, ["x", "y"]].to_numpy()
    data["z"] = np.exp(data.z / 3)
    models = {
        "ols": sr.OLS("z ~ a"),
        "gls": sr.GLS("z ~ a", **FIXED),
        "slm": sr.SLM("z ~ a", **FIXED),
        "log": sr.SLM("z ~ a", response_transform="log", **FIXED),
        "kriging": sr.Kriging("z ~ a", **FIXED),
    }
    closed, refitted = (
        sr.compare(models, data, cv=cv, method=method, refit=r) for r in (False, True)
    )
    for name, result in closed.results.items():
        assert not result.refit and result.how == "in closed form"
        np.testing.assert_allclose(
            result.predictions, refitted.results[name].predictions, rtol=1e-7
        )


def test_closed_form_estimates_the_covariance_once(meuse):
    fit = sr.SLM(ZINC, coords=XY).fit(meuse)
    held = sr.SLM(ZINC, coords=XY, covariance=fit.covariance_, nugget=fit.nugget_)
    closed = sr.cross_validate(fit, meuse, cv=3, refit=False).predictions
    np.testing.assert_allclose(closed, sr.cross_validate(held, meuse, cv=3).predictions, rtol=1e-6)


def test_meuse_leave_one_out_equals_gstat(meuse):
    # gstat 2.1.0: krige.cv of meuse_universal_kriging
    model = sr.Kriging(ZINC, coords=XY, covariance=sr.cov.Exponential(0.15, 200), nugget=0.05)
    result = sr.cross_validate(model, meuse, cv="loo", refit=False)
    first = result.predictions[:3]
    assert result.scores["rmse"] == pytest.approx(0.375760364, rel=1e-6)
    np.testing.assert_allclose(first.prediction, [7.09401735, 6.73679577, 6.13516326], rtol=1e-6)
    np.testing.assert_allclose(first.se**2, [0.136231231, 0.134078594, 0.139374909], rtol=1e-6)


def test_what_has_no_closed_form_is_refitted():
    data = survey(30)
    assert sr.cross_validate(
        sr.Kriging("z ~ 1", neighbors=8, **FIXED), data, cv=3, refit=False
    ).refit
    drawn = sr.cross_validate(
        sr.SLM("z ~ a", **FIXED), data, cv=sr.LocationBootstrap(3), refit=False
    )
    assert drawn.how == "refitted in each fold"


def test_the_trend_is_scored_alone():
    data, pair = survey(30), (np.arange(20), np.arange(20, 30))
    model = sr.SLM("z ~ a", **FIXED)
    result = sr.cross_validate(model, data, cv=[pair], method="predict_trend")
    np.testing.assert_allclose(
        result.predictions.prediction, model.fit(data[:20]).predict_trend(data[20:])
    )
    assert "on 10 of 30 rows" in repr(result)


def test_crps_comes_from_the_back_transformed_distribution():
    data = survey(30).assign(z=lambda d: np.exp(d.z))
    result = sr.cross_validate(sr.SLM("z ~ a", response_transform="log", **FIXED), data, cv=3)
    logs = sr.cross_validate(sr.SLM("log(z) ~ a", **FIXED), data, cv=3).predictions
    np.testing.assert_allclose(result.predictions.upper, np.exp(logs.upper))
    t = np.linspace(-12, 16, 20001)[:, None]
    gaps = stats.norm.cdf(t, logs.prediction, logs.se) - (t >= logs.observed.to_numpy())
    expected = integrate.trapezoid(gaps**2 * np.exp(t), t, axis=0).mean()
    assert result.scores["crps"] == pytest.approx(expected, rel=2e-3)


def test_plain_regressors_equal_scikit_learn():
    data, cv = survey(), KFold(4)
    X = data[["a", "x", "y"]]
    expected = cross_val_predict(LinearRegression(), X, data.z, cv=cv)
    whole = data.drop(columns="g")
    for table, y in [
        (X, data.z[::-1]),
        (X.to_numpy(), data.z.to_numpy()),
        (whole, "z"),
        (whole, data.z),
    ]:
        result = sr.cross_validate(LinearRegression(), table, y, cv=cv)
        np.testing.assert_allclose(result.predictions.prediction, expected)
    assert result.scores[["coverage", "width", "crps", "moran_i"]].isna().all()
    assert sr.cross_validate(BayesianRidge(), X, data.z, cv=cv).scores["coverage"] > 0.85


def test_a_nested_search_builds_folds_for_its_own_rows():
    data, pair = survey(50), (np.arange(40), np.arange(40, 50))
    grid = {"nugget": [0.1, 5.0]}
    search = GridSearchCV(sr.SLM("z ~ a", **FIXED), grid, cv=sr.BlockKFold(2))
    result = sr.cross_validate(search, data, cv=[pair])
    search.set_params(cv=sr.BlockKFold(2, coords=XY)).fit(data[:40], data.z[:40])
    expected = search.best_estimator_.predict_interval(data[40:])
    np.testing.assert_allclose(result.predictions[COLUMNS], expected)


def test_coordinates_come_from_anywhere(meuse):
    frame = sr.datasets.load("meuse", geometry=True)
    results = [
        sr.cross_validate(model, data, cv=cv, coords=coords, refit=False).scores
        for model, data, cv, coords in [
            (sr.SLM(ZINC, coords=XY), meuse, "block", None),
            (sr.SLM(ZINC), meuse, "block", XY),
            (sr.SLM(ZINC), meuse, sr.BlockKFold(coords=XY), None),
            (sr.SLM(ZINC), frame, "block", None),
        ]
    ]
    np.testing.assert_allclose(results, [results[0]] * 4)


def test_degrees_warn_once_and_a_crs_reaches_model_and_folds():
    data = survey(30).rename(columns={"x": "lon", "y": "lat"})
    model = sr.SLM("z ~ a", covariance=sr.cov.Exponential(1.0, 20.0), nugget=0.2)
    with pytest.warns(sr.FitWarning, match="look like degrees") as caught:
        sr.cross_validate(model, data, cv="block", coords=("lon", "lat"))
    assert len(caught) == 1
    given = sr.cross_validate(model, data, cv="block", coords=("lon", "lat"), crs=4326)
    own = sr.cross_validate(model.set_params(coords=("lon", "lat"), crs=4326), data, cv="block")
    assert given.scores.equals(own.scores)


@pytest.mark.parametrize("refit", [True, False])
def test_dropped_rows_keep_their_positions(refit):
    data = survey(30).set_axis(range(100, 130))
    data.loc[103, "z"] = data.loc[107, "x"] = np.nan
    model, folds = sr.SLM("z ~ a", **FIXED), np.arange(30) % 3
    with pytest.warns(sr.FitWarning, match="Dropped 2 of 30 rows.*103, 107") as caught:
        result = sr.cross_validate(model, data, cv=PredefinedSplit(folds), refit=refit)
    assert len(caught) == 1 and result.dropped.tolist() == [3, 7]
    rows = result.predictions.row
    np.testing.assert_array_equal(
        result.predictions[["observed", "fold"]], np.c_[data.z.iloc[rows], folds[rows]]
    )
    with pytest.raises(sr.InputError, match="missing='drop'"):
        sr.cross_validate(model.set_params(missing="raise"), data, cv=3)


def test_repeated_folds_pool_every_prediction():
    result = sr.cross_validate(sr.OLS("z ~ a"), survey(20), cv=sr.RandomKFold(2, 3), coords=XY)
    table = result.predictions
    assert table.row.tolist() == np.repeat(range(20), 3).tolist()
    assert result.scores["rmse"] == pytest.approx(metrics.rmse(table.observed, table.prediction))
    assert len(result.fold_scores) == 6 and result.moran().n == 20


def test_locations_count_equally_when_they_are_left_out():
    data = survey(8).iloc[[0, 0, 0, 0, 1, 1, 2, 3, 4, 5, 6, 7]].reset_index(drop=True)
    data["z"] += np.arange(12) % 3
    run = {"model": sr.OLS("z ~ 1"), "data": data, "coords": XY}
    for cv in ("lolo", sr.DeadZone(sr.LeaveLocationOut(4), 0.01)):
        result = sr.cross_validate(cv=cv, **run)
        squares = pd.Series(result.residuals**2)
        assert result.scores["rmse"] ** 2 == pytest.approx(squares.groupby(data.x).mean().mean())
    plain = sr.cross_validate(cv=cv, weighting="uniform", **run)
    assert plain.scores["rmse"] ** 2 == pytest.approx(squares.mean())


def test_target_weights_are_shares_of_the_nearest_points():
    data = pd.DataFrame({"x": [0, 0, 1, 2, 10.0], "z": [1, 2, 4, 3, 9.0]})
    target, shares = pd.DataFrame({"x": [0.1, 0.2, 2.5, 7, 8, 9, 11, 12]}), [1, 1, 0, 1, 5]
    run = {"model": sr.OLS("z ~ 1"), "data": data, "cv": "loo", "coords": "x"}
    result = sr.cross_validate(target=target, weighting="target", **run)
    np.testing.assert_allclose(result.weights, np.divide(shares, 8))
    assert result.scores["mae"] == pytest.approx(
        np.average(np.abs(result.residuals), weights=shares)
    )
    given = sr.cross_validate(weighting=pd.Series(shares)[::-1], **run)
    np.testing.assert_allclose(given.scores, result.scores)
    assert np.isnan(result.fold_scores.rmse[2])


def test_groups_reach_a_scikit_learn_splitter():
    data = survey(20)
    result = sr.cross_validate(sr.OLS("z ~ a"), data, cv=GroupKFold(4), groups="g")
    assert (result.predictions.fold.groupby(data.g).nunique() == 1).all()


def test_one_of_several_responses_is_scored():
    data, model = survey(30).assign(w=lambda d: d.z**2), sr.KNN("z + w ~ a", k=3)
    second = sr.cross_validate(model, data, cv=3, response="w").predictions
    np.testing.assert_allclose(
        second, sr.cross_validate(sr.KNN("w ~ a", k=3), data, cv=3).predictions
    )
    with pytest.raises(sr.InputError, match="response='z'"):
        sr.cross_validate(model, data, cv=3)


class Grumbling(LinearRegression):
    def fit(self, X, y):
        warnings.warn(f"The mean is {y.mean()}.", sr.FitWarning, stacklevel=1)
        return super().fit(X, y)


def test_parallel_folds_agree_and_their_warnings_come_once(capsys):
    data, results = survey(), []
    for n_jobs in (None, 2):
        with joblib.parallel_config("threading"), pytest.warns(sr.FitWarning) as caught:
            run = {"cv": 5, "n_jobs": n_jobs, "progress": bool(n_jobs)}
            results.append(sr.cross_validate(Grumbling(), data[["a"]], data.z, **run))
        assert [str(w.message)[:36] for w in caught] == ["Grumbling, in 5 of 5 folds: The mean"]
        assert ("5/5" in capsys.readouterr().err) == bool(n_jobs)
    assert results[0].predictions.equals(results[1].predictions)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": sr.OLS}, "Call it"),
        ({"model": "ols"}, "scikit-learn regressor"),
        ({"model": LinearRegression()}, "sr.Learner"),
        ({"model": sr.OLS("z ~ aa")}, "Did you mean 'a'"),
        ({"model": sr.SLM("z ~ a")}, "needs coordinates"),
        ({"model": sr.OLS("z ~ log(a - a)")}, "not finite"),
        ({"model": sr.OLS("z ~ C(a)")}, "Every test row has a level of 'a'"),
        ({"model": LinearRegression(), "y": "z", "method": "predict_trend"}, "no trend"),
        ({"y": np.zeros(20)}, "disagree"),
        ({"level": 95}, "level"),
        ({"method": "fit"}, "predict_trend"),
        ({"refit": "no"}, "True or False"),
        ({"response": "a"}, "predicts 'z'"),
        ({"cv": {"a": 3}}, "use compare"),
        ({"weighting": "targets"}, "Did you mean 'target'"),
        ({"weighting": "target", "coords": XY}, "needs coords and a target"),
        ({"weighting": np.ones(3)}, "3 rows"),
        ({"weighting": -np.ones(20)}, "negative"),
        ({"weighting": np.zeros(20)}, "weight 0"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(sr.InputError, match=message):
        sr.cross_validate(**{"model": sr.OLS("z ~ a"), "data": survey(20), "cv": 3, **change})
