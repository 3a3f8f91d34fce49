"""The leave-one-out errors of a linear model, as linear functions of the response."""

import numpy as np

from spatreg._types import Indices, Matrix, Vector
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.holdout import Holdout
from spatreg.mixed.kriging import Blup
from spatreg.mixed.local import LocalKriging


def _times_p(gls: GLSFit, columns: Matrix) -> Matrix:
    white, basis = gls.factor.whiten(columns), gls.solution.white
    return gls.factor.adjoint(white - basis @ (basis.T @ white))


def error_weights(gls: GLSFit, on_errors: Matrix, variances: Vector) -> Matrix:
    """Return the weights on the response of weighted sums of the errors, which are dᵢ·(Py)ᵢ."""
    return _times_p(gls, np.nan_to_num(on_errors * variances[:, None]))


def local_errors(predictor: LocalKriging, x: Matrix) -> tuple[Vector, Vector]:
    """Return each row less its prediction from its nearest others, and the variance of that."""
    gls = predictor.gls
    errors, variances = gls.trend.y.copy(), np.empty(len(x))
    for rows, blup, weights in predictor._solve(x, gls.sites, True, others=True):
        own = predictor._own_weights(rows, weights)
        left = np.where(1 - own > 1e-8, 1 - own, np.nan)
        errors[rows] = (errors[rows] - blup.mean) / left
        variances[rows] = np.maximum(blup.variance - 2 * own * gls.noise[rows], 0) / left**2
    return errors, variances


def without(closed_form: Holdout, left_out: Indices) -> tuple[Indices, Blup]:
    """Return the rows outside a set B, each predicted from the rest of them.

    Without B, the matrix P becomes P − P_B (P_BB)⁻¹ P_B′, where P_B holds its columns B.
    """
    gls, n = closed_form.gls, closed_form.gls.trend.n
    units = np.zeros((n, len(left_out)))
    units[left_out, np.arange(len(left_out))] = 1.0
    columns, kept = _times_p(gls, units), np.delete(np.arange(n), left_out)
    gain = np.linalg.solve(columns[left_out], columns[kept].T).T
    diagonal = closed_form.diagonal[kept] - (gain * columns[kept]).sum(axis=1)
    variance = 1 / np.where(diagonal > 1e-8 * closed_form.diagonal[kept], diagonal, np.nan)
    errors = variance * (gls.p_y[kept] - gain @ gls.p_y[left_out])
    on_trend = gls.sigma_inv_x[kept] - gain @ gls.sigma_inv_x[left_out]
    leverage = (gls.solution.standard[kept] * on_trend).sum(axis=1)
    return kept, Blup(gls.trend.y[kept] - errors, variance, variance * (1 - 2 * leverage))
