"""Scores of predicted chances, for a response that is 0 or 1."""

import numpy as np
from numpy.typing import ArrayLike

from spatreg._types import Array
from spatreg.errors import InputError, listing, warn
from spatreg.metrics._paired import paired, ratio

#: No observation counts as less likely than this, so that a log loss is finite.
LEAST_CHANCE = float(np.finfo(float).eps)


def brier(observed: ArrayLike, predicted: ArrayLike, weights: ArrayLike | None = None) -> float:
    """Return the mean squared error of predicted chances (Brier 1950).

    Less is better, and a chance of one half for every row scores 0.25.

    Parameters
    ----------
    observed : array-like of 0 and 1
    predicted : array-like
        The chance of a 1. A value below 0 or above 1 is moved there, with a warning.
    weights : array-like, optional

    Returns
    -------
    float

    Notes
    -----
    Brier = Σ wᵢ (pᵢ − yᵢ)², with weights wᵢ that sum to 1.

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.brier([0, 0, 1, 1], [0.1, 0.7, 0.8, 0.6]), 3)
    0.175
    """
    w, y, fit = _presences(observed, predicted, weights)
    return float(w @ (_chances(fit) - y) ** 2)


def log_loss(observed: ArrayLike, predicted: ArrayLike, weights: ArrayLike | None = None) -> float:
    """Return minus the mean logarithm of the chance that was given to what happened.

    Less is better. A chance of one half for every row scores 0.693, and a row that was wrongly
    called certain scores 36.

    Parameters
    ----------
    observed : array-like of 0 and 1
    predicted : array-like
        The chance of a 1. A value below 0 or above 1 is moved there, with a warning.
    weights : array-like, optional

    Returns
    -------
    float

    Notes
    -----
    Log loss = −Σ wᵢ (yᵢ ln pᵢ + (1 − yᵢ) ln(1 − pᵢ)), with weights wᵢ that sum to 1.

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.log_loss([0, 0, 1, 1], [0.1, 0.7, 0.8, 0.6]), 3)
    0.511
    """
    w, y, fit = _presences(observed, predicted, weights)
    chances = _chances(fit)
    return float(w @ log_losses(np.where(y == 1, chances, 1 - chances)))


def auc(observed: ArrayLike, predicted: ArrayLike, weights: ArrayLike | None = None) -> float:
    """Return the chance that a presence has a higher prediction than an absence.

    This is the area under the ROC curve. Guessing scores 0.5 and a perfect order 1. It is NaN
    unless both 0 and 1 were observed.

    Parameters
    ----------
    observed : array-like of 0 and 1
    predicted : array-like
        Only their order matters, and a tie counts as one half.
    weights : array-like, optional

    Returns
    -------
    float

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.auc([0, 0, 1, 1], [0.1, 0.7, 0.8, 0.6]), 3)
    0.75
    """
    w, y, fit = _presences(observed, predicted, weights)
    rank = np.unique(fit, return_inverse=True)[1]
    present, absent = np.bincount(rank, w * y), np.bincount(rank, w * (1 - y))
    return ratio(present @ (absent.cumsum() - absent / 2), present.sum() * absent.sum())


def log_losses(chances: Array) -> Array:
    """Return each row's log loss, from the chance that its observed value had."""
    return -np.log(np.maximum(chances, LEAST_CHANCE))


def _presences(observed: ArrayLike, predicted: ArrayLike, weights: ArrayLike | None) -> list[Array]:
    w, y, fit = paired(weights, observed=observed, predicted=predicted)
    if len(others := np.setdiff1d(y, [0, 1])):
        raise InputError(
            f"observed must be 0 or 1, but holds {listing(others)}. Give the observed values "
            "first, with 0 for absence and 1 for presence."
        )
    return [w, y, fit]


def _chances(predicted: Array) -> Array:
    if outside := int(((predicted < 0) | (predicted > 1)).sum()):
        warn(
            f"predicted is below 0 or above 1 in {outside:,} of {len(predicted):,} rows, and was "
            "moved to that end. Give chances, and not percentages or values on the link scale."
        )
    return np.clip(predicted, 0, 1)
