"""Polygons that each get a total of their own, and the points and polygons that lie in them."""

from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import pandas as pd

from spatreg._types import Indices, Mask, Matrix, Vector
from spatreg.data.columns import named_rows
from spatreg.data.locations import geometry_of
from spatreg.data.polygons import Shapes, overlapping, polygons_in
from spatreg.errors import InputError, listing, warn

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries
    from pyproj import CRS

#: A step to the east and a little to the south, in a direction that no border is drawn in.
_ASIDE = np.array([1.0, -0.0137])


def is_zones(by: object) -> "TypeGuard[GeoDataFrame | GeoSeries]":
    """Tell whether this is a table or a series of geometries."""
    if isinstance(by, pd.DataFrame):
        return geometry_of(by) is not None
    return isinstance(by, pd.Series) and by.dtype.name == "geometry"


class Zones:
    """Valid polygons, in the reference system of what is summed.

    A point on the border between two zones belongs to one of them: the eastern, or else the
    southern. A point on an outer border belongs to its zone.
    """

    def __init__(self, by: "GeoDataFrame | GeoSeries", crs: "CRS | None") -> None:
        import shapely

        if not len(by):
            raise InputError("by holds no zones. Give at least one polygon.")
        self.index = by.index
        self.shapes = polygons_in(by.geometry, crs, "The table of zones").to_numpy()
        self._tree = shapely.STRtree(self.shapes)
        shapely.prepare(self.shapes)
        if (shared := overlapping(self.shapes)).any():
            warn(
                f"The zones in {named_rows(self.index, shared)} overlap. Each has its own total, "
                "so adding them up counts the shared ground twice."
            )

    def __len__(self) -> int:
        return len(self.shapes)

    def with_shares(self, chosen: Mask, shares: Vector) -> str:
        """Name some zones for a message, the largest share first, as in 17% of the zone 'west'."""
        order = np.flatnonzero(chosen)[np.argsort(-shares[chosen], kind="stable")]
        named = [
            f"{f'{share:.0%}' if share > 0.005 else 'under 1%'} of the zone "
            f"{'' if isinstance(label, str | tuple) else 'in row '}{listing([label])}"
            for share, label in zip(shares[order[:4]], self.index[order[:4]].tolist(), strict=True)
        ]
        return ", ".join(named) + f" and parts of {len(order) - 4:,} more" * (len(order) > 4)

    def holds(self, zone: int, points: Matrix) -> Mask:
        """Tell which points belong to one zone."""
        import shapely

        shape = self.shapes[zone]
        moved = points + 1e-11 * np.abs(points).max(axis=1, keepdims=True, initial=1.0) * _ASIDE
        inside = shapely.contains_xy(shape, *moved.T)
        edge = np.flatnonzero(~inside)
        edge = edge[shapely.intersects_xy(shape, *points[edge].T)]
        if len(edge):
            inside[edge] = True
            inside[edge[self._tree.query(shapely.points(moved[edge]), "within")[0]]] = False
            at, other = self._tree.query(shapely.points(points[edge]), "intersects")
            inside[edge[at[other < zone]]] = False
        return inside

    def of_points(self, points: Matrix) -> tuple[Indices, Indices]:
        """Return the positions of a point and of its zone, for every such pair."""
        import shapely

        order, found = np.argsort(points[:, 0]), []
        east, north = points[order].T
        for zone, box in enumerate(shapely.bounds(self.shapes)):
            strip = slice(np.searchsorted(east, box[0]), np.searchsorted(east, box[2], "right"))
            near = order[strip][(north[strip] >= box[1]) & (north[strip] <= box[3])]
            found.append(np.sort(near[self.holds(zone, points[near])]))
        return np.concatenate(found), np.repeat(np.arange(len(self)), [len(f) for f in found])

    def of_polygons(self, shapes: Shapes) -> tuple[Indices, Indices, Shapes]:
        """Cut polygons at the borders. Return each piece's polygon and zone, and the pieces."""
        import shapely

        zone, row = shapely.STRtree(shapes).query(self.shapes, "intersects")
        pieces, cut = shapes[row], ~shapely.covers(self.shapes[zone], shapes[row])
        pieces[cut] = shapely.intersection(pieces[cut], self.shapes[zone[cut]])
        kept = shapely.area(pieces) > 1e-9 * shapely.area(shapes[row])
        return row[kept], zone[kept], pieces[kept]

    def check_filled(self, filled: Mask, unit: str) -> None:
        """Warn of the zones that hold nothing, and refuse if all do."""
        if not filled.any():
            raise InputError(
                f"No zone holds {unit}. Check that the zones lie on the area that is summed, and "
                "the crs of both."
            )
        if not filled.all():
            warn(
                f"The zones in {named_rows(self.index, ~filled)} have no result, since none of "
                f"them holds {unit}. They are empty, too small, or lie elsewhere."
            )
