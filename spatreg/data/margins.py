"""The rows of predictors that stand for adjusted means."""

import itertools
import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from spatreg._types import Array
from spatreg.data.columns import as_numbers, column, level_codes
from spatreg.data.design import Design, Part
from spatreg.data.schema import Schema
from spatreg.errors import InputError, suggestion

_WEIGHT = -1


def marginal_rows(schema: Schema, factor: object, aliased: bool) -> tuple[pd.Index, Array]:
    """Return the levels of one or more factors, and for each the average row of predictors.

    Each term is averaged over its own other factors only, so the full grid is never built. Only
    a design with `aliased` columns can lack combinations of levels, and so have nested factors.
    """
    asked = list(factor) if isinstance(factor, list | tuple) else [factor]
    names = [_factor(schema, name) for name in asked]
    if not names or len(set(names)) < len(names):
        raise InputError(f"factor must name each factor once, not {factor!r}.")
    grid = _Grid(schema.design, schema.predictors(schema.training), names, aliased)
    chosen = [grid.names.index(name) for name in names]
    cells = grid.cells(chosen)[chosen].drop_duplicates().sort_values(chosen, ignore_index=True)
    labels = [pd.Index(grid.levels[f], tupleize_cols=False)[cells[f]] for f in chosen]
    index = pd.MultiIndex.from_arrays(labels, names=names)
    return index if len(names) > 1 else index.get_level_values(0), grid.rows(cells)


def overall_row(schema: Schema, aliased: bool) -> Array:
    """Return the one row of predictors that is averaged over all factors."""
    grid = _Grid(schema.design, schema.predictors(schema.training), [], aliased)
    return grid.rows(pd.DataFrame(index=[0]))


class _Grid:
    """The factors of a design, numbered, with the weight of each combination of their levels.

    A factor's levels count equally within each combination of its `parents`, the factors in which
    it is nested. A factor is a column, or an expression such as ``C(x > 3)``.
    """

    def __init__(
        self, design: Design, table: pd.DataFrame, chosen: list[Hashable], aliased: bool
    ) -> None:
        self._design = design
        columns = _factor_columns(design)
        parts = [part for each in design.term_parts.values() for part in each]
        direct = {name for name in chosen if name in columns}
        direct.update(*(p.columns for p in parts if p.levels is None or _is_column(p, columns)))
        self._typical = {
            name: columns[name][0] if name in columns else as_numbers(column(table, name)).mean()
            for name in design.variables
        }
        self._made: dict[Hashable, Sequence[object]] = {
            part.label: part.levels
            for part in parts
            if part.levels is not None
            and not _is_column(part, columns)
            and (
                part.label in chosen
                or not direct.issuperset(part.columns)
                or not self._follows(part, table, [n for n in part.columns if n not in columns])
            )
        }
        own = {name: levels for name, levels in columns.items() if name in direct} | self._made
        self.names, self.levels = list(own), list(own.values())
        number = {name: place for place, name in enumerate(own)}
        self.term_factors = {
            term: frozenset(
                number[name]
                for part in each
                for name in ([part.label] if part.label in self._made else part.columns)
                if name in number
            )
            for term, each in design.term_parts.items()
        }
        self.parents: list[set[int]] = [set() for _ in own]
        if aliased:
            made = design.expression_codes(table)
            self._codes = pd.DataFrame(
                {
                    f: made[n] if n in self._made else level_codes(column(table, n), list(own[n]))
                    for n, f in number.items()
                }
            )
            self._find_nesting({number[name] for name in chosen})

    def _follows(self, part: Part, table: pd.DataFrame, numbers: list[Hashable]) -> bool:
        """Tell whether the `numbers` that a factor reads settle it, as x at its mean does x > 3.

        They do not if their means fall in no level, or if the levels recur, as those of x %% 2 do.
        """
        if not numbers:
            return True
        design = self._design
        codes = design.expression_codes(table)
        if len(part.columns) == 1:
            along = codes[part.label][np.argsort(as_numbers(column(table, numbers[0])))]
            if np.count_nonzero(np.diff(along)) > 2 * (len(np.unique(along)) - 1):
                return False
        term = next(term for term, each in design.term_parts.items() if part in each)
        held = {label: np.zeros(1, int) for label in codes if label != part.label}
        try:
            design.term_matrix([term], pd.DataFrame(self._typical, [0]), held)
        except InputError:
            return False
        return True

    def _find_nesting(self, chosen: set[int]) -> None:
        """Nest a factor in those that it never appears without, as in rep/block.

        Among the factors that are averaged over, the data may show the nesting too. For a factor
        whose means are asked for, that would hide a confounding.
        """
        factors = range(len(self.names))
        terms = [[t for t in self.term_factors.values() if f in t] for f in factors]
        beside = [frozenset.intersection(*each) if each else frozenset() for each in terms]
        for child, parent in itertools.permutations(factors[::-1], 2):
            averaged = chosen.isdisjoint({child, parent})
            nested = parent in beside[child] and child not in beside[parent]
            if not nested and averaged and len(self.levels[child]) >= len(self.levels[parent]):
                ours, theirs = self._codes[child].to_numpy(), self._codes[parent].to_numpy()
                home = np.zeros(len(self.levels[child]), dtype=int)
                home[ours] = theirs
                nested = bool((home[ours] == theirs).all())
            if nested and child not in self._lineage([parent]):
                self.parents[child].add(parent)
        for parent, child in itertools.combinations(factors, 2):
            mutual = parent in beside[child] and child in beside[parent]
            if (
                mutual
                and chosen.isdisjoint({child, parent})
                and child not in self._lineage([parent])
            ):
                self.parents[child].add(parent)

    def _lineage(self, factors: Iterable[int]) -> list[int]:
        """Return factors with all that they are nested in, parents first."""
        found: dict[int, None] = {}
        for factor in sorted(factors):
            found |= dict.fromkeys([*self._lineage(self.parents[factor]), factor])
        return list(found)

    def cells(self, factors: Iterable[int]) -> pd.DataFrame:
        """Return the codes of the combinations of some factors, and their weights."""
        cells = pd.DataFrame({_WEIGHT: [1.0]})
        for factor in self._lineage(factors):
            if parents := sorted(self.parents[factor]):
                cells = cells.reset_index(drop=True).rename_axis("cell").reset_index()
                cells = cells.merge(self._codes[[*parents, factor]].drop_duplicates(), on=parents)
                cells[_WEIGHT] /= cells.pop("cell").to_frame().groupby("cell").transform("size")
            else:
                levels = pd.DataFrame({factor: range(len(self.levels[factor]))})
                cells = cells.merge(levels, how="cross")
        return cells

    def rows(self, cells: pd.DataFrame) -> Array:
        """Return the average predictors of some combinations of levels."""
        groups: dict[frozenset[int], list[str]] = {}
        for term, factors in self.term_factors.items():
            groups.setdefault(factors, []).append(term)
        rows = np.zeros((len(cells), len(self._design.names)))
        for factors, terms in groups.items():
            columns = [place for term in terms for place in self._design.terms[term]]
            rows[:, columns] = self.averages(terms, factors, cells)
        return rows

    def averages(self, terms: list[str], factors: frozenset[int], wanted: pd.DataFrame) -> Array:
        """Return the average columns of terms for each of the `wanted` combinations of levels."""
        cells = self.cells(factors | {f for f in wanted if self.parents[f]})
        table, held = dict(self._typical), {}
        for factor in factors:
            name, codes = self.names[factor], cells[factor].to_numpy()
            if name in self._made:
                held[name] = codes
            else:
                table[name] = pd.Index(self.levels[factor], tupleize_cols=False)[codes]
        values = self._design.term_matrix(terms, pd.DataFrame(table, range(len(cells))), held)
        weights = cells[_WEIGHT].to_numpy()
        if not (own := [f for f in wanted if f in cells]):
            return weights @ values / weights.sum()
        sums = pd.DataFrame(np.column_stack([weights, weights[:, None] * values]))
        sums = sums.groupby([cells[f] for f in own]).sum()
        keys = pd.MultiIndex.from_frame(wanted[own]) if len(own) > 1 else wanted[own[0]]
        totals = sums.reindex(keys).to_numpy()
        return totals[:, 1:] / totals[:, :1]


