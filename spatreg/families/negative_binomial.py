"""Counts that come in clumps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, digamma, expit, gammaln

from spatreg._types import Array, Vector
from spatreg.families.base import Family, Fault, count_faults
from spatreg.families.poisson import Poisson


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """A Poisson count with a gamma mean, which has the variance μ + μ²/θ. The spread is α = 1/θ.

    ℓ = y·ln(αμ) − (y + θ)·ln(1 + αμ) + ln Γ(y + θ) − ln Γ(θ) − ln y!
    """

    psi: tuple[float, ...] = (0.5,)

    name = "negative_binomial"
    discrete = has_zeros = True

    def guess(self, y: Vector, mean: Vector) -> list[tuple[float, float, float]]:
        moments = float(((y - mean) ** 2 - mean).sum() / (mean**2).sum())
        least = 1e-3 / max(float(y.mean()), 100.0)
        return [(least, max(moments, 0.1 / max(float(y.mean()), 1.0)), 1e4)]

    def faults(self, y: Vector, n: Vector) -> Iterator[Fault]:
        return count_faults(y)

    def kernel(self, y: Array, xi: Array, n: Array) -> Array:
        odds = xi + np.log(self.psi[0])
        return y * odds - (y + 1 / self.psi[0]) * np.logaddexp(0, odds)

    def constant(self, y: Array, n: Array) -> Array:
        theta = 1 / self.psi[0]
        return gammaln(y + theta) - gammaln(theta) - gammaln(y + 1)

    def slopes(self, y: Array, xi: Array, n: Array) -> tuple[Array, Array, Array]:
        theta, odds = 1 / self.psi[0], xi + np.log(self.psi[0])
        q, rest = expit(odds), expit(-odds)
        second = -(y + theta) * q * rest
        return y * rest - theta * q, second, second * (rest - q)

    def psi_slopes(self, y: Vector, xi: Vector, n: Vector) -> Array:
        theta, odds = 1 / self.psi[0], xi + np.log(self.psi[0])
        q, gap = expit(odds), np.logaddexp(0, odds) + digamma(theta) - digamma(y + theta)
        own = theta * np.array([gap, q, q * (1 - q)])
        return theta * (own + np.array(self.slopes(y, xi, n)))[None]

    def variance(self, mean: Array, n: Array) -> Array:
        return mean + self.psi[0] * mean**2

    def cdf(self, y: Array, mean: Array, n: Array) -> Array:
        return betainc(1 / self.psi[0], y + 1, 1 / (1 + self.psi[0] * mean))

    def draw(self, mean: Array, n: Array, rng: np.random.Generator) -> Array:
        return Poisson().draw(rng.gamma(1 / self.psi[0], self.psi[0] * mean), n, rng)
