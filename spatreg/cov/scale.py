"""A factor D for each row's standard deviation, whose logarithm is linear in its parameters.

References
----------
Pinheiro and Bates (2000), Mixed-Effects Models in S and S-PLUS, section 5.2.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from spatreg._types import Array, Vector
from spatreg.cov.kernels import Parameter
from spatreg.cov.sites import Sites

#: The block of `Sites` whose power is taken.
POWER: Hashable = "variance"


@dataclass(frozen=True, eq=False)
class Scale(ABC):
    """ln D = Bγ, for columns B that come from one block of `Sites`.

    Attributes
    ----------
    key : hashable
    fixed : ndarray or None
        γ, or None if it is to be estimated.
    """

    key: Hashable
    fixed: Vector | None

    @abstractmethod
    def basis(self, sites: Sites) -> Array:
        """Return B, of shape (length of γ, ..., rows)."""

    @abstractmethod
    def parameters(self) -> list[Parameter]:
        """Describe each entry of γ."""

    def unit(self, gamma: Vector) -> float:
        """Return what turns the variances of θ into those that are reported."""
        return 1.0


@dataclass(frozen=True, eq=False)
class PowerScale(Scale):
    """D = (|h| / centre)^γ. A typical `centre` keeps γ apart from the variances in the search."""

    least: float
    centre: float = 1.0

    def basis(self, sites: Sites) -> Array:
        """Return the logarithm of the column, in which a zero counts as `least`."""
        size = np.abs(sites.blocks[self.key][..., 0])
        return np.log(np.where(size > 0, size, self.least) / self.centre)[None]

    def parameters(self) -> list[Parameter]:
        """Start from equal variances."""
        return [Parameter("power", -10.0, 10.0, (0.0,))]

    def unit(self, gamma: Vector) -> float:
        """Undo the centring."""
        return math.exp(-2 * gamma[0] * math.log(self.centre))


@dataclass(frozen=True, eq=False)
class LevelScale(Scale):
    """ln D is an entry of γ for each level; an estimated γ has none for the first.

    If it is `centred`, the mean of ln D over the levels is taken out, so that the search does not
    depend on which level is the first.
    """

    levels: int
    centred: bool = False

    def basis(self, sites: Sites) -> Array:
        """Mark each row's level. A new level is the average of the others."""
        codes = sites.blocks[self.key][..., 0]
        marks = np.equal.outer(np.arange(int(self.fixed is None), self.levels), codes)
        return marks + (1.0 * (codes >= self.levels) - self.centred) / self.levels

    def parameters(self) -> list[Parameter]:
        """Start from equal variances."""
        return [Parameter("sd", 1e-4, 1e4, (1.0,))] * (self.levels - 1)

    def unit(self, gamma: Vector) -> float:
        """Undo the centring."""
        return math.exp(-2 * self.centred * gamma.sum() / self.levels)
