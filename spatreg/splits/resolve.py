"""Anything that a user may pass as ``cv``, as a splitter and then as checked folds."""

import copy
import numbers
from collections.abc import Iterable, Sequence
from typing import Protocol, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatreg._types import Columns, Crs, Indices, Table
from spatreg.data.targets import Target
from spatreg.errors import InputError, listing, suggestion
from spatreg.splits.base import Folds, Pair, Splitter, table_of
from spatreg.splits.blocks import BlockKFold
from spatreg.splits.knndm import KNNDM
from spatreg.splits.nndm import NNDM
from spatreg.splits.plain import LeaveLocationOut, LeaveOneOut, RandomKFold

_NAMED: dict[str, type[Splitter]] = {
    "random": RandomKFold,
    "block": BlockKFold,
    "loo": LeaveOneOut,
    "lolo": LeaveLocationOut,
    "knndm": KNNDM,
    "nndm": NNDM,
}


class CrossValidator(Protocol):
    """A splitter in scikit-learn's sense."""

    def split(self, X: Table, y: ArrayLike | None, groups: ArrayLike | None) -> Iterable[Pair]:
        """Yield the positions of the training and test rows of each fold."""

    def get_n_splits(
        self, X: Table | None = None, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> int:
        """Return the number of folds."""


#: A CV scheme: a splitter or its name, a number of random folds, or (train, test) pairs.
Scheme = CrossValidator | str | int | Iterable[Sequence[ArrayLike]]


def resolve_cv(
    cv: Scheme,
    *,
    coords: Columns = None,
    crs: Crs = None,
    target: Target = None,
    features: Columns = None,
    order_by: Columns = (),
) -> CrossValidator:
    """Return a splitter for a name, a number of folds, a list of folds or a splitter.

    One of ours comes back as a copy that inherits the other arguments where it has none. Random
    folds that are given by name or number follow the sites, and then the columns `order_by`.
    """
    if isinstance(cv, str):
        if cv.lower() not in _NAMED:
            raise InputError(f"cv={cv!r} is no known kind of folds. {suggestion(cv, _NAMED)}")
        cv = _NAMED[cv.lower()]().inherit(order_by=order_by)
    elif isinstance(cv, numbers.Integral):
        cv = RandomKFold(cv, order_by=order_by)  # type: ignore[arg-type]
    elif isinstance(cv, type):
        raise InputError(f"cv is the class {cv.__name__}. Call it, as in {cv.__name__}(...).")
    elif not hasattr(cv, "split"):
        if not isinstance(cv, Iterable) or isinstance(cv, dict):
            raise InputError(
                f"cv must be a splitter, a number of folds, a list of (train, test) pairs or one "
                f"of {listing(_NAMED)}, not {cv!r}."
            )
        cv = GivenFolds(list(cv))
    if isinstance(cv, Splitter):
        return cv.inherit(coords=coords, crs=crs, target=target, features=features)
    return copy.copy(cast(CrossValidator, cv))


def make_folds(
    splitter: CrossValidator, X: Table, y: ArrayLike | None = None, groups: ArrayLike | None = None
) -> Folds:
    """Return the folds of any splitter. Those of a foreign one are checked for leaks."""
    if isinstance(splitter, Splitter):
        return splitter.folds(X, y, groups)
    size = len(table_of(X))
    try:
        pairs = list(splitter.split(X, y, groups))
    except ValueError as error:
        raise InputError(f"{type(splitter).__name__} cannot split these rows: {error}") from error
    return _checked(pairs, size)


class GivenFolds(Splitter):
    """Folds that the user has made, as (train, test) positions or masks."""

    def __init__(
        self, pairs: list[Sequence[ArrayLike]], *, coords: Columns = None, crs: Crs = None
    ) -> None:
        self.pairs, self.coords, self.crs = pairs, coords, crs

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return f"GivenFolds(<{len(self.pairs)} pairs>)"

    def _count(self) -> int:
        return len(self.pairs)

    def _folds(self, table: pd.DataFrame, y: ArrayLike | None, groups: ArrayLike | None) -> Folds:
        return _checked(self.pairs, len(table))


def _checked(given: Sequence[Sequence[ArrayLike]], size: int) -> Folds:
    if not given:
        raise InputError("cv holds no folds. A generator can be used once only; pass a list.")
    pairs: list[Pair] = []
    for fold, pair in enumerate(given):
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise InputError(
                f"Fold {fold} of cv is not a (train, test) pair. For a fold number on each row, "
                "use sklearn.model_selection.PredefinedSplit."
            )
        train, test = (_positions(rows, size, fold) for rows in pair)
        tested = np.zeros(size, dtype=bool)
        tested[test] = True
        if tested[train].any():
            raise InputError(
                f"Fold {fold} of cv both trains and tests on position "
                f"{listing(train[tested[train]])}. Keep the two sets apart."
            )
        pairs.append((train, test))
    return Folds(len(pairs), pairs.__getitem__)


def _positions(rows: ArrayLike, size: int, fold: int) -> Indices:
    positions = np.asarray(rows)
    if positions.dtype == bool and positions.shape == (size,):
        positions = np.flatnonzero(positions)
    if positions.size == 0:
        raise InputError(f"Fold {fold} of cv has no training rows or no test rows.")
    whole = positions.ndim == 1 and positions.dtype.kind in "iu"
    if not whole or positions.min() < 0 or positions.max() >= size:
        raise InputError(
            f"Fold {fold} of cv must hold positions from 0 to {size - 1}, not index labels. A list "
            "of folds fits one table only; pass a splitter if rows are dropped or subset."
        )
    return positions
