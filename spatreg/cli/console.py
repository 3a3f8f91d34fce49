"""What goes to standard error: each warning once, and one line for bad input."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from spatreg.cli.wording import with_options
from spatreg.errors import FitWarning, InputError

_PRINTED = "spatreg.warnings"
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class Program(click.Group):
    """A group of commands that end in a result or in one plain line."""

    def invoke(self, ctx: click.Context) -> object:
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
    """Return the warnings that this run has printed, and those of these that it has not."""
    printed = click.get_current_context().meta.get(_PRINTED, {})
    others = (_one_line(message) for message in messages if message not in printed)
    return list(dict.fromkeys([*printed.values(), *others]))


def as_printed(text: str) -> str:
    """Word a text for the command, and any warning in it as this run has printed that."""
    for message, printed in click.get_current_context().meta.get(_PRINTED, {}).items():
        text = text.replace(message, printed)
    return with_options(text)


def printable(text: str) -> str:
    """Spell out the characters that would steer a terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def _one_line(message: object) -> str:
    return printable(" ".join(str(message).split()))


def _explained(error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError):
        return (
            f"This needs the package {error.name}, which is part of a full installation. In the "
            "folder of spatreg's source, run: make install (or: pip install '.[all]')"
        )
    if isinstance(error, InputError | ImportError | OSError):
        return _one_line(with_options(error))
    if isinstance(error, MemoryError):
        return "The job does not fit in memory. Use fewer rows or predictors, or --solver vecchia."
    return (
        f"Unexpected {type(error).__name__}: {_one_line(error)} (To see where it arose, start the "
        "command with 'spatreg --traceback'.)"
    )


@contextmanager
def _plain_warnings(printed: dict[str, str]) -> Iterator[None]:
    """Print each warning once, and keep its line under the library's wording."""

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in printed:
            text = printed[str(message)] = _one_line(with_options(message))
            tell(f"Warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = show
        yield
