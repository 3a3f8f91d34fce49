"""Predictors as points, for distances in feature space."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from spatreg._types import Array
from spatreg.data.columns import as_numbers, column, is_factor, level_codes, levels_of
from spatreg.errors import InputError, listing, suggestion, warn


def feature_points(
    table: pd.DataFrame,
    target: pd.DataFrame,
    features: Sequence[Hashable],
    weights: Array | None = None,
) -> tuple[Array, Array]:
    """Return both tables as z-scores of the first, with a 0/1 column for each level of a factor.

    Each feature is multiplied by its weight. A row that lacks a feature has NaN there.
    """
    blocks, constant = [], []
    weights = np.ones(len(features)) if weights is None else weights
    for name, weight in zip(features, weights, strict=True):
        if name not in target.columns:
            raise InputError(
                f"The target has no column {name!r}. {suggestion(name, target.columns)}"
            )
        if weight == 0:
            continue
        ours, theirs = column(table, name), column(target, name)
        if is_factor(ours):
            blocks.append(weight * _indicators(ours, theirs))
        elif ours.nunique() > 1:
            known = as_numbers(ours)
            values = np.concatenate([known, as_numbers(theirs)])[:, None]
            blocks.append(weight * (values - np.nanmean(known)) / np.nanstd(known, ddof=1))
        else:
            constant.append(name)
    if not blocks:
        raise InputError("No feature varies in the data, so there is no distance. Check features.")
    if constant:
        warn(f"Left out {listing(constant)}: a feature that is constant in the data has no scale.")
    points = np.hstack(blocks)
    return points[: len(table)], points[len(table) :]


def _indicators(ours: pd.Series, theirs: pd.Series) -> Array:
    """Return a column for each level of the data, and one for all levels new in the target."""
    levels = levels_of(ours)
    codes = np.concatenate([level_codes(ours, levels), level_codes(theirs, levels)])
    block = (codes[:, None] == np.append(np.arange(len(levels)), -1)).astype(float)
    block[np.concatenate([ours.isna(), theirs.isna()])] = np.nan
    return block
