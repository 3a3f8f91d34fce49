"""Precision weights, known error variances and variance functions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import XY, ZINC, survey

import spatreg as sr
from spatreg.cov import Exponential
from spatreg.variance import ByLevel, Power

NEW = pd.DataFrame(
    {"x": [179500, 180500, 181100], "y": [330500, 332300, 333400], "dist": [0.4, 0.2, 0.05]}
)


def assert_fit(model, loglik, parameters, coef, se, rtol=2e-3):
    assert model.loglik_ == pytest.approx(loglik, abs=1e-3)
    found = model.covariance_.psill, model.covariance_.range, model.nugget_
    assert_allclose(found, parameters, rtol=rtol)
    assert_allclose(model.params_, coef, rtol=rtol)
    assert_allclose(model.summary(test="residual").coefficients.se, se, rtol=rtol)


def test_a_power_of_a_covariate(meuse):
    # nlme 3.1.162: gls(zinc ~ log(dist.m) + elev, corExp(nugget=TRUE),
    # weights=varPower(form=~dist.m)), REML
    model = sr.SLM("zinc ~ log(dist.m) + elev", coords=XY, variance=Power("dist.m")).fit(meuse)
    coef, se = (2215.2283, -158.98681, -114.58701), (185.79777, 28.308573, 13.151893)
    assert_fit(model, -994.98172, (1036322.3, 168.60239, 104735.78), coef, se)
    assert model.variance_.power == pytest.approx(-0.33881393, abs=1e-4)
    given = sr.SLM(model.formula, coords=XY, covariance=model.covariance_, nugget=model.nugget_)
    given.set_params(variance=model.variance_).fit(meuse)
    assert_allclose(given.predict(meuse, return_std=True), model.predict(meuse, return_std=True))


def test_a_power_of_the_fitted_value(meuse):
    # nlme 3.1.162: gls(copper ~ log(dist.m), corExp(nugget=TRUE),
    # weights=varPower(form=~fitted(.))), REML
    model = sr.SLM("copper ~ log(dist.m)", coords=XY, variance=Power("fitted")).fit(meuse)
    coef, se = (110.96698, -13.620579), (10.745579, 1.7702385)
    assert_fit(model, -608.85279, (0.67428155, 182.41298, 0.134749), coef, se)
    assert model.variance_.power == pytest.approx(0.76479697, abs=3e-4)


def test_a_variance_for_each_level(meuse):
    # nlme 3.1.162: gls(log(zinc) ~ sqrt(dist) + ffreq, corExp(nugget=TRUE),
    # weights=varIdent(form=~1|ffreq)), REML; rescaled to the first level in sorted order
    model = sr.SLM(f"{ZINC} + ffreq", coords=XY, variance=ByLevel("ffreq")).fit(meuse)
    coef = 7.10038, -2.1559394, -0.51345049, -0.54406492
    se = 0.15908621, 0.25372401, 0.069501367, 0.10771268
    assert_fit(model, -54.264431, (0.16126536, 401.42662, 0.049118711), coef, se)
    assert_allclose(model.variance_.ratios, [1, 0.84722515, 0.97542407], rtol=1e-3)


def test_weighted_least_squares(moscow):
    # R: lm(Total_BA ~ HTMEAN + CCMEAN, weights=w); predict(interval='prediction')
    data = moscow.assign(w=10 / (1 + moscow.HTMEAN))
    model = sr.OLS("Total_BA ~ HTMEAN + CCMEAN", weights="w").fit(data)
    assert_allclose([model.loglik_, model.nugget_], [-689.25061, 175.20206], rtol=1e-7)
    assert_allclose(model.summary().coefficients.se, [1.2837136, 0.18496488, 0.047125696], 1e-7)
    assert_allclose(model.predict_interval(data[:3]).lower, [22.051324, 17.348141, 14.346199], 1e-6)
    assert_allclose(model.predict_interval(moscow[:3]).upper, [96.966167, 90.040669, 85.276234])
    assert_allclose(model.params_, [-1.3946297, 2.3835783, -0.06159016], 1e-7)
    assert_allclose(model.predict(data[:3]), [70.162379, 63.434542, 58.732411])
    assert_allclose(model.predict_interval(data[:3]).upper, [118.27343, 109.52094, 103.11862])
    assert_allclose(
        model.predict_interval(moscow[:3]).lower, [43.35859, 36.828415, 32.188588], 1e-6
    )
    peer = sm.WLS(data.Total_BA, sm.add_constant(data[["HTMEAN", "CCMEAN"]]), data.w).fit()
    assert_allclose(model.summary(test="hc3").coefficients.se, peer.HC3_se)
    assert float(model.summary().facts["R²"]) == pytest.approx(peer.rsquared, abs=1e-4)


def test_weights_divide_the_nugget_alone(meuse):
    # Dense REML and kriging in R, w = 1 + i % 4
    model = sr.SLM(ZINC, coords=XY, weights="w").fit(meuse.assign(w=1 + np.arange(155) % 4))
    parameters = 0.19293115, 131.79771, 0.0090998388
    assert_fit(model, -78.160882, parameters, (6.9762, -2.5582269), (0.11710708, 0.22456155), 5e-3)
    assert_allclose(model.predict(NEW), [5.1743039, 5.509883, 6.3872387], atol=1e-3)
    assert_allclose(model.predict_interval(NEW).se, [0.37337605, 0.28132926, 0.33160616], 1e-3)
    mean = model.predict_interval(NEW, kind="mean")
    assert_allclose(mean.se, [0.36098454, 0.26466264, 0.31758905], 1e-3)


def test_known_errors_are_no_part_of_a_prediction(meuse):
    # metafor 3.8.1: rma.mv(log(zinc) ~ sqrt(dist), V=v, random=list(~x+y|all, ~1|id),
    # struct='SPEXP', REMLf=FALSE), v = 0.01 * (1 + i % 3); new rows by dense kriging
    data = meuse.assign(v=0.01 * (1 + np.arange(155) % 3))
    model = sr.SLM(ZINC, coords=XY, error_variance="v").fit(data)
    parameters = 0.15055553, 194.29193, 0.03048992
    assert_fit(model, -77.653949, parameters, (6.9907118, -2.5779796), (0.12559809, 0.2362412))
    for new in (NEW, NEW.assign(v=5.0)):
        assert_allclose(model.predict_interval(new).se, [0.34200091, 0.29346177, 0.31396801], 1e-3)
    mean = model.predict_interval(NEW, kind="mean")
    assert_allclose(mean.prediction, [5.1563743, 5.5935735, 6.3966148], atol=1e-3)
    assert_allclose(mean.se, [0.29406581, 0.23585989, 0.26093293], 1e-3)


def test_a_small_area_model():
    # metafor 3.8.1: blup(rma(crime ~ income, vi=v, method='REML', REMLf=FALSE))
    data = sr.datasets.load("columbus").assign(area=range(49), v=20 * (1 + np.arange(49) % 5))
    model = sr.SLM("crime ~ income", covariance=None, random="area", nugget=0, error_variance="v")
    table = model.fit(data).predict_interval(data[:6], kind="mean")
    assert model.loglik_ == pytest.approx(-189.81639, abs=1e-4)
    assert model.random_variances_["area"] == pytest.approx(94.473387, rel=1e-3)
    assert_allclose(model.params_, [64.353113, -2.0753041], rtol=1e-3)
    assert_allclose(model.summary(test="residual").coefficients.se, [4.8425111, 0.3144796], 1e-3)
    blups = [17.140172, 19.244518, 30.864794, 42.784402, 45.728399, 26.943963]
    assert_allclose(table.prediction, blups, rtol=1e-3)
    errors = [4.0839506, 5.3648795, 6.0983343, 6.7815855, 7.0451627, 4.075112]
    assert_allclose(table.se, errors, rtol=1e-3)


def uneven(n, seed=0):
    data, rng = survey(n, seed), np.random.default_rng([seed, 1])
    data = data.assign(h=rng.uniform(1, 9, n), w=rng.integers(1, 5, n), v=rng.uniform(0, 0.5, n))
    return data.assign(z=2 + data.a + (data.z - 2 - data.a) * data.h**0.5)


ALL = {"weights": "w", "error_variance": "v", "random": "g", "coords": XY}


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_everything_at_once_follows_the_dense_formula(solver):
    data, new = uneven(50), uneven(6, seed=1)
    model = sr.SLM("z ~ a", variance=Power("h"), solver=solver, neighbors=60, **ALL).fit(data)
    both, field = pd.concat([data, new]), model.covariance_
    d = both.h.to_numpy() ** model.variance_.power
    inner = field.psill * np.exp(-cdist(both[[*XY]], both[[*XY]]) / field.range)
    sigma = np.outer(d, d) * (inner + np.diag(model.nugget_ / both.w))
    sigma += model.random_variances_["g"] * np.equal.outer(*[both.g.to_numpy(str)] * 2)
    sigma[range(50), range(50)] += data.v
    x, inverse = np.c_[np.ones(56), both.a], np.linalg.inv(sigma[:50, :50])
    hat = np.linalg.solve(x[:50].T @ inverse @ x[:50], x[:50].T @ inverse)
    simple = sigma[50:, :50] @ inverse
    signed = np.c_[-simple - (x[50:] - simple @ x[:50]) @ hat, np.eye(6)]
    errors = signed @ sigma @ signed.T
    table = model.predict_interval(new)
    assert_allclose(table.prediction, -signed[:, :50] @ data.z, rtol=1e-6)
    assert_allclose(table.se**2, errors.diagonal(), rtol=1e-6)
    assert_allclose(model.predict_total(new, limits="model").se ** 2, errors.sum(), rtol=1e-6)
    draws = model.sample(new, 20_000, random_state=0)
    assert_allclose(np.cov(draws), errors, atol=0.05 * errors.max())


@pytest.mark.parametrize("variance", [Power("h"), ByLevel("g"), Power("fitted", 0.5)], ids=repr)
def test_solvers_agree_on_the_estimates(variance):
    data = uneven(60).eval("z = z + 9")
    exact, near = (
        sr.SLM("z ~ a", variance=variance, solver=name, neighbors=60, **ALL).fit(data)
        for name in ("exact", "vecchia")
    )
    assert near.loglik_ == pytest.approx(exact.loglik_, abs=1e-3)
    assert_allclose(near.predict_interval(data), exact.predict_interval(data), rtol=0.02)


@pytest.mark.parametrize("cv", ["loo", 4])
@pytest.mark.parametrize("kind", [sr.SLM, sr.GLS, sr.OLS])
def test_closed_form_folds_equal_refits(kind, cv):
    given = {"covariance": Exponential(1, 0.2), "nugget": 0.3, "variance": Power("h", 0.5)}
    options = {} if kind is sr.OLS else given | {"error_variance": "v"}
    model = kind("z ~ a", coords=XY, weights="w", **options)
    slow, fast = (sr.cross_validate(model, uneven(30), cv=cv, refit=r) for r in (True, False))
    assert_allclose(*(r.predictions[["prediction", "se"]] for r in (slow, fast)), rtol=1e-7)


def test_the_right_variances_cover_thin_and_dense_plots_alike():
    data = uneven(400)
    model = sr.SLM("z ~ a", coords=XY, variance=Power("h"))
    assert model.fit(data).variance_.power == pytest.approx(0.5, abs=0.15)
    table = sr.cross_validate(model, data, cv="loo", refit=False, level=0.9).predictions
    covered = table.observed.between(table.lower, table.upper).groupby(data.h > 5).mean()
    assert_allclose(covered, 0.9, atol=0.05)
    plain = sr.SLM("z ~ a", coords=XY).fit(data)
    assert sr.likelihood_ratio(plain, model).p < 1e-6
    with pytest.raises(sr.InputError, match="not nested"):
        sr.likelihood_ratio(sr.SLM("z ~ a", coords=XY, weights="w").fit(data), model)


def test_a_trend_that_is_zero_or_negative_somewhere(moscow):
    model = sr.SLM("Total_BA ~ HTMEAN + CCMEAN", coords=("EASTING", "NORTHING"))
    model.set_params(variance=Power("fitted")).fit(moscow)
    new = moscow[:3].assign(HTMEAN=[-20, 0, 30], CCMEAN=0)
    se = model.predict_interval(new, kind="observation").se.to_numpy()
    assert model.converged_ and 0.3 < model.variance_.power < 1.5
    assert model.predict_trend(new)[0] < 0 and np.isfinite(se).all() and se[1] < se[2]


def test_a_noise_free_map_is_the_mean_over_each_row_s_own_noise():
    data = uneven(60).eval("z = exp(z / 4)")
    model = sr.SLM("z ~ a", coords=XY, variance=Power("h"), response_transform="log").fit(data)
    new = uneven(5, seed=1)
    assert_allclose(model.predict_interval(new, kind="mean").prediction, model.predict(new))


@pytest.mark.parametrize(
    ("options", "value", "message"),
    [
        ({"weights": "w"}, 0, "weights 'w' must be above 0.*row 3"),
        ({"weights": "w"}, -1, "zero or negative"),
        ({"error_variance": "w"}, -1, "negative in row 3"),
        ({"variance": Power("w")}, 0, "no variance to row 3"),
        ({"weights": np.ones(30)}, 1, "name of a column"),
        ({"weights": "ww"}, 1, "Did you mean 'w'"),
        ({"variance": "w"}, 1, "no variance function"),
        ({"variance": ByLevel("g", {"p": 1})}, 1, "lack 'q'"),
    ],
)
def test_bad_input_is_refused(options, value, message):
    data = uneven(30)
    data.loc[3, "w"] = value
    with pytest.raises(sr.InputError, match=message):
        sr.SLM("z ~ a", coords=XY, **options).fit(data)


def test_missing_weights_and_new_levels_are_reported():
    data = uneven(60)
    gappy = data.assign(w=data.w.where(data.index != 3))
    model = sr.SLM("z ~ a", coords=XY, weights="w", variance=ByLevel("g"))
    with pytest.warns(sr.FitWarning, match="Dropped 1 of 60 rows with a missing value in 'w'"):
        model.fit(gappy)
    with pytest.warns(sr.FitWarning, match="'w' is missing in row 3, and counts as 1"):
        assert np.isfinite(model.predict(gappy)).all()
    with pytest.warns(sr.FitWarning, match="new to ByLevel"):
        assert np.isfinite(model.predict_interval(data[:2].assign(g="new")).se).all()
    assert "ByLevel('g', ratios={'p': 1, " in str(model.summary())
    assert model.plot_variogram().lines
