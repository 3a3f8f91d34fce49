"""A Cholesky factor for each independent block. Time and memory grow in step with their number."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.random import Design
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.solvers.blocks.kriger import BlockKriger
from spatreg.solvers.blocks.stack import Evaluated, Stack, StackDesign, TermPlan, diagonals, times
from spatreg.solvers.dense import LARGE, block_likelihood
from spatreg.solvers.equations import equations_likelihood
from spatreg.solvers.factor import Factor, SimpleKriger, Weighted
from spatreg.solvers.linalg import JITTER, Lazy, blas_threads, check_memory, symmetrize, threaded
from spatreg.solvers.solver import Likelihood, Solver
from spatreg.solvers.trend import Trend

#: A stack holds about this many cells, so that it stays in the processor's cache.
_STACK_CELLS = 1 << 17
#: With fewer cells than this in the average stack, threads only wait for each other.
_THREADED_CELLS = 1 << 15
#: Blocks of up to this many rows are too small to be handed to LAPACK one by one.
_TINY = 12
_T = TypeVar("_T")


class Blocks(Solver, Lazy):
    """Serves a structure under which rows of different blocks are independent.

    Parameters
    ----------
    structure : Structure
    sites : Sites
    block : ndarray of shape (n,)
        The number of each row's block.
    """

    name = "exact"

    def __init__(self, structure: Structure, sites: Sites, block: Indices) -> None:
        super().__init__(structure, sites)
        self.block, self._sizes = block, np.bincount(block)

    @cached_property
    def plans(self) -> list[TermPlan]:
        """What each term needs, whatever θ."""
        return [TermPlan(self.structure, t, self.sites) for t in range(len(self.structure.terms))]

    @cached_property
    def stacks(self) -> list[Stack]:
        """The blocks, in stacks that are alike in size and in their terms, the largest first."""
        order, starts = np.argsort(self.block, kind="stable"), self._sizes.cumsum() - self._sizes
        present = [np.bincount(self.block, plan.present) > 0 for plan in self.plans]
        kinds, kind = np.unique(np.c_[-self._sizes, *present], axis=0, return_inverse=True)
        stacks = []
        for number, (size, *has) in enumerate(kinds):
            rows = order[starts[kind.ravel() == number][:, None] + np.arange(-size)]
            plans = [plan for plan, here in zip(self.plans, has, strict=True) if here]
            step = max(_STACK_CELLS // size**2, 1)
            stacks += [
                Stack(rows[i : i + step], plans, self.sites) for i in range(0, len(rows), step)
            ]
        return stacks

    def each(self, work: Callable[[int], _T]) -> list[_T]:
        """Do some work for the number of each stack, on the threads that BLAS would have had."""
        numbers = range(len(self.stacks))
        if len(numbers) > 1 and self._sizes @ self._sizes > _THREADED_CELLS * len(numbers):
            return threaded(work, numbers)
        with blas_threads(self._sizes.max()):
            return list(map(work, numbers))

    @cached_property
    def _last_design(self) -> list[tuple[Design, list[StackDesign]]]:
        return []

    def cut(self, design: Design) -> list[StackDesign]:
        """Cut a design into stacks. The last one is remembered, since a search repeats it."""
        for known, parts in self._last_design:
            if known is design:
                return parts
        rows = csr_array(design)
        parts = [StackDesign(stack.rows, rows) for stack in self.stacks]
        self._last_design[:] = [(design, parts)]
        return parts

    def check_size(self) -> None:
        """Refuse blocks that cannot be held in memory."""
        largest = int(self._sizes.max())
        check_memory(largest, 3 * float(self._sizes @ self._sizes) / largest**2 + 8)

    def with_sites(self, sites: Sites) -> Self:
        """Share the stacks, which do not read the noise."""
        solver = super().with_sites(sites)
        vars(solver).update(stacks=self.stacks, plans=self.plans)
        return solver

    def factor(self, theta: Vector) -> "BlockFactor":
        """Factorise each block."""
        return BlockFactor(self, theta)

    def likelihood(self, trend: Trend, reml: bool, near: Vector) -> Likelihood:
        """Return the exact likelihood."""
        return equations_likelihood(self, trend, reml)

    @property
    def cheap(self) -> bool:
        """Whether smaller blocks would not speed up the search for a start."""
        return not self.structure.fields or self._sizes.max() <= LARGE / 2

    def composite_likelihood(self, trend: Trend) -> Likelihood | None:
        """Treat smaller, compact blocks of the residuals as independent."""
        return None if self.cheap else block_likelihood(self.structure, self.sites, trend)


class BlockFactor(Factor):
    """W = L⁻¹ in each block.

    Attributes
    ----------
    roots : list of ndarray
        The blocks of W, by stack.
    """

    def __init__(self, solver: Blocks, theta: Vector) -> None:
        super().__init__(solver.structure, theta, solver.sites)
        self.solver, self.stacks = solver, solver.stacks
        self.at = Evaluated(self.structure, solver.plans, theta, self.sites)
        self.roots, self._jitters = zip(*solver.each(self._factorised), strict=True)
        self.jittered = any(self._jitters)
        self.log_det = -2 * sum(float(np.log(diagonals(root)).sum()) for root in self.roots)

    def _covariance(self, s: int, jitter: float) -> Array:
        sigma = self.stacks[s].covariance(self.at)
        diagonals(sigma)[:] *= 1 + jitter
        return sigma

    def _factorised(self, s: int) -> tuple[Array, float]:
        for jitter in (0.0, JITTER, 1e-8, 1e-6):
            sigma = self._covariance(s, jitter)
            variances = diagonals(sigma).copy()
            try:
                root = _inverse_roots(sigma)
            except np.linalg.LinAlgError:
                continue
            if jitter or (variances * diagonals(root) ** 2).max() < 1 / JITTER:
                return root, jitter
        raise np.linalg.LinAlgError("The covariance is not positive definite.")

    def inverse(self, s: int) -> Array:
        """Return the blocks of Σ⁻¹ in one stack."""
        root = self.roots[s]
        if root.shape[1] <= 200:
            return root.swapaxes(1, 2) @ root
        return np.array([symmetrize(lapack.dlauum(one.T)[0].T) for one in root])

    def _applied(self, v: Matrix, work: Callable[[int, Array], Array]) -> Matrix:
        """Apply a linear map to each stack's rows, leaving out the columns that are zero there."""
        result = np.zeros(v.shape)

        def apply(s: int) -> None:
            rows = self.stacks[s].rows
            own = v[rows]
            if own.shape[2] > 8 and (used := own.any(axis=(0, 1))).mean() < 0.7:
                result[rows[..., None], np.flatnonzero(used)] = work(s, own[..., used])
            else:
                result[rows] = work(s, own)

        self.solver.each(apply)
        return result

    def whiten(self, v: Matrix) -> Matrix:
        """Multiply block by block."""
        return self._applied(v, lambda s, own: self.roots[s] @ own)

    def adjoint(self, z: Matrix) -> Matrix:
        """Multiply by the transposes."""
        return self._applied(z, lambda s, own: self.roots[s].swapaxes(1, 2) @ own)

    def solve(self, v: Matrix) -> Matrix:
        """Do both at once."""
        return self._applied(v, lambda s, own: self.roots[s].swapaxes(1, 2) @ (self.roots[s] @ own))

    @cached_property
    def _symmetric_roots(self) -> list[Array]:
        def root(s: int) -> Array:
            values, vectors = np.linalg.eigh(self._covariance(s, self._jitters[s]))
            values = np.maximum(values, 1e-16 * values[:, -1:])
            return (vectors / np.sqrt(values)[:, None, :]) @ vectors.swapaxes(1, 2)

        return self.solver.each(root)

    def decorrelate(self, v: Matrix) -> Matrix:
        """Apply the symmetric inverse root of each block."""
        roots = self._symmetric_roots
        return self._applied(v, lambda s, own: roots[s] @ own)

    decorrelate_adjoint = decorrelate

    def _products(self, s: int, own: Array) -> Iterator[tuple[int, Array]]:
        """Yield places a in θ, and parts of Σₐ times the columns of one stack."""
        for index, derivative in self.stacks[s].derivatives(self.at):
            yield index, times(derivative, own)

    def dsigma_dot(self, v: Matrix) -> Array:
        """Multiply by the derivatives that each stack has."""
        result = np.zeros((self.structure.size, *v.shape))

        def fill(s: int) -> None:
            for index, product in self._products(s, v[self.stacks[s].rows]):
                result[index, self.stacks[s].rows] += product

        self.solver.each(fill)
        return result

    def quadratic_forms(self, v: Matrix) -> Matrix:
        """Sum over the stacks."""

        def forms(s: int) -> Matrix:
            result, own = np.zeros((self.structure.size, v.shape[1])), v[self.stacks[s].rows]
            for index, product in self._products(s, own):
                result[index] += np.einsum("bmk,bmk->k", own, product)
            return result

        return np.sum(self.solver.each(forms), axis=0)

    def cross_forms(self, v: Matrix) -> Array:
        """Sum over the stacks."""
        result = np.zeros((self.structure.size, v.shape[1], v.shape[1]))
        for s, stack in enumerate(self.stacks):
            own = v[stack.rows]
            for index, product in self._products(s, own):
                result[index] += np.tensordot(own, product, ((0, 1), (0, 1)))
        return result

    def weighted(self, design: Design) -> Weighted:
        """Work on the columns that each block touches."""
        return _Weighted(self, design)

    def design_gradient(self, z: Design) -> Array:
        """Work on the columns that each block touches."""
        result = np.zeros((self.structure.size, z.shape[1], z.shape[1]))
        for s, part in enumerate(self.solver.cut(z)):
            solved = part.transposed_dot(self.inverse(s))
            for index, product in self._products(s, solved.swapaxes(1, 2)):
                part.add(solved @ product, result[index])
        return result

    def traces(self) -> Vector:
        """Sum over the stacks."""
        return self.contracted(self.inverse, np.zeros(self.n))[0]

    def contracted(self, p: Callable[[int], Array], v: Vector) -> tuple[Vector, Matrix]:
        """Return tr(PΣₐ) and, as rows, Σₐv. `p` gives the blocks of P in one stack."""
        products = np.zeros((self.structure.size, self.n))

        def contract(s: int) -> Vector:
            traces, stack = np.zeros(self.structure.size), self.stacks[s]
            for index, trace, product in stack.contract(self.at, p(s), v):
                traces[index] += trace
                products[index, stack.rows.ravel()] += product.ravel()
            return traces

        return np.sum(self.solver.each(contract), axis=0), products

    def fisher(self) -> Matrix:
        """Sum over the stacks."""
        result = np.zeros((self.structure.size,) * 2)
        for s, root in enumerate(self.roots):
            white = [(i, (root @ p).ravel()) for i, p in self._products(s, root.swapaxes(1, 2))]
            if white:
                places, parts = (np.array(field) for field in zip(*white, strict=True))
                np.add.at(result, np.ix_(places, places), parts @ parts.T / 2)
        return result

    def precision_diagonal(self) -> Vector:
        """Sum the squares in each column of W."""
        result = np.empty(self.n)
        for stack, root in zip(self.stacks, self.roots, strict=True):
            result[stack.rows] = np.einsum("bij,bij->bj", root, root)
        return result

    def precision(self, rows: Indices) -> Matrix:
        """Multiply some columns of W."""
        result, place = np.zeros((len(rows),) * 2), np.full(self.n, -1)
        place[rows] = np.arange(len(rows))
        for stack, root in zip(self.stacks, self.roots, strict=True):
            places = place[stack.rows]
            for b in np.flatnonzero((places >= 0).any(axis=1)):
                own, columns = places[b][places[b] >= 0], root[b][:, places[b] >= 0]
                result[np.ix_(own, own)] = columns.T @ columns
        return result

    def kriger(self, known: Matrix) -> SimpleKriger:
        """Return a kriger that visits only the blocks that a target is tied to."""
        return BlockKriger(self, known)


