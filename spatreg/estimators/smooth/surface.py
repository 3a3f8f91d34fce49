"""What the models share that put the spatial pattern in the mean, as a sum of basis functions."""

from collections.abc import Hashable, Mapping

from spatreg._types import Vector
from spatreg.cov.random import RandomColumns
from spatreg.cov.sites import COORDS
from spatreg.cov.structure import Structure
from spatreg.cov.terms import Term
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.surfaces import Basis
from spatreg.distances import Space
from spatreg.errors import warn
from spatreg.estimators.linear.checks import checked_trend
from spatreg.estimators.report.calls import Reported
from spatreg.estimators.smooth.expansion import Expansion
from spatreg.estimators.smooth.fit import SurfaceFit, smoothed
from spatreg.estimators.smooth.smoothing import ScaledGLSFit, spline_solver
from spatreg.mixed.gls import GLSFit
from spatreg.models.effects import Effects
from spatreg.models.fit import State
from spatreg.models.totals import Totals
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.trend import Trend


class SurfaceModel(Effects, Totals, Reported):
    """Linear terms and a surface, fitted as a mixed model. A subclass adds `_surface`."""

    _offers = frozenset({"trend", "residuals", "holdout"})

    def _columns(self) -> ColumnSpec:
        return ColumnSpec(located=True, offset="identity")

    def _surface(self, frame: ModelFrame, linear: Trend, state: State) -> SurfaceFit:
        """Choose the bases, and hand them to `fit_surface`. `linear` is the formula's trend."""
        raise NotImplementedError

    @property
    def _space(self) -> Space:
        assert self._schema.locator is not None
        return self._schema.locator.space

    def _fit(self, frame: ModelFrame, state: State) -> SurfaceFit:
        with blas_threads(len(frame)):
            linear = checked_trend(frame.x, frame.y, self._schema.design.names, spare=2)
            fit = self._surface(frame, linear, state)
            self.edf_, self.loglik_, self.aic_ = fit.edf[COORDS], fit.loglik, fit.aic
        self.nugget_, self.converged_ = fit.gls.nugget, fit.converged
        if not fit.converged:
            warn(
                "The search for the amount of smoothing did not converge. Check that the response "
                "has noise, or use a smaller basis."
            )
        return fit


def fit_surface(
    frame: ModelFrame,
    linear: Trend,
    bases: Mapping[Hashable, Basis],
    state: State,
    *,
    df: float | None = None,
    spectrum: Vector | None = None,
) -> SurfaceFit:
    """Smooth a basis for the coordinates and any for other blocks, unless `state` says how much.

    `df` is as for `SurfaceFit`, and `spectrum` as for `RandomColumns`.
    """
    expand = Expansion(bases, frame)
    wide = expand.frame
    terms = [
        Term("surface" if key == COORDS else f"curve{k}", None, (RandomColumns(key, spectrum),))
        for k, (key, block) in enumerate(wide.sites.blocks.items(), 1)
        if block.size
    ]
    structure, trend = Structure(terms, None, wide.sites), Trend(wide.x, wide.y)
    if trend.dof < structure.size:
        trend = checked_trend(wide.x, wide.y, [], structure.size)
    solver = spline_solver(structure, wide.sites)
    if state:
        theta, converged = structure.theta(state["theta"]), state["converged"]
    else:
        theta, converged = smoothed(solver, trend, expand, df)
        theta = structure.storable(theta)
    gls = (GLSFit if df is None else ScaledGLSFit)(solver, theta, trend, estimated=True)
    return SurfaceFit(frame, gls, converged, linear=linear, expand=expand, df=df)
