"""Scores of a selection of features."""

from typing import Any

import pandas as pd

from spatreg.errors import InputError
from spatreg.metrics._paired import ratio


def sensitivity(relevant: Any, selected: Any) -> float:
    """Return the share of the features with a true effect that were selected.

    Parameters
    ----------
    relevant, selected : collection
        Names or positions of features, or one boolean for each feature.

    Returns
    -------
    float
    """
    truth, chosen = _as_sets(relevant, selected)
    return ratio(len(truth & chosen), len(truth))


def true_discovery_proportion(relevant: Any, selected: Any) -> float:
    """Return the share of the selected features that have a true effect; NaN if there are none.

    Parameters
    ----------
    relevant, selected : collection
        Names or positions of features, or one boolean for each feature.

    Returns
    -------
    float
    """
    truth, chosen = _as_sets(relevant, selected)
    return ratio(len(truth & chosen), len(chosen))


def spatial_share(spatial: Any, selected: Any) -> float:
    """Return the share of the selected features that have a spatial pattern of their own.

    Parameters
    ----------
    spatial, selected : collection
        Names or positions of features, or one boolean for each feature.

    Returns
    -------
    float
    """
    return true_discovery_proportion(spatial, selected)


def _as_sets(first: Any, second: Any) -> tuple[set[Any], set[Any]]:
    (a, length_a), (b, length_b) = _members(first), _members(second)
    if None not in (length_a, length_b) and length_a != length_b:
        raise InputError(f"The masks cover {length_a} and {length_b} features. Make them equal.")
    if len({isinstance(next(iter(members)), str) for members in (a, b) if members}) > 1:
        raise InputError("One set of features is given by name and one by position. Use one way.")
    return a, b


def _members(features: Any) -> tuple[set[Any], int | None]:
    """Return the features, and the length of the mask if they were given as one."""
    if not isinstance(features, pd.Series):
        features = pd.Series([features] if isinstance(features, str) else list(features))
    if features.dtype.kind == "b":
        return set(features.index[features]), len(features)
    if features.dtype.kind == "f" or features.duplicated().any():
        raise InputError(
            "Give features by name, by position or as booleans, each once. For coefficients, pass "
            "coefficients != 0."
        )
    return set(features), None
