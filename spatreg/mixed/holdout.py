"""Predictions for held-out rows in closed form, with the covariance fixed and β re-estimated."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigvalsh

from spatreg._types import Array
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.kriging import Blup
from spatreg.solvers.factor import Lazy
from spatreg.solvers.linalg import matmul, squared_norms

#: With less than this share of the information on some contrast, a fold cannot estimate it.
_LOST = 1e-8


class Fold(NamedTuple):
    """The test rows of one fold under each predictor, and what the fold takes from y′Py."""

    blup: Blup
    same_field: Blup
    new_field: Blup
    quadratic: Array


class Holdout(Lazy):
    """The errors of held-out rows B are (P_BB)⁻¹(Py)_B, with covariance (P_BB)⁻¹."""

    def __init__(self, gls: GLSFit) -> None:
        self.gls = gls

    @cached_property
    def _prior(self) -> Array:
        gls = self.gls
        return gls.structure.variances(gls.theta, gls.sites, noise=True)[0]

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of P; NaN for a row without which the trend cannot be estimated."""
        precision = self.gls.factor.precision_diagonal()
        diagonal = precision - squared_norms(self.gls.spread)
        return np.where(diagonal > _LOST * precision, diagonal, np.nan)

    @cached_property
    def _singly(self) -> Array:
        gls = self.gls
        x, spread = gls.solution.standard, gls.spread
        leverage = (x * spread).sum(axis=1)
        errors = gls.weights / self.diagonal
        reach = leverage / self.diagonal
        everything = np.arange(len(x))
        parts = (errors, 1 / self.diagonal, leverage * errors, leverage * reach, reach)
        return np.vstack([self._moments(everything, *parts), errors * gls.weights])

    def errors(self, trend_only: bool) -> Array:
        """Return each row's response minus its prediction, or its trend, from all the others."""
        return self.gls.trend.y - self._singly[3 if trend_only else 0]

    def singly(self, rows: Any) -> Fold | None:
        """Predict each of some rows from all the others; None if any is needed for the trend."""
        moments = self._singly[:, rows]
        return None if np.isnan(moments[0]).any() else _fold(moments, moments[-1])

    def fold(self, left_out: Array, test: Array) -> Fold | None:
        """Predict `test` without the sorted rows `left_out`, which include it.

        Returns None if the other rows cannot estimate the whole trend.
        """
        if len(left_out) == 1:
            return self.singly(test)
        gls = self.gls
        precision, spread = gls.factor.precision(left_out), gls.spread[left_out]
        try:
            block = cho_factor(precision - matmul(spread, spread.T), check_finite=False)
        except np.linalg.LinAlgError:
            return None
        gain = cho_solve(block, spread, check_finite=False)
        if gain.size and np.vdot(spread, gain) > 1 / _LOST:
            inflation = eigvalsh(matmul(spread.T, gain))[-1]
            if inflation > 1 / _LOST:
                return None
        places = np.searchsorted(left_out, test)
        errors = cho_solve(block, gls.weights[left_out], check_finite=False)
        units = np.zeros((len(left_out), len(test)))
        units[places, np.arange(len(test))] = 1.0
        variance = cho_solve(block, units, check_finite=False)[places, np.arange(len(test))]
        x = gls.solution.standard[test]
        shift = x @ (spread.T @ errors)
        extra = (matmul(x, matmul(spread.T, gain)) * x).sum(axis=1)
        reach = (x * gain[places]).sum(axis=1)
        moments = self._moments(test, errors[places], variance, shift, extra, reach)
        return _fold(moments, errors @ gls.weights[left_out])

    def _moments(
        self, rows: Array, errors: Array, variance: Array, shift: Array, extra: Array, reach: Array
    ) -> Array:
        """Stack what the predictors need.

        Without the fold, the trend at a row moves by −`shift` and its variance grows by `extra`;
        `reach` is x′Cg.
        """
        solution, prior = self.gls.solution, self._prior[rows]
        y = self.gls.trend.y[rows]
        uncertain = squared_norms(solution.standard[rows]) + extra
        return np.array(
            [
                *(y - errors, variance, variance - 2 * reach),
                *(y - solution.residuals[rows] - shift, prior - uncertain),
                *(np.maximum(prior - uncertain + 2 * reach, 0), prior + uncertain),
            ]
        )


def _fold(moments: Array, quadratic: Array) -> Fold:
    nothing = moments[0, :0]
    return Fold(
        Blup(moments[0], moments[1], moments[2], nothing),
        Blup(moments[3], moments[5], moments[4], nothing),
        Blup(moments[3], moments[6], moments[4], nothing),
        quadratic,
    )
