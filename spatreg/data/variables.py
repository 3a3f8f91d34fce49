"""One variable of a formula's terms, and the columns of the matrix that stand for it."""

import ast
import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from spatreg._types import Array, Indices
from spatreg.data import limits
from spatreg.data.bases import Basis, Coded, floats, is_text
from spatreg.data.columns import levels_of
from spatreg.data.design import known_codes
from spatreg.data.expression import Expression
from spatreg.data.formula import Formula
from spatreg.data.scanning import ALIAS
from spatreg.errors import InputError


class Variable:
    """A column or a call, which gives a number, a truth value, a factor or a basis.

    Attributes
    ----------
    label, ticked : str
        Its name, without and with backticks around the columns.
    key : str
        The same for two spellings of it.
    columns : tuple
        The columns that it reads.
    levels : list or None
        Set by `learn` for a factor or a truth value, as are the attributes below.
    logical, spans_intercept : bool
    width : int
        The most columns that it takes.
    """

    def __init__(self, text: str, formula: Formula) -> None:
        text = text[1:-1].strip() if text[0] + text[-1] == "{}" else text
        self._text, self.is_column = text, bool(ALIAS.fullmatch(text))
        self.expression = None if self.is_column else Expression(text, formula.label)
        self.key = text if self.expression is None else self.expression.key
        tidy = text if self.is_column else _tidy(text)
        self.label, self.ticked = formula.label(tidy), formula.label(tidy, ticked=True)
        self.columns = tuple(formula.columns_in(text))
        if not self.columns:
            raise InputError(f"In the formula, {self.label} reads no column. Leave it out.")
        self.levels: list[object] | None = None
        self.logical = self.spans_intercept = False
        self.width = 1
        self._fields: list[object] | None = None
        self._codings: dict[bool, tuple[Array, list[str]]] = {}

    def learn(
        self, read: Mapping[str, pd.Series], index: pd.Index, logical: Collection[str], plain: bool
    ) -> Array | Indices:
        """Settle what it is on the training rows, and return its `values` there.

        `logical` has the aliases of True/False columns. With `plain`, those are just 0 and 1.
        """
        result = self._evaluated(read, len(index))
        if isinstance(result, Coded):
            every = result.every_level
            self.levels = list(result.values.cat.categories) if every else levels_of(result.values)
            limits.LEVELS.check(len(self.levels), f"The factor {self.label} has")
            self.width, self.spans_intercept = len(self.levels), result.spans_intercept
            if result.contrasts is not None:
                self._codings = {r: self._coding(result.contrasts, r) for r in (False, True)}
        elif isinstance(result, Basis):
            self._fields, self.spans_intercept = list(result.names), result.spans_intercept
            self.width = len(self._fields)
        elif not plain and (result.dtype == bool or self._text in logical):
            self.levels, self.width = [False, True], 2
            self.logical = self.spans_intercept = True
        return self._as_values(result, index)

    def values(self, read: Mapping[str, pd.Series], index: pd.Index) -> Array | Indices:
        """Return its numbers for complete rows, or for a factor the positions of its levels."""
        return self._as_values(self._evaluated(read, len(index)), index)

    def encoded(self, values: Array | Indices, reduced: bool) -> Array:
        """Return its columns. If `reduced`, they do not sum to the intercept."""
        if self._codings:
            return self._codings[reduced][0][values.astype(np.intp, copy=False)]
        if self.logical:
            return np.column_stack([1.0 - values, values])[:, int(reduced) :]
        if self.levels is not None:
            return (values[:, None] == np.arange(int(reduced), self.width)).astype(float)
        return floats(values).reshape(len(values), -1)[:, int(reduced) :]

    def names(self, reduced: bool, ticked: bool) -> list[str]:
        """Return the names of the columns that `encoded` gives."""
        label = self.ticked if ticked else self.label
        if self._codings:
            return [label + suffix for suffix in self._codings[reduced][1]]
        fields = self._fields if self.levels is None else self.levels
        if fields is None or (self.logical and reduced):
            return [label]
        prefix = "T." if reduced and self.levels is not None else ""
        return [f"{label}[{prefix}{field}]" for field in fields[int(reduced) :]]

    def _evaluated(self, read: Mapping[str, pd.Series], size: int) -> Coded | Basis | Array:
        if self.expression is not None:
            return self.expression.evaluate(read, size)
        cells = read[self._text]
        return Coded(cells) if is_text(cells) else cells.to_numpy()

    def _as_values(self, result: Coded | Basis | Array, index: pd.Index) -> Array | Indices:
        if isinstance(result, Coded):
            cells = result.values.set_axis(index).rename(self.label)
            return known_codes(cells, self.levels or [], self.label)
        return floats(result.values if isinstance(result, Basis) else result)

    def _coding(self, contrasts: object, reduced: bool) -> tuple[Array, list[str]]:
        """Return a row of the matrix for each level, and the suffixes of its columns."""
        from formulaic.transforms import encode_contrasts

        levels = pd.Series(self.levels, dtype=object)
        try:
            coded = encode_contrasts(
                levels, contrasts, levels=self.levels, reduced_rank=reduced, output="numpy"
            )
            about = coded.__formulaic_metadata__
            names = [about.get_format().format(name="", field=f) for f in about.column_names]
            return floats(coded.__wrapped__).reshape(len(levels), len(names)), names
        except Exception as error:  # The user's contrasts may be anything.
            raise InputError(
                f"In the formula, the contrasts of {self.label} cannot be used: {error}"
            ) from error


def _tidy(text: str) -> str:
    """Space an expression as Python prints it. One in R's own spelling stays as written."""
    try:
        return (
            text if re.search(r"\^(?!\s*\()", text) else ast.unparse(ast.parse(text, mode="eval"))
        )
    except SyntaxError:
        return text