def _factor_columns(design: Design) -> dict[Hashable, Sequence[object]]:
    levels = design.levels | {name: [False, True] for name in design.logical}
    return {name: levels[name] for name in design.variables if name in levels}


def _is_column(part: Part, columns: dict[Hashable, Sequence[object]]) -> bool:
    """Tell whether a part is a factor of the table, perhaps with other contrasts or labels."""
    if part.levels is None or len(part.columns) != 1 or part.columns[0] not in columns:
        return False
    return len(part.levels) >= len(columns[part.columns[0]])


def _factor(schema: Schema, name: object) -> Hashable:
    """Return the column, or the label of the expression, that a user's name stands for."""
    design, columns = schema.design, _factor_columns(schema.design)
    known: dict[Hashable, Hashable] = {_compact(f"C({each})"): each for each in columns}
    offered = list(columns)
    for part in (p for each in design.term_parts.values() for p in each if p.levels is not None):
        is_column = _is_column(part, columns)
        known[_compact(part.label)] = part.columns[0] if is_column else part.label
        offered += [] if is_column else [part.label]
    if isinstance(name, Hashable) and name in columns:
        return name
    if name in design.variables:
        made = f" It has {', '.join(map(str, offered[len(columns) :]))}." * (offered != [*columns])
        raise InputError(
            f"{name!r} is a number in the formula. Write C({name}) to make it a factor.{made}"
        )
    if _compact(str(name)) in known:
        return known[_compact(str(name))]
    if name in schema.groups.values():
        raise InputError(f"{name!r} is neither a fixed nor a random factor. Put it in the formula.")
    offered += [each for each in schema.groups.values() if each not in offered]
    offer = suggestion(name, offered) if offered else "It has no factor at all."
    raise InputError(f"The formula has no factor {name!r}. {offer}")


def _compact(label: str) -> str:
    return re.sub(r"\b(as\.)?factor\(", "C(", re.sub(r"[\s`]", "", label))
