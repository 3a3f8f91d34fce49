"""Where the rows of a file lie, as far as its columns tell."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from spatreg._types import Array, Mask
from spatreg.cli._types import Given
from spatreg.data.columns import number_block
from spatreg.data.locations import LATITUDE, LONGITUDE, Locator, geometry_of
from spatreg.errors import counted, listing

DEGREES = "EPSG:4326"
_AXIS = r"(.*[\W_]|utm|coord|pos)?({})(coord\w*|utm|[\W_].*)?"
_PLANAR = [
    tuple(re.compile(_AXIS.format(names), re.IGNORECASE) for names in pair)
    for pair in [("x", "y"), ("east|easting", "north|northing")]
]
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
    """

    locator: Locator
    xy: Array
    lines: pd.Index
    guessed: bool
    crs: str | None
    system: str

    @classmethod
    def find(cls, table: pd.DataFrame, given: Given) -> Self | None:
        """Return the places of the rows; None if nothing looks like coordinates."""
        coords, crs, geometry = tuple(given["coords"]) or None, given["crs"], geometry_of(table)
        guessed = coords is None and geometry is None
        if guessed and (coords := _by_name(table)) is None:
            return None
        system = ""
        if coords is not None and crs is None and geometry is None and set(coords) <= set(table):
            crs, system = _likely_system(coords, number_block(table, coords))
        locator = Locator.learn(table, coords, crs, "describe")
        xy = locator.coordinates(table)
        if not system and (known := locator.space.crs) is not None:
            crs = ":".join(known.to_authority() or ()) or known.name
            system = f"{known.name} ({crs})" if crs != known.name else crs
        elif not system:
            crs, system = _likely_system(locator.names, xy)
        return cls(locator, xy, table.index, guessed, crs, system)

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

    def facts(self) -> dict[str, str]:
        """Describe the places in words."""
        names, (low, high), repeated = self.locator.names, self.locator.bounds, self.repeated
        source = "the file's geometry" if self.locator.columns is None else ", ".join(names)
        spans = zip(names, low, high, strict=True)
        facts = {
            "Coordinates": source + " (found by their names)" * self.guessed,
            "Extent": "; ".join(f"{name} from {a:.8g} to {b:.8g}" for name, a, b in spans),
            "Reference system": self.system,
            "Repeated sites": "none",
        }
        if repeated:
            facts["Repeated sites"] = (
                f"{counted(sum(map(len, repeated)), 'row')} share "
                f"{counted(len(repeated), 'site')}, as rows {listing(repeated[0])} do"
            )
        for name, rows in {"No location": ~self.known, "Far from the rest": self._far()}.items():
            if rows.any():
                facts[name] = f"{counted(int(rows.sum()), 'row')}: {listing(self.lines[rows])}"
        return facts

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

    def _far(self) -> Mask:
        """Mark rows that lie ten times the extent of the bulk away, as after a slip of the pen."""
        xy = self.locator.unwrapped(self.xy)
        low, high = np.quantile(xy[self.known], [0.1, 0.9], axis=0)
        extent = (high - low).max() or np.inf
        return np.maximum(low - xy, xy - high).max(axis=1) > 10 * extent


def _by_name(table: pd.DataFrame) -> tuple[str, ...] | None:
    """Return the first pair of numeric columns with the names of coordinates."""
    numeric = [n for n in table if table[n].dtype.kind in "fiu" and table[n].notna().any()]
    for pair in (*_PLANAR, (LONGITUDE, LATITUDE), _LAYOUT):
        found = [
            sorted((n for n in numeric if axis.fullmatch(n.strip())), key=len) for axis in pair
        ]
        if all(found) and found[0][0] != found[1][0]:
            return found[0][0], found[1][0]
    return None


def _likely_system(names: tuple[str, ...], xy: Array) -> tuple[str | None, str]:
    """Guess the reference system. Only names make degrees sure enough to be acted on."""
    xy = xy[~np.isnan(xy).any(axis=1)]
    if xy.shape[1] != 2 or not len(xy):
        return None, "none is declared"
    (x, y), in_range = np.median(xy, axis=0), (np.abs(xy) <= (360, 90)).all()
    if in_range and LONGITUDE.fullmatch(names[0]) and LATITUDE.fullmatch(names[1]):
        return DEGREES, f"likely longitude and latitude in degrees ({DEGREES})"
    if in_range and (xy % 1).any() and np.ptp(xy, axis=0).max() < np.abs([x, y]).max() / 3:
        return None, f"perhaps degrees; if so, give --crs {DEGREES}, with the longitude first"
    if 1.6e5 < x < 8.4e5 and 1e6 < y < 1e7:
        return None, "likely metres in a UTM zone, which the numbers do not tell; --crs declares it"
    if max(abs(x), abs(y)) > 1e4:
        return None, "likely a projected system, such as a national grid; --crs declares it"
    return None, "likely a local grid, which needs no --crs"
