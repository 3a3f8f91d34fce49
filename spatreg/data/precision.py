"""The columns that say how precisely each row was measured."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from spatreg._types import Matrix
from spatreg.cov.noise import KNOWN, WEIGHTS
from spatreg.data.columns import as_numbers, column, named_rows
from spatreg.errors import InputError, warn

#: The block of `Sites` that holds a binomial's numbers of trials.
TRIALS: Hashable = "trials"


def precision_block(table: pd.DataFrame, key: Hashable, name: Hashable, measured: bool) -> Matrix:
    """Read precision weights, numbers of trials, or known error variances.

    A row without a weight has the weight 1. The error of a measurement belongs only to rows that
    were `measured`, and is no part of what is predicted.
    """
    default = 0.0 if key == KNOWN else 1.0
    if name not in table.columns or (key == KNOWN and not measured):
        return np.full((len(table), 1), default)
    values = as_numbers(column(table, name))
    if (absent := np.isnan(values)).any():
        warn(
            f"{name!r} is missing in {named_rows(table.index, absent)}, and counts as {default:g}."
        )
    if key == WEIGHTS and (values <= 0).any():
        raise InputError(
            f"The weights {name!r} must be above 0, but are zero or negative in "
            f"{named_rows(table.index, values <= 0)}. Correct them, or drop the rows that should "
            "not count."
        )
    if key == TRIALS and (odd := (values < 1) | (values % 1 != 0)).any():
        raise InputError(
            f"trials={name!r} must hold whole numbers of at least 1, and does not in "
            f"{named_rows(table.index, odd)}. Correct them, or drop the rows with no trials.",
            arguments=["trials="],
        )
    if (values < 0).any():
        raise InputError(
            f"error_variance={name!r} is negative in {named_rows(table.index, values < 0)}. Give "
            "the squares of the standard errors."
        )
    return np.where(absent, default, values)[:, None]
