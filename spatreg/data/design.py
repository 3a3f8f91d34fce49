"""The matrix of predictors, built the same way for the training table and every later one."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatreg._types import Array, Indices
from spatreg.data import limits
from spatreg.data.columns import (
    column,
    is_factor,
    is_logical,
    level_codes,
    levels_of,
    named_rows,
    number_block,
)
from spatreg.data.doubts import warn_of_words
from spatreg.errors import InputError, listing

INTERCEPT = "Intercept"


class Part(NamedTuple):
    """One variable of a term: ``x``, ``log(x)`` or ``C(x > 3)``.

    Attributes
    ----------
    label : str
    columns : tuple
        The columns that it reads.
    levels : list or None
        Its levels, if it is a factor.
    logical : bool
        Whether it is True or False, and has not been declared a factor.
    """

    label: str
    columns: tuple[Hashable, ...]
    levels: list[Hashable] | None
    logical: bool = False


class Design:
    """A sum of plain columns, which needs no formula engine and may be very wide.

    Attributes
    ----------
    variables : list
        The columns of the table that are read.
    levels : dict
        The levels of each variable that is a factor.
    logical : list
        The variables that hold True and False. Each is a factor with one column, named as it is.
    names : list of str
        The columns of the matrix.
    terms : dict
        The positions in the matrix of each term.
    term_variables : dict
        The variables that each term reads.
    term_parts : dict
        The `Part` objects that each term multiplies.
    """

    def __init__(self, variables: Sequence[Hashable], for_distance: bool) -> None:
        """With `for_distance` there is no intercept, and each level has a column."""
        self.variables, self._for_distance = list(variables), for_distance
        self.levels: dict[Hashable, list[Hashable]] = {}
        self.names: list[str] = []
        self.terms: dict[str, list[int]] = {}
        self.term_variables: dict[str, tuple[Hashable, ...]] = {}
        self.term_parts: dict[str, tuple[Part, ...]] = {}
        self.logical: list[Hashable] = []

    def learn(self, table: pd.DataFrame) -> Array:
        """Settle factors and names on complete rows, and return their matrix."""
        self._learn_levels(table, declared=())
        logical = set(self.logical)
        if not self._for_distance:
            self._add_term(INTERCEPT, [INTERCEPT], ())
        for name in self.variables:
            labels = [str(name)]
            if name in self.levels and self._for_distance:
                labels = [f"{name}[{level}]" for level in self.levels[name]]
            elif name in self.levels:
                labels = [f"{name}[T.{level}]" for level in self.levels[name][1:]]
            levels: list[Hashable] | None = (
                [False, True] if name in logical else self.levels.get(name)
            )
            self._add_term(str(name), labels, (Part(str(name), (name,), levels, name in logical),))
        self._check_names()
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

    def term_matrix(
        self, terms: Sequence[str], table: pd.DataFrame, held: Mapping[Hashable, Array]
    ) -> Array:
        """Return the columns of some terms. `held` gives the codes of expressions, by label."""
        return self.matrix(table)[:, [place for term in terms for place in self.terms[term]]]

    def expression_codes(self, table: pd.DataFrame) -> dict[Hashable, Indices]:
        """Return the level of each complete row in each `Part` that is a factor and no column."""
        return {}

    def factor_codes(self, table: pd.DataFrame) -> dict[Hashable, Indices]:
        """Return the level of each complete row in each factor, and in each cross of factors."""
        codes = {name: self._codes(table, name) for name in self.levels}
        made = self.expression_codes(table)
        for term, parts in self.term_parts.items():
            names = dict.fromkeys(n for n in self.term_variables[term] if n in self.levels)
            for part in parts:
                if part.label in made and not part.logical and not set(part.columns) <= set(names):
                    codes[part.label], names[part.label] = made[part.label], None
            if len(names) > 1:
                crossed = [codes[name] for name in names]
                codes[term] = np.unique(crossed, axis=1, return_inverse=True)[1].ravel()
        return codes

    def interactions(self, table: pd.DataFrame) -> dict[str, set[str]]:
        """Return the interactions that contain a term, for each term that some contain."""
        return {}

    def _check_names(self) -> None:
        if len(set(self.names)) < len(self.names):
            twice = pd.Index(self.names)
            raise InputError(
                f"Two predictors are named {twice[twice.duplicated()][0]!r}. Rename one."
            )

    def _learn_levels(self, table: pd.DataFrame, declared: Collection[Hashable]) -> None:
        wide = len(self.variables) > 20
        plain = {n for n, dtype in table.dtypes.items() if dtype.kind == "f"} if wide else set()
        for name in self.variables:
            if name in declared or (name not in plain and is_factor(column(table, name))):
                self.levels[name] = levels_of(column(table, name))
                limits.LEVELS.check(len(self.levels[name]), f"The factor {name!r} has")
                if name not in declared:
                    warn_of_words(column(table, name), self.levels[name])
            elif name not in plain and not self._for_distance and is_logical(column(table, name)):
                self.logical.append(name)

    def _add_term(self, term: str, labels: list[str], parts: tuple[Part, ...]) -> None:
        self.terms[term] = list(range(len(self.names), len(self.names) + len(labels)))
        self.term_parts[term] = parts
        self.term_variables[term] = tuple(dict.fromkeys(n for part in parts for n in part.columns))
        self.names += labels

    def _codes(self, table: pd.DataFrame, name: Hashable) -> Indices:
        return known_codes(column(table, name), self.levels[name], f"Column {name!r}")


def known_codes(values: pd.Series, levels: list[Hashable], subject: str) -> Indices:
    """Return each row's position among the training levels, and refuse a new level."""
    codes = level_codes(values, levels)
    if (new := codes < 0).any():
        in_raster = values.index.name == "cell"
        where = "some cells of the raster" if in_raster else named_rows(values.index, new)
        raise InputError(
            f"{subject} has the level {listing(values[new].unique().tolist())} in {where}, which "
            f"the training rows did not have. They had {listing(levels)}. Leave it empty there for "
            "a gap in the map, or recode it as the most similar level. A model that takes random "
            "terms can also predict it as an average level, if the formula has (1|column)."
        )
    return codes
