"""What goes to standard error: each warning once, and one line for bad input."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from spatreg.errors import FitWarning, InputError

_FLAGS = (
    "bands|coords|covariance|crs|decimal|distance|encoding|footer|header|k|layer|level|method|"
    "n_splits|neighbors|nugget|radius|random|response|se|sep|sheet|solver|target|text|weighting"
)
#: The library's messages name its arguments. These put the command's options in their place.
_REWORDED = {
    r"\bdayfirst=True": "--day-first",
    r"\bdayfirst=False": "--month-first",
    r"\bfill=True": "--fill",
    r"\bresponse_transform=": "--transform ",
    r"\bmissing=(?!'drop')": "--missing ",
    r"\bcoords=\('([^']*)', '([^']*)'\)": r"--coords \1,\2",
    r"\bbands=\[\.\.\.\], or pass a dict from names to files": "--bands, or give --at NAME=FILE",
    rf"(?<![\w(`]|(?<=,) )({_FLAGS})=(?=[.,]( |$))": r"--\1",
    rf"(?<![\w(`])(?<!, )({_FLAGS})=": r"--\1 ",
    r"(--)?\bn_splits\b": "--n-splits",
    r"\b(coords|text|by|weights) names\b": r"--\1 names",
    r"\b([Pp]ass) a GeoDataFrame": r"\1 a file with geometry",
    r"\bas a GeoDataFrame": "as a file with geometry",
    r"\bwith coords\b": "with --coords",
    r"\bGLSElasticNet\b(?=,)": "the model gls-net",
    r"set them to NaN\b.*": "leave them empty. A column of labels goes in --factors.",
    r"\bbut X has\b": "but the grid has",
    r"^\w+ requires y .* give a formula": "Give a formula",
    r"\bgive the model coords\b": "give --coords",
    r"^n_jobs \(or minus n_jobs\)": "--jobs, or minus --jobs,",
}
_PRINTED = "spatreg.warnings"
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class Program(click.Group):
    """A group of commands that end in a result or in one plain line."""

    def invoke(self, ctx: click.Context) -> Any:
        """Run a subcommand."""
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            with _plain_warnings(ctx.meta.setdefault(_PRINTED, {})):
                return super().invoke(ctx)
        except click.exceptions.NoArgsIsHelpError:
            raise
        except click.UsageError as error:
            raise click.UsageError(_one_line(error.format_message())) from error
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            if ctx.params["traceback"]:
                raise
            raise click.ClickException(_explained(error)) from error


def tell(message: str) -> None:
    """Say something that is no part of the result."""
    click.echo(_one_line(message), err=True)


def with_printed_warnings(messages: list[str]) -> list[str]:
    """Return the warnings that this run has printed, and these others in the same wording."""
    printed = click.get_current_context().meta.get(_PRINTED, {})
    return list(dict.fromkeys([*printed, *map(_reworded, messages)]))


def printable(text: str) -> str:
    """Spell out the characters that would steer a terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def _one_line(message: Any) -> str:
    return printable(" ".join(str(message).split()))


def _reworded(message: Any) -> str:
    text = _one_line(message)
    for pattern, option in _REWORDED.items():
        text = re.sub(pattern, option, text)
    return text


def _explained(error: Exception) -> str:
    if isinstance(error, InputError | ImportError | OSError):
        return _reworded(error)
    if isinstance(error, MemoryError):
        return "The job does not fit in memory. Use fewer rows or predictors, or --solver vecchia."
    return (
        f"Unexpected {type(error).__name__}: {_one_line(error)} (To see where it arose, start the "
        "command with 'spatreg --traceback'.)"
    )


@contextmanager
def _plain_warnings(seen: dict[str, None]) -> Iterator[None]:
    def show(message: Any, *_: Any, **__: Any) -> None:
        if (text := _reworded(message)) not in seen:
            seen[text] = None
            tell(f"Warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = show
        yield
