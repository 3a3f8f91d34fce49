"""The population of a total: its units, their weights and domains, and the sample among them."""

import numbers
from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from spatreg._types import Array, Indices, Mask, Matrix, Vector
from spatreg.data.bands import CACHE_BYTES, Raster
from spatreg.data.cells import Cells, Region
from spatreg.data.columns import aligned, column, fetching_once, level_codes, levels_of, named_rows
from spatreg.data.frame import ModelFrame
from spatreg.data.locations import Locator, geometry_of
from spatreg.data.polygons import has_polygons, overlapping, relative_areas
from spatreg.data.rasters import Stack
from spatreg.data.sampled import can_locate, sampled_rows
from spatreg.data.schema import Schema
from spatreg.data.zones import Zones, is_zones
from spatreg.errors import InputError, check_number, counted, require, suggestion, warn
from spatreg.models.blocks import Blocks, areas_of, block_sums, polygons_of
from spatreg.models.summing import Summing, as_weights, noise_of, warn_of_unit
from spatreg.models.zonal import Weighing, raster_sums

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from pyproj import CRS

_TRAINING = "the training data"


@dataclass(frozen=True)
class Request:
    """The arguments of ``predict_total`` that describe the population."""

    stat: str
    weights: object
    by: object
    include_sample: bool
    plot_area: float | None

    def one_weight(self, columns: Sequence[Hashable] = ()) -> float | None:
        """Return the weight that all units have, which is 1 by default; None if they differ."""
        if isinstance(self.weights, numbers.Real) and self.weights not in columns:
            check_number("weights", self.weights, 0)
            return float(self.weights)
        return 1.0 if self.weights is None else None


class Result(NamedTuple):
    """Each domain's sum, the sum of its weights, whether it holds a unit, and its label."""

    values: Array
    sizes: Vector
    filled: Mask
    index: pd.Index

    def with_sample(self, y: Array, rows: Indices, domain: Indices, weight: Vector) -> "Result":
        """Add some training rows at their observed values, each to one domain."""
        matrix = csr_array((weight[rows], (domain, rows)), (len(self.index), len(y)))
        values = self.values + (matrix @ y)[..., None] * [1, 0, 1, 1]
        filled = self.filled | (np.diff(matrix.indptr) > 0)
        return Result(values, self.sizes + matrix.sum(axis=1), filled, self.index)

    def times(self, weight: float) -> "Result":
        """Multiply all the weights."""
        return self._replace(values=self.values * weight, sizes=self.sizes * weight)


def of_table(summing: Summing, table: pd.DataFrame, request: Request, block: bool) -> Result:
    """Sum the rows of a table, as points or as blocks."""
    schema, frame = summing.schema, _complete(summing.schema, table)
    tables = {"X": table} | ({_TRAINING: schema.training} if request.include_sample else {})
    if not (size := sum(map(len, tables.values()))):
        raise InputError("X has no rows, so there is nothing to sum.", arguments=["X"])
    polygons = _blocks(schema, table) if block and len(table) else None
    factor, weight, noise = _weights(schema, tables, request, polygons)
    if noise is not None:
        warn_of_unit(noise, polygons is not None)
    plain = request.by is None and bool((weight == 1).all())

    rows: Indices
    domain: Indices
    rows, domain, index = np.arange(size), np.zeros(size, np.intp), pd.Index([request.stat])
    zones, shapes = None, None if polygons is None else polygons.to_numpy()
    if is_zones(request.by):
        crs = _crs_of(schema, table)
        zones = Zones(request.by, crs)
        found = [points_of(schema, each, crs) for each in tables.values()]
        if polygons is not None:
            found[0] = np.full((len(table), 2), np.nan)
        (rows, domain), index = zones.of_points(np.vstack(found)), zones.index
    elif request.by is not None:
        by = request.by
        named = isinstance(by, list | tuple) and by and set(by) <= set(table.columns)
        factors = cast(Sequence[object], by) if named else [by]
        domain, index = _domains([_per_unit(each, tables, "by") for each in factors])
    observed = rows >= len(table)
    sample = rows[observed] - len(table), domain[observed], weight[len(table) :]
    rows, domain, share = rows[~observed], domain[~observed], np.ones((~observed).sum())
    if zones is not None and polygons is not None:
        import geopandas

        rows, domain, shapes = zones.of_polygons(polygons.to_numpy())
        share = relative_areas(geopandas.GeoSeries(shapes, crs=polygons.crs))
        share /= relative_areas(polygons)[rows]
    if request.include_sample and len(table):
        kept = ~_listed_twice(summing, table, frame)[rows]
        rows, domain, share = rows[kept], domain[kept], share[kept]
        if shapes is not None:
            _warn_of_plots_within(schema, shapes := shapes[kept])

    summing, each = replace(summing, plain=plain), weight[rows] * share
    if shapes is None:
        used, place = np.unique(rows, return_inverse=True)
        matrix = csr_array((each, (domain, place)), (len(index), len(used)))
        values = summing.of_frame(frame.take(used), matrix, None if noise is None else noise[used])
    else:
        _warn_of_overlap(table.index[rows], shapes, domain)
        own = np.zeros(len(rows)) if noise is None else noise[rows] / share
        values = block_sums(summing, Blocks(table, rows, shapes, domain, each, own), len(index))
    filled = np.bincount(domain, minlength=len(index)) > 0
    result = Result(values, np.bincount(domain, each, len(index)).astype(float), filled, index)
    if request.include_sample:
        result = result.with_sample(summing.observed, *sample)
    if zones is not None:
        zones.check_filled(result.filled, "a row of X")
    return result.times(factor)


