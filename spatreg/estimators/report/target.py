"""A report's target, in the forms that its folds, its totals and its map need."""

from contextlib import ExitStack
from typing import cast

import numpy as np
import pandas as pd

from spatreg.data.bands import Bands, Rasters
from spatreg.data.rasters import Stack, names_rasters
from spatreg.data.schema import Schema
from spatreg.errors import InputError

#: A raster with more cells than this is thinned for its picture.
_MOST_CELLS = 20_000


def for_folds(target: object) -> object:
    """Return the target, or of several aligned rasters the first."""
    if not (names_rasters(target) and isinstance(target, list | tuple | dict)):
        return target
    with ExitStack() as exits:
        return Bands(target, None, exits).datasets[0].name


def cells_or_rows(target: object, schema: Schema, bands: object) -> pd.DataFrame:
    """Return the places to map: a table's rows, or a regular choice of a raster's cells."""
    if isinstance(target, pd.DataFrame):
        return target
    if not names_rasters(target):
        raise InputError("It needs a table of places or a raster, with the predictors.")
    with ExitStack() as exits:
        stack = Stack(cast(Rasters, target), cast("list[str] | None", bands), schema, exits)
        height, width = stack.grid.shape
        step = int(np.ceil(np.sqrt(height * width / _MOST_CELLS)))
        wanted = np.arange(width)[None] % step == 0
        strips = (((row, row + 1), (0, width)) for row in range(0, height, step))
        cells = [stack.read(strip, wanted)[1] for strip in strips]
    if not (cells := [strip for strip in cells if len(strip)]):
        raise InputError("Too few cells of the raster have data.")
    return pd.concat(cells)
