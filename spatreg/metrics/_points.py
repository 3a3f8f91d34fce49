"""Scores of point predictions."""

import numpy as np
from numpy.typing import ArrayLike

from spatreg._types import Array
from spatreg.metrics._paired import paired, ratio


def rmse(observed: ArrayLike, predicted: ArrayLike, weights: ArrayLike | None = None) -> float:
    """Return the root mean squared error.

    Parameters
    ----------
    observed, predicted : array-like
    weights : array-like, optional

    Returns
    -------
    float

    Notes
    -----
    RMSE = √Σ wᵢ (ŷᵢ − yᵢ)², with weights wᵢ that sum to 1.

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.rmse([1, 2, 3, 4], [2, 2, 3, 6]), 3)
    1.118
    """
    w, y, fit = paired(weights, observed=observed, predicted=predicted)
    return float(np.sqrt(w @ (fit - y) ** 2))


def mae(observed: ArrayLike, predicted: ArrayLike, weights: ArrayLike | None = None) -> float:
    """Return the mean absolute error.

    Parameters
    ----------
    observed, predicted : array-like
    weights : array-like, optional

    Returns
    -------
    float

    Notes
    -----
    MAE = Σ wᵢ |ŷᵢ − yᵢ|, with weights wᵢ that sum to 1.

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.mae([1, 2, 3, 4], [2, 2, 3, 6]), 3)
    0.75
    """
    w, y, fit = paired(weights, observed=observed, predicted=predicted)
    return float(w @ np.abs(fit - y))


def bias(observed: ArrayLike, predicted: ArrayLike, weights: ArrayLike | None = None) -> float:
    """Return the mean of predicted minus observed.

    Parameters
    ----------
    observed, predicted : array-like
    weights : array-like, optional

    Returns
    -------
    float

    Notes
    -----
    Bias = Σ wᵢ (ŷᵢ − yᵢ), with weights wᵢ that sum to 1.

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.bias([1, 2, 3, 4], [2, 2, 3, 6]), 3)
    0.75
    """
    w, y, fit = paired(weights, observed=observed, predicted=predicted)
    return float(w @ (fit - y))


def r2(observed: ArrayLike, predicted: ArrayLike, weights: ArrayLike | None = None) -> float:
    """Return 1 − SSE / SST, which is negative for predictions worse than the observed mean.

    Parameters
    ----------
    observed, predicted : array-like
    weights : array-like, optional

    Returns
    -------
    float

    Notes
    -----
    R² = 1 − Σ wᵢ (ŷᵢ − yᵢ)² / Σ wᵢ (yᵢ − ȳ)², with weights wᵢ that sum to 1.

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.r2([1, 2, 3, 4], [2, 2, 3, 6]), 3)
    0.0
    """
    w, y, fit = paired(weights, observed=observed, predicted=predicted)
    return 1 - ratio(w @ (fit - y) ** 2, _variance(w, y))


def centered_r2(
    observed: ArrayLike, predicted: ArrayLike, weights: ArrayLike | None = None
) -> float:
    """Return R² after removing the means of both, as suits predictions for a new field.

    Parameters
    ----------
    observed, predicted : array-like
    weights : array-like, optional

    Returns
    -------
    float

    Notes
    -----
    It is 1 − var(ŷ − y) / var(y), with weighted variances.

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.centered_r2([1, 2, 3, 4], [2, 2, 3, 6]), 3)
    0.45
    """
    w, y, fit = paired(weights, observed=observed, predicted=predicted)
    return 1 - ratio(_variance(w, fit - y), _variance(w, y))


def nrmse(observed: ArrayLike, predicted: ArrayLike, weights: ArrayLike | None = None) -> float:
    """Return the root mean squared error over the range of the observed values.

    Parameters
    ----------
    observed, predicted : array-like
    weights : array-like, optional

    Returns
    -------
    float

    Notes
    -----
    NRMSE = RMSE / (max y − min y).

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.nrmse([1, 2, 3, 4], [2, 2, 3, 6]), 3)
    0.373
    """
    w, y, fit = paired(weights, observed=observed, predicted=predicted)
    return ratio(np.sqrt(w @ (fit - y) ** 2), np.ptp(y))


def srb(observed: ArrayLike, predicted: ArrayLike, weights: ArrayLike | None = None) -> float:
    """Return the signed relative bias: the bias over the standard deviation of the errors.

    Parameters
    ----------
    observed, predicted : array-like
    weights : array-like, optional

    Returns
    -------
    float

    Notes
    -----
    SRB = mean(ŷ − y) / √var(ŷ − y), with a weighted mean and variance.

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.srb([1, 2, 3, 4], [2, 2, 3, 6]), 3)
    0.905
    """
    w, y, fit = paired(weights, observed=observed, predicted=predicted)
    return ratio(w @ (fit - y), np.sqrt(_variance(w, fit - y)))


def share_correct(
    observed: ArrayLike,
    predicted: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    threshold: float = 0.5,
) -> float:
    """Return the share of rows that are correctly classified.

    Parameters
    ----------
    observed, predicted : array-like
    weights : array-like, optional
    threshold : float, default 0.5
        Values above it form one class, and the rest the other.

    Returns
    -------
    float

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.share_correct([0, 0, 1, 1], [0.1, 0.7, 0.8, 0.9]), 3)
    0.75
    """
    w, y, fit = paired(weights, observed=observed, predicted=predicted)
    return float(np.average((y > threshold) == (fit > threshold), weights=w))


def _variance(w: Array, values: Array) -> float:
    shifted = values - values[0]  # exactly zero for a constant
    return float(w @ (shifted - w @ shifted) ** 2)
