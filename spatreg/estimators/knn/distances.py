"""From the name of a k-NN distance to a search, with the checks that each distance needs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Array
from spatreg.data.columns import named_rows
from spatreg.data.design import Design
from spatreg.data.schema import ModelFrame
from spatreg.distances import Grouping, Neighbors
from spatreg.errors import InputError, counted, listing, warn
from spatreg.estimators.knn.donors import LinearSearch, OrdinationSearch, Search, most_shared
from spatreg.estimators.knn.ordination import (
    CanonicalCorrelation,
    CanonicalCorrespondence,
    normalizing,
    varying,
    whitening,
)
from spatreg.solvers.trend import Trend

DISTANCES = ("raw", "normalized", "mahalanobis", "msn", "gnn", "forest")
_WHITENED = ("mahalanobis", "msn", "gnn")


def in_own_order(rows: ModelFrame) -> Array:
    """Return the order of the rows by response, then by predictors, then by site.

    Random draws of rows start from this order, so that the table's own cannot change them.
    """
    y = rows.y.reshape(len(rows), -1)
    x = rows.x[:, varying(rows.x)][:, _column_order(rows.x, y)]
    return np.lexsort(np.column_stack([y, x, rows.sites.stacked()]).T[::-1])


def oriented(x: Array, y: Array) -> Array:
    """Give each response the sign with which it skews upward, or else rises with the predictors."""
    u, v = (values - values.mean(axis=0) for values in (x, y))
    u, v = u @ normalizing(x), v / np.where(varying(y), v.std(axis=0), np.inf)
    leanings = np.round([(v**3).mean(axis=0), ((v.T @ u / len(x)) ** 3).sum(axis=1)], 8)
    return np.where(np.where(leanings[0] == 0, leanings[1], leanings[0]) < 0, -y, y)


def _column_order(x: Array, y: Array) -> Array:
    """Order the columns that vary by their correlations with the responses, not by position."""
    x, y = ((values - values.mean(axis=0)) @ normalizing(values) for values in (x, y))
    return np.lexsort([np.arange(x.shape[1]), *np.round(y.T @ x / len(x), 8)[::-1]])


def check_predictors(x: Array, design: Design, distances: list[str]) -> None:
    """Refuse predictors that give no distance, and warn of those that add nothing to it."""
    moving = varying(x)
    if not moving.any():
        raise InputError(
            "KNN needs a predictor that varies between the plots. Name some in the formula; for "
            "neighbours on the map, name the coordinates there, with distance='raw'."
        )
    idle = np.flatnonzero(~moving)
    if whitened := [name for name in distances if name in _WHITENED]:
        trend = Trend(np.column_stack([np.ones(len(x)), x]), np.zeros(len(x)))
        if trend.dof == 0:
            raise InputError(
                f"distance={whitened[0]!r} needs more plots than predictors, and has "
                f"{counted(len(x), 'plot')} for {counted(x.shape[1], 'predictor')}. Drop "
                "predictors, or use distance='normalized' or 'forest'."
            )
        idle = trend.aliased - 1
    # The columns of a factor sum to 1 by design, which is no fault of the data.
    factors = [t for t, read in design.term_variables.items() if set(read) & set(design.levels)]
    if named := sorted(set(idle).difference(*(design.terms[term] for term in factors))):
        warn(
            f"Dropped {listing(design.names[column] for column in named)} from the distance as "
            "aliased: constant, or a combination of other predictors."
        )


def linear_search(distance: str, plots: ModelFrame, responses: list[str]) -> Search:
    """Return the search for any distance but the forest's. `plots.y` has a column a response."""
    x, y = plots.x, plots.y
    if distance == "gnn":
        _check_abundances(plots, responses)
    if distance == "raw":
        return LinearSearch(x, np.eye(x.shape[1]))
    if distance == "normalized":
        return LinearSearch(x, normalizing(x))
    if distance == "mahalanobis" or not varying(y).any():
        return LinearSearch(x, np.sqrt(len(x) - 1) * whitening(x)[0])
    ordination = (CanonicalCorrelation if distance == "msn" else CanonicalCorrespondence)(x, y)
    if ordination.projection().shape[1] == 0:
        raise InputError(
            f"distance={distance!r} finds no axis along which the predictors tell the plots' "
            "responses apart. Use another distance."
        )
    return OrdinationSearch(x, ordination)


