"""The kriging equations, and the predictors that rest on them."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spatreg._types import Array
from spatreg.cov.kernels import InnerProduct
from spatreg.cov.sites import Sites
from spatreg.distances import extent
from spatreg.solvers.borrowing import Borrowed, Want
from spatreg.solvers.factor import Lazy
from spatreg.solvers.linalg import matmul, squared_norms
from spatreg.solvers.system import System


class Kriged(NamedTuple):
    """Predictions, with their error variances and the slopes of those in θ, if they were wanted.

    `shortfall` is the variance of the target less that of the prediction.
    """

    centre: Array
    variance: Array
    shortfall: Array
    slopes: Array


def krige(standard: Array, beta: Array, prior: Array, borrowed: Borrowed) -> Kriged:
    """Add an estimated trend to simple kriging, in coordinates in which its covariance is I."""
    gap = standard - borrowed.values[:, :-1]
    centre = (standard * beta).sum(axis=1) + borrowed.values[:, -1]
    simple = prior - borrowed.explained
    variance = np.where(simple > 1e-13 * prior, simple, 0.0) + squared_norms(gap)
    variance[variance < 1e-20 * prior] = 0.0
    return Kriged(centre, variance, variance - 2 * (gap * standard).sum(axis=1), np.zeros(0))


def blup(system: System, x: Array, prior: tuple[Array, Array], borrowed: Borrowed) -> Kriged:
    """As `krige` with the trend of a system. `prior` is the targets' variance and its slopes."""
    standard = matmul(x, system.solution.scaling)
    kriged = krige(standard, system.solution.beta, prior[0], borrowed)
    if len(borrowed.explained_slopes) == 0:
        return kriged
    gap = standard - borrowed.values[:, :-1]
    slopes = prior[1] - borrowed.explained_slopes + _bilinear(system, gap, gap)
    slopes -= 2 * np.einsum("amp,mp->am", borrowed.value_slopes[..., :-1], gap)
    return kriged._replace(slopes=slopes)


def blup_at(
    system: System, x: Array, sites: Sites, want: Want, twins: Array | None = None
) -> tuple[Kriged, Borrowed]:
    """Return the best linear unbiased predictions at single sites, and what they borrowed."""
    borrowed = system.lender.points(sites, want, twins)
    return blup(system, x, prior_of(system, sites, want), borrowed), borrowed


def prior_of(system: System, sites: Sites, want: Want) -> tuple[Array, Array]:
    """Return the variance of each target before any data are seen, and its slopes."""
    structure = system.structure
    value, slopes = structure.variances(system.theta, sites, want.noise)
    if want.terms is not None:
        others, places = structure.part(
            [t for t in range(len(structure.terms)) if t not in want.terms]
        )
        value = value - others.variances(system.theta[places], sites, False)[0]
        slopes[places] = 0.0
    return value, slopes


def carried_terms(system: System) -> list[int]:
    """Return the terms that are effects of predictors, and so hold in a new field too."""
    terms = system.structure.terms
    return [t for t, term in enumerate(terms) if isinstance(term.kernels[0], InnerProduct)]


def predict_trend(system: System, x: Array, sites: Sites, want: Want, same_field: bool) -> Kriged:
    """Predict from the trend alone.

    With `want.noise` the target is an observation, in the field of the data or in a new one, and
    otherwise it is the trend.
    """
    carried = carried_terms(system)
    trend, lent = blup_at(system, x, sites, want._replace(noise=False, terms=carried))
    if not want.noise:
        return trend
    rest = want._replace(terms=[t for t in range(len(system.structure.terms)) if t not in carried])
    prior, prior_slopes = prior_of(system, sites, rest)
    variance = trend.variance + prior
    slopes = trend.slopes + prior_slopes if want.slopes else trend.slopes
    if same_field and want.variance:
        field = system.lender.points(sites, rest._replace(variance=bool(carried)))
        gap = matmul(x, system.solution.scaling) - lent.values[:, :-1]
        variance -= 2 * (gap * field.values[:, :-1]).sum(axis=1)
        if carried:  # The slopes, which set only the degrees of freedom, omit these two.
            both = system.lender.points(sites, Want(variance=True))
            variance -= both.explained - field.explained - lent.explained
        elif want.slopes:
            slopes -= 2 * _bilinear(system, gap, field.values[:, :-1])
            slopes -= 2 * np.einsum("amp,mp->am", field.value_slopes[..., :-1], gap)
    return Kriged(trend.centre, np.maximum(variance, 0), trend.shortfall + prior, slopes)


