"""Scores of intervals, standard errors and whole predictive distributions."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaln, ndtr, stdtr

from spatreg._types import Array
from spatreg.errors import InputError, check_level, check_number
from spatreg.metrics._paired import paired

#: From so many degrees of freedom, Student's t counts as the normal distribution.
_NORMAL_DF = 1e7


def coverage(
    observed: ArrayLike, lower: ArrayLike, upper: ArrayLike, weights: ArrayLike | None = None
) -> float:
    """Return the share of observed values inside their intervals, ends included.

    Parameters
    ----------
    observed, lower, upper : array-like
    weights : array-like, optional

    Returns
    -------
    float

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.coverage([1, 2, 5], [0, 1, 2], [2, 3, 4]), 3)
    0.667
    """
    w, y, low, high = paired(weights, observed=observed, lower=lower, upper=upper)
    _check_order(low, high)
    return float(np.average((low <= y) & (y <= high), weights=w))


def width(lower: ArrayLike, upper: ArrayLike, weights: ArrayLike | None = None) -> float:
    """Return the mean width of intervals.

    Parameters
    ----------
    lower, upper : array-like
    weights : array-like, optional

    Returns
    -------
    float

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.width([0, 1, 2], [2, 3, 7]), 3)
    3.0
    """
    w, low, high = paired(weights, lower=lower, upper=upper)
    _check_order(low, high)
    return float(w @ (high - low))


def interval_score(
    observed: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    level: float = 0.95,
    weights: ArrayLike | None = None,
) -> float:
    """Return the mean width plus 2 / (1 − level) times the distance by which an interval misses.

    Lower is better (Gneiting and Raftery 2007).

    Parameters
    ----------
    observed, lower, upper : array-like
    level : float, default 0.95
        The nominal coverage of the intervals.
    weights : array-like, optional

    Returns
    -------
    float

    Notes
    -----
    A row scores (u − l) + (2/α) (max(l − y, 0) + max(y − u, 0)), where α = 1 − level and the
    interval runs from l to u (Gneiting and Raftery 2007).

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.interval_score([1, 2, 5], [0, 1, 2], [2, 3, 4], level=0.9), 3)
    8.667
    """
    check_level(level)
    w, y, low, high = paired(weights, observed=observed, lower=lower, upper=upper)
    _check_order(low, high)
    return float(w @ (high - low + 2 / (1 - level) * np.abs(y - np.clip(y, low, high))))


def quantile_score(
    observed: ArrayLike, quantile: ArrayLike, share: float, weights: ArrayLike | None = None
) -> float:
    """Return twice the mean pinball loss. Its average over all shares is the CRPS.

    Parameters
    ----------
    observed, quantile : array-like
    share : float
        The chance of a value below the quantile.
    weights : array-like, optional

    Returns
    -------
    float

    Notes
    -----
    A row scores 2 (1{y < q} − τ)(q − y), where q is the quantile for the share τ.

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.quantile_score([1, 2, 5], [2, 3, 4], 0.9), 3)
    0.733
    """
    check_number("share", share, 0, 1)
    w, y, q = paired(weights, observed=observed, quantile=quantile)
    return float(w @ quantile_losses(y, q, share))


def crps(
    observed: ArrayLike,
    predicted: ArrayLike,
    se: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    df: ArrayLike | None = None,
) -> float:
    """Return the continuous ranked probability score of normal or Student's t forecasts.

    It is in the units of the response, lower is better, and with se 0 it is the absolute error.

    Parameters
    ----------
    observed, predicted, se : array-like
    weights : array-like, optional
    df : array-like, optional
        Degrees of freedom above 1, of a t distribution that is scaled by `se`.

    Returns
    -------
    float

    Notes
    -----
    CRPS = ∫ (F(t) − 1{y ≤ t})² dt for the predictive distribution F. For a normal one it is se · (z
    (2Φ(z) − 1) + 2φ(z) − 1/√π), with z = (y − ŷ) / se (Gneiting and Raftery 2007).

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.crps([0.0], [0.0], [1.0]), 3)
    0.234
    """
    freedom = _NORMAL_DF if df is None else np.minimum(df, _NORMAL_DF)
    w, y, fit, s, nu = paired(weights, observed=observed, predicted=predicted, se=se, df=freedom)
    if (s < 0).any() or (nu <= 1).any():
        raise InputError("The CRPS needs an se that is not negative, and df above 1.")
    return float(w @ crps_losses(y - fit, s, nu))


def kendall_tau(observed: ArrayLike, predicted: ArrayLike, se: ArrayLike) -> float:
    """Return Kendall's tau of se against absolute error: above 0 if se tells where errors are.

    Parameters
    ----------
    observed, predicted, se : array-like

    Returns
    -------
    float

    Examples
    --------
    >>> from spatreg import metrics
    >>> round(metrics.kendall_tau([0, 0, 0], [1, -2, 3], [0.5, 1.0, 2.0]), 3)
    1.0
    """
    from scipy.stats import kendalltau

    _, y, fit, s = paired(None, observed=observed, predicted=predicted, se=se)
    return float(kendalltau(s, np.abs(fit - y)).statistic) if len(y) > 1 else np.nan


def quantile_losses(observed: Array, quantile: Array, share: float) -> Array:
    """Return the quantile score of each row."""
    return 2 * ((observed < quantile) - share) * (quantile - observed)


def crps_losses(errors: Array, scale: Array, df: Array | None = None) -> Array:
    """Return the CRPS of each row, in the closed forms of Jordan, Krüger and Lerch (2019)."""
    z = errors / np.where(scale > 0, scale, 1.0)
    unit = z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-z * z / 2) - 1 / np.sqrt(np.pi)
    if df is not None:
        heavy = df < _NORMAL_DF
        t, nu = z[heavy], df[heavy]
        beta = betaln(0.5, nu / 2)
        tail = np.exp((1 - nu) / 2 * np.log1p(t * t / nu)) - np.exp(betaln(0.5, nu - 0.5) - beta)
        unit[heavy] = t * (2 * stdtr(nu, t) - 1) + 2 * np.sqrt(nu) / (nu - 1) * np.exp(-beta) * tail
    return np.where(scale == 0, np.abs(errors), scale * unit)


def _check_order(lower: Array, upper: Array) -> None:
    if (lower > upper).any():
        raise InputError("lower is above upper in some rows. Give the lower limits first.")
