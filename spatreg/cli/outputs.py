"""Results on standard output and in files."""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import click
import pandas as pd

from spatreg._types import Crs
from spatreg.cli._types import Given
from spatreg.cli.console import printable, tell
from spatreg.cli.spelling import as_written
from spatreg.data.files.reader import Reading
from spatreg.data.files.writer import VECTOR, csv_text, json_text, write_table
from spatreg.data.locations import geometry_of
from spatreg.data.output import whole_file
from spatreg.errors import counted, warn
from spatreg.plots import _lettering

_FORMATS = {"p": "{:.2g}", "t": "{:.2f}", "z": "{:.2f}", "F": "{:.2f}", "df_resid": "{:.1f}"}


def show(form: str, table: pd.DataFrame, text: str | None = None, content: object = None) -> None:
    """Print a table in the form asked for. `text` and `content` replace it as table and JSON."""
    if form == "table":
        click.echo(printable(laid_out(table) if text is None else text))
    elif form == "csv":
        click.echo(csv_text(table).encode(), nl=False)
    else:
        click.echo(json_text(table if content is None else content))


def laid_out(table: pd.DataFrame) -> str:
    """Return a table for a terminal, with labels to the left and numbers to the right.

    Examples
    --------
    >>> import pandas as pd
    >>> print(laid_out(pd.DataFrame({"term": ["dist", "elev"], "p": [0.01234, None]})))
    term      p
    dist  0.012
    elev      -
    """
    columns = []
    for name, values in table.items():
        spell = _speller(str(name), values)
        cells = [str(name), *("-" if pd.isna(v) else spell(v).replace("\n", " ") for v in values)]
        width, side = max(map(len, cells)), ">" if values.dtype.kind in "fiu" else "<"
        columns.append([f"{cell:{side}{width}}" for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def aligned(facts: Mapping[str, str]) -> str:
    """Return a line for each fact, with the values below each other."""
    margin = max(map(len, facts)) + 2
    return "\n".join(f"{name + ':':<{margin}}{fact}" for name, fact in facts.items())


def save(table: pd.DataFrame, path: str, given: Given, crs: Crs = None) -> None:
    """Write a table, with points from its coordinates if the form needs them, and say so."""
    coords = given["coords"]
    located = geometry_of(table) is not None
    if Path(path).suffix.lower() in VECTOR and not located and len(coords) > 1:  # noqa: SIM102
        if set(coords) <= set(table.columns):
            import geopandas

            points = geopandas.points_from_xy(*(table[name].astype(float) for name in coords))
            table = geopandas.GeoDataFrame(table, geometry=points, crs=crs or given["crs"])
            if table.crs is None:
                warn(f"{path} has no reference system. Declare that of the coordinates with --crs.")
    write_table(table, path)
    tell(f"Wrote {counted(len(table), 'row')} to {path}")


def draw(plot: Callable[..., object], path: str, what: str, panels: int = 1) -> None:
    """Save what ``plot(ax=...)`` draws on so many axes, and say so."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.2 * panels, 4) if panels > 1 else (6, 4.6), layout="constrained")
    plot(ax=figure.subplots(1, panels))
    form = Path(path).suffix.lower()[1:]
    if form != "svg" and (letters := _lettering.unset_letters(figure)):
        warn(f"The font of a .{form} cannot set {letters[:8]!r}. Name a .svg file to keep them.")
    with whole_file(path) as draft:
        _lettering.save(figure, draft, form, 130)
    tell(f"Drew {what} in {path}")


def handed_back(source: Reading, given: Given) -> pd.DataFrame:
    """Return the user's table for the file of --out, or else for standard output."""
    form = Path(given["out"]).suffix.lower()[1:] if given["out"] else given["format"]
    return as_written(source, delimited=form in ("csv", "tsv"))


def beside(table: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Return the user's columns followed by results for the same rows."""
    results = flat(results)
    for name in results.columns.intersection(table.columns):
        other = f"{name}_input"
        while other in table.columns:
            other += "_"
        warn(f"The input has a column {name!r} already. In the output it is named {other!r}.")
        table = table.rename(columns={name: other})
    return table.assign(**dict(results.items()))


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """Join two levels of column names, as several responses give."""
    if table.columns.nlevels == 1:
        return table
    return table.set_axis(["_".join(parts) for parts in table.columns], axis=1)


def labelled(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return a table with its index as the first columns, under `name` if it has none."""
    names = [each or name for each in table.index.names]
    names = [f"{each}_level" if each in table.columns else each for each in names]
    return flat(table).rename_axis(names).reset_index()


def wants_progress(given: Given) -> bool:
    """Tell whether to draw progress bars."""
    return sys.stderr.isatty() if given["progress"] is None else given["progress"]


def _speller(name: str, values: pd.Series) -> Callable[..., str]:
    if values.dtype.kind != "f":
        return str
    return _FORMATS[name].format if name in _FORMATS else _number


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.5g}"
