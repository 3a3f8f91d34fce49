"""Formulas in which any column name can stand, and in which a name is never run as code."""

import keyword
import re
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from spatreg._types import Array
from spatreg.data import limits
from spatreg.data.bases import floats
from spatreg.data.columns import as_response, column, named_rows
from spatreg.data.expression import Expression
from spatreg.data.functions import ADVICE, CONSTANTS, FUNCTIONS
from spatreg.data.scanning import ALIAS, summands, with_calls_replaced
from spatreg.data.special_terms import split_terms
from spatreg.errors import InputError, suggestion, warn

_SYNTAX = re.compile(r"(np|contr)\..+|Treatment|Sum|Helmert|Poly|Diff|\d+L")
_TOKEN = (
    r"""`(?P<ticked>[^`]*)`|\bQ\(\s*(?P<mark>['"])(?P<quoted>.*?)(?P=mark)\s*\)"""
    r"""|'[^']*'|"[^"]*"|(?<![\w.])\d*\.?\d+\.?(?:[eE][-+]?\d+)?(?![\w.])"""
    r"""|(?P<dot>(?<![\w.)\]])\.(?![\w.]))"""
    r"""|(?<![\w.)\]])(?P<name>{spaced}\w[\w.\u0300-\u036f]*)(?P<use>\s*(?:\(|=(?!=)))?"""
    r"""|_c\d+_"""
)
_JOINED = re.compile(r"[\w. ]+(?:[-+*/:^][\w. ]+)+")
_CLASSES = re.compile(r"[=!]=|%in%|\bin\b|\bas\.")


class Settled(str):
    """The text of a formula, with responses that have learnt what they need from a table."""

    responses: dict[str, Expression]


class Formula:
    """A formula with a plain alias in place of each column name.

    Attributes
    ----------
    responses : list of str
        The expressions on the left; empty if there is no left side.
    right : str
        The fixed terms, among which are the straight parts of the smooths.
    special : SpecialTerms
        The random terms, smooths and offsets.
    """

    def __init__(self, text: object, table: pd.DataFrame, reserved: Collection[Hashable]) -> None:
        if not isinstance(text, str):
            raise InputError(
                f"formula must be text such as 'y ~ x', not a {type(text).__name__}. The data go "
                "to fit()."
            )
        limits.FORMULA_LENGTH.check(len(text), "The formula has")
        self.text = str(text)
        self._responses = dict(text.responses) if isinstance(text, Settled) else {}
        self._columns: list[Hashable] = []
        self._aliases: dict[Hashable, str] = {}
        self._known = {str(name): name for name in table.columns}
        aliased = _tokens(text, self._known).sub(self._replace, text)
        left, _, self.right = aliased.rpartition("~")
        if "~" in left or not self.right.strip():
            raise InputError(f"formula={text!r} is not of the form 'response ~ predictors'.")
        self._warn_of_split_names(aliased)
        bound = re.fullmatch(r"\s*cbind\((.*)\)\s*", left)
        parts = summands(bound[1], ",") if bound else summands(left)
        self.responses = [part.strip() for part in parts if part.strip()]
        if "\0" in left:
            raise InputError(f"formula={text!r} has a dot on its left. Name the response.")
        self.right, self.special = split_terms(self.right, self.label)
        self.has_dot = "\0" in self.right
        if self.has_dot:
            taken = {*reserved, *self.columns_in(left), *self.columns_in(self.special.apart)}
            others = [self._alias(name) for name in table.columns if name not in taken]
            everything = " + ".join(others) or "1"
            length = len(everything) * self.right.count("\0") // 10
            limits.FORMULA_LENGTH.check(length, "With each '.' spelt out, the formula has over")
            self.right = "+".join(_spelt_out(part, everything) for part in summands(self.right))
        del self._known, self._aliases

    def columns_in(self, expression: str) -> dict[Hashable, str]:
        """Return the columns that an expression reads, each with its alias."""
        return {self._columns[int(found[1])]: found[0] for found in ALIAS.finditer(expression)}

    def label(self, expression: str, ticked: bool = False) -> str:
        """Put the column names back into an expression, in backticks if `ticked`."""
        form = "`{}`" if ticked else "{}"
        expression = expression.replace("\0", ".")
        return ALIAS.sub(lambda found: form.format(self._columns[int(found[1])]), expression)

    def response(self, expression: str, table: pd.DataFrame) -> Array:
        """Evaluate one response, with NaN where a column that it reads is missing.

        A summary in it, such as a mean, is that of the first table.
        """
        read = {alias: column(table, name) for name, alias in self.columns_in(expression).items()}
        if expression in read:
            return as_response(read[expression])
        if not read:
            raise InputError(f"The response {expression} reads no column. Name one in it.")
        for alias, cells in read.items():
            try:
                read[alias] = pd.Series(as_response(cells))
            except InputError:
                if not _CLASSES.search(expression):
                    raise
        present = ~np.any([cells.isna() for cells in read.values()], axis=0)
        values = np.full(len(table), np.nan)
        if present.any():
            if expression not in self._responses:
                self._responses[expression] = Expression(expression, self.label)
            rows = {a: cells[present].reset_index(drop=True).rename(a) for a, cells in read.items()}
            result = self._responses[expression].evaluate(rows, int(present.sum()))
            if not isinstance(result, np.ndarray):
                raise InputError(f"The response {self.label(expression)} must be one number a row.")
            values[present] = floats(result)
            check_finite(values[present], self.label(expression), table.index[present])
        return values

    def settled(self) -> Settled | None:
        """Return the formula with what its responses have learnt; None if that is nothing."""
        if not any(expression.has_learnt for expression in self._responses.values()):
            return None
        text = Settled(self.text)
        text.responses = self._responses
        return text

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
        if ALIAS.search(token[0]) and (token["use"] or name not in self._known):
            raise InputError(f"{token[0]} is no column of the table. Check the formula.")
        if name is not None and (token["use"] or "").endswith("("):
            self._refuse_method(name)
        if name is None or token["use"]:
            return "C(" if name in ("factor", "as.factor") else token[0]
        if name in self._known:
            return self._alias(self._known[name])
        if _is_syntax(token):
            return {"T": "TRUE", "F": "FALSE"}.get(name, token[0])
        whole = [n for n in self._known if name in n and n in self.text and not n.isidentifier()]
        if whole or token.string.find("~", token.end()) < 0:
            offer = f"Write `{whole[0]}`, in backticks." if whole else suggestion(name, self._known)
            raise InputError(
                f"The formula names {name!r}, but the table has no such column. {offer}"
            )
        return self._alias(name)

    def _refuse_method(self, name: str) -> None:
        """Refuse ``x.clip(...)``: as in R, a dot is part of a name."""
        if name in FUNCTIONS or name in ADVICE or _SYNTAX.fullmatch(name):
            return
        for dot in re.finditer(r"\.", name):
            if (owner := name[: dot.start()]) in self._known:
                raise InputError(
                    f"In the formula, {name} is no function. For a method of the column, write "
                    f"I(({owner}){name[dot.start() :]}(...))."
                )

    def _warn_of_split_names(self, aliased: str) -> None:
        """Warn if the formula takes a column's name, such as C:N, for an operation on others."""
        if joined := [
            name for name in self._known if name in self.text and _JOINED.fullmatch(name)
        ]:
            left, _, right = aliased.rpartition("~")
            terms = (left if "+" in left else "") + "~" + with_calls_replaced(right, lambda _: "?")
            bare = ALIAS.sub(lambda a: re.sub(r"[-+*/:^]", "?", self.label(a[0])), terms)
            for name in joined:
                if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
                    warn(
                        f"The formula reads {name} as an operation on other columns, not as the "
                        f"column of that name. For the column, write `{name}`, in backticks. For "
                        "the operation, put spaces around its sign."
                    )

    def _alias(self, name: Hashable) -> str:
        if name not in self._aliases:
            self._aliases[name] = f"_c{len(self._columns)}_"
            self._columns.append(name)
        return self._aliases[name]


