"""Columns of text as numbers, dates, truth values or text."""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spatreg._types import Indices, Mask, Vector
from spatreg.data.files.dates import as_dates, is_date, iso_dates
from spatreg.data.files.numbers import (
    MISSING,
    NEARLY,
    NO_NUMBER,
    Spelling,
    decimal_marks,
    looks_like_ids,
    matches,
    plain_numbers,
    unpadded,
)
from spatreg.data.files.options import Options
from spatreg.data.files.suspects import (
    detection_marks,
    has_words_among_measurements,
    holds_classes,
    warn_of_limits,
    warn_of_mixed_dates,
    warn_of_numbers,
    warn_of_thousands,
    warn_of_typed_points,
)
from spatreg.data.nodata import HUGE
from spatreg.errors import InputError, listing, suggestion, warn

#: A column counts as numbers or dates with stray cells from this share upward.
_MOSTLY = 0.75
#: Past these a table is no longer typed by hand, and is worth threads or one block of memory.
_LONG, _NARROW = 50_000, 50
_NEARLY = re.compile(NEARLY)
#: The apostrophe that keeps a spreadsheet from running text as a formula.
GUARD = r"^'('*[-=+@])"
_TRUTHS = {"true", "false"}
_WORD, _FEW_LABELS = re.compile(r"[A-Za-z]([ -~]*[!-~])?"), 2000
#: A column that has its type: numbers, or else dates, truth values or text.
_Typed: TypeAlias = Vector | pd.Series


def typed_table(
    columns: dict[str, pa.ChunkedArray],
    lines: Indices,
    options: Options,
    doubt_points: bool = False,
    labels: Collection[str] = (),
    stored: bool = False,
) -> pd.DataFrame:
    """Give each column its type.

    With `doubt_points`, 1.234 alone does not settle the mark. The columns in `labels` stay text.
    With `stored`, as in a workbook, a number's point says nothing about cells that were typed.
    """
    verbatim, markers = text_columns(columns, options), frozenset(options.missing)
    clean = {} if markers else _clean_columns(columns, len(lines))
    typed: dict[str, _Typed | pa.ChunkedArray] = {}
    spelt: dict[str, Spelling] = {}
    floats: dict[str, pa.ChunkedArray] = {}
    for name, cells in columns.items():
        if name in verbatim:
            typed[name] = _text(_blanked(pc.utf8_trim_whitespace(cells), {"", *markers}))
            continue
        if name in labels:
            typed[name] = _text(_blanked(pc.utf8_trim_whitespace(cells), MISSING | markers))
            continue
        if (values := clean.get(name)) is None:
            cells = pc.utf8_trim_whitespace(cells)
            present = _blanked(cells, NO_NUMBER | markers)
            values = plain_numbers(present)
        if values is not None:
            typed[name] = values
            floats |= {name: cells} if values.dtype.kind == "f" else {}
            continue
        words = cells if present is cells else _blanked(cells, MISSING | markers)
        if warn_of_mixed_dates(name, present):
            typed[name] = _text(words)
        elif (
            (_mostly(present, _nearly_number) and not looks_like_ids(present))
            or detection_marks(present) is not None
            or has_words_among_measurements(present)
        ):
            typed[name], spelt[name] = words, Spelling.of(present)
        else:
            typed[name] = _dates_or_words(name, present, words, lines, options)
            if len(lines) <= _LONG and len(columns) <= _NARROW and typed[name].dtype.kind == "O":
                _warn_of_twins(name, typed[name], lines)
    if spelt or options.decimal == "," or (doubt_points and options.decimal is None):
        doubtful = _doubtful(floats, markers)
        points = [name for name in floats if name not in doubtful]
        spelt |= {name: each for name, each in doubtful.items() if each is not None}
        for name, mark in decimal_marks(spelt, points, options.decimal, doubt_points).items():
            column = _with_both_marks(name, spelt[name], options.decimal, lines)
            if column is None:
                column = _numbers_or_words(name, spelt[name], mark, typed[name], lines)
            typed[name] = column
            if options.decimal is None and isinstance(column, np.ndarray):
                warn_of_thousands(name, spelt[name], column, lines, stored)
        for name in points if stored and options.decimal == "," else ():
            warn_of_typed_points(name, floats[name], lines)
    _blank_codes(typed, options.missing)
    warn_of_numbers({name: each for name, each in typed.items() if isinstance(each, np.ndarray)})
    return pd.DataFrame(typed, copy=len(typed) > _NARROW)


