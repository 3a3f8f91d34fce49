"""The kriging equations, and the predictors that rest on them."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from spatreg._types import Indices, Mask, Matrix, Vector
from spatreg.cov.random import RandomColumns
from spatreg.cov.sites import SPAN, Sites
from spatreg.distances import extent
from spatreg.mixed.gls import GLSFit
from spatreg.solvers.factor import PredictOptions, SimpleKriging
from spatreg.solvers.linalg import Lazy, matmul, squared_norms


class Blup(NamedTuple):
    """Best linear unbiased predictions of m targets.

    Attributes
    ----------
    mean, variance : ndarray of shape (m,)
        The predictions, and the variances of their errors.
    shortfall : ndarray of shape (m,)
        The variance of the target less that of the prediction, which a back-transform needs.
    gradient : ndarray of shape (size of θ, m)
        The derivatives of `variance`. It is empty unless they were asked for.
    """

    mean: Vector
    variance: Vector
    shortfall: Vector
    gradient: Matrix = np.zeros((0, 0))

    def take(self, rows: Indices | Mask | slice) -> "Blup":
        """Select targets, and drop the derivatives."""
        return Blup(self.mean[rows], self.variance[rows], self.shortfall[rows])


def universal_kriging(x: Matrix, beta: Vector, prior: Vector, sk: SimpleKriging) -> Blup:
    """Add an estimated trend to simple kriging.

    A target has the variance t and covariances c with the data. With the weights w = Σ⁻¹c, the
    residuals r and the gap g = x − X′w,

        mean = x′β + w′r,    variance = t − w′c + g′g.

    Parameters
    ----------
    x : ndarray of shape (m, p)
        The targets' predictors, in the coordinates in which the covariance of β is the identity.
    beta : ndarray of shape (p,), or (m, p) if each target has its own
    prior : ndarray of shape (m,)
        t, with the noise if the target is a new observation.
    sk : SimpleKriging
        Of the columns of X and, last, of r.

    References
    ----------
    Cressie (1993), Statistics for Spatial Data, section 3.4.

    Examples
    --------
    A single datum, 5, has the correlation 0.6 with the target, which leaves 2·(1 − 0.6).

    >>> sk = SimpleKriging.zeros(1, 2, 0)._replace(values=np.array([[0.6, 0]]), explained=0.36)
    >>> blup = universal_kriging(np.ones((1, 1)), np.array([5.0]), np.ones(1), sk)
    >>> blup.mean, blup.variance
    (array([5.]), array([0.8]))
    """
    gap = x - sk.values[:, :-1]
    mean = (x * beta).sum(axis=1) + sk.values[:, -1]
    simple = prior - sk.explained
    variance = np.where(simple > 1e-13 * prior, simple, 0.0) + squared_norms(gap)
    variance[variance < 1e-20 * prior] = 0.0  # At a datum only rounding is left.
    return Blup(mean, variance, variance - 2 * (gap * x).sum(axis=1))


def blup_from(gls: GLSFit, x: Matrix, prior: tuple[Vector, Matrix], sk: SimpleKriging) -> Blup:
    """Apply `universal_kriging` with the trend of a fit, and differentiate its variance.

    `prior` is the targets' variance and its derivatives. With Cₐ the derivative of the covariance
    of β, that of the variance is tₐ − (w′c)ₐ + g′Cₐg − 2·g′(X′w)ₐ.
    """
    standard = matmul(x, gls.solution.scaling)
    blup = universal_kriging(standard, gls.solution.beta, prior[0], sk)
    if len(sk.explained_gradient) == 0:
        return blup
    gap = standard - sk.values[:, :-1]
    return blup._replace(gradient=prior[1] - sk.explained_gradient + _cross(gls, gap, gap, sk))


def blup_at(
    gls: GLSFit, x: Matrix, sites: Sites, options: PredictOptions, coincident: Indices | None = None
) -> tuple[Blup, SimpleKriging]:
    """Return the predictions at single sites, and the simple kriging behind them."""
    sk = gls.kriger.points(sites, options, coincident)
    return blup_from(gls, x, prior_variance(gls, sites, options), sk), sk


def prior_variance(gls: GLSFit, sites: Sites, options: PredictOptions) -> tuple[Vector, Matrix]:
    """Return the variance of each target before any data are seen, and its derivatives."""
    if options.terms is None:
        return gls.structure.variances(gls.theta, sites, options.noise)
    part, places = gls.structure.part(options.terms, options.noise)
    gradient = np.zeros((gls.structure.size, len(sites)))
    value, gradient[places] = part.variances(gls.theta[places], sites, options.noise)
    return value, gradient


def ridge_terms(gls: GLSFit) -> list[int]:
    """Return the terms that are effects of predictors, and so hold in a new field too."""
    terms = gls.structure.terms
    return [t for t, term in enumerate(terms) if isinstance(term.effects, RandomColumns)]


def predict_trend(
    gls: GLSFit, x: Matrix, sites: Sites, options: PredictOptions, same_field: bool
) -> Blup:
    """Predict from the trend alone.

    Without `options.noise` the target is the trend, with the variance x′Cx. An observation in a
    new field adds its own variance t, and one in the field of the data has t + x′Cx − 2·x′CX′Σ⁻¹c.
    """
    ridge = ridge_terms(gls)
    trend, of_ridge = blup_at(gls, x, sites, replace(options, noise=False, terms=ridge))
    if not options.noise:
        return trend
    rest = replace(options, terms=[t for t in range(len(gls.structure.terms)) if t not in ridge])
    prior, prior_gradient = prior_variance(gls, sites, rest)
    variance = trend.variance + prior
    gradient = trend.gradient + prior_gradient if options.df else trend.gradient
    if same_field and options.se:
        field = gls.kriger.points(sites, replace(rest, se=bool(ridge), df=options.df and not ridge))
        gap = matmul(x, gls.solution.scaling) - of_ridge.values[:, :-1]
        variance -= 2 * (gap * field.values[:, :-1]).sum(axis=1)
        if ridge:  # The derivatives, which set only the degrees of freedom, omit these two.
            both = gls.kriger.points(sites, PredictOptions(se=True))
            variance -= both.explained - field.explained - of_ridge.explained
        elif options.df:
            gradient += _cross(gls, gap, -2 * field.values[:, :-1], field)
    return Blup(trend.mean, np.maximum(variance, 0), trend.shortfall + prior, gradient)


def shared_trend_error(gls: GLSFit, x: Matrix, sites: Sites, sums: csr_array) -> Vector:
    """Return x′Cg for sums of sites: the covariance of each prediction with its overshoot."""
    standard = (sums @ x) @ gls.solution.scaling
    gap = standard - sums @ gls.kriger.points(sites, PredictOptions()).values[:, :-1]
    return (standard * gap).sum(axis=1)


def _cross(gls: GLSFit, gap: Matrix, other: Matrix, sk: SimpleKriging) -> Matrix:
    """Return g′Cₐ·other − 2·g′(X′w)ₐ for each parameter and each row."""
    forms = np.array([(matmul(gap, part) * other).sum(axis=1) for part in gls.trend_gradient])
    return forms - 2 * np.einsum("amp,mp->am", sk.values_gradient[..., :-1], gap)


class Predictor(Lazy, ABC):
    """A linear unbiased predictor of the field that the data came from.

    With `interpolate`, an observation at the site of exactly one row of the data is that row.
    """

    def __init__(self, gls: GLSFit, interpolate: bool = False) -> None:
        self.gls, self.interpolate = gls, interpolate

    @abstractmethod
    def predict(self, x: Matrix, sites: Sites, options: PredictOptions) -> Blup:
        """Predict single sites."""

    @abstractmethod
    def summed_weights(self, x: Matrix, sites: Sites, sums: csr_array) -> Matrix:
        """Return the weights on the data of each row of `sums` times new observations."""

    @abstractmethod
    def apply(self, x: Matrix, sites: Sites, data: Matrix, noise: bool) -> Matrix:
        """Predict from each column of `data` in place of the response."""

    @property
    def jittered(self) -> bool:
        """Whether the covariance is so near to singular that its diagonal had to grow."""
        return self.gls.factor.jittered

    def coincident_rows(self, sites: Sites, noise: bool = True) -> Indices | None:
        """Return, for each target, the row of the data whose noise it shares, or -1."""
        if not (self.interpolate and noise) or SPAN in sites.blocks:
            return None
        tree, units = self._tree
        distance, row = tree.query(sites.stacked() / units, k=2, distance_upper_bound=1e-10)
        return np.where(np.isfinite(distance).sum(axis=1) == 1, row[:, 0], -1)

    @cached_property
    def _tree(self) -> tuple[KDTree, Vector]:
        blocks = self.gls.sites.blocks.values()
        units = np.concatenate([np.full(b.shape[1], extent(b) or 1.0) for b in blocks])
        return KDTree(self.gls.sites.stacked() / units), units


class GlobalKriging(Predictor):
    """The best linear unbiased predictor, with one trend for all targets."""

    def predict(self, x: Matrix, sites: Sites, options: PredictOptions) -> Blup:
        """Predict single sites."""
        return blup_at(self.gls, x, sites, options, self.coincident_rows(sites, options.noise))[0]

    def summed_weights(self, x: Matrix, sites: Sites, sums: csr_array) -> Matrix:
        """Return λ = w + Σ⁻¹XCg for each sum."""
        gls = self.gls
        simple = gls.kriger.summed_weights(sites, sums, self.coincident_rows(sites))
        gap = (sums @ x) @ gls.solution.scaling - simple @ gls.solution.standard
        return simple + gap @ gls.sigma_inv_x.T

    def apply(self, x: Matrix, sites: Sites, data: Matrix, noise: bool) -> Matrix:
        """Predict from each column of `data` in place of the response."""
        gls = self.gls
        beta = matmul(gls.sigma_inv_x.T, data)
        kriger = gls.factor.kriger(data - matmul(gls.solution.standard, beta))
        field = kriger.points(
            sites, PredictOptions(noise=noise), self.coincident_rows(sites, noise)
        )
        return matmul(x, gls.solution.scaling @ beta) + field.values
