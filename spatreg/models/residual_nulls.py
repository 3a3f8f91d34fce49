"""How each kind of residual behaves when nothing is wrong with the model."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatreg._types import Array
from spatreg.diagnostics.nulls import LeastSquares, Null, Simulated, Withheld
from spatreg.solvers.autoregression import Autoregression
from spatreg.solvers.factor import Factor
from spatreg.solvers.kriging import carried_terms
from spatreg.solvers.system import System
from spatreg.solvers.trend import Trend

if TYPE_CHECKING:
    from spatreg.models.residuals import Residuals

#: A net's residuals are tested if it has so many more rows than features.
_SPARE_ROWS = 10
UNKNOWN = Withheld(
    "this model leaves a pattern of unknown size in these residuals, even if its errors are "
    "independent. For a test, use moran() of an OLS fit, or moran('whitened') of an SLM"
)
_BY_VARIOGRAM = Withheld(
    "the error of a covariance that is fitted to a variogram leaves a pattern of unknown size. For "
    "a test, fit an SLM"
)


def null_of(model: "Residuals", kind: str, order: Array) -> Null:
    """Return what a model's residuals are tested against. `order` is as for `Simulated`."""
    system: System | None = getattr(model, "_system", None)
    trend: Trend | None = getattr(model, "_trend", None)
    if (net := getattr(getattr(model, "_predictor", None), "system", None)) is not None:
        if kind == "raw":
            return LeastSquares(np.ones((len(order), 1)), model._residuals(kind))
        estimated = net.structure.terms and net.structure.size
        x = model._rows.x
        if kind != "whitened" or estimated or len(x) - x.shape[1] < _SPARE_ROWS:
            return UNKNOWN
        # Choosing features leaves a pattern too, so the test is of least squares on all of them.
        both = net.factor.decorrelate(np.column_stack([net.trend.basis, x, net.trend.y]))
        return LeastSquares(both[:, :-1], both[:, -1])
    if trend is None:
        return UNKNOWN
    if kind == "raw":
        return LeastSquares(trend.basis, model._residuals(kind))
    if system is None:
        fit: Autoregression = model._fitted
        return _innovations(fit, order) if kind == "whitened" else UNKNOWN
    if system.structure.size and hasattr(model, "_variography"):
        return _BY_VARIOGRAM
    if kind == "whitened":
        return _whitened(system, order, model._surface() if hasattr(model, "_expand") else None)
    borrows = getattr(model, "_borrows", True)
    if not system.structure.terms or not (borrows or carried_terms(system)):
        return LeastSquares(system.trend.basis, system.trend.y)
    return UNKNOWN


def _whitened(system: System, order: Array, surface: Array | None = None) -> Null:
    """Draw a field anew. A fitted `surface` is part of the mean, so it stays and gets new noise."""
    if not system.structure.terms:
        return LeastSquares(system.trend.basis, system.trend.y)
    factor = system.factor
    both = factor.decorrelate(np.column_stack([system.trend.basis, system.solution.residuals]))
    basis = np.linalg.qr(both[:, :-1])[0]
    # A factor that decorrelates in a way of its own does so by the symmetric root.
    transposed = factor.adjoint if type(factor).decorrelate is Factor.decorrelate else None

    def draw(normals: Array) -> tuple[Array, Array]:
        if surface is not None:
            normals = factor.decorrelate(surface[:, None] + np.sqrt(system.nugget) * normals)
        white = _beside(both[:, -1], normals, basis)
        return white[:, 1:], _from_first(factor.forms((transposed or factor.decorrelate)(white)))

    return Simulated(draw, order, slice(None))


def _innovations(fit: Autoregression, order: Array) -> Null:
    def draw(normals: Array) -> tuple[Array, Array]:
        errors = _beside(fit.filtered.residuals, normals, fit.filtered.basis)
        mean = (fit.trend.y - fit.residuals)[:, None] * fit.lag
        spread = splu(sparse.csc_array(sparse.identity(len(errors)) - fit.rho * fit.graph))
        scores = (errors * (fit.graph @ spread.solve(errors + mean))).sum(axis=0)
        return errors[:, 1:], _from_first(scores[None])

    return Simulated(draw, order, slice(None))


def _beside(observed: Array, normals: Array, basis: Array) -> Array:
    """Return the observed residuals, and then draws of residuals that have the same length."""
    drawn = normals - basis @ (basis.T @ normals)
    drawn *= np.linalg.norm(observed) / np.linalg.norm(drawn, axis=0)
    return np.column_stack([observed, drawn])


def _from_first(scores: Array) -> Array:
    """Subtract the first column from the others, but for scores that differ by rounding only."""
    varying = scores[np.ptp(scores, axis=1) > 1e-8 * np.abs(scores).max(axis=1)]
    return varying[:, 1:] - varying[:, :1]