class _Weighted(Weighted):
    """Keeps the blocks of R⁻¹ and of T′R⁻¹, from which those of P follow."""

    factor: BlockFactor

    @cached_property
    def _parts(self) -> Sequence[tuple[StackDesign, Array, Array]]:
        parts = self.factor.solver.cut(self.design)

        def solve(s: int) -> tuple[StackDesign, Array, Array]:
            inverse = self.factor.inverse(s)
            return parts[s], inverse, parts[s].transposed_dot(inverse)

        return self.factor.solver.each(solve)

    def gram(self) -> Matrix:
        result = np.zeros((self.design.shape[1],) * 2)
        for part, _, solved in self._parts if result.size else ():
            part.add(part.transposed_dot(solved.swapaxes(1, 2)), result)
        return result

    def contracted(self, h: Matrix, v: Vector) -> tuple[Vector, Matrix]:
        parts = self._parts

        def projection(s: int) -> Array:
            part, inverse, solved = parts[s]
            if not h.size:
                return inverse
            return inverse - solved.swapaxes(1, 2) @ (part.among(h) @ solved)

        return self.factor.contracted(projection, v)

    def spread(self, h: Matrix) -> csr_array:
        def entries(s: int) -> tuple[Vector, Indices, Indices]:
            part, _, solved = parts[s]
            return part.entries(part.among(h) @ solved)

        parts = self._parts
        values, *cells = map(np.concatenate, zip(*self.factor.solver.each(entries), strict=True))
        return csr_array((values, tuple(cells)), self.design.shape)


def _inverse_roots(sigma: Array) -> Array:
    """Return L⁻¹ for each matrix LL′ of a stack, which may be overwritten."""
    if sigma.shape[1] <= _TINY:
        return np.linalg.inv(np.linalg.cholesky(sigma))
    for one in sigma:
        if lapack.dpotrf(one.T, overwrite_a=1)[1]:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        lapack.dtrtri(one.T, overwrite_c=1)
    return sigma
