"""What the elastic nets share: the path, its tuning, and what is said about the chosen fit."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Axes, Columns, Indices, Mask, Matrix, Table
from spatreg.data.design import INTERCEPT
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.schema import Schema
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
from spatreg.estimators.linear.checks import checked_trend
from spatreg.estimators.linear.terms import as_names
from spatreg.estimators.net.alternation import PathStep, StoppingRule
from spatreg.estimators.net.fit import NetFit
from spatreg.estimators.net.levels import factor_terms, reference_columns
from spatreg.estimators.net.penalized import Penalty
from spatreg.estimators.net.problem import Net, NetOptions, Spatial
from spatreg.estimators.net.tuning import Validation
from spatreg.estimators.report.calls import Reported
from spatreg.models.fit import State
from spatreg.solvers.linalg import blas_threads
from spatreg.splits import BlockKFold
from spatreg.splits.base import Folds
from spatreg.splits.resolve import Scheme, make_folds, resolve_cv

_FOLDS = 5
#: With a response of a larger sd, the ridge part of the penalty swamps the lasso part.
_LARGE_SD = 100.0


class ElasticNetModel(Reported):
    """An elastic net that is tuned by cross-validation. A subclass adds `_spatial`."""

    _offers = frozenset({"trend", "residuals"})
    _fitted: NetFit
    alpha: float | None
    l1_ratio: float
    cv: Scheme | None
    rule: str
    unpenalized: Columns
    scale_response: bool
    center_folds: bool
    target: Table | None
    n_alphas: int
    max_iter: int
    tol: float
    n_jobs: int | None
    progress: bool

    def _spatial(self, frame: ModelFrame) -> Callable[[ModelFrame], Spatial]:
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
        return ColumnSpec(located=self.coords is not None, offset="identity")

    def _fit(self, frame: ModelFrame, state: State) -> NetFit:
        with blas_threads(len(frame)):
            options = self._options(frame)
            net = Net(options, frame, state.get("theta"))
            free = np.array(self._schema.design.names)[options.free]
            free_trend = checked_trend(frame.x[:, options.free], frame.y, list(free))
            copies = self._reviewed_columns(net, frame)
            state = state or self._tune(net, frame, copies)
            theta = net.spatial.solver.structure.theta(state["theta"])
            predictor = net.predictor(state["coef"], net.alternation.given(state["coef"], theta))
        self.path_, names = state["path"].copy(), pd.Index(self._schema.design.names)
        step = int(self.path_["chosen"].argmax())
        self.alpha_ = float(self.path_["alpha"].iloc[step])
        fit = NetFit(frame, predictor, free_trend, self.alpha_, self._predicts_surface, state)
        self.params_ = pd.Series(predictor.params, names)
        self.coef_ = self.params_.drop(INTERCEPT, errors="ignore").to_numpy(copy=True)
        self.intercept_ = float(self.params_.get(INTERCEPT, 0.0))
        self.selected_ = list(names[~options.free][state["effects"][step] != 0])
        self.converged_, self.n_iter_ = state["converged"], state["rounds"]
        self.nugget_, self.cv_rmse_ = predictor.gls.nugget, fit.spread.rmse
        _review(fit)
        return fit

    def _tune(self, net: Net, frame: ModelFrame, copies: list[Indices]) -> State:
        """Walk the path on all rows and in each fold, and return `NetFit.tuned`."""
        folds, steps = self._folds(frame), self._path(net)
        strengths = np.array([step.strength for step in steps])
        held = Validation(
            net.options, frame, folds, strengths, self._predicts_surface, self.n_jobs, self.progress
        )
        curve = held.curve(self.center_folds)
        chosen = curve.chosen(self.rule) if self.alpha is None else len(steps) - 1
        if self.alpha is None:
            steps[chosen] = net.alternation.settle(steps[chosen], self._stopping)
        coefs, best = [net.scaled.shared(step.coef, copies) for step in steps], steps[chosen]
        effects = np.array([net.effects(coef) for coef in coefs])
        path = {
            "strength": [step.strength for step in steps],
            "alpha": [step.alpha for step in steps],
            "selected": np.count_nonzero(effects, axis=1),
            "mse": curve.mse,
            "se": curve.se,
            "chosen": np.arange(len(steps)) == chosen,
        }
        return {
            "coef": coefs[chosen],
            "theta": best.gls.structure.values(best.gls.theta),
            "converged": bool(best.converged),
            "collapsed": best.collapsed,
            "rounds": best.rounds,
            "spread": held.spread(chosen)._asdict(),
            "cv_residuals": held.residuals(chosen),
            "path": pd.DataFrame(path),
            "effects": effects,
        }

    @property
    def _stopping(self) -> StoppingRule:
        return StoppingRule(self.tol, self.max_iter, exact=True)

    def _options(self, frame: ModelFrame) -> NetOptions:
        design, free = self._schema.design, _unpenalized(self._schema, self.unpenalized)
        sd, ridge = float(frame.y.std()) or 1.0, 1.0 - self.l1_ratio
        if sd > _LARGE_SD and 0 < ridge < 1 and self.alpha is None and not self.scale_response:
            warn(
                f"{self._schema.responses[0]} has a standard deviation of {sd:.3g}. In such units "
                "the ridge part of the penalty swamps the lasso part, and few features are left "
                "out. Pass scale_response=True, which makes the selection free of units."
            )
        mix = Penalty(self.l1_ratio, ridge / sd if self.scale_response else ridge)
        intercept = design.terms[INTERCEPT][0] if INTERCEPT in design.terms else None
        return NetOptions(free, intercept, mix, self._spatial(frame), self._references(frame, free))

    def _references(self, frame: ModelFrame, free: Mask) -> Matrix:
        schema = self._schema
        if not (terms := factor_terms(schema.design, free)):
            return np.zeros((len(free), 0))
        needs = replace(schema.needs, for_distance=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # The model's own reading has said it all.
            full = Schema(schema.training, self.formula, self.coords, self.crs, needs, schema.user)
            full_x = full.design.learn(schema.training)
        return reference_columns(schema.design, frame.x, terms, full.design, full_x)

    def _reviewed_columns(self, net: Net, frame: ModelFrame) -> list[Indices]:
        """Warn of constant and repeated columns, and return the groups of repeats."""
        names = np.array(self._schema.design.names)[~net.options.free]
        if self.alpha == 0 and np.count_nonzero(net.scaled.unit) >= net.alternation.trend.dof:
            raise InputError(
                f"With alpha=0, {counted(len(frame), 'row')} cannot give so many coefficients. "
                "Raise alpha, or leave it out to have it tuned."
            )
        if len(constant := names[net.scaled.unit[: len(names)] == 0]):
            warn(f"Left out {listing(constant)} as constant. Such features get the effect zero.")
        groups = [group for group in net.scaled.copies() if group[-1] < len(names)]
        if groups:
            warn(
                f"Some features are duplicates, but for their units: "
                f"{listing(' = '.join(names[group]) for group in groups)}. They share one effect "
                "evenly. Keep one of each to see it whole."
            )
        return groups

    def _folds(self, frame: ModelFrame) -> Folds:
        schema, cv = self._schema, self.cv
        locator = schema.locator
        if cv is None:
            sites = len(distinct_sites(locator.points(schema.training))[0]) if locator else 0
            blocked = BlockKFold(min(_FOLDS, sites))
            cv = blocked if sites > 1 else min(_FOLDS, len(frame))
        splitter = resolve_cv(
            cv,
            coords=locator.columns if locator else None,
            crs=locator.space.crs if locator else None,
            target=self.target,
            features=schema.design.variables,
            order_by=schema.design.variables,
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* look like degrees")  # The model has said so.
            folds = make_folds(splitter, schema.training, frame.y)
        if folds.fallback:
            warn(folds.notes[0])
        return folds

    def _path(self, net: Net) -> list[PathStep]:
        """Return the whole path, or with a given alpha the part that leads to its fit."""
        alternation, fits = net.alternation, []
        for fit in alternation.path(alternation.strengths(self.n_alphas)):
            if self.alpha is not None and fit.alpha <= self.alpha:
                break
            fits.append(fit.light())
        if self.alpha is None:
            return fits
        last = alternation.settle_at(self.alpha, fits, self._stopping)
        return [*(fit for fit in fits if fit.strength > last.strength), last]

    def plot_path(self, ax: Sequence[Axes] | None = None) -> NDArray[np.object_]:
        """Plot the coefficients along the path, beside the cross-validated error.

        Parameters
        ----------
        ax : pair of matplotlib axes, optional

        Returns
        -------
        The two axes.

        Examples
        --------
        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> model = sr.BasisElasticNet("log(zinc) ~ dist + elev", coords=("x", "y"), n_alphas=5)
        >>> [ax.get_ylabel() for ax in model.fit(soil).plot_path()]
        ['effect of one sd of the feature', 'cross-validated squared error']
        """
        from spatreg import plots

        check_is_fitted(self)
        path, names = self.path_, list(self.params_.index[~self._fitted.predictor.options.free])
        effects, chosen = self._fitted.tuned["effects"], path.strength[path.chosen.argmax()]
        axes = plots.penalty_path(
            path.strength, effects, path.mse, path.se, chosen, names=names, ax=ax
        )
        axes[0].set_ylabel("effect of one sd of the feature")
        for panel in axes:
            panel.set_xlabel("strength of the penalty")
        return axes


def _review(fit: NetFit) -> None:
    if fit.predictor.gls.trend.exact:
        warn(
            "The fit is exact, as it is for a constant response. There is no covariance to "
            "estimate, and the standard errors may be about zero."
        )
    elif fit.tuned["collapsed"]:
        warn(
            f"The fit did not converge: at alpha={fit.alpha:.4g}, so many features enter that they "
            "and the spatial part would leave no noise. The covariance was held at its last sound "
            "value. Use a larger alpha, or the tuned one with rule='1se', or fix the covariance."
        )
    elif not fit.tuned["converged"]:
        rounds = counted(fit.tuned["rounds"], "round")
        warn(
            f"The fit did not converge in {rounds} at alpha={fit.alpha:.4g}. "
            "Raise max_iter or alpha, or fix part of the covariance."
        )


def _unpenalized(schema: Schema, given: Columns) -> Mask:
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
