"""The log density of a response, as a function of its linear predictor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from spatreg._types import Array, Indices, Vector
from spatreg.families.base import Family
from spatreg.families.links import Link, Slopes, chain, link_of


@dataclass(frozen=True, eq=False)
class Observations:
    """A response under a family and a link. Primes are derivatives in η here.

    Attributes
    ----------
    y, trials : ndarray of shape (n,)
    family : Family
    link_name : str
    nudge : ndarray of shape (n,)
        Adds nudge·ξ to each row's log density, as so many more events would. It keeps estimates
        finite where the predictors separate some rows, and is zero elsewhere.
    """

    y: Vector
    trials: Vector
    family: Family
    link_name: str
    nudge: Vector

    @property
    def link(self) -> Link:
        """The map from η to the family's natural predictor ξ."""
        return link_of(self.link_name, self.family.links[0])

    def at(self, psi: Vector | list[float]) -> Self:
        """Return the same response under other parameters of the family."""
        return replace(self, family=self.family.at(psi)) if len(psi) else self

    def take(self, rows: Indices) -> Self:
        """Select rows."""
        return replace(self, y=self.y[rows], trials=self.trials[rows], nudge=self.nudge[rows])

    @cached_property
    def constant(self) -> float:
        """The part of the log density that does not depend on η."""
        return float(self.family.constant(self.y, self.trials).sum())

    def kernel(self, eta: Vector) -> float:
        """Return the rest of the log density; −∞ where η gives no mean."""
        with np.errstate(all="ignore"):
            xi = self.link.natural(eta)
            value = float(self.family.kernel(self.y, xi, self.trials).sum() + self.nudge @ xi)
        return value if np.isfinite(value) else -np.inf

    def slopes(self, eta: Vector) -> Slopes:
        """Return ℓ′, ℓ″ and ℓ‴ for each row."""
        link = self.link
        first, second, third = self.family.slopes(self.y, link.natural(eta), self.trials)
        own = first + self.nudge, second, third
        return own if link.slopes is None else chain(own, link.slopes(eta))

    def psi_slopes(self, eta: Vector) -> Array:
        """Return the derivatives of ℓ, ℓ′ and ℓ″ in ψ, of shape (size of ψ, 3, n)."""
        link = self.link
        result = self.family.psi_slopes(self.y, link.natural(eta), self.trials)
        for own in result if link.slopes is not None else ():
            own[1:] = chain((own[1], own[2], 0 * eta), link.slopes(eta))[:2]  # type: ignore[misc]
        return result

    def information(self, eta: Vector) -> Vector:
        """Return the expectation of −ℓ″, which is Fisher's weight."""
        link = self.link
        return self.family.information(link.natural(eta), self.trials) * link.slope(eta) ** 2

    def mean(self, eta: Vector) -> Vector:
        """Return μ, which for the binomial is that of one trial."""
        return self.family.mean(self.link.natural(eta))

    def linear(self, mean: Vector) -> Vector:
        """Invert `mean`."""
        return self.link.linear(self.family.natural(mean))
