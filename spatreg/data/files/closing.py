"""The rows under a table that sum it up: totals, means, and the statistics of a trial."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spatreg._types import Array, Mask
from spatreg.data.files.cells import REMARK, Cells, equal
from spatreg.data.files.numbers import Spelling, is_number
from spatreg.errors import listing, warn

_OF = (
    r"(grand|sub|overall|general|trial|test|site|location|experiment(al)?|nursery|entry|checks?"
    r"|column|weighted)"
)
_LEVEL = r"(at |@ ?)?(p|alpha|α)? ?[=<≤]? ?(0?[.,]\d+|\d+ ?%)"
_BRACKET = r"( ?[(\[].*[)\]])?"
_TOTAL = re.compile(
    rf"({_OF}[ -]?)?(totals?|totale|totaal|sum|summe|suma|gesamt|means?|average|avg|mittelwert"
    rf"|promedio|gemiddelde)( of (all |the )?({_OF}|entries|varieties|plots))?{_BRACKET}"
)
#: These labels are never the name of a variety or a treatment.
_STATISTIC = re.compile(
    rf"((fisher's |tukey's |average |avg )?(lsd|hsd)|sed|sem ?±?)[ _]?({_LEVEL})?{_BRACKET}"
    rf"|(cd|gd|dms|ppds|msd)[ _]?\(?{_LEVEL}\)?|cv,? ?(%|\( ?% ?\))|% ?cv"
    rf"|(st(d|andard)?[ _]?(dev(iation)?|err(or)?)|coeff?(icient)? of variation){_BRACKET}"
    r"|[pf][ -](value|test|prob|ratio)|(pr?|prob) ?> ?f|r[ -]squared?|heritability"
)
#: These may be, so they count only together with others. Each has the value that it stands for.
_DOUBTFUL: dict[str, Callable[[Array], float]] = {
    "min(imum)?": np.min,
    "max(imum)?": np.max,
    "moyenne|m[eé]dia|mittel": np.mean,
    "median": np.median,
    "sd|std": lambda values: values.std(ddof=1),
    "se": lambda values: values.std(ddof=1) / np.sqrt(len(values)),
    "cv": lambda values: 100 * values.std(ddof=1) / values.mean(),
    "var(iance)?": lambda values: values.var(ddof=1),
    "range": np.ptp,
    "n|count": len,
}
_ANY_DOUBTFUL = re.compile(rf"({'|'.join(_DOUBTFUL)}|r[2²]|h[2²]|df|mse|rmse|[fp]){_BRACKET}")
_SUMMARY = ("total", "statistic", "doubtful")
_DEPTH = 25


class _Line(NamedTuple):
    """One of the last rows. Its kind is total, statistic, doubtful, note or data."""

    position: int
    column: int
    label: str
    kind: str


def closing_rows(cells: Cells) -> range:
    """Return the rows at the end that are no observations, and warn of all but plain remarks."""
    end = _remarks(cells)
    lines = [_line(cells, position) for position in range(max(end - _DEPTH, 1), end)]
    if (
        1 < end <= _DEPTH
        and _line(cells, 0).kind in _SUMMARY
        and all(x.kind != "data" for x in lines)
    ):
        return range(end, len(cells.lines))  # A table of statistics has nothing to sum up.
    block = _block(cells, lines)
    above = lines[: len(lines) - len(block)]
    if block:
        end, several = block[0].position, len(block) > 1
        numbers = listing((cells.lines[line.position] for line in block), _DEPTH)
        warn(
            f"Left out line{'s' * several} {numbers}, labelled "
            f"{listing((line.label[:40] for line in block), _DEPTH)}. To keep "
            f"{'them' if several else 'it'}, say footer=0.",
            arguments=["footer="],
        )
    _warn_of_kept_totals(cells, above)
    if above:
        _warn_of_bare_sum(cells, next((x for x in above[::-1] if x.kind != "note"), above[-1]))
    return range(end, len(cells.lines))


def _remarks(cells: Cells) -> int:
    """Return where the lone texts at the end begin: those after a gap, or marked as remarks."""
    start = size = len(cells.lines)
    for position in range(size - 1, max(size - 50, 0), -1):
        first, *others = cells.row(position)
        if not others or any(others) or is_number(first):
            break
        gap = cells.lines[position] > cells.lines[position - 1] + 1
        if first.startswith(REMARK) or (gap and " " in first):
            start = position
    return start


def _line(cells: Cells, position: int) -> _Line:
    row = cells.row(position)
    column, label = next(((i, cell) for i, cell in enumerate(row) if cell), (0, ""))
    kinds = {"total": _TOTAL, "statistic": _STATISTIC, "doubtful": _ANY_DOUBTFUL}
    kind = next((name for name, words in kinds.items() if words.fullmatch(_key(label))), "data")
    if not any(is_number(cell.rstrip(" %")) for cell in row):
        kind = "note"
    elif kind == "data":
        column, label = next(((i, c) for i, c in enumerate(row) if c and not is_number(c)), (0, ""))
    return _Line(position, column, label, kind)


def _key(label: str) -> str:
    return re.sub(r"\.(?!\d)", "", label[:80].lower()).rstrip(":*†‡ ")


def _block(cells: Cells, lines: list[_Line]) -> list[_Line]:
    """Return the longest run of last rows that starts with a summary and holds no data."""
    for start, first in enumerate(lines):
        if first.kind not in _SUMMARY:
            continue
        block = lines[start:]
        kinds = [line.kind for line in block]
        known = sum(kind in _SUMMARY for kind in kinds)
        # Among a trial's statistics, a few unknown labels are statistics too.
        strangers = kinds.count("data")
        if strangers and (strangers >= known or not _among_statistics(block)):
            continue
        if any(
            _same(cells, line).sum() > 1 for line in block if line.kind != "note" and line.label
        ):
            continue
        if first.kind != "doubtful" or (known > 1 and _is_as_labelled(cells, first)):
            return block
    return []


def _among_statistics(block: list[_Line]) -> bool:
    """Tell whether no unknown row lies between a subtotal and a total."""
    kinds = [line.kind for line in block]
    below = kinds[kinds.index("data") :]
    return "total" not in below and ("statistic" in kinds or "doubtful" in kinds)


def _same(cells: Cells, line: _Line) -> Mask:
    return equal(cells.columns[line.column], line.label)


def _is_as_labelled(cells: Cells, line: _Line) -> bool:
    """Tell whether a row labelled Max, say, holds the maxima of the rows above."""
    for words, statistic in _DOUBTFUL.items():
        if re.fullmatch(f"({words}){_BRACKET}", _key(line.label)):
            return _agreement(cells, line.position, statistic) > 0.5
    return False


def _agreement(cells: Cells, position: int, statistic: Callable[[Array], float]) -> float:
    """Return the share of a row's numbers that are this statistic of their column, as rounded."""
    agrees = []
    for column, cell in zip(cells.columns, cells.row(position), strict=False):
        if not is_number(cell):
            continue
        spelling = Spelling.of(pc.utf8_trim_whitespace(column[: position + 1]))
        mark = spelling.better_mark() or ("," if "," in cell else ".")
        if not spelling.fits[mark][-1]:
            continue
        plain = spelling.standard(mark).filter(pa.array(spelling.fits[mark])).drop_null()
        values = pc.cast(plain, pa.float64()).to_numpy()
        if np.count_nonzero(values[:-1]) > 1:
            decimals = min(len(plain[-1].as_py().partition(".")[2]), 12)
            with np.errstate(all="ignore"):
                error = abs(statistic(values[:-1]) - values[-1])
            agrees.append(bool(error < 0.501 * 10.0**-decimals + 1e-9 * abs(values[-1])))
    return sum(agrees) / max(len(agrees), 1)


