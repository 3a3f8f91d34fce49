"""A formula's ``offset(...)``: a known part of the trend, whose coefficient is 1.

A linear model is fitted to the response less the offset, and its fit never learns of it. These
functions put it back into what the fit answers. Where the fitted scale is the log, the response
is divided by exp(offset), and every answer is multiplied by it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Array, Vector
from spatreg.data.frame import ModelFrame
from spatreg.data.schema import Schema
from spatreg.errors import warn
from spatreg.models.predictive import Predictive


def less_offset(schema: Schema, frame: ModelFrame) -> ModelFrame:
    """Return the training rows as the fit sees them."""
    if frame.offset is None or schema.needs.offset == "own":
        return frame
    _warn_of_counts(schema, frame.y)
    return replace(frame, y=_moved(schema, frame.y, -frame.offset))


def _warn_of_counts(schema: Schema, y: Array) -> None:
    """Warn of the logarithm of an effort that is added to a count, when it should multiply it."""
    offset = schema.terms.offset
    if schema.needs.offset == "identity" and schema.terms.logs_effort_of(y):
        warn(
            f"{schema.responses[0]} looks like a count, but {schema.user} only adds {offset} to "
            "it, so twice the area or effort does not give twice the count. Use GLMM.",
            arguments=["Use GLMM"],
        )


def values_with_offset(schema: Schema, frame: ModelFrame, values: Array) -> Array:
    """Put the offset into values in the response's units, with a row for each row of `frame`."""
    if frame.offset is None or schema.needs.offset == "own":
        return values
    return _moved(schema, values, frame.offset)


def with_offset(schema: Schema, frame: ModelFrame, predictive: Predictive) -> Predictive:
    """Put the offset into the predictions of the rows of `frame`."""
    if frame.offset is None or schema.needs.offset == "own":
        return predictive
    shifted = replace(predictive, location=predictive.location + frame.offset)
    if predictive.mean is None:
        return shifted
    slope = None if predictive.slope is None else _moved(schema, predictive.slope, frame.offset)
    return replace(shifted, mean=_moved(schema, predictive.mean, frame.offset), slope=slope)


def sums_with_offset(
    schema: Schema, frame: ModelFrame, matrix: csr_array, total: Callable[[csr_array], Array]
) -> Array:
    """Return the sums of `matrix` with the offset, given what takes such sums without it."""
    if frame.offset is None or schema.needs.offset == "own":
        return total(matrix)
    if schema.needs.offset == "log":
        return total(matrix.multiply(np.exp(frame.offset)).tocsr())
    return total(matrix) + (matrix @ frame.offset)[:, None] * [1, 0, 1, 1]


def training_offset(schema: Schema, frame: ModelFrame) -> Vector | float:
    """Return what the training rows lack on the fitted scale."""
    return 0.0 if frame.offset is None or schema.needs.offset == "own" else frame.offset


def typical_offset(schema: Schema) -> float:
    """Return what adjusted means lack on the fitted scale."""
    if schema.needs.offset == "own":
        return 0.0
    return schema.terms.typical_offset(schema.predictors(schema.training))


def _moved(schema: Schema, values: Array, offset: Vector) -> Array:
    return (values.T * np.exp(offset) if schema.needs.offset == "log" else values.T + offset).T
