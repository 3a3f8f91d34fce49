"""The exact solver for a separable covariance on a table of, say, sites by days.

The covariance of the full table has the eigenvectors of its two small factors. Each gap in the
table is then projected out, as if it had a coefficient of its own.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatreg._types import Array
from spatreg.cov.sites import Pairs, Sites
from spatreg.cov.structure import Structure
from spatreg.solvers.dense import Exact
from spatreg.solvers.exact import JITTER, orthonormalize
from spatreg.solvers.factor import Factor, projected_fisher
from spatreg.solvers.likelihood import Likelihood, LikelihoodTerms
from spatreg.solvers.linalg import matmul, squared_norms
from spatreg.solvers.trend import Trend

_MOST_GAP_CELLS = 5e7


class Table(NamedTuple):
    """The distinct values along each margin, and the cell of each row."""

    margins: tuple[Sites, Sites]
    cells: Array

    @classmethod
    def find(cls, structure: Structure, sites: Sites) -> "Table | None":
        """Return the table of these rows, if the covariance is separable and gaps are few."""
        if len(structure.terms) != 1 or len(structure.keys) < 2:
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

    def __init__(self, structure: Structure, theta: Array, sites: Sites, table: Table) -> None:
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

    def _margins(self, gradient: bool) -> list[tuple[Array, dict[int, Array]]]:
        """Return each margin's correlation matrix, and its derivatives by position in θ."""
        structure, shapes = self.structure, self.structure.unpack(self.theta)[0][1]
        result = []
        for margin in self._table.margins:
            value, slopes = np.ones((len(margin),) * 2), dict[int, Array]()
            for k, kernel in enumerate(structure.terms[0].kernels):
                if kernel.key in margin.blocks:
                    places = [i for i, o in enumerate(structure.owners) if gradient and o == (0, k)]
                    names = [structure.parameters[i].name for i in places]
                    own, derivatives = kernel.correlate(Pairs(margin, margin), shapes[k], names)
                    slopes = {i: slope * own for i, slope in slopes.items()}
                    slopes |= {i: value * d for i, d in zip(places, derivatives, strict=True)}
                    value = value * own
            result.append((value, slopes))
        return result

    @cached_property
    def _slopes(self) -> list[tuple[Array, Array]]:
        """Each Σₐ as a Kronecker product in the eigenvectors' coordinates."""
        (_, first), (_, second) = self._margins(gradient=True)
        left, right = (np.diag(values) for values in self._values)
        result = []
        for i, (term, _) in enumerate(self.structure.owners):
            if i in first:
                result.append((self._variance * self._u.T @ first[i] @ self._u, right))
            elif i in second:
                result.append((left, self._variance * self._v.T @ second[i] @ self._v))
            else:
                result.append((np.eye(len(left)), np.eye(len(right))) if term else (left, right))
        return result

    def _into(self, v: Array) -> Array:
        padded = np.zeros((len(self._scale), v.shape[1]))
        padded[self._table.cells] = v
        return _kron(self._u.T, self._v.T, padded)

    def _out_of(self, z: Array) -> Array:
        return _kron(self._u, self._v, z)[self._table.cells]

    def _without_gaps(self, z: Array) -> Array:
        return z - matmul(self._gaps, matmul(self._gaps.T, z))

    def whiten(self, v: Array) -> Array:
        """Return a row for each cell of the table."""
        return self._without_gaps(self._scale * self._into(v))

    def adjoint(self, z: Array) -> Array:
        """Apply the transpose of `whiten`."""
        return self._out_of(self._scale * self._without_gaps(z))

    def decorrelate(self, v: Array) -> Array:
        """Turn the whitened table back; with no gaps this is the symmetric inverse root."""
        return self._out_of(self.whiten(v))

    def dsigma_dot(self, v: Array) -> Array:
        """Multiply margin by margin."""
        turned = self._into(v)
        pushed = [self._out_of(_kron(*slope, turned)) for slope in self._slopes]
        return np.array(pushed).reshape(len(pushed), *v.shape)

    def _pushed_gaps(self, slope: tuple[Array, Array]) -> Array:
        return self._scale * _kron(*slope, self._scale * self._gaps)

    def traces(self) -> Array:
        """Return tr(Σ⁻¹Σₐ)."""
        return np.array(
            [
                np.outer(a.diagonal(), b.diagonal()).ravel() @ self._scale[:, 0] ** 2
                - np.einsum("ng,ng->", self._gaps, self._pushed_gaps((a, b)))
                for a, b in self._slopes
            ]
        )

    def fisher(self) -> Array:
        """Return the information of the full table, less that of the gaps."""
        inverse = self._scale.reshape(len(self._u), -1) ** 2
        full = [
            [np.vdot(a * c, inverse @ (b * d) @ inverse.T) / 2 for a, b in self._slopes]
            for c, d in self._slopes
        ]
        pushed = np.array([self._pushed_gaps(slope) for slope in self._slopes])
        return projected_fisher(np.array(full), self._gaps, pushed)

    @cached_property
    def _gap_weights(self) -> Array:
        return self._out_of(self._scale * self._gaps)

    def precision_diagonal(self) -> Array:
        """Return the full table's, less the gaps' share."""
        full = _kron(self._u**2, self._v**2, self._scale**2)[self._table.cells, 0]
        return full - squared_norms(self._gap_weights)

    def precision(self, rows: Array) -> Array:
        """Return the full table's, less the gaps' share."""
        row, column = np.divmod(self._table.cells[rows], len(self._v))
        inverse, gaps = self._scale.reshape(len(self._u), -1) ** 2, self._gap_weights[rows]
        present, place = np.unique(row, return_inverse=True)
        result, second = -matmul(gaps, gaps.T), self._v[column]
        for i, vector in enumerate(self._u[present]):
            between = (vector * self._u[present]) @ inverse
            result[place == i] += second[place == i] @ (between[place] * second).T
        return result


