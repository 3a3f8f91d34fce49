"""The options that subcommands share, and a help page that lists them in sections."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import click

from spatreg.cli.models import MODELS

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
        help="How the results are printed.  [default: table]",
    ),
    option(
        "--seed",
        type=int,
        callback=_seed,
        metavar="N",
        default=0,
        help="Sets the random numbers, so that a run repeats.  [default: 0]",
    ),
)
level = option(
    "--level",
    type=float,
    default=0.95,
    show_default=True,
    metavar="P",
    help="The share of true values that the lower and upper limits should hold.",
)
running = _all(
    option(
        "--jobs",
        "--n-jobs",
        "-j",
        type=int,
        metavar="N",
        help="How many jobs run side by side; -1 for all cores.",
    ),
    option(
        "--progress/--no-progress",
        default=None,
        help="Show progress bars.  [default: only in a terminal]",
    ),
)
model = option(
    "--model",
    "-m",
    default="slm",
    show_default=True,
    metavar="NAME",
    help=f"One of {', '.join(MODELS)}. The spatial linear model, slm, suits most measurements; "
    "glmm is for counts and shares, and ols has no spatial part.",
)


def data(formula_help: str | None = None) -> Decorator:
    """Return the file, its formula and its locations. With a help text, the formula is optional."""
    usual = (
        'The response, a tilde and the predictors, as in "log(zinc) ~ sqrt(dist) + soil". It is '
        "code: take it only from those you trust."
    )
    return _all(
        click.argument("file"),
        option("--formula", "-f", required=formula_help is None, help=formula_help or usual),
        option(
            "--coords",
            metavar="X,Y",
            **LIST,
            help="The columns of the coordinates, east first, unless FILE has its own points or "
            "polygons.",
        ),
        option(
            "--crs",
            help="Their coordinate reference system, such as EPSG:32632. With EPSG:4326 they are "
            "longitude,latitude in degrees, and lengths are in km.",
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


def totals(unit: str, section: str = "Totals") -> Decorator:
    """Return the options for the errors of totals. `unit` says what a plot's area is given in."""
    return _all(
        option(
            "--plot-area",
            type=float,
            metavar="AREA",
            help=f"The area of one plot, so that its noise averages out over larger areas. {unit}",
            section=section,
        ),
        option(
            "--limits",
            type=click.Choice(["robust", "model"]),
            default="robust",
            help="robust widens a total's limits to suit the errors on held-out plots; model "
            "trusts the model.  [default: robust]",
            section=section,
        ),
    )


def raster_options(section: str = "Options") -> Decorator:
    """Return the options that say how to read predictors from rasters."""
    own = partial(option, section=section)
    return _all(
        own("--bands", metavar="NAMES", **LIST, help="Names for the raster's bands, in order."),
        own(
            "--constant",
            "constants",
            metavar="NAME=NUMBER",
            multiple=True,
            callback=_constants,
            help="A predictor that is the same wherever you predict, such as area=1 for an offset.",
        ),
        own(
            "--radius",
            "plot_radius",
            type=float,
            metavar="LENGTH",
            help="Read the raster as its mean in a circle of this radius around each plot.",
        ),
    )


rasters = raster_options()


