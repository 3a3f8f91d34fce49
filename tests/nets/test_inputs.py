"""Awkward input, and what must not change a result."""

import pickle

import numpy as np
import pandas as pd
import pytest
from nets.test_objective import FEW, KNOWN, wide
from sklearn.base import clone
from support import XY, assert_passes_estimator_checks

import spatreg as sr

BLOCKS = {"coords": XY, "n_alphas": 5, "cv": sr.BlockKFold(2), "rule": "min"}
MODELS = [
    sr.GLSElasticNet("z ~ .", covariance="exponential", krige=True, **BLOCKS),
    sr.BasisElasticNet("z ~ .", **BLOCKS),
    sr.BasisElasticNet("z ~ .", basis="eigen", **BLOCKS),
]


def known(formula="z ~ .", **options):
    return sr.GLSElasticNet(formula, **{"coords": XY, "alpha": 0.2, **KNOWN, **FEW, **options})


@pytest.mark.parametrize(
    "model",
    [
        sr.GLSElasticNet(covariance=None, n_alphas=3, cv=2),
        sr.BasisElasticNet(basis=None, alpha=0.01, n_alphas=2, cv=2),
    ],
)
def test_estimator_checks(model):
    assert_passes_estimator_checks(model)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_order_units_and_origin_do_not_matter(model, unit):
    data, _ = wide(50, 8)
    model = clone(model).set_params(scale_response=True)
    moved = data.assign(x=data.x * 1e3 + 5e6, y=data.y * 1e3 + 4e5, z=data.z * unit)
    moved["f0"] = moved.f0 * 1e-4 + 100
    other = clone(model).fit(moved.sample(frac=1, random_state=0).iloc[:, ::-1])
    expected = model.fit(data).predict_interval(data)
    np.testing.assert_allclose(other.predict_interval(moved) / unit, expected, atol=1e-4)
    assert set(other.selected_) == set(model.selected_) >= {"f0", "f1"}


def test_a_response_in_large_units_is_warned_of_and_still_predicted():
    data, _ = wide(50, 8)
    data["z"] *= 1e9
    with pytest.warns(sr.FitWarning, match="scale_response=True"):
        model = known(alpha=None, n_alphas=12).fit(data)
    assert model.score(data) > 0.6


@pytest.mark.parametrize("model", MODELS)
def test_gaps_keep_their_place_and_the_model_pickles(model):
    data, _ = wide(50, 4)
    data.index = [f"plot{i}" for i in range(50)]
    data.loc["plot3", "z"] = data.loc["plot5", "x"] = data.loc["plot9", "f2"] = np.nan
    before = data.copy()
    with pytest.warns(sr.FitWarning, match="Dropped 3 of 50") as caught:
        model = clone(model).fit(data)
    assert len(caught) == 1 and data.equals(before)
    assert list(data.index[model.residuals("cv").isna()]) == ["plot3", "plot5", "plot9"]
    table = pickle.loads(pickle.dumps(model)).predict_interval(data)
    assert list(table.index[table.se.isna()]) == ["plot5", "plot9"]
    pd.testing.assert_frame_equal(table, clone(model).fit(data.dropna()).predict_interval(data))
    assert model.predict_interval(data.iloc[:0]).shape == (0, 4)


def test_a_geodataframe_and_an_array_give_the_same_fit():
    import geopandas

    data, names = wide(30, 4)
    expected = known(cv=None, unpenalized="f3").fit(data).coef_
    points = geopandas.points_from_xy(data.x, data.y)
    located = geopandas.GeoDataFrame(data.drop(columns=list(XY)), geometry=points)
    by_geometry = known(coords=None, cv=None, unpenalized="f3").fit(located)
    by_position = known(None, coords=(0, 1), unpenalized=[5]).fit(
        data[[*XY, *names]].values, data.z
    )
    np.testing.assert_allclose([by_geometry.coef_, by_position.coef_], [expected, expected])


def test_a_constant_feature_is_named_and_changes_nothing():
    data, _ = wide()
    with pytest.warns(sr.FitWarning, match="'flat' as constant"):
        model = known().fit(data.assign(flat=0.1))
    np.testing.assert_allclose(model.coef_, [*known().fit(data).coef_, 0])


