"""The random terms that cross the blocks of R, turned so that their effects are independent.

Each term has G = V·diag(g)·V′. Since G is a Kronecker product of small matrices, V is that of their
eigenvectors, and is applied one factor at a time. The turned effects V′u have the variances g and
the design ZV, which is never formed.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatreg._types import Array, Matrix, Vector
from spatreg.cov.random import Design
from spatreg.cov.sites import Sites
from spatreg.solvers.crossed_term import CrossedTerm, SharedFactors, Spectrum
from spatreg.solvers.linalg import as_dense, matmul

#: A design of fewer cells than this is faster as a dense array.
_SPARSE_FROM = 50_000
Terms = Sequence[int] | None


class Slope(NamedTuple):
    """The derivative of G in entry `index` of θ, among the turned effects `own` of one term."""

    index: int  # type: ignore[assignment]
    own: slice
    matrix: Array | sparse.coo_array

    def dot(self, u: Matrix) -> Matrix:
        """Multiply the term's rows of `u`."""
        own = u[self.own]
        return self.matrix[:, None] * own if self.matrix.ndim == 1 else matmul(self.matrix, own)

    def forms(self, u: Matrix) -> Vector:
        """Return u′Gₐu for each column."""
        return np.einsum("qk,qk->k", self.dot(u), u[self.own])

    def trace(self, s: Matrix) -> float:
        """Return tr(GₐS), for a symmetric S."""
        matrix, own = self.matrix, s[self.own, self.own]
        if isinstance(matrix, np.ndarray):
            return float((matrix * (own.diagonal() if matrix.ndim == 1 else own)).sum())
        return float(matrix.data @ own[matrix.row, matrix.col])


class CrossedTerms:
    """Some crossed terms, side by side."""

    def __init__(self, terms: Sequence[CrossedTerm], sites: Sites) -> None:
        self.terms, self.sites = terms, sites
        #: Whether the design moves with θ.
        self.moves = any(isinstance(term, SharedFactors) for term in terms)
        self._z = None if self.moves else side_by_side([t.z for t in terms], len(sites))

    def design(self, theta: Vector, sites: Sites | None = None, terms: Terms = None) -> Design:
        """Return Z, or that of other rows with zeros for the terms that are not among `terms`."""
        if sites is None and self._z is not None:
            return self._z
        sites = self.sites if sites is None else sites
        parts = [
            term.design(sites, theta)
            if terms is None or term.term in terms
            else sparse.csr_array((len(sites), term.width))
            for term in self.terms
        ]
        return side_by_side(parts, len(sites))


def side_by_side(parts: Sequence[Design], rows: int) -> Design:
    """Join designs, as a sparse array if the whole is large and mostly zeros."""
    cells = rows * sum(part.shape[1] for part in parts)
    if cells >= max(_SPARSE_FROM, 1) and sum(part.size for part in parts) < cells / 3:
        return sparse.csr_array(sparse.hstack([sparse.csr_array(p) for p in parts], format="csr"))
    return np.hstack([np.zeros((rows, 0)), *map(as_dense, parts)])


