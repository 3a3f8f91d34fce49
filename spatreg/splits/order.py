"""An order of the rows that follows what they hold, so that a random draw moves with its row."""

import warnings

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spatreg._types import Columns, Crs, Indices
from spatreg.data.columns import column, find_columns
from spatreg.data.locations import Locator, is_located
from spatreg.distances import distinct_sites
from spatreg.splits.base import label_ranks

#: One column or several, by name or position.
_ROUNDS = 3


def row_ranks(table: pd.DataFrame, coords: Columns, crs: Crs, order_by: Columns = None) -> Indices:
    """Rank the rows by site, then by the columns `order_by`, and only then by the index.

    The units, names and order of the columns, and the spelling of their levels, play no part.
    """
    sites = site_ranks(table, coords, crs)
    names = () if order_by is None else find_columns(table, order_by, "order_by")
    if sites.max() + 1 == len(table):
        return sites
    marks = _marks(sites, [column(table, name) for name in names])
    return np.argsort(np.lexsort([label_ranks(table), marks, sites]))


def site_ranks(table: pd.DataFrame, coords: Columns, crs: Crs) -> Indices:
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


def _marks(sites: Indices, columns: list[pd.Series]) -> NDArray[np.uint64]:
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


def _hashed(values: NDArray[np.integer]) -> NDArray[np.uint64]:
    """Scatter whole numbers over 64 bits, by the finaliser of SplitMix64."""
    bits = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))
