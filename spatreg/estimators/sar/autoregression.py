"""Simultaneous autoregression by maximum likelihood, on sparse factorisations alone."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, lapack
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import ArpackNoConvergence, eigs, splu

from spatreg._types import Matrix, Vector
from spatreg.solvers.linalg import Lazy, solve_lower, squared_norms
from spatreg.solvers.trend import Trend

#: Up to this many rows a dense factorisation is the quicker.
_DENSE_ROWS = 150
#: The search keeps this share away from the values of ρ at which I − ρW is singular.
_MARGIN = 1e-6


class Autoregression(Lazy):
    """The fit of (I − ρW)y = Dβ + ε, where D is (I − ρW)X in the error model and X in the lag one.

    For each ρ, β and σ² follow by least squares, which leaves the log-likelihood (Ord 1975)

        ln|I − ρW| − n/2·(ln(2πσ²) + 1),    σ² = ε′ε/n.

    Parameters
    ----------
    graph : sparse array
        W, whose rows sum to one or are empty.
    trend : Trend
    lag : bool
    found : pair of float and bool, optional
        `rho` and `at_bound` of an earlier search, which is then not made again.

    Attributes
    ----------
    rho, variance, loglik : float
    at_bound : bool
        Whether ρ ran to an end of its interval.
    filtered : Trend
        Least squares of (I − ρW)y on D, in the basis of `trend`. Its residuals are ε.
    lagged : ndarray
        What ρW multiplies: y − Xβ in the error model, and y in the lag one.
    """

    def __init__(
        self,
        graph: sparse.csr_array,
        trend: Trend,
        lag: bool,
        found: tuple[float, bool] | None = None,
    ) -> None:
        self.graph, self.trend, self.lag = graph, trend, lag
        self._log_det = _LogDeterminant(graph)
        y = trend.y if lag else trend.residuals
        own = np.column_stack([trend.basis, y])
        near = graph @ own
        near[:, :-1] *= not lag
        # One rotation leaves a few rows with the same least squares at every ρ.
        self._own, self._near = np.hsplit(np.linalg.qr(np.hstack([own, near]), "r"), 2)
        self.rho, self.at_bound = found or ((0.0, False) if trend.exact else self._search())
        filtered = own - self.rho * near
        self.filtered = Trend(filtered[:, :-1], filtered[:, -1])
        self._coordinates = self.filtered.coef + (0 if lag else trend.y @ trend.basis)
        self.residuals = trend.y - trend.basis @ self._coordinates
        self.lagged = trend.y if lag else self.residuals
        rounding = (1e-15 * (np.abs(trend.y).max() or 1.0)) ** 2
        self.variance = max(float(np.mean(self.filtered.residuals**2)), rounding)
        constant = math.log(2 * math.pi * self.variance) + 1
        self.loglik = self._log_det(self.rho).real - trend.n / 2 * constant

    @property
    def coef(self) -> Vector:
        """β, with zero for aliased columns."""
        return self.trend.to_basis @ self._coordinates

    def _deviance(self, rho: float) -> float:
        rest = lapack.dgeqrf(self._own - rho * self._near)[0][self.trend.p, self.trend.p]
        return self.trend.n * math.log(max(abs(rest), 1e-300)) - self._log_det(rho).real

    def _search(self) -> tuple[float, bool]:
        """Search (−1, 1), and below it only if need be, since that bound takes an eigenvalue."""

        def best(low: float, high: float) -> float:
            options = {"xatol": 1e-7}
            return float(minimize_scalar(self._deviance, bounds=(low, high), options=options).x)

        low, high = _MARGIN - 1, 1 - _MARGIN
        if (rho := best(low, high)) < low + _MARGIN:
            low /= -_least_eigenvalue(self.graph)
            rho = best(low, -0.9)
        return rho, min(rho - low, high - rho) < 10 * _MARGIN

    @cached_property
    def _rho_error(self) -> tuple[Vector, float]:
        """How β moves with the estimate of ρ, and that's variance, from the Fisher information."""
        trend, n = self.trend, self.trend.n
        if trend.exact:
            return np.zeros(trend.p), 0.0
        first, second, cross = self._traces()
        information, slope = second + cross - 2 * first**2 / n, np.zeros(trend.p)
        if self.lag:
            mean = splu(self.filter().tocsc()).solve(trend.y - self.residuals)
            near = self.graph @ mean
            slope = -(near @ trend.basis)
            information += float(((near + trend.basis @ slope) ** 2).sum()) / self.variance
        return slope, 1 / max(information, 1e-12)

    def filter(self) -> sparse.csr_array:
        """Return I − ρW."""
        return sparse.eye_array(self.trend.n, format="csr") - self.rho * self.graph

    def _traces(self) -> tuple[float, float, float]:
        """Return tr B, tr BB and tr B′B for B = W(I − ρW)⁻¹, as derivatives of log-determinants.

        Imaginary steps give them without an inverse.
        """
        step = 1e-3 * min(1 - self.rho, 0.1)
        moved = self._log_det(self.rho + 1j * step)
        second = 2 * (moved.real - self._log_det(self.rho).real) / step**2
        a, tiny = self.filter(), 1e-20
        cross = _sparse_log_det(a.T @ a + 1j * tiny * (self.graph.T @ self.graph), 0.0).imag / tiny
        return -moved.imag / step, second, cross

    @property
    def rho_se(self) -> float:
        """The asymptotic standard error of ρ."""
        return math.sqrt(self._rho_error[1])

    def standard(self) -> tuple[Matrix, Vector]:
        """Return S and b such that β = Sb and the asymptotic covariance of β is SS′."""
        root = math.sqrt(self.variance) * self.filtered.to_basis
        covariance = root @ root.T
        if self.lag:
            slope, variance = self._rho_error
            covariance += variance * np.outer(slope, slope)
        lower = cholesky(covariance, lower=True)
        return self.trend.to_basis @ lower, solve_lower(lower, self._coordinates)

    def mean(self, x: Matrix, links: sparse.csr_array) -> Vector:
        """Return xβ + ρ·links·`lagged`, for x of shape (m, p) and weights of shape (m, n)."""
        return x @ self.coef + self.rho * (links @ self.lagged)

    def error_variance(self, x: Matrix, links: sparse.csr_array, noise: bool) -> Vector:
        """Return the variance of the error of `mean`, with σ² on n − p degrees of freedom.

        It is σ² for `noise`, plus what the errors of β and ρ add by the delta method.
        """
        trend, (slope, spread) = self.trend, self._rho_error
        gap = x @ trend.to_basis - (0 if self.lag else self.rho * (links @ trend.basis))
        variance = self.variance * (noise + squared_norms(gap @ self.filtered.to_basis))
        variance += spread * (gap @ slope + links @ self.lagged) ** 2
        return variance * trend.n / trend.dof

    def loo_errors(self) -> Vector:
        """Return each row's error when its neighbours predict it and β is estimated without it."""
        a, basis, errors = self.filter(), self.filtered.basis, self.filtered.residuals
        spread, precision = a.T @ basis, a.power(2).sum(axis=0)
        left = precision - squared_norms(spread)
        left = np.where(left > 1e-8 * precision, left, np.nan)
        return errors + (basis * spread).sum(axis=1) * (a.T @ errors) / left


