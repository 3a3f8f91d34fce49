"""Shares between 0 and 1 that are no count of trials, such as the cover of a canopy."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, digamma, expit, gammaln, logit, zeta

from spatreg._types import Array, Vector
from spatreg.families.base import Family, Fault, spread_guess
from spatreg.families.links import chain, logistic_slopes


@dataclass(frozen=True)
class Beta(Family):
    """The shapes are a = μφ and b = (1 − μ)φ, and the variance is μ(1 − μ) / (1 + φ).

    ℓ = (a − 1)·ln y + (b − 1)·ln(1 − y) + ln Γ(φ) − ln Γ(a) − ln Γ(b). The spread is α = 1/φ.

    References
    ----------
    Ferrari and Cribari-Neto (2004), Journal of Applied Statistics 31, 799-815.
    """

    psi: tuple[float, ...] = (0.1,)

    name = "beta"
    links = ("logit", "probit", "cloglog")

    def guess(self, y: Vector, mean: Vector) -> list[tuple[float, float, float]]:
        return [spread_guess(y, mean, mean * (1 - mean))]

    def faults(self, y: Vector, n: Vector) -> Iterator[Fault]:
        yield Fault((y < 0) | (y > 1), "outside 0 to 1", "Divide a percentage by 100")
        yield Fault(
            (y == 0) | (y == 1),
            "exactly 0 or 1",
            "For counted shares use family='binomial' with trials=. Else move all values a little "
            "inward, as (y·(n − 1) + 0.5) / n does for n rows",
        )

    def _shapes(self, xi: Array) -> tuple[Array, Array]:
        return expit(xi) / self.psi[0], expit(-xi) / self.psi[0]

    def kernel(self, y: Array, xi: Array, n: Array) -> Array:
        a, b = self._shapes(xi)
        return a * np.log(y) + b * np.log1p(-y) - gammaln(a) - gammaln(b)

    def constant(self, y: Array, n: Array) -> Array:
        return gammaln(1 / self.psi[0]) - np.log(y) - np.log1p(-y)

    def _mean_slopes(self, y: Array, xi: Array) -> tuple[Array, Array, Array]:
        """Return the derivatives of ℓ in μ."""
        (a, b), phi = self._shapes(xi), 1 / self.psi[0]
        first = phi * (logit(y) - digamma(a) + digamma(b))
        return first, -(phi**2) * (zeta(2, a) + zeta(2, b)), 2 * phi**3 * (zeta(3, a) - zeta(3, b))

    def slopes(self, y: Array, xi: Array, n: Array) -> tuple[Array, Array, Array]:
        return chain(self._mean_slopes(y, xi), logistic_slopes(xi))

    def psi_slopes(self, y: Vector, xi: Vector, n: Vector) -> Array:
        (a, b), phi = self._shapes(xi), 1 / self.psi[0]
        value = phi * digamma(phi) + a * (np.log(y) - digamma(a)) + b * (np.log1p(-y) - digamma(b))
        first, second, _ = self._mean_slopes(y, xi)
        first = first - phi * (a * zeta(2, a) - b * zeta(2, b))
        second = 2 * second + 2 * phi**2 * (a * zeta(3, a) + b * zeta(3, b))
        return -phi * np.array([[value, *chain((first, second, 0 * y), logistic_slopes(xi))[:2]]])

    def information(self, xi: Array, n: Array) -> Array:
        a, b = self._shapes(xi)
        return (self.mean_slope(xi) / self.psi[0]) ** 2 * (zeta(2, a) + zeta(2, b))

    def variance(self, mean: Array, n: Array) -> Array:
        return mean * (1 - mean) / (1 + n / self.psi[0])

    def cdf(self, y: Array, mean: Array, n: Array) -> Array:
        return betainc(*self._of_mean(mean, n), y)

    def draw(self, mean: Array, n: Array, rng: np.random.Generator) -> Array:
        return rng.beta(*self._of_mean(mean, n))

    def _of_mean(self, mean: Array, n: Array) -> tuple[Array, Array]:
        mean = np.clip(mean, 1e-15, 1 - 1e-15)
        return mean * n / self.psi[0], (1 - mean) * n / self.psi[0]
