"""Linear terms and a thin-plate surface."""

from spatreg._types import Columns, Crs
from spatreg.cov.sites import COORDS
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.surfaces import ThinPlate
from spatreg.errors import check_count, check_number
from spatreg.estimators.smooth.fit import SurfaceFit
from spatreg.estimators.smooth.surface import SurfaceModel, fit_surface
from spatreg.models.fit import State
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

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.GAM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
    >>> round(model.edf_), model.predict(soil[:2]).round(2)
    (20, array([7.02, 6.82]))
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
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

    def _surface(self, frame: ModelFrame, linear: Trend, state: State) -> SurfaceFit:
        basis = ThinPlate(frame.sites.blocks[COORDS], min(self.basis_size, linear.dof), self._space)
        return fit_surface(frame, linear, {COORDS: basis}, state, df=self.df)
