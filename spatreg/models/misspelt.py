"""Levels of a factor that are probably one name, spelt in two ways."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

from spatreg.errors import warn

_JOINT = re.compile(r"(?<=[^\W\d])[\s\-_.'’]+(?=\w)|(?<=\w)[\s\-_.'’]+(?=[^\W\d])|\.$")
_ZEROS = re.compile(r"(?<![\d.,])0+(?=\d)")


def warn_of_spellings(factor: Hashable, levels: Iterable[Hashable]) -> None:
    """Warn of names that differ only in case, leading zeros, or the spaces and dashes in them.

    Signs between digits count, as in 1-11 and 11-1. So does the case of a code such as Aa.
    """
    spellings: dict[str, list[str]] = {}
    for level in dict.fromkeys(level for level in levels if isinstance(level, str)):
        key = _ZEROS.sub("", _JOINT.sub("", unicodedata.normalize("NFKC", level).strip()))
        is_code = key.isalpha() and len(set(key.casefold())) <= (len(key) + 1) // 2 and len(key) < 7
        spellings.setdefault(key if is_code else key.casefold(), []).append(level)
    if twins := [" and ".join(map(repr, names)) for names in spellings.values() if names[1:]]:
        more = f"; and {len(twins) - 6} more" * (len(twins) > 6)
        warn(
            f"{factor!r} has names that are spelt almost alike, and each is analysed as a level "
            f"of its own: {'; '.join(twins[:6])}{more}. If they mean the same, spell them the same."
        )
