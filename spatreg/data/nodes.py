"""Points and weights that turn the mean over a polygon into a sum."""

from typing import NamedTuple

import numpy as np

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.data.polygons import Shapes, parts_of

#: A compact polygon has about this many nodes at least, and at most.
_FEWEST, _MOST = 12, 2500
#: Between those limits, so many nodes lie along the distance from one plot to the next.
_PER_PLOT = 5


class Nodes(NamedTuple):
    """The pieces into which a grid cuts some polygons.

    Attributes
    ----------
    owner : ndarray
        The position of each piece's polygon, in rising order.
    points : ndarray of shape (pieces, 2)
        Their centroids.
    area : ndarray
    """

    owner: Indices
    points: Matrix
    area: Vector


def node_spacing(shapes: Shapes, plot_spacing: float, finer: float) -> tuple[Vector, Vector]:
    """Return the distance between each polygon's nodes, and about how many it then has.

    The nodes lie `finer` times as close as they must, within the limit on their number.
    """
    import shapely

    parts, owner = parts_of(shapes)
    sides = np.diff(shapely.bounds(parts).reshape(-1, 2, 2), axis=1)[:, 0]
    area, length, box = (
        np.bincount(owner, values, len(shapes))
        for values in (shapely.area(parts), sides.max(axis=1), sides.prod(axis=1))
    )
    wanted = np.minimum(
        np.maximum(np.sqrt(area / _FEWEST), length / _FEWEST), plot_spacing / _PER_PLOT
    )
    step = np.max(
        [wanted / finer, np.sqrt(np.maximum(area, box / 16) / _MOST), length / _MOST], axis=0
    )
    return step, area / step**2 + length / step


def nodes_of(shapes: Shapes, step: Vector) -> Nodes:
    """Lay a grid on each part of each polygon, and return the centroid and area in every cell.

    By Green's theorem, the area in a cell is minus the integral of the outline's height above the
    cell's floor, capped at its ceiling. So a stretch of outline adds a trapezoid to its own cell,
    and a rectangle to each cell below it. The moments that give the centroid follow likewise.

    Examples
    --------
    >>> import shapely
    >>> triangle = shapely.Polygon([(0, 0), (6, 0), (0, 6)])
    >>> nodes = nodes_of(np.array([triangle]), np.array([3.0]))
    >>> nodes.area.round(6).tolist(), nodes.points.round(6).tolist()
    ([9.0, 4.5, 4.5], [[1.5, 1.5], [1.0, 4.0], [4.0, 1.0]])
    """
    import shapely

    parts, owner = parts_of(shapes)
    low, high = np.split(shapely.bounds(parts), 2, axis=1)
    counts = np.maximum(np.floor((high - low) / step[owner, None] + 0.6), 1).astype(np.intp)
    size, cells = (high - low) / counts, counts.prod(axis=1)
    first = np.cumsum(cells) - cells

    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    outer = np.diff(part_of_ring, prepend=-1) > 0
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    corners = (corners - low[part_of_ring[ring]]) / size[part_of_ring[ring]]
    edges = np.flatnonzero(ring[1:] == ring[:-1])
    edge, start, end = _cut_at_grid(corners[edges], corners[edges + 1])
    ring = ring[edges][edge]
    part = part_of_ring[ring]

    cell = np.clip(np.floor((start + end) / 2), 0, counts[part] - 1).astype(np.intp)
    (a, b), (da, db) = ((start + end) / 2 - cell).T, (end - start).T
    width = np.where(shapely.is_ccw(rings) == outer, -1.0, 1.0)[ring] * da
    floor, total = first[part] + cell[:, 0] * counts[part, 1], int(cells.sum())

    def integral(own: Array, below: Array | float) -> Vector:
        here = floor + cell[:, 1]
        steps = np.bincount(floor, width * below, total) - np.bincount(here, width * below, total)
        return np.cumsum(steps, dtype=float) + np.bincount(here, width * own, total)

    area = integral(b, 1.0)
    moments = np.c_[integral(a * b + da * db / 12, a), integral(b * b / 2 + db * db / 24, 0.5)]
    part = np.repeat(np.arange(len(parts)), cells)
    kept = np.flatnonzero(area > 1e-9)
    part, area = part[kept], area[kept]
    place = np.column_stack(np.divmod(kept - first[part], counts[part, 1]))
    points = low[part] + size[part] * (place + np.clip(moments[kept] / area[:, None], 0, 1))

    # A part that is thinner than rounding has its centroid alone.
    thin = np.setdiff1d(np.arange(len(parts)), part)
    points = np.vstack([points, shapely.get_coordinates(shapely.centroid(parts[thin]))])
    area = np.r_[area * size[part].prod(axis=1), shapely.area(parts[thin])]
    order = np.argsort(part := np.r_[part, thin], kind="stable")
    return Nodes(owner[part[order]], points[order], area[order])


def _cut_at_grid(start: Matrix, end: Matrix) -> tuple[Indices, Matrix, Matrix]:
    """Cut edges where a coordinate is whole. Return each stretch's edge, and its two ends."""
    every = np.arange(len(start))
    edges, shares = [every, every], [np.zeros(len(start)), np.ones(len(start))]
    for a, b in zip(start.T, end.T, strict=True):
        least = np.floor(np.minimum(a, b)) + 1
        count = np.maximum(np.ceil(np.maximum(a, b)) - least, 0).astype(np.intp)
        edge = np.repeat(every, count)
        line = least[edge] + np.arange(len(edge)) - (np.cumsum(count) - count)[edge]
        edges.append(edge)
        shares.append((line - a[edge]) / (b - a)[edge])
    edge, share = np.concatenate(edges), np.concatenate(shares)
    order = np.lexsort([share, edge])
    edge = edge[order]
    points = start[edge] + share[order, None] * (end - start)[edge]
    same = edge[1:] == edge[:-1]
    return edge[1:][same], points[:-1][same], points[1:][same]
