"""Families of comparisons: Tukey's and Dunnett's distributions, and letters for the result.

Both distributions serve many statistics at once, each with degrees of freedom of its own. SciPy's
take milliseconds for each value, and a trial of 500 varieties has 124,750 pairs.
"""

from functools import cache

import numpy as np
from scipy.interpolate import BarycentricInterpolator, CubicSpline, RectBivariateSpline
from scipy.optimize import brentq
from scipy.special import gammainccinv, gammaincinv, log_ndtr, logsumexp, ndtr

from spatreg._types import Array, Mask, Matrix, Vector
from spatreg.distances import row_blocks

_NODES = 20
#: Beyond this many statistics, their p-values are interpolated in a table.
_TABULATED = 20_000
#: Dunnett's comparisons are pooled into at most this many groups of similar loadings.
_GROUPS = 64


class Studentized:
    """The distribution of W / s, where df·s² is an independent χ².

    Parameters
    ----------
    log_tail : CubicSpline
        The log of the chance that W exceeds a width. It is taken as constant past its last knot.
    """

    def __init__(self, log_tail: CubicSpline) -> None:
        self._log_tail = log_tail

    def tail(self, q: Array, df: Array) -> Array:
        """Return the chance of exceeding each q."""
        df = np.minimum(df, 1e9)
        if len(q) <= _TABULATED or not np.isfinite(q + df).all():
            return self._integrated(q, df)
        x, y = np.log1p(q), np.log(df)
        across, up = np.linspace(0, x.max() + 0.1, 600), np.linspace(y.min(), y.max() + 0.01, 24)
        table = [self._integrated(np.expm1(across), np.full(600, dof)) for dof in np.exp(up)]
        return np.minimum(np.exp(RectBivariateSpline(up, across, np.log(table)).ev(y, x)), 1.0)

    def quantile(self, level: float, df: Array) -> Array:
        """Return the quantile for each df. Its log is smooth in 1/df."""

        def solve(dof: float) -> float:
            def excess(log_q: float) -> float:
                return self._integrated(np.exp([log_q]), np.array([dof]))[0] - (1 - level)

            return brentq(excess, -20, 20, xtol=1e-10)

        inverse = 1 / np.minimum(df, 1e9)
        if np.ptp(inverse) < 1e-9:
            return np.full(len(df), np.exp(solve(1 / inverse[0])))
        count = _NODES if np.ptp(inverse) > 0.02 else 5
        if len(df) <= count:
            return np.exp([solve(1 / each) for each in inverse])
        nodes = inverse.min() + np.ptp(inverse) * (1 + np.cos(np.linspace(0, np.pi, count))) / 2
        return np.exp(BarycentricInterpolator(nodes, [solve(1 / node) for node in nodes])(inverse))

    def _integrated(self, q: Array, df: Array) -> Array:
        result, widest = np.empty(len(q)), self._log_tail.x[-1]
        steps = np.linspace(0, 1, 100 if df.min(initial=np.inf) > 20 else 600)
        for rows in row_blocks(len(q), len(steps)):
            dof = df[rows, None]
            ends = (end(dof / 2, 1e-16) for end in (gammaincinv, gammainccinv))
            low, high = (np.log(2 * end / dof) for end in ends)
            log_variance = low + (high - low) * steps
            density = np.exp(dof / 2 * (log_variance - np.expm1(log_variance)))
            width = np.minimum(q[rows, None] * np.exp(log_variance / 2), widest)
            chance = np.exp(self._log_tail(width))
            result[rows] = (density * chance).sum(axis=1) / density.sum(axis=1)
        return np.minimum(result, 1.0)


@cache
def tukey(means: int) -> Studentized:
    """Return the distribution of the largest |t| among all pairs of independent means.

    That is the studentized range over √2.

    Examples
    --------
    >>> (2**0.5 * tukey(3).quantile(0.95, np.array([10.0]))).round(2)
    array([3.88])
    """
    width, top = np.linspace(0, 40**0.5, 700) ** 2, np.arange(-9, 40, 0.08)
    below = np.exp(log_ndtr(top - width[:, None]) - log_ndtr(top))
    with np.errstate(divide="ignore"):
        some_below = np.log(-np.expm1((means - 1) * np.log1p(-np.minimum(below, 1))))
    density = (means - 1) * log_ndtr(top) - top**2 / 2
    log_tail = logsumexp(density + some_below, axis=1) - logsumexp(density)
    return Studentized(CubicSpline(width / np.sqrt(2), log_tail))


