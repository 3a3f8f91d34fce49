"""Generalised least squares and the spatial linear model, with the covariance by REML or ML."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Columns, Crs, Table, Vector
from spatreg.cov import Covariance, Exponential, Gaussian, Matern, Spherical
from spatreg.cov._families import CovarianceLike, as_covariance
from spatreg.cov.kernels import SameGroup
from spatreg.cov.starts import started
from spatreg.cov.terms import Term
from spatreg.data.columns import named_rows
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.errors import InputError, check_choice, check_count, warn
from spatreg.estimators.bayes.calls import Posteriors
from spatreg.estimators.bayes.checks import check_prior
from spatreg.estimators.bayes.linear import check_arguments, fit_bayes
from spatreg.estimators.linear.checks import (
    check_rows_suffice,
    checked_structure,
    checked_trend,
)
from spatreg.estimators.linear.estimation import check_fit, fit_linear
from spatreg.estimators.linear.fit import LinearFit
from spatreg.estimators.linear.separate import (
    check_positions,
    check_separate,
    fitted_covariance,
    separate_structure,
)
from spatreg.estimators.linear.term_checks import check_identified
from spatreg.estimators.linear.terms import (
    Random,
    as_names,
    columns_of,
    error_terms,
    model_terms,
    with_idle_columns,
)
from spatreg.estimators.linear.unequal import Unequal, iterate_on_trend
from spatreg.estimators.report.calls import Reported
from spatreg.models.fit import State
from spatreg.models.totals import Totals
from spatreg.models.transforms import TRANSFORMS
from spatreg.priors import PC
from spatreg.solvers.choice import SOLVERS
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.trend import Trend
from spatreg.variance import ByLevel, Power


class GLS(Posteriors, Reported):
    """Generalised least squares: a trend with spatially correlated errors. Predicts the trend.

    Parameters
    ----------
    formula : str, optional
        As for `OLS`. It may also have random terms as in lme4, such as ``(1|rep/block)`` and
        ``(x|gen)``, and smooths as in mgcv, ``s(x)`` and ``s(col, row)``, which join the trend.
    coords, crs, missing : optional
        As for `OLS`. `coords` may be left out for a GeoDataFrame, or if every part of the
        covariance names its columns with ``on``.
    covariance : str, Covariance or None, default "exponential"
        A family's name, or an object from `spatreg.cov`. ``"auto"`` takes the least AIC among the
        exponential, Gaussian, spherical and Matérn (3/2) families, each with and without
        anisotropy. None leaves the field out, for a plain mixed model.
    nugget : float, optional
        The variance of independent errors. None is estimated.
    method : {"reml", "ml", "bayes"}
        ``"bayes"`` averages every result over the posterior of the covariance parameters.
    random : str, sequence of str or dict, optional
        Factors whose effects are random, each with a variance of its own. ``"site:block"`` is a
        factor of the combinations, as for blocks that are numbered alike at each site. A dict
        maps names to covariances over levels, as in ``{"kin": sr.cov.Known(kinship, "gen")}``.
    by : str, optional
        A factor, such as the site of a trial, with an independent field for each level.
    ridge : sequence of str, optional
        Columns, possibly thousands, whose coefficients are random with one variance. They are
        not rescaled, but one whose mean is over 100 sd is centred. Their effects hold in a new
        field, so they count as part of the trend.
    solver : {"auto", "exact", "vecchia"}
        ``"auto"`` is exact up to 5,000 rows, with no field, and for a separable covariance on a
        table with few gaps. Beyond that it is Vecchia's approximation of the field.
    neighbors : int, default 30
        The rows on which Vecchia conditions each row. A prediction uses twice as many.
    progress : bool, default False
        Whether to count the evaluations of the likelihood on a progress bar.
    weights : str, optional
        A column of precision weights, such as the number of plots behind each row. A row's nugget
        is divided by its weight. A new row without that column has the weight 1.
    error_variance : str, optional
        A column of known error variances, such as squared standard errors. They are no part of
        what is predicted, but cross-validation allows for them in the held-out rows.
    variance : Power or ByLevel, optional
        A function from `spatreg.variance`, which scales the field and the nugget of each row.
    separate : bool, default False
        Whether each level of `by` has its own parameters of the field, and its own nugget. A level
        that the training rows lack gets the average of their covariances.
    prior : PC, optional
        A prior from `spatreg.priors`, for ``method="bayes"``. The default is scaled to the data.

    Attributes
    ----------
    covariance_ : Covariance or None
        With every number filled in.
    nugget_ : float
        With `separate`, both are dicts by level.
    variance_ : Power, ByLevel or None
        With its numbers filled in.
    random_variances_ : dict
        By factor, and under ``"ridge"`` that of the ridge coefficients.
    random_covariances_ : dict
        A matrix for each factor with slopes, and the fitted covariance of each named term.
    loglik_, aic_ : float
        The AIC counts the coefficients and the estimated covariance parameters.
    converged_ : bool
    solver_ : str
    selection_ : DataFrame
        With ``covariance="auto"``: each candidate's ``loglik`` and ``aic``, best first.
    posterior_ : DataFrame
    waic_ : float
        With ``method="bayes"``. The covariance, the nugget and the random variances are then
        posterior medians, the coefficients are posterior means, and `loglik_` and `aic_` are NaN.

    Examples
    --------
    >>> import spatreg as sr
    >>> wheat = sr.datasets.load("wheat2")
    >>> model = sr.GLS("yield ~ variety", coords=("x", "y"), covariance="gaussian").fit(wheat)
    >>> model.anova()[["F", "p"]].round(2)
                 F      p
    term
    variety  1.83  0.0
    """

    _offers = frozenset({"trend", "residuals", "random effects", "holdout", "regression"})

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        missing: str = "drop",
        covariance: CovarianceLike | None = "exponential",
        nugget: float | None = None,
        method: str = "reml",
        random: Random = (),
        by: Columns = None,
        ridge: Columns = (),
        solver: str = "auto",
        neighbors: int = 30,
        progress: bool = False,
        weights: Hashable = None,
        error_variance: Hashable = None,
        variance: Power | ByLevel | None = None,
        separate: bool = False,
        prior: PC | None = None,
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
        self.weights = weights
        self.error_variance = error_variance
        self.variance = variance
        self.separate = separate
        self.prior = prior

    @property
    def smooth_edf_(self) -> pd.Series:
        """The effective degrees of freedom of each smooth, of which a straight line has 1."""
        if not (edf := cast(LinearFit, self._effects).smooth_edf):
            raise AttributeError("smooth_edf_ exists only for a formula with a smooth, as s(x).")
        return pd.Series(edf, dtype=float)

    @property
    def _unequal(self) -> Unequal:
        return Unequal(self.weights, self.error_variance, self.variance)

    def _candidates(self, planar: bool = False) -> list[Covariance | None]:
        if self.covariance != "auto":
            return [None if self.covariance is None else as_covariance(self.covariance)]
        return [
            family(anisotropic=stretched, **({"smoothness": 1.5} if family is Matern else {}))
            for stretched in (False, True)[: 1 + planar]
            for family in (Exponential, Gaussian, Spherical, Matern)
        ]

    def _columns(self) -> ColumnSpec:
        check_choice("method", self.method, ("reml", "ml", "bayes"))
        check_prior(self.prior, self.method)
        check_choice("solver", self.solver, SOLVERS)
        check_count("neighbors", self.neighbors)
        check_separate(self.separate, self.by, self.variance)
        if self.covariance is None and as_names(self.by) and not self.separate:
            warn(
                f"by={self.by!r} gives each level a spatial pattern, but covariance=None leaves "
                "none, so it has no effect. Leave it out, or name the column in the formula.",
                arguments=["by=", "covariance="],
            )
        terms = error_terms(self._candidates()[0], self.random, self.by, self.ridge)
        needs = self._unequal.columns(columns_of(terms, self.nugget, self.ridge))
        if self.method == "bayes":
            check_arguments(self.covariance, self.separate, self._unequal.follows_trend)
        if self.separate:
            by = SameGroup(as_names(self.by)[0])
            needs = replace(needs, groups={**needs.groups, by.key: by.column}, by=by.key)
        return replace(needs, random_terms=True, offset="identity")

    def _checked(self, X: Table, trend: bool = False, noise: bool = True) -> Table:
        check_is_fitted(self)
        if trend or not (noise or "kriging" in self._offers):
            X = with_idle_columns(self._schema, X)
        return super()._checked(X, trend)

    def _fit(self, frame: ModelFrame, state: State) -> LinearFit:
        fit = self._estimate(frame, frame.y, state)
        fit.kriges = False
        return fit

    def _estimate(self, frame: ModelFrame, y: Vector, state: State) -> LinearFit:
        """Fit each candidate covariance to `y`, and keep the one with the least AIC."""
        planar = next(iter(frame.sites.blocks.values())).shape[1] > 1
        terms = [
            model_terms(self._schema, c, self.random, self.by, self.ridge)
            for c in self._candidates(planar)
        ]
        unequal, best, records, states = self._unequal, None, [], []
        with blas_threads(len(frame)):
            trend = checked_trend(frame.x, y, self._schema.design.names)
            for own, known in zip(
                terms, state.get("candidates", [state] * len(terms)), strict=True
            ):
                step = partial(self._fit_terms, own, trend)
                if unequal.follows_trend:
                    fit = iterate_on_trend(step, frame, trend, known)
                else:
                    fit = step(frame, known, None)
                records.append((fitted_covariance(fit.gls)[0], fit.loglik, fit.aic))
                states.append(fit.state())
                best = fit if best is None or fit.aic < best.aic else best
        assert best is not None
        if len(records) > 1:
            table = pd.DataFrame(records, columns=["covariance", "loglik", "aic"])
            self.selection_ = table.sort_values("aic", kind="stable", ignore_index=True)
        best.candidates = states if len(states) > 1 else []
        self.covariance_, self.nugget_ = fitted_covariance(best.gls)
        self.loglik_, self.aic_, self.converged_ = best.loglik, best.aic, best.converged
        self.solver_ = best.gls.solver.name
        self.variance_ = best.variance = unequal.fitted(best.gls, self._schema)
        self._schema.derived, best.splines = best.derived, self._schema.terms.splines
        if self.method != "bayes":
            check_fit(best)
        return best

    def _fit_terms(
        self, terms: list[Term], trend: Trend, frame: ModelFrame, state: State, start: Vector | None
    ) -> LinearFit:
        given = any([self.nugget, *(term.variance for term in terms)])
        scale = self._unequal.scale(frame, self._schema, centred=not given)
        terms = started(terms, frame.sites, trend.residuals, state.get("guesses", {}))
        noise = self._unequal.noise(self.nugget)
        structure = checked_structure(terms, noise, frame, scale)
        check_positions(terms, frame, self.nugget)
        if self.separate:
            structure = separate_structure(terms, noise, frame, scale, *as_names(self.by))
        check_rows_suffice(trend, structure.count)
        check_identified(structure, frame, trend)
        if self.method == "bayes":
            settings = self.prior, self.solver, self.neighbors, self.progress
            return fit_bayes(frame, trend, structure, state, self._schema, *settings)
        return fit_linear(
            frame,
            trend,
            structure,
            state,
            reml=self.method == "reml",
            solver=self.solver,
            neighbors=self.neighbors,
            progress=self.progress,
            start=start,
        )


class SLM(GLS, Totals):
    """The spatial linear model: as `GLS`, but it predicts trend and field together, by EBLUP.

    The nugget counts as noise, so the prediction at a sampled site is smoothed.

    Parameters
    ----------
    formula, coords, crs, missing, covariance, nugget, method : optional
        As for `GLS`.
    random, by, ridge, solver, neighbors, progress, weights, error_variance, variance : optional
        As for `GLS`.
    separate, prior : optional
        As for `GLS`.
    response_transform : {"log", "log1p", "sqrt"}, optional
        Fit on this scale and answer in the response's units: with an unbiased mean, transformed
        limits, and totals from conditional draws.

    Examples
    --------
    >>> import spatreg as sr
    >>> soil, grid = sr.datasets.load("meuse"), sr.datasets.load("meuse_grid")
    >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
    >>> round(model.covariance_.range), model.predict(grid[:2]).round(2)
    (193, array([7.03, 7.05]))
    """

    _offers = GLS._offers - {"regression"} | {"draws", "kriging"}

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        missing: str = "drop",
        covariance: CovarianceLike | None = "exponential",
        nugget: float | None = None,
        method: str = "reml",
        random: Random = (),
        by: Columns = None,
        ridge: Columns = (),
        solver: str = "auto",
        neighbors: int = 30,
        response_transform: str | None = None,
        progress: bool = False,
        weights: Hashable = None,
        error_variance: Hashable = None,
        variance: Power | ByLevel | None = None,
        separate: bool = False,
        prior: PC | None = None,
    ) -> None:
        super().__init__(formula, coords=coords, crs=crs, missing=missing, covariance=covariance)
        self.nugget, self.method, self.solver, self.neighbors = nugget, method, solver, neighbors
        self.random, self.by, self.ridge, self.separate = random, by, ridge, separate
        self.response_transform, self.progress, self.prior = response_transform, progress, prior
        self.weights, self.error_variance, self.variance = weights, error_variance, variance

    def _columns(self) -> ColumnSpec:
        needs = super()._columns()
        return replace(needs, offset="log") if self.response_transform == "log" else needs

    def _fit(self, frame: ModelFrame, state: State) -> LinearFit:
        check_choice("response_transform", self.response_transform, (None, *TRANSFORMS))
        if frame.offset is not None and self.response_transform not in (None, "log"):
            raise InputError(
                f"{self._schema.terms.offset} has no meaning with response_transform="
                f"{self.response_transform!r}. Use 'log', with which exp(offset) multiplies the "
                "response, or GLMM for counts.",
                arguments=["response_transform="],
            )
        fit = self._estimate(frame, self._transformed(frame), state)
        fit.transform, fit.uncorrected = self.response_transform, bool(state.get("uncorrected"))
        return fit

    def _transformed(self, rows: ModelFrame) -> Vector:
        if self.response_transform is None:
            return rows.y
        transform = TRANSFORMS[self.response_transform]
        if (outside := ~transform.allows(rows.y)).any():
            other = "'log1p' or 'sqrt', which allow zeros" if np.min(rows.y) == 0 else "none"
            raise InputError(
                f"response_transform={self.response_transform!r} needs values {transform.domain}, "
                f"but {self._schema.responses[0]} is zero or negative in "
                f"{named_rows(rows.index, outside)}. Correct those rows, or use {other}.",
                arguments=["response_transform="],
            )
        return transform.forward(rows.y)
