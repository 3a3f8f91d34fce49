"""Predictions for held-out rows in closed form, with the covariance fixed and β re-estimated."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigvalsh

from spatreg._types import Indices, Vector
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.kriging import Blup
from spatreg.solvers.linalg import Lazy, matmul, squared_norms

#: With less than this share of the information on some contrast, a fold cannot estimate it.
_LOST = 1e-8


class Fold(NamedTuple):
    """The test rows of one fold under each predictor.

    Attributes
    ----------
    blup : Blup
        Trend and field together.
    same_field, new_field : Blup
        The trend alone, with the error that it has in the field of the data and in another.
    quadratic : ndarray
        For each row, what its fold takes from y′Py.
    """

    blup: Blup
    same_field: Blup
    new_field: Blup
    quadratic: Vector


class Holdout(Lazy):
    """Leaves a set B of rows out of a fit, without another factorisation.

    The errors of their best predictions are e = (P_BB)⁻¹(Py)_B, with the covariance (P_BB)⁻¹. With
    S the rows B of Σ⁻¹X in standard coordinates, β moves by −S′e, and its covariance grows by
    S′(P_BB)⁻¹S.

    References
    ----------
    Haslett and Hayes (1998), Journal of the Royal Statistical Society B 60, 201-215.
    """

    def __init__(self, gls: GLSFit) -> None:
        self.gls = gls

    @cached_property
    def _prior(self) -> Vector:
        return self.gls.structure.variances(self.gls.theta, self.gls.sites, noise=True)[0]

    @cached_property
    def diagonal(self) -> Vector:
        """The diagonal of P; NaN for a row without which the trend cannot be estimated."""
        precision = self.gls.factor.precision_diagonal()
        diagonal = precision - squared_norms(self.gls.sigma_inv_x)
        return np.where(diagonal > _LOST * precision, diagonal, np.nan)

    @cached_property
    def each(self) -> Fold:
        """Every row, predicted from all the others; NaN where the trend needs it."""
        gls = self.gls
        leverage = (gls.solution.standard * gls.sigma_inv_x).sum(axis=1)
        errors, overlap = gls.p_y / self.diagonal, leverage / self.diagonal
        return self._fold(
            np.arange(gls.trend.n),
            errors=errors,
            variance=1 / self.diagonal,
            shift=leverage * errors,
            growth=leverage * overlap,
            overlap=overlap,
            quadratic=errors * gls.p_y,
        )

    def errors(self, trend_only: bool) -> Vector:
        """Return each row's response minus its prediction, or its trend, from all the others."""
        return self.gls.trend.y - (self.each.same_field if trend_only else self.each.blup).mean

    def studentized(self) -> tuple[Vector, float]:
        """Return each row's error over its se, with the scale of Σ estimated without the row.

        With r = (Py)ᵢ / √Pᵢᵢ and ν = n − p − 1, that is r / √((y′Py − r²) / ν), a t on ν degrees
        of freedom, which are returned too. Where Σ has no free scale it is r, which is normal.
        """
        gls, dof = self.gls, self.gls.trend.dof - 1
        r = gls.p_y / np.sqrt(self.diagonal)
        if not (gls.estimated and gls.structure.scalable):
            return r, np.inf
        rest = np.maximum(squared_norms(gls.solution.white_residuals) - r**2, 1e-14 * r**2)
        with np.errstate(invalid="ignore", divide="ignore"):
            return r / np.sqrt(rest / (dof or np.nan)), dof

    def singly(self, rows: Indices | slice) -> Fold | None:
        """Predict each of some rows from all the others; None if any is needed for the trend."""
        blup, same, new, quadratic = self.each
        if np.isnan(quadratic[rows]).any():
            return None
        return Fold(blup.take(rows), same.take(rows), new.take(rows), quadratic[rows])

    def fold(self, left_out: Indices, test: Indices) -> Fold | None:
        """Predict `test` without the sorted rows `left_out`, which include it.

        Returns None if the other rows cannot estimate the whole trend.
        """
        if len(left_out) == 1:
            return self.singly(test)
        gls = self.gls
        s = gls.sigma_inv_x[left_out]
        try:
            block = cho_factor(gls.factor.precision(left_out) - matmul(s, s.T), check_finite=False)
        except np.linalg.LinAlgError:
            return None
        gain = cho_solve(block, s, check_finite=False)
        added = matmul(s.T, gain)
        if added.trace() > 1 / _LOST and eigvalsh(added)[-1] > 1 / _LOST:
            return None
        places, x = np.searchsorted(left_out, test), gls.solution.standard[test]
        errors = cho_solve(block, gls.p_y[left_out], check_finite=False)
        units = np.zeros((len(left_out), len(test)))
        units[places, np.arange(len(test))] = 1.0
        return self._fold(
            test,
            errors=errors[places],
            variance=cho_solve(block, units, check_finite=False)[places, np.arange(len(test))],
            shift=x @ (s.T @ errors),
            growth=(matmul(x, added) * x).sum(axis=1),
            overlap=(x * gain[places]).sum(axis=1),
            quadratic=np.full(len(test), errors @ gls.p_y[left_out]),
        )

    def _fold(
        self,
        rows: Indices,
        *,
        errors: Vector,
        variance: Vector,
        shift: Vector,
        growth: Vector,
        overlap: Vector,
        quadratic: Vector,
    ) -> Fold:
        """Assemble the predictors.

        Without the fold, the trend at a row moves by −`shift`, and its variance x′Cx gains
        `growth`. `overlap` is x′Cg, for the gap g of the kriging equations.
        """
        solution, prior, y = self.gls.solution, self._prior[rows], self.gls.trend.y[rows]
        trend = y - solution.residuals[rows] - shift
        trend_variance = squared_norms(solution.standard[rows]) + growth
        shortfall = prior - trend_variance
        return Fold(
            Blup(y - errors, variance, variance - 2 * overlap),
            Blup(trend, np.maximum(shortfall + 2 * overlap, 0), shortfall),
            Blup(trend, prior + trend_variance, shortfall),
            quadratic,
        )
