"""Formulas in which any column name can stand, and in which a name is never run as code."""

import keyword
import re
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from spatreg._types import Array
from spatreg.data import limits
from spatreg.data.columns import as_numbers, column, named_rows
from spatreg.errors import InputError, suggestion

FUNCTIONS: dict[str, Any] = {
    "np": np,
    "I": lambda values: values,
    **{
        name: getattr(np, name)
        for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tan")
    },
}
_CONSTANTS = re.compile(r"(np|contr)\..+|Treatment|Sum|Helmert|Poly|Diff")
_TOKEN = (
    r"""`(?P<ticked>[^`]*)`|\bQ\(\s*(?P<mark>['"])(?P<quoted>.*?)(?P=mark)\s*\)"""
    r"""|'[^']*'|"[^"]*"|(?<![\w.])\d*\.?\d+\.?(?:[eE][-+]?\d+)?(?![\w.])"""
    r"""|(?P<dot>(?<![\w.)\]])\.(?![\w.]))"""
    r"""|(?<![\w.)\]])(?P<name>{spaced}\w[\w.\u0300-\u036f]*)(?P<use>\s*(?:\(|=(?!=)))?"""
)
ALIAS = re.compile(r"_c(\d+)_")
_RANDOM = re.compile(r"\((\s*1\s*\|\s*(_c\d+_)\s*)\)")


class Formula:
    """A formula with a plain alias in place of each column name.

    Attributes
    ----------
    responses : list of str
        The expressions on the left; empty if there is no left side.
    right : str
    """

    def __init__(self, text: Any, table: pd.DataFrame, reserved: Collection[Hashable]) -> None:
        if not isinstance(text, str):
            raise InputError(
                f"formula must be text such as 'y ~ x', not a {type(text).__name__}. The data go "
                "to fit()."
            )
        limits.FORMULA_LENGTH.check(len(text), "The formula has")
        self.text = text
        self._columns: list[Hashable] = []
        self._aliases: dict[Hashable, str] = {}
        self._known = {str(name): name for name in table.columns}
        aliased = _tokens(text, self._known).sub(self._replace, text)
        left, _, self.right = aliased.rpartition("~")
        if "~" in left or not self.right.strip():
            raise InputError(f"formula={text!r} is not of the form 'response ~ predictors'.")
        if grouped := _RANDOM.search(self.right):
            raise InputError(
                f"({self.label(grouped[1])}) has no meaning in a formula here. Leave it out, and "
                f"give GLS or SLM random={self.label(grouped[2])!r}."
            )
        self.responses = [part.strip() for part in summands(left) if part.strip()]
        if "\0" in self.right:
            taken = {*reserved, *self.columns_in(left)}
            others = [self._alias(name) for name in table.columns if name not in taken]
            everything = " + ".join(others) or "1"
            length = len(everything) * self.right.count("\0") // 10
            limits.FORMULA_LENGTH.check(length, "With each '.' spelt out, the formula has over")
            self.right = "+".join(_spelt_out(part, everything) for part in summands(self.right))
        del self._known, self._aliases

    def columns_in(self, expression: str) -> dict[Hashable, str]:
        """Return the columns that an expression reads, each with its alias."""
        return {self._columns[int(found[1])]: found[0] for found in ALIAS.finditer(expression)}

    def label(self, expression: str) -> str:
        """Put the column names back into an expression."""
        return ALIAS.sub(lambda found: str(self._columns[int(found[1])]), expression)

    def response(self, expression: str, table: pd.DataFrame) -> Array:
        """Evaluate one response, with NaN where a column that it reads is missing."""
        read = {a: as_numbers(column(table, c)) for c, a in self.columns_in(expression).items()}
        if expression in read:
            return read[expression]
        try:
            with np.errstate(all="ignore"):
                result = eval(expression, {"__builtins__": {}, **FUNCTIONS}, read)
            values = np.array(result, dtype=float).reshape(len(table))
        except Exception as error:
            raise self.failure(error) from error
        present = ~np.isnan(list(read.values())).any(axis=0)
        check_finite(values[present], self.label(expression), table.index[present])
        return np.where(present, values, np.nan)

    def failure(self, error: Exception) -> InputError:
        """Word an error that evaluating the formula raised."""
        reason = self.label(str(error).split("\n")[0])
        return InputError(
            f"formula={self.text!r} cannot be evaluated: {reason} (Put a name with odd characters "
            "in `backticks`, and arithmetic in I(...).)"
        )

    def _replace(self, token: re.Match[str]) -> str:
        if token["dot"]:
            return "\0"
        name = token["ticked"] or token["quoted"] or token["name"]
        if name is None or token["use"]:
            return "C(" if name in ("factor", "as.factor") else token[0]
        if name in self._known:
            return self._alias(self._known[name])
        if _is_syntax(token):
            return token[0]
        if token.string.find("~", token.end()) < 0:
            raise InputError(
                f"The formula names {name!r}, but the table has no such column. "
                f"{suggestion(name, self._known)}"
            )
        return self._alias(name)

    def _alias(self, name: Hashable) -> str:
        if name not in self._aliases:
            self._aliases[name] = f"_c{len(self._columns)}_"
            self._columns.append(name)
        return self._aliases[name]


def names_in(text: str, columns: Collection[str]) -> list[str]:
    """Return the column names that a formula uses, as it spells them, in whatever case."""
    limits.FORMULA_LENGTH.check(len(text), "The formula has")
    tokens = _tokens(text, columns, any_case=True).finditer(text)
    used = (t for t in tokens if not t["use"] and not _is_syntax(t))
    return list(filter(None, (t["ticked"] or t["quoted"] or t["name"] for t in used)))


def check_finite(values: Array, label: str, index: pd.Index) -> None:
    """Refuse the result of an expression that is undefined for some complete rows."""
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"{label} is not finite in {named_rows(index, bad)}, as with the log of zero or the "
            "root of a negative number. Correct or drop those rows, or use another transform, "
            "such as log1p."
        )


def _tokens(text: str, columns: Collection[str], any_case: bool = False) -> re.Pattern[str]:
    """Return the pattern of a formula's tokens, in which a name may hold spaces."""
    words = set(re.findall(r"[\w.]+", text.casefold()))
    spaced = [n for n in columns if " " in n and re.fullmatch(r"\w[\w. ]*\w", n)]
    spaced = sorted((n for n in spaced if words.issuperset(n.casefold().split())), key=len)
    case = "i" * any_case
    names = "".join(rf"(?{case}:{re.escape(name)})(?![\w.])|" for name in reversed(spaced))
    return re.compile(_TOKEN.format(spaced=names))


def _is_syntax(token: re.Match[str]) -> bool:
    name = token["name"] or ""
    return (keyword.iskeyword(name) and name != "yield") or bool(_CONSTANTS.fullmatch(name))


def _spelt_out(summand: str, everything: str) -> str:
    """Put the other columns in place of the dot, in brackets where an operator binds to it."""
    bare = re.fullmatch(r"\s*\0\s*(-[^\0]*)?", summand)
    return summand.replace("\0", everything if bare else f"({everything})")


def summands(expression: str) -> list[str]:
    """Split at each plus sign outside brackets."""
    parts, depth = [""], 0
    for character in expression:
        depth += (character in "([{") - (character in ")]}")
        if character == "+" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts
