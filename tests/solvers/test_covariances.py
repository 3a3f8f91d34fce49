import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma, kv

import spatreg as sr
from spatreg.cov import AR1, Cauchy, Cubic, Exponential, Gaussian, Matern, Spherical, Wave

U = np.array([0.01, 0.3, 0.99, 1.7, 4.0])


def matern(nu):
    eta = np.sqrt(2 * nu) * U
    return 2 ** (1 - nu) * eta**nu * kv(nu, eta) / gamma(nu)


@pytest.mark.parametrize(
    ("covariance", "expected"),
    [
        (Exponential(1, 2), np.exp(-U)),
        (Gaussian(1, 2), np.exp(-(U**2))),
        (Spherical(1, 2), (U < 1) * (1 - 1.5 * U + 0.5 * U**3)),
        (Cubic(1, 2), (U < 1) * (1 - 7 * U**2 + 8.75 * U**3 - 3.5 * U**5 + 0.75 * U**7)),
        (Cauchy(1, 2, shape=0.7), (1 + U**2) ** -0.7),
        (Wave(1, 2), np.sin(U) / U),
        *((Matern(1, 2, smoothness=nu), matern(nu)) for nu in (0.3, 0.5, 1.5, 2.5, 4.2)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_correlations(covariance, expected):
    assert_allclose(covariance.correlation(2 * U), expected, atol=1e-12)
    assert covariance.correlation(0) == 1
    left = 0 if isinstance(covariance, Spherical | Cubic) else 0.05
    assert_allclose(covariance.correlation(covariance.practical_range), left)


@pytest.mark.parametrize("nu", [0.1, 0.9, 3.3, 25.0])
def test_the_table_of_the_matern_equals_its_bessel_function(nu):
    distance, covariance = np.r_[0, np.geomspace(1e-12, 1e4, 19_999)], Matern(1, 1, smoothness=nu)
    direct = np.concatenate([covariance.correlation(part) for part in np.split(distance, 4)])
    assert_allclose(covariance.correlation(distance), direct, atol=1e-12, rtol=0)


def test_sums_and_products():
    nested = Exponential(1, 2) + Gaussian(3, 4) + Wave()
    assert (len(nested.parts), nested.psill) == (3, None)
    assert (Exponential(1, 2) + Gaussian(3, 4)).psill == 4
    assert (AR1("col", 5) * AR1("row")).psill == 5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Exponential(-1), "psill of Exponential"),
        (lambda: Gaussian(1, 0), "range of Gaussian"),
        (lambda: Exponential(ratio=2), "at most 1"),
        (lambda: AR1("row", rho=1), "below 1"),
        (lambda: AR1("col", 1) * AR1("row", 2), "one psill"),
        (lambda: Exponential().practical_range, "no value for 'range'"),
        (lambda: sr.cov.from_pykrige("linear", [1, 0]), "name='linear'"),
        (lambda: sr.simulate.gaussian_field(np.eye(2), Exponential()), "every parameter"),
    ],
)
def test_bad_covariances(make, message):
    with pytest.raises(sr.InputError, match=message):
        make()


def test_simulated_fields_have_their_covariance():
    points, count = np.array([[0, 0], [0, 0], [1, 0], [0, 1.0]]), 40_000
    truth = Exponential(2, 1, angle=90, ratio=0.5)
    draws = sr.simulate.gaussian_field(points, truth, nugget=0.5, n=count)
    expected = [2.5, 2, 2 * np.exp(-2), 2 * np.exp(-1)]
    assert_allclose(np.cov(draws)[0], expected, atol=4 * 2.5 * np.sqrt(2 / count))
