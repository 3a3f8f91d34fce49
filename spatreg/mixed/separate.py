"""The search for covariance parameters when each level, such as a site, has its own.

A grid of starts would grow exponentially with the levels. But the levels are nearly independent,
so all of them start alike, and each then keeps the best of the modes that it has reached.
"""

from collections.abc import Callable, Sequence

import numpy as np

from spatreg._types import Indices, Vector
from spatreg.errors import InputError
from spatreg.mixed.optimize import TOLERANCE, Objective, Point, maximize_in_groups
from spatreg.solvers.solver import Solver
from spatreg.solvers.trend import Trend

#: Each start: how far along its trial values a parameter lies, and the share of the nugget.
_STARTS = ((0.5, 0.4), (1.0, 0.6), (0.0, 0.05))
#: A level of up to this many rows may well have several modes.
_SMALL_LEVEL = 400
#: A climb that only looks for a mode ends with this gain in log-likelihood for each level.
_ROUGH = 1e-3


def search_by_level(
    solver: Solver, trend: Trend, reml: bool, tick: Callable[[], object] | None
) -> tuple[Vector, bool]:
    """Return the best θ that was found, and whether the last climb converged."""
    structure, noise = solver.structure, solver.structure.noise
    codes = solver.sites.blocks[noise.by][:, 0].astype(np.intp)
    counts = np.bincount(codes, minlength=len(noise.levels))
    squares = np.bincount(codes, trend.residuals**2, len(counts)) * trend.n / trend.dof
    variances = (squares + 1e-3 * trend.variance) / (counts + 1e-3)
    starts = [_start(solver, variances, *each) for each in _STARTS]
    likelihood = solver.likelihood(trend, reml, starts[0])
    objective = Objective(likelihood, structure, _typical(solver, variances), tick)
    levels = np.array([-1 if slot.level is None else slot.level for slot in structure.slots])
    groups = [np.flatnonzero(levels == code) for code in np.unique(levels)]
    best = Point(objective.position(starts[0]), -np.inf)
    if structure.fields and np.median(counts) <= _SMALL_LEVEL:
        for start in starts:
            mode = maximize_in_groups(
                objective, objective.position(start), groups, _ROUGH * len(groups)
            )
            best = _crossed(
                objective, groups, *sorted([best, mode], key=lambda point: -point.loglik)
            )
    best = maximize_in_groups(objective, best.position, groups, TOLERANCE * max(1, trend.n / 200))
    if best.loglik == -np.inf:
        raise InputError(
            "The covariance is singular for every trial value. Let the nugget be estimated "
            "(nugget=None) or fix it above 0.",
            arguments=["nugget="],
        )
    return objective.theta(best.position), best.converged


def _typical(solver: Solver, variances: Vector) -> Vector:
    """Return, for each free variance, the residual variance of the rows that it belongs to."""
    levels = [slot.level for slot in solver.structure.slots if slot.kernel is None]
    return np.array([np.median(variances) if code is None else variances[code] for code in levels])


def _start(solver: Solver, variances: Vector, along: float, nugget: float) -> Vector:
    """Share each level's variance among the terms. Like kernels of one level start apart."""
    structure, theta = solver.structure, solver.structure.first_guess()
    seen = set()
    for index, slot in enumerate(structure.slots):
        if len(trials := [slot.parameter.to_working(v) for v in slot.parameter.starts]) > 1:
            kind = slot.level, slot.parameter.name, structure.kernel_of(index).key
            place = (along + 0.4 * (kind in seen)) % 1.01
            theta[index] = np.interp(place, np.linspace(0, 1, len(trials)), trials)
            seen.add(kind)
    terms = max(sum(not term.level for term in structure.terms), 1)
    free = [slot for slot in structure.slots if slot.kernel is None]
    shares = np.array([nugget if slot.term is None else (1 - nugget) / terms for slot in free])
    theta[structure.is_variance] = _typical(solver, variances) * structure.units * shares
    return theta


def _crossed(objective: Objective, groups: Sequence[Indices], best: Point, other: Point) -> Point:
    """Take from another mode the parameters of each level for which they are better."""
    if other.loglik == -np.inf:
        return best
    for places in groups:
        if np.abs(best.position - other.position)[places].max() > 0.3:
            position = best.position.copy()
            position[places] = other.position[places]
            trial = objective.at(position, gradient=False)
            best = trial if trial.loglik > best.loglik else best
    return best
