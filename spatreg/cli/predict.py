"""``spatreg predict``: a map with its errors, and totals."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click

import spatreg as sr
from spatreg.cli import options
from spatreg.cli._types import Given
from spatreg.cli.console import tell
from spatreg.cli.models import build_models, check_totals, model_name, transformed
from spatreg.cli.options import option
from spatreg.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

    from spatreg.cli.lidar import Rasters
    from spatreg.data.files.reader import Reading
    from spatreg.data.schema import Schema
    from spatreg.models.base import Model

_AREAS = ("plot_area", "support")
_EXAMPLES = """\b
Examples:
  spatreg predict soil.csv --formula "log(zinc) ~ sqrt(dist)" --coords x,y \\
      --at grid.csv --out map.csv
  spatreg predict plots.gpkg --formula "volume ~ height + cover" \\
      --at height.tif --at cover=canopy.tif --out map.tif --total
  spatreg predict plots.csv --formula "volume ~ height" --coords x,y \\
      --at stands.csv --total --weights area --by district
  spatreg predict traps.csv --formula "beetles ~ spruce + offset(log(days))" \\
      --coords x,y --model glmm --family negative_binomial \\
      --at grid.csv --constant days=14 --out map.csv --plot map.png
  spatreg predict zinc.spatreg --at grid.csv --out map.csv
