"""Draws of Gaussian fields, free or given the data."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.crossed import Crossed, Separable
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.distances import row_blocks
from spatreg.mixed.kriging import Predictor
from spatreg.solvers.dense import DenseCovariance
from spatreg.solvers.linalg import matmul
from spatreg.solvers.metric import CorrelationSpace

if TYPE_CHECKING:
    from spatreg.solvers.vecchia.factor import VecchiaFactor

#: A term is drawn exactly at up to this many distinct sites, and from near earlier sites beyond.
EXACT_SITES = 4000
_NEIGHBORS = 40
#: Without noise, smooth fields need this share of it for their neighbours' weights to be stable.
_STEADYING = 1e-7


def sequential_factor(structure: Structure, theta: Vector, sites: Sites) -> "VecchiaFactor":
    """Return the Vecchia factor of one noise-free term at distinct sites."""
    from spatreg.solvers.vecchia.factor import VecchiaFactor
    from spatreg.solvers.vecchia.graph import conditioning_graph, shuffled

    metric = CorrelationSpace(structure, theta, sites)
    graph = conditioning_graph(metric(sites), shuffled(sites), _NEIGHBORS, rounding=metric.rounding)
    return VecchiaFactor(structure, theta, sites, graph, _STEADYING)


def separate_terms(
    structure: Structure, theta: Vector, sites: Sites
) -> Iterator[tuple[Structure, list[int], Sites, Indices]]:
    """Yield each term with variance: its places in θ, its distinct sites, and each row's site."""
    for term, (variance, _) in enumerate(structure.unpack(theta)):
        if variance > 0:
            part, places = structure.part([term])
            own = sites.only(part.keys)
            first, site = own.distinct()
            yield part, places, own.take(first), site


class FieldSampler:
    """Draws the terms of a covariance, without its nugget."""

    def __init__(self, structure: Structure, theta: Vector, sites: Sites) -> None:
        self._rows = len(sites)
        self._terms = [
            (_root(part, theta[places], distinct), site)
            for part, places, distinct, site in separate_terms(structure, theta, sites)
        ]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws as columns."""
        total = np.zeros((self._rows, count))
        for root, site in self._terms:
            if isinstance(root, np.ndarray | csr_array):
                total += matmul(root, rng.standard_normal((root.shape[1], count)))[site]
            else:
                total += root.colour(rng.standard_normal((root.n, count)))[site]
        return total


class _CrossedRoot:
    """ZG^½, as a product that is never formed."""

    def __init__(self, z: csr_array, g: Separable) -> None:
        self._z, self._root, self.n = z, g.root(), z.shape[1]

    def colour(self, normals: Matrix) -> Matrix:
        return self._z @ self._root.dot(normals)


def _root(
    structure: Structure, theta: Vector, sites: Sites
) -> "Matrix | csr_array | _CrossedRoot | VecchiaFactor":
    """Return R with RR′ the covariance of one term, or a sequential factor if that is too large."""
    if isinstance(effects := structure.terms[0].effects, Crossed):
        z, extended = effects.spanning(sites)
        return _CrossedRoot(z, extended(structure.effect_covariance(theta, 0, z.shape[1])[0]))
    if effects:
        size = effects.size(sites)
        root = effects.design(sites, size) * np.sqrt(structure.effect_variances(theta, 0, size)[0])
        return root if isinstance(root, np.ndarray) else root.tocsr()
    if len(sites) > EXACT_SITES:
        return sequential_factor(structure, theta, sites)
    covariance = DenseCovariance(structure, sites)
    # Pivots would let rounding choose the draws, so they serve only where they must.
    root, failed = lapack.dpotrf(covariance.lower(theta, 1e-12)[0], lower=1, overwrite_a=1)
    if not failed:
        return root
    root, pivots, rank, _ = lapack.dpstrf(covariance.lower(theta)[0], lower=1, overwrite_a=1)
    return np.tril(root)[np.argsort(pivots), :rank]


def prediction_errors(
    predictor: Predictor, x: Array, sites: Sites, noise: bool, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield joint draws of target minus prediction, a few columns at a time.

    Each is a free draw at the data and the targets, less what the predictor makes of that draw.

    References
    ----------
    Chilès and Delfiner (2012), Geostatistics, section 7.3, on conditioning by kriging.
    """
    gls = predictor.gls
    n, everywhere = gls.trend.n, gls.sites.joined(sites)
    sampler = FieldSampler(gls.structure, gls.theta, everywhere)
    coincident = predictor.coincident_rows(sites, noise)
    # Noise is dealt in an order of the rows' own, so that shuffling them changes no result.
    keys = np.column_stack([gls.sites.stacked(), gls.trend.y]), np.c_[sites.stacked(), x]
    rank = np.concatenate([start + _ranks(part) for start, part in zip((0, n), keys, strict=True)])
    if coincident is not None:
        rank[n:] = np.where(coincident >= 0, rank[coincident], rank[n:])
    deviations = np.sqrt(gls.structure.noise_variances(gls.theta, everywhere)[0])
    noisy = len(rank) if noise else n
    for block in row_blocks(count, len(rank), 1 << 23):
        free = sampler.draw(block.stop - block.start, rng)
        errors = rng.standard_normal((noisy, free.shape[1]))
        free[:noisy] += deviations[:noisy, None] * errors[rank[:noisy]]
        yield free[n:] - predictor.apply(x, sites, free[:n], noise)


def _ranks(keys: Matrix) -> Indices:
    return np.argsort(np.lexsort(keys.T[::-1]))
