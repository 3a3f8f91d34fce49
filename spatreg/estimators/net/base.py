"""What the elastic nets share: the path, its tuning, and what is said about the chosen fit."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Array
from spatreg.data.design import INTERCEPT
from spatreg.data.schema import ColumnSpec, ModelFrame, Schema
from spatreg.distances import distinct_sites
from spatreg.errors import (
    FitWarning,
    InputError,
    check_choice,
    check_count,
    check_number,
    counted,
    listing,
    suggestion,
    warn,
)
from spatreg.estimators.linear import check_estimable, checked_trend
from spatreg.estimators.net.alternation import PathStep, StoppingRule
from spatreg.estimators.net.penalized import Penalty
from spatreg.estimators.net.problem import Net, NetOptions, Spatial
from spatreg.estimators.net.tuning import Curve, Validation
from spatreg.estimators.linear.terms import as_names
from spatreg.models.base import PredictOptions, Trended
from spatreg.estimators.net.levels import factor_terms, reference_columns
from spatreg.models.predictive import Predictive
from spatreg.models.residuals import Residuals
from spatreg.solvers.linalg import blas_threads
from spatreg.splits import BlockKFold
from spatreg.splits.base import Folds
from spatreg.splits.resolve import make_folds, resolve_cv

_FOLDS = 5
#: With a response of a larger sd, the ridge part of the penalty swamps the lasso part.
_LARGE_SD = 100.0


class ElasticNetModel(Residuals, Trended):
    """An elastic net that is tuned by cross-validation. A subclass adds `_spatial`."""

    _residual_kinds = ("raw", "whitened", "loo", "cv")
    alpha: float | None
    l1_ratio: float
    cv: Any
    rule: str
    unpenalized: Any
    scale_response: bool
    center_folds: bool
    target: Any
    n_alphas: int
    max_iter: int
    tol: float
    n_jobs: int | None
    progress: bool

    def _spatial(self, rows: ModelFrame) -> Callable[[ModelFrame], Spatial]:
        """Check the training rows, and return what sets up the spatial part for any of them."""
        raise NotImplementedError

    @property
    def _predicts_surface(self) -> bool:
        """Whether `predict` adds the spatial part to the trend."""
        return True

    def _columns(self) -> ColumnSpec:
        if self.alpha is not None:
            check_number("alpha (or None, to tune it)", self.alpha, 0, closed="[")
        check_number("l1_ratio", self.l1_ratio, 0, 1, closed="[]")
        check_choice("rule", self.rule, ("1se", "min"))
        check_count("n_alphas", self.n_alphas, 2)
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol, 0)
        return ColumnSpec(located=self.coords is not None)

    def _fit(self, rows: ModelFrame) -> None:
        with blas_threads(len(rows)):
            self._net_options = self._new_recipe(rows)
            net = Net(self._net_options, rows)
            copies, folds = self._reviewed_columns(net, rows), self._folds(rows)
            fits = self._path(net)
            strengths = np.array([fit.strength for fit in fits])
            how: dict[str, Any] = {"n_jobs": self.n_jobs, "progress": self.progress}
            held = Validation(
                self._net_options, rows, folds, strengths, self._predicts_surface, **how
            )
            curve = held.curve(self.center_folds)
            step = curve.chosen(self.rule) if self.alpha is None else len(fits) - 1
            if self.alpha is None:
                fits[step] = net.solver.settle(fits[step], self._stopping)
            fits = [fit._replace(coef=net.scaled.shared(fit.coef, copies)) for fit in fits]
            self._keep(net, fits, step, curve)
            self._spread, self._held_out_errors = held.spread(step), held.residuals(step)
        self.cv_rmse_ = self._spread.rmse
        _review(fits[step])

    @property
    def _stopping(self) -> StoppingRule:
        return StoppingRule(self.tol, self.max_iter, exact=True)

    def _new_recipe(self, rows: ModelFrame) -> NetOptions:
        design, free = self._schema.design, _unpenalized(self._schema, self.unpenalized)
        sd, ridge = float(rows.y.std()) or 1.0, 1.0 - self.l1_ratio
        if sd > _LARGE_SD and 0 < ridge < 1 and self.alpha is None and not self.scale_response:
            warn(
                f"{self._schema.responses[0]} has a standard deviation of {sd:.3g}. In such units "
                "the ridge part of the penalty swamps the lasso part, and few features are left "
                "out. Pass scale_response=True, which makes the selection free of units."
            )
        mix = Penalty(self.l1_ratio, ridge / sd if self.scale_response else ridge)
        intercept = design.terms[INTERCEPT][0] if INTERCEPT in design.terms else None
        return NetOptions(free, intercept, mix, self._spatial(rows), self._references(rows, free))

    def _references(self, rows: ModelFrame, free: Array) -> Array:
        schema = self._schema
        if not (terms := factor_terms(schema.design, free)):
            return np.zeros((len(free), 0))
        needs = replace(schema.needs, for_distance=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # The model's own reading has said it all.
            full = Schema(schema.training, self.formula, self.coords, self.crs, needs, schema.user)
            full_x = full.design.learn(schema.training)
        return reference_columns(schema.design, rows.x, terms, full.design, full_x)

    def _reviewed_columns(self, net: Net, rows: ModelFrame) -> list[Array]:
        """Warn of aliased, constant and repeated columns, and return the groups of repeats."""
        names, free = np.array(self._schema.design.names), self._net_options.free
        self._free_trend = checked_trend(rows.x[:, free], rows.y, list(names[free]))
        names = names[~free]
        if self.alpha == 0 and np.count_nonzero(net.scaled.unit) >= net.solver.trend.dof:
            raise InputError(
                f"With alpha=0, {counted(len(rows), 'row')} cannot give so many coefficients. "
                "Raise alpha, or leave it out to have it tuned."
            )
        if len(constant := names[net.scaled.unit[: len(names)] == 0]):
            warn(f"Left out {listing(constant)} as constant. Such features have a zero in params_.")
        groups = [group for group in net.scaled.copies() if group[-1] < len(names)]
        if groups:
            warn(
                f"Some features are duplicates, but for their units: "
                f"{listing(' = '.join(names[group]) for group in groups)}. They share one effect "
                "evenly. Keep one of each to see it whole."
            )
        return groups

    def _folds(self, rows: ModelFrame) -> Folds:
        schema, cv = self._schema, self.cv
        locator = schema.locator
        if cv is None:
            sites = len(distinct_sites(locator.points(schema.training))[0]) if locator else 0
            blocked = BlockKFold(min(_FOLDS, sites))
            cv = blocked if sites > 1 else min(_FOLDS, len(rows))
        splitter = resolve_cv(
            cv,
            coords=locator and locator.columns,
            crs=locator and locator.space.crs,
            target=self.target,
            features=schema.design.variables,
            order_by=schema.design.variables,
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* look like degrees")  # The model has said so.
            folds = make_folds(splitter, schema.training, rows.y)
        if folds.fallback:
            warn(folds.notes[0])
        return folds

    def _path(self, net: Net) -> list[PathStep]:
        """Return the whole path, or with a given alpha the part that leads to its fit."""
        solver, fits = net.solver, []
        for fit in solver.path(solver.strengths(self.n_alphas)):
            if self.alpha is not None and fit.alpha <= self.alpha:
                break
            fits.append(fit.light())
        if self.alpha is None:
            return fits
        last = solver.settle_at(self.alpha, fits, self._stopping)
        return [*(fit for fit in fits if fit.strength > last.strength), last]

    def _keep(self, net: Net, fits: list[PathStep], step: int, curve: Curve) -> None:
        fit, free, names = fits[step], self._net_options.free, pd.Index(self._schema.design.names)
        self._predictor, self._step, self.nugget_ = net.predictor(fit), step, fit.gls.nugget
        self._coefs = np.array([net.effects(each) for each in fits])
        self.params_ = pd.Series(self._predictor.params, names)
        self.coef_ = self.params_.drop(INTERCEPT, errors="ignore").to_numpy(copy=True)
        self.intercept_ = float(self.params_.get(INTERCEPT, 0.0))
        self.selected_ = list(names[~free][self._coefs[step] != 0])
        self.alpha_, self.converged_, self.n_iter_ = fit.alpha, fit.converged, fit.rounds
        self.path_ = pd.DataFrame(
            {
                "strength": [each.strength for each in fits],
                "alpha": [each.alpha for each in fits],
                "selected": np.count_nonzero(self._coefs, axis=1),
                "mse": curve.mse,
                "se": curve.se,
                "chosen": np.arange(len(fits)) == step,
            }
        )

    def plot_path(self, ax: Any = None) -> Any:
        """Plot the coefficients along the path, beside the cross-validated error.

        Parameters
        ----------
        ax : pair of matplotlib axes, optional

        Returns
        -------
        The two axes.
        """
        from spatreg import plots

        check_is_fitted(self)
        path, names = self.path_, self.params_.index[~self._net_options.free]
        chosen = path.strength[self._step]
        axes = plots.penalty_path(
            path.strength, self._coefs, path.mse, path.se, chosen, names=list(names), ax=ax
        )
        axes[0].set_ylabel("effect of one sd of the feature")
        for panel in axes:
            panel.set_xlabel("strength of the penalty")
        return axes

    def _forecast(self, rows: ModelFrame, request: PredictOptions) -> Predictive:
        if request.se and not request.noise:
            raise InputError(
                "An elastic net takes its se from held-out errors, which say nothing about the "
                "noise-free surface. Use kind='observation'."
            )
        if len(self._free_trend.aliased):
            check_estimable(self._free_trend, self._net_options.free_rows(rows))
        centre = self._predictor.trend(rows)
        if self._predicts_surface and not request.trend:
            with blas_threads(max(len(self._rows), len(rows) // 25)):
                centre = centre + self._predictor.surface(rows)
        return Predictive(centre, self._spread.se(rows.x, request.trend) if request.se else None)

    def _surface(self) -> Array:
        return self._predictor.trend(self._rows) + self._predictor.surface(self._rows)

    def _residuals(self, kind: str) -> Array:
        if kind == "raw":
            return self._rows.y - self._predictor.trend(self._rows)
        if kind == "whitened":
            gls = self._predictor.gls
            return gls.factor.decorrelate(gls.solution.residuals[:, None])[:, 0]
        if kind == "cv":
            return self._held_out_errors
        with blas_threads(len(self._rows)):
            return np.array([self._left_out_error(row) for row in range(len(self._rows))])

    def _left_out_error(self, row: int) -> float:
        """Select anew without one row, at the same alpha and covariance."""
        rows, theta = self._rows, self._predictor.gls.theta
        net, held = (
            Net(self._net_options, rows.take(np.arange(len(rows)) != row), theta),
            rows.take([row]),
        )
        if not net.free_trend.estimable(held.x[:, self._net_options.free])[0]:
            return np.nan
        predictor = net.predictor(net.solver.solve_at(self.alpha_, net.solver.empty))
        surface = predictor.surface(held) if self._predicts_surface else 0.0
        return float((held.y - predictor.trend(held) - surface)[0])


def _review(fit: PathStep) -> None:
    if fit.gls.trend.exact:
        warn(
            "The fit is exact, as it is for a constant response. There is no covariance to "
            "estimate, and the standard errors may be about zero."
        )
    elif fit.collapsed:
        warn(
            f"The fit did not converge: at alpha={fit.alpha:.4g}, so many features enter that they "
            "and the spatial part would leave no noise. The covariance was held at its last sound "
            "value. Use a larger alpha, or the tuned one with rule='1se', or fix the covariance."
        )
    elif not fit.converged:
        warn(
            f"The fit did not converge in {counted(fit.rounds, 'round')} at alpha={fit.alpha:.4g}. "
            "Raise max_iter or alpha, or fix part of the covariance."
        )


def _unpenalized(schema: Schema, given: Any) -> Array:
    """Tell which columns of the design are the intercept, or named by column, term or label."""
    design = schema.design
    free = np.zeros(len(design.names), dtype=bool)
    free[design.terms.get(INTERCEPT, [])] = True
    for name in as_names(given):
        if isinstance(name, int | np.integer) and name not in schema.columns:
            name = schema.columns[name] if abs(name + 0.5) < len(schema.columns) else name
        places = [
            place
            for term, variables in design.term_variables.items()
            if term == name or variables == (name,)
            for place in design.terms[term]
        ] or [place for place, label in enumerate(design.names) if label == name]
        if not places and (name,) not in design.term_variables.values():
            known = "Add it to the formula, as in 'z ~ . + x'." if name in schema.columns else ""
            if shared := [t for t, read in design.term_variables.items() if name in read]:
                known = f"Name the terms that read it: {listing(shared)}."
            raise InputError(
                f"unpenalized names {name!r}, which is not a term of the model. "
                f"{known or suggestion(name, design.terms)}"
            )
        free[places] = True
    return free
