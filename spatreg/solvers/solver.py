"""What the optimiser needs from a way to factorise Σ: the factor, and its likelihood."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from spatreg._types import Matrix, Vector
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.solvers.factor import Factor
from spatreg.solvers.linalg import orthonormalize
from spatreg.solvers.trend import Trend

_NONE = np.zeros(0)


class LikelihoodTerms(NamedTuple):
    """The parts of a Gaussian log-likelihood, kept apart so that Σ can be rescaled for free.

    With P = Σ⁻¹ − Σ⁻¹X(X′Σ⁻¹X)⁻¹X′Σ⁻¹,

        −2ℓ = log_det + y′Py + dof·ln 2π,    2·∂ℓ/∂θₐ = y′PΣₐPy − tr(PΣₐ).

    Attributes
    ----------
    dof : int
        n − p for REML and n for ML.
    log_det : float
        ln|Σ|, plus ln|X′Σ⁻¹X| for REML.
    quadratic : float
        y′Py.
    traces, quadratic_forms : ndarray of shape (size of θ,)
        tr(PΣₐ) and y′PΣₐPy. For ML the traces have Σ⁻¹ in place of P.
    information : ndarray
        The average information, y′PΣₐPΣᵦPy / 2.

    References
    ----------
    Gilmour, Thompson and Cullis (1995), Biometrics 51, 1440-1450.
    """

    dof: int
    log_det: float
    quadratic: float
    traces: Vector = _NONE
    quadratic_forms: Vector = _NONE
    information: Matrix = _NONE

    def loglik(self, scale: float = 1.0) -> float:
        """Return the log-likelihood of scale·Σ."""
        constant = self.dof * math.log(2 * math.pi * scale)
        return -0.5 * float(self.log_det + self.quadratic / scale + constant)


#: From θ, and whether derivatives are wanted. It raises `LinAlgError` where Σ does not factor.
Likelihood = Callable[[Vector, bool], LikelihoodTerms]


class Solver(ABC):
    """A way to factorise the covariance of one set of rows. A new one needs only `factor`."""

    name: str
    #: A total's variance is summed exactly over up to this many pairs of rows.
    pair_budget = 1e10
    #: Folds that leave out more rows than this are cheaper to solve anew than in closed form.
    largest_block = 2000
    #: The number of random effects that are solved for, beside the coefficients.
    effects = 0
    #: Whether the factor has the expected information.
    has_fisher = True
    #: Whether `near` gives another approximation for each θ.
    follows_theta = False

    def __init__(self, structure: Structure, sites: Sites) -> None:
        self.structure, self.sites = structure, sites

    @abstractmethod
    def factor(self, theta: Vector) -> Factor:
        """Factorise Σ."""

    def near(self, theta: Vector) -> Self:
        """Return a solver whose approximation is good near θ, and does not move with θ."""
        return self

    def with_sites(self, sites: Sites) -> Self:
        """Return the solver of rows that differ only in their noise, with all that it has kept."""
        solver = object.__new__(type(self))
        vars(solver).update(vars(self), sites=sites)
        return solver

    def likelihood(self, trend: Trend, reml: bool, near: Vector) -> Likelihood:
        """Return the likelihood. An approximate one is made to be good at the θ `near`."""
        solver = self.near(near)
        return lambda theta, gradient: likelihood_terms(solver.factor(theta), trend, reml, gradient)

    def composite_likelihood(self, trend: Trend) -> Likelihood | None:
        """Return a cheap stand-in for a costly likelihood, on which to look for a start."""
        return None

    def check_size(self) -> None:  # noqa: B027
        """Refuse a fit that cannot be held in memory."""


def likelihood_terms(factor: Factor, trend: Trend, reml: bool, gradient: bool) -> LikelihoodTerms:
    """Evaluate the likelihood through any factor.

    With U an orthonormal basis of WX, P = W′(I − UU′)W, and tr(PΣₐ) = tr(Σ⁻¹Σₐ) − tr(U′WΣₐW′U).
    """
    both = factor.whiten(np.column_stack([trend.basis, trend.residuals]))
    basis, root = orthonormalize(both[:, :-1])
    white = both[:, -1:] - basis @ (basis.T @ both[:, -1:])
    log_det = factor.log_det + reml * 2 * np.log(root.diagonal()).sum()
    dof, quadratic = factor.n - reml * len(root), float(np.vdot(white, white))
    if not gradient:
        return LikelihoodTerms(dof, log_det, quadratic)
    p_y = factor.adjoint(white)
    products = factor.dsigma_dot(p_y)[..., 0]
    working = factor.whiten(products.T)
    working -= basis @ (basis.T @ working)
    traces = factor.traces()
    if reml:
        traces = traces - factor.quadratic_forms(factor.adjoint(basis)).sum(axis=1)
    information = 0.5 * (working.T @ working)
    return LikelihoodTerms(dof, log_det, quadratic, traces, products @ p_y[:, 0], information)
