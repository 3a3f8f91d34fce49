"""Nearest rows, where rows that are equally far count alike.

The search runs over distinct sites and yields blocks of bounded size, so neither many rows at one
site nor many sites at one distance fill the memory.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from spatreg._types import Array, Indices, Mask, Matrix
from spatreg.distances._neighbors import NeighborIndex
from spatreg.distances._sites import rounding_of, row_blocks, tied_ranks

#: From queries and a width: the sorted distances, their sites, and which gaps are more than a tie.
Finder = Callable[[Indices, int], tuple[Matrix, Indices, Mask]]

_CELLS = 1 << 18


class Grouping:
    """Rows gathered into sites, by equal rows of `keys`.

    Attributes
    ----------
    first, counts : ndarray
        The first row of each site, and its number of rows.
    site : ndarray
        The site of each row.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import Grouping
    >>> sites = Grouping(np.array([[0.0], [5.0], [0.0]]))
    >>> sites.counts.tolist(), sites.means(np.array([[1.0], [7.0], [3.0]])).tolist()
    ([2, 1], [[2.0], [7.0]])
    """

    def __init__(self, keys: Array) -> None:
        order = np.lexsort(keys.T[::-1])
        fresh = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)]
        # Sites follow their first rows, so that rows without a repeat keep their numbers.
        self.first, labels = np.unique(order[fresh], return_inverse=True)
        self.site = np.empty(len(keys), np.intp)
        self.site[order] = labels[np.cumsum(fresh) - 1]
        self.counts = np.bincount(self.site)

    @cached_property
    def members(self) -> sparse.csr_array:
        """A matrix of sites × rows that marks the rows at each site."""
        n = len(self.site)
        return sparse.csr_array((np.ones(n), (self.site, np.arange(n))), (len(self.first), n))

    def means(self, values: Array) -> Array:
        """Average the rows of a matrix at each site."""
        return self.members @ values / self.counts[:, None]


@dataclass(frozen=True)
class Neighbors:
    """The nearest sites of some queries, nearest first, up to the end of the last tie or beyond.

    Attributes
    ----------
    rows : ndarray of shape (m,)
        The queries' positions.
    distances, sites : ndarray of shape (m, width)
    apart : ndarray of shape (m, width − 1)
        Whether the next site is farther by more than rounding.
    grouping : Grouping
    others : bool
        Whether the queries are the grouped rows themselves, and none is its own neighbour.

    Examples
    --------
    Two points are equally near, so each gets half of the one place.

    >>> import numpy as np
    >>> from spatreg.distances import SiteIndex
    >>> points = np.array([[0.0], [1.0], [2.0], [9.0]])
    >>> found = next(SiteIndex(points).nearest(np.array([[0.5]]), k=1))
    >>> found.distances[0, :2].tolist(), found.shares(1)[0, :2].tolist()
    ([0.5, 0.5], [0.5, 0.5])
    """

    rows: Indices
    distances: Array
    sites: Indices
    apart: Mask
    grouping: Grouping
    others: bool

    @cached_property
    def own(self) -> Mask:
        """Marks the site from which the query itself is left out."""
        return self.sites == (self.grouping.site[self.rows, None] if self.others else -1)

    @cached_property
    def counts(self) -> Indices:
        """The number of candidate rows at each site."""
        return self.grouping.counts[self.sites] - self.own

    @cached_property
    def _plain(self) -> bool:
        """Whether each site is one row, and none is tied."""
        return bool(self.apart.all() and (self.counts == 1).all())

    def holds(self, k: int) -> Mask:
        """Tell which queries have found the end of the tie for the last of `k` places."""
        if self._plain:
            return np.full(len(self.rows), self.sites.shape[1] > k)
        return self.places[0][:, -1] >= k

    @cached_property
    def places(self) -> tuple[Indices, Indices]:
        """For each site, the number of rows that are nearer, and of those that are no farther."""
        through = np.cumsum(self.counts, axis=1)
        before = through - self.counts
        tied = np.flatnonzero(~self.apart.all(axis=1))
        apart = self.apart[tied]
        before[tied, 1:] = np.maximum.accumulate(before[tied, 1:] * apart, axis=1)
        ends = np.where(apart, through[tied, :-1], through[tied, -1:])
        through[tied, :-1] = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
        return before, through

    def shares(self, k: int) -> Array:
        """Return the part of a place that each row at a site has among the `k` nearest."""
        if self._plain:
            return np.tile(1.0 * (np.arange(self.sites.shape[1]) < k), (len(self.rows), 1))
        before, through = self.places
        return np.clip((k - before) / np.maximum(through - before, 1), 0, 1) * (self.counts > 0)

    def take(self, queries: Indices | Mask | slice) -> "Neighbors":
        """Select queries."""
        return replace(
            self,
            rows=self.rows[queries],
            distances=self.distances[queries],
            sites=self.sites[queries],
            apart=self.apart[queries],
        )

    def by_site(self, values: Array) -> sparse.csr_array:
        """Lay out a value for each neighbouring site as a matrix of queries × sites."""
        used = values != 0
        starts = np.r_[0, np.cumsum(used.sum(axis=1))]
        shape = len(values), len(self.grouping.first)
        return sparse.csr_array((values[used], self.sites[used], starts), shape)

    def by_row(self, values: Array) -> Iterator[tuple[Indices, sparse.csr_array]]:
        """Give each site's value to its rows. Yields queries, and their matrix on all rows."""
        if len(self.grouping.first) == len(self.grouping.site):
            yield self.rows, self.by_site(values * ~self.own)
            return
        sizes = (self.counts * (values != 0)).sum(axis=1)
        order = np.argsort(self.sites[:, 0], kind="stable")
        cuts = np.flatnonzero(np.diff(np.cumsum(sizes[order]) // (4 * _CELLS))) + 1
        matrix = self.by_site(values)
        for part in np.split(order, cuts):
            rows, spread = self.rows[part], matrix[part] @ self.grouping.members
            if self.others:
                spread.data[spread.indices == np.repeat(rows, np.diff(spread.indptr))] = 0
                spread.eliminate_zeros()
            yield rows, spread


def with_ties(
    find: Finder, queries: Indices, k: int, grouping: Grouping, others: bool = False, spare: int = 1
) -> Iterator[Neighbors]:
    """Widen the search of each query until it holds every row that ties for one of `k` places.

    It starts with `spare` more sites than places.

    Examples
    --------
    Three sites tie for one place, so the search goes on until it meets a fourth.

    >>> import numpy as np
    >>> from spatreg.distances import Grouping, with_ties
    >>> away = np.array([[1.0, 1.0, 1.0, 2.0, 3.0]])
    >>> def find(queries, width):
    ...     near = away[:, :width]
    ...     return near, np.arange(near.size)[None], np.diff(near) > 0
    >>> sites = Grouping(np.arange(5.0)[:, None])
    >>> *_, found = with_ties(find, np.array([0]), 1, sites)
    >>> found.shares(1)[0, :4].round(2).tolist()
    [0.33, 0.33, 0.33, 0.0]
    """
    size = len(grouping.first)
    for start in row_blocks(len(queries), k + 2, _CELLS):
        pending, width = queries[start], min(k + spare + others, size)
        while len(pending):
            still_tied = []
            for block in row_blocks(len(pending), width, _CELLS):
                rows = pending[block]
                found = Neighbors(rows, *find(rows, width), grouping, others)
                settled = found.holds(k) | (width == size)
                if settled.any():
                    yield found if settled.all() else found.take(settled)
                still_tied.append(rows[~settled])
            pending, width = np.concatenate(still_tied), min(2 * width + 4, size)


def stacked_rows(
    blocks: Iterable[tuple[Indices, sparse.csr_array]], columns: int
) -> sparse.csr_array:
    """Join blocks of a sparse matrix, each with the numbers of its rows.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import stacked_rows
    >>> from scipy.sparse import csr_array
    >>> blocks = [(np.array([1]), csr_array([[0, 7]])), (np.array([0]), csr_array([[3, 0]]))]
    >>> stacked_rows(blocks, columns=2).toarray().tolist()
    [[3.0, 0.0], [0.0, 7.0]]
    """
    rows: list[Indices] = [np.zeros(0, np.intp)]
    parts = [sparse.csr_array((0, columns))]
    for numbers, part in blocks:
        rows.append(numbers)
        parts.append(part)
    whole, order = sparse.csr_array(sparse.vstack(parts, format="csr")), np.concatenate(rows)
    if (np.diff(order) < 0).any():
        whole = whole[np.argsort(order)]
    whole.sort_indices()
    return whole


def same_sites(*blocks: Array) -> Grouping:
    """Gather the rows that differ by no more than rounding. A block's columns share one unit.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import same_sites
    >>> same_sites(np.array([[0.3], [0.1 + 0.2], [1.0]])).counts.tolist()
    [2, 1]
    """
    slacks = [rounding_of(block) for block in blocks]
    ranks = [tied_ranks(c, s) for block, s in zip(blocks, slacks, strict=True) for c in block.T]
    return Grouping(np.column_stack(ranks))


class SiteIndex:
    """A search for the rows nearest to other points, which finds all that tie for the last place.

    Parameters
    ----------
    points : ndarray of shape (n, d)
    rounding : float, default 0
        How far rounding may have moved the points before they were centred or scaled.
    grouping : Grouping, optional
        The rows that are at one site; by default those with equal points.
    engine : callable, default NeighborIndex
        Makes the search among the distinct points.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import SiteIndex
    >>> points = np.array([[0.0], [1.0], [2.0], [9.0]])
    >>> SiteIndex(points).graph(np.array([[0.5]]), k=1).toarray().tolist()
    [[0.5, 0.5, 0.0, 0.0]]
    """

    def __init__(
        self,
        points: Array,
        rounding: float = 0.0,
        grouping: Grouping | None = None,
        engine: Callable[[Array], NeighborIndex] = NeighborIndex,
    ) -> None:
        self.grouping = Grouping(points) if grouping is None else grouping
        self._points, self._rounding = points, rounding
        self._index = engine(points[self.grouping.first])

    def nearest(self, queries: Array | None, k: int) -> Iterator[Neighbors]:
        """Yield the neighbours of the queries; for None, those of each row among the others."""
        points = self._points if queries is None else queries
        return self.nearest_of(points, np.arange(len(points)), k, queries is None)

    def nearest_of(self, points: Array, rows: Indices, k: int, others: bool) -> Iterator[Neighbors]:
        """As `nearest` for some rows of `points`, which with `others` are the indexed ones."""

        def find(rows: Indices, width: int) -> tuple[Matrix, Indices, Mask]:
            distances, sites, slack = self._index.candidates(points[rows], width)
            return distances, sites, np.diff(distances, axis=1) > slack + self._rounding

        return with_ties(find, rows, k, self.grouping, others)

    def graph(self, queries: Array | None, k: int) -> sparse.csr_array:
        """Return each query's shares on the rows, which sum to `k`."""
        parts = (part for near in self.nearest(queries, k) for part in near.by_row(near.shares(k)))
        return stacked_rows(parts, len(self._points))
