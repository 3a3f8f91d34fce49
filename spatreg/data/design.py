"""The matrix of predictors, built the same way for the training table and every later one."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatreg._types import Array
from spatreg.data import limits
from spatreg.data.columns import (
    as_numbers,
    column,
    is_factor,
    level_codes,
    levels_of,
    named_rows,
    number_block,
)
from spatreg.data.expansion import check_size, parsed_terms
from spatreg.data.formula import ALIAS, FUNCTIONS, Formula, check_finite, summands
from spatreg.errors import InputError, listing

INTERCEPT = "Intercept"
_DECLARED = re.compile(rf"\bC\(\s*({ALIAS.pattern})\s*[,)]")
#: Past so many plain columns, a formula's plain columns bypass the formula engine.
_WIDE = 200


class Design:
    """A sum of plain columns, which needs no formula engine and may be very wide.

    Attributes
    ----------
    variables : list
        The columns of the table that are read.
    levels : dict
        The levels of each variable that is a factor.
    names : list of str
        The columns of the matrix.
    terms : dict
        The positions in the matrix of each term.
    term_variables : dict
        The variables that each term reads.
    """

    def __init__(self, variables: Sequence[Hashable], for_distance: bool) -> None:
        """With `for_distance` there is no intercept, and each level has a column."""
        self.variables, self._for_distance = list(variables), for_distance
        self.levels: dict[Hashable, list[Any]] = {}
        self.names: list[str] = []
        self.terms: dict[str, list[int]] = {}
        self.term_variables: dict[str, tuple[Hashable, ...]] = {}

    def learn(self, table: pd.DataFrame) -> Array:
        """Settle factors and names on complete rows, and return their matrix."""
        self._learn_levels(table, declared=())
        if not self._for_distance:
            self._add_term(INTERCEPT, [INTERCEPT], ())
        for name in self.variables:
            labels = [str(name)]
            if name in self.levels and self._for_distance:
                labels = [f"{name}[{level}]" for level in self.levels[name]]
            elif name in self.levels:
                labels = [f"{name}[T.{level}]" for level in self.levels[name][1:]]
            self._add_term(str(name), labels, (name,))
        if len(set(self.names)) < len(self.names):
            twice = pd.Index(self.names)
            raise InputError(
                f"Two predictors are named {twice[twice.duplicated()][0]!r}. Rename one."
            )
        return self.matrix(table)

    def matrix(self, table: pd.DataFrame) -> Array:
        """Return the matrix for complete rows."""
        limits.check_matrix(len(table), len(self.names))
        x = np.zeros((len(table), len(self.names)))
        x[:, : not self._for_distance] = 1.0
        numeric = [name for name in self.variables if name not in self.levels]
        x[:, [self.terms[str(name)][0] for name in numeric]] = number_block(table, numeric)
        for name, levels in self.levels.items():
            places = np.array(self.terms[str(name)], dtype=np.intp)
            codes = self._codes(table, name) - (len(levels) - len(places))
            x[np.flatnonzero(codes >= 0), places[codes[codes >= 0]]] = 1.0
        return x

    def unseen(self, table: pd.DataFrame) -> Array:
        """Tell which rows hold a level that the training rows did not."""
        new = np.zeros(len(table), dtype=bool)
        for name, levels in self.levels.items():
            values = column(table, name)
            new |= (level_codes(values, levels) < 0) & values.notna().to_numpy()
        return new

    def _learn_levels(self, table: pd.DataFrame, declared: Collection[Hashable]) -> None:
        wide = len(self.variables) > 20
        plain = {n for n, dtype in table.dtypes.items() if dtype.kind == "f"} if wide else set()
        for name in self.variables:
            if name in declared or (name not in plain and is_factor(column(table, name))):
                self.levels[name] = levels_of(column(table, name))
                limits.LEVELS.check(len(self.levels[name]), f"The factor {name!r} has")

    def _add_term(self, term: str, labels: list[str], variables: tuple[Hashable, ...]) -> None:
        self.terms[term] = list(range(len(self.names), len(self.names) + len(labels)))
        self.term_variables[term] = variables
        self.names += labels

    def _codes(self, table: pd.DataFrame, name: Hashable) -> Array:
        values = column(table, name)
        codes = level_codes(values, self.levels[name])
        if (new := codes < 0).any():
            raise InputError(
                f"Column {name!r} has the level {listing(values[new].unique().tolist())} in "
                f"{named_rows(table.index, new)}, which the training rows did not have. They had "
                f"{listing(self.levels[name])}. Drop or recode those rows."
            )
        return codes


class FormulaDesign(Design):
    """Any right-hand side, by way of formulaic."""

    def __init__(self, formula: Formula, right: str, for_distance: bool) -> None:
        self._formula, self._right, self._aliases = formula, right, formula.columns_in(right)
        super().__init__(list(self._aliases), for_distance)

    def learn(self, table: pd.DataFrame) -> Array:
        """Settle factors, names and stateful transforms, and return the matrix."""
        from formulaic import ModelSpec

        right = self._right
        declared = " ".join(found[1] for found in _DECLARED.finditer(right))
        self._learn_levels(table, self._formula.columns_in(declared))
        self._as_text = {n for n in self.levels if table[n].dtype.kind not in "fiub"}
        try:
            terms = parsed_terms(f"{right} - 1" if self._for_distance else right)
            counts = {self._aliases[name]: len(levels) for name, levels in self.levels.items()}
            check_size(terms, counts, len(table))
            self._spec = ModelSpec(
                terms, ensure_full_rank=not self._for_distance, na_action="ignore", output="numpy"
            )
        except InputError:
            raise
        except Exception as error:
            raise self._formula.failure(error) from error
        x, self._spec = self._evaluate(table)
        labels = [self._formula.label(name) for name in self._spec.column_names]
        for term, places in self._spec.term_indices.items():
            name = INTERCEPT if str(term) == "1" else self._formula.label(str(term))
            variables = tuple(self._formula.columns_in(str(term)))
            self._add_term(name, [labels[i] for i in places], variables)
        self._check(x, table)
        if "np." in right or ")." in right:
            self._check_rowwise(x, table)
        return x

    def matrix(self, table: pd.DataFrame) -> Array:
        """Return the matrix for complete rows."""
        if len(table) == 0:
            return np.zeros((0, len(self.names)))
        return self._check(self._evaluate(table)[0], table)

    def _evaluate(self, table: pd.DataFrame) -> tuple[Array, Any]:
        from formulaic.errors import DataMismatchWarning

        read: dict[str, Any] = {}
        for name, alias in self._aliases.items():
            if name not in self.levels:
                read[alias] = as_numbers(column(table, name))
            elif name in self._as_text:
                read[alias] = pd.Categorical.from_codes(self._codes(table, name), self.levels[name])
            else:
                read[alias] = np.array(self.levels[name])[self._codes(table, name)]
        frame = pd.DataFrame(read, index=pd.RangeIndex(len(table)))
        functions = {name: f for name, f in FUNCTIONS.items() if name != "I"}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                result = self._spec.get_model_matrix(frame, context=functions)
            return np.array(result, dtype=float), result.model_spec
        except Exception as error:
            raise self._formula.failure(error) from error

    def _check(self, x: Array, table: pd.DataFrame) -> Array:
        for place in np.flatnonzero(~np.isfinite(x).all(axis=0)):
            check_finite(x[:, place], self.names[place], table.index)
        return x

    def _check_rowwise(self, x: Array, table: pd.DataFrame) -> None:
        """Refuse a term such as x - np.mean(x), whose meaning would change with the table."""
        alone = np.vstack([self._evaluate(table.iloc[[row]])[0] for row in (0, -1)])
        differs = ~np.isclose(alone, x[[0, -1]], atol=1e-9 * np.abs(x).max(axis=0)).all(axis=0)
        if differs.any():
            raise InputError(
                f"{self.names[differs.argmax()]} depends on the other rows of the table, so it "
                "would mean something else in prediction. Use center() or scale(), or add the "
                "column to both tables."
            )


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
            for term, places in part.terms.items():
                if part is self._terms or term != INTERCEPT:
                    self._add_term(term, [part.names[i] for i in places], part.term_variables[term])
        return self._joined(first, second)

    def matrix(self, table: pd.DataFrame) -> Array:
        """Return the matrix for complete rows."""
        return self._joined(self._terms.matrix(table), self._plain.matrix(table))

    def _joined(self, first: Array, second: Array) -> Array:
        return np.hstack([first, second[:, int(not self._for_distance) :]])


def design_for(formula: Formula, for_distance: bool) -> Design:
    """Return the simplest design that serves a formula."""
    parts = _without_removed([part.strip() for part in summands(formula.right)])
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


def _without_removed(parts: list[str]) -> list[str]:
    """Carry out each ``- column`` that follows only plain columns, so that it is never read."""
    kept: dict[str, None] = {}
    for place, part in enumerate(parts):
        first, *removed = (piece.strip() for piece in part.split("-"))
        if not all(map(ALIAS.fullmatch, [first, *removed])):
            return [*kept, *parts[place:]]
        kept[first] = None
        for alias in removed:
            kept.pop(alias, None)
    return list(kept) or ["1"]
