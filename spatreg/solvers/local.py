"""Local kriging: each target has its own neighbours and its own estimate of the trend."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Array
from spatreg.cov.sites import Pairs, Sites
from spatreg.distances import NeighborIndex, row_blocks
from spatreg.solvers.borrowing import Borrowed, Want
from spatreg.solvers.exact import JITTER
from spatreg.solvers.kriging import Kriged, Predictor, krige, prior_of
from spatreg.solvers.linalg import threaded
from spatreg.solvers.metric import Metric
from spatreg.solvers.system import System


class LocalKriging(Predictor):
    """Kriging from the nearest rows.

    Where those cannot estimate the trend at a target, as when they lack its level of a factor,
    their number is doubled until they can.
    """

    def __init__(self, system: System, neighbors: int) -> None:
        super().__init__(system, interpolate=True)
        self.neighbors = min(neighbors, system.trend.n)

    @cached_property
    def _search(self) -> tuple[Metric, NeighborIndex]:
        system = self.system
        metric = Metric(system.structure, system.theta, system.sites)
        order = np.column_stack([system.sites.stacked(), system.trend.y])
        return metric, NeighborIndex(metric(system.sites), order)

    @property
    def jittered(self) -> bool:
        """Whether some of a sample of neighbourhoods are nearly singular."""
        system, (metric, index) = self.system, self._search
        sample = system.sites.take(slice(None, None, system.trend.n // 50 + 1))
        data = system.sites.take(index.query(metric(sample), min(self.neighbors, 100))[1])
        values = np.linalg.eigvalsh(system.structure.evaluate(system.theta, Pairs(data, data))[0])
        return bool((values[:, 0] + system.nugget < JITTER * values[:, -1]).any())

    def errors(self, x: Array) -> Array:
        """Return each row of the data minus its prediction from its nearest other rows."""
        result = self.system.trend.y.copy()
        for rows, kriged, _ in self._solve(x, self.system.sites, True, others=True):
            result[rows] -= kriged.centre
        return result

    def predict(self, x: Array, sites: Sites, want: Want) -> Kriged:
        """Predict single sites."""
        result = np.zeros((3, len(x)))
        for rows, kriged, _ in self._solve(x, sites, want.noise):
            result[:, rows] = kriged[:3]
        return Kriged(result[0], result[1], result[2], np.zeros(0))

    def summed_weights(self, x: Array, sites: Sites, sums: Any) -> Array:
        """Return the weights on the data of sums of observations."""
        summed = np.zeros((sums.shape[0], self.system.trend.n))
        for rows, _, weights in self._solve(x, sites, True):
            summed += sums[:, rows] @ weights
        return summed

    def apply(self, x: Array, sites: Sites, data: Array, noise: bool) -> Array:
        """Predict from each column of `data` in place of the response."""
        result = np.zeros((len(x), data.shape[1]))
        for rows, _, weights in self._solve(x, sites, noise):
            result[rows] = weights @ data
        return result

    def _solve(
        self, x: Array, sites: Sites, noise: bool, others: bool = False
    ) -> Iterator[tuple[Array, Kriged, Any]]:
        """Yield groups of targets with their predictions and their sparse weights.

        With `others` the targets are the rows of the data, and none is its own neighbour.
        """
        (metric, index), n = self._search, self.system.trend.n
        twins, most = self.twins(sites, noise and not others), n - others
        pending, width = np.arange(len(x)), min(self.neighbors, most)

        def solve(rows: Array) -> tuple[Array, Array, Kriged, Any]:
            targets = sites.take(rows)
            near = index.query(metric(targets), width + others)[1]
            if others:
                own_last = np.argsort(near == rows[:, None], axis=1, kind="stable")
                near = np.take_along_axis(near, own_last[:, :-1], axis=1)
            shared = near == (-1 if twins is None else twins[rows, None])
            kriged, weights, estimable = self._batch(x[rows], targets, near, shared, noise)
            starts = np.arange(len(rows) + 1) * width
            sparse = csr_array((weights.ravel(), near.ravel(), starts), (len(rows), n))
            return rows, estimable | (width == most), kriged, sparse

        while len(pending):
            batches = [pending[block] for block in row_blocks(len(pending), width**2, 1 << 17)]
            failed = []
            for start in range(0, len(batches), 64):
                for rows, done, kriged, weights in threaded(solve, batches[start : start + 64]):
                    kept = Kriged(*(part[done] for part in kriged[:3]), kriged.slopes)  # type: ignore[call-arg]
                    yield rows[done], kept, weights[done]
                    failed.append(rows[~done])
            pending, width = np.concatenate(failed), min(2 * width, most)

    def _batch(
        self, x: Array, sites: Sites, near: Array, shared: Array, noise: bool
    ) -> tuple[Kriged, Array, Array]:
        """Return predictions, weights on the rows `near`, and where the trend is estimable."""
        system, trend = self.system, self.system.trend
        data, own = system.sites.take(near), np.arange(near.shape[1])
        sigma = system.structure.evaluate(system.theta, Pairs(data, data))[0]
        floor = JITTER * sigma[:, own, own]
        sigma[:, own, own] += np.maximum(system.nugget, floor)
        cross = system.structure.evaluate(system.theta, Pairs(sites.singly(), data))[0][:, 0]
        cross += shared * np.maximum(system.nugget, floor)

        # An orthonormal basis of each neighbourhood keeps a local drift in x and y well scaled.
        wanted = x @ trend.to_basis
        basis, size, axes = np.linalg.svd(trend.basis[near], full_matrices=False)
        present = size > 1e-9 * size[:, :1]
        along = np.einsum("mqp,mp->mq", axes, wanted) * present
        missed = wanted - np.einsum("mqp,mq->mp", axes, along)
        estimable = (missed**2).sum(axis=1) <= 1e-14 * (wanted**2).sum(axis=1)
        basis, along = basis * present[:, None], along / np.where(present, size, 1.0)

        solved = np.linalg.solve(sigma, np.concatenate([basis, cross[..., None]], axis=2))
        information = basis.swapaxes(1, 2) @ solved[..., :-1]
        information += np.eye(size.shape[1]) * ~present[:, None] / sigma[:, :1, :1]
        scaling = np.linalg.inv(np.linalg.cholesky(information)).swapaxes(1, 2)
        standard, spread, simple = basis @ scaling, solved[..., :-1] @ scaling, solved[..., -1]
        beta = np.einsum("mkp,mk->mp", spread, trend.y[near])
        residuals = trend.y[near] - np.einsum("mkp,mp->mk", standard, beta)
        known = np.concatenate([standard, residuals[..., None]], axis=2)
        values, nothing = np.einsum("mk,mkp->mp", simple, known), np.zeros(0)
        borrowed = Borrowed(values, (simple * cross).sum(axis=1), nothing, nothing)
        target = np.einsum("mp,mpq->mq", along, scaling)
        kriged = krige(target, beta, prior_of(system, sites, Want(noise=noise))[0], borrowed)
        weights = simple + np.einsum("mkp,mp->mk", spread, target - values[:, :-1])
        return kriged, weights, estimable
