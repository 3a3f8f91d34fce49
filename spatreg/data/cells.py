"""The cells of a raster that lie in a zone, or that have one value in a band."""

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from spatreg._types import Indices, Mask, Matrix
from spatreg.cov.scale import POWER
from spatreg.data.locations import reprojected
from spatreg.data.polygons import planar_areas, polygons_in
from spatreg.data.rasters import Stack, cell_points, crs_of
from spatreg.data.schema import Schema
from spatreg.data.zones import Zones
from spatreg.distances import row_blocks
from spatreg.errors import require, warn

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries
    from shapely import Polygon

_STRIP_CELLS = 1 << 17
#: A zone that lacks data in a smaller share of its cells gets no warning.
_FEW_GAPS = 0.01
_CORNERS = np.array([[0, 1], [0, 3], [2, 1], [2, 3]])


class Region(NamedTuple):
    """A window of the raster, and which of its cells count.

    Attributes
    ----------
    rows, columns : pair of int
    zone : (Zones, int), optional
        Those whose centres lie in this zone.
    level : (band, value), optional
        Those that have this value.
    """

    rows: tuple[int, int]
    columns: tuple[int, int]
    zone: tuple[Zones, int] | None = None
    level: tuple[Hashable, object] | None = None

    @property
    def size(self) -> int:
        """The number of cells in the window."""
        return (self.rows[1] - self.rows[0]) * (self.columns[1] - self.columns[0])


