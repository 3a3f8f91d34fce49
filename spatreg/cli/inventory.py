"""``spatreg inventory``: from plots, a raster and stands to their totals."""

from typing import TYPE_CHECKING, Any, cast

import click

from spatreg.cli import options
from spatreg.cli._types import Given
from spatreg.cli.console import tell
from spatreg.cli.models import build_models, check_totals, model_name, transformed
from spatreg.cli.options import option
from spatreg.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from geopandas import GeoDataFrame

    from spatreg.cli.lidar import Rasters
    from spatreg.cli.stands import Inventory
    from spatreg.estimators.report.calls import Reported
    from spatreg.models.totals import Totals

_EXAMPLES = """\b
Examples:
  spatreg inventory plots.csv --formula "volume ~ height + cover" --coords x,y \\
      --raster lidar.tif --radius 11.3 --stands stands.shp --by district \\
      --out volumes.gpkg --totals totals.csv
  spatreg inventory plots.xlsx --formula '`Volume (m3/ha)` ~ height' \\
      --coords Lon,Lat --crs EPSG:4326 --raster height=chm.tif --radius 9 \\
      --stands districts.shp --by name --map volume.tif --report report.html
"""
_TIFF = (".tif", ".tiff")
_totals: dict[str, Any] = {"section": "Totals"}


@click.command(cls=options.Command, epilog=_EXAMPLES, no_args_is_help=True)
@options.data('Such as "volume ~ height + cover". It is needed unless FILE is a saved model.')
@option(
    "--raster",
    "--at",
    "at",
    required=True,
    multiple=True,
    metavar="GEOTIFF",
    help="The predictors, in bands that are named after them. Repeat it for one raster a "
    "predictor, as NAME.tif or NAME=FILE.",
)
@option("--stands", "--zones", required=True, metavar="PATH", help="A file of polygons.")
@options.out("Write the stands with their totals, as .gpkg, .geojson or .shp; or as {forms}.")
@option("--totals", "table", metavar="PATH", help="Write the table that is printed too.")
@option("--map", metavar="PATH", help="Write the prediction for each cell, as a GeoTIFF (.tif).")
@option("--report", metavar="PATH", help="Write one page with the totals, checks and maps (.html).")
@options.model
@options.rasters
@option("--trust", is_flag=True, help="Let a saved model or a pickle run code as it is opened.")
@options.level
@options.seed_and_format
@option("--by", "domain", metavar="COLUMN", help="The stands' column of districts.", **_totals)
@option(
    "--per",
    type=click.Choice(["ha", "acre", "m2", "km2"]),
    default="ha",
    help="The response is an amount for this much ground.  [default: ha]",
    **_totals,
)
@options.totals("In the unit of --per.  [default: the circle of --radius]")
@option(
    "--survey/--no-survey",
    default=True,
    help="Add the design-based estimate, as by default. It holds only for plots that were placed "
    "at random or on a grid.",
    **_totals,
)
@option(
    "--strata", metavar="COLUMN", help="The stands' column that plots were drawn within.", **_totals
)
@options.model_settings("--field-by", weights=True)
@options.reading
def inventory(**given: Any) -> None:
    """Estimate totals for stands and districts, from the plots in FILE and a raster.

    Predictors that FILE lacks are read from the raster. A total is the mean of the response times
    the area of the cells that have data. The model's totals are printed beside design-based ones.
    """
    import spatreg as sr
    from spatreg.cli import doubts, inputs, lidar, outputs, stands
    from spatreg.cli import inventory_words as words
    from spatreg.estimators.report.request import check_page_name

    files = lidar.sources(given["at"])
    targets = [given[name] for name in ("out", "table", "map", "report")]
    inputs.check_outputs(targets, [given["file"], given["stands"], *files.values()])
    if (given["out"] or "").lower().endswith(_TIFF):
        raise InputError("--out writes the stands. For a raster of the predictions, use --map.")
    if given["map"] and not given["map"].lower().endswith(_TIFF):
        raise InputError("--map writes a GeoTIFF, so end its name in .tif.")
    if given["report"]:
        check_page_name(given["report"])
    inputs.check_forms(targets[:2])
    if (raster := lidar.rasters_of(files)) is None:
        raise InputError("--raster takes GeoTIFFs. For a table of stands, use spatreg predict.")
    if given["strata"] and not given["survey"]:
        raise InputError("--strata is for the design-based estimate. Leave --no-survey out.")
    source = inputs.read_zones(given["stands"], given)
    polygons = stands.checked(source.table, given)
    model = _fitted(raster, given)
    work = stands.Inventory(model, *lidar.with_constants(raster, given))

    with words.reworded(words.IN_AN_INVENTORY):
        totals = _totals_of(work, polygons, given)
        each = work.of_model(polygons.geometry) if given["out"] else None
    doubts.warn_of_negatives(model._schema, totals["estimate"].to_numpy(), "total")
    if each is not None:
        doubts.warn_of_negatives(model._schema, each["estimate"].to_numpy(), "stand")
        outputs.save(outputs.beside(outputs.handed_back(source, given), each), given["out"], given)
    if given["table"]:
        outputs.save(totals, given["table"], {**given, "coords": []})
    bands = lidar.bands_of(raster, given) | given["constants"]
    if given["map"]:
        sr.predict_raster(model, bands, given["map"], given["level"])
        doubts.warn_of_negative_cells(model._schema, given["map"])
        tell(f"Wrote the bands prediction, se, lower and upper to {given['map']}")
    if given["report"]:
        words.write_page(cast("Reported", model), bands, totals, given)
    outputs.show(given["format"], totals)
    for sentence in words.legend(totals, given)[given["format"] != "table" :]:
        tell(sentence)


