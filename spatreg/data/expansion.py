"""The algebra of a formula's terms: how many it makes, and which it loses on the way."""

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from spatreg.data import limits
from spatreg.errors import InputError, warn

if TYPE_CHECKING:
    from formulaic.parser.types import ASTNode, Term, Token


def parsed_terms(right: str, label: Callable[[str], str], has_dot: bool) -> "Iterable[Term]":
    """Return formulaic's terms for a right-hand side that does not expand past the limits."""
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    if "|" in right:
        raise InputError(
            "A bar stands only in a random term, which is added in its own brackets, as in "
            "y ~ x + (1|block). For a logical 'or', write I(a | b)."
        )
    nodes: list[ASTNode] = [DefaultFormulaParser().get_ast(right)]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        sides = [counts[id(side)] for side in getattr(node, "args", ())]
        counts[id(node)] = _count(node, *sides) if len(sides) == 2 else sum(sides) or 1
        limits.TERMS.check(counts[id(node)], "The formula expands to at least")
    terms = Formula(right)
    for term in terms:
        limits.INTERACTION.check(len(term.factors), "One interaction of the formula has")
    for node in nodes:
        if len(getattr(node, "args", ())) == 2:
            _warn_if_idle(node, label, has_dot)
    return terms


def warn_of_idle_removal(name: str) -> None:
    """Warn of ``a - b``, which takes out a term that is not there."""
    warn(
        f"In the formula, - {name} removes a term that is not there, and so does nothing. For a "
        f"difference, write I(... - {name})."
    )


def _warn_if_idle(node: "ASTNode", label: Callable[[str], str], has_dot: bool) -> None:
    """Warn of an operator that does nothing among terms, and was surely meant as arithmetic."""
    symbol, (left, right) = node.operator.symbol, node.args
    if symbol == "-" and not has_dot and not hasattr(right, "args"):
        for name in _variables(right) - _variables(left):
            warn_of_idle_removal(label(name))
    elif symbol in ("**", "^") and str(right) != "1" and _is_product(left, (":",)):
        base = " * ".join(sorted(map(label, _variables(left))))
        _warn_of_power(base if len(_variables(left)) == 1 else f"({base})", str(right))
    elif symbol == "/" and not _variables(left) and _variables(right):
        name = label(min(_variables(right)))
        warn(f"In the formula, / nests terms and divides nothing. Write I({left} / {name}).")
    elif symbol in (":", "*") and all(_is_product(side, (":", "*")) for side in (left, right)):
        for name in sorted(_variables(left) & _variables(right)):
            _warn_of_power(label(name), "2")


def _warn_of_power(base: str, power: str) -> None:
    warn(
        f"In the formula, {base} crossed with itself is just {base}, so no power is fitted. For "
        f"the power, write I({base}**{power})."
    )


def _leaves(node: "ASTNode") -> "tuple[list[Token], set[str]]":
    """Return the tokens below a node, and the operators between them."""
    nodes = [node]
    for each in nodes:
        nodes.extend(getattr(each, "args", ()))
    symbols = {each.operator.symbol for each in nodes if hasattr(each, "args")}
    return [each for each in nodes if not hasattr(each, "args")], symbols


def _variables(node: "ASTNode") -> set[str]:
    return {str(token) for token in _leaves(node)[0] if str(token).startswith("_")}


def _is_product(node: "ASTNode", symbols: tuple[str, ...]) -> bool:
    return _leaves(node)[1] <= set(symbols) and bool(_variables(node))


def _count(node: "ASTNode", left: int, right: int) -> int:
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
