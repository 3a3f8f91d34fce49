"""What ``spatreg inventory`` says: its warnings, the meaning of its columns, and its page."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import pandas as pd

from spatreg.cli._types import Given
from spatreg.cli.console import tell, with_printed_warnings
from spatreg.cli.typed import line, typed_options
from spatreg.cli.wording import with_options
from spatreg.errors import arguments_of, warn
from spatreg.estimators.report.calls import Reported
from spatreg.estimators.report.request import Request

#: The library's warnings, by pattern, and what stands for each in an inventory.
IN_AN_INVENTORY = {
    "^Each row counts as one plot.*": "The size of a plot is not known, so it is taken to be that "
    "of a raster cell. If plots are smaller, se is too large. Give --radius or --plot-area.",
    "Check that it is in the unit of the weights.*": "Check that it is in the unit of --per.",
    "in the domain (.*), so its estimate is .*": r"in \1, so survey_estimate rests on the "
    "regression alone and has no limits. Report the model's total there.",
    "in the domain (.*), so it has no standard error.*": r"in \1, so survey_estimate has no "
    "limits. Report the model's total there.",
}
#: For all the stands together, whose parts have had these warnings.
SAID_OF_THE_PARTS = {"^Ground .* is left out: .*": ""}


@contextmanager
def reworded(changes: Mapping[str, str]) -> Iterator[None]:
    """Change the text of the warnings within. One that is left with none is dropped."""
    try:
        with warnings.catch_warnings(record=True) as raised:
            yield
    finally:
        for each in raised:
            text = str(each.message)
            for pattern, words in changes.items():
                text = re.sub(pattern, words, text)
            if text:
                warn(text, arguments=arguments_of(each.message))


def legend(totals: pd.DataFrame, given: Given) -> list[str]:
    """Explain the columns of the totals."""
    per, percent = given["per"], f"{100 * given['level']:g}%"
    lines = [
        f"area_{per} is the ground that has raster data, mean the amount per {per} there, and "
        f"estimate the total. Report it with its {percent} limits, lower and upper. se is its "
        "standard error, or typical miss."
    ]
    if "survey_plots" in totals:
        lines.append(
            "The survey columns are a second opinion from the plots inside, which trusts no model. "
            "They hold only if the plots were placed at random or on a grid."
        )
    return lines


def write_page(model: Reported, target: object, totals: pd.DataFrame, given: Given) -> None:
    """Save the report on the model, with the totals at its top."""
    from spatreg.estimators.report.page import Page
    from spatreg.evaluation.markup import tag
    from spatreg.evaluation.model_page import aside, frame

    totals = totals.set_index(totals.columns[0])
    survey = totals.filter(regex="^survey_")
    own = totals.drop(columns=survey.columns)
    tables = {"Totals": own, "Design-based totals": survey.rename(columns=lambda name: name[7:])}
    lead = []
    for (title, table), words in zip(tables.items(), legend(totals, given), strict=False):
        lead += [
            tag("h2", title),
            frame(table),
            aside(words.replace("The survey columns", "These")),
        ]
    title = f"Inventory of {model._schema.responses[0]}"
    request = Request(title, target=target, level=given["level"], seed=given["seed"])
    command = line("inventory", given["file"], *typed_options())
    page = Page(model, request, command, with_printed_warnings([]), with_options, lead=lead)
    page.write(given["report"])
    tell(f"Wrote the report to {given['report']}")
