"""The fit of a model whose spatial pattern is a sum of basis functions."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, identity

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.sites import COORDS, Sites
from spatreg.data.frame import ModelFrame
from spatreg.diagnostics.nulls import UNKNOWN, Null
from spatreg.distances import row_blocks
from spatreg.estimators.linear import nulls
from spatreg.estimators.linear.checks import check_estimable
from spatreg.estimators.linear.fit import LinearFit
from spatreg.estimators.smooth.expansion import Expansion
from spatreg.estimators.smooth.smoothing import (
    smoothed_by_reml,
    smoothed_to,
    spline_solver,
)
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.inference import Estimates, Inference, describe_tests
from spatreg.mixed.kriging import blup_at
from spatreg.mixed.penalised import effective_df
from spatreg.mixed.reml import Estimate
from spatreg.models import limits
from spatreg.models.fit import Fit, State, SummaryRows, Sums
from spatreg.models.predictive import Predictive
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.solver import Solver
from spatreg.solvers.trend import Trend


def smoothed(solver: Solver, trend: Trend, expand: Expansion, df: float | None) -> Estimate:
    """Return the variances by REML, or those that give the surface `df` degrees of freedom."""
    if df is None:
        return smoothed_by_reml(solver, trend)
    return smoothed_to(solver, trend, df, len(expand.free[COORDS]))


@dataclass(eq=False, kw_only=True)
class SurfaceFit(LinearFit):
    """A linear fit to expanded rows. The trend of `gls` holds the free columns of the bases too.

    Attributes
    ----------
    linear : Trend
        That of the formula's columns alone.
    expand : Expansion
    df : float or None
        The degrees of freedom of the surface, if they were given.
    facts : dict
        The estimator's own lines in the summary.
    """

    linear: Trend
    expand: Expansion
    df: float | None = None
    facts: dict[str, str] = field(default_factory=dict)

    @property
    def trend(self) -> Trend:
        """The least-squares fit of the formula's columns."""
        return self.linear

    @cached_property
    def edf(self) -> dict[Hashable, float]:
        """The effective degrees of freedom of each block, with its free columns."""
        random = effective_df(self.gls)
        return {key: len(free) + random.get(key, 0.0) for key, free in self.expand.free.items()}

    @property
    def aic(self) -> float:
        """Akaike's criterion. Given degrees of freedom leave one variance to estimate."""
        variances = self.gls.structure.size if self.df is None else 1
        return 2 * (self.gls.trend.p + variances - self.loglik)

    def loglik_of(self, y: Vector, reml: bool) -> float:
        """Return the log-likelihood of this model, smoothed anew for another response."""
        solver, trend = self.gls.solver, Trend(self.gls.trend.basis, y)
        theta = smoothed(solver, trend, self.expand, self.df).theta
        return GLSFit(solver, theta, trend, False).loglik(reml)

    def predict(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        """Predict some complete rows."""
        check_estimable(self.trend, frame)
        wide = self.expand(frame, surface=not options.trend)
        return self._widened(self._predict(wide, replace(options, trend=False)), options)

    def _widened(self, predictive: Predictive, options: PredictOptions) -> Predictive:
        """Allow for the surface of a new field, which is taken to vary as much as this one's."""
        if predictive.scale is None or not (options.trend and options.noise):
            return predictive
        return replace(predictive, scale=np.sqrt(predictive.scale**2 + self._surface_variance))

    @cached_property
    def _surface_variance(self) -> float:
        return float(np.mean((self.residuals("raw") - (self.response - self.surface())) ** 2))

    def total(self, frame: ModelFrame, sums: Sums) -> Array:
        """Predict the summed columns, in which the model is linear, and add each unit's noise."""
        check_estimable(self.trend, frame)
        gls, wide, matrix = self.gls, self.expand(frame), sums.matrix
        sites = Sites({key: matrix @ block for key, block in wide.sites.blocks.items()})
        total = blup_at(gls, x := matrix @ wide.x, sites, PredictOptions(True, True, noise=False))[
            0
        ]
        squares = matrix.power(2) @ (np.ones(len(frame)) if sums.noise is None else sums.noise)
        variance = total.variance + gls.nugget * squares
        total.gradient[gls.structure.nugget_index] += squares
        df = gls.df(variance, total.gradient)
        found = None
        if sums.limits == "robust":
            parts = []
            for block in row_blocks(len(x), gls.trend.n, 1 << 23):
                each = csr_array(identity(len(x[block])))
                weights = self.predictor.summed_weights(x[block], sites.take(block), each)
                parts.append(limits.evidence(self.held_out, weights, matrix[block], sums.noise))
            found = limits.Evidence(*np.hstack(parts))
        return limits.columns(Predictive(total.mean, np.sqrt(variance), df), found, sums.level)

    def solved_anew(self, train: Indices, test: Indices, options: PredictOptions) -> Predictive:
        """Predict from the training rows alone; NaN where they cannot estimate the trend."""
        part, wide = self.on(train), self.expand(self.frame.take(test), not options.trend)
        known = np.flatnonzero(part.trend.estimable(wide.x))
        predictive = part._predict(wide.take(known), replace(options, trend=False))
        return Predictive.gather([(known, self._widened(predictive, options))], len(test))

    def on(self, rows: Indices) -> LinearFit:
        """Return the fit to some of the expanded rows, with the bases and variances held fixed."""
        wide = self.expand.frame.take(rows)
        solver = spline_solver(self.gls.structure, wide.sites)
        return LinearFit(wide, GLSFit(solver, self.gls.theta, Trend(wide.x, wide.y), False))

    def inference(self, test: str, means: bool = False) -> Inference:
        """Return the estimate of the formula's coefficients with the errors of a test."""
        return _Trailing(super().inference(test), self.gls.trend.p - self.trend.p)

    def summary_rows(self, test: str) -> SummaryRows:
        """Describe the surface and the tests."""
        method = "REML" if self.reml else "ML"
        facts = {
            "Effective df of the surface": f"{self.edf[COORDS]:.2f}",
            "Nugget": f"{self.gls.nugget:.5g}",
            "Tests": describe_tests(self.gls, test),
            "Log-likelihood": f"{self.loglik:.3f} by {method} (AIC {self.aic:.2f})",
        }
        notes = ["The fit did not converge."] * (not self.converged) + self.growth_notes()
        return SummaryRows(self.facts | facts, notes)

    def residuals(self, kind: str) -> Vector:
        """Return the residuals. The raw ones hold the whole surface, with its free columns."""
        return Fit.residuals(self, kind) if kind == "raw" else super().residuals(kind)

    def null(self, kind: str, order: Indices) -> Null:
        """Return what Moran's I is tested against. The surface counts as part of the mean."""
        if kind == "whitened":
            return nulls.whitened(self.gls, order, self.surface())
        return super().null(kind, order)


@dataclass(eq=False, kw_only=True)
class SelectedFit(SurfaceFit):
    """Least squares on eigenvectors, of which those at the positions `selected` were chosen."""

    selected: Indices

    def state(self) -> State:
        """Return the nugget and the choice."""
        return super().state() | {"selected": self.selected}

    @property
    def loglik(self) -> float:
        """The log-likelihood at the ML estimate of the nugget."""
        gls, trend = self.gls, self.gls.trend
        return GLSFit(gls.solver, gls.theta * trend.dof / trend.n, trend, False).loglik(reml=False)

    @property
    def untestable(self) -> str:
        """Why this fit has no valid p-values."""
        return (
            "There are no p-values: they would be too small, and the intervals are too narrow, "
            "since both ignore that the eigenvectors were chosen on these data. Use "
            "selection='random' or GLS for tests."
        )

    def holdout(self, train: Indices, test: Indices, options: PredictOptions) -> None:
        """Refuse the closed form, since the choice has seen the held-out rows."""

    def leave_one_out(self, options: PredictOptions) -> None:
        """Refuse it, as `holdout` does."""

    def summary_rows(self, test: str) -> SummaryRows:
        """Describe the filter."""
        facts, notes = super().summary_rows(test)
        return SummaryRows(facts | {"Tests": "classical"}, notes)

    def null(self, kind: str, order: Indices) -> Null:
        """Test only the raw residuals, since the choice leaves a pattern in the others."""
        return super().null(kind, order) if kind == "raw" else UNKNOWN


class _Trailing(Inference):
    """Tests of the formula's coefficients, which follow `skip` columns of the surface.

    The scaling is triangular, so they depend on the trailing standard coordinates alone.
    """

    def __init__(self, whole: Inference, skip: int) -> None:
        super().__init__(whole.scaling[skip:, skip:], whole.beta[skip:], whole.dof)
        self._whole, self._skip = whole, skip

    def differences(self, rows: Matrix, first: Indices, second: Indices | None) -> Estimates:
        return self._whole.differences(np.pad(rows, ((0, 0), (self._skip, 0))), first, second)

    def span_test(self, span: Matrix) -> tuple[float, int, float]:
        return self._whole.span_test(np.pad(span, ((self._skip, 0), (0, 0))))
