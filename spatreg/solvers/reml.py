"""Estimation of covariance parameters: where to start climbing, and which mode to keep."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spatreg._types import Array
from spatreg.cov.kernels import InnerProduct, SameGroup
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.distances import principal_axis
from spatreg.errors import InputError
from spatreg.solvers.ascent import Point, Surface, climb
from spatreg.solvers.exact import ExactLikelihood
from spatreg.solvers.likelihood import Composite
from spatreg.solvers.linalg import check_memory
from spatreg.solvers.trend import Trend

#: Above this many rows, the search for a start runs on blocks of `_BLOCK_ROWS` or fewer.
_LARGE = 600
_BLOCK_ROWS = 128
#: A field that gains less log-likelihood than this over independent errors is weak.
_WEAK = 6.0
#: A walk along a range turns back when it is this far below the best mode.
_DESCENT = 6.0
_MOST_TRIALS = 64


class Estimate(NamedTuple):
    """Covariance parameters, and whether the search for them converged."""

    theta: Array
    converged: bool


def estimate(structure: Structure, sites: Sites, trend: Trend, reml: bool = True) -> Estimate:
    """Maximise the REML or ML likelihood over the free parameters of `structure`."""
    check_memory(trend.n, 2 + structure.size / 2)
    if structure.size == 0:
        return Estimate(np.zeros(0), True)
    if trend.exact and structure.scalable:
        return Estimate(vanishing(structure, trend), True)
    variance = trend.variance or 1.0
    likelihood = ExactLikelihood(structure, sites, trend.basis, trend.residuals, reml)
    surface = Surface(likelihood, structure, variance)
    if trend.n > _LARGE and (blocks := _block_likelihood(structure, sites, trend)):
        rough = _first_mode(Surface(blocks, structure, variance), tolerance=0.05)
        best = climb(surface, rough.position)
    else:
        best = _first_mode(surface)
    if best.loglik == -np.inf:
        raise InputError(
            "The covariance is singular for every trial value. Let the nugget be estimated "
            "(nugget=None) or fix it above 0."
        )

    plain = _independent(surface, trend, reml)
    weak = plain is not None and best.loglik - plain.loglik < _WEAK
    on_bound = ((best.position <= surface.low) | (best.position >= surface.high)).any()
    doubtful = weak or (trend.n <= _LARGE and (on_bound or len(structure.terms) > 1))
    if weak:
        best = _highest(surface, _trials(surface, (0.05, 0.9)), best, climbs=3)
    if structure.named("ratio") or structure.named("angle"):
        best = _highest(surface, _directions(surface, best), best, 6 if trend.n <= _LARGE else 2)
    for index in structure.named("range"):
        if structure.kernel_of(index).rough:
            best = _walk(surface, best, index, stride=0.12)
        elif doubtful:
            best = _walk(surface, best, index, stride=0.6)
    if plain is not None and plain.loglik > best.loglik - 1e-6:
        best = plain
    return Estimate(surface.theta(best.position), best.converged)


def vanishing(structure: Structure, trend: Trend) -> Array:
    """Return parameters for data with no residual: a last variance at the size of rounding."""
    theta = _first_guess(structure)
    size = float(np.abs(trend.y).max()) or 1.0
    theta[np.flatnonzero(structure.is_variance)[-1]] = (1e-15 * size) ** 2
    return theta


def _first_guess(structure: Structure) -> Array:
    return np.array([p.to_working(p.starts[0]) if p.starts else 0.0 for p in structure.parameters])


def _first_mode(surface: Surface, **options: float) -> Point:
    several = len(surface.structure.named("range")) > 1
    nowhere = Point(np.zeros(0), -np.inf)
    return _highest(surface, _trials(surface, (0.3,)), nowhere, 3 if several else 1, **options)


def _highest(
    surface: Surface, starts: list[Array], best: Point, climbs: int, **options: float
) -> Point:
    """Climb from the most promising starts and return the highest mode, or `best`."""
    if len(starts) > climbs:
        scanned = sorted((surface.at(s, gradient=False) for s in starts), key=lambda p: -p.loglik)
        starts = [point.position for point in scanned[:climbs]]
    for start in starts:
        mode = climb(surface, start, **options)
        if mode.loglik > best.loglik + 1e-7:
            best = mode
    return best


def _trials(surface: Surface, nugget_shares: tuple[float, ...]) -> list[Array]:
    """Cross the trial values of the shape parameters with shares of variance for the nugget."""
    structure = surface.structure
    shapes = [[p.to_working(s) for s in p.starts] for p in structure.parameters if p.starts]
    grid = list(itertools.islice(itertools.product(*shapes), 100_000))
    ranges = structure.named("range")
    twins = [
        (a, b)
        for a, b in itertools.combinations(ranges, 2)
        if structure.kernel_of(a) == structure.kernel_of(b)
    ]
    trials = []
    for shape, share in itertools.product(grid[:: len(grid) // _MOST_TRIALS + 1], nugget_shares):
        shares = np.ones(len(structure.units))
        if structure.fixed_nugget is None and len(shares) > 1:
            shares[-1] = (len(shares) - 1) * share / (1 - share)
        theta = np.empty(structure.size)
        theta[~structure.is_variance] = shape
        theta[structure.is_variance] = surface.variance * structure.units * shares / shares.sum()
        trials.append(surface.position(theta))
    # Like structures that start alike stay alike, and their order does not matter.
    return [t for t in trials if all(t[a] < t[b] for a, b in twins)] or trials


def _directions(surface: Surface, mode: Point) -> list[Array]:
    """Return copies of a mode that are elongated in six directions, and in two degrees."""
    structure = surface.structure
    theta, starts = surface.theta(mode.position), []
    for turn, ratio in itertools.product(range(6), (0.5, 0.2)):
        trial = theta.copy()
        for index in structure.named("angle"):
            trial[index] = _first_guess(structure)[index] + turn * math.pi / 6
        trial[structure.named("ratio")] = math.log(ratio)
        starts.append(surface.position(trial))
    return list(np.unique(starts, axis=0))


def _independent(surface: Surface, trend: Trend, reml: bool) -> Point | None:
    """Return the fit with nothing but a nugget, if the structure allows it."""
    structure = surface.structure
    if structure.fixed_nugget is not None or not structure.scalable:
        return None
    dof = trend.dof if reml else trend.n
    theta = _first_guess(structure)
    theta[-1] = trend.variance * trend.dof / dof
    loglik = -0.5 * dof * (math.log(2 * math.pi * theta[-1]) + 1)
    return Point(surface.position(theta), loglik, converged=True)


def _walk(surface: Surface, best: Point, index: int, stride: float) -> Point:
    """Trace the profile likelihood of one range both ways, and climb each peak that it shows."""
    down, up = (list(_profile(surface, best, index, step)) for step in (-stride, stride))
    path = [*reversed(down), best, *up]
    heights = np.array([-np.inf, *(point.loglik for point in path), -np.inf])
    peaks = [
        point
        for point, before, after in zip(path, heights, heights[2:], strict=False)
        if point is not best and point.loglik > max(before + 1e-7, after, best.loglik - 1.5)
    ]
    peaks.sort(key=lambda point: -point.loglik)
    return _highest(surface, [point.position for point in peaks[:4]], best, climbs=4)


def _profile(surface: Surface, mode: Point, index: int, stride: float) -> Iterator[Point]:
    """Move one range in strides, while the other parameters follow by one Newton step each."""
    parameter = surface.structure.parameters[index]
    shortest, longest = math.log(parameter.starts[0] / 8), math.log(parameter.starts[-1] * 2)
    radius = np.ones(len(mode.position))
    radius[index] = 0.0
    position = mode.position
    while True:
        # Ranges far beyond the data cannot differ in detail, so the strides there are long.
        far = position[index] + stride > longest
        moved = position.copy()
        moved[index] += math.copysign(1.5, stride) if far else stride
        if stride < 0 and position[index] > longest:
            moved[index] = max(position[index] - 1.5, longest)
        if moved[index] > surface.high[index] or (stride < 0 and moved[index] < shortest):
            return
        if far or position[index] > longest:
            _follow_ridge(surface, moved, index, moved[index] - position[index])
        point = surface.at(moved)
        if point.loglik == -np.inf:
            return
        position, gain = surface.propose(point, radius)
        yield Point(position, point.loglik + gain)
        if point.loglik + gain < mode.loglik - _DESCENT:
            return


def _follow_ridge(surface: Surface, position: Array, index: int, shift: float) -> None:
    """Scale a term's variance with its range, which keeps the variogram's slope."""
    owner = (surface.structure.owners[index][0], -1)
    if owner in surface.structure.owners:
        theta = surface.theta(position)
        theta[surface.structure.owners.index(owner)] *= math.exp(shift)
        position[:] = surface.position(theta)


def _block_likelihood(structure: Structure, sites: Sites, trend: Trend) -> Composite | None:
    """Return a cheap likelihood of compact blocks of the residuals, if blocks suit the terms."""
    kernels = [kernel for term in structure.terms for kernel in term.kernels]
    keys = list(dict.fromkeys(k.key for k in kernels if not isinstance(k, SameGroup)))
    if not keys or any(isinstance(kernel, InnerProduct) for kernel in kernels):
        return None
    points = np.hstack([sites.blocks[key] / (sites.blocks[key].std() or 1.0) for key in keys])
    if len(keys) > 1:
        points /= np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
    blocks = [np.arange(trend.n)]
    while len(blocks[0]) > _BLOCK_ROWS:
        ordered = (rows[np.argsort(points[rows] @ principal_axis(points[rows]))] for rows in blocks)
        blocks = [half for rows in ordered for half in np.array_split(rows, 2)]
    # One more block, spread over all the others, sees the long distances.
    blocks.append(np.concatenate(blocks)[:: trend.n // _BLOCK_ROWS + 1])
    return Composite(
        [
            ExactLikelihood(
                structure, sites.take(rows), np.zeros((len(rows), 0)), trend.residuals[rows], False
            )
            for rows in blocks
        ]
    )
