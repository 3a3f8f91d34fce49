"""Linear terms and a filter of Moran eigenvectors."""

import numpy as np

from spatreg._types import Columns, Crs, Indices
from spatreg.cov.sites import COORDS
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.surfaces import Eigenvectors, Unpenalized, forward_selection
from spatreg.errors import check_choice, warn
from spatreg.estimators.smooth.fit import SelectedFit, SurfaceFit
from spatreg.estimators.smooth.surface import SurfaceModel, fit_surface
from spatreg.models.fit import State
from spatreg.solvers.trend import Trend


class EigenFilter(SurfaceModel):
    """Linear terms and eigenvectors of the sites' proximity, after Murakami and Griffith (2015).

    `predict` includes the filter, and `predict_trend` leaves it out.

    Parameters
    ----------
    formula, coords, crs, missing : optional
        As for `OLS`. `coords` may be left out for a GeoDataFrame.
    selection : {"random", "forward"}
        ``"random"`` keeps every vector, with a random coefficient whose variance follows a power
        of its eigenvalue; REML estimates the power. ``"forward"`` adds vectors to least squares
        while adjusted R² rises. It gives no p-values, since they would ignore that choice.

    Attributes
    ----------
    eigenvalues_ : ndarray
        Those of the candidate vectors, largest first.
    selected_ : ndarray
        The positions among them of the vectors in the model, in the order of entry.
    exponent_ : float
        The power; NaN if there is none to estimate.
    edf_ : float
        The effective degrees of freedom of the filter.
    nugget_ : float
    loglik_, aic_ : float
        By REML for ``"random"``, and by ML for ``"forward"``.
    converged_ : bool

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.EigenFilter("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
    >>> len(model.eigenvalues_), model.predict(soil[:2]).round(1)
    (25, array([7. , 6.8]))
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        missing: str = "drop",
        selection: str = "random",
    ) -> None:
        self.formula = formula
        self.coords = coords
        self.crs = crs
        self.missing = missing
        self.selection = selection

    def _columns(self) -> ColumnSpec:
        check_choice("selection", self.selection, ("random", "forward"))
        return super()._columns()

    def _surface(self, frame: ModelFrame, linear: Trend, state: State) -> SurfaceFit:
        vectors = Eigenvectors(points := frame.sites.blocks[COORDS])
        self.eigenvalues_ = vectors.values
        self.selected_: Indices = np.arange(len(vectors.values))
        if not len(vectors.values):
            warn(
                "No pattern on these few sites has positive autocorrelation, so the filter is "
                "empty and the fit is that of OLS."
            )
        if self.selection == "random":
            fit = fit_surface(frame, linear, {COORDS: vectors}, state, spectrum=vectors.values)
        else:
            self.selected_ = chosen = (
                state["selected"] if state else forward_selection(linear, vectors.columns(points))
            )
            plain = fit_surface(frame, linear, {COORDS: Unpenalized(vectors, chosen)}, state)
            fit = SelectedFit(
                frame, plain.gls, reml=False, linear=linear, expand=plain.expand, selected=chosen
            )
        values = fit.gls.structure.values(fit.gls.theta)
        present = values.get("surface.variance", 0.0) > 0
        self.exponent_ = values.get("surface.exponent", np.nan) if present else np.nan
        fit.facts = {"Eigenvectors": f"{len(self.selected_)} of {len(self.eigenvalues_)}"}
        if not np.isnan(self.exponent_):
            fit.facts["Exponent"] = f"{self.exponent_:.3g}"
        return fit
