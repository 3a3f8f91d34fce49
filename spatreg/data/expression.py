"""One expression of a formula, such as ``log(x)``, which means the same in every table."""

import ast
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, reduce

import numpy as np
import pandas as pd

from spatreg._types import Array, Mask
from spatreg.data import limits
from spatreg.data.bases import Basis, Coded, State, contrast, floats, is_text
from spatreg.data.columns import level_codes
from spatreg.data.functions import ADVICE, BY_ROW, CONSTANTS, CONTRASTS, FUNCTIONS
from spatreg.errors import FitWarning, InputError, counted, suggestion, warn

QUOTED = r"""'[^']*'|"[^"]*\""""
_R_SYNTAX = re.compile(
    rf"{QUOTED}|%%|%/%|%in%|&&?|\|\|?|\^|!(?!=)|\b(?:splines|stats|base)::|(?<=\d)L\b"
    r"|\b(?:as|is)\.(?=\w+\s*\()|\b\w+\.[\w.]+(?=\s*=(?!=))|(?<![\w.])\d{1,4}:\d{1,4}(?![\w.])"
)
_OPERATORS = {"%%": "%", "%/%": "//", "%in%": " in ", "^": "**", "!": " not ", "L": ""}
_OPERATORS |= {"&": " and ", "&&": " and ", "|": " or ", "||": " or "}
_ARITHMETIC: dict[type, Callable[[Array, Array], Array]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_ORDER: dict[type, Callable[..., object]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
#: The key in ``Series.attrs`` of the time from which a column of dates counts its days.
EPOCH = "epoch"
_ENDS = (np.argmin, np.argmax)
_BUILTINS = {"float": float, "int": int, "bool": bool, "str": str, "list": list, "range": range}
_SCREEN: ContextVar[Callable[[ast.AST], None] | None] = ContextVar("screen", default=None)


@contextmanager
def screened(screen: Callable[[ast.AST], None]) -> Iterator[None]:
    """Show each new expression to a function, which may refuse it before it is evaluated."""
    token = _SCREEN.set(screen)
    try:
        yield
    finally:
        _SCREEN.reset(token)


class Expression:
    """An expression in R's or Python's spelling. Its first evaluation is on the training rows.

    A summary such as ``mean(x)`` keeps its training value, and a spline its knots.

    Parameters
    ----------
    text : str
        With aliases in place of the columns.
    label : callable
        Puts the names of the columns back, for messages.

    Attributes
    ----------
    key : str
        The same for two spellings of one expression.
    unlisted : set of str
        The names used from outside `FUNCTIONS`: NumPy's, Python's, and methods.
    """

    def __init__(self, text: str, label: Callable[[str], str]) -> None:
        self.text, self._shown = text, label(text)
        self._label = label
        try:
            self._tree = ast.parse(_as_python(text), mode="eval").body
            self.key = ast.unparse(self._tree)
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise self._failure("its brackets, commas or operators are out of place.") from error
        if re.search("%%|%/%|%in%", text) and any(map(_binds_otherwise, ast.walk(self._tree))):
            raise self._failure("put brackets around %%, %/% or %in% and its two sides.")
        if screen := _SCREEN.get():
            screen(self._tree)
        self.unlisted: set[str] = set()
        self._kept: dict[ast.AST, object] = {}
        self._states: dict[ast.AST, State] = {}
        self._learning, self._doubtful = True, False
        self._pooling: list[str] = []

    @property
    def has_learnt(self) -> bool:
        """Whether the training rows have left a mark, such as their mean."""
        return bool(self._kept or any(self._states.values()))

    def evaluate(self, columns: Mapping[str, pd.Series], size: int) -> Coded | Basis | Array:
        """Return a factor, a basis, or numbers or truth values, for columns on a plain index."""
        try:
            with np.errstate(all="ignore"):
                result = _per_row(self._value(self._tree, columns, size), size)
                if self._learning:
                    self._learning = False
                    if self.unlisted or self._doubtful:
                        self._check_rowwise(result, columns, size)
                    for name in dict.fromkeys(self._pooling):
                        warn(
                            f"In {self._shown}, {name}() gives one number for the whole table. "
                            f"For one in each row, write {BY_ROW[name]}. If one number is meant, "
                            f"write {name}(c(a, b))."
                        )
        except FitWarning:
            raise
        except Exception as error:  # The user's arguments reach other libraries' functions.
            raise self._failure(str(error).split("\n")[0]) from error
        return result

    def _failure(self, reason: str) -> InputError:
        reason = self._label(re.sub(r"^[\w.<>]+\(\) (?=got|takes|missing)", "it ", reason))
        return InputError(f"In the formula, {self._shown} cannot be evaluated: {reason}")

    def _check_rowwise(self, result: object, columns: Mapping[str, pd.Series], size: int) -> None:
        """Refuse an expression whose values change when rows are taken apart or reordered."""
        whole, order = np.asarray(_bare(result)), np.random.default_rng(0).permutation(size)
        extremes = [f(c.to_numpy()) for c in columns.values() if not is_text(c) for f in _ENDS]
        singles = [np.array([row]) for row in {0, size - 1, *order[:8], *extremes}]
        for rows in filter(len, [order, order[::2], order[1::2], *singles]):
            part = {name: c.iloc[rows].reset_index(drop=True) for name, c in columns.items()}
            try:
                again = np.asarray(_bare(self._value(self._tree, part, len(rows))))
            except (ValueError, IndexError, KeyError):
                again = np.zeros(0)
            same = again.shape == whole[rows].shape
            if same and whole.dtype.kind == "f":
                slack = 1e-12 * np.abs(whole[np.isfinite(whole)]).max(initial=0)
                same = np.allclose(again, whole[rows], rtol=1e-9, atol=slack, equal_nan=True)
            elif same:
                same = np.array_equal(again, whole[rows])
            if not same:
                raise ValueError(f"it {ADVICE['sort']}")

    def _value(self, node: ast.AST, columns: Mapping[str, pd.Series], size: int) -> object:
        if node in self._kept:
            return self._kept[node]

        def value(part: ast.AST | None) -> object:
            return None if part is None else _bare(self._value(part, columns, size))

        match node:
            case ast.Constant(value=constant):
                return constant
            case ast.Name(id=name) if name in columns:
                return columns[name].copy() if self.unlisted else columns[name]
            case ast.List(elts=items) | ast.Set(elts=items):
                return [value(item) for item in items]
            case ast.Tuple(elts=items):
                return tuple(value(item) for item in items)
            case ast.Dict(keys=keys, values=items):
                return {value(key): value(item) for key, item in zip(keys, items, strict=True)}
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(value(lower), value(upper), value(step))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return _arithmetic(op, value(left), value(right))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return floats(value(operand)) == 0
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return _arithmetic(ast.Mult(), -1 if type(sign) is ast.USub else 1, value(operand))
            case ast.BoolOp(op=op, values=items):
                truths = np.broadcast_arrays(*(floats(value(item)) != 0 for item in items))
                return np.all(truths, axis=0) if type(op) is ast.And else np.any(truths, axis=0)
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = [value(side) for side in (left, *others)]
                return np.all(np.broadcast_arrays(*map(_compare, ops, sides, sides[1:])), axis=0)
            case ast.Call(func=ast.Name(id="I"), args=[inner], keywords=[]):
                return self._value(inner, columns, size)
            case ast.Call():
                return self._called(node, value, size)
            case ast.IfExp(test=test, body=yes, orelse=no):
                if np.asarray(truth := value(test)).ndim:
                    return FUNCTIONS["ifelse"].call(truth, value(yes), value(no))
                return self._value(yes if truth else no, columns, size)
            case ast.Subscript(value=whole, slice=part) if _dotted(whole) in ("np.c_", "np.r_"):
                return self._noted(node, value(whole)[value(part)], size)  # type: ignore[index]
            case ast.Subscript(value=whole, slice=part):
                if not isinstance(part, ast.Tuple):
                    raise TypeError("R and Python count positions differently. Use ifelse().")
                self.unlisted.add("[]")
                return self._noted(node, np.asarray(value(whole))[value(part)], size)  # type: ignore[call-overload]
            case ast.Attribute(value=owner, attr=name) if not re.match(
                r"[a-z]\w*\.", _dotted(node)
            ):
                self.unlisted.add(f".{name}")
                return self._noted(node, _attribute(_with_methods(value(owner)), name), size)
            case ast.Name() | ast.Attribute():
                return self._named(_dotted(node))
        raise TypeError(f"{ast.unparse(node)} has no meaning here. For a choice, use ifelse().")

    def _called(self, node: ast.Call, value: Callable[[ast.AST], object], size: int) -> object:
        listed = FUNCTIONS.get(name := _dotted(node.func))
        call, kind = listed or (value(node.func), "row")
        if not callable(call):
            raise TypeError(f"{ast.unparse(node.func)} is no function. For a product, write *.")
        given = [value(arg) for arg in node.args]
        options = {str(option.arg): value(option.value) for option in node.keywords}
        if isinstance(call, np.ufunc) and len(given) > call.nin:
            raise TypeError(f"np.{call.__name__} takes {counted(call.nin, 'argument')}.")
        if name in BY_ROW and given:
            if isinstance(first := given[0], list | tuple) and any(map(_is_array, first)):
                if name != "sum":
                    raise TypeError(f"it takes one column. For each row, write {BY_ROW[name]}.")
                return reduce(partial(_arithmetic, ast.Add()), [*first, *given[1:]])
            pools = name != "quantile" and len(given) > 1 and any(map(_is_array, given))
            self._pooling += [name] * (pools and self._learning)
        if kind == "learned":
            self._doubtful |= any(_has_rows(v, size) for v in (*given[1:], *options.values()))
            given.insert(0, self._states.setdefault(node, {}))
        result = call(*given, **options)
        self._doubtful |= kind == "summary" and _has_rows(result, size)
        return self._noted(node, result, size, kind == "summary")

    def _noted(self, node: ast.AST, result: object, size: int, summary: bool = False) -> object:
        """Keep the training value of a summary, or of anything that is not one value a row."""
        numeric = isinstance(result, float | int | np.generic | np.ndarray | pd.Series)
        if self._learning and (summary or (numeric and not _has_rows(result, size))):
            self._kept[node] = result
        return result

    def _named(self, name: str) -> object:
        if name in CONSTANTS:
            return CONSTANTS[name]
        if name in CONTRASTS:
            return contrast(name)
        if name in ADVICE:
            raise ValueError(f"{name}() {ADVICE[name]}")
        self.unlisted.add(name)
        if name in _BUILTINS:
            return _BUILTINS[name]
        if name == "hashed":
            return _hashed
        if not name.startswith("np."):
            raise ValueError(f"{name} is no function of formulas. {suggestion(name, FUNCTIONS)}")
        found: object = np
        for part in name.split(".")[1:]:
            found = _attribute(found, part)
        return found


def _as_python(text: str) -> str:
    """Respell R's operators, so that they bind as they do in R."""

    def respelt(token: re.Match[str]) -> str:
        found = token[0]
        if found in _OPERATORS or found[0] in "'\"" or found.endswith("::"):
            return _OPERATORS.get(found, "" if found.endswith("::") else found)
        if ":" not in found:
            return found.replace(".", "__" if found.endswith(".") else "_")
        first, last = map(int, found.split(":"))
        step = 1 if last >= first else -1
        return found if re.search(r"[\[{]", text) else str([*range(first, last + step, step)])

    return " ".join(_R_SYNTAX.sub(respelt, text).strip().splitlines())


def _binds_otherwise(node: ast.AST) -> bool:
    """Tell whether R would bind one of its % operators more tightly than Python does."""
    match node:
        case ast.BinOp(left=ast.BinOp(op=ast.Mult() | ast.Div()), op=ast.Mod() | ast.FloorDiv()):
            return node.col_offset == node.left.col_offset
        case ast.Compare(ops=[ast.In()], left=left, comparators=[right]):
            loose = isinstance(left, ast.BinOp) and node.col_offset == left.col_offset
            return (
                loose and not isinstance(getattr(left, "op", None), ast.Mod | ast.FloorDiv)
            ) or (isinstance(right, ast.BinOp))
    return False


def _dotted(node: ast.AST) -> str:
    """Return a name with its dots, such as np.log; empty for anything but a name."""
    if isinstance(node, ast.Attribute):
        return f"{owner}.{node.attr}" if (owner := _dotted(node.value)) else ""
    return re.sub("^(as|is)__", r"\1.", node.id) if isinstance(node, ast.Name) else ""


def _attribute(owner: object, name: str) -> object:
    if name.startswith("_") or not hasattr(owner, name):
        raise AttributeError(f"{name} is not known.")
    return getattr(owner, name)


def _with_methods(value: object) -> object:
    return pd.Series(value) if isinstance(value, np.ndarray) and value.ndim == 1 else value


def _hashed(data: object, levels: int, contrasts: object = None) -> Coded:
    from formulaic.transforms import hashed

    limits.BASIS.check(levels, "hashed() has")
    buckets = np.asarray(hashed(pd.Series(data), levels).__wrapped__)
    return Coded(pd.Series(pd.Categorical(buckets, range(levels))), contrasts, True, False)


def _has_rows(value: object, size: int) -> bool:
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
    return shape[:1] == (size,)


def _is_array(value: object) -> bool:
    return bool(getattr(value, "ndim", 0))


def _bare(value: object) -> object:
    return value.values if isinstance(value, Basis | Coded) else value


def _arithmetic(op: ast.operator, left: object, right: object) -> object:
    """Compute in floats, so that True + True is 2 and no power runs without end."""
    logical = all(np.asarray(side).dtype.kind == "b" for side in (left, right))
    if logical and isinstance(op, ast.Pow):
        return floats(left) != floats(right)  # Between truth values, ^ is Python's "either".
    result = _ARITHMETIC[type(op)](floats(left), floats(right))
    whole = isinstance(left, int) and isinstance(right, int) and result % 1 == 0
    return int(result) if whole and abs(result) < 2**53 else result


def _in_days(value: object, other: object) -> object:
    """Return text that is compared with a column of dates in the days which that column holds."""
    epoch = other.attrs.get(EPOCH) if isinstance(other, pd.Series) else None
    if epoch is None or not isinstance(value, str | list | tuple):
        return value
    if not isinstance(value, str):
        return [_in_days(item, other) for item in value]
    if not re.match(r"\d{4}-\d\d", value):
        raise ValueError(f"write the date {value!r} in the form '2020-03-04'.")
    time = pd.Timestamp(value)
    return ((time if time.tz else time.tz_localize(epoch.tz)) - epoch) / pd.Timedelta(days=1)


def _compare(op: ast.cmpop, left: object, right: object) -> Mask:
    left, right = _in_days(left, right), _in_days(right, left)
    if type(op) in _ORDER:
        if is_text(left) != is_text(right) and not hasattr(left, "cat"):
            raise TypeError("it compares text with a number.")
        return np.asarray(_ORDER[type(op)](left, right))
    if isinstance(op, ast.Is | ast.IsNot):
        raise TypeError("write == or != to compare.")
    if isinstance(op, ast.Eq | ast.NotEq):
        if isinstance(left, list | tuple) or isinstance(right, list | tuple):
            raise TypeError("to compare with several values, write x %in% c(...).")
        if np.asarray(left).ndim == 0:
            left, right = right, left
        if np.asarray(right).ndim > 0 or not (is_text(left) or is_text(right)):
            return (np.asarray(left) == np.asarray(right)) == isinstance(op, ast.Eq)
    wanted = list(dict.fromkeys(np.array(right, dtype=object, ndmin=1).tolist()))
    return (level_codes(pd.Series(left), wanted) >= 0) == isinstance(op, ast.Eq | ast.In)


def _per_row(result: object, size: int) -> Coded | Basis | Array:
    values = _bare(result)
    if len(shape := np.asarray(values).shape) > 2 or shape[:1] != (size,):
        raise ValueError(
            "it does not give one value for each row. For the larger or smaller of two values in "
            "each row, use pmax() or pmin()."
        )
    if isinstance(result, Basis | Coded):
        return result
    if is_text(array := values if isinstance(values, pd.Series) else np.asarray(values)):
        return Coded(pd.Series(array))
    array = np.asarray(array)
    if array.dtype.kind not in "fiub":
        raise ValueError("it does not give real numbers.")
    if array.ndim == 2:
        return Basis(floats(array), range(array.shape[1]))
    return array if array.dtype == bool else floats(array)
