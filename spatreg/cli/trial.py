"""``spatreg trial``: from a file of plots to a table of means and a report."""

from functools import partial
from typing import Any

import click

import spatreg as sr
from spatreg.cli import options
from spatreg.cli.console import tell, with_printed_warnings
from spatreg.cli.options import option
from spatreg.errors import InputError

_EXAMPLES = """\b
Examples:
  spatreg trial plots.xlsx --out means.csv --report report.html
  spatreg trial sheet_per_site.xlsx --sheet all --check Skyfall
  spatreg trial oats.csv -y grain --genotype variety --treatment nitrogen \\
      --whole-plot variety
  spatreg trial series.csv --site county --gxe fa2 --kinship kinship.csv
"""
_column = partial(option, metavar="COLUMN", section="Columns, found by their usual names; or none")
_model = partial(option, section="Model")


@click.command(cls=options.Command, epilog=_EXAMPLES, no_args_is_help=True)
@click.argument("file")
@_column("--response", "-y", help="What was measured.  [default: yield]")
@_column("--genotype", "--gen", "--variety", help="What is compared.")
@_column("--site", "--env", help="The trial of each plot. Join two columns as in location:year.")
@_column("--rep", help="The replicates, or complete blocks, within a site.")
@_column("--block", help="The incomplete blocks within a replicate.")
@_column("--row", help="The plot's row, as a number.")
@_column("--col", "--column", help="The plot's column. With the row, it gives a spatial pattern.")
@_model("--treatment", metavar="COLUMN", help="A second factor, such as the rate of nitrogen.")
@_model("--whole-plot", metavar="COLUMN", help="In a split plot, the factor on the whole plots.")
@_model(
    "--blup",
    is_flag=True,
    help="For selecting among many lines: draw uncertain means toward the average, and give the "
    "heritability.",
)
@_model(
    "--kinship",
    metavar="PATH",
    help="A square table of how related the genotypes are. It implies --blup.",
)
@_model(
    "--gxe",
    type=click.Choice(["diagonal", "fa1", "fa2", "fa3", "unstructured"], case_sensitive=False),
    help="Let the genetic variances differ between sites (diagonal), or their correlations too, "
    "through 1 to 3 shared factors (fa) or freely. It implies --blup.",
)
@_model(
    "--field",
    type=click.Choice(["separate", "shared", "none"]),
    help="Whether the spatial pattern of the soil, and the plots' error, have their own strength "
    "at each site, the same at all, or there is no pattern.  [default: separate]",
)
@_model(
    "--site-errors",
    is_flag=True,
    help="Let the plots' error differ between sites, also with a shared pattern or none.",
)
@option("--control", "--check", metavar="GENOTYPE", help="Compare each genotype with this one.")
@options.out("Write the table of means, as {forms}.")
@option("--out-by-site", metavar="PATH", help="Write the means at each site, or in each treatment.")
@option("--report", metavar="PATH", help="Write a page of HTML to hand to a colleague.")
@option("--save", metavar="PATH", help="Keep the model and its data in a file, for Python.")
@options.level
@options.seed_and_format
@options.reading
def trial(**given: Any) -> None:
    """Analyse a field trial, or a series of them, to a table of means.

    FILE has a row for each plot. The model follows from the columns that it has, and is printed.
    If each site has a sheet, give --sheet all. For any other model, use spatreg fit with --means.
    """
    from spatreg.cli import inputs, outputs
    from spatreg.cli.trial_design import read_trial
    from spatreg.cli.trial_results import TrialResults
    from spatreg.data.output import whole_file
    from spatreg.errors import check_level

    tables = [given["out"], given["out_by_site"]]
    inputs.check_outputs(
        [*tables, given["report"], given["save"]], [given["file"], given["kinship"]]
    )
    inputs.check_forms(tables)
    check_level(given["level"])
    given |= {"coords": [], "crs": None, "formula": None, "text": []}
    design = read_trial(given)
    if given["out_by_site"] and not (design.site or design.treatment):
        raise InputError("--out-by-site needs several sites, or a --treatment.")
    tell(design.describe())
    results = TrialResults(design, design.fit(), given["level"])
    means, text, content = results.table(), results.text(), results.content()
    if given["save"]:
        sr.save(results.model, given["save"])
        tell(f"Saved the model to {given['save']}")
    if given["out"]:
        outputs.save(means, given["out"], given)
    if given["out_by_site"]:
        outputs.save(outputs.labelled(results.sliced, "level"), given["out_by_site"], given)
    if given["report"]:
        page = results.page(given["file"], lambda: with_printed_warnings([]))
        with whole_file(given["report"]) as draft:
            draft.write_text(page, encoding="utf-8", errors="replace")
        tell(f"Wrote the report to {given['report']}")
    outputs.show(given["format"], means, text, content)
