"""How alike values are, against the distance between them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from spatreg._types import Axes
from spatreg.plots._style import GREY, color, finish, legend, marker, one_axes


def variogram(
    distance: ArrayLike,
    gamma: ArrayLike,
    pairs: ArrayLike,
    *,
    direction: ArrayLike | None = None,
    curves: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    unit: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw an empirical variogram, with larger dots for bins that hold more pairs.

    Parameters
    ----------
    distance, gamma, pairs : array-like
        One value for each bin.
    direction : array-like, optional
        The direction of each bin, in degrees.
    curves : mapping, optional
        For each label, the lags and the semivariances of a model. As many curves as directions
        take the colours of the directions, in rising order.
    unit : str
        The unit of distance.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> ax = sr.plots.variogram([10, 20, 30], [0.4, 0.8, 0.9], pairs=[50, 80, 90])
    >>> ax.get_ylabel()
    'semivariance'
    """
    ax = one_axes(ax)
    distance, gamma, pairs = (np.asarray(a, dtype=float) for a in (distance, gamma, pairs))
    area = 10 + 60 * pairs / pairs.max(initial=1)
    angles = np.zeros(len(gamma)) if direction is None else np.asarray(direction, dtype=float)
    entries: dict[str, object] = {}
    for i, angle in enumerate(np.unique(angles)):
        bins = angles == angle
        dots = ax.scatter(distance[bins], gamma[bins], area[bins], color(i), marker=marker(i))
        if direction is not None:
            entries[f"{angle:g}°"] = dots
            if not curves:
                ax.plot(distance[bins], gamma[bins], color=color(i), lw=0.8, alpha=0.5)
    groups = len(np.unique(angles))
    first = 0 if direction is not None and len(curves or {}) == groups else groups
    for i, (label, (lags, values)) in enumerate((curves or {}).items(), first):
        (line,) = ax.plot(lags, values, color=color(i), lw=1.6)
        entries[label] = (entries[label], line) if label in entries else line
    ax.set_xlim(left=0)
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    legend(ax, entries, loc="best")
    return finish(ax, _distance_label(unit), "semivariance")


def correlogram(
    distance: ArrayLike,
    statistic: ArrayLike,
    expected: ArrayLike,
    se: ArrayLike,
    *,
    unit: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw Moran's I by distance, over the band in which it would lie with no pattern.

    Parameters
    ----------
    distance, statistic, expected, se : array-like
        One value for each bin. The band is 1.96 `se` to either side of `expected`.
    unit : str
        The unit of distance.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> ax = sr.plots.correlogram([10, 20], [0.5, 0.1], [-0.01, -0.01], se=[0.1, 0.1])
    >>> ax.get_ylabel()
    "Moran's I"
    """
    ax = one_axes(ax)
    expected, reach = np.asarray(expected, dtype=float), 1.96 * np.asarray(se, dtype=float)
    band = ax.fill_between(distance, expected - reach, expected + reach, color="#dddddd", lw=0)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.plot(distance, statistic, "o-", color=color(0), ms=5)
    ax.set_xlim(left=0)
    legend(ax, {"95% of values with no pattern": band})
    return finish(ax, _distance_label(unit), "Moran's I")


def _distance_label(unit: str) -> str:
    return f"distance ({unit})" if unit else "distance"
