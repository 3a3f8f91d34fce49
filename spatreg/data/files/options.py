"""What a user may say about a file, where the file itself does not tell."""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from spatreg.errors import InputError, check_choice, check_count

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass
class Options:
    """The checked arguments of `read_table`."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    footer: int | None = None
    names: Sequence[str] = ()
    fill: bool = False
    missing: Sequence[str] = ()
    text: Sequence[str] = ()
    dayfirst: bool | None = None
    sheet: str | int | list[str | int] | None = None
    layer: str | int | None = None
    #: Like `text`, for a second table that need not have these columns.
    text_if_present: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.sep is not None:
            self.sep = _SEPARATORS.get(str(self.sep), str(self.sep))
            if len(self.sep) != 1 or not self.sep.isascii() or self.sep in '"\r\n\0':
                raise InputError(
                    f"sep={self.sep!r} must be one character, 'tab' or 'space'.", arguments=["sep="]
                )
        check_choice("decimal", self.decimal, (None, ".", ","))
        if self.dayfirst not in (None, True, False):
            raise InputError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        check_count("header", self.header or 0, 0)
        check_count("footer", self.footer or 0, 0)
        self.names, self.missing, self.text = map(words, (self.names, self.missing, self.text))
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"encoding={self.encoding!r} is not known. Give one such as 'cp1252' or 'utf-16'.",
                arguments=["encoding="],
            ) from error


def chosen(asked: str | int | None, names: list[str], tables: list[str], option: str) -> str:
    """Return the sheet or layer asked for by name or number, or else the only one with a table."""
    shown = ", ".join(map(repr, names[:12]))
    if asked is None:
        if len(tables) > 1:
            stack = " If each holds a part of one table, such as a site, say sheet='all'."
            raise InputError(
                f"There are several {option}s: {shown}. Name one, as in {option}={tables[0]!r}."
                + stack * (option == "sheet"),
                arguments=[f"{option}="],
            )
        if not names:
            raise InputError(f"There is no {option}.")
        return (tables or names)[0]
    for name in sorted(names, key=lambda name: name != asked):
        if isinstance(asked, str) and name.strip().casefold() == asked.strip().casefold():
            return name
    if isinstance(asked, numbers.Integral | str) and str(asked).isdecimal():  # noqa: SIM102
        if 1 <= int(asked) <= len(names):
            return names[int(asked) - 1]
    raise InputError(f"There is no {option} {asked!r}. Choose from {shown}, or count from 1.")


def words(given: object) -> list[str]:
    """Return no value, one or several as a list of text."""
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [str(word).strip() for word in several if word is not None]
