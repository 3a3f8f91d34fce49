"""The Bayesian fit of a GLMM."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from spatreg._types import Array, Matrix
from spatreg.data.frame import ModelFrame
from spatreg.data.schema import Schema
from spatreg.errors import InputError
from spatreg.estimators.bayes.average import Average
from spatreg.estimators.bayes.blend import BlendPredictive
from spatreg.estimators.bayes.checks import MOST_LATENT_ROWS, MOST_ROWS, check_posterior, check_size
from spatreg.estimators.bayes.linear import mixed
from spatreg.estimators.bayes.marginals import Marginals, condensed, described, reported
from spatreg.estimators.glmm.fit import GLMMFit
from spatreg.estimators.glmm.residuals import held_out
from spatreg.estimators.linear.fit import LinearFit
from spatreg.families import Tweedie
from spatreg.mixed.bayes.latent import latent_posterior, parameters_of
from spatreg.mixed.bayes.prior import Prior
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.laplace.likelihood import Laplace
from spatreg.mixed.laplace.posterior import Posterior
from spatreg.models.fit import State, SummaryRows, Sums
from spatreg.models.predictive import Predictive
from spatreg.priors import PC
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.trend import Trend

#: The standard deviation on the link scale that the default prior takes to be unlikely.
_LARGE_SD = 3.0


@dataclass(eq=False)
class LatentNode(LinearFit):
    """The GLMM `fit` at one θ and ψ, and the linear fit that has its means on the link scale."""

    fit: GLMMFit = field(kw_only=True)


@dataclass(eq=False)
class BayesGLMMFit(Average[LatentNode], GLMMFit):
    """A GLMM that is averaged over θ and ψ. Its own `posterior` is at their medians."""

    integrated: State = field(kw_only=True)
    marginals: Marginals = field(kw_only=True)
    prior: str = field(kw_only=True)

    loglik = aic = np.nan
    reml = None  # type: ignore[assignment]

    @classmethod
    def of(cls, fit: GLMMFit, prior: PC | None, schema: Schema) -> "BayesGLMMFit":
        """Extend the fit at the medians, whose estimates are those of `integrated_latent`."""
        state, tweedie = fit.estimates, isinstance(fit.family, Tweedie)
        more = [(name, name if tweedie else "reciprocal") for name in fit.family.reported()]
        marginals = Marginals.of(state, fit.gls, schema, more)
        return cls(
            fit.frame,
            fit.posterior,
            state,
            fit.splines,
            [*fit.doubts, *check_posterior(marginals, state["integrated"])],
            integrated=state,
            marginals=marginals,
            prior=described(_prior_of(fit.posterior.model, prior)),
        )

    @property
    def trend(self) -> Trend:
        """The least-squares fit of the formula's columns."""
        return self.posterior.model.trend

    @property
    def _cells(self) -> int:
        return 3 * self._cells_of(self.gls)

    def _node(self, number: int) -> LatentNode:
        centre = self.posterior
        posterior = Posterior(
            centre.model, centre.x, self.integrated["nodes"][number], centre.start
        )
        working = posterior.gls
        working.estimated = False
        trend = Trend(centre.x, working.trend.y + posterior.skew)
        shifted = GLSFit(working.solver, working.theta, trend, False)
        shifted.factor = working.factor
        fit = GLMMFit(self.frame, posterior, {}, self.splines, (), self.counts_successes)
        return LatentNode(self.frame, shifted, True, None, splines=self.splines, fit=fit)

    def predict(self, frame: ModelFrame, options: PredictOptions) -> BlendPredictive:
        """Predict some complete rows."""
        own = replace(options, df=False)
        found = self.each(lambda node: (node.fit.predict(frame, own), node.fit.posterior.nugget))
        parts, nuggets = zip(*found, strict=True)
        return BlendPredictive.of(self.weights, parts, np.array(nuggets), self.family)

    def predict_link(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        """Predict the linear predictor by its posterior mean."""

        def at(node: LatentNode) -> Predictive:
            latent = node.fit.latent(frame, replace(options, df=False))
            nugget = node.fit.posterior.nugget * options.noise
            return Predictive(latent.mean, np.sqrt(latent.variance + nugget))

        return mixed(self.weights, self.each(at), options)

    def total(self, frame: ModelFrame, sums: Sums) -> Array:
        """Return the sums of new observations, with the limits of their posterior."""
        parts = self.each(lambda node: node.fit.total(frame, sums))
        result, ends = self._mixed_totals(parts, sums.level), np.array(parts)[..., 2:]
        whole = (ends == np.round(ends)).all(axis=0)
        result[:, 2:] = np.where(whole, np.round(result[:, 2:]), result[:, 2:])
        return result

    def sample(
        self, frame: ModelFrame, count: int, noise: bool, rng: np.random.Generator
    ) -> Matrix:
        """Return joint draws as columns; for the binomial, of shares."""
        return self._drawn(lambda node, own: node.fit.sample(frame, own, noise, rng), count, rng)

    def _log_densities(self) -> Matrix:
        y = self.posterior.observations.y

        def at(node: LatentNode) -> Array:
            others, logs = held_out(node.fit.posterior), np.full(len(y), np.nan)
            known = ~np.isnan(others.location)
            logs[known] = np.log(np.maximum(others.take(known).density(y[known]), 1e-300))
            return logs

        return np.column_stack(self.each(at))

    def summary_rows(self, test: str) -> SummaryRows:
        """Describe the family, the prior and the posterior."""
        gls, link = self.gls, self.posterior.observations.link_name
        facts = {
            "Family": f"{self.family.name}, with the {link} link",
            "Covariance": str(gls.structure.covariance(gls.theta) or "none"),
        }
        if gls.structure.noise.nugget:
            facts["Nugget"] = f"{gls.nugget:.5g}"
        facts["Solver"] = gls.solver.name
        return self._summary_rows(facts, [f"Coefficients and variances are on the {link} scale."])


def _prior_of(model: Laplace, given: PC | None) -> Prior:
    return Prior(model.structure, model.solver.sites, given or PC(), _LARGE_SD)


def integrated_latent(given: PC | None, model: Laplace, plain: Laplace) -> State:
    """Integrate over θ and ψ, and return the result with their medians as the estimates."""
    structure, family, rows = model.structure, model.observations.family, model.trend.n
    check_size(
        structure, rows, MOST_LATENT_ROWS if structure.fields else MOST_ROWS, len(family.psi)
    )
    model = replace(model, solver=model.solver.near(structure.first_guess()))
    prior = _prior_of(model, given)
    try:
        sample, eta = latent_posterior(model, prior)
    except np.linalg.LinAlgError:
        raise InputError(
            "No value that the prior allows gives a fit. Check the prior's sd, which is on the "
            "scale of the link, or simplify the model."
        ) from None

    def read(parameters: Matrix) -> Matrix:
        theta, psi = np.split(parameters, [structure.size], axis=1)
        shown = [[*family.at(own).reported().values()] for own in psi] if family.psi else psi
        return np.c_[reported(structure, theta), shown]

    state = condensed(sample, structure, partial(parameters_of, model, prior), read, rows, most=20)
    theta, psi, _ = model.split(state["centre"])
    estimates = {"theta": structure.values(theta), "psi": psi, "eta": eta, "restrained": False}
    return state | estimates | {"converged": True, "integrated": sample.converged}
