"""The options that subcommands share, and a help page that lists them in sections."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import click

from spatreg.cli.models import MODELS
from spatreg.cli.schemes import SCHEMES

Decorator = Callable[[Callable[..., None]], Callable[..., None]]
#: An item of a list. A comma within backticks or brackets belongs to a name.
_ITEM = re.compile(r"(?:`[^`]*`|\([^()]*\)|[^,])+")


class Option(click.Option):
    """An option that belongs to a section of the help page."""

    def __init__(self, names: Sequence[str], section: str = "Options", **settings: Any) -> None:
        super().__init__(names, **settings)
        self.section = section


class Command(click.Command):
    """A command whose help page has sections."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the options by section."""
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def _split(ctx: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> list[str]:
    parts = (part.strip() for value in values for part in _ITEM.findall(value))
    return [part[1:-1] if re.fullmatch("`[^`]+`", part) else part for part in parts if part]


def _constants(
    ctx: click.Context, parameter: click.Parameter, words: tuple[str, ...]
) -> dict[str, float]:
    pairs = [word.rpartition("=") for word in words]
    with suppress(ValueError):
        if all(name.strip() and math.isfinite(float(value)) for name, _, value in pairs):
            return {name.strip(): float(value) for name, _, value in pairs}
    raise click.BadParameter("Write a name and a number, as in area=1.")


def _word(ctx: click.Context, parameter: click.Parameter, word: str | None) -> str | None:
    return word and "_".join(word.lower().replace("-", " ").split())


def _seed(ctx: click.Context, parameter: click.Parameter, seed: int) -> int:
    return click.IntRange(0, 2**32 - 1).convert(seed, parameter, ctx)


def _all(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., None]) -> Callable[..., None]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


option = partial(click.option, cls=Option)
#: For an option that takes several words, with commas between them or by being repeated.
LIST: dict[str, Any] = {"multiple": True, "callback": _split}
_model = partial(option, section="Model")
_folds = partial(option, section="Folds")
_reader = partial(option, section="Reading FILE, where it is ambiguous")

seed_and_format = _all(
    option(
        "--format",
        type=click.Choice(["table", "csv", "json"], case_sensitive=False),
        default="table",
        help="The form of standard output.  [default: table]",
    ),
    option(
        "--seed",
        type=int,
        callback=_seed,
        metavar="N",
        default=0,
        help="Seeds all that is random.  [default: 0]",
    ),
)
level = option(
    "--level", type=float, default=0.95, show_default=True, metavar="P", help="Of the intervals."
)
running = _all(
    option("--jobs", "--n-jobs", "-j", type=int, metavar="N", help="Processes; -1 for all cores."),
    option("--progress/--no-progress", default=None, help="[default: only in a terminal]"),
)
model = option(
    "--model",
    "-m",
    default="slm",
    show_default=True,
    metavar="NAME",
    help=f"One of {', '.join(MODELS)}.",
)


def data(formula_help: str | None = None) -> Decorator:
    """Return the file, its formula and its locations. With a help text, the formula is optional."""
    usual = (
        'Such as "log(zinc) ~ sqrt(dist) + soil". It is code: take it only from those you trust.'
    )
    return _all(
        click.argument("file"),
        option("--formula", "-f", required=formula_help is None, help=formula_help or usual),
        option("--coords", metavar="X,Y", **LIST, help="The coordinates, if FILE has no geometry."),
        option(
            "--crs",
            help="Their reference system. With EPSG:4326 they are longitude,latitude, and lengths "
            "are in km.",
        ),
        option(
            "--factors",
            "--text",
            "text",
            metavar="COLUMNS",
            **LIST,
            help="Columns of labels, even if they look like numbers or dates.",
        ),
    )


def out(what: str) -> Decorator:
    """Return the option for a file of results."""
    forms = ".csv, .tsv, .xlsx, .parquet or .json"
    return option("--out", "-o", metavar="PATH", help=what.format(forms=forms))


def totals(unit: str) -> Decorator:
    """Return the options for the errors of totals. `unit` says what a plot's area is given in."""
    return _all(
        option(
            "--plot-area",
            type=float,
            metavar="AREA",
            help=f"What one plot measures, so that noise averages out over larger areas. {unit}",
            section="Totals",
        ),
        option(
            "--limits",
            type=click.Choice(["robust", "model"]),
            default="robust",
            help="Fit a total's limits to held-out errors (the default), or trust the model.",
            section="Totals",
        ),
    )


