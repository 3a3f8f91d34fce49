"""Local kriging: each target has its own neighbours and its own estimate of the trend."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from spatreg._types import Array, Indices, Mask, Matrix
from spatreg.cov.sites import Pairs, Sites
from spatreg.distances import Grouping, SiteIndex, row_blocks
from spatreg.errors import InputError
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.kriging import Blup, Predictor, prior_variance, universal_kriging
from spatreg.solvers.factor import PredictOptions, SimpleKriging
from spatreg.solvers.linalg import JITTER, threaded
from spatreg.solvers.metric import CorrelationSpace

#: A row with less than this share left to other rows is needed for the local trend.
_ALONE = 1e-8
_MOST_TIED = 5000


class _Pooled(NamedTuple):
    """The data, with the rows of each site rotated into the few that bear on a prediction.

    These are their scaled mean, and the contrasts along which their predictors differ. The
    rotation is orthonormal, so each pooled row has the nugget of one row.

    Attributes
    ----------
    rotation : sparse array of shape (pooled rows, n)
    members : sparse array of shape (sites, pooled rows)
    source : ndarray
        A row of the data at the site of each pooled row.
    load : ndarray
        The multiple of the field that each pooled row holds.
    basis, y : ndarray
    """

    rotation: csr_array
    members: csr_array
    source: Indices
    load: Array
    basis: Array
    y: Array

    @classmethod
    def of(cls, grouping: Grouping, basis: Array, y: Array) -> "_Pooled":
        parts, owners, members = [], [], grouping.members
        for count in np.unique(grouping.counts):
            sites = np.flatnonzero(grouping.counts == count)
            rows = members.indices[members.indptr[sites, None] + np.arange(count)]
            spanned = np.concatenate([np.ones((*rows.shape, 1)), basis[rows]], axis=2)
            turn = (
                np.ones((len(rows), 1, 1))
                if count == 1
                else np.linalg.qr(spanned)[0].swapaxes(1, 2)
            )
            owners.append(np.repeat(sites, turn.shape[1]))
            starts = count * np.arange(len(owners[-1]) + 1)
            entries = turn.ravel(), np.broadcast_to(rows[:, None], turn.shape).ravel(), starts
            parts.append(csr_array(entries, (len(owners[-1]), len(y))))
        rotation, site = csr_array(vstack(parts, format="csr")), np.concatenate(owners)
        marks = csr_array((np.ones(len(site)), (site, np.arange(len(site)))))
        load = rotation.sum(axis=1)
        return cls(rotation, marks, grouping.first[site], load, rotation @ basis, rotation @ y)


class LocalKriging(Predictor):
    """Kriging from the nearest rows, and from all that tie with the last of them.

    Where those cannot estimate the trend at a target, as when they lack its level of a factor,
    their number is doubled until they can.
    """

    def __init__(self, gls: GLSFit, neighbors: int) -> None:
        super().__init__(gls, interpolate=True)
        self.neighbors = min(neighbors, gls.trend.n)

    @cached_property
    def _search(self) -> tuple[CorrelationSpace, SiteIndex, Array]:
        gls = self.gls
        metric = CorrelationSpace(gls.structure, gls.theta, gls.sites)
        points, grouping = metric(gls.sites), Grouping(gls.sites.stacked())
        return metric, SiteIndex(points, metric.rounding, grouping), points

    @cached_property
    def _pooled(self) -> _Pooled:
        return _Pooled.of(self._search[1].grouping, self.gls.trend.basis, self.gls.trend.y)

    @property
    def jittered(self) -> bool:
        """Whether some of a sample of neighbourhoods are nearly singular."""
        gls, (_, index, points) = self.gls, self._search
        sample = points[np.lexsort(points.T)[:: gls.trend.n // 50 + 1]]
        for near in index.nearest(sample, count := min(self.neighbors, 100)):
            for sites, used in zip(near.sites, near.shares(count) > 0, strict=True):
                data = gls.sites.take(index.grouping.first[sites[used][:100]])
                sigma = gls.structure.evaluate(gls.theta, Pairs(data, data))[0]
                values = np.linalg.eigvalsh(sigma)
                repeated = count > 1 and (index.grouping.counts[sites[used]] > 1).any()
                if (0.0 if repeated else values[0]) + gls.noise.min() < JITTER * values[-1]:
                    return True
        return False

    def errors(self, x: Matrix) -> Array:
        """Return each row of the data minus its prediction from its nearest other rows."""
        result = self.gls.trend.y.copy()
        for rows, blup, weights in self._solve(x, self.gls.sites, True, others=True):
            left = 1 - self._own_weights(rows, weights)
            result[rows] = (result[rows] - blup.mean) / np.where(left > _ALONE, left, np.nan)
        return result

    @cached_property
    def _by_row(self) -> csr_array:
        return self._pooled.rotation.T.tocsr()

    def _own_weights(self, rows: Indices, weights: csr_array) -> Array:
        """Return the weight that rows of the data have in their own predictions."""
        return weights.multiply(self._by_row[rows]).sum(axis=1)

    def predict(self, x: Matrix, sites: Sites, options: PredictOptions) -> Blup:
        """Predict single sites."""
        result = np.zeros((3, len(x)))
        for rows, blup, _ in self._solve(x, sites, options.noise):
            result[:, rows] = blup[:3]
        return Blup(*result)

    def summed_weights(self, x: Matrix, sites: Sites, sums: csr_array) -> Array:
        """Return the weights on the data of sums of observations."""
        summed = np.zeros((sums.shape[0], len(self._pooled.y)))
        for rows, _, weights in self._solve(x, sites, True):
            summed += sums[:, rows] @ weights
        return summed @ self._pooled.rotation

    def apply(self, x: Matrix, sites: Sites, data: Array, noise: bool) -> Array:
        """Predict from each column of `data` in place of the response."""
        result, data = np.zeros((len(x), data.shape[1])), self._pooled.rotation @ data
        for rows, _, weights in self._solve(x, sites, noise):
            result[rows] = weights @ data
        return result

    def _solve(
        self, x: Matrix, sites: Sites, noise: bool, others: bool = False
    ) -> Iterator[tuple[Indices, Blup, csr_array]]:
        """Yield groups of targets with their predictions and their weights on the pooled rows.

        With `others` the targets are the rows of the data, and none counts as its own neighbour.
        One that shares its site stays pooled there, and `errors` takes its weight out.
        """
        (metric, _, known), most = self._search, self.gls.trend.n - others
        points, coincident = (
            known if others else metric(sites),
            self.coincident_rows(sites, noise and not others),
        )
        pending, count = np.arange(len(x)), min(self.neighbors, most)
        pooled = self._pooled

        def solve(batch: tuple[Indices, Indices]) -> tuple[Indices, Mask, Blup, csr_array]:
            rows, near = batch
            shared = pooled.source[near] == (-1 if coincident is None else coincident[rows, None])
            blup, weights, estimable = self._batch(x[rows], sites.take(rows), near, shared, noise)
            starts = np.arange(len(rows) + 1) * near.shape[1]
            sparse = csr_array((weights.ravel(), near.ravel(), starts), (len(rows), len(pooled.y)))
            if others:
                estimable &= 1 - self._own_weights(rows, sparse) > _ALONE
            return rows, estimable | (count == most), blup, sparse

        while len(pending):
            failed = []
            for batches in self._neighborhoods(points, pending, count, others):
                for rows, done, blup, weights in threaded(solve, batches):
                    kept = blup.take(done)
                    yield rows[done], kept, weights[done]
                    failed.append(rows[~done])
            pending, count = np.concatenate(failed), min(2 * count, most)

    def _neighborhoods(
        self, points: Array, targets: Indices, count: int, others: bool
    ) -> Iterator[list[tuple[Indices, Indices]]]:
        """Yield lists of batches: some targets, and equally many pooled rows for each."""
        for near in self._search[1].nearest_of(points, targets, count, others):
            links = near.by_site(near.shares(count))
            if (most := np.diff(links.indptr).max()) > count + _MOST_TIED:
                raise InputError(
                    f"A target is equally far from {most:,} places, which are too many for local "
                    "kriging. Check its coordinates, or leave neighbors out."
                )
            links = links @ self._pooled.members
            sizes, batches = np.diff(links.indptr), []
            for size in np.unique(sizes):
                alike = np.flatnonzero(sizes == size)
                for block in row_blocks(len(alike), size**2, 1 << 17):
                    cells = links.indptr[alike[block], None] + np.arange(size)
                    batches.append((near.rows[alike[block]], links.indices[cells]))
            yield batches

    def _batch(
        self, x: Matrix, sites: Sites, near: Indices, shared: Mask, noise: bool
    ) -> tuple[Blup, Matrix, Mask]:
        """Return predictions, weights on pooled rows `near`, and where the trend is estimable."""
        gls, pooled = self.gls, self._pooled
        data, own = gls.sites.take(pooled.source[near]), np.arange(near.shape[1])
        sigma = gls.structure.evaluate(gls.theta, Pairs(data, data))[0]
        nugget = np.maximum(gls.noise[pooled.source[near]], JITTER * sigma[:, own, own])
        load = pooled.load[near]
        sigma *= load[:, None] * load[..., None]
        sigma[:, own, own] += nugget
        cross = gls.structure.evaluate(gls.theta, Pairs(sites.singly(), data))[0][:, 0]
        cross = load * cross + shared * nugget

        # An orthonormal basis of each neighbourhood keeps a local drift in x and y well scaled.
        wanted = x @ gls.trend.to_basis
        basis, size, axes = np.linalg.svd(pooled.basis[near], full_matrices=False)
        present = size > 1e-9 * size[:, :1]
        along = np.einsum("mqp,mp->mq", axes, wanted) * present
        missed = wanted - np.einsum("mqp,mq->mp", axes, along)
        estimable = (missed**2).sum(axis=1) <= 1e-14 * (wanted**2).sum(axis=1)
        basis, along = basis * present[:, None], along / np.where(present, size, 1.0)

        solved = np.linalg.solve(sigma, np.concatenate([basis, cross[..., None]], axis=2))
        information = basis.swapaxes(1, 2) @ solved[..., :-1]
        information += (
            np.eye(size.shape[1]) * ~present[:, None] / sigma.max(axis=(1, 2), keepdims=True)
        )
        scaling = np.linalg.inv(np.linalg.cholesky(information)).swapaxes(1, 2)
        standard, spread, simple = basis @ scaling, solved[..., :-1] @ scaling, solved[..., -1]
        beta = np.einsum("mkp,mk->mp", spread, pooled.y[near])
        residuals = pooled.y[near] - np.einsum("mkp,mp->mk", standard, beta)
        known = np.concatenate([standard, residuals[..., None]], axis=2)
        values, nothing = np.einsum("mk,mkp->mp", simple, known), np.zeros(0)
        sk = SimpleKriging(values, (simple * cross).sum(axis=1), nothing, nothing)
        target = np.einsum("mp,mpq->mq", along, scaling)
        prior = prior_variance(gls, sites, PredictOptions(noise=noise))[0]
        blup = universal_kriging(target, beta, prior, sk)
        weights = simple + np.einsum("mkp,mp->mk", spread, target - values[:, :-1])
        return blup, weights, estimable
