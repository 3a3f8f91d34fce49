"""The ``spatreg`` command. Each subcommand imports the library only when it runs."""

import click

from spatreg import __version__
from spatreg.cli import options
from spatreg.cli.compare import compare
from spatreg.cli.console import Program
from spatreg.cli.demo import demo
from spatreg.cli.describe import describe
from spatreg.cli.fit import fit
from spatreg.cli.folds import folds
from spatreg.cli.inventory import inventory
from spatreg.cli.predict import predict
from spatreg.cli.trial import trial
from spatreg.cli.variogram import variogram

__all__ = ["main"]

_EXAMPLES = """\b
Examples:
  spatreg demo
  spatreg describe soil.csv
  spatreg variogram soil.csv --formula "log(zinc) ~ 1" --coords x,y
  spatreg compare soil.csv --formula "log(zinc) ~ sqrt(dist)" --coords x,y \\
      --target grid.csv --report report.html
  spatreg fit trial.xlsx --formula "yield ~ variety" --coords x,y \\
      --means variety
  spatreg predict plots.gpkg --formula "volume ~ height" --at lidar.tif \\
      --out map.tif
  spatreg inventory plots.gpkg --formula "volume ~ height" --raster lidar.tif \\
      --stands stands.shp --by district --out volumes.gpkg
  spatreg trial plots.xlsx --out means.csv --report report.html
  spatreg folds soil.csv --coords x,y --target grid.csv --out folds.csv

Each command has its own --help.
"""


@click.group(
    cls=Program,
    commands=[describe, variogram, compare, fit, predict, inventory, trial, folds, demo],
    epilog=_EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, "--version", "-V", prog_name="spatreg")
@options.seed_and_format
@click.option("--traceback", is_flag=True, help="Show where an error arose, for a bug report.")
@click.pass_context
def main(ctx: click.Context, traceback: bool, **shared: object) -> None:
    """Spatial regression and honest model evaluation.

    Results go to standard output; progress and warnings to standard error.
    """
    ctx.default_map = dict.fromkeys(main.commands, shared)
