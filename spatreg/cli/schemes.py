"""Cross-validation schemes by the names that the command gives them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import spatreg as sr
from spatreg.cli._types import Given
from spatreg.errors import InputError, suggestion

if TYPE_CHECKING:
    import pandas as pd
    from sklearn.model_selection import BaseCrossValidator

SCHEMES = ("knndm", "nndm", "block", "random", "lolo", "loo")
_TAKEN_BY = {
    "n_splits": ("knndm", "block", "random", "lolo"),
    "block_size": ("block",),
    "location": ("lolo",),
}


def build_schemes(table: pd.DataFrame, given: Given) -> dict[str, BaseCrossValidator | str]:
    """Return a splitter for each name in ``--cv``."""
    default = "lolo" if given["location"] else "block"
    default = "knndm" if given["target"] and not given["block_size"] else default
    names = [n.lower() if n.lower() in SCHEMES else n for n in given["cv"] or [default]]
    schemes = {name: _splitter(name, table, given) for name in names}
    for option, takers in _TAKEN_BY.items():
        if given[option] is not None and not set(names) & set(takers):
            raise InputError(
                f"--{option.replace('_', '-')} is for --cv {', '.join(takers)}, and has no effect "
                f"on {', '.join(names)}."
            )
    if given["radius"] is None:
        return schemes
    return {name: sr.DeadZone(cv, _radius(given["radius"])) for name, cv in schemes.items()}


def _splitter(name: str, table: pd.DataFrame, given: Given) -> BaseCrossValidator | str:
    if name in ("knndm", "nndm") and given["target"] is None:
        raise InputError(
            f"--cv {name} needs to know where the map will be made. Give --target with its grid, "
            "outline or raster, or use --cv block."
        )
    drawn = {"random_state": given["seed"]}
    if given["n_splits"] is not None:
        drawn["n_splits"] = given["n_splits"]
    match name:
        case "knndm":
            return sr.KNNDM(**drawn)
        case "block" if given["block_size"] is not None:
            return sr.BlockKFold(method="grid", size=given["block_size"], **drawn)
        case "block":
            return sr.BlockKFold(**drawn)
        case "random":
            return sr.RandomKFold(**drawn, order_by=())  # By site, as cv="random" draws them.
        case "lolo":
            return sr.LeaveLocationOut(location=given["location"], **drawn)
        case "loo" | "nndm":
            return name
    return _from_column(name, table)


def _from_column(name: str, table: pd.DataFrame) -> BaseCrossValidator:
    """Return a fold for each value of a column. A row with none is never tested."""
    from sklearn.model_selection import PredefinedSplit

    if name not in table.columns:
        offer = suggestion(name, [*SCHEMES, *table.columns])
        offer = offer if offer.endswith("?") else f"Choose from {', '.join(SCHEMES)}."
        raise InputError(f"--cv {name!r} is no kind of folds and no column. {offer}")
    if table[name].nunique() < 2:
        raise InputError(f"Column {name!r} holds fewer than two folds. Name another with --cv.")
    return PredefinedSplit(table[name].factorize(sort=True)[0])


def _radius(word: str) -> float | str:
    try:
        return word if word == "match" else float(word)
    except ValueError as error:
        raise InputError(f"--radius must be a length or 'match', not {word!r}.") from error
