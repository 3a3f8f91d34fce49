import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.base import clone
from support import XY, ZINC, survey

import spatreg as sr
from spatreg.cov.random import RandomColumns
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.cov.terms import Term
from spatreg.data.surfaces import Eigenvectors, ThinPlate
from spatreg.estimators.smooth.smoothing import spline_solver
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.kriging import GlobalKriging
from spatreg.solvers.dense import Dense
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.trend import Trend


def points(data):
    return data[list(XY)].to_numpy()


def test_gam_matches_mgcv(meuse):
    # mgcv 1.8.41: gam(log(zinc) ~ sqrt(dist) + s(x, y, k = 30), method='REML')
    model = sr.GAM(ZINC, coords=XY).fit(meuse)
    assert_allclose(model.edf_, 20.2878915, rtol=0.01)
    fitted = [7.02368636, 6.82263017, 6.25248716, 5.89891095, 5.58164147]
    assert_allclose(model.predict(meuse)[:5], fitted, rtol=1e-3)
    assert_allclose(model.nugget_, 0.122024172, rtol=1e-3)
    table = model.summary(test="residual").coefficients
    assert_allclose(table["estimate"], [6.92741751, -2.39522338], rtol=1e-3)
    assert_allclose(table["se"], [0.188949472, 0.429666538], rtol=1e-3)


@pytest.mark.parametrize("n", [7, 10, 40])
def test_the_spline_solver_equals_the_dense_one(n):
    rng = np.random.default_rng(n)
    sites, new = (
        Sites({"a": rng.normal(size=(m, 5)), "b": rng.normal(size=(m, 4))}) for m in (n, 6)
    )
    kernels = RandomColumns("a", np.array([5.0, 4, 2, 1, 0.5])), RandomColumns("b")
    structure = Structure([Term(kernel.key, None, (kernel,)) for kernel in kernels], None, sites)
    trend, theta = (
        Trend(rng.normal(size=(n, 2)), rng.normal(size=n)),
        np.array([0.7, 0.2, 0.3, 0.5]),
    )
    x = rng.normal(size=(6, 2))

    def results(solver):
        gls = GLSFit(solver, theta, trend, estimated=True)
        factor = gls.factor
        return [
            *solver.likelihood(trend, True, theta)(theta, True),
            *GlobalKriging(gls).predict(x, new, PredictOptions(True, True)),
            *(gls.loglik(True), gls.theta_covariance, gls.p_y),
            *(factor.precision_diagonal(), factor.precision(np.array([1, 4]))),
            factor.decorrelate(trend.basis),
        ]

    fast, slow = (results(kind(structure, sites)) for kind in (spline_solver, Dense))
    for ours, theirs in zip(fast, slow, strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=1e-7 * np.abs(theirs).max())


def test_a_gam_is_a_mixed_model_with_the_plane_fixed():
    data, new = survey(70), survey(8, seed=1)
    basis, names = ThinPlate(points(data), 15), [f"u{j}" for j in range(12)]
    for table in (data, new):
        table[names] = basis.columns(points(table))
    model = sr.GAM("z ~ a + g", coords=XY, basis_size=15).fit(data)
    peer = sr.SLM("z ~ x + y + a + g", covariance=None, ridge=names).fit(data)
    pairs = [
        (model.predict_interval(new), peer.predict_interval(new)),
        (model.predict_total(new, by="g"), peer.predict_total(new, by="g")),
        (model.anova(), peer.anova().loc[["a", "g"]]),
        (model.anova(kind="sequential"), peer.anova(kind="sequential").loc[["a", "g"]]),
        (model.contrasts("g"), peer.contrasts("g")),
        (model.residuals("loo"), peer.residuals("loo")),
    ]
    for ours, theirs in pairs:
        assert_allclose(ours, theirs, rtol=2e-3, atol=1e-4)


def test_fixed_df_is_the_trace_of_the_smoother():
    data = survey(30)
    model = sr.GAM("~ a", coords=XY, df=5, basis_size=12)
    hat = [model.fit(data, data["z"].to_numpy() + e).predict(data) @ e for e in np.eye(30)]
    assert_allclose(sum(hat) - model.fit(data, data["z"]).predict(data).sum(), 5 + 2)
    assert_allclose(model.edf_, 5)
    assert_allclose(model.summary().coefficients, model.summary("residual").coefficients)


def test_a_gam_of_two_df_is_a_plane():
    data = survey()
    model, plane = sr.GAM("z ~ a", coords=XY, df=2).fit(data), sr.OLS("z ~ a + x + y").fit(data)
    assert_allclose(model.predict_interval(data), plane.predict_interval(data))


