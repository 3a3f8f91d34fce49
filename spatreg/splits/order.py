"""An order of the rows that follows what they hold, so that a random draw moves with its row."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatreg._types import Array
from spatreg.data.columns import column, find_columns
from spatreg.data.locations import Locator, geometry_of
from spatreg.distances import distinct_sites
from spatreg.splits.base import column_names, label_ranks

#: One column or several, by name or position.
Columns = Hashable | Sequence[Hashable]
_ROUNDS = 3


def row_ranks(table: pd.DataFrame, coords: Any, crs: Any, order_by: Columns = None) -> Array:
    """Rank the rows by site, then by the columns `order_by`, and only then by the index.

    The units, names and order of the columns, and the spelling of their levels, play no part.
    """
    sites = site_ranks(table, coords, crs)
    names = () if order_by is None else find_columns(table, order_by, "order_by")
    if sites.max() + 1 == len(table):
        return sites
    marks = _marks(sites, [column(table, name) for name in names])
    return np.argsort(np.lexsort([label_ranks(table), marks, sites]))


def site_ranks(table: pd.DataFrame, coords: Any, crs: Any) -> Array:
    """Return the rank of each row's site. Rows with no location share the last."""
    if not is_located(table, coords):
        return np.zeros(len(table), dtype=np.intp)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* look like degrees")  # No length is measured here.
        points = Locator.learn(table, coords, crs, "The order of the rows").points(table)
    known = ~np.isnan(points).any(axis=1)
    sites, site_of_row = distinct_sites(points[known])
    ranks = np.full(len(table), len(sites))
    ranks[known] = site_of_row
    return ranks


def is_located(table: pd.DataFrame, coords: Any) -> bool:
    """Tell whether the table has a geometry, or the coordinate columns."""
    if geometry_of(table) is not None:
        return True
    names = [] if coords is None else column_names(coords)
    return len(names) > 0 and all(isinstance(n, int) or n in table.columns for n in names)


def _marks(sites: Array, columns: list[pd.Series]) -> Array:
    """Return a hash of each row's cells, by colour refinement.

    A number counts by its rank, a level by the marks of its rows, and a column by all its cells.
    """
    coded = [
        (pd.factorize(values, sort=measured)[0] + 1, measured)
        for values in columns
        for measured in [values.dtype.kind in "fiuMm"]
    ]
    marks = _hashed(sites)
    for _ in range(_ROUNDS):
        total = marks.copy()
        for codes, measured in coded:
            if measured:
                cells = _hashed(codes)
            else:
                levels = np.zeros(codes.max() + 1, dtype=np.uint64)
                np.add.at(levels, codes, _hashed(marks))
                cells = levels[codes]
            total += _hashed(cells + _hashed(cells + marks).sum())
        marks = _hashed(total)
        if len(np.unique(marks)) == len(marks):
            break
    return marks


def _hashed(values: Array) -> Array:
    """Scatter whole numbers over 64 bits, by the finaliser of SplitMix64."""
    bits = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))
