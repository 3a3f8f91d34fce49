"""Several models under one or several CV schemes."""

import os
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from spatreg import plots
from spatreg._types import Axes
from spatreg.data.output import whole_file
from spatreg.errors import InputError, check_choice, suggestion
from spatreg.evaluation.plain_words import SCORE_MEANINGS
from spatreg.evaluation.ranking import Ranking
from spatreg.evaluation.report import Arguments, page
from spatreg.evaluation.validation import LEVELS


class Comparison:
    """What `compare` returns.

    Under a dict of schemes, `table` gains the index level ``design``, and `results` and `failures`
    an outer key. ``comparison[design]`` is the comparison under one of them.

    Attributes
    ----------
    table : DataFrame
        A row a model, best first: the scores, and ``rmse_diff, rmse_diff_se`` against the best. A
        model that failed comes last, with no scores.
    results : dict
        The `CrossValidation` of each model that finished.
    failures : dict
        What stopped each of the others.
    best : str
        The model with the least RMSE; under several schemes, in the first.
    warnings : list of str

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> models = {"mean": sr.OLS("log(zinc) ~ 1"), "river": sr.OLS("log(zinc) ~ sqrt(dist)")}
    >>> schemes = {"random": "random", "blocks": "block"}
    >>> result = sr.compare(models, soil, cv=schemes, coords=("x", "y"))
    >>> result["blocks"].best, result["blocks"].within_noise
    ('river', [])
    """

    def __init__(
        self, rankings: dict[Hashable, Ranking], arguments: Arguments, warnings: list[str]
    ) -> None:
        self._rankings, self._arguments, self.warnings = rankings, arguments, warnings
        self.best = next((r.best for r in rankings.values() if r.results), None)
        self.results: dict[Hashable, Any]
        self.failures: dict[Hashable, Any]
        if (only := rankings.get(None)) is not None:
            self.table, self.results, self.failures = only.table, only.results, only.failures
        else:
            self.table = pd.concat({d: r.table for d, r in rankings.items()}, names=["design"])
            self.results = {design: r.results for design, r in rankings.items()}
            self.failures = {design: r.failures for design, r in rankings.items() if r.failures}

    @property
    def within_noise(self) -> list[Hashable]:
        """The other models whose distance from `best` may be chance, under the same scheme."""
        return next((r.within_noise for r in self._rankings.values() if r.results), [])

    @property
    def _legend(self) -> list[str]:
        """A line that explains each printed column."""
        shown = dict.fromkeys(name for r in self._rankings.values() for name in r.shown)
        return [f"{name}: {SCORE_MEANINGS[name]}" for name in shown]

    def __getitem__(self, design: Hashable) -> "Comparison":
        if None in self._rankings:
            raise InputError(
                "This comparison has one kind of folds. For a model, use .results[name]."
            )
        if design not in self._rankings:
            raise InputError(
                f"There are no folds named {design!r}. {suggestion(design, self._rankings)}"
            )
        return Comparison({None: self._rankings[design]}, self._arguments, self.warnings)

    def plot(self, kind: str = "rmse", ax: Axes | None = None) -> Axes:
        """Draw the ranking, or how well each model's intervals cover.

        Parameters
        ----------
        kind : {"rmse", "calibration"}
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        check_choice("kind", kind, ("rmse", "calibration"))
        if kind == "calibration":
            curves = {
                name if design is None else f"{name}, {design}": curve
                for design, ranking in self._rankings.items()
                for name, curve in ranking.calibration().items()
            }
            return plots.calibration(LEVELS, curves, ax=ax)
        first = next(iter(self._rankings.values()))
        tables = {d: r.table.reindex(first.table.index) for d, r in self._rankings.items()}
        rmse, se = ({d: t[c] for d, t in tables.items()} for c in ("rmse", "rmse_diff_se"))
        names, multiple = (
            list(first.table.index),
            {d: r.multiple for d, r in self._rankings.items()},
        )
        reach = multiple.get(None, multiple)
        return plots.comparison(
            names, rmse.get(None, rmse), se.get(None, se), ax=ax, multiple=reach
        )

    def to_html(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        warnings: Iterable[str] = (),
    ) -> Path:
        """Write a report: one page that needs no other file, no script and no network.

        Parameters
        ----------
        path : str or path
            The file appears whole or not at all.
        title : str, optional
        warnings : iterable of str, optional
            Further warnings to list, such as those from reading the data.

        Returns
        -------
        pathlib.Path
        """
        with whole_file(path) as draft:
            raised = list(dict.fromkeys([*warnings, *self.warnings]))
            text = page(self._rankings, self._arguments, raised, title)
            draft.write_text(text, encoding="utf-8", errors="replace")
        return Path(path)

    def _repr_html_(self) -> str:
        level = self._arguments.level
        return "".join(ranking.html(level, design) for design, ranking in self._rankings.items())

    def __repr__(self) -> str:
        return "\n\n".join(
            ("" if design is None else f"[{design}] ") + ranking.text(self._arguments.level)
            for design, ranking in self._rankings.items()
        )
