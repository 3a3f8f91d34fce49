"""An elastic net on one set of rows: from a table's columns to the solver's, and back."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spatreg._types import Array
from spatreg.data.schema import ModelFrame
from spatreg.errors import InputError, counted
from spatreg.estimators.net.alternation import Alternation, PathStep
from spatreg.estimators.net.features import Scaled
from spatreg.estimators.net.penalized import Penalty
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.kriging import GlobalKriging
from spatreg.solvers.borrowing import Want
from spatreg.solvers.factor import Solver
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
    expand: Callable[[ModelFrame], ModelFrame] | None = None
    selects: bool = False


@dataclass(frozen=True)
class NetOptions:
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
    spatial: Callable[[ModelFrame], Spatial]
    references: Array

    def free_rows(self, rows: ModelFrame) -> ModelFrame:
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
    net_options: NetOptions
    spatial: Spatial
    gls: GLSFit

    def trend(self, rows: ModelFrame) -> Array:
        """Predict from the columns of the design alone."""
        return rows.x @ self.params

    def surface(self, rows: ModelFrame) -> Array:
        """Return what the kriged residuals, or the basis, add to the trend."""
        own, gls = self.net_options.free_rows(rows), self.gls
        wide = self.spatial.expand(own) if self.spatial.expand else own
        both = GlobalKriging(gls).predict(wide.x, wide.sites, Want()).centre
        if self.spatial.selects:
            both += wide.sites.stacked() @ self.basis_coef
        return both - own.x @ gls.coef[wide.x.shape[1] - own.x.shape[1] :]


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

    def __init__(
        self, net_options: NetOptions, rows: ModelFrame, theta: Array | None = None
    ) -> None:
        own = net_options.free_rows(rows)
        self.free_trend = _roomy(Trend(own.x, rows.y))
        self._net_options, self._spatial = net_options, net_options.spatial(own)
        expand, selects = self._spatial.expand, self._spatial.selects
        wide, features = expand(own) if expand else own, rows.x[:, ~net_options.free]
        if expand:
            _roomy(Trend(wide.x, rows.y))
        if net_options.references.size:
            features = np.hstack([features, rows.x @ net_options.references])
        self._count = features.shape[1]
        if selects:
            features = np.hstack([features, wide.sites.stacked()])
        self.scaled = Scaled(features, centred=net_options.intercept is not None)
        self.solver = Alternation(
            self._spatial.solver,
            wide.x,
            self.scaled.values,
            rows.y,
            net_options.mix,
            descend,
            nugget_scale=expand is not None,
            theta=theta,
        )

    def predictor(self, fit: PathStep) -> Predictor:
        """Undo the scaling of a fit."""
        net_options, count = self._net_options, self._count
        coef, params = fit.coef * self.scaled.unit, self._in_design(fit)
        params[net_options.free] += fit.gls.coef[len(fit.gls.coef) - net_options.free.sum() :]
        if net_options.intercept is not None:
            params[net_options.intercept] -= self.scaled.origin @ coef
        return Predictor(params, coef[count:], net_options, self._spatial, fit.gls)

    def effects(self, fit: PathStep) -> Array:
        """Return the effect of one standard deviation of each penalised column of the design."""
        params = self._in_design(fit)[~self._net_options.free]
        unit = self.scaled.unit[: len(params)]
        return params / np.where(unit > 0, unit, np.inf)

    def _in_design(self, fit: PathStep) -> Array:
        """Return the penalised part, with each level's effect as a contrast to the reference."""
        free = self._net_options.free
        own, references = np.split((fit.coef * self.scaled.unit)[: self._count], [(~free).sum()])
        params = self._net_options.references @ references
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
