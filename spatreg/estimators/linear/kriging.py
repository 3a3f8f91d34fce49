"""Classical kriging, with the covariance fitted to a variogram."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from spatreg._types import Columns, Crs, Indices, Vector
from spatreg.cov._families import CovarianceLike, as_covariance
from spatreg.cov.kernels import Margin
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.data.design import INTERCEPT
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.diagnostics.nulls import Null, Withheld
from spatreg.diagnostics.variogram import Variogram
from spatreg.errors import InputError, check_count, check_number
from spatreg.estimators.linear.checks import (
    check_estimates,
    checked_structure,
    checked_trend,
    warn_if_singular,
)
from spatreg.estimators.linear.fit import LinearFit
from spatreg.estimators.linear.held_out import local_errors
from spatreg.estimators.linear.terms import columns_of, error_terms
from spatreg.estimators.report.calls import Reported
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.kriging import GlobalKriging, Predictor
from spatreg.mixed.local import LocalKriging
from spatreg.mixed.reml import vanishing
from spatreg.models.components import Components
from spatreg.models.fit import State, SummaryRows
from spatreg.models.limits import HeldOut
from spatreg.models.predictive import Predictive
from spatreg.models.totals import Totals
from spatreg.models.variography import Variography
from spatreg.solvers.choice import choose_solver
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.trend import Trend

_BY_VARIOGRAM = Withheld(
    "the error of a covariance that is fitted to a variogram leaves a pattern of unknown size. For "
    "a test, fit an SLM"
)


class Kriging(Components, Totals, Reported):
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

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.Kriging("zinc ~ 1", coords=("x", "y")).fit(soil)
    >>> model.predict(soil[:2]).round()
    array([1022., 1141.])
    """

    _offers = frozenset({"trend", "residuals", "draws", "holdout", "kriging"})

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        missing: str = "drop",
        covariance: CovarianceLike = "spherical",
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
        needs = columns_of(error_terms(as_covariance(self.covariance)), self.nugget)
        return replace(needs, offset="identity")

    def _fit(self, frame: ModelFrame, state: State) -> "KrigingFit":
        names, covariance = self._schema.design.names, as_covariance(self.covariance)
        if self.mean is not None and names not in ([], [INTERCEPT]):
            raise InputError(
                "A known mean leaves no trend to fit. Write 'z ~ 1', or leave mean out."
            )
        structure = checked_structure(error_terms(covariance), self.nugget, frame)
        if any(isinstance(kernel, Margin) for kernel in structure.kernels) and structure.size:
            raise InputError(
                "Kriging fits one variogram, which cannot estimate a covariance over levels. Use "
                "SLM with the same covariance, which also does cokriging."
            )
        offset = self.mean or 0.0
        x = frame.x if self.mean is None else frame.x[:, :0]
        trend = checked_trend(x, frame.y - offset, names, structure.size)
        if self.neighbors is not None and self.neighbors < trend.p:
            raise InputError(
                f"neighbors={self.neighbors} cannot estimate {trend.p} coefficients. Raise it.",
                arguments=["neighbors="],
            )
        flat = trend.exact or not np.ptp(trend.y)
        theta, converged = np.zeros(0), True
        if state:
            theta, converged = structure.theta(state["theta"]), state["converged"]
        elif flat and structure.scalable:
            theta = vanishing(structure, trend)
        elif structure.size:
            theta, converged = self._variography(structure, frame.sites, trend).fit()
            theta = structure.storable(theta)
        gls = GLSFit(choose_solver(structure, frame.sites), theta, trend, estimated=False)
        fit = KrigingFit(frame, gls, converged, None, offset=offset, local=self.neighbors)
        self.covariance_, self.nugget_ = structure.covariance(theta), gls.nugget
        self.converged_, self.solver_ = converged, gls.solver.name
        check_estimates(gls, converged, exact=flat)
        with blas_threads(trend.n):
            warn_if_singular(fit.predictor.jittered)
        return fit

    def _variography(self, structure: Structure, sites: Sites, trend: Trend) -> Variography:
        return Variography(self._schema, structure, sites, trend, self.cutoff, self.n_bins)


@dataclass(eq=False)
class KrigingFit(LinearFit):
    """A linear fit that interpolates its data, from all rows or from the `local` nearest."""

    local: int | None = None

    @cached_property
    def predictor(self) -> Predictor:
        """What kriges new sites."""
        if self.local is None:
            return GlobalKriging(self.gls, interpolate=True)
        return LocalKriging(self.gls, self.local)

    @cached_property
    def held_out(self) -> HeldOut:
        """The leave-one-out errors, which are local if the kriging is."""
        if isinstance(self.predictor, LocalKriging):
            return HeldOut(*local_errors(self.predictor, self.columns(self.frame)), self.gls.noise)
        return super().held_out

    @cached_property
    def _site(self) -> Indices:
        return self.frame.sites.distinct()[1]

    def holdout(self, train: Indices, test: Indices, options: PredictOptions) -> Predictive | None:
        """Leave the closed form, which smooths, where a test row's site has one training row."""
        if self.local is not None:
            return None
        if (np.bincount(self._site[train], minlength=len(self.frame))[self._site[test]] == 1).any():
            return self.solved_anew(train, test, options)
        return super().holdout(train, test, options)

    def leave_one_out(self, options: PredictOptions) -> Predictive | None:
        """Predict every row from all the others, if no site is repeated."""
        plain = self.local is None and self._site.max() + 1 == len(self.frame)
        return super().leave_one_out(options) if plain else None

    def residuals(self, kind: str) -> Vector:
        """Return the residuals; those of leave-one-out are local if the kriging is."""
        if kind == "loo" and isinstance(self.predictor, LocalKriging):
            return self.predictor.errors(self.columns(self.frame))
        return super().residuals(kind)

    def null(self, kind: str, order: Indices) -> Null:
        """Withhold the tests that an estimated covariance would spoil."""
        estimated = kind != "raw" and self.gls.structure.size
        return _BY_VARIOGRAM if estimated else super().null(kind, order)

    @property
    def untestable(self) -> str:
        """Why this fit has no valid p-values; empty if it has."""
        reason = (
            "There are no p-values: they would be too small, since they ignore the error of the "
            "variogram fit. Use GLS or SLM for tests."
        )
        return reason if self.gls.structure.size else ""

    def summary_rows(self, test: str) -> SummaryRows:
        """Add the known mean and the neighbourhood."""
        facts, notes = super().summary_rows(test)
        if self.frame.x.shape[1] > len(self.trend.to_basis):
            facts["Known mean"] = f"{self.offset:.5g}"
        if self.local is not None:
            notes.append(f"Each prediction has its own trend, from {self.local} neighbours.")
        return SummaryRows(facts, notes)
