"""What a formula uses beyond the documented functions, found without evaluating it."""

import ast
from collections.abc import Iterator

import numpy as np
import pandas as pd

from spatreg.data.expression import Expression, _dotted
from spatreg.data.formula import Formula
from spatreg.data.functions import CONSTANTS, CONTRASTS, FUNCTIONS
from spatreg.data.scanning import ALIAS, with_calls_replaced
from spatreg.data.variables import Variable

#: NumPy's own names for functions of `FUNCTIONS`, beside those that it spells alike.
_RESPELT = (
    *("absolute", "arcsin", "arccos", "arctan", "arctan2", "arcsinh", "arccosh", "arctanh"),
    *("power", "minimum", "maximum", "where", "std"),
)
_NUMPY = {f"np.{name}" for name in (*FUNCTIONS, *_RESPELT) if callable(getattr(np, name, None))}
_VALUES = {*CONSTANTS, *CONTRASTS, "np.pi", "np.e", "np.inf"}


def unlisted_names(text: str, table: pd.DataFrame) -> list[str]:
    """Return the functions, methods and subscripts of a formula that need trust.

    The formula is cut into expressions by the code that cuts it for a fit. The table is needed
    since any name of a column may stand in a formula.
    """
    formula = Formula(text, table, reserved=table.columns)
    expressions = [Expression(response, formula.label) for response in formula.responses]

    def note(call: str) -> str:
        expressions.extend(filter(None, [Variable(call, formula).expression]))
        return call

    for terms in (formula.right, *formula.special.evaluated):
        with_calls_replaced(terms, note)
    found = (name for expression in expressions for name in unlisted_in(expression._tree))
    return list(dict.fromkeys(map(formula.label, found)))


def unlisted_in(node: ast.AST) -> Iterator[str]:
    """Yield what needs trust in one parsed expression."""
    inner = list(ast.iter_child_nodes(node))
    match node:
        case ast.Call(func=function) if (name := _dotted(function)) in FUNCTIONS or name in _NUMPY:
            inner.remove(function)
        case ast.Name() | ast.Attribute() if name := _dotted(node):
            inner = []
            if name not in _VALUES and not ALIAS.fullmatch(name):
                yield name
        case ast.Attribute(attr=name):
            yield f".{name}"
        case ast.Subscript():
            yield "[]"
        case ast.keyword(arg=argument) if argument is None or argument.startswith("_"):
            yield f"{argument or '**'}="
    for part in inner:
        yield from unlisted_in(part)