def of_raster(
    summing: Summing, source: Raster, bands: Sequence[str] | None, request: Request
) -> Result:
    """Sum the valid cells of a raster."""
    schema, by, factor = summing.schema, request.by, request.one_weight()
    band, levels = None if factor else request.weights, None if is_zones(by) else by
    if not isinstance(band, str | None) or not isinstance(levels, str | None):
        raise InputError(
            "For a raster, weights is a number or the name of a band, and by is a GeoDataFrame of "
            "zones or the name of a band.",
            arguments=["weights", "by", "GeoDataFrame"],
        )
    rasterio = require("rasterio", "raster")
    with ExitStack() as exits:
        exits.enter_context(rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES))
        more = [name for name in (band, levels) if name is not None]
        cells = Cells(Stack(source, bands, schema, exits, more), schema)
        plot_area, plots = request.plot_area, len(summing.fit.frame)
        if plot_area is not None:
            plot_area /= cells.cell_area() if request.weights is None else factor or 1.0
        if band is None:
            cells.warn_of_unequal_cells()
            warn_of_unit(np.array([plot_area or 1.0]), polygons=False)
        zones, regions, index = None, [cells.whole], pd.Index([request.stat])
        rows: Indices = np.arange(plots)
        domain: Indices = np.zeros(plots, np.intp)
        training = {_TRAINING: schema.training}
        if is_zones(by):
            zones, regions = cells.zones(by)
            index = zones.index
        elif levels is not None:
            found = cells.levels(levels)
            labels = [pd.Series(list(found), name=levels)]
            labels += [_per_unit(levels, training, "by")] if request.include_sample else []
            codes, index = _domains([pd.concat(labels)])
            regions, domain = [Region((0, 0), (0, 0))] * len(index), codes[len(found) :]
            for code, region in zip(codes, found.values(), strict=False):
                regions[code] = region
        if request.include_sample:
            points = points_of(schema, schema.training, cells.crs)
            cells.skipped = cells.numbers(points)
            rows, domain = (rows, domain) if zones is None else zones.of_points(points)
            if (off := np.isin(np.arange(plots), rows) & (cells.skipped < 0)).any():
                warn(
                    f"The plots in {named_rows(schema.training.index, off)} lie off the raster, "
                    "yet include_sample adds them to the sum. If they are no part of the "
                    "population, give its outline as by.",
                    arguments=["include_sample"],
                )
        summing = replace(summing, plain=by is None and band is None)
        result = Result(*raster_sums(summing, cells, regions, Weighing(band, plot_area)), index)
        if zones is not None:
            cells.warn_of_overhang(zones, result.filled)
            cells.warn_of_gaps(zones, result.filled)
    if request.include_sample:
        weight = (
            np.ones(plots) if band is None else as_weights(_per_unit(band, training, "weights"))
        )
        result = result.with_sample(summing.observed, rows, domain, weight)
    if zones is not None:
        zones.check_filled(result.filled, "the centre of a cell with data")
    elif not result.filled.any():
        raise InputError(
            "No cell of the raster has data in every band, so there is nothing to sum."
        )
    return result.times(factor or 1.0)


@fetching_once()
def _complete(schema: Schema, table: pd.DataFrame) -> ModelFrame:
    """Read a table in which no row may be left out."""
    for name, rows in schema.incomplete(table).items():
        raise InputError(
            f"A total needs every row, but {name!r} is missing in "
            f"{named_rows(table.index, rows)}. Fill those in, or drop the rows."
        )
    return schema.read(table)


def _blocks(schema: Schema, table: pd.DataFrame) -> "GeoSeries":
    polygons = polygons_of(schema, table)
    if (empty := relative_areas(polygons) == 0).any():
        raise InputError(
            f"A total needs every row, but the polygon has no area in "
            f"{named_rows(table.index, empty)}. Mend those, or drop the rows."
        )
    return polygons


def _weights(
    schema: Schema, tables: dict[str, pd.DataFrame], request: Request, polygons: "GeoSeries | None"
) -> tuple[float, Vector, Vector | None]:
    """Return a factor for all weights, the weights over all the tables, and the noise in X."""
    table, plot_area = tables["X"], request.plot_area
    factor, weight = request.one_weight(table.columns), np.ones(sum(map(len, tables.values())))
    if factor is None:
        factor, weight = 1.0, as_weights(_per_unit(request.weights, tables, "weights"))
    area = factor * weight[: len(table)]
    if request.weights is None and len(table):
        if plot_area is not None:
            area = areas_of(schema, table, polygons)
        elif polygons is not None:
            area = relative_areas(polygons)
        if polygons is not None and request.stat == "mean":
            weight[: len(table)], weight[len(table) :] = area, plot_area or area.mean()
    return factor, weight, None if plot_area is None else noise_of(area, plot_area)


