"""The page about one fitted model, put together from its parts."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from spatreg.data.output import whole_file
from spatreg.data.targets import opened
from spatreg.errors import FitWarning, counted
from spatreg.estimators.report import estimates
from spatreg.estimators.report.calls import Reported
from spatreg.estimators.report.held_out import held_out
from spatreg.estimators.report.maps import maps
from spatreg.estimators.report.request import Request, check_page_name
from spatreg.estimators.report.residuals import residuals
from spatreg.estimators.report.script import lacks_seed, script
from spatreg.estimators.report.words import what_was_fitted, wrapped_by
from spatreg.evaluation.markup import Markup, document, table, tag
from spatreg.evaluation.model_page import aside
from spatreg.evaluation.plain_words import with_cure
from spatreg.evaluation.report import checksum, versions
from spatreg.models.summary import Summary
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
        Gives the text of a warning or a note in the reader's terms.
    lead : sequence of Markup
        Results that stand at the top.
    """

    model: Reported
    request: Request
    command: str = ""
    earlier: Sequence[str] = ()
    wording: Callable[[object], str] = str
    lead: Sequence[Markup] = ()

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
            *self.lead,
            tag("h2", "What was fitted"),
            tag("p", " ".join(what_was_fitted(model))),
            *self._warnings([*model._warned, *raised], summary.value.notes),
            *parts.value,
            *self._recipe(name),
        ]
        return document(request.title or summary.value.title, body)

    def _results(self, summary: Outcome[Summary]) -> Iterator[Markup]:
        if summary.error is not None:
            raise summary.error
        model, request = self.model, self.request
        if request.target is not None:
            request = replace(request, target=opened(request.target))
        yield from estimates.estimates(model, summary.value, request)
        yield from estimates.posterior(model)
        yield from estimates.means(model, request)
        yield from estimates.totals(model, request)
        yield from held_out(model, request, self.wording)
        yield from residuals(wrapped_by(model) or model)
        yield from maps(model, request.target, (request.totals or {}).get("bands"))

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
            yield tag("ul", *(tag("li", self.wording(note)) for note in notes))

    def _recipe(self, name: str) -> Iterator[Markup]:
        data = self.model._source.table
        size = f"{counted(len(data), 'row')}, {counted(data.shape[1], 'column')}"
        yield tag("h2", "To reproduce this page")
        yield tag("pre", self.command or script(self.model, self.request, name))
        facts = {"Data": f"{size}; checksum {checksum(data)}", "Versions": versions()}
        yield table(facts.items(), kind="settings")
        if lacks_seed(self.model):
            yield aside("A random_state is None, so the script gives slightly other numbers.")
        yield aside("A page with the same checksum was made from the same table.")
