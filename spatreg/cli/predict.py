"""``spatreg predict``: a map with its errors, and totals."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import spatreg as sr
from spatreg.cli import options
from spatreg.cli._types import Given
from spatreg.cli.console import tell
from spatreg.cli.models import build_models, model_name
from spatreg.cli.options import LIST, option
from spatreg.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

    from spatreg.data.files.reader import Reading
    from spatreg.data.schema import Schema
    from spatreg.models.base import Model

_Rasters = list[Path] | dict[str, Path]
_EXAMPLES = """\b
Examples:
  spatreg predict soil.csv --formula "log(zinc) ~ sqrt(dist)" --coords x,y \\
      --at grid.csv --out map.csv
  spatreg predict plots.gpkg --formula "volume ~ height + cover" \\
      --at height.tif --at cover=canopy.tif --out map.tif --total
  spatreg predict plots.csv --formula "volume ~ height" --coords x,y \\
      --at stands.csv --total --weights area --by district
  spatreg predict zinc.spatreg --at grid.csv --out map.csv
"""
_totals: dict[str, Any] = {"section": "Totals"}


@click.command(cls=options.Command, epilog=_EXAMPLES, no_args_is_help=True)
@options.data('Such as "log(zinc) ~ sqrt(dist) + soil". It is needed unless FILE is a saved model.')
@option(
    "--at",
    required=True,
    multiple=True,
    metavar="GRID",
    help="Where to predict: a table with the predictors and coordinates, or a GeoTIFF whose bands "
    "are named after the predictors. Repeat it for one raster a predictor, as NAME.tif or "
    "NAME=FILE.",
)
@options.out("Write the map as {forms}; as .gpkg, .geojson or .shp; or from a raster, as .tif.")
@options.model
@option("--bands", metavar="NAMES", **LIST, help="The predictors in the raster's bands, in order.")
@option("--trust", is_flag=True, help="Let a saved model or a pickle run code as it is opened.")
@options.level
@option(
    "--kind",
    type=click.Choice(["observation", "mean"]),
    default="observation",
    help="Intervals for a new observation (the default), or for the noise-free surface.",
)
@options.seed_and_format
@options.running
@option("--total", "--totals", is_flag=True, help="Print the sum over GRID.", **_totals)
@option("--mean", is_flag=True, help="Print the mean over GRID.", **_totals)
@option("--by", "domain", metavar="COLUMN", help="One for each of its levels.", **_totals)
@option("--weights", metavar="COLUMN|AREA", help="Each unit's area, or one for all.", **_totals)
@option(
    "--include-sample",
    is_flag=True,
    help="The rows of FILE are units too, and are not in GRID.",
    **_totals,
)
@options.model_settings("--field-by")
@options.reading
def predict(**given: Any) -> None:
    """Fit one model to FILE, and predict a map or a total.

    FILE may be a model from spatreg fit --save instead, which is used as it is.

    The map has the columns of GRID, and prediction, se, lower and upper. It goes to standard output
    unless --out or a total is asked for.
    """
    import pandas as pd

    from spatreg.cli import inputs, outputs, saved

    sources, out = dict(map(_source, given["at"])), given["out"]
    inputs.check_outputs([out], [given["file"], *sources.values()])
    to_raster = out is not None and out.lower().endswith((".tif", ".tiff"))
    inputs.check_forms([None if to_raster else out])
    stats = _stats(given)
    if loaded := saved.is_meant(given):
        model, data, settings = saved.opened(given)
        given |= settings
        _check_totals(model, type(model).__name__, stats)
    else:
        model, data = _model(given, stats), inputs.read_data(given).table
    places, raster = _places(sources, data, given, to_raster)
    grid = places.table if places else None
    if loaded and places:
        grid = saved.located(places.table, model, given)
    schema = (model if loaded else model.fit(data))._schema
    if raster is not None and (stats or not to_raster):
        grid = _cells(raster, schema, given)
    totals = _sums(model, grid, stats, given, schema.responses) if stats else None
    if to_raster:
        running = {"n_jobs": given["jobs"], "progress": outputs.wants_progress(given)}
        how = {"bands": given["bands"] or None, "kind": given["kind"], **running}
        sr.predict_raster(model, raster, out, given["level"], **how)
        tell(f"Wrote the bands prediction, se, lower and upper to {out}")
        shown = pd.DataFrame({"file": [out]})
    elif out or not stats:
        predicted = model.predict_interval(grid, given["level"], given["kind"])
        _warn_of_gaps(predicted)
        shown = outputs.beside(outputs.handed_back(places, given) if places else grid, predicted)
        if out:
            outputs.save(shown, out, given, schema.locator.space.crs if schema.locator else None)
            ranges = outputs.flat(predicted).agg(["min", "mean", "max"])
            shown = outputs.labelled(ranges, "statistic")
    outputs.show(given["format"], shown if totals is None else totals)


def _source(word: str) -> tuple[str, str]:
    """Return the predictor that a raster holds, and its path."""
    name, _, path = word.partition("=")
    return (name, path) if path and not os.path.exists(word) else (word, word)


def _stats(given: Given) -> list[str]:
    stats = [stat for stat in ("total", "mean") if given[stat]]
    implied = given["domain"] or given["weights"] or given["include_sample"]
    return stats or ["total"] * bool(implied)


def _model(given: Given, stats: list[str]) -> "Model":
    if given["formula"] is None:
        raise click.UsageError("Missing option '--formula' / '-f'. Only a saved model needs none.")
    name = model_name(given["model"])
    if name == "knn" and given["se"] is None and (given["domain"] or given["weights"]):
        given = {**given} | {"se": "geo"}
    model = build_models([name], given)[name]
    _check_totals(model, name, stats)
    return model


def _check_totals(model: "Model", name: str, stats: list[str]) -> None:
    if stats and not hasattr(model, "predict_total"):
        raise InputError(f"The model {name} gives no totals. Use slm, kriging, knn, gam or ols.")


def _places(
    sources: dict[str, str], data: "pd.DataFrame", given: Given, to_raster: bool
) -> "tuple[Reading | None, _Rasters | None]":
    """Return the table to predict and None, or None and the rasters."""
    from spatreg.cli.inputs import read_places

    read = {name: read_places(path, data, given) for name, path in sources.items()}
    files = {name: each for name, each in read.items() if isinstance(each, Path)}
    if len(files) == len(read):
        if given["domain"]:
            raise InputError("--by needs a table as --at, with the column that names the domains.")
        if all(name == path for name, path in sources.items()):
            return None, list(files.values())
        return None, {(f.stem if n == sources[n] else n): f for n, f in files.items()}
    if len(read) > 1:
        raise InputError("--at takes one table, or one or more GeoTIFFs.")
    if to_raster or given["bands"]:
        raise InputError("A .tif and --bands need a raster as --at. From a table, write a .gpkg.")
    return next(each for each in read.values() if not isinstance(each, Path)), None


def _cells(raster: _Rasters, schema: "Schema", given: Given) -> "pd.DataFrame":
    """Return the valid cells of rasters as a table."""
    import pandas as pd

    from spatreg.data.rasters import Stack

    with ExitStack() as exits:
        stack = Stack(raster, given["bands"] or None, schema, exits)
        return pd.concat([stack.read(window)[1] for window in stack.windows()])


def _sums(
    model: Any, grid: "pd.DataFrame", stats: list[str], given: Given, names: list[str]
) -> "pd.DataFrame":
    import pandas as pd

    from spatreg.cli.outputs import labelled

    if transformed := [name for name in names if name.startswith(("log(", "log1", "sqrt("))]:
        warn(
            f"This sums {transformed[0]}. For a sum in the response's own units, take the "
            "function out of the formula and give it as --transform."
        )
    weights, area = given["weights"], 1.0
    if weights is not None and weights not in grid and pd.to_numeric(weights, "coerce") > 0:
        area, weights = float(weights), None
    parts = []
    for stat in stats:
        sums = model.predict_total(
            grid,
            stat,
            weights,
            given["domain"],
            given["include_sample"],
            given["level"],
            given["seed"],
        )
        parts.append(labelled(sums * (area if stat == "total" else 1), "stat"))
        if given["domain"]:
            parts[-1].insert(1, "stat", stat, allow_duplicates=True)
    return pd.concat(parts, ignore_index=True)


def _warn_of_gaps(predicted: "pd.DataFrame") -> None:
    from spatreg.data.columns import named_rows

    if (gaps := predicted.isna().all(axis=1).to_numpy()).any():
        where = named_rows(predicted.index, gaps)
        warn(f"There is no prediction for {where} of the grid, for lack of a value there.")
