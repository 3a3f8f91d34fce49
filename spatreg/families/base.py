"""What the fit and the predictions need from a family.

A family is written in its natural predictor ξ: the log of the mean μ, or the logit for a share.
Other links reach it by the chain rule. Throughout, ℓ is the log density of one row, primes are
derivatives in ξ, and `n` is the row's size: its trials, or the number of plots that it averages.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from spatreg._types import Array, Mask, Vector


class Fault(NamedTuple):
    """Rows that a family cannot have, what the response is there, and the way out."""

    rows: Mask
    problem: str
    cure: str


@dataclass(frozen=True)
class Family(ABC):
    """A distribution, with its parameters ψ filled in.

    Attributes
    ----------
    psi : tuple of float
        Empty, or first a spread α, which adds variance as it grows from 0.
    """

    psi: tuple[float, ...] = ()

    name: ClassVar[str]
    #: The links that suit it. The first is the natural one.
    links: ClassVar[tuple[str, ...]] = ("log", "sqrt", "identity", "inverse")
    #: Whether the response is a whole number, and whether it can be exactly zero.
    discrete: ClassVar[bool] = False
    has_zeros: ClassVar[bool] = False
    #: Whether the spread multiplies the whole variance, so that Pearson's statistic estimates it.
    scaled: ClassVar[bool] = False

    @property
    def is_share(self) -> bool:
        """Whether the mean lies between 0 and 1."""
        return self.links[0] == "logit"

    def mean(self, xi: Array) -> Array:
        """Return μ, which for the binomial is that of one trial."""
        return expit(xi) if self.is_share else np.exp(xi)

    def natural(self, mean: Array) -> Array:
        """Invert `mean`."""
        return logit(mean) if self.is_share else np.log(mean)

    def mean_slope(self, xi: Array) -> Array:
        """Return μ′."""
        return expit(xi) * expit(-xi) if self.is_share else np.exp(xi)

    def at(self, psi: Vector | list[float]) -> Self:
        """Return the family with other parameters."""
        return replace(self, psi=tuple(map(float, psi)))

    @classmethod
    def of(cls, y: Vector) -> Self:
        """Return the family with whatever it takes from the response before the fit."""
        return cls()

    def guess(self, y: Vector, mean: Vector) -> list[tuple[float, float, float]]:
        """Return a least, a likely and a greatest value of each parameter, from a rough mean."""
        return []

    def reported(self) -> dict[str, float]:
        """Return the parameters as the user reads them."""
        return {"dispersion": 1 / self.psi[0]} if self.psi else {}

    @abstractmethod
    def faults(self, y: Vector, n: Vector) -> Iterator[Fault]:
        """Yield each way in which a response can be impossible."""

    @abstractmethod
    def kernel(self, y: Array, xi: Array, n: Array) -> Array:
        """Return the part of ℓ that depends on ξ."""

    @abstractmethod
    def constant(self, y: Array, n: Array) -> Array:
        """Return the rest of ℓ."""

    @abstractmethod
    def slopes(self, y: Array, xi: Array, n: Array) -> tuple[Array, Array, Array]:
        """Return ℓ′, ℓ″ and ℓ‴."""

    def psi_slopes(self, y: Vector, xi: Vector, n: Vector) -> Array:
        """Return the derivatives of ℓ, ℓ′ and ℓ″ in ψ, of shape (size of ψ, 3, rows)."""
        return np.zeros((0, 3, len(y)))

    def information(self, xi: Array, n: Array) -> Array:
        """Return the expectation of −ℓ″."""
        return self.mean_slope(xi) ** 2 / np.maximum(self.variance(self.mean(xi), n), 1e-300)

    @abstractmethod
    def variance(self, mean: Array, n: Array) -> Array:
        """Return the variance of an observation, which for the binomial is a share of trials."""

    @abstractmethod
    def cdf(self, y: Array, mean: Array, n: Array) -> Array:
        """Return P(Y ≤ y). For a count it is continued smoothly to all y above −1."""

    @abstractmethod
    def draw(self, mean: Array, n: Array, rng: np.random.Generator) -> Array:
        """Draw a response for each mean."""


def count_faults(y: Vector) -> Iterator[Fault]:
    """Yield what no count can be."""
    yield Fault(y < 0, "negative", "Correct those rows, or mark them as missing")
    yield Fault(
        np.abs(y - np.round(y)) > 1e-8,
        "not a whole number",
        "For a density, model the count itself and add offset(log(area)) to the formula. For an "
        "amount, use family='gamma' or family='tweedie'",
    )


def spread_guess(y: Vector, mean: Vector, unit_variance: Vector) -> tuple[float, float, float]:
    """Return a spread α by the method of moments, for the variance α·`unit_variance`."""
    spread = max(float(np.mean((y - mean) ** 2 / unit_variance)), 1e-10)
    return 1e-4 * min(spread, 1.0), spread, 1e4 * max(spread, 1.0)
