"""Which column of a trial's file plays which part, from the options and from its heading."""

import re
from collections.abc import Iterable

import pandas as pd

from spatreg.cli._types import Given
from spatreg.data.files.stacked import SHEET
from spatreg.errors import InputError, listing, suggestion

#: The names by which a column is found, in small letters and without punctuation.
USUAL = {
    "response": "yield grainyield yld",
    "genotype": "gen geno genotype variety cultivar entry line hybrid clone accession",
    "site": "env environment site location loc county trial trialsite triallocation",
    "rep": "rep replicate replication",
    "block": "block blk iblock subblock incompleteblock",
    "row": "row",
    "col": "col column range",
    "treatment": "",
    "whole_plot": "",
}
_BRACKETED = re.compile(r"[(\[].*?[)\]]")
_WORD = re.compile(r"[A-Z]?[a-z]+|[^\W_a-z]+(?![a-z])")
#: Words that may follow a usual name, as in "Variety code" and "Yield t/ha".
_LABELS = {"no", "nr", "num", "number", "code", "id", "name"}
_UNITS = {"t", "dt", "q", "kg", "g", "mg", "bu", "lb", "per", "ha", "ac", "acre", "plot", "m", "2"}


def usual(part: str, columns: Iterable[str]) -> list[str]:
    """Return the columns with a usual name of this part, or else with a unit or a word after one.

    Examples
    --------
    >>> usual("response", ["Yield (t/ha)", "Yield rank"]), usual("row", ["Row no.", "Row (m)"])
    (['Yield (t/ha)'], ['Row no.'])
    """

    def stem(name: str) -> str:
        measured = part == "response"
        words = _WORD.findall(_BRACKETED.sub("", name) if measured else name)
        while words and words[-1].casefold() in (_UNITS if measured else _LABELS):
            words.pop()
        return _plain("".join(words))

    names, columns = USUAL[part].split(), list(columns)
    return [c for c in columns if _plain(c) in names] or [c for c in columns if stem(c) in names]


def parts_of(table: pd.DataFrame, given: Given) -> dict[str, str]:
    """Return the column that each option names, or else the one with a usual name."""
    columns, parts = [str(name) for name in table.columns], dict.fromkeys(USUAL, "")
    for part in (part for part in USUAL if given[part] not in (None, "none")):
        parts[part] = ":".join(_found(name, columns, part) for name in split(given[part], part))
    named = [name for part in USUAL if part != "whole_plot" for name in split(parts[part], part)]
    if twice := [name for name in dict.fromkeys(named) if named.count(name) > 1]:
        raise InputError(f"The column {listing(twice)} is named by two options. Give it one part.")
    free = [name for name in columns if name not in named]
    for part in (part for part in USUAL if given[part] is None):
        found = usual(part, free)
        if part == "site":
            sheets = [SHEET] * bool(given["sheet"] and SHEET in free)
            found = _environments(table, found or sheets, free)
        if len(found) > 1:
            raise InputError(f"The {part} could be {listing(found)}. Name one with --{part}.")
        parts[part] = found[0] if found else ""
    if lacking := [f"the {p} with --{p}" for p in ("response", "genotype") if not parts[p]]:
        raise InputError(f"Name {' and '.join(lacking)}. The columns are {listing(columns, 20)}.")
    return parts


def split(name: str, part: str) -> list[str]:
    """Return the columns of a part. Only the site may have several, as in ``location:year``."""
    return [] if not name else name.split(":") if part == "site" else [name]


def _environments(table: pd.DataFrame, places: list[str], free: list[str]) -> list[str]:
    """Return the column of environments if there is one, or else each place joined to the year."""
    if whole := [name for name in places if _plain(name).startswith("env")]:
        return whole
    year = [name for name in free if _plain(name) == "year" and table[name].nunique() > 1][:1]
    return [":".join([place, *year]) for place in places] or year


def _found(name: str, columns: list[str], part: str) -> str:
    close = [name] if name in columns else [c for c in columns if _plain(c) == _plain(name)]
    if len(close) != 1:
        option = part.replace("_", "-")
        several = all(each.strip() in columns for each in name.split(","))
        offer = "Name one column in each run." if several else suggestion(name, columns)
        raise InputError(f"--{option} {name!r} is no column. {offer}")
    return close[0]


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()
