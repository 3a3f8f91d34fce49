"""The fit of a GLMM, and all that follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatreg._types import Array, Indices, Matrix, Seed, Vector
from spatreg.cov.reported import term_facts
from spatreg.cov.sites import Sites
from spatreg.data.columns import named_rows
from spatreg.data.frame import ModelFrame
from spatreg.data.precision import TRIALS
from spatreg.data.term_blocks import Spline
from spatreg.diagnostics.nulls import UNKNOWN, Null
from spatreg.errors import InputError, check_choice, warn
from spatreg.estimators.glmm import totals
from spatreg.estimators.glmm.estimation import offset_of, refitted_loglik
from spatreg.estimators.glmm.predictive import FamilyPredictive
from spatreg.estimators.glmm.residuals import (
    QuantileResiduals,
    held_out,
    null_of,
    quantile_residuals,
)
from spatreg.estimators.linear.checks import check_estimable, covariance_notes
from spatreg.estimators.linear.level_checks import check_new_levels
from spatreg.estimators.linear.smooths import smooth_edf, smooth_notes
from spatreg.families import Family
from spatreg.mixed.inference import KENWARD_ROGER, TESTS, Inference
from spatreg.mixed.laplace.posterior import Latent, Posterior, WorkingFit
from spatreg.mixed.laplace.wald import Wald
from spatreg.models.fit import Fit, State, SummaryRows, Sums
from spatreg.models.predictive import Predictive
from spatreg.solvers.choice import choose_solver
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.trend import Trend

#: Below this 1/θ, a negative binomial count has all but no clumps.
_NO_CLUMPS = 1e-4


def trials_of(frame: ModelFrame) -> Vector:
    """Return the trials of each row, which are 1 if the model reads none."""
    return frame.sites.blocks[TRIALS][:, 0] if TRIALS in frame.sites.blocks else np.ones(len(frame))


@dataclass(eq=False)
class GLMMFit(Fit):
    """What a GLMM has learnt.

    Attributes
    ----------
    frame : ModelFrame
    posterior : Posterior
    estimates : State
    splines : sequence of Spline
    doubts : sequence of str
        What the fit warned of.
    counts_successes : bool
        Whether a total sums a binomial's successes, rather than its shares.
    """

    frame: ModelFrame
    posterior: Posterior
    estimates: State
    splines: Sequence[Spline] = ()
    doubts: Sequence[str] = ()
    counts_successes: bool = True

    residual_kinds = ("raw", "quantile", "pearson", "loo")
    untestable = ""

    def state(self) -> State:
        """Return the parameters, and the linear predictor near their mode."""
        return self.estimates

    @property
    def gls(self) -> WorkingFit:
        """The Gaussian fit that has the same mode and curvature."""
        with blas_threads(len(self.frame)):
            return self.posterior.gls

    @cached_property
    def centred(self) -> WorkingFit:
        """The same fit, written so that its trend holds the smooths at their typical values."""
        gls, structure = self.gls, self.gls.structure
        typical = {spline.key: spline.typical for spline in self.splines if spline.typical.any()}
        if not typical:
            return gls
        if not np.allclose(self.trend.basis @ self.trend.basis.sum(axis=0), 1):
            raise InputError(
                "With a smooth, adjusted means need an intercept. Put it in the formula."
            )
        blocks, fitted = dict(gls.sites.blocks), gls.trend.y - gls.solution.residuals
        for t, term in enumerate(structure.terms):
            if (key := term.kernels[0].key) in typical:
                effects = structure.variance_of(gls.theta, t) * (gls.p_y @ blocks[key])
                blocks[key], fitted = blocks[key] - typical[key], fitted + typical[key] @ effects
        solver = choose_solver(structure, Sites(blocks, gls.sites.levels))
        return WorkingFit(solver, gls.theta, gls.trend, fitted)

    @cached_property
    def smooth_edf(self) -> dict[str, float]:
        """The effective degrees of freedom of each smooth."""
        with blas_threads(self.trend.n):
            return smooth_edf(self.gls, self.splines)

    @property
    def family(self) -> Family:
        """The family, with its estimated parameters."""
        return self.posterior.observations.family

    @property
    def trend(self) -> Trend:
        """The least-squares fit of the formula's columns."""
        return self.posterior.model.trend

    @property
    def reml(self) -> bool:
        """Whether the likelihood is that of REML."""
        return self.posterior.model.reml

    @property
    def loglik(self) -> float:
        """The log-likelihood of the data as they were observed."""
        return self.posterior.evaluation.observed_loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts the coefficients and all other parameters."""
        count = self.trend.p + self.posterior.model.structure.count + len(self.family.psi)
        return 2 * (count - self.loglik)

    def loglik_of(self, y: Vector, reml: bool) -> float:
        """Return the log-likelihood of this model, fitted anew to another response."""
        return refitted_loglik(replace(self.posterior.model, reml=reml), y)

    # Prediction

    def latent(self, frame: ModelFrame, options: PredictOptions, whole: bool = False) -> Latent:
        """Predict the linear predictor, with its offset."""
        check_estimable(self.trend, frame)
        check_new_levels(self.posterior.model.structure, frame)
        with blas_threads(max(self.trend.n, len(frame) // 25)):
            if options.trend:
                found = self.posterior.predict_trend(frame.x, frame.sites)
            else:
                found = self.posterior.predict(frame.x, frame.sites, options.df, whole)
        offset = offset_of(frame)
        return found._replace(mode=found.mode + offset, mean=found.mean + offset)

    def predict(self, frame: ModelFrame, options: PredictOptions) -> FamilyPredictive:
        """Predict some complete rows: a binomial's shares, or if held out its successes."""
        return self._predictive(frame, self.latent(frame, options), options)

    def _predictive(
        self, frame: ModelFrame, latent: Latent, options: PredictOptions
    ) -> FamilyPredictive:
        link, trials, nugget = (
            self.posterior.observations.link,
            trials_of(frame),
            self.posterior.nugget,
        )
        mean, variance, name = latent.mean, latent.variance, link.name
        if link.bounded:  # The error is carried to the natural link, where every value has a mean.
            with np.errstate(invalid="ignore", divide="ignore"):
                mean, variance = link.natural(mean), link.slope(mean) ** 2 * variance
            if (outside := ~np.isfinite(mean)).any():
                warn(
                    f"With link={name!r}, the trend gives no possible mean in "
                    f"{named_rows(frame.index, outside)}, so the prediction is NaN. Use the "
                    "default link.",
                    arguments=["link="],
                )
            mean, name = np.where(outside, np.nan, mean), self.family.links[0]
        result = FamilyPredictive(
            mean,
            df=latent.df,
            noise=np.full(len(frame), nugget),
            family=self.family,
            link_name=name,
            latent=mean,
            latent_variance=variance,
            trials=trials,
            unit=trials if options.measured else np.ones(len(frame)),
            observation=options.noise,
        )
        expected = replace(result.mixture, sd=np.sqrt(latent.averaged + nugget)).mean()
        result = replace(result, location=result.unit * expected)
        return result.with_se() if options.se else result

    def predict_held_out(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        """Predict in the units of the training response."""
        return self.predict(frame, replace(options, measured=True))

    def predict_link(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        """Predict the linear predictor by its mode."""
        latent = self.latent(frame, options, whole=True)
        variance = latent.variance + self.posterior.nugget * options.noise
        with np.errstate(divide="ignore", invalid="ignore"):
            df = (
                None
                if latent.df is None
                else latent.df * np.fmax(variance / latent.variance, 1) ** 2
            )
        return Predictive(latent.mode, np.sqrt(variance), df)

    def total(self, frame: ModelFrame, sums: Sums) -> Array:
        """Return the sums of new observations, with limits that trust the model."""
        options = PredictOptions(measured=self.counts_successes)
        latent = self.latent(frame, options)
        each, link = self._predictive(frame, latent, options), self.posterior.observations.link
        sd = np.sqrt(latent.variance) * (np.sign(link.slope(latent.mean)) if link.bounded else 1)
        with blas_threads(max(self.trend.n, len(frame) // 25)):
            return totals.total(self.posterior, frame.x, frame.sites, each, sums, sd)

    def sample(
        self, frame: ModelFrame, count: int, noise: bool, rng: np.random.Generator
    ) -> Matrix:
        """Return joint draws as columns; for the binomial, of shares."""
        latent, link = self.latent(frame, PredictOptions()), self.posterior.observations.link
        each = self._predictive(frame, latent, PredictOptions())
        errors = np.hstack([*self.posterior.errors(frame.x, frame.sites, noise, count, rng)])
        errors *= link.slope(latent.mean)[:, None] if link.bounded else 1.0
        eta, trials = (each.latent[:, None] + errors).ravel(), each.trials.repeat(count)
        sd = np.full(len(eta), 0.0 if noise else np.sqrt(self.posterior.nugget))
        known = ~np.isnan(eta)
        draws = replace(each.mixture, location=eta, sd=sd, n=trials).mean()
        if noise:
            draws[known] = self.family.draw(draws[known], trials[known], rng) / trials[known]
        return draws.reshape(errors.shape)

    # Tests

    @property
    def noise_variance(self) -> float:
        """The variance of an average row around its expected value."""
        trials = trials_of(self.frame)
        return float(np.mean(trials**2 * self.family.variance(self.surface() / trials, trials)))

    def inference(self, test: str, means: bool = False) -> Inference:
        """Return the estimate of the trend with the errors of a test."""
        check_choice("test", test, TESTS)
        gls = self.centred if means else self.gls
        if test == "residual":
            return Inference(gls.solution.scaling, gls.solution.beta, gls.trend.dof)
        with blas_threads(self.trend.n):
            root = self.posterior.root if test == KENWARD_ROGER and gls is self.gls else None
        own = None if root is None else root[len(root) - self.trend.p :]
        return Wald(self.posterior, gls, None if own is None else own @ own.T)

    def summary_rows(self, test: str) -> SummaryRows:
        """Describe the family, the covariance, the solver and the tests."""
        gls, model, structure = self.gls, self.posterior.model, self.gls.structure
        facts = {"Family": f"{self.family.name}, with the {model.observations.link_name} link"}
        facts |= {name.title(): f"{value:.5g}" for name, value in self.family.reported().items()}
        facts["Covariance"] = str(structure.covariance(gls.theta) or "none")
        if structure.noise.nugget != 0:
            facts["Nugget"] = f"{gls.nugget:.5g}"
        for t in (t for t, term in enumerate(structure.terms) if term.label not in self.smooth_edf):
            facts |= term_facts(structure, gls.theta, t)
        facts |= {f"Effective df of {name}": f"{df:.2f}" for name, df in self.smooth_edf.items()}
        facts["Solver"] = gls.solver.name
        whole = isinstance(tests := self.inference(test), Wald) and tests.covariance is not None
        facts["Standard errors"] = (
            "from Fisher's information"
            if model.plain
            else "from the Hessian in all parameters"
            if whole
            else "with the covariance held fixed"
        )
        known = "Student's t" if self.family.psi else "the normal distribution"
        df = "Satterthwaite's df" if gls.estimated else known
        facts["Tests"] = f"Wald, with {'n − p df' if test == 'residual' else df}"
        method = ("REML" if model.reml else "ML") + ", Laplace" * (not model.plain)
        facts["Log-likelihood"] = f"{self.loglik:.3f} by {method} (AIC {self.aic:.2f})"
        scale = f"Coefficients and variances are on the {model.observations.link_name} scale."
        unclumped = self.family.name == "negative_binomial" and self.family.psi[0] < _NO_CLUMPS
        return SummaryRows(
            facts,
            [
                *self.doubts,
                *["The dispersion is so large that this is in effect a Poisson fit."] * unclumped,
                *covariance_notes(gls),
                *smooth_notes(self.splines, self.smooth_edf),
                scale,
            ],
        )

    # Residuals

    def surface(self) -> Vector:
        """Return the response that is expected at the mode."""
        observations = self.posterior.observations
        return observations.trials * observations.mean(self.posterior.evaluation.mode.eta)

    def residuals(self, kind: str, random_state: Seed = 0) -> Vector:
        """Return the training rows' residuals."""
        y, trials = self.frame.y, trials_of(self.frame)
        if kind == "raw":
            return y - self.predict(self.frame, PredictOptions(trend=True, measured=True)).location
        if kind == "pearson":
            mean = self.surface() / trials
            return (y / trials - mean) / np.sqrt(self.family.variance(mean, trials) + 1e-300)
        with blas_threads(len(y)):
            if kind == "loo":
                return y - trials * held_out(self.posterior).mean()
            return self._quantile_residuals(random_state).values

    def _quantile_residuals(self, random_state: Seed = 0) -> QuantileResiduals:
        """Deal the draws in an order that neither the table's nor the levels' names change."""
        frame, trend = self.frame, self.posterior.model.origin
        rounded = np.round(trend / (np.abs(trend).max() or 1.0), 5)
        order = np.lexsort([*frame.x.T, *frame.sites.stacked().T[::-1], rounded, frame.y])
        return quantile_residuals(self.posterior, order, np.random.default_rng(random_state))

    def null(self, kind: str, order: Indices) -> Null:
        """Return what Moran's I of these residuals is tested against."""
        if kind != "quantile":
            return UNKNOWN
        return null_of(self.posterior, self._quantile_residuals(), order)
