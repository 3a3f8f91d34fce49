"""A spatial linear model that serves another model: for its errors, or to krige its residuals."""

from typing import Any

import numpy as np

from spatreg._types import Array
from spatreg.cov import Covariance
from spatreg.cov._families import as_covariance
from spatreg.data.schema import ModelFrame
from spatreg.estimators.linear import checked_trend
from spatreg.estimators.terms import (
    check_estimates,
    checked_structure,
    error_terms,
    warn_if_singular,
)
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.reml import estimate
from spatreg.solvers.choice import choose_solver
from spatreg.solvers.linalg import blas_threads


def with_intercept(x: Array) -> Array:
    """Put a column of ones before a matrix."""
    return np.column_stack([np.ones(len(x)), x])


def fit_field(
    rows: ModelFrame, x: Array, y: Array, covariance: Any, nugget: float | None
) -> tuple[GLSFit, Covariance, bool]:
    """Fit by REML on independent columns; return the system, its covariance and its success."""
    family = as_covariance(covariance)
    structure = checked_structure(error_terms(family), nugget, rows)
    with blas_threads(len(rows)):
        trend = checked_trend(x, y, [str(column) for column in range(x.shape[1])], structure.size)
        solver = choose_solver(structure, rows.sites, y)
        theta, converged = estimate(solver, trend, True)
        gls = GLSFit(solver, theta, trend, estimated=True)
        warn_if_singular(gls.factor.jittered)
    check_estimates(gls, converged, trend.exact)
    return gls, structure.describe(family, theta), converged
