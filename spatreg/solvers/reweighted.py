"""Factorisations of K + diag(v), for one covariance K and ever new error variances v."""

import copy
from collections.abc import Callable
from typing import Protocol

import numpy as np

from spatreg._types import Array, Matrix, Vector
from spatreg.cov.noise import KNOWN
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.solvers.choice import choose_solver
from spatreg.solvers.solver import Solver
from spatreg.solvers.woodbury import Woodbury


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


class Reweighted:
    """The solver that `name` stands for, with the known error variances left open.

    The noise of `structure` must read them from the block `KNOWN`. In `sites`, that block only
    tells the rows apart, so that no solver pools two of them.
    """

    def __init__(self, structure: Structure, sites: Sites, name: str, neighbors: int) -> None:
        self.structure, self.sites, self._choice = structure, sites, (name, neighbors)
        self._first = choose_solver(structure, sites, name, neighbors)
        self._first.check_size()
        self.name = self._first.name

    def near(self, theta: Vector) -> "Reweighted":
        """Return a solver whose approximation is good near θ, and does not move with θ."""
        solver = copy.copy(self)
        solver._first = self._first.near(theta)
        return solver

    def solver(self, errors: Vector) -> Solver:
        """Return the Gaussian solver for these error variances."""
        sites = Sites({**self.sites.blocks, KNOWN: errors[:, None]})
        if self.name == "vecchia":
            return _with_sites(self._first, sites)
        return choose_solver(self.structure, sites, *self._choice)

    def at(self, theta: Vector, gradient: bool) -> Callable[[Vector], Inverse]:
        """Return what factorises Σ at θ, given the error variances."""
        return lambda errors: self.solver(errors).factor(theta)


def _with_sites(solver: Solver, sites: Sites) -> Solver:
    """Change the error variances of Vecchia's solver, but neither its order nor its neighbours."""
    from spatreg.solvers.vecchia.solver import Vecchia

    if isinstance(solver, Vecchia):
        return solver.with_sites(sites)
    solver = copy.copy(solver)
    solver.sites = sites
    if isinstance(solver, Woodbury):
        solver.base = _with_sites(solver.base, sites)
    return solver


def told_apart(sites: Sites, keys: Matrix) -> Sites:
    """Return sites whose block `KNOWN` differs among the rows at one site, in the order of `keys`."""
    order = np.lexsort(np.column_stack([sites.stacked(), keys]).T[::-1])
    return Sites({**sites.blocks, KNOWN: 1 + np.argsort(order)[:, None] / len(order)})
