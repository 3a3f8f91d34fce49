"""The standard error of a difference between models whose errors are spatially correlated."""

import math
from functools import cache

import numpy as np

from spatreg._types import Indices, Matrix, Vector
from spatreg.distances import distinct_sites, principal_axis

_MOST_BLOCKS = 25


def spatial_blocks(points: Matrix) -> Indices:
    """Return each point's block: about √sites compact blocks, with equally many sites in each."""
    sites, site = distinct_sites(points)
    count = min(max(round(math.sqrt(len(sites))), 5), _MOST_BLOCKS, len(sites))
    block = np.empty(len(sites), dtype=np.intp)
    for number, members in enumerate(_cut(sites, np.arange(len(sites)), count)):
        block[members] = number
    return block[site]


def rmse_difference_se(first: Vector, second: Vector, weights: Vector, blocks: Indices) -> float:
    """Return the se of the difference of two models' RMSE, by leaving out one block at a time.

    With dᵦ the difference without block b of B, se² = (B − 1)/B · Σ(dᵦ − d̄)²: the jackknife
    (Efron and Tibshirani 1993, chapter 11). All arguments have the shape (n,), and the first two
    are residuals.
    """
    sums = np.array([np.bincount(blocks, weights * v) for v in (first**2, second**2, 1.0)])
    sums = sums[:, sums[2] > 0]
    count = sums.shape[1]
    if count < 2:
        return np.nan
    rest = np.maximum(sums.sum(axis=1, keepdims=True) - sums, 0)
    differences = np.sqrt(rest[0] / rest[2]) - np.sqrt(rest[1] / rest[2])
    return float(math.sqrt(count - 1) * differences.std())


def noise_multiple(models: int, blocks: int) -> float:
    """Return how many standard errors may part the best of equal models from the worst.

    It is Tukey's multiple at 95%, which allows for the best being picked afterwards and for
    standard errors from few blocks, and is at least 2:

        max(2, q(0.95; models, blocks − 1) / √2),

    where q is the quantile of the studentised range.
    """
    if min(models, blocks) < 2:
        return 2.0
    return max(2.0, _range_multiple(models, blocks - 1))


@cache
def _range_multiple(models: int, df: int) -> float:
    from spatreg.mixed.multiplicity import tukey

    return float(tukey(models).quantile(0.95, np.array([float(df)]))[0])


def _cut(sites: Matrix, members: Indices, count: int) -> list[Indices]:
    """Halve a set of sites across its longest direction, and so on, into `count` parts."""
    if count == 1:
        return [members]
    centred = sites[members] - sites[members].mean(axis=0)
    along = centred @ principal_axis(centred)
    members = members[np.argsort(np.round(along / np.ptp(along), 8), kind="stable")]
    half = count // 2
    cut = len(members) * half // count
    return _cut(sites, members[:cut], half) + _cut(sites, members[cut:], count - half)
