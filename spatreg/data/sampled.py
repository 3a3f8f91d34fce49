"""The training rows that a table of a population lists too."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spatreg._types import Mask, Matrix
from spatreg.data.locations import Locator, geometry_of
from spatreg.data.schema import ModelFrame, Schema

#: Values agree to this share of their size, which a file in single precision keeps.
_ROUNDING = 2e-7
#: Predictors tell units apart if this share of the rows has values of its own.
_DISTINCT = 0.9


def sampled_rows(schema: Schema, plots: ModelFrame, table: pd.DataFrame, rows: ModelFrame) -> Mask:
    """Tell which complete rows are training rows, by their place and their predictors.

    Each training row accounts for one row at most. With no place to go by, a match may be chance.
    It then counts only if most training rows have one, and the values tell the units apart: those
    of the predictors, or else of all the columns of numbers that both tables have.
    """
    ours, theirs = (np.hstack([frame.x, frame.sites.stacked()]) for frame in (plots, rows))
    if schema.needs.located:
        return _matched(ours, theirs)
    training, locator = schema.training, schema.locator
    if locator is not None and can_locate(locator, table):
        places = [np.nan_to_num(locator.coordinates(each)) for each in (training, table)]
        return _matched(np.hstack([ours, places[0]]), np.hstack([theirs, places[1]]))
    numbers = [each.select_dtypes("number").dropna(axis=1) for each in (training, table)]
    numbers = [each.loc[:, ~each.columns.duplicated()] for each in numbers]
    shared = numbers[0].columns.intersection(numbers[1].columns)
    more = [np.nan_to_num(each[shared].to_numpy(float)) for each in numbers]
    for known, listed in [(ours, theirs), (np.c_[ours, more[0]], np.c_[theirs, more[1]])]:
        found = _matched(known, listed)
        if found.sum() > len(known) / 2:
            counts = np.unique(listed, axis=0, return_counts=True)[1]
            if (counts == 1).sum() >= _DISTINCT * len(listed):
                return found
    return np.zeros(len(table), dtype=bool)


def can_locate(locator: Locator, table: pd.DataFrame) -> bool:
    """Tell whether a table says where its rows lie, which a model need not ask of it."""
    if locator.columns is not None and set(locator.columns) <= set(table.columns):
        return True
    return geometry_of(table) is not None and locator.bounds.shape[1] == 2


def _matched(known: Matrix, listed: Matrix) -> Mask:
    """Mark, for each known row, one listed row that equals it."""
    found = np.zeros(len(listed), dtype=bool)
    if not listed.size:
        return found
    size, spread = np.abs(known).max(axis=0), np.ptp(known, axis=0)
    # Far from the origin, as on a national grid, rounding must not reach the next unit.
    unit = np.minimum(_ROUNDING * size, 1e-4 * np.where(spread > 0, spread, size))
    unit[unit == 0] = _ROUNDING
    near = np.flatnonzero(
        KDTree(known / unit).query(listed / unit, p=np.inf, distance_upper_bound=1)[0] < 1
    )
    scaled = listed[near] / unit
    tree = KDTree(scaled)
    for row in known / unit:
        free = np.array(tree.query_ball_point(row, 1, p=np.inf), dtype=np.intp)
        if len(free := np.sort(free[~found[near[free]]])):
            found[near[free[np.abs(scaled[free] - row).max(axis=1).argmin()]]] = True
    return found
