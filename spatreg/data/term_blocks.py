"""The columns behind a formula's random slopes, smooths and offsets, for any rows."""

import re
from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatreg._types import Array, Matrix, Vector
from spatreg.data import limits
from spatreg.data.columns import as_numbers, column
from spatreg.data.design import INTERCEPT, Design
from spatreg.data.formula import Formula, NotFiniteError
from spatreg.data.formula_design import FormulaDesign
from spatreg.data.special_terms import Bar, Smooth
from spatreg.data.surfaces import WoodThinPlate
from spatreg.errors import InputError, counted, warn


class Grouped(NamedTuple):
    """A random term of the formula.

    Attributes
    ----------
    text : str
        As in the formula, for messages.
    factor : hashable
        The column of its levels, or a name such as "rep:block" for the combinations of `parts`.
    parts : tuple
    slopes : Design or None
        That of its effects, whose matrix is the block `key` of `Sites`. None for ``(1|factor)``.
    correlated : bool
    """

    text: str
    factor: Hashable
    parts: tuple[Hashable, ...]
    slopes: Design | None
    correlated: bool

    @classmethod
    def of(cls, bar: Bar, formula: Formula) -> "Grouped":
        """Put the columns in place of their aliases."""
        parts = tuple(formula.columns_in(" ".join(bar.factors)))
        factor = parts[0] if len(parts) == 1 else ":".join(map(str, parts))
        slopes = None if bar.effects == "1" else FormulaDesign(formula, bar.effects, False)
        return cls(formula.label(bar.text), factor, parts, slopes, bar.correlated)

    @property
    def key(self) -> Hashable:
        """The block of `Sites` that holds the columns of its effects."""
        return ("slopes", self.text)

    @property
    def effects(self) -> list[str]:
        """The names of the effects that each level has."""
        return [INTERCEPT] if self.slopes is None else self.slopes.names


class _Numbers:
    """Expressions that each give one number a row."""

    def __init__(self, formula: Formula, expressions: tuple[str, ...], term: str) -> None:
        self._designs = [FormulaDesign(formula, each, for_distance=True) for each in expressions]
        self.variables, self._term = list(formula.columns_in(" ".join(expressions))), term

    @property
    def labels(self) -> list[str]:
        """Their names as terms."""
        return [term for design in self._designs for term in design.terms]

    def learn(self, table: pd.DataFrame) -> Matrix:
        blocks = [design.learn(table) for design in self._designs]
        for design, block in zip(self._designs, blocks, strict=True):
            ((part,),) = design.term_parts.values()
            if part.levels is not None or block.shape[1] != 1:
                kind = "is a factor" if part.levels is not None else "has several columns"
                raise InputError(
                    f"In {self._term}, {part.label} {kind}, and it must be one number a row."
                )
        return np.hstack(blocks)

    def matrix(self, table: pd.DataFrame) -> Matrix:
        return np.hstack([design.matrix(table) for design in self._designs])

    def typical(self, table: pd.DataFrame) -> Matrix:
        """Return one row, at the means of the columns; log(x) is the log of the mean of x."""
        if not any(design.levels for design in self._designs):
            means = {name: [as_numbers(column(table, name)).mean()] for name in self.variables}
            with suppress(InputError):  # It may be undefined there, as 1 / x is.
                return self.matrix(pd.DataFrame(means))
        return self.matrix(table).mean(axis=0, keepdims=True)


class Spline:
    """The penalised columns of ``s(x)`` or ``s(col, row)``, which sum to zero over the data.

    Attributes
    ----------
    text : str
        Its name, such as "s(col, row)".
    variables : list of str
        The fixed terms that are its straight part.
    dimensions, size : int
        How many straight functions it has, and how many in all. Set by `learn`, as are the rest.
    can_grow : bool
        Whether the rows have room for more functions.
    typical : ndarray
        Its columns where adjusted means are taken: at the mean of a curve's covariate, as for any
        covariate, and averaged over the rows for a surface.
    """

    def __init__(self, smooth: Smooth, formula: Formula) -> None:
        self.text, self._smooth = formula.label(smooth.text), smooth
        self._numbers = _Numbers(formula, smooth.variables, self.text)
        self.key: Hashable = ("spline", self.text)

    def learn(self, table: pd.DataFrame) -> Matrix:
        """Choose the basis on the training rows, and return its columns there."""
        points = self._numbers.learn(table)
        distinct, places = np.unique(points, axis=0, return_inverse=True)
        self.size = self._size(len(distinct), points.shape[1])
        self.variables, self.can_grow = self._numbers.labels, self.size < len(distinct)
        limits.check_matrix(len(points), self.size)
        self._basis = WoodThinPlate(distinct, self.size)
        columns = self._basis.columns(distinct)[places.ravel()]
        self.dimensions, self._mean = self._basis.free(distinct[:1]).shape[1], columns.mean(axis=0)
        self.typical: Vector = np.zeros(columns.shape[1])
        if points.shape[1] == 1:
            self.typical = self._basis.columns(self._numbers.typical(table))[0] - self._mean
        return columns - self._mean

    def matrix(self, table: pd.DataFrame) -> Matrix:
        """Return the columns for complete rows."""
        return self._basis.columns(self._numbers.matrix(table)) - self._mean

    def _size(self, distinct: int, variables: int) -> int:
        """Return the number of functions, of which there is at most one for each distinct point."""
        has = f"{self.text} has {counted(distinct, 'distinct value')}"
        if distinct < variables + 2:
            raise InputError(f"{has}, too few for a smooth. Write the variables without s().")
        if distinct < (self._smooth.size or 0):
            warn(f"{has}, so k={self._smooth.size} is lowered to {distinct}.")
        return min(self._smooth.functions, distinct)


