"""What a model asks of a table, and the arrays that it gets."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from spatreg._types import Array, Indices, Mask, Vector
from spatreg.cov.sites import Sites


class ListedLevels(NamedTuple):
    """The only levels that a block of codes may have, and the covariance that lists them."""

    levels: Sequence[Hashable]
    owner: str


@dataclass(frozen=True)
class ColumnSpec:
    """What a model wants from a table, besides a response and predictors.

    Attributes
    ----------
    located : bool
        Whether every row must have coordinates. They become the block `COORDS`.
    numbers, groups : mapping
        Further blocks of `Sites`, by key: columns read as numbers, and one column read as codes.
    for_distance : bool
        Whether predictors have no intercept and a column for every level.
    several_responses : bool
    by : hashable, optional
        The block among `groups` whose levels have fields of their own.
    precision : mapping
        The columns of precision weights and of known error variances, by key. New rows need
        neither.
    random_terms : bool
        Whether the formula may have random terms, such as ``(1|block)``, and smooths.
    offset : {"identity", "log", "own"}, optional
        If the formula may have an offset: the scale on which `models.offsets` takes it from the
        response, or that the fit reads it from the `ModelFrame` itself.
    listed : mapping
        The blocks among `groups` whose levels come from a matrix or a graph, and not from the rows.
    """

    located: bool = False
    numbers: Mapping[Hashable, Sequence[Hashable]] = field(default_factory=dict)
    groups: Mapping[Hashable, Hashable] = field(default_factory=dict)
    for_distance: bool = False
    several_responses: bool = False
    by: Hashable | None = None
    precision: Mapping[Hashable, Hashable] = field(default_factory=dict)
    random_terms: bool = False
    offset: Literal["identity", "log", "own"] | None = None
    listed: Mapping[Hashable, ListedLevels] = field(default_factory=dict)


@dataclass(frozen=True)
class ModelFrame:
    """The complete rows of a table, as arrays.

    Attributes
    ----------
    x : ndarray of shape (n, p)
    sites : Sites
        One block of no width, if the model reads none.
    positions : ndarray
        Where these rows stand in the table.
    index : pandas.Index
        Their labels there.
    y : ndarray
        Of shape (n,), or (n, r) for several responses. Empty for rows that are to be predicted.
    offset : ndarray of shape (n,), or None
        The sum of the formula's offsets, if it has any.
    """

    x: Array
    sites: Sites
    positions: Indices
    index: pd.Index
    y: Array = field(default_factory=lambda: np.zeros(0))
    offset: Vector | None = None

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Indices | Mask | slice) -> "ModelFrame":
        """Select rows."""
        y = self.y[rows] if len(self.y) else self.y
        offset = None if self.offset is None else self.offset[rows]
        return ModelFrame(
            self.x[rows], self.sites.take(rows), self.positions[rows], self.index[rows], y, offset
        )
