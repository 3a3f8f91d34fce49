"""Where the rows of a file lie, as far as its columns tell."""

import itertools
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from spatreg._types import Array, Mask
from spatreg.cli._types import Given
from spatreg.data.columns import number_block
from spatreg.data.locations import LATITUDE, LONGITUDE, Locator, geometry_of
from spatreg.errors import counted, listing

if TYPE_CHECKING:
    from pyproj import CRS

DEGREES = "EPSG:4326"
_AXIS = r"(.*[\W_]|utm|coord|pos)?({})(coord\w*|utm|[\W_].*)?"
_PLANAR = [
    tuple(re.compile(_AXIS.format(names), re.IGNORECASE) for names in pair)
    for pair in [("east|easting", "north|northing"), ("rechtswert", "hochwert")]
]
_XY = tuple(
    re.compile(rf"((utm|gps|coords?|pos|point)[\W_]?)?{a}([\W_]?(coord\w*|utm)| ?[(\[].*)?", re.I)
    for a in "xy"
)
#: These come last, since a merge of two tables also makes names such as ph_x and ph_y.
_LOOSE_XY = tuple(re.compile(_AXIS.format(a), re.IGNORECASE) for a in "xy")
_INITIALS = tuple(re.compile(rf"(utm|gps|coord)\w*?[\W_]?{a}|{a}", re.IGNORECASE) for a in "en")
#: Other words for longitude and latitude. The German ones also mean length and width.
_ON_EARTH = [
    (LONGITUDE, LATITUDE),
    tuple(
        re.compile(rf"{word}(ngrad|\W*(°|grad).*)|{other}\b.*", re.IGNORECASE)
        for word, other in [("l(ä|ae)nge", "longitud(ine)?"), ("breite", "latitud(ine)?")]
    ),
]
_FEET = re.compile(r"(^|[\W_])(ft|feet|foot|ftus)($|[\W_])", re.IGNORECASE)
#: The columns by which one place may rightly have several rows.
_OCCASION = re.compile(
    r"(.*[\W_])?(date|time|day|week|month|season|year|visit|site|env|environment|location|county|"
    r"trial|field)",
    re.IGNORECASE,
)
_LAYOUT = (re.compile("col|column|range", re.IGNORECASE), re.compile("row", re.IGNORECASE))
_WIDTH, _HEIGHT = 60, 18


@dataclass
class Places:
    """The coordinates of a table, given or guessed.

    Attributes
    ----------
    locator : Locator
    xy : ndarray of shape (n, d)
        With NaN where a row has none.
    lines : Index
        Each row's line in the file.
    guessed : bool
        Whether the columns were found by their names.
    crs : str or None
        The reference system as it is declared, or else as it seems to be.
    system : str
        The same in words.
    shapes : bool
        Whether the rows are polygons or lines, which count at their centres.
    """

    locator: Locator
    xy: Array
    lines: pd.Index
    guessed: bool = False
    crs: str | None = None
    system: str = ""
    shapes: bool = False

    @classmethod
    def find(cls, table: pd.DataFrame, given: Given, response: str | None = None) -> Self | None:
        """Return the places of the rows; None if nothing looks like coordinates."""
        coords, crs, geometry = tuple(given["coords"]) or None, given["crs"], geometry_of(table)
        guessed = coords is None and geometry is None
        if guessed and (coords := _by_name(table, response)) is None:
            return None
        system = ""
        if coords is not None and crs is None and geometry is None and set(coords) <= set(table):
            crs, system = _likely_system(coords, number_block(table, coords))
        locator = Locator.learn(table, coords, crs, "describe")
        xy = locator.coordinates(table)
        if not system and (known := locator.space.crs) is not None:
            crs, system = named_system(known)
        elif not system:
            crs, system = _likely_system(locator.names, xy)
        shapes = locator.columns is None and (geometry.dropna().geom_type != "Point").any()
        return cls(locator, xy, table.index, guessed, crs, system, bool(shapes))

    @property
    def known(self) -> Mask:
        """Whether each row has a location."""
        return ~np.isnan(self.xy.sum(axis=1))

    @property
    def repeated(self) -> list[list[int]]:
        """The lines of each site that has several rows."""
        sites = pd.DataFrame(self.xy, self.lines)[self.known]
        sites = sites[sites.duplicated(keep=False)]
        return [rows.index.tolist() for _, rows in sites.groupby(list(sites), sort=False)]

    def occasion(self, table: pd.DataFrame) -> str | None:
        """Return the date, year or site that tells rows apart, if most share their place."""
        places = pd.DataFrame(self.xy)[self.known]
        if places.duplicated(keep=False).mean() <= 0.5:
            return None
        left = {  # The share of rows that still repeat another.
            name: places.assign(on=values.to_numpy()[self.known]).duplicated().mean()
            for name, values in table.items()
            if values.dtype.kind == "M" or _OCCASION.fullmatch(name)
            if values.nunique() <= len(table) / 5
        }
        return min((name for name in left if left[name] < 0.05), key=left.__getitem__, default=None)

    def facts(self) -> dict[str, str]:
        """Describe the places in words."""
        names, (low, high), repeated = self.locator.names, self.locator.bounds, self.repeated
        own = "the centres of the file's shapes" if self.shapes else "the file's geometry"
        source = own if self.locator.columns is None else ", ".join(names)
        spans = zip(names, low, high, strict=True)
        facts = {
            "Coordinates": source + " (found by their names)" * self.guessed,
            "Extent": "; ".join(f"{name} from {a:.8g} to {b:.8g}" for name, a, b in spans),
            "Reference system": self.system,
            "Repeated places": "none",
        }
        if repeated:
            facts["Repeated places"] = (
                f"{counted(sum(map(len, repeated)), 'row')} share "
                f"{counted(len(repeated), 'place')}, as rows {listing(repeated[0])} do"
            )
        odd = {"No location": ~self.known, "Far from the rest": far_rows(self.locator, self.xy)}
        return facts | {name: rows_named(self.lines[at]) for name, at in odd.items() if at.any()}

    def sketch(self) -> list[str]:
        """Return a map in characters, each of which counts the rows in its cell."""
        xy = self.locator.unwrapped(self.xy[self.known])[:, :2]
        if xy.shape[1] < 2 or not np.ptp(xy, axis=0).any():
            return []
        across = np.cos(np.radians(xy[:, 1].mean())) if self.locator.space.geographic else 1
        xy = (xy - xy.min(axis=0)) * (2 * across, 1)  # A character is twice as high as wide.
        cells = np.round(xy / (xy.max(axis=0) / (_WIDTH - 1, _HEIGHT - 1)).max()).astype(int)
        counts = np.zeros(cells.max(axis=0) + 1, dtype=int)
        np.add.at(counts, tuple(cells.T), 1)
        marks = np.array(list(" 123456789#"))[np.minimum(counts, 10)].T[::-1]
        edge = f"+{'-' * len(counts)}+"
        return [edge, *(f"|{''.join(row)}|" for row in marks), edge]


