"""The work of ``spatreg inventory``: a model's totals by polygons, and design-based ones."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import spatreg as sr
from spatreg.cli._types import Given
from spatreg.cli.console import tell
from spatreg.cli.lidar import Rasters
from spatreg.cli.wording import with_options
from spatreg.data.bands import CACHE_BYTES
from spatreg.data.cells import Cells
from spatreg.data.columns import named_rows
from spatreg.data.polygons import polygons_in
from spatreg.data.rasters import Stack
from spatreg.errors import InputError, counted, require, suggestion, warn
from spatreg.models.misspelt import warn_of_spellings
from spatreg.models.population import points_of
from spatreg.models.totals import Totals
from spatreg.parallel import attempt

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries

#: Square metres in each unit of area.
AREAS = {"ha": 1e4, "acre": 4046.8564224, "m2": 1.0, "km2": 1e6}
#: The design-based estimate takes the means of the predictors from about this many cells at most.
_MOST_CELLS = 2_000_000
#: A projection that stretches areas by less than this counts as true to scale.
_STRETCH = 0.02
_RESULTS = ["estimate", "se", "lower", "upper"]


def checked(stands: "GeoDataFrame", given: Given) -> "GeoDataFrame":
    """Return the stands with valid polygons, and complete columns of districts and strata."""
    geometry = stands.geometry
    for flag, name in [("--by", given["domain"]), ("--strata", given["strata"])]:
        if name is not None and name not in stands.columns:
            offer = suggestion(name, stands.columns)
            raise InputError(f"{flag} names {name!r}, but the stands have no such column. {offer}")
        if name is not None and (absent := stands[name].isna().to_numpy()).any():
            where = named_rows(stands.index, absent)
            raise InputError(f"{name!r} is missing in {where} of the stands. Fill it in.")
        if name is not None:
            warn_of_spellings(name, stands[name].unique())
    return stands.assign(**{geometry.name: polygons_in(geometry, None, "The file of stands")})


def merged(stands: "GeoDataFrame", names: list[str]) -> "GeoSeries":
    """Return the ground of each group of stands, or with no names that of all of them."""
    table = stands[[*names, stands.geometry.name]]
    return table.dissolve(names or None, observed=True).geometry


class Inventory:
    """A fitted model, and the raster over which it is summed."""

    def __init__(self, model: Totals, raster: Rasters, given: Given) -> None:
        self._model, self._raster, self._given = model, raster, given
        self._bands = given["bands"] or None
        with self._cells() as cells:
            self._cell = _square_metres(cells) / AREAS[given["per"]]
            self._metres = cells.crs.axis_info[0].unit_conversion_factor if cells.crs else 1.0

    @contextmanager
    def _cells(self) -> Iterator[Cells]:
        with ExitStack() as exits:
            exits.enter_context(require("rasterio", "raster").Env(GDAL_CACHEMAX=CACHE_BYTES))
            schema = self._model._schema
            yield Cells(Stack(self._raster, self._bands, schema, exits), schema)

    @property
    def unequal_plots(self) -> bool:
        """Whether the plots' counts come from different areas or numbers of trials."""
        model = self._model
        return isinstance(model, sr.GLMM) and bool(model.trials or model._schema.terms.offset)

    @property
    def _plot_area(self) -> float | None:
        """That of --plot-area, or else of the circle of --radius.

        A count with an offset is predicted for one unit of area, which then is its plot.
        """
        given, locator = self._given, self._model._schema.locator
        if given["plot_area"] is None and self.unequal_plots and self._model._schema.terms.offset:
            return 1.0
        if given["plot_area"] is not None or not given["plot_radius"]:
            return given["plot_area"]
        crs, metres = locator.space.crs if locator else None, self._metres
        if crs is not None:
            metres = 1.0 if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
        return np.pi * (metres * given["plot_radius"]) ** 2 / AREAS[given["per"]]

    def of_model(self, zones: "GeoSeries") -> pd.DataFrame:
        """Return each zone's area with data, its mean, and its total with the errors."""
        given = self._given
        means = self._model.predict_total(
            self._raster,
            "mean",
            self._cell,
            zones,
            level=given["level"],
            random_state=given["seed"],
            limits=given["limits"],
            plot_area=self._plot_area,
            bands=self._bands,
        )
        with self._cells() as cells:
            regions = attempt(lambda: cells.zones(zones)).value[1]  # It has warned already.
            counts = [sum(map(len, cells.tables(region))) for region in regions]
        area = pd.Series(self._cell * np.array(counts), zones.index)
        first = pd.DataFrame({f"area_{given['per']}": area, "mean": means.estimate})
        return pd.concat([first, means.mul(area, axis=0)], axis=1)

    def of_design(self, stands: "GeoDataFrame", areas: pd.Series) -> pd.DataFrame:
        """Return the regression estimator for each district and, last, for all of them."""
        by, strata = self._given["domain"], self._given["strata"]
        plots, units = self._survey_tables(stands, areas.iloc[-1] / self._cell)
        result, formula = np.full((len(areas), 4), np.nan), self._model.formula or ""
        options = {"strata": "__strata" if strata else None, "level": self._given["level"]}
        try:
            result[-1] = sr.survey_total(formula, plots, units, stat="mean", **options).iloc[0]
            if by:
                means = sr.survey_total(formula, plots, units, by="__by", stat="mean", **options)
                result[:-1] = means.reindex(areas.index[:-1].astype(str))
        except InputError as error:
            warn(f"There is no design-based estimate. {with_options(error)}")
        table = pd.DataFrame(result, areas.index, _RESULTS).mul(areas, axis=0)
        counts = plots["__by"].value_counts().reindex(areas.index[:-1].astype(str), fill_value=0)
        table.insert(0, "plots", [*counts, len(plots)])
        return table.add_prefix("survey_")

    def _survey_tables(self, stands: "GeoDataFrame", size: float) -> tuple[pd.DataFrame, ...]:
        """Return the plots within the stands, and their cells, each with its group's labels."""
        roles = {"__by": self._given["domain"], "__strata": self._given["strata"]}
        labels = {key: stands[name].astype(str) if name else "all" for key, name in roles.items()}
        groups, schema = merged(stands.assign(**labels), list(roles)), self._model._schema
        rng, share = np.random.default_rng(self._given["seed"]), _MOST_CELLS / size
        with self._cells() as cells:
            zones, regions = attempt(lambda: cells.zones(groups)).value
            units = pd.concat(
                (table if share >= 1 else table[rng.random(len(table)) < share]).assign(
                    **dict(zip(roles, group, strict=True))
                )
                for group, region in zip(groups.index, regions, strict=True)
                for table in cells.tables(region)
            )
            rows, zone = zones.of_points(points_of(schema, schema.training, cells.crs))
        rows, first = np.unique(rows, return_index=True)
        if outside := len(schema.training) - len(rows):
            tell(f"The design-based estimate leaves out {counted(outside, 'plot')} off the stands")
        found = groups.index[zone[first]].to_frame()
        plots = schema.training.iloc[rows].assign(**{key: found[key].to_numpy() for key in roles})
        return plots, units[~units.index.duplicated()]


def _square_metres(cells: Cells) -> float:
    """Return the area on the ground of the raster's middle cell."""
    import geopandas

    cell, crs = cells.middle(), cells.crs
    if crs is None:
        warn("Neither the raster nor the plots have a crs, so their unit is taken to be the metre.")
        return cell.area
    if crs.is_geographic:
        raise InputError(
            "The raster is in degrees, so its cells differ in area. Warp it to a projected crs, "
            "as with rio warp --dst-crs."
        )
    planar = cell.area * crs.axis_info[0].unit_conversion_factor ** 2
    if (geod := crs.get_geod()) is None:
        return planar
    true = abs(
        geod.geometry_area_perimeter(geopandas.GeoSeries([cell], crs=crs).to_crs(4326)[0])[0]
    )
    if not abs(planar / true - 1) > _STRETCH:
        return planar
    warn(
        f"The raster's crs shows areas {planar / true:.2f} times as large as they are. Every cell "
        "gets the true area of the middle one. For a large region, warp it to a local crs."
    )
    return true
