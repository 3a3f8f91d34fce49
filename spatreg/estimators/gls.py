"""Generalised least squares and the spatial linear model, with the covariance by REML or ML."""

from typing import Any

import numpy as np
import pandas as pd

from spatreg._types import Array
from spatreg.cov import Covariance, Exponential, Gaussian, Matern, Spherical
from spatreg.cov._families import as_covariance
from spatreg.data.columns import named_rows
from spatreg.data.schema import ColumnSpec, ModelFrame
from spatreg.errors import InputError, check_choice, check_count, warn
from spatreg.estimators.linear import checked_trend
from spatreg.estimators.terms import (
    as_names,
    check_estimates,
    check_not_fixed,
    checked_structure,
    columns_of,
    error_terms,
    warn_if_singular,
)
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.reml import estimate
from spatreg.models.components import Components
from spatreg.models.field import FieldModel
from spatreg.models.transforms import TRANSFORMS
from spatreg.solvers.choice import SOLVERS, choose_solver
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.trend import Trend


class GLS(Components):
    """Generalised least squares: a trend with spatially correlated errors. Predicts the trend.

    Parameters
    ----------
    formula, coords, crs, missing : optional
        As for `OLS`. `coords` may be left out for a GeoDataFrame, or if every part of the
        covariance names its columns with ``on``.
    covariance : str, Covariance or None, default "exponential"
        A family's name, or an object from `spatreg.cov`. ``"auto"`` takes the least AIC among the
        exponential, Gaussian, spherical and Matérn (3/2) families, each with and without
        anisotropy. None leaves the field out, for a plain mixed model.
    nugget : float, optional
        The variance of independent errors. None is estimated.
    method : {"reml", "ml"}
    random : str or sequence of str, optional
        Factors whose effects are random, each with a variance of its own. ``"site:block"`` is a
        factor of the combinations, as for blocks that are numbered alike at each site.
    by : str, optional
        A factor, such as the site of a trial, with an independent field for each level.
    ridge : sequence of str, optional
        Columns, possibly thousands, whose coefficients are random with one variance. They are
        not rescaled, but one whose mean is over 100 sd is centred. Their effects hold in a new
        field, so they count as part of the trend.
    solver : {"auto", "exact", "vecchia"}
        ``"auto"`` is exact up to 5,000 rows, for a separable covariance on a table with few gaps,
        and with `random` or `ridge`, which Vecchia cannot serve.
    neighbors : int, default 30
        The rows on which Vecchia conditions each row. A prediction uses twice as many.
    progress : bool, default False
        Whether to count the evaluations of the likelihood on a progress bar.

    Attributes
    ----------
    covariance_ : Covariance or None
        With every number filled in.
    nugget_ : float
    random_variances_ : dict
        By factor, and under ``"ridge"`` that of the ridge coefficients.
    loglik_, aic_ : float
        The AIC counts the coefficients and the estimated covariance parameters.
    converged_ : bool
    solver_ : str
    selection_ : DataFrame
        With ``covariance="auto"``: each candidate's ``loglik`` and ``aic``, best first.
    """

    _borrows = False

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Any = None,
        crs: Any = None,
        missing: str = "drop",
        covariance: Any = "exponential",
        nugget: float | None = None,
        method: str = "reml",
        random: Any = (),
        by: Any = None,
        ridge: Any = (),
        solver: str = "auto",
        neighbors: int = 30,
        progress: bool = False,
    ) -> None:
        self.formula = formula
        self.coords = coords
        self.crs = crs
        self.missing = missing
        self.covariance = covariance
        self.nugget = nugget
        self.method = method
        self.random = random
        self.by = by
        self.ridge = ridge
        self.solver = solver
        self.neighbors = neighbors
        self.progress = progress

    def _candidates(self, planar: bool = False) -> list[Covariance | None]:
        if self.covariance != "auto":
            return [None if self.covariance is None else as_covariance(self.covariance)]
        return [
            family(anisotropic=stretched, **({"smoothness": 1.5} if family is Matern else {}))
            for stretched in (False, True)[: 1 + planar]
            for family in (Exponential, Gaussian, Spherical, Matern)
        ]

    def _columns(self) -> ColumnSpec:
        check_choice("method", self.method, ("reml", "ml"))
        check_choice("solver", self.solver, SOLVERS)
        check_count("neighbors", self.neighbors)
        if self.covariance is None and as_names(self.by):
            warn(
                f"by={self.by!r} gives each level a field of its own, but covariance=None leaves "
                "no field, so it has no effect. Leave it out, or name the column in the formula."
            )
        terms = error_terms(self._candidates()[0], self.random, self.by, self.ridge)
        return columns_of(terms, self.nugget, self.ridge)

    def _fitted_scale(self, rows: ModelFrame) -> Array:
        return rows.y

    def _fit(self, rows: ModelFrame) -> None:
        y, self._reml = self._fitted_scale(rows), self.method == "reml"
        candidates = self._candidates(
            planar=rows.sites.stacked(list(rows.sites.blocks)[:1]).shape[1] > 1
        )
        structures = [
            checked_structure(error_terms(c, self.random, self.by, self.ridge), self.nugget, rows)
            for c in candidates
        ]
        with blas_threads(len(rows)):
            trend = checked_trend(rows.x, y, self._schema.design.names, structures[0].size)
            check_not_fixed(structures[0], rows, trend)
            fits, best = [], None
            for covariance, structure in zip(candidates, structures, strict=True):
                solver = choose_solver(structure, rows.sites, y, self.solver, self.neighbors)
                theta, converged = estimate(solver, trend, self._reml, self.progress)
                gls = GLSFit(solver, theta, trend, estimated=True)
                loglik = gls.loglik(self._reml)
                fitted = covariance and structure.describe(covariance, theta)
                fits.append((fitted, loglik, 2 * (trend.p + structure.size - loglik)))
                if best is None or fits[-1][2] < self.aic_:
                    best, self.converged_ = gls, converged
                    self.covariance_, self.loglik_, self.aic_ = fits[-1]
        assert best is not None
        self.__dict__.pop("selection_", None)
        if len(fits) > 1:
            table = pd.DataFrame(fits, columns=["covariance", "loglik", "aic"])
            self.selection_ = table.sort_values("aic", kind="stable", ignore_index=True)
        self._keep(best)
        check_estimates(best, self.converged_, trend.exact)
        warn_if_singular(best.factor.jittered)

    def _system_of(self, train: Array) -> GLSFit:
        gls, rows, y = self._gls, self._rows.take(train), self._trend.y[train]
        name = "vecchia" if gls.solver.name == "vecchia" else "exact"
        solver = choose_solver(gls.structure, rows.sites, y, name, self.neighbors)
        return GLSFit(solver, gls.theta, Trend(rows.x, y), estimated=False)

    def _facts(self, test: str) -> tuple[dict[str, str], list[str]]:
        facts, notes = super()._facts(test)
        method = "REML" if self._reml else "ML"
        facts["Log-likelihood"] = f"{self.loglik_:.3f} by {method} (AIC {self.aic_:.2f})"
        if self.solver_ == "vecchia":
            facts["Solver"] += f" ({self.neighbors} neighbours)"
        if self._transform is not None:
            notes.append(f"Coefficients and variances are on the {self._transform} scale.")
        return facts, notes


