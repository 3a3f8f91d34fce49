"""What ``spatreg variogram`` says: the bins, and the model that is fitted to them."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from spatreg._types import Axes
from spatreg.cli._types import Given
from spatreg.cli.models import parse_covariance, parse_nugget
from spatreg.cli.outputs import laid_out
from spatreg.cli.places import Places, far_rows, rows_named
from spatreg.cli.report import described
from spatreg.cov import Covariance, Spherical
from spatreg.cov._distance_family import DistanceFamily
from spatreg.cov.kernels import SameGroup
from spatreg.cov.structure import Structure
from spatreg.cov.terms import field_terms
from spatreg.data.columns import find_columns
from spatreg.data.frame import ColumnSpec
from spatreg.data.schema import Schema
from spatreg.data.special_terms import kinds_in
from spatreg.diagnostics.variogram import detrended
from spatreg.errors import InputError, check_number, counted, warn
from spatreg.models.variography import MOST_ROWS, Variography

_BAR = 30
_MEANINGS = (
    "gamma is half the mean squared difference of the pairs of rows at that distance.",
    "The nugget is the variance between rows at one spot, and the psill (partial sill) is what\n"
    "distance adds. Rows further apart than the practical range are all but unrelated.",
    "The angle of that direction is anticlockwise from east. Across it, the range is shorter by\n"
    "the factor ratio.",
)


class VariogramResults:
    """The variogram of a formula's residuals, with a model that is fitted as `Kriging` fits it.

    Attributes
    ----------
    variogram : Variogram
    table : DataFrame
        Its bins, with the model's value in ``fitted``.
    """

    def __init__(self, data: pd.DataFrame, given: Given) -> None:
        family, directions = _family(given["covariance"]), _directions(given["directions"])
        if given["tolerance"] is not None and directions is None:
            raise InputError("--tolerance is for --directions. Give both, or neither.")
        if family is None and given["nugget"]:
            raise InputError("--nugget is part of a model, and --covariance none fits none.")
        by, coords = given["by"], tuple(given["coords"]) or None
        find_columns(data, [by] * (by is not None), "--by")
        groups = {} if by is None else {SameGroup(by).key: by}
        needs = ColumnSpec(located=True, offset="own", groups=groups)
        if kinds_in(given["formula"]) - {"offset"}:
            raise InputError(
                "A variogram's formula takes plain predictors only. Write a random factor such as "
                "(1|block) as C(block), and a smooth such as s(age) as age."
            )
        schema = Schema(data, given["formula"], coords, given["crs"], needs, "A variogram")
        rows = schema.learn(data, None, "drop")
        trend = detrended(schema, rows)
        if trend.dof < 1 or trend.exact or not np.ptp(trend.y):
            raise InputError(
                f"Nothing of {schema.responses[0]} is left to vary, so it has no variogram. Name "
                "a response that varies, or fewer predictors."
            )
        _check_places(schema, by)
        nugget = parse_nugget(given["nugget"] or "auto")
        check_number("nugget", nugget or 0, 0, closed="[")
        structure = Structure(field_terms(family or Spherical(), by), nugget, rows.sites)
        bins = given["cutoff"], given["n_bins"]
        study = partial(Variography, schema, structure, rows.sites, trend, *bins, given["robust"])
        shown = study(directions, given["tolerance"])
        self._given, self._rows = given, len(rows)
        self._unit = " km" if schema.locator and schema.locator.space.geographic else ""
        self._along = ""
        self._covariance: Covariance | None = None
        if family is None:
            self.variogram = shown.empirical()
            self.table = self.variogram.table
            return
        theta, self._converged = np.zeros(0), True
        if structure.size:
            theta, self._converged = (shown if directions is None else study()).fit()
        self._covariance, self._nugget = structure.covariance(theta), structure.nugget(theta)
        self.variogram = shown.result(theta)
        self.table = self.variogram.table.assign(fitted=shown.fitted(theta))
        if any(getattr(kernel, "anisotropic", False) for kernel in structure.kernels):
            self._along = ", in the direction in which it is longest"
        else:
            curve = next(iter(self.variogram.curves.values()))
            self.variogram = replace(self.variogram, curves={"fitted": curve})
        self._check()

    def plot(self, ax: Axes) -> None:
        """Draw the bins and the curve."""
        self.variogram.plot(ax).set_xlabel("distance (km)" if self._unit else "distance")

    def text(self) -> str:
        """Lay the bins out for a terminal, each with a bar, above the model."""
        lengths = np.round(_BAR * self.table["gamma"] / (self.table["gamma"].max() or 1))
        bars = self.table.assign(**{"": ["#" * int(length) for length in lengths]})
        rows = counted(self._rows, "row")
        if self._rows > MOST_ROWS:
            rows = f"a random {MOST_ROWS:,} of {rows}"
        unit = ", with distances in km" * bool(self._unit)
        if by := self._given["by"]:
            rows += f", paired within each {by}"
        kind = "Robust variogram" if self._given["robust"] else "Variogram"
        lines = [f"{kind} of {self._given['formula']}, on {rows}{unit}", laid_out(bars)]
        lines.append(_MEANINGS[0])
        if "direction" in self.table:
            lines.append("Directions are in degrees, anticlockwise from east.")
        if (covariance := self._covariance) is not None:
            if "direction" in self.table and not self._along:
                lines.append("The fitted curve is one for all directions.")
            lines += ["", f"Fitted model:    {covariance}", f"Nugget:          {self._nugget:.5g}"]
            lines += [
                f"Practical range: {covariance.practical_range:.5g}{self._unit}{self._along}",
                *_MEANINGS[1 : 3 if self._along else 2],
            ]
        return "\n".join(lines)

    def content(self) -> dict[str, object]:
        """Return everything for JSON."""
        facts: dict[str, object] = {"formula": self._given["formula"], "rows": self._rows}
        if (covariance := self._covariance) is not None:
            facts |= {"covariance": described(covariance), "nugget": self._nugget}
            facts |= {"practical_range": covariance.practical_range, "converged": self._converged}
        return facts | {"variogram": self.table}

    def _check(self) -> None:
        assert self._covariance is not None
        distances, reach = self.table["distance"], self._covariance.practical_range
        if not self._converged:
            warn("The model's fit did not converge. Try another --covariance, or fix --nugget.")
        if (self._covariance.psill or 0) <= 0.01 * self._nugget or reach < distances.min():
            warn(
                "The variogram is flat, so the model's range means nothing. If there is a pattern, "
                "it is finer than these bins: try a shorter --cutoff."
            )
        elif reach > 1.5 * distances.max():
            warn(
                "The variogram does not level off, so the model's psill and range are guesses. "
                "Give a longer --cutoff, or add the coordinates to the formula to fit a gradient."
            )


def _check_places(schema: Schema, by: str | None) -> None:
    """Warn of rows whose places would spoil the bins."""
    table, locator = schema.training, schema.locator
    assert locator is not None
    xy = locator.coordinates(table)
    if (far := far_rows(locator, xy)).any():
        warn(
            f"The coordinates of {rows_named(table.index[far])} lie far from the rest, which "
            "stretches the bins. Correct them if they are wrong, or else give --cutoff."
        )
    if by is None and (occasion := Places(locator, xy, table.index).occasion(table)):
        warn(
            f"Most places have several rows, which differ in {occasion!r}. Pairs across its values "
            f"hide the spatial pattern, so give --by {occasion!r}."
        )


def _family(text: str) -> Covariance | None:
    family = parse_covariance(text)
    if family is None:
        return None
    parts = [] if family == "auto" else [part for term in family.expand() for part in term]
    if not parts or any(not isinstance(part, DistanceFamily) or part.on for part in parts):
        raise InputError(
            "A variogram takes a family of the distance alone, such as --covariance exponential. "
            f"For {text!r}, use spatreg fit."
        )
    return family


def _directions(words: list[str]) -> int | list[float] | None:
    """Read a count, or angles. One angle alone is 0, or is written as 45.0."""
    if len(words) == 1 and words[0].isdecimal() and int(words[0]):
        if int(words[0]) > 12:
            raise InputError(
                f"--directions {words[0]} would be that many directions, and 12 is the most. For "
                f"one angle, write {words[0]}.0."
            )
        return int(words[0])
    try:
        return [float(word) for word in words] or None
    except ValueError:
        raise InputError(
            "--directions takes a number, such as 4, or angles, such as 0,90."
        ) from None
