"""The choice of alpha, and the intervals that come from the same folds."""

import numpy as np
import pandas as pd
import pytest
from nets.test_objective import FEW, KNOWN, wide
from sklearn.base import clone
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import XY

import spatreg as sr


def peer_errors(data, names, alpha, folds):
    peer = make_pipeline(StandardScaler(), ElasticNet(alpha, tol=1e-12, max_iter=100_000))
    return data.z - cross_val_predict(peer, data[names], data.z, cv=folds)


@pytest.mark.parametrize("centred", [False, True])
def test_the_curve_pools_the_errors_of_five_blocks(centred):
    data, names = wide()
    model = sr.BasisElasticNet("z ~ .", coords=XY, basis=None, n_alphas=8, center_folds=centred)
    path, folds = model.fit(data).path_, list(sr.BlockKFold(5, coords=XY).split(data))
    label = pd.concat(pd.Series(k, test) for k, (_, test) in enumerate(folds)).sort_index()
    for step in path.itertuples():
        errors = raw = peer_errors(data, names, step.alpha, folds)
        squares = (errors - centred * errors.groupby(label).transform("mean")) ** 2
        spread = np.mean((squares.groupby(label).transform("mean") - squares.mean()) ** 2)
        assert (step.mse, step.se) == pytest.approx((squares.mean(), np.sqrt(spread / 4)), 1e-6)
        if step.chosen:
            np.testing.assert_allclose(model.residuals("cv"), raw, atol=1e-6)
            assert model.cv_rmse_ == pytest.approx(np.sqrt(np.mean(raw**2)))
    best = path.loc[path.mse.idxmin()]
    assert model.alpha_ == path.alpha[path.mse <= best.mse + best.se].max()
    assert model.set_params(rule="min").fit(data).alpha_ == best.alpha
    assert path.selected[0] == 0 < path.selected[1]


def test_a_tuned_fit_is_the_fit_at_its_alpha():
    data, _ = wide()
    tuned = sr.GLSElasticNet("z ~ .", coords=XY, covariance="exponential", **FEW).fit(data)
    given = clone(tuned).set_params(alpha=tuned.alpha_).fit(data)
    np.testing.assert_allclose(given.coef_, tuned.coef_, atol=1e-4)
    assert given.cv_rmse_ == pytest.approx(tuned.cv_rmse_, rel=0.01)


def test_the_defaults_find_strong_features_among_many():
    data, _ = wide(60, 150)
    model = sr.GLSElasticNet(coords=XY, n_alphas=12).fit(data.drop(columns="z"), data.z)
    largest = (model.params_.drop("Intercept") * data.std()).abs().nlargest(2).index
    assert set(largest) == {"f0", "f1"} and len(model.selected_) < 30


@pytest.mark.parametrize(
    "cv",
    ["random", "lolo", 3, KFold(3), sr.DeadZone(sr.BlockKFold(3), 0.1), sr.LocationBootstrap(3)],
)
def test_any_folds_serve_and_inherit_the_coordinates(cv):
    data, names = wide(24, 4)
    model = sr.BasisElasticNet("z ~ .", coords=XY, basis=None, alpha=0.2, n_alphas=2, cv=cv)
    cv = sr.splits.resolve.resolve_cv(cv, coords=XY)
    errors = np.concatenate(
        [
            data.z[test]
            - make_pipeline(StandardScaler(), ElasticNet(0.2, tol=1e-12))
            .fit(data[names].iloc[train], data.z.iloc[train])
            .predict(data[names].iloc[test])
            for train, test in cv.split(data)
        ]
    )
    assert model.fit(data).cv_rmse_ == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_intervals_come_from_the_held_out_errors_and_widen_far_outside():
    data, _ = wide()
    model = sr.GLSElasticNet("z ~ .", coords=XY, alpha=0.2, n_alphas=3, **KNOWN).fit(data)
    table = model.predict_interval(data, level=0.9)
    np.testing.assert_allclose(table.se, np.sqrt(np.mean(model.residuals("cv") ** 2)))
    np.testing.assert_allclose(table.upper - table.prediction, 1.644854 * table.se, rtol=1e-6)
    assert (model.predict_interval(data.assign(f0=1000.0)).se > 3 * table.se).all()
    with pytest.raises(sr.InputError, match="noise-free"):
        model.predict_interval(data, kind="mean")


def test_kriging_is_scored_with_its_own_errors():
    data, _ = wide(80)
    plain = sr.GLSElasticNet("z ~ .", coords=XY, alpha=0.2, n_alphas=3, cv=5, **KNOWN)
    kriged = clone(plain).set_params(krige=True)
    for model in (plain, kriged):
        refits = sr.cross_validate(model, data, cv=5).scores.rmse
        assert model.fit(data).cv_rmse_ == pytest.approx(refits, rel=0.005)
    assert kriged.cv_rmse_ < plain.cv_rmse_
    trend = sr.cross_validate(kriged, data, cv=2, method="predict_trend").predictions
    pd.testing.assert_frame_equal(trend, sr.cross_validate(plain, data, cv=2).predictions)


def test_leave_one_out_residuals_are_those_of_refits():
    data, _ = wide(20, 25)
    model = sr.GLSElasticNet("z ~ .", coords=XY, alpha=0.3, krige=True, n_alphas=2, cv=2, **KNOWN)
    errors = model.fit(data).residuals("loo")
    for row in (0, 7):
        refit = clone(model).fit(data.drop(row))
        assert errors[row] == pytest.approx(data.z[row] - refit.predict(data.loc[[row]])[0])


def test_the_nets_enter_a_comparison():
    data, _ = wide(40, 6)
    models = {
        "gls": sr.GLSElasticNet("z ~ .", coords=XY, n_alphas=4, cv=2, **KNOWN),
        **{str(b): sr.BasisElasticNet("z ~ .", basis=b, **FEW) for b in ("eigen", None)},
        "mean": sr.OLS("z ~ 1"),
    }
    table = sr.compare(models, data, cv=2, coords=XY).table
    assert table.index[-1] == "mean" and table.coverage.between(0.8, 1).all()


def test_the_path_plot_names_the_largest_effects():
    data, _ = wide()
    model = sr.GLSElasticNet("z ~ .", coords=XY, **KNOWN, **FEW).fit(data)
    paths, errors = model.plot_path()
    assert [text.get_text() for text in paths.get_legend().get_texts()][:2] == ["f0", "f1"]
    np.testing.assert_allclose(errors.lines[0].get_ydata(), model.path_.mse)
    assert len(model.plot_field()) == len(model.plot_residuals("cv")) == 3
