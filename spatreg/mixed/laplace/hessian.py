"""The errors of the estimates, from the curvature of the likelihood in all parameters."""

import math

import numpy as np

from spatreg._types import Indices, Matrix
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.laplace.likelihood import Evaluation
from spatreg.mixed.laplace.search import psi_range

#: The Hessian takes an evaluation for each parameter. It is worked out up to so many rows, and up
#: to so many rows times parameters.
_MOST_ROWS = 2000
_MOST_WORK = 30_000


def parameter_root(found: Evaluation, gls: GLSFit) -> Matrix | None:
    """Return F, where FF′ is the covariance of φ = (θ, ψ) and of β in standard coordinates.

    With A the covariance of φ, C that of β given φ, and B = ∂β/∂φ, F is [[A^½, 0], [BA^½, C^½]].
    A parameter on a bound counts as known. It is None for the plain model, whose β is independent
    of ψ, and where it costs too much.
    """
    model, n, p = found.model, gls.trend.n, gls.trend.p
    theta, psi, b = model.split(found.parameters)
    costly = n > _MOST_ROWS or n * len(found.parameters) > _MOST_WORK
    if model.plain or costly or model.solver.name == "vecchia":
        return None
    least, _, most = psi_range(model)
    inside = np.r_[model.structure.interior(theta), (psi > 1.001 * least) & (psi < 0.999 * most)]
    inside[: len(theta)][model.structure.anchors(theta)] = False
    used, k = np.flatnonzero(inside), int(inside.sum())
    try:
        hessian = _hessian(found, np.r_[used, len(inside) + np.arange(len(b))])
        if model.joint:
            in_psi = found.psi_slopes[:, 1] / found.mode.working.weights
            moves = (np.vstack([-found.products, in_psi])[used] @ gls.sigma_inv_x).T
            own, information = np.eye(p), hessian
        else:
            to_standard = math.sqrt(n) * gls.sigma_inv_x.T @ gls.trend.basis
            slopes = -np.linalg.solve(hessian[k:, k:], hessian[k:, :k])
            own = to_standard @ np.linalg.inv(np.linalg.cholesky(hessian[k:, k:])).T
            moves, information = to_standard @ slopes, hessian[:k, :k] + hessian[:k, k:] @ slopes
    except np.linalg.LinAlgError:
        return None
    spread = _inverse_root(information)
    root = np.zeros((len(inside) + p, spread.shape[1] + p))
    root[used, : spread.shape[1]] = spread
    root[len(inside) :] = np.hstack([moves @ spread, own])
    return root


def _hessian(found: Evaluation, used: Indices) -> Matrix:
    """Return minus the Hessian in some parameters, from differences of the gradient."""
    errors = 1 / np.sqrt(np.maximum(found.information.diagonal(), 1e-300))
    steps, result = np.minimum(1e-3 * errors, 1e-2), np.empty((len(used), len(used)))
    for row, index in enumerate(used):
        moved = found.parameters.copy()
        moved[index] += steps[index]
        gradient = found.model.at(moved, found.mode.eta, tolerance=1e-9).gradient
        result[row] = (found.gradient - gradient)[used] / steps[index]
    return (result + result.T) / 2


def _inverse_root(information: Matrix) -> Matrix:
    """Return a root of the inverse, without the directions in which the likelihood is flat."""
    unit = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    values, vectors = np.linalg.eigh(information / unit / unit[:, None])
    kept = values > 2e-3
    return vectors[:, kept] / np.sqrt(values[kept]) / unit[:, None]
