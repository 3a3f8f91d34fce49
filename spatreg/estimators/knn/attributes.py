"""Any columns of the plots, carried to targets by their donors: means and votes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatreg._types import Indices, Mask, Matrix, Vector
from spatreg.data.columns import as_numbers
from spatreg.data.frame import ModelFrame
from spatreg.errors import InputError
from spatreg.estimators.knn.imputer import Imputer

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
#: Shares of a vote that differ by less than this are tied.
_TIE = 1e-9


class Donors(NamedTuple):
    """Pairs of a target and a plot, target by target. Tied donors share a `place`."""

    target: Indices
    plot: Indices
    weight: Vector
    place: Indices

    def having(self, known: Mask) -> "Donors":
        """Keep the pairs whose plot has a value."""
        kept = known[self.plot]
        return Donors(self.target[kept], self.plot[kept], self.weight[kept], self.place[kept])


def donors_of(imputer: Imputer, targets: ModelFrame) -> Iterator[Donors]:
    """Yield the donors of some rows at a time, with the weights of a prediction."""
    for near in imputer.nearest(targets.x):
        weights = imputer.weights(near)
        cells = np.arange(1.0, weights.size + 1).reshape(weights.shape)
        for rows, matrix in near.by_row(cells * (weights > 0)):
            target = np.repeat(targets.positions[rows], np.diff(matrix.indptr))
            cell = matrix.data.astype(np.intp) - 1
            yield Donors(target, matrix.indices, weights.flat[cell], near.places[0].flat[cell])


def _runs(*keys: Indices) -> tuple[Indices, Indices]:
    """Return where each run of equal keys starts, and the run of each entry."""
    new = np.any([np.diff(key, prepend=-1) != 0 for key in keys], axis=0)
    return np.flatnonzero(new), np.cumsum(new) - 1


class Mean:
    """The weighted mean of a column of numbers, over the donors that have a value."""

    def __init__(self, values: pd.Series, size: int) -> None:
        self._dtype, self._values = values.dtype, as_numbers(values)
        self._means = np.full(size, np.nan)

    def add(self, donors: Donors) -> None:
        """Impute the targets of these donors."""
        target, plot, weight, _ = donors.having(~np.isnan(self._values))
        (starts, run), values = _runs(target), self._values[plot]
        # Measured from one of the donors, those that all agree give their value exactly.
        origin = values[starts]
        shift = np.bincount(run, weight * (values - origin[run])) / np.bincount(run, weight)
        self._means[target[starts]] = origin + shift

    def result(self) -> pd.Series:
        """Return the means, as floats of the column's own kind."""
        if self._dtype.kind == "f":
            return pd.Series(self._means).astype(self._dtype)
        return pd.Series(
            self._means, dtype=float if isinstance(self._dtype, np.dtype) else "Float64"
        )


class Vote:
    """The class with the most weight; of tied ones, that of the nearest donor.

    What is still tied goes to the class with more plots, and then by `precedence` of the plots.
    """

    def __init__(self, values: pd.Series, size: int, precedence: Matrix) -> None:
        try:
            self._codes = pd.factorize(values)[0]
        except TypeError as error:
            raise InputError(
                f"Column {values.name!r} holds neither numbers nor classes. Leave it out."
            ) from error
        known = np.flatnonzero(self._codes >= 0)
        members = pd.Series(known).groupby(self._codes[known]).agg(list).tolist()
        keys = [(-len(rows), *map(sorted, precedence[rows].T.tolist())) for rows in members]
        self._rank = np.argsort(sorted(range(len(keys)), key=keys.__getitem__))
        self._values, self._winners = values, np.full(size, -1)

    def add(self, donors: Donors) -> None:
        """Impute the targets of these donors."""
        target, plot, weight, place = donors.having(self._codes >= 0)
        order = np.lexsort([place, self._codes[plot], target])
        starts, run = _runs(target[order], self._codes[plot[order]])
        votes, nearest = np.bincount(run, weight[order]), order[starts]
        starts, run = _runs(target[nearest])
        beaten = votes < (1 - _TIE) * np.maximum.reduceat(votes, starts)[run]
        rank = self._rank[self._codes[plot[nearest]]]
        winners = nearest[np.lexsort([rank, place[nearest], beaten, run])[starts]]
        self._winners[target[winners]] = plot[winners]

    def result(self) -> pd.Series:
        """Return the classes in the column's own dtype, or in one that can hold a gap."""
        values = self._values.reset_index(drop=True)
        if values.dtype == bool and (self._winners < 0).any():
            values = values.astype("boolean")
        return values.reindex(self._winners).reset_index(drop=True)


def imputed(
    imputer: Imputer, columns: list[pd.Series], targets: ModelFrame, size: int
) -> list[pd.Series]:
    """Impute columns of the imputer's plots, for a table of `size` rows that holds `targets`."""
    plots = imputer.plots
    measured = np.column_stack([plots.x, plots.y])
    lots = pd.util.hash_pandas_object(plots.index).to_numpy()
    # By the plots' own numbers, and between identical plots by their labels.
    precedence = np.column_stack([np.unique(measured, axis=0, return_inverse=True)[1], lots >> 12])
    attributes = [
        Mean(values, size) if _holds_numbers(values) else Vote(values, size, precedence)
        for values in columns
    ]
    for donors in donors_of(imputer, targets):
        for attribute in attributes:
            attribute.add(donors)
    return [attribute.result() for attribute in attributes]


def _holds_numbers(values: pd.Series) -> bool:
    if values.dtype == object:
        return pd.api.types.infer_dtype(values) in _NUMBERS
    return values.dtype.kind in "fiu"
