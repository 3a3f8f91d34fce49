"""The distinct sites of a table, and how far they lie from each other and from a target."""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spatreg._types import Array, Columns, Crs, Indices
from spatreg.data.columns import as_table, find_columns, named_rows
from spatreg.data.features import feature_points
from spatreg.data.locations import geometry_of, is_located, locate
from spatreg.data.targets import Target, read_target
from spatreg.distances import (
    Distance,
    DistanceMetric,
    Euclidean,
    Space,
    check_distance,
    distinct_sites,
    extent,
    rounding_of,
    row_blocks,
)
from spatreg.errors import InputError, check_choice, counted, warn

# Up to this many sites, a road distance is computed once and kept.
_KEPT_SITES = 4000


class Layout:
    """Sites, numbered in an order that does not depend on the order of the rows.

    Attributes
    ----------
    sites : ndarray
        Their places on the metric, which are points if `straight`.
    site_of_row : ndarray
    rounding : float
        How far the rounding of the coordinates may have moved a distance.
    """

    def __init__(self, metric: DistanceMetric, place_target: Callable[[], Array]) -> None:
        self.metric, self._place_target = metric, place_target
        self.straight = isinstance(metric, Euclidean)
        self.sites, self.site_of_row = distinct_sites(metric.places)
        self.rounding = rounding_of(self.sites) if self.straight else 0.0

    def __len__(self) -> int:
        return len(self.sites)

    def sites_of(self, rows: Indices) -> Indices:
        """Return the distinct sites of some rows."""
        present = np.zeros(len(self), dtype=bool)
        present[self.site_of_row[rows]] = True
        return np.flatnonzero(present)

    def block(
        self, first: Indices | list[int] | slice, second: Indices | slice = slice(None)
    ) -> Array:
        """Return the distances between two sets of sites."""
        if self._matrix is None:
            return self.metric.between(self.sites[first], self.sites[second])
        return self._matrix[first][:, second].copy()

    def nearest(self, queries: Indices, candidates: Indices) -> Array:
        """Return the distance from each of some sites to the nearest of others."""
        if self._matrix is None:
            return self.metric.nearest(self.sites[queries], self.sites[candidates])
        return self._matrix[np.ix_(queries, candidates)].min(axis=1)

    def nearest_outside(self, labels: Indices, queries: Indices) -> Array:
        """Return the distance from each of some sites to the nearest site with another label."""
        found = np.empty(len(queries))
        for label in np.unique(labels[queries]):
            members = labels[queries] == label
            found[members] = self.nearest(queries[members], np.flatnonzero(labels != label))
        return found

    def spacing(self) -> Array:
        """Return the distance from each site to the nearest other one."""
        if len(self) < 2:
            raise InputError("All rows are at one location, so there are no distances to match.")
        if isinstance(self.metric, Euclidean):
            return self.metric.space.travelled(KDTree(self.sites).query(self.sites, k=2)[0][:, 1])
        blocks = (self.block(rows) for rows in row_blocks(len(self), len(self)))
        return np.concatenate([np.partition(block, 1, axis=1)[:, 1] for block in blocks])

    @cached_property
    def target(self) -> Array:
        """The places of the target."""
        return self._place_target()

    @cached_property
    def target_distances(self) -> Array:
        """The distance from each point of the target to the nearest site."""
        found = self.metric.nearest(self.target, self.sites)
        if (cut_off := np.isinf(found)).all():
            raise InputError("No point of the target can reach the data. Check the distance.")
        if cut_off.any():
            warn(f"Left out {counted(cut_off.sum(), 'target point')} with no way to the data.")
        return found[~cut_off]

    @cached_property
    def _matrix(self) -> Array | None:
        if self.straight or len(self) > _KEPT_SITES:
            return None
        directed = self.metric.directed(self.sites, self.sites)
        return np.minimum(directed, directed.T)


def lay_out(
    table: pd.DataFrame,
    user: str,
    coords: Columns,
    crs: Crs,
    target: Target = None,
    distance: Distance | None = None,
    space: str = "geographic",
    features: Columns = None,
) -> Layout:
    """Return the layout of a table. The target is read when it is first needed."""
    check_distance(distance)
    check_choice("space", space, ("geographic", "feature"))
    if space == "feature":
        if distance is not None:
            raise InputError("space='feature' has its own distance. Leave distance out.")
        return _in_feature_space(table, _required(target, user), coords, features)
    if distance is not None and not distance.needs_coordinates and not is_located(table, coords):
        lookup = distance.bind(table, None, None)
        return Layout(lookup, lambda: lookup.place(_rows(_required(target, user)), None))
    locator, points = locate(table, coords, crs, user)
    metric: DistanceMetric = Euclidean(points, locator.space)
    if distance is not None:
        metric = distance.bind(table, locator.coordinates(table), locator.space.crs)

    def place_target() -> Array:
        by_id = distance is not None and not distance.needs_coordinates
        if by_id and isinstance(target, pd.DataFrame) and not is_located(target, locator.columns):
            return metric.place(_rows(target), None)
        return metric.place(*read_target(_required(target, user), locator))

    return Layout(metric, place_target)


def untied(sites: Array) -> Array:
    """Centre and scale sites, and nudge them so that rounding never decides a tie on a grid."""
    scaled = (sites - sites.mean(axis=0)) / (extent(sites) or 1.0)
    return scaled + 1e-6 * np.random.default_rng(0).standard_normal(sites.shape)


def _required(target: Target, user: str) -> Target:
    if target is None:
        raise InputError(
            f"{user} needs a target: the points, polygon or raster on which the map will be "
            "predicted. Pass target=.",
            arguments=["target="],
        )
    return target


def _rows(target: Target) -> pd.DataFrame:
    """Return a target that must be a table, since coordinates alone cannot place it."""
    if not isinstance(target, pd.DataFrame | np.ndarray | dict):
        raise InputError(
            "In feature space, or with Precomputed distances, the target must be a table with the "
            f"predictors or the ids, not a {type(target).__name__}."
        )
    if len(table := as_table(target, "target")) == 0:
        raise InputError("The target is empty. Give the rows for which the map will be predicted.")
    return table


def _in_feature_space(
    table: pd.DataFrame, target: Target, coords: Columns, features: Columns
) -> Layout:
    rows = _rows(target)
    if isinstance(target, np.ndarray) and rows.shape[1] == table.shape[1]:
        rows = rows.set_axis(table.columns, axis=1)
    names = _shared(table, rows, coords) if features is None else features
    ours, theirs = feature_points(table, rows, find_columns(table, names, "features"))
    if (lacking := np.isnan(ours.sum(axis=1))).any():
        raise InputError(
            f"A feature is missing in {named_rows(table.index, lacking)}. Drop those rows first."
        )
    if (lacking := np.isnan(theirs.sum(axis=1))).all():
        raise InputError("Every row of the target lacks a feature. Check features.")
    if lacking.any():
        warn(f"The target lacks a feature in {named_rows(rows.index, lacking)}; left out.")
    return Layout(Euclidean(ours, Space()), lambda: theirs[~lacking])


def _shared(table: pd.DataFrame, target: pd.DataFrame, coords: Columns) -> list[Hashable]:
    """Return the columns that both tables have, other than their locations."""
    reserved = set(() if coords is None else find_columns(table, coords, "coords"))
    if (geometry := geometry_of(table)) is not None:
        reserved.add(geometry.name)
    names = [name for name in table.columns if name in target.columns and name not in reserved]
    if not names:
        raise InputError(
            "The data and the target share no predictor, so space='feature' has nothing to match. "
            "Give the target the predictors' columns."
        )
    return names
