"""``spatreg fit``: one model's summary, diagnostics and adjusted means."""

from typing import Any

import click

import spatreg as sr
from spatreg.cli import options
from spatreg.cli.console import tell
from spatreg.cli.models import build_models
from spatreg.cli.options import LIST, option
from spatreg.errors import InputError

_EXAMPLES = """\b
Examples:
  spatreg fit soil.csv --formula "log(zinc) ~ sqrt(dist)" --coords x,y \\
      --report report.html
  spatreg fit trial.xlsx --formula "yield ~ variety" --coords x,y \\
      --covariance "ar1(col) * ar1(row)" --random block --means variety
  spatreg fit plots.csv --formula "seedlings ~ cover + offset(log(area))" \\
      --coords x,y --model glmm --family poisson
"""


@click.command(cls=options.Command, epilog=_EXAMPLES, no_args_is_help=True)
@options.data()
@options.model
@option(
    "--means",
    metavar="FACTOR",
    **LIST,
    help="Its adjusted means, highest first; or its predicted effects, if it is random.",
)
@option("--contrasts", is_flag=True, help="The differences between all those means, after Tukey.")
@option("--control", metavar="LEVEL", help="The differences from this level only, after Holm.")
@options.out("Write the last table asked for, or else the coefficients, as {forms}.")
@option("--plot", metavar="PATH", help="Draw the residuals, as .png, .pdf or .svg.")
@option("--report", metavar="PATH", help="Write one page about the fit, such as report.html.")
@option(
    "--cv",
    "report_cv",
    type=click.Choice(["block", "random", "loo", "none"]),
    help="The folds for the report's held-out error.  [default: block, or else random]",
)
@option(
    "--save",
    metavar="PATH",
    help="Keep the model and its data in a file, such as model.spatreg, for spatreg predict.",
)
@options.level
@option(
    "--test",
    type=click.Choice(["kenward-roger", "residual"]),
    help="Whether tests allow for the estimated covariance, as they do by default.",
)
@options.seed_and_format
@options.model_settings("--by", "--field-by", weights=True)
@options.reading
def fit(**given: Any) -> None:
    """Fit one model to FILE, and print its summary and diagnostics.

    FILE is CSV, Excel, Parquet, GeoPackage, GeoJSON or a shapefile. With --format csv, the output
    is the table that --out would write.
    """
    from spatreg.cli import inputs, outputs
    from spatreg.cli.report import FitReport, draw_residuals, write_page
    from spatreg.estimators.report.request import check_page_name

    inputs.check_outputs([given[o] for o in ("out", "plot", "save", "report")], [given["file"]])
    inputs.check_forms([given["out"]])
    inputs.check_picture(given["plot"])
    if given["report"]:
        check_page_name(given["report"])
    elif given["report_cv"]:
        raise InputError("--cv is for --report. To score models without one, use spatreg compare.")
    if (given["contrasts"] or given["control"]) and not given["means"]:
        raise InputError("Name the factor whose levels are compared, as in --means variety.")
    [(name, model)] = build_models([given["model"]], given).items()
    if given["means"] and not hasattr(model, "means"):
        raise InputError(f"The model {name} has no adjusted means. Use slm, gls, glmm or ols.")
    account = FitReport(name, model.fit(inputs.read_data(given).table), given)
    if given["save"]:
        sr.save(model, given["save"])
        tell(f"Saved the model to {given['save']}")
    if given["out"]:
        outputs.save(account.main, given["out"], given)
    if given["plot"]:
        draw_residuals(model, given["plot"])
    if given["report"]:
        write_page(model, given)
    outputs.show(given["format"], account.main, account.text(), account.content())