def model_settings(*by: str, weights: bool = False) -> Decorator:
    """Return the models' own options.

    `by` spells the one for independent fields, and `weights` tells whether --weights is free.
    """
    return _all(
        _model(
            "--covariance",
            help="How the likeness of rows fades with distance: exponential, spherical, gaussian, "
            "matern, cubic, cauchy, wave, auto (the best of several) or none. "
            'Also "ar1(col) * ar1(row)", "matern(smoothness=1.5)" or "exponential(anisotropic)".',
        ),
        _model(
            "--nugget",
            metavar="VARIANCE|auto",
            help="The variance of a row's own error; auto estimates it.  [default: auto; for glmm, "
            "0]",
        ),
        _model(
            "--family",
            metavar="NAME",
            callback=_word,
            help="glmm: the response's distribution. poisson or negative_binomial for counts, "
            "binomial for successes, beta for shares, gamma or tweedie for amounts.  [default: "
            "poisson]",
        ),
        _model(
            "--link",
            metavar="NAME",
            callback=_word,
            help="glmm: the scale on which effects add up, such as probit or cloglog.  [default: "
            "log; for shares, logit]",
        ),
        _model(
            "--trials",
            metavar="COLUMN",
            help="glmm: how many tries the successes of a binomial are out of.",
        ),
        _model(
            "--random",
            metavar="COLUMNS",
            **LIST,
            help="Factors whose levels are a sample of many, such as blocks.",
        ),
        _model(
            *by,
            "by",
            metavar="COLUMN",
            help="A separate spatial pattern for each of its levels, such as each trial site.",
        ),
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
            help='A variance that grows with a column, as "power(COLUMN)", "power(COLUMN, 0.5)" or '
            '"power(fitted)"; or one for each level, as "level(COLUMN)".',
        ),
        _model(
            "--method",
            type=click.Choice(["reml", "ml", "bayes"]),
            help="Estimate by restricted or by plain maximum likelihood, or as a Bayesian does.  "
            "[default: reml; for glmm, ml]",
        ),
        _model(
            "--solver",
            type=click.Choice(["auto", "exact", "vecchia"]),
            help="vecchia is a fast approximation for large data, which auto takes when needed.  "
            "[default: auto]",
        ),
        _model(
            "--neighbors",
            type=int,
            metavar="N",
            help="How many near rows the vecchia solver, or kriging, uses for each row.",
        ),
        _model(
            "--k",
            "-k",
            metavar="N|auto",
            help="knn: how many similar plots each prediction is taken from.  [default: 5]",
        ),
        _model(
            "--distance",
            metavar="NAME",
            help="knn: how similarity is measured: normalized, raw, mahalanobis, msn, gnn, forest "
            "or auto.",
        ),
        _model(
            "--se",
            type=click.Choice(["loo", "itervar", "geo"]),
            help="knn: the standard errors. loo is one size for all, itervar is an iterated "
            "variogram, and geo allows for spatial pattern, as totals by area need.",
        ),
        _model(
            "--smooth",
            metavar="COLUMNS",
            **LIST,
            help="additive: predictors that get a smooth curve.",
        ),
    )


design = _all(
    _folds(
        "--cv",
        metavar="NAME",
        **LIST,
        help="How rows are held out: knndm or nndm (as far from the other rows as the target is), "
        "block (by parts of the map), random, lolo (by location), loo (one at a time), or a column "
        "of FILE that holds folds.  [default: knndm with a target, else block]",
    ),
    _folds(
        "--target",
        metavar="PATH",
        help="Where the map will be made: points, polygons or a GeoTIFF.",
    ),
    _folds(
        "--n-splits",
        "--folds",
        type=int,
        metavar="N",
        help="The number of folds.  [default: 10; for block, 5]",
    ),
    _folds("--block-size", type=float, metavar="WIDTH", help="block: square blocks this wide."),
    _folds("--location", metavar="COLUMN", help="lolo: the column that names each row's location."),
    _folds(
        "--radius",
        metavar="LENGTH|match",
        help="Fit to no row this near to a held-out row; match takes the length from the target.",
    ),
)

reading = _all(
    _reader("--sheet", metavar="NAME", help="The sheet of a workbook. A,B or all joins several."),
    _reader("--layer", metavar="NAME", help="The layer of a GeoPackage."),
    _reader(
        "--sep",
        "--delimiter",
        metavar="CHAR",
        help="What separates the columns: one character, tab or space.",
    ),
    _reader("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    _reader("--encoding", metavar="NAME", help="The text's encoding, such as cp1250."),
    _reader(
        "--header",
        type=int,
        metavar="LINE",
        help="The line with the column names, from 1; 0 for none.",
    ),
    _reader("--footer", type=int, metavar="N", help="Rows to leave out at the end."),
    _reader("--fill", is_flag=True, help="Fill short lines up with missing values."),
    _reader(
        "--missing",
        "--na",
        metavar="MARK",
        multiple=True,
        help="A further mark of a missing value, such as -9999. Repeat it for several.",
    ),
    _reader(
        "--day-first/--month-first",
        "dayfirst",
        default=None,
        help="How to read a date such as 03/06/1987.",
    ),
)
