"""``spatreg variogram``: how unlike the rows are, against the distance between them."""

from typing import Any

import click

from spatreg.cli import options
from spatreg.cli.options import LIST, option

_EXAMPLES = """\b
Examples:
  spatreg variogram soil.csv --formula "log(zinc) ~ 1" --coords x,y
  spatreg variogram soil.csv --formula "log(zinc) ~ sqrt(dist)" --coords x,y \\
      --directions 4 --covariance "exponential(anisotropic)" --plot variogram.png
"""


@click.command(cls=options.Command, epilog=_EXAMPLES, no_args_is_help=True)
@options.data()
@option(
    "--covariance",
    default="spherical",
    show_default=True,
    help="The shape of the curve to fit: exponential, spherical, gaussian, matern, cubic, "
    "cauchy, wave or none. "
    'Also "spherical(anisotropic)", whose range depends on the direction.',
)
@option(
    "--nugget",
    metavar="VARIANCE|auto",
    help="The variance between rows at one spot.  [default: auto, which estimates it]",
)
@option(
    "--cutoff",
    type=float,
    metavar="LENGTH",
    help="The longest distance.  [default: a third of the data's diagonal]",
)
@option(
    "--n-bins",
    "--bins",
    default=15,
    show_default=True,
    metavar="N",
    help="The number of distance classes.",
)
@option(
    "--directions",
    metavar="N|ANGLES",
    **LIST,
    help="A number of directions, or angles such as 0,90, anticlockwise from east.",
)
@option(
    "--tolerance",
    type=float,
    metavar="DEGREES",
    help="How far off its direction a pair may lie.  [default: 90 over"
    " the number of directions, at most 45]",
)
@option(
    "--by",
    metavar="COLUMN",
    help="Pair only rows with the same value in this column, such as one date or one trial site.",
)
@option("--robust", is_flag=True, help="Use Cressie and Hawkins' estimate, for data with outliers.")
@option("--plot", metavar="PATH", help="Draw the variogram, as .png, .pdf or .svg.")
@options.out("Write the table, as {forms}.")
@options.seed_and_format
@options.reading
def variogram(**given: Any) -> None:
    """Show how far the spatial pattern in FILE reaches.

    The variogram is half the mean squared difference of two rows, against their distance. It is
    taken of what the formula's predictors leave; for the response itself, write "zinc ~ 1".
    """
    from spatreg.cli import inputs, outputs
    from spatreg.cli.variogram_results import VariogramResults

    inputs.check_outputs([given["out"], given["plot"]], [given["file"]])
    inputs.check_forms([given["out"]])
    inputs.check_picture(given["plot"])
    if "~" not in given["formula"]:
        given["formula"] += " ~ 1"
    results = VariogramResults(inputs.read_data(given).table, given)
    if given["out"]:
        outputs.save(results.table, given["out"], given)
    if given["plot"]:
        outputs.draw(results.plot, given["plot"], "the variogram")
    outputs.show(given["format"], results.table, results.text(), results.content())
