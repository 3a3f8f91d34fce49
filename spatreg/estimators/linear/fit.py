"""The fit of a linear model: a trend and a covariance, and all that follows from them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.random import RIDGE
from spatreg.cov.reported import term_facts
from spatreg.cov.sites import Sites
from spatreg.cov.starts import guesses
from spatreg.data.frame import ModelFrame
from spatreg.data.term_blocks import Spline
from spatreg.diagnostics.nulls import UNKNOWN, Null
from spatreg.diagnostics.spread import growth_notes
from spatreg.errors import InputError, check_choice
from spatreg.estimators.linear import area_totals, held_out, nulls, totals
from spatreg.estimators.linear.checks import (
    check_estimable,
    check_levels_have_variances,
    covariance_notes,
    level_notes,
)
from spatreg.estimators.linear.level_checks import check_new_levels
from spatreg.estimators.linear.separate import check_levels_have_fields, covariance_facts
from spatreg.estimators.linear.smooths import smooth_edf, smooth_notes
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.holdout import Fold, Holdout
from spatreg.mixed.inference import TESTS, Inference, describe_tests, inference_for
from spatreg.mixed.kriging import Blup, GlobalKriging, Predictor, predict_trend, ridge_terms
from spatreg.mixed.reml import estimate
from spatreg.models import limits
from spatreg.models.correction import Correction, floor_of, is_gaussian
from spatreg.models.fit import Fit, State, SummaryRows, Sums
from spatreg.models.predictive import Predictive
from spatreg.models.transforms import TRANSFORMS
from spatreg.solvers.choice import choose_solver
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.trend import Trend

#: Up to this many rows, a fold in closed form fits its own correction of a back-transform. Beyond,
#: the correction's few numbers are held fixed, as those of the covariance are.
_CORRECTED_BY_FOLD = 1000
_MOST_DERIVATIVES = 1 << 24


@dataclass(eq=False)
class LinearFit(Fit):
    """What OLS, GLS, the spatial linear model, kriging and the smooths have learnt.

    Attributes
    ----------
    frame : ModelFrame
    gls : GLSFit
        Of the response less `offset`, on the scale of `transform`.
    converged : bool
    reml : bool or None
        Whether the likelihood is that of REML, or of ML; None if the fit maximised none.
    kriges : bool
        Whether a prediction adds the field and the random effects to the trend.
    transform : str or None
    offset : float
        A known mean.
    solver, neighbors
        How to solve a part of the rows.
    candidates : sequence of State
        Those of all the fits, if this one was chosen among several.
    variance : Power, ByLevel or None
        The fitted variance function, for the summary.
    variance_trend, derived
        If the variance follows the trend: its coefficients, and what makes its block for new rows.
    splines : sequence of Spline
        The smooths of the formula.
    uncorrected : bool
        Whether the usual back-transform is kept whatever the errors, as in the first release.
    """

    frame: ModelFrame
    gls: GLSFit
    converged: bool = True
    reml: bool | None = True
    kriges: bool = True
    transform: str | None = None
    offset: float = 0.0
    solver: str = "auto"
    neighbors: int = 30
    candidates: Sequence[State] = ()
    variance: object = None
    variance_trend: Vector | None = None
    derived: Mapping[Hashable, Callable[[ModelFrame], Matrix]] = field(default_factory=dict)
    splines: Sequence[Spline] = ()
    uncorrected: bool = False

    residual_kinds = ("raw", "whitened", "loo")

    def state(self) -> State:
        """Return the covariance parameters by name."""
        if self.candidates:
            return {"candidates": list(self.candidates)}
        state = {"theta": self.gls.structure.values(self.gls.theta), "converged": self.converged}
        state |= {"guesses": found} if (found := guesses(self.gls.structure.terms)) else {}
        if self.uncorrected:
            state["uncorrected"] = True
        return state if self.variance_trend is None else state | {"trend": self.variance_trend}

    @property
    def trend(self) -> Trend:
        """The least-squares fit of the formula's columns."""
        return self.gls.trend

    @property
    def loglik(self) -> float:
        """The log-likelihood."""
        return self.gls.loglik(bool(self.reml))

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts the coefficients and the covariance parameters."""
        return 2 * (self.gls.trend.p + self.gls.structure.count - self.loglik)

    @cached_property
    def smooth_edf(self) -> dict[str, float]:
        """The effective degrees of freedom of each smooth."""
        with blas_threads(self.trend.n):
            return smooth_edf(self.gls, self.splines)

    def loglik_of(self, y: Vector, reml: bool) -> float:
        """Return the log-likelihood of this model, fitted anew to another response."""
        solver, trend = self.gls.solver, Trend(self.gls.trend.basis, y)
        return GLSFit(solver, estimate(solver, trend, reml).theta, trend, False).loglik(reml)

    # Prediction

    @cached_property
    def predictor(self) -> Predictor:
        """What kriges new sites."""
        return GlobalKriging(self.gls)

    def columns(self, frame: ModelFrame) -> Matrix:
        """Return the columns of the trend, which a known mean has none of."""
        return frame.x[:, : len(self.gls.trend.to_basis)]

    def predict(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        """Predict some complete rows."""
        self._check(frame)
        return self._predict(frame, options)

    def _check(self, frame: ModelFrame) -> None:
        check_estimable(self.trend, frame)
        check_levels_have_variances(self.gls.structure, frame)
        check_levels_have_fields(self.gls.structure, frame)
        check_new_levels(self.gls.structure, frame)

    def _predict(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        gls, x = self.gls, self.columns(frame)
        needed = replace(
            options, se=options.se or self.transform is not None, df=options.df and gls.estimated
        )
        with blas_threads(max(gls.trend.n, len(frame) // 25)):
            blup = self._blup(x, frame.sites, needed)
            df = gls.df(blup.variance, blup.gradient) if needed.df else None
        usual = self._predictive(blup, options, df)
        if self.transform is None:
            return usual
        if not options.noise:
            usual = replace(usual, noise=gls.structure.noise_variances(gls.theta, frame.sites)[0])
        return self._corrected(usual, options)

    def _blup(self, x: Matrix, sites: Sites, options: PredictOptions) -> Blup:
        """Predict in halves while the derivatives, for each parameter and column, are too many."""
        cells = options.df * len(x) * self.gls.structure.size * self.trend.p
        if cells > _MOST_DERIVATIVES and (middle := len(x) // 2):
            halves = slice(middle), slice(middle, None)
            parts = (self._blup(x[rows], sites.take(rows), options) for rows in halves)
            return Blup._make(map(np.hstack, zip(*parts, strict=True)))
        if options.trend or not self.kriges:
            return predict_trend(self.gls, x, sites, options, same_field=not options.trend)
        return self.predictor.predict(x, sites, options)

    def _predictive(
        self, blup: Blup, options: PredictOptions, df: Vector | None = None
    ) -> Predictive:
        return Predictive(
            blup.mean + self.offset,
            np.sqrt(blup.variance) if options.se else None,
            df,
            self.transform,
            blup.shortfall if self.transform else None,
            floor=self._floor,
        )

    def total(self, frame: ModelFrame, sums: Sums) -> Array:
        """Return the sums of new observations."""
        self._check(frame)
        units = totals.Units(self.predictor, self.columns(frame), frame.sites, sums.noise)
        with blas_threads(max(self.trend.n, len(frame) // 25)):
            held = self.held_out if sums.limits == "robust" else None
            if self.transform is None:
                total, found = totals.linear(units, sums.matrix, self.offset, held)
                return limits.columns(total, found, sums.level)
            each = self._predict(frame, PredictOptions(se=True))
            if self.correction is None:
                errors = totals.transformed if sums.noise is None else area_totals.by_moments
                return errors(units, each, sums, held)
            return totals.corrected(units, each, sums, self.correction, self._loo(), self.frame.y)

    def sample(
        self, frame: ModelFrame, count: int, noise: bool, rng: np.random.Generator
    ) -> Matrix:
        """Return joint draws as columns, in the response's units."""
        each = self.predict(frame, PredictOptions(se=self.correction is not None, noise=noise))
        units = totals.Units(self.predictor, self.columns(frame), frame.sites)
        errors = np.hstack([*units.errors(noise, count, rng)])
        if self.correction is not None:
            return self.correction.draws(each, errors)
        draws = each.location[:, None] + errors
        if self.transform is None:
            return draws
        draws = TRANSFORMS[self.transform].of_draw(draws, np.reshape(each.noise, (-1, 1)))
        return np.maximum(draws, each.floor)

    # The way back from a transform

    @cached_property
    def correction(self) -> Correction | None:
        """What mends the back-transform; None if there is none, or if the usual one holds."""
        if self.transform is None or self.uncorrected:
            return None
        if is_gaussian(self.frame.y, loo := self._loo()):
            return None
        return Correction.of(self.frame.y, loo)

    @cached_property
    def _trend_correction(self) -> Correction | None:
        if self.correction is None or ridge_terms(self.gls):
            return self.correction
        return Correction.of(self.frame.y, self._loo(trend=True))

    @cached_property
    def _floor(self) -> float:
        if self.transform is None or self.uncorrected:
            return -np.inf
        return floor_of(self.frame.y, self.transform)

    @property
    def _corrects_by_fold(self) -> bool:
        return self.transform is not None and self.trend.n <= _CORRECTED_BY_FOLD

    def _corrected(self, usual: Predictive, options: PredictOptions) -> Predictive:
        correction = self._trend_correction if options.trend else self.correction
        return usual if correction is None else correction.applied(usual)

    # Held-out rows

    def _loo(self, trend: bool = False) -> Predictive:
        """Predict each row from the others, with no correction; NaN where the trend needs it."""
        with blas_threads(self.trend.n):
            each = self.closed_form.each
        return self._predictive(each.new_field if trend else each.blup, PredictOptions(se=True))

    @cached_property
    def held_out(self) -> limits.HeldOut:
        """The leave-one-out errors on the fitted scale, with the covariance held fixed."""
        with blas_threads(self.trend.n):
            blup = self.closed_form.each.blup
        return limits.HeldOut(self.gls.trend.y - blup.mean, blup.variance, self.gls.noise)

    def growth_notes(self) -> list[str]:
        """Return a note for the summary if the held-out errors grow with the prediction."""
        if self.trend.exact:
            return []
        errors, variances, _ = self.held_out
        y = self.gls.trend.y
        return growth_notes(y, y - errors, np.sqrt(variances))

    @cached_property
    def closed_form(self) -> Holdout:
        """What leaves rows out without another factorisation."""
        return Holdout(self.gls)

    def holdout(self, train: Indices, test: Indices, options: PredictOptions) -> Predictive | None:
        """Predict some training rows from others, with the covariance held fixed."""
        outside = np.ones(self.trend.n, dtype=bool)
        outside[train] = False
        left_out, fold = np.flatnonzero(outside), None
        disjoint = len(left_out) + len(train) == len(outside) and outside[test].all()
        if disjoint and len(left_out) <= self.gls.solver.largest_block and self._is_closed(options):
            with blas_threads(self.trend.n) if len(left_out) > 1 else nullcontext():
                fold = self.closed_form.fold(left_out, test)
        if fold is None:
            return self.solved_anew(train, test, options)
        usual = self._from_fold(fold, len(train), options)
        if not self._corrects_by_fold:
            return self._corrected(usual, options)
        kept, blup = held_out.without(self.closed_form, left_out)
        y, loo = self.frame.y[kept], self._predictive(blup, PredictOptions(se=True))
        usual, loo = (replace(p, floor=floor_of(y, str(self.transform))) for p in (usual, loo))
        return usual if is_gaussian(y, loo) else Correction.of(y, loo).applied(usual)

    def leave_one_out(self, options: PredictOptions) -> Predictive | None:
        """Predict every row from all the others."""
        if self._corrects_by_fold or not self._is_closed(options):
            return None
        if (fold := self.closed_form.singly(slice(None))) is None:
            return None
        return self._corrected(self._from_fold(fold, self.trend.n - 1, options), options)

    def _is_closed(self, options: PredictOptions) -> bool:
        """Tell whether the closed form serves. Its trend lacks the effects of ridge columns."""
        if options.trend and self._corrects_by_fold:
            return False
        return options.noise and ((self.kriges and not options.trend) or not ridge_terms(self.gls))

    def _from_fold(self, fold: Fold, kept: int, options: PredictOptions) -> Predictive:
        blup = fold.new_field if options.trend else fold.blup if self.kriges else fold.same_field
        return self._predictive(blup, options)

    def solved_anew(self, train: Indices, test: Indices, options: PredictOptions) -> Predictive:
        """Predict from the training rows alone; NaN where they cannot estimate the trend."""
        part, frame = self.on(train), self.frame.take(test)
        known = np.flatnonzero(part.trend.estimable(part.columns(frame)))
        return Predictive.gather([(known, part._predict(frame.take(known), options))], len(test))

    def on(self, rows: Indices) -> "LinearFit":
        """Return the fit to some of the rows, with the covariance held fixed."""
        frame = self.frame.take(rows)
        trend = Trend(self.columns(frame), self.gls.trend.y[rows])
        return replace(self, frame=frame, gls=self._solved(frame.sites, trend, estimated=False))

    def _solved(self, sites: Sites, trend: Trend, estimated: bool) -> GLSFit:
        solver = choose_solver(self.gls.structure, sites, self.solver, self.neighbors)
        return GLSFit(solver, self.gls.theta, trend, estimated)

    # Tests

    @property
    def untestable(self) -> str:
        """Why this fit has no valid p-values; empty if it has."""
        return ""

    @property
    def unknown_level(self) -> bool:
        """Whether a spatial pattern is so smooth that it leaves the level of all means in doubt."""
        return bool(level_notes(self.gls))

    @property
    def noise_variance(self) -> float:
        """The variance of the independent error of an average row."""
        return float(self.gls.noise.mean())

    def inference(self, test: str, means: bool = False) -> Inference:
        """Return the estimate of the trend with the errors of a test."""
        check_choice("test", test, TESTS)
        return inference_for(self.centred if means else self.gls, test)

    @cached_property
    def centred(self) -> GLSFit:
        """The same fit, written so that its trend holds where adjusted means are taken.

        The effects of ridge columns at their means and of smooths at their typical values, and the
        doubt about them, then belong to the intercept.
        """
        basis, blocks = self.trend.basis, dict(self.gls.sites.blocks)
        typical = {spline.key: spline.typical for spline in self.splines if spline.typical.any()}
        typical |= {RIDGE: blocks[RIDGE].mean(axis=0)} if RIDGE in blocks else {}
        if not typical:
            return self.gls
        if not np.allclose(basis @ basis.sum(axis=0), 1):
            raise InputError(
                f"With {'ridge' if RIDGE in blocks else 'a smooth'}, adjusted means need an "
                "intercept. Put it in the formula."
            )
        blocks |= {key: blocks[key] - row for key, row in typical.items()}
        return self._solved(Sites(blocks), self.trend, self.gls.estimated)

    def summary_rows(self, test: str) -> SummaryRows:
        """Describe the covariance, the solver and the tests."""
        gls, structure = self.gls, self.gls.structure
        facts = covariance_facts(gls)
        if self.variance is not None:
            facts["Variance function"] = repr(self.variance)
        if unequal := [key for key in structure.noise.keys if key != structure.noise.by]:
            facts["Unequal errors by"] = " and ".join(map(str, unequal))
        smooths = self.smooth_edf
        for t in (t for t, term in enumerate(structure.terms) if term.label not in smooths):
            facts |= term_facts(structure, gls.theta, t)
        facts |= {f"Effective df of {name}": f"{df:.2f}" for name, df in smooths.items()}
        neighbors = f" ({self.neighbors} neighbours)" * (gls.solver.name == "vecchia")
        facts["Solver"] = gls.solver.name + neighbors
        facts["Tests"] = describe_tests(gls, test)
        if self.reml is not None:
            method = "REML" if self.reml else "ML"
            facts["Log-likelihood"] = f"{self.loglik:.3f} by {method} (AIC {self.aic:.2f})"
        notes = (
            ["The fit did not converge."] * (not self.converged)
            + covariance_notes(gls)
            + smooth_notes(self.splines, self.smooth_edf)
            + self.growth_notes()
        )
        if self.transform is not None:
            notes.append(f"Coefficients and variances are on the {self.transform} scale.")
        if self.correction is not None:
            notes.append(
                "The errors are not Gaussian on that scale, so predictions are scaled to agree "
                "with the observed values."
            )
        return SummaryRows(facts, notes)

    # Residuals

    @property
    def response(self) -> Vector:
        """The response, on the scale on which the model is fitted."""
        return self.gls.trend.y + self.offset

    def surface(self) -> Vector:
        """Return the response less the predicted noise, NPy."""
        return self.response - self.gls.noise * self.gls.p_y

    def residuals(self, kind: str) -> Vector:
        """Return the residuals from the trend, as they are, whitened, or with each row left out."""
        gls = self.gls
        if kind == "loo":
            return self.closed_form.errors(trend_only=not self.kriges)
        if kind == "whitened":
            return gls.decorrelated[:, -1]
        return super().residuals(kind) if ridge_terms(gls) else gls.solution.residuals

    def residual_basis(self, kind: str) -> Matrix | None:
        """Return an orthonormal basis of the trend, whitened if the residuals are."""
        if kind == "whitened":
            return np.linalg.qr(self.gls.decorrelated[:, :-1])[0]
        return self.trend.basis if kind == "raw" else None

    def null(self, kind: str, order: Indices) -> Null:
        """Return what Moran's I of these residuals is tested against."""
        gls = self.gls
        if kind == "raw":
            return nulls.least_squares(gls, self.trend.basis, self.residuals(kind))
        if kind == "whitened":
            return nulls.whitened(gls, order)
        if not gls.structure.terms or not (self.kriges or ridge_terms(gls)):
            return nulls.least_squares(gls, gls.trend.basis, gls.trend.y)
        return UNKNOWN
