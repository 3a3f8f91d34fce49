"""What the likelihood-ratio test needs to know of two GLMMs."""

from collections.abc import Iterator

import numpy as np

from spatreg._types import Indices
from spatreg.cov.noise import KNOWN
from spatreg.cov.sites import Pairs
from spatreg.errors import InputError
from spatreg.estimators.glmm.fit import GLMMFit
from spatreg.families import NegativeBinomial, Poisson
from spatreg.mixed.nesting import Nesting, nesting


def nesting_of(small: GLMMFit, large: GLMMFit, rows: Indices | None) -> Nesting:
    """Place one fit within another. The Poisson is a negative binomial with a spread of zero."""
    inner, outer = small.posterior.observations, large.posterior.observations
    widened = isinstance(inner.family, Poisson) and isinstance(outer.family, NegativeBinomial)
    if inner.link_name != outer.link_name or not (
        widened or inner.family.name == outer.family.name
    ):
        raise InputError(
            "The models are not nested: they need the same link and the same family, or the "
            "Poisson within the negative binomial. Compare them with aic_table."
        )
    if rows is None or (inner.trials[rows] != outer.trials).any():
        raise InputError(
            "The rows of the two fits cannot be paired, or differ in their trials. Fit both models "
            "to one table, with the same trials."
        )
    kind = nesting(small.gls, large.gls, rows, working=True)
    return max(kind, Nesting.ZERO_VARIANCE) if widened else kind


def simulated_gains(
    small: GLMMFit, large: GLMMFit, rows: Indices, rng: np.random.Generator
) -> Iterator[float]:
    """Yield the larger model's gain in log-likelihood, on data drawn from the smaller.

    A draw that cannot be fitted counts against a finding, as a gain without bound.
    """
    posterior, gls = small.posterior, small.gls
    observations, model = posterior.observations, posterior.model
    order = np.argsort(model.solver.sites.blocks[KNOWN][:, 0])
    fixed, n = (model.offset + gls.trend.y - gls.solution.residuals)[order], len(order)
    root = None
    if not model.plain:
        sites = gls.sites.take(order)
        sigma = gls.structure.evaluate(gls.theta, Pairs(sites, sites))[0]
        sigma[np.diag_indices(n)] += posterior.nugget + 1e-10 * sigma.diagonal().mean() + 1e-20
        root = np.linalg.cholesky(sigma)
    while True:
        mean = observations.mean(fixed if root is None else fixed + root @ rng.standard_normal(n))
        y = observations.family.draw(mean, observations.trials[order], rng)[np.argsort(order)]
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                gain = large.loglik_of(y[rows], model.reml) - small.loglik_of(y, model.reml)
        except np.linalg.LinAlgError:
            gain = np.inf
        yield gain if np.isfinite(gain) else np.inf
