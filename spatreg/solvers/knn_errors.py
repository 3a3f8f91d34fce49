"""Two estimates of the error of a k-NN prediction that vary from target to target.

Both follow Ver Hoef and Temesgen (2013). Donors are given as positions among the plots.
"""

from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from spatreg._types import Array
from spatreg.cov.sites import COORDS, Pairs, Sites
from spatreg.distances import row_blocks
from spatreg.solvers.linalg import squared_norms
from spatreg.solvers.system import System
from spatreg.solvers.totals import error_variance
from spatreg.solvers.variogram import Axis, Bins, empirical_variogram

MOST_ITERATIONS = 30
_BINS = 10
#: The longest lag over the range stays within these bounds.
_RATES = (1e-3, 1e3)
_TRIAL_RATES = np.r_[_RATES[0], np.geomspace(0.3, 100, 15)]
_TRIAL_SHARES = np.r_[0.01, 0.03, np.linspace(0.06, 1, 16)]
_CELLS = 1 << 18


class IteratedVariogram:
    """IterVar: the spread among a target's donors, corrected for their spatial correlation.

    Parameters
    ----------
    points : ndarray of shape (n, d)
    y : ndarray of shape (n,)
    donors : ndarray of shape (n, k)
        The leave-one-out donors of each plot.

    Attributes
    ----------
    range : float
        Of the exponential correlation; zero if the errors show none.
    converged : bool
    """

    def __init__(self, points: Array, y: Array, donors: Array) -> None:
        self._points, self._y = points, y
        errors = y - y[donors].mean(axis=1)
        self._overall = float(np.mean(errors**2))
        self.range, self.converged = 0.0, True
        # Donors that all agree give no scale by which to standardise an error.
        used = np.ptp(y[donors], axis=1) > 0
        if used.sum() > 2:
            self._iterate(points[used], errors[used], donors[used])

    def _iterate(self, points: Array, errors: Array, donors: Array) -> None:
        longest = max(cdist(points[rows], points).max() for rows in row_blocks(*[len(points)] * 2))
        if longest == 0:
            return
        scale, axes = np.sqrt(self._overall), [Axis(points, longest, _BINS)]
        lags = self._lags(donors)
        for _ in range(MOST_ITERATIONS):
            self.range = fitted_range(empirical_variogram(errors / (scale + 1e-300), axes))
            before, scale = scale, np.sqrt(self._local(donors, self._unshared(lags)))
            if (np.abs(scale - before) <= 1e-5 * before).all():
                return
        self.converged = False

    def variance(self, points: Array, donors: Array) -> Array:
        """Return the mean squared prediction error of each target."""
        result = np.empty(len(points))
        for rows in row_blocks(len(points), donors.shape[1] ** 2, _CELLS):
            among = self._unshared(self._lags(donors[rows]))
            reach = np.sqrt(squared_norms(self._points[donors[rows]] - points[rows, None]))
            toward = self._unshared(reach[:, None])
            if self.range == 0:
                toward[:] = 1.0
            result[rows] = self._local(donors[rows], among) * (2 * toward - among)
        return np.maximum(result, 0.0)

    def _lags(self, donors: Array) -> Array:
        sites = Sites({COORDS: self._points[donors]})
        return Pairs(sites, sites).distance(COORDS)

    def _unshared(self, lags: Array) -> Array:
        """Return one minus the mean correlation in each matrix of lags."""
        if self.range == 0:
            return np.full(len(lags), 1 - 1 / lags.shape[2])
        return -np.expm1(-lags / self.range).mean(axis=(1, 2))

    def _local(self, donors: Array, unshared: Array) -> Array:
        """Return the local variance ν²; the overall one where all donors lie at one site."""
        overall = np.full(len(donors), self._overall)
        return np.divide(self._y[donors].var(axis=1), unshared, out=overall, where=unshared > 0)


def fitted_range(bins: Bins) -> float:
    """Fit an exponential variogram with a nugget by Cressie's weights, and return its range.

    Its height at the longest lag has a closed form. That leaves the field's share of the height
    and ln(1 + longest lag / range), in which the loss has no long valley as the range runs away.
    Zero stands for a variogram that no range fits better than a flat one.
    """
    apart = bins.distance[:, 0] > 0
    if apart.sum() < 2 or not bins.gamma[apart].any():
        return 0.0
    lags, weights = bins.distance[apart, 0], bins.pairs[apart] / bins.pairs[apart].sum()
    unit, gamma = lags.max(), bins.gamma[apart] / bins.gamma.max()
    lags = lags / unit

    def rise(rate: Any) -> Array:
        return np.expm1(-rate * lags) / np.expm1(-rate)

    def misfit(shape: Any) -> Array:
        ratio = gamma / shape
        return ratio * ((ratio @ weights) / (ratio**2 @ weights))[..., None] - 1

    def loss(trial: Array) -> tuple[float, Array]:
        share, rate = trial[0], np.expm1(trial[1])
        risen = rise(rate)
        shape = 1 + share * (risen - 1)
        gap = misfit(shape)
        pull = -2 * weights * gap * (gap + 1) / shape
        turn = (risen * np.exp(-rate) - lags * np.exp(-rate * lags)) / np.expm1(-rate)
        return weights @ gap**2, np.array([pull @ (risen - 1), share * (1 + rate) * (pull @ turn)])

    shares, rates = (v.reshape(-1, 1) for v in np.meshgrid(_TRIAL_SHARES, _TRIAL_RATES))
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

    Parameters
    ----------
    system : System
    """

    def __init__(self, system: System) -> None:
        self.system = system

    def of_points(
        self, x: Array, sites: Sites, donors: Array, weights: Array, noise: bool
    ) -> Array:
        """Return the mean squared error at each target, which may leave its own noise out."""
        system, result = self.system, np.empty(len(x))
        width = (donors.shape[1] + 1) * max(donors.shape[1] + 1, x.shape[1])
        for rows in row_blocks(len(x), width, _CELLS):
            plots, lent = donors[rows], weights[rows]
            points = [system.sites.blocks[COORDS][plots], sites.blocks[COORDS][rows, None]]
            group = Sites({COORDS: np.concatenate(points, axis=1)})
            covariances = system.structure.evaluate(system.theta, Pairs(group, group))[0]
            signed = np.column_stack([lent, -np.ones(len(lent))])
            field = np.einsum("mi,mij,mj->m", signed, covariances, signed)
            borrowed = np.einsum("mk,mkp->mp", lent, system.solution.standard[plots])
            result[rows] = np.maximum(field, 0) + self._squared_bias(borrowed, x[rows])
        return result + system.nugget * (squared_norms(weights) + noise)

    def of_sums(self, x: Array, sites: Sites, weights: Any, sums: Any) -> Array:
        """Return the mean squared error of each sum, whose sparse `weights` are on the plots."""
        system, result = self.system, np.empty(sums.shape[0])
        for rows in row_blocks(len(result), system.trend.n, 1 << 23):
            lent = weights[rows].toarray()
            bias = self._squared_bias(lent @ system.solution.standard, sums[rows] @ x)
            result[rows] = bias + error_variance(system, lent, sites, sums[rows])[0]
        return result

    def _squared_bias(self, borrowed: Array, x: Array) -> Array:
        """Estimate (g′β)², less what the error of β adds to it on average."""
        gap = borrowed - x @ self.system.solution.scaling
        return np.maximum((gap @ self.system.solution.beta) ** 2 - squared_norms(gap), 0)
