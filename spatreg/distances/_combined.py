"""A weighted mean of several distances."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from spatreg._types import Array, Table
from spatreg.distances._metric import Distance, DistanceMetric, check_distance
from spatreg.errors import InputError, check_number

if TYPE_CHECKING:
    from pyproj import CRS


class Combined(Distance):
    """The weighted mean of distances that are each scaled to [0, 1] (Crosby et al. 2020).

    Parameters
    ----------
    distances : sequence of Precomputed or Network
        Typically road distance and travel time. A network is divided by the longest finite way
        between two rows of the data, and a matrix by its greatest finite entry.
    weights : sequence of float, optional
        One for each distance, scaled to sum to 1. The default is equal weights.

    Notes
    -----
    d(i, j) = Σₖ wₖ dₖ(i, j) / max dₖ.

    Examples
    --------
    >>> import pandas as pd
    >>> from spatreg.distances import Combined, Precomputed
    >>> km, minutes = Precomputed([[0, 2], [4, 0]]), Precomputed([[0, 10], [10, 0]])
    >>> Combined([km, minutes]).pairwise(pd.DataFrame(index=[0, 1])).tolist()
    [[0.0, 0.75], [1.0, 0.0]]
    """

    def __init__(
        self, distances: Sequence[Distance], weights: Sequence[float] | None = None
    ) -> None:
        listed = isinstance(distances, list | tuple) and len(distances) > 0
        if not listed or any(distance is None for distance in distances):
            raise InputError("Combined takes a list of distances, as in Combined([road, time]).")
        for distance in distances:
            check_distance(distance)
        given = [1.0] * len(distances) if weights is None else np.ravel(weights).tolist()
        for weight in given:
            check_number("Each of the weights", weight, 0, closed="[")
        if len(given) != len(distances) or not any(given):
            raise InputError(
                f"weights must hold {len(distances)} numbers, one for each distance and not all "
                f"0, but is {weights!r}."
            )
        self.distances = tuple(distances)
        self.weights = tuple(weight / sum(given) for weight in given)
        self.needs_coordinates = any(distance.needs_coordinates for distance in distances)

    def __repr__(self) -> str:
        return f"Combined({list(self.distances)}, weights={self.weights})"

    def bind(
        self, table: Table | None, coordinates: Array | None, crs: "CRS | None"
    ) -> DistanceMetric:
        """Place the rows of a table in each of the distances, and find their scales."""
        used = [(d, w) for d, w in zip(self.distances, self.weights, strict=True) if w > 0]
        metrics = [distance.bind(table, coordinates, crs) for distance, _ in used]
        return _Blend(metrics, [weight for _, weight in used])


class _Blend(DistanceMetric):
    """A place is the places of all parts, side by side."""

    def __init__(self, metrics: list[DistanceMetric], weights: list[float]) -> None:
        self._metrics = metrics
        self._factors = [w / (r.longest() or 1.0) for r, w in zip(metrics, weights, strict=True)]
        self._cuts = np.cumsum([metric.places.shape[1] for metric in metrics])[:-1]
        self.places = np.hstack([metric.places for metric in metrics])

    def place(self, table: Table | None, coordinates: Array | None) -> Array:
        return np.hstack([metric.place(table, coordinates) for metric in self._metrics])

    def directed(self, origins: Array, ends: Array) -> Array:
        total = np.zeros((len(origins), len(ends)))
        starts, stops = np.hsplit(origins, self._cuts), np.hsplit(ends, self._cuts)
        for metric, factor, a, b in zip(self._metrics, self._factors, starts, stops, strict=True):
            total += factor * metric.directed(a, b)
        return total