def names_in(text: str, columns: Collection[str]) -> list[str]:
    """Return the column names that a formula uses, as it spells them, in whatever case."""
    limits.FORMULA_LENGTH.check(len(text), "The formula has")
    tokens = _tokens(text, columns, any_case=True).finditer(text)
    folded = {name.casefold() for name in columns} & {"pi", "inf"}
    used = (t for t in tokens if not t["use"] and (not _is_syntax(t) or t[0].casefold() in folded))
    return list(filter(None, (t["ticked"] or t["quoted"] or t["name"] for t in used)))


class NotFiniteError(InputError):
    """An expression is undefined in the `rows`, which are named as in a message."""

    rows: str


def check_finite(values: Array, label: str, index: pd.Index) -> None:
    """Refuse the result of an expression that is undefined for some complete rows."""
    if (bad := ~np.isfinite(values)).any():
        error = NotFiniteError(
            f"{label} is not finite in {(rows := named_rows(index, bad))}, as with the log of zero "
            "or the root of a negative number. Correct or drop those rows, or use another "
            "transform, such as log1p."
        )
        error.rows = rows
        raise error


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
    if name in ("T", "F"):
        return bool(re.search(r"[^=!<>]=\s*$", token.string[: token.start()]))
    if name in CONSTANTS or token.string.startswith("::", token.end()):
        return bool(name)
    return (keyword.iskeyword(name) and name != "yield") or bool(_SYNTAX.fullmatch(name))


def _spelt_out(summand: str, everything: str) -> str:
    """Put the other columns in place of the dot, in brackets where an operator binds to it."""
    bare = re.fullmatch(r"\s*\0\s*(-[^\0]*)?", summand)
    return summand.replace("\0", everything if bare else f"({everything})")
