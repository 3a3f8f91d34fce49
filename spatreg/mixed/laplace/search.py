"""The search for the parameters, with the Gaussian models' own climb and starts."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spatreg._types import Matrix, Vector
from spatreg.mixed import reml
from spatreg.mixed.laplace.likelihood import Laplace
from spatreg.mixed.optimize import TOLERANCE, Objective, Point, maximize

#: No variance on the link scale can exceed this many of its units.
_MOST_VARIANCE = 1e4


class Found(NamedTuple):
    """The parameters, the linear predictor at their mode, and whether the search converged."""

    parameters: Vector
    eta: Vector
    converged: bool


def psi_range(model: Laplace) -> Matrix:
    """Return the least, a likely and the greatest value of each entry of ψ, as three rows."""
    observations = model.observations
    guess = observations.family.guess(observations.y, observations.mean(model.origin))
    return np.reshape(guess, (-1, 3)).T


class LaplaceObjective(Objective):
    """The likelihood over θ, ψ and b. A family's spread moves as a variance does.

    Each evaluation looks for its mode from the last one, `eta`.
    """

    memory = 6

    def __init__(self, model: Laplace) -> None:
        self.model, self.eta = model, model.origin
        self.structure = structure = model.structure
        least, psi, most = psi_range(model)
        soft = 0.1 * psi[:1]
        psi[:1] /= 1 if model.plain else 2
        self.variance = _variance_guess(model, psi)
        self._rest = np.r_[psi, _b_guess(model, self.variance)]
        self._variances = np.flatnonzero(np.r_[structure.is_variance, np.ones(len(soft))])
        self._soft = np.r_[0.1 * self.variance * structure.units, soft]
        high, free = structure.high.copy(), np.full(len(self._rest) - len(psi), np.inf)
        high[structure.is_variance] = _MOST_VARIANCE * structure.units
        self.low = self.position(np.r_[structure.low, least, -free])
        self.high = self.position(np.r_[high, most, free])

    def position(self, theta: Vector) -> Vector:
        """Return the position of some parameters. θ alone gets first guesses of the others."""
        return super().position(np.r_[theta, self._rest][: self.structure.size + len(self._rest)])

    def at(self, position: Vector, gradient: bool = True) -> Point:
        """Evaluate the likelihood; it is −∞ where no mode is found."""
        parameters = self.theta(position)
        try:
            found = self.model.at(parameters, self.eta, gradient)
        except np.linalg.LinAlgError:
            return Point(position, -np.inf)
        if not (found.mode.converged and np.isfinite(found.loglik)):
            return Point(position, -np.inf)
        self.eta = found.mode.eta
        if not gradient:
            return Point(position, found.loglik)
        chain = np.ones(len(position))
        chain[self._variances] = parameters[self._variances] + self._soft
        score, information = chain * found.gradient, found.information * chain * chain[:, None]
        own = slice(self.structure.size)
        bent = self.structure.curvature(parameters[own], score[own], information[own, own])
        information[own, own] = bent
        return Point(position, found.loglik, score, information)


def _variance_guess(model: Laplace, psi: Vector) -> float:
    """Return the latent variance that would explain how far ℓ′² exceeds its expectation."""
    observations = model.observations.at(psi)
    first, weights = observations.slopes(model.origin)[0], observations.information(model.origin)
    excess = float((first**2 - weights).sum() / (weights**2).sum())
    return max(math.log1p(max(excess, 0.0)), min(0.25 / float(weights.mean()), 1.0))


def _b_guess(model: Laplace, variance: float) -> Vector:
    """Move the plain model's trend so that, with this latent variance, the means stay about."""
    if model.joint:
        return np.zeros(0)
    shift = np.full(model.trend.n, -variance / 2)
    if model.observations.family.is_share:
        shift = (model.origin - model.offset) * (math.sqrt(1 + 0.35 * variance) - 1)
    return shift @ model.trend.basis / math.sqrt(model.trend.n)


def estimate_plain(model: Laplace) -> tuple[Found, float]:
    """Fit a model with no latent term, and return its log-likelihood too."""
    objective = LaplaceObjective(model)
    start = objective.position(np.zeros(0))
    if len(start):
        best = maximize(objective, start, TOLERANCE / 1000)
    else:
        best = objective.at(start, gradient=False)._replace(converged=True)
    return _found(objective, best), best.loglik


def estimate(model: Laplace, plain_loglik: float) -> Found:
    """Maximise the likelihood, and look for other modes where there is cause.

    `plain_loglik` is that of the model without latent terms, beside which a field can be weak.
    """
    structure = model.structure
    objective = LaplaceObjective(replace(model, solver=model.solver.near(structure.first_guess())))
    if len(objective.low) == 0:
        return _found(objective, objective.at(objective.low, False)._replace(converged=True))
    best = reml._turned(objective, reml._first_mode(objective))
    if best.loglik == -np.inf:
        return _found(objective, best)
    first = model.solver.solver(np.ones(model.trend.n))
    spacings = {index: reml._Spacing.of(first, index) for index in structure.named("range")}
    weak = best.loglik - plain_loglik < reml._WEAK
    on_bound = ((best.position <= objective.low) | (best.position >= objective.high)).any()
    several = len(structure.units) + len(model.observations.family.psi) > 1
    small = model.trend.n <= 600
    doubtful = weak or (small and (on_bound or several or reml._is_flat(best, list(spacings))))
    for index, spacing in spacings.items():
        if structure.kernel_of(index).rough:
            best = reml._walk(objective, best, index, 0.12, spacing)
        elif doubtful or (spacing.clustered and small):
            best = reml._walk(objective, best, index, 0.6, spacing)
    return _found(objective, best)


def _found(objective: LaplaceObjective, best: Point) -> Found:
    if best.loglik == -np.inf:
        raise np.linalg.LinAlgError("No trial value gave a mode.")
    return Found(objective.theta(best.position), objective.eta, best.converged)
