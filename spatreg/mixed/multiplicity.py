"""The studentized range, for many statistics at once, each with degrees of freedom of its own.

SciPy's takes milliseconds for each value, and a trial of 500 varieties has 124,750 pairs.
"""

from functools import cache

import numpy as np
from scipy.interpolate import BarycentricInterpolator, CubicSpline
from scipy.optimize import brentq
from scipy.special import gammainccinv, gammaincinv, log_ndtr, logsumexp

from spatreg._types import Array
from spatreg.distances import row_blocks

_WIDEST = 40.0
_NODES = 20


@cache
def _log_tail(means: int) -> CubicSpline:
    """Return the log of the chance that the range of standard normals exceeds a width."""
    width, top = np.linspace(0, _WIDEST**0.5, 700) ** 2, np.arange(-9, _WIDEST, 0.08)
    below = np.exp(log_ndtr(top - width[:, None]) - log_ndtr(top))
    with np.errstate(divide="ignore"):
        some_below = np.log(-np.expm1((means - 1) * np.log1p(-np.minimum(below, 1))))
    density = (means - 1) * log_ndtr(top) - top**2 / 2
    return CubicSpline(width, logsumexp(density + some_below, axis=1) - logsumexp(density))


def range_tail(q: Array, means: int, df: Array) -> Array:
    """Return the chance that the studentized range of `means` means exceeds q."""
    result, tail = np.empty(len(q)), _log_tail(means)
    df = np.minimum(df, 1e9)
    steps = np.linspace(0, 1, 100 if df.min(initial=np.inf) > 20 else 600)
    for rows in row_blocks(len(q), len(steps)):
        dof = df[rows, None]
        low, high = (np.log(2 * end(dof / 2, 1e-16) / dof) for end in (gammaincinv, gammainccinv))
        log_variance = low + (high - low) * steps
        density = np.exp(dof / 2 * (log_variance - np.expm1(log_variance)))
        chance = np.exp(tail(np.minimum(q[rows, None] * np.exp(log_variance / 2), _WIDEST)))
        result[rows] = (density * chance).sum(axis=1) / density.sum(axis=1)
    return np.minimum(result, 1.0)


def range_quantile(level: float, means: int, df: Array) -> Array:
    """Return the quantile of the studentized range. Its log is smooth in 1/df."""

    def solve(dof: float) -> float:
        def excess(log_q: float) -> float:
            return range_tail(np.exp([log_q]), means, np.array([dof]))[0] - (1 - level)

        return brentq(excess, -20, 20, xtol=1e-10)

    inverse = 1 / np.minimum(df, 1e9)
    if np.ptp(inverse) < 1e-9:
        return np.full(len(df), np.exp(solve(1 / inverse[0])))
    if len(df) <= _NODES:
        return np.exp([solve(1 / each) for each in inverse])
    nodes = inverse.min() + np.ptp(inverse) * (1 + np.cos(np.linspace(0, np.pi, _NODES))) / 2
    return np.exp(BarycentricInterpolator(nodes, [solve(1 / node) for node in nodes])(inverse))
