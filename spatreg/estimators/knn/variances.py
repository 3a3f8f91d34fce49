"""Two estimates of the error of a k-NN prediction that vary from target to target.

Both follow Ver Hoef and Temesgen (2013). Donors are given as sparse weights on the plots.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from spatreg._types import Array, Indices, Mask, Matrix, Vector
from spatreg.cov.sites import COORDS, Pairs, Sites
from spatreg.distances import row_blocks
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.totals import error_variance
from spatreg.mixed.variogram import Axis, Bins, empirical_variogram
from spatreg.models.fit import State
from spatreg.solvers.linalg import squared_norms

MOST_ITERATIONS = 30
_BINS = 10
#: The longest lag over the range stays within these bounds.
_RATES = (1e-3, 1e3)
_START_RATES = np.r_[_RATES[0], np.geomspace(0.3, 100, 15)]
_START_SHARES = np.r_[0.01, 0.03, np.linspace(0.06, 1, 16)]
_CELLS = 1 << 18
#: With more donors than this, targets share the work on the pairs of their donors.
_MANY = 64

#: Blocks of targets, each with its weights on the plots.
DonorWeights = Iterable[tuple[Indices, csr_array]]
#: A function of all pairs of two sets of points, or of two batches of such sets.
_Paired = Callable[[Pairs], Array]


def _pairs(first: Matrix, second: Matrix) -> Pairs:
    return Pairs(Sites({COORDS: first}), Sites({COORDS: second}))


def _among(function: _Paired, points: Matrix, weights: csr_array) -> Array:
    """Return the weighted sum of a function over the pairs of each target's donors."""
    sizes, result = np.diff(weights.indptr), np.zeros(weights.shape[0])
    for size in np.unique(sizes[sizes <= _MANY]):
        alike = np.flatnonzero(sizes == size)
        for block in row_blocks(len(alike), size**2, _CELLS):
            cells = weights.indptr[alike[block], None] + np.arange(size)
            own, sets = weights.data[cells], points[weights.indices[cells]]
            result[alike[block]] = np.einsum("mi,mij,mj->m", own, function(_pairs(sets, sets)), own)
    if len(wide := np.flatnonzero(sizes > _MANY)):
        marks = weights[wide] @ np.random.default_rng(0).random((len(points), 2))
        _, first, same = np.unique(marks, axis=0, return_index=True, return_inverse=True)
        distinct = wide[first]
        for block in row_blocks(len(distinct), len(points), 8 * _CELLS):
            part = weights[distinct[block]]
            used = np.unique(part.indices)
            own, sets = part[:, used].toarray(), points[used]
            for tile in row_blocks(len(used), len(used), _CELLS):
                pushed = own @ function(_pairs(sets, sets[tile]))
                result[distinct[block]] += (pushed * own[:, tile]).sum(axis=1)
        result[wide] = result[distinct][same.ravel()]
    return result


def _toward(function: _Paired, points: Matrix, weights: csr_array, targets: Matrix) -> Array:
    """Return the weighted sum of a function over the pairs of each target with its donors."""
    own = np.repeat(targets, np.diff(weights.indptr), axis=0)
    return _summed(weights, function(_pairs(own[:, None], points[weights.indices, None])).ravel())


def _summed(weights: csr_array, values: Vector) -> Array:
    """Return each target's weighted sum of a value for each of its donors."""
    return np.add.reduceat(weights.data * values, weights.indptr[:-1])


class IteratedVariogram:
    """IterVar: the spread among a target's donors, corrected for their spatial correlation.

    With a target's weights w, the correlations R among its donors and r with the target,

        ν² = Σᵢwᵢ(yᵢ − ŷ)² / (1 − w′Rw),    variance = ν²·(1 − 2·w′r + w′Rw).

    The range comes from the variogram of the leave-one-out errors over ν, so the two are iterated.

    Parameters
    ----------
    points : ndarray of shape (n, d)
    y : ndarray of shape (n,)
    loo : callable
        Gives the leave-one-out weights of the plots.
    state : State
        Empty, or that of an earlier fit, which spares the iteration.

    Attributes
    ----------
    range : float
        Of the exponential correlation; zero if the errors show none.
    converged : bool
    """

    def __init__(
        self, points: Matrix, y: Vector, loo: Callable[[], DonorWeights], state: State
    ) -> None:
        self._points, self._y = points, y
        if state:
            self.range, self.converged = state["range"], state["converged"]
            self._overall = state["mean_square"]
            return
        errors, used = y.astype(float), np.zeros(len(y), dtype=bool)
        for rows, weights in loo():
            errors[rows] -= weights @ y
            # Donors that all agree give no scale by which to standardise an error.
            values, starts = y[weights.indices], weights.indptr[:-1]
            used[rows] = np.maximum.reduceat(values, starts) > np.minimum.reduceat(values, starts)
        self._overall = float(np.mean(errors**2))
        self.range, self.converged = 0.0, True
        if used.sum() > 2:
            self._iterate(used, errors[used], loo)

    def state(self) -> State:
        """Return the estimates."""
        return {"range": self.range, "converged": self.converged, "mean_square": self._overall}

    def _iterate(self, used: Mask, errors: Vector, loo: Callable[[], DonorWeights]) -> None:
        points, local = self._points[used], np.empty(len(used))
        longest = max(cdist(points[rows], points).max() for rows in row_blocks(*[len(points)] * 2))
        if longest == 0:
            return
        scale, axes = np.sqrt(self._overall), [Axis(points, longest, _BINS)]
        for _ in range(MOST_ITERATIONS):
            self.range = fitted_range(empirical_variogram(errors / (scale + 1e-300), axes))
            for rows, weights in loo():
                local[rows] = self._local(weights, self._unshared_among(weights))
            before, scale = scale, np.sqrt(local[used])
            if (np.abs(scale - before) <= 1e-5 * before).all():
                return
        self.converged = False

    def variance(self, points: Matrix, weights: csr_array) -> Array:
        """Return the mean squared prediction error of each target."""
        among = self._unshared_among(weights)
        toward = _toward(self._unshared, self._points, weights, points) if self.range else 1.0
        return np.maximum(self._local(weights, among) * (2 * toward - among), 0.0)

    def _unshared(self, pairs: Pairs) -> Array:
        """Return one minus the correlation."""
        return -np.expm1(-pairs.distance(COORDS) / self.range)

    def _unshared_among(self, weights: csr_array) -> Array:
        """Return one minus the mean correlation among each target's donors."""
        if self.range == 0:
            return 1 - _summed(weights, weights.data)
        return _among(self._unshared, self._points, weights)

    def _local(self, weights: csr_array, unshared: Vector) -> Array:
        """Return the local variance ν²; the overall one where all donors lie at one site."""
        gaps = self._y[weights.indices] - np.repeat(weights @ self._y, np.diff(weights.indptr))
        overall = np.full(len(unshared), self._overall)
        return np.divide(_summed(weights, gaps**2), unshared, out=overall, where=unshared > 0)