def far_rows(locator: Locator, xy: Array) -> Mask:
    """Mark rows that lie ten times the extent of the bulk away, as after a slip of the pen."""
    xy = locator.unwrapped(xy)
    low, high = np.quantile(xy[~np.isnan(xy.sum(axis=1))], [0.1, 0.9], axis=0)
    extent = (high - low).max() or np.inf
    return np.maximum(low - xy, xy - high).max(axis=1) > 10 * extent


def rows_named(lines: Collection[int]) -> str:
    """Name rows by their lines in the file."""
    return f"row{'s' * (len(lines) > 1)} {listing(lines)}"


def named_system(crs: "CRS") -> tuple[str, str]:
    """Return a reference system's code, if it has one, and its name in words."""
    code = ":".join(crs.to_authority() or ())
    return (code, f"{crs.name} ({code})") if code else (crs.name, crs.name)


def _by_name(table: pd.DataFrame, response: str | None) -> tuple[str, ...] | None:
    """Return the first pair of numeric columns with the names of coordinates."""
    numeric = [n for n in table if table[n].dtype.kind in "fiu" and table[n].notna().any()]
    numeric = [name for name in numeric if name != response]
    for pair in (_XY, *_PLANAR, *_ON_EARTH, _LOOSE_XY, _LAYOUT, _INITIALS):
        found = [
            sorted((n for n in numeric if axis.fullmatch(n.strip())), key=len) for axis in pair
        ]
        for east, north in itertools.product(*found):
            alike = len({re.split(r"x|y", name.lower())[0] for name in (east, north)}) == 1
            if east != north and (alike or pair is not _LOOSE_XY):
                return east, north
    return None


def _likely_system(names: tuple[str, ...], xy: Array) -> tuple[str | None, str]:
    """Guess the reference system. Only names make degrees sure enough to be acted on."""
    xy = xy[~np.isnan(xy).any(axis=1)]
    if xy.shape[1] != 2 or not len(xy):
        return None, "none is declared"
    (x, y), on_earth = np.median(xy, axis=0), (np.abs(xy) <= (360, 90)).all(axis=1)
    swapped = abs(y) > 90 and (np.abs(xy) <= (90, 360)).all()
    if any(east.fullmatch(names[0]) and north.fullmatch(names[1]) for east, north in _ON_EARTH):
        if on_earth.all():
            return DEGREES, f"likely longitude and latitude in degrees ({DEGREES})"
        if swapped:
            return None, f"likely degrees, but {names[1]} passes 90: swap the two headings"
        if on_earth.mean() > 0.5:
            wrong = counted(int((~on_earth).sum()), "row")
            return None, f"likely degrees, but out of range in {wrong}: correct that first"
        return None, "not degrees, despite the names; convert degrees and minutes, or give --crs"
    if (xy % 1).any() and np.ptp(xy, axis=0).max() < np.abs([x, y]).max() / 3:
        perhaps = f"perhaps degrees; if so, give --crs {DEGREES}"
        if on_earth.all():
            return None, f"{perhaps}, with the longitude first"
        if swapped:
            return None, f"{perhaps} and --coords {names[1]},{names[0]}, the longitude first"
    if all(map(_FEET.search, names)):
        return None, "likely feet, so all lengths are in feet; --crs declares the system"
    if 1.6e5 < x < 8.4e5 and 1e6 < y < 1e7:
        return None, "likely metres in a UTM zone, which the numbers do not tell; --crs declares it"
    if max(abs(x), abs(y)) > 1e4:
        return None, "likely a projected system, such as a national grid; --crs declares it"
    return None, "likely a local grid, which needs no --crs"