def _totals_of(work: "Inventory", polygons: "GeoDataFrame", given: Given) -> "pd.DataFrame":
    """Return the table that is printed: a row for each district, and one for all the stands."""
    import pandas as pd

    from spatreg.cli import outputs
    from spatreg.cli.inventory_words import SAID_OF_THE_PARTS, reworded
    from spatreg.cli.stands import merged

    by = given["domain"]
    parts = [work.of_model(merged(polygons, [by]))] if by else []
    with reworded(SAID_OF_THE_PARTS if by else {}):
        totals = pd.concat([*parts, work.of_model(merged(polygons, []).set_axis(["all"]))])
    if given["survey"] and work.unequal_plots:
        tell("There is no design-based estimate, as the plots differ in their offset or trials")
    elif given["survey"]:
        totals = pd.concat([totals, work.of_design(polygons, totals.iloc[:, 0])], axis=1)
    return outputs.labelled(totals.set_axis(totals.index.astype(str).rename(by)), "stands")


def _fitted(raster: "Rasters", given: Given) -> "Totals":
    """Return the saved model, or the one that the options describe, fitted to the plots."""
    from spatreg.cli import doubts, lidar, saved

    plots: pd.DataFrame | None = None
    if saved.is_meant(given):
        model: Any = saved.opened(given)[0]
        name = type(model).__name__
    elif given["formula"] is None:
        raise click.UsageError("Missing option '--formula' / '-f'. Only a saved model needs none.")
    else:
        name = model_name(given["model"])
        given = {**given, "se": given["se"] or ("geo" if name == "knn" else None)}
        plots, given = lidar.in_metres(lidar.read_plots(raster, given), raster, given)
        model = build_models([name], given)[name]
    check_totals(model, name)
    responses = (model if plots is None else model.fit(plots))._schema.responses
    if len(responses) > 1:
        raise InputError("An inventory takes one response. Run it once for each.")
    if transformed(responses):
        raise InputError(
            f"A sum of {responses[0]} is no amount. Take the function out of the formula, and "
            "give it as --transform."
        )
    doubts.warn_of_plots(model, given["per"], given["plot_radius"])
    return model
