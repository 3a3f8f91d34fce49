"""The area of applicability: where the map's predictors resemble those of the data."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist, pdist

from spatreg._types import Array, Axes, Columns, Crs, Mask, Matrix, Table
from spatreg.data.columns import as_table, find_columns
from spatreg.data.features import feature_points
from spatreg.data.locations import Locator
from spatreg.data.notebook import shown
from spatreg.data.schema import complete_positions
from spatreg.distances import TIE, NeighborIndex, nearest_points, row_blocks
from spatreg.errors import InputError, check_number, listing, warn
from spatreg.splits.resolve import Scheme, make_folds, resolve_cv

# The mean distance between training rows is taken over at most this many, evenly spread.
_MOST_ROWS = 20_000


@dataclass(frozen=True, eq=False, repr=False)
class Applicability:
    """How unlike the training data each row of a target is.

    Attributes
    ----------
    index : ndarray
        The distance in feature space from each row of the target to the nearest training row, over
        the mean distance between training rows. NaN where a feature is missing.
    threshold : float
        The upper whisker of `training_index`.
    training_index : ndarray
        The index of each held-out row, from the training set of its fold.

    Examples
    --------
    Samples from near the river say nothing about the cells far from it.

    >>> import spatreg as sr
    >>> soil, grid = sr.datasets.load("meuse"), sr.datasets.load("meuse_grid")
    >>> area = sr.applicability(soil[soil.dist < 0.3], grid, features=["dist"])
    >>> round(float(grid.dist[area.inside].max()), 1), float(grid.dist.max().round(1))
    (0.3, 1.0)
    """

    index: Array
    threshold: float
    training_index: Array
    _places: Callable[[Columns], tuple[Matrix, Matrix, Sequence[str]]]

    @property
    def inside(self) -> Mask:
        """Whether each row of the target is at or below the threshold."""
        return self.index <= self.threshold * (1 + TIE)

    def plot(self, ax: Axes | None = None, *, coords: Columns = None) -> Axes:
        """Map the index, the area outside the threshold, and the training sites.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        coords : optional
            The coordinate columns, if `applicability` was given none.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from spatreg.plots.folds import plot_applicability

        xy, sites, names = self._places(coords)
        return plot_applicability(xy, self.index, self.threshold, sites=sites, names=names, ax=ax)

    def _repr_html_(self) -> str:
        facts = {"Target rows": len(self.index), "Inside": int(self.inside.sum())}
        shares = {"Share inside": self.inside.mean(), "Threshold": self.threshold}
        return shown("Area of applicability", facts | shares)

    def __repr__(self) -> str:
        return (
            f"{self.inside.sum():,} of {len(self.index):,} target rows ({self.inside.mean():.1%}) "
            f"are inside the area of applicability (threshold {self.threshold:.3g})."
        )


