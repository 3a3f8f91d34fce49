"""What ``spatreg describe`` says about a file."""

import re
from dataclasses import fields

import numpy as np
import pandas as pd

from spatreg import plots
from spatreg._types import Axes
from spatreg.cli._types import Given
from spatreg.cli.outputs import laid_out
from spatreg.cli.places import DEGREES, Places
from spatreg.cli.trial_design import USUAL
from spatreg.cli.typed import line, typed_options
from spatreg.data.files.options import Options
from spatreg.data.formula import names_in
from spatreg.data.locations import geometry_of
from spatreg.errors import InputError, counted, listing, suggestion

_NUMBERS = ("number", "whole number")
#: Numbers under these names say where or when a row is, and not what was measured.
_NO_RESPONSE = re.compile(
    r"(.*[\W_])?(id|no|nr|plot|stand|site|station|block|rep|row|col|column|year|day|x|y|lon|long|lat|"
    r"longitude|latitude|easting|northing)",
    re.IGNORECASE,
)
_USUAL_RESPONSE = re.compile(r"yield|volume|vol\b|biomass|carbon|count(?![ry])", re.IGNORECASE)


class Description:
    """The columns and places of a table, and the commands that suit it.

    Attributes
    ----------
    columns : DataFrame
        ``column, kind, missing, distinct, values``.
    """

    def __init__(self, table: pd.DataFrame, given: Given) -> None:
        self._table, self._given = table, given
        self.columns = pd.DataFrame([_column(str(name), table[name]) for name in table])
        self._places = Places.find(table, given)
        self._response = self._find_response()

    def text(self) -> str:
        """Lay everything out for a terminal."""
        size = f"{counted(len(self._table), 'row')} and {counted(len(self.columns), 'column')}"
        parts = [f"{self._given['file']} has {size}.", laid_out(self.columns)]
        facts = {"Coordinates": "none were found; name them, as in --coords east,north"}
        facts = self._places.facts() if self._places else facts
        if copies := self._copies():
            facts["Copies of earlier rows"] = f"{counted(len(copies), 'row')}: {listing(copies)}"
        margin = max(map(len, facts)) + 2
        parts.append("\n".join(f"{name + ':':<{margin}}{fact}" for name, fact in facts.items()))
        if self._places and (sketch := self._places.sketch()):
            parts.append(
                "\n".join(["The number of rows at each place (# is ten or more):", *sketch])
            )
        if commands := self._commands():
            guess = f", if {self._response} is what you want to explain" * (
                not self._given["formula"]
            )
            parts.append("\n  ".join([f"Try next{guess}:", *commands]))
        else:
            parts.append("No column looks like a measurement. Name the response with --formula.")
        return "\n\n".join(parts)

    def content(self) -> dict[str, object]:
        """Return everything for JSON."""
        found: dict[str, object] = {"rows": len(self._table), "columns": self.columns}
        if places := self._places:
            found |= {"coords": list(places.locator.names), "crs": places.crs}
            found |= {"reference_system": places.system, "bounds": places.locator.bounds.tolist()}
            found |= {"repeated_sites": places.repeated}
            found |= {"no_location": places.lines[~places.known].tolist()}
        return found | {"copies": self._copies(), "next": self._commands()}

    def plot(self, ax: Axes) -> None:
        """Map the response, or else the number of rows at each site."""
        if (places := self._places) is None:
            raise InputError("A map needs coordinates. Name them, as in --coords east,north.")
        xy, label = places.xy[places.known], self._response
        if label is not None and self._table[label].dtype.kind in "fiub":
            values = self._table[label].to_numpy(float, na_value=np.nan)[places.known]
        else:
            (xy, values), label = np.unique(xy, axis=0, return_counts=True), "rows"
        plots.value_map(xy, values, label=label, names=places.locator.names, ax=ax)

    def _copies(self) -> list[int]:
        table = pd.DataFrame(self._table)
        cells = table.astype({name: str for name in table if table[name].dtype.kind == "O"})
        return table.index[cells.duplicated()].tolist()

    def _find_response(self) -> str | None:
        """Return the response that was given, or else the column that looks most like one."""
        table = self._table
        if formula := self._given["formula"]:
            left = formula.partition("~")[0].strip()
            named = [left] if left in table else names_in(left, list(table))
            if not (found := [name for name in named if name in table]):
                raise InputError(f"There is no column {left!r}. {suggestion(left, table.columns)}")
            return found[0]
        placing = self._places.locator.columns or () if self._places else ()
        numeric = self.columns["column"][
            self.columns["kind"].isin(_NUMBERS) & (self.columns["distinct"] > 1)
        ]
        names = [n for n in numeric if n not in placing and not _NO_RESPONSE.fullmatch(n)]
        usual = [name for name in names if _USUAL_RESPONSE.search(name)]
        varied = [name for name in names if table[name].nunique() > min(10, len(table) / 2)]
        return next(iter(usual or varied or names), None)

    def _commands(self) -> list[str]:
        if (response := self._response) is None:
            return []
        given, formula = self._given, self._given["formula"] or response
        file = [given["file"], *typed_options([field.name for field in fields(Options)])]
        if "~" not in formula:
            plain = formula != response or response.isidentifier()
            if not given["formula"] and self._is_trial():
                return [line("trial", *file, "--response", response, "--report", "report.html")]
            formula = f"{formula if plain else f'`{response}`'} ~ 1"
        call, report = [*file, "--formula", formula], ["--report", "report.html"]
        if (places := self._places) is None:
            return [line("fit", *call, "--model", "ols", *report)]
        if places.locator.columns is not None:
            call += ["--coords", ",".join(places.locator.names)]
        geometry = geometry_of(self._table)
        undeclared = geometry is None or geometry.crs is None
        if crs := given["crs"] or (undeclared and places.crs == DEGREES and DEGREES):
            call += ["--crs", crs]
        family = (
            _family(self._table[response]) if formula.split("~")[0].strip(" `") == response else []
        )
        return [line("variogram", *call), line("fit", *call, *family, *report)]

    def _is_trial(self) -> bool:
        names = {re.sub(r"[\W_]", "", str(name).lower()) for name in self._table}
        has = {part for part, usual in USUAL.items() if names & set(usual.split())}
        return "genotype" in has and bool(has & {"rep", "block", "row"})


