"""Dates in their common spellings. The order of day and month is never guessed."""

import re

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spatreg.data.files.numbers import cast
from spatreg.errors import InputError

_MONTHS = "january february march april may june july august september october november december"
_MONTH_OF = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_TIME = (
    r"(?:,?[ T](?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[AaPp][Mm])?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
)
_YEAR = r"(?P<year>(?:1[6-9]|2[01])\d\d)"
_ANY_YEAR = r"(?P<year>(?:1[6-9]|2[01])?\d\d)"
_NAME = rf"(?P<month>(?i:{'|'.join(_MONTH_OF)}))\.?"
_FORMS = [
    re.compile(form + _TIME, re.ASCII)
    for form in (
        rf"{_YEAR}(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        rf"(?P<one>\d\d?)(?P<mark>[-/.]) ?(?P<two>\d\d?)(?P=mark) ?{_YEAR}",
        r"(?P<one>\d\d?)(?P<mark>/)(?P<two>\d\d?)/(?P<year>\d\d)",
        r"(?P<one>\d\d)(?P<mark>\.)(?P<two>\d\d)\.(?P<year>\d\d)",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- /]{_NAME},?[- /]{_ANY_YEAR}",
        rf"(?P<day>\d\d){_NAME}{_YEAR}",
        rf"{_NAME} (?P<day>\d\d?)(?:st|nd|rd|th)?,? {_YEAR}",
    )
]
#: The groups of the form that a cell matches.
_Parts = dict[str, str]


def is_date(cell: str) -> bool:
    """Tell whether a cell is spelt like a date."""
    return _parts(cell) is not None


def iso_dates(cells: pa.ChunkedArray) -> pd.Series | None:
    """Return a column that is written as programs write dates, and None for any other."""
    dates = cast(cells, pa.timestamp("us"))
    if dates is None or not is_date(next(filter(None, cells[:64].to_pylist()), "")):
        return None
    return dates.to_pandas().copy()


def as_dates(cells: pa.ChunkedArray, name: str, dayfirst: bool | None) -> pd.Series:
    """Return a column as dates, with NaT for each cell that is none."""
    if (plain := iso_dates(cells)) is not None:
        return plain
    distinct = pc.unique(cells)
    parts = [_parts(cell or "") for cell in distinct.to_pylist()]
    if dayfirst is None:
        dayfirst = _order(parts, distinct, name)
    dates = _dates(parts, dayfirst)
    return pd.Series(dates[pc.index_in(cells, distinct).to_numpy()])


def _parts(cell: str) -> _Parts | None:
    return next((found.groupdict() for form in _FORMS if (found := form.fullmatch(cell))), None)


def _order(parts: list[_Parts | None], cells: pa.ChunkedArray, name: str) -> bool:
    """Tell whether the day comes first: by the only order that is possible, or by dots."""
    unordered = {i: part for i, part in enumerate(parts) if part and "one" in part}
    days, months = (sum(int(p[key]) > 12 for p in unordered.values()) for key in ("one", "two"))
    if days or months:
        return days >= months
    for place, part in unordered.items():
        if part["mark"] != "." and int(part["one"]) != int(part["two"]):
            raise InputError(
                f"In column {name!r}, {cells[place].as_py()!r} may have the day or the month "
                f"first. Say dayfirst=True or dayfirst=False, or keep it as text={name!r}.",
                arguments=["dayfirst=", "text="],
            )
    return True


def _dates(parts: list[_Parts | None], dayfirst: bool) -> pd.DatetimeIndex:
    zoned = any(part and part["zone"] for part in parts)
    written = [_iso(part, dayfirst) if part else None for part in parts]
    return pd.to_datetime(written, format="ISO8601", errors="coerce", utc=zoned).as_unit("us")


def _iso(part: _Parts, dayfirst: bool) -> str:
    keys = ("one", "two") if dayfirst else ("two", "one")
    day, month = (part[key] for key in (keys if "one" in part else ("day", "month")))
    year, hour = int(part["year"]), int(part["hour"] or 0)
    if year < 100:
        year += 2000 if year < 69 else 1900
    if part["half"]:
        hour = hour % 12 + 12 * (part["half"].lower() == "pm")
    time = f"{hour:02}{part['rest'] or ':00'}{(part['zone'] or '').replace('UTC', 'Z')}"
    return f"{year}-{int(_MONTH_OF.get(month.lower(), month)):02}-{int(day):02}T{time}"
