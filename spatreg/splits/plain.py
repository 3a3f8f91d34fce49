"""Folds that need no distances: rows or whole locations, one at a time or at random."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatreg._types import Columns, Crs, Indices, Seed, Vector
from spatreg.data.columns import aligned, column, find_columns, named_rows
from spatreg.data.locations import geometry_of, locate
from spatreg.distances import distinct_sites
from spatreg.errors import InputError, check_count, warn
from spatreg.splits.base import Folds, Pair, Splitter, check_enough, deal, generator, label_ranks
from spatreg.splits.order import row_ranks, site_ranks


class RandomKFold(Splitter):
    """Random folds of rows: right for a map whose sample is spread at random over it.

    Parameters
    ----------
    n_splits : int, default 10
    n_repeats : int, default 1
        How many times the rows are dealt anew.
    coords, crs : optional
        For maps and distances, and for `order_by`.
    random_state : int, Generator or None, default 0
    order_by : str or sequence of str, optional
        Columns, other than the response, that tell the rows apart. The draw then follows each
        row's site and these columns, and the index only among rows that are alike in both. Give
        ``()`` for the sites alone. By default the draw follows the index.

    Examples
    --------
    >>> import spatreg as sr
    >>> meuse = sr.datasets.load("meuse")
    >>> cv = sr.RandomKFold(5)
    >>> [len(test) for train, test in cv.split(meuse)]
    [31, 31, 31, 31, 31]
    """

    def __init__(
        self,
        n_splits: int = 10,
        n_repeats: int = 1,
        *,
        coords: Columns = None,
        crs: Crs = None,
        random_state: Seed = 0,
        order_by: Columns = None,
    ) -> None:
        self.n_splits, self.n_repeats, self.order_by = n_splits, n_repeats, order_by
        self.coords, self.crs, self.random_state = coords, crs, random_state

    def _count(self) -> int:
        check_count("n_splits", self.n_splits, 2)
        check_count("n_repeats", self.n_repeats)
        return int(self.n_splits * self.n_repeats)

    def _folds(self, table: pd.DataFrame, y: ArrayLike | None, groups: ArrayLike | None) -> Folds:
        k, rng = self.n_splits, generator(self.random_state)
        check_enough(k, len(table), "row")
        if self.order_by is None:
            ranks = label_ranks(table)
        else:
            ranks = row_ranks(table, self.coords, self.crs, self.order_by)
        deals = [Folds.from_labels(deal(len(table), k, rng)[ranks]) for _ in range(self.n_repeats)]
        return Folds(self._count(), lambda fold: deals[fold // k][fold % k])


class LeaveOneOut(Splitter):
    """Each row in turn. Unlike scikit-learn's, its folds are not all held in memory."""

    def __init__(self, *, coords: Columns = None, crs: Crs = None) -> None:
        self.coords, self.crs = coords, crs

    def _folds(self, table: pd.DataFrame, y: ArrayLike | None, groups: ArrayLike | None) -> Folds:
        return Folds.from_labels(np.arange(len(table)))


class LeaveLocationOut(Splitter):
    """Folds of whole locations, which score predictions at a new site (Watson et al. 2020).

    Pooled scores weight each location equally, however many rows it has.

    Parameters
    ----------
    n_splits : int, optional
        The number of random groups of locations. The default leaves out one location at a time.
    location : str, int or list of them, optional
        The column that names each row's location, or whatever else is to be new, such as its
        genotype. By default a location is a distinct coordinate pair, or with no coordinates a
        level of the `groups` given to `split`. Several columns, as in ``["gen", "site"]`` or
        ``"gen:site"``, leave gaps in their table. The cells of each level of the first are then
        spread over the folds, so that a genotype at several sites is never left out altogether.
    coords, crs : optional
        The draw follows the sites. With no coordinates, it follows the sorted names of `location`.
    random_state : int, Generator or None, default 0
        Idle without `n_splits`.

    Examples
    --------
    >>> import pandas as pd
    >>> import spatreg as sr
    >>> visits = pd.DataFrame({"plot": ["a", "a", "b", "b", "c"]})
    >>> cv = sr.LeaveLocationOut(location="plot")
    >>> [test.tolist() for train, test in cv.split(visits)]
    [[0, 1], [2, 3], [4]]
    """

    def __init__(
        self,
        n_splits: int | None = None,
        location: Columns = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        random_state: Seed = 0,
    ) -> None:
        self.n_splits, self.location = n_splits, location
        self.coords, self.crs, self.random_state = coords, crs, random_state

    def _folds(self, table: pd.DataFrame, y: ArrayLike | None, groups: ArrayLike | None) -> Folds:
        location, weights = _locations(self, table, groups)
        if self.n_splits is not None:
            count = location.max() + 1
            check_enough(self.n_splits, count, "location")
            rng, parts = generator(self.random_state), _named(self.location, table)
            if len(parts) > 1:
                location = _spread(location, pd.factorize(parts[0])[0], rng) % self.n_splits
            else:
                location = deal(count, self.n_splits, rng)[location]
        return Folds.from_labels(location, weights=weights)