class Cells:
    """The valid cells of a stack of bands, region by region.

    Attributes
    ----------
    crs : pyproj.CRS or None
        The raster's, or else the model's.
    on_lattice : bool
        Whether all that the model's covariance reads of the cells lies on a regular grid.
    skipped : ndarray
        The numbers of cells to leave out.
    """

    def __init__(self, stack: Stack, schema: Schema) -> None:
        self._stack, self._grid, self._locator = stack, stack.grid, schema.locator
        self.width, self.size = self._grid.width, self._grid.width * self._grid.height
        self.whole = Region((0, self._grid.height), (0, self.width))
        self._data_crs = schema.locator.space.crs if schema.locator else None
        self.crs = crs_of(self._grid) or self._data_crs
        self.skipped: Indices = np.zeros(0, np.intp)
        #: For each zone and first row of a strip that was read: its cells, and those with data.
        self._counts: dict[tuple[int, int], tuple[int, int]] = {}
        self.on_lattice = True
        if schema.needs.located and (locator := schema.locator) is not None:
            read = {name for key, names in schema.numbers.items() if key != POWER for name in names}
            upright = self._grid.transform.b == self._grid.transform.d == 0
            flat = self._data_crs in (None, self.crs) and not locator.space.geographic
            self.on_lattice = upright and flat and read <= set(locator.columns or ())

    def located(self, places: Matrix) -> Matrix:
        """Return places that are counted in columns and rows, in the training data's system."""
        assert self._locator is not None
        crs = None if self._data_crs is None else self.crs
        return reprojected(cell_points(self._grid, *places.T), crs, self._locator)

    def numbers(self, points: Matrix) -> Indices:
        """Return the numbers of the cells that hold points of the raster's system, or -1."""
        columns, rows = np.floor(self._places(points)).T
        inside = (columns >= 0) & (columns < self.width) & (rows >= 0) & (rows < self._grid.height)
        return np.where(inside, rows * self.width + columns, -1).astype(np.intp)

    def _places(self, points: Matrix) -> Matrix:
        a, b, c, d, e, f = (~self._grid.transform)[:6]
        return points @ np.array([[a, d], [b, e]]) + (c, f)

    def _outline(self, column: int, row: int, width: int, height: int) -> "Polygon":
        import shapely

        corners = np.array([[0, 1, 1, 0], [0, 0, 1, 1]]) * [[width], [height]] + [[column], [row]]
        return shapely.Polygon(cell_points(self._grid, *corners))

    def middle(self) -> "Polygon":
        """Return the outline of the middle cell."""
        return self._outline(self.width // 2, self._grid.height // 2, 1, 1)

    def cell_area(self) -> float:
        """Return the area of the middle cell, in the unit of the model's crs squared."""
        import geopandas

        cell = geopandas.GeoSeries([self.middle()], crs=self.crs)
        return float(planar_areas(polygons_in(cell, self._data_crs, "The raster"), self.crs)[0])

    def warn_of_unequal_cells(self) -> None:
        """Warn if cells in degrees differ in area by more than a hundredth."""
        if self.crs is not None and self.crs.is_geographic:
            widths = np.cos(np.radians(np.linspace(self._grid.bounds[1], self._grid.bounds[3])))
            if widths.min() < 0.99 * widths.max():
                warn(
                    "The raster is in degrees, so its cells differ in area, yet each has the same "
                    "weight. Warp it to a projected crs, or give a band of areas as weights."
                )

    def zones(self, by: "GeoDataFrame | GeoSeries") -> tuple[Zones, list[Region]]:
        """Return the zones in the raster's system, and the region of each."""
        import shapely

        zones, regions = Zones(by, self.crs), []
        limits = self.width, self._grid.height
        for number, box in enumerate(np.nan_to_num(shapely.bounds(zones.shapes))):
            places = self._places(box[_CORNERS])
            left, top = np.clip(np.floor(places.min(axis=0)), 0, limits).astype(int).tolist()
            right, bottom = np.clip(np.ceil(places.max(axis=0)), 0, limits).astype(int).tolist()
            regions.append(Region((top, bottom), (left, right), (zones, number)))
        return zones, regions

    def warn_of_overhang(self, zones: Zones, filled: Mask) -> None:
        """Warn of zones that have cells, and reach so far past the raster as to lack some."""
        import shapely

        outline = self._outline(0, 0, self.width, self._grid.height)
        reach = outline.buffer(min(self._grid.res) / 2, join_style="mitre")
        if (beyond := filled & ~shapely.covers(reach, zones.shapes)).any():
            shares, shapes = np.zeros(len(zones)), zones.shapes[beyond]
            shares[beyond] = shapely.area(shapely.difference(shapes, outline)) / shapely.area(
                shapes
            )
            warn(
                f"Ground beyond the raster is left out: {zones.with_shares(beyond, shares)}. Use a "
                "larger raster, or report the result for the part on it."
            )

    def warn_of_gaps(self, zones: Zones, filled: Mask) -> None:
        """Warn of zones that have cells with data, and many without. Call it after `tables`."""
        counts = np.zeros((len(zones), 2))
        for (zone, _), found in self._counts.items():
            counts[zone] += found
        shares = 1 - counts[:, 1] / np.maximum(counts[:, 0], 1)
        if (gappy := filled & (shares >= _FEW_GAPS)).any():
            warn(
                "Ground where the raster has no data is left out: "
                f"{zones.with_shares(gappy, shares)}. That is right for gaps that hold nothing, "
                "such as lakes. Otherwise a total is too low: fill the gaps, or if they are like "
                "the rest, multiply the mean by the zone's whole area."
            )

    def levels(self, band: Hashable) -> dict[object, Region]:
        """Return the region of each value of a band."""
        ends = []
        for table in self.tables(self.whole):
            rows, columns = np.divmod(table.index.to_numpy(), self.width)
            places = pd.DataFrame({"row": rows, "column": columns}).groupby(np.asarray(table[band]))
            ends += [places.min(), places.max()]
        if not ends:
            return {}
        spans = pd.concat(ends).groupby(level=0).agg(["min", "max"])
        return {
            value: Region((top, bottom + 1), (left, right + 1), level=(band, value))
            for value, top, bottom, left, right in spans.itertuples()
        }

    def tables(self, region: Region) -> Iterator[pd.DataFrame]:
        """Yield the valid cells of a region, a strip of rows at a time."""
        (top, bottom), (left, right) = region.rows, region.columns
        if not region.size or (region.zone and region.zone[0].shapes[region.zone[1]].is_empty):
            return
        for strip in row_blocks(bottom - top, right - left, _STRIP_CELLS):
            rows = top + strip.start, top + strip.stop
            wanted = self._inside(*region.zone, rows, region.columns) if region.zone else None
            if wanted is not None and not wanted.any():
                continue
            table = self._stack.read((rows, region.columns), wanted)[1]
            if region.zone and wanted is not None:
                self._counts[region.zone[1], rows[0]] = int(wanted.sum()), len(table)
            if region.level is not None:
                table = table[np.asarray(table[region.level[0]]) == region.level[1]]
            if len(self.skipped):
                table = table[~table.index.isin(self.skipped)]
            if len(table):
                yield table

    def _inside(
        self, zones: Zones, zone: int, rows: tuple[int, int], columns: tuple[int, int]
    ) -> Mask:
        """Tell which centres lie in a zone. GDAL fills it, and those on its outline are tested."""
        import shapely

        burn = require("rasterio.features", "raster").rasterize
        corner = columns[0], rows[0]
        shape = shapely.transform(zones.shapes[zone], lambda xy: self._places(xy) - corner)
        parts = shapely.get_parts(shape)
        parts = parts[shapely.get_dimensions(parts) == 2]
        size = {"out_shape": (rows[1] - rows[0], columns[1] - columns[0]), "dtype": "uint8"}
        inside = burn(list(parts), **size) > 0
        down, across = np.nonzero(burn(list(shapely.boundary(parts)), all_touched=True, **size))
        centres = cell_points(self._grid, *(np.c_[across, down] + corner + 0.5).T)
        inside[down, across] = zones.holds(zone, centres)
        return inside