def _crs_of(schema: Schema, table: pd.DataFrame) -> "CRS | None":
    """Return the model's reference system, or else the table's."""
    geometry = geometry_of(table)
    crs = schema.locator.space.crs if schema.locator else None
    return geometry.crs if crs is None and geometry is not None else crs


def points_of(schema: Schema, table: pd.DataFrame, crs: "CRS | None") -> Matrix:
    """Return where the rows of a table lie, in `crs`."""
    locator = schema.locator
    if locator is None and geometry_of(table) is not None:
        locator = Locator.learn(table, None, crs, schema.user)
    if locator is None or not can_locate(locator, table) or locator.bounds.shape[1] < 2:
        raise InputError(
            "Zones, and a sample on a raster, need to know where each row lies. Use GeoDataFrames, "
            f"or give {schema.user} coords=('x', 'y') and every table those columns."
        )
    points = locator.coordinates(table)[:, :2]
    if (absent := np.isnan(points.sum(axis=1))).any():
        raise InputError(
            f"A total needs every row, but there is no location in "
            f"{named_rows(table.index, absent)}. Fill those in, or drop the rows."
        )
    if crs is None or locator.space.crs in (None, crs):
        return points
    import geopandas

    moved = geopandas.points_from_xy(*points.T, crs=locator.space.crs).to_crs(crs)
    return np.column_stack([moved.x, moved.y])


def _listed_twice(summing: Summing, table: pd.DataFrame, frame: ModelFrame) -> Mask:
    twice = sampled_rows(summing.schema, summing.fit.frame, table, frame)
    if twice.any():
        warn(
            f"X lists {counted(int(twice.sum()), 'training row')} too, in "
            f"{named_rows(table.index, twice)}. With include_sample each counts once, at its "
            "observed value. Leave the sampled units out of X to confirm that.",
            arguments=["include_sample"],
        )
    return twice


def _warn_of_plots_within(schema: Schema, shapes: np.ndarray) -> None:
    import shapely

    plots, locator = schema.training, schema.locator
    if locator is None or locator.bounds.shape[1] < 2 or has_polygons(plots):
        return
    points = shapely.points(locator.coordinates(plots)[:, :2])
    within = np.isin(np.arange(len(plots)), shapely.STRtree(shapes).query(points, "within")[0])
    if within.any():
        warn(
            f"The plots in {named_rows(plots.index, within)} lie within the polygons, whose means "
            "cover their ground already, so include_sample counts them twice. Leave it out.",
            arguments=["include_sample"],
        )


def _warn_of_overlap(index: pd.Index, shapes: np.ndarray, domain: Indices) -> None:
    if (shared := overlapping(shapes, domain)).any():
        warn(
            f"The polygons in {named_rows(index, shared)} overlap, so the ground that they share "
            "counts twice. Cut them apart if it should count once."
        )


def _per_unit(given: object, tables: dict[str, pd.DataFrame], argument: str) -> pd.Series:
    """Return a complete column that runs over all the tables."""
    if isinstance(given, Hashable) and pd.api.types.is_scalar(given):
        for name, table in tables.items():
            if given not in table.columns:
                raise InputError(
                    f"{argument} names {given!r}, but {name} has no such column. "
                    f"{suggestion(given, table.columns)}",
                    arguments=[argument, "X"],
                )
        values = pd.concat([column(table, given) for table in tables.values() if len(table)])
    elif len(tables) > 1:
        raise InputError(f"With include_sample, {argument} must name a column of both tables.")
    elif np.ndim(cast(ArrayLike, given)) > 1 or (
        isinstance(given, list) and len(given) != len(tables["X"])
    ):
        raise InputError(f"{argument} must name one column, or give one value for each row of X.")
    else:
        values = pd.Series(aligned(given, tables["X"], argument)).set_axis(tables["X"].index)
        values = values.rename(values.name or argument)
    if (absent := values.isna().to_numpy()).any():
        raise InputError(
            f"{values.name!r} is missing in {named_rows(values.index, absent)}, and a total needs "
            "every row. Fill it in, or drop the rows."
        )
    return values


def _domains(factors: list[pd.Series]) -> tuple[Indices, pd.Index]:
    """Return each unit's domain, and the combinations of levels that occur."""
    levels = [levels_of(factor) for factor in factors]
    codes = [level_codes(*pair) for pair in zip(factors, levels, strict=True)]
    found, domain = np.unique(codes, axis=1, return_inverse=True)
    index = pd.MultiIndex(levels, found, names=[factor.name for factor in factors])
    return domain.ravel(), index if len(factors) > 1 else index.get_level_values(0)