@pytest.mark.parametrize("digits", [16, 7, 6])
def test_coordinates_in_the_formula_replace_the_plane(digits):
    data = survey().assign(east=lambda d: d["x"].round(digits))
    model, plain = (sr.GAM(f, coords=XY).fit(data) for f in ("z ~ a + east", "z ~ a"))
    assert list(model.params_.index) == ["Intercept", "a", "east"]
    assert_allclose(model.predict(data), plain.predict(data), atol=1e-5)


def test_a_gam_on_a_sphere_is_that_of_a_local_map():
    data = survey()
    degrees = data.assign(x=179.9 + 0.4 * data["x"], y=60 + 0.2 * data["y"])
    degrees["x"] = (degrees["x"] + 180) % 360 - 180
    model = sr.GAM("z ~ a", coords=XY, crs=4326).fit(degrees)
    flat = sr.GAM("z ~ a", coords=XY).fit(data)
    assert_allclose(model.predict(degrees), flat.predict(data), atol=0.01)


def test_the_random_filter_maximises_the_dense_reml_likelihood(meuse):
    basis, y = Eigenvectors(points(meuse).astype(float)), np.log(meuse["zinc"].to_numpy())
    e, x = basis.columns(points(meuse)), np.c_[np.ones(155), np.sqrt(meuse["dist"])]

    def deviance(logs):
        variance, power, nugget = np.exp(logs)
        sigma = variance * (e * basis.values**power) @ e.T + nugget * np.eye(155)
        solved = np.linalg.solve(sigma, np.c_[x, y])
        inner, right = x.T @ solved[:, :2], x.T @ solved[:, 2]
        quadratic = y @ solved[:, 2] - right @ np.linalg.solve(inner, right)
        return np.linalg.slogdet(sigma)[1] + np.linalg.slogdet(inner)[1] + quadratic

    best = minimize(deviance, [0.0, 0.0, -2.0])
    model = sr.EigenFilter(ZINC, coords=XY).fit(meuse)
    assert_allclose(model.loglik_, -(best.fun + 153 * np.log(2 * np.pi)) / 2, atol=1e-4)
    assert_allclose([model.exponent_, model.nugget_], np.exp(best.x[1:]), rtol=0.02)


def test_the_forward_filter_is_least_squares_on_its_vectors_and_says_so():
    data, new = survey(), survey(5, seed=1)
    model = sr.EigenFilter("z ~ a", coords=XY, selection="forward").fit(data)
    names = [f"e{j}" for j in model.selected_]
    for table in (data, new):
        table[names] = Eigenvectors(points(data)).columns(points(table))[:, model.selected_]
    peer = sr.OLS("z ~ a + " + " + ".join(names)).fit(data)
    assert_allclose(model.predict_interval(new), peer.predict_interval(new))
    withheld = peer.summary().coefficients[:2].assign(p=np.nan)
    assert_allclose(model.summary().coefficients, withheld, atol=1e-12)
    assert_allclose([model.loglik_, model.aic_], [peer.loglik_, peer.aic_])
    assert "too small" in repr(model.summary())
    assert model._fitted.holdout(np.arange(1, 60), np.array([0]), None) is None


@pytest.mark.parametrize("kind", [sr.GAM, sr.EigenFilter])
@pytest.mark.parametrize("method", ["predict", "predict_trend"])
def test_closed_form_folds_equal_solving_each_anew(kind, method):
    model, options = (
        kind("z ~ a", coords=XY).fit(survey()),
        PredictOptions(True, trend=method != "predict"),
    )
    train, test = np.arange(10, 60), np.arange(8)
    fast, slow = (
        way(train, test, options) for way in (model._fitted.holdout, model._fitted.solved_anew)
    )
    assert_allclose(fast.columns(0.9), slow.columns(0.9))
    assert not np.allclose(fast.location, getattr(model, method)(survey())[test])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"df": 40}, "out of reach"), ({"df": 1}, "out of reach"), ({"basis_size": 1}, "basis_size")],
)
def test_a_gam_refuses_what_its_basis_cannot_give(options, message):
    with pytest.raises(sr.InputError, match=message):
        sr.GAM("z ~ a", coords=XY, **options).fit(survey())


@pytest.mark.parametrize("sd", [0, 0.01, 0.1])
def test_a_surface_with_little_noise_is_followed(sd):
    data = survey(200).assign(z=lambda d: np.sin(3 * d["x"]) + d["y"] ** 2 + sd * d["a"])
    model = sr.GAM("z ~ 1", coords=XY).fit(data)
    assert_allclose(np.sqrt(model.nugget_), sd, rtol=0.1, atol=0.01)


