"""The search for the highest mode of a likelihood: where to start climbing, and where else."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spatreg._types import Vector
from spatreg.distances import extent, site_spacing
from spatreg.mixed.optimize import TOLERANCE, Objective, Point, maximize
from spatreg.solvers.solver import Solver

#: A field that gains less log-likelihood than this over independent errors is weak.
WEAK = 6.0
#: A walk along a range turns back when it is this far below the best mode.
_DESCENT = 6.0
#: Sites are clustered if a quarter have a neighbour within this share of an even spacing. For
#: random sites on a square the share is about 0.22.
_CLUSTERED = 0.12
_MOST_STARTS = 64
#: The mode of a search that has found none.
NOWHERE = Point(np.zeros(0), -np.inf)


class Spacing(NamedTuple):
    """The least distance between two sites, and whether the sites come in clusters.

    Clustered sites have short and long distances but few between, and the likelihood can have a
    mode of the range for each kind.
    """

    closest: float
    clustered: bool

    @classmethod
    def of(cls, solver: Solver, index: int) -> "Spacing":
        """Measure the sites in the space of the range at `index`."""
        points = solver.sites.blocks[solver.structure.kernel_of(index).key]
        strip = np.abs(points[:, 0] - np.median(points[:, 0])) if len(points) > 20_000 else None
        some = points if strip is None else points[strip <= np.partition(strip, 20_000)[20_000]]
        nearest = site_spacing(some if np.ptp(some, axis=0).any() else points)
        count = len(nearest) * len(points) / len(some)
        even = extent(points) / count ** (1 / min(points.shape[1], 2))
        lower_quartile = np.partition(nearest, len(nearest) // 4)[len(nearest) // 4]
        return cls(float(nearest.min()), bool(lower_quartile < _CLUSTERED * even))


def is_flat(mode: Point, ranges: list[int]) -> bool:
    """Tell whether any range is known to no better than a factor of two."""
    variances = np.linalg.pinv(mode.curvature, hermitian=True).diagonal()
    return bool((variances[ranges] > math.log(2) ** 2).any())


def first_mode(objective: Objective, tolerance: float = TOLERANCE) -> Point:
    """Climb from the best of the usual starts, or from three if there are several ranges."""
    several = len(objective.structure.named("range")) > 1
    return highest(
        objective, starting_values(objective, (0.3,)), NOWHERE, 3 if several else 1, tolerance
    )


def highest(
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


def turned(objective: Objective, mode: Point, tolerance: float = TOLERANCE) -> Point:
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
    return highest(
        objective,
        list(np.unique(starts, axis=0)),
        mode,
        6 if tolerance == TOLERANCE else 2,
        tolerance,
    )


def walk(objective: Objective, best: Point, index: int, stride: float, spacing: Spacing) -> Point:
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
    return highest(objective, [point.position for point in peaks[:4]], best, climbs=4)


def without_nugget(objective: Objective, mode: Point, index: int) -> Point:
    """Try a shorter range with no nugget, where a peak can be too narrow for a walk to see."""
    if (nugget := objective.structure.nugget_index) is None or mode.position[nugget] == 0:
        return mode
    start = mode.position.copy()
    start[index], start[nugget] = max(start[index] - 0.6, objective.low[index]), 0.0
    promising = objective.at(start, gradient=False).loglik > mode.loglik - 2
    return highest(objective, [start] * promising, mode, climbs=1)


def _profile(
    objective: Objective, mode: Point, index: int, stride: float, spacing: Spacing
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
