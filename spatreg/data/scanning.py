"""Cutting the text of a formula at its signs, brackets and calls."""

import re
from collections.abc import Callable

from spatreg.data.expression import QUOTED

#: What stands for a column once its name has been read.
ALIAS = re.compile(r"_c(\d+)_")
_MARKS = re.compile(rf"{QUOTED}|[()\[\]{{}}+,/:]|\|\|?")
_CALL = re.compile(rf"{QUOTED}|(?P<call>(?<![\w.])(?:\w+::)?[^\W\d][\w.]*\s*\(|\{{|\bnp\.c_\[)")
_TRAILER = re.compile(r"\[|\.\w+\(")


def summands(expression: str, sign: str = "+") -> list[str]:
    """Split at each plus sign, or other `sign`, outside brackets and quotes."""
    parts, depth, start = [], 0, 0
    for mark in _MARKS.finditer(expression):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if mark[0] == sign and depth == 0:
            parts.append(expression[start : mark.start()])
            start = mark.end()
    return [*parts, expression[start:]]


def with_calls_replaced(terms: str, replace: Callable[[str], str]) -> str:
    """Replace each outermost call, such as ``log(x)``, and leave the algebra of the terms."""
    parts, done, place = [], 0, 0
    while found := _CALL.search(terms, place):
        place = found.end()
        if found["call"]:
            place = closed(terms, place)
            while trailer := _TRAILER.match(terms, place):
                place = closed(terms, trailer.end())
            parts += [terms[done : found.start()], replace(terms[found.start() : place])]
            done = place
    return "".join([*parts, terms[done:]])


def closed(text: str, start: int) -> int:
    """Return the end of the bracket that opens just before `start`."""
    depth = 1
    for mark in _MARKS.finditer(text, start):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if depth == 0:
            return mark.end()
    return len(text)
