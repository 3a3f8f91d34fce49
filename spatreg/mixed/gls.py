"""Generalised least squares at known covariance parameters."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatreg._types import Array
from spatreg.solvers.borrowing import SimpleKriger
from spatreg.solvers.exact import orthonormalize
from spatreg.solvers.factor import Factor, Lazy, Solver, projected_fisher
from spatreg.solvers.linalg import matmul, solve_lower
from spatreg.solvers.trend import Trend


class Solution(NamedTuple):
    """The trend in standard coordinates, x·scaling, in which its covariance C is the identity.

    Attributes
    ----------
    scaling : ndarray of shape (columns of x, p)
    standard : ndarray of shape (n, p)
        The data's rows in those coordinates.
    white : ndarray
        W·standard, which has orthonormal columns.
    beta : ndarray of shape (p,)
    residuals, white_residuals : ndarray
    log_det : float
        ln|X′Σ⁻¹X|.
    """

    scaling: Array
    standard: Array
    white: Array
    beta: Array
    residuals: Array
    white_residuals: Array
    log_det: float


class GLSFit(Lazy):
    """A trend and a factorised covariance. Each part is worked out when it is first needed.

    Parameters
    ----------
    solver : Solver
    theta : ndarray
    trend : Trend
    estimated : bool
        Whether θ came from a likelihood, so that intervals and tests allow for its error.
    """

    def __init__(self, solver: Solver, theta: Array, trend: Trend, estimated: bool) -> None:
        self.solver, self.theta, self.trend = solver, theta, trend
        self.structure, self.sites = solver.structure, solver.sites
        self.estimated = estimated and len(theta) > 0
        self.nugget = self.structure.nugget(theta)

    @cached_property
    def factor(self) -> Factor:
        """The factorisation of Σ."""
        return self.solver.factor(self.theta)

    @cached_property
    def solution(self) -> Solution:
        """The estimate of the trend."""
        trend = self.trend
        both = self.factor.whiten(np.column_stack([trend.basis, trend.residuals]))
        white, root = orthonormalize(both[:, :-1])
        shift = both[:, -1] @ white
        standard = solve_lower(root, trend.basis.T).T
        return Solution(
            solve_lower(root, trend.to_basis.T).T,
            standard,
            white,
            root.T @ (trend.y @ trend.basis) + shift,
            trend.residuals - standard @ shift,
            both[:, -1] - white @ shift,
            2 * float(np.log(root.diagonal()).sum()) + trend.log_det,
        )

    @property
    def coef(self) -> Array:
        """The coefficients, zero for aliased columns."""
        return self.solution.scaling @ self.solution.beta

    def loglik(self, reml: bool) -> float:
        """Return the REML or ML log-likelihood."""
        white = self.solution.white_residuals
        rest = self.factor.log_det + float(white @ white) + reml * self.solution.log_det
        return -0.5 * (rest + (self.trend.dof if reml else self.trend.n) * math.log(2 * math.pi))

    @cached_property
    def spread(self) -> Array:
        """Σ⁻¹X in standard coordinates: the weights that the estimate of β puts on the data."""
        return self.factor.adjoint(self.solution.white)

    @cached_property
    def weights(self) -> Array:
        """Py, which is Σ⁻¹ times the residuals."""
        return self.factor.adjoint(self.solution.white_residuals[:, None])[:, 0]

    @cached_property
    def kriger(self) -> SimpleKriger:
        """Kriges the standard coordinates and, in a last column, the residuals."""
        return self.factor.kriger(
            np.column_stack([self.solution.standard, self.solution.residuals])
        )

    @cached_property
    def pushed(self) -> Array:
        """WΣₐ·spread for each parameter a."""
        return np.array([self.factor.whiten(part) for part in self.factor.dsigma_dot(self.spread)])

    @cached_property
    def trend_slopes(self) -> Array:
        """The derivatives of C in θ."""
        return np.array([matmul(self.solution.white.T, part) for part in self.pushed])

    @cached_property
    def theta_covariance(self) -> Array:
        """The inverse REML information; zero for what is on a bound or not identified."""
        result = np.zeros((len(self.theta),) * 2)
        if not self.estimated:
            return result
        information = projected_fisher(self.factor.fisher(), self.solution.white, self.pushed)
        # What the trend absorbs, such as a random factor that is also fixed, is left as rounding.
        known = information.diagonal() > 1e-9 * (self.pushed**2).sum(axis=(1, 2))
        used = np.flatnonzero(self.structure.interior(self.theta) & known)
        unit = 1 / np.sqrt(information.diagonal()[used])
        scaled = information[np.ix_(used, used)] * unit * unit[:, None]
        inverse = np.linalg.pinv(scaled, rcond=1e-9, hermitian=True)
        result[np.ix_(used, used)] = inverse * unit * unit[:, None]
        return result

    def df(self, variance: Array, slopes: Array) -> Array:
        """Return Satterthwaite's degrees of freedom for variances with these derivatives in θ."""
        if not self.estimated:
            return np.full(len(variance), np.inf)
        relative = slopes / np.where(variance > 0, variance, np.inf)
        spread = np.einsum("am,ab,bm->m", relative, self.theta_covariance, relative)
        return self.bounded(2 / np.maximum(spread, 1e-300))

    def bounded(self, df: Array) -> Array:
        """Keep degrees of freedom between 2 and n − p."""
        return np.minimum(np.maximum(df, 2), self.trend.dof)
