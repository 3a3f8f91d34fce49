"""The sparse factor: Σ⁻¹ = (I − B)′D⁻¹(I − B), where B holds each row's weights on its parents.

References
----------
Vecchia (1988), Journal of the Royal Statistical Society B 50, 297-312.
Guinness (2021), Statistics and Computing 31, 25, for the derivatives and the information.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, eye_array

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.random import Design
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.distances import Grouping, Neighbors, SiteIndex, row_blocks, stacked_rows
from spatreg.solvers.factor import Factor, PredictOptions, SimpleKriger, SimpleKriging
from spatreg.solvers.linalg import JITTER, gram, scale_rows, threaded
from spatreg.solvers.metric import CorrelationSpace
from spatreg.solvers.vecchia import compiled
from spatreg.solvers.vecchia.graph import Graph
from spatreg.solvers.vecchia.regression import Regression, regress, summed_over_batches

_MOST_TIED = 128


class VecchiaFactor(Factor):
    """W = D^(-1/2)·(I − B), for distinct sites that each hold the mean of `counts` rows.

    With `gradient`, the derivatives come from the same pass over the rows as B and D.
    """

    def __init__(
        self,
        structure: Structure,
        theta: Vector,
        sites: Sites,
        graph: Graph,
        jitter: float = JITTER,
        counts: Indices | None = None,
        gradient: bool = False,
    ) -> None:
        super().__init__(structure, theta, sites)
        self.graph, self.neighbors, self._jitter = graph, graph.parents.shape[1], jitter
        self.shares = np.ones(self.n) if counts is None else 1 / counts
        weights, variances, fisher = self._regress(slice(None if gradient else 1))
        self._weights, self._variances = weights[0], variances[:1].T
        if gradient:
            self._gradient = weights[1:], variances[1:], fisher
        if not (self._variances > 0).all():
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        self.log_det = float(np.log(self._variances).sum())
        prior = structure.variances(theta, sites.take(slice(1)), noise=True)[0][0]
        self.jittered = bool(self._variances.min() < 100 * jitter * prior)

    def _regress(self, layers: slice) -> tuple[Array, Array, Array]:
        """Return some layers of a `Regression`'s weights and variances, and the information."""
        count = len(range(1 + self.structure.size)[layers])
        gradient = layers.stop is None
        weights, variances = np.empty((count, self.n, self.neighbors)), np.empty((count, self.n))

        def work(rows: Indices) -> tuple[Matrix]:
            near = self.graph.parents[rows].T.copy()
            fit = regress(
                self.structure,
                self.theta,
                self.sites,
                self.shares,
                near,
                rows,
                gradient,
                self._jitter,
            )
            weights[:, rows] = fit.weights[layers].swapaxes(1, 2)
            variances[:, rows] = fit.variances[layers]
            return (fit.fisher() if gradient else np.zeros(0),)

        return weights, variances, summed_over_batches(work, self.graph.visit, self.neighbors)[0]

    @cached_property
    def _gradient(self) -> tuple[Array, Array, Array]:
        return self._regress(slice(1, None))

    @cached_property
    def _columns(self) -> Indices:
        return np.maximum(self.graph.parents, 0).ravel()

    def _sparse(self, weights: Matrix) -> csr_array:
        kind = np.int32 if weights.size < 2**31 else np.int64
        starts = np.arange(self.n + 1, dtype=kind) * self.neighbors
        return csr_array((weights.ravel(), self._columns, starts), (self.n, self.n))

    def _sweep(self, v: Matrix, transpose: bool = False) -> Array:
        order, parents = self.graph.order, self.graph.parents
        return compiled.sweep(order, parents, self._weights, np.ascontiguousarray(v), transpose)

    def whiten(self, v: Matrix) -> Array:
        """Subtract from each row what its parents predict."""
        return (v - self._sparse(self._weights) @ v) / np.sqrt(self._variances)

    def adjoint(self, z: Matrix) -> Array:
        """Apply the transpose of `whiten`."""
        scaled = z / np.sqrt(self._variances)
        return scaled - self._sparse(self._weights).T @ scaled

    def colour(self, z: Matrix) -> Array:
        """Return W⁻¹z, which turns independent draws into correlated ones."""
        return self._sweep(z * np.sqrt(self._variances))

    def quadratic(self, v: Matrix) -> Array:
        """Return v′Σv for each column."""
        return (self._variances * self._sweep(v, transpose=True) ** 2).sum(axis=0)

    def dsigma_dot(self, v: Matrix) -> Array:
        """Differentiate Σ = (I − B)⁻¹D(I − B)⁻ᵀ."""
        back = self._sweep(v, transpose=True)
        product = self._sweep(self._variances * back)
        result = np.empty((self.structure.size, *v.shape))
        for out, weights, variances in zip(result, *self._gradient[:2], strict=True):
            derivative = self._sparse(weights)
            inner = self._variances * self._sweep(derivative.T @ back, transpose=True)
            out[:] = self._sweep(derivative @ product + variances[:, None] * back + inner)
        return result

    def traces(self) -> Vector:
        """Differentiate ln|Σ| = Σ ln D."""
        return self._gradient[1] @ (1 / self._variances[:, 0])

    def whiten_design(self, z: Design) -> Design:
        """Return WZ, which has an entry for each level among a row and its parents."""
        return scale_rows(1 / np.sqrt(self._variances[:, 0]), z - self._sparse(self._weights) @ z)

    def design_gradient(self, z: Design) -> Array:
        """Differentiate (WZ)′WZ, by −Wₐ = D⁻¹DₐW / 2 + D^(-1/2)·Bₐ."""
        white, variances = self.whiten_design(z), self._variances[:, 0]
        result = np.empty((self.structure.size, z.shape[1], z.shape[1]))
        for out, weights, change in zip(result, *self._gradient[:2], strict=True):
            moved = scale_rows(1 / np.sqrt(variances), self._sparse(weights) @ z)
            half = gram(white, moved + scale_rows(change / variances / 2, white))
            out[:] = half + half.T
        return result

    def fisher(self) -> Array:
        """Sum the information of the rows."""
        return self._gradient[2]

    @cached_property
    def _by_column(self) -> csc_array:
        scale = diags_array(1 / np.sqrt(self._variances[:, 0]))
        return (scale @ (eye_array(self.n) - self._sparse(self._weights))).tocsc()

    def precision_diagonal(self) -> Array:
        """Sum the squares in each column of W."""
        return self._by_column.power(2).sum(axis=0)

    def precision(self, rows: Indices) -> Array:
        """Multiply some columns of W."""
        columns = self._by_column[:, rows]
        return (columns.T @ columns).toarray()

    def kriger(self, known: Matrix) -> SimpleKriger:
        """Return a kriger that uses only the rows nearest to each target."""
        return NeighborKriger(self, known)

    @cached_property
    def _searches(self) -> list[tuple[CorrelationSpace, SiteIndex, int]]:
        """Each metric in which targets seek neighbours, with its search and their number."""
        whole = CorrelationSpace(self.structure, self.theta, self.sites)
        parts = [
            self.structure.part([term], noise=True) for term in range(len(self.structure.terms))
        ]
        own = [
            CorrelationSpace(part, self.theta[at], self.sites)
            for part, at in parts
            if part.keys == self.structure.keys
        ]
        wanted = [
            (metric, 2 * self.neighbors) for metric in own + [whole] * (len(own) < len(parts))
        ]
        # One place's series in time must not crowd out the other places, nor the reverse.
        wanted += [(metric, (self.neighbors + 1) // 2) for metric in whole.stretched()]
        ordered = self.sites.take(self.graph.order)
        single = Grouping(np.arange(self.n, dtype=float)[:, None])
        return [
            (metric, SiteIndex(metric(ordered), metric.rounding, single), min(count, self.n))
            for metric, count in wanted
        ]

    def nearest(self, sites: Sites) -> Iterator[tuple[Indices, Indices]]:
        """Yield groups of targets, and their nearest rows in the metric of any term.

        The targets of a group have equally many.
        """
        first, *others = (
            stacked_rows(
                (_entering(near, count) for near in index.nearest(metric(sites), count)), self.n
            )
            for metric, index, count in self._searches
        )
        links = sum(others, first)
        sizes = np.diff(links.indptr)
        for size in np.unique(sizes):
            rows = np.flatnonzero(sizes == size)
            ranks = links.indices[links.indptr[rows, None] + np.arange(size)]
            yield rows, self.graph.order[ranks].astype(np.int32)


def _entering(near: Neighbors, count: int) -> tuple[Indices, csr_array]:
    """Mark the `count` nearest sites and those tied with the last.

    Of a tie too large to solve for, the first in the random order of the sites enter.
    """
    shares = near.shares(count)
    if shares.shape[1] > (most := max(_MOST_TIED, count)):
        ranks = np.where((shares > 0) & (shares < 1), near.sites, np.inf)
        last = np.partition(ranks, most - 1, axis=1)[:, [most - 1]]
        shares[(shares < 1) & (ranks > last)] = 0
    return near.rows, near.by_site(shares)


class NeighborKriger(SimpleKriger):
    """Kriges each target from the rows nearest to it."""

    factor: VecchiaFactor

    def points(
        self, sites: Sites, options: PredictOptions, coincident: Indices | None = None
    ) -> SimpleKriging:
        """Krige single sites."""
        factor, known = self.factor, np.ascontiguousarray(self.known)
        result = self.blank(len(sites), options)
        if options.terms is not None and not options.terms:
            return result

        def keep(rows: Indices, near: Indices, fit: Regression) -> None:
            values = compiled.combine(fit.weights, near, known)
            prior, derivatives = factor.structure.variances(
                factor.theta, sites.take(rows), noise=False
            )
            result.values[rows], result.explained[rows] = values[0], prior - fit.variances[0]
            if options.df:
                result.values_gradient[:, rows] = values[1:]
                result.explained_gradient[:, rows] = derivatives - fit.variances[1:]

        self._each_batch(sites, options.df, keep)
        if coincident is not None:
            shared = np.flatnonzero(coincident >= 0)
            result.values[shared] = known[coincident[shared]]
            result.explained[shared] = factor.structure.variances(
                factor.theta, sites.take(shared), noise=True
            )[0]
        return result

    def summed_weights(
        self, sites: Sites, sums: csr_array, coincident: Indices | None = None
    ) -> Array:
        """Return the weights on the data, a row for each row of the sparse matrix `sums`."""
        summed = np.zeros((sums.shape[0], self.factor.n))
        for block in row_blocks(len(sites), 1, 1 << 15):
            weights, share = self._weights(sites.take(block)), sums[:, block]
            if coincident is not None:
                shared = np.flatnonzero(coincident[block] >= 0)
                np.add.at(summed.T, coincident[block][shared], share[:, shared].toarray().T)
                share = share @ diags_array((coincident[block] < 0).astype(float))
            summed += share @ weights
        return summed

    def _weights(self, sites: Sites) -> csr_array:
        parts: dict[int, tuple[Indices, csr_array]] = {}

        def keep(rows: Indices, near: Indices, fit: Regression) -> None:
            entries = fit.weights[0].T.ravel(), near.T.ravel(), np.arange(len(rows) + 1) * len(near)
            parts[rows[0]] = rows, csr_array(entries, (len(rows), self.factor.n))

        self._each_batch(sites, False, keep)
        return stacked_rows(parts.values(), self.factor.n)

    def _each_batch(
        self, sites: Sites, gradient: bool, keep: Callable[[Indices, Indices, Regression], None]
    ) -> None:
        factor = self.factor
        factor._searches  # noqa: B018  Built once, before the threads start.

        def solve(targets: Indices, found: Indices) -> None:
            def work(batch: Indices) -> None:
                rows, near = targets[batch], found[batch].T.copy()
                data = factor.structure, factor.theta, factor.sites, factor.shares
                keep(rows, near, regress(*data, near, sites.take(rows), gradient, factor._jitter))

            summed_over_batches(work, np.arange(len(targets)), found.shape[1])

        def task(block: slice) -> None:
            for targets, found in factor.nearest(sites.take(block)):
                solve(block.start + targets, found)

        threaded(task, row_blocks(len(sites), 1, 1024))
