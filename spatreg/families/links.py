"""Links, each as the map from the linear predictor η to a family's natural predictor ξ."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, exprel, log_ndtr, ndtri

from spatreg._types import Array

#: The first three derivatives of a function.
Slopes = tuple[Array, Array, Array]


class Link(NamedTuple):
    """ξ(η), its inverse, and its derivatives; those are None where ξ = η.

    A `bounded` link gives no mean for some η, so it cannot carry a Gaussian field.
    """

    name: str
    natural: Callable[[Array], Array]
    linear: Callable[[Array], Array]
    slopes: Callable[[Array], Slopes] | None = None
    bounded: bool = False

    def slope(self, eta: Array) -> Array:
        """Return dξ/dη."""
        return np.ones(eta.shape) if self.slopes is None else self.slopes(eta)[0]

    def unit(self, eta: Array) -> Array | float:
        """Return what frees a step in η of the response's unit, which a bounded link keeps."""
        return np.abs(self.slope(eta)) if self.bounded else 1.0


def chain(outer: Slopes, inner: Slopes) -> Slopes:
    """Return the derivatives of f(g(x)) from those of f and of g, by Faà di Bruno's formula."""
    (f1, f2, f3), (g1, g2, g3) = outer, inner
    return f1 * g1, f2 * g1**2 + f1 * g2, f3 * g1**3 + 3 * f2 * g1 * g2 + f1 * g3


def logistic_slopes(x: Array) -> Slopes:
    """Return the derivatives of 1 / (1 + exp(−x))."""
    first = expit(x) * expit(-x)
    return first, -first * np.tanh(x / 2), first * (1 - 6 * first)


def _log_ndtr_slopes(x: Array) -> Slopes:
    ratio = np.exp(-(x**2) / 2 - log_ndtr(x)) / np.sqrt(2 * np.pi)
    second = -ratio * (x + ratio)
    return ratio, second, -ratio - second * (x + 2 * ratio)


def _probit_slopes(eta: Array) -> Slopes:
    up, down = _log_ndtr_slopes(eta), _log_ndtr_slopes(-eta)
    return up[0] + down[0], up[1] - down[1], up[2] + down[2]


def _cloglog(eta: Array) -> Array:
    eta = np.minimum(eta, 30)
    return np.exp(eta) + eta + np.log(exprel(-np.exp(eta)))


def _cloglog_slopes(eta: Array) -> Slopes:
    rate = np.exp(np.minimum(eta, 30))
    first, ratio = 1 / exprel(-rate), 1 / exprel(rate)
    second = first * (1 - ratio)
    return first, second, second * (1 - ratio) - first * ratio * (1 - first)


def _log_share_slopes(eta: Array) -> Slopes:
    first = -1 / np.expm1(eta)
    return first, first * (first - 1), first * (first - 1) * (2 * first - 1)


def _power(name: str, power: float) -> Link:
    """Return the link μ = η^power."""
    return Link(
        name,
        lambda eta: power * np.log(eta),
        lambda xi: np.exp(xi / power),
        lambda eta: (power / eta, -power / eta**2, 2 * power / eta**3),
        bounded=True,
    )


_LINKS = {
    "probit": Link(
        "probit",
        lambda eta: log_ndtr(eta) - log_ndtr(-eta),
        lambda xi: -np.sign(xi) * ndtri(expit(-np.abs(xi))),
        _probit_slopes,
    ),
    "cloglog": Link(
        "cloglog",
        _cloglog,
        lambda xi: np.log(np.logaddexp(0, xi)),
        _cloglog_slopes,
    ),
    "log": Link(
        "log",
        lambda eta: eta - np.log(-np.expm1(eta)),
        lambda xi: -np.logaddexp(0, -xi),
        _log_share_slopes,
        bounded=True,
    ),
    "sqrt": _power("sqrt", 2.0),
    "identity": _power("identity", 1.0),
    "inverse": _power("inverse", -1.0),
}


def link_of(name: str, natural: str) -> Link:
    """Return a link, for a family whose own is `natural`.

    Examples
    --------
    >>> link_of("sqrt", "log").natural(np.array([3.0])) - np.log(9)
    array([0.])
    """
    return Link(name, np.asarray, np.asarray) if name == natural else _LINKS[name]
