"""Simultaneous autoregressive models."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Array
from spatreg.cov.sites import COORDS
from spatreg.data.columns import named_rows
from spatreg.data.schema import ColumnSpec, ModelFrame, Schema
from spatreg.diagnostics.graphs import isolated
from spatreg.errors import InputError, check_choice, warn
from spatreg.estimators.linear import check_estimable, checked_trend
from spatreg.estimators.sar.adjacency import Adjacency
from spatreg.estimators.sar.autoregression import Autoregression
from spatreg.mixed.inference import Inference, MaximumLikelihood
from spatreg.models.base import PredictOptions, Trended
from spatreg.models.effects import KENWARD_ROGER, Effects
from spatreg.models.predictive import Predictive
from spatreg.models.residuals import Residuals
from spatreg.solvers.linalg import blas_threads

_NEIGHBORS = 8
_SPILLOVER = (
    "In the lag model Xβ leaves out what the neighbours add, ρWy, so it is not the expected "
    "response, and a coefficient is not a total effect."
)


class SAR(Effects, Residuals, Trended):
    """A simultaneous autoregressive model, by maximum likelihood on a sparse graph.

    A new row joins the graph with training rows as its neighbours, and is predicted from its trend
    and their values. Tests are asymptotic: both values of ``test`` give the plain errors.

    Parameters
    ----------
    formula, coords, crs, missing : optional
        As for `OLS`. `coords` may be left out for a GeoDataFrame, or with a graph.
    kind : {"error", "lag"}
        y = Xβ + u with u = ρWu + ε, or y = ρWy + Xβ + ε.
    weights : int, libpysal W or Graph, or square matrix, default 8
        A number of nearest neighbours, or a graph whose ids are the table's index. A matrix
        follows the order of the rows. Rows that tie for the last place share its weight. W is
        row-standardised.
    band : float, optional
        Take as neighbours all rows within this distance instead.

    Attributes
    ----------
    rho_, rho_se_ : float
    nugget_ : float
        The ML variance of ε.
    loglik_, aic_ : float
    converged_ : bool
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Any = None,
        crs: Any = None,
        missing: str = "drop",
        kind: str = "error",
        weights: Any = _NEIGHBORS,
        band: float | None = None,
    ) -> None:
        self.formula = formula
        self.coords = coords
        self.crs = crs
        self.missing = missing
        self.kind = kind
        self.weights = weights
        self.band = band

    def _columns(self) -> ColumnSpec:
        check_choice("kind", self.kind, ("error", "lag"))
        count = isinstance(self.weights, numbers.Number)
        default = self.weights is None or (count and self.weights == _NEIGHBORS)
        if self.band is not None and not default:
            raise InputError("weights and band both define the neighbours. Give one of them.")
        return ColumnSpec(located=count or self.band is not None)

    def _new_schema(self, X: Any) -> Schema:
        schema = super()._new_schema(X)
        schema.needs = replace(schema.needs, located=schema.locator is not None)
        return schema

    def _fit(self, rows: ModelFrame) -> None:
        self._trend = trend = checked_trend(rows.x, rows.y, self._schema.design.names, spare=2)
        points = rows.sites.blocks[COORDS]
        if self._columns().located and (points == points[0]).all():
            raise InputError("All rows lie at one site, so none is nearer than another. Use OLS.")
        self._adjacency = Adjacency(self.weights, self.band, rows, self._schema)
        if (alone := isolated(self._adjacency.graph)).all():
            raise InputError("No row has a neighbour. Widen band, or give other weights.")
        if alone.any():
            warn(
                f"There is no neighbour for {named_rows(rows.index, alone)}, so ρ does not act "
                "there. Widen band, or use nearest neighbours, as in weights=8."
            )
        with blas_threads(0):
            self._fitted = fit = Autoregression(self._adjacency.graph, trend, self.kind == "lag")
        self.rho_, self.nugget_, self.loglik_ = fit.rho, fit.variance, fit.loglik
        self.aic_, self.converged_ = 2 * (trend.p + 2 - fit.loglik), not fit.at_bound
        if fit.at_bound:
            warn(
                f"ρ ran to its bound, {fit.rho:.4g}, so the standard errors are doubtful. Add the "
                "trend that the formula lacks, or use fewer neighbours."
            )

    @property
    def rho_se_(self) -> float:
        """The asymptotic standard error of `rho_`."""
        check_is_fitted(self)
        return self._fitted.rho_se

    def means(self, factor: Any, test: str = KENWARD_ROGER, level: float = 0.95) -> pd.DataFrame:
        """Estimate the mean of each level, adjusted for the other terms, as in `OLS.means`."""
        table = super().means(factor, test, level)
        if self._fitted.lag:
            warn(f"{_SPILLOVER} Use kind='error' for adjusted means.")
        return table

    def _forecast(self, rows: ModelFrame, request: PredictOptions) -> Predictive:
        check_estimable(self._trend, rows)
        fit, nothing = self._fitted, sparse.csr_array((len(rows), self._trend.n))
        links = nothing if request.trend else self._adjacency.links(rows)
        centre, alone = fit.centre(rows.x, links), isolated(links)
        if alone.any() and not request.trend:
            warn(
                f"No training row is a neighbour of {named_rows(rows.index, alone)}, so the "
                "prediction there is the trend alone. Widen band, or use nearest neighbours."
            )
        if not request.se:
            return Predictive(centre)
        variance = fit.error_variance(rows.x, links, request.noise)
        if request.noise or not request.trend:
            variance += alone * max(float(np.mean(fit.residuals**2)) - fit.variance, 0.0)
        df = np.full(len(rows), float(self._trend.dof)) if request.df else None
        return Predictive(centre, np.sqrt(variance), df)

    def _inference(self, test: str) -> Inference:
        check_choice("test", test, (KENWARD_ROGER, "residual"))
        trend = self._trend
        return MaximumLikelihood(*self._fitted.standard(), trend.dof, (trend.dof - 1) / trend.n)

    def _surface(self) -> Array:
        return self._response - self._fitted.filtered.residuals

    def _residuals(self, kind: str) -> Array:
        fit = self._fitted
        if kind == "loo":
            return fit.loo_errors()
        return fit.residuals if kind == "raw" else fit.filtered.residuals / np.sqrt(fit.variance)

    def _residual_basis(self, kind: str) -> Array | None:
        return {"raw": self._trend.basis, "whitened": self._fitted.filtered.basis}.get(kind)

    def _facts(self, test: str) -> tuple[dict[str, str], list[str]]:
        graph = self._adjacency.graph
        facts = {
            "Model": f"{self.kind}, with {graph.nnz / graph.shape[0]:.3g} neighbours a row",
            "Rho": f"{self.rho_:.4f} (se {self.rho_se_:.4f})",
            "Variance of ε": f"{self.nugget_:.5g}",
            "Tests": "asymptotic, with n − p df",
            "Log-likelihood": f"{self.loglik_:.3f} by ML (AIC {self.aic_:.2f})",
        }
        return facts, [_SPILLOVER] * self._fitted.lag
