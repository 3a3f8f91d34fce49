"""Generalised least squares at known covariance parameters."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatreg._types import Array, Mask, Matrix, Vector
from spatreg.solvers.factor import Factor, SimpleKriger, projected_fisher
from spatreg.solvers.linalg import Lazy, matmul, orthonormalize, solve_lower, squared_norms
from spatreg.solvers.solver import Solver
from spatreg.solvers.trend import Trend

#: A fit is large if rows × covariance parameters × (coefficients + crossed effects) exceeds this.
LARGE_FIT = 3e7


class Solution(NamedTuple):
    """The trend in standard coordinates, x·scaling, in which the covariance of β is the identity.

    Attributes
    ----------
    scaling : ndarray of shape (columns of x, p)
    standard : ndarray of shape (n, p)
        The data's rows in those coordinates.
    white : ndarray
        W·standard, which has orthonormal columns.
    beta : ndarray of shape (p,)
    residuals, white_residuals : ndarray
        r = y − Xβ, and Wr.
    log_det : float
        ln|X′Σ⁻¹X|.
    """

    scaling: Matrix
    standard: Matrix
    white: Matrix
    beta: Vector
    residuals: Vector
    white_residuals: Vector
    log_det: float


class GLSFit(Lazy):
    """A trend and a covariance at one θ. All else is worked out when it is first needed.

    With C = (X′Σ⁻¹X)⁻¹, the estimate is β = CX′Σ⁻¹y, and P = Σ⁻¹ − Σ⁻¹XCX′Σ⁻¹.

    Parameters
    ----------
    solver : Solver
    theta : ndarray
    trend : Trend
    estimated : bool
        Whether θ came from a likelihood, so that intervals and tests allow for its error.

    Examples
    --------
    With precision weights 1 and 3, the estimate of a mean is the weighted one.

    >>> from spatreg.cov.noise import Noise
    >>> from spatreg.cov.sites import Sites
    >>> from spatreg.cov.structure import Structure
    >>> from spatreg.solvers.diagonal import Diagonal
    >>> sites = Sites({"w": np.array([[1.0], [3.0]])})
    >>> solver = Diagonal(Structure([], Noise(1.0, weights="w"), sites), sites)
    >>> GLSFit(solver, np.zeros(0), Trend(np.ones((2, 1)), np.array([0.0, 4.0])), False).coef
    array([3.])
    """

    def __init__(self, solver: Solver, theta: Vector, trend: Trend, estimated: bool) -> None:
        self.solver, self.theta, self.trend = solver, theta, trend
        self.structure, self.sites = solver.structure, solver.sites
        self.estimated = estimated and len(theta) > 0
        self.nugget = self.structure.nugget(theta) * self.structure.reported_unit(theta)

    @property
    def large(self) -> bool:
        """Whether the expected information, and with it Kenward and Roger's tests, cost too much.

        `theta_covariance` then comes from the average information, and nothing needs
        `white_products`.
        """
        columns = self.trend.p + self.solver.effects
        return (
            self.trend.n * self.structure.size * columns > LARGE_FIT or not self.solver.has_fisher
        )

    @cached_property
    def factor(self) -> Factor:
        """The factorisation of Σ."""
        return self.solver.factor(self.theta)

    @cached_property
    def noise(self) -> Vector:
        """The variance of each row's independent error."""
        return self.structure.noise_variances(self.theta, self.sites)[0]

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
            root.T @ trend.projection + shift,
            trend.residuals - standard @ shift,
            both[:, -1] - white @ shift,
            2 * float(np.log(root.diagonal()).sum()) + trend.log_det,
        )

    @property
    def coef(self) -> Vector:
        """The coefficients, zero for aliased columns."""
        return self.solution.scaling @ self.solution.beta

    def loglik(self, reml: bool) -> float:
        """Return the REML or ML log-likelihood."""
        white = self.solution.white_residuals
        rest = self.factor.log_det + float(white @ white) + reml * self.solution.log_det
        return -0.5 * (rest + (self.trend.dof if reml else self.trend.n) * math.log(2 * math.pi))

    @cached_property
    def sigma_inv_x(self) -> Matrix:
        """Σ⁻¹X in standard coordinates: the weights that the estimate of β puts on the data."""
        return self.factor.adjoint(self.solution.white)

    @cached_property
    def p_y(self) -> Vector:
        """Py, which is Σ⁻¹ times the residuals."""
        return self.factor.adjoint(self.solution.white_residuals[:, None])[:, 0]

    @cached_property
    def decorrelated(self) -> Matrix:
        """The basis of the trend and, in a last column, the residuals, decorrelated."""
        return self.factor.decorrelate(np.column_stack([self.trend.basis, self.solution.residuals]))

    @cached_property
    def kriger(self) -> SimpleKriger:
        """Kriges the standard coordinates and, in a last column, the residuals."""
        solution = self.solution
        return self.factor.kriger(np.column_stack([solution.standard, solution.residuals]))

    @cached_property
    def white_products(self) -> Array:
        """WΣₐΣ⁻¹X for each parameter a."""
        products = self.factor.dsigma_dot(self.sigma_inv_x)
        return np.array([self.factor.whiten(product) for product in products])

    @cached_property
    def trend_gradient(self) -> Array:
        """The derivatives of C in θ, CX′Σ⁻¹ΣₐΣ⁻¹XC, of shape (size of θ, p, p)."""
        if self.large:
            return self.factor.cross_forms(self.sigma_inv_x)
        return np.array([matmul(self.solution.white.T, part) for part in self.white_products])

    @cached_property
    def theta_covariance(self) -> Matrix:
        """The inverse of the REML information tr(PΣₐPΣᵦ) / 2; zero for what is not identified."""
        return self._inverse_information(self.structure.interior(self.theta))

    @cached_property
    def boundless_covariance(self) -> Matrix:
        """As `theta_covariance`, but a variance that ends at zero has an error too."""
        free = self.structure.interior(self.theta)
        if free[self.structure.is_variance].all():
            return self.theta_covariance
        return self._inverse_information(free | self.structure.is_variance)

    def _inverse_information(self, free: Mask) -> Matrix:
        result = np.zeros((len(self.theta),) * 2)
        if not self.estimated:
            return result
        information, before = self.information
        # What the trend absorbs, such as a random factor that is also fixed, is left as rounding.
        known = information.diagonal() > 1e-9 * before
        # So is the derivative in the one entry of a matrix that is not zero.
        known[self.structure.anchors(self.theta)] = False
        used = np.flatnonzero(free & known)
        unit = 1 / np.sqrt(information.diagonal()[used])
        scaled = information[np.ix_(used, used)] * unit * unit[:, None]
        inverse = np.linalg.pinv(scaled, rcond=1e-9, hermitian=True)
        result[np.ix_(used, used)] = inverse * unit * unit[:, None]
        return result

    @cached_property
    def information(self) -> tuple[Matrix, Vector]:
        """The information, and a size beside which a diagonal entry is only rounding."""
        white = self.solution.white
        if self.large:
            working = self.factor.whiten(self.factor.dsigma_dot(self.p_y[:, None])[..., 0].T)
            left = working - matmul(white, matmul(white.T, working))
            return matmul(left.T, left) / 2, squared_norms(working.T)
        products = self.white_products
        information = projected_fisher(self.factor.fisher(), white, products)
        return information, (products**2).sum(axis=(1, 2))

    def df(self, variance: Vector, gradient: Matrix) -> Vector:
        """Return the degrees of freedom 2v² / (∇v′A∇v) of variances v, after Satterthwaite (1946).

        A is `theta_covariance`, and `gradient` has the shape (size of θ, number of variances).
        """
        if not self.estimated:
            return np.full(len(variance), np.inf)
        relative = gradient / np.where(variance > 0, variance, np.inf)
        spread = np.einsum("am,am->m", relative, matmul(self.theta_covariance, relative))
        return self.bounded(2 / np.maximum(spread, 1e-300))

    def bounded(self, df: Vector) -> Vector:
        """Keep degrees of freedom between 2 and n − p."""
        return np.minimum(np.maximum(df, 2), self.trend.dof)
