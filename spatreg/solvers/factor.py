"""What every factorisation of Σ offers, and simple kriging on top of it.

Throughout, Σₐ is the derivative of Σ in entry a of θ, and vectors are the columns of 2-D arrays.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.random import Design
from spatreg.cov.sites import Pairs, Sites
from spatreg.cov.structure import Gradient, Structure
from spatreg.distances import row_blocks
from spatreg.solvers.linalg import Lazy, as_dense, gram, matmul, squared_norms

_CACHE_CELLS = 1 << 15


@dataclass(frozen=True)
class PredictOptions:
    """What a prediction must hold, so that no more work is done than is asked for.

    Attributes
    ----------
    se, df : bool
        Whether the error variance is needed, and its derivatives in θ too, which give the degrees
        of freedom.
    noise : bool
        Whether the target is a new observation, rather than the noise-free surface.
    trend : bool
        Whether to predict the fixed part alone, as for a new field.
    measured : bool
        Whether the target has the known error of its measurement too, as a held-out row does.
    terms : sequence of int, optional
        The terms of the covariance that the target includes; by default all.
    """

    se: bool = False
    df: bool = False
    noise: bool = True
    trend: bool = False
    measured: bool = False
    terms: Sequence[int] | None = None


class SimpleKriging(NamedTuple):
    """What the weights w = Σ⁻¹c give for m targets. What was not asked for is zero.

    Attributes
    ----------
    values : ndarray of shape (m, k)
        w′V, for the k columns V that are known at the data.
    explained : ndarray of shape (m,)
        w′c, the part of a target's variance that the data explain.
    values_gradient, explained_gradient : ndarray
        Their derivatives in θ, along a new first axis.
    """

    values: Matrix
    explained: Vector
    values_gradient: Array
    explained_gradient: Matrix

    @classmethod
    def zeros(cls, targets: int, width: int, size: int) -> "SimpleKriging":
        """Return the result for targets that are independent of the data."""
        shapes = (targets, width), (targets,), (size, targets, width), (size, targets)
        return cls._make(np.zeros(shape) for shape in shapes)

    def put(self, rows: slice, part: "SimpleKriging") -> None:
        """Fill in the result of some targets."""
        self.values[rows], self.explained[rows] = part.values, part.explained
        self.values_gradient[:, rows] = part.values_gradient
        self.explained_gradient[:, rows] = part.explained_gradient


class Factor(Lazy, ABC):
    """A matrix W with W′W = Σ⁻¹, at fixed θ. It has n columns, and n rows or more.

    Attributes
    ----------
    log_det : float
        ln|Σ|.
    jittered : bool
        Whether the diagonal of Σ had to grow for it to be factorised reliably.
    """

    log_det: float
    jittered = False

    def __init__(self, structure: Structure, theta: Vector, sites: Sites) -> None:
        self.structure, self.theta, self.sites, self.n = structure, theta, sites, len(sites)

    @abstractmethod
    def whiten(self, v: Matrix) -> Matrix:
        """Return Wv."""

    @abstractmethod
    def adjoint(self, z: Matrix) -> Matrix:
        """Return W′z."""

    @abstractmethod
    def dsigma_dot(self, v: Matrix) -> Array:
        """Return Σₐv, of shape (size of θ, n, k)."""

    @abstractmethod
    def traces(self) -> Vector:
        """Return tr(Σ⁻¹Σₐ), which is the derivative of ln|Σ|."""

    @abstractmethod
    def fisher(self) -> Matrix:
        """Return the expected information of ML, tr(Σ⁻¹ΣₐΣ⁻¹Σᵦ) / 2."""

    @abstractmethod
    def precision_diagonal(self) -> Vector:
        """Return the diagonal of Σ⁻¹."""

    @abstractmethod
    def precision(self, rows: Indices) -> Matrix:
        """Return the block of Σ⁻¹ that belongs to some rows."""

    def solve(self, v: Matrix) -> Matrix:
        """Return Σ⁻¹v."""
        return self.adjoint(self.whiten(v))

    def decorrelate(self, v: Matrix) -> Matrix:
        """Whiten so that each value stays with its row, whatever the order of the rows."""
        return self.whiten(v)

    def decorrelate_adjoint(self, v: Matrix) -> Matrix:
        """Apply the transpose of `decorrelate`."""
        return self.adjoint(v)

    def quadratic_forms(self, v: Matrix) -> Matrix:
        """Return v′Σₐv for each parameter and each column, of shape (size of θ, k)."""
        return np.einsum("ank,nk->ak", self.dsigma_dot(v), v)

    def cross_forms(self, v: Matrix) -> Array:
        """Return v′Σₐv, of shape (size of θ, k, k)."""
        result = np.empty((self.structure.size, v.shape[1], v.shape[1]))
        for block in row_blocks(v.shape[1], self.n * max(self.structure.size, 1), 1 << 23):
            for a, product in enumerate(self.dsigma_dot(v[:, block])):
                result[a, :, block] = matmul(v.T, product)
        return result

    def whiten_design(self, z: Design) -> Design:
        """Return WZ, which is sparse where both are."""
        return self.whiten(as_dense(z))

    def weighted(self, design: Design) -> "Weighted":
        """Return the products of a design with Σ⁻¹."""
        return Weighted(self, design)

    def design_gradient(self, z: Design) -> Array:
        """Return Z′Σ⁻¹ΣₐΣ⁻¹Z, which is minus the derivative of Z′Σ⁻¹Z, of shape (size, q, q)."""
        result = np.empty((self.structure.size, z.shape[1], z.shape[1]))
        for block in row_blocks(z.shape[1], self.n, 1 << 22):
            for a, product in enumerate(self.dsigma_dot(self.solve(as_dense(z[:, block])))):
                result[a, :, block] = z.T @ self.solve(product)
        return result

    def kriger(self, known: Matrix) -> "SimpleKriger":
        """Return what kriges columns that are known at the data to other sites."""
        return SimpleKriger(self, known)


class Weighted:
    """What the mixed model equations need of a design T and the factor of a covariance R."""

    def __init__(self, factor: Factor, design: Design) -> None:
        self.factor, self.design = factor, design

    def gram(self) -> Matrix:
        """Return T′R⁻¹T."""
        white = self.factor.whiten_design(self.design)
        return gram(white, white)

    def contracted(self, h: Matrix, v: Vector) -> tuple[Vector, Matrix]:
        """Return tr(PRₐ) for P = R⁻¹ − R⁻¹THT′R⁻¹ and, as rows, Rₐv."""
        factor = self.factor
        traces = factor.traces() - np.einsum("aij,ij->a", factor.design_gradient(self.design), h)
        return traces, factor.dsigma_dot(v[:, None])[..., 0]

    def spread(self, h: Matrix) -> csr_array:
        """Return R⁻¹TH, at least where T has entries."""
        return csr_array(self.factor.solve(matmul(self.design, h)))


def projected_fisher(fisher: Matrix, basis: Matrix, products: Array) -> Matrix:
    """Return the information that is left when a whitened, orthonormal basis U is projected out.

    With Aₐ = WΣₐW′ and `products` AₐU, that is

        tr(AₐAᵦ) / 2 − tr(U′AₐAᵦU) + tr(U′AₐU·U′AᵦU) / 2.

    For the whitened trend it turns the information of ML into that of REML.
    """
    inner = np.array([matmul(basis.T, part) for part in products]).reshape(len(products), -1)
    outer = products.reshape(len(products), -1)
    return fisher - outer @ outer.T + 0.5 * (inner @ inner.T)


class SimpleKriger:
    """Kriges columns V that are known at the data, with a mean of zero, from all of the data.

    A target with covariances c to the data gets c′Σ⁻¹V. Its derivative in θ is

        cₐ′Σ⁻¹V − c′Σ⁻¹ΣₐΣ⁻¹V.

    `coincident` gives, for each target, the row of the data whose noise it shares, or -1.

    References
    ----------
    Cressie (1993), Statistics for Spatial Data, section 3.2.
    """

    def __init__(self, factor: Factor, known: Matrix) -> None:
        self.factor, self.known = factor, known

    @cached_property
    def _solved(self) -> Matrix:
        return self.factor.solve(self.known)

    @cached_property
    def _solved_gradient(self) -> list[Matrix]:
        return [-self.factor.solve(product) for product in self.factor.dsigma_dot(self._solved)]

    def blank(self, targets: int, options: PredictOptions) -> SimpleKriging:
        """Return a result of the right shape, to be filled in."""
        size = self.factor.structure.size * options.df
        return SimpleKriging.zeros(targets, self.known.shape[1], size)

    def points(
        self, sites: Sites, options: PredictOptions, coincident: Indices | None = None
    ) -> SimpleKriging:
        """Krige single sites."""
        result = self.blank(len(sites), options)
        for rows, cross, gradient in self._covariances(sites, options, coincident):
            result.put(rows, self.targets(cross, gradient, options))
        return result

    def targets(self, cross: Matrix, gradient: Gradient, options: PredictOptions) -> SimpleKriging:
        """Krige any targets, given their covariances with the data, of shape (m, n)."""
        result = self.blank(len(cross), options)
        result.values[:] = matmul(cross, self._solved)
        for a in range(len(result.values_gradient)):
            result.values_gradient[a] = matmul(cross, self._solved_gradient[a])
        for a, derivative in gradient.items():
            result.values_gradient[a] += matmul(derivative, self._solved)
        if options.se:
            white = self.factor.whiten(cross.T)
            result.explained[:] = squared_norms(white.T)
            if len(result.explained_gradient):
                weights = self.factor.adjoint(white)
                result.explained_gradient[:] = -self.factor.quadratic_forms(weights)
                for a, derivative in gradient.items():
                    result.explained_gradient[a] += 2 * np.einsum("mn,nm->m", derivative, weights)
        return result

    def summed_weights(
        self, sites: Sites, sums: csr_array, coincident: Indices | None = None
    ) -> Matrix:
        """Return the weights on the data of each row of `sums` times the targets."""
        summed = np.zeros((sums.shape[0], self.factor.n))
        for rows, cross, _ in self._covariances(sites, PredictOptions(), coincident):
            summed += sums[:, rows] @ cross
        return self.factor.solve(summed.T).T

    def _covariances(
        self, sites: Sites, options: PredictOptions, coincident: Indices | None
    ) -> Iterator[tuple[slice, Matrix, Gradient]]:
        """Yield the covariances of blocks of targets with the data, and their derivatives."""
        factor, whole = self.factor, self.factor.structure
        terms = range(len(whole.terms)) if options.terms is None else options.terms
        structure, places = whole.part(terms)
        if not structure.terms:
            return
        for rows in row_blocks(len(sites), factor.n, 1 << 20):
            block = sites.take(rows)
            cross = np.empty((len(block), factor.n))
            gradient = {place: np.empty(cross.shape) for place in places if options.df}
            for part in row_blocks(len(block), factor.n, _CACHE_CELLS):
                pairs = Pairs(block.take(part), factor.sites)
                cross[part], own = structure.evaluate(factor.theta[places], pairs, options.df)
                for a, derivative in own.items():
                    gradient[places[a]][part] = derivative
            if coincident is not None:
                targets = np.flatnonzero(coincident[rows] >= 0)
                data = coincident[rows][targets]
                cross[targets, data] += whole.noise_variances(factor.theta, factor.sites)[0][data]
            yield rows, cross, gradient
