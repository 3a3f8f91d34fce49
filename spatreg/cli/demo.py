"""``spatreg demo``: the main job on two bundled surveys."""

import textwrap
from pathlib import Path
from typing import Any

import click

import spatreg as sr
from spatreg.data.output import whole_file

_ZINC = "log(zinc) ~ sqrt(dist)"
_BASAL_AREA = "Total_BA ~ HTMEAN + CCMEAN"
_LEVEL = 0.9
_LEGEND = (
    "coverage is the share of held-out values inside their 90% interval. moran_i is Moran's I of "
    "the held-out residuals: near 0 when no spatial pattern is left in them."
)


@click.command()
@click.option(
    "--out",
    metavar="DIR",
    default=".",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the map.  [default: the current one]",
)
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
def demo(out: Path, seed: int) -> None:
    """Compare five models on two bundled surveys, and save a map."""
    out.mkdir(parents=True, exist_ok=True)
    soil, grid, plots = map(sr.datasets.load, ("meuse", "meuse_grid", "moscow"))
    zinc = _ranking(_ZINC, soil, sr.KNNDM(target=grid, random_state=seed))
    _show("Zinc in the soil by the Meuse", _ZINC, soil, zinc)
    forest = _ranking(_BASAL_AREA, plots, sr.BlockKFold(random_state=seed))
    _show("Basal area on Moscow Mountain", _BASAL_AREA, plots, forest)
    click.echo(textwrap.fill(_LEGEND, 90))
    _save_map(soil, grid, path := out / "meuse_map.png")
    click.echo(f"\nSaved the SLM's map of log(zinc) and its standard error to {path.resolve()}")


def _ranking(formula: str, data: Any, cv: Any) -> Any:
    kinds = {"ols": sr.OLS, "gls": sr.GLS, "slm": sr.SLM, "kriging": sr.Kriging, "knn": sr.KNN}
    coords = data.attrs["coords"]
    models = {name: kind(formula, coords=coords) for name, kind in kinds.items()}
    return sr.compare(models, data, coords=coords, cv=cv, level=_LEVEL)


def _show(title: str, formula: str, data: Any, ranking: Any) -> None:
    click.secho(f"{title}: {formula}", bold=True)
    click.echo(f"{textwrap.fill(data.attrs['credit'], 90)}\n\n{ranking}\n")


def _save_map(soil: Any, grid: Any, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 5.5), layout="constrained")
    model = sr.SLM(_ZINC, coords=soil.attrs["coords"]).fit(soil)
    model.plot_prediction(grid, ax=figure.subplots(1, 2))
    with whole_file(path) as draft:
        figure.savefig(draft, dpi=130)
