"""``spatreg demo``: the main job on two bundled surveys."""

from __future__ import annotations

import textwrap
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

import spatreg as sr
from spatreg.cli import options
from spatreg.data.output import whole_file

if TYPE_CHECKING:
    import pandas as pd

    from spatreg.evaluation.comparison import Comparison
    from spatreg.splits.base import Splitter

_ZINC = "log(zinc) ~ sqrt(dist)"
_BASAL_AREA = "Total_BA ~ HTMEAN + CCMEAN"
_LEVEL = 0.9
_WIDTH = 90
_INTRODUCTION = (
    "Five models predict plots that were hidden from them, a group (fold) at a time. They are "
    "ordinary regression (ols), a regression that allows for the likeness of near plots (gls), two "
    "that also predict from those plots (slm, the spatial linear model, and kriging), and the mean "
    "of the most similar plots (knn). For zinc in the soil by the Meuse, the folds are matched to "
    "a map by k-fold nearest-neighbour distance matching (kNNDM). For the basal area of the forest "
    "on Moscow Mountain, they are blocks."
)


@click.command(cls=options.Command)
@options.option(
    "--out",
    "-o",
    metavar="DIR",
    default=".",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the map.  [default: the current one]",
)
@options.seed_and_format
def demo(out: Path, seed: int, format: str) -> None:
    """Compare five models on two bundled surveys, and save a map."""
    import pandas as pd

    out.mkdir(parents=True, exist_ok=True)
    say = partial(click.echo, err=format != "table")
    soil, grid, plots = map(sr.datasets.load, ("meuse", "meuse_grid", "moscow"))
    surveys = {
        "meuse": (_ZINC, soil, sr.KNNDM(target=grid, random_state=seed)),
        "moscow": (_BASAL_AREA, plots, sr.BlockKFold(random_state=seed)),
    }
    tables = {}
    say(f"{textwrap.fill(_INTRODUCTION, _WIDTH)}\n")
    for name, (formula, data, cv) in surveys.items():
        ranking = _ranking(formula, data, cv)
        tables[name] = ranking.table
        say(click.style(f"{name.title()}: {formula}", bold=True))
        say(f"{textwrap.fill(data.attrs['credit'], _WIDTH)}\n\n{ranking}\n")
    say("\n".join(ranking._legend))
    _save_map(soil, grid, path := out / "meuse_map.png")
    say(f"\nSaved the SLM's map of log(zinc) and its standard error to {path.resolve()}")
    if format != "table":
        from spatreg.cli import outputs  # It needs packages that `make demo` does not install.

        outputs.show(format, pd.concat(tables, names=["data"]).reset_index())


def _ranking(formula: str, data: pd.DataFrame, cv: Splitter) -> Comparison:
    kinds = {"ols": sr.OLS, "gls": sr.GLS, "slm": sr.SLM, "kriging": sr.Kriging, "knn": sr.KNN}
    coords = data.attrs["coords"]
    models = {name: kind(formula, coords=coords) for name, kind in kinds.items()}
    return sr.compare(models, data, coords=coords, cv=cv, level=_LEVEL)


def _save_map(soil: pd.DataFrame, grid: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 5.5))
    figure.set_layout_engine("compressed", w_pad=0.15)
    model = sr.SLM(_ZINC, coords=soil.attrs["coords"]).fit(soil)
    model.plot_prediction(grid, ax=figure.subplots(1, 2))
    with whole_file(path) as draft:
        figure.savefig(draft, dpi=130)