class SLM(GLS, FieldModel):
    """The spatial linear model: as `GLS`, but it predicts trend and field together, by EBLUP.

    The nugget counts as noise, so the prediction at a sampled site is smoothed.

    Parameters
    ----------
    formula, coords, crs, missing, covariance, nugget, method : optional
        As for `GLS`.
    random, by, ridge, solver, neighbors, progress : optional
        As for `GLS`.
    response_transform : {"log", "log1p", "sqrt"}, optional
        Fit on this scale and answer in the response's units: with an unbiased mean, transformed
        limits, and totals from conditional draws.
    """

    _borrows = True

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Any = None,
        crs: Any = None,
        missing: str = "drop",
        covariance: Any = "exponential",
        nugget: float | None = None,
        method: str = "reml",
        random: Any = (),
        by: Any = None,
        ridge: Any = (),
        solver: str = "auto",
        neighbors: int = 30,
        response_transform: str | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__(formula, coords=coords, crs=crs, missing=missing, covariance=covariance)
        self.nugget, self.method, self.solver, self.neighbors = nugget, method, solver, neighbors
        self.random, self.by, self.ridge = random, by, ridge
        self.response_transform, self.progress = response_transform, progress

    def _fitted_scale(self, rows: ModelFrame) -> Array:
        check_choice("response_transform", self.response_transform, (None, *TRANSFORMS))
        self._transform = self.response_transform
        if self._transform is None:
            return rows.y
        transform = TRANSFORMS[self._transform]
        if (outside := ~transform.allows(rows.y)).any():
            other = "'log1p' or 'sqrt', which allow zeros" if np.min(rows.y) == 0 else "none"
            raise InputError(
                f"response_transform={self._transform!r} needs values {transform.domain}, but "
                f"{self._schema.responses[0]} is zero or negative in "
                f"{named_rows(rows.index, outside)}. Correct those rows, or use {other}."
            )
        return transform.forward(rows.y)