def _kron(left: Array, right: Array, z: Array) -> Array:
    """Return (left ⊗ right)·z."""
    a, b, k = len(left), len(right), z.shape[1]
    half = matmul(left, np.ascontiguousarray(z).reshape(a, b * k)).reshape(a, b, k)
    return (right @ half).reshape(a * b, k)


class Kronecker(Exact):
    """The exact solver on a `Table`."""

    name = "exact (Kronecker)"

    def __init__(self, structure: Structure, sites: Sites, table: Table) -> None:
        super().__init__(structure, sites)
        self._table = table

    def check_size(self) -> None:
        """Accept the fit: `Table.find` has limited its size."""

    def factor(self, theta: Array) -> KroneckerFactor:
        """Decompose both margins."""
        return KroneckerFactor(self.structure, theta, self.sites, self._table)

    def likelihood(self, trend: Trend, reml: bool, theta: Array) -> Likelihood:
        """Return the exact likelihood."""
        return _KroneckerLikelihood(self, trend, reml)


class _KroneckerLikelihood:
    def __init__(self, solver: Kronecker, trend: Trend, reml: bool) -> None:
        self._solver, self._reml = solver, reml
        self._known = np.column_stack([trend.basis, trend.residuals])

    def moments(self, theta: Array, gradient: bool) -> LikelihoodTerms:
        factor = self._solver.factor(theta)
        both = factor.whiten(self._known)
        trend, root = orthonormalize(both[:, :-1])
        white = both[:, -1:] - trend @ (trend.T @ both[:, -1:])
        log_det = factor.log_det + self._reml * 2 * np.log(root.diagonal()).sum()
        dof, quadratic = factor.n - self._reml * len(root), float(np.vdot(white, white))
        if not gradient:
            return LikelihoodTerms(dof, log_det, quadratic)
        weights = factor.adjoint(white)
        pushed = factor.dsigma_dot(weights)[..., 0]
        working = factor.whiten(pushed.T)
        working -= trend @ (trend.T @ working)
        traces = factor.traces()
        if self._reml:
            traces -= factor.forms(factor.adjoint(trend)).sum(axis=1)
        forms, information = pushed @ weights[:, 0], 0.5 * (working.T @ working)
        return LikelihoodTerms(dof, log_det, quadratic, traces, forms, information)
