"""The arguments of a score as complete arrays of one length."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatreg._types import Array
from spatreg.errors import InputError, listing, warn


def paired(weights: ArrayLike | None, **columns: ArrayLike) -> list[Array]:
    """Return weights that sum to one, followed by the columns. A number stands for every row."""
    arrays = _same_rows({**columns, "weights": 1.0 if weights is None else weights})
    w = arrays.pop()
    if not (np.isfinite(w).all() and (w >= 0).all()):
        raise InputError("weights must be finite and not negative.")
    missing = np.isnan(arrays).any(axis=0)
    kept = ~missing & (w > 0)
    if not kept.any():
        raise InputError("There is nothing to score: no complete row has a weight above zero.")
    if missing.any():
        warn(
            f"Dropped {missing.sum():,} of {len(w):,} rows with a missing value from the score: "
            f"positions {listing(np.flatnonzero(missing))}."
        )
    return [w[kept] / w[kept].sum(), *(array[kept] for array in arrays)]


def ratio(numerator: float | Array, denominator: float) -> float:
    """Divide, with NaN for a denominator of zero."""
    return float(numerator / denominator) if denominator > 0 else np.nan


def _same_rows(columns: dict[str, ArrayLike]) -> list[Array]:
    index = next((c.index for c in columns.values() if isinstance(c, pd.Series)), None)
    arrays = {name: _numbers(name, values, index) for name, values in columns.items()}
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise InputError(f"A score needs one value for each row, but {found}.")
    return [np.broadcast_to(a, max(lengths.values(), default=1)) for a in arrays.values()]


def _numbers(name: str, values: ArrayLike, index: pd.Index | None) -> Array:
    if isinstance(values, pd.Series) and index is not None and not values.index.equals(index):
        unique = index.is_unique and values.index.is_unique
        if not (unique and len(index) == len(values) and index.isin(values.index).all()):
            raise InputError(
                f"The index of {name} does not match the others', so the rows cannot be paired. "
                f"Pass {name}.to_numpy() to pair them by position."
            )
        values = values.loc[index]
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}.") from error
    if array.shape[1:] not in ((), (1,)):
        raise InputError(f"{name} must be one column, not of shape {array.shape}.")
    if name not in ("lower", "upper") and np.isinf(array).any():
        where = listing(np.flatnonzero(np.isinf(array)))
        raise InputError(f"{name} is infinite at positions {where}. Correct or drop those rows.")
    return array.ravel() if array.ndim else array
