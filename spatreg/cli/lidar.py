"""Rasters on the command line, and their values at the plots of FILE."""

import os
import re
from collections.abc import Collection, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import spatreg as sr
from spatreg.cli import inputs
from spatreg.cli._types import Given
from spatreg.cli.console import tell
from spatreg.data.bands import Bands
from spatreg.data.files.reader import is_tiff, local_file
from spatreg.data.formula import names_in
from spatreg.data.locations import Locator, geometry_of, parse_crs
from spatreg.data.rasters import crs_of
from spatreg.errors import InputError, listing, suggestion, warn
from spatreg.parallel import attempt

Rasters = list[Path] | dict[str, Path]
#: A dot in a formula stands for every column.
_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")
_MOST_CLASSES = 12
_METRES = ("easting (m)", "northing (m)")


def sources(words: Iterable[str]) -> dict[str, str]:
    """Read NAME=FILE. A word that names no predictor is its own name."""
    found: dict[str, str] = {}
    for word in words:
        name, _, path = word.partition("=")
        found |= {name: path} if path and not os.path.exists(word) else {word: word}
    return found


def rasters_of(files: dict[str, str]) -> Rasters | None:
    """Return the files as the library takes them, or None unless all are GeoTIFFs."""
    paths = {name: local_file(inputs.file_and_part(path)[0]) for name, path in files.items()}
    if not all(map(is_tiff, paths.values())):
        return None
    if all(name == path for name, path in files.items()):
        return list(paths.values())
    return {(path.stem if name == files[name] else name): path for name, path in paths.items()}


def with_constants(raster: Rasters, given: Given) -> tuple[Rasters, Given]:
    """Add those of --constant to the bands, which then carry their names themselves."""
    if not given["constants"]:
        return raster, given
    return bands_of(raster, given) | given["constants"], {**given, "bands": []}


def bands_of(raster: Rasters, given: Given) -> dict[str, tuple[str, int]]:
    """Return the file and the number of each band, under its name."""
    with ExitStack() as exits:
        found = Bands(raster, given["bands"] or None, exits).found
        return {band.name: (band.dataset.name, band.number) for band in found}


def read_plots(raster: Rasters, given: Given) -> pd.DataFrame:
    """Read FILE, and take from the rasters the bands that the model needs and FILE lacks."""
    bands = bands_of(raster, given)
    plots = inputs.read_data({**given, "text": [n for n in given["text"] if n not in bands]}).table
    wanted = inputs.names(given, plots.reindex(columns=plots.columns.union(list(bands))))
    plots = inputs.respelt(plots, [name for name in bands if name in wanted])
    wanted = list(bands) if _DOT.search(given["formula"]) else wanted
    lacking = [name for name in bands if name in wanted and name not in plots.columns]
    _check_predictors(plots, bands, given)
    classes = {*given["text"], *inputs.groups(given)}
    classes |= {
        name for name in bands if re.search(rf"\bC\(`?{re.escape(name)}`? *[,)]", given["formula"])
    }
    place = {"coords": tuple(given["coords"][:2]) or None, "crs": given["crs"]}
    for codes, radius in [(False, given["plot_radius"]), (True, None)]:  # Codes have no mean.
        if chosen := {name: bands[name] for name in lacking if (name in classes) == codes}:
            plots = sr.extract(plots, chosen, **place, radius=radius)
    for name in (name for name in given["text"] if name in bands and name in plots.columns):
        plots[name] = plots[name].astype("category")
    if len(plots) and (blank := [name for name in lacking if plots[name].isna().all()]):
        raise InputError(
            f"No plot lies where the raster has data for {listing(blank)}. Check that --coords has "
            "east before north, and that --crs is the plots' system: for GPS degrees, EPSG:4326."
        )
    if lacking:
        tell(f"Read {listing(lacking, 9)} from the raster at the plots")
    for name in (name for name in bands if name in wanted and name not in classes):
        if name in lacking:
            _warn_of_classes(plots[name])
        elif plots[name].dtype.kind in "fiu":
            others, band = plots.drop(columns=name), {name: bands[name]}
            read = attempt(partial(sr.extract, others, band, **place, radius=given["plot_radius"]))
            if read.error is None:
                _warn_of_other_measure(plots[name], read.value[name])
    return plots


