"""Rules for the radius of a dead zone."""

import numpy as np

from spatreg._types import Array, Indices
from spatreg.data.layout import Layout
from spatreg.distances import TIE, Mismatch, row_blocks
from spatreg.splits.base import Folds

_STEPS = 40
# Mean distances are taken over at most this many sites, spread evenly from the centre outwards.
_MOST_SITES = 10_000
_DENSE_CELLS = 1 << 21


def gaps(layout: Layout, train: Indices, test: Indices) -> Array:
    """Return the distance from each training row to the nearest test row."""
    sites, gap = layout.sites_of(train), np.empty(len(layout))
    gap[sites] = layout.nearest(sites, layout.sites_of(test))
    return gap[layout.site_of_row[train]]


def matched_radius(layout: Layout, folds: Folds) -> tuple[float, float]:
    """Return the radius with the least W, and that W: from a scan, refined around its best."""
    target = layout.target_distances
    shares = np.linspace(0, 1, _STEPS + 1)
    radii = np.unique(np.r_[shares * target.max(), np.quantile(target, shares[::2])])
    best = _least(_scores(layout, folds, radii))
    around = np.linspace(radii[max(best - 1, 0)], radii[min(best + 1, len(radii) - 1)], _STEPS // 2)
    radii = np.unique(np.append(around, radii[best]))
    scores = _scores(layout, folds, radii)
    return float(radii[_least(scores)]), float(scores[_least(scores)])


def heuristic_radius(layout: Layout, reach: float) -> float:
    """Return the radius of Crosby et al. (2020), for a variogram of practical range `reach`."""
    sites = layout.sites[:: 1 + (len(layout) - 1) // _MOST_SITES]
    target = layout.target[:: 1 + (len(layout.target) - 1) // (10 * _MOST_SITES)]
    n, total, within, count, among = len(sites), 0.0, 0.0, 0, 0.0
    for rows in row_blocks(n, max(len(target), n)):
        block = layout.metric.between(sites[rows], target)
        near = block[block <= reach]
        total, within, count = total + block.sum(), within + near.sum(), count + near.size
        among += layout.metric.between(sites[rows], sites).sum()
    to_target = total / (n * len(target))
    if to_target <= among / max(n * (n - 1), 1):
        return 0.0
    return float(within / count if to_target < reach else reach)


def radius_that_drops(layout: Layout, folds: Folds, count: int) -> float:
    """Return the radius that drops this many training rows in all, or fewer if distances tie."""
    if count == 0:
        return 0.0
    pooled = np.concatenate([gaps(layout, *pair) for pair in folds])
    rank = min(count, len(pooled) - 1)
    radius = float(np.partition(pooled, rank)[rank])
    return radius if np.isfinite(radius) else 2 * pooled.max(where=pooled < np.inf, initial=1.0)


def _least(scores: Array) -> int:
    return int(np.argmax(scores <= scores.min() * (1 + TIE)))


def _scores(layout: Layout, folds: Folds, radii: Array) -> Array:
    """Return W at each of some rising radii; infinity if it leaves a fold with no training site."""
    held_out = [_held_out(layout, layout.sites_of(a), layout.sites_of(b), radii) for a, b in folds]
    usable = min(distances.shape[1] for distances in held_out)
    pooled = np.vstack([distances[:, :usable] for distances in held_out])
    scores = np.full(len(radii), np.inf)
    scores[:usable] = list(map(Mismatch(layout.target_distances, len(pooled)), pooled.T))
    return scores


def _held_out(layout: Layout, train: Indices, test: Indices, radii: Array) -> Array:
    """Return each test site's distance to the training sites, at each radius that leaves some.

    The radii cut the training sites into shells around the test sites. Each shell is searched
    once, and a radius keeps the shells beyond it.
    """
    shell = (
        np.searchsorted(
            radii * (1 - TIE) - layout.rounding, layout.nearest(train, test), side="right"
        )
        - 1
    )
    order = np.argsort(shell.astype(np.int16), kind="stable")[(shell < 0).sum() :]
    filled, starts = np.unique(shell[order], return_index=True)
    nearest = np.full((len(test), shell.max() + 1), np.inf)
    if len(test) * len(order) <= _DENSE_CELLS:
        nearest[:, filled] = np.minimum.reduceat(layout.block(test, train[order]), starts, axis=1)
    else:
        for column, members in zip(filled, np.split(train[order], starts[1:]), strict=True):
            nearest[:, column] = layout.nearest(test, members)
    return np.minimum.accumulate(nearest[:, ::-1], axis=1)[:, ::-1]
