"""Totals and means whose errors come from the random choice of the plots alone."""

import re

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import LinearRegression

from spatreg._types import Columns, Matrix, Seed, Table, Vector
from spatreg.data.columns import as_table, named_rows
from spatreg.data.design import INTERCEPT
from spatreg.data.formula import Formula
from spatreg.data.frame import ColumnSpec
from spatreg.data.rasters import names_rasters
from spatreg.data.sampled import repeated_plots
from spatreg.data.schema import Schema
from spatreg.distances import row_blocks
from spatreg.errors import InputError, check_choice, check_level, listing, suggestion, warn
from spatreg.estimators.linear.ols import OLS
from spatreg.estimators.survey.assisted import assisted, chunks, is_foreign
from spatreg.estimators.survey.design import Partition, Survey
from spatreg.estimators.survey.regression import Estimate, expansion, regression
from spatreg.evaluation.adapter import model_of
from spatreg.models.base import schema_of

_CHUNK_CELLS = 1 << 22
#: A power, or a call of anything but ``I``.
_TRANSFORM = re.compile(r"\*\*|\^|\b(?!I\s*\()[\w.]+\s*\(")


def survey_total(
    formula: str,
    sample: Table,
    population: Table,
    *,
    strata: Columns = None,
    by: Columns = None,
    stat: str = "total",
    level: float = 0.95,
    model: BaseEstimator | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Estimate a total or a mean from a simple or stratified random sample.

    The estimate is design-based: it relies on the random choice of the plots, and not on a model's
    being right. A good model only makes the limits narrower.

    Parameters
    ----------
    formula : str
        ``"volume ~ 1"`` expands the plots. Predictors give the regression estimator (GREG).
    sample : DataFrame or GeoDataFrame
        The plots. An incomplete one is dropped with a warning, and the rest stand for its stratum.
    population : DataFrame or GeoDataFrame
        A complete row for each unit, the sampled ones included. It needs no response.
    strata : str or list of str, optional
        Columns of both tables, within whose levels the plots were drawn.
    by : str or list of str, optional
        Columns of both tables with the domains to report on, such as districts.
    stat : {"total", "mean"}
        The mean is the total over the number of units.
    level : float, default 0.95
    model : estimator, optional
        Any model of this library or scikit-learn regressor, in place of the regression. Copies are
        fitted in ten folds, and corrected by their errors on the plots that they have not seen.
        It reads the predictors of its own formula if it has one, and else those of `formula`.
    random_state : int, Generator or None, default 0
        Seeds those folds.
    n_jobs : int, optional
        Folds to fit at once.

    Returns
    -------
    DataFrame
        ``estimate, se, lower, upper``, in one row or one for each domain. A domain with fewer than
        two plots has no standard error or limits.

    Examples
    --------
    >>> import spatreg as sr
    >>> forest = sr.datasets.load("moscow")
    >>> sr.survey_total("Total_BA ~ HTMEAN + CCMEAN", forest[::3], forest).round()
           estimate     se   lower   upper
    total    5830.0  324.0  5180.0  6480.0
    """
    check_choice("stat", stat, ("total", "mean"))
    check_level(level)
    if names_rasters(population):
        raise InputError(
            "population must be a table with a row for each unit, and no file or raster. Read it "
            "first, or use spatreg inventory, which takes a raster."
        )
    sample, population = as_table(sample, "sample"), as_table(population, "population")
    if not 0 < len(sample) <= len(population):
        raise InputError(
            f"The sample has {len(sample):,} rows and the population {len(population):,}. Give the "
            "plots first, and then a row for every unit, the sampled ones included."
        )
    y = _response(formula, sample)
    model, schema = _assistant(formula, model, sample)
    frame = schema.learn(sample, y, "drop")
    sample, population = sample.iloc[frame.positions], _complete(schema, population)
    _warn_of_repeats(sample, population, frame.y)
    survey = Survey(
        Partition.of(strata, sample, population, "strata"),
        Partition.of(by, sample, population, "by"),
    )
    plain = model is None and schema.design.names == [INTERCEPT]
    if plain:
        estimate = expansion(survey, frame.y)
    elif model is None:
        sums = _predictor_sums(survey, schema, population)
        estimate = regression(survey, frame.x, frame.y, sums, schema.design.names)
    else:
        estimate = assisted(survey, model, schema, frame, population, random_state, n_jobs)
    values = _with_limits(survey, estimate, level)
    index = pd.Index([stat]) if by is None else survey.domains.labels
    _blank_thin_domains(survey, values, plain)
    _warn_of_agreement(survey, frame.y, index)
    _warn_of_negative_limits(values[:, 2], frame.y, index)
    if stat == "mean":
        values /= survey.domains.sizes[:, None]
    return pd.DataFrame(values, index, ["estimate", "se", "lower", "upper"])


def _response(text: str, sample: pd.DataFrame) -> Vector:
    formula = Formula(text, sample, ())
    if len(formula.responses) != 1:
        raise InputError(
            f"formula={text!r} must name one response, as in 'volume ~ 1'. Write a sum as I(a + b)."
        )
    (expression,) = formula.responses
    y = formula.response(expression, sample)
    if _TRANSFORM.search(expression) and not np.isin(y[~np.isnan(y)], (0, 1)).all():
        warn(
            f"This sums {formula.label(expression)} itself, and no back-transform turns that into "
            f"the total of {listing(formula.columns_in(expression))}. Name the plain response: the "
            "estimate does not need it to be normal. If this sum is meant, put it in a column."
        )
    return y


def _assistant(
    formula: str, model: BaseEstimator | None, sample: pd.DataFrame
) -> tuple[BaseEstimator | None, Schema]:
    """Return the model to fit in folds, None for least squares, and how it reads the tables."""
    if model is not None and type(model) is LinearRegression and _is_plain(model):
        model = None
    if model is None or is_foreign(model):
        spec = ColumnSpec(for_distance=model is not None)
        schema = Schema(sample, formula, None, None, spec, "survey_total")
        if model is not None and not schema.variables:
            raise InputError(
                f"{type(model).__name__} needs predictors. Name them in the formula, as in "
                "'volume ~ height + cover'."
            )
        return model, schema
    model = clone(model)
    settings = {k: v for k, v in model.get_params().items() if k.split("__")[-1] == "formula"}
    model.set_params(**{key: formula for key, value in settings.items() if value is None})
    for own in filter(None, settings.values()):
        _check_same_response(own, formula, sample)
    schema = schema_of(model_of(model), sample)
    least_squares = type(model) is OLS and getattr(model, "weights", None) is None
    least_squares &= not schema.terms.offset
    return None if least_squares else model, schema


def _check_same_response(own: str, text: str, sample: pd.DataFrame) -> None:
    theirs, ours = (
        [formula.label(response).replace(" ", "") for response in formula.responses]
        for formula in (Formula(own, sample, ()), Formula(text, sample, ()))
    )
    if theirs and theirs != ours:
        raise InputError(
            f"The model predicts {listing(theirs)}, and the total is that of {listing(ours)}. Give "
            "both the same response. SLM can fit on another scale with response_transform=."
        )


def _complete(schema: Schema, population: pd.DataFrame) -> pd.DataFrame:
    table = schema.table(population)
    for name in (name for name in schema.variables if name not in table.columns):
        raise InputError(
            f"The population has no column {name!r}, and a predictor must be known for every "
            f"unit. {suggestion(name, table.columns)}"
        )
    for name, rows in schema.incomplete(table).items():
        raise InputError(
            f"A total needs every unit, but {name!r} is missing in {named_rows(table.index, rows)} "
            "of the population. Fill those in, or leave that predictor out."
        )
    if schema.reads_location():
        schema.warn_if_far(table)
    return table


def _warn_of_repeats(sample: pd.DataFrame, population: pd.DataFrame, y: Vector) -> None:
    if (again := repeated_plots(sample, population, y)).any():
        warn(
            f"The sample repeats an earlier plot in {named_rows(sample.index, again)}, so that "
            "plot counts twice. Drop the copies, as with .drop_duplicates()."
        )


def _predictor_sums(survey: Survey, schema: Schema, population: pd.DataFrame) -> Matrix:
    domains = survey.domains
    sums = np.zeros((len(domains.labels), len(schema.design.names)))
    for rows in chunks(schema, population):
        sums += domains.summing(domains.units[rows]) @ schema.read(population.iloc[rows]).x
    return sums


def _with_limits(survey: Survey, estimate: Estimate, level: float) -> Matrix:
    """Return each domain's estimate, standard error and limits."""
    plots, count = survey.domains.plots, len(estimate.totals)
    variance, df = np.empty((2, count))
    for part in row_blocks(count, len(plots), _CHUNK_CELLS):
        g = (plots[:, None] == np.arange(count)[part]) + estimate.basis @ estimate.shortfall[part].T
        variance[part], df[part] = survey.variance(g * estimate.residuals[:, None])
    most = np.minimum(survey.domains.counts - 1, len(plots) - estimate.basis.shape[1])
    totals, se = estimate.totals, np.sqrt(variance)
    half = stats.t.ppf((1 + level) / 2, np.maximum(np.minimum(df, most), 1)) * se
    return np.column_stack([totals, se, totals - half, totals + half])


def _blank_thin_domains(survey: Survey, values: Matrix, plain: bool) -> None:
    """Take out what the plots of a domain are too few to tell."""
    counts, labels = survey.domains.counts, survey.domains.labels
    empty, single = counts == 0, (counts == 1) & ~survey.enumerated
    values[empty | single, 1:] = np.nan
    way_out = "Merge small domains, or use a model's predict_total."
    if plain:
        values[empty, 0] = np.nan
    if empty.any():
        outcome = "missing" if plain else "the model's alone, with no standard error"
        warn(
            f"There is no plot in the domain {listing(labels[empty])}, so its estimate is "
            f"{outcome}. {way_out}"
        )
    if single.any():
        warn(
            f"There is only one plot in the domain {listing(labels[single])}, so it has no "
            f"standard error. {way_out}"
        )


def _warn_of_agreement(survey: Survey, y: Vector, index: pd.Index) -> None:
    domains = survey.domains
    blank = (domains.summing(domains.plots) @ np.abs(y) == 0) & (domains.counts > 1)
    if (blank := blank & ~survey.enumerated).any():
        where = f" of {listing(index[blank])}" if len(index) > 1 else ""
        warn(
            f"Every plot{where} is zero, so the standard error says nothing of what the other "
            "units may hold. Something rare needs more plots."
        )


def _warn_of_negative_limits(lower: Vector, y: Vector, index: pd.Index) -> None:
    if (y >= 0).all() and (below := lower < 0).any():
        where = f" of {listing(index[below])}" if len(index) > 1 else ""
        warn(
            f"The design-based lower limit{where} is below zero, though no plot is. The plots are "
            "too few or too uneven for limits that lie equally far on both sides. Read it as zero, "
            "and take the upper limit to be too low."
        )


def _is_plain(regression: LinearRegression) -> bool:
    return bool(regression.fit_intercept and not regression.positive)