def fitted_range(bins: Bins) -> float:
    """Fit an exponential variogram with a nugget by Cressie's weights, and return its range.

    The loss is Σ N(h)·(γ̂(h)/γ(h) − 1)² over the bins, each of N(h) pairs (Cressie 1985).
    The height at the longest lag has a closed form. That leaves the field's share of the height
    and ln(1 + longest lag / range), in which the loss has no long valley as the range runs away.
    Zero stands for a variogram that no range fits better than a flat one.
    """
    apart = bins.distance[:, 0] > 0
    if apart.sum() < 2 or not bins.gamma[apart].any():
        return 0.0
    lags, weights = bins.distance[apart, 0], bins.pairs[apart] / bins.pairs[apart].sum()
    unit, gamma = lags.max(), bins.gamma[apart] / bins.gamma.max()
    lags = lags / unit

    def rise(rate: Array | float) -> Array:
        return np.expm1(-rate * lags) / np.expm1(-rate)

    def misfit(shape: Array | float) -> Array:
        ratio = gamma / shape
        return ratio * ((ratio @ weights) / (ratio**2 @ weights))[..., None] - 1

    def loss(point: Array) -> tuple[float, Array]:
        share, rate = point[0], np.expm1(point[1])
        risen = rise(rate)
        shape = 1 + share * (risen - 1)
        gap = misfit(shape)
        pull = -2 * weights * gap * (gap + 1) / shape
        turn = (risen * np.exp(-rate) - lags * np.exp(-rate * lags)) / np.expm1(-rate)
        return weights @ gap**2, np.array([pull @ (risen - 1), share * (1 + rate) * (pull @ turn)])

    shares, rates = (v.reshape(-1, 1) for v in np.meshgrid(_START_SHARES, _START_RATES))
    best = np.argmin(misfit(1 + shares * (rise(rates) - 1)) ** 2 @ weights)
    fit = minimize(
        loss,
        [shares[best, 0], np.log1p(rates[best, 0])],
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, 1), np.log1p(_RATES)],
        options={"ftol": 1e-15, "gtol": 1e-9},
    )
    flat = misfit(1.0) ** 2 @ weights
    return float(unit / np.expm1(fit.x[1])) if fit.fun < flat - 1e-10 else 0.0


class ModelError:
    """kNNGeo: the mean squared error of k-NN weights under a fitted spatial linear model.

    For weights w and a target with predictors x, variance t and covariances c with the plots,

        error = t − 2·w′c + w′Σw + (g′β)²,    g = X′w − x.

    Parameters
    ----------
    gls : GLSFit
    """

    def __init__(self, gls: GLSFit) -> None:
        self.gls = gls

    def of_points(self, x: Matrix, sites: Sites, weights: csr_array, noise: bool) -> Array:
        """Return the mean squared error at each target, which may leave its own noise out."""
        gls = self.gls

        def covariance(pairs: Pairs) -> Array:
            return gls.structure.evaluate(gls.theta, pairs)[0]

        points = gls.sites.blocks[COORDS]
        field = gls.structure.variances(gls.theta, sites, noise=False)[0]
        field += _among(covariance, points, weights)
        field -= 2 * _toward(covariance, points, weights, sites.blocks[COORDS])
        bias = self._squared_bias(weights @ gls.solution.standard, x)
        return np.maximum(field, 0) + bias + gls.nugget * (_summed(weights, weights.data) + noise)

    def of_sums(
        self,
        x: Matrix,
        sites: Sites,
        weights: csr_array,
        sums: csr_array,
        noise: Vector | None = None,
    ) -> Array:
        """Return the mean squared error of each sum, whose sparse `weights` are on the plots."""
        gls, result = self.gls, np.empty(sums.shape[0])
        for rows in row_blocks(len(result), gls.trend.n, 1 << 23):
            own = weights[rows].toarray()
            bias = self._squared_bias(own @ gls.solution.standard, sums[rows] @ x)
            result[rows] = bias + error_variance(gls, own, sites, sums[rows], noise=noise)[0]
        return result

    def _squared_bias(self, imputed: Matrix, x: Matrix) -> Array:
        """Estimate (g′β)², less what the error of β adds to it on average."""
        gap = imputed - x @ self.gls.solution.scaling
        return np.maximum((gap @ self.gls.solution.beta) ** 2 - squared_norms(gap), 0)
