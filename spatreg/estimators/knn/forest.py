"""The distance of random forests (Crookston and Finley 2008)."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from spatreg._types import Indices, Mask, Matrix, Seed
from spatreg.distances import Grouping, Neighbors, row_blocks, with_ties
from spatreg.estimators.knn.distances import column_order, oriented
from spatreg.estimators.knn.donors import Search
from spatreg.estimators.knn.ordination import normalizing
from spatreg.models.fit import State

if TYPE_CHECKING:
    from sklearn.ensemble import RandomForestRegressor

_CELLS = 1 << 19


class ForestSearch(Search):
    """One minus the share of trees with a common leaf, over one random forest a response.

    Parameters
    ----------
    x, y : ndarray of shapes (n, p) and (n, responses)
    trees : int
        For each response.
    random_state : int, Generator or None
    state : State
        Empty, or that of an earlier search, whose trees are then taken over.
    """

    def __init__(self, x: Matrix, y: Matrix, trees: int, random_state: Seed, state: State) -> None:
        # Trees work in single precision and draw columns by position, so the predictors are
        # centred, scaled, and put in an order of their own.
        y, self.grouping = oriented(x, y), Grouping(x)
        self._centre, self._scaling = x.mean(axis=0), normalizing(x)[:, column_order(x, y)]
        self._x = self._features(x)
        # Sums of multiples of 2⁻²⁰ are exact, so rounding never picks among equally good splits.
        self._y = np.round((y - y.mean(axis=0)) @ normalizing(y) * 2**20) / 2**20
        seed = state.get("seed", random_state)
        if isinstance(seed, np.random.Generator | np.random.RandomState | None):
            seed = np.random.default_rng(seed).integers(1 << 31)
        self._size, self._seed = trees, int(seed)
        self._forests = state["forests"] if state else self._grow(trees)
        self._members = self._sites_by_leaf(self._forests)

    def state(self) -> State:
        """Return the forests, and the seed of those that `others` grows."""
        return {"seed": self._seed, "forests": self._forests}

    def nearest(self, x: Matrix, k: int) -> Iterator[Neighbors]:
        """Yield the donors of new rows."""
        leaves = _leaves(self._forests, self._features(x))
        return most_shared(leaves, self._members, k, self.grouping)

    def others(self, k: int) -> Iterator[Neighbors]:
        """Yield the donors of each plot, from trees whose bootstrap sample did not hold it.

        About 1 tree in e qualifies, so e times as many are grown.
        """
        forests, n = self._grow(round(np.exp(1) * self._size)), len(self._x)
        samples = (drawn for forest in forests for drawn in forest.estimators_samples_)
        unseen = np.transpose([np.bincount(drawn, minlength=n) == 0 for drawn in samples])
        leaves = _leaves(forests, self._x, unseen)
        return most_shared(leaves, self._sites_by_leaf(forests), k, self.grouping, others=True)

    def _features(self, x: Matrix) -> NDArray[np.float32]:
        return ((x - self._centre) @ self._scaling).astype(np.float32)

    def _grow(self, count: int) -> list["RandomForestRegressor"]:
        from sklearn.ensemble import RandomForestRegressor

        return [
            RandomForestRegressor(count, min_samples_leaf=5, random_state=self._seed).fit(
                self._x, y
            )
            for y in (self._y.T if self._y.size else np.zeros((1, len(self._x))))
        ]

    def _sites_by_leaf(self, forests: list["RandomForestRegressor"]) -> csr_array:
        return _leaves(forests, self._x[self.grouping.first]).T.tocsr()


def _leaves(
    forests: list["RandomForestRegressor"], x: NDArray[np.float32], used: Mask | bool = True
) -> csr_array:
    """Return a sparse matrix that marks each row's leaf in each of the trees used for it."""
    trees = [tree.tree_ for forest in forests for tree in forest.estimators_]
    starts = np.cumsum([0, *(tree.node_count for tree in trees)])
    leaves = np.column_stack([tree.apply(x) for tree in trees]) + starts[:-1]
    kept = np.broadcast_to(used, leaves.shape)
    columns, rows = leaves[kept], np.r_[0, np.cumsum(kept.sum(axis=1))]
    return csr_array((np.ones(len(columns), np.int32), columns, rows), (len(x), starts[-1]))


def most_shared(
    leaves: csr_array, members: csr_array, k: int, grouping: Grouping, others: bool = False
) -> Iterator[Neighbors]:
    """Yield the plots that share most leaves, from targets × leaves and leaves × sites."""
    trees, n = np.maximum(leaves.sum(axis=1), 1)[:, None], members.shape[1]
    # A key is site − n·(shared leaves). Distinct whole numbers are far quicker to select from than
    # distances that mostly tie, and the narrower the quicker.
    whole = np.int32 if (int(trees.max(initial=0)) + 1) * n < 2**31 else np.int64
    members, numbers = members.astype(whole) * -n, np.arange(n, dtype=whole)
    for rows in row_blocks(leaves.shape[0], n, _CELLS):
        starts = leaves.indptr[rows.start : rows.stop + 1]
        mates = members[leaves.indices[starts[0] : starts[-1]]]
        layout = mates.data, mates.indices, mates.indptr[starts - starts[0]]
        keys = csr_array(layout, (len(starts) - 1, n)).toarray()  # This sums over the leaves.
        keys += numbers

        def find(
            targets: Indices, width: int, keys: Indices = keys, start: int = rows.start
        ) -> tuple[Matrix, Indices, Mask]:
            own = keys if len(targets) == len(keys) else keys[targets - start]
            own.partition(width - 1, axis=1)
            minus_shared, sites = np.divmod(np.sort(own[:, :width], axis=1).astype(np.intp), n)
            return 1 + minus_shared / trees[targets], sites, np.diff(minus_shared, axis=1) > 0

        yield from with_ties(find, np.arange(rows.start, rows.stop), k, grouping, others, spare=16)
