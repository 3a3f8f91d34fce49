"""How much spatial pattern a model's predictors explain, in its own field and beyond it."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spatreg._types import Array
from spatreg.diagnostics.moran import moran_test
from spatreg.errors import InputError
from spatreg.evaluation.inputs import CVData
from spatreg.evaluation.predict import WarningLog, hold_out
from spatreg.evaluation.protocol import SpatialContext, forecast_of
from spatreg.models.base import Model, PredictOptions


def residual_moran(
    model: Any,
    data: Any,
    *,
    cv: Any = None,
    test: Any = None,
    coords: Any = None,
    crs: Any = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Set Moran's I of the response beside that of a model's residuals (Hawinkel et al. 2022).

    As in the paper, the weights are unstandardised inverse distances, the residuals are from the
    trend alone and not centred, and each figure is I minus its expectation. A model with no trend
    is judged by its predictions.

    Parameters
    ----------
    model : regressor
        With a formula that names the response. A copy is fitted to `data`.
    data : DataFrame or GeoDataFrame
    cv : splitter or name, optional
        Adds the row ``"cross-validated"``.
    test : DataFrame or GeoDataFrame, optional
        Another field, which adds the row ``"test"``.
    coords, crs, n_jobs : optional
        As for `cross_validate`.

    Returns
    -------
    DataFrame
        The row ``"training"`` and those asked for, with the columns ``marginal`` for the response
        and ``conditional`` for the residuals.
    """
    log, label = WarningLog(), type(model).__name__
    read = partial(CVData, {label: model}, y=None, place=SpatialContext(coords, crs), designs=[cv])
    trial = log.run(partial(read, data))
    candidate = trial.candidates[label]
    request = PredictOptions(trend=candidate.offers("predict_trend"))
    fitted = log.run(candidate.fit)
    table = {"training": _of_fit(fitted, trial, request)}
    if cv is not None:
        plan = log.run(partial(trial.plan, cv))
        held = hold_out(candidate, plan, request, log, label, n_jobs=n_jobs)
        if isinstance(held, Exception):
            raise held
        means = pd.Series(held.prediction).groupby(held.rows).mean().dropna()
        table["cross-validated"] = _excesses(trial, means.index.to_numpy(), means.to_numpy())
    if test is not None:
        table["test"] = _of_fit(fitted, log.run(partial(read, test)), request)
    return pd.DataFrame.from_dict(table, orient="index", columns=["marginal", "conditional"])


def _of_fit(fitted: Model, trial: CVData, request: PredictOptions) -> tuple[float, float]:
    predicted = forecast_of(fitted, trial.table, request).prediction
    return _excesses(trial, np.arange(len(predicted)), predicted)


def _excesses(trial: CVData, rows: Array, predicted: Array) -> tuple[float, float]:
    if trial.locator is None:
        raise InputError("Moran's I needs locations. Pass coords, as in coords=('x', 'y').")
    points, observed = trial.locator.points(trial.table)[rows], trial.observed[rows]
    fields, space = next(iter(trial.candidates.values())).fields(), trial.locator.space
    groups = None if fields is None else pd.factorize(fields)[0][rows]
    test = partial(moran_test, points=points, space=space, groups=groups, standardize=False)
    return test(observed).excess, test(observed - predicted, center=False).excess
