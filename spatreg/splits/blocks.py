"""Folds of spatial blocks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatreg._types import Array, Columns, Crs, Indices, Seed
from spatreg.data.layout import untied
from spatreg.data.locations import locate
from spatreg.distances import EARTH_RADIUS_KM, TIE, Space, distinct_sites, rounding_of
from spatreg.errors import InputError, check_choice, check_count, check_number
from spatreg.splits.base import Folds, Splitter, check_enough, generator

_BLOCKS_PER_FOLD = 4
# Beyond this many clusters, a careful start costs far more than k-means itself.
_MANY_CLUSTERS = 100


class BlockKFold(Splitter):
    """Folds of contiguous blocks, which score predictions for an area with no data.

    Parameters
    ----------
    n_splits : int, default 5
    method : {"kmeans", "grid", "checkerboard", "equal_count"}
        ``"kmeans"`` makes each fold one cluster of sites, and ``"equal_count"`` one rectangle, all
        with about as many rows. ``"grid"`` deals squares at random into even folds.
        ``"checkerboard"`` deals them in turn, so that squares with a common side are never in one
        fold; with two folds it is a chessboard.
    size : float or sequence of float, optional
        The side of a square, or its length along each axis; in km for longitude and latitude.
        Squares start at the least coordinates. The default gives about four squares a fold.
        With the default `method`, a size selects ``"grid"``.
    coords, crs : optional
    random_state : int, Generator or None, default 0
        Idle for ``"checkerboard"`` and ``"equal_count"``, which draw nothing.

    Examples
    --------
    >>> import spatreg as sr
    >>> meuse = sr.datasets.load("meuse")
    >>> cv = sr.BlockKFold(5, "equal_count", coords=("x", "y"))
    >>> [len(test) for train, test in cv.split(meuse)]
    [31, 31, 31, 31, 31]
    """

    def __init__(
        self,
        n_splits: int = 5,
        method: str = "kmeans",
        size: float | Sequence[float] | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        random_state: Seed = 0,
    ) -> None:
        self.n_splits, self.method, self.size = n_splits, method, size
        self.coords, self.crs, self.random_state = coords, crs, random_state

    def _folds(self, table: pd.DataFrame, y: ArrayLike | None, groups: ArrayLike | None) -> Folds:
        check_count("n_splits", self.n_splits, 2)
        check_choice("method", self.method, ("kmeans", "grid", "checkerboard", "equal_count"))
        if self.method == "equal_count" and self.size is not None:
            raise InputError("Equal-count blocks find their own sizes. Leave size out.")
        locator, points = locate(table, self.coords, self.crs, "BlockKFold")
        sites, site_of_row = distinct_sites(points)
        k, rng, rows = self.n_splits, generator(self.random_state), np.bincount(site_of_row)
        if self.size is None:
            check_enough(k, len(sites), "location")
        if self.method == "kmeans" and self.size is None:
            return Folds.from_labels(kmeans(untied(sites), k, rng)[site_of_row])
        sites = _on_a_map(sites, locator.space)
        if self.method == "equal_count":
            return Folds.from_labels(_equal_counts(untied(sites), rows, k)[site_of_row])
        cells = _automatic_cells(sites, k) if self.size is None else _cells(sites, self.size)
        occupied, block = np.unique(cells, axis=0, return_inverse=True)
        check_enough(k, len(occupied), "occupied block", ", or choose a smaller size")
        if self.method == "checkerboard":
            fold = _in_turn(occupied, k)
        else:
            fold = _evenly(np.bincount(block.ravel(), rows), k, rng)
        return Folds.from_labels(fold[block.ravel()][site_of_row])


def kmeans(points: Array, count: int, rng: np.random.Generator, starts: int = 10) -> Indices:
    """Return the cluster of each point, numbered from 0 with no gap."""
    from sklearn.cluster import KMeans

    init = "k-means++" if count <= _MANY_CLUSTERS else "random"
    search = KMeans(count, init=init, n_init=starts, random_state=int(rng.integers(2**31)))
    return pd.factorize(search.fit_predict(points))[0]


def _on_a_map(points: Array, space: Space) -> Array:
    """Unroll points of a sphere, keeping their distance and direction from the data's centre."""
    if not space.geographic:
        return points
    flat = space.flat(points)
    across = np.linalg.norm(flat, axis=1)
    arc = EARTH_RADIUS_KM * np.arctan2(across, points[:, 2])
    return flat * np.divide(arc, across, out=np.ones(len(arc)), where=across > 0)[:, None]


def _cells(sites: Array, size: float | Sequence[float]) -> Indices:
    sides = np.ravel(size).tolist()
    for side in sides:
        check_number("size", side, 0)
    if len(sides) not in (1, sites.shape[1]):
        raise InputError(f"size must be one number, or one for each of {sites.shape[1]} axes.")
    return np.floor((sites - sites.min(axis=0) + rounding_of(sites)) / sides + TIE).astype(np.int64)


def _automatic_cells(sites: Array, n_splits: int) -> Indices:
    """Divide the longest side ever more finely, until there are enough squares with data."""
    spans, across = np.ptp(sites, axis=0), 1
    while True:
        across += 1 + across // 16
        side = spans.max() / across
        counts = np.maximum(np.ceil((spans - rounding_of(sites)) / side - TIE), 1).astype(np.int64)
        if counts.astype(float).prod() >= _BLOCKS_PER_FOLD * n_splits and counts.sum() > n_splits:
            cells = np.minimum(_cells(sites, side), counts - 1)
            if len(np.unique(cells, axis=0)) >= n_splits or across > 1 / TIE:
                return cells


def _evenly(rows: Indices, n_splits: int, rng: np.random.Generator) -> Indices:
    """Give each block, in random order but the largest first, to the fold with the fewest rows."""
    order = rng.permutation(len(rows))
    order = order[np.argsort(rows[order] < rows.sum() / (2 * n_splits), kind="stable")]
    fold, filled = np.empty(len(rows), dtype=np.intp), np.zeros(n_splits)
    for block in order:
        fold[block] = filled.argmin()
        filled[fold[block]] += rows[block]
    return fold


def _in_turn(cells: Indices, n_splits: int) -> Indices:
    fold = cells.sum(axis=1) % n_splits
    if (used := len(np.unique(fold))) < n_splits:
        raise InputError(
            f"{n_splits} folds were asked for, but the {len(cells)} occupied blocks fall on only "
            f"{used} colours of the checkerboard. Lower n_splits, or choose a smaller size.",
            arguments=["n_splits"],
        )
    return fold


def _equal_counts(sites: Array, rows: Indices, count: int) -> Indices:
    """Cut across the longest side, again and again, into `count` blocks with as many rows."""
    fold = np.zeros(len(sites), dtype=np.intp)
    if count > 1:
        order, left = np.argsort(sites[:, np.ptp(sites, axis=0).argmax()]), count // 2
        cut = np.abs(np.cumsum(rows[order]) - rows.sum() * left / count).argmin() + 1
        first, second = np.split(order, [np.clip(cut, left, len(sites) - (count - left))])
        fold[first] = _equal_counts(sites[first], rows[first], left)
        fold[second] = left + _equal_counts(sites[second], rows[second], count - left)
    return fold
