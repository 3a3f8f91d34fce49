"""The likely response of a table, and the commands that suit it."""

import keyword
import re
from dataclasses import fields

import numpy as np
import pandas as pd

from spatreg.cli._types import Given
from spatreg.cli.places import DEGREES, Places
from spatreg.cli.trial_columns import usual
from spatreg.cli.typed import joined, line, typed_options
from spatreg.data.files.options import Options
from spatreg.data.formula import names_in
from spatreg.data.locations import geometry_of
from spatreg.errors import InputError, suggestion

#: Numbers under these names say where or when a row is, and not what was measured.
_NO_RESPONSE = re.compile(
    r"(.*[\W_])?((object|plot|f)?id|no|nr|plot|stand|site|station|block|rep|row|col|column|year|day|"
    r"x|y|lon|long|lat|longitude|latitude|easting|northing)",
    re.IGNORECASE,
)
_AMOUNT = re.compile(r"yield|volume|vol\b|biomass|carbon", re.IGNORECASE)
_COUNT = re.compile(r"count(?![ry])|\(n\)|number of|anzahl", re.IGNORECASE)
_USUAL_PREDICTOR = re.compile(
    r"elev|altitude|slope|aspect|dist|cover|ndvi|^(area|n|tested|planted|trials)$", re.IGNORECASE
)
#: Fewer rows than this show no spatial pattern, and fewer times than this none in time.
FEWEST_ROWS, _FEWEST_TIMES = 10, 5
_REPORT = ("--report", "report.html")


def named_response(table: pd.DataFrame, formula: str) -> str:
    """Return the first column that the left side of a formula reads."""
    left = formula if formula in table else formula.partition("~")[0].strip()
    named = [left] if left in table else names_in(left, list(table))
    if not (found := [name for name in named if name in table]):
        raise InputError(f"There is no column {left!r}. {suggestion(left, table.columns)}")
    return found[0]


def likely_response(table: pd.DataFrame, places: Places | None) -> str | None:
    """Return the column that looks most like a measurement."""
    placing = (places and places.locator.columns) or ()
    names = [
        name
        for name, values in table.items()
        if values.dtype.kind in "fiu" and values.nunique() > 1 and not _numbers_rows(values)
        if name not in placing and not _NO_RESPONSE.fullmatch(name)
    ]

    def likeness(name: str) -> tuple[bool, ...]:
        expected = bool(_AMOUNT.search(name) or _COUNT.search(name))
        varied = table[name].nunique() > min(10, len(table) / 2)
        return expected, varied, not _USUAL_PREDICTOR.search(name)

    return max(names, key=likeness, default=None)


def commands(table: pd.DataFrame, places: Places | None, response: str, given: Given) -> list[str]:
    """Return the command lines to try next."""
    formula = given["formula"] or response
    file = [given["file"], *typed_options([field.name for field in fields(Options)])]
    if not given["formula"] and _is_trial(table):
        return [line("trial", *file, "--response", response, *_REPORT)]
    own = "~" in formula and formula != response
    left = formula.partition("~")[0].strip() if own or formula != response else term(response)
    formula = formula if own else f"{left} ~ 1"
    family = _family(table[response]) if left.strip("`") == response else []
    if places is None or places.known.sum() < FEWEST_ROWS:
        model = [*family, "--covariance", "none"] if family else ["--model", "ols"]
        return [line("fit", *file, "--formula", formula, *model, *_REPORT)]
    where, within, pattern = _where(table, places, given), [], []
    if (occasion := places.occasion(table)) is not None:
        within, values = ["--by", occasion], table[occasion]
        if values.dtype.kind in "fiuM" and values.nunique() >= _FEWEST_TIMES:
            pattern = ["--covariance", f"exponential * exponential({occasion})"]
        else:
            pattern, formula = within, formula if own else f"{left} ~ C({term(occasion)})"
    call = [*file, "--formula", formula, *where]
    return [line("variogram", *call, *within), line("fit", *call, *family, *pattern, *_REPORT)]


def term(name: str) -> str:
    """Return a column's name as a formula needs it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _where(table: pd.DataFrame, places: Places, given: Given) -> list[str]:
    words = [] if places.locator.columns is None else ["--coords", joined(places.locator.names)]
    geometry = geometry_of(table)
    guessed = places.crs == DEGREES and (geometry is None or geometry.crs is None)
    return [*words, "--crs", given["crs"] or DEGREES] if given["crs"] or guessed else words


def _numbers_rows(values: pd.Series) -> bool:
    """Tell whether a column counts the rows off: 1, 2, 3 and so on."""
    return bool((np.diff(values.to_numpy(float, na_value=np.nan)) == 1).all())


def _is_trial(table: pd.DataFrame) -> bool:
    has = {part for part in ("genotype", "rep", "block", "row") if usual(part, table.columns)}
    return "genotype" in has and len(has) > 1


def _family(values: pd.Series) -> list[str]:
    """Return the options for presences, and for counts: whole numbers from zero, or so named."""
    known = values.dropna()
    if known.dtype.kind not in "fiu" or (known % 1).any() or known.min() < 0:
        return []
    if _AMOUNT.search(name := str(values.name)) or (known.min() and not _COUNT.search(name)):
        return []
    return ["--model", "glmm", "--family", "binomial" if known.max() == 1 else "negative_binomial"]
