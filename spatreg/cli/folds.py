"""``spatreg folds``: a fold for each row, for use in any other tool."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from spatreg.cli import options
from spatreg.cli._types import Given
from spatreg.cli.console import tell
from spatreg.cli.schemes import build_schemes
from spatreg.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from spatreg._types import Indices
    from spatreg.splits.base import Folds

_EXAMPLES = """\b
Examples:
  spatreg folds soil.csv --coords x,y --cv knndm --target grid.csv --out folds.csv
  spatreg folds plots.gpkg --cv block --block-size 2000 --n-splits 5 --out folds.gpkg
"""


@click.command(cls=options.Command, epilog=_EXAMPLES, no_args_is_help=True)
@options.data("Give no fold to rows that this formula cannot use, as compare does.")
@options.out("Write the rows as {forms}, or as .gpkg, .geojson or .shp.")
@options.seed_and_format
@options.design
@options.reading
def folds(**given: Any) -> None:
    """Give each row of FILE a fold, for use in any other tool.

    The result is FILE, row for row, with the column fold: the fold that tests the row, from 0, or
    empty if the row has no location. Under nndm or --radius, the column excluded_from lists the
    folds that must not train on the row either. With --out, the sizes of the folds are printed.
    """
    from spatreg.cli import inputs, outputs
    from spatreg.splits.resolve import make_folds, resolve_cv

    inputs.check_outputs([given["out"]], [given["file"], given["target"]])
    inputs.check_forms([given["out"]])
    source = inputs.read_data(given)
    data = source.table
    usable = data.iloc[_usable(data, given)]
    scheme, *others = build_schemes(usable, given).values()
    if others:
        raise InputError("folds takes one kind of folds. Run it once for each name in --cv.")
    target = inputs.read_target(data, given)
    coords = tuple(given["coords"]) or None
    made = make_folds(resolve_cv(scheme, coords=coords, crs=given["crs"], target=target), usable)
    for note in made.notes:
        tell(note)
    labels, sizes = _tables(made, usable.index)
    rows = outputs.beside(outputs.handed_back(source, given), labels.reindex(data.index))
    if given["out"]:
        outputs.save(rows, given["out"], given)
    outputs.show(given["format"], sizes if given["out"] else rows)


def _usable(data: pd.DataFrame, given: Given) -> Indices:
    """Return the positions of the rows that have a location and all that the formula reads."""
    import numpy as np

    from spatreg.data.frame import ColumnSpec
    from spatreg.data.locations import geometry_of
    from spatreg.data.schema import Schema, complete_positions

    coords, formula = tuple(given["coords"]) or None, given["formula"] or "~ 1"
    columns = ColumnSpec(
        located=bool(coords) or geometry_of(data) is not None,
        several_responses=True,
        random_terms=True,
        offset="own",
    )
    schema = Schema(data, formula, coords, given["crs"], columns, "folds")
    gaps = schema.incomplete(data)
    if formula.partition("~")[0].strip():
        values, names = schema.observe(data, None)
        absent = np.isnan(values.T).reshape(-1, len(data))
        gaps |= {name: rows for name, rows in zip(names, absent, strict=True) if rows.any()}
    return complete_positions(data.index, gaps)


def _tables(made: Folds, index: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each row's part in the folds, and the size of each fold."""
    import numpy as np
    import pandas as pd

    tested, sizes = np.full(len(index), np.nan), []
    excluded: dict[int, list[str]] = {}
    for fold, (train, test) in enumerate(made):
        tested[test] = fold
        unused = np.delete(np.arange(len(index)), np.concatenate([train, test]))
        for row in unused.tolist():
            excluded.setdefault(row, []).append(str(fold))
        sizes.append((fold, len(test), len(train), len(unused)))
    labels = pd.DataFrame({"fold": pd.array(tested, "Int64")}, index)
    if excluded:
        labels["excluded_from"] = ["|".join(excluded.get(row, ())) for row in range(len(index))]
    return labels, pd.DataFrame(sizes, columns=["fold", "test", "train", "excluded"])
