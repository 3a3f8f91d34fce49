"""Each family against SciPy, against differences, and against its own draws."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from spatreg.families import Beta, Binomial, Gamma, NegativeBinomial, Poisson, Tweedie
from spatreg.families.mixture import Mixture
from spatreg.families.observations import Observations

FAMILIES = [
    Poisson(),
    NegativeBinomial((0.4,)),
    Binomial(),
    Gamma((0.2,)),
    Beta((0.1,)),
    Tweedie((0.8, 1.4), 2.0),
]
every_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
PEERS = {
    "poisson": lambda mean: stats.poisson(mean),
    "negative_binomial": lambda mean: stats.nbinom(2.5, 2.5 / (2.5 + mean)),
    "binomial": lambda mean: stats.binom(7, mean),
    "gamma": lambda mean: stats.gamma(5, scale=mean / 5),
    "beta": lambda mean: stats.beta(10 * mean, 10 * (1 - mean)),
}


def drawn(family, size=30):
    rng = np.random.default_rng(0)
    xi, n = rng.normal(size=size), np.full(size, 7.0 if family.name == "binomial" else 1.0)
    return family.draw(family.mean(xi), n, rng), xi, n


@pytest.mark.parametrize("family", FAMILIES[:-1], ids=PEERS)
def test_a_family_is_that_of_scipy(family):
    y, xi, n = drawn(family)
    peer = PEERS[family.name](family.mean(xi))
    density = peer.logpmf(y) if family.discrete else peer.logpdf(y)
    assert_allclose(family.kernel(y, xi, n) + family.constant(y, n), density)
    assert_allclose(family.cdf(y, family.mean(xi), n), peer.cdf(y))
    assert_allclose(family.variance(family.mean(xi), n) * n**2, peer.var())


@pytest.mark.parametrize(("phi", "power"), [(2.0, 1.1), (0.5, 1.5), (0.002, 1.7), (1.0, 1.95)])
def test_tweedie_is_a_poisson_number_of_gamma_amounts(phi, power):
    family, y, one = Tweedie((phi, power)), np.array([2.7, 3.0, 3.2]), np.ones(3)
    rate, shape = 3 ** (2 - power) / (phi * (2 - power)), (2 - power) / (power - 1)
    j = np.arange(1, 5000)[:, None]
    chances, amounts = stats.poisson.pmf(j, rate), stats.gamma(j * shape, scale=3 / rate / shape)
    density = np.exp(family.kernel(y, np.log(3 * one), one) + family.constant(y, one))
    assert_allclose(density, (chances * amounts.pdf(y)).sum(axis=0), rtol=1e-7)
    below = np.exp(-rate) + (chances * amounts.cdf(y)).sum(axis=0)
    assert_allclose(family.cdf(y, 3 * one, one), below, atol=1e-5)


@every_family
def test_the_derivatives_are_those_of_differences(family):
    (y, xi, n), h, psi = drawn(family), 1e-6, np.array(family.psi)
    for link in family.links:
        rows = Observations(y, n, family, link, np.zeros(len(y)))
        eta = rows.link.linear(xi)

        def parts(rows, eta):
            own, xi = rows.family, rows.link.natural(eta)
            return np.array([own.kernel(y, xi, n) + own.constant(y, n), *rows.slopes(eta)[:2]])

        assert_allclose(rows.link.natural(eta), xi)
        in_eta = (parts(rows, eta + h) - parts(rows, eta - h)) / (2 * h)
        assert_allclose(rows.slopes(eta), in_eta, rtol=1e-5, atol=1e-6)
        for step, slopes in zip(h * np.eye(len(psi)), rows.psi_slopes(eta), strict=True):
            in_psi = (parts(rows.at(psi + step), eta) - parts(rows.at(psi - step), eta)) / (2 * h)
            assert_allclose(slopes, in_psi, rtol=1e-5, atol=1e-6)


@every_family
def test_a_mixture_has_the_moments_and_quantiles_of_its_draws(family):
    rng, n = np.random.default_rng(1), np.full(3, 40.0 if family.name == "binomial" else 1.0)
    location = np.array([-1.0, 0.5, 2.0 if family.is_share else 7.0])
    mixture = Mixture(family, family.links[0], location, np.array([0.8, 0.1, 0.6]), n)
    mean = family.mean(location + mixture.sd * rng.standard_normal((50_000, 3)))
    y = family.draw(mean, n, rng)
    moments = mixture.moments()
    assert_allclose([mixture.mean(), moments[0]], [(y / n).mean(axis=0)] * 2, rtol=0.03)
    assert_allclose(moments[1] + moments[2], (y / n).var(axis=0), rtol=0.1)
    assert_allclose((mixture.loadings() ** 2).sum(axis=0), moments[1], rtol=1e-3)
    for share in (0.05, 0.5, 0.95):
        quantile = mixture.quantile(share)
        assert ((y <= quantile).mean(axis=0) > share - 0.008).all()
        assert ((y < quantile).mean(axis=0) < share + 0.008).all()


@pytest.mark.parametrize("sd", [0.05, 2.0, 30.0])
def test_a_probability_is_averaged_exactly_however_wide_the_latent_value(sd):
    mixture = Mixture(Binomial(), "probit", np.array([-1.5]), np.array([sd]), np.ones(1))
    assert mixture.mean() == pytest.approx(stats.norm.cdf(-1.5 / np.hypot(1, sd)), abs=1e-4)
    exact = integrate.quad(lambda z: stats.logistic.pdf(z) * stats.norm.sf(z, -1.5, sd), -40, 40)[0]
    assert replace(mixture, link_name="logit").mean() == pytest.approx(exact, abs=2e-4)


def test_the_table_of_quantiles_for_a_map_equals_the_roots():
    rng = np.random.default_rng(2)
    location, sd = rng.normal(size=3000), rng.uniform(0.2, 0.8, 3000)
    mixture = Mixture(Gamma((0.3,)), "log", location, sd, np.ones(3000))
    assert_allclose(mixture.quantile(0.9)[:50], mixture.take(slice(50)).quantile(0.9), rtol=1e-3)
