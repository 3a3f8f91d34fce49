"""Distances that the user has already computed."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from spatreg._types import Array, Indices, Table
from spatreg.distances._metric import Distance, DistanceMetric
from spatreg.errors import InputError, counted, listing, suggestion

if TYPE_CHECKING:
    from pandas import DataFrame
    from pyproj import CRS


class Precomputed(Distance):
    """A matrix of distances, such as travel times from a routing engine.

    Parameters
    ----------
    matrix : array or DataFrame of shape (n, n)
        Entry (i, j) is the way from i to j. It need not be symmetric; splitters use the smaller
        direction. Infinity marks a pair with no way between them.
    ids : sequence of length n, optional
        The id of each row of the matrix. The default is a DataFrame's index, or else 0 to n - 1.
    id_column : str or int, optional
        The column of the data that holds each row's id. The default is the data's index.

    Notes
    -----
    Rows are matched by id, so the data may be shuffled, subset or repeated. With no ids at all,
    a table of n rows whose index is not 0 to n - 1 is matched by position. A `target` must have
    its own ids in the matrix.

    Examples
    --------
    >>> import pandas as pd
    >>> from spatreg.distances import Precomputed
    >>> minutes = Precomputed([[0, 5], [7, 0]], ids=["mill", "farm"], id_column="place")
    >>> minutes.pairwise(pd.DataFrame({"place": ["farm", "mill"]})).tolist()
    [[0.0, 7.0], [5.0, 0.0]]
    """

    needs_coordinates = False

    def __init__(
        self,
        matrix: Table,
        ids: Iterable[Hashable] | None = None,
        id_column: Hashable = None,
    ) -> None:
        if hasattr(matrix, "columns") and hasattr(matrix, "index"):
            frame: DataFrame = matrix
            if frame.index.is_unique and set(frame.index) == set(frame.columns):
                matrix = frame.loc[:, frame.index]
            if ids is None and list(frame.index) != list(range(len(frame))):
                ids = frame.index
        self.matrix, self.id_column = _checked(matrix), id_column
        self._anonymous = ids is None and id_column is None
        self.ids = list(range(len(self.matrix)) if ids is None else ids)
        if len(self.ids) != len(self.matrix):
            raise InputError(
                f"The distance matrix has {counted(len(self.matrix), 'row')}, but there are "
                f"{len(self.ids):,} ids. Give one id for each row."
            )
        self._row_of = {name: row for row, name in enumerate(self.ids)}
        if twice := [name for name, count in Counter(self.ids).items() if count > 1]:
            raise InputError(f"ids must be distinct, but repeat {listing(twice)}.")

    def __repr__(self) -> str:
        column = "" if self.id_column is None else f", id_column={self.id_column!r}"
        return f"Precomputed(<{len(self.ids):,} x {len(self.ids):,}>{column})"

    def bind(
        self, table: Table | None, coordinates: Array | None, crs: "CRS | None"
    ) -> DistanceMetric:
        """Match the rows of a table to the matrix."""
        return _Lookup(self, self._positions(table), coordinates)

    def _positions(self, table: "DataFrame") -> Indices:
        labels, in_order = list(self._labels(table)), np.arange(len(table))
        positions = np.array([self._row_of.get(label, -1) for label in labels], dtype=np.intp)
        unknown = list(dict.fromkeys(labels[row] for row in np.flatnonzero(positions < 0)))
        if self._anonymous and len(table) == len(self.ids):
            return positions if np.array_equal(np.sort(positions), in_order) else in_order
        if self._anonymous and (unknown or np.array_equal(positions, in_order)):
            raise InputError(
                f"The distance matrix is {len(self.ids):,} x {len(self.ids):,}, but the table has "
                f"{counted(len(table), 'row')}. Give a matrix of that size, or match rows by id, "
                "as in Precomputed(matrix, ids=data.index)."
            )
        if unknown:
            where = "the index" if self.id_column is None else f"column {self.id_column!r}"
            raise InputError(
                f"The distance matrix has no id {listing(unknown)}, found in {where}. Its ids are "
                f"{listing(self.ids, 3)}. Check ids and id_column."
            )
        return positions

    def _labels(self, table: "DataFrame") -> Iterable[Hashable]:
        name, columns = self.id_column, getattr(table, "columns", ())
        if name is None:
            return table.index if hasattr(table, "iloc") else range(len(table))
        if name in columns:
            return table[name]
        if isinstance(name, int) and -table.shape[1] <= name < table.shape[1]:
            return getattr(table, "iloc", table)[:, name]
        raise InputError(
            f"id_column is {name!r}, but the table has no such column. {suggestion(name, columns)}"
        )


class _Lookup(DistanceMetric):
    """A place is a row of the matrix."""

    def __init__(self, source: Precomputed, positions: Indices, coordinates: Array | None) -> None:
        self._source, self._coordinates = source, coordinates
        self.places = positions[:, None].astype(float)

    def place(self, table: Table | None, coordinates: Array | None) -> Array:
        if table is not None and not self._source._anonymous:
            positions = self._source._positions(table)
            if self._source.id_column is not None or self._agrees(positions, coordinates):
                return positions[:, None].astype(float)
        raise InputError(
            "With Precomputed distances the target must be a table whose rows have their own ids "
            "in the matrix. Add them to the matrix, and give ids and id_column."
        )

    def directed(self, origins: Array, ends: Array) -> Array:
        rows, columns = origins[:, 0].astype(np.intp), ends[:, 0].astype(np.intp)
        return self._source.matrix[np.ix_(rows, columns)]

    def longest(self) -> float:
        matrix = self._source.matrix
        return float(matrix.max(where=np.isfinite(matrix), initial=0.0))

    def _agrees(self, positions: Indices, coordinates: Array | None) -> bool:
        """Tell whether index labels shared with the data are the same places, not chance."""
        shared, ours, theirs = np.intersect1d(self.places[:, 0], positions, return_indices=True)
        if self._coordinates is None or coordinates is None:
            return len(shared) < len(self.places)
        return np.allclose(self._coordinates[ours], coordinates[theirs], rtol=1e-9, atol=0)


def _checked(matrix: Table) -> Array:
    try:
        values = np.asarray(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError("The distance matrix must be a dense table of numbers.") from error
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.size == 0:
        raise InputError(
            f"The distance matrix must be square, but has shape {values.shape}. Expand a "
            "condensed one with scipy.spatial.distance.squareform."
        )
    for fault, found, remedy in (
        ("a negative entry", values < 0, "Distances are 0 or more."),
        ("a missing entry", np.isnan(values), "Write infinity where there is no way."),
    ):
        if found.any():
            i, j = np.argwhere(found)[0]
            raise InputError(f"The distance matrix has {fault} in row {i}, column {j}. {remedy}")
    diagonal = np.diagonal(values)
    if (diagonal > 1e-6 * values.max(where=np.isfinite(values), initial=0.0)).any():
        raise InputError(
            f"The distance matrix has {diagonal.max():g} on its diagonal, in row "
            f"{diagonal.argmax()}. The distance from a place to itself must be 0."
        )
    return values
