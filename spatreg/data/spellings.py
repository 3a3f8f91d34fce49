"""Other ways to write one value: a level as text or as a number, an angle in minutes."""

import datetime
import numbers
import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from spatreg.errors import InputError, listing

_NUMBER = r"\d+(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW+\-−])?\s*(?P<degrees>{_NUMBER})\s*(?P<mark>[°º˚]|\s(?=\s*\d))?\s*"
    rf"(?:(?<![\d.,])(?P<minutes>{_NUMBER})\s*['′’]?\s*"
    rf"(?:(?<![\d.,])(?P<seconds>{_NUMBER})\s*(?:[\"″”]|['′’]{{2}})?)?)?\s*(?P<after>[NSEW])?",
    re.IGNORECASE,
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def same_levels(
    values: Iterable[Hashable], levels: Sequence[Hashable], name: Hashable
) -> list[int]:
    """Return for each value the position of the level that it spells in another type, or -1.

    Two texts never match, since "1.1" and "1.10" may well be two plots.
    """
    places: dict[Hashable, list[int]] = {}
    for place, level in enumerate(levels):
        places.setdefault(_meaning(level), []).append(place)
    found = []
    for value in values:
        alike = places.get(_meaning(value), [])
        alike = [p for p in alike if not (isinstance(value, str) and isinstance(levels[p], str))]
        if len(alike) > 1:
            raise InputError(
                f"Column {name!r} has {value}, which may be any of the levels "
                f"{listing(levels[p] for p in alike)}. Read that column as text."
            )
        found.append(alike[0] if alike else -1)
    return found


def without_twins(levels: Sequence[Hashable]) -> list[Hashable]:
    """Drop each text that only repeats a number among the levels, as "4" does 4."""
    spelt = {str(level).removesuffix(".0") for level in levels if not isinstance(level, str)}
    return [level for level in levels if level not in spelt]


def _meaning(value: Hashable) -> Hashable:
    if isinstance(value, datetime.date):
        return pd.Timestamp(value)
    if not isinstance(value, str):
        return value
    text = value.strip()
    if text.casefold() in ("true", "false"):
        return text.casefold() == "true"
    for read in (pd.Timestamp,) if _ISO_DATE.match(text) else (int, float):
        try:
            return value if "_" in text else read(text)
        except ValueError:
            continue
    return value


def decimal_degrees(cells: pd.Series) -> pd.Series | None:
    """Read angles such as 5°44'10.5"E, negative for south and west; None for any other column."""
    present = cells.dropna()
    angles = [_angle(cell) for cell in present.iloc[:50]]
    if sum(angle is not None for angle in angles) <= len(angles) / 2:
        return None

    def read(cell: object) -> float:
        if (angle := _angle(cell)) is not None:
            return angle
        if isinstance(cell, numbers.Real) or re.fullmatch(r"\s*-?\d+(\.\d+)?\s*", str(cell)):
            return float(str(cell))
        raise InputError(
            f"Column {cells.name!r} holds angles, but {cell!r} is none. Write it as "
            "5°44'10.5\"E, with minutes and seconds below 60, or in decimal degrees."
        )

    values = np.full(len(cells), np.nan)
    values[cells.notna().to_numpy()] = [read(cell) for cell in present]
    return pd.Series(values, cells.index, name=cells.name)


def _angle(cell: object) -> float | None:
    """Return one angle. Labels such as "N1", "12E" and "20°" are none."""
    found = _ANGLE.fullmatch(cell.strip()) if isinstance(cell, str) else None
    if found is None or (found["before"] and found["after"]):
        return None
    side = (found["before"] or found["after"] or "+").upper()
    marked, lettered = bool((found["mark"] or "").strip()), side.isalpha()
    parts = [found[part] for part in ("degrees", "minutes", "seconds") if found[part]]
    precise = len(parts) == 3 or bool(re.search(r"[.,]\d{3}", parts[-1]))
    if not ((marked and (lettered or len(parts) > 1)) or (precise and (lettered or marked))):
        return None
    degrees, *rest = (float(part.replace(",", ".")) for part in parts)
    if any(part > 60 for part in rest) or degrees > (90 if side in "NS" else 360):
        return None
    size = degrees + sum(part / 60**power for power, part in enumerate(rest, 1))
    return -size if side in "SW-−" else size
