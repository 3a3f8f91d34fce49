"""What every distance offers: places for the rows of a table, and distances between places."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spatreg._types import Array, Crs, Indices, Matrix, Table, Vector
from spatreg.distances._sites import row_blocks
from spatreg.distances._space import Space, parse_crs
from spatreg.errors import InputError, suggestion

if TYPE_CHECKING:
    from pandas import DataFrame
    from pyproj import CRS

# Below this many points on either side, all pairs cost less than a k-d tree.
_FEW = 48
_TREE_DIMENSIONS = 12


class DistanceMetric(ABC):
    """A distance, bound to the rows of one table.

    Attributes
    ----------
    places : ndarray of shape (n, j)
        Where each row lies, in the metric's own terms. Equal rows are one site.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import Euclidean, Space
    >>> metric = Euclidean(np.array([[0.0, 0.0], [3.0, 4.0]]), Space(None))
    >>> metric.between(metric.places, metric.places).tolist()
    [[0.0, 5.0], [5.0, 0.0]]
    """

    places: Array

    @abstractmethod
    def place(self, table: Table | None, coordinates: Array | None) -> Array:
        """Return the places of other rows. `table` is None if only coordinates are known."""

    @abstractmethod
    def directed(self, origins: Array, ends: Array) -> Array:
        """Return the distance from each place to each other; infinite where there is no way."""

    def between(self, first: Array, second: Array) -> Array:
        """Return the smaller of the two directions for each pair of places."""
        return np.minimum(self.directed(first, second), self.directed(second, first).T)

    def nearest(self, queries: Array, candidates: Array) -> Array:
        """Return the distance from each query to the nearest candidate."""
        found = np.empty(len(queries))
        for rows in row_blocks(len(queries), len(candidates)):
            found[rows] = self.between(queries[rows], candidates).min(axis=1)
        return found

    def longest(self) -> float:
        """Return the greatest finite distance, which `Combined` scales to 1."""
        sites = np.unique(self.places, axis=0)
        blocks = (self.directed(sites[rows], sites) for rows in row_blocks(len(sites), len(sites)))
        return max(float(block.max(where=np.isfinite(block), initial=0.0)) for block in blocks)


class Euclidean(DistanceMetric):
    """The straight line between embedded points, or the great circle on a sphere.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import Euclidean, Space
    >>> metric = Euclidean(np.array([[0.0, 0.0], [3.0, 4.0]]), Space(None))
    >>> metric.nearest(np.array([[3.0, 6.0]]), metric.places).tolist()
    [2.0]
    """

    def __init__(self, points: Array, space: Space) -> None:
        self.places, self.space = points, space

    def place(self, table: Table | None, coordinates: Array | None) -> Array:
        assert coordinates is not None
        return self.space.embed(coordinates)

    def directed(self, origins: Array, ends: Array) -> Array:
        return self.space.travelled(cdist(origins, ends))

    def between(self, first: Array, second: Array) -> Array:
        return self.directed(first, second)

    def nearest(self, queries: Array, candidates: Array) -> Array:
        return self.space.travelled(nearest_points(queries, candidates)[0])


def nearest_points(queries: Array, points: Array) -> tuple[Vector, Indices]:
    """Return the Euclidean distance to the nearest point and its position; any one of a tie.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import nearest_points
    >>> distance, position = nearest_points(np.array([[8.0]]), np.array([[0.0], [9.0]]))
    >>> distance.tolist(), position.tolist()
    ([1.0], [1])
    """
    if min(len(queries), len(points)) > _FEW and points.shape[1] <= _TREE_DIMENSIONS:
        return KDTree(points, balanced_tree=False).query(queries)
    found, positions = np.empty(len(queries)), np.empty(len(queries), dtype=np.intp)
    for rows in row_blocks(len(queries), len(points)):
        block = cdist(queries[rows], points, "sqeuclidean")
        positions[rows] = block.argmin(axis=1)
        found[rows] = block[np.arange(len(block)), positions[rows]]
    return np.sqrt(found), positions


class Distance(ABC):
    """Base of the distances that splitters and variograms take in place of the straight line.

    Attributes
    ----------
    needs_coordinates : bool
        Whether rows are placed by their coordinates.

    Examples
    --------
    >>> import pandas as pd
    >>> from spatreg.distances import Precomputed
    >>> minutes = Precomputed([[0, 5], [7, 0]])
    >>> minutes.pairwise(pd.DataFrame(index=[0, 1]), directed=False).tolist()
    [[0.0, 5.0], [5.0, 0.0]]
    """

    needs_coordinates = True

    @abstractmethod
    def bind(
        self, table: Table | None, coordinates: Array | None, crs: "CRS | None"
    ) -> DistanceMetric:
        """Place the rows of a table, whose coordinates are in `crs`."""

    def pairwise(
        self,
        data: "DataFrame | Matrix",
        *,
        coords: Sequence[Hashable] | None = None,
        crs: Crs = None,
        directed: bool = True,
    ) -> Array:
        """Return the matrix of distances between all rows.

        Parameters
        ----------
        data : DataFrame, GeoDataFrame, or array of coordinates
        coords : pair of str, optional
            The coordinate columns of a DataFrame.
        crs : optional
            Their reference system.
        directed : bool, default True
            Whether entry (i, j) is the way from i to j, or the smaller of the two directions.

        Returns
        -------
        ndarray of shape (n, n)
        """
        coordinates, system = None, None
        if self.needs_coordinates:
            coordinates, system = _coordinates(data, coords, parse_crs(crs))
        metric = self.bind(data, coordinates, system)
        return (metric.directed if directed else metric.between)(metric.places, metric.places)


def check_distance(distance: object) -> None:
    """Refuse anything but None or a `Distance`.

    Examples
    --------
    >>> from spatreg.distances import check_distance
    >>> check_distance(None)
    >>> try:
    ...     check_distance("road")
    ... except ValueError:
    ...     print("A name is no distance.")
    A name is no distance.
    """
    if distance is not None and not isinstance(distance, Distance):
        raise InputError(
            f"distance must be a Precomputed, Network or Combined of sr.distances, not a "
            f"{type(distance).__name__}. Wrap a matrix as sr.distances.Precomputed(matrix)."
        )


def _coordinates(
    data: "DataFrame", coords: Sequence[Hashable] | None, crs: "CRS | None"
) -> "tuple[Matrix, CRS | None]":
    if coords is None and hasattr(data, "geom_type"):
        import shapely

        return shapely.bounds(shapely.centroid(data.geometry.to_numpy()))[:, :2], data.crs or crs
    if not hasattr(data, "columns"):
        values = np.asarray(data, dtype=float)
        return (values if coords is None else values[:, np.array(coords)]), crs
    if coords is None:
        raise InputError(
            "Name the coordinate columns, as in coords=('x', 'y').", arguments=["coords="]
        )
    for name in coords:
        if name not in data.columns:
            raise InputError(f"The table has no column {name!r}. {suggestion(name, data.columns)}")
    return data[list(coords)].to_numpy(dtype=float), crs
