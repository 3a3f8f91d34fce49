"""From rows and terms to a fitted covariance, for every model that has one."""

from collections.abc import Sequence

import numpy as np

from spatreg._types import Matrix, Vector
from spatreg.cov._families import CovarianceLike, as_covariance
from spatreg.cov.structure import Structure
from spatreg.data.frame import ModelFrame
from spatreg.estimators.linear.checks import (
    check_estimates,
    checked_structure,
    checked_trend,
    warn_if_singular,
)
from spatreg.estimators.linear.fit import LinearFit
from spatreg.estimators.linear.terms import error_terms
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.reml import estimate
from spatreg.models.fit import State
from spatreg.solvers.choice import choose_solver
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.trend import Trend


def fit_linear(
    frame: ModelFrame,
    trend: Trend,
    structure: Structure,
    state: State | None = None,
    *,
    reml: bool = True,
    solver: str = "auto",
    neighbors: int = 30,
    progress: bool = False,
    start: Vector | None = None,
) -> LinearFit:
    """Estimate the covariance by REML or ML, unless `state` holds the estimates."""
    chosen = choose_solver(structure, frame.sites, solver, neighbors)
    if state:
        theta, converged = structure.theta(state["theta"]), state["converged"]
    else:
        theta, converged = estimate(chosen, trend, reml, progress, start)
        theta = structure.storable(theta)
    gls, name = (
        GLSFit(chosen, theta, trend, True),
        "vecchia" if chosen.name == "vecchia" else "exact",
    )
    return LinearFit(frame, gls, converged, reml, solver=name, neighbors=neighbors)


def check_fit(fit: LinearFit) -> None:
    """Warn where a result of a fit is in doubt."""
    check_estimates(fit.gls, fit.converged, fit.trend.exact)
    warn_if_singular(fit.gls.factor.jittered)


def fit_field(
    frame: ModelFrame,
    x: Matrix,
    y: Vector,
    covariance: CovarianceLike,
    nugget: float | None,
    state: State | None = None,
) -> LinearFit:
    """Fit a spatial linear model that serves another: for its errors, or to krige its residuals."""
    structure = checked_structure(error_terms(as_covariance(covariance)), nugget, frame)
    names: Sequence[str] = [str(column) for column in range(x.shape[1])]
    with blas_threads(len(frame)):
        own = ModelFrame(x, frame.sites, frame.positions, frame.index, y)
        fit = fit_linear(own, checked_trend(x, y, names, structure.size), structure, state)
        check_fit(fit)
    return fit


def with_intercept(x: Matrix) -> Matrix:
    """Put a column of ones before a matrix."""
    return np.column_stack([np.ones(len(x)), x])
