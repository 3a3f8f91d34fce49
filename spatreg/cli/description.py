"""What ``spatreg describe`` says about a file."""

import numpy as np
import pandas as pd

from spatreg import plots
from spatreg._types import Axes
from spatreg.cli import next_steps
from spatreg.cli._types import Given
from spatreg.cli.outputs import aligned, laid_out
from spatreg.cli.places import Places, rows_named
from spatreg.errors import InputError, counted, listing
from spatreg.models.misspelt import warn_of_spellings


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
        for name in self.columns["column"][self.columns["kind"] == "label"]:
            warn_of_spellings(name, table[name].dropna().astype(str).unique())
        named = given["formula"] and next_steps.named_response(table, given["formula"])
        self._places = Places.find(table, given, named)
        self._response = named or next_steps.likely_response(table, self._places)

    def text(self) -> str:
        """Lay everything out for a terminal."""
        size = f"{counted(len(self._table), 'row')} and {counted(len(self.columns), 'column')}"
        parts = [f"{self._given['file']} has {size}.", laid_out(self.columns)]
        facts = {"Coordinates": "none were found; name them, as in --coords east,north"}
        facts = self._places.facts() if self._places else facts
        if copies := self._copies():
            facts["Copies of earlier rows"] = rows_named(copies)
        parts.append(aligned(facts))
        if self._places and (sketch := self._places.sketch()):
            parts.append(
                "\n".join(["The number of rows at each place (# is ten or more):", *sketch])
            )
        if self._places and self._places.known.sum() < next_steps.FEWEST_ROWS:
            parts.append("So few places cannot show a spatial pattern.")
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

    def _commands(self) -> list[str]:
        if self._response is None:
            return []
        return next_steps.commands(self._table, self._places, self._response, self._given)


def _column(name: str, values: pd.Series) -> dict[str, object]:
    known, kind = values.dropna(), values.dtype.kind
    if known.empty:
        kind, shown = "empty", ""
    elif values.dtype.name == "geometry":
        kind, shown, known = "geometry", ", ".join(known.geom_type.unique()), known.to_wkb()
    elif kind in "fiu":
        kind = "number" if (known % 1).any() else "whole number"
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
