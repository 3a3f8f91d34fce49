"""``spatreg fit``: one model's summary, diagnostics and adjusted means."""

from functools import partial
from typing import Any

import click

import spatreg as sr
from spatreg.cli import options
from spatreg.cli.console import tell
from spatreg.cli.models import build_models, check_totals, model_name
from spatreg.cli.options import LIST, option
from spatreg.errors import InputError

_EXAMPLES = """\b
Examples:
  spatreg fit soil.csv --formula "log(zinc) ~ sqrt(dist)" --coords x,y \\
      --report report.html
  spatreg fit plots.csv --formula "volume ~ height" --coords x,y \\
      --report report.html --target lidar.tif --total --unit-area 0.04
  spatreg fit trial.xlsx --formula "yield ~ variety" --coords x,y \\
      --covariance "ar1(col) * ar1(row)" --random block --means variety
  spatreg fit plots.csv --formula "seedlings ~ cover + offset(log(area))" \\
      --coords x,y --model glmm --family poisson
"""
_PAGE = "Report"
_page = partial(option, section=_PAGE)


@click.command(cls=options.Command, epilog=_EXAMPLES, no_args_is_help=True)
@options.data()
@options.model
@option(
    "--means",
    metavar="FACTOR",
    **LIST,
    help="Show the mean of each level, adjusted for the other terms; or each level's predicted "
    "effect, if the factor is random.",
)
@option(
    "--contrasts",
    is_flag=True,
    help="Test the differences between all those means (Tukey's method).",
)
@option(
    "--control", metavar="LEVEL", help="Test the differences from this level only (Holm's method)."
)
@options.out("Write the last table asked for, or else the coefficients, as {forms}.")
@option("--plot", metavar="PATH", help="Draw the residuals, as .png, .pdf or .svg.")
@option(
    "--save",
    metavar="PATH",
    help="Keep the model and its data in a file, such as model.spatreg, for spatreg predict.",
)
@options.level
@option(
    "--test",
    type=click.Choice(["kenward-roger", "residual"]),
    help="kenward-roger allows for the variances being estimates; residual takes them as known.  "
    "[default: kenward-roger]",
)
@options.seed_and_format
@_page("--report", metavar="PATH", help="Write one page about the fit, such as report.html.")
@_page("--title", metavar="TEXT", help="The page's heading.")
@_page(
    "--cv",
    "report_cv",
    type=click.Choice(["block", "random", "knndm", "loo", "none"]),
    metavar="NAME",
    help="The folds for the held-out error: block, random, knndm, loo (leave one out) or none.  "
    "[default: knndm with a target, else block; without coordinates, random]",
)
@_page("--refit", is_flag=True, help="Estimate the covariance anew in each fold, which is slower.")
@_page(
    "--target",
    multiple=True,
    metavar="GRID",
    help="Where you will predict: a table or a GeoTIFF with the predictors. The page maps the "
    "predictions there. Repeat it for one raster a predictor, as NAME.tif or NAME=FILE.",
)
@_page("--total", is_flag=True, help="Show the sum over the target.")
@_page("--mean", is_flag=True, help="Show the mean over the target.")
@_page("--total-by", "domain", metavar="COLUMN", help="One for each level of a column or band.")
@_page(
    "--unit-area",
    metavar="COLUMN|AREA",
    help="The area of each row or cell of the target, such as its hectares.  [default: 1]",
)
@options.totals("In the unit of --unit-area.", _PAGE)
@options.raster_options(_PAGE)
@options.model_settings("--by", "--field-by", weights=True)
@options.reading
def fit(**given: Any) -> None:
    """Fit one model to FILE, and print its summary and diagnostics.

    FILE is CSV, Excel, Parquet, GeoPackage, GeoJSON or a shapefile. With --format csv, the output
    is the table that --out would write.
    """
    from spatreg.cli import fit_page, inputs, lidar, outputs
    from spatreg.cli.report import FitReport, draw_residuals

    sources = [given["file"], *lidar.sources(given["target"]).values()]
    inputs.check_outputs([given[o] for o in ("out", "plot", "save", "report")], sources)
    inputs.check_forms([given["out"]])
    inputs.check_picture(given["plot"])
    fit_page.check_options(given)
    if (given["contrasts"] or given["control"]) and not given["means"]:
        raise InputError("Name the factor whose levels are compared, as in --means variety.")
    if model_name(given["model"]) == "knn" and fit_page.sums_by_area(given):
        given["se"] = given["se"] or "geo"
    [(name, model)] = build_models([given["model"]], given).items()
    if given["means"] and not hasattr(model, "means"):
        raise InputError(f"The model {name} has no adjusted means. Use slm, gls, glmm or ols.")
    if fit_page.totals(given) is not None:
        check_totals(model, name)
    data, target = fit_page.read_data_and_target(given)
    account = FitReport(name, model.fit(data), given)
    if given["save"]:
        sr.save(model, given["save"])
        tell(f"Saved the model to {given['save']}")
    if given["out"]:
        outputs.save(account.main, given["out"], given)
    if given["plot"]:
        draw_residuals(model, given["plot"])
    if given["report"]:
        fit_page.write(model, target, given)
    outputs.show(given["format"], account.main, account.text(), account.content())
