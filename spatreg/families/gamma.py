"""Amounts above zero, whose standard deviation grows as their mean."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, gammainc, gammaln

from spatreg._types import Array, Vector
from spatreg.families.base import Family, Fault, spread_guess


@dataclass(frozen=True)
class Gamma(Family):
    """ℓ = ν·ln(νy/μ) − νy/μ − ln y − ln Γ(ν), with the variance μ²/ν. The spread is α = 1/ν."""

    psi: tuple[float, ...] = (1.0,)

    name = "gamma"
    scaled = True

    def guess(self, y: Vector, mean: Vector) -> list[tuple[float, float, float]]:
        return [spread_guess(y, mean, mean**2)]

    def faults(self, y: Vector, n: Vector) -> Iterator[Fault]:
        yield Fault(y < 0, "negative", "Correct those rows, or mark them as missing")
        yield Fault(y == 0, "zero", "For amounts with exact zeros, use family='tweedie'")

    def kernel(self, y: Array, xi: Array, n: Array) -> Array:
        gap = np.log(y) - xi
        return (gap - np.expm1(gap)) / self.psi[0]

    def constant(self, y: Array, n: Array) -> Array:
        shape = 1 / self.psi[0]
        return shape * (np.log(shape) - 1) - gammaln(shape) - np.log(y)

    def slopes(self, y: Array, xi: Array, n: Array) -> tuple[Array, Array, Array]:
        ratio = y * np.exp(-xi) / self.psi[0]
        return ratio - 1 / self.psi[0], -ratio, ratio

    def psi_slopes(self, y: Vector, xi: Vector, n: Vector) -> Array:
        shape = 1 / self.psi[0]
        value = self.kernel(y, xi, n) + shape * (np.log(shape) - digamma(shape))
        return -shape * np.array([[value, *self.slopes(y, xi, n)[:2]]])

    def variance(self, mean: Array, n: Array) -> Array:
        return self.psi[0] * mean**2 / n

    def cdf(self, y: Array, mean: Array, n: Array) -> Array:
        shape = n / self.psi[0]
        return gammainc(shape, shape * y / mean)

    def draw(self, mean: Array, n: Array, rng: np.random.Generator) -> Array:
        return rng.gamma(n / self.psi[0], self.psi[0] * mean / n)
