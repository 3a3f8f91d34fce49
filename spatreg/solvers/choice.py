"""Which solver serves a covariance."""

import numpy as np

from spatreg.cov.crossed import Crossed
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.solvers.dense import LARGE, Dense
from spatreg.solvers.diagonal import Diagonal
from spatreg.solvers.kronecker import Kronecker, Table
from spatreg.solvers.solver import Solver
from spatreg.solvers.woodbury import Woodbury

SOLVERS = ("auto", "exact", "vecchia")
#: With more rows than this, "auto" is Vecchia wherever that serves and Kronecker does not.
MOST_EXACT_ROWS = 5000
#: With fewer rows than this, a dense matrix is faster than Woodbury's identity.
FEW_ROWS = 150


def choose_solver(
    structure: Structure, sites: Sites, name: str = "auto", neighbors: int = 30
) -> Solver:
    """Return the solver that `name` stands for on these rows.

    Random terms go on top of the solver of the other terms, unless one dense matrix is cheaper, or
    Σ would be singular without them.
    """
    if not structure.random:
        return _residual_solver(structure, sites, name, neighbors)
    if any(isinstance(term.effects, Crossed) for term in structure.terms):
        return Dense(structure, sites)
    residual = structure.part(structure.fields, noise=True)[0]
    base = _residual_solver(residual, sites, name, neighbors)
    effects = sum(term.effects.size(sites) for term in structure.terms if term.effects)
    least = MOST_EXACT_ROWS if structure.fields else FEW_ROWS
    cheaper = not isinstance(base, Dense) and len(sites) > max(least, 2 * effects)
    regular = structure.noise.nugget != 0 or np.all(structure.noise.errors(sites))
    if (cheaper and regular) or (name == base.name == "vecchia"):
        return Woodbury(structure, sites, base)
    return Dense(structure, sites)


def _residual_solver(structure: Structure, sites: Sites, name: str, neighbors: int) -> Solver:
    if not structure.terms:
        return Diagonal(structure, sites)
    if name != "vecchia" and len(sites) > LARGE and (table := Table.find(structure, sites)):
        return Kronecker(structure, sites, table)
    if name == "exact" or (name == "auto" and len(sites) <= MOST_EXACT_ROWS):
        return Dense(structure, sites)
    from spatreg.solvers.vecchia.solver import Complete, Vecchia

    complete = neighbors + 1 >= len(sites) > FEW_ROWS
    return Complete(structure, sites) if complete else Vecchia(structure, sites, neighbors)
