"""The posterior of θ and of a family's parameters ψ, by nested Laplace approximations.

At each value, the field and the coefficients are integrated out around their joint mode.

References
----------
Rue, Martino and Chopin (2009), Journal of the Royal Statistical Society B 71, 319-392.
"""

from contextlib import suppress

import numpy as np
from scipy.special import ndtr

from spatreg._types import Matrix, Vector
from spatreg.mixed.bayes.integration import integrate
from spatreg.mixed.bayes.prior import Prior, exponential
from spatreg.mixed.bayes.rule import Sample
from spatreg.mixed.laplace.likelihood import Laplace
from spatreg.mixed.laplace.search import psi_range


def parameters_of(model: Laplace, prior: Prior, scores: Matrix) -> Matrix:
    """Return θ and ψ for each row of standard normal scores.

    The root of a family's spread is exponential, and its mean is what the spread would be if the
    trend were all. Tweedie's power is uniform.
    """
    (least, likely, most), own = psi_range(model), scores[:, prior.size :]
    psi = least + (most - least) * ndtr(own)
    psi[:, :1] = likely[:1] * exponential(own[:, :1]) ** 2
    return np.c_[prior.theta(scores[:, : prior.size]), np.clip(psi, least, most)]


def latent_posterior(model: Laplace, prior: Prior) -> tuple[Sample, Vector]:
    """Return the posterior of θ and ψ under a REML model, and a likely linear predictor."""
    size, best = prior.size + len(model.observations.family.psi), (-np.inf, model.origin)

    def target(scores: Matrix) -> Matrix:
        nonlocal best
        logliks = np.full((len(scores), 1), np.nan)
        for row, parameters in enumerate(parameters_of(model, prior, scores)):
            with suppress(np.linalg.LinAlgError):
                found = model.at(parameters, best[1], gradient=False)
                if found.mode.converged and np.isfinite(found.loglik):
                    logliks[row] = found.loglik
                    density = found.loglik - scores[row] @ scores[row] / 2
                    best = max(best, (density, found.mode.eta), key=lambda pair: pair[0])
        return logliks

    if size == 0:
        return Sample.of_nothing(), model.origin
    cloud = integrate(target, size, model.trend.n)
    parameters = parameters_of(model, prior, cloud.scores)
    return Sample(parameters, cloud.weights, cloud.scores, cloud.converged), best[1]