rasters = _all(
    option("--bands", metavar="NAMES", **LIST, help="The predictors in the bands, in order."),
    option(
        "--constant",
        "constants",
        metavar="NAME=NUMBER",
        multiple=True,
        callback=_constants,
        help="A predictor that is the same wherever you predict, such as area=1 for an offset.",
    ),
    option(
        "--radius",
        "plot_radius",
        type=float,
        metavar="LENGTH",
        help="Read the raster as its mean in this circle around each plot, and not in one cell.",
    ),
)


def model_settings(*by: str, weights: bool = False) -> Decorator:
    """Return the models' own options.

    `by` spells the one for independent fields, and `weights` tells whether --weights is free.
    """
    return _all(
        _model(
            "--covariance",
            help="exponential, spherical, gaussian, matern, cubic, cauchy, wave, auto or none. "
            'Also "ar1(col) * ar1(row)", "matern(smoothness=1.5)" or "exponential(anisotropic)".',
        ),
        _model(
            "--nugget",
            metavar="VARIANCE|auto",
            help="Hold the nugget fixed, or estimate it.  [default: auto; for glmm, 0]",
        ),
        _model(
            "--family",
            metavar="NAME",
            callback=_word,
            help="glmm: poisson, negative_binomial, binomial, gamma, beta or tweedie.  [default: "
            "poisson]",
        ),
        _model(
            "--link",
            metavar="NAME",
            callback=_word,
            help="glmm: such as probit or cloglog.  [default: log; for shares, logit]",
        ),
        _model("--trials", metavar="COLUMN", help="glmm: the totals of a binomial's successes."),
        _model("--random", metavar="COLUMNS", **LIST, help="Factors with random effects."),
        _model(*by, "by", metavar="COLUMN", help="An independent field for each of its levels."),
        _model(
            "--transform",
            "--response-transform",
            "response_transform",
            type=click.Choice(["log", "log1p", "sqrt"]),
            help="slm: fit on this scale, and answer in the response's units.",
        ),
        _model(
            *["--weights"] * weights,
            "--precision-weights",
            "precision",
            metavar="COLUMN",
            help="How many measurements each row of FILE is the mean of.",
        ),
        _model("--error-variance", metavar="COLUMN", help="Each row's known error variance."),
        _model(
            "--variance",
            metavar="FUNCTION",
            help='Unequal variances: "power(COLUMN)", "power(fitted)", "power(COLUMN, 0.5)" or '
            '"level(COLUMN)".',
        ),
        _model(
            "--method",
            type=click.Choice(["reml", "ml", "bayes"]),
            help="[default: reml; for glmm, ml]",
        ),
        _model("--solver", type=click.Choice(["auto", "exact", "vecchia"]), help="[default: auto]"),
        _model("--neighbors", type=int, metavar="N", help="For Vecchia, or for local kriging."),
        _model("--k", "-k", metavar="N|auto", help="knn: the number of donors.  [default: 5]"),
        _model(
            "--distance",
            metavar="NAME",
            help="knn: normalized, raw, mahalanobis, msn, gnn, forest or auto.",
        ),
        _model("--se", type=click.Choice(["loo", "itervar", "geo"]), help="knn: its errors."),
        _model("--smooth", metavar="COLUMNS", **LIST, help="additive: covariates with a spline."),
    )


design = _all(
    _folds(
        "--cv",
        metavar="NAME",
        **LIST,
        help=f"{', '.join(SCHEMES)}, or a column of FILE that holds folds.  [default: knndm with "
        "a target, else block]",
    ),
    _folds(
        "--target",
        metavar="PATH",
        help="Where the map will be made: points, polygons or a GeoTIFF.",
    ),
    _folds("--n-splits", "--folds", type=int, metavar="N", help="[default: 10; for block, 5]"),
    _folds("--block-size", type=float, metavar="WIDTH", help="block: square blocks this wide."),
    _folds("--location", metavar="COLUMN", help="lolo: what names each row's location."),
    _folds(
        "--radius",
        metavar="LENGTH|match",
        help="A dead zone: train on no row this near to a test row.",
    ),
)

reading = _all(
    _reader("--sheet", metavar="NAME", help="Of a workbook. A,B or all joins several."),
    _reader("--layer", metavar="NAME", help="Of a GeoPackage."),
    _reader("--sep", "--delimiter", metavar="CHAR", help="One character, tab or space."),
    _reader("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    _reader("--encoding", metavar="NAME", help="Such as cp1250."),
    _reader("--header", type=int, metavar="LINE", help="The line of names, from 1; 0 for none."),
    _reader("--footer", type=int, metavar="N", help="Rows to leave out at the end."),
    _reader("--fill", is_flag=True, help="Short lines end in missing values."),
    _reader("--missing", "--na", metavar="MARK", multiple=True, help="Also missing, as -9999."),
    _reader("--day-first/--month-first", "dayfirst", default=None, help="In 03/06/1987."),
)
