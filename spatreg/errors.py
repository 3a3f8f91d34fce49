"""The exception, the warning, and the checks that word their messages."""

import contextlib
import difflib
import importlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

__all__ = ["FitWarning", "InputError"]

_PACKAGE = os.path.dirname(__file__) + os.sep
_SAID: ContextVar[set[str] | None] = ContextVar("said", default=None)
#: Each open record, after the warning filters that were in force when it was opened.
_RECORDS: ContextVar[tuple[tuple[object, list["FitWarning"]], ...]] = ContextVar(
    "records", default=()
)


class _Message(Exception):
    """A message that says which of its words are arguments of the library.

    The command spells those as its options. ``"text="`` stands for the word only where ``=``
    follows it, and ``"n_splits"`` for the word anywhere. Text in quotes is never meant. A message
    that quotes another passes on `arguments_of` that one. Pickling keeps them.
    """

    def __init__(self, *args: object, arguments: Iterable[str] = ()) -> None:
        super().__init__(*args)
        self.arguments = tuple(arguments)


class InputError(_Message, ValueError):
    """Input that spatreg cannot use. The message names the cause and the way out.

    Attributes
    ----------
    arguments : tuple of str
        The arguments that the message names, for the command to spell as its options.

    Examples
    --------
    >>> import spatreg as sr
    >>> try:
    ...     sr.RandomKFold(n_splits=1).get_n_splits()
    ... except sr.InputError as error:
    ...     print(error, error.arguments)
    n_splits must be a whole number of at least 2, not 1. ('n_splits',)
    """


class MissingExtraError(InputError, ImportError):
    """An optional package is needed. The message has the command that installs it."""


class FitWarning(_Message, UserWarning):
    """A result was produced, but there is something to know before relying on it.

    Attributes
    ----------
    arguments : tuple of str
        As in `InputError`.

    Examples
    --------
    Two rows of the Meuse survey lack their organic matter.

    >>> import warnings
    >>> import spatreg as sr
    >>> with warnings.catch_warnings(record=True, action="always", category=sr.FitWarning) as seen:
    ...     model = sr.OLS("zinc ~ om").fit(sr.datasets.load("meuse"))
    >>> print(seen[0].message)
    Dropped 2 of 155 rows with a missing value in 'om': rows 41, 42.
    """


def arguments_of(message: object) -> tuple[str, ...]:
    """Return the arguments that an error or a warning names. Another library's names none."""
    return message.arguments if isinstance(message, _Message) else ()


@contextmanager
def once() -> Iterator[None]:
    """Give each warning within only the first time, as when many fits answer one call."""
    token = _SAID.set(set())
    try:
        yield
    finally:
        _SAID.reset(token)


@contextmanager
def recorded() -> Iterator[list[FitWarning]]:
    """Keep a copy of each warning within, whether or not the user has it shown.

    Those that the library catches itself, as from the folds of an inner search, are left out:
    ``catch_warnings`` gives them another list of filters.
    """
    record: list[FitWarning] = []
    token = _RECORDS.set((*_RECORDS.get(), (warnings.filters, record)))
    try:
        yield record
    finally:
        _RECORDS.reset(token)


def warn(message: str, *, arguments: Iterable[str] = ()) -> None:
    """Issue a `FitWarning` that points at the caller's own line."""
    for filters, record in _RECORDS.get():
        if filters is warnings.filters:
            record.append(FitWarning(message, arguments=arguments))
    if (said := _SAID.get()) is not None:
        if message in said:
            return
        said.add(message)
    frame, level = sys._getframe(), 1
    inner = _PACKAGE, contextlib.__file__
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inner):
        frame, level = frame.f_back, level + 1
    warnings.warn(FitWarning(message, arguments=arguments), stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs the package {module}. Install it with: pip install 'spatreg[{extra}]'"
        ) from error


def listing(items: Iterable[object], most: int = 6) -> str:
    """Spell out the first few items and count the others."""
    items = list(items)
    shown = ", ".join(repr(str(i)) if isinstance(i, str) else str(i) for i in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as ``1 row`` or ``2 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the known name nearest to a wrong one."""
    folded = {str(k).casefold(): k for k in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from {listing(folded.values(), 12)}."


def check_choice(argument: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not one of the choices."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise InputError(
            f"{argument}={value!r} is not known. Choose from {listing(choices, 12)}.",
            arguments=[f"{argument}="],
        )


def check_count(argument: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise _not_a(f"whole number of at least {least}", argument, value)


def check_number(
    argument: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    closed: str = "",
) -> None:
    """Refuse anything but a finite number in a range; `closed` has "[" or "]" for allowed ends."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        above = number >= low if "[" in closed else number > low
        below = number <= high if "]" in closed else number < high
        if above and below and math.isfinite(number):
            return
    limits = []
    if low > -math.inf:
        limits.append(f" {'of at least' if '[' in closed else 'above'} {low:g}")
    if high < math.inf:
        limits.append(f" {'at most' if ']' in closed else 'below'} {high:g}")
    raise _not_a(f"finite number{' and'.join(limits)}", argument, value)


def check_level(level: object) -> None:
    """Refuse a confidence level that is not a share."""
    check_number("level (a share, such as 0.9)", level, 0, 1)


def _not_a(kind: str, subject: str, value: object) -> InputError:
    """Word a refusal. The subject is an argument, and perhaps a remark on it."""
    argument = subject.partition(" ")[0].rstrip(",")
    return InputError(f"{subject} must be a {kind}, not {value!r}.", arguments=[argument])
