"""Ordinary least squares."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np

from spatreg._types import Columns, Crs, Indices, Vector
from spatreg.cov.noise import WEIGHTS, Noise
from spatreg.cov.structure import Structure
from spatreg.data.columns import named_rows
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.errors import check_choice, warn
from spatreg.estimators.linear.checks import checked_trend
from spatreg.estimators.linear.fit import LinearFit
from spatreg.estimators.linear.unequal import Unequal
from spatreg.estimators.report.calls import Reported
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.holdout import Fold
from spatreg.mixed.inference import TESTS, Inference
from spatreg.mixed.reml import estimate
from spatreg.mixed.sandwich import Sandwich, lone_rows
from spatreg.models.effects import Effects
from spatreg.models.fit import State, SummaryRows
from spatreg.models.predictive import Predictive
from spatreg.models.totals import Totals
from spatreg.solvers.diagonal import Diagonal
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.trend import Trend

_ROBUST = ("hc0", "hc1", "hc2", "hc3")


class OLS(Effects, Totals, Reported):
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
    weights : str, optional
        A column of precision weights, such as the number of plots behind each row. A row's
        variance is divided by its weight. A new row without that column has the weight 1.

    Attributes
    ----------
    nugget_ : float
        The unbiased residual variance.
    loglik_, aic_ : float
        By maximum likelihood. The AIC counts the variance, as R does.

    Examples
    --------
    >>> import spatreg as sr
    >>> model = sr.OLS("log(zinc) ~ sqrt(dist)").fit(sr.datasets.load("meuse"))
    >>> model.params_.round(2).to_dict()
    {'Intercept': 6.99, 'sqrt(dist)': -2.55}
    """

    _offers = frozenset({"trend", "residuals", "draws", "holdout", "regression"})

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        missing: str = "drop",
        weights: Hashable = None,
    ) -> None:
        self.formula = formula
        self.coords = coords
        self.crs = crs
        self.missing = missing
        self.weights = weights

    def _columns(self) -> ColumnSpec:
        return Unequal(self.weights).columns(ColumnSpec(offset="identity"))

    def _fit(self, frame: ModelFrame, state: State) -> "OLSFit":
        trend = checked_trend(frame.x, frame.y, self._schema.design.names)
        fit = OLSFit(frame, _least_squares(frame, trend), reml=False)
        self.nugget_, self.converged_ = fit.gls.nugget, True
        self.loglik_, self.aic_ = fit.loglik, fit.aic
        return fit


class OLSFit(LinearFit):
    """A linear fit whose one variance is estimated anew in each fold, as a refit would."""

    @property
    def loglik(self) -> float:
        """The log-likelihood of ML, whose variance is not the unbiased one."""
        return _least_squares(self.frame, self.trend, reml=False).loglik(reml=False)

    @property
    def _weights(self) -> Vector:
        return 1 / self.gls.structure.noise.shares(self.frame.sites)

    @cached_property
    def _weighted(self) -> Trend:
        """The trend of the rows, each scaled to the same variance."""
        if self.gls.structure.homoscedastic:
            return self.trend
        roots = np.sqrt(self._weights)
        return Trend(self.frame.x * roots[:, None], self.frame.y * roots)

    def on(self, rows: Indices) -> LinearFit:
        """Return the fit to some of the rows."""
        frame = self.frame.take(rows)
        if (trend := Trend(frame.x, frame.y)).dof < 1:
            checked_trend(frame.x, frame.y, [""] * frame.x.shape[1])
        return replace(self, frame=frame, gls=_least_squares(frame, trend))

    def _from_fold(self, fold: Fold, kept: int, options: PredictOptions) -> Predictive:
        dof = kept - self.trend.p
        share = np.maximum(self.trend.dof - fold.quadratic, 0.0) / (dof or np.nan)
        blup = fold.new_field if options.trend else fold.blup
        df = np.full(len(blup.mean), float(dof)) if options.df else None
        return self._predictive(blup._replace(variance=share * blup.variance), options, df)

    def inference(self, test: str, means: bool = False) -> Inference:
        """Return the classical errors, or White's."""
        check_choice("test", test, (*TESTS, *_ROBUST))
        if test not in _ROBUST:
            return super().inference("residual")
        if (alone := lone_rows(self._weighted)).any():
            rows = named_rows(self.frame.index, alone)
            warn(
                f"Robust standard errors are NaN for what rests on {rows}, of leverage 1. The fit "
                "passes through such a row, as through the only one of a level, so its variance "
                "is unknown. Merge rare levels, or use the classical test."
            )
        return Sandwich(self._weighted, test)

    def summary_rows(self, test: str) -> SummaryRows:
        """Describe the fit as R's lm does."""
        trend, y, weights = self._weighted, self.trend.y, self._weights
        total = float(weights @ (y - np.average(y, weights=weights)) ** 2) if np.ptp(y) else 0.0
        facts = {
            "Residual sd": f"{np.sqrt(self.gls.nugget):.5g}",
            "R²": f"{1 - trend.variance * trend.dof / total:.4f}" if total else "undefined",
            "Log-likelihood": f"{self.loglik:.3f} (AIC {self.aic:.2f})",
            "Tests": f"robust ({test.upper()})" if test in _ROBUST else "classical",
        }
        notes = ["The tests assume independent errors. Check that with moran()."]
        return SummaryRows(facts, notes + self.growth_notes())


def _least_squares(frame: ModelFrame, trend: Trend, reml: bool = True) -> GLSFit:
    noise = Noise(weights=WEIGHTS if WEIGHTS in frame.sites.blocks else None)
    solver = Diagonal(Structure([], noise, frame.sites), frame.sites)
    return GLSFit(solver, estimate(solver, trend, reml).theta, trend, estimated=True)
