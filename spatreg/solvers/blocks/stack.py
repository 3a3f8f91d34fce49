"""Blocks of one size, stacked so that NumPy treats them together.

A stack has b blocks of m rows. Its matrices have the shape (b, m, m), and its columns (b, m, k).
Each term is split into a part that no parameter changes, which is worked out once, and kernels
that vary. A kernel of few distinct values, such as AR1 along the rows of a field, is evaluated on
those alone, and its derivatives are never spread over the pairs of rows.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Array, Indices, Mask, Matrix, Vector
from spatreg.cov.sites import Pairs, Sites
from spatreg.cov.structure import Gradient, Structure, TermValues

#: A kernel with up to this many distinct values is looked up in a table.
_MOST_TABLED = 256
#: A place a in θ, tr(PΣₐ) and Σₐv.
Contracted = tuple[int, float | np.floating, Array]


class Varying(NamedTuple):
    """A kernel with free parameters at `places`, and perhaps the rows of its table."""

    number: int
    places: dict[str, int]
    table: Pairs | None
    codes: Indices


class TermPlan:
    """What all stacks share of one term.

    Attributes
    ----------
    present : ndarray of bool
        The rows to which the term adds variance.
    scaled : bool
        Whether a variance function applies to it.
    varying : list of Varying
    """

    def __init__(self, structure: Structure, term: int, sites: Sites) -> None:
        self.term, self.kernels = term, structure.terms[term].kernels
        self.index = structure.variance_index(term)
        self.scaled = structure.scale is not None and term in structure.fields
        free = {k: structure.shape_indices(term, k) for k in range(len(self.kernels))}
        self._fixed = [kernel for k, kernel in enumerate(self.kernels) if not free[k]]
        alone = sites.singly()
        own = self.constant(Pairs(alone, alone))
        self.present: Mask = np.ones(len(sites), bool) if own is None else own.ravel() != 0
        self.varying = [self._varying(k, places, sites) for k, places in free.items() if places]

    def _varying(self, number: int, places: dict[str, int], sites: Sites) -> Varying:
        own, codes = sites.only([self.kernels[number].key]), np.zeros(len(sites), np.intp)
        own = own.take(np.flatnonzero(self.present))
        first, codes[self.present] = own.distinct()
        table = Pairs(own.take(first), own.take(first)) if len(first) <= _MOST_TABLED else None
        return Varying(number, places, table, codes if table else codes[:0])

    def constant(self, pairs: Pairs) -> Array | None:
        """Return the product of the kernels that do not vary; None if it is one throughout."""
        values = [
            kernel.correlate(pairs, {n: v or 0.0 for n, v in kernel.shape_parameters().items()})[0]
            for kernel in self._fixed
        ]
        product = reduce(mul, values) if values else None
        return None if product is None or (product == 1).all() else product


class TermAt:
    """A term at one θ: its variance, and the table of each varying kernel with its derivatives."""

    def __init__(self, plan: TermPlan, values: TermValues) -> None:
        self.plan, (self.variance, self._shapes) = plan, values
        self.tables = [self.correlate(k, k.table, True) if k.table else None for k in plan.varying]

    def correlate(self, kernel: Varying, pairs: Pairs, gradient: bool) -> tuple[Array, list[Array]]:
        """Evaluate a varying kernel."""
        wrt = list(kernel.places) if gradient else []
        return self.plan.kernels[kernel.number].correlate(pairs, self._shapes[kernel.number], wrt)


class Evaluated:
    """All that the stacks need of one θ: the terms, the noise and the variance function."""

    def __init__(
        self, structure: Structure, plans: Sequence[TermPlan], theta: Vector, sites: Sites
    ) -> None:
        self.terms = list(map(TermAt, plans, structure.unpack(theta)))
        self.noise, self.noise_gradient = structure.noise_variances(theta, sites)
        if structure.scale:
            self.factors, self.log_gradient = structure.factors(theta, sites)


class _Sparse:
    """A term that links few pairs of rows, such as a random factor. Its kernels have tables."""

    def __init__(self, plan: TermPlan, constant: Array, rows: Indices) -> None:
        m, self._cells = rows.shape[1], np.flatnonzero(constant)
        self._constant, self._row = constant.ravel()[self._cells], self._cells // m
        self._column = self._row // m * m + self._cells % m
        self._starts = np.searchsorted(self._row, np.arange(rows.size + 1))
        first, second = rows.ravel()[self._row], rows.ravel()[self._column]
        self._codes = [(kernel.codes[first], kernel.codes[second]) for kernel in plan.varying]

    def _product(self, at: TermAt, but: int = -1) -> Vector:
        each = enumerate(zip(at.tables, self._codes, strict=True))
        return reduce(
            mul, (t[0][codes] for k, (t, codes) in each if t and k != but), self._constant
        )

    def _slopes(self, at: TermAt) -> Iterator[tuple[int, Vector]]:
        if at.plan.index is not None:
            yield at.plan.index, self._product(at)
        for k, (kernel, table) in enumerate(zip(at.plan.varying, at.tables, strict=True)):
            assert table is not None
            others = at.variance * self._product(at, but=k)
            for index, slope in zip(kernel.places.values(), table[1], strict=True):
                yield index, others * slope[self._codes[k]]

    def add(self, at: TermAt, sigma: Array) -> None:
        sigma.reshape(-1)[self._cells] += at.variance * self._product(at)

    def derivatives(self, at: TermAt) -> Iterator[tuple[int, Array | csr_array]]:
        shape = (len(self._starts) - 1,) * 2
        for index, slope in self._slopes(at):
            yield index, csr_array((slope, self._column, self._starts), shape)

    def contract(self, at: TermAt, p: Array, v: Array) -> Iterator[Contracted]:
        own, right = p.reshape(-1)[self._cells], v.ravel()[self._column]
        for index, slope in self._slopes(at):
            product = np.asarray(np.bincount(self._row, slope * right, v.size), float)
            yield index, float(own @ slope), product


class _Dense:
    """Any other term."""

    def __init__(self, plan: TermPlan, constant: Array | None, rows: Indices, sites: Sites) -> None:
        marks = constant is not None and ((constant == 0) | (constant == 1)).all()
        self._constant = np.asarray(constant, bool) if marks else constant
        self._codes = [k.codes[rows] if k.table else rows for k in plan.varying]
        self._sites, self._shape = sites, (*rows.shape, rows.shape[1])

    def _kernels(self, at: TermAt, gradient: bool) -> list[tuple[Array, list[Array]]]:
        """Return each varying kernel over the pairs. Derivatives that have a table stay there."""
        pairs = Pairs(self._sites, self._sites)
        return [
            (_spread(table[0], codes), table[1]) if table else at.correlate(kernel, pairs, gradient)
            for kernel, table, codes in zip(at.plan.varying, at.tables, self._codes, strict=True)
        ]

    def _product(self, kernels: Sequence[tuple[Array, list[Array]]], but: int = -1) -> Array:
        values = [value for k, (value, _) in enumerate(kernels) if k != but]
        values += [] if self._constant is None else [self._constant]
        product = reduce(mul, values) if values else np.ones(self._shape)
        return np.asarray(product, float).reshape(self._shape)

    def add(self, at: TermAt, sigma: Array) -> None:
        if at.variance:
            sigma += at.variance * self._product(self._kernels(at, False))

    def derivatives(self, at: TermAt) -> Iterator[tuple[int, Array | csr_array]]:
        kernels = self._kernels(at, True)
        if at.plan.index is not None:
            yield at.plan.index, self._product(kernels)
        for k, (kernel, codes) in enumerate(zip(at.plan.varying, self._codes, strict=True)):
            others = at.variance * self._product(kernels, but=k)
            for index, slope in zip(kernel.places.values(), kernels[k][1], strict=True):
                yield index, others * (_spread(slope, codes) if kernel.table else slope)

    def contract(self, at: TermAt, p: Array, v: Array) -> Iterator[Contracted]:
        if not at.tables or None in at.tables:
            for index, derivative in self.derivatives(at):
                yield index, np.vdot(p, derivative), derivative @ v[..., None]
            return
        kernels = self._kernels(at, False)
        for k, (table, codes) in enumerate(zip(at.tables, self._codes, strict=True)):
            assert table is not None
            others, size = self._product(kernels, but=k), len(table[0])
            marks = np.eye(size)[codes]
            summed = marks.reshape(-1, size).T @ ((p * others) @ marks).reshape(-1, size)
            pushed = others @ (marks * v[..., None])
            slopes = zip(at.plan.varying[k].places.values(), table[1], strict=True)
            wanted = [(index, at.variance * slope) for index, slope in slopes]
            if k == 0 and at.plan.index is not None:
                wanted.append((at.plan.index, table[0]))
            for index, slope in wanted:
                yield index, np.vdot(summed, slope), np.einsum("bmu,bmu->bm", slope[codes], pushed)


def _spread(table: Matrix, codes: Indices) -> Array:
    """Look up each pair of rows of each block."""
    if len(codes) == 1:
        return table.take(codes[0], axis=1)[codes]
    return table.ravel().take(codes[:, :, None] * len(table) + codes[:, None, :])


class Stack:
    """The covariance of some blocks.

    Parameters
    ----------
    rows : ndarray of shape (b, m)
    plans : sequence of TermPlan
        The terms that are present in these rows.
    sites : Sites
        Of all rows.
    """

    def __init__(self, rows: Indices, plans: Sequence[TermPlan], sites: Sites) -> None:
        self.rows, self.shape = rows, (*rows.shape, rows.shape[1])
        own = sites.take(rows[0] if len(rows) == 1 else rows)
        self.terms = [plan.term for plan in plans]
        self._plain: dict[int, _Sparse | _Dense] = {}
        self._scaled: dict[int, _Sparse | _Dense] = {}
        for plan in plans:
            terms = self._scaled if plan.scaled else self._plain
            constant = plan.constant(Pairs(own, own))
            constant = None if constant is None else constant.reshape(self.shape)
            direct = not all(kernel.table for kernel in plan.varying)
            if constant is None or direct or plan.scaled or (constant != 0).mean() > 0.125:
                terms[plan.term] = _Dense(plan, constant, rows, own)
            else:
                terms[plan.term] = _Sparse(plan, constant, rows)

    def _field(self, at: Evaluated) -> Array:
        """Return the terms that a variance function scales, DKD."""
        field = np.zeros(self.shape)
        for term, own in self._scaled.items():
            own.add(at.terms[term], field)
        return field * self._factors(at) if self._scaled else field

    def _factors(self, at: Evaluated) -> Array:
        return at.factors[self.rows][:, :, None] * at.factors[self.rows][:, None, :]

    def _here(self, gradient: Gradient) -> Iterator[tuple[int, Array]]:
        """Yield the derivatives by row that are not zero in this stack."""
        for index, values in gradient.items():
            if (own := values[self.rows]).any():
                yield index, own

    def covariance(self, at: Evaluated) -> Array:
        """Return Σ."""
        sigma = self._field(at)
        for term, own in self._plain.items():
            own.add(at.terms[term], sigma)
        diagonals(sigma)[:] += at.noise[self.rows]
        return sigma

    def derivatives(self, at: Evaluated) -> Iterator[tuple[int, Array | csr_array]]:
        """Yield places a in θ, with parts that add up to Σₐ. A sparse one is of order b·m."""
        for term, own in self._plain.items():
            yield from own.derivatives(at.terms[term])
        if self._scaled:
            factors, field = self._factors(at), self._field(at)
            for term, own in self._scaled.items():
                yield from ((index, factors * d) for index, d in own.derivatives(at.terms[term]))
            for index, log in self._here(at.log_gradient):
                yield index, field * (log[:, :, None] + log[:, None, :])
        steps = np.arange(self.rows.size + 1)
        for index, noise in self._here(at.noise_gradient):
            yield index, csr_array((noise.ravel(), steps[:-1], steps), (noise.size,) * 2)

    def contract(self, at: Evaluated, p: Array, column: Vector) -> Iterator[Contracted]:
        """Yield places a in θ, with parts of tr(PΣₐ) and of Σₐv, for the blocks of P and one v."""
        v = column[self.rows]
        for term, own in self._plain.items():
            yield from own.contract(at.terms[term], p, v)
        if self._scaled:
            d, field = at.factors[self.rows], self._field(at)
            for term, own in self._scaled.items():
                for index, trace, product in own.contract(
                    at.terms[term], p * self._factors(at), d * v
                ):
                    yield index, trace, d * product.reshape(v.shape)
            sums, pushed = (p * field).sum(axis=2), (field @ v[..., None])[..., 0]
            for index, log in self._here(at.log_gradient):
                product = log * pushed + (field @ (log * v)[..., None])[..., 0]
                yield index, 2 * np.vdot(log, sums), product
        for index, noise in self._here(at.noise_gradient):
            yield index, np.vdot(noise, diagonals(p)), noise * v


def diagonals(matrices: Array) -> Array:
    """Return a view of the diagonal of each matrix."""
    return np.einsum("bii->bi", matrices)


class StackDesign:
    """The columns of a design that each block of a stack touches.

    Attributes
    ----------
    columns : ndarray of shape (b, c)
        A block that touches fewer than c is filled up with columns of zeros.
    """

    def __init__(self, rows: Indices, design: csr_array) -> None:
        (b, m), width = rows.shape, design.shape[1]
        own = design[rows.ravel()]
        row = np.arange(b * m).repeat(np.diff(own.indptr))
        touched, entry = np.unique(row // m * width + own.indices, return_inverse=True)
        block = touched // max(width, 1)
        local = np.arange(len(touched)) - np.searchsorted(block, block)
        c = int(local.max(initial=0)) + 1
        self.columns = np.zeros((b, c), np.intp)
        self.columns[block, local] = touched - block * width
        self._cells = (row // m * c + local[entry]) * m + row % m
        self._places = rows.ravel()[row], own.indices
        self._transposed: Array | csr_array
        if own.nnz > b * m * c / 40:
            self._transposed = np.zeros((b, c, m))
            self._transposed.reshape(-1)[self._cells] = own.data
        else:
            entries = own.data, (self._cells // m, row)
            self._transposed = csr_array(entries, (b * c, b * m))

    def transposed_dot(self, v: Array) -> Array:
        """Return T′v for each block, of shape (b, c, k)."""
        return times(self._transposed, v)

    def among(self, matrix: Matrix) -> Array:
        """Return, for each block, a matrix over all columns at those that the block touches."""
        return _spread(matrix, self.columns)

    def entries(self, transposed: Array) -> tuple[Vector, Indices, Indices]:
        """Return the values, rows and columns of an array like T′, where T has entries."""
        return transposed.reshape(-1)[self._cells], *self._places

    def add(self, parts: Array, matrix: Matrix) -> None:
        """Add each block's part to a matrix over all columns."""
        cells = self.columns[:, :, None] * len(matrix) + self.columns[:, None, :]
        np.add.at(matrix.reshape(-1), cells.ravel(), parts.ravel())


def times(matrices: Array | csr_array, v: Array) -> Array:
    """Multiply each block's columns by its matrix. A sparse one has them on its diagonal."""
    if isinstance(matrices, np.ndarray):
        return matrices @ v
    b, m, k = v.shape
    return (matrices @ v.reshape(b * m, k)).reshape(b, matrices.shape[0] // b, k)