def applicability(
    data: Table,
    target: Table,
    *,
    features: Columns,
    cv: Scheme | None = None,
    weights: ArrayLike | Mapping[Hashable, float] | None = None,
    coords: Columns = None,
    crs: Crs = None,
) -> Applicability:
    """Find where a cross-validated error can be expected to hold (Meyer and Pebesma 2021).

    A row of the target is inside if its predictors are no farther from the training data than
    held-out rows were from their training sets.

    Parameters
    ----------
    data, target : DataFrame, GeoDataFrame or array
        Both must have the features.
    features : list of str
        The predictors. Numbers become z-scores, and each level of a factor a column of 0 and 1.
    cv : splitter, name, int or list of (train, test) pairs, optional
        The folds that gave the error. The default leaves out one row at a time.
    weights : sequence, dict or Series, optional
        The importance of each feature, in their order or by name.
    coords, crs : optional
        For the map, and for a `cv` that has none.

    Returns
    -------
    Applicability
        With ``index``, ``threshold``, ``inside`` and ``plot()``.

    Notes
    -----
    The index of a point is its distance to the nearest training row, in scaled and weighted
    features, over the mean distance between training rows. The threshold is min(Q₃ + 1.5 (Q₃ − Q₁),
    maximum) of the indices of held-out rows.

    Examples
    --------
    >>> import spatreg as sr
    >>> meuse = sr.datasets.load("meuse")
    >>> grid = sr.datasets.load("meuse_grid")
    >>> area = sr.applicability(meuse, grid, features=["dist"])
    >>> round(float(area.inside.mean()), 2)
    0.75
    """
    if not hasattr(target, "columns") and not isinstance(target, np.ndarray | Mapping):
        raise InputError(f"The target must be a table of features, not a {type(target).__name__}.")
    table, rows = as_table(data, "data"), as_table(target, "target")
    if len(rows) == 0:
        raise InputError("The target is empty. Give the rows for which the map will be predicted.")
    names = find_columns(table, features, "features")
    gaps = {str(name): gap.to_numpy() for name in names if (gap := table[name].isna()).any()}
    table = table.iloc[complete_positions(table.index, gaps)]
    ours, theirs = feature_points(table, rows, names, _importances(weights, names))
    if not (unit := _mean_distance(ours)) > 0:
        raise InputError("All rows of the data have the same features, so there is no scale.")
    if cv is None:
        held_out = NeighborIndex(ours).query_others(ours, 1)[0][:, 0]
    else:
        cv = resolve_cv(cv, coords=coords, crs=crs, target=target, features=names, order_by=names)
        coords, crs = getattr(cv, "coords", coords), getattr(cv, "crs", crs)
        folds = make_folds(cv, table)
        held_out = np.concatenate([nearest_points(ours[b], ours[a])[0] for a, b in folds])
    lower, upper = np.quantile(held_out, [0.25, 0.75])
    threshold = min(upper + 1.5 * (upper - lower), held_out.max())
    index, known = np.full(len(rows), np.nan), ~np.isnan(theirs).any(axis=1)
    index[known] = nearest_points(theirs[known], ours)[0]
    if threshold == 0 and any(table[name].dtype.kind == "f" for name in names) and index.any():
        warn(
            "Most held-out rows have a twin with the same features, as plots in one cell of a "
            "raster do, so only exact copies count as inside. Give the folds that gave the map's "
            "error, such as cv='knndm' with coords."
        )
    places = partial(_places, table, rows, coords, crs)
    return Applicability(index / unit, float(threshold / unit), held_out / unit, places)


def _importances(
    weights: ArrayLike | Mapping[Hashable, float] | None, names: Sequence[Hashable]
) -> Array | None:
    if weights is None:
        return None
    if isinstance(weights, Mapping | pd.Series):
        if lacking := [name for name in names if name not in weights]:
            raise InputError(f"weights has no entry for {listing(lacking)}. Give one a feature.")
        weights = [weights[name] for name in names]
    given = np.ravel(weights).tolist()
    if len(given) != len(names):
        raise InputError(f"weights has {len(given)} entries, but there are {len(names)} features.")
    for name, weight in zip(names, given, strict=True):
        check_number(f"The weight of {name!r}", weight, 0, closed="[")
    return np.array(given)


def _mean_distance(points: Array) -> float:
    if len(points) > _MOST_ROWS:
        points = points[np.lexsort(points.T)][:: 1 + len(points) // _MOST_ROWS]
    n, total = len(points), 0.0
    for rows in row_blocks(n, n):
        total += pdist(points[rows]).sum() + cdist(points[rows], points[rows.stop :]).sum()
    return 2 * total / max(n * (n - 1), 1)


def _places(
    table: pd.DataFrame, target: pd.DataFrame, default: Columns, crs: Crs, coords: Columns
) -> tuple[Array, Array, Sequence[str]]:
    coords = default if coords is None else coords
    locator = Locator.learn(table, coords, crs, "A map of applicability")
    return locator.coordinates(target), locator.coordinates(table), locator.names
