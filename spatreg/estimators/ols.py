"""Ordinary least squares."""

from typing import Any

import numpy as np

from spatreg._types import Array
from spatreg.cov.structure import Structure
from spatreg.data.columns import named_rows
from spatreg.data.schema import ModelFrame
from spatreg.errors import check_choice, warn
from spatreg.estimators.linear import checked_trend
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.inference import Inference
from spatreg.mixed.kriging import Blup
from spatreg.mixed.reml import estimate
from spatreg.models.base import PredictOptions
from spatreg.models.effects import KENWARD_ROGER
from spatreg.models.field import FieldModel
from spatreg.models.predictive import Predictive
from spatreg.solvers.dense import Exact
from spatreg.solvers.sandwich import Sandwich, lone_rows
from spatreg.solvers.trend import Trend

_ROBUST = ("hc0", "hc1", "hc2", "hc3")


class OLS(FieldModel):
    """Ordinary least squares: a trend with independent errors.

    `summary` and the other tests also take ``test="hc0"`` to ``"hc3"``, for standard errors that
    are robust to unequal variances. They are not robust to spatial correlation. Where few rows
    carry an estimate, its degrees of freedom are lowered so that the test holds its level.

    Parameters
    ----------
    formula : str, optional
        Such as ``"log(zinc) ~ sqrt(dist)"``. With none, each column that no other argument names
        is a predictor, and the response is `y`.
    coords : sequence of str or int, optional
        One to three columns of coordinates. They serve `moran` and the maps, not the fit.
    crs : optional
        Anything that pyproj takes. A geographic one makes the coordinates (longitude, latitude).
    missing : {"drop", "raise"}
        What `fit` does with incomplete rows.

    Attributes
    ----------
    nugget_ : float
        The unbiased residual variance.
    loglik_, aic_ : float
        By maximum likelihood. The AIC counts the variance, as R does.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Any = None,
        crs: Any = None,
        missing: str = "drop",
    ) -> None:
        self.formula = formula
        self.coords = coords
        self.crs = crs
        self.missing = missing

    def _fit(self, rows: ModelFrame) -> None:
        trend = checked_trend(rows.x, rows.y, self._schema.design.names)
        self._keep(_least_squares(rows, trend))
        self.nugget_, self.converged_ = self._gls.nugget, True
        self.loglik_ = _least_squares(rows, trend, reml=False).loglik(reml=False)
        self.aic_ = 2 * (trend.p + 1 - self.loglik_)

    def _system_of(self, train: Array) -> GLSFit:
        rows = self._rows.take(train)
        trend = Trend(rows.x, rows.y)
        if trend.dof < 1:
            checked_trend(rows.x, rows.y, self._schema.design.names)
        return _least_squares(rows, trend)

    def _from_fold(
        self, kriged: Blup, quadratic: Array, kept: int, request: PredictOptions
    ) -> Predictive:
        """Re-estimate the variance too, which makes the closed form equal to a refit."""
        dof = kept - self._trend.p
        share = np.maximum(self._trend.dof - quadratic, 0.0) / (dof or np.nan)
        df = np.full(len(kriged.centre), float(dof)) if request.df else None
        return self._as_forecast(kriged._replace(variance=share * kriged.variance), request, df)

    def _inference(self, test: str) -> Inference:
        check_choice("test", test, (KENWARD_ROGER, "residual", *_ROBUST))
        if test not in _ROBUST:
            return super()._inference("residual")
        if (alone := lone_rows(self._trend)).any():
            rows = named_rows(self._rows.index, alone)
            warn(
                f"Robust standard errors are NaN for what rests on {rows}, of leverage 1. The fit "
                "passes through such a row, as through the only one of a level, so its variance "
                "is unknown. Merge rare levels, or use the classical test."
            )
        return Sandwich(self._trend, test)

    def _facts(self, test: str) -> tuple[dict[str, str], list[str]]:
        trend = self._trend
        total = trend.n * float(np.var(trend.y))
        facts = {
            "Residual sd": f"{np.sqrt(self.nugget_):.5g}",
            "R²": f"{1 - trend.variance * trend.dof / total:.4f}" if total else "undefined",
            "Log-likelihood": f"{self.loglik_:.3f} (AIC {self.aic_:.2f})",
            "Tests": f"robust ({test.upper()})" if test in _ROBUST else "classical",
        }
        return facts, ["The tests assume independent errors. Check that with moran()."]


def _least_squares(rows: ModelFrame, trend: Trend, reml: bool = True) -> GLSFit:
    solver = Exact(Structure([], None, rows.sites), rows.sites)
    return GLSFit(solver, estimate(solver, trend, reml).theta, trend, estimated=True)
