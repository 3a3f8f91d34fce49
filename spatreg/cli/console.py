"""What goes to standard error: each warning once, and one line for bad input."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from spatreg.errors import FitWarning, InputError


class Program(click.Group):
    """A group of commands that end in a result or in one plain line."""

    def invoke(self, ctx: click.Context) -> Any:
        """Run a subcommand."""
        try:
            with _plain_warnings():
                return super().invoke(ctx)
        except InputError as error:
            raise click.ClickException(" ".join(str(error).split())) from error


def tell(message: str) -> None:
    """Say something that is no part of the result."""
    click.echo(message, err=True)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    seen: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if (text := " ".join(str(message).split())) not in seen:
            seen.add(text)
            tell(f"Warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = show
        yield
