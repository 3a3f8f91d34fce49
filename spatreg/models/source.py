"""What a model was fitted with, safe from later changes by the user, so that it can be saved."""

import copy
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from spatreg._types import Table
from spatreg.data.columns import as_table
from spatreg.data.schema import Schema


class Source(NamedTuple):
    """The arguments of the constructor and of ``fit``, as they were at the fit.

    Attributes
    ----------
    arguments : dict
    table : DataFrame
        With the incomplete rows too, since a response such as ``scale(y)`` learns from them.
    named : bool
        Whether the table came with names for its columns.
    y : Series, DataFrame, ndarray or None
    """

    arguments: dict[str, object]
    table: pd.DataFrame
    named: bool
    y: pd.Series | pd.DataFrame | np.ndarray | None

    @classmethod
    def of(cls, model: BaseEstimator, X: Table, y: ArrayLike | None, schema: Schema) -> Self:
        """Take copies. The schema's own copy of the table serves if it is the whole of it."""
        table, kept = as_table(X), getattr(schema, "training", None)
        if kept is None or kept is table or kept.shape != table.shape or hasattr(table, "crs"):
            kept = table.copy()
        if y is not None:
            y = y.copy() if isinstance(y, pd.Series | pd.DataFrame) else np.array(y)
        return cls(_arguments(model), kept, schema.named, y)


def _arguments(estimator: BaseEstimator) -> dict[str, object]:
    return {name: _copied(value) for name, value in estimator.get_params(deep=False).items()}


def _copied(value: object) -> object:
    """Copy what ``set_params`` can reach. Tables and graphs, which may be large, are shared."""
    if isinstance(value, BaseEstimator):
        twin = copy.copy(value)
        vars(twin).update({k: v for k, v in _arguments(value).items() if k in vars(value)})
        return twin
    if isinstance(value, list | tuple) and type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    return value