def test_reml_likelihoods_of_a_gam_and_of_gls_are_not_compared():
    models = [kind("z ~ a", coords=XY).fit(survey()) for kind in (sr.GAM, sr.GLS, sr.EigenFilter)]
    assert len(sr.aic_table(models[1:])) == 2
    with pytest.raises(sr.InputError, match="different fixed effects"):
        sr.aic_table(models[:2])


def curved(n, seed):
    data = survey(n, seed).assign(a=np.linspace(-2, 2, n))
    noise = np.random.default_rng(seed + 9).normal(0, 0.3, n)
    return data.assign(z=np.sin(2 * data["a"]) + np.cos(5 * data["x"]) * data["y"] + noise)


def test_the_additive_model_equals_pygam_at_the_same_penalties():
    pygam = pytest.importorskip("pygam")
    data, new = curved(150, 0), curved(20, 1)
    model = sr.AdditiveModel("z ~ 1", coords=XY, smooth="a").fit(data)
    theta, scales = model._fitted.gls.theta, np.array(list(model._fitted.expand.scales.values()))
    curve, surface = theta[-1] / theta[:2] * scales**2
    terms = pygam.s(0, lam=curve) + pygam.te(1, 2, n_splines=8, lam=surface)
    peer = pygam.LinearGAM(terms).fit(data[["a", *XY]].to_numpy(), data["z"])
    assert_allclose(model.predict(new), peer.predict(new[["a", *XY]].to_numpy()), atol=1e-4)
    assert_allclose(1 + model.edf_ + model.smooth_edf_["a"], peer.statistics_["edof"], rtol=1e-3)


def test_the_additive_trend_holds_the_curve_and_not_the_surface():
    pytest.importorskip("pygam")
    data, new = curved(400, 0), curved(300, 1)
    model = sr.AdditiveModel("z ~ a", coords=XY, smooth=["a"]).fit(data)
    assert np.std(model.predict_trend(new) - np.sin(2 * new["a"])) < 0.07
    assert_allclose(model.predict_trend(new.assign(x=9.0)), model.predict_trend(new))
    limits = model.predict_interval(new, level=0.9)
    assert 0.85 < new["z"].between(limits["lower"], limits["upper"]).mean() < 0.95
    unlisted = sr.AdditiveModel(coords=XY, smooth="a").fit(data[["a", *XY]], data["z"])
    assert_allclose(unlisted.predict(new), model.predict(new), atol=1e-5)
    pd.testing.assert_series_equal(unlisted.smooth_edf_, model.smooth_edf_, rtol=1e-3)


@pytest.mark.parametrize(
    ("smooth", "message"),
    [("aa", "Did you mean 'a'"), ("g", "'g'"), ("flag", "2 distinct"), (["a", "a"], "twice")],
)
def test_a_bad_smooth_is_refused(smooth, message):
    with pytest.raises(sr.InputError, match=message):
        sr.AdditiveModel("z ~ 1", coords=XY, smooth=smooth).fit(survey().assign(flag=[0, 1] * 30))


def test_a_missing_pygam_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pygam", None)
    with pytest.raises(ImportError, match=r"pip install .*spatreg\[gam\]"):
        sr.AdditiveModel("z ~ a", coords=XY).fit(survey())


@pytest.mark.filterwarnings("ignore:The search for the amount of smoothing")
@pytest.mark.parametrize("n", [60, 400])
@pytest.mark.parametrize("sd", [0, 1e-6])
def test_a_response_that_the_basis_spans_is_reproduced(n, sd):
    data, new = survey(n), survey(8, seed=1)
    basis = ThinPlate(points(data))
    for table in (data, new):
        table["z"] = 100 * basis.columns(points(table))[:, :5].sum(axis=1) + table["a"]
    data["z"] += np.random.default_rng(2).normal(0, sd, n)
    model = sr.GAM("z ~ a", coords=XY).fit(data)
    assert_allclose(model.predict(new), new["z"], atol=1e-4)


@pytest.mark.parametrize(
    "model",
    [sr.GAM(), sr.GAM(df=6), sr.EigenFilter(), sr.EigenFilter(selection="forward")],
    ids=repr,
)
def test_a_smooth_is_rebuilt_from_its_state_without_a_search(model, monkeypatch):
    data, new = survey(), survey(8, seed=1)
    model = clone(model).set_params(formula="z ~ a", coords=XY).fit(data)
    for name in ("smoothing.estimate", "smoothing.brentq", "eigen_filter.forward_selection"):
        monkeypatch.setattr(f"spatreg.estimators.smooth.{name}", None)
    again = clone(model)._learn(data, None, model._fitted.state())
    assert_allclose(again.predict_interval(new), model.predict_interval(new), atol=1e-10)
    assert repr(again.summary()) == repr(model.summary())
