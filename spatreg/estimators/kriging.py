"""Classical kriging, with the covariance fitted to a variogram."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Array
from spatreg.cov._families import as_covariance
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.data.design import INTERCEPT
from spatreg.data.schema import ColumnSpec, ModelFrame
from spatreg.diagnostics.variogram import Variogram
from spatreg.errors import InputError, check_count, check_number
from spatreg.estimators.linear import checked_trend
from spatreg.estimators.terms import (
    check_estimates,
    checked_structure,
    columns_of,
    error_terms,
    warn_if_singular,
)
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.kriging import GlobalKriging, Predictor
from spatreg.mixed.local import LocalKriging
from spatreg.mixed.reml import vanishing
from spatreg.models.base import PredictOptions
from spatreg.models.covariance_model import CovarianceModel
from spatreg.models.field import FieldModel
from spatreg.models.predictive import Predictive
from spatreg.models.variography import Variography
from spatreg.models.withheld import WithheldTests
from spatreg.solvers.choice import choose_solver
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.trend import Trend


class Kriging(WithheldTests, CovarianceModel, FieldModel):
    """Simple, ordinary, universal and local kriging.

    ``z ~ 1`` is ordinary kriging, and covariates or ``x + y`` make it universal. At the site of
    exactly one row it returns that row's value with a standard error of 0, as gstat and PyKrige
    do; at a repeated site, and for ``kind="mean"``, it smooths as `SLM` does.

    Parameters
    ----------
    formula, coords, crs, missing : optional
        As for `OLS`.
    covariance : str or Covariance, default "spherical"
    nugget : float, optional
    cutoff : float, optional
        The longest lag of the variogram; by default a third of the diagonal of the bounding box.
    n_bins : int, default 15
    neighbors : int, optional
        Krige from this many nearest rows, and estimate the trend among them. Without it, more
        than 5,000 rows are solved as by ``SLM(solver="auto")``.
    mean : float, optional
        The known mean, for simple kriging.

    Attributes
    ----------
    covariance_ : Covariance
    nugget_ : float
    converged_ : bool
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Any = None,
        crs: Any = None,
        missing: str = "drop",
        covariance: Any = "spherical",
        nugget: float | None = None,
        cutoff: float | None = None,
        n_bins: int = 15,
        neighbors: int | None = None,
        mean: float | None = None,
    ) -> None:
        self.formula = formula
        self.coords = coords
        self.crs = crs
        self.missing = missing
        self.covariance = covariance
        self.nugget = nugget
        self.cutoff = cutoff
        self.n_bins = n_bins
        self.neighbors = neighbors
        self.mean = mean

    @property
    def variogram_(self) -> Variogram:
        """The empirical variogram, with the curve of `covariance_`."""
        check_is_fitted(self)
        gls = self._gls
        return self._variography(gls.structure, gls.sites, gls.trend).result(gls.theta)

    @property
    def params_(self) -> pd.Series:
        """The coefficients of the trend over all rows, or the known mean."""
        return super().params_ if self.mean is None else pd.Series({INTERCEPT: float(self.mean)})

    def _columns(self) -> ColumnSpec:
        check_count("n_bins", self.n_bins)
        check_count("neighbors", 1 if self.neighbors is None else self.neighbors)
        check_number("cutoff", 1 if self.cutoff is None else self.cutoff, 0)
        check_number("mean", 0 if self.mean is None else self.mean)
        return columns_of(error_terms(as_covariance(self.covariance)), self.nugget)

    def _fit(self, rows: ModelFrame) -> None:
        names, covariance = self._schema.design.names, as_covariance(self.covariance)
        if self.mean is not None and names not in ([], [INTERCEPT]):
            raise InputError(
                "A known mean leaves no trend to fit. Write 'z ~ 1', or leave mean out."
            )
        structure = checked_structure(error_terms(covariance), self.nugget, rows)
        self._offset = self.mean or 0.0
        x = rows.x if self.mean is None else rows.x[:, :0]
        trend = checked_trend(x, rows.y - self._offset, names, structure.size)
        if self.neighbors is not None and self.neighbors < trend.p:
            raise InputError(
                f"neighbors={self.neighbors} cannot estimate {trend.p} coefficients. Raise it."
            )
        flat = trend.exact or not np.ptp(trend.y)
        self.converged_ = True
        if structure.size == 0:
            theta = np.zeros(0)
        elif flat and structure.scalable:
            theta = vanishing(structure, trend)
        else:
            theta, self.converged_ = self._variography(structure, rows.sites, trend).fit()
        self._keep(GLSFit(choose_solver(structure, rows.sites, rows.y), theta, trend, False))
        self._kept_predictor = self._new_predictor(self._gls)
        self.covariance_ = structure.describe(covariance, theta)
        first, site = rows.sites.distinct()
        self._site = site if len(first) < len(rows) else None
        check_estimates(self._gls, self.converged_, exact=flat)
        with blas_threads(trend.n):
            warn_if_singular(self._kept_predictor.jittered)

    def _untestable(self) -> str:
        reason = (
            "There are no p-values: they would be too small, since they ignore the error of the "
            "variogram fit. Use GLS or SLM for tests."
        )
        return reason if self._gls.structure.size else ""

    def _variography(self, structure: Structure, sites: Sites, trend: Trend) -> Variography:
        return Variography(self._schema, structure, sites, trend, self.cutoff, self.n_bins)

    def _new_predictor(self, gls: GLSFit) -> Predictor:
        return (
            GlobalKriging(gls, True)
            if self.neighbors is None
            else LocalKriging(gls, self.neighbors)
        )

    def _predictor(self, gls: GLSFit) -> Predictor:
        return self._kept_predictor if gls is self._gls else self._new_predictor(gls)

    def _system_of(self, train: Array) -> GLSFit:
        gls, sites, y = self._gls, self._rows.sites.take(train), self._trend.y[train]
        trend = Trend(self._rows.x[train, : len(self._trend.to_basis)], y)
        return GLSFit(choose_solver(gls.structure, sites, y), gls.theta, trend, False)

    def _held_out(self, train: Array, test: Array, request: PredictOptions) -> Predictive | None:
        return super()._held_out(train, test, request) if self.neighbors is None else None

    def _each_held_out(self, request: PredictOptions) -> Predictive | None:
        plain = self.neighbors is None and self._site is None
        return super()._each_held_out(request) if plain else None

    def _left_out(self, train: Array, test: Array) -> Array | None:
        """Leave the closed form, which smooths, where a test row has a twin in training."""
        if self._site is not None:
            counts = np.bincount(self._site[train], minlength=len(self._site))
            if (counts[self._site[test]] == 1).any():
                return None
        return super()._left_out(train, test)

    def _residuals(self, kind: str) -> Array:
        if kind == "loo" and isinstance(self._kept_predictor, LocalKriging):
            return self._kept_predictor.errors(self._rows.x[:, : len(self._trend.to_basis)])
        return super()._residuals(kind)

    def _facts(self, test: str) -> tuple[dict[str, str], list[str]]:
        facts, notes = super()._facts(test)
        if self.mean is not None:
            facts["Known mean"] = f"{self.mean:.5g}"
        if self.neighbors is not None:
            notes.append(f"Each prediction has its own trend, from {self.neighbors} neighbours.")
        return facts, notes