"""
_totals: dict[str, Any] = {"section": "Totals"}


@click.command(cls=options.Command, epilog=_EXAMPLES, no_args_is_help=True)
@options.data('Such as "log(zinc) ~ sqrt(dist) + soil". It is needed unless FILE is a saved model.')
@option(
    "--at",
    required=True,
    multiple=True,
    metavar="GRID",
    help="Where to predict: a table with the predictors and coordinates, or a GeoTIFF whose bands "
    "are named after the predictors. Repeat it for one raster a predictor, as NAME.tif or "
    "NAME=FILE.",
)
@options.out("Write the map as {forms}; as .gpkg, .geojson or .shp; or from a raster, as .tif.")
@option("--plot", metavar="PATH", help="Draw the map and its errors, as .png, .pdf or .svg.")
@options.model
@options.rasters
@option("--trust", is_flag=True, help="Let a saved model or a pickle run code as it is opened.")
@options.level
@option(
    "--kind",
    type=click.Choice(["observation", "mean"]),
    default="observation",
    help="Errors and limits for one new plot (the default), or for the mean of many there.",
)
@options.seed_and_format
@options.running
@option("--total", "--totals", is_flag=True, help="Print the sum over GRID.", **_totals)
@option("--mean", is_flag=True, help="Print the mean over GRID.", **_totals)
@option(
    "--by",
    "domain",
    metavar="COLUMN|PATH",
    help="One for each level of a column or band, or for each polygon of a file.",
    **_totals,
)
@option("--weights", metavar="COLUMN|AREA", help="Each unit's area, or one for all.", **_totals)
@option(
    "--include-sample",
    is_flag=True,
    help="The rows of FILE are units too, at their observed values.",
    **_totals,
)
@options.totals("In the unit of --weights, or else in that of the crs squared.")
@option(
    "--support",
    type=click.Choice(["block", "point"]),
    help="Whether a polygon of GRID stands for the mean over its area, or for its centroid.",
    **_totals,
)
@options.model_settings("--field-by")
@options.reading
def predict(**given: Any) -> None:
    """Fit one model to FILE, and predict a map or a total.

    FILE may be a model from spatreg fit --save instead, which is used as it is. Predictors that
    FILE lacks are read from the raster.

    The map has the columns of GRID, and prediction, se, lower and upper. It goes to standard output
    unless --out, --plot or a total is asked for.
    """
    import pandas as pd

    from spatreg.cli import doubts, inputs, lidar, outputs, saved

    sources, out = lidar.sources(given["at"]), given["out"]
    inputs.check_outputs([out, given["plot"]], [given["file"], *sources.values()])
    inputs.check_picture(given["plot"])
    to_raster = out is not None and out.lower().endswith((".tif", ".tiff"))
    inputs.check_forms([None if to_raster else out])
    stats, raster = _stats(given), lidar.rasters_of(sources)
    if _names_zones(given):
        inputs.check_outputs([out], [given["domain"]])
    if raster is not None and not stats and any(given[name] is not None for name in _AREAS):
        raise InputError("A raster's map is for single plots. Leave --plot-area and --support out.")
    if loaded := saved.is_meant(given):
        model, data, settings = saved.opened(given)
        given |= settings
        if stats:
            check_totals(model, type(model).__name__)
    elif raster is not None:
        model, data = _model(given, stats), lidar.read_plots(raster, given)
    else:
        model, data = _model(given, stats), inputs.read_data(given).table
    places = _places(sources, data, given, to_raster) if raster is None else None
    schema = (model if loaded else model.fit(data))._schema
    grid: pd.DataFrame | Rasters
    if places:
        grid = places.table.assign(**given["constants"])
        grid = saved.located(grid, model, given) if loaded else grid
    else:
        grid, named = lidar.with_constants(cast("Rasters", raster), given)
        given |= named
    totals = _sums(model, grid, stats, given) if stats else None
    if given["plot"]:
        _draw(model, grid, given)
    if to_raster:
        running = {"n_jobs": given["jobs"], "progress": outputs.wants_progress(given)}
        how = {"bands": given["bands"] or None, "kind": given["kind"], **running}
        sr.predict_raster(model, grid, out, given["level"], **how)
        doubts.warn_of_negative_cells(schema, out)
        tell(f"Wrote the bands prediction, se, lower and upper to {out}")
        shown = pd.DataFrame({"file": [out]})
    elif out or not stats:
        grid = grid if isinstance(grid, pd.DataFrame) else _cells(grid, schema, given)
        predicted = _intervals(model, grid, given)
        _warn_of_gaps(predicted)
        doubts.warn_of_negatives(schema, predicted.iloc[:, 0].to_numpy(float), "place")
        shown = outputs.beside(outputs.handed_back(places, given) if places else grid, predicted)
        if out:
            outputs.save(shown, out, given, schema.locator.space.crs if schema.locator else None)
        if out or given["plot"]:
            ranges = outputs.flat(predicted).agg(["min", "mean", "max"])
            shown = outputs.labelled(ranges, "statistic")
    outputs.show(given["format"], shown if totals is None else totals)
    if given["format"] == "table":
        tell(_legend(bool(stats), given))


def _legend(totals: bool, given: Given) -> str:
    """Explain the columns of the result."""
    single = "one new plot" if given["kind"] == "observation" else "the mean of many plots"
    subject = "the estimate" if totals else f"the prediction for {single} at that place"
    return (
        f"se is the standard error, or typical miss, of {subject}. lower and upper are its "
        f"{100 * given['level']:g}% limits."
    )


def _draw(model: "Model", grid: "pd.DataFrame | Rasters", given: Given) -> None:
    """Save a picture of the predictions, and of the errors that --kind asks for."""
    import pandas as pd

    from spatreg.cli import outputs

    schema, locator = model._schema, model._locator("--plot")
    table = grid if isinstance(grid, pd.DataFrame) else _cells(grid, schema, given)
    predicted = outputs.flat(_intervals(model, table, given))
    prediction, se = (predicted.filter(regex=f"(^|_){n}$").iloc[:, 0] for n in ("prediction", "se"))
    plot = partial(
        sr.plots.prediction_map,
        locator.coordinates(schema.table(table)),
        prediction,
        se,
        label=schema.responses[0] + schema.terms.effort_in(schema.table(table)),
        names=locator.names,
        sites=locator.coordinates(schema.training),
    )
    outputs.draw(plot, given["plot"], "the map and its standard errors", panels=2)


def _stats(given: Given) -> list[str]:
    stats = [stat for stat in ("total", "mean") if given[stat]]
    implied = given["domain"] or given["weights"] or given["include_sample"]
    return stats or ["total"] * bool(implied)


def _model(given: Given, stats: list[str]) -> "Model":
    if given["formula"] is None:
        raise click.UsageError("Missing option '--formula' / '-f'. Only a saved model needs none.")
    name = model_name(given["model"])
    areal = any(given[option] for option in ("domain", "weights", *_AREAS))
    if name == "knn" and given["se"] is None and areal:
        given = {**given} | {"se": "geo"}
    model = build_models([name], given)[name]
    if stats:
        check_totals(model, name)
    return model


def _places(files: dict[str, str], data: "pd.DataFrame", given: Given, tif: bool) -> "Reading":
    """Return the table to predict."""
    from spatreg.cli.inputs import read_places

    if len(files) > 1:
        raise InputError("--at takes one table, or one or more GeoTIFFs.")
    if tif or given["bands"] or given["plot_radius"] is not None:
        raise InputError(
            "A .tif, --bands and --radius need a raster as --at. From a table, write a .gpkg."
        )
    return cast("Reading", read_places(next(iter(files.values())), data, given))


def _cells(raster: "Rasters", schema: "Schema", given: Given) -> "pd.DataFrame":
    """Return the valid cells of rasters as a table."""
    import pandas as pd

    from spatreg.data.rasters import Stack

    with ExitStack() as exits:
        stack = Stack(raster, given["bands"] or None, schema, exits)
        return pd.concat([stack.read(window)[1] for window in stack.windows()])


def _sums(
    model: Any, grid: "pd.DataFrame | Rasters", stats: list[str], given: Given
) -> "pd.DataFrame":
    import pandas as pd

    from spatreg.cli import inputs, outputs

    if names := transformed(model._schema.responses):
        warn(
            f"This sums {names[0]}. For a sum in the response's own units, take the "
            "function out of the formula and give it as --transform."
        )
    columns = grid.columns if isinstance(grid, pd.DataFrame) else ()
    weights, by, zones = given["weights"], given["domain"], None
    if weights is not None and weights not in columns and pd.to_numeric(weights, "coerce") > 0:
        weights = float(weights)
    if _names_zones(given) and by not in columns:
        zones = by = inputs.read_zones(by, given).table
    how = {name: given[name] for name in ("include_sample", "level", "limits", *_AREAS)}
    how |= {"random_state": given["seed"], "bands": given["bands"] or None}
    parts = []
    for stat in stats:
        sums = model.predict_total(grid, stat, weights, by, **how)
        if zones is not None:
            own = pd.DataFrame(zones.drop(columns=zones.geometry.name))
            parts.append(outputs.beside(own, outputs.flat(sums).assign(stat=stat)))
            continue
        parts.append(outputs.labelled(sums, "stat"))
        if by:
            parts[-1].insert(1, "stat", stat, allow_duplicates=True)
    return pd.concat(parts, ignore_index=True)


def _names_zones(given: Given) -> bool:
    """Tell whether --by is a file rather than a column or a band."""
    from spatreg.cli.inputs import file_and_part

    return bool(given["domain"]) and Path(file_and_part(given["domain"])[0]).expanduser().is_file()


def _intervals(model: "Model", grid: "pd.DataFrame", given: Given) -> "pd.DataFrame":
    """Predict each row. With --weights, --plot-area is in their unit, so it is for totals alone."""
    from spatreg.data.polygons import has_polygons

    sized = given["weights"] is None and has_polygons(grid)
    areas = {"support": given["support"], "plot_area": given["plot_area"] if sized else None}
    if given["plot_area"] is not None and not sized:
        if not _stats(given):
            raise InputError("--plot-area is for totals, and for polygons. Leave it out.")
        tell("--plot-area holds for the totals, and not for the errors of the map")
    return model.predict_interval(grid, given["level"], given["kind"], **areas)


def _warn_of_gaps(predicted: "pd.DataFrame") -> None:
    from spatreg.data.columns import named_rows

    if (gaps := predicted.isna().all(axis=1).to_numpy()).any():
        where = named_rows(predicted.index, gaps)
        warn(f"There is no prediction for {where} of the grid, for lack of a value there.")
