"""A map that is known everywhere, and samples of it."""

import numpy as np
import pandas as pd

from spatreg._types import Array, Columns, Indices, Seed, Table
from spatreg.cov import Exponential
from spatreg.data.columns import as_table
from spatreg.data.locations import locate
from spatreg.distances import nearest_points
from spatreg.errors import InputError, check_choice, check_count, check_number
from spatreg.simulate.fields import gaussian_field

_GOLDEN = (np.sqrt(5) - 1) / 2
_ATTEMPTS = 100


def known_map(
    size: int = 60, *, range: float = 0.15, noise: float = 0.3, random_state: Seed = 0
) -> pd.DataFrame:
    """Draw a map of the unit square on which the true error of any model can be measured.

    Six independent exponential fields of unit variance give the response
    ``z = x1 + sin(2 x2) + 0.5 x3 x4 + 0.7 x6 + noise``. Give a model ``x1`` to ``x5``: then ``x5``
    is useless, and ``x6`` is a spatial pattern that it cannot see.

    Parameters
    ----------
    size : int, default 60
        The number of cells along each side.
    range : float, default 0.15
        That of the fields.
    noise : float, default 0.3
        The standard deviation of the independent noise.
    random_state : int, Generator or None, default 0

    Returns
    -------
    DataFrame
        A row for each cell: its centre ``x, y``, then ``x1`` to ``x6`` and ``z``.

    Examples
    --------
    Since every cell is known, a model's true error can be measured.

    >>> import spatreg as sr
    >>> cells = sr.simulate.known_map(size=20)
    >>> plots = sr.simulate.sample_map(cells, n=50)
    >>> model, rest = sr.OLS("z ~ x1 + x2").fit(plots), cells.drop(plots.index)
    >>> round(sr.metrics.rmse(rest.z, model.predict(rest)), 1)
    1.1
    """
    check_count("size", size, 2)
    check_number("noise", noise, 0, closed="[")
    rng, ticks = np.random.default_rng(random_state), (np.arange(size) + 0.5) / size
    cells = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    fields = gaussian_field(cells, Exponential(1.0, range), n=6, random_state=rng)
    x1, x2, x3, x4, _, x6 = fields.T
    z = x1 + np.sin(2 * x2) + 0.5 * x3 * x4 + 0.7 * x6 + rng.normal(0, noise, len(cells))
    columns = ["x", "y", "x1", "x2", "x3", "x4", "x5", "x6", "z"]
    return pd.DataFrame(np.column_stack([cells, fields, z]), columns=columns)


def sample_map(
    cells: Table,
    design: str = "random",
    n: int = 200,
    *,
    clusters: int = 10,
    radius: float = 0.07,
    coords: Columns = ("x", "y"),
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Sample distinct cells of a map.

    Parameters
    ----------
    cells : DataFrame
        Such as that of `known_map`.
    design : {"random", "regular", "clustered"}
        ``"regular"`` takes the cells nearest to a randomly shifted lattice over the bounding box.
        ``"clustered"`` draws among the cells within `radius` of some random centres.
    n : int, default 200
    clusters : int, default 10
    radius : float, default 0.07
    coords : pair of str, default ("x", "y")
    random_state : int, Generator or None, default 0

    Returns
    -------
    DataFrame
        The sampled rows with their index, so that ``cells.drop(sample.index)`` is the rest.

    Examples
    --------
    >>> import spatreg as sr
    >>> cells = sr.simulate.known_map(size=10)
    >>> len(sr.simulate.sample_map(cells, "regular", n=20))
    20
    """
    check_choice("design", design, ("random", "regular", "clustered"))
    check_count("n", n)
    table, rng = as_table(cells, "cells"), np.random.default_rng(random_state)
    if n > len(table):
        raise InputError(f"n={n:,} is more than the {len(table):,} cells of the map.")
    points = locate(table, coords, None, "sample_map")[1]
    rows: Indices
    if design == "random":
        rows = rng.choice(len(table), n, replace=False)
    elif design == "regular":
        rows = _regular(points, n, rng)
    else:
        rows = _clustered(points, n, clusters, radius, rng)
    return table.iloc[np.sort(rows)].copy()


def _regular(points: Array, n: int, rng: np.random.Generator) -> Indices:
    """Return the free cell nearest to each point of a golden-ratio lattice, which fits any n."""
    if points.shape[1] != 2:
        raise InputError("A regular sample needs two coordinates.")
    lattice = (np.arange(n)[:, None] * (1 / n, _GOLDEN) + rng.random(2)) % 1
    free = np.ones(len(points), dtype=bool)
    for spot in points.min(axis=0) + lattice * np.ptp(points, axis=0):
        free[np.where(free, ((points - spot) ** 2).sum(axis=1), np.inf).argmin()] = False
    return np.flatnonzero(~free)


def _clustered(
    points: Array, n: int, clusters: int, radius: float, rng: np.random.Generator
) -> Indices:
    check_count("clusters", clusters)
    check_number("radius", radius, 0)
    for _ in range(_ATTEMPTS):
        centres = points[rng.integers(len(points), size=clusters)]
        near = np.flatnonzero(nearest_points(points, centres)[0] <= radius)
        if len(near) >= n:
            return rng.choice(near, n, replace=False)
    raise InputError(
        f"Only about {len(near):,} cells lie within radius={radius:g} of {clusters} centres, fewer "
        f"than n={n:,}. Raise radius or clusters, or lower n."
    )
