"""How large a formula becomes, found before it is expanded or evaluated."""

import math
import re
from collections.abc import Mapping
from typing import Any

from spatreg.data import limits
from spatreg.data.formula import ALIAS

_BASIS = re.compile(r"\b(poly|bs|cc|cr|cs|hashed)\(")
_SIZE = re.compile(r"(?:(?:df|degree|levels)\s*=|_\s*,)\s*(\d[\d_]*)\s*[,)]")


def parsed_terms(right: str) -> Any:
    """Return formulaic's terms for a right-hand side that does not expand past the limits."""
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    nodes: list[Any] = [DefaultFormulaParser().get_ast(right)]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        sides = [counts[id(side)] for side in getattr(node, "args", ())]
        counts[id(node)] = _count(node, *sides) if len(sides) == 2 else sum(sides) or 1
        limits.TERMS.check(counts[id(node)], "The formula expands to at least")
    return Formula(right)


def check_size(terms: Any, levels: Mapping[str, int], rows: int) -> None:
    """Refuse terms that would make too large a matrix. `levels` counts them by alias."""
    columns = 0
    for term in terms:
        limits.INTERACTION.check(len(term.factors), "One interaction of the formula has")
        columns += math.prod(_width(factor.expr, levels) for factor in term.factors)
    limits.check_matrix(rows, columns)


def _count(node: Any, left: int, right: int) -> int:
    """Return the most terms that an operator can make of its two sides."""
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        power = int(exponent) if (exponent := str(node.args[1])).isdecimal() else 1
        limits.INTERACTION.check(power, "A power in the formula joins")
        limits.PRODUCTS.check(left**power, "A power in the formula takes")
        return sum(math.comb(left, order) for order in range(1, power + 1))
    return {"-": left, ":": left * right, "*": left * right + left + right}.get(
        symbol, left + right
    )


def _width(expression: str, levels: Mapping[str, int]) -> int:
    if _BASIS.search(expression):
        width = max(map(int, _SIZE.findall(expression)), default=3)
        limits.BASIS.check(width, "A spline or polynomial of the formula has")
        return width
    return max((levels.get(found[0], 1) for found in ALIAS.finditer(expression)), default=1)
