"""Counts of independent events."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaincc, gammaln

from spatreg._types import Array, Vector
from spatreg.families.base import Family, Fault, count_faults


class Poisson(Family):
    """ℓ = yξ − μ − ln y!, with the variance μ."""

    name = "poisson"
    discrete = has_zeros = True

    def faults(self, y: Vector, n: Vector) -> Iterator[Fault]:
        return count_faults(y)

    def kernel(self, y: Array, xi: Array, n: Array) -> Array:
        return y * xi - np.exp(xi)

    def constant(self, y: Array, n: Array) -> Array:
        return -gammaln(y + 1)

    def slopes(self, y: Array, xi: Array, n: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(xi)
        return y - mean, -mean, -mean

    def variance(self, mean: Array, n: Array) -> Array:
        return mean

    def cdf(self, y: Array, mean: Array, n: Array) -> Array:
        return gammaincc(y + 1, mean)

    def draw(self, mean: Array, n: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(mean, 1e18)).astype(float)