def _clean_columns(columns: dict[str, pa.ChunkedArray], rows: int) -> dict[str, _Typed | None]:
    """Convert the columns that need no tidying, side by side if they are long."""

    def convert(cells: pa.ChunkedArray) -> _Typed | None:
        values = plain_numbers(cells)
        values = iso_dates(cells) if values is None else values
        return _plain_labels(cells) if values is None and rows > _LONG else values

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        converted = (pool.map if rows > _LONG else map)(convert, columns.values())
        return dict(zip(columns, converted, strict=True))


def _plain_labels(cells: pa.ChunkedArray) -> pd.Series | None:
    """Return a column of few labels that are all plainly words, and None for any other."""

    def plain(labels: pa.ChunkedArray) -> bool:
        return len(labels) <= _FEW_LABELS and all(
            _WORD.fullmatch(label)
            and not (label in NO_NUMBER or label.lower() in _TRUTHS)
            and not (is_date(label) or _nearly_number(label))
            for label in labels.drop_null().to_pylist()
        )

    return cells.to_pandas() if plain(cells[:20]) and plain(pc.unique(cells)) else None


def text_columns(names: Collection[str], options: Options) -> set[str]:
    """Return the columns that the user wants kept as text."""
    asked = [unicodedata.normalize("NFC", n) for n in (*options.text, *options.text_if_present)]
    folded = {name.casefold(): name for name in names} if asked else {}
    for name in asked[: len(options.text)]:
        if name.casefold() not in folded:
            raise InputError(
                f"text names {name!r}, which is no column. {suggestion(name, names)}",
                arguments=["text"],
            )
    found = (name for name in asked if name.casefold() in folded)
    return {name if name in names else folded[name.casefold()] for name in found}


def _blanked(cells: pa.ChunkedArray, markers: Collection[str]) -> pa.ChunkedArray:
    absent = pc.is_in(cells, pa.array(list(markers), cells.type))
    if not pc.any(absent).as_py():
        return cells
    return pc.if_else(absent, pa.scalar(None, cells.type), cells)


