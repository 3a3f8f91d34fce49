"""The terms of a formula that are no fixed effects: lme4's ``(x|g)``, ``s(x)`` and ``offset(x)``.

This module reads their text, in which aliases stand for the columns. `term_blocks` evaluates them.
"""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from spatreg.data import limits
from spatreg.data.scanning import ALIAS, closed, summands, with_calls_replaced
from spatreg.errors import InputError

Label = Callable[[str], str]
_OPENING = re.compile(r"\s*(s|offset)?\s*\(")
_AS_FACTOR = re.compile(rf"(?:C|ordered|as\.character)\(\s*({ALIAS.pattern})\s*\)")
_KEYWORD = re.compile(r"\s*([\w.]+)\s*=(?!=)\s*(.*?)\s*", re.DOTALL)
#: mgcv's default number of functions, for a smooth of one and of two variables.
_SIZES = {1: 10, 2: 30}


class Bar(NamedTuple):
    """A random term: `effects`, a right-hand side, for each combination of `factors`."""

    effects: str
    factors: tuple[str, ...]
    correlated: bool

    @property
    def text(self) -> str:
        """The term as a formula would have it."""
        return f"({self.effects}{'|' if self.correlated else '||'}{':'.join(self.factors)})"


class Smooth(NamedTuple):
    """A thin-plate spline of some expressions, with `size` functions if that was given."""

    variables: tuple[str, ...]
    size: int | None

    @property
    def text(self) -> str:
        """The term without its options."""
        return f"s({', '.join(self.variables)})"

    @property
    def functions(self) -> int:
        """The number of functions, with the constant and the straight ones."""
        return self.size or _SIZES[len(self.variables)]


class SpecialTerms(NamedTuple):
    """All such terms of one formula, each kind in the order in which it was written."""

    bars: tuple[Bar, ...] = ()
    smooths: tuple[Smooth, ...] = ()
    offsets: tuple[str, ...] = ()

    @property
    def apart(self) -> str:
        """The text of the columns that a dot leaves out: the random factors and the offsets."""
        return " ".join([*(name for bar in self.bars for name in bar.factors), *self.offsets])

    @property
    def evaluated(self) -> list[str]:
        """The terms that are evaluated, beside the fixed ones."""
        return [*(bar.effects for bar in self.bars), *self.offsets]


def split_terms(right: str, label: Label) -> tuple[str, SpecialTerms]:
    """Return the fixed part of a right-hand side, and the other terms.

    The straight part of a smooth is fixed, so its variables join the fixed terms, at their end.

    Examples
    --------
    >>> fixed, special = split_terms("_c0_ + s(_c1_, k=5) + (1|_c2_/_c3_) - 1", str)
    >>> fixed, [bar.text for bar in special.bars]
    ('_c0_ - 1 + _c1_', ['(1|_c2_)', '(1|_c2_:_c3_)'])
    """
    fixed: list[str] = []
    bars: dict[tuple[object, ...], Bar] = {}
    smooths: list[Smooth] = []
    offsets: list[str] = []
    for summand in summands(right):
        if (found := _special(summand)) is None:
            fixed.append(summand)
            continue
        kind, inside, removed = found
        if "\0" in inside:
            raise InputError(f"A dot has no meaning in {kind}({label(inside)}). Name the columns.")
        if kind == "s":
            smooths.append(_smooth(inside, label))
        elif kind == "offset":
            offsets.append(_as_term(inside, f"offset({label(inside)})"))
        else:
            for bar in _bars(inside, label):
                same = "".join(bar.effects.split()), frozenset(bar.factors), bar.correlated
                bars.setdefault(same, bar)
        if removed:
            fixed[-1:] = [" ".join([*map(str.strip, fixed[-1:]), removed])]
    limits.TERMS.check(len(bars) + len(smooths) + len(offsets), "The formula expands to at least")
    _check_distinct(smooths, label)
    straight = dict.fromkeys(variable for smooth in smooths for variable in smooth.variables)
    special = SpecialTerms(tuple(bars.values()), tuple(smooths), tuple(dict.fromkeys(offsets)))
    if not any(special):
        return right, special
    return " + ".join([*map(str.strip, fixed), *straight]) or "1", special


def kinds_in(formula: str) -> set[str]:
    """Return which of "bar", "s" and "offset" a formula has, as a user wrote it."""
    right = re.sub("`[^`]*`", "_", formula).rpartition("~")[2]
    return {found[0] or "bar" for found in map(_special, summands(right)) if found}


