"""Least-squares tests that are robust to unequal variances: HC0 to HC3."""

import numpy as np
from scipy.special import fdtrc, fdtri, stdtr, stdtrit

from spatreg._types import Array, Indices, Mask
from spatreg.distances import row_blocks
from spatreg.mixed.inference import Estimates, Inference, matched_df
from spatreg.solvers.linalg import squared_norms
from spatreg.solvers.trend import Trend

_LEVEL = 0.05
#: The usual test with n − p df stands if it would reject at most this often at `_LEVEL`.
_TOLERATED = 0.06
_ROUNDING = 1e-10


def lone_rows(trend: Trend) -> Mask:
    """Tell which rows have leverage 1, and so a residual of zero whatever their error."""
    return squared_norms(trend.basis) > 1 - _ROUNDING


class Sandwich(Inference):
    """Tests with White's covariance, and NaN for whatever rests on a row of leverage 1.

    That covariance is noisy and may be biased. Both can be told from the design, by taking the
    variances as equal and the residuals as independent. Where they would make a test reject too
    often, a t test gets fewer degrees of freedom and an F test becomes Hotelling's.
    """

    def __init__(self, trend: Trend, kind: str) -> None:
        self._trend, self._lone = trend, lone_rows(trend)
        left = np.where(self._lone, 1.0, 1 - squared_norms(trend.basis))
        inflation = {"hc0": 1.0, "hc1": trend.n / trend.dof, "hc2": 1 / left, "hc3": 1 / left**2}
        #: The expectation of each row's term, in units of the variance.
        self._bias = inflation[kind] * left
        # Any variance serves a lone row, since no result that is returned depends on it.
        terms = np.where(self._lone, trend.variance, inflation[kind] * trend.residuals**2)
        values, vectors = np.linalg.eigh(trend.basis.T @ (terms[:, None] * trend.basis))
        self._root = vectors * np.sqrt(np.maximum(values, 1e-16 * values[-1]))
        beta = np.linalg.solve(self._root, trend.y @ trend.basis)
        super().__init__(trend.to_basis @ self._root, beta, trend.dof)

    def differences(self, rows: Array, first: Indices, second: Indices | None) -> Estimates:
        """Estimate (rows[first] − rows[second])·β."""
        value, se, df = super().differences(rows, first, second)
        on_rows = rows @ self._trend.to_basis @ self._trend.basis.T
        critical = stdtrit(self.dof, 1 - _LEVEL / 2)
        for block in row_blocks(len(first), self._trend.n):
            squares = (
                on_rows[first[block]] - (0 if second is None else on_rows[second[block]])
            ) ** 2
            shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
            bias, dof = self._moments(shares, 1)
            liberal = 2 * stdtr(dof, -critical * np.sqrt(bias)) > _TOLERATED
            df[block] = np.where(liberal, matched_df(dof, bias), df[block])
            se[block] = np.where(shares @ self._lone > _ROUNDING, np.nan, se[block])
        return Estimates(value, se, df)

    def span_test(self, span: Array) -> tuple[float, int, float]:
        """Return F, its rank and its denominator degrees of freedom."""
        f, rank, dof = super().span_test(span)
        if rank == 0:
            return f, rank, dof
        on_rows = np.linalg.qr(self._trend.basis @ np.linalg.solve(self._root.T, span))[0]
        shares = squared_norms(on_rows)
        bias, wishart = (float(part[0]) for part in self._moments(shares[None], rank))
        if shares @ self._lone > _ROUNDING:
            return np.nan, rank, dof
        hotelling = max(wishart - rank + 1, 1.0)
        scale = bias * hotelling / (hotelling + rank - 1)
        if fdtrc(rank, hotelling, scale * fdtri(rank, dof, 1 - _LEVEL)) <= _TOLERATED:
            return f, rank, dof
        if rank == 1:
            return f, rank, float(matched_df(hotelling, bias))
        return scale * f, rank, hotelling

    def _moments(self, shares: Array, rank: int) -> tuple[Array, Array]:
        """Return the bias and the df of a covariance, from each row's share of the hypothesis."""
        total = np.maximum(shares @ self._bias, 1e-300)
        spread = np.maximum(shares**2 @ self._bias**2, 1e-300)
        return total / rank, np.clip((rank + 1) * total**2 / (2 * rank * spread), 1, self.dof)
