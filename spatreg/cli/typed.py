"""Command lines for the user to paste into a shell."""

import re
import shlex
from collections.abc import Collection, Iterable

import click
from click.core import ParameterSource


def line(*words: str) -> str:
    """Return a call of the command, with quotes where a shell needs them.

    Examples
    --------
    >>> print(line("fit", "my plots.csv", "--formula", "`dry mass` ~ age"))
    spatreg fit "my plots.csv" --formula '`dry mass` ~ age'
    """
    return " ".join(["spatreg", *map(_quoted, words)])


def joined(names: Iterable[str]) -> str:
    """Return the value of an option that takes a list. Backticks keep a name's commas in it."""
    return ",".join(f"`{name}`" if "," in name else name for name in names)


def typed_options(only: Collection[str] | None = None) -> list[str]:
    """Return the options that this run was given, or those of them that have these names."""
    context, words = click.get_current_context(), list[str]()
    for option in context.command.params:
        name = str(option.name)
        if not isinstance(option, click.Option) or (only is not None and name not in only):
            continue
        typed = context.get_parameter_source(name) is ParameterSource.COMMANDLINE
        if typed or (name == "seed" and context.params[name]):
            words += _words(option, context.params[name])
    return words


def _words(option: click.Option, value: object) -> Iterable[str]:
    flag = option.opts[0]
    if option.is_flag:
        return [flag] if value else option.secondary_opts[:1]
    if isinstance(value, tuple):
        return [word for each in value for word in (flag, str(each))]
    if isinstance(value, dict):
        return [word for name, each in value.items() for word in (flag, f"{name}={each}")]
    return [flag, joined(value) if isinstance(value, list) else str(value)]


def _quoted(word: str) -> str:
    """Prefer double quotes, which Windows reads too."""
    safe = shlex.quote(word)
    return safe if safe == word or re.search(r'["$`\\!]', word) else f'"{word}"'
