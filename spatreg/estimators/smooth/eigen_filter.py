"""Linear terms and a filter of Moran eigenvectors."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from spatreg._types import Array
from spatreg.cov.sites import COORDS
from spatreg.data.schema import ColumnSpec, ModelFrame
from spatreg.diagnostics.nulls import Null
from spatreg.errors import check_choice, warn
from spatreg.estimators.smooth.bases import Basis, Eigenvectors, Unpenalized, forward_selection
from spatreg.estimators.smooth.surface import SurfaceModel
from spatreg.mixed.gls import GLSFit
from spatreg.models.base import PredictOptions
from spatreg.models.predictive import Predictive
from spatreg.models.residual_nulls import UNKNOWN
from spatreg.models.withheld import WithheldTests
from spatreg.solvers.low_rank import RandomColumns
from spatreg.solvers.trend import Trend

_SELECTED = (
    "There are no p-values: they would be too small, and the intervals are too narrow, since both "
    "ignore that the eigenvectors were chosen on these data. Use selection='random' or GLS for "
    "tests."
)


class EigenFilter(WithheldTests, SurfaceModel):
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
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Any = None,
        crs: Any = None,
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

    def _bases(self, rows: ModelFrame, trend: Trend) -> Mapping[Hashable, Basis]:
        points, self._reml = rows.sites.blocks[COORDS], self.selection == "random"
        vectors = Eigenvectors(points)
        self.eigenvalues_, self.selected_ = vectors.values, np.arange(len(vectors.values))
        if not len(vectors.values):
            warn(
                "No pattern on these few sites has positive autocorrelation, so the filter is "
                "empty and the fit is that of OLS."
            )
        if self._reml:
            return {COORDS: vectors}
        self.selected_ = forward_selection(trend, vectors.columns(points))
        return {COORDS: Unpenalized(vectors, self.selected_)}

    def _kernel(self, key: Hashable) -> RandomColumns:
        return RandomColumns(key, self.eigenvalues_)

    def _fit(self, rows: ModelFrame) -> None:
        super()._fit(rows)
        gls, trend = self._gls, self._gls.trend
        found = gls.structure.named("exponent") if gls.theta[0] > 0 else []
        self.exponent_ = float(np.exp(gls.theta[found[0]])) if found else np.nan
        if not self._reml:
            plain = GLSFit(gls.solver, gls.theta * trend.dof / trend.n, trend, False)
            self.loglik_ = plain.loglik(reml=False)
            self.aic_ = 2 * (trend.p + 1 - self.loglik_)

    def _untestable(self) -> str:
        return "" if self._reml else _SELECTED

    def _null(self, kind: str, order: Array) -> Null:
        return super()._null(kind, order) if self._reml or kind == "raw" else UNKNOWN

    def _held_out(self, train: Array, test: Array, request: PredictOptions) -> Predictive | None:
        """Refuse the closed form for a selection, which has seen the held-out rows."""
        return super()._held_out(train, test, request) if self._reml else None

    def _each_held_out(self, request: PredictOptions) -> Predictive | None:
        return super()._each_held_out(request) if self._reml else None

    def _facts(self, test: str) -> tuple[dict[str, str], list[str]]:
        facts, notes = super()._facts(test)
        own = {"Eigenvectors": f"{len(self.selected_)} of {len(self.eigenvalues_)}"}
        if not np.isnan(self.exponent_):
            own["Exponent"] = f"{self.exponent_:.3g}"
        if self._reml:
            return own | facts, notes
        return own | facts | {"Tests": "classical"}, notes