def _special(summand: str) -> tuple[str, str, str] | None:
    """Return the function, the text in the brackets and any terms removed after them."""
    if not (opening := _OPENING.match(summand)):
        return None
    end, kind = closed(summand, opening.end()), opening[1] or ""
    inside, rest = summand[opening.end() : end - 1], summand[end:].strip()
    is_whole = summand[end - 1] == ")" and rest[:1] in ("", "-")
    has_bar = len(summands(inside, "|")) + len(summands(inside, "||")) > 2
    return (kind, inside, rest) if is_whole and (kind or has_bar) else None


def _bars(inside: str, label: Label) -> Iterator[Bar]:
    """Yield a term for each stratum: ``a/b`` is ``a`` and ``a:b``."""
    correlated, shown = len(summands(inside, "||")) == 1, f"({label(inside.strip())})"
    sides = [side.strip() for side in summands(inside, "|" if correlated else "||")]
    if (
        len(sides) != 2
        or not all(sides)
        or "|" in with_calls_replaced(" ".join(sides), lambda _: "")
    ):
        raise InputError(
            f"{shown} is not of the form (effects|factor), as (1|block) and (x|gen) are."
        )
    factors: dict[str, None] = {}
    for stratum in summands(_unbracketed(sides[1]), "/"):
        factors |= dict.fromkeys(_factors(stratum, shown, label))
        limits.INTERACTION.check(len(factors), "One random term of the formula has")
        yield Bar(sides[0], tuple(factors), correlated or sides[0] == "1")


def _factors(stratum: str, shown: str, label: Label) -> Iterator[str]:
    """Yield the columns whose combinations make one stratum."""
    stratum = _unbracketed(stratum)
    crossing = re.fullmatch(r"interaction\((.*)\)", stratum)
    for part in summands(crossing[1], ",") if crossing else summands(stratum, ":"):
        part = _unbracketed(part)
        name = declared[1] if (declared := _AS_FACTOR.fullmatch(part)) else part
        if not ALIAS.fullmatch(name):
            raise InputError(
                f"In {shown}, {label(part) or 'the empty place'} is no column. After the bar, name "
                "a factor, a:b for the combinations of two, or a/b for b within a. Crossed factors "
                "each take a term, as in (1|a) + (1|b)."
            )
        yield name


def _unbracketed(text: str) -> str:
    text = text.strip()
    whole = text[:1] + text[-1:] == "()" and closed(text, 1) == len(text)
    return text[1:-1].strip() if whole else text


def _smooth(inside: str, label: Label) -> Smooth:
    shown, variables, size = f"s({label(inside.strip())})", [], None
    for argument in summands(inside, ","):
        if not (keyword := _KEYWORD.fullmatch(argument)):
            variables.append(_as_term(argument, shown))
        elif keyword[1] == "k":
            size = _size(keyword[2], shown)
        elif (keyword[1], keyword[2].strip("'\"")) != ("bs", "tp"):
            raise InputError(
                f"In {shown}, {label(argument.strip())} is not available. A smooth is a thin-plate "
                "spline, whose one option is k. For bs='re', write (1|factor)."
            )
    if len(variables) not in _SIZES or len(set(variables)) < len(variables):
        raise InputError(f"{shown} must name one or two variables, as s(x) and s(col, row) do.")
    if size is not None and size < len(variables) + 2:
        raise InputError(
            f"{shown} leaves no function that bends. Give k={len(variables) + 2} or more."
        )
    return Smooth(tuple(variables), size)


def _size(text: str, shown: str) -> int | None:
    if text == "-1":  # mgcv's word for the default.
        return None
    if not (number := re.fullmatch(r"([0-9]{1,9})(?:L|\.0*)?", text)):
        raise InputError(f"In {shown}, k must be a whole number, such as 10.")
    limits.BASIS.check(int(number[1]), f"{shown} has")
    return int(number[1])


def _as_term(expression: str, shown: str) -> str:
    """Return an expression as one term, in which its signs are arithmetic."""
    expression = expression.strip()
    if not ALIAS.search(expression):
        raise InputError(f"Each variable of {shown} must read a column. Give an option by name.")
    is_one_call = with_calls_replaced(expression, lambda _: "?") == "?"
    return expression if is_one_call or ALIAS.fullmatch(expression) else f"I({expression})"


def _check_distinct(smooths: list[Smooth], label: Label) -> None:
    seen: set[frozenset[str]] = set()
    for smooth in smooths:
        if (own := frozenset("".join(v.split()) for v in smooth.variables)) in seen:
            raise InputError(
                f"The formula has the smooth {label(smooth.text)} twice, and the two cannot be "
                "told apart. Leave one out."
            )
        seen.add(own)
