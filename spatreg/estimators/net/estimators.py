"""Elastic nets that allow for space: through the errors' covariance, or through a basis."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from spatreg._types import Columns, Crs, Table
from spatreg.cov import Covariance
from spatreg.cov._distance_family import RANGE_BOUNDS
from spatreg.cov._families import CovarianceLike, as_covariance
from spatreg.cov.random import RandomColumns
from spatreg.cov.sites import COORDS
from spatreg.cov.structure import Structure
from spatreg.cov.terms import Term
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.surfaces import Eigenvectors, ThinPlate
from spatreg.distances import Space
from spatreg.errors import check_choice, check_count, warn
from spatreg.estimators.linear.checks import checked_structure, warn_if_singular
from spatreg.estimators.linear.terms import columns_of, error_terms
from spatreg.estimators.net.base import ElasticNetModel
from spatreg.estimators.net.fit import NetFit
from spatreg.estimators.net.problem import Spatial
from spatreg.estimators.smooth.expansion import Expansion
from spatreg.estimators.smooth.smoothing import spline_solver
from spatreg.models.fit import State
from spatreg.solvers.choice import SOLVERS, choose_solver
from spatreg.splits.resolve import Scheme


class GLSElasticNet(ElasticNetModel):
    """The elastic net with spatially correlated errors, for more features than rows.

    With R the correlation matrix of the errors, and features scaled to a unit standard deviation,
    it minimises ``r′R⁻¹r / 2n + alpha * (l1_ratio * ‖b‖₁ + (1 - l1_ratio) * ‖b‖² / 2)`` for the
    residuals r, in turn with REML for R (Hawinkel et al. 2022).

    Parameters
    ----------
    formula, coords, crs, missing : optional
        As for `OLS`. ``"z ~ ."`` takes every column but the coordinates.
    covariance : str, Covariance or None, default "gaussian"
        An estimated range stays within the extent of the data. None is for independent errors.
    nugget : float, optional
        None is estimated.
    alpha : float, optional
        By default it is tuned.
    l1_ratio : float, default 0.5
        From 0, which is ridge regression, to 1, which is the lasso.
    cv : splitter, name, number or list of folds, optional
        The folds that tune `alpha` and give the standard errors. By default five spatial blocks.
    rule : {"1se", "min"}
        The strongest penalty within one standard error of the least held-out error, or that least.
        Idle if `alpha` is given.
    unpenalized : str or sequence of str, optional
        Columns or terms, such as the design's blocks, that are always kept and never shrunk.
    krige : bool, default False
        Whether `predict`, and so the tuning, adds the kriged residuals to the trend.
    scale_response : bool, default False
        Whether to divide the ridge part by the response's standard deviation, as glmnet does. The
        selection then does not depend on its units. False is scikit-learn's objective.
    center_folds : bool, default False
        Whether the tuning ignores the mean error of each fold, as the paper does. That suits a
        selection, for which the level of a part of the field is beside the point.
    target : optional
        Where the map will be predicted, for folds that need to know.
    solver : {"auto", "exact", "vecchia"}
    neighbors : int, default 30
        Both as for `GLS`.
    n_alphas : int, default 30
        The steps of the path.
    max_iter : int, default 200
    tol : float, default 1e-6
        The chosen fit alternates until it changes by less than `tol` standard deviations of the
        response, for at most `max_iter` rounds.
    n_jobs : int, optional
    progress : bool, default False
        Both are for the folds.

    Attributes
    ----------
    params_ : Series
        All coefficients in the features' own units, with ``Intercept`` and the zeros.
    coef_, intercept_
        The same, as in scikit-learn.
    selected_ : list of str
        The penalised columns whose coefficient is not zero.
    alpha_, cv_rmse_ : float
    path_ : DataFrame
        ``strength, alpha, selected, mse, se, chosen``, a row for each step. The strength is the
        penalty beside R scaled to a unit determinant, which means the same in every fold.
    covariance_ : Covariance or None
    nugget_ : float
    converged_ : bool
    n_iter_ : int
    solver_ : str

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> formula = "log(zinc) ~ sqrt(dist) + elev"
    >>> model = sr.GLSElasticNet(formula, coords=("x", "y"), n_alphas=8).fit(soil)
    >>> model.selected_
    ['sqrt(dist)', 'elev']
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        missing: str = "drop",
        covariance: CovarianceLike | None = "gaussian",
        nugget: float | None = None,
        alpha: float | None = None,
        l1_ratio: float = 0.5,
        cv: Scheme | None = None,
        rule: str = "1se",
        unpenalized: Columns = (),
        krige: bool = False,
        scale_response: bool = False,
        center_folds: bool = False,
        target: Table | None = None,
        solver: str = "auto",
        neighbors: int = 30,
        n_alphas: int = 30,
        max_iter: int = 200,
        tol: float = 1e-6,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.formula, self.coords, self.crs, self.missing = formula, coords, crs, missing
        self.covariance, self.nugget, self.krige = covariance, nugget, krige
        self.alpha, self.l1_ratio, self.scale_response = alpha, l1_ratio, scale_response
        self.cv, self.rule, self.center_folds = cv, rule, center_folds
        self.target, self.unpenalized = target, unpenalized
        self.solver, self.neighbors = solver, neighbors
        self.n_alphas, self.max_iter, self.tol = n_alphas, max_iter, tol
        self.n_jobs, self.progress = n_jobs, progress

    @property
    def _covariance(self) -> Covariance | None:
        return None if self.covariance is None else as_covariance(self.covariance)

    @property
    def _predicts_surface(self) -> bool:
        return bool(self.krige)

    def _columns(self) -> ColumnSpec:
        check_choice("solver", self.solver, SOLVERS)
        check_count("neighbors", self.neighbors)
        shared, own = super()._columns(), columns_of(error_terms(self._covariance), self.nugget)
        return replace(own, located=own.located or shared.located, offset=shared.offset)

    def _spatial(self, frame: ModelFrame) -> Callable[[ModelFrame], Spatial]:
        structure = checked_structure(error_terms(self._covariance), self.nugget, frame)
        # Beyond the extent of the data the sill is not identified, and with it neither the scale
        # of alpha nor the intercept of the trend.
        structure.high[structure.named("range")] -= math.log(RANGE_BOUNDS[1])
        return partial(_correlated, structure, self.solver, self.neighbors)

    def _fit(self, frame: ModelFrame, state: State) -> NetFit:
        fit = super()._fit(frame, state)
        gls = fit.predictor.gls
        structure, theta = gls.structure, gls.theta
        self.covariance_, self.solver_ = structure.covariance(theta), gls.solver.name
        warn_if_singular(gls.factor.jittered)
        for index in structure.named("range"):
            sill = structure.variance_of(theta, structure.slots[index].term)
            if theta[index] > structure.high[index] - 1e-6 and sill > gls.nugget:
                warn(
                    "The range stopped at its bound, the extent of the data, as it does under a "
                    "gradient. The selection and the predictions are usable. To fit the gradient, "
                    "add the coordinates to the formula and to unpenalized."
                )
        return fit


