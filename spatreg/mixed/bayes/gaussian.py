"""The posterior of θ for a Gaussian response: the REML likelihood times the prior.

If scaling the free variances by s² scales all of Σ, one factorisation serves every s. With k of
them, the quadratic form Q at s = 1 and ν = n − p, the log posterior of t = ln s is

    g(t) = (k − ν)·t − eᵗ − Q·e^(−2t) / 2,

so that only the other parameters need a search.

References
----------
Harville (1974), Biometrika 61, 383-385.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from spatreg._types import Array, Matrix, Vector
from spatreg.mixed.bayes.integration import integrate
from spatreg.mixed.bayes.prior import Prior
from spatreg.mixed.bayes.rule import Sample
from spatreg.solvers.solver import Likelihood
from spatreg.solvers.trend import Trend


def gaussian_posterior(
    likelihood: Likelihood, prior: Prior, trend: Trend, tick: Callable[[], object]
) -> Sample:
    """Return the posterior of θ, given the REML likelihood. `tick` counts its evaluations."""

    def terms(thetas: Matrix) -> Matrix:
        """Return the log determinants and the quadratic forms, as two rows."""
        found = np.full((len(thetas), 2), np.nan)
        for row, theta in enumerate(thetas):
            with suppress(np.linalg.LinAlgError):
                found[row] = likelihood(theta, False)[1:3]
            tick()
        return found.T

    if prior.size == 0:
        return Sample.of_nothing()
    if not prior.structure.scalable:
        cloud = integrate(
            lambda z: -terms(prior.theta(z)).sum(axis=0)[:, None] / 2, prior.size, trend.n
        )
        return Sample(prior.theta(cloud.scores), cloud.weights, cloud.scores, cloud.converged)

    is_variance = prior.structure.is_variance
    power = int(is_variance.sum()) - trend.dof

    def target(scores: Matrix) -> Matrix:
        log_det, quadratic = terms(prior.at_unit_scale(scores))
        mode, sd = _peak(quadratic, power)
        mass = _log_density(mode, quadratic, power) + np.log(sd)
        return np.c_[mass - log_det / 2, np.log(quadratic)]

    # The mass by Laplace's formula only guides the search. The weights below make it exact.
    cloud = integrate(target, prior.size - 1, trend.n)
    quadratic, normal = np.exp(cloud.others[:, 0]), cloud.spare
    mode, sd = _peak(quadratic, power)
    t = mode + sd * 2.2 * np.sinh(normal / 2)
    gain = _log_density(t, quadratic, power) - _log_density(mode, quadratic, power)
    weights = cloud.weights * np.exp(gain + normal**2 / 2) * np.cosh(normal / 2)
    theta = prior.at_unit_scale(cloud.scores)
    theta[:, is_variance] *= np.exp(2 * t)[:, None]
    scores = np.c_[cloud.scores, (t - mode) / sd]
    return Sample(theta, weights / weights.sum(), scores, cloud.converged)


def _log_density(t: Array, quadratic: Array, power: int) -> Array:
    return power * t - np.exp(t) - quadratic * np.exp(-2 * t) / 2


def _peak(quadratic: Vector, power: int) -> tuple[Vector, Vector]:
    """Return the mode of g, and the standard deviation that its curvature stands for.

    It solves ln(ν − k + eᵗ) + 2t = ln Q, which is convex and nearly straight. The rows must
    outnumber the variances, or at least equal them.
    """
    t = np.log(quadratic) / 3
    for _ in range(6):
        rest = np.exp(t) - power
        t = t - (np.log(rest / quadratic) + 2 * t) / (np.exp(t) / rest + 2)
    return t, (np.exp(t) + 2 * quadratic * np.exp(-2 * t)) ** -0.5
