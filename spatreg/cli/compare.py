"""``spatreg compare``: rank models by cross-validation."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

import spatreg as sr
from spatreg.cli import options
from spatreg.cli.console import tell, with_printed_warnings
from spatreg.cli.models import MODELS, build_models
from spatreg.cli.options import LIST, option
from spatreg.cli.schemes import build_schemes

if TYPE_CHECKING:
    import pandas as pd

    from spatreg.evaluation.validation import CrossValidation

_EXAMPLES = """\b
Examples:
  spatreg compare soil.csv --formula "log(zinc) ~ sqrt(dist)" --coords x,y \\
      --models ols,slm,kriging,knn,forest --cv knndm --target grid.csv \\
      --report report.html
  spatreg compare trial.xlsx --formula "yield ~ variety" --coords x,y \\
      --models ols,slm,gam --cv random,block --format csv
  spatreg compare plots.csv --formula "present ~ cover" --coords x,y \\
      --models slm,glmm --family binomial
  spatreg compare traps.csv --formula "beetles ~ spruce + offset(log(days))" \\
      --coords x,y --family poisson,negative_binomial --target grid.csv
"""


@click.command(cls=options.Command, epilog=_EXAMPLES, no_args_is_help=True)
@options.data()
@option(
    "--models",
    "--model",
    "-m",
    metavar="NAMES",
    default=["ols,slm,kriging,knn"],
    **LIST,
    help=f"From {', '.join(MODELS)}.  [default: ols,slm,kriging,knn, or what takes the formula]",
)
@option("--report", metavar="PATH", help="Write a page of HTML to hand to a colleague.")
@options.out("Write the ranking as {forms}.")
@option("--predictions", metavar="PATH", help="Write every held-out prediction.")
@options.level
@option(
    "--refit/--no-refit",
    default=True,
    help="--no-refit estimates each covariance once, which is much faster.",
)
@option("--trend", is_flag=True, help="Score the predictors alone, as for a new area.")
@option(
    "--weighting",
    "--weights",
    "weights",
    metavar="COLUMN|target",
    help="Weight the rows in the scores: by a column, or by their share of --target.",
)
@options.seed_and_format
@options.running
@options.design
@options.model_settings("--by", "--field-by")
@options.reading
def compare(**given: Any) -> None:
    """Rank models by their error on held-out rows of FILE.

    FILE is CSV, Excel, Parquet, GeoPackage, GeoJSON or a shapefile. Give the places of your map as
    --target, and the errors are those to expect on that map. For counts, --family takes several
    names with commas between them.
    """
    from spatreg.cli import inputs, outputs

    tables = [given["out"], given["predictions"]]
    inputs.check_outputs([given["report"], *tables], [given["file"], given["target"]])
    inputs.check_forms(tables)
    models, data = _models(given), inputs.read_data(given).table
    schemes = build_schemes(data, given)
    result = sr.compare(
        models,
        data,
        cv=schemes if len(schemes) > 1 else next(iter(schemes.values())),
        coords=tuple(given["coords"]) or None,
        crs=given["crs"],
        target=inputs.read_target(data, given),
        level=given["level"],
        refit=given["refit"],
        method="predict_trend" if given["trend"] else "predict",
        weighting=given["weights"],
        n_jobs=given["jobs"],
        progress=outputs.wants_progress(given),
    )
    ranking = outputs.labelled(result.table, "model")
    if given["out"]:
        outputs.save(ranking, given["out"], given)
    by_scheme = result.results if len(schemes) > 1 else dict.fromkeys(schemes, result.results)
    if given["predictions"]:
        outputs.save(_held_out(by_scheme, data, given["coords"]), given["predictions"], given)
    if given["report"]:
        result.warnings[:] = with_printed_warnings(result.warnings)
        result.to_html(given["report"])
        tell(f"Wrote the report to {given['report']}")
    if given["format"] != "table":
        results = (each for named in by_scheme.values() for each in named.values())
        for note in dict.fromkeys(note for each in results for note in each.notes):
            tell(note)
    outputs.show(given["format"], ranking, text=str(result))
    if given["format"] == "table":
        for line in result._legend:
            tell(line)


def _models(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the models by name, with a glmm for each of several families."""
    from sklearn.base import clone

    families = [word.strip("_") for word in (given["family"] or "").split(",")]
    models = build_models(_model_names(given), given)
    if len(families) > 1:
        glmm = models.pop("glmm")
        models |= {name: clone(glmm).set_params(family=name) for name in families if name}
    return models


def _model_names(given: Mapping[str, Any]) -> list[str]:
    """Return the models that were named, or else the usual ones that can take the formula."""
    from spatreg.data.special_terms import kinds_in

    named = (
        click.get_current_context().get_parameter_source("models") is not ParameterSource.DEFAULT
    )
    kinds = set() if named else kinds_in(given["formula"])
    added = ["glmm"] * (not named and any(given[name] for name in ("family", "link", "trials")))
    if added and "offset" in kinds:  # The other models would add it, where the glmm multiplies.
        return added
    if kinds - {"offset"}:
        return ["gls", "slm", *added]
    return [name for name in given["models"] if not (kinds and name == "knn")] + added


def _held_out(
    by_scheme: Mapping[Any, Mapping[Hashable, CrossValidation]],
    data: pd.DataFrame,
    coords: list[str],
) -> pd.DataFrame:
    """Return all predictions in one table, each with its line in the file and its coordinates."""
    import pandas as pd

    from spatreg.cli.outputs import beside

    parts = []
    for scheme, results in by_scheme.items():
        for name, result in results.items():
            rows = data.iloc[result.predictions["row"]]
            keys = pd.DataFrame({"design": scheme, "model": name, "line": rows.index})
            scores = keys.join(result.predictions.drop(columns="row"))
            parts.append(beside(pd.DataFrame(rows[coords]).reset_index(drop=True), scores))
    return pd.concat(parts, ignore_index=True)
