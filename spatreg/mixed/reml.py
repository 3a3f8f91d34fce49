"""Estimation of covariance parameters: where to start climbing, and which mode to keep."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spatreg._types import Vector
from spatreg.cov.structure import Structure
from spatreg.distances import extent, site_spacing
from spatreg.errors import InputError
from spatreg.mixed.optimize import TOLERANCE, Objective, Point, maximize
from spatreg.mixed.separate import search_by_level
from spatreg.solvers.diagonal import Diagonal
from spatreg.solvers.solver import LikelihoodTerms, Solver, likelihood_terms
from spatreg.solvers.trend import Trend

#: In large samples the quadratic model is good, so its last step need not be checked so finely.
_LARGE_TOLERANCE = 1e-3
#: A field that gains less log-likelihood than this over independent errors is weak.
_WEAK = 6.0
#: A walk along a range turns back when it is this far below the best mode.
_DESCENT = 6.0
#: Sites are clustered if a quarter have a neighbour within this share of an even spacing. For
#: random sites on a square the share is about 0.22.
_CLUSTERED = 0.12
#: Up to this many rows, a clustered sample's other modes are sought on the likelihood itself.
_MOST_WALKED_ROWS = 5000
_MOST_STARTS = 64
#: Up to so many rows, a factor-analytic model climbs from so many further starts.
_MOST_RESTARTED_ROWS, _RESTARTS = 5000, 5
_NOWHERE = Point(np.zeros(0), -np.inf)


class Estimate(NamedTuple):
    """Covariance parameters, and whether the search for them converged."""

    theta: Vector
    converged: bool


class _Spacing(NamedTuple):
    """The least distance between two sites, and whether the sites come in clusters.

    Clustered sites have short and long distances but few between, and the likelihood can have a
    mode of the range for each kind.
    """

    closest: float
    clustered: bool

    @classmethod
    def of(cls, solver: Solver, index: int) -> "_Spacing":
        points = solver.sites.blocks[solver.structure.kernel_of(index).key]
        strip = np.abs(points[:, 0] - np.median(points[:, 0])) if len(points) > 20_000 else None
        some = points if strip is None else points[strip <= np.partition(strip, 20_000)[20_000]]
        nearest = site_spacing(some if np.ptp(some, axis=0).any() else points)
        count = len(nearest) * len(points) / len(some)
        even = extent(points) / count ** (1 / min(points.shape[1], 2))
        lower_quartile = np.partition(nearest, len(nearest) // 4)[len(nearest) // 4]
        return cls(float(nearest.min()), bool(lower_quartile < _CLUSTERED * even))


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
    start, first = structure.first_guess(), _NOWHERE
    spacings = {index: _Spacing.of(solver, index) for index in structure.named("range")}
    if composite := solver.composite_likelihood(trend):
        rough = Objective(composite, structure, variance, tick)
        first = _turned(rough, _first_mode(rough, tolerance=0.05), tolerance=0.05)
        for index, spacing in spacings.items():
            if spacing.clustered and trend.n > _MOST_WALKED_ROWS and first is not _NOWHERE:
                first = _walk(rough, first, index, 0.6, spacing)
        start = start if first is _NOWHERE else rough.theta(first.position)
    objective = Objective(solver.likelihood(trend, reml, start), structure, variance, tick)
    if first is _NOWHERE:
        best = _turned(objective, _first_mode(objective))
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
    weak = plain is not None and best.loglik - plain.loglik < _WEAK
    on_bound = ((best.position <= objective.low) | (best.position >= objective.high)).any()
    unsure = on_bound or len(structure.terms) > 1 or _is_flat(best, list(spacings))
    doubtful = weak or (composite is None and unsure)
    if weak:
        best = _highest(objective, starting_values(objective, (0.05, 0.9)), best, climbs=3)
    for index, spacing in spacings.items():
        if structure.kernel_of(index).rough:
            best = _walk(objective, best, index, 0.12, spacing)
        elif doubtful or (spacing.clustered and trend.n <= _MOST_WALKED_ROWS):
            best = _walk(objective, best, index, 0.6, spacing)
        else:
            continue
        best = _without_nugget(objective, best, index)
    best = _other_loadings(objective, best, trend.n)
    if plain is not None and plain.loglik > best.loglik - 1e-6:
        best = plain
    return Estimate(objective.theta(best.position), best.converged)


def _other_loadings(objective: Objective, best: Point, rows: int) -> Point:
    """Look for a higher mode of a factor-analytic matrix, of which small trials have several."""
    if rows > _MOST_RESTARTED_ROWS:
        return best
    return _highest(objective, objective.structure.other_starts(best.position), best, _RESTARTS)


def vanishing(structure: Structure, trend: Trend) -> Vector:
    """Return parameters for data with no residual: a last variance at the size of rounding."""
    theta = structure.first_guess()
    size = float(np.abs(trend.y).max()) or 1.0
    theta[np.flatnonzero(structure.is_variance)[-1]] = (1e-15 * size) ** 2
    return theta


def _is_flat(mode: Point, ranges: list[int]) -> bool:
    """Tell whether any range is known to no better than a factor of two."""
    variances = np.linalg.pinv(mode.curvature, hermitian=True).diagonal()
    return bool((variances[ranges] > math.log(2) ** 2).any())


def _first_mode(objective: Objective, tolerance: float = TOLERANCE) -> Point:
    several = len(objective.structure.named("range")) > 1
    return _highest(
        objective, starting_values(objective, (0.3,)), _NOWHERE, 3 if several else 1, tolerance
    )


def _highest(
    objective: Objective,
    starts: list[Vector],
    best: Point,
    climbs: int,
    tolerance: float = TOLERANCE,
) -> Point:
    """Climb from the most promising starts and return the highest mode, or `best`."""
    if len(starts) > climbs:
        scanned = sorted((objective.at(s, gradient=False) for s in starts), key=lambda p: -p.loglik)
        starts = [point.position for point in scanned[:climbs]]
    for start in starts:
        mode = maximize(objective, start, tolerance)
        if mode.loglik > best.loglik + 1e-7:
            best = mode
    return best


def starting_values(objective: Objective, nugget_shares: tuple[float, ...]) -> list[Vector]:
    """Cross the trial values of the shape parameters with shares of variance for the nugget."""
    structure = objective.structure
    shapes = [[p.to_working(s) for s in p.starts] for p in structure.parameters if p.starts]
    grid = list(itertools.islice(itertools.product(*shapes), 100_000))
    ranges = structure.named("range")
    alike = [
        (a, b)
        for a, b in itertools.combinations(ranges, 2)
        if structure.kernel_of(a) == structure.kernel_of(b)
    ]
    starts = []
    for shape, share in itertools.product(grid[:: len(grid) // _MOST_STARTS + 1], nugget_shares):
        shares = np.ones(len(structure.units))
        if structure.nugget_index is not None and len(shares) > 1:
            nugget = np.flatnonzero(structure.is_variance) == structure.nugget_index
            shares[nugget] = (len(shares) - 1) * share / (1 - share)
        theta = np.empty(structure.size)
        theta[~structure.is_variance] = shape
        theta[structure.is_variance] = objective.variance * structure.units * shares / shares.sum()
        starts.append(objective.position(theta))
    # Like structures that start alike stay alike, and their order does not matter.
    return [t for t in starts if all(t[a] < t[b] for a, b in alike)] or starts


def _turned(objective: Objective, mode: Point, tolerance: float = TOLERANCE) -> Point:
    """Look for a higher mode among copies that are elongated in six directions and two degrees."""
    structure = objective.structure
    if mode.loglik == -np.inf or not (structure.named("ratio") or structure.named("angle")):
        return mode
    theta, starts = objective.theta(mode.position), []
    for turn, ratio in itertools.product(range(6), (0.5, 0.2)):
        trial = theta.copy()
        for index in structure.named("angle"):
            trial[index] = structure.first_guess()[index] + turn * math.pi / 6
        trial[structure.named("ratio")] = math.log(ratio)
        starts.append(objective.position(trial))
    return _highest(
        objective,
        list(np.unique(starts, axis=0)),
        mode,
        6 if tolerance == TOLERANCE else 2,
        tolerance,
    )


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


def _walk(objective: Objective, best: Point, index: int, stride: float, spacing: _Spacing) -> Point:
    """Trace the profile likelihood of one range both ways, and climb each peak that it shows."""
    down, up = (list(_profile(objective, best, index, s, spacing)) for s in (-stride, stride))
    path = [*reversed(down), best, *up]
    heights = np.array([-np.inf, *(point.loglik for point in path), -np.inf])
    peaks = [
        point
        for point, before, after in zip(path, heights, heights[2:], strict=False)
        if point is not best and point.loglik > max(before + 1e-7, after, best.loglik - 1.5)
    ]
    peaks.sort(key=lambda point: -point.loglik)
    return _highest(objective, [point.position for point in peaks[:4]], best, climbs=4)


def _without_nugget(objective: Objective, mode: Point, index: int) -> Point:
    """Try a shorter range with no nugget, where a peak can be too narrow for a walk to see."""
    if (nugget := objective.structure.nugget_index) is None or mode.position[nugget] == 0:
        return mode
    start = mode.position.copy()
    start[index], start[nugget] = max(start[index] - 0.6, objective.low[index]), 0.0
    promising = objective.at(start, gradient=False).loglik > mode.loglik - 2
    return _highest(objective, [start] * promising, mode, climbs=1)


def _profile(
    objective: Objective, mode: Point, index: int, stride: float, spacing: _Spacing
) -> Iterator[Point]:
    """Move one range in strides, while the other parameters follow by one Newton step each."""
    parameter = objective.structure.parameters[index]
    shortest = math.log(max(min(parameter.starts[0] / 8, spacing.closest / 2), parameter.low))
    longest = math.log(parameter.starts[-1] * 2)
    descent = _DESCENT * (2 if spacing.clustered else 1)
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
        if moved[index] > objective.high[index] or (stride < 0 and moved[index] < shortest):
            return
        if far or position[index] > longest:
            _follow_ridge(objective, moved, index, moved[index] - position[index])
        point = objective.at(moved)
        if point.loglik == -np.inf:
            return
        position, gain = objective.propose(point, radius)
        yield Point(position, point.loglik + gain)
        if point.loglik + gain < mode.loglik - descent:
            return


def _follow_ridge(objective: Objective, position: Vector, index: int, shift: float) -> None:
    """Scale a term's variance with its range, which keeps the variogram's slope."""
    structure = objective.structure
    if (variance := structure.variance_index(structure.slots[index].term)) is not None:
        theta = objective.theta(position)
        theta[variance] *= math.exp(shift)
        position[:] = objective.position(theta)
