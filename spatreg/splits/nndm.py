"""Leave-one-out nearest-neighbour distance matching."""

import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatreg._types import Array, Columns, Crs
from spatreg.data.layout import Layout, lay_out
from spatreg.data.targets import Target
from spatreg.distances import TIE, Distance, Mismatch, row_blocks, tied_ranks, wasserstein
from spatreg.errors import InputError, check_number
from spatreg.splits.base import Folds, Pair, Splitter

_BANDS, _SWEEPS = 500, 3


class NNDM(Splitter):
    """Leave out one site and its nearest neighbours, until distances match those of the map.

    Each site has its own radius, chosen so that the distances from held-out sites to their
    training sets are spread like those from the target to the data (Milà et al. 2022, as given by
    Linnenbrink et al. 2024). There is one fold for each site; `KNNDM` needs far fewer fits.

    Parameters
    ----------
    target : table of points, array, polygon or raster
        Where the map will be predicted.
    min_train : float, default 0.5
        Neighbours are removed only while more than this share of the sites is left to train on.
    refine : bool, default True
        The published rule lets the last sites jump far past their quantile, across the gap to the
        next cluster. Refinement then moves one radius at a time while that lowers W.
    space, distance, features : optional
        As in `KNNDM`.
    coords, crs : optional

    Examples
    --------
    >>> import spatreg as sr
    >>> meuse = sr.datasets.load("meuse")
    >>> grid = sr.datasets.load("meuse_grid")
    >>> folds = sr.NNDM(grid, coords=("x", "y")).folds(meuse)
    >>> len(folds), round(folds.w)
    (155, 20)
    """

    def __init__(
        self,
        target: Target = None,
        min_train: float = 0.5,
        *,
        refine: bool = True,
        space: str = "geographic",
        distance: Distance | None = None,
        features: Columns = None,
        coords: Columns = None,
        crs: Crs = None,
    ) -> None:
        self.target, self.min_train, self.space, self.distance = target, min_train, space, distance
        self.features, self.coords, self.crs = features, coords, crs
        self.refine = refine

    def _folds(self, table: pd.DataFrame, y: ArrayLike | None, groups: ArrayLike | None) -> Folds:
        check_number("min_train", self.min_train, 0, 1, closed="[]")
        where = self.coords, self.crs, self.target, self.distance, self.space, self.features
        layout = lay_out(table, "NNDM", *where)
        target = np.sort(layout.target_distances)
        choices = _choices(layout, self.min_train, target[-1])
        radii = _by_quantile(choices, target, layout.rounding)
        if self.refine:
            better, w_of = (
                _refined(radii, choices, target, layout.rounding),
                Mismatch(target, len(radii)),
            )
            radii = better if w_of(better) < w_of(radii) * (1 - TIE) - layout.rounding else radii
        site_of_row, in_row_order = layout.site_of_row, pd.unique(layout.site_of_row)

        def pair(fold: int) -> Pair:
            site = in_row_order[fold]
            kept = layout.block([site])[0] >= radii[site] * (1 - TIE) - layout.rounding
            kept[site] = False
            return np.flatnonzero(kept[site_of_row]), np.flatnonzero(site_of_row == site)

        w = wasserstein(radii, target)
        note = (
            f"NNDM made folds whose distances differ from the target's by W = {w:.4g} on average."
        )
        return Folds(len(layout), pair, notes=(note,), w=w)


def _choices(layout: Layout, min_train: float, reach: float) -> list[Array]:
    """Return, for each site, the sorted distances at which its nearest training site may lie.

    They stop at the first neighbour that must stay, or that lies beyond `reach`.
    """
    if (n := len(layout)) < 2:
        raise InputError("All rows are at one location, so NNDM has nothing to train on.")
    removable, choices = min(max(n - 1 - math.floor(min_train * n + TIE), 0), n - 2), []
    for rows in row_blocks(n, n):
        block = np.sort(layout.block(rows), axis=1)[:, 1 : removable + 2]
        lengths = (block < reach * (1 - TIE) - layout.rounding).sum(axis=1) + 1
        choices += [row[:length].copy() for row, length in zip(block, lengths, strict=True)]
    return choices


def _by_quantile(choices: list[Array], target: Array, rounding: float) -> Array:
    """Return the distance from each site to its nearest training site, by the published rule.

    Sites are settled from the nearest upward. With c of them settled, the next may not be nearer
    than the target's quantile c / n, so all others skip their neighbours below that in one step.
    """
    n, neighbors = len(choices), np.concatenate(choices)
    stops = np.cumsum([len(row) for row in choices])
    at, farthest = np.append(0, stops[:-1]), neighbors[stops - 1]
    radii, nearest, waiting = np.empty(n), neighbors[at], np.ones(n, dtype=bool)
    for floor in target[np.arange(n) * len(target) // n] * (1 - TIE) - rounding:
        site = np.argmax(farthest <= farthest.min() * (1 + TIE) + rounding)
        if farthest[site] < floor:  # it cannot get that far, and goes as far as it may
            nearest[site] = farthest[site]
        else:
            behind = np.flatnonzero(nearest < floor)
            while len(behind):
                at[behind] += 1
                nearest[behind] = neighbors[at[behind]]
                behind = behind[nearest[behind] < floor]
            site = np.argmax(waiting & (nearest <= nearest.min() * (1 + TIE) + rounding))
        radii[site], waiting[site] = nearest[site], False
        nearest[site] = farthest[site] = np.inf
    return radii


def _refined(radii: Array, choices: list[Array], target: Array, rounding: float) -> Array:
    """Give each site in turn, the farthest first, the choice that leaves the least W.

    W is tracked on bands of distance, by how many sites each lacks at or below it.
    """
    top = max(target[-1], *(row.max(where=row < np.inf, initial=0.0) for row in choices))
    edges = np.unique(np.r_[0.0, np.quantile(target, np.linspace(0, 1, _BANDS)), top])
    widths, radii, slack = np.diff(edges), radii.copy(), TIE * top + 2 * rounding

    def covered(radius: float) -> Array:
        return np.maximum(np.minimum(edges[1:] - radius, widths), 0.0) / widths

    wanted = np.searchsorted(target, edges[:-1] + widths / 2, "right") * len(radii) / len(target)
    lacking, cost = wanted - sum(map(covered, radii)), np.zeros(len(edges))
    for _ in range(_SWEEPS):
        before = radii.copy()
        for site in np.argsort(-tied_ranks(np.minimum(radii, 2 * top), slack), kind="stable"):
            without = lacking + covered(radii[site])
            np.cumsum(widths * (np.abs(without) - np.abs(without - 1)), out=cost[1:])
            costs = np.interp(choices[site], edges, cost)
            if costs.min() < np.interp(radii[site], edges, cost) - slack:
                radii[site] = choices[site][np.argmax(costs <= costs.min() + slack / 2)]
                lacking = without - covered(radii[site])
        if np.array_equal(radii, before):
            break
    return radii
