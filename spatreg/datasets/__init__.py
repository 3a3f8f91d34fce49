"""Bundled public data sets, each with its credit and terms."""

import tomllib
from importlib.resources import files
from typing import Any

import pandas as pd

from spatreg.errors import InputError, suggestion

__all__ = ["credit", "load", "names"]


def names() -> list[str]:
    """Return the names of the bundled data sets.

    Examples
    --------
    >>> import spatreg as sr
    >>> "meuse" in sr.datasets.names()
    True
    """
    return list(_catalogue())


def credit(name: str) -> str:
    """Return what a data set holds, where it comes from, and its terms.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    str

    Examples
    --------
    >>> import spatreg as sr
    >>> "Source:" in sr.datasets.credit("meuse")
    True
    """
    entry = _entry(name)
    return f"{entry['about']} Source: {entry['source']} Terms: {entry['terms']}"


def load(name: str, *, geometry: bool = False) -> pd.DataFrame:
    """Return a fresh copy of a bundled data set.

    Parameters
    ----------
    name : {"meuse", "meuse_grid", "wheat2", "moscow", "ozone", "columbus", "clustered", "counts"}
    geometry : bool, default False
        Whether to return a GeoDataFrame of points, with its crs where that is known.

    Returns
    -------
    DataFrame
        Factors are text. ``attrs`` holds the ``credit``, the ``coords`` and the ``crs``.

    Examples
    --------
    >>> import spatreg as sr
    >>> meuse = sr.datasets.load("meuse")
    >>> len(meuse), meuse.attrs["coords"]
    (155, ('x', 'y'))
    """
    entry = _entry(name)
    with files(__name__).joinpath(f"{name}.csv").open(encoding="utf-8") as file:
        text = dict.fromkeys(entry.get("factors", ()), str)
        table = pd.read_csv(file, dtype=text, parse_dates=entry.get("dates"))
    coords, crs = tuple(entry["coords"]), entry.get("crs")
    if geometry:
        import geopandas

        points = geopandas.points_from_xy(*(table[axis] for axis in coords))
        table = geopandas.GeoDataFrame(table, geometry=points, crs=crs)
    table.attrs.update(credit=credit(name), coords=coords, crs=crs)
    return table


def _catalogue() -> dict[str, Any]:
    return tomllib.loads(files(__name__).joinpath("CREDITS.toml").read_text(encoding="utf-8"))


def _entry(name: str) -> dict[str, Any]:
    catalogue = _catalogue()
    if not isinstance(name, str) or name not in catalogue:
        raise InputError(f"There is no data set {name!r}. {suggestion(name, catalogue)}")
    return catalogue[name]
