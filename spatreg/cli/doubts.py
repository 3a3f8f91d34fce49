"""Likely slips in the plots of an inventory, and results that cannot be, which get a warning."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spatreg._types import Array
from spatreg.data.columns import named_rows
from spatreg.data.schema import Schema
from spatreg.errors import InputError, counted, require, warn
from spatreg.models.base import Model, offers

_PER = re.compile(r"(?:/ ?|(?<![a-z])per[ _])(ha|hectare|ac|acre|plot|k?m[2²])(?![a-z])", re.I)
_UNITS = {"hectare": "ha", "ac": "acre", "m²": "m2", "km²": "km2"}
#: A plot is named if it is missed by so many standard errors, which skew alone seldom gives.
_GROSS = 6


def warn_of_plots(model: Model, per: str, radius: float | None) -> None:
    """Point out a heading with another unit, plots that were measured twice, and odd values."""
    schema = model._schema
    _warn_of_unit(schema.responses[0], per)
    _warn_of_remeasured(schema, radius or 0.0)
    observed = _observed(schema)
    codes = np.unique(observed[below := observed < 0])
    if len(codes) == 1 and not codes[0] % 1 and below.mean() < 0.5:
        code = f"{codes[0]:g}"
        warn(
            f"{schema.responses[0]!r} is {code} in {named_rows(schema.training.index, below)}, and "
            f"nowhere else below zero. If that marks a plot without a value, say --missing {code}."
        )
    elif offers(model, "holdout"):
        with suppress(InputError):
            odd = model.outliers()
            if (gross := (odd["t"].abs() > _GROSS).to_numpy()).any():
                warn(
                    f"{schema.responses[0]!r} lies far from what the other plots suggest in "
                    f"{named_rows(odd.index, gross)}. Check for a slip or a code, which would "
                    "distort the totals. If the value is true, keep it."
                )


def warn_of_negatives(schema: Schema, values: Array, noun: str) -> None:
    """Warn of results below zero, if the response never is."""
    _warn_of_count(schema, int(np.count_nonzero(values < 0)), noun)


def warn_of_negative_cells(schema: Schema, path: str) -> None:
    """Warn likewise of the predictions in a raster that was written."""
    with require("rasterio", "raster").open(path) as file:
        strips = (file.read(1, window=window, masked=True) for _, window in file.block_windows(1))
        _warn_of_count(schema, sum(int((s.filled(0) < 0).sum()) for s in strips), "cell")


def _warn_of_count(schema: Schema, count: int, noun: str) -> None:
    if count and len(observed := _observed(schema)) and (observed >= 0).all():
        cure = "--model slm with --transform sqrt"
        if not (observed % 1).any():
            glmm = "--model glmm"
            cure = f"{glmm} --family binomial" if observed.max() == 1 else f"{cure}, or {glmm},"
        warn(
            f"The model gives a value below zero for {counted(count, noun)}, though no row of the "
            f"data has one. {cure} avoids that."
        )


def _observed(schema: Schema) -> Array:
    """Return the response of the training rows, or nothing if it is no plain column."""
    column = schema.training.get(schema.responses[0].strip("`"), pd.Series(dtype=float))
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


def _warn_of_unit(response: str, per: str) -> None:
    if (found := _PER.search(response)) is None:
        return
    if (unit := _UNITS.get(found[1].lower(), found[1].lower())) != per:
        cure = "Divide it by the plot's area first" if unit == "plot" else f"Give --per {unit}"
        warn(
            f"The heading {response!r} says per {unit}, but the totals take it for an amount per "
            f"{per}. {cure}."
        )


def _warn_of_remeasured(schema: Schema, radius: float) -> None:
    """Warn of plots whose centres lie within one radius, as those of two visits do."""
    if (locator := schema.locator) is None:
        return
    points = locator.points(schema.training)
    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    reach = radius / 1000 if locator.space.geographic else radius
    shared = np.zeros(len(points), bool)
    shared[known] = KDTree(points[known]).query(points[known], 2)[0][:, 1] <= reach
    if shared.any():
        warn(
            f"Some plots share a place, in {named_rows(schema.training.index, shared)}, and each "
            "row counts as a plot of its own. If a plot was measured twice, keep one row: two "
            "visits agree better than two plots do, which misleads the model about the noise."
        )
