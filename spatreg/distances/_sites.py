"""Summaries of a set of points that do not depend on its order, origin or rotation."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from spatreg._types import Array, Indices, Matrix

#: Two distances are tied if they differ by this share of the longer, plus the rounding.
TIE = 1e-9
#: Rounding moves a distance by at most this share of the size of the coordinates.
ROUNDING = 4e-15
_BLOCK_CELLS = 1 << 20


def row_blocks(rows: int, columns: int, cells: int = _BLOCK_CELLS) -> Iterator[slice]:
    """Cut the rows of a matrix into slices of about `cells` entries each.

    Examples
    --------
    >>> from spatreg.distances import row_blocks
    >>> [(rows.start, rows.stop) for rows in row_blocks(4, 100, cells=200)]
    [(0, 2), (2, 4)]
    """
    step = max(1, cells // max(columns, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def rounding_of(points: Array) -> float:
    """Return how far rounding may have moved a distance between such points.

    Examples
    --------
    Large coordinates keep fewer decimals.

    >>> import numpy as np
    >>> from spatreg.distances import rounding_of
    >>> bool(rounding_of(np.array([[5e6, 0.0]])) > rounding_of(np.array([[5.0, 0.0]])))
    True
    """
    return ROUNDING * float(np.abs(points).max(initial=0.0, where=np.isfinite(points)))


def tied_ranks(values: Array, slack: float) -> Indices:
    """Rank numbers from zero, with one rank for those that are within `slack` of each other.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import tied_ranks
    >>> tied_ranks(np.array([5.0, 1.0, 1.001]), slack=0.01).tolist()
    [1, 0, 0]
    """
    order, ranks = np.argsort(values), np.zeros(len(values), np.intp)
    ranks[order[1:]] = np.cumsum(np.diff(values[order]) > slack)
    return ranks


def distinct_sites(points: Array) -> tuple[Matrix, Indices]:
    """Return the distinct points, from the centre outwards, and each row's position among them.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import distinct_sites
    >>> sites, of_row = distinct_sites(np.array([[0.0], [2.0], [9.0], [2.0]]))
    >>> sites.ravel().tolist(), of_row.tolist()
    ([2.0, 0.0, 9.0], [1, 0, 2, 0])
    """
    sites, site_of_row = np.unique(points, axis=0, return_inverse=True)
    shifted = sites - sites[0]
    radius = np.linalg.norm(shifted - shifted.mean(axis=0), axis=1)
    order = np.argsort(tied_ranks(radius, TIE * radius.max() + rounding_of(sites)), kind="stable")
    return sites[order], np.argsort(order)[site_of_row.ravel()]


def extent(points: Array) -> float:
    """Return the diameter of the smallest ball around the centroid that holds all points.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import extent
    >>> extent(np.array([[0.0, 0.0], [3.0, 4.0]]))
    5.0
    """
    shifted = points - points[0]
    shifted = shifted - shifted.mean(axis=0)
    return 2 * float(np.sqrt(np.einsum("ij,ij->i", shifted, shifted).max()))


def site_spacing(points: Array) -> Array:
    """Return the distance from each distinct site to the nearest other one.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import site_spacing
    >>> sorted(site_spacing(np.array([[0.0], [0.0], [1.0], [9.0]])).tolist())
    [1.0, 1.0, 8.0]
    """
    sites = np.unique(points, axis=0)
    return KDTree(sites).query(sites, k=2)[0][:, 1]


def principal_axis(points: Array) -> Array:
    """Return the direction of greatest spread, signed so that the points skew along it.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import principal_axis
    >>> principal_axis(np.array([[0.0, 0.0], [3.0, 4.0], [30.0, 40.0]])).round(2).tolist()
    [0.6, 0.8]
    """
    centred = points - points.mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    return axis if ((centred @ axis) ** 3).sum() >= 0 else -axis
