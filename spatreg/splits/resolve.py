"""Anything that a user may pass as ``cv``, as a splitter and then as checked folds."""

import copy
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from spatreg._types import Array
from spatreg.errors import InputError, listing, suggestion
from spatreg.splits.base import Folds, Pair, Splitter, table_of
from spatreg.splits.blocks import BlockKFold
from spatreg.splits.knndm import KNNDM
from spatreg.splits.nndm import NNDM
from spatreg.splits.order import Columns
from spatreg.splits.plain import LeaveLocationOut, LeaveOneOut, RandomKFold

_NAMED: dict[str, type[Splitter]] = {
    "random": RandomKFold,
    "block": BlockKFold,
    "loo": LeaveOneOut,
    "lolo": LeaveLocationOut,
    "knndm": KNNDM,
    "nndm": NNDM,
}


def resolve_cv(
    cv: Any,
    *,
    coords: Any = None,
    crs: Any = None,
    target: Any = None,
    features: Any = None,
    order_by: Columns = (),
) -> Any:
    """Return a splitter for a name, a number of folds, a list of folds or a splitter.

    One of ours comes back as a copy that inherits the other arguments where it has none. Random
    folds that are given by name or number follow the sites, and then the columns `order_by`.
    """
    if isinstance(cv, str):
        if cv.lower() not in _NAMED:
            raise InputError(f"cv={cv!r} is not a known design. {suggestion(cv, _NAMED)}")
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
    return copy.copy(cv)


def make_folds(splitter: Any, X: Any, y: Any = None, groups: Any = None) -> Folds:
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

    def __init__(self, pairs: list[Any], *, coords: Any = None, crs: Any = None) -> None:
        self.pairs, self.coords, self.crs = pairs, coords, crs

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return f"GivenFolds(<{len(self.pairs)} pairs>)"

    def _count(self) -> int:
        return len(self.pairs)

    def _folds(self, table: pd.DataFrame, y: Any, groups: Any) -> Folds:
        return _checked(self.pairs, len(table))


def _checked(given: list[Any], size: int) -> Folds:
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


def _positions(rows: Any, size: int, fold: int) -> Array:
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
