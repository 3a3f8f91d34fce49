"""The exception, the warning, and the checks that word their messages."""

import difflib
import importlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any

__all__ = ["FitWarning", "InputError"]

_PACKAGE = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """Input that spatreg cannot use. The message names the cause and the way out."""


class MissingExtraError(InputError, ImportError):
    """An optional package is needed. The message has the command that installs it."""


class FitWarning(UserWarning):
    """A result was produced, but there is something to know before relying on it."""


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def require(module: str, extra: str) -> Any:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs the package {module}. Install it with: pip install 'spatreg[{extra}]'"
        ) from error


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Spell out the first few items and count the others."""
    items = list(items)
    shown = ", ".join(repr(str(i)) if isinstance(i, str) else str(i) for i in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as ``1 row`` or ``2 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Return a sentence that offers the known name nearest to a wrong one."""
    folded = {str(k).casefold(): k for k in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from {listing(folded.values(), 12)}."


def check_choice(argument: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not one of the choices."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise InputError(f"{argument}={value!r} is not known. Choose from {listing(choices, 12)}.")


def check_count(argument: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")


def check_number(
    argument: str,
    value: Any,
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
    raise InputError(f"{argument} must be a finite number{' and'.join(limits)}, not {value!r}.")


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not a share."""
    check_number("level (a share, such as 0.9)", level, 0, 1)
