"""Each held-out row's loss under its whole predictive distribution."""

import numpy as np
from scipy.special import stdtr

from spatreg._types import Vector
from spatreg.families import scores
from spatreg.families.mixture import Mixture
from spatreg.metrics._intervals import crps_losses, quantile_losses
from spatreg.metrics._presence import log_losses
from spatreg.models.predictive import Predictive
from spatreg.models.transforms import TRANSFORMS

_QUANTILES = 100


def is_of_counts(predictive: Predictive) -> bool:
    """Tell whether a distribution is one over whole numbers."""
    mixture = _mixture_of(predictive)
    return mixture is not None and mixture.family.discrete


def crps_of(predictive: Predictive, observed: Vector) -> Vector:
    """Use a family's distribution function, the closed form of a normal or t, or else quantiles."""
    if (mixture := _mixture_of(predictive)) is not None:
        result, known = np.full(len(observed), np.nan), ~np.isnan(observed + mixture.location)
        result[known] = scores.crps(mixture.take(known), observed[known])
        return result
    heavy = predictive.df is not None and (predictive.df <= 1).any()
    if _is_student(predictive) and predictive.transform is None and not heavy:
        return crps_losses(observed - predictive.location, predictive.se, predictive.df)
    total = np.zeros(len(observed))
    for share in (np.arange(_QUANTILES) + 0.5) / _QUANTILES:
        total += quantile_losses(observed, predictive.quantile(share), share)
    return total / _QUANTILES


def log_loss_of(predictive: Predictive, counts: Vector) -> Vector:
    """Return minus the log of each count's chance; NaN if the distribution has no formula.

    A continuous distribution gives a count the chance of all values that round to it, and zero
    that of the negative values too.
    """
    chances = np.full(len(counts), np.nan)
    if (mixture := _mixture_of(predictive)) is not None:
        known = ~np.isnan(counts + mixture.location)
        chances[known] = mixture.take(known).chance(counts[known])
    elif _is_student(predictive) or (predictive.errors is None and hasattr(predictive, "between")):
        ends = np.maximum([counts - 0.5, counts + 0.5], 0.5)
        if predictive.transform is not None:
            ends = TRANSFORMS[predictive.transform].forward(ends)
        if hasattr(predictive, "between"):
            return log_losses(predictive.between(np.where(counts > 0, ends[0], -np.inf), ends[1]))
        assert predictive.scale is not None
        t = (ends - predictive.location) / np.maximum(predictive.scale, 1e-150)
        t[0, counts == 0] = -np.inf
        t = np.where(t[0] > 0, -t, t)  # The lower tail keeps its digits.
        below = stdtr(np.inf if predictive.df is None else predictive.df, t)
        chances = np.abs(below[1] - below[0])
    return log_losses(chances)


def _mixture_of(predictive: Predictive) -> Mixture | None:
    return getattr(predictive, "mixture", None) if predictive.errors is None else None


def _is_student(predictive: Predictive) -> bool:
    return type(predictive) is Predictive and predictive.errors is None