@pytest.mark.parametrize("l1_ratio", [0.5, 1.0])
def test_duplicates_are_named_and_share_their_effect(l1_ratio):
    data, _ = wide()
    with pytest.warns(sr.FitWarning, match="duplicates.*f0 = twin"):
        model = known(l1_ratio=l1_ratio).fit(data.assign(twin=5 - 2 * data.f0))
    assert model.params_.f0 == pytest.approx(-2 * model.params_.twin) and model.params_.f0 > 0
    if l1_ratio == 1:
        assert 2 * model.params_.f0 == pytest.approx(known(l1_ratio=1).fit(data).params_.f0)


def test_aliased_unpenalised_columns_are_named():
    data, _ = wide()
    with pytest.warns(sr.FitWarning, match="'sum' as aliased"):
        model = known(unpenalized=["f2", "f3", "sum"]).fit(data.assign(sum=data.f2 + data.f3))
    assert model.params_["sum"] == 0


@pytest.mark.parametrize("model", MODELS)
def test_a_constant_response_is_its_own_prediction(model):
    data = wide(30, 40)[0].assign(z=3.0)
    with pytest.warns(sr.FitWarning, match="exact"):
        model = clone(model).fit(data)
    np.testing.assert_allclose(model.predict(data), 3.0)
    assert model.selected_ == []


def test_a_level_within_one_fold_is_left_out_of_the_errors():
    data, _ = wide(30, 4)
    data["block"] = ["rare", *np.resize(["a", "b"], 29)]
    with pytest.warns(sr.FitWarning, match="Left 1 of 30 held-out rows"):
        model = known(unpenalized="block").fit(data)
    assert model.residuals("cv").isna().tolist() == [True] + [False] * 29
    halves = [(np.arange(15), np.arange(15, 30))]
    with pytest.raises(sr.InputError, match="All held-out rows"):
        known(unpenalized="block", cv=halves).fit(data.assign(block=np.repeat(["a", "b"], 15)))
    with pytest.raises(sr.InputError, match="'block' has the level 'c'"):
        model.predict(data.assign(block="c"))


def test_too_few_rounds_are_warned_of():
    model = known(covariance="exponential", nugget=None, max_iter=2)
    with pytest.warns(sr.FitWarning, match="did not converge in 2 rounds"):
        assert not model.fit(wide()[0]).converged_


def test_an_alpha_at_which_the_noise_would_vanish_keeps_a_sound_covariance():
    trial = sr.simulate.field_trial(50, 200, random_state=1)
    model = sr.GLSElasticNet(trial.formula, coords=XY, alpha=0.05, n_alphas=12, cv=2)
    with pytest.warns(sr.FitWarning) as caught:
        model.fit(trial.data)
    assert any("covariance was held" in str(warning.message) for warning in caught)
    assert not model.converged_ and model.alpha_ == 0.05
    assert model.nugget_ > 0.01 * model.covariance_.psill


def test_a_gradient_stops_the_range_at_the_extent():
    data, _ = wide(50, 4)
    data["z"] += 20 * data.x
    with pytest.warns(sr.FitWarning, match="range stopped at its bound"):
        model = known(covariance="exponential", nugget=None, krige=True).fit(data)
    assert model.covariance_.range < 1.5 and model.score(data) > 0.95


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "alpha"),
        ({"alpha": 0}, "With alpha=0, 12 rows"),
        ({"l1_ratio": 1.5}, "l1_ratio"),
        ({"rule": "best"}, "'1se', 'min'"),
        ({"cv": "blocks"}, "Did you mean 'block'"),
        ({"cv": "loo", "center_folds": True}, "several rows"),
        ({"unpenalized": "ff1"}, "Did you mean 'f1'"),
        ({"unpenalized": "x"}, "Add it to the formula"),
        ({"unpenalized": [f"f{j}" for j in range(10)]}, "Too few rows: 12 samples"),
        ({"unpenalized": [f"f{j}" for j in range(6)]}, "In fold 0 of cv: Too few rows"),
        ({"coords": None}, "needs coordinates"),
        ({"covariance": "gausian"}, "Did you mean 'gaussian'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(sr.InputError, match=message):
        known(**options).fit(wide(12, 20)[0])


def test_bad_sites():
    data, _ = wide(20, 3)
    for model in MODELS:
        with pytest.raises(sr.InputError, match="one place"):
            clone(model).fit(data.assign(x=1.0, y=2.0))
    with pytest.raises(sr.InputError, match="rows 0, 20"):
        known(nugget=0).fit(pd.concat([data, data[:1]], ignore_index=True))
    with pytest.raises(sr.InputError, match="'thin_plate', 'eigen'"):
        sr.BasisElasticNet("z ~ .", coords=XY, basis="spline").fit(data)
