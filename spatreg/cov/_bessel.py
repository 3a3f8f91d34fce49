"""The Bessel function of the Matérn family, from a table where many values are needed."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import gammaln, kve

from spatreg._types import Array

_TABLE_FROM = 10_000
#: The table spans these logs of η. Its cubic pieces are right to about 1e-13.
_LOW, _HIGH, _STEP = -20.0, math.log(230.0), 1e-3


def bessel_term(eta: Array, nu: float, power: float, order: float, at_zero: float) -> Array:
    """Return 2^(1−ν) η^power K_order(η) / Γ(ν)."""
    if eta.size < _TABLE_FROM:
        return _direct(eta, nu, power, order, at_zero)
    place = (np.log(np.clip(eta, math.exp(_LOW), math.exp(_HIGH))) - _LOW) / _STEP
    piece = place.astype(np.intp)
    place -= piece
    first, *others = _table(nu, power, order)
    values = first.take(piece)
    for coefficients in others:
        values *= place
        values += coefficients.take(piece)
    if (below := eta < math.exp(_LOW)).any():
        values[below] = _direct(eta[below], nu, power, order, at_zero)
    return values


def _direct(eta: Array, nu: float, power: float, order: float, at_zero: float) -> Array:
    """Pay for each distinct η once."""
    distinct, position = np.unique(eta, return_inverse=True)
    x = np.clip(distinct, 10.0 ** (-250 / max(nu, 2.5)), math.exp(_HIGH))
    values = np.exp((1 - nu) * math.log(2) - gammaln(nu) + power * np.log(x) - x) * kve(order, x)
    values[distinct == 0] = at_zero
    return values[position].reshape(eta.shape)


@lru_cache(maxsize=16)
def _table(nu: float, power: float, order: float) -> Array:
    from scipy.interpolate import CubicSpline

    nodes = np.arange(math.ceil((_HIGH - _LOW) / _STEP) + 2)
    return CubicSpline(nodes, _direct(np.exp(_LOW + _STEP * nodes), nu, power, order, 0.0)).c
