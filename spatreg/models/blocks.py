"""Block kriging: the mean over a polygon, as a weighted sum of predictions within it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spatreg._types import Array, Indices, Vector
from spatreg.data.columns import named_rows, number_block
from spatreg.data.locations import geometry_of
from spatreg.data.nodes import node_spacing, nodes_of
from spatreg.data.polygons import (
    Shapes,
    has_polygons,
    planar_areas,
    polygons_in,
    relative_areas,
)
from spatreg.data.schema import Schema
from spatreg.distances import EARTH_RADIUS_KM
from spatreg.errors import InputError, check_choice, check_number, listing, warn
from spatreg.models.summing import BATCH, Summing, Units, noise_of, recentred, warn_of_unit
from spatreg.parallel import each_kind_once, with_progress

if TYPE_CHECKING:
    from geopandas import GeoSeries

#: The error of a sum of many polygons is found from about this many nodes, or one a polygon.
_DOMAIN_NODES = 6000
#: A node costs as much as there are plots, so with fewer than these a polygon gets more nodes.
_FEW_PLOTS = 1000


def check_support(support: str | None, plot_area: float | None) -> None:
    """Refuse values that mean nothing."""
    if support is not None:
        check_choice("support", support, ("block", "point"))
    if plot_area is not None:
        check_number("plot_area", plot_area, 0)


def larger_than_plots(schema: Schema, table: pd.DataFrame) -> bool:
    """Tell whether some rows are polygons, and the model was fitted on points."""
    if schema.locator is None or not has_polygons(table, False) or has_polygons(schema.training):
        return False
    return not _why_off_the_map(schema, table)


def _why_off_the_map(schema: Schema, table: pd.DataFrame) -> str:
    """Say why a table's polygons do not lie in the model's coordinates; empty if they do."""
    if (locator := schema.locator) is None:
        return ""
    if locator.bounds.shape[1] != 2:
        return f"A polygon has two coordinates, and the model has {listing(locator.names)}."
    if locator.columns is None or not set(locator.columns) <= set(table.columns):
        return ""
    geometry, crs = table.geometry, locator.space.crs
    points, boxes = number_block(table, locator.columns), geometry.bounds.to_numpy()
    if crs is not None and geometry.crs is not None and crs != geometry.crs:
        points, boxes = locator.coordinates(table), geometry.to_crs(crs).bounds.to_numpy()
    if ((points < boxes[:, :2]) | (points > boxes[:, 2:])).any(axis=1).mean() > 0.5:
        return f"The columns {listing(locator.names)} do not lie in the table's polygons."
    return ""


def polygons_of(schema: Schema, table: pd.DataFrame) -> "GeoSeries":
    """Return the polygons of a table in the training data's system, to be taken as blocks."""
    if (geometry := geometry_of(table)) is None:
        raise InputError(
            "support='block' needs a GeoDataFrame of polygons, and X has no geometry.",
            arguments=["support="],
        )
    polygons = polygons_in(geometry, schema.locator.space.crs if schema.locator else None, "X")
    if schema.reads_location() and (reason := _why_off_the_map(schema, table)):
        raise InputError(f"{reason} Use support='point'.", arguments=["support="])
    return polygons


def areas_of(schema: Schema, table: pd.DataFrame, polygons: "GeoSeries | None" = None) -> Vector:
    """Return the area of each row in the unit of the crs squared, to compare with a plot's."""
    if polygons is None:
        if not has_polygons(table):
            raise InputError(
                "plot_area needs the area of each row. Give a GeoDataFrame of polygons, or give "
                "predict_total the areas as weights.",
                arguments=["plot_area"],
            )
        crs = schema.locator.space.crs if schema.locator else None
        polygons = polygons_in(table.geometry, crs, "X")
    return planar_areas(polygons, table.geometry.crs)


@dataclass(frozen=True)
class Blocks:
    """Polygons that have an area, each with a weight in one sum.

    Attributes
    ----------
    table : DataFrame
    rows : ndarray
        The row of the table that holds each polygon's predictors.
    shapes, domain, weight, noise : ndarray
    """

    table: pd.DataFrame
    rows: Indices
    shapes: Shapes
    domain: Indices
    weight: Vector
    noise: Vector