def _family(values: pd.Series) -> list[str]:
    """Return the options for presences, and for whole numbers that start at zero."""
    known = values.dropna()
    if known.dtype.kind not in "fiu" or (known % 1).any() or known.min() != 0:
        return []
    return ["--model", "glmm", "--family", "binomial" if known.max() == 1 else "negative_binomial"]


def _column(name: str, values: pd.Series) -> dict[str, object]:
    known, kind = values.dropna(), values.dtype.kind
    if known.empty:
        kind, shown = "empty", ""
    elif values.dtype.name == "geometry":
        kind, shown, known = "geometry", ", ".join(known.geom_type.unique()), known.to_wkb()
    elif kind in "fiu":
        kind = _NUMBERS[int(not (known % 1).any())]
        spell = ("{:.7g}" if kind == "number" else "{:.12g}").format
        shown = f"{spell(known.min())} to {spell(known.max())}, median {spell(known.median())}"
    elif kind == "M":
        kind, shown = "date", f"{known.min():%Y-%m-%d} to {known.max():%Y-%m-%d}"
    else:
        kind, known = "true or false" if kind == "b" else "label", known.astype(str)
        shown = listing(
            (text if len(text) < 25 else f"{text[:21]}..." for text in known.unique()), 3
        )
    counts = {"missing": len(values) - len(known), "distinct": known.nunique()}
    return {"column": name, "kind": kind, **counts, "values": shown}
