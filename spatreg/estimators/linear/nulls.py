"""How a linear model's residuals behave when nothing is wrong with it."""

import numpy as np

from spatreg._types import Indices, Matrix, Vector
from spatreg.diagnostics.nulls import LeastSquares, Null, Simulated
from spatreg.mixed.gls import GLSFit


def least_squares(gls: GLSFit, x: Matrix, y: Vector) -> Null:
    """Return independent errors around a trend, with every row scaled to the same variance."""
    if gls.structure.homoscedastic:
        return LeastSquares(x, y)
    sd = np.sqrt(gls.structure.variances(gls.theta, gls.sites, noise=True)[0])
    return LeastSquares(x / sd[:, None], y / sd)


def whitened(gls: GLSFit, order: Indices, surface: Vector | None = None) -> Null:
    """Draw a field anew. A fitted `surface` is part of the mean, so it stays and gets new noise."""
    if not gls.structure.terms:
        return least_squares(gls, gls.trend.basis, gls.trend.y)
    factor, observed = gls.factor, gls.decorrelated[:, -1]
    basis = np.linalg.qr(gls.decorrelated[:, :-1])[0]

    def draw(normals: Matrix) -> tuple[Matrix, Matrix]:
        if surface is not None:
            normals = factor.decorrelate(surface[:, None] + np.sqrt(gls.noise)[:, None] * normals)
        white = beside(observed, normals, basis)
        return white[:, 1:], from_first(factor.quadratic_forms(factor.decorrelate_adjoint(white)))

    return Simulated(draw, order, slice(None))


def beside(observed: Vector, normals: Matrix, basis: Matrix) -> Matrix:
    """Return the observed residuals, and then draws of residuals that have the same length."""
    drawn = normals - basis @ (basis.T @ normals)
    drawn *= np.linalg.norm(observed) / np.linalg.norm(drawn, axis=0)
    return np.column_stack([observed, drawn])


def from_first(scores: Matrix) -> Matrix:
    """Subtract the first column from the others, but for scores that differ by rounding only."""
    varying = scores[np.ptp(scores, axis=1) > 1e-8 * np.abs(scores).max(axis=1)]
    return varying[:, 1:] - varying[:, :1]
