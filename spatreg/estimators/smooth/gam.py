"""Linear terms and a thin-plate surface."""

from collections.abc import Hashable, Mapping
from typing import Any

from spatreg.cov.sites import COORDS
from spatreg.data.schema import ColumnSpec, ModelFrame
from spatreg.errors import check_count, check_number
from spatreg.estimators.smooth.bases import Basis, ThinPlate
from spatreg.estimators.smooth.surface import SurfaceModel
from spatreg.mixed.gls import GLSFit
from spatreg.solvers.factor import Solver
from spatreg.solvers.low_rank import smoothed_to
from spatreg.solvers.trend import Trend


class GAM(SurfaceModel):
    """Linear terms and a thin-plate regression spline of the coordinates, as in mgcv.

    `predict` includes the surface, and `predict_trend` leaves it out.

    Parameters
    ----------
    formula, coords, crs, missing : optional
        As for `OLS`. `coords` may be left out for a GeoDataFrame.
    basis_size : int, default 30
        The number of basis functions, with the constant; mgcv's ``k``. There are fewer if the
        sites or the rows cannot support so many.
    df : float, optional
        The effective degrees of freedom of the surface, of which a plane has 2. By default REML
        chooses them.

    Attributes
    ----------
    edf_ : float
        The effective degrees of freedom of the surface, without the linear terms. If it is close
        to `basis_size`, raise that.
    nugget_ : float
        The variance of the noise around the surface.
    loglik_, aic_ : float
        By REML, with the plane among the fixed effects.
    converged_ : bool
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Any = None,
        crs: Any = None,
        missing: str = "drop",
        basis_size: int = 30,
        df: float | None = None,
    ) -> None:
        self.formula = formula
        self.coords = coords
        self.crs = crs
        self.missing = missing
        self.basis_size = basis_size
        self.df = df

    def _columns(self) -> ColumnSpec:
        check_count("basis_size", self.basis_size, 3)
        if self.df is not None:
            check_number("df", self.df, 0)
        return super()._columns()

    def _bases(self, rows: ModelFrame, trend: Trend) -> Mapping[Hashable, Basis]:
        size, space = min(self.basis_size, trend.dof), self._space
        return {COORDS: ThinPlate(rows.sites.blocks[COORDS], size, space)}

    def _smoothed(self, solver: Solver, trend: Trend) -> tuple[GLSFit, bool]:
        if self.df is None:
            return super()._smoothed(solver, trend)
        return smoothed_to(solver, trend, self.df, len(self._expand.free[COORDS])), True

    def _variance_count(self) -> int:
        return super()._variance_count() if self.df is None else 1
