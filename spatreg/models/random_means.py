"""Which random effects make up the mean of a level, such as a genotype's."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spatreg._types import Indices, Mask
from spatreg.cov.crossed import Crossed, Separable, by_rows
from spatreg.cov.kernels import Margin, SameGroup, indicators
from spatreg.cov.margins import Patterned, Slopes
from spatreg.cov.sites import Sites
from spatreg.data.columns import as_numbers, column, level_codes, levels_of
from spatreg.data.design import Design
from spatreg.data.margins import marginal_rows, overall_row
from spatreg.data.schema import Schema
from spatreg.errors import InputError, listing
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.predicted import Combination, Predictions
from spatreg.models.random_terms import terms_by_name


class _Side(NamedTuple):
    """One margin of a random term, and the factors of the table that it reads."""

    margin: Margin
    factors: tuple[Hashable, ...]

    @property
    def independent(self) -> bool:
        """Whether its levels tell nothing of each other."""
        return isinstance(self.margin, SameGroup) or getattr(self.margin, "diagonal", False)


class RandomMeans:
    """The random factors of a fitted model, and the predictions of their means.

    A term counts toward a mean if it has a random factor that is asked for. Its other factors are
    averaged over if their levels are correlated. If they are independent, as the sites of
    ``gen:site`` are, the term is zero on average, and counts only where no other has that factor.
    """

    def __init__(self, schema: Schema, gls: GLSFit) -> None:
        self._schema, self._gls = schema, gls
        self._terms: dict[int, list[_Side]] = {}
        for t in gls.structure.random:
            margins = [k for k in gls.structure.terms[t].kernels if isinstance(k, Margin)]
            if margins:
                self._terms[t] = [_Side(margin, self._factors(margin)) for margin in margins]
        grouping = (s for sides in self._terms.values() for s in sides if not _is_slope(s))
        found = dict.fromkeys(factor for side in grouping for factor in side.factors)
        #: The factors that only random terms have.
        self.factors = [factor for factor in found if factor not in schema.design.variables]
        #: The numbers of the terms of each name that is no such factor, such as "gen:site".
        self.named = {
            name: terms
            for name, terms in terms_by_name(gls, schema).items()
            if terms[0] in self._terms and name not in [*self.factors, *schema.design.variables]
        }

    def subject(self, name: Hashable) -> tuple[Hashable, ...]:
        """Return what a name stands for: a factor, or those whose levels a term compares."""
        if name not in self.named:
            return (name,)
        sides = [side for side in self._terms[self.named[name][0]] if not _is_slope(side)]
        return max(
            sides, key=lambda s: (not isinstance(s.margin, Patterned), s.margin.order)
        ).factors

    def means(self, names: list[Hashable], plain: bool) -> tuple[pd.Index, Predictions]:
        """Return the combinations of the levels of some factors, and their predicted means."""
        factors = list(dict.fromkeys(factor for name in names for factor in self.subject(name)))
        schema, aliased = self._schema, len(self._gls.trend.aliased) > 0
        if fixed := [factor for factor in factors if factor not in self.factors]:
            index, rows = marginal_rows(schema, fixed, aliased)
            own = dict(zip(fixed, index.names, strict=True))
            factors, cells = [own.get(f, f) for f in factors], index.to_frame(index=False)
        else:
            rows, cells = overall_row(schema, aliased), pd.DataFrame(index=[0])
        for factor in (factor for factor in factors if factor in self.factors):
            levels = pd.DataFrame({factor: pd.Index(self._levels(factor), tupleize_cols=False)})
            cells = cells.merge(levels, how="cross")
        rows = rows.repeat(len(cells) // len(rows), axis=0)
        kept = self._in_order(cells, factors)
        kept = kept[self._possible(cells)[kept]]
        cells = cells.iloc[kept][factors]
        index = pd.MultiIndex.from_frame(cells) if len(factors) > 1 else pd.Index(cells[factors[0]])
        return index, Predictions(self._gls, rows[kept], self._parts(cells, None), plain)

    def heritability(self, name: Hashable, by: list[Hashable]) -> pd.Series:
        """Return the reliability of differences among the levels with data, within `by`."""
        if set(self.subject(name)) <= set(by):
            raise InputError(
                f"Within by={by!r}, {name!r} has one level. Name another factor in by."
            )
        factors = list(dict.fromkeys([*by, *self.subject(name)]))
        cells = self._schema.training[factors].drop_duplicates(ignore_index=True)
        alone = None if name in self.factors else terms_by_name(self._gls, self._schema)[name]
        parts = self._parts(cells, alone)
        effects = Predictions(self._gls, np.zeros((len(cells), len(self._gls.coef))), parts)
        if not by:
            return pd.Series([effects.reliability()])
        places = pd.Series(range(len(cells)), cells.index)
        groups = places.groupby([cells[factor] for factor in by], observed=True)
        return groups.agg(lambda members: effects.take(members.to_numpy()).reliability())

    def _factors(self, margin: Margin) -> tuple[Hashable, ...]:
        if isinstance(margin, Slopes):
            return tuple(self._slopes(margin).levels)
        return self._schema.factors_of(margin.key)

    def _slopes(self, margin: Margin) -> Design:
        return next(
            t.slopes for t in self._schema.terms.grouped if t.slopes and t.key == margin.key
        )

    def _levels(self, factor: Hashable) -> list[Hashable]:
        """Return the levels of the data, and then those that only a given matrix has."""
        levels = levels_of(column(self._schema.training, factor))
        for side in (side for sides in self._terms.values() for side in sides):
            if side.factors == (factor,) and side.margin.key in self._schema.needs.listed:
                listed = pd.Series(side.margin.levels, dtype=object, name=factor)
                levels += listed[level_codes(listed, levels) < 0].tolist()
        return levels

    def _in_order(self, cells: pd.DataFrame, factors: list[Hashable]) -> Indices:
        """Sort by the factors in turn. Each has its levels in the order in which they appear."""
        return np.lexsort([pd.factorize(cells[factor])[0] for factor in reversed(factors)])

    def _possible(self, cells: pd.DataFrame) -> Mask:
        """Tell which combinations exist: a nested factor has only those of the data."""
        table, possible = self._schema.training, np.ones(len(cells), dtype=bool)
        alone = {
            s.factors[0] for sides in self._terms.values() for s in sides if len(s.factors) == 1
        }
        for factor in (factor for factor in cells if factor in self.factors):
            for other in (other for other in cells if other != factor and other in table.columns):
                seen = table[[factor, other]].drop_duplicates()
                if factor not in alone or seen[factor].is_unique or seen[other].is_unique:
                    possible &= _positions(cells[[factor, other]], seen) >= 0
        return possible

    def _parts(self, cells: pd.DataFrame, terms: list[int] | None) -> list[Combination]:
        """Return what the means of some combinations of levels hold of each term."""
        asked, chosen = set(cells), set()
        for factor in (factor for factor in cells if factor in self.factors or terms):
            own = [
                t for t in terms or self._terms if any(factor in s.factors for s in self._terms[t])
            ]
            others = {t: [s for s in self._terms[t] if not asked >= set(s.factors)] for t in own}
            usable = [t for t in own if all(_is_slope(s) or len(s.factors) == 1 for s in others[t])]
            main = [t for t in usable if not any(side.independent for side in others[t])]
            if own and not usable:
                lacking = [f for side in others[own[0]] for f in side.factors if f not in asked]
                raise InputError(
                    f"{factor!r} has effects only together with {listing(lacking)}. Ask for both, "
                    f"as with by={lacking[0]!r}, or add the term (1|{factor}).",
                )
            chosen.update(main or usable)
        return [self._combination(t, cells) for t in sorted(chosen)]

    def _combination(self, term: int, cells: pd.DataFrame) -> Combination:
        gls, weights, margins = self._gls, csr_array(np.ones((len(cells), 1))), []
        for side in self._terms[term]:
            own, margin = self._weights(side, cells), side.margin
            if isinstance(margin, SameGroup):  # It has grown by the levels that have no rows.
                margin = replace(margin, levels=tuple(range(own.shape[1])))
            weights = by_rows(weights, own)
            margins.append(margin)
        g, derivatives = gls.structure.effect_covariance(gls.theta, term, weights.shape[1])

        def grown(matrix: Separable) -> Separable:
            each = zip(matrix.blocks, margins, strict=True)
            return matrix._replace(
                blocks=tuple(m.order if isinstance(b, int) else b for b, m in each)
            )

        design = Crossed(margins).design(gls.sites)
        return Combination(weights, design, grown(g), {i: grown(d) for i, d in derivatives.items()})

    def _weights(self, side: _Side, cells: pd.DataFrame) -> csr_array:
        """Return the weight of each level of a margin, or of each slope, in each mean."""
        margin, factors = side.margin, list(side.factors)
        if _is_slope(side):
            return self._slope_weights(side, cells)
        if not set(factors) <= set(cells):
            return csr_array(np.full((len(cells), margin.order), 1 / margin.order))
        if len(factors) == 1:
            codes = level_codes(cells[factors[0]], list(margin.levels))
        else:
            known, first = np.unique(self._gls.sites.blocks[margin.key][:, 0], return_index=True)
            places = _positions(cells[factors], self._schema.training[factors].iloc[first])
            codes = np.where(places < 0, -1, known[places]).astype(np.intp)
        if not (new := codes < 0).any():
            return indicators(codes, margin.order)
        if not isinstance(margin, SameGroup):
            lacking = cells[factors[0]][new].unique()
            raise InputError(
                f"{listing(lacking)} of {listing(factors)} has no variance in one of the random "
                "terms. Give every matrix the same levels."
            )
        codes[new] = margin.order + pd.factorize(pd.MultiIndex.from_frame(cells[factors][new]))[0]
        return indicators(codes, int(codes.max()) + 1)

    def _slope_weights(self, side: _Side, cells: pd.DataFrame) -> csr_array:
        """Put covariates at their means, and average over the factors that are not asked for."""
        design, table = self._slopes(side.margin), self._schema.training
        grid = cells[[factor for factor in side.factors if factor in cells]].reset_index(drop=True)
        for name in (name for name in design.variables if name not in grid):
            values = design.levels.get(name) or [as_numbers(column(table, name)).mean()]
            grid = grid.merge(pd.DataFrame({name: values}), how="cross")
        columns = design.matrix(grid)
        average = columns.reshape(len(cells), -1, columns.shape[1]).mean(axis=1)
        return side.margin.rows(Sites({side.margin.key: average}))


def _is_slope(side: _Side) -> bool:
    return isinstance(side.margin, Slopes)


def _positions(rows: pd.DataFrame, among: pd.DataFrame) -> Indices:
    """Return where each row stands among some distinct rows; -1 if it is none of them."""
    known, asked = (pd.MultiIndex.from_frame(each.astype(object)) for each in (among, rows))
    return known.get_indexer(asked)
