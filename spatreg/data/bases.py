"""Formula functions that learn from the training rows. Each keeps what it learns in `state`."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatreg._types import Array
from spatreg.data import limits
from spatreg.data.columns import as_numbers, level_codes, levels_of
from spatreg.errors import InputError, listing, warn

State = dict[str, object]


@dataclass(frozen=True)
class Basis:
    """Several columns that stand for one variable, as those of a spline do."""

    values: Array
    names: Sequence[object]
    spans_intercept: bool = False


@dataclass(frozen=True)
class Coded:
    """A factor, with the contrasts that code it in the form that formulaic takes.

    Its levels are those that occur, or with `every_level` all the categories of `values`.
    """

    values: pd.Series
    contrasts: object = None
    every_level: bool = False
    spans_intercept: bool = True


def is_text(values: object) -> bool:
    """Tell whether values are labels, and so no numbers."""
    dtype = getattr(values, "dtype", None)
    return isinstance(values, str) or getattr(dtype, "kind", "f") in "OUST"


def floats(values: object) -> Array:
    """Return numbers or truth values as floats, and refuse labels."""
    if is_text(values):
        raise TypeError(f"{getattr(values, 'name', None) or 'text'} is a factor, not a number.")
    return np.asarray(values, dtype=float)


def transform(name: str) -> Callable[..., Basis | Array]:
    """Return one of formulaic's transforms as a function of a state and the user's arguments."""

    def apply(state: State, x: object, *args: object, **options: object) -> Basis | Array:
        from formulaic.transforms import TRANSFORMS

        if name in ("bs", "cc", "cr", "cs", "poly"):
            _check_width(*args, *map(options.get, ("df", "degree")))
        if not np.isfinite(floats(x)).all():
            raise ValueError("its argument is not finite in some rows, as with the log of zero.")
        result = TRANSFORMS[name](floats(x), *args, _state=state, **options)
        about = getattr(result, "__formulaic_metadata__", None)
        values = getattr(result, "__wrapped__", result)
        if isinstance(values, dict):
            spans = about is not None and about.spans_intercept
            return Basis(np.column_stack(list(values.values())), list(values), spans)
        names = about and about.column_names
        return Basis(values, names) if names else values

    return apply


def poly(
    state: State, *args: object, degree: int | None = None, raw: bool = False
) -> Basis | Array:
    """Return orthogonal polynomials. Of several variables, all products up to the degree."""
    variables = [floats(arg) for arg in args if np.ndim(arg)]  # type: ignore[arg-type]
    rest = args[len(variables) :]
    order = _whole(rest[0] if rest else 1 if degree is None else degree, "The degree")
    raw = bool(rest[1]) if len(rest) > 1 else raw
    limits.BASIS.check((order + 1) ** len(variables) - 1, "A spline or polynomial can have")
    if not state and not raw and any(len(np.unique(x)) <= order for x in variables):
        raise ValueError(f"the degree {order} needs more than {order} distinct values.")
    parts = [
        transform("poly")(state.setdefault(str(i), {}), x, order, raw)
        for i, x in enumerate(variables)
    ]
    if len(parts) == 1:
        return parts[0]
    blocks = [np.insert(floats(getattr(part, "values", part)), 0, 1.0, axis=1) for part in parts]
    every = itertools.product(range(order + 1), repeat=len(parts))
    powers = [power[::-1] for power in every if 0 < sum(power) <= order]
    columns = [np.prod([b[:, k] for b, k in zip(blocks, p, strict=True)], axis=0) for p in powers]
    return Basis(np.column_stack(columns), [".".join(map(str, power)) for power in powers])


def bs(state: State, x: object, *args: object, **options: object) -> Basis | Array:
    """Return B-splines. Past the training range, the outermost pieces go on, with a warning."""
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = sorted(
            floats(options.pop("Boundary_knots"))
        )
    if options.get("knots") is not None:
        options["knots"] = np.sort(floats(options["knots"]), axis=None).tolist()
    asked = "extrapolation" in options or len(args) > 6
    if not asked:
        options["extrapolation"] = "extend"
    basis = transform("bs")(state, x, *args, **options)
    low, high = floats([state["lower_bound"], state["upper_bound"]])
    if not asked and ((floats(x) < low) | (floats(x) > high)).any():
        warn(
            f"Some values lie outside {low:g} to {high:g}, the range of a bs() spline. Its curve "
            "is continued there and may swing widely; ns() continues as a straight line."
        )
    return basis


def ns(
    state: State,
    x: object,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    Boundary_knots: ArrayLike | None = None,
) -> Basis:
    """Return natural cubic splines, which are straight lines outside the boundary knots."""
    from scipy.interpolate import BSpline

    values = floats(x)
    if not state:
        _check_width(df)
        ends = floats(values if Boundary_knots is None else Boundary_knots)
        low, high = ends.min(), ends.max()
        if knots is None:
            count = max(_whole(1 if df is None else df, "df") - 1 - intercept, 0)
            inside = values[(values >= low) & (values <= high)]
            knots = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])
        inner = np.sort(floats(knots), axis=None)
        if not (low < high and (inner > low).all() and (inner < high).all()):
            raise ValueError("its knots must lie inside the range. Lower df, or give knots.")
        state["knots"] = np.concatenate([[low] * 4, inner, [high] * 4])
    grid = floats(state["knots"])
    spline = BSpline(grid, np.eye(len(grid) - 4)[:, int(not intercept) :], 3)
    nearest = np.clip(values, grid[0], grid[-1])
    columns = spline(nearest) + (values - nearest)[:, None] * spline(nearest, nu=1)
    straight = np.linalg.qr(spline(grid[[0, -1]], nu=2).T, mode="complete")[0][:, 2:]
    return Basis(columns @ straight, range(1, straight.shape[1] + 1))


def factor(
    state: State,
    data: object,
    contrasts: object = None,
    *,
    levels: Sequence[object] | None = None,
    labels: Sequence[object] | None = None,
    ordered: bool = False,
    spans_intercept: bool = True,
) -> Coded:
    """Return values as a factor. Values that are new to it become levels after the known ones."""
    values = pd.Series(data)
    if isinstance(contrasts, list) and np.ndim(contrasts) == 1 and levels is None:
        contrasts, levels = None, contrasts  # R's factor() takes the levels second.
    if "levels" not in state:
        state["levels"] = levels_of(values) if levels is None else list(levels)
        if (outside := (level_codes(values, _levels(state)) < 0) & values.notna()).any():
            raise ValueError(f"levels lacks {listing(values[outside].unique().tolist())}.")
    known = _levels(state)
    codes = level_codes(values, known)
    new, extra = pd.factorize(values[codes < 0])
    codes[codes < 0] = np.where(new < 0, -1, len(known) + new)
    if labels is not None and len(labels) != len(known):
        raise ValueError(f"it has {len(known)} levels and {len(labels)} labels.")
    names = pd.Index([*(known if labels is None else labels), *extra], dtype=object)
    if ordered and contrasts is None:
        contrasts = contrast("Poly")
    coded = pd.Series(pd.Categorical.from_codes(codes, names, ordered))
    return Coded(coded, contrasts, levels is not None and contrasts is not None, spans_intercept)


def relevel(state: State, x: object, ref: object) -> Coded:
    """Return a factor whose reference level is `ref`: a label, or as in R a position from 1."""
    if not state:
        levels = levels_of(pd.Series(x))
        if isinstance(ref, int) and not isinstance(ref, bool):
            first = ref - 1 if 0 < ref <= len(levels) else -1
        else:
            first = level_codes(pd.Series([ref]), levels)[0]
        if first < 0:
            raise ValueError(f"ref must be one of {listing(map(str, levels))}, in quotes.")
        state["levels"] = [levels.pop(first), *levels]
    return factor(state, x)


def cut(
    state: State,
    x: object,
    breaks: ArrayLike,
    labels: Sequence[object] | bool | None = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Coded | Array:
    """Return the class of each number. Given a count of classes, the outer ones are open."""
    values, counted = floats(x), np.size(breaks) == 1
    if not state and counted:
        count = _whole(floats(breaks).item(), "The number of classes")
        limits.LEVELS.check(count, "cut() would make")
        spaced = np.linspace(values.min(), values.max(), count + 1)
        spaced[[0, -1]] += np.ptp(values) * np.array([-1e-3, 1e-3])
        state["edges"] = spaced
    edges = floats(state.setdefault("edges", np.sort(floats(breaks), axis=None)))
    if not (np.diff(edges) > 0).all():
        raise ValueError("its breaks are not distinct.")
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    closed = counted | (include_lowest & (values == edges[0 if right else -1]))
    codes = np.where(closed, codes.clip(0, len(edges) - 2), codes)
    if (outside := (codes < 0) | (codes > len(edges) - 2)).any():
        raise ValueError(
            f"{values[outside][0]:g} lies outside its breaks. Start them with -Inf and end them "
            "with Inf."
        )
    if isinstance(labels, bool):
        return floats(codes + 1)
    if labels is None:
        digits = next(d for d in range(3, 18) if len({f"{e:.{d}g}" for e in edges}) == len(edges))
        spans = [f"{a:.{digits}g},{b:.{digits}g}" for a, b in itertools.pairwise(edges)]
        labels = [f"({span}]" if right else f"[{span})" for span in spans]
    if len(labels) != len(edges) - 1:
        raise ValueError(f"it has {len(edges) - 1} classes and {len(labels)} labels.")
    return Coded(pd.Series(pd.Categorical.from_codes(codes, labels)))


def as_numeric(state: State, x: object) -> Array:
    """Return numbers as R does: those that text spells, and a categorical's positions from 1."""
    values = pd.Series(x)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return as_numbers(values)
    state.setdefault("levels", values.cat.categories.tolist())
    if (codes := level_codes(values, _levels(state))).min() < 0:
        raise ValueError(f"the level {values[codes < 0].iloc[0]!r} is new.")
    return floats(codes + 1)


def contrast(name: str) -> object:
    """Return formulaic's contrasts of this name, such as ``Sum`` or ``contr.sum``."""
    from formulaic.transforms import TRANSFORMS

    first, _, rest = name.partition(".")
    return getattr(TRANSFORMS[first], rest) if rest else TRANSFORMS[first]


def _levels(state: State) -> list[object]:
    levels = state["levels"]
    assert isinstance(levels, list)
    return levels


def _whole(value: object, what: str) -> int:
    if not (isinstance(value, int | float) and value >= 1 and value % 1 == 0):
        raise InputError(f"{what} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def _check_width(*sizes: object) -> None:
    for size in sizes[:3]:
        if isinstance(size, int | float):
            limits.BASIS.check(int(size), "A spline or polynomial of the formula has")
