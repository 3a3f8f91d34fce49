"""Which solver serves a covariance."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from spatreg._types import Vector
from spatreg.cov.margins import Specific, factor_margin
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.solvers.blocks.factor import Blocks
from spatreg.solvers.blocks.partition import partitions
from spatreg.solvers.crossed_term import CrossedTerm, SharedFactors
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
#: Independent fields stay exact while their squared numbers of rows sum to no more than this.
MOST_BLOCK_CELLS = 1e8
#: More random effects than this cost Vecchia's solver more than exact blocks do.
MOST_VECCHIA_EFFECTS = 2000
#: A factor-analytic term with more effects than this may be split into its two parts.
MOST_UNSPLIT = 800
#: What a pass over a cell, a row, a call for a block and one for a stack cost, in multiplications.
_CELL, _ROW, _BLOCK, _STACK = 100, 5e3, 4e5, 1e7


class _Plan(NamedTuple):
    cost: float
    make: Callable[[], Solver]


def choose_solver(
    structure: Structure, sites: Sites, name: str = "auto", neighbors: int = 30
) -> Solver:
    """Return the solver that `name` stands for on these rows.

    The exact ones are one dense matrix, independent blocks, and Woodbury's identity over blocks or
    over the solver of the fields. The one with the fewest operations is taken.
    """
    residual = structure.part(structure.fields, noise=True)[0] if structure.random else structure
    base = _residual_solver(residual, sites, name, neighbors)
    if not structure.terms or (isinstance(base, Kronecker) and not structure.random):
        return base
    if name == base.name == "vecchia":
        return Woodbury(structure, sites, base) if structure.random else base
    if len(sites) <= FEW_ROWS and base.name != "vecchia":
        return Dense(structure, sites)
    crossed = {term: CrossedTerm(structure, term, sites) for term in structure.random}
    plans = list(_block_plans(structure, sites, crossed, name))
    if not plans and not structure.random:
        return base
    least = MOST_EXACT_ROWS if structure.fields else FEW_ROWS
    over_base = not isinstance(base, Dense) and len(sites) > least and _has_noise(structure, sites)
    if over_base and crossed and _leaves_rows(sites, [*crossed.values()]):
        cost = _equations_cost([*crossed.values()]) + _ROW * len(sites)
        make = partial(Woodbury, structure, sites, base, None, [*crossed.values()])
        # An exact solver goes before an approximate one, and a dense design costs as much as that.
        plans += [] if structure.fields and plans else [_Plan(cost, make)]
    if len(sites) <= least or not structure.fields or not plans:
        plans.append(_Plan(_dense_cost(structure, len(sites)), partial(Dense, structure, sites)))
    return min(plans, key=lambda plan: plan.cost).make()


def _has_noise(structure: Structure, sites: Sites) -> bool:
    return structure.noise.nugget != 0 or bool(np.all(structure.noise.errors(sites)))


def _leaves_rows(sites: Sites, crossed: Sequence[CrossedTerm]) -> bool:
    """Tell whether the effects are too few to take the place of the nugget, which R needs."""
    return len(sites) > sum(term.rank for term in crossed) * (1 + (len(sites) <= MOST_EXACT_ROWS))


def _block_plans(
    structure: Structure, sites: Sites, crossed: Mapping[int, CrossedTerm], name: str
) -> Iterator[_Plan]:
    """Yield a plan for each partition, also with the specific variances of large terms in it."""
    split = structure
    for term, own in crossed.items():
        if own.rank > MOST_UNSPLIT and (found := factor_margin(structure.terms[term].kernels)):
            split = split.with_kernel(term, found[0], Specific.of(found[1]))
    for inner in dict.fromkeys([structure, split]):
        for block, nested in partitions(inner, sites):
            sizes = np.bincount(block).astype(float)
            halved = [t for t in nested if inner.terms[t] is not structure.terms[t]]
            outer = [own for term, own in crossed.items() if term not in nested]
            outer += [SharedFactors(structure, term, sites) for term in halved]
            held = _stays_exact(structure, sizes, sum(own.rank for own in crossed.values()))
            regular = structure.fields or (
                _has_noise(structure, sites) and _leaves_rows(sites, outer)
            )
            if (held or name == "exact" or not structure.fields) and (regular or not outer):
                base = Blocks(inner.part(nested, noise=True)[0], sites, block)
                cost = _blocks_cost(base.structure, sizes, outer) + _equations_cost(outer)
                solver = partial(Woodbury, structure, sites, base, nested, outer)
                yield _Plan(cost, solver if outer else partial(Blocks, structure, sites, block))


def _stays_exact(structure: Structure, sizes: Vector, effects: int) -> bool:
    """Tell whether fields of these sizes cost no more than one dense matrix, or Vecchia more."""
    small = (sizes**3).sum() <= MOST_EXACT_ROWS**3 and sizes @ sizes <= MOST_BLOCK_CELLS
    awkward = bool(structure.noise.levels) or effects > MOST_VECCHIA_EFFECTS
    return bool(small or (awkward and sizes.max() <= MOST_EXACT_ROWS))


# The costs of one evaluation, in multiplications of dense algebra.


def _dense_cost(structure: Structure, n: int) -> float:
    return float(n) ** 3 + _CELL * (2 + structure.size) * n**2 + _STACK


def _blocks_cost(structure: Structure, sizes: Vector, crossed: Sequence[CrossedTerm]) -> float:
    touched = sum(np.minimum(term.rank, sizes * term.z.size / sizes.sum()) for term in crossed)
    each = sizes**3 + 2 * sizes * touched * (sizes + touched) + _CELL * (sizes + touched) ** 2
    each += 4 * _CELL * bool(structure.fields) * sizes**2 + _BLOCK * (sizes > 12)
    return float(each.sum() + _ROW * sizes.sum() + _STACK * (2 + len(np.unique(sizes))))


def _equations_cost(crossed: Sequence[CrossedTerm]) -> float:
    order = float(sum(term.rank for term in crossed))
    return order**3 + (4 * _CELL + 8 * sum(term.turned for term in crossed)) * order**2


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
