"""The marks that a laboratory writes for a value beyond its limit of detection."""

import re
from collections.abc import Collection, Mapping
from itertools import pairwise

from spatreg.data.numbered import are_numbered

_LIMIT = r"(?:l\.?o\.?[dqr]|m?d\.?l|m?r\.?l|p?q\.?l|l\.?[dq]|llo[dq])\.?"
_VALUE = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?"
_MARK = re.compile(
    rf"(?:[<>]=?|[≤≥]) ?(?:{_VALUE}|{_LIMIT}(?: ?\({_VALUE}\))?)"
    rf"|(?:n[./]? ?d\.?|b\.?d\.?l\.?|b\.?l\.?[dq]\.?|bql|lo[dq])(?: ?[(<]<? ?{_VALUE}\)?)?"
    rf"|no[nt][- ]?detect(?:ed|s|able)?|below (?:{_LIMIT}|detection(?: limit)?)",
    re.IGNORECASE,
)
_NUMBER = re.compile(rf"[-+]?{_VALUE}", re.IGNORECASE)
_BOUND = re.compile(r"(?:[<>]=?|[≤≥]) ?(\d+)")
_SPAN = re.compile(r"\d+ ?(?:\+|[-–] ?\d+)")
#: Up to so many distinct numbers may be classes, such as ages or doses.
_CLASSES = 10


def is_detection_mark(text: str) -> bool:
    """Tell whether a cell says only that a value lies beyond a limit, as ``ND`` or ``<0.5`` do."""
    return _MARK.fullmatch(text.strip()) is not None


def are_classes(counts: Mapping[str, int]) -> bool:
    """Tell whether labels, each with its count, are a scale with open ends, as <1, 1, 2, 3+ is.

    Its numbers are few, whole and repeated. They are evenly spaced, or start and stop at the
    bounds, or stand beside a class such as 3+ or 5-9.
    """
    cells = [cell.strip() for cell in counts]
    marks = [_BOUND.fullmatch(cell) for cell in cells if is_detection_mark(cell)]
    numbers = _numbers(cells)
    if (
        not (marks and all(marks))
        or not 0 < len(numbers) <= _CLASSES
        or any(n % 1 for n in numbers)
    ):
        return False
    if any(map(_SPAN.fullmatch, cells)):
        return True
    bounds = {float(mark[1]) for mark in marks if mark}
    regular = bounds <= {numbers[0], numbers[-1]} or _even(sorted({*numbers, *bounds}))
    return regular and sum(counts.values()) >= 2 * len(counts)


def words_among_measurements(distinct: Collection[str]) -> list[str]:
    """Return the few words, such as "trace", of a column whose other cells are many fractions."""
    cells = [cell.strip() for cell in distinct]
    numbers, words = _numbers(cells), [cell for cell in cells if not _NUMBER.fullmatch(cell)]
    measured = len(numbers) > _CLASSES and 2 * sum(n % 1 != 0 for n in numbers) > len(numbers)
    if not measured or len(words) > len(numbers) / 4 or _even(numbers):
        return []
    return [] if are_numbered(set(cells) - set(words)) else words


def _numbers(cells: Collection[str]) -> list[float]:
    return sorted({float(cell.replace(",", ".")) for cell in cells if _NUMBER.fullmatch(cell)})


def _even(numbers: list[float]) -> bool:
    return len({f"{b - a:.6g}" for a, b in pairwise(numbers)}) <= 1
