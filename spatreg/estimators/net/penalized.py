"""The elastic net at a fixed covariance.

With y and the features X whitened, and the unpenalised trend projected out, b minimises

    ‖y − Xb‖² / 2 + lasso·‖b‖₁ + ridge·‖b‖² / 2.

A coefficient is zero at the minimum if its feature's pull |xⱼ′(y − Xb)| is at most `lasso`.
Only a working set of features is ever whitened. The others are checked by one product with the
weighted residuals, so a step costs O(np) however many features there are.

References
----------
Zou and Hastie (2005), Journal of the Royal Statistical Society B 67, 301-320.
Friedman, Hastie and Tibshirani (2010), Journal of Statistical Software 33(1).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from spatreg._types import Indices, Matrix, Vector
from spatreg.mixed.gls import GLSFit
from spatreg.solvers.linalg import matmul

#: The working set grows by at least this many features at a time, and otherwise doubles.
_LEAST_GROWTH = 30
#: The duality gaps, as shares of the sum of squares, at which coordinate descent is tried.
_GAPS = (1e-4, 1e-7, 1e-10, 1e-13)
_SLACK = 1 + 1e-9


class Penalty(NamedTuple):
    """The weights of ‖b‖₁ and of ‖b‖² / 2, beside half the sum of squared residuals."""

    lasso: float
    ridge: float


#: Coordinate descent. From (x, y, penalty, start, gap) it gives the coefficients, and whether
#: the duality gap fell to that share of y′y.
Descent = Callable[[Matrix, Vector, Penalty, Vector, float], tuple[Vector, bool]]


class Whitened:
    """Least squares in the metric of a covariance, with the unpenalised trend projected out.

    Parameters
    ----------
    gls : GLSFit
        The response, the unpenalised trend and the covariance Σ.
    features : ndarray of shape (n, p)
    variance : float
        Residuals are weighted by the inverse of Σ / variance.
    """

    def __init__(self, gls: GLSFit, features: Matrix, variance: float) -> None:
        self._gls, self._features, self._root = gls, features, np.sqrt(variance)
        self.y = self._root * gls.solution.white_residuals

    def columns(self, chosen: Indices) -> Matrix:
        """Return some features, whitened and projected."""
        trend = self._gls.solution.white
        white = self._root * self._gls.factor.whiten(self._features[:, chosen])
        return np.asfortranarray(white - matmul(trend, matmul(trend.T, white)))

    def pulls(self, residuals: Vector) -> Vector:
        """Return the size of each whitened feature's product with whitened residuals."""
        weights = self._gls.factor.adjoint(residuals[:, None])[:, 0]
        return np.abs(self._root * weights @ self._features)

    def minimize(
        self, penalty: Penalty, start: Vector, descend: Descent, exact: bool = True
    ) -> tuple[Vector, bool]:
        """Return the coefficients and whether they are the minimum, roughly so unless `exact`."""
        coef, working, solved = start.copy(), np.flatnonzero(start), True
        residuals = self.y
        while True:
            if len(working):
                x = self.columns(working)
                gaps = _GAPS if exact else _GAPS[:2]
                coef[working], solved = _minimize(x, self.y, penalty, coef[working], descend, gaps)
                residuals = self.y - x @ coef[working]
            pulls = self.pulls(residuals)
            pulls[working] = 0.0
            entering = np.flatnonzero(pulls > penalty.lasso * _SLACK)
            if len(entering) == 0:
                return coef, solved
            strongest = np.argsort(-pulls[entering])[: max(len(working), _LEAST_GROWTH)]
            working = np.union1d(working, entering[strongest] if penalty.lasso else entering)


def _minimize(
    x: Matrix, y: Vector, penalty: Penalty, coef: Vector, descend: Descent, gaps: tuple[float, ...]
) -> tuple[Vector, bool]:
    """Let coordinate descent find the signs, given which the minimum has a closed form."""
    if penalty.lasso == 0:
        smooth = _ridge(x, y, np.zeros(len(coef)), penalty.ridge)
        if smooth is None:
            smooth = np.asarray(np.linalg.lstsq(x, y, rcond=1e-10)[0], dtype=float)
        return smooth, True
    minimum, solved = _given_signs(x, y, penalty, np.sign(coef)) if coef.all() else None, True
    for gap in gaps:
        if minimum is not None or not solved:
            break
        coef, solved = descend(x, y, penalty, coef, gap)
        minimum = _given_signs(x, y, penalty, np.sign(coef))
    return (coef, solved) if minimum is None else (minimum, True)


def _given_signs(x: Matrix, y: Vector, penalty: Penalty, signs: Vector) -> Vector | None:
    """Return the minimum if it has these signs, and otherwise None."""
    active, coef = signs != 0, np.zeros(len(signs))
    if active.any():
        found = _ridge(x[:, active], y, penalty.lasso * signs[active], penalty.ridge)
        if found is None or (found * signs[active] <= 0).any():
            return None
        coef[active] = found
    pulls = np.abs((y - x @ coef) @ x[:, ~active])
    return None if (pulls > penalty.lasso * _SLACK).any() else coef


def _ridge(x: Matrix, y: Vector, shift: Vector, ridge: float) -> Vector | None:
    """Solve (x′x + ridge·I)b = x′y − shift in the smaller dimension; None if it is singular."""
    wide = x.shape[1] > len(x)
    gram = matmul(x, x.T) if wide else matmul(x.T, x)
    gram.flat[:: len(gram) + 1] += ridge
    least = 1e-10 * gram.diagonal().max()
    if wide and ridge <= least:
        return None
    root, solution, failed = lapack.dposv(gram, y + x @ shift / ridge if wide else y @ x - shift)
    if failed or root.diagonal().min() ** 2 <= least:
        return None
    return solution @ x - shift / ridge if wide else solution
