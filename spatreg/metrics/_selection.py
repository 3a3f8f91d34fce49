"""Scores of a selection of features."""

from collections.abc import Hashable, Iterable

import pandas as pd

from spatreg.errors import InputError
from spatreg.metrics._paired import ratio


def sensitivity(relevant: Iterable[Hashable], selected: Iterable[Hashable]) -> float:
    """Return the share of the features with a true effect that were selected.

    Parameters
    ----------
    relevant, selected : collection
        Names or positions of features, or one boolean for each feature.

    Returns
    -------
    float

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.sensitivity(["clay", "slope"], ["clay", "sand"]), 3)
    0.5
    """
    truth, chosen = _as_sets(relevant, selected)
    return ratio(len(truth & chosen), len(truth))


def true_discovery_proportion(relevant: Iterable[Hashable], selected: Iterable[Hashable]) -> float:
    """Return the share of the selected features that have a true effect; NaN if there are none.

    Parameters
    ----------
    relevant, selected : collection
        Names or positions of features, or one boolean for each feature.

    Returns
    -------
    float

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.true_discovery_proportion(["clay", "slope"], ["clay", "sand"]), 3)
    0.5
    """
    truth, chosen = _as_sets(relevant, selected)
    return ratio(len(truth & chosen), len(chosen))


def spatial_share(spatial: Iterable[Hashable], selected: Iterable[Hashable]) -> float:
    """Return the share of the selected features that have a spatial pattern of their own.

    Parameters
    ----------
    spatial, selected : collection
        Names or positions of features, or one boolean for each feature.

    Returns
    -------
    float

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.spatial_share(["clay", "slope"], ["clay", "sand"]), 3)
    0.5
    """
    return true_discovery_proportion(spatial, selected)


def _as_sets(
    first: Iterable[Hashable], second: Iterable[Hashable]
) -> tuple[set[Hashable], set[Hashable]]:
    (a, length_a), (b, length_b) = _members(first), _members(second)
    if None not in (length_a, length_b) and length_a != length_b:
        raise InputError(f"The masks cover {length_a} and {length_b} features. Make them equal.")
    if len({isinstance(next(iter(members)), str) for members in (a, b) if members}) > 1:
        raise InputError("One set of features is given by name and one by position. Use one way.")
    return a, b


def _members(features: Iterable[Hashable]) -> tuple[set[Hashable], int | None]:
    """Return the features, and the length of the mask if they were given as one."""
    listed = [features] if isinstance(features, str) else features
    series = pd.Series(listed if isinstance(listed, pd.Series) else list(listed))
    if series.dtype.kind == "b":
        return set(series.index[series]), len(series)
    if series.dtype.kind == "f" or series.duplicated().any():
        raise InputError(
            "Give features by name, by position or as booleans, each once. For coefficients, pass "
            "coefficients != 0."
        )
    return set(series), None
