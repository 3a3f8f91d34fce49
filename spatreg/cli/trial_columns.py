"""Which column of a trial's file plays which part, from the options and from its heading."""

import re
from collections.abc import Iterable

import pandas as pd

from spatreg.cli._types import Given
from spatreg.data.files.stacked import SHEET
from spatreg.errors import InputError, listing, suggestion, warn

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
    """Return the columns with a usual name of this part, and then those with a unit or word after.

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
    exact = [column for column in columns if _plain(column) in names]
    return exact + [column for column in columns if stem(column) in names and column not in exact]


def parts_of(table: pd.DataFrame, given: Given) -> dict[str, list[str]]:
    """Return the column that each option names, or else the one with a usual name.

    A part may have none. Only the site may have several, as in ``location:year``.
    """
    columns, parts = [str(name) for name in table.columns], {p: list[str]() for p in USUAL}
    for part in (part for part in USUAL if given[part] not in (None, "none")):
        joined = part == "site" and given[part] not in columns
        names = given[part].split(":") if joined else [given[part]]
        parts[part] = [_found(name, columns, part) for name in names]
    named = [name for part in USUAL if part != "whole_plot" for name in parts[part]]
    if twice := [name for name in dict.fromkeys(named) if named.count(name) > 1]:
        raise InputError(f"The column {listing(twice)} is named by two options. Give it one part.")
    free = [name for name in columns if name not in named]
    for part in (part for part in USUAL if given[part] is None):
        found = usual(part, free)
        whole = [name for name in found if _plain(name).startswith("env")]
        parts[part] = _only_one(table, whole or found, part)
        if part == "site" and not whole:
            years = [name for name in free if _plain(name) == "year" and table[name].nunique() > 1]
            parts[part] = (parts[part] or [SHEET] * has_sheets(free, given)) + years[:1]
    if lacking := [f"the {p} with --{p}" for p in ("response", "genotype") if not parts[p]]:
        raise InputError(f"Name {' and '.join(lacking)}. The columns are {listing(columns, 20)}.")
    return parts


def has_sheets(columns: Iterable[str], given: Given) -> bool:
    """Tell whether one of these columns names the sheets that were joined."""
    return bool(given["sheet"]) and SHEET in columns


def warn_of_other_yields(table: pd.DataFrame, response: str) -> None:
    """Warn if the response was guessed among several columns that begin alike."""
    numeric = (
        name
        for name in table.select_dtypes("number")
        if name != response and "rank" not in _plain(name)
    )
    if others := [name for name in numeric if usual("response", _WORD.findall(name)[:2])]:
        warn(
            f"{response!r} was taken as the response, and not {listing(others)}. Name the one that "
            "you mean with --response."
        )


def _only_one(table: pd.DataFrame, found: list[str], part: str) -> list[str]:
    """Return the fullest column, if the others only give other names to the same groups of rows.

    A plain heading wins for a number, and a column that counts the rows is no rival for a label.
    """
    if is_number := part in ("response", "row", "col"):
        found = [name for name in found if _plain(name) in USUAL[part].split()] or found
    else:
        found = [name for name in found if not table[name].is_unique] or found
    if len(found) > 1:
        rows = table[found].dropna().drop_duplicates()
        if is_number or rows.empty or rows.nunique().min() < len(rows):
            raise InputError(f"The {part} could be {listing(found)}. Name one with --{part}.")
    return sorted(found, key=lambda name: -table[name].count())[:1]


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
