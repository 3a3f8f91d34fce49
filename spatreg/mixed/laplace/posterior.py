"""What the data say about the linear predictor at any rows, at the estimated parameters.

A target has the variance k and covariances c with the data. With R = Σ⁻¹, C = (X′RX)⁻¹ and the gap
g = x − X′Rc,

    mode = x′β + c′a,    variance = k − c′Rc + g′Cg.

The posterior is skewed, so its mean is not its mode. To first order the mean is what kriging makes
of the working response plus s/W, where s = diag(V)·ℓ‴/2 for the covariance V of η given the data.

References
----------
Rue, Martino and Chopin (2009), Journal of the Royal Statistical Society B 71, section 3.2.3.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatreg._types import Matrix, Vector
from spatreg.cov.noise import KNOWN
from spatreg.cov.sites import SPAN, Pairs, Sites
from spatreg.mixed.gls import GLSFit, Solution
from spatreg.mixed.holdout import Holdout
from spatreg.mixed.kriging import (
    GlobalKriging,
    blup_from,
    predict_trend,
    prior_variance,
    ridge_terms,
)
from spatreg.mixed.laplace.hessian import parameter_root
from spatreg.mixed.laplace.likelihood import Evaluation, Laplace
from spatreg.mixed.laplace.mode import floored
from spatreg.mixed.simulation import prediction_errors
from spatreg.solvers.factor import PredictOptions, SimpleKriger
from spatreg.solvers.linalg import Lazy, matmul, squared_norms
from spatreg.solvers.solver import Solver
from spatreg.solvers.trend import Trend


class Latent(NamedTuple):
    """The linear predictor of some rows, without offset and nugget. All have the shape (m,).

    Attributes
    ----------
    mode, mean, variance : ndarray
    averaged : ndarray
        The part of the variance that an expected response averages over.
    df : ndarray or None
        The degrees of freedom of the variance.
    """

    mode: Vector
    mean: Vector
    variance: Vector
    averaged: Vector
    df: Vector | None = None


class WorkingFit(GLSFit):
    """The Gaussian fit of the working response, with its trend held at the estimate `fitted`.

    Under ML that is not the trend of generalised least squares.
    """

    def __init__(self, solver: Solver, theta: Vector, trend: Trend, fitted: Vector | None) -> None:
        super().__init__(solver, theta, trend, estimated=True)
        self._fitted = fitted

    @cached_property
    def solution(self) -> Solution:
        """The estimate of the trend."""
        free = super().solution
        if self._fitted is None:
            return free
        residuals = self.trend.y - self._fitted
        white = self.factor.whiten(np.column_stack([self._fitted, residuals]))
        beta = white[:, 0] @ free.white
        return free._replace(beta=beta, residuals=residuals, white_residuals=white[:, 1])

    @cached_property
    def shortfall(self) -> Vector:
        """By how much θ falls short under ML: the scoring step from there toward REML."""
        if self._fitted is None:
            return np.zeros(len(self.theta))
        return self.theta_covariance @ self.factor.quadratic_forms(self.sigma_inv_x).sum(axis=1) / 2

    def df(self, variance: Vector, gradient: Matrix) -> Vector:
        """Return degrees of freedom that allow for the error and for the bias of θ.

        They are Satterthwaite's, but a variance that ends at zero has an error too, since that is
        common with few events. Student's t on ν df is wider by about 1/ν, so a variance that ML
        makes too small by the share δ (Datta and Lahiri 2000) adds δ/2 to 1/ν.
        """
        if not self.estimated:
            return np.full(len(variance), np.inf)
        relative = gradient / np.where(variance > 0, variance, np.inf)
        spread = np.einsum("am,ab,bm->m", relative, self.boundless_covariance, relative)
        return self.bounded(2 / (spread + np.maximum(self.shortfall @ relative, 1e-300)))


class Posterior(Lazy):
    """A model at its estimates. All else is worked out when it is first needed.

    Parameters
    ----------
    model : Laplace
    x : ndarray of shape (n, columns)
    parameters : ndarray
    start : ndarray of shape (n,)
        A linear predictor near the mode.
    """

    def __init__(self, model: Laplace, x: Matrix, parameters: Vector, start: Vector) -> None:
        self.model, self.x, self.parameters, self.start = model, x, parameters, start
        self.theta, psi, self._b = model.split(parameters)
        self.observations = model.observations.at(psi)

    @cached_property
    def evaluation(self) -> Evaluation:
        """The mode and the likelihood."""
        return self.model.at(self.parameters, self.start)

    @cached_property
    def weights(self) -> Vector:
        """W. The plain model has Fisher's, with Pearson's scale if its family has a free one."""
        model, observations, mode = self.model, self.observations, self.evaluation.mode
        if not model.plain:
            return mode.working.weights
        first = observations.slopes(mode.eta)[0]
        weights = floored(observations, mode.eta, 0 * first, observations.information(mode.eta))
        scale = (first**2 / weights).sum() / model.trend.dof if observations.family.scaled else 1.0
        return weights / scale

    @cached_property
    def gls(self) -> WorkingFit:
        """The Gaussian fit that has the same mode and curvature."""
        model, mode = self.model, self.evaluation.mode
        trend = Trend(self.x, mode.eta - model.offset + mode.a / self.weights)
        fitted = None if model.joint else model.fixed(self._b) - model.offset
        return WorkingFit(model.solver.solver(1 / self.weights), self.theta, trend, fitted)

    @property
    def nugget(self) -> float:
        """The variance that each row has alone, on the scale of the link."""
        return self.model.structure.nugget(self.theta)

    @cached_property
    def _diagonal(self) -> Vector:
        """The diagonal of P, which allows for the estimated trend."""
        working = self.evaluation.mode.working
        return working.inverse.precision_diagonal() - squared_norms(self.gls.sigma_inv_x)

    @cached_property
    def skew(self) -> Vector:
        """s/W. The plain model keeps its mode, as is usual."""
        if self.model.plain:
            return np.zeros(len(self.x))
        third, weights = self.observations.slopes(self.evaluation.mode.eta)[2], self.weights
        return (1 - self._diagonal / weights) * third / (2 * weights**2)

    @cached_property
    def _shift(self) -> Vector:
        """The mean of β less its estimate, in standard coordinates."""
        return (self.gls.solution.residuals + self.skew) @ self.gls.sigma_inv_x

    @cached_property
    def _kriger(self) -> SimpleKriger:
        """Kriges the standard coordinates, the residuals, the skew, and ∂ℓ′/∂ψ over W."""
        solution, in_psi = self.gls.solution, self.evaluation.psi_slopes[:, 1] / self.weights
        known = np.column_stack([solution.standard, solution.residuals, self.skew, in_psi.T])
        return self.gls.factor.kriger(known)

    def targets(self, sites: Sites) -> Sites:
        """Return the blocks of new rows that the covariance reads. They have no working error."""
        blocks = {k: b for k, b in sites.blocks.items() if k in self.gls.sites.blocks or k == SPAN}
        return Sites({**blocks, KNOWN: np.zeros((len(sites), 1))}, sites.levels)

    def predict(self, x: Matrix, sites: Sites, df: bool = False, whole: bool = False) -> Latent:
        """Predict new rows.

        With `whole`, the variance is that of the mode under the error of all parameters, by the
        delta method, if `root` is affordable.
        """
        gls, p, root = self.gls, self.gls.trend.p, self.root if whole else None
        options = PredictOptions(True, (df or root is not None) and gls.estimated, noise=False)
        sites = self.targets(sites)
        sk, prior = self._kriger.points(sites, options), prior_variance(gls, sites, options)
        own = sk._replace(
            values=sk.values[:, : p + 1], values_gradient=sk.values_gradient[..., : p + 1]
        )
        blup = blup_from(gls, x, prior, own)
        gap, variance = matmul(x, gls.solution.scaling) - sk.values[:, :p], blup.variance
        mean = blup.mean + sk.values[:, p + 1] + gap @ self._shift
        if root is not None:
            slopes = np.hstack([sk.values_gradient[..., p].T, sk.values[:, p + 2 :], gap])
            variance = variance - squared_norms(gap) + squared_norms(matmul(slopes, root))
        freedom = gls.df(blup.variance, blup.gradient) if df and gls.estimated else None
        if df and not gls.estimated and self.observations.family.psi:
            freedom = np.full(len(x), float(max(gls.trend.dof, 1)))
        return Latent(blup.mean, mean, variance, variance * (not self.model.plain), freedom)

    def predict_trend(self, x: Matrix, sites: Sites) -> Latent:
        """Predict rows in a new field, with new levels of the random terms."""
        gls, sites = self.gls, self.targets(sites)
        options = PredictOptions(se=True, noise=False, terms=ridge_terms(gls))
        trend = predict_trend(gls, x, sites, options, same_field=False)
        sk = self._kriger.points(sites, replace(options, se=False))
        gap = matmul(x, gls.solution.scaling) - sk.values[:, : gls.trend.p]
        mean = trend.mean + sk.values[:, gls.trend.p + 1] + gap @ self._shift
        prior = prior_variance(gls, sites, replace(options, terms=None))[0]
        prior = np.maximum(prior - prior_variance(gls, sites, options)[0], 0)
        return Latent(trend.mean, mean, trend.variance + prior, prior)

    def left_out(self) -> tuple[Vector, Vector]:
        """Return the mean and the variance of each row's η given the other rows, with its nugget.

        They are NaN for a row without which the trend cannot be estimated.
        """
        gls, diagonal = self.gls, Holdout(self.gls).diagonal
        shifted = gls.solution.residuals + self.skew
        errors = gls.factor.solve(shifted[:, None])[:, 0] - gls.sigma_inv_x @ self._shift
        mean = self.model.offset + gls.trend.y + self.skew - errors / diagonal
        return mean, np.maximum(1 / diagonal - 1 / self.weights, 0)

    def correlation(self, x: Matrix, sites: Sites) -> Matrix:
        """Return the correlations among the linear predictors of a few new rows."""
        gls, sites = self.gls, self.targets(sites)
        cross = gls.structure.evaluate(self.theta, Pairs(gls.sites, sites))[0]
        white = gls.factor.whiten(cross)
        gap = matmul(x, gls.solution.scaling) - matmul(white.T, gls.solution.white)
        result = gls.structure.evaluate(self.theta, Pairs(sites, sites))[0]
        result = result - matmul(white.T, white) + matmul(gap, gap.T)
        sd = np.sqrt(np.maximum(result.diagonal(), 1e-150))
        return np.clip(result / sd / sd[:, None], -1, 1)

    def errors(
        self, x: Matrix, sites: Sites, nugget: bool, count: int, rng: np.random.Generator
    ) -> Iterator[Matrix]:
        """Yield joint draws of new rows' η less its mean, a few columns at a time."""
        return prediction_errors(
            GlobalKriging(self.gls), x, self.targets(sites), nugget, count, rng
        )

    @cached_property
    def root(self) -> Matrix | None:
        """A root of the covariance of θ, ψ and the standard β; None if it is not worked out."""
        return parameter_root(self.evaluation, self.gls)