def block_sums(summing: Summing, blocks: Blocks, count: int, progress: bool = False) -> Array:
    """Return the weighted sums of the polygons' means, for `count` domains.

    A polygon's nodes depend on itself and the plots alone. A domain with very many nodes takes
    its estimate from all of them, and its error, whose work grows as their square, from fewer.
    """
    if not len(blocks.rows):
        return summing.blank(count)
    if not summing.schema.reads_location():
        table = blocks.table.iloc[blocks.rows]
        return summing.total(Units(table, blocks.domain, blocks.weight, blocks.noise), count)
    grid, values = _Grid(summing, blocks), summing.blank(count)
    sizes = np.bincount(blocks.domain, grid.sizes, count)
    coarser = np.sqrt(np.maximum(sizes / _DOMAIN_NODES, 1))
    batches = list(_batches(np.arange(count), np.minimum(sizes, _DOMAIN_NODES)))
    with each_kind_once():
        for domains in with_progress(batches, progress, "chunk"):
            chosen = np.flatnonzero(np.isin(blocks.domain, domains))
            if len(chosen):
                values += summing.total(grid.units(chosen, coarser[blocks.domain[chosen]]), count)
        if len(chosen := np.flatnonzero(coarser[blocks.domain] > 1)):
            parts = _batches(chosen, grid.sizes[chosen])
            exact = np.sum([summing.estimate(grid.units(p, 1.0), count) for p in parts], axis=0)
            values[coarser > 1] = recentred(values, exact)[coarser > 1]
    return values


def _batches(items: Indices, sizes: Vector) -> Iterator[Indices]:
    yield from np.split(items, 1 + np.flatnonzero(np.diff(np.cumsum(sizes) // BATCH)))


class _Grid:
    """Makes the nodes of blocks. In degrees, it first narrows each polygon to its true shape."""

    def __init__(self, summing: Summing, blocks: Blocks) -> None:
        import shapely

        self._summing, self._blocks, locator = summing, blocks, summing.schema.locator
        assert locator is not None
        self._shapes, self._narrowing = blocks.shapes, np.ones(len(blocks.shapes))
        self._degrees, sides = locator.space.geographic, np.diff(locator.bounds, axis=0)[0]
        if self._degrees:
            self._narrowing = _cosine(shapely.bounds(self._shapes)[:, 1::2].mean(axis=1))
            corners, owner = shapely.get_coordinates(self._shapes, return_index=True)
            corners[:, 0] *= self._narrowing[owner]
            self._shapes = shapely.set_coordinates(self._shapes.copy(), corners)
            sides[0] *= _cosine(locator.bounds[:, 1].mean())
        plots = len(summing.fit.frame)
        spacing = max(np.sqrt(sides.prod() / plots), sides.max() / plots)
        finer = float(np.clip(np.sqrt(_FEW_PLOTS / plots), 1, 3))
        self._step, self.sizes = node_spacing(self._shapes, spacing or np.inf, finer)

    def units(self, chosen: Indices, coarser: Vector | float) -> Units:
        """Return the nodes of some blocks, so many times further apart than they need to be."""
        blocks = self._blocks
        owner, points, area = nodes_of(self._shapes[chosen], self._step[chosen] * coarser)
        block = chosen[owner]
        if self._degrees:
            points[:, 0] /= self._narrowing[block]
            area *= _cosine(points[:, 1]) / self._narrowing[block]
            area *= np.radians(EARTH_RADIUS_KM) ** 2
        share = area / np.bincount(owner, area)[owner]
        noise = blocks.noise[block] / np.bincount(owner, share**2)[owner]
        table = self._summing.moved(blocks.table, blocks.rows[block], points)
        return Units(
            table, blocks.domain[block], blocks.weight[block] * share, noise, np.sqrt(area)
        )


def _cosine(latitude: Array) -> Array:
    return np.maximum(np.cos(np.radians(latitude)), 1e-6)


def area_means(
    summing: Summing,
    table: pd.DataFrame,
    block: bool,
    plot_area: float | None,
    noisy: bool,
    progress: bool,
) -> Array:
    """Predict each polygon alone, as a block or at its centroid. An incomplete row is NaN."""
    schema = summing.schema
    polygons = polygons_of(schema, table) if block else None
    noise = np.zeros(len(table))
    if plot_area is not None:
        noise = noisy * noise_of(areas_of(schema, table, polygons), plot_area)
        warn_of_unit(noise, polygons=True)
    usable = np.ones(len(table), dtype=bool) if polygons is None else relative_areas(polygons) > 0
    if not usable.all():
        warn(
            f"The polygon has no area in {named_rows(table.index, ~usable)}, so the prediction "
            "there is NaN. Mend those, or drop the rows."
        )
    for gaps in schema.incomplete(table).values():
        usable &= ~gaps
    rows = np.flatnonzero(usable)
    each = np.arange(len(rows)), np.ones(len(rows)), noise[rows]
    values = summing.blank(len(table)) * np.nan
    if polygons is not None:
        blocks = Blocks(table, rows, polygons.to_numpy()[rows], *each)
        values[rows] = block_sums(summing, blocks, len(rows), progress)
    elif len(rows):
        values[rows] = summing.total(Units(table.iloc[rows], *each), len(rows))
    return values