class _LogDeterminant:
    """ln|I − ρW|, for real or slightly complex ρ."""

    def __init__(self, graph: sparse.csr_array) -> None:
        self._graph = graph.toarray() if graph.shape[0] <= _DENSE_ROWS else graph.tocsc()

    def __call__(self, rho: complex) -> complex:
        n = self._graph.shape[0]
        if n <= _DENSE_ROWS:
            sign, size = np.linalg.slogdet(np.eye(n) - rho * self._graph)
            return complex(size, np.angle(sign))
        # Within ±1 the diagonal dominates each row, so it needs no pivoting.
        pivoting = 0.0 if abs(rho.real) < 1 else 0.1
        return _sparse_log_det(sparse.eye_array(n, format="csc") - rho * self._graph, pivoting)


def _sparse_log_det(matrix: sparse.sparray, pivoting: float) -> complex:
    """Return the log-determinant of a matrix that is real but for a small step, and positive."""
    options = {"SymmetricMode": True}
    factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", pivoting, relax=1, panel_size=4, options=options)
    pivots = factor.U.diagonal()
    return complex(np.log(pivots * np.sign(pivots.real)).sum())


def _least_eigenvalue(graph: sparse.csr_array) -> float:
    """Return the least real part of an eigenvalue, or −1, which bounds it, if it is not found."""
    if graph.shape[0] <= _DENSE_ROWS:
        least = np.linalg.eigvals(graph.toarray()).real.min()
    else:
        start = np.random.default_rng(0).normal(size=graph.shape[0])
        try:
            least = eigs(graph, 1, which="SR", v0=start, tol=1e-8, maxiter=300)[0][0].real
        except ArpackNoConvergence:
            least = -1.0
    return min(float(least), -1e-3)
