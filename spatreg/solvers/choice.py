"""Which solver serves a covariance."""

from spatreg._types import Array
from spatreg.cov._base import Family
from spatreg.cov.kernels import SameGroup
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.errors import InputError
from spatreg.solvers.dense import LARGE, Exact
from spatreg.solvers.factor import Solver
from spatreg.solvers.kronecker import Kronecker, Table

SOLVERS = ("auto", "exact", "vecchia")
#: With more rows than this, "auto" is Vecchia wherever that serves and Kronecker does not.
MOST_EXACT_ROWS = 5000


def choose_solver(
    structure: Structure, sites: Sites, y: Array, name: str = "auto", neighbors: int = 30
) -> Solver:
    """Return the solver that `name` stands for on these rows."""
    others = [
        term.kernels[0] for term in structure.terms if not isinstance(term.kernels[0], Family)
    ]
    if name == "vecchia" and others:
        argument = "random" if isinstance(others[0], SameGroup) else "ridge"
        raise InputError(
            f"solver='vecchia' cannot serve {argument}, which ties distant rows together. Use "
            "solver='exact', or make those columns fixed terms of the formula."
        )
    if name != "vecchia" and len(y) > LARGE and (table := Table.find(structure, sites)):
        return Kronecker(structure, sites, table)
    large = name == "auto" and len(y) > MOST_EXACT_ROWS and not others
    if structure.terms and (name == "vecchia" or large):
        from spatreg.solvers.vecchia.solver import Vecchia

        return Vecchia(structure, sites, neighbors)
    return Exact(structure, sites)
