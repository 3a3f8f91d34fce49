"""Empirical variograms, block by block, and the fit of a covariance to one."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls
from scipy.spatial.distance import cdist

from spatreg._types import Array, Indices, Matrix
from spatreg.cov.sites import Pairs, Sites
from spatreg.cov.structure import Structure
from spatreg.distances import TIE, rounding_of, row_blocks
from spatreg.solvers.linalg import threaded

_TILE = 256


class Axis(NamedTuple):
    """One kind of separation, such as space or time, and its bins.

    Attributes
    ----------
    points : ndarray of shape (n, d)
    cutoff : float
    n_bins : int
    directions : sequence of float
        In degrees anticlockwise from +x. A pair counts for each that is within `tolerance`.
    measure : callable, optional
        Gives the distances between two sets of rows, in place of the points' own.
    """

    points: Array
    cutoff: float
    n_bins: int
    directions: Sequence[float] = ()
    tolerance: float = 90.0
    measure: Callable[[Indices, Indices], Matrix] | None = None


class Bins(NamedTuple):
    """The bins that hold a pair. `distance` and `direction` have a column for each axis."""

    pairs: Indices
    distance: Array
    direction: Array
    gamma: Array


def default_cutoff(points: Array) -> float:
    """Return a third of the diagonal of the bounding box."""
    return float(np.linalg.norm(np.ptp(points, axis=0))) / 3


def empirical_variogram(values: Array, axes: Sequence[Axis], robust: bool = False) -> Bins:
    """Bin all pairs of rows. With several axes, a lag of zero has a bin of its own on each.

    For the N pairs of a bin with differences Δ, the semivariance is mean(Δ²) / 2. The robust form
    of Cressie and Hawkins (1980) is mean(√|Δ|)⁴ / (0.914 + 0.988 / N).
    """
    shape = [n for axis in axes for n in (max(1, len(axis.directions)), axis.n_bins + 1)]
    size, lead = int(np.prod(shape)), axes[0]
    order = np.argsort(lead.points[:, 0], kind="stable")
    along, slacks = lead.points[order, 0], [rounding_of(axis.points) for axis in axes]

    def strip(block: slice) -> Array:
        sums = np.zeros((2 + len(axes), size))
        reach = np.searchsorted(
            along, along[block.stop - 1] + lead.cutoff * (1 + 1e-6) + slacks[0], "right"
        )
        for start in range(block.start, len(order) if lead.measure else reach, _TILE):
            first, second = order[block], order[start : start + _TILE]
            lags = [_lags(axis, first, second) for axis in axes]
            inside = np.all(
                [d <= a.cutoff * (1 + TIE) + s for a, d, s in zip(axes, lags, slacks, strict=True)],
                0,
            )
            i, j = np.nonzero(np.triu(inside, 1) if start == block.start else inside)
            lags, i, j = [lag[i, j] for lag in lags], first[i], second[j]
            cell = np.zeros(len(i), np.intp)
            for number, (axis, slack) in enumerate(zip(axes, slacks, strict=True)):
                if len(axis.directions):
                    pair, sector = _sectors(axis, i, j, slack)
                    cell, i, j = cell[pair] * len(axis.directions) + sector, i[pair], j[pair]
                    lags = [lag[pair] for lag in lags]
                cell = cell * (axis.n_bins + 1) + _bin(axis, lags[number] - slack, len(axes) == 1)
            gap = np.abs(values[i] - values[j])
            for row, weights in zip(
                sums, (None, gap ** (0.5 if robust else 2), *lags), strict=True
            ):
                row += np.bincount(cell, weights, size)
        return sums

    sums = np.sum(threaded(strip, row_blocks(len(order), 1, _TILE)), axis=0)
    used = np.flatnonzero(sums[0])
    pairs, means = sums[0, used], sums[1:, used] / sums[0, used]
    gamma = means[0] ** 4 / (0.914 + 0.988 / pairs) if robust else means[0] / 2
    sectors = np.unravel_index(used, shape)[::2]
    angles = [np.array([*a.directions, 0.0])[s] for a, s in zip(axes, sectors, strict=True)]
    return Bins(pairs.astype(int), means[1:].T, np.transpose(angles), gamma)


def _lags(axis: Axis, first: Indices, second: Indices) -> Array:
    if axis.measure is not None:
        return axis.measure(first, second)
    return cdist(axis.points[first], axis.points[second])


def _bin(axis: Axis, lag: Array, alone: bool) -> Indices:
    """Return right-closed bins from 1; the slack keeps a grid's lags on the same side."""
    place = np.ceil(lag * (axis.n_bins / axis.cutoff / (1 + TIE))).astype(np.intp)
    return np.clip(place, int(alone), axis.n_bins)


