"""The Bayesian fit of GLS and of the spatial linear model."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.structure import Structure
from spatreg.data.frame import ModelFrame
from spatreg.data.schema import Schema
from spatreg.errors import InputError
from spatreg.estimators.bayes.average import Average
from spatreg.estimators.bayes.checks import MOST_ROWS, check_posterior, check_size, refusal
from spatreg.estimators.bayes.marginals import Marginals, condensed, described, reported
from spatreg.estimators.linear import area_totals, totals
from spatreg.estimators.linear.fit import LinearFit
from spatreg.mixed.bayes.gaussian import gaussian_posterior
from spatreg.mixed.bayes.mixture import NormalMixture
from spatreg.mixed.bayes.prior import Prior
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.kriging import Blup
from spatreg.mixed.reml import estimate
from spatreg.models.fit import State, SummaryRows, Sums
from spatreg.models.predictive import Predictive
from spatreg.models.transforms import TRANSFORMS, Log
from spatreg.priors import PC
from spatreg.solvers.choice import choose_solver
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.solver import Solver
from spatreg.solvers.trend import Trend

#: The default prior takes so many standard deviations of the residuals to be unlikely.
_LARGE_SD = 5.0


@dataclass(frozen=True, kw_only=True)
class MixturePredictive(Predictive):
    """A mixture of normal distributions, whose mean is `location` and whose sd is `scale`.

    Attributes
    ----------
    weights : tuple of k floats
    shifts, sds : ndarray of shape (m, k)
        Each part's mean less `location`, and its standard deviation.
    """

    weights: tuple[float, ...]
    shifts: Matrix
    sds: Matrix

    def between(self, low: Vector, high: Vector) -> Vector:
        """Return the chance of lying between two values on the fitted scale."""
        ends = np.array([low, high])[..., None] - self.location[:, None] - self.shifts
        scores = ends / np.maximum(self.sds, 1e-150)
        below = ndtr(np.where(scores[0] > 0, -scores, scores))  # The lower tail keeps its digits.
        return np.abs(below[1] - below[0]) @ self.weights

    def quantile(self, share: float) -> Array:
        """Return the value, in the response's units, that has this share of chance below it."""
        if self.errors is not None:  # Limits that were calibrated on held-out errors.
            return super().quantile(share)
        parts = NormalMixture(np.array(self.weights), self.shifts, self.sds)
        value = self.location + parts.quantile(share)
        if self.transform is None:
            return value
        return TRANSFORMS[self.transform].back(value, self.noise)


def mixed(weights: Vector, parts: Sequence[Predictive], options: PredictOptions) -> Predictive:
    """Average the predictions at each θ. Without `options.df` the result is taken as normal."""
    transform, means = parts[0].transform, np.column_stack([part.location for part in parts])
    noise = np.column_stack([np.broadcast_to(part.noise, len(means)) for part in parts])
    if transform is not None and isinstance(TRANSFORMS[transform], Log):
        means, noise = means + noise / 2, 0 * noise  # A mean over noise is a shift of the log.
    usual = Predictive(means @ weights, transform=transform, noise=noise @ weights)
    if transform is not None:
        usual = replace(usual, mean=np.column_stack([p.prediction for p in parts]) @ weights)
    if not options.se:
        return usual
    fitted = NormalMixture(weights, means, np.transpose(np.array([part.scale for part in parts])))
    usual = replace(usual, scale=fitted.sd)
    if transform is not None:
        own = NormalMixture.of(weights, [(part.prediction, part.se) for part in parts])
        usual = replace(usual, slope=own.sd / np.where(fitted.sd > 0, fitted.sd, np.inf))
    if not options.df:
        return usual
    shifts = means - usual.location[:, None]
    return MixturePredictive(**vars(usual), weights=tuple(weights), shifts=shifts, sds=fitted.sds)


class Node(LinearFit):
    """The fit at one θ. A back-transform gives the posterior mean, and not an unbiased estimate."""

    def _predictive(
        self, blup: Blup, options: PredictOptions, df: Vector | None = None
    ) -> Predictive:
        return super()._predictive(blup._replace(shortfall=blup.variance), options, df)

    @property
    def _corrects_by_fold(self) -> bool:
        return False

    def total(self, frame: ModelFrame, sums: Sums) -> Array:
        """Return the sums of new observations, with limits that trust the model."""
        if self.transform is None:
            return super().total(frame, sums._replace(limits="model"))
        each = self.predict(frame, PredictOptions(se=True))
        noise = np.ones(len(frame)) if sums.noise is None else sums.noise
        units = totals.Units(self.predictor, self.columns(frame), frame.sites, noise)
        return area_totals.by_moments(units, each, sums, None, unbiased=False)


