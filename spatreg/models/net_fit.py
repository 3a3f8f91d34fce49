"""An elastic net on one set of rows: from a table's columns to the solver's, and back."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spatreg._types import Array
from spatreg.data.schema import Rows
from spatreg.errors import InputError, counted
from spatreg.solvers.alternation import Alternation, Fit
from spatreg.solvers.borrowing import Want
from spatreg.solvers.factor import Solver
from spatreg.solvers.features import Scaled
from spatreg.solvers.kriging import Blup
from spatreg.solvers.penalized import Penalty
from spatreg.solvers.system import System
from spatreg.solvers.trend import Trend

_MOST_SWEEPS = 2000


class Spatial(NamedTuple):
    """How a net allows for space.

    Attributes
    ----------
    solver : Solver
    expand : callable, optional
        Puts a basis's free columns before those of some rows, and its others in their sites.
    selects : bool
        Whether those others are penalised like features, rather than random.
    """

    solver: Solver
    expand: Callable[[Rows], Rows] | None = None
    selects: bool = False


@dataclass(frozen=True)
class Recipe:
    """All that is the same in every fold.

    Attributes
    ----------
    free : ndarray of bool
        Which columns of the design are not penalised.
    intercept : int or None
        The position of the constant column.
    mix : Penalty
    spatial : callable
        Gives the `Spatial` of training rows that hold only the free columns.
    references : ndarray of shape (p, r)
        Makes the columns of the reference levels, which are penalised too, from the design's.
    """

    free: Array
    intercept: int | None
    mix: Penalty
    spatial: Callable[[Rows], Spatial]
    references: Array

    def free_rows(self, rows: Rows) -> Rows:
        """Keep only the unpenalised columns."""
        return replace(rows, x=rows.x[:, self.free])


@dataclass(frozen=True)
class Predictor:
    """A fit in the columns and units of the design.

    Attributes
    ----------
    params : ndarray
        A coefficient for each column.
    basis_coef : ndarray
        Those of the basis functions that are penalised like features.
    """

    params: Array
    basis_coef: Array
    recipe: Recipe
    spatial: Spatial
    system: System

    def trend(self, rows: Rows) -> Array:
        """Predict from the columns of the design alone."""
        return rows.x @ self.params

    def surface(self, rows: Rows) -> Array:
        """Return what the kriged residuals, or the basis, add to the trend."""
        own, system = self.recipe.free_rows(rows), self.system
        wide = self.spatial.expand(own) if self.spatial.expand else own
        both = Blup(system).predict(wide.x, wide.sites, Want()).centre
        if self.spatial.selects:
            both += wide.sites.stacked() @ self.basis_coef
        return both - own.x @ system.coef[wide.x.shape[1] - own.x.shape[1] :]


class Net:
    """The problem of some rows, with their own scaling and their own basis.

    Attributes
    ----------
    solver : Alternation
    scaled : Scaled
        The penalised columns of the design, then those of reference levels and of a basis.
    free_trend : Trend
        That of the unpenalised columns of the design.
    """

    def __init__(self, recipe: Recipe, rows: Rows, theta: Array | None = None) -> None:
        own = recipe.free_rows(rows)
        self.free_trend = _roomy(Trend(own.x, rows.y))
        self._recipe, self._spatial = recipe, recipe.spatial(own)
        expand, selects = self._spatial.expand, self._spatial.selects
        wide, features = expand(own) if expand else own, rows.x[:, ~recipe.free]
        if expand:
            _roomy(Trend(wide.x, rows.y))
        if recipe.references.size:
            features = np.hstack([features, rows.x @ recipe.references])
        self._count = features.shape[1]
        if selects:
            features = np.hstack([features, wide.sites.stacked()])
        self.scaled = Scaled(features, centred=recipe.intercept is not None)
        self.solver = Alternation(
            self._spatial.solver,
            wide.x,
            self.scaled.values,
            rows.y,
            recipe.mix,
            descend,
            nugget_scale=expand is not None,
            theta=theta,
        )

    def predictor(self, fit: Fit) -> Predictor:
        """Undo the scaling of a fit."""
        recipe, count = self._recipe, self._count
        coef, params = fit.coef * self.scaled.unit, self._in_design(fit)
        params[recipe.free] += fit.system.coef[len(fit.system.coef) - recipe.free.sum() :]
        if recipe.intercept is not None:
            params[recipe.intercept] -= self.scaled.origin @ coef
        return Predictor(params, coef[count:], recipe, self._spatial, fit.system)

    def effects(self, fit: Fit) -> Array:
        """Return the effect of one standard deviation of each penalised column of the design."""
        params = self._in_design(fit)[~self._recipe.free]
        unit = self.scaled.unit[: len(params)]
        return params / np.where(unit > 0, unit, np.inf)

    def _in_design(self, fit: Fit) -> Array:
        """Return the penalised part, with each level's effect as a contrast to the reference."""
        free = self._recipe.free
        own, references = np.split((fit.coef * self.scaled.unit)[: self._count], [(~free).sum()])
        params = self._recipe.references @ references
        params[~free] += own
        return params


def _roomy(trend: Trend) -> Trend:
    if trend.dof < 2:
        raise InputError(
            f"Too few rows: {counted(trend.n, 'sample')} cannot give "
            f"{counted(trend.p, 'unpenalised coefficient')} and a penalised fit. Add rows, or "
            "leave fewer terms unpenalised."
        )
    return trend


def descend(x: Array, y: Array, penalty: Penalty, start: Array, gap: float) -> tuple[Array, bool]:
    """Run scikit-learn's coordinate descent on a Fortran-ordered `x`."""
    from sklearn import config_context
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import enet_path

    with warnings.catch_warnings(), config_context(skip_parameter_validation=True):
        warnings.simplefilter("ignore", ConvergenceWarning)
        _, coef, _, sweeps = enet_path(
            x,
            y,
            l1_ratio=penalty.lasso / sum(penalty),
            alphas=[sum(penalty) / len(y)],
            precompute=False,
            coef_init=start.copy(),
            check_input=False,
            return_n_iter=True,
            tol=gap,
            max_iter=_MOST_SWEEPS,
        )
    return coef[:, 0], sweeps[0] < _MOST_SWEEPS
