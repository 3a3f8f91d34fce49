"""How much spatial pattern a model's predictors explain, in its own field and beyond it."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from spatreg._types import Columns, Crs, Indices, Table, Vector
from spatreg.diagnostics.moran import moran_test
from spatreg.errors import InputError
from spatreg.evaluation.folds import CVFolds
from spatreg.evaluation.inputs import CVData, SpatialContext, fitted_model
from spatreg.evaluation.predict import hold_out
from spatreg.models.base import Model, predictive_of
from spatreg.parallel import WarningLog
from spatreg.solvers.factor import PredictOptions
from spatreg.splits.resolve import Scheme


def residual_moran(
    model: BaseEstimator,
    data: Table,
    *,
    cv: Scheme | None = None,
    test: "Table | None" = None,
    coords: Columns = None,
    crs: Crs = None,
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

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.OLS("log(zinc) ~ sqrt(dist)", coords=("x", "y"))
    >>> sr.residual_moran(model, soil, cv="block").round(2)
                     marginal  conditional
    training             0.13         0.07
    cross-validated      0.13         0.08
    """
    log, label, context = WarningLog(), type(model).__name__, SpatialContext(coords, crs)
    read = partial(CVData, {label: model}, y=None, context=context, schemes=[cv])
    inputs = log.run(partial(read, data))
    unfitted = inputs.models[label]
    options = PredictOptions(trend=unfitted.has("predict_trend"), measured=True)
    fitted = fitted_model(log.run(unfitted.fit))
    table = {"training": _of_fit(fitted, inputs, options)}
    if cv is not None:
        folds = log.run(partial(CVFolds, inputs, cv))
        held = hold_out(unfitted, folds, options, log, label, n_jobs=n_jobs)
        if isinstance(held, Exception):
            raise held
        means = pd.Series(held.prediction).groupby(held.rows).mean().dropna()
        table["cross-validated"] = _excesses(inputs, means.index.to_numpy(), means.to_numpy())
    if test is not None:
        table["test"] = _of_fit(fitted, log.run(partial(read, test)), options)
    return pd.DataFrame.from_dict(table, orient="index", columns=["marginal", "conditional"])


def _of_fit(fitted: Model, inputs: CVData, options: PredictOptions) -> tuple[float, float]:
    predicted = predictive_of(fitted, inputs.table, options).prediction
    return _excesses(inputs, np.arange(len(predicted)), predicted)


def _excesses(inputs: CVData, rows: Indices, predicted: Vector) -> tuple[float, float]:
    if inputs.locator is None:
        raise InputError(
            "Moran's I needs locations. Pass coords, as in coords=('x', 'y').", arguments=["coords"]
        )
    points, observed = inputs.locator.points(inputs.table)[rows], inputs.observed[rows]
    fields, space = next(iter(inputs.models.values())).fields(), inputs.locator.space
    groups = None if fields is None else pd.factorize(fields)[0][rows]
    test = partial(moran_test, points=points, space=space, groups=groups, standardize=False)
    return test(observed).excess, test(observed - predicted, center=False).excess
