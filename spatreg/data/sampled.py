"""Plots that are listed twice: in the table of a population too, or in their own."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spatreg._types import Mask, Matrix, Vector
from spatreg.cov.noise import KNOWN, WEIGHTS
from spatreg.cov.scale import POWER
from spatreg.data.columns import column, named_rows
from spatreg.data.frame import ModelFrame
from spatreg.data.locations import Locator, geometry_of
from spatreg.data.schema import Schema
from spatreg.errors import warn

#: Values agree to this share of their size, which a file in single precision keeps.
_ROUNDING = 2e-7
#: At one place, predictors agree to this share of their range, as they do when rounded in a file.
_PRINTED = 1e-3
#: Predictors tell units apart if this share of the rows has values of its own.
_DISTINCT = 0.9


def sampled_rows(schema: Schema, plots: ModelFrame, table: pd.DataFrame, rows: ModelFrame) -> Mask:
    """Tell which complete rows are training rows, by their place and their predictors.

    Each training row accounts for one row at most. With no place to go by, a match may be chance.
    It then counts only if most training rows have one, and the values tell the units apart: those
    of the predictors, or else of all the columns of numbers that both tables have.
    """
    training, locator = schema.training, schema.locator
    places = [_place(plots), _place(rows)]
    if schema.needs.located:
        return _at_places(plots.x, rows.x, places, table.index)
    if locator is not None and can_locate(locator, table):
        points = [np.nan_to_num(locator.coordinates(each)) for each in (training, table)]
        places = [np.hstack(pair) for pair in zip(places, points, strict=True)]
        return _at_places(plots.x, rows.x, places, table.index)
    ours, theirs = np.hstack([plots.x, places[0]]), np.hstack([rows.x, places[1]])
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


def repeated_plots(sample: pd.DataFrame, population: pd.DataFrame, y: Vector) -> Mask:
    """Tell which rows of a sample, whose response is `y`, repeat an earlier plot.

    Rows that are equal in every column may be so by chance, as on bare ground. They are one plot
    if some column other than the response, such as a name or a coordinate, tells all the other
    plots apart, unless the population has several units with that value.
    """
    again = pd.Series(y).duplicated().to_numpy()
    if not again.any():
        return again
    text = pd.DataFrame(sample).loc[:, ~sample.columns.duplicated()].astype(str)
    again, found = text.duplicated().to_numpy(), np.zeros(len(sample), dtype=bool)
    for name in (name for name in text if again.any() and text[name][~again].is_unique):
        values = column(sample, name)
        if name in population.columns:
            units = column(population, name)
            found |= again & ~values.isin(units[units.duplicated()]).to_numpy()
        elif not np.array_equal(values, y):
            found |= again & ~values.isin([0]).to_numpy()
    return found


def _place(frame: ModelFrame) -> Matrix:
    """Return what the covariance reads of each row, less what says how well it was measured."""
    kept = [v for key, v in frame.sites.blocks.items() if key not in (WEIGHTS, KNOWN, POWER)]
    return np.hstack([frame.x[:, :0], *kept])


def _at_places(known: Matrix, listed: Matrix, places: list[Matrix], index: pd.Index) -> Mask:
    """Match rows by place and predictors, and warn of training rows that match by place alone."""
    slack = np.r_[_PRINTED * np.ptp(known, axis=0), np.zeros(places[0].shape[1])]
    found = _matched(np.hstack([known, places[0]]), np.hstack([listed, places[1]]), slack)
    if (placed := _matched(places[0], places[1])).sum() > found.sum():
        doubtful = placed & ~found
        warn(
            "X has the place of a training row, but other predictors, in "
            f"{named_rows(index, doubtful)}, so include_sample counts both. Where they are one "
            "unit, leave it out of X.",
            arguments=["include_sample"],
        )
    return found


def can_locate(locator: Locator, table: pd.DataFrame) -> bool:
    """Tell whether a table says where its rows lie, which a model need not ask of it."""
    if locator.columns is not None and set(locator.columns) <= set(table.columns):
        return True
    return geometry_of(table) is not None and locator.bounds.shape[1] == 2


def _matched(known: Matrix, listed: Matrix, slack: Vector | float = 0.0) -> Mask:
    """Mark, for each known row, one listed row that equals it, within each column's `slack`."""
    found = np.zeros(len(listed), dtype=bool)
    if not listed.size:
        return found
    size, spread = np.abs(known).max(axis=0), np.ptp(known, axis=0)
    # Far from the origin, as on a national grid, rounding must not reach the next unit.
    unit = np.minimum(_ROUNDING * size, 1e-4 * np.where(spread > 0, spread, size))
    unit = np.maximum(unit, slack)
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
