"""Warnings of columns that a model can read, but probably not as the user meant them."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from spatreg._types import Array
from spatreg.data.censored import words_among_measurements
from spatreg.data.columns import as_numbers, column, holds_dates
from spatreg.errors import InputError, listing, warn

#: A column with fractions and more distinct values than this is no treatment's doses.
_DOSES = 5


def warn_of_leak(
    table: pd.DataFrame,
    predictors: Sequence[Hashable],
    observed: Array,
    names: Sequence[str],
    sources: Sequence[Sequence[Hashable]],
) -> None:
    """Warn if the predictors hold the response.

    `sources` has the columns of which the formula makes each response. Without it, a predictor
    must equal the response, or bear its name and rise or fall with it.
    """
    known = set(predictors)
    leaked = [name for read in sources if known.issuperset(read) for name in read]
    if not sources:
        for name, values in zip(names, observed.reshape(len(table), -1).T, strict=True):
            leaked += _copies(table, known, values, name)
    if leaked:
        warn(
            f"The response is among its own predictors, by way of {listing(dict.fromkeys(leaked))}."
            " The fit will look better than any real prediction. Take it out of the predictors."
        )


def _copies(table: pd.DataFrame, known: set[Hashable], y: Array, name: str) -> list[Hashable]:
    rows = np.flatnonzero(~np.isnan(y))
    if len(rows) < 3 or np.ptp(y[rows]) == 0 or not known:
        return []
    largest = rows[y[rows].argmax()]
    found = []
    for label, cell in zip(table.columns, table.iloc[largest].tolist(), strict=True):
        alike = isinstance(cell, float | int | np.number) and cell == y[largest]
        if label not in known or not (alike or str(label) == name):
            continue
        if column(table, label).dtype.kind not in "fiub":
            continue
        values = as_numbers(column(table, label))[rows]
        steps = np.sign(np.diff(values[np.argsort(y[rows])]))
        in_step = abs(steps @ np.sign(np.diff(np.sort(y[rows])))) == len(np.unique(y[rows])) - 1
        if np.array_equal(values, y[rows]) or (str(label) == name and in_step and len(rows) > 9):
            found.append(label)
    return found


def warn_of_slopes(name: str, parts: Sequence[pd.Series]) -> None:
    """Warn of a measurement in a crossed factor, which R users write for a slope in each group."""
    for part in parts:
        if part.dtype.kind == "f" and (part % 1 != 0).any() and part.nunique() > _DOSES:
            warn(
                f"In {name!r}, each of the {part.nunique():,} values of the measurement "
                f"{part.name!r} counts as a level. That is no slope for each group: for one, write "
                f"({part.name}|group) in the formula. If the values are levels, declare a factor "
                "with .astype('category').",
                arguments=[".astype('category')"],
            )


def warn_of_near_levels(new: pd.Series, known: Sequence[Hashable]) -> None:
    """Warn of new levels that differ from known ones only in their case or their spaces."""
    folded = {"".join(str(level).casefold().split()): level for level in known}
    for level in new.dropna().unique():
        if (twin := folded.get("".join(str(level).casefold().split()))) is not None:
            warn(
                f"Column {new.name!r} has {level!r}, which counts as a new level, though the "
                f"training rows had {twin!r}. If they are one level, spell them alike."
            )
            return


def warn_of_words(values: pd.Series, levels: Sequence[Hashable]) -> None:
    """Warn of measurements that a few words among them have turned into a factor."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    if words := words_among_measurements([str(level) for level in levels]):
        warn(
            f"Column {values.name!r} seems to hold numbers, but has {listing(words, 3)}, so each "
            f"of its {len(levels):,} values is a level of a factor. If the words mark a detection "
            "limit or a gap, put in numbers of your choice or NaN. If the values are classes, "
            f"declare a factor with C({values.name}) or .astype('category')."
        )


def dated_columns(table: pd.DataFrame, names: Iterable[Hashable]) -> set[Hashable]:
    """Return those of the columns that hold dates."""
    unsure = {name for name, dtype in table.dtypes.items() if dtype.kind in "OM"}
    return {name for name in names if name in unsure and holds_dates(column(table, name))}


def warn_of_dates_for_numbers(values: pd.Series, training: pd.Series) -> None:
    """Warn of dates in place of numbers or the reverse, unless the numbers are days since 1970."""
    new, known = as_numbers(values), as_numbers(training)
    if ((new < known.min() - 366) | (new > known.max() + 366)).any():
        now, then = ("dates", "numbers") if holds_dates(values) else ("numbers", "dates")
        warn(
            f"Column {values.name!r} holds {now}, but the model was fitted to {then}. A date "
            f"counts as its days since 1970, so the predictions are probably wrong. Give {then}."
        )


def check_magnitude(values: Array, names: Sequence[str]) -> None:
    """Refuse a response whose squares floating point cannot hold."""
    for name, size in zip(names, np.abs(values).reshape(len(values), -1).max(axis=0), strict=True):
        if size and not 1e-150 < size < 1e154:
            raise InputError(
                f"The response {name!r} reaches {size:.3g}, which is too "
                f"{'small' if size < 1 else 'large'} to compute with. Give it in another unit."
            )
