"""A spatial linear model that serves another model: for its errors, or to krige its residuals."""

from typing import Any

import numpy as np

from spatreg._types import Array
from spatreg.cov import Covariance
from spatreg.cov._families import as_covariance
from spatreg.data.schema import Rows
from spatreg.models.linear import checked_trend
from spatreg.models.spatial import checked_structure, error_terms, review, warn_if_singular
from spatreg.solvers.choice import choose_solver
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.reml import estimate
from spatreg.solvers.system import System


def with_intercept(x: Array) -> Array:
    """Put a column of ones before a matrix."""
    return np.column_stack([np.ones(len(x)), x])


def fit_field(
    rows: Rows, x: Array, y: Array, covariance: Any, nugget: float | None
) -> tuple[System, Covariance, bool]:
    """Fit by REML on independent columns; return the system, its covariance and its success."""
    family = as_covariance(covariance)
    structure = checked_structure(error_terms(family), nugget, rows)
    with blas_threads(len(rows)):
        trend = checked_trend(x, y, [str(column) for column in range(x.shape[1])], structure.size)
        solver = choose_solver(structure, rows.sites, y)
        theta, converged = estimate(solver, trend, True)
        system = System(solver, theta, trend, estimated=True)
        warn_if_singular(system.factor.jittered)
    review(system, converged, trend.exact)
    return system, structure.describe(family, theta), converged
