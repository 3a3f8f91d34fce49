"""The fit of an elastic net at its chosen penalty."""

from dataclasses import dataclass

import numpy as np

from spatreg._types import Indices, Vector
from spatreg.data.frame import ModelFrame
from spatreg.diagnostics.nulls import UNKNOWN, LeastSquares, Null
from spatreg.errors import InputError
from spatreg.estimators.linear.checks import check_estimable
from spatreg.estimators.net.problem import Net, NetPredictor
from spatreg.estimators.net.tuning import Spread
from spatreg.models.fit import Fit, State
from spatreg.models.predictive import Predictive
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.trend import Trend

#: The whitened residuals are tested if there are so many more rows than features.
_SPARE_ROWS = 10


@dataclass(eq=False)
class NetFit(Fit):
    """What an elastic net has learnt.

    Attributes
    ----------
    frame : ModelFrame
    predictor : NetPredictor
    free_trend : Trend
        That of the unpenalised columns of the design.
    alpha : float
    adds_surface : bool
        Whether a prediction adds the spatial part to the trend.
    tuned : State
        All that the path and its cross-validation found. ``coef``, ``theta``, ``converged``,
        ``collapsed`` and ``rounds`` describe the chosen step, and ``spread`` and ``cv_residuals``
        its held-out errors. ``path`` and ``effects`` have a row for each step.
    """

    frame: ModelFrame
    predictor: NetPredictor
    free_trend: Trend
    alpha: float
    adds_surface: bool
    tuned: State

    residual_kinds = ("raw", "whitened", "loo", "cv")

    def state(self) -> State:
        """Return what the path and its cross-validation found."""
        return self.tuned

    @property
    def spread(self) -> Spread:
        """What gives the standard errors."""
        return Spread(**self.tuned["spread"])

    def predict(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        """Predict some complete rows."""
        if options.se and not options.noise:
            raise InputError(
                "An elastic net takes its se from held-out errors, which say nothing about the "
                "noise-free surface. Use kind='observation'."
            )
        if len(self.free_trend.aliased):
            check_estimable(self.free_trend, self.predictor.options.free_frame(frame))
        location = self.predictor.trend(frame)
        if self.adds_surface and not options.trend:
            with blas_threads(max(len(self.frame), len(frame) // 25)):
                location = location + self.predictor.surface(frame)
        return Predictive(location, self.spread.se(frame.x, options.trend) if options.se else None)

    def surface(self) -> Vector:
        """Return the trend and the spatial part together, at the training rows."""
        return self.predictor.trend(self.frame) + self.predictor.surface(self.frame)

    def residuals(self, kind: str) -> Vector:
        """Return the residuals: raw, whitened, with each row left out, or those of the folds."""
        if kind == "raw":
            return self.frame.y - self.predictor.trend(self.frame)
        if kind == "whitened":
            return self.predictor.gls.decorrelated[:, -1]
        if kind == "cv":
            return self.tuned["cv_residuals"]
        with blas_threads(len(self.frame)):
            return np.array([self._left_out_error(row) for row in range(len(self.frame))])

    def _left_out_error(self, row: int) -> float:
        """Select anew without one row, at the same alpha and covariance."""
        frame, options, held = self.frame, self.predictor.options, self.frame.take(np.array([row]))
        net = Net(options, frame.take(np.arange(len(frame)) != row), self.tuned["theta"])
        if not net.free_trend.estimable(held.x[:, options.free])[0]:
            return np.nan
        step = net.alternation.solve_at(self.alpha, net.alternation.empty)
        predictor = net.predictor(step.coef, step.gls)
        surface = predictor.surface(held) if self.adds_surface else 0.0
        return float((held.y - predictor.trend(held) - surface)[0])

    def null(self, kind: str, order: Indices) -> Null:
        """Return what Moran's I of these residuals is tested against."""
        gls, x = self.predictor.gls, self.frame.x
        if kind == "raw":
            return LeastSquares(np.ones((len(x), 1)), self.residuals(kind))
        estimated = gls.structure.terms and gls.structure.size
        if kind != "whitened" or estimated or len(x) - x.shape[1] < _SPARE_ROWS:
            return UNKNOWN
        # Choosing features leaves a pattern too, so the test is of least squares on all of them.
        both = gls.factor.decorrelate(np.column_stack([gls.trend.basis, x, gls.trend.y]))
        return LeastSquares(both[:, :-1], both[:, -1])
