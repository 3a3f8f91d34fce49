"""Successes among a known number of trials, or presence and absence."""

from collections.abc import Iterator

import numpy as np
from scipy.special import betainc, expit, gammaln

from spatreg._types import Array, Vector
from spatreg.families.base import Family, Fault


class Binomial(Family):
    """ℓ = y·ln μ + (n − y)·ln(1 − μ) + ln C(n, y)."""

    name = "binomial"
    links = ("logit", "probit", "cloglog", "log")
    discrete = has_zeros = True

    def faults(self, y: Vector, n: Vector) -> Iterator[Fault]:
        yield Fault(y < 0, "negative", "Code absence as 0 and presence as 1")
        yield Fault(
            np.abs(y - np.round(y)) > 1e-8,
            "not a whole number",
            "Give the number of successes, and name the column of their totals as trials=. For a "
            "share with no known total, use family='beta'",
        )
        yield Fault(
            y > n + 1e-8,
            "above the number of trials",
            "There cannot be more successes than trials. Correct those rows"
            if (n > 1).any()
            else "Each row counts as one trial, so code the response as 0 or 1, or name the column "
            "of totals as trials=",
        )

    def kernel(self, y: Array, xi: Array, n: Array) -> Array:
        return -y * np.logaddexp(0, -xi) - (n - y) * np.logaddexp(0, xi)

    def constant(self, y: Array, n: Array) -> Array:
        return gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)

    def slopes(self, y: Array, xi: Array, n: Array) -> tuple[Array, Array, Array]:
        mean, rest = expit(xi), expit(-xi)
        second = -n * mean * rest
        return y * rest - (n - y) * mean, second, second * (rest - mean)

    def information(self, xi: Array, n: Array) -> Array:
        return n * self.mean_slope(xi)

    def variance(self, mean: Array, n: Array) -> Array:
        return mean * (1 - mean) / n

    def cdf(self, y: Array, mean: Array, n: Array) -> Array:
        return np.where(y < n, betainc(np.maximum(n - y, 1e-12), y + 1, 1 - mean), 1.0)

    def draw(self, mean: Array, n: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(np.round(n).astype(np.int64), mean).astype(float)
