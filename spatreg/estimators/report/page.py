"""The page about one fitted model, put together from its parts."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import pandas as pd

from spatreg.data.output import whole_file
from spatreg.errors import FitWarning, counted
from spatreg.estimators.report import estimates, pictures
from spatreg.estimators.report.calls import Reported
from spatreg.estimators.report.held_out import held_out
from spatreg.estimators.report.request import Request, check_page_name
from spatreg.estimators.report.script import script
from spatreg.estimators.report.words import what_was_fitted, with_cure
from spatreg.evaluation.markup import Markup, document, table, tag
from spatreg.evaluation.model_page import aside, frame
from spatreg.evaluation.report import checksum, versions
from spatreg.models.base import schema_of
from spatreg.models.summary import Summary
from spatreg.models.totals import Totals
from spatreg.parallel import Outcome, attempt


@dataclass
class Page:
    """A report on one model.

    Attributes
    ----------
    model : Reported
    request : Request
    command : str
        The command line that made the fit, if one did. It stands in place of the script.
    earlier : sequence of str
        Further warnings, such as those from reading the data.
    wording : callable
        Gives the text of a warning in the reader's terms.
    """

    model: Reported
    request: Request
    command: str = ""
    earlier: Sequence[str] = ()
    wording: Callable[[Warning], str] = str

    def write(self, path: str | os.PathLike[str]) -> Path:
        """Write the page. It lists the warnings that making it raises, which are not issued."""
        self.request.check(self.model)
        check_page_name(path)
        with whole_file(path) as draft:
            draft.write_text(self._document(Path(path).name), encoding="utf-8", errors="replace")
        return Path(path)

    def _document(self, name: str) -> str:
        model, request = self.model, self.request
        summary = attempt(lambda: estimates.summary_of(model, request.test, request.level))
        parts = attempt(lambda: list(self._results(summary)))
        if parts.error is not None:
            raise parts.error
        raised = [w for w in (*summary.warnings, *parts.warnings) if isinstance(w, FitWarning)]
        body = [
            tag("h2", "What was fitted"),
            tag("p", " ".join(what_was_fitted(model))),
            *self._warnings([*model._warned, *raised], summary.value.notes),
            *parts.value,
            *self._recipe(name),
        ]
        return document(request.title or summary.value.title, body)

    def _results(self, summary: Outcome[Summary]) -> Iterator[Markup]:
        model, request = self.model, self.request
        if summary.error is not None:
            raise summary.error
        yield from estimates.estimates(model, summary.value, request)
        yield from pictures.posterior(model)
        yield from estimates.means(model, request)
        yield from self._totals()
        yield from held_out(model, request)
        yield from pictures.residuals(model)
        yield from pictures.maps(model, request.target)

    def _warnings(self, raised: list[FitWarning], notes: list[str]) -> Iterator[Markup]:
        texts = (" ".join(text.split()) for text in [*self.earlier, *map(self.wording, raised)])
        listed: list[str] = []
        for text in texts:  # The folds repeat a warning of the fit after the model's name.
            listed += [] if text.endswith(tuple(listed)) else [text]
        yield tag("h2", "Warnings")
        if listed:
            yield tag("ul", *(tag("li", with_cure(text)) for text in listed), class_="warnings")
        else:
            yield tag("p", "There were no warnings.")
        if self.model._was_loaded:
            yield aside("The model was loaded from a file, so its first fit may have had more.")
        if notes := [note for note in notes if note not in map(str, raised)]:
            yield tag("h3", "Notes")
            yield tag("ul", *(tag("li", note) for note in notes))

    def _totals(self) -> Iterator[Markup]:
        if self.request.totals is None:
            return
        arguments = {"level": self.request.level, **self.request.totals}
        found = cast(Totals, self.model).predict_total(self.request.target, **arguments)  # type: ignore[arg-type]
        if isinstance(found.columns, pd.MultiIndex):
            found = found.set_axis([" ".join(names) for names in found.columns], axis=1)
        stat = "Mean" if arguments.get("stat") == "mean" else "Total"
        yield tag("h2", f"{stat} of {', '.join(schema_of(self.model).responses)} over the target")
        yield frame(found)
        level = arguments["level"]
        yield aside(
            f"SE is the standard error, and lower and upper are limits at the level {level}."
        )

    def _recipe(self, name: str) -> Iterator[Markup]:
        data = self.model._source.table
        size = f"{counted(len(data), 'row')}, {counted(data.shape[1], 'column')}"
        yield tag("h2", "To reproduce this page")
        yield tag("pre", self.command or script(self.model, self.request, name))
        facts = {"Data": f"{size}; checksum {checksum(data)}", "Versions": versions()}
        yield table(facts.items(), kind="settings")
        yield aside("A page with the same checksum was made from the same table.")