def _sectors(axis: Axis, first: Indices, second: Indices, rounding: float) -> tuple[Indices, ...]:
    """Return each pair with each direction that it lies in. Rows at one place lie in all."""
    dx, dy = (axis.points[first, :2] - axis.points[second, :2]).T
    turn = np.degrees(np.arctan2(dy, dx))[:, None] - np.asarray(axis.directions)
    off, length = np.abs((turn + 90) % 180 - 90), np.hypot(dx, dy)
    slack = np.degrees(TIE + rounding / np.where(length > 0, length, np.inf))
    return np.nonzero((off <= (axis.tolerance + slack)[:, None]) | (length <= rounding)[:, None])


def fit_variogram(
    structure: Structure, lags: Sites, gamma: Array, weights: Array
) -> tuple[Array, bool]:
    """Return the θ that fits semivariances at `lags` from the origin by weighted least squares.

    The variances enter linearly, so only the shape parameters are scanned and then refined. The
    second result says whether that refinement converged.
    """
    variances, root = structure.is_variance, np.sqrt(weights / weights.sum())
    origin = Sites({key: np.zeros((1, block.shape[1])) for key, block in lags.blocks.items()})
    pairs, unit = Pairs(origin, origin.joined(lags)), float(gamma.max()) or 1.0

    def solve(shape: Array) -> tuple[Array, Array]:
        theta = np.zeros(structure.size)
        theta[~variances] = shape
        fixed, gradient = structure.evaluate(theta, pairs, gradient=True)
        rises = np.ones((len(gamma), structure.size))  # That of the nugget stays at one.
        for index, derivative in gradient.items():
            rises[:, index] = derivative[0, 0] - derivative[0, 1:]
        rest = root * (gamma - structure.nugget(theta) - fixed[0, 0] + fixed[0, 1:]) / unit
        if variances.any():
            columns = root[:, None] * rises[:, variances]
            scale = np.maximum(np.linalg.norm(columns, axis=0), 1e-12)
            sills = nnls(columns / scale, rest, maxiter=200)[0] / scale
            theta[variances], rest = unit * sills, rest - columns @ sills
        return theta, rest

    # Losses are rounded, so that on a flat ridge the order of the trials decides and not noise.
    starts = sorted(_shapes(structure), key=lambda shape: round((solve(shape)[1] ** 2).sum(), 13))
    if variances.all():
        return solve(starts[0])[0], True
    low, high = structure.low[~variances], structure.high[~variances]
    fits = []
    for start in np.clip(starts[: 2 * len(low)], low + 1e-6, high - 1e-6):
        fit = least_squares(
            lambda step, start=start: solve(start + step)[1],
            np.zeros(len(start)),
            bounds=(low - start, high - start),
            ftol=1e-12,
            xtol=1e-10,
            gtol=1e-14,
        )
        gained = (solve(start)[1] ** 2).sum() / 2 - fit.cost > 1e-13
        fits.append((fit.cost, start + gained * fit.x, fit.success))
    _, shape, converged = min(fits, key=lambda fit: round(fit[0], 13))
    return solve(shape)[0], bool(converged)


def _shapes(structure: Structure) -> list[Array]:
    """Return trial values of the shape parameters, on their working scale."""
    free = [parameter for parameter in structure.parameters if parameter.starts]
    options = []
    for parameter in free:
        starts = np.array([parameter.to_working(start) for start in parameter.starts])
        if parameter.name == "range":
            starts = np.linspace(starts[0] - 1.5, starts[-1] + 1, 30 if len(free) == 1 else 8)
        elif parameter.name in ("angle", "ratio"):
            starts = starts[0] - (
                np.arange(4) * np.pi / 4 if parameter.name == "angle" else np.r_[0.7]
            )
        options.append(starts)
    grid = list(itertools.islice(itertools.product(*options), 100_000))
    return [np.array(shape) for shape in grid[:: len(grid) // 500 + 1]]
