"""The fit at a given alpha, against glmnet, scikit-learn and the plain optimality conditions."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.linear_model import ElasticNet, Ridge
from support import XY, survey

import spatreg as sr

FEW = {"n_alphas": 6, "cv": 2}
KNOWN = {"covariance": sr.cov.Exponential(1.0, 0.2), "nugget": 0.3}


def wide(n=50, p=20, seed=0):
    data, rng = survey(n, seed), np.random.default_rng(seed + 1)
    names = [f"f{j}" for j in range(p)]
    features = pd.DataFrame(rng.normal(size=(n, p)) * rng.uniform(0.5, 5, p) + 3, columns=names)
    z = data.z - data.a + 2 * features.f0 / features.f0.std() - features.f1 / features.f1.std()
    return pd.concat([data[["x", "y"]], features], axis=1).assign(z=z), names


def sigma(model, a, b=None):
    distance = cdist(a[list(XY)], (a if b is None else b)[list(XY)])
    field = model.covariance_.psill * model.covariance_.correlation(distance)
    return field + model.nugget_ * np.eye(len(a)) if b is None else field


def assert_optimal(model, x, weighted, ridge_unit=1.0):
    """The subgradient conditions, given R⁻¹ times the residuals."""
    b = model.params_[x.columns].to_numpy() * x.std(ddof=0).to_numpy()
    pull = weighted @ (x / x.std(ddof=0)).to_numpy() / len(x) / model.alpha_
    pull -= (1 - model.l1_ratio) * b / ridge_unit
    assert abs(weighted.sum()) < 1e-8 and b.any()
    np.testing.assert_allclose(pull[b != 0], model.l1_ratio * np.sign(b[b != 0]), atol=1e-7)
    assert (np.abs(pull[b == 0]) <= model.l1_ratio + 1e-7).all()


def test_moscow_equals_glmnet(moscow):
    # glmnet 4.1.6, on data whitened by an exponential correlation of range 3000, nugget share 0.6
    expected = {
        "ELEVMEAN": 0.00162973337,
        "B1MEAN": -0.000394355433,
        "B2MEAN": -0.000529288078,
        "B3MEAN": -0.000292493786,
        "B9MEAN": -0.00295262403,
        "PANMEAN": -0.0013255533,
        "PANSTD": -0.00171633387,
        "INTMEAN": -0.0433299302,
        "INTMAX": -0.00183935113,
        "HTMEAN": 0.0733883086,
        "HTMIN": 0.0527801418,
        "HTMAX": 0.0463514892,
        "CCMEAN": 0.00537819871,
        "CCMIN": 0.000573763347,
    }
    model = sr.GLSElasticNet(
        "sqrt(Total_BA) ~ " + " + ".join(moscow.loc[:, "ELEVMEAN":"CCMAX"]),
        coords=("EASTING", "NORTHING"),
        covariance=sr.cov.Exponential(0.4, 3000),
        nugget=0.6,
        alpha=0.1,
        **FEW,
    ).fit(moscow)
    assert model.selected_ == list(expected) and model.converged_
    np.testing.assert_allclose(model.params_[model.selected_], list(expected.values()), rtol=1e-4)


@pytest.mark.parametrize("l1_ratio", [0.05, 0.5, 1.0])
@pytest.mark.parametrize(
    "model",
    [
        sr.GLSElasticNet(covariance=None),
        sr.GLSElasticNet(covariance=sr.cov.Exponential(0.0, 1.0), nugget=7.0),
        sr.BasisElasticNet(basis=None),
    ],
)
def test_independent_errors_give_scikit_learn(model, l1_ratio):
    data, names = wide(30, 120)
    model.set_params(formula="z ~ .", coords=XY, alpha=0.1, l1_ratio=l1_ratio, **FEW).fit(data)
    sd = data[names].std(ddof=0)
    peer = ElasticNet(0.1, l1_ratio=l1_ratio, tol=1e-13, max_iter=100_000)
    peer.fit(data[names] / sd, data.z)
    np.testing.assert_allclose(model.coef_, peer.coef_ / sd, atol=1e-8)
    assert model.intercept_ == pytest.approx(peer.intercept_, abs=1e-7)
    assert model.selected_ == list(np.array(names)[peer.coef_ != 0])


def test_no_lasso_is_ridge_regression_and_no_intercept_is_none():
    data, names = wide(30, 60)
    scaled = data[names] / data[names].std(ddof=0)
    model = sr.BasisElasticNet("z ~ . - 1", coords=XY, basis=None, alpha=0.5, l1_ratio=0, **FEW)
    peer = Ridge(0.5 * 30, fit_intercept=False).fit(scaled, data.z)
    np.testing.assert_allclose(model.fit(data).predict(data), peer.predict(scaled), atol=1e-8)
    assert model.intercept_ == 0 and "Intercept" not in model.params_


def test_no_penalty_is_gls():
    data = survey(40)
    net = sr.GLSElasticNet("z ~ a + g", coords=XY, alpha=0, **KNOWN, **FEW).fit(data)
    gls = sr.GLS("z ~ a + g", coords=XY, **KNOWN).fit(data)
    pd.testing.assert_series_equal(net.params_, gls.params_)


def test_with_nothing_penalised_it_is_the_spatial_linear_model():
    data, new = survey(50), survey(9, seed=5)
    options = {"coords": XY, "covariance": "exponential"}
    net = sr.GLSElasticNet("z ~ a + g", unpenalized=["a", "g"], krige=True, **options).fit(data)
    slm = sr.SLM("z ~ a + g", **options).fit(data)
    np.testing.assert_allclose(net.predict(new), slm.predict(new), atol=1e-3)
    np.testing.assert_allclose(net.predict_trend(new), slm.predict_trend(new), atol=1e-3)
    assert net.selected_ == []


@pytest.mark.parametrize("options", [{"alpha": 1.0}, {}, {"scale_response": True}])
def test_each_half_of_the_fit_is_optimal_given_the_other(options):
    data, names = wide(70, 90)
    model = sr.GLSElasticNet("z ~ .", coords=XY, covariance="exponential", **FEW, **options)
    residuals = model.fit(data).residuals()
    correlation = sigma(model, data) / (model.covariance_.psill + model.nugget_)
    unit = data.z.std(ddof=0) if model.scale_response else 1.0
    assert_optimal(model, data[names], np.linalg.solve(correlation, residuals), unit)
    reml = sr.GLS("z ~ 1", coords=XY).fit(data.assign(z=residuals))
    np.testing.assert_allclose(sigma(model, data), sigma(reml, data), atol=2e-3)
    assert model.converged_ and model.n_iter_ > 2 and model.covariance_.psill > 0.1
    assert model.alpha_ == options.get("alpha", model.alpha_)


def test_unpenalised_terms_are_fitted_in_full():
    data, names = wide()
    data["block"], data["dose"] = np.resize([1, 2, 3], 50), np.arange(50) % 7
    formula = "z ~ C(block) + dose + " + " + ".join(names)
    model = sr.GLSElasticNet(formula, coords=XY, alpha=0.3, unpenalized=["block", "dose"])
    model.set_params(**KNOWN, **FEW).fit(data)
    weighted = np.linalg.solve(sigma(model, data) / 1.3, model.residuals())
    assert_optimal(model, data[names], weighted)
    np.testing.assert_allclose(weighted @ pd.get_dummies(data.block).astype(float), 0, atol=1e-8)
    assert abs(weighted @ data.dose) < 1e-8 and set(model.selected_) < set(names)


def test_kriging_adds_the_residuals_to_the_trend():
    (data, _), (new, _) = wide(), wide(8, seed=3)
    model = sr.GLSElasticNet("z ~ .", coords=XY, alpha=0.2, **KNOWN, **FEW).fit(data)
    trend = model.intercept_ + new[model.params_.index[1:]] @ model.coef_
    np.testing.assert_allclose(model.predict(new), trend)
    model.set_params(krige=True).fit(data)
    field = sigma(model, new, data) @ np.linalg.solve(sigma(model, data), model.residuals())
    np.testing.assert_allclose(model.predict(new), trend + field)
    np.testing.assert_allclose(model.predict_trend(new), trend)
    values, vectors = np.linalg.eigh(sigma(model, data))
    white = vectors @ (vectors.T @ model.residuals() / np.sqrt(values))
    np.testing.assert_allclose(model.residuals("whitened"), white)
    assert model.moran().p < 0.01 < model.moran("whitened").p


def test_vecchia_with_all_neighbours_is_exact():
    (data, _), (new, _) = wide(30, 10), wide(5, 10, seed=3)
    model = sr.GLSElasticNet("z ~ .", coords=XY, covariance="exponential", alpha=0.3, krige=True)
    exact = model.set_params(n_alphas=3, cv=2).fit(data).predict(new)
    model.set_params(solver="vecchia", neighbors=30).fit(data)
    np.testing.assert_allclose(model.predict(new), exact, atol=1e-4)
    assert model.solver_ == "vecchia"


def test_the_eigenvector_net_is_the_plain_one_on_more_columns():
    from spatreg.data.surfaces import Eigenvectors

    (data, names), (new, _) = wide(), wide(8, seed=3)
    basis = Eigenvectors(data[list(XY)].to_numpy())
    x, x_new = (np.c_[t[names], basis.columns(t[list(XY)].to_numpy())] for t in (data, new))
    peer = ElasticNet(0.1, tol=1e-13, max_iter=100_000).fit(x / x.std(axis=0), data.z)
    model = sr.BasisElasticNet("z ~ .", coords=XY, basis="eigen", alpha=0.1, **FEW).fit(data)
    np.testing.assert_allclose(model.predict(new), peer.predict(x_new / x.std(axis=0)), atol=1e-7)
    assert peer.coef_[len(names) :].any() and set(model.selected_) <= set(names)


def test_the_thin_plate_net_is_a_gam_and_a_plain_net_each_on_the_others_residuals():
    (data, names), (new, _) = wide(80), wide(8, seed=3)
    model = sr.BasisElasticNet("z ~ .", coords=XY, alpha=0.2, **FEW).fit(data)
    assert_optimal(model, data[names], (data.z - model.predict(data)).to_numpy())
    gam = sr.GAM("z ~ 1", coords=XY).fit(data.assign(z=model.residuals()))
    surface = model.predict(new) - model.predict_trend(new)
    np.testing.assert_allclose(surface, gam.predict(new), atol=1e-3)
    assert gam.edf_ > 3


def test_a_field_that_features_hide_is_found_once_they_are_fitted():
    data, names = wide(60, 3, seed=2)
    data["z"] += 30 * data.f2 / data.f2.std()
    model = sr.GLSElasticNet("z ~ .", coords=XY, covariance="exponential", alpha=1e-4, l1_ratio=1)
    model.set_params(n_alphas=8, cv=2).fit(data)
    gls = sr.GLS("z ~ .", coords=XY).fit(data)
    assert model.covariance_.psill > model.nugget_
    np.testing.assert_allclose(model.params_[names], gls.params_[names], atol=0.01)
