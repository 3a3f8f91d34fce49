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
from spatreg.mixed.gls import GLSFit
from spatreg.solvers.borrowing import SimpleKriging, Want
from spatreg.solvers.factor import Lazy
from spatreg.solvers.linalg import matmul, squared_norms


class Blup(NamedTuple):
    """Predictions, with their error variances and the slopes of those in θ, if they were wanted.

    `shortfall` is the variance of the target less that of the prediction.
    """

    centre: Array
    variance: Array
    shortfall: Array
    slopes: Array


def krige(standard: Array, beta: Array, prior: Array, borrowed: SimpleKriging) -> Blup:
    """Add an estimated trend to simple kriging, in coordinates in which its covariance is I."""
    gap = standard - borrowed.values[:, :-1]
    centre = (standard * beta).sum(axis=1) + borrowed.values[:, -1]
    simple = prior - borrowed.explained
    variance = np.where(simple > 1e-13 * prior, simple, 0.0) + squared_norms(gap)
    variance[variance < 1e-20 * prior] = 0.0
    return Blup(centre, variance, variance - 2 * (gap * standard).sum(axis=1), np.zeros(0))


def blup(gls: GLSFit, x: Array, prior: tuple[Array, Array], borrowed: SimpleKriging) -> Blup:
    """As `krige` with the trend of a system. `prior` is the targets' variance and its slopes."""
    standard = matmul(x, gls.solution.scaling)
    kriged = krige(standard, gls.solution.beta, prior[0], borrowed)
    if len(borrowed.explained_slopes) == 0:
        return kriged
    gap = standard - borrowed.values[:, :-1]
    slopes = prior[1] - borrowed.explained_slopes + _bilinear(gls, gap, gap)
    slopes -= 2 * np.einsum("amp,mp->am", borrowed.value_slopes[..., :-1], gap)
    return kriged._replace(slopes=slopes)


def blup_at(
    gls: GLSFit, x: Array, sites: Sites, options: Want, coincident_rows: Array | None = None
) -> tuple[Blup, SimpleKriging]:
    """Return the best linear unbiased predictions at single sites, and what they borrowed."""
    borrowed = gls.kriger.points(sites, options, coincident_rows)
    return blup(gls, x, prior_of(gls, sites, options), borrowed), borrowed


def prior_of(gls: GLSFit, sites: Sites, options: Want) -> tuple[Array, Array]:
    """Return the variance of each target before any data are seen, and its slopes."""
    structure = gls.structure
    value, slopes = structure.variances(gls.theta, sites, options.noise)
    if options.terms is not None:
        others, places = structure.part(
            [t for t in range(len(structure.terms)) if t not in options.terms]
        )
        value = value - others.variances(gls.theta[places], sites, False)[0]
        slopes[places] = 0.0
    return value, slopes


def ridge_terms(gls: GLSFit) -> list[int]:
    """Return the terms that are effects of predictors, and so hold in a new field too."""
    terms = gls.structure.terms
    return [t for t, term in enumerate(terms) if isinstance(term.kernels[0], InnerProduct)]


def predict_trend(gls: GLSFit, x: Array, sites: Sites, options: Want, same_field: bool) -> Blup:
    """Predict from the trend alone.

    With `options.noise` the target is an observation, in the field of the data or in a new one, and
    otherwise it is the trend.
    """
    carried = ridge_terms(gls)
    trend, lent = blup_at(gls, x, sites, options._replace(noise=False, terms=carried))
    if not options.noise:
        return trend
    rest = options._replace(terms=[t for t in range(len(gls.structure.terms)) if t not in carried])
    prior, prior_slopes = prior_of(gls, sites, rest)
    variance = trend.variance + prior
    slopes = trend.slopes + prior_slopes if options.slopes else trend.slopes
    if same_field and options.variance:
        field = gls.kriger.points(sites, rest._replace(variance=bool(carried)))
        gap = matmul(x, gls.solution.scaling) - lent.values[:, :-1]
        variance -= 2 * (gap * field.values[:, :-1]).sum(axis=1)
        if carried:  # The slopes, which set only the degrees of freedom, omit these two.
            both = gls.kriger.points(sites, Want(variance=True))
            variance -= both.explained - field.explained - lent.explained
        elif options.slopes:
            slopes -= 2 * _bilinear(gls, gap, field.values[:, :-1])
            slopes -= 2 * np.einsum("amp,mp->am", field.value_slopes[..., :-1], gap)
    return Blup(trend.centre, np.maximum(variance, 0), trend.shortfall + prior, slopes)


def shared_trend_error(gls: GLSFit, x: Array, sites: Sites, sums: Any) -> Array:
    """Return x′Cg for sums of sites: the covariance of each prediction with its overshoot."""
    standard = (sums @ x) @ gls.solution.scaling
    gap = standard - sums @ gls.kriger.points(sites, Want()).values[:, :-1]
    return (standard * gap).sum(axis=1)


def _bilinear(gls: GLSFit, left: Array, right: Array) -> Array:
    """Return left′Cₐ·right for each parameter and each row."""
    return np.array([(matmul(left, slope) * right).sum(axis=1) for slope in gls.trend_slopes])


class Predictor(Lazy, ABC):
    """A linear unbiased predictor of the field that the data came from.

    With `interpolate`, an observation at the site of exactly one row of the data is that row.
    """

    def __init__(self, gls: GLSFit, interpolate: bool = False) -> None:
        self.gls, self.interpolate = gls, interpolate

    @abstractmethod
    def predict(self, x: Array, sites: Sites, options: Want) -> Blup:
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
        return self.gls.factor.jittered

    def coincident_rows(self, sites: Sites, noise: bool = True) -> Array | None:
        """Return, for each target, the row of the data whose noise it shares, or -1."""
        if not (self.interpolate and noise):
            return None
        tree, units = self._tree
        distance, row = tree.query(sites.stacked() / units, k=2, distance_upper_bound=1e-10)
        return np.where(np.isfinite(distance).sum(axis=1) == 1, row[:, 0], -1)

    @cached_property
    def _tree(self) -> tuple[KDTree, Array]:
        blocks = self.gls.sites.blocks.values()
        units = np.concatenate([np.full(b.shape[1], extent(b) or 1.0) for b in blocks])
        return KDTree(self.gls.sites.stacked() / units), units


class GlobalKriging(Predictor):
    """The best linear unbiased predictor, with one trend for all targets."""

    def predict(self, x: Array, sites: Sites, options: Want) -> Blup:
        """Predict single sites."""
        return blup_at(self.gls, x, sites, options, self.coincident_rows(sites, options.noise))[0]

    def summed_weights(self, x: Array, sites: Sites, sums: Any) -> Array:
        """Return the weights on the data of sums of observations."""
        gls = self.gls
        simple = gls.kriger.summed_weights(sites, sums, self.coincident_rows(sites))
        gap = (sums @ x) @ gls.solution.scaling - simple @ gls.solution.standard
        return simple + gap @ gls.spread.T

    def apply(self, x: Array, sites: Sites, data: Array, noise: bool) -> Array:
        """Predict from each column of `data` in place of the response."""
        gls = self.gls
        beta = matmul(gls.spread.T, data)
        kriger = gls.factor.kriger(data - matmul(gls.solution.standard, beta))
        field = kriger.points(sites, Want(noise=noise), self.coincident_rows(sites, noise)).values
        return matmul(x, gls.solution.scaling @ beta) + field