def _warn_of_classes(values: pd.Series) -> None:
    """Warn of a band that is fitted as a number, and has only a few whole ones."""
    whole = values[values % 1 == 0]
    codes = sorted(whole.astype(int).unique().tolist())
    if len(whole) > len(values) / 2 and 2 < len(codes) <= min(_MOST_CLASSES, len(whole) / 5):
        warn(
            f"The band {values.name!r} holds only {listing(codes, _MOST_CLASSES)}, and is fitted "
            f"as a measurement. If those are the codes of classes, give --factors {values.name!r}."
        )


def _warn_of_other_measure(own: pd.Series, band: pd.Series) -> None:
    """Warn if a column of FILE, to which the model is fitted, is not what the band holds."""
    gaps, spread = (own - band).dropna(), own.std()
    if len(gaps) > 2 and (abs(gaps.mean()) > spread / 4 or gaps.std() > spread * 3 / 4):
        warn(
            f"The model is fitted to the file's column {own.name!r}, but predicts from the band of "
            f"that name, which differs from it at the plots by {gaps.abs().mean():.3g} on average. "
            "If they are different measurements, the results are biased. Rename the column, and "
            "the band is read at the plots."
        )


def _check_predictors(plots: pd.DataFrame, bands: Collection[str], given: Given) -> None:
    """Refuse a predictor that neither FILE nor a band has, and say what the bands are called."""
    known, right = [*map(str, plots.columns), *bands], given["formula"].rpartition("~")[2]
    if any(name in right for name in known if not name.isidentifier() and f"`{name}`" not in right):
        return  # The model's own message says to put that name in backticks.
    folded = {name.casefold() for name in known}
    for name in (name for name in names_in(right, known) if name.casefold() not in folded):
        raise InputError(
            f"The formula names {name!r}, but no column of the plots and no band of the raster has "
            f"that name. {suggestion(name, [*bands, *plots.columns])} To name a raster yourself, "
            f"give it as {name}=FILE."
        )


def in_metres(plots: pd.DataFrame, raster: Rasters, given: Given) -> tuple[pd.DataFrame, Given]:
    """Return plots that are in degrees in the raster's metres, and the options to match.

    The cells then lie on a regular grid, over which the error of a total is far quicker to find.
    Plots stay as they are if the user's formula or covariance may speak of the degrees.
    """
    import geopandas

    with ExitStack() as exits:
        crs = crs_of(Bands(raster, given["bands"] or None, exits).found[0].dataset)
    coords, geometry = given["coords"], geometry_of(plots)
    own = parse_crs(given["crs"]) if geometry is None else geometry.crs
    metric = crs is not None and crs.is_projected and crs.axis_info[0].unit_name == "metre"
    if crs is None or not metric or own is None or not own.is_geographic:
        return plots, given
    named = names_in(given["formula"], list(plots.columns))
    if "(" in (given["covariance"] or "") or {*named} & {*coords} or _DOT.search(given["formula"]):
        return plots, given
    if geometry is not None and not coords:
        return plots.to_crs(crs), {**given, "crs": None}
    if geometry is not None or len(coords) != 2 or {*_METRES} & {*plots.columns}:
        return plots, given
    xy = Locator.learn(plots, tuple(coords), own, "inventory").coordinates(plots)
    points = geopandas.points_from_xy(*xy.T, crs=own).to_crs(crs)
    xy = np.where(np.isnan(xy).any(axis=1, keepdims=True), np.nan, np.c_[points.x, points.y])
    moved = plots.assign(**dict(zip(_METRES, xy.T, strict=True)))
    return moved, {**given, "coords": list(_METRES), "crs": crs.to_string()}
