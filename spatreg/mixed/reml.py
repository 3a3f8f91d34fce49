"""Estimation of covariance parameters by restricted or plain maximum likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatreg._types import Vector
from spatreg.cov.structure import Structure
from spatreg.errors import InputError
from spatreg.mixed.modes import (
    NOWHERE,
    WEAK,
    Spacing,
    first_mode,
    highest,
    is_flat,
    starting_values,
    turned,
    walk,
    without_nugget,
)
from spatreg.mixed.optimize import TOLERANCE, Objective, Point, maximize
from spatreg.mixed.separate import search_by_level
from spatreg.solvers.diagonal import Diagonal
from spatreg.solvers.solver import LikelihoodTerms, Solver, likelihood_terms
from spatreg.solvers.trend import Trend

#: In large samples the quadratic model is good, so its last step need not be checked so finely.
_LARGE_TOLERANCE = 1e-3
#: Up to this many rows, a clustered sample's other modes are sought on the likelihood itself.
_MOST_WALKED_ROWS = 5000
#: Up to so many rows, a factor-analytic model climbs from so many further starts.
_MOST_RESTARTED_ROWS, _RESTARTS = 5000, 5


class Estimate(NamedTuple):
    """Covariance parameters, and whether the search for them converged."""

    theta: Vector
    converged: bool


def estimate(
    solver: Solver,
    trend: Trend,
    reml: bool = True,
    progress: bool = False,
    start: Vector | None = None,
) -> Estimate:
    """Maximise the REML or ML likelihood over the free parameters of the solver's structure.

    With r the residuals of generalised least squares, REML minimises

        ln|Σ| + r′Σ⁻¹r + ln|X′Σ⁻¹X|,

    and ML leaves out the last term. The search climbs from the best of a few starts, and looks for
    other modes where the family, the sites or the first mode give cause. From a given `start` it
    only climbs.

    References
    ----------
    Patterson and Thompson (1971), Biometrika 58, 545-554.
    """
    structure = solver.structure
    if structure.size == 0:
        return Estimate(np.zeros(0), True)
    if trend.exact and structure.scalable:
        return Estimate(vanishing(structure, trend), True)
    if not structure.terms and structure.scalable and structure.size == 1:
        return Estimate(np.array([_noise_alone(solver, trend, reml)[0]]), True)
    solver.check_size()
    if start is not None:
        objective = Objective(solver.likelihood(trend, reml, start), structure, trend.variance)
        mode = maximize(objective, objective.position(start), TOLERANCE / 100)
        return Estimate(objective.theta(mode.position), mode.converged)
    if not progress:
        return _search(solver, trend, reml, None)
    from tqdm.auto import tqdm

    with tqdm(desc="likelihood", unit=" evaluations") as bar:
        return _search(solver, trend, reml, bar.update)


def _search(
    solver: Solver, trend: Trend, reml: bool, tick: Callable[[], object] | None
) -> Estimate:
    structure, variance = solver.structure, trend.variance or 1.0
    if structure.noise.levels:
        return Estimate(*search_by_level(solver, trend, reml, tick))
    start, first = structure.first_guess(), NOWHERE
    spacings = {index: Spacing.of(solver, index) for index in structure.named("range")}
    if composite := solver.composite_likelihood(trend):
        rough = Objective(composite, structure, variance, tick)
        first = turned(rough, first_mode(rough, tolerance=0.05), tolerance=0.05)
        for index, spacing in spacings.items():
            if spacing.clustered and trend.n > _MOST_WALKED_ROWS and first is not NOWHERE:
                first = walk(rough, first, index, 0.6, spacing)
        start = start if first is NOWHERE else rough.theta(first.position)
    objective = Objective(solver.likelihood(trend, reml, start), structure, variance, tick)
    if first is NOWHERE:
        best = turned(objective, first_mode(objective))
    else:
        best = maximize(
            objective, first.position, _LARGE_TOLERANCE * max(1.0, trend.n / 10_000), True
        )
    if best.loglik == -np.inf:
        raise InputError(
            "The covariance is singular for every trial value. Let the nugget be estimated "
            "(nugget=None) or fix it above 0.",
            arguments=["nugget="],
        )

    plain = _independent(solver, objective, trend, reml)
    weak = plain is not None and best.loglik - plain.loglik < WEAK
    on_bound = ((best.position <= objective.low) | (best.position >= objective.high)).any()
    unsure = on_bound or len(structure.terms) > 1 or is_flat(best, list(spacings))
    doubtful = weak or (composite is None and unsure)
    if weak:
        best = highest(objective, starting_values(objective, (0.05, 0.9)), best, climbs=3)
    for index, spacing in spacings.items():
        if structure.kernel_of(index).rough:
            best = walk(objective, best, index, 0.12, spacing)
        elif doubtful or (spacing.clustered and trend.n <= _MOST_WALKED_ROWS):
            best = walk(objective, best, index, 0.6, spacing)
        else:
            continue
        best = without_nugget(objective, best, index)
    best = _other_loadings(objective, best, trend.n)
    if plain is not None and plain.loglik > best.loglik - 1e-6:
        best = plain
    return Estimate(objective.theta(best.position), best.converged)


def _other_loadings(objective: Objective, best: Point, rows: int) -> Point:
    """Look for a higher mode of a factor-analytic matrix, of which small trials have several."""
    if rows > _MOST_RESTARTED_ROWS:
        return best
    return highest(objective, objective.structure.other_starts(best.position), best, _RESTARTS)


def vanishing(structure: Structure, trend: Trend) -> Vector:
    """Return parameters for data with no residual: a last variance at the size of rounding."""
    theta = structure.first_guess()
    size = float(np.abs(trend.y).max()) or 1.0
    theta[np.flatnonzero(structure.is_variance)[-1]] = (1e-15 * size) ** 2
    return theta


def _noise_alone(solver: Solver, trend: Trend, reml: bool) -> tuple[float, float]:
    """Return the best nugget when there is no other variance, and its log-likelihood."""
    structure, dof = solver.structure.part([], noise=True)[0], trend.dof if reml else trend.n
    terms = LikelihoodTerms(dof, 0.0, trend.variance * trend.dof)
    if not structure.homoscedastic:
        factor = Diagonal(structure, solver.sites).factor(np.ones(1))
        terms = likelihood_terms(factor, trend, reml, gradient=False)
    return terms.quadratic / dof, terms.loglik(terms.quadratic / dof)


def _independent(solver: Solver, objective: Objective, trend: Trend, reml: bool) -> Point | None:
    """Return the fit with nothing but a nugget, if the structure allows it."""
    structure = solver.structure
    if structure.nugget_index is None or not structure.scalable or not structure.terms:
        return None
    (noise, places), theta = structure.part([], noise=True), structure.first_guess()
    if noise.size == 1:
        theta[places], loglik = _noise_alone(solver, trend, reml)
    else:
        alone = Diagonal(noise, solver.sites)
        theta[places] = estimate(alone, trend, reml).theta
        loglik = likelihood_terms(alone.factor(theta[places]), trend, reml, False).loglik()
    return Point(objective.position(theta), loglik, converged=True)
