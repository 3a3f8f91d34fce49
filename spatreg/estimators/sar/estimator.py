"""Simultaneous autoregressive models."""

import numbers
from collections.abc import Hashable
from dataclasses import replace
from typing import cast

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Columns, Crs, Table
from spatreg.cov.sites import COORDS
from spatreg.data.columns import named_rows
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.schema import Schema
from spatreg.diagnostics.graphs import Graph, isolated
from spatreg.errors import InputError, check_choice, warn
from spatreg.estimators.linear.checks import checked_trend
from spatreg.estimators.report.calls import Reported
from spatreg.estimators.sar.adjacency import Adjacency
from spatreg.estimators.sar.autoregression import Autoregression
from spatreg.estimators.sar.fit import SPILLOVER, SARFit
from spatreg.models.comparisons import Means
from spatreg.models.effects import Effects
from spatreg.models.fit import State
from spatreg.solvers.linalg import blas_threads

_NEIGHBORS = 8


class SAR(Effects, Reported):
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

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.SAR("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
    >>> round(model.rho_, 2), round(model.rho_se_, 2)
    (0.52, 0.11)
    """

    _offers = frozenset({"trend", "residuals"})

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        missing: str = "drop",
        kind: str = "error",
        weights: int | Graph = _NEIGHBORS,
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
        return ColumnSpec(located=count or self.band is not None, offset="identity")

    def _new_schema(self, X: Table) -> Schema:
        schema = super()._new_schema(X)
        schema.needs = replace(schema.needs, located=schema.locator is not None)
        return schema

    def _fit(self, frame: ModelFrame, state: State) -> SARFit:
        trend = checked_trend(frame.x, frame.y, self._schema.design.names, spare=2)
        points = frame.sites.blocks[COORDS]
        if self._columns().located and (points == points[0]).all():
            raise InputError("All rows lie at one place, so none is nearer than another. Use OLS.")
        adjacency = Adjacency(self.weights, self.band, frame, self._schema)
        if (alone := isolated(adjacency.graph)).all():
            raise InputError("No row has a neighbour. Widen band, or give other weights.")
        if alone.any():
            warn(
                f"There is no neighbour for {named_rows(frame.index, alone)}, so ρ does not act "
                "there. Widen band, or use nearest neighbours, as in weights=8."
            )
        found = (state["rho"], state["at_bound"]) if state else None
        with blas_threads(0):
            sar = Autoregression(adjacency.graph, trend, self.kind == "lag", found)
        fit = SARFit(frame, adjacency, sar)
        self.rho_, self.nugget_, self.converged_ = sar.rho, sar.variance, not sar.at_bound
        self.loglik_, self.aic_ = fit.loglik, fit.aic
        if sar.at_bound:
            warn(
                f"ρ ran to its bound, {sar.rho:.4g}, so the standard errors are doubtful. Add the "
                "trend that the formula lacks, or use fewer neighbours."
            )
        return fit

    @property
    def rho_se_(self) -> float:
        """The asymptotic standard error of `rho_`."""
        check_is_fitted(self)
        return cast(SARFit, self._fitted).sar.rho_se

    def _means(self, factors: list[Hashable], test: str, means: bool) -> tuple[pd.Index, Means]:
        found = super()._means(factors, test, means)
        if means and cast(SARFit, self._fitted).sar.lag:
            warn(f"{SPILLOVER} Use kind='error' for adjusted means.")
        return found
