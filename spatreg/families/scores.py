"""Scores of a whole predictive distribution at the values that were observed.

References
----------
Czado, Gneiting and Held (2009), Biometrics 65, 1254-1261.
"""

import numpy as np
from numpy.polynomial import legendre

from spatreg._types import Vector
from spatreg.families.mixture import Mixture

#: So much chance at either end of a distribution counts as lying at that end.
_TAIL = 5e-4
_NODES, _WEIGHTS = legendre.leggauss(10)
#: The CRPS of a count with more likely values than this is integrated rather than summed.
_MOST_SUMMED = 40


def crps(mixture: Mixture, y: Vector) -> Vector:
    """Return ∫ (F(t) − 1{y ≤ t})² dt for each row, which for a count is a sum over whole t.

    Examples
    --------
    >>> from spatreg.families import Poisson
    >>> crps(Mixture(Poisson(), "log", np.zeros(1), np.zeros(1), np.ones(1)), np.ones(1)).round(3)
    array([0.212])
    """
    low, high = mixture.quantile(_TAIL), mixture.quantile(1 - _TAIL)
    summed = mixture.family.discrete & (high - low <= _MOST_SUMMED)
    inside = np.clip(y, low, high + summed)
    result = np.abs(y - inside)
    for step in range(int((high - low)[summed].max(initial=-1)) + 1):
        rows = summed & (low + step <= high)
        count = low[rows] + step
        result[rows] += (mixture.take(rows).cdf(count) - (y[rows] <= count)) ** 2
    rest = ~summed
    result[rest] += _integral(mixture.take(rest), low[rest], inside[rest], 0.0)
    result[rest] += _integral(mixture.take(rest), inside[rest], high[rest], 1.0)
    return result


def _integral(mixture: Mixture, start: Vector, stop: Vector, target: float) -> Vector:
    """Integrate (F − target)² by Gauss's rule in t^¼, on which a skewed amount is nearly even."""
    half, result = (stop**0.25 - start**0.25) / 2, np.zeros(len(start))
    part, rows = mixture.take(half > 0), half > 0
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        root = (start**0.25 + half * (1 + node))[rows]
        below = part.cdf(root**4 - 0.5 * mixture.family.discrete)
        result[rows] += weight * 4 * root**3 * (below - target) ** 2
    return half * result
