"""A saved model in place of a command's FILE."""

import zipfile
from contextlib import suppress
from typing import cast

import click
import pandas as pd
from click.core import ParameterSource

import spatreg as sr
from spatreg.cli._types import Given
from spatreg.data.files.reader import local_file
from spatreg.data.locations import Locator, geometry_of
from spatreg.errors import InputError
from spatreg.models.base import Model

#: These options choose the model, or say how the table of its training rows is read.
_FITTING = {"formula", "coords", "crs", "text", "model", "plot_radius"}
_FITTING |= {"sheet", "layer", "header", "footer", "fill"}


def is_meant(given: Given) -> bool:
    """Tell whether FILE is a model rather than a table."""
    file = local_file(given["file"])
    if file.suffix.lower() in (".spatreg", ".pkl", ".pickle", ".joblib"):
        return True
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
        return "model.json" in archive.namelist()
    return bool(given["trust"]) and given["formula"] is None


def opened(given: Given) -> tuple[Model, pd.DataFrame, dict[str, object]]:
    """Return the model, its training table, and the options that it settles."""
    context = click.get_current_context()
    model = sr.load(given["file"], trust=given["trust"])
    schema, table = model._schema, model._source.table
    # A model that was fitted on a geometry knows no columns of coordinates for the grid.
    fitting = _FITTING - {"coords"} if _has_geometry(model) else _FITTING
    for option in context.command.params:
        typed = context.get_parameter_source(str(option.name)) is ParameterSource.COMMANDLINE
        if typed and (option.name in fitting or getattr(option, "section", "") == "Model"):
            raise InputError(
                f"{option.opts[0]} is for fitting, and a saved model is used as it is. Leave it "
                "out, or give the table of data in place of the model."
            )
    settings: dict[str, object] = {
        "coords": list((schema.locator and schema.locator.columns) or given["coords"]),
        "random": [name for name in schema.groups.values() if isinstance(name, str)],
    }
    return model, table.loc[:, [isinstance(name, str) for name in table.columns]], settings


def located(grid: pd.DataFrame, model: Model, given: Given) -> pd.DataFrame:
    """Give the grid points from --coords, if it has no geometry and the model had one."""
    if not (_has_geometry(model) and given["coords"]) or geometry_of(grid) is not None:
        return grid
    import geopandas

    if len(given["coords"]) != 2:
        raise InputError("The model was fitted on a geometry, so --coords must name two columns.")
    crs = cast(Locator, model._schema.locator).space.crs
    xy = Locator.learn(grid, given["coords"], crs, "spatreg").coordinates(grid)
    return geopandas.GeoDataFrame(grid, geometry=geopandas.points_from_xy(*xy.T), crs=crs)


def _has_geometry(model: Model) -> bool:
    locator = model._schema.locator
    return locator is not None and locator.columns is None