class LocationBootstrap(Splitter):
    """Draw locations with replacement, and test on those that the draw missed (Watson et al. 2020).

    Parameters
    ----------
    n_splits : int, default 100
        The number of draws.
    location : str, int or list of them, optional
        As in `LeaveLocationOut`.
    repeat : bool, default True
        Whether a location that is drawn twice has its rows twice in the training set. Choose False
        for a model that estimates a nugget, which exact copies of rows drive to zero.
    coords, crs : optional
    random_state : int, Generator or None, default 0

    Examples
    --------
    >>> import pandas as pd
    >>> import spatreg as sr
    >>> visits = pd.DataFrame({"plot": ["a", "a", "b", "b", "c"]})
    >>> folds = sr.LocationBootstrap(20, location="plot").folds(visits)
    >>> len(folds), folds.weights.tolist()
    (20, [0.5, 0.5, 0.5, 0.5, 1.0])
    """

    def __init__(
        self,
        n_splits: int = 100,
        location: Columns = None,
        *,
        repeat: bool = True,
        coords: Columns = None,
        crs: Crs = None,
        random_state: Seed = 0,
    ) -> None:
        self.n_splits, self.location, self.repeat = n_splits, location, repeat
        self.coords, self.crs, self.random_state = coords, crs, random_state

    def _count(self) -> int:
        check_count("n_splits", self.n_splits)
        return int(self.n_splits)

    def _folds(self, table: pd.DataFrame, y: ArrayLike | None, groups: ArrayLike | None) -> Folds:
        location, weights = _locations(self, table, groups)
        count, rng, repeat = location.max() + 1, generator(self.random_state), self.repeat
        draws: list[Indices] = []
        while len(draws) < self.n_splits:
            times = np.bincount(rng.integers(count, size=count), minlength=count)
            if not times.all():
                draws.append(times if repeat else np.minimum(times, 1))

        def pair(fold: int) -> Pair:
            times = draws[fold][location]
            return np.repeat(np.arange(len(location)), times), np.flatnonzero(times == 0)

        return Folds(len(draws), pair, weights)


def _locations(
    splitter: LeaveLocationOut | LocationBootstrap, table: pd.DataFrame, groups: ArrayLike | None
) -> tuple[Indices, Vector]:
    """Return each row's location as a number, and the weight that makes locations equal."""
    user, parts = type(splitter).__name__, _named(splitter.location, table)
    if not parts and groups is not None and splitter.coords is None and geometry_of(table) is None:
        parts = [pd.Series(np.asarray(aligned(groups, table, "groups")))]
    levels = np.array([pd.factorize(values, sort=True)[0] for values in parts])
    if not parts:
        codes = distinct_sites(locate(table, splitter.coords, splitter.crs, user)[1])[1]
    elif (absent := levels.min(axis=0) < 0).any():
        raise InputError(
            f"The location is missing in {named_rows(table.index, absent)}. Drop those rows."
        )
    else:
        codes = np.unique(levels, axis=1, return_inverse=True)[1].ravel()
        codes = _by_site(codes, site_ranks(table, splitter.coords, splitter.crs))
    if groups is not None:
        labels = pd.factorize(np.asarray(aligned(groups, table, "groups")))[0]
        if len(set(zip(labels, codes, strict=True))) > len(set(labels)):
            warn(
                f"groups is ignored: {user} holds out locations, and some group has several. To "
                "hold out whole groups, name their column as location, or use GroupKFold."
            )
    if codes.max() == 0:
        raise InputError(f"All rows are at one location, so {user} has nothing to train on.")
    return codes, 1 / np.bincount(codes)[codes]


def _named(location: Columns, table: pd.DataFrame) -> list[pd.Series]:
    """Return the columns that name the locations, of which there may be none."""
    if location is None:
        return []
    if isinstance(location, str) and location not in table.columns:
        location = location.split(":")
    return [column(table, name) for name in find_columns(table, location, "location")]


def _spread(cells: Indices, levels: Indices, rng: np.random.Generator) -> Indices:
    """Return each row's place in a random order of the cells that keeps a level's together."""
    draw, level = rng.permutation(cells.max() + 1), np.empty(cells.max() + 1, dtype=np.intp)
    level[cells] = levels
    lead = pd.Series(draw).groupby(level).transform("min").to_numpy()
    return np.argsort(np.lexsort([draw, lead]))[cells]


def _by_site(codes: Indices, sites: Indices) -> Indices:
    """Put named locations in the order of their sites, so that no spelling sways a draw."""
    first = np.full(codes.max() + 1, len(sites))
    np.minimum.at(first, codes, sites)
    return np.argsort(np.argsort(first, kind="stable"))[codes]
