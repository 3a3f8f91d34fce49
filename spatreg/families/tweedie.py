"""Amounts with exact zeros, such as the volume of a rare species."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import digamma, gammainc, gammaln, logsumexp, softmax, xlogy

from spatreg._types import Array, Vector
from spatreg.families.base import Family, Fault, spread_guess


@dataclass(frozen=True)
class Tweedie(Family):
    """A Poisson number of gamma amounts, with the variance φμ^p for a power p between 1 and 2.

    With A = yμ^(1−p)/φ, B = μ^(2−p)/φ and the shape k = (2 − p)/(p − 1) of one amount,

        ℓ = A/(1 − p) − B/(2 − p) + ln(Σⱼ zʲ / (j!·Γ(jk))) − ln y,
        z = (y/(p − 1))^k / ((2 − p)·φ^(1+k)),

    and a zero has the first two terms alone. ψ holds φ and p for the response divided by `unit`,
    so that no step of the search depends on the user's unit.

    References
    ----------
    Dunn and Smyth (2005), Statistics and Computing 15, 267-280.
    """

    psi: tuple[float, ...] = (1.0, 1.5)
    unit: float = 1.0

    name = "tweedie"
    has_zeros = scaled = True

    @classmethod
    def of(cls, y: Vector) -> Self:
        return cls(unit=float(y.mean()))

    def guess(self, y: Vector, mean: Vector) -> list[tuple[float, float, float]]:
        return [spread_guess(y, mean, mean**1.5 * self.unit**0.5), (1.02, 1.5, 1.99)]

    def reported(self) -> dict[str, float]:
        phi, p = self.psi
        return {"dispersion": phi * self.unit ** (2 - p), "power": p}

    def faults(self, y: Vector, n: Vector) -> Iterator[Fault]:
        yield Fault(y < 0, "negative", "Correct those rows, or mark them as missing")

    def _parts(self, y: Array, xi: Array) -> tuple[Array, Array]:
        (phi, p), xi = self.psi, xi - np.log(self.unit)
        return y / self.unit * np.exp((1 - p) * xi) / phi, np.exp((2 - p) * xi) / phi

    def kernel(self, y: Array, xi: Array, n: Array) -> Array:
        (a, b), p = self._parts(y, xi), self.psi[1]
        return a / (1 - p) - b / (2 - p)

    def _series(self, y: Array) -> tuple[Array, Array]:
        """Return the j around the largest term for each y above 0, and the logs of their terms."""
        (phi, p), y = self.psi, y / self.unit
        k, peak = (2 - p) / (p - 1), y ** (2 - p) / (phi * (2 - p))
        j, stride = _around(peak, np.sqrt(peak / (1 + k)), 48, first=1)
        log_z = k * np.log(y / (p - 1)) - np.log(2 - p) - (1 + k) * np.log(phi)
        return j, j * log_z - gammaln(j + 1) - gammaln(j * k) + np.log(stride)

    def constant(self, y: Array, n: Array) -> Array:
        some = np.where(y > 0, y, self.unit)
        return (y > 0) * (logsumexp(self._series(some)[1], axis=0) - np.log(some))

    def slopes(self, y: Array, xi: Array, n: Array) -> tuple[Array, Array, Array]:
        (a, b), p = self._parts(y, xi), self.psi[1]
        return a - b, (1 - p) * a - (2 - p) * b, (1 - p) ** 2 * a - (2 - p) ** 2 * b

    def psi_slopes(self, y: Vector, xi: Vector, n: Vector) -> Array:
        (phi, p), (a, b), some = self.psi, self._parts(y, xi), np.where(y > 0, y, self.unit)
        k, (j, logs) = (2 - p) / (p - 1), self._series(some)
        events = (y > 0) * j * softmax(logs, axis=0)
        parts = np.array([self.kernel(y, xi, n), *self.slopes(y, xi, n)[:2]])
        in_phi, in_p = -parts / phi, (np.log(self.unit) - xi) * parts
        in_phi[0] -= (1 + k) / phi * events.sum(axis=0)
        in_k = np.log(some / (self.unit * phi * (p - 1))) - digamma(j * k)
        in_p[0] += (events * (1 / (2 - p) - k / (p - 1) - in_k / (p - 1) ** 2)).sum(axis=0)
        in_p[0] += a / (1 - p) ** 2 - b / (2 - p) ** 2
        in_p[2] += b - a
        return np.array([in_phi, in_p])

    def variance(self, mean: Array, n: Array) -> Array:
        return self.psi[0] * self.unit**2 * (mean / self.unit) ** self.psi[1]

    def _events(self, mean: Array) -> tuple[Array, float, Array]:
        """Return the expected number of amounts, and the shape and the scale of each."""
        phi, p = self.psi
        rate, k = (mean / self.unit) ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1)
        return rate, k, mean / (rate * k)

    def cdf(self, y: Array, mean: Array, n: Array) -> Array:
        rate, k, scale = self._events(mean)
        j, _ = _around(rate, np.sqrt(rate), 28, first=0)
        chances = softmax(xlogy(j, rate) - gammaln(j + 1), axis=0)
        ratio, below = np.broadcast_to(y / scale, j.shape), (j == 0).astype(float)
        needed = (j > 0) & (chances > 1e-9)
        below[needed] = gammainc(k * j[needed], ratio[needed])
        return (chances * below).sum(axis=0)

    def draw(self, mean: Array, n: Array, rng: np.random.Generator) -> Array:
        rate, k, scale = self._events(mean)
        return rng.gamma(k * rng.poisson(np.minimum(rate, 1e18)), scale)


def _around(peak: Array, sd: Array, count: int, first: int) -> tuple[Array, Array]:
    """Return whole numbers around a peak, along a new first axis, and their stride.

    Every few terms of a wide, smooth peak give its sum to rounding, as in the trapezoid rule.
    """
    stride = np.maximum(np.ceil(16 * sd / count), 1)
    start = np.maximum(np.round(peak) - stride * (count // 2 - 1), first)
    return start + np.multiply.outer(np.arange(count), stride), stride
