"""The matrix of predictors for a formula with functions or interactions."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatreg._types import Array, Indices
from spatreg.data import limits
from spatreg.data.columns import as_numbers, column, holds_dates
from spatreg.data.design import INTERCEPT, Design, Part
from spatreg.data.expansion import parsed_terms, warn_of_idle_removal
from spatreg.data.expression import EPOCH
from spatreg.data.formula import Formula, check_finite
from spatreg.data.scanning import ALIAS, summands, with_calls_replaced
from spatreg.data.variables import Variable
from spatreg.errors import FitWarning, InputError

_DECLARED = re.compile(rf"\b(?:C|ordered|relevel)\(\s*({ALIAS.pattern})\s*[,)]")
_SYMBOL = re.compile(r"_[cv]\d+_")
#: Past so many plain columns, a formula's plain columns bypass the formula engine.
_WIDE = 200


class _Product(NamedTuple):
    """A block of a term's columns: its variables, each with whether it drops a level."""

    variables: list[tuple[Variable, bool]]
    scale: float


class FormulaDesign(Design):
    """Any right-hand side. formulaic expands the terms, and says which factors drop a level."""

    def __init__(self, formula: Formula, right: str, for_distance: bool) -> None:
        self._formula, self._right, self._aliases = formula, right, formula.columns_in(right)
        super().__init__(list(self._aliases), for_distance)
        self._symbols: dict[str, Variable] = {}
        self._products: dict[str, list[_Product]] = {}
        self._term_members: dict[str, list[Variable]] = {}

    def learn(self, table: pd.DataFrame) -> Array:
        """Settle factors, names and all that functions learn, and return the matrix."""
        declared = " ".join(found[1] for found in _DECLARED.finditer(self._right))
        self._learn_levels(table, self._formula.columns_in(declared))
        self._dtypes = {name: column(table, name).dtype for name in self.levels}
        self._epochs = {
            name: pd.Timestamp(0, tz=getattr(cells.dtype, "tz", None))
            for name in self.variables
            if name not in self.levels and holds_dates(cells := column(table, name))
        }
        terms = self._parsed()
        used = {symbol: self._symbols[symbol] for symbols, _ in terms for symbol in symbols}
        read, logical = self._read(table), {self._aliases[name] for name in self.logical}
        values = {
            variable: variable.learn(read, table.index, logical, self._for_distance)
            for variable in used.values()
        }
        widths = (math.prod(used[symbol].width for symbol in symbols) for symbols, _ in terms)
        limits.check_matrix(len(table), sum(widths))
        members = [[used[symbol] for symbol in symbols] for symbols, _ in terms]
        names = [":".join(v.label for v in each) or INTERCEPT for each in members]
        alike = Counter(names)
        for name, each, products in zip(names, members, self._blocks(terms, used), strict=True):
            # The column `C:N` beside the product C:N keeps its backticks.
            ticked = alike[name] > 1 and len(each) == 1
            term = each[0].ticked if ticked else name
            labels = [label for product in products for label in _labels(product, ticked)]
            self._products[term], self._term_members[term] = products, each
            parts = (Part(v.label, v.columns, v.levels, v.logical) for v in each)
            self._add_term(term, labels, tuple(parts))
        self._check_names()
        return self._assembled(list(self.terms), values, table.index)

    def matrix(self, table: pd.DataFrame) -> Array:
        """Return the matrix for complete rows."""
        if len(table) == 0:
            return np.zeros((0, len(self.names)))
        limits.check_matrix(len(table), len(self.names))
        return self.term_matrix(list(self.terms), table, {})

    def term_matrix(
        self, terms: Sequence[str], table: pd.DataFrame, held: Mapping[Hashable, Array]
    ) -> Array:
        """Return the columns of some terms. `held` gives the codes of expressions, by label."""
        read = self._read(table)
        values = {
            v: held[v.label] if v.label in held else v.values(read, table.index)
            for v in dict.fromkeys(v for term in terms for v in self._term_members[term])
        }
        return self._assembled(terms, values, table.index)

    def expression_codes(self, table: pd.DataFrame) -> dict[Hashable, Indices]:
        """Return the level of each complete row in each `Part` that is a factor and no column."""
        read = self._read(table)
        made = (v for v in self._symbols.values() if v.levels is not None and not v.is_column)
        return {v.label: v.values(read, table.index).astype(np.intp) for v in made}

    def interactions(self, table: pd.DataFrame) -> dict[str, set[str]]:
        """Return the interactions that contain a term, however each spells its variables."""
        read = self._read(table)
        used = dict.fromkeys(v for each in self._term_members.values() for v in each)
        same = {variable: {variable} for variable in used}
        for pair in itertools.combinations(used, 2):
            if set(pair[0].columns) == set(pair[1].columns):
                spans = (v.encoded(v.values(read, table.index), False) for v in pair)
                if _nested(*spans):
                    same[pair[0]].add(pair[1])
                    same[pair[1]].add(pair[0])
        members = self._term_members
        return {
            term: {
                other
                for other, theirs in members.items()
                if len(theirs) > len(ours) and not any(same[v].isdisjoint(theirs) for v in ours)
            }
            for term, ours in members.items()
        }

    def _parsed(self) -> list[tuple[list[str], float]]:
        """Return the symbols that each term multiplies, and its constant multiplier."""
        symbols: dict[str, str] = {}

        def symbol(text: str) -> str:
            variable = Variable(text, self._formula)
            name = symbols.setdefault(variable.key, f"_v{len(symbols)}_")
            self._symbols.setdefault(name, variable)
            return f" {name} "

        def label(text: str) -> str:
            return _SYMBOL.sub(lambda found: self._symbols[found[0]].label, text)

        right = with_calls_replaced(self._right, symbol)
        self._symbols |= {
            found[0]: Variable(found[0], self._formula) for found in ALIAS.finditer(right)
        }
        try:
            terms = []
            right += " - 1" * self._for_distance
            for term in parsed_terms(right, label, self._formula.has_dot):
                names = [factor.expr for factor in term.factors]
                numbers = [name for name in names if name not in self._symbols]
                if not all(re.fullmatch(r"[\d.]+", number) for number in numbers):
                    raise ValueError(f"{', '.join(numbers)} is no column.")
                scale = math.prod(map(float, numbers))
                terms.append(([name for name in names if name in self._symbols], scale))
        except (InputError, FitWarning):
            raise
        except Exception as error:  # formulaic's parser raises errors of many kinds.
            raise self._formula.failure(ValueError(label(str(error)))) from error
        return terms

    def _blocks(
        self, terms: list[tuple[list[str], float]], used: Mapping[str, Variable]
    ) -> list[list[_Product]]:
        """Split each term into products that leave the matrix with full rank."""
        if self._for_distance or not any(v.spans_intercept for v in used.values()):
            return [[_Product([(used[s], False) for s in each], k)] for each, k in terms]
        from formulaic import Formula as Terms
        from formulaic import ModelSpec

        factor, number = pd.Categorical(["a", "b"]), np.arange(2.0)
        sketch = pd.DataFrame({s: factor if v.spans_intercept else number for s, v in used.items()})
        formula = Terms([":".join(each) or "1" for each, _ in terms], _ordering="none")
        spec = ModelSpec(formula, na_action="ignore", output="numpy")
        return [
            [
                _Product([(used[f.factor.expr], f.reduced) for f in block.factors], scale)
                for block in term.scoped_terms
            ]
            for term, (_, scale) in zip(
                spec.get_model_matrix(sketch).model_spec.structure, terms, strict=True
            )
        ]

    def _read(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        read = {}
        for name, alias in self._aliases.items():
            cells: Array | pd.Categorical
            if name not in self.levels:
                cells = as_numbers(column(table, name))
            elif isinstance(dtype := self._dtypes[name], pd.CategoricalDtype) or dtype.kind in "Mm":
                ordered = bool(getattr(dtype, "ordered", False))
                cells = pd.Categorical.from_codes(
                    self._codes(table, name), self.levels[name], ordered
                )
            else:
                kind = None if dtype.kind in "fiub" else object
                cells = np.array(self.levels[name], kind)[self._codes(table, name)]
            read[alias] = pd.Series(cells, dtype=cells.dtype, name=alias)
            if name in self._epochs:
                read[alias].attrs[EPOCH] = self._epochs[name]
        return read

    def _assembled(
        self, terms: Sequence[str], values: Mapping[Variable, Array | Indices], index: pd.Index
    ) -> Array:
        blocks = [np.zeros((len(index), 0))]
        for product in (product for term in terms for product in self._products[term]):
            block = np.full((len(index), 1), product.scale, dtype=float)
            for variable, reduced in product.variables:
                columns = variable.encoded(values[variable], reduced)
                with np.errstate(all="ignore"):
                    block = (columns[:, :, None] * block[:, None, :]).reshape(len(index), -1)
            blocks.append(block)
        x, places = np.hstack(blocks), [place for term in terms for place in self.terms[term]]
        for place in np.flatnonzero(~np.isfinite(x).all(axis=0)):
            check_finite(x[:, place], self.names[places[place]], index)
        return x


def _labels(product: _Product, ticked: bool) -> list[str]:
    """Name the columns of a product, in which the first variable changes fastest."""
    names = [variable.names(reduced, ticked) for variable, reduced in product.variables]
    return [":".join(cell[::-1]) or INTERCEPT for cell in itertools.product(*names[::-1])]


def _nested(first: Array, second: Array) -> bool:
    """Tell whether the columns of one block, up to a constant, combine into those of the other."""
    first, second = (b - b.mean(axis=0) for b in (first, second))
    first, second = (b / np.maximum(np.linalg.norm(b, axis=0), 1e-300) for b in (first, second))
    ranks = [np.linalg.matrix_rank(b, 1e-7) for b in (first, second, np.hstack([first, second]))]
    return bool(ranks[2] == max(ranks[:2]))


class WideDesign(Design):
    """A few terms by way of formulaic, followed by very many plain columns."""

    def __init__(self, terms: FormulaDesign, plain: Sequence[Hashable], for_distance: bool) -> None:
        super().__init__([*terms.variables, *plain], for_distance)
        self._terms, self._plain = terms, Design(plain, for_distance)

    def learn(self, table: pd.DataFrame) -> Array:
        """Settle both parts, and return the matrix."""
        first, second = self._terms.learn(table), self._plain.learn(table)
        if self._plain.levels and not self._for_distance and INTERCEPT not in self._terms.terms:
            raise InputError(
                f"With so many columns and no intercept, write the factor "
                f"C({next(iter(self._plain.levels))}) in the formula."
            )
        for part in (self._terms, self._plain):
            self.levels |= part.levels
            self.logical += part.logical
            for term, places in part.terms.items():
                if part is self._terms or term != INTERCEPT:
                    self._add_term(term, [part.names[i] for i in places], part.term_parts[term])
        return self._joined(first, second)

    def matrix(self, table: pd.DataFrame) -> Array:
        """Return the matrix for complete rows."""
        return self._joined(self._terms.matrix(table), self._plain.matrix(table))

    def term_matrix(
        self, terms: Sequence[str], table: pd.DataFrame, held: Mapping[Hashable, Array]
    ) -> Array:
        """Return the columns of some terms, which must be in the design's order."""
        first = self._terms.term_matrix([t for t in terms if t in self._terms.terms], table, held)
        rest = [term for term in terms if term not in self._terms.terms]
        return np.hstack([first, self._plain.term_matrix(rest, table, held)])

    def expression_codes(self, table: pd.DataFrame) -> dict[Hashable, Indices]:
        """Return the level of each complete row in each `Part` that is a factor and no column."""
        return self._terms.expression_codes(table)

    def interactions(self, table: pd.DataFrame) -> dict[str, set[str]]:
        """Return the interactions that contain a term, for each term that some contain."""
        return self._terms.interactions(table)

    def _joined(self, first: Array, second: Array) -> Array:
        return np.hstack([first, second[:, int(not self._for_distance) :]])


def design_for(formula: Formula, for_distance: bool) -> Design:
    """Return the simplest design that serves a formula."""
    parts = _without_removed([part.strip() for part in summands(formula.right)], formula)
    right = " + ".join(parts)
    if all(part == "1" or ALIAS.fullmatch(part) for part in parts):
        return Design(list(formula.columns_in(right)), for_distance)
    uses = Counter(found[0] for found in ALIAS.finditer(right))
    plain = [part for part in parts if uses[part] == 1]
    if len(plain) <= _WIDE:
        return FormulaDesign(formula, right, for_distance)
    others = " + ".join(part for part in parts if uses[part] != 1)
    terms = FormulaDesign(formula, others, for_distance)
    return WideDesign(terms, list(formula.columns_in(" ".join(plain))), for_distance)


def _without_removed(parts: list[str], formula: Formula) -> list[str]:
    """Carry out each ``- column`` that follows only plain columns, so that it is never read."""
    kept: dict[str, None] = {}
    for place, part in enumerate(parts):
        first, *removed = (piece.strip() for piece in part.split("-"))
        if not all(map(ALIAS.fullmatch, [first, *removed])):
            return [*kept, *parts[place:]]
        kept[first] = None
        for alias in removed:
            if alias not in kept and not formula.has_dot:
                warn_of_idle_removal(formula.label(alias))
            kept.pop(alias, None)
    return list(kept) or ["1"]
