"""Labels such as 1.1 and 1.10, which would be one if they were read as numbers."""

import re
from collections.abc import Iterable

_DECIMAL = re.compile(r"(\d+)[.,](\d*[1-9])0*")
_COUNTED = re.compile(r"\d+(?:[.,]([1-9]\d{0,3}))?")


def would_merge(cells: Iterable[str]) -> bool:
    """Tell whether two of the cells spell one fraction in two ways."""
    found = [match.groups() for cell in set(cells) if (match := _DECIMAL.fullmatch(cell))]
    return len(set(found)) < len(found)


def are_numbered(cells: Iterable[str]) -> bool:
    """Tell whether cells would merge, and count upward after the point as 1.9, 1.10, 1.11 do."""
    distinct = set(cells)
    found = [_COUNTED.fullmatch(cell) for cell in distinct]
    counts = {int(match[1]) for match in found if match and match[1]}
    return all(found) and max(counts, default=0) <= max(30, len(counts)) and would_merge(distinct)