def _blank_codes(typed: dict[str, _Typed | pa.ChunkedArray], missing: Sequence[str]) -> None:
    """Blank a code such as -9999 however it is spelt."""
    spelt = (word.replace(",", ".") for word in missing if not re.search(r",\d{3}$", word))
    codes = [float(word) for word in spelt if re.fullmatch(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?", word)]
    for name, values in typed.items() if codes else ():
        if isinstance(values, np.ndarray):
            coded = np.isin(values, codes)
            for code in codes:
                if abs(code) >= HUGE:  # Programs round the end of their range in many ways.
                    coded |= np.abs(values / code - 1) < 0.005
                elif code % 1:
                    coded |= values == float(np.float32(code))
            if coded.any():
                typed[name] = np.where(coded, np.nan, values)


def _mostly(cells: pa.ChunkedArray, test: Callable[[str], bool]) -> bool:
    """Tell from a sample whether a column is worth trying as some type."""
    cells = cells.drop_null()
    places = np.linspace(0, len(cells) - 1, min(len(cells), 50)).astype(np.int64)
    sample = cells.take(places).to_pylist()
    return sum(bool(test(cell)) for cell in sample) > len(sample) / 2


def _nearly_number(cell: str) -> bool:
    return _NEARLY.match(cell) is not None and not is_date(cell)


def _doubtful(
    floats: dict[str, pa.ChunkedArray], markers: frozenset[str]
) -> dict[str, Spelling | None]:
    """Return the columns of floats that would be numbers with a decimal comma too.

    Those with no point at all mean the same either way, and get None.
    """
    doubtful = {}
    for name, cells in floats.items():
        if not any(re.search(r"\.(?!\d{3}$)\d", cell or "") for cell in cells[:20].to_pylist()):
            spelling = Spelling.of(_blanked(cells, NO_NUMBER | markers))
            if "," in spelling.marks:
                doubtful[name] = spelling if spelling.example() else None
    return doubtful


def _with_both_marks(
    name: str, spelling: Spelling, decimal: str | None, lines: Indices
) -> Vector | None:
    """Return the numbers of a column that has decimal points in some cells and commas in others."""
    point, comma = spelling.fits["."], spelling.fits[","]
    overruled = (groups := spelling.unproven_groups()) is not None and groups[0] == decimal
    if (spelling.marks and not overruled) or not (point | comma).all():
        return None
    cells, settled = spelling.cell_by_cell(decimal)
    if not settled.all() or (values := plain_numbers(cells)) is None:
        return None
    if decimal is None:
        first = int(min(~point, ~comma, key=np.count_nonzero).argmax())
        warn(
            f"Column {name!r} has both decimal points and decimal commas. Each cell was read its "
            f"own way, such as {unpadded(spelling.cells)[first].as_py()!r} in line {lines[first]} "
            f"as {values[first]:.12g}. decimal=',' confirms that.",
            arguments=["decimal="],
        )
    return values


def _numbers_or_words(
    name: str, spelling: Spelling, mark: str, words: pa.ChunkedArray, lines: Indices
) -> _Typed:
    cells, fits = spelling.standard(mark), spelling.fits[mark]
    if fits.all():
        values = plain_numbers(cells)
        return _text(spelling.cells) if values is None else values
    cells = pc.if_else(pa.array(fits), cells, spelling.cell_by_cell(None)[0])
    if (marked := detection_marks(spelling.cells)) is not None:
        warn_of_limits(name, spelling.cells, marked, lines)
        return _text(cells)
    present = len(cells) - cells.null_count
    worded = (~matches(spelling.cells, NEARLY)).sum() > (1 - _MOSTLY) * present
    if holds_classes(spelling.cells) or (
        worded and not has_words_among_measurements(spelling.cells)
    ):
        return _text(words)
    if (stray := ~(spelling.fits["."] | spelling.fits[","])).any():
        _warn_of_strays(name, "numbers", spelling.cells, stray, lines)
        return _text(cells)
    first = int(spelling.cell_by_cell(None)[1].argmin())
    warn(
        f"Column {name!r} has both decimal points and decimal commas, so it is text: "
        f"{spelling.cells[first].as_py()!r} in line {lines[first]} may have decimals or a mark "
        "between thousands. Use one mark in all its cells, or name the decimal one, as in "
        "decimal=','.",
        arguments=["decimal="],
    )
    return _text(spelling.cells)


def _dates_or_words(
    name: str, present: pa.ChunkedArray, words: pa.ChunkedArray, lines: Indices, options: Options
) -> pd.Series:
    if _mostly(present, is_date):
        dates = as_dates(present, name, options.dayfirst)
        stray = dates.isna().to_numpy() & present.is_valid().to_numpy()
        if not stray.any():
            return dates
        _warn_of_strays(name, "dates", present, stray, lines)
    elif _mostly(words, lambda cell: cell.lower() in _TRUTHS):
        lower = pc.utf8_lower(words)
        if set(pc.unique(lower).drop_null().to_pylist()) <= _TRUTHS:
            truths = pc.equal(lower, "true").to_pandas()
            return truths.astype("boolean") if words.null_count else truths
    return _text(words)


def _warn_of_strays(
    name: str, kind: str, cells: pa.ChunkedArray, stray: Mask, lines: Indices
) -> None:
    first = int(stray.argmax())
    cell, more = cells[first].as_py(), f" and {stray.sum() - 1:,} more" * int(stray.sum() > 1)
    warn(
        f"Column {name!r} seems to hold {kind}, but has {listing([cell[:40]])} in line "
        f"{lines[first]}{more}, so it is text. Correct that. If it marks a missing value, say "
        f"missing={cell[:40]!r}; if the column holds labels, text={name!r}.",
        arguments=["missing=", "text="],
    )


def _warn_of_twins(name: str, labels: pd.Series, lines: Indices) -> None:
    """Point out a label that occurs once, and differs from a commoner one by a slip of typing."""
    usual: dict[str, tuple[str, int]] = {}
    for label, count in labels.value_counts().items():
        key = unicodedata.normalize("NFKC", label).casefold().rstrip(".").replace(" ", "")
        other, often = usual.setdefault(key, (label, count))
        if count == 1 < often:
            line = lines[(labels == label).to_numpy().argmax()]
            warn(
                f"Column {name!r} has {label!r} in line {line} and {other!r} elsewhere, which "
                f"count as two levels. Correct that, or confirm it with text={name!r}.",
                arguments=["text="],
            )
            return


def _text(cells: pa.ChunkedArray) -> pd.Series:
    cells = unpadded(cells)
    if pc.any(pc.starts_with(cells, "'")).as_py():
        cells = pc.replace_substring_regex(cells, GUARD, r"\1")
    if pc.all(pc.string_is_ascii(cells)).as_py() is False:
        distinct = pc.unique(cells)
        composed = [cell and unicodedata.normalize("NFC", cell) for cell in distinct.to_pylist()]
        cells = pa.array(composed, cells.type).take(pc.index_in(cells, distinct))
    return cells.to_pandas()
