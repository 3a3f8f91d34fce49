"""How much to smooth: by REML, or to given degrees of freedom.

A penalised spline is the mixed model y = Xβ + Zu + e, in which the penalty λ‖u‖² has the weight
λ = nugget / var(u).

References
----------
Ruppert, Wand and Carroll (2003), Semiparametric Regression, chapters 3 to 5.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import svdvals
from scipy.optimize import brentq

from spatreg._types import Matrix
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.errors import InputError
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.reml import Estimate, estimate
from spatreg.solvers.choice import choose_solver
from spatreg.solvers.diagonal import Diagonal
from spatreg.solvers.solver import Solver
from spatreg.solvers.trend import Trend
from spatreg.solvers.woodbury import Woodbury

#: Where the columns fit every row, the nugget keeps this share of the variance.
_LEAST_NUGGET = 1e-12


class ScaledGLSFit(GLSFit):
    """A fit in which only the overall scale of the variances was estimated."""

    @cached_property
    def theta_covariance(self) -> Matrix:
        """That of a multiple of θ, 2θθ′ / (n − p)."""
        return 2 * np.outer(self.theta, self.theta) / self.trend.dof


def spline_solver(structure: Structure, sites: Sites) -> Solver:
    """Return the solver for random columns and a nugget.

    With fewer columns than rows, Σ nears a singular matrix as the noise vanishes. A dense
    factorisation would then need a jitter, and Woodbury's identity does not.
    """
    if 0 < sum(block.shape[1] for block in sites.blocks.values()) < len(sites):
        return Woodbury(structure, sites, Diagonal(structure.part([], noise=True)[0], sites))
    return choose_solver(structure, sites)


def smoothed_by_reml(solver: Solver, trend: Trend) -> Estimate:
    """Return the REML estimate, with a nugget above zero."""
    theta, converged = estimate(solver, trend)
    nugget = max(solver.structure.nugget(theta), _LEAST_NUGGET * trend.variance)
    return Estimate(solver.structure.with_nugget(theta, nugget), converged)


def smoothed_to(solver: Solver, trend: Trend, df: float, free: int) -> Estimate:
    """Return the variances at which one term and `free` fixed columns take `df` degrees of freedom.

    With the singular values dⱼ of Z, of shape (n, q), once the trend is projected out, λ solves

        df = free + Σⱼ dⱼ² / (dⱼ² + λ),

    and the nugget is the REML estimate at that λ.
    """
    z, structure = solver.sites.stacked(), solver.structure
    power = svdvals(z - trend.basis @ (trend.basis.T @ z)) ** 2
    power = power[power > 1e-12 * trend.n]
    if df != free and not free < df < free + len(power):
        raise InputError(
            f"df={df:g} is out of reach: the surface has {free} degrees of freedom as a plane, and "
            f"{free + len(power)} with no smoothing. Choose df between them, or raise basis_size."
        )
    if trend.exact or not structure.terms:
        return smoothed_by_reml(solver, trend)

    def excess(log_ratio: float) -> float:
        return float((power / (power + math.exp(-log_ratio))).sum()) + free - df

    ratio = 0.0 if df == free else math.exp(brentq(excess, -80, 80))
    shape = structure.with_nugget(np.full(structure.size, ratio), 1.0)
    white = GLSFit(solver, shape, trend, estimated=False).solution.white_residuals
    return Estimate(shape * (white @ white) / trend.dof, True)
