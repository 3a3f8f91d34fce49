"""Columns of a user's table as checked arrays. The table itself is never changed."""

import numbers
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from spatreg._types import Array, Columns, Indices, Mask, Table
from spatreg.data.censored import are_classes, is_detection_mark
from spatreg.data.numbered import are_numbered
from spatreg.data.spellings import decimal_degrees, same_levels, without_twins
from spatreg.errors import InputError, listing, suggestion

#: A text column counts as numbers with stray cells from this share of numbers upward.
_MOSTLY = 0.75
_DATE = r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}(?:\b|T\d)|\d{8}T\d\d"
_FETCHED: ContextVar[dict[Hashable, tuple[pd.DataFrame, pd.Series]]] = ContextVar("fetched")


class _CellError(InputError, TypeError):
    """A cell that is neither a number nor text; scikit-learn expects a TypeError here."""


def computed(*values: Any) -> tuple[Any, ...]:
    """Compute the Dask collections among the values in one pass, and return the rest as they are.

    A merge or a shuffle orders the rows anew on each pass, so parts computed apart do not match.
    """
    lazy = [i for i, value in enumerate(values) if hasattr(type(value), "__dask_graph__")]
    if not lazy:
        return values
    import dask

    results = list(values)
    for place, result in zip(lazy, dask.compute(*(values[i] for i in lazy)), strict=True):
        repeats = isinstance(result, pd.DataFrame | pd.Series) and not result.index.is_unique
        results[place] = result.reset_index(drop=True) if repeats else result
    return tuple(results)


def as_table(data: Table, argument: str = "X") -> pd.DataFrame:
    """Return a DataFrame for any tabular input. An array's columns are named x0, x1, ..."""
    (data,) = computed(data)
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "column_names") and hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, pd.Series) and hasattr(data, "crs"):
        return data.to_frame("geometry").set_geometry("geometry")
    if issparse(data):
        raise InputError(f"{argument} is sparse, which is not supported. Pass its .toarray().")
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    if hasattr(data, "columns"):
        return pd.DataFrame({name: np.asarray(data[name]) for name in data.columns})
    array = np.asarray(data)
    if array.ndim != 2:
        raise InputError(
            f"{argument} must be a table or a 2-D array, but it has shape {array.shape}. Reshape "
            "your data so that each row is an observation."
        )
    return pd.DataFrame(array, columns=[f"x{i}" for i in range(array.shape[1])], copy=False)


def find_columns(table: pd.DataFrame, names: Columns, argument: str) -> tuple[Hashable, ...]:
    """Return the labels of one or several columns, given by name or by position."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        names = [names]
    found = []
    for name in names:
        if isinstance(name, Hashable) and name in table.columns:
            found.append(name)
        elif isinstance(name, numbers.Integral) and -table.shape[1] <= name < table.shape[1]:
            found.append(table.columns[int(name)])
        else:
            raise InputError(
                f"{argument} names {name!r}, but the table has no such column. "
                f"{suggestion(name, table.columns)}",
                arguments=[argument],
            )
    if len(set(found)) < len(found):
        raise InputError(
            f"{argument} names a column twice: {listing(found)}.", arguments=[argument]
        )
    return tuple(found)


@contextmanager
def fetching_once() -> Iterator[None]:
    """Let `column` remember its answers: in a small fit, pandas' lookups rival the algebra."""
    token = _FETCHED.set({})
    try:
        yield
    finally:
        _FETCHED.reset(token)


