"""The mode of the latent values, and the Gaussian that approximates them there.

References
----------
Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 3.4.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatreg._types import Matrix, Vector
from spatreg.families.observations import Observations
from spatreg.solvers.linalg import cholesky, matmul, solve_lower, squared_norms
from spatreg.solvers.reweighted import Inverse

_MAX_FACTORS = 100
#: The mode is found when no row's natural predictor would move further than this.
TOLERANCE = 1e-7
#: A step that moves no natural predictor further than this is taken whole.
_SAFE = 0.5


class Working:
    """The Gaussian model that a Newton step fits, with Σ = K + W⁻¹.

    P is Σ⁻¹, or with an orthonormal `basis` of coefficients that are found with the mode, it is
    Σ⁻¹ − SS′ for S = Σ⁻¹X in standard coordinates.

    Attributes
    ----------
    weights : ndarray of shape (n,)
        W, raised where it is negative or too small to divide by.
    log_det : float
        ln|I + W^½KW^½|, plus ln|X′Σ⁻¹X| for the basis.
    """

    def __init__(self, inverse: Inverse, weights: Vector, basis: Matrix) -> None:
        self.inverse, self.weights, self.s = inverse, weights, basis
        self.log_det = inverse.log_det + float(np.log(weights).sum())
        if basis.size:
            solved = inverse.solve(basis)
            root = cholesky(np.asfortranarray(matmul(basis.T, solved)))
            self.s = solve_lower(root, solved.T).T
            self.log_det += 2 * float(np.log(root.diagonal()).sum())

    def project(self, v: Matrix) -> Matrix:
        """Return Pv."""
        return self.inverse.solve(v) - self.s @ (self.s.T @ v)

    @cached_property
    def diagonal(self) -> Vector:
        """The diagonal of P."""
        return self.inverse.precision_diagonal() - squared_norms(self.s)

    @property
    def variances(self) -> Vector:
        """The variance of each η given the data, which is the diagonal of W⁻¹ − W⁻¹PW⁻¹."""
        return (1 - self.diagonal / self.weights) / self.weights


class Mode(NamedTuple):
    """The linear predictor η at the mode, a = K⁻¹u there, and the last working model."""

    eta: Vector
    a: Vector
    working: Working
    converged: bool


def floored(observations: Observations, eta: Vector, first: Vector, weights: Vector) -> Vector:
    """Raise the weights to where ℓ′/W keeps enough digits."""
    slope = observations.link.unit(eta)
    return np.maximum(weights, slope * (1e-10 * slope + 1e-5 * np.abs(first)))


def find_mode(
    factorise: Callable[[Vector], Inverse],
    observations: Observations,
    fixed: Vector,
    basis: Matrix,
    start: Vector,
    tolerance: float = TOLERANCE,
) -> Mode:
    """Maximise ℓ(η) − u′K⁻¹u / 2 over η = fixed + basis·b + u, by Newton's method.

    With the working response z, a step leads to a = P(z − fixed) and η = z − a/W, so K is never
    inverted. Between factorisations, the last one serves for as long as its steps shrink fast.

    Parameters
    ----------
    factorise : callable
        From the error variances 1/W to Σ.
    observations : Observations
    fixed : ndarray of shape (n,)
        A predictor that gives every row a mean.
    basis : ndarray of shape (n, p)
        Of the coefficients that are free; it may have no columns.
    start : ndarray of shape (n,)
        The η at which the first working model is taken.
    tolerance : float
    """
    here = start
    climb = _Climb(observations, fixed)
    for _ in range(_MAX_FACTORS):
        first, second, _ = observations.slopes(here)
        weights = floored(observations, here, first, -second)
        if not np.isfinite(weights).all():
            raise np.linalg.LinAlgError("The weights have overflowed.")
        working = Working(factorise(1 / weights), weights, basis)
        a = working.project((here - fixed + first / weights)[:, None])[:, 0]
        step = (first - a) / weights
        # A row that says next to nothing, as a separated one does, need not come to rest.
        slope = observations.link.unit(here)
        scale = slope * np.minimum(1e3 * weights / slope**2, 1)
        if (size := np.abs(scale * step).max()) < tolerance:
            return Mode(here + step, a, working, True)
        whole = climb.toward(here + step, a)
        while whole and size > tolerance / 10:
            gap = (observations.slopes(climb.eta)[0] - climb.a) / weights
            change = working.project(gap[:, None])[:, 0]
            step, last = gap - change / weights, size
            if not (size := np.abs(scale * step).max()) < 0.6 * last:
                break
            whole = climb.toward(climb.eta + step, climb.a + change)
        here = climb.eta
    return Mode(climb.eta, climb.a, working, False)


class _Climb:
    """A pair of η and a that belong together, which starts at u = 0."""

    def __init__(self, observations: Observations, fixed: Vector) -> None:
        self._observations, self._fixed = observations, fixed
        self.eta, self.a = fixed, np.zeros(len(fixed))

    def _height(self, eta: Vector, a: Vector) -> float:
        return self._observations.kernel(eta) - float(a @ (eta - self._fixed)) / 2

    def toward(self, eta: Vector, a: Vector) -> bool:
        """Halve a step until it is safe or leads uphill. Tell whether it was taken whole."""
        slope, whole = self._observations.link.unit(self.eta), True
        size = float(np.abs(slope * (eta - self.eta)).max())
        if not np.isfinite(size):
            raise np.linalg.LinAlgError("The step has overflowed.")
        height = self._height(self.eta, self.a) if size > _SAFE else 0.0
        while size > _SAFE and not self._height(eta, a) > height:
            eta, a, size, whole = (eta + self.eta) / 2, (a + self.a) / 2, size / 2, False
        self.eta, self.a = eta, a
        return whole
