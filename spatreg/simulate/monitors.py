"""A field in space and time, of which a few monitors record every day."""

import numpy as np
import pandas as pd
from scipy.special import expit

from spatreg._types import Array, Seed
from spatreg.errors import InputError, check_count, check_number


def space_time(
    monitors: int = 50,
    days: int = 10,
    *,
    size: int = 20,
    spatial_range: float = 1.5,
    temporal_range: float = 3.0,
    noise: float = 0.1,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Draw the space-time simulation of Watson et al. (2020).

    Six covariates and the error are independent fields of unit variance, with Gaussian
    correlations in space and in time. The mean of ``z`` is
    ``0.5 x1 - 0.5 [x2 > 0.1] + logistic(x3)``. The unit grid, the ranges and the noise are our
    choice, not the paper's.

    Parameters
    ----------
    monitors : int, default 50
        How many sites are observed. They are drawn at random, but not from the grid's border.
    days : int, default 10
    size : int, default 20
        The number of sites along each side.
    spatial_range, temporal_range : float, default 1.5 and 3
    noise : float, default 0.1
        The standard deviation of independent measurement error.
    random_state : int, Generator or None, default 0

    Returns
    -------
    DataFrame
        A row for each site and day: ``site, x, y, day``, ``x1`` to ``x6``, ``z``, and whether the
        site is a ``monitor``.

    Examples
    --------
    >>> import spatreg as sr
    >>> table = sr.simulate.space_time(monitors=5, days=3, size=6)
    >>> len(table), int(table["monitor"].sum())
    (108, 15)
    """
    check_count("monitors", monitors)
    check_count("days", days)
    check_count("size", size, 3)
    check_number("spatial_range", spatial_range, 0)
    check_number("temporal_range", temporal_range, 0)
    check_number("noise", noise, 0, closed="[")
    inner = np.arange(size**2).reshape(size, size)[1:-1, 1:-1].ravel()
    if monitors > len(inner):
        raise InputError(f"monitors={monitors} is more than the {len(inner)} sites off the border.")
    rng = np.random.default_rng(random_state)
    space, time = _root(size, spatial_range), _root(days, temporal_range)
    white = rng.standard_normal((7, size, size, days))
    fields = np.einsum("ia,jb,tc,fabc->fijt", space, space, time, white, optimize=True)
    *covariates, error = fields.reshape(7, -1)
    mean = 0.5 * covariates[0] - 0.5 * (covariates[1] > 0.1) + expit(covariates[2])
    site, day = np.divmod(np.arange(len(error)), days)
    return pd.DataFrame(
        {"site": site, "x": site % size, "y": site // size, "day": day}
        | {f"x{number}": values for number, values in enumerate(covariates, 1)}
        | {"z": mean + error + rng.normal(0, noise, len(error))}
        | {"monitor": np.isin(site, rng.choice(inner, monitors, replace=False))}
    )


def _root(count: int, reach: float) -> Array:
    """Return the symmetric root of a Gaussian correlation along one axis; it factors by axis."""
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    values, vectors = np.linalg.eigh(np.exp(-((lags / reach) ** 2)))
    return (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