@dataclass(eq=False)
class BayesFit(Average[Node], LinearFit):
    """A linear fit that is averaged over θ. Its own `gls` is at the posterior medians."""

    integrated: State = field(kw_only=True)
    marginals: Marginals = field(kw_only=True)
    prior: str = field(kw_only=True)
    doubts: Sequence[str] = field(kw_only=True)

    loglik = aic = np.nan
    correction = None

    @property
    def trend(self) -> Trend:
        """The least-squares fit of the formula's columns."""
        return self.gls.trend

    @property
    def _cells(self) -> int:
        return self._cells_of(self.gls)

    def _node(self, number: int) -> Node:
        gls = GLSFit(self.gls.solver, self.integrated["nodes"][number], self.trend, False)
        kept = {name: getattr(self, name) for name in ("solver", "neighbors", "splines", "derived")}
        return Node(
            self.frame, gls, True, None, self.kriges, self.transform, uncorrected=True, **kept
        )

    def predict(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        """Predict some complete rows."""
        self._check(frame)
        own = self._for_nodes(options)
        return mixed(self.weights, self.each(lambda node: node._predict(frame, own)), options)

    def _for_nodes(self, options: PredictOptions) -> PredictOptions:
        return replace(options, se=options.se or self.transform is not None, df=False)

    def holdout(self, train: Indices, test: Indices, options: PredictOptions) -> Predictive | None:
        """Predict some training rows from others, with the posterior of θ held fixed."""
        own = self._for_nodes(options)
        return self._joined(self.each(lambda node: node.holdout(train, test, own)), options)

    def leave_one_out(self, options: PredictOptions) -> Predictive | None:
        """Predict every row from all the others, with the posterior of θ held fixed."""
        own = self._for_nodes(options)
        return self._joined(self.each(lambda node: node.leave_one_out(own)), options)

    def _joined(self, parts: list[Predictive | None], options: PredictOptions) -> Predictive | None:
        found = [part for part in parts if part is not None]
        return mixed(self.weights, found, options) if len(found) == len(parts) else None

    def total(self, frame: ModelFrame, sums: Sums) -> Array:
        """Return the sums of new observations, with the limits of their posterior."""
        return self._mixed_totals(self.each(lambda node: node.total(frame, sums)), sums.level)

    def sample(
        self, frame: ModelFrame, count: int, noise: bool, rng: np.random.Generator
    ) -> Matrix:
        """Return joint draws as columns, in the response's units."""
        return self._drawn(lambda node, own: node.sample(frame, own, noise, rng), count, rng)

    def _log_densities(self) -> Matrix:
        errors, variances = np.transpose(self.each(lambda node: node.held_out[:2]), (1, 2, 0))
        logs = -(errors**2 / variances + np.log(2 * np.pi * variances)) / 2
        if self.transform is None:
            return logs
        # The density is that of the response itself. At zero the root has none, so that is left.
        transform = TRANSFORMS[self.transform]
        slopes = transform.slope(self.response, np.zeros(len(logs)))
        slopes = slopes * (1.0 if self.frame.offset is None else np.exp(self.frame.offset))
        return logs - np.log(np.where(slopes > 0, slopes, 1.0))[:, None]

    def surface(self) -> Vector:
        """Return the posterior mean of the response less its noise."""
        return self.weights @ self.each(LinearFit.surface)

    def residuals(self, kind: str) -> Vector:
        """Return the posterior means of the residuals; whitened ones are at the medians of θ."""
        if kind == "whitened":
            return super().residuals(kind)
        return self.weights @ self.each(lambda node: node.residuals(kind))

    def summary_rows(self, test: str) -> SummaryRows:
        """Describe the prior and the posterior."""
        facts, _ = LinearFit.summary_rows(self, test)
        shown = ("Covariance", "Variance function", "Unequal", "Effective", "Solver")
        facts = {name: text for name, text in facts.items() if name.startswith(shown)}
        if self.gls.structure.noise.nugget:
            facts["Nugget"] = f"{self.gls.nugget:.5g}"
        scale = f"Coefficients and variances are on the {self.transform} scale."
        return self._summary_rows(facts, self.growth_notes() + [scale] * bool(self.transform))


def check_arguments(covariance: object, separate: bool, follows_trend: bool) -> None:
    """Refuse the settings of GLS that have no Bayesian form."""
    if isinstance(covariance, str) and covariance == "auto":
        raise refusal(
            "covariance='auto', which chooses by AIC", "Name a family and compare by WAIC"
        )
    if separate:
        raise refusal("separate=True", "Fit each level on its own")
    if follows_trend:
        raise refusal("a variance that follows the fitted trend", "Let it follow a column")


def fit_bayes(
    frame: ModelFrame,
    trend: Trend,
    structure: Structure,
    state: State,
    schema: Schema,
    prior: PC | None,
    solver: str,
    neighbors: int,
    progress: bool,
) -> BayesFit:
    """Integrate over the covariance parameters, unless `state` holds the result."""
    check_size(structure, trend.n, MOST_ROWS)
    if trend.exact and structure.size:
        raise InputError(
            "The trend fits the response exactly, as it does a constant one, so there is no "
            "variance to have a posterior. Check the response, or drop predictors."
        )
    chosen = choose_solver(structure, frame.sites, solver, neighbors)
    spread = trend.variance**0.5 if trend.dof else 1.0
    scaled = Prior(structure, frame.sites, prior or PC(), _LARGE_SD * spread)
    state = state or _integrated(chosen, trend, scaled, progress)
    gls = GLSFit(chosen, state["centre"], trend, False)
    marginals = Marginals.of(state, gls, schema)
    return BayesFit(
        frame,
        gls,
        state["converged"],
        None,
        solver="vecchia" if chosen.name == "vecchia" else "exact",
        neighbors=neighbors,
        integrated=state,
        marginals=marginals,
        prior=described(scaled),
        doubts=check_posterior(marginals, state["converged"]),
    )


def _integrated(solver: Solver, trend: Trend, prior: Prior, progress: bool) -> State:
    structure = solver.structure
    solver.check_size()
    near = estimate(solver, trend).theta if solver.name == "vecchia" else structure.first_guess()
    try:
        with _counter(progress) as tick:
            sample = gaussian_posterior(solver.likelihood(trend, True, near), prior, trend, tick)
    except np.linalg.LinAlgError:
        raise InputError(
            "The covariance is singular for every trial value. Let the nugget be estimated "
            "(nugget=None) or fix it above 0.",
            arguments=["nugget="],
        ) from None
    return condensed(sample, structure, prior.theta, partial(reported, structure), trend.n)


@contextmanager
def _counter(progress: bool) -> Iterator[Callable[[], object]]:
    if not progress:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="likelihood", unit=" evaluations") as bar:
        yield bar.update
