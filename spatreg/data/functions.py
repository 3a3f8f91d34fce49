"""The one table of the functions that a formula may call. docs/formulas.md lists them."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from spatreg._types import Array
from spatreg.data import bases
from spatreg.data.bases import floats, is_text


class Function(NamedTuple):
    """A function of formulas.

    Attributes
    ----------
    call : callable
    kind : {"row", "summary", "learned"}
        Whether it works on each row alone; sums up a column, in which case its training value
        is kept; or learns from the training rows, and takes a `bases.State` first.
    """

    call: Callable[..., object]
    kind: Literal["row", "summary", "learned"] = "row"


def _unary(function: Callable[[Array], object]) -> Function:
    return Function(lambda x: function(floats(x)))


def _summary(function: Callable[[Array], object], several: bool = False) -> Function:
    def call(x: object, *more: object, na_rm: bool = True) -> object:
        if more and not several:
            raise TypeError("it takes one column.")
        return function(np.concatenate([floats(part).ravel() for part in (x, *more)]))

    return Function(call, "summary")


def _parallel(function: np.ufunc) -> Function:
    return Function(lambda *parts, na_rm=True: reduce(function, map(floats, parts)))


def _log(x: object, base: object = None) -> Array:
    return np.log(floats(x)) if base is None else np.log(floats(x)) / np.log(floats(base))


def _ifelse(test: object, yes: object, no: object) -> Array:
    kind = object if is_text(yes) or is_text(no) else None
    return np.where(floats(test) != 0, np.asarray(yes, kind), np.asarray(no, kind))


def _quantile(x: object, probs: object = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True) -> object:
    return np.quantile(floats(x), floats(probs))


def _combine(*parts: object) -> list[object]:
    return [item for part in parts for item in np.array(part, dtype=object, ndmin=1).tolist()]


def _as_character(x: object) -> pd.Series:
    cells = [f"{c:.15g}" if isinstance(c, float) else str(c) for c in pd.Series(x).tolist()]
    return pd.Series(cells, dtype=object)


def _paste(*parts: object, sep: str = " ") -> object:
    texts = [_as_character(part).to_numpy() for part in parts]
    return reduce(lambda left, right: left + sep + right, texts)


def _seq(start: float, to: float, by: float = 1) -> list[float]:
    count = int((to - start) / by + 1e-10) + 1
    if not 0 < count <= 10_000:
        raise ValueError("it must give 1 to 10,000 numbers.")
    return [min(start + by * i, to) if by > 0 else start + by * i for i in range(count)]


_UNARY: dict[str, Callable[[Array], object]] = {
    name: getattr(np, name)
    for name in (
        *("log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sign", "floor"),
        *("ceil", "trunc", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
        *("asinh", "acosh", "atanh"),
    )
}
_UNARY |= {"ceiling": np.ceil, "exp10": special.exp10, "qnorm": special.ndtri}
_UNARY |= {"qlogis": special.logit, "logit": special.logit, "plogis": special.expit}
_UNARY |= {"pnorm": special.ndtr, "as.logical": lambda x: x != 0}

FUNCTIONS: dict[str, Function] = {
    **{name: _unary(function) for name, function in _UNARY.items()},
    "I": Function(lambda x: x),
    "log": Function(_log),
    "round": Function(lambda x, digits=0: np.round(floats(x), digits)),
    "atan2": Function(lambda y, x: np.arctan2(floats(y), floats(x))),
    "pow": Function(lambda x, y: floats(x) ** floats(y)),
    "pmin": _parallel(np.minimum),
    "pmax": _parallel(np.maximum),
    "ifelse": Function(_ifelse),
    "xor": Function(lambda x, y: (floats(x) != 0) ^ (floats(y) != 0)),
    "as.character": Function(_as_character),
    "paste": Function(_paste),
    "paste0": Function(partial(_paste, sep="")),
    "interaction": Function(lambda *parts, sep=".", drop=True: _paste(*parts, sep=sep)),
    "cbind": Function(lambda *parts: np.column_stack([floats(part) for part in parts])),
    "c": Function(_combine, "summary"),
    "seq": Function(_seq, "summary"),
    "min": _summary(np.min, several=True),
    "max": _summary(np.max, several=True),
    "sum": _summary(np.sum, several=True),
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "sd": _summary(partial(np.std, ddof=1)),
    "var": _summary(partial(np.var, ddof=1)),
    "IQR": _summary(lambda x: np.ptp(np.quantile(x, [0.25, 0.75]))),
    "quantile": Function(_quantile, "summary"),
    "length": Function(len, "summary"),
    "len": Function(len, "summary"),
    **{
        name: Function(bases.transform(name), "learned")
        for name in ("scale", "center", "standardize", "cc", "cr", "cs")
    },
    "poly": Function(bases.poly, "learned"),
    "polym": Function(bases.poly, "learned"),
    "bs": Function(bases.bs, "learned"),
    "ns": Function(bases.ns, "learned"),
    "C": Function(bases.factor, "learned"),
    "factor": Function(bases.factor, "learned"),
    "as.factor": Function(bases.factor, "learned"),
    "ordered": Function(partial(bases.factor, ordered=True), "learned"),
    "relevel": Function(bases.relevel, "learned"),
    "cut": Function(bases.cut, "learned"),
    "as.numeric": Function(bases.as_numeric, "learned"),
    "as.double": Function(bases.as_numeric, "learned"),
    "as.integer": Function(lambda state, x: np.trunc(bases.as_numeric(state, x)), "learned"),
}
#: For summaries that are easily taken for functions of one row, what to write for that.
BY_ROW = {
    "min": "pmin(a, b)",
    "max": "pmax(a, b)",
    "sum": "I(a + b)",
    "mean": "I((a + b) / 2)",
    **dict.fromkeys(("median", "sd", "var", "IQR", "quantile"), "the result into a column"),
}
#: The contrasts that ``C`` takes, with or without arguments of their own.
CONTRASTS = (
    *("Treatment", "Sum", "Helmert", "Poly", "Diff", "contr.treatment", "contr.sum"),
    *("contr.helmert", "contr.poly", "contr.diff", "contr.SAS", "contr.custom"),
)
CONSTANTS = {"TRUE": True, "FALSE": False, "pi": np.pi, "Inf": np.inf, "NULL": None}

_OTHER_ROWS = (
    "depends on the other rows of the table, so it would mean something else in prediction. Add "
    "it as a column to both tables."
)
_SMOOTH = "is not available. Write s(x) for a curve or s(x, y) for a surface, in GLS, SLM or GLMM."
#: Functions that users of R and Python try, and what to do instead.
ADVICE = {
    "offset": "must be added as a term of its own, as in y ~ a + offset(log(area)).",
    "s": "must be added as a term of its own, as in y ~ a + s(x). In an interaction, use ns(x, 4).",
    "Error": "is not available. Name the strata as random terms of GLS, as in (1|block/plot).",
    "is.na": "cannot be used, as rows with a gap are left out. Fill the column beforehand.",
    **dict.fromkeys(("t2", "te", "ti", "lo"), _SMOOTH),
    **dict.fromkeys(("sorted", "sort", "rank", "order", "rev", "cumsum"), _OTHER_ROWS),
    **dict.fromkeys(("lag", "lead", "diff", "ave", "reversed"), _OTHER_ROWS),
}
