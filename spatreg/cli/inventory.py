"""``spatreg inventory``: from plots, a raster and stands to their totals."""

from typing import TYPE_CHECKING, Any

import click

from spatreg.cli import options
from spatreg.cli._types import Given
from spatreg.cli.console import tell
from spatreg.cli.models import build_models, check_totals, model_name, transformed
from spatreg.cli.options import option
from spatreg.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from spatreg.cli.lidar import Rasters
    from spatreg.models.totals import Totals

_EXAMPLES = """\b
Examples:
  spatreg inventory plots.csv --formula "volume ~ height + cover" --coords x,y \\
      --raster lidar.tif --radius 11.3 --stands stands.shp --by district \\
      --out volumes.gpkg --totals totals.csv
"""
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
    import pandas as pd

    from spatreg.cli import inputs, lidar, outputs, stands

    files, targets = lidar.sources(given["at"]), [given["out"], given["table"]]
    inputs.check_outputs(targets, [given["file"], given["stands"], *files.values()])
    inputs.check_forms(targets)
    if (raster := lidar.rasters_of(files)) is None:
        raise InputError("--raster takes GeoTIFFs. For a table of stands, use spatreg predict.")
    if given["strata"] and not given["survey"]:
        raise InputError("--strata is for the design-based estimate. Leave --no-survey out.")
    source = inputs.read_zones(given["stands"], given)
    polygons, by = stands.checked(source.table, given), given["domain"]
    model = _fitted(raster, given)
    work = stands.Inventory(model, *lidar.with_constants(raster, given))

    totals = work.of_model(stands.merged(polygons, []).set_axis(["all"]))
    if by:
        totals = pd.concat([work.of_model(stands.merged(polygons, [by])), totals])
    if given["survey"] and work.unequal_plots:
        tell("There is no design-based estimate, as the plots differ in their offset or trials")
    elif given["survey"]:
        totals = pd.concat([totals, work.of_design(polygons, totals.iloc[:, 0])], axis=1)
        tell("The columns survey_* hold only if the plots were placed at random or on a grid")
    totals = outputs.labelled(totals.set_axis(totals.index.astype(str).rename(by)), "stands")
    if given["out"]:
        each = work.of_model(polygons.geometry)
        outputs.save(outputs.beside(outputs.handed_back(source, given), each), given["out"], given)
    if given["table"]:
        outputs.save(totals, given["table"], {**given, "coords": []})
    outputs.show(given["format"], totals)


def _fitted(raster: "Rasters", given: Given) -> "Totals":
    """Return the saved model, or the one that the options describe, fitted to the plots."""
    from spatreg.cli import lidar, saved

    plots: pd.DataFrame | None = None
    if saved.is_meant(given):
        model: Any = saved.opened(given)[0]
        name = type(model).__name__
    elif given["formula"] is None:
        raise click.UsageError("Missing option '--formula' / '-f'. Only a saved model needs none.")
    else:
        name = model_name(given["model"])
        given = {**given, "se": given["se"] or ("geo" if name == "knn" else None)}
        model, plots = build_models([name], given)[name], lidar.read_plots(raster, given)
    check_totals(model, name)
    responses = (model if plots is None else model.fit(plots))._schema.responses
    if len(responses) > 1:
        raise InputError("An inventory takes one response. Run it once for each.")
    if transformed(responses):
        raise InputError(
            f"A sum of {responses[0]} is no amount. Take the function out of the formula, and "
            "give it as --transform."
        )
    return model
