"""A city in which near on the map is not always near by road."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from spatreg._types import Array, Indices, Seed
from spatreg.distances import Network
from spatreg.errors import InputError, check_count, check_number

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_BLOCK_METRES = 200.0
_MAIN_EVERY = 5
_MAIN_KMH, _SIDE_KMH = 50.0, 20.0


class City(NamedTuple):
    """Houses and the streets on which they stand.

    Attributes
    ----------
    houses : DataFrame
        ``x, y`` in metres, the ``bank`` of the river, and ``price`` in standard units.
    streets : GeoDataFrame
        Lines with ``length`` in metres, ``travel_time`` in seconds, ``oneway`` and ``bridge``.

    Examples
    --------
    >>> import spatreg as sr
    >>> city = sr.simulate.river_city(50, blocks=6)
    >>> len(city.houses), city.houses["bank"].nunique(), int(city.streets["bridge"].sum())
    (50, 2, 2)
    """

    houses: pd.DataFrame
    streets: "GeoDataFrame"


def river_city(
    n: int = 600,
    *,
    blocks: int = 24,
    bridges: int = 2,
    reach: float = 30.0,
    noise: float = 0.3,
    random_state: Seed = 0,
) -> City:
    """Draw a square city with a winding river, few bridges and one-way streets.

    Streets lie 200 m apart. Every fifth is a fast two-way road; the slow ones between them are
    one-way in turn, but for those by the river and the city's edge. Each junction has a random
    appeal, and a price is the sum of these, weighted by exp(-travel time / `reach`) and scaled to
    unit variance. So prices are alike along roads and unrelated across the river, which is the
    setting of Crosby et al. (2020).

    Parameters
    ----------
    n : int, default 600
        The number of houses, spread at random along the streets.
    blocks : int, default 24
        The number of blocks along each side.
    bridges : int, default 2
    reach : float, default 30
        In seconds.
    noise : float, default 0.3
        The standard deviation of the independent part of a price.
    random_state : int, Generator or None, default 0

    Returns
    -------
    City
        The pair ``houses, streets``.

    Examples
    --------
    >>> import spatreg as sr
    >>> houses, streets = sr.simulate.river_city(50, blocks=6)
    >>> list(houses.columns), int(streets["bridge"].sum())
    (['x', 'y', 'bank', 'price'], 2)
    """
    check_count("n", n)
    check_count("blocks", blocks, 6)
    check_count("bridges", bridges, 0)
    check_number("reach", reach, 0)
    check_number("noise", noise, 0, closed="[")
    if bridges > blocks // 2:
        raise InputError(f"A city of {blocks} blocks has room for {blocks // 2} bridges at most.")
    rng = np.random.default_rng(random_state)
    junctions = np.stack(np.meshgrid(*[np.arange(blocks + 1)] * 2), axis=-1).reshape(-1, 2)
    streets, ends = _streets(junctions, blocks, bridges)
    ends = ends[rng.choice(np.flatnonzero(~streets.bridge), n)]
    spots = ends[:, 0] + rng.random((n, 1)) * (ends[:, 1] - ends[:, 0])
    metric = Network(streets, "travel_time").bind(None, spots * _BLOCK_METRES, None)
    seconds = metric.between(
        metric.places, metric.place(None, np.multiply(junctions, _BLOCK_METRES))
    )
    weights = np.exp((seconds.min(axis=1, keepdims=True) - seconds) / reach)
    price = weights @ rng.standard_normal(len(junctions)) / np.linalg.norm(weights, axis=1)
    houses = pd.DataFrame(spots * _BLOCK_METRES, columns=["x", "y"])
    houses["bank"] = np.where(_above_river(ends[:, 0], blocks) > 0, "north", "south")
    houses["price"] = price + rng.normal(0, noise, n)
    return City(houses, streets)


def _above_river(points: Indices, blocks: int) -> Array:
    """Return how many blocks north of the river the points lie."""
    course = blocks // 2 + 0.5 + blocks / 12 * np.sin(2 * np.pi * points[..., 0] / blocks)
    return np.subtract(points[..., 1], np.floor(course)) - 0.5


def _streets(junctions: Indices, blocks: int, bridges: int) -> "tuple[GeoDataFrame, Indices]":
    """Return the streets, and the two ends of each in blocks."""
    import geopandas
    import shapely

    ends = np.concatenate([np.stack([junctions, junctions + d], axis=1) for d in ((1, 0), (0, 1))])
    ends = ends[ends.max(axis=(1, 2)) <= blocks]
    northward = ends[:, 0, 0] == ends[:, 1, 0]
    line, height = np.where(northward, *ends[:, 0].T), _above_river(ends, blocks)
    crosses = height.prod(axis=1) < 0
    bridged = np.round((np.arange(bridges) + 0.5) * blocks / max(bridges, 1))
    bridge = crosses & northward & np.isin(line, bridged)
    main = line % _MAIN_EVERY == 0
    oneway = ~main & (line < blocks) & (np.abs(height).min(axis=1) > 2)
    ends = np.where((oneway & (line % 2 == 1))[:, None, None], ends[:, ::-1], ends)
    seconds = _BLOCK_METRES * 3.6 / np.where(main, _MAIN_KMH, _SIDE_KMH)
    streets = geopandas.GeoDataFrame(
        {"length": _BLOCK_METRES, "travel_time": seconds, "oneway": oneway, "bridge": bridge},
        geometry=shapely.linestrings(ends * _BLOCK_METRES),
    )
    built = bridge | ~crosses
    return streets[built].reset_index(drop=True), ends[built]
