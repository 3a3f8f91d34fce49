"""An elastic net on one set of rows: from a table's columns to the solver's, and back."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spatreg._types import Mask, Matrix, Vector
from spatreg.data.frame import ModelFrame
from spatreg.errors import InputError, counted
from spatreg.estimators.net.alternation import Alternation
from spatreg.estimators.net.features import Scaled
from spatreg.estimators.net.penalized import Penalty
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.kriging import GlobalKriging
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.solver import Solver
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

    free: Mask
    intercept: int | None
    mix: Penalty
    spatial: Callable[[ModelFrame], Spatial]
    references: Matrix

    def free_frame(self, frame: ModelFrame) -> ModelFrame:
        """Keep only the unpenalised columns."""
        return replace(frame, x=frame.x[:, self.free])


@dataclass(frozen=True)
class NetPredictor:
    """A fit in the columns and units of the design.

    Attributes
    ----------
    params : ndarray
        A coefficient for each column.
    basis_coef : ndarray
        Those of the basis functions that are penalised like features.
    """

    params: Vector
    basis_coef: Vector
    options: NetOptions
    spatial: Spatial
    gls: GLSFit

    def trend(self, frame: ModelFrame) -> Vector:
        """Predict from the columns of the design alone."""
        return frame.x @ self.params

    def surface(self, frame: ModelFrame) -> Vector:
        """Return what the kriged residuals, or the basis, add to the trend."""
        own, gls = self.options.free_frame(frame), self.gls
        wide = self.spatial.expand(own) if self.spatial.expand else own
        both = GlobalKriging(gls).predict(wide.x, wide.sites, PredictOptions()).mean
        if self.spatial.selects:
            both += wide.sites.stacked() @ self.basis_coef
        return both - own.x @ gls.coef[wide.x.shape[1] - own.x.shape[1] :]


class Net:
    """The problem of some rows, with their own scaling and their own basis.

    `theta` holds the covariance parameters by name. Without it, they start at their REML estimate.

    Attributes
    ----------
    alternation : Alternation
    options : NetOptions
    spatial : Spatial
    scaled : Scaled
        The penalised columns of the design, then those of reference levels and of a basis.
    free_trend : Trend
        That of the unpenalised columns of the design.
    """

    def __init__(
        self, options: NetOptions, frame: ModelFrame, theta: Mapping[str, float] | None = None
    ) -> None:
        own = options.free_frame(frame)
        self.free_trend = _roomy(Trend(own.x, frame.y))
        self.options, self.spatial = options, options.spatial(own)
        expand, selects = self.spatial.expand, self.spatial.selects
        wide, features = expand(own) if expand else own, frame.x[:, ~options.free]
        if expand:
            _roomy(Trend(wide.x, frame.y))
        if options.references.size:
            features = np.hstack([features, frame.x @ options.references])
        self._count = features.shape[1]
        if selects:
            features = np.hstack([features, wide.sites.stacked()])
        self.scaled = Scaled(features, centred=options.intercept is not None)
        self.alternation = Alternation(
            self.spatial.solver,
            wide.x,
            self.scaled.values,
            frame.y,
            options.mix,
            descend,
            nugget_scale=expand is not None,
            theta=None if theta is None else self.spatial.solver.structure.theta(theta),
        )

    def predictor(self, scaled_coef: Vector, gls: GLSFit) -> NetPredictor:
        """Undo the scaling of a fit."""
        options, count = self.options, self._count
        coef, params = scaled_coef * self.scaled.unit, self._in_design(scaled_coef)
        params[options.free] += gls.coef[len(gls.coef) - options.free.sum() :]
        if options.intercept is not None:
            params[options.intercept] -= self.scaled.origin @ coef
        return NetPredictor(params, coef[count:], options, self.spatial, gls)

    def effects(self, scaled_coef: Vector) -> Vector:
        """Return the effect of one standard deviation of each penalised column of the design."""
        params = self._in_design(scaled_coef)[~self.options.free]
        unit = self.scaled.unit[: len(params)]
        return params / np.where(unit > 0, unit, np.inf)

    def _in_design(self, scaled_coef: Vector) -> Vector:
        """Return the penalised part, with each level's effect as a contrast to the reference."""
        free = self.options.free
        own, references = np.split((scaled_coef * self.scaled.unit)[: self._count], [(~free).sum()])
        params = self.options.references @ references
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


def descend(
    x: Matrix, y: Vector, penalty: Penalty, start: Vector, gap: float
) -> tuple[Vector, bool]:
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
