"""Prediction onto a raster, window by window."""

import itertools
import os
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import joblib
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Array
from spatreg.data.bands import CACHE_BYTES
from spatreg.data.output import whole_file
from spatreg.data.rasters import Stack, write_window
from spatreg.errors import InputError, check_level, require
from spatreg.models.base import Model, in_parts, schema_of
from spatreg.parallel import WarningLog, map_folds, with_progress

_LAYERS = ("prediction", "se", "lower", "upper")


def predict_raster(
    model: Model,
    source: object,
    destination: str | os.PathLike[str],
    level: float = 0.95,
    *,
    bands: Sequence[str] | None = None,
    kind: str = "observation",
    quantile: str = "t",
    n_jobs: int | None = None,
    progress: bool = False,
) -> Path:
    """Predict every cell of a raster, and write the result as a GeoTIFF.

    Needs the extra ``raster``. The file appears whole or not at all, and keeps the source's CRS,
    transform and nodata. A cell that is nodata in a band that the model reads stays nodata.

    Parameters
    ----------
    model : fitted model
    source : path, open dataset, list of them, or dict
        The covariates, on one grid. A band is known by its description, or a lone one by the name
        of its file. A dict maps each name to a file, to ``(file, band number)``, or to a constant
        such as a date. Coordinates are the centres of the cells, reprojected as needed.
    destination : path
    level : float, default 0.95
    bands : sequence of str, optional
        Names for all the bands of `source`, in order.
    kind, quantile : str
        As for `predict_interval`.
    n_jobs : int, optional
        Windows to predict at once, through joblib. This process does all reading and writing.
    progress : bool, default False

    Returns
    -------
    Path
        The file, with the bands ``prediction, se, lower, upper`` for each response.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import rasterio
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.OLS("log(zinc) ~ sqrt(dist)").fit(soil)
    >>> grid = {"width": 2, "height": 1, "transform": rasterio.Affine(40, 0, 0, 0, -40, 0)}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     source = f"{folder}/dist.tif"
    ...     with rasterio.open(source, "w", count=1, dtype="float64", **grid) as file:
    ...         file.write(np.array([[0.0, 0.5]]), 1)
    ...     with rasterio.open(sr.predict_raster(model, source, f"{folder}/zinc.tif")) as file:
    ...         prediction = file.read(1)
    >>> [round(float(cell), 2) for cell in prediction[0]]
    [6.99, 5.19]
    """
    rasterio = require("rasterio", "raster")
    check_is_fitted(model)
    check_level(level)
    schema = schema_of(model)
    prefixes = [f"{name} " for name in schema.responses] if len(schema.responses) > 1 else [""]
    work, raised = partial(_predict, model, level, kind, quantile), {}
    with ExitStack() as exits:
        exits.enter_context(rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES))
        stack = Stack(source, bands, schema, exits)
        inputs = (name for data in stack.datasets for name in data.files if os.path.exists(name))
        if os.path.exists(destination) and any(os.path.samefile(destination, n) for n in inputs):
            raise InputError(f"{os.fspath(destination)!r} is an input. Write to another file.")
        draft = exits.enter_context(whole_file(destination))
        profile = stack.profile(len(_LAYERS) * len(prefixes))
        output = exits.enter_context(rasterio.open(draft, "w", **profile))
        output.descriptions = [prefix + layer for prefix in prefixes for layer in _LAYERS]
        windows = list(stack.windows())
        pending = enumerate(with_progress(windows, progress, "window"))
        while batch := dict(itertools.islice(pending, joblib.effective_n_jobs(n_jobs))):
            masks, tables = zip(*map(stack.read, batch.values()), strict=True)
            outcomes = map_folds(work, tables, n_jobs)
            for number, valid, outcome in zip(batch, masks, outcomes, strict=True):
                if outcome.error is not None:
                    raise outcome.error
                write_window(output, batch[number], valid, outcome.value)
                raised[number] = outcome.warnings
    first = next(itertools.chain(*raised.values()), None)
    if first is not None:
        WarningLog().note(first, "In the raster, whose cells are numbered row by row: ")
    return Path(destination)


def _predict(model: Model, level: float, kind: str, quantile: str, cells: pd.DataFrame) -> Array:
    with in_parts():
        return model.predict_interval(cells, level, kind, quantile).to_numpy()
