"""A report's target, in the forms that its folds, its totals and its map need."""

from contextlib import ExitStack
from typing import cast

import pandas as pd

from spatreg.data.bands import Bands, Rasters
from spatreg.data.rasters import names_rasters, thinned_cells
from spatreg.data.schema import Schema
from spatreg.errors import InputError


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
    return thinned_cells(cast(Rasters, target), cast("list[str] | None", bands), schema)
