"""The difference estimator with any model, fitted without the plots that correct it.

Given the plots that a model is fitted to, the others are a random sample of the remaining units.
Their errors therefore estimate its bias, whatever the model. The folds take turns in that role.
"""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from spatreg._types import Indices, Mask, Seed, Vector
from spatreg.data.columns import column, level_codes
from spatreg.data.frame import ModelFrame
from spatreg.data.schema import Schema
from spatreg.distances import row_blocks
from spatreg.errors import InputError
from spatreg.estimators.survey.design import Survey
from spatreg.estimators.survey.regression import Estimate, difference
from spatreg.evaluation.adapter import SklearnAdapter, model_of
from spatreg.models.base import in_parts, schema_of
from spatreg.parallel import WarningLog, map_folds

_FOLDS = 10
_CHUNK_CELLS = 1 << 22


def chunks(schema: Schema, table: pd.DataFrame) -> Iterator[slice]:
    """Yield as many rows at a time as have a matrix of predictors of modest size."""
    return row_blocks(len(table), len(schema.design.names) + 1, _CHUNK_CELLS)


def is_foreign(model: BaseEstimator) -> bool:
    """Tell whether a regressor takes a matrix of predictors, and no formula."""
    return isinstance(model_of(model), SklearnAdapter)


def assisted(
    survey: Survey,
    model: BaseEstimator,
    schema: Schema,
    frame: ModelFrame,
    population: pd.DataFrame,
    random_state: Seed,
    n_jobs: int | None,
) -> Estimate:
    """Return the estimate for the plots of `frame`, which `schema` has read for the model."""
    strata, size = survey.strata.plots, len(frame)
    # The rows' own order sets the folds, so that the order of the table does not.
    blocks = [frame.y, *frame.x.T, *(v for b in frame.sites.blocks.values() for v in b.T)]
    order = np.random.default_rng(random_state).permutation(np.lexsort(blocks))
    first = np.unique(strata[order], return_index=True)[1]
    order = order[np.argsort(first[strata[order]], kind="stable")]
    turns = np.arange(size) % min(_FOLDS, size)
    trains = [order[turns != turn] for turn in np.unique(turns)]
    outcomes = map_folds(partial(_fold, survey, model, schema, frame, population), trains, n_jobs)
    known, residuals = np.zeros(len(survey.domains.labels)), np.empty(size)
    for turn, outcome in enumerate(outcomes):
        if outcome.error is not None:
            raise outcome.error
        sums, errors = outcome.value
        known += (sums + survey.domains.summing(survey.domains.plots) @ errors) / len(trains)
        residuals[order[turns == turn]] = errors[order[turns == turn]]
    raised = [outcome.warnings[0] for outcome in outcomes if outcome.warnings]
    if 2 * len(raised) > len(trains):
        WarningLog().note(raised[0], "In the assisting model: ")
    # A plot counts for itself in `known`, and its error for the other units that it stands for.
    return difference(survey, known, residuals, survey.weights - 1)


def _fold(
    survey: Survey,
    model: BaseEstimator,
    schema: Schema,
    frame: ModelFrame,
    population: pd.DataFrame,
    train: Indices,
) -> tuple[Vector, Vector]:
    """Fit to some plots. Return the predictions' sum in each domain, and every plot's error."""
    foreign, y = is_foreign(model), frame.y[train]

    def features(table: pd.DataFrame) -> pd.DataFrame:
        if not foreign:
            return table
        names = pd.Index([re.sub(r"[\[\]<]", "_", name) for name in schema.design.names])
        return pd.DataFrame(schema.read(table).x, columns=names if names.is_unique else None)

    def predict(table: pd.DataFrame) -> Vector:
        values = np.full(len(table), y.mean())
        if fitted is not None and (rows := _with_known_levels(fitted, table)).any():
            values[rows] = np.ravel(fitted.predict(features(table[rows])))
        if not np.isfinite(values).all():
            raise InputError(
                f"{type(model).__name__} gives no finite prediction for some units, and a total "
                "needs all. Check their predictors, or use another model."
            )
        return values

    # Plots that all agree, as when none holds a rare species, leave nothing to fit.
    fitted = clone(model).fit(features(schema.training.iloc[train]), y) if np.ptp(y) else None
    sums = np.zeros(len(survey.domains.labels))
    with in_parts():
        for rows in chunks(schema, population):
            summing = survey.domains.summing(survey.domains.units[rows])
            sums += summing @ predict(population.iloc[rows])
        return sums, frame.y - predict(schema.training)


def _with_known_levels(fitted: BaseEstimator, table: pd.DataFrame) -> Mask:
    """Find the rows that a model can predict: a fold may lack a rare level of a factor."""
    rows = np.ones(len(table), dtype=bool)
    if not is_foreign(fitted):
        design = schema_of(getattr(fitted, "best_estimator_", fitted)).design
        for name, levels in design.levels.items():
            rows &= level_codes(column(table, name), levels) >= 0
    return rows