def shared_trend_error(system: System, x: Array, sites: Sites, sums: Any) -> Array:
    """Return x′Cg for sums of sites: the covariance of each prediction with its overshoot."""
    standard = (sums @ x) @ system.solution.scaling
    gap = standard - sums @ system.lender.points(sites, Want()).values[:, :-1]
    return (standard * gap).sum(axis=1)


def _bilinear(system: System, left: Array, right: Array) -> Array:
    """Return left′Cₐ·right for each parameter and each row."""
    return np.array([(matmul(left, slope) * right).sum(axis=1) for slope in system.trend_slopes])


class Predictor(Lazy, ABC):
    """A linear unbiased predictor of the field that the data came from.

    With `interpolate`, an observation at the site of exactly one row of the data is that row.
    """

    def __init__(self, system: System, interpolate: bool = False) -> None:
        self.system, self.interpolate = system, interpolate

    @abstractmethod
    def predict(self, x: Array, sites: Sites, want: Want) -> Kriged:
        """Predict single sites."""

    @abstractmethod
    def summed_weights(self, x: Array, sites: Sites, sums: Any) -> Array:
        """Return the weights on the data, a row for each row of the sparse matrix `sums`."""

    @abstractmethod
    def apply(self, x: Array, sites: Sites, data: Array, noise: bool) -> Array:
        """Predict from each column of `data` in place of the response."""

    @property
    def jittered(self) -> bool:
        """Whether the covariance is so near to singular that its diagonal had to grow."""
        return self.system.factor.jittered

    def twins(self, sites: Sites, noise: bool = True) -> Array | None:
        """Return, for each target, the row of the data whose noise it shares, or -1."""
        if not (self.interpolate and noise):
            return None
        tree, units = self._tree
        distance, row = tree.query(sites.stacked() / units, k=2, distance_upper_bound=1e-10)
        return np.where(np.isfinite(distance).sum(axis=1) == 1, row[:, 0], -1)

    @cached_property
    def _tree(self) -> tuple[KDTree, Array]:
        blocks = self.system.sites.blocks.values()
        units = np.concatenate([np.full(b.shape[1], extent(b) or 1.0) for b in blocks])
        return KDTree(self.system.sites.stacked() / units), units


class Blup(Predictor):
    """The best linear unbiased predictor, with one trend for all targets."""

    def predict(self, x: Array, sites: Sites, want: Want) -> Kriged:
        """Predict single sites."""
        return blup_at(self.system, x, sites, want, self.twins(sites, want.noise))[0]

    def summed_weights(self, x: Array, sites: Sites, sums: Any) -> Array:
        """Return the weights on the data of sums of observations."""
        system = self.system
        simple = system.lender.summed_weights(sites, sums, self.twins(sites))
        gap = (sums @ x) @ system.solution.scaling - simple @ system.solution.standard
        return simple + gap @ system.spread.T

    def apply(self, x: Array, sites: Sites, data: Array, noise: bool) -> Array:
        """Predict from each column of `data` in place of the response."""
        system = self.system
        beta = matmul(system.spread.T, data)
        lender = system.factor.lender(data - matmul(system.solution.standard, beta))
        field = lender.points(sites, Want(noise=noise), self.twins(sites, noise)).values
        return matmul(x, system.solution.scaling @ beta) + field