def _warn_of_kept_totals(cells: Cells, lines: list[_Line]) -> None:
    """Point out a total among the data: one of several that end the table, or one that adds up."""
    for line in [line for line in lines if _TOTAL.fullmatch(_key(line.label))][-1:]:
        same = _same(cells, line)
        below = [other for other in lines if other.position > line.position]
        closes = all(x.kind != "data" and not _key(x.label).startswith("m") for x in below)
        if (line.kind == "total" and same.sum() > 1 and closes) or any(
            _agreement(cells, max(int(same.argmax()), 1), statistic) > 0.5
            for statistic in (np.sum, np.mean)
        ):
            numbers = listing(cells.lines[same])
            subject = f"Lines {numbers} are" if same.sum() > 1 else f"Line {numbers} is"
            warn(
                f"{subject} labelled {line.label!r} and read as data. Delete what sums up other "
                "rows; footer=0 confirms that nothing does.",
                arguments=["footer="],
            )


def _warn_of_bare_sum(cells: Cells, line: _Line) -> None:
    row, before = cells.row(line.position), cells.row(line.position - 1)
    if not all(is_number(cell) for cell in row if cell):
        return
    lacking = [bool(old) and not new for old, new in zip(before, row, strict=True)]
    unlabelled = lacking[0] or any(
        lacks and not is_number(old) for lacks, old in zip(lacking, before, strict=True)
    )
    share = _agreement(cells, line.position, np.sum) if unlabelled else 0
    if share == 1 or (share and lacking[0]):
        warn(
            f"Line {cells.lines[line.position]} has no label and holds the sum of the rows above, "
            f"but was read as data. Say footer={len(cells.lines) - line.position} to leave it "
            "out, or footer=0 to confirm it.",
            arguments=["footer="],
        )
