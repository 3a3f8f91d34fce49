"""Values at locations, as the pattern diagnostics take them from a user."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatreg._types import Array, Columns, Crs, Indices, Table
from spatreg.data.columns import aligned, as_numbers, as_table, column, computed
from spatreg.data.locations import Locator, geometry_of
from spatreg.data.schema import complete_positions
from spatreg.distances import Space
from spatreg.errors import InputError


class RowNames(TypedDict, total=False):
    """The arguments by which a user's graph is matched to some rows of a table."""

    index: pd.Index | None
    positions: Indices
    size: int | None


@dataclass(frozen=True)
class Located:
    """The rows that have both a value and a location.

    Attributes
    ----------
    values : ndarray
    points : ndarray or None
        None if no locations were given.
    space : Space
    positions : ndarray
        Where these rows stand in the input.
    labels : pandas.Index
        The index of the whole input.
    labelled : bool
        Whether that index is the user's own.
    """

    values: Array
    points: Array | None
    space: Space
    positions: Indices
    labels: pd.Index
    labelled: bool

    @property
    def row_names(self) -> RowNames:
        """Where these rows stand in the user's table."""
        index = self.labels[self.positions] if self.labelled else None
        return {"index": index, "positions": self.positions, "size": len(self.labels)}


def read_values(
    values: ArrayLike, table: pd.DataFrame, indexed: bool, argument: str = "values"
) -> Array:
    """Return one number for each row of a table, from a column's name or from the values.

    A Series may cover only some rows, as the residuals of a fit that dropped others do.
    """
    if isinstance(values, str):
        return as_numbers(column(table, values))
    if indexed and isinstance(values, pd.Series) and len(values) < len(table):
        unique = values.index.is_unique and table.index.is_unique
        counted_afresh = values.index.equals(pd.RangeIndex(len(values)))
        if unique and not counted_afresh and values.index.isin(table.index).all():
            values = values.reindex(table.index)
    values = aligned(values, table, argument, indexed)
    if values.shape[1:] not in ((), (1,)):
        raise InputError(f"{argument} must be one column, not of shape {values.shape}.")
    flat = values.squeeze(axis=1) if values.ndim == 2 else values
    return as_numbers(pd.Series(flat, name=argument))


def read_located(
    values: ArrayLike, locations: Table | None, coords: Columns, crs: Crs, user: str
) -> Located:
    """Pair values with locations, and drop the rows that lack either with one warning."""
    values, locations = computed(values, locations)
    indexed = isinstance(locations, pd.DataFrame | pd.Series)
    if locations is None:
        table = pd.DataFrame(index=range(len(values)))
    elif np.ndim(locations) == 1 and not hasattr(locations, "crs"):
        table = pd.DataFrame(locations)
    else:
        table = as_table(locations, "locations")
    numbers = read_values(values, table, indexed)
    gaps, points, space = {"values": np.isnan(numbers)}, None, Space()
    if locations is not None:
        if coords is None and geometry_of(table) is None:
            coords = [n for n in table.columns if not (isinstance(values, str) and n == values)]
            if len(coords) > 3:
                raise InputError(
                    f"locations has {len(coords)} columns. Pass only the coordinates, or name "
                    "them, as in coords=('x', 'y').",
                    arguments=["coords="],
                )
        locator = Locator.learn(table, coords, crs, user)
        points, space = locator.points(table), locator.space
        gaps["coordinates"] = np.isnan(points.sum(axis=1))
    own_index = not indexed and isinstance(values, pd.DataFrame | pd.Series)
    labels = values.index if own_index else table.index
    kept = complete_positions(labels, {name: rows for name, rows in gaps.items() if rows.any()})
    points = None if points is None else points[kept]
    return Located(numbers[kept], points, space, kept, labels, indexed or own_index)
