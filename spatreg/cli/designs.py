"""Designs of folds by the names that the command gives them."""

from collections.abc import Mapping
from typing import Any

import spatreg as sr
from spatreg.errors import InputError, suggestion

DESIGNS = ("knndm", "nndm", "block", "random", "lolo", "loo")
_TAKEN_BY = {
    "n_splits": ("knndm", "block", "random", "lolo"),
    "block_size": ("block",),
    "location": ("lolo",),
}


def build_designs(table: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a splitter for each name in ``--cv``."""
    default = "lolo" if given["location"] else "block"
    default = "knndm" if given["target"] and not given["block_size"] else default
    names = [n.lower() if n.lower() in DESIGNS else n for n in given["cv"] or [default]]
    designs = {name: _splitter(name, table, given) for name in names}
    for option, takers in _TAKEN_BY.items():
        if given[option] is not None and not set(names) & set(takers):
            raise InputError(
                f"--{option.replace('_', '-')} is for --cv {', '.join(takers)}, and has no effect "
                f"on {', '.join(names)}."
            )
    if given["radius"] is None:
        return designs
    return {name: sr.DeadZone(cv, _radius(given["radius"])) for name, cv in designs.items()}


def _splitter(name: str, table: Any, given: Mapping[str, Any]) -> Any:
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
            return sr.RandomKFold(**drawn)
        case "lolo":
            return sr.LeaveLocationOut(location=given["location"], **drawn)
        case "loo" | "nndm":
            return name
    return _from_column(name, table)


def _from_column(name: str, table: Any) -> Any:
    """Return a fold for each value of a column. A row with none is never tested."""
    from sklearn.model_selection import PredefinedSplit

    if name not in table.columns:
        offer = suggestion(name, [*DESIGNS, *table.columns])
        offer = offer if offer.endswith("?") else f"Choose from {', '.join(DESIGNS)}."
        raise InputError(f"--cv {name!r} is neither a design nor a column. {offer}")
    if table[name].nunique() < 2:
        raise InputError(f"Column {name!r} holds fewer than two folds. Name another with --cv.")
    return PredefinedSplit(table[name].factorize(sort=True)[0])


def _radius(word: str) -> float | str:
    try:
        return word if word == "match" else float(word)
    except ValueError as error:
        raise InputError(f"--radius must be a length or 'match', not {word!r}.") from error
