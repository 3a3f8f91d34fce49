"""Numbers from R packages and ASReml, each under the call that gave it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import XY, ZINC

import spatreg as sr
from spatreg.cov import AR1, Exponential, Matern, Spherical

ROWS = [0, 499, 1499, 3102]

# Arguments; loglik; psill, range, nugget; coefficients; their standard errors.
MEUSE_FITS = {
    # nlme 3.1.162: gls(log(zinc) ~ sqrt(dist), corExp(nugget=TRUE)), REML
    "exponential": (
        {},
        -77.1721061,
        (0.149025831, 192.514136, 0.0487116407),
        (6.98543066, -2.56716352),
        (0.124845367, 0.234861165),
    ),
    # nlme 3.1.162: the same by ML; nlme scales these se by sqrt(n / (n - p))
    "ml": (
        {"method": "ml"},
        -74.9204663,
        (0.143261164, 169.799035, 0.0452463313),
        (6.98481064, -2.56872615),
        np.array([0.118604192, 0.225480171]) * np.sqrt(153 / 155),
    ),
    # nlme 3.1.162: gls(log(zinc) ~ sqrt(dist), corGaus(nugget=TRUE)), REML
    "gaussian": (
        {"covariance": "gaussian"},
        -76.1907548,
        (0.106456883, 226.680384, 0.0872818942),
        (6.96417139, -2.5375369),
        (0.115498924, 0.222820039),
    ),
    # nlme 3.1.162: gls(log(zinc) ~ sqrt(dist), corSpher(nugget=TRUE)), REML, best of six starts
    "spherical": (
        {"covariance": "spherical"},
        -76.6420699,
        (0.127290505, 429.239456, 0.0641558129),
        (6.96335096, -2.53764803),
        (0.112236009, 0.217138086),
    ),
    # spmodel 0.11.1: splm(log(zinc) ~ sqrt(dist), exponential, anisotropy=TRUE)
    "anisotropic": (
        {"covariance": Exponential(anisotropic=True)},
        -73.7716629,
        (0.196161088, 249.770774, 8.847635e-06),
        (6.97827872, -2.53141889),
        (0.124087135, 0.238479488),
    ),
    # spmodel 0.11.1: splm(log(zinc) ~ sqrt(dist), matern with smoothness fixed at 1.5)
    "matern": (
        {"covariance": Matern(smoothness=1.5)},
        -76.5236257,
        (0.117014816, 192.629439, 0.0804439748),
        (6.97839741, -2.55643893),
        (0.122782227, 0.234093479),
    ),
    # spmodel 0.11.1: splm(log(zinc) ~ sqrt(dist), exponential, random=~ffreq)
    "random": (
        {"random": ["ffreq"]},
        -56.2774341,
        (0.145508238, 372.449579, 0.0420933209),
        (6.73155885, -2.12223669),
        (0.230124623, 0.249370542),
    ),
    # spmodel 0.11.1: splm(log(zinc) ~ sqrt(dist), exponential, partition_factor=~ffreq)
    "by": (
        {"by": "ffreq"},
        -58.6229739,
        (0.214346967, 727.33358, 0.0418679262),
        (6.81968292, -2.12836722),
        (0.162004547, 0.234509367),
    ),
}


def assert_same_fit(model, loglik, covariance, coef, se):
    psill, scale, nugget = covariance
    assert loglik - 1e-3 <= model.loglik_ <= loglik + 1e-2
    variances = [model.covariance_.psill, model.nugget_]
    assert_allclose(variances, [psill, nugget], rtol=0, atol=0.005 * (psill + nugget))
    assert_allclose(model.covariance_.range, scale, rtol=0.005)
    table = model.summary(test="residual").coefficients[: len(coef)]
    assert_allclose(table["estimate"], coef, rtol=0.005)
    assert_allclose(table["se"], se, rtol=0.005)


@pytest.mark.parametrize("name", MEUSE_FITS)
def test_meuse_fits(name, meuse):
    arguments, *reference = MEUSE_FITS[name]
    model = sr.SLM(ZINC, coords=XY, **arguments).fit(meuse)
    assert_same_fit(model, *reference)
    assert model.converged_
    if name == "anisotropic":
        assert_allclose(np.radians(model.covariance_.angle), 1.20463491, rtol=0.005)
        assert_allclose(model.covariance_.ratio, 0.307124922, rtol=0.005)
    if name == "random":
        assert_allclose(model.random_variances_["ffreq"], 0.091368801, rtol=0.005)


def test_wheat_gaussian(wheat):
    # nlme 3.1.162: gls(yield ~ variety, corGaus(~x+y, nugget=TRUE)), REML; anova; emmeans
    model = sr.GLS("yield ~ variety", coords=XY, covariance="gaussian").fit(wheat)
    coef, se = (27.0657275, -0.0294446314, 8.57051227), (3.27931583, 2.94790309, 3.07609171)
    assert_same_fit(model, -533.550857, (43.389929, 10.7006055, 15.3579609), coef, se)
    assert_allclose(model.aic_, 2 * (56 + 3 + 533.550857), rtol=1e-6)
    test = model.anova(test="residual").loc["variety"]
    assert_allclose(test[["F", "df", "df_resid"]], [1.8568222, 55, 168], rtol=1e-3)
    means = model.means("variety", test="residual").loc[["ARAPAHOE", "BUCKSKIN", "NE87612"]]
    assert_allclose(means["estimate"], [27.0657275, 35.6362398, 28.956318], rtol=1e-3)
    assert_allclose(means["se"], [3.27931583, 3.34367777, 3.29537891], rtol=1e-3)


def test_wheat_spherical(wheat):
    # nlme 3.1.162: gls(yield ~ variety, corSpher(c(28, .2), ~x+y, nugget=TRUE)), REML; from other
    # starts the range runs away and loglik rises to -533.42
    local = sr.GLS("yield ~ variety", coords=XY, covariance=Spherical(range=27.4574777)).fit(wheat)
    coef, se = (26.6589777, -0.809413505, 8.18938894), (3.43735238, 2.95863105, 3.05502008)
    assert_same_fit(local, -533.931543, (43.4220563, 27.4574777, 11.4949091), coef, se)
    free = sr.SLM("yield ~ variety", coords=XY, covariance="spherical").fit(wheat)
    assert "no sill" in str(free.summary())
    assert free.loglik_ >= -533.42 - 1e-3
    assert free.predict_interval(wheat)["se"].between(3, 6).all()


def test_wheat_ar1_by_ar1(wheat):
    # ASReml, as published in the agridat manual for stroup.nin: no nugget, REML
    model = sr.GLS("yield ~ variety", covariance=AR1("col") * AR1("row"), nugget=0).fit(wheat)
    columns, rows = model.covariance_.parts
    assert_allclose([model.covariance_.psill, columns.rho, rows.rho], [48.7, 0.6555, 0.4375], 1e-3)


def test_variogram_and_its_fit(meuse):
    # gstat 2.1.0: variogram(log(zinc)~1, cutoff=1500, width=100); fit.variogram spherical
    pairs = [52, 263, 381, 430, 475, 503, 525, 565, 535, 530, 487, 483, 431, 419, 427]
    table = sr.variogram("log(zinc) ~ 1", meuse, coords=XY, cutoff=1500).table
    assert table["pairs"].tolist() == pairs
    assert_allclose(table["distance"][[0, 1, 7, 14]], [77.0189781, 156.23373, 749.37405, 1449.8421])
    assert_allclose(
        table["gamma"][[0, 1, 7, 14]], [0.129965935, 0.209115447, 0.615367912, 0.564530029]
    )
    model = sr.Kriging("log(zinc) ~ 1", coords=XY, cutoff=1500).fit(meuse)
    fitted = [model.nugget_, model.covariance_.psill, model.covariance_.range]
    assert_allclose(fitted, [0.0615948542, 0.589815349, 942.520449], rtol=1e-3)
    assert model.variogram_.table.equals(table)


KRIGING = {
    # gstat 2.1.0: log(zinc)~1, spherical psill .59 range 897 nugget .05, at the Meuse grid
    "ordinary": (
        {"formula": "log(zinc) ~ 1", "covariance": Spherical(0.59, 897)},
        [6.49987661, 6.4598428, 4.95838724, 6.42467216],
        [0.318677613, 0.134455015, 0.190535263, 0.23564684],
    ),
    # gstat 2.1.0: the same with the 20 nearest points
    "local": (
        {"formula": "log(zinc) ~ 1", "covariance": Spherical(0.59, 897), "neighbors": 20},
        [6.54710968, 6.47237679, 4.85087925, 6.40547543],
        [0.343460446, 0.134823388, 0.192231935, 0.242529741],
    ),
    # gstat 2.1.0: log(zinc)~sqrt(dist), exponential psill .15 range 200 nugget .05
    "universal": (
        {"formula": ZINC, "covariance": Exponential(0.15, 200)},
        [7.02687016, 6.36325177, 4.83601533, 7.02362563],
        [0.180091657, 0.113448103, 0.145239359, 0.159890504],
    ),
    # gstat 2.1.0: log(zinc)~1, exponential psill .6 range 500 nugget .05, anis=c(30, .4)
    "anisotropic": (
        {"formula": "log(zinc) ~ 1", "covariance": Exponential(0.6, 500, angle=60, ratio=0.4)},
        [6.60246855, 6.26683872, 4.84079243, 6.3304733],
        [0.349128059, 0.228371497, 0.28320997, 0.286638195],
    ),
}


@pytest.mark.parametrize(
    ("kind", "name"), [*((sr.Kriging, name) for name in KRIGING), (sr.SLM, "universal")]
)
def test_kriging(kind, name, meuse, grid):
    arguments, prediction, variance = KRIGING[name]
    table = kind(coords=XY, nugget=0.05, **arguments).fit(meuse).predict_interval(grid).iloc[ROWS]
    assert_allclose(table["prediction"], prediction, atol=1e-6, rtol=0)
    assert_allclose(table["se"] ** 2, variance, atol=1e-6, rtol=0)


def test_leave_one_out_residuals(meuse):
    # gstat 2.1.0: krige.cv of the universal kriging above
    model = sr.Kriging(ZINC, coords=XY, covariance=Exponential(0.15, 200), nugget=0.05).fit(meuse)
    errors = model.residuals("loo")
    assert_allclose(np.sqrt(np.mean(errors**2)), 0.375760364, rtol=1e-7)
    assert_allclose((np.log(meuse.zinc) - errors)[:3], [7.09401735, 6.73679577, 6.13516326])


def test_moran_of_least_squares_residuals(meuse):
    # spdep 1.2.7: lm.morantest, six nearest neighbours, row-standardised
    test = sr.OLS(ZINC, coords=XY).fit(meuse).moran(weights=6)
    found = [test.statistic, test.expected, test.variance]
    assert_allclose(found, [0.255354936, -0.0111698713, 0.00181175472], rtol=1e-6)


@pytest.mark.parametrize("kind", [sr.SLM, sr.Kriging])
def test_mean_over_the_grid(kind, meuse, grid):
    # spmodel 0.11.1: exponential psill .15 range 200 nugget .05, block=TRUE
    model = kind(ZINC, coords=XY, covariance=Exponential(0.15, 200), nugget=0.05).fit(meuse)
    mean = model.predict_total(grid, stat="mean").iloc[0]
    assert_allclose(mean[["estimate", "se"]], [5.70150463, 0.032541429], rtol=1e-6)
