"""The search for the parameters, with the Gaussian models' own climb and starts."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spatreg._types import Matrix, Vector
from spatreg.cov.noise import KNOWN
from spatreg.cov.random import RandomColumns
from spatreg.cov.sites import Pairs
from spatreg.mixed import modes
from spatreg.mixed.laplace.likelihood import Laplace
from spatreg.mixed.optimize import TOLERANCE, Objective, Point, maximize

#: No variance on the link scale can exceed this many of its units.
_MOST_VARIANCE = 1e4
#: A semivariance among the rows has run away beyond this, or for 0/1 data beyond the second. There
#: the approximation is so poor that it has a false peak, at a variance in the thousands.
_RUNAWAY, _BINARY_RUNAWAY = 50.0, 25.0
#: Each standard deviation of a fit that ran away gets a half-normal prior with this scale.
PRIOR_SD = 1.5
#: Above this many rows, other modes are sought only if the field is weak or rough.
_LARGE = 600
#: Neighbours that depend on θ, as with anisotropy or time, are chosen anew so many times.
_REFOCUSINGS = 2


class Found(NamedTuple):
    """The parameters, the linear predictor at their mode, and how the search ended."""

    parameters: Vector
    eta: Vector
    converged: bool
    restrained: bool = False


class _RunawayError(Exception):
    """The likelihood is highest where a variance has run away."""


def psi_range(model: Laplace) -> Matrix:
    """Return the least, a likely and the greatest value of each entry of ψ, as three rows."""
    observations = model.observations
    guess = observations.family.guess(observations.y, observations.mean(model.origin))
    return np.reshape(guess, (-1, 3)).T


class LaplaceObjective(Objective):
    """The likelihood over θ, ψ and b. A family's spread moves as a variance does.

    Each evaluation looks for its mode from the last one, `eta`. If `restrained`, the variances have
    a prior.
    """

    memory = 6

    def __init__(self, model: Laplace, restrained: bool = False) -> None:
        self.model, self.eta, self._highest = model, model.origin, -np.inf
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
        self._penalty = np.zeros(len(self.low))
        self._penalty[self._variances[: len(structure.units)]] = restrained / structure.units
        self._penalty /= 2 * PRIOR_SD**2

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
        loglik = found.loglik - float(self._penalty @ parameters)
        if loglik > self._highest:
            self._highest = loglik
            if not self._penalty.any() and _has_run_away(self.model, parameters):
                raise _RunawayError
        if not gradient:
            return Point(position, loglik)
        chain = np.ones(len(position))
        chain[self._variances] = parameters[self._variances] + self._soft
        score = chain * (found.gradient - self._penalty)
        information = found.information * chain * chain[:, None] + np.diag(chain * self._penalty)
        own = slice(self.structure.size)
        bent = self.structure.curvature(parameters[own], score[own], information[own, own])
        information[own, own] = bent
        return Point(position, loglik, score, information)


def _has_run_away(model: Laplace, parameters: Vector) -> bool:
    """Tell whether the latent values of two rows differ by far more than any real effect does."""
    structure, observations, theta = model.structure, model.observations, model.split(parameters)[0]
    binary = observations.family.is_share and observations.family.discrete
    most = _BINARY_RUNAWAY if binary and np.median(observations.trials) <= 2 else _RUNAWAY
    if (theta[structure.is_variance] / structure.units).sum() < most:
        return False
    sites = model.solver.sites
    some = sites.take(np.argsort(sites.blocks[KNOWN][:, 0])[:: 1 + len(sites) // 200])
    smooth = [isinstance(term.effects, RandomColumns) for term in structure.terms]
    rest, places = structure.part([t for t, is_smooth in enumerate(smooth) if not is_smooth])
    covariance = rest.evaluate(theta[places], Pairs(some, some))[0]
    return bool(covariance.diagonal().mean() - covariance.mean() + structure.nugget(theta) > most)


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
    """Maximise the likelihood. If a variance runs away, search again under a weak prior.

    `plain_loglik` is that of the model without latent terms, beside which a field can be weak.
    """
    first = replace(model, solver=model.solver.near(model.structure.first_guess()))
    try:
        found = _search(LaplaceObjective(first), plain_loglik)
    except _RunawayError:
        found = _search(LaplaceObjective(first, restrained=True), plain_loglik)
        found = found._replace(restrained=True)
    with suppress(_RunawayError, np.linalg.LinAlgError):
        for _ in range(_REFOCUSINGS * model.solver.follows_theta):
            found = _refocused(model, found)
    return found


def _refocused(model: Laplace, found: Found) -> Found:
    """Climb again, with Vecchia's neighbours chosen in the metric of the last estimates."""
    solver = model.solver.near(model.split(found.parameters)[0])
    objective = LaplaceObjective(replace(model, solver=solver), found.restrained)
    objective.eta = found.eta
    best = maximize(objective, objective.position(found.parameters))
    return _found(objective, best)._replace(restrained=found.restrained)


def _search(objective: LaplaceObjective, plain_loglik: float) -> Found:
    """Climb from the best start, and look for other modes where there is cause."""
    model, structure = objective.model, objective.structure
    if len(objective.low) == 0:
        return _found(objective, objective.at(objective.low, False)._replace(converged=True))
    best = modes.turned(objective, modes.first_mode(objective))
    if best.loglik == -np.inf:
        return _found(objective, best)
    first = model.solver.solver(np.ones(model.trend.n))
    spacings = {index: modes.Spacing.of(first, index) for index in structure.named("range")}
    weak, small = best.loglik - plain_loglik < modes.WEAK, model.trend.n <= _LARGE
    on_bound = ((best.position <= objective.low) | (best.position >= objective.high)).any()
    several = len(structure.units) + len(model.observations.family.psi) > 1
    doubtful = weak or (small and (on_bound or several or modes.is_flat(best, list(spacings))))
    for index, spacing in spacings.items():
        rough = structure.kernel_of(index).rough
        if rough or doubtful or (spacing.clustered and small):
            with suppress(_RunawayError):  # A false peak is no cause to give up a true one.
                best = modes.walk(objective, best, index, 0.12 if rough else 0.6, spacing)
    return _found(objective, best)


def _found(objective: LaplaceObjective, best: Point) -> Found:
    if best.loglik == -np.inf:
        raise np.linalg.LinAlgError("No trial value gave a mode.")
    return Found(objective.theta(best.position), objective.eta, best.converged)