class Effects:
    """The crossed effects at one θ.

    Attributes
    ----------
    z : array or sparse array of shape (n, q)
    g : ndarray of shape (r,)
        The variances of the turned effects.
    """

    def __init__(self, crossed: CrossedTerms, theta: Vector) -> None:
        self.theta, self.z = theta, crossed.design(theta)
        self._spectra = [term.spectra(theta) for term in crossed.terms]
        values = [_eigenvalues(term) for term in self._spectra]
        self.g = np.concatenate([np.zeros(0), *values])
        self._plain = _slices(math.prod(s.order for s in term) for term in self._spectra)
        self._turned = _slices(map(len, values))
        pairs = zip(crossed.terms, self._plain, strict=True)
        #: The terms whose design moves with θ, and their columns. `slopes` lacks their loadings.
        self.moving = [(term, own) for term, own in pairs if isinstance(term, SharedFactors)]
        self._turns = any(s.vectors is not None for term in self._spectra for s in term)

    @cached_property
    def slopes(self) -> list[Slope]:
        """The derivatives of G."""
        return [
            Slope(index, own, _among(slope, term[:k], term[k + 1 :]))
            for term, own in zip(self._spectra, self._turned, strict=True)
            for k, spectrum in enumerate(term)
            for index, slope in spectrum.slopes.items()
        ]

    def turn(self, v: Matrix) -> Matrix:
        """Return V′v. Rows after the last effect stay as they are."""
        return self._applied(v, self._plain, transpose=True)

    def turn_back(self, u: Matrix) -> Matrix:
        """Return Vu. Rows after the last effect stay as they are."""
        return self._applied(u, self._turned, transpose=False)

    def _applied(self, v: Matrix, slices: list[slice], transpose: bool) -> Matrix:
        if not self._turns:
            return v
        parts = [
            _kron_dot(term, v[own], transpose)
            for term, own in zip(self._spectra, slices, strict=True)
        ]
        return np.vstack([*parts, v[slices[-1].stop :]])

    def sums(self, v: Matrix) -> Matrix:
        """Return V′Z′v."""
        return self.turn(matmul(self.z.T, v))

    def rows(self, u: Matrix) -> Matrix:
        """Return ZVu."""
        return matmul(self.z, self.turn_back(u))

    def add_products(self, v: Matrix, result: Array) -> None:
        """Add ZGₐZ′v to `result[a]`, for each parameter of G."""
        sums, width = self.sums(v), v.shape[1]
        moved = np.zeros((len(self.g), len(self.slopes), width))
        for number, slope in enumerate(self.slopes):
            moved[slope.own, number] = slope.dot(sums)
        products = self.rows(moved.reshape(len(self.g), len(self.slopes) * width))
        for number, slope in enumerate(self.slopes):
            result[slope.index] += products[:, number * width : (number + 1) * width]
        for term, _ in self.moving:
            sums = term.z.T @ v
            for index, separable in term.slopes(self.theta).items():
                result[index] += term.z @ separable.dot(sums)

    def add_forms(self, v: Matrix, result: Array, form: Callable[[Matrix, Matrix], Array]) -> None:
        """Add `form` of Z′v and GₐZ′v to `result[a]`, for each parameter of G."""
        sums = self.sums(v)
        for slope in self.slopes:
            result[slope.index] += form(sums[slope.own], slope.dot(sums))
        for term, _ in self.moving:
            sums = term.z.T @ v
            for index, separable in term.slopes(self.theta).items():
                result[index] += form(sums, separable.dot(sums))


def _eigenvalues(spectra: Sequence[Spectrum]) -> Vector:
    """Return those of a Kronecker product."""
    values: Vector = np.ones(1)
    for spectrum in spectra:
        values = np.outer(values, spectrum.values).ravel()
    return values


def _slices(sizes: Iterable[int]) -> list[slice]:
    ends = np.cumsum([0, *sizes]).tolist()
    return list(map(slice, ends, ends[1:]))


def _among(
    slope: Array, before: Sequence[Spectrum], after: Sequence[Spectrum]
) -> Array | sparse.coo_array:
    """Return the Kronecker product of a factor's derivative with the others' eigenvalues."""
    left, right = _eigenvalues(before), _eigenvalues(after)
    if slope.ndim == 1:
        return np.kron(np.kron(left, slope), right)
    if len(left) == len(right) == 1:
        return left * right * slope
    cell = np.arange(len(left) * len(slope) * len(right)).reshape(len(left), -1, len(right))
    data = left[:, None, None, None] * slope[:, :, None] * right
    row, column = np.broadcast_arrays(cell[:, :, None], cell[:, None])
    return sparse.coo_array((data.ravel(), (row.ravel(), column.ravel())), (cell.size,) * 2)


def _kron_dot(spectra: Sequence[Spectrum], v: Matrix, transpose: bool) -> Matrix:
    """Multiply by the Kronecker product of the eigenvectors, or by its transpose."""
    shape, width = [s.order if transpose else len(s.values) for s in spectra], v.shape[1]
    for k, spectrum in enumerate(spectra):
        if spectrum.vectors is not None:
            matrix = spectrum.vectors.T if transpose else spectrum.vectors
            v = v.reshape(math.prod(shape[:k]), shape[k], math.prod(shape[k + 1 :]) * width)
            v, shape[k] = matmul(matrix, v[0]) if len(v) == 1 else matrix @ v, len(matrix)
    return v.reshape(math.prod(shape), width)
