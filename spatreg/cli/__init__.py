"""The ``spatreg`` command. Each subcommand imports the library only when it runs."""

import click

from spatreg import __version__
from spatreg.cli.console import Program
from spatreg.cli.demo import demo

__all__ = ["main"]


@click.group(cls=Program, commands=[demo])
@click.version_option(__version__, "--version", "-V", prog_name="spatreg")
def main() -> None:
    """Spatial regression and honest model evaluation."""