class BasisElasticNet(ElasticNetModel):
    """The elastic net beside a spatial surface, or the plain one.

    `predict` includes the surface, and `predict_trend` leaves it out. The attributes are those of
    `GLSElasticNet`, without a covariance.

    Parameters
    ----------
    formula, coords, crs, missing : optional
        As for `OLS`. With ``basis=None``, coordinates serve only the folds and may be left out.
    basis : {"thin_plate", "eigen", None}
        A thin-plate spline that REML smooths in turn with the net; Moran eigenvectors that are
        penalised and selected like the features; or nothing.
    basis_size : int, default 30
        The functions of the thin-plate spline. There is at most one for every two rows.
    alpha, l1_ratio, cv, rule, unpenalized, scale_response, center_folds, target : optional
        As for `GLSElasticNet`.
    n_alphas, max_iter, tol, n_jobs, progress : optional
        As for `GLSElasticNet`.

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> formula = "log(zinc) ~ sqrt(dist) + elev"
    >>> model = sr.BasisElasticNet(formula, coords=("x", "y"), n_alphas=8).fit(soil)
    >>> model.selected_
    ['elev']
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        missing: str = "drop",
        basis: str | None = "thin_plate",
        basis_size: int = 30,
        alpha: float | None = None,
        l1_ratio: float = 0.5,
        cv: Scheme | None = None,
        rule: str = "1se",
        unpenalized: Columns = (),
        scale_response: bool = False,
        center_folds: bool = False,
        target: Table | None = None,
        n_alphas: int = 30,
        max_iter: int = 200,
        tol: float = 1e-6,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.formula, self.coords, self.crs, self.missing = formula, coords, crs, missing
        self.basis, self.basis_size = basis, basis_size
        self.alpha, self.l1_ratio, self.scale_response = alpha, l1_ratio, scale_response
        self.cv, self.rule, self.center_folds = cv, rule, center_folds
        self.target, self.unpenalized = target, unpenalized
        self.n_alphas, self.max_iter, self.tol = n_alphas, max_iter, tol
        self.n_jobs, self.progress = n_jobs, progress

    @property
    def _predicts_surface(self) -> bool:
        return self.basis is not None

    def _columns(self) -> ColumnSpec:
        check_choice("basis", self.basis, ("thin_plate", "eigen", None))
        check_count("basis_size", self.basis_size, 3)
        shared = super()._columns()
        return replace(shared, located=shared.located or self.basis is not None)

    def _spatial(self, frame: ModelFrame) -> Callable[[ModelFrame], Spatial]:
        if self.basis == "thin_plate":
            assert self._schema.locator is not None
            return partial(_thin_plate, self.basis_size, self._schema.locator.space)
        return _eigenvectors if self.basis == "eigen" else _independent


def _correlated(structure: Structure, name: str, neighbors: int, frame: ModelFrame) -> Spatial:
    return Spatial(choose_solver(structure, frame.sites, name, neighbors))


def _independent(frame: ModelFrame) -> Spatial:
    return Spatial(choose_solver(Structure([], None, frame.sites), frame.sites))


def _eigenvectors(frame: ModelFrame) -> Spatial:
    expand = Expansion({COORDS: Eigenvectors(frame.sites.blocks[COORDS])}, frame)
    return _independent(frame)._replace(expand=expand, selects=True)


def _thin_plate(size: int, space: Space, frame: ModelFrame) -> Spatial:
    size = min(size, (len(frame) - frame.x.shape[1] + 1) // 2)
    expand = Expansion({COORDS: ThinPlate(frame.sites.blocks[COORDS], size, space)}, frame)
    sites = expand.frame.sites
    if sites.stacked().size == 0:
        return _independent(frame)._replace(expand=expand)
    structure = Structure([Term("surface", None, (RandomColumns(COORDS),))], None, sites)
    return Spatial(spline_solver(structure, sites), expand)