def dunnett(correlation: Matrix) -> Studentized:
    """Return the distribution of the largest |t| among comparisons with a control.

    Their correlations are taken as λᵢλⱼ, so that they are independent given one normal z:

        P(max |Z| ≤ w) = ∫ φ(z) Πᵢ [Φ((w − λᵢz) / sᵢ) − Φ((−w − λᵢz) / sᵢ)] dz,    sᵢ² = 1 − λᵢ².

    That is exact for independent means, whatever their precision, and for balanced designs.
    Otherwise it is Hsu's approximation, with the λ that fit best by least squares.

    References
    ----------
    Dunnett (1955), Journal of the American Statistical Association 50, 1096-1121.
    Hsu (1992), Journal of Computational and Graphical Statistics 1, 151-168.

    Examples
    --------
    >>> dunnett(0.5 + 0.5 * np.eye(3)).quantile(0.95, np.array([10.0])).round(2)
    array([2.76])
    """
    loadings = np.sort(np.abs(_loadings(correlation)))
    _, group = np.unique(
        np.round(np.arctanh(loadings) / max(np.ptp(np.arctanh(loadings)), 1e-3) * _GROUPS),
        return_inverse=True,
    )
    counts = np.bincount(group)
    loadings = np.bincount(group, loadings) / counts
    spreads = np.sqrt(1 - loadings**2)
    step = spreads.min() / 4
    width, z = np.r_[0:5:0.1, 5:12.1:0.5][:, None], np.arange(step / 2, 16, step)
    log_inside = np.zeros((len(width), len(z)))
    for count, loading, spread in zip(counts, loadings, spreads, strict=True):
        outside = ndtr((loading * z - width) / spread) + ndtr((-loading * z - width) / spread)
        log_inside += count * np.log1p(-np.minimum(outside, 1 - 1e-16))
    density = np.exp(-(z**2) / 2)
    tail = -np.expm1(log_inside) @ density / density.sum()
    return Studentized(CubicSpline(width[:, 0], np.log(tail)))


def _loadings(correlation: Matrix) -> Vector:
    """Return the λ that minimise Σ (rᵢⱼ − λᵢλⱼ)² over i ≠ j, by damped least squares."""
    others = correlation - np.diag(correlation.diagonal())
    loadings = np.full(len(others), 0.7)
    for _ in range(500):
        best = others @ loadings / np.maximum(loadings @ loadings - loadings**2, 1e-12)
        before, loadings = loadings, np.clip((loadings + best) / 2, -0.9995, 0.9995)
        if np.abs(loadings - before).max() < 1e-8:
            break
    return loadings


def letter_groups(alike: Mask) -> list[list[int]]:
    """Return groups such that two means share one exactly if they are alike.

    `alike` is symmetric, and its means stand in order of size. Each group grows from the first
    mean that still lacks one with a mean like it. With equal standard errors, those are the runs
    of the classical display.

    References
    ----------
    Gramm et al. (2007), Computational Statistics and Data Analysis 52, 725-736.

    Examples
    --------
    >>> letter_groups(np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]], dtype=bool))
    [[0, 1], [1, 2]]
    """
    unshared, groups = alike.copy(), []
    np.fill_diagonal(unshared, True)
    for first in range(len(alike)):
        while unshared[first].any():
            members, free = [first], alike[first] & (np.arange(len(alike)) > first)
            gain = unshared[first].astype(int) * len(alike)
            while free.any():
                members.append(new := int(np.argmax(np.where(free, gain, -1))))
                free &= alike[new]
                free[new] = False
                gain += unshared[new]
            unshared[np.ix_(members, members)] = False
            groups.append(sorted(members))
    return groups
