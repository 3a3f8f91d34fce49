"""Factorisations of K + diag(v), for one covariance K and ever new error variances v."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from spatreg._types import Array, Matrix, Vector
from spatreg.cov.noise import KNOWN
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Gradient, Structure
from spatreg.solvers.choice import choose_solver
from spatreg.solvers.dense import Dense, DenseCovariance, Panels, panel_traces
from spatreg.solvers.linalg import Lazy, cholesky, matmul, solve_lower
from spatreg.solvers.solver import Solver
from spatreg.solvers.woodbury import Woodbury

#: A fit takes dozens of factorisations, so "auto" leaves the dense solver above so many rows, if
#: the model has nothing but one rough field.
MOST_DENSE_ROWS = 2000


class Inverse(Protocol):
    """The part of a `Factor` that a likelihood and its gradient need."""

    log_det: float

    def solve(self, v: Matrix) -> Matrix:
        """Return Σ⁻¹v."""

    def precision_diagonal(self) -> Vector:
        """Return the diagonal of Σ⁻¹."""

    def traces(self) -> Vector:
        """Return tr(Σ⁻¹Σₐ)."""

    def dsigma_dot(self, v: Matrix) -> Array:
        """Return Σₐv, of shape (size of θ, n, k)."""

    def quadratic_forms(self, v: Matrix) -> Matrix:
        """Return v′Σₐv, of shape (size of θ, k)."""


class Reweighted(Lazy):
    """The solver that `name` stands for, with the known error variances left open.

    The noise of `structure` must read them from the block `KNOWN`. In `sites`, that block only
    tells the rows apart, so that no solver pools two of them.
    """

    def __init__(self, structure: Structure, sites: Sites, name: str, neighbors: int) -> None:
        self.structure, self.sites = structure, sites
        self._first = _chosen(structure, sites, name, neighbors)
        self._first.check_size()
        self.name, self.follows_theta = self._first.name, self._first.follows_theta

    @cached_property
    def _dense(self) -> DenseCovariance | None:
        """What builds K once for each θ, if the solver is the dense one."""
        if not isinstance(self._first, Dense):
            return None
        exact = _with_errors(self.sites, np.zeros(len(self.sites)))
        return DenseCovariance(self.structure, exact)

    def near(self, theta: Vector) -> "Reweighted":
        """Return a solver whose approximation is good near θ, and does not move with θ."""
        solver = copy.copy(self)
        solver._first = self._first.near(theta)
        return solver

    def solver(self, errors: Vector) -> Solver:
        """Return the Gaussian solver for these error variances."""
        return self._first.with_sites(_with_errors(self.sites, errors))

    def at(self, theta: Vector, gradient: bool) -> Callable[[Vector], Inverse]:
        """Return what factorises Σ at θ, given the error variances."""
        if self._dense is not None:
            sigma, panels = self._dense.lower(theta, gradient=gradient)
            noise = self.structure.noise_variances(theta, self.sites)[1]
            return partial(_DenseInverse, sigma, panels, noise, len(theta))
        return lambda errors: self.solver(errors).factor(theta)


def _chosen(structure: Structure, sites: Sites, name: str, neighbors: int) -> Solver:
    """Choose as for a Gaussian model, but let Vecchia's method approximate the field alone."""
    solver = choose_solver(structure, sites, name, neighbors)
    costly = name == "auto" and isinstance(solver, Dense) and len(sites) > MOST_DENSE_ROWS
    if solver.name != "vecchia" and not costly:
        return solver
    from spatreg.solvers.vecchia.latent import LatentVecchia, is_rough
    from spatreg.solvers.vecchia.solver import Vecchia

    lone_field = len(structure.terms) == 1 and not structure.random
    rough_field = lone_field and all(map(is_rough, structure.kernels))
    if isinstance(solver, Vecchia) or (costly and rough_field):
        return LatentVecchia(structure, sites, neighbors)
    if isinstance(solver, Woodbury) and isinstance(solver.base, Vecchia):
        solver.base = LatentVecchia(solver.base.structure, sites, neighbors)
    return solver


class _DenseInverse:
    """The Cholesky factor of a K that is built already, plus a diagonal."""

    def __init__(
        self, sigma: Matrix, panels: Panels, noise: Gradient, size: int, errors: Vector
    ) -> None:
        self._panels, self._noise, self._size = panels, noise, size
        upper = sigma.T.copy()
        upper.reshape(-1)[:: len(upper) + 1] += errors
        self._lower = cholesky(upper.T)
        self.log_det = 2 * float(np.log(self._lower.diagonal()).sum())

    def solve(self, v: Matrix) -> Matrix:
        columns = v[:, 0] if v.shape[1] == 1 else v
        return solve_lower(self._lower, solve_lower(self._lower, columns), True).reshape(v.shape)

    @cached_property
    def _from_inverse(self) -> tuple[Vector, Vector]:
        inverse = lapack.dpotri(self._lower, lower=1)[0]
        diagonal = inverse.diagonal().copy()
        return diagonal, panel_traces(self._panels, self._noise, inverse, self._size)

    def precision_diagonal(self) -> Vector:
        return self._from_inverse[0]

    def traces(self) -> Vector:
        return self._from_inverse[1]

    def dsigma_dot(self, v: Matrix) -> Array:
        result = np.zeros((self._size, *v.shape))
        for start, derivatives in self._panels:
            for index, panel in derivatives.items():
                stop = start + len(panel)
                result[index, start:stop] += matmul(panel, v[start:])
                result[index, stop:] += matmul(panel[:, len(panel) :].T, v[start:stop])
        for index, diagonal in self._noise.items():
            result[index] += diagonal[:, None] * v
        return result

    def quadratic_forms(self, v: Matrix) -> Matrix:
        return np.einsum("ank,nk->ak", self.dsigma_dot(v), v)


def told_apart(sites: Sites, keys: Matrix) -> Sites:
    """Add a block `KNOWN` that differs among the rows at one site, in the order of `keys`."""
    order = np.lexsort(np.column_stack([sites.stacked(), keys]).T[::-1])
    return _with_errors(sites, 1 + np.argsort(order) / len(order))


def _with_errors(sites: Sites, errors: Vector) -> Sites:
    return Sites({**sites.blocks, KNOWN: errors[:, None]}, sites.levels)
