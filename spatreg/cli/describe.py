"""``spatreg describe``: what was read from a file, and what to try next."""

from typing import Any

import click

from spatreg.cli import options
from spatreg.cli.options import option

_EXAMPLES = """\b
Examples:
  spatreg describe plots.xlsx
  spatreg describe lidar.tif
  spatreg describe soil.csv --coords x,y --formula zinc --plot map.png
"""


@click.command(cls=options.Command, epilog=_EXAMPLES, no_args_is_help=True)
@options.data("The response to map, or a whole formula for the commands that are suggested.")
@option("--plot", metavar="PATH", help="Draw the map, as .png, .pdf or .svg.")
@options.out("Write the table of columns, as {forms}.")
@options.seed_and_format
@options.reading
def describe(**given: Any) -> None:
    """Say what FILE holds, and which command to try next.

    It lists the columns with their kinds and missing values, finds the coordinates and the rows
    that share a place, and draws a map. For a GeoTIFF it lists the bands and the cell size. With
    --format csv, the output is the table of columns or bands.
    """
    from spatreg.cli import inputs, outputs
    from spatreg.cli.description import Description
    from spatreg.cli.raster_description import RasterDescription
    from spatreg.data.files.reader import is_tiff, local_file

    inputs.check_outputs([given["out"], given["plot"]], [given["file"]])
    inputs.check_forms([given["out"]])
    inputs.check_picture(given["plot"])
    found: Description | RasterDescription
    if is_tiff(path := local_file(given["file"])):
        found = RasterDescription(path, given["file"])
    else:
        found = Description(inputs.read_data(given).table, given)
    if given["plot"]:
        outputs.draw(found.plot, given["plot"], "the map")
    if given["out"]:
        outputs.save(found.columns, given["out"], given)
    outputs.show(given["format"], found.columns, found.text(), found.content())