def _check_abundances(plots: ModelFrame, responses: list[str]) -> None:
    for name, values in zip(responses, plots.y.T, strict=True):
        if (values < 0).any():
            raise InputError(
                f"distance='gnn' needs abundances, but {name} is negative in "
                f"{named_rows(plots.index, values < 0)}. Correct those rows, or use 'msn'."
            )
    if min(plots.y.any(axis=0).sum(), plots.y.any(axis=1).sum()) < 2:
        raise InputError(
            "distance='gnn' compares the mix of several responses, such as species, so it needs "
            "two or more that are above zero, on two or more plots. Write 'a + b ~ ...', or use "
            "'msn'."
        )


class ForestSearch(Search):
    """One minus the share of trees with a common leaf, over one random forest a response."""

    def __init__(self, x: Array, y: Array, trees: int, random_state: Any) -> None:
        # Trees work in single precision and draw columns by position, so the predictors are
        # centred, scaled, and put in an order of their own.
        y, self.grouping = oriented(x, y), Grouping(x)
        self._centre, self._scaling = x.mean(axis=0), normalizing(x)[:, _column_order(x, y)]
        self._x = self._features(x)
        # Sums of multiples of 2⁻²⁰ are exact, so rounding never picks among equally good splits.
        self._y = np.round((y - y.mean(axis=0)) @ normalizing(y) * 2**20) / 2**20
        if isinstance(random_state, np.random.Generator | np.random.RandomState | None):
            random_state = int(np.random.default_rng(random_state).integers(1 << 31))
        self._size, self._seed = trees, random_state
        self._trees = self._grow(trees)[0]
        self._members = _leaves(self._trees, self._x[self.grouping.first]).T.tocsr()

    def nearest(self, x: Array, k: int) -> Iterator[Neighbors]:
        """Yield the donors of new rows."""
        return most_shared(_leaves(self._trees, self._features(x)), self._members, k, self.grouping)

    def others(self, k: int) -> Iterator[Neighbors]:
        """Yield the donors of each plot, from trees whose bootstrap sample did not hold it.

        About 1 tree in e qualifies, so e times as many are grown.
        """
        trees, unseen = self._grow(round(np.exp(1) * self._size))
        members = _leaves(trees, self._x[self.grouping.first]).T.tocsr()
        return most_shared(_leaves(trees, self._x, unseen), members, k, self.grouping, others=True)

    def _features(self, x: Array) -> Array:
        return ((x - self._centre) @ self._scaling).astype(np.float32)

    def _grow(self, count: int) -> tuple[list[Any], Array]:
        """Return the trees, and for each plot which of them never saw it."""
        from sklearn.ensemble import RandomForestRegressor

        trees, unseen, n = [], [], len(self._x)
        for y in self._y.T if self._y.size else np.zeros((1, n)):
            forest = RandomForestRegressor(count, min_samples_leaf=5, random_state=self._seed)
            trees += [tree.tree_ for tree in forest.fit(self._x, y).estimators_]
            unseen += [np.bincount(drawn, minlength=n) == 0 for drawn in forest.estimators_samples_]
        return trees, np.transpose(unseen)


def _leaves(trees: list[Any], x: Array, used: Any = True) -> Any:
    """Return a sparse matrix that marks each row's leaf in each of the trees used for it."""
    starts = np.cumsum([0, *(tree.node_count for tree in trees)])
    leaves = np.column_stack([tree.apply(x) for tree in trees]) + starts[:-1]
    marks = np.broadcast_to(used, leaves.shape).astype(np.int64).ravel()
    rows = np.arange(len(x) + 1) * len(trees)
    return csr_array((marks, leaves.ravel(), rows), (len(x), starts[-1]))