class FormulaTerms:
    """What a formula has beside its fixed effects.

    Attributes
    ----------
    grouped : list of Grouped
    splines : list of Spline
    offset : str
        The offset as it is written; empty if there is none.
    variables : list
        The columns that the slopes and the offset read. Those of the smooths are fixed effects too.
    """

    def __init__(self, formula: Formula | None = None) -> None:
        self.grouped: list[Grouped] = []
        self.splines: list[Spline] = []
        self.offset = ""
        self.variables: list[Hashable] = []
        if formula is not None:
            bars, smooths, offsets = formula.special
            self.grouped = [Grouped.of(bar, formula) for bar in bars]
            self.splines = [Spline(smooth, formula) for smooth in smooths]
            self.offset = " + ".join(f"offset({formula.label(each)})" for each in offsets)
            self.variables = list(formula.columns_in(" ".join(formula.special.evaluated)))
            self._offsets = _Numbers(formula, offsets, self.offset)

    @property
    def random(self) -> list[str]:
        """The random terms and the smooths, as they are written."""
        return [*(term.text for term in self.grouped), *(term.text for term in self.splines)]

    @property
    def offset_variables(self) -> list[Hashable]:
        """The columns that the offset reads."""
        return self._offsets.variables if self.offset else []

    @property
    def levels(self) -> dict[Hashable, list[Hashable]]:
        """The levels of the factors among the slopes."""
        slopes = (term.slopes for term in self.grouped if term.slopes)
        return {name: levels for design in slopes for name, levels in design.levels.items()}

    def check_taken(self, model: str, random_terms: bool, offset: bool) -> None:
        """Refuse what a model does not take, and name the models that do."""
        if self.random and not random_terms:
            raise InputError(
                f"{model} takes no random term or smooth, and the formula has {self.random[0]}. "
                "Use GLS, SLM or GLMM, which do. With covariance=None they have no spatial field.",
                arguments=["covariance="],
            )
        if self.offset and not offset:
            raise InputError(
                f"{model} cannot take {self.offset}. Use GLMM for counts. Otherwise subtract it "
                "from the response, as in I(y - x) ~ a, or use a linear model such as OLS or SLM.",
                arguments=["Use GLMM"],
            )

    def blocks(self, table: pd.DataFrame, learn: bool = False) -> dict[Hashable, Array]:
        """Return the blocks of `Sites` for complete rows, which may be those to `learn` from."""
        makers: dict[Hashable, Design | Spline] = {
            t.key: t.slopes for t in self.grouped if t.slopes
        }
        makers |= {spline.key: spline for spline in self.splines}
        return {k: each.learn(table) if learn else each.matrix(table) for k, each in makers.items()}

    def offsets(self, table: pd.DataFrame, learn: bool = False) -> Vector | None:
        """Return the offset of each complete row; None if the formula has none."""
        if not self.offset:
            return None
        try:
            columns = self._offsets.learn(table) if learn else self._offsets.matrix(table)
        except NotFiniteError as error:
            raise InputError(
                f"{self.offset} is not finite in {error.rows}, as when an exposure such as an area "
                "is zero or negative. Nothing can be counted there, so correct or drop those rows."
            ) from None
        return columns.sum(axis=1)

    def logs_effort_of(self, y: Array) -> bool:
        """Tell whether the offset is the logarithm of an effort, and `y` looks like its counts."""
        logged = re.match(r"offset\((np\.)?log\(", self.offset)
        return bool(logged and (y >= 0).all() and not (y % 1).any())

    def effort_in(self, table: pd.DataFrame) -> str:
        """Return words such as " for days = 14", if all rows have one value of the offset."""
        values = {name: table[name].dropna().unique() for name in self.offset_variables}
        same = [
            f"{name} = {each[0]}".removesuffix(".0")
            for name, each in values.items()
            if len(each) == 1
        ]
        return f" for {', '.join(same)}" * bool(same)

    def check_offset_given(self, table: pd.DataFrame) -> None:
        """Refuse a table that lacks the offset's column, as a map's grid usually does."""
        for name in self.offset_variables:
            if name not in table.columns:
                raise InputError(
                    f"The table has no column {name!r}, which {self.offset} needs. Say what area "
                    "or effort each prediction is for: add that column, with a value such as 1.",
                    arguments=["add that column"],
                )

    def typical_offset(self, table: pd.DataFrame) -> float:
        """Return the offset where adjusted means are taken, at the means of its columns."""
        return float(self._offsets.typical(table).sum()) if self.offset else 0.0
