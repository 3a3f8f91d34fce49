"""The protocol behind which the exact, Kronecker and Vecchia factorisations are alike."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from spatreg._types import Array
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.solvers.borrowing import SimpleKriger
from spatreg.solvers.likelihood import Likelihood
from spatreg.solvers.linalg import matmul
from spatreg.solvers.trend import Trend


class Lazy:
    """Base of objects whose cached properties are rebuilt on demand rather than pickled."""

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(kind, name, None), cached_property)
        }


class Factor(Lazy, ABC):
    """A matrix W with W′W = Σ⁻¹, at fixed parameters. Vectors are the columns of 2-D arrays.

    Attributes
    ----------
    log_det : float
        ln|Σ|.
    jittered : bool
        Whether the diagonal of Σ had to grow for it to be factorised reliably.
    """

    log_det: float
    jittered = False

    def __init__(self, structure: Structure, theta: Array, sites: Sites) -> None:
        self.structure, self.theta, self.sites, self.n = structure, theta, sites, len(sites)

    @abstractmethod
    def whiten(self, v: Array) -> Array:
        """Return Wv."""

    @abstractmethod
    def adjoint(self, z: Array) -> Array:
        """Return W′z."""

    @abstractmethod
    def dsigma_dot(self, v: Array) -> Array:
        """Return Σₐv for each parameter a, along a new first axis."""

    @abstractmethod
    def fisher(self) -> Array:
        """Return tr(Σ⁻¹ΣₐΣ⁻¹Σᵦ) / 2."""

    @abstractmethod
    def precision_diagonal(self) -> Array:
        """Return the diagonal of Σ⁻¹."""

    def decorrelate(self, v: Array) -> Array:
        """Whiten so that each value stays with its row, whatever the order of the rows."""
        return self.whiten(v)

    def solve(self, v: Array) -> Array:
        """Return Σ⁻¹v."""
        return self.adjoint(self.whiten(v))

    def forms(self, v: Array) -> Array:
        """Return v′Σₐv for each parameter and each column."""
        return np.einsum("ank,nk->ak", self.dsigma_dot(v), v)

    def precision(self, rows: Array) -> Array:
        """Return a diagonal block of Σ⁻¹."""
        units = np.zeros((self.n, len(rows)))
        units[rows, np.arange(len(rows))] = 1.0
        white = self.whiten(units)
        return matmul(white.T, white)

    def kriger(self, known: Array) -> SimpleKriger:
        """Return what carries columns that are known at the data to other sites."""
        return SimpleKriger(self, known)


class Solver(ABC):
    """A way to factorise the covariance of one set of rows."""

    name: str
    #: A total's variance is summed exactly over up to this many pairs of rows.
    pair_budget = 1e10
    #: Folds that leave out more rows than this are cheaper to solve anew than in closed form.
    largest_block = 2000

    def __init__(self, structure: Structure, sites: Sites) -> None:
        self.structure, self.sites = structure, sites

    @abstractmethod
    def factor(self, theta: Array) -> Factor:
        """Factorise Σ."""

    @abstractmethod
    def likelihood(self, trend: Trend, reml: bool, theta: Array) -> Likelihood:
        """Return the likelihood. An approximate one is made to be good near `theta`."""

    def check_size(self) -> None:  # noqa: B027
        """Refuse a fit that cannot be held in memory."""

    def composite_likelihood(self, trend: Trend) -> Likelihood | None:
        """Return a cheap stand-in for a costly likelihood, on which to look for a start."""
        return None


def projected_fisher(fisher: Array, basis: Array, pushed: Array) -> Array:
    """Return the information that is left when the span of `basis` is projected out.

    The basis is orthonormal and whitened, and `pushed` holds WΣₐW′·basis.
    """
    inner = np.array([matmul(basis.T, part) for part in pushed]).reshape(len(pushed), -1)
    outer = pushed.reshape(len(pushed), -1)
    return fisher - outer @ outer.T + 0.5 * (inner @ inner.T)


class IndependentFactor(Factor):
    """The factor of a covariance that is only a nugget."""

    def __init__(self, structure: Structure, theta: Array, sites: Sites) -> None:
        super().__init__(structure, theta, sites)
        self._variance = structure.nugget(theta)
        self.log_det = self.n * float(np.log(self._variance))

    def whiten(self, v: Array) -> Array:
        """Divide by the standard deviation."""
        return v / np.sqrt(self._variance)

    def adjoint(self, z: Array) -> Array:
        """Whiten, since W is symmetric."""
        return self.whiten(z)

    def dsigma_dot(self, v: Array) -> Array:
        """Return v, if the nugget is free."""
        return v[None][: self.structure.size]

    def fisher(self) -> Array:
        """Return the information on the nugget."""
        return np.full((self.structure.size,) * 2, self.n / (2 * self._variance**2))

    def precision_diagonal(self) -> Array:
        """Return the reciprocal of the nugget."""
        return np.full(self.n, 1 / self._variance)

    def precision(self, rows: Array) -> Array:
        """Return a multiple of the identity."""
        return np.eye(len(rows)) / self._variance
