"""The exact solver for a separable covariance on a table of, say, sites by days.

The covariance of the full table has the eigenvectors of its two small factors. Each gap in the
table is then projected out, as if it had a coefficient of its own. With the margins' correlation
matrices UΛU′ and VΩV′,

    Σ = (U ⊗ V)·D·(U ⊗ V)′,    D = psill·Λ ⊗ Ω + nugget·I.

References
----------
Saatçi (2011), Scalable Inference for Structured Gaussian Process Models, chapter 5.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.sites import Pairs, Sites
from spatreg.cov.structure import Gradient, Structure
from spatreg.solvers.dense import block_likelihood
from spatreg.solvers.factor import Factor, projected_fisher
from spatreg.solvers.linalg import JITTER, matmul, orthonormalize, squared_norms
from spatreg.solvers.solver import Likelihood, Solver
from spatreg.solvers.trend import Trend

_MOST_GAP_CELLS = 5e7


class Table(NamedTuple):
    """The distinct values along each margin, and the cell of each row."""

    margins: tuple[Sites, Sites]
    cells: Indices

    @classmethod
    def find(cls, structure: Structure, sites: Sites) -> "Table | None":
        """Return the table of these rows, if the covariance is separable and gaps are few."""
        if len(structure.terms) != 1 or len(structure.keys) < 2 or not structure.homoscedastic:
            return None
        margins, places = [], []
        for keys in (structure.keys[:1], structure.keys[1:]):
            own = sites.only(keys)
            first, place = own.distinct()
            margins.append(own.take(first))
            places.append(place)
        cells, size = places[0] * len(margins[1]) + places[1], len(margins[0]) * len(margins[1])
        gaps = size - len(cells)
        if len(np.unique(cells)) < len(cells) or gaps > len(cells) / 3:
            return None
        largest = max(map(len, margins))
        return (
            cls((margins[0], margins[1]), cells)
            if max(gaps * size, largest**2) <= _MOST_GAP_CELLS
            else None
        )


class KroneckerFactor(Factor):
    """W = (I − HH′)·D^(-1/2)·(U ⊗ V)′ on the table padded with zeros, where H spans the gaps."""

    def __init__(self, structure: Structure, theta: Vector, sites: Sites, table: Table) -> None:
        super().__init__(structure, theta, sites)
        self._table = table
        self._variance = structure.unpack(theta)[0][0]
        (first, self._u), (second, self._v) = (np.linalg.eigh(m[0]) for m in self._margins(False))
        self._values = np.maximum(first, 0), np.maximum(second, 0)
        spectrum = self._variance * (np.outer(*self._values) + JITTER) + structure.nugget(theta)
        if not spectrum.min() > 0:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        self.jittered = bool(spectrum.min() < 100 * JITTER * self._variance)
        self._scale = 1 / np.sqrt(spectrum.reshape(-1, 1))
        row, column = np.divmod(np.setdiff1d(np.arange(spectrum.size), table.cells), len(second))
        gaps = (self._u[row][:, :, None] * self._v[column][:, None, :]).reshape(-1, spectrum.size)
        self._gaps, root = orthonormalize(gaps.T * self._scale)
        self.log_det = float(np.log(spectrum).sum() + 2 * np.log(root.diagonal()).sum())

    def _margins(self, gradient: bool) -> list[tuple[Matrix, Gradient]]:
        """Return each margin's correlation matrix, and its derivatives by position in θ."""
        structure, shapes = self.structure, self.structure.unpack(self.theta)[0][1]
        result = []
        for margin in self._table.margins:
            value, found = np.ones((len(margin),) * 2), Gradient()
            for k, kernel in enumerate(structure.terms[0].kernels):
                if kernel.key in margin.blocks:
                    free = structure.shape_indices(0, k) if gradient else {}
                    names, places = list(free), free.values()
                    own, derivatives = kernel.correlate(Pairs(margin, margin), shapes[k], names)
                    found = {i: derivative * own for i, derivative in found.items()}
                    found |= {i: value * d for i, d in zip(places, derivatives, strict=True)}
                    value = value * own
            result.append((value, found))
        return result

    @cached_property
    def _derivatives(self) -> list[tuple[Array, Array]]:
        """Each Σₐ as a Kronecker product in the eigenvectors' coordinates."""
        (_, first), (_, second) = self._margins(gradient=True)
        left, right = (np.diag(values) for values in self._values)
        result = []
        for i in range(self.structure.size):
            if i in first:
                result.append((self._variance * self._u.T @ first[i] @ self._u, right))
            elif i in second:
                result.append((left, self._variance * self._v.T @ second[i] @ self._v))
            elif i == self.structure.nugget_index:
                result.append((np.eye(len(left)), np.eye(len(right))))
            else:
                result.append((left, right))
        return result

    def _into(self, v: Matrix) -> Array:
        padded = np.zeros((len(self._scale), v.shape[1]))
        padded[self._table.cells] = v
        return _kron(self._u.T, self._v.T, padded)

    def _out_of(self, z: Matrix) -> Array:
        return _kron(self._u, self._v, z)[self._table.cells]

    def _without_gaps(self, z: Matrix) -> Array:
        return z - matmul(self._gaps, matmul(self._gaps.T, z))

    def whiten(self, v: Matrix) -> Array:
        """Return a row for each cell of the table."""
        return self._without_gaps(self._scale * self._into(v))

    def adjoint(self, z: Matrix) -> Array:
        """Apply the transpose of `whiten`."""
        return self._out_of(self._scale * self._without_gaps(z))

    def decorrelate(self, v: Matrix) -> Array:
        """Turn the whitened table back; with no gaps this is the symmetric inverse root."""
        return self._out_of(self.whiten(v))

    decorrelate_adjoint = decorrelate

    def dsigma_dot(self, v: Matrix) -> Array:
        """Multiply margin by margin."""
        turned = self._into(v)
        products = [self._out_of(_kron(*derivative, turned)) for derivative in self._derivatives]
        return np.array(products).reshape(len(products), *v.shape)

    def _gap_products(self, derivative: tuple[Array, Array]) -> Array:
        return self._scale * _kron(*derivative, self._scale * self._gaps)

    def traces(self) -> Array:
        """Return tr(Σ⁻¹Σₐ)."""
        return np.array(
            [
                np.outer(a.diagonal(), b.diagonal()).ravel() @ self._scale[:, 0] ** 2
                - np.einsum("ng,ng->", self._gaps, self._gap_products((a, b)))
                for a, b in self._derivatives
            ]
        )

    def fisher(self) -> Array:
        """Return the information of the full table, less that of the gaps."""
        inverse = self._scale.reshape(len(self._u), -1) ** 2
        full = [
            [np.vdot(a * c, inverse @ (b * d) @ inverse.T) / 2 for a, b in self._derivatives]
            for c, d in self._derivatives
        ]
        products = np.array([self._gap_products(derivative) for derivative in self._derivatives])
        return projected_fisher(np.array(full), self._gaps, products)

    @cached_property
    def _gap_weights(self) -> Array:
        return self._out_of(self._scale * self._gaps)

    def precision_diagonal(self) -> Array:
        """Return the full table's, less the gaps' share."""
        full = _kron(self._u**2, self._v**2, self._scale**2)[self._table.cells, 0]
        return full - squared_norms(self._gap_weights)

    def precision(self, rows: Indices) -> Array:
        """Return the full table's, less the gaps' share."""
        row, column = np.divmod(self._table.cells[rows], len(self._v))
        inverse, gaps = self._scale.reshape(len(self._u), -1) ** 2, self._gap_weights[rows]
        present, place = np.unique(row, return_inverse=True)
        result, second = -matmul(gaps, gaps.T), self._v[column]
        for i, vector in enumerate(self._u[present]):
            between = (vector * self._u[present]) @ inverse
            result[place == i] += second[place == i] @ (between[place] * second).T
        return result


def _kron(left: Matrix, right: Matrix, z: Matrix) -> Array:
    """Return (left ⊗ right)·z."""
    a, b, k = len(left), len(right), z.shape[1]
    half = matmul(left, np.ascontiguousarray(z).reshape(a, b * k)).reshape(a, b, k)
    return (right @ half).reshape(a * b, k)


class Kronecker(Solver):
    """The exact solver on a `Table`."""

    name = "exact (Kronecker)"

    def __init__(self, structure: Structure, sites: Sites, table: Table) -> None:
        super().__init__(structure, sites)
        self._table = table

    def factor(self, theta: Vector) -> KroneckerFactor:
        """Decompose both margins."""
        return KroneckerFactor(self.structure, theta, self.sites, self._table)

    def composite_likelihood(self, trend: Trend) -> Likelihood | None:
        """Treat compact blocks of the residuals as independent."""
        return block_likelihood(self.structure, self.sites, trend)