def column(table: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return one column, which must be there exactly once."""
    fetched = _FETCHED.get({})
    if (id(table), name) in fetched:
        return fetched[id(table), name][1]
    if name not in table.columns:
        raise InputError(f"The table has no column {name!r}. {suggestion(name, table.columns)}")
    values = table[name]
    if values.ndim > 1:
        raise InputError(f"The table has several columns named {name!r}. Rename or drop one.")
    values = _plain(values)
    fetched[id(table), name] = table, values  # Holding the table keeps its id from being reused.
    return values


def column_names(coords: object) -> list[Hashable]:
    """Return one name or several as a list."""
    return np.ravel(np.asarray(coords, dtype=object)).tolist()


def named_rows(index: pd.Index, chosen: Mask) -> str:
    """Name the chosen rows by their index labels, for a message."""
    labels = index[chosen].tolist()
    return f"row{'' if len(labels) == 1 else 's'} {listing(labels)}"


def as_numbers(values: pd.Series) -> Array:
    """Return a column as finite floats, with NaN where it is missing and dates in days."""
    values = _plain(values)
    kind = values.dtype.kind
    if kind == "c":
        raise InputError(f"Complex data not supported, as in column {values.name!r}.")
    if kind in "Mm":
        origin = pd.Timedelta(0) if kind == "m" else pd.Timestamp(0, tz=values.dt.tz)
        values = (values - origin) / pd.Timedelta(days=1)
    elif kind not in "fiub":
        values = _parsed(values)
    if isinstance(values.dtype, np.dtype):
        result = np.asarray(values.values, dtype=float)
    else:
        result = values.to_numpy(dtype=float, na_value=np.nan)
    if (infinite := np.isinf(result)).any():
        raise InputError(
            f"Column {values.name!r} is infinite in {named_rows(values.index, infinite)}. Correct "
            "the values, or set them to NaN to leave them out.",
            arguments=["set them to NaN"],
        )
    return result


def as_response(values: pd.Series) -> Array:
    """Return a response as `as_numbers` does. Classes are refused, whatever their labels."""
    labels = _plain(values).dropna().unique() if values.dtype.kind == "O" else ()
    if len(labels) == 2 and all(isinstance(label, str) and label.isalpha() for label in labels):
        raise InputError(
            f"The response {values.name!r} is categorical, with the classes {listing(labels)}. To "
            f"model the chance of one, write I({values.name} == {max(labels)!r}) as the response "
            "of a binomial GLMM, or use a classifier."
        )
    if isinstance(_plain(values).dtype, pd.CategoricalDtype):
        raise InputError(
            f"The response {values.name!r} is categorical, and these models predict numbers. If "
            "its labels are measurements, convert it with .astype(float); for classes, use a "
            "classifier."
        )
    return as_numbers(values)


def number_block(table: pd.DataFrame, names: Iterable[Hashable]) -> Array:
    """Return columns side by side, as `as_numbers` reads them."""
    names = list(names)
    if len(names) > 20 and table.columns.is_unique and set(names) <= set(table.columns):
        part = table[names]
        if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in set(part.dtypes)):
            block = part.to_numpy(dtype=float, copy=True)
            if not np.isinf(block).any():
                return block
    block = np.empty((len(table), len(names)))
    for position, name in enumerate(names):
        block[:, position] = as_numbers(column(table, name))
    return block


def is_factor(values: pd.Series) -> bool:
    """Tell a factor from a measurement, and refuse a measurement that stray text has spoilt."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind == "b":
        return values.dtype.kind != "b"
    if values.dtype.kind in "fiucMm":
        return False
    present = values.dropna()
    if not any(isinstance(cell, str) for cell in present):
        return False
    if decimal_degrees(present) is not None:
        return False
    parsed = pd.to_numeric(present.astype(str).str.replace(",", "."), errors="coerce")
    numeric = parsed.dropna()
    if 0 < len(numeric) < len(present):
        marks = _detection_marks(values)
        if marks.any() and len(numeric) + marks.sum() >= _MOSTLY * len(present):
            if are_classes(present.astype(str).value_counts().to_dict()):
                return True
            raise _censored(values, marks)
    if are_numbered(present.astype(str).unique()):
        return True
    varied = numeric.nunique() > min(10, len(present) / 2)
    fractional = bool((numeric % 1 != 0).any())
    stray = len(numeric) < len(present)
    if len(numeric) >= _MOSTLY * len(present) and varied and (stray or fractional):
        _parsed(values)
        return False
    return True


def is_logical(values: pd.Series) -> bool:
    """Tell whether a column holds True and False, with or without gaps."""
    if values.dtype == object:
        return pd.api.types.infer_dtype(values) == "boolean"
    return values.dtype.kind == "b"


def holds_dates(values: pd.Series) -> bool:
    """Tell whether `as_numbers` would read a column as dates."""
    if values.dtype.kind != "O":
        return values.dtype.kind == "M"
    first = next(iter(values.dropna()), None)
    return isinstance(first, date) or (isinstance(first, str) and bool(re.match(_DATE, first)))


def levels_of(values: pd.Series) -> list[Hashable]:
    """Return the levels that occur, in a Categorical's own order or else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories().cat.categories.tolist()
    levels = values.dropna().unique().tolist()
    try:
        return sorted(levels)
    except TypeError:
        return sorted(without_twins(levels), key=str)


def level_codes(values: pd.Series, levels: list[Hashable]) -> Indices:
    """Return each row's position in `levels`, and -1 for any other value.

    A number, date or truth value matches the text that spells it, as 4 does "4".
    """
    cells = values.astype(object)
    codes = pd.Index(levels, dtype=object).get_indexer(cells)
    if (new := codes < 0).any() and (new := new & cells.notna().to_numpy()).any():
        which, distinct = pd.factorize(cells[new])
        codes[new] = np.array(same_levels(distinct, levels, values.name))[which]
    return codes


def crossed(
    table: pd.DataFrame, names: Sequence[Hashable], known: Mapping[Hashable, list[Hashable]]
) -> pd.Categorical:
    """Return labels such as "north:B1" for the combinations of factors; a gap where one lacks.

    They are in the order of the factors' own levels, so that 1:2 comes before 1:10. A level among
    those that are `known` of its factor is spelt as it is there.
    """
    cells = np.zeros(len(table), dtype=np.intp)
    spelt: list[tuple[str, ...]] = [()]
    for name in names:
        codes, texts = _spelt_levels(column(table, name), known.get(name, []))
        complete = (cells >= 0) & (codes >= 0)
        found, place = np.unique((cells * len(texts) + codes)[complete], return_inverse=True)
        cells[complete], cells[~complete] = place, -1
        spelt = [(*spelt[cell // len(texts)], texts[cell % len(texts)]) for cell in found.tolist()]
    labels = pd.Index([":".join(cell) for cell in spelt], dtype=object)
    if not labels.is_unique:
        raise InputError(
            f"Two combinations of {listing(names)} are both spelt "
            f"{labels[labels.duplicated()][0]!r}. Take the colons out of their levels."
        )
    return pd.Categorical.from_codes(cells, labels)


def _spelt_levels(values: pd.Series, known: list[Hashable]) -> tuple[Indices, list[str]]:
    """Return the position of each row's level, or -1 for a gap, and the levels as text."""
    levels = levels_of(values)
    same = levels
    if known:
        twins = level_codes(pd.Series(levels, dtype=object, name=values.name), known)
        same = [known[t] if t >= 0 else own for own, t in zip(levels, twins, strict=True)]
    spelt = [f"{level:.15g}" if isinstance(level, float) else str(level) for level in same]
    place, texts = pd.factorize(np.array(spelt, dtype=object))
    return np.append(place, -1)[level_codes(values, levels)], texts.tolist()


def aligned(
    values: Table, table: pd.DataFrame, argument: str, indexed: bool = True
) -> pd.Series | pd.DataFrame | np.ndarray:
    """Put per-row values in the order of the table: by index if both have one, else as given."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        values = np.asarray(values)
        if values.ndim == 0:
            raise InputError(f"{argument} must have one value for each row, not {values.item()!r}.")
    if len(values) != len(table):
        raise InputError(
            f"{argument} has {len(values):,} rows and the table has {len(table):,}. Give one value "
            "for each row."
        )
    if isinstance(values, np.ndarray) or not indexed or values.index.equals(table.index):
        return values
    if values.index.is_unique and table.index.is_unique and table.index.isin(values.index).all():
        return values.loc[table.index]
    raise InputError(
        f"The index of {argument} does not match the table's, so the rows cannot be paired. Give "
        f"both the same index, or pass {argument}.to_numpy() to pair them by position."
    )


def _plain(values: pd.Series) -> pd.Series:
    """Return an Arrow or masked column as plain pandas holds it, where a NaN is a gap."""
    if isinstance(values.dtype, np.dtype):
        return values
    if values.dtype.kind == "f":
        cells = values.to_numpy(dtype=float, na_value=np.nan)
        return pd.Series(cells, values.index, name=values.name)
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind not in "iub":
        plain = values.array.__arrow_array__().to_pandas(date_as_object=False)
        return plain.set_axis(values.index).rename(values.name)
    return values


def _detection_marks(values: pd.Series) -> Mask:
    marks = [c for c in values.dropna().unique() if isinstance(c, str) and is_detection_mark(c)]
    return values.isin(marks).to_numpy(dtype=bool)


def _censored(values: pd.Series, marks: Mask) -> InputError:
    return InputError(
        f"Column {values.name!r} should hold numbers, but has {listing(values[marks].unique(), 3)} "
        f"in {named_rows(values.index, marks)}, as for values past a detection limit. Put in "
        "numbers of your choice, or set those cells to NaN to leave the rows out. If the values "
        f"are classes, declare a factor with C({values.name}) or .astype('category').",
        arguments=["set those cells to NaN", ".astype('category')"],
    )


def _parsed(values: pd.Series) -> pd.Series:
    """Read a column of objects as numbers or dates, or name the cells that are neither."""
    cells = values.astype(object)
    if pd.api.types.infer_dtype(cells) in ("date", "datetime"):
        return pd.Series(
            as_numbers(pd.to_datetime(cells, utc=True)), values.index, name=values.name
        )
    odd = [c for c in cells.dropna() if not isinstance(c, str | numbers.Number | np.bool_)]
    if odd:
        raise _CellError(
            f"Column {values.name!r} holds a {type(odd[0]).__name__}, but each argument must be a "
            "string or a real number. Leave the column out."
        )
    if (degrees := decimal_degrees(cells)) is not None:
        return degrees
    if (dated := cells.dropna().astype(str).str.match(_DATE)).any() and dated.mean() >= _MOSTLY:
        return pd.Series(as_numbers(_dates(cells)), values.index, name=values.name)
    parsed = pd.to_numeric(cells, errors="coerce")
    if (stray := (parsed.isna() & cells.notna()).to_numpy()).any():
        if (marks := _detection_marks(cells))[stray].all():
            raise _censored(cells, marks)
        raise InputError(
            f"Column {values.name!r} should hold numbers, but has {listing(cells[stray], 3)} in "
            f"{named_rows(values.index, stray)}. Correct those cells or set them to NaN, or "
            f"declare a factor with .astype('category'). In a formula, C({values.name}) does that.",
            arguments=["set them to NaN", ".astype('category')"],
        )
    return parsed


def _dates(cells: pd.Series) -> pd.Series:
    """Read text as dates, which must start with the year."""
    dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    if (unread := (dates.isna() & cells.notna()).to_numpy()).any():
        raise InputError(
            f"Column {cells.name!r} holds the ambiguous date {cells[unread].iloc[0]!r}. Write it "
            "as 2020-03-04, or convert the column with pandas.to_datetime(..., format=...)."
        )
    return dates
