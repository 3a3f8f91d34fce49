"""Rasters on the command line, and their values at the plots of FILE."""

import os
import re
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

import spatreg as sr
from spatreg.cli import inputs
from spatreg.cli._types import Given
from spatreg.cli.console import tell
from spatreg.data.bands import Bands
from spatreg.data.files.reader import is_tiff, local_file
from spatreg.errors import listing

Rasters = list[Path] | dict[str, Path]
#: A dot in a formula stands for every column.
_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")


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
    return _bands(raster, given) | given["constants"], {**given, "bands": []}


def _bands(raster: Rasters, given: Given) -> dict[str, tuple[str, int]]:
    with ExitStack() as exits:
        found = Bands(raster, given["bands"] or None, exits).found
        return {band.name: (band.dataset.name, band.number) for band in found}


def read_plots(raster: Rasters, given: Given) -> pd.DataFrame:
    """Read FILE, and take from the rasters the bands that the model needs and FILE lacks."""
    bands = _bands(raster, given)
    plots = inputs.read_data({**given, "text": [n for n in given["text"] if n not in bands]}).table
    wanted = inputs.names(given, plots.reindex(columns=plots.columns.union(list(bands))))
    plots = inputs.respelt(plots, [name for name in bands if name in wanted])
    wanted = list(bands) if _DOT.search(given["formula"]) else wanted
    lacking = [name for name in bands if name in wanted and name not in plots.columns]
    classes = {*given["text"], *inputs.groups(given)}
    place = {"coords": tuple(given["coords"][:2]) or None, "crs": given["crs"]}
    for codes, radius in [(False, given["plot_radius"]), (True, None)]:  # Codes have no mean.
        if chosen := {name: bands[name] for name in lacking if (name in classes) == codes}:
            plots = sr.extract(plots, chosen, **place, radius=radius)
    for name in (name for name in given["text"] if name in bands and name in plots.columns):
        plots[name] = plots[name].astype("category")
    if lacking:
        tell(f"Read {listing(lacking, 9)} from the raster at the plots")
    return plots
