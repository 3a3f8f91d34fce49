"""The prior of θ, as a map from independent standard normal scores to the parameters.

In those scores every posterior is free of units, has no bounds, and has tails no heavier than the
normal's: a range that may be infinite, or a variance that may be zero, needs no special care.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel, log_ndtr, ndtr

from spatreg._types import Array, Matrix, Vector
from spatreg.cov._distance_family import RANGE_BOUNDS, DistanceFamily
from spatreg.cov._families import AR1
from spatreg.cov.margins import Slopes
from spatreg.cov.random import RandomColumns
from spatreg.cov.sites import COORDS, Sites
from spatreg.cov.structure import Structure
from spatreg.priors import PC

#: The chance that the default gives to a large standard deviation, and to a short range.
_UNLIKELY = 0.05
#: A range is short if the correlation dies away within this share of the extent, or 1 / √sites if
#: that is less. A small sample cannot see such a field, so a larger share would call it noise.
_SHORT_REACH = 1 / 40
_RHO = (0.5, 0.75)
#: The standard deviation of the normal priors on logarithms: of ratios, smoothness and the like.
_LOG_SD = 0.6


def exponential(score: Array) -> Array:
    """Turn standard normal scores into standard exponential ones, in the same order."""
    return -log_ndtr(-score)


class Prior:
    """Independent priors for the entries of θ.

    1/range and each standard deviation are exponential (Fuglstad and others 2019), and so is
    √(1 − rho) of AR(1), up to its bound (Sørbye and Rue 2017).

    Parameters
    ----------
    structure : Structure
    sites : Sites
    given : PC
    large_sd : float
        The standard deviation that the default takes to be unlikely.
    """

    def __init__(self, structure: Structure, sites: Sites, given: PC, large_sd: float) -> None:
        self._sites = sites
        self.structure, self.given, self.size = structure, given, structure.size
        self._variances = np.flatnonzero(structure.is_variance).tolist()
        self._shapes = np.flatnonzero(~structure.is_variance).tolist()
        self.sd = given.sd or (large_sd, _UNLIKELY)
        units = np.array([self._unit(index) for index in self._variances])
        self._mean_sd = self.sd[0] * np.sqrt(units) / -math.log(self.sd[1])
        self._maps = [self._map(index) for index in self._shapes]

    def theta(self, scores: Matrix) -> Matrix:
        """Return θ for each row of scores, of shape (m, size of θ)."""
        return self._theta(scores[:, self._shapes], exponential(scores[:, self._variances]))

    def at_unit_scale(self, scores: Matrix) -> Matrix:
        """Return θ from one score less, with standard deviations whose scale is left out.

        The k standard deviations, each over its prior mean, sum to a scale that is Gamma(k). Their
        shares of it are uniform on the simplex, whatever the scale. This θ is at the scale 1.
        """
        shapes, breaks = np.split(scores, [len(self._shapes)], axis=1)
        kept = np.exp(-exponential(breaks) / np.arange(breaks.shape[1], 0, -1))
        left = np.cumprod(np.c_[np.ones(len(scores)), kept], axis=1)
        return self._theta(shapes, left * np.c_[1 - kept, np.ones(len(scores))])

    def range_statement(self, index: int) -> tuple[float, float]:
        """Return r and P(range < r). A given one is for the coordinates, if they have a range."""
        structure, kernel = self.structure, self.structure.kernel_of(index)
        spatial = any(structure.kernel_of(i).key == COORDS for i in structure.named("range"))
        if self.given.range and (kernel.key == COORDS or not spatial):
            return self.given.range
        assert isinstance(kernel, DistanceFamily)
        extent = structure.parameters[index].high / RANGE_BOUNDS[1]
        sites = len(self._sites.only([kernel.key]).distinct()[0])
        return min(_SHORT_REACH, sites**-0.5) * extent / kernel._reach, _UNLIKELY

    @property
    def autoregressive(self) -> bool:
        """Whether some rho is that of AR(1)."""
        return any(
            isinstance(self.structure.kernel_of(i), AR1) for i in self.structure.named("rho")
        )

    @property
    def rho(self) -> tuple[float, float]:
        """U and P(rho > u)."""
        return self.given.rho or _RHO

    def _theta(self, shapes: Matrix, deviations: Matrix) -> Matrix:
        theta, scores = np.empty((2, len(shapes), self.size))
        scores[:, self._shapes] = shapes
        theta[:, self._variances] = (np.maximum(deviations, 1e-12) * self._mean_sd) ** 2
        for index, of_score in zip(self._shapes, self._maps, strict=True):
            theta[:, index] = of_score(scores[:, index])
        for index in self.structure.named("ratio"):
            self._stretch(theta, scores, index)
        return np.clip(theta, self.structure.low, self.structure.high)

    def _stretch(self, theta: Matrix, scores: Matrix, ratio: int) -> None:
        """Read an anisotropy from a normal vector: −ln ratio is its length, 2·angle its direction.

        The prior of the range is that of the geometric mean of the two axes.
        """
        slot = self.structure.slots[ratio]
        assert slot.term is not None and slot.kernel is not None
        own = self.structure.shape_indices(slot.term, slot.kernel)
        vector = scores[:, ratio] + 1j * (scores[:, own["angle"]] if "angle" in own else 0.0)
        theta[:, ratio] = -_LOG_SD * np.abs(vector)
        if "angle" in own:
            theta[:, own["angle"]] = self._start(own["angle"]) + np.angle(vector) / 2
        if "range" in own:
            theta[:, own["range"]] -= theta[:, ratio] / 2

    def _unit(self, index: int) -> float:
        """Return the variance that counts as 1. That of a coefficient is set by what it adds."""
        slot = self.structure.slots[index]
        kernels = () if slot.term is None else self.structure.terms[slot.term].kernels
        of_columns = any(isinstance(kernel, RandomColumns | Slopes) for kernel in kernels)
        return slot.unit if of_columns or self.given.sd is None else 1.0

    def _start(self, index: int) -> float:
        return float(self.structure.first_guess()[index])

    def _map(self, index: int) -> Callable[[Vector], Vector]:
        """Return what turns scores into one shape parameter, on its working scale."""
        parameter = self.structure.parameters[index]
        if parameter.name == "range":
            short, chance = self.range_statement(index)
            rate = -short * math.log(chance)
            return lambda z: math.log(rate) - np.log(np.maximum(exponential(-z), 1e-300))
        if parameter.name == "angle":
            return lambda z: self._start(index) + np.pi * (ndtr(z) - 0.5)
        if parameter.name == "rho" and isinstance(self.structure.kernel_of(index), AR1):
            steps = math.log(-parameter.low) / math.log(parameter.high)  # in the usual gap
            return partial(_autoregression, _rate_of_rho(*self.rho), steps)
        if parameter.name == "rho":
            return lambda z: np.arctanh(0.99999 * (2 * ndtr(z) - 1))
        return lambda z: (1.0 if parameter.name == "power" else _LOG_SD) * z


def _rate_of_rho(value: float, chance: float) -> float:
    """Return the rate of the exponential √((1 − ρ)/2), cut off at 1, with P(ρ > value) = chance."""
    distance = math.sqrt((1 - value) / 2)

    def gap(rate: float) -> float:
        return float(distance * exprel(-rate * distance) / exprel(-rate)) - chance

    return -700.0 if gap(-700.0) > 0 else brentq(gap, -700.0, 50 / distance) or 1e-9


def _autoregression(rate: float, steps: float, scores: Vector) -> Vector:
    """Return Fisher's z of the correlation at one step, if neighbours are `steps` apart."""
    distance = -np.log1p(np.minimum(ndtr(-scores), 1 - 1e-15) * math.expm1(-rate)) / rate
    rho = np.clip(1 - 2 * distance**2, -0.9999, 0.9999)
    return np.arctanh(np.sign(rho) * np.abs(rho) ** (1 / steps))
