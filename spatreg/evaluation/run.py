"""`cross_validate` and `compare`, which take the steps of cross-validation in turn.

inputs -> folds -> predict -> CrossValidation -> Comparison
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from spatreg._types import Columns, Crs, Table
from spatreg.data.targets import Target
from spatreg.errors import FitWarning, InputError, arguments_of, check_choice, check_level
from spatreg.evaluation.adapter import unwrapped
from spatreg.evaluation.comparison import Comparison
from spatreg.evaluation.folds import CVFolds
from spatreg.evaluation.inputs import CVData, PerRow, SpatialContext
from spatreg.evaluation.predict import hold_out
from spatreg.evaluation.ranking import Ranking
from spatreg.evaluation.report import Arguments
from spatreg.evaluation.validation import CrossValidation, score_names
from spatreg.parallel import WarningLog
from spatreg.solvers.factor import PredictOptions
from spatreg.splits.resolve import Scheme

_Models = Mapping[Hashable, BaseEstimator] | Iterable[BaseEstimator]
_Schemes = Scheme | Mapping[Hashable, Scheme]


def cross_validate(
    model: BaseEstimator,
    data: Table,
    y: PerRow = None,
    *,
    cv: Scheme,
    coords: Columns = None,
    crs: Crs = None,
    target: Target = None,
    level: float = 0.95,
    refit: bool = True,
    method: str = "predict",
    weighting: PerRow = None,
    response: str | None = None,
    groups: PerRow = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> CrossValidation:
    """Score a model on rows that it was not fitted to.

    Parameters
    ----------
    model : regressor
        One of this library's, a search over one, or any of scikit-learn's, which needs `y` and
        takes every other column as a predictor. It is copied, and stays as it is.
    data : DataFrame, GeoDataFrame or array
        Incomplete rows are dropped with one warning.
    y : array-like or str, optional
        The response or its column, if no formula names it.
    cv : splitter, name, int or list of (train, test) positions
        The names are ``"random"``, ``"block"``, ``"loo"``, ``"lolo"``, ``"knndm"`` and ``"nndm"``.
    coords, crs : optional
        For the model and the splitter, where they have none. By default the model's, the
        splitter's or the geometry's.
    target : table of points, polygon or raster, optional
        Where the map will be predicted.
    level : float, default 0.95
        That of the intervals.
    refit : bool, default True
        False estimates the covariance once, from all rows, and gets every fold in closed form.
        Models with no closed form are refitted regardless.
    method : {"predict", "predict_trend"}
        The second scores the fixed part alone, as for a new field.
    weighting : "target", "uniform", array-like or str, optional
        Each row's share of the target; equal weights; or the weights or their column. By default
        rows count equally, but under a scheme that leaves out locations, locations do.
    response : str, optional
        Which to score of a model's several responses.
    groups : array-like or str, optional
        For a scikit-learn splitter that needs them.
    n_jobs : int, optional
        How many folds are fitted at a time, as in joblib.
    progress : bool, default False

    Returns
    -------
    CrossValidation
        With ``predictions``, ``scores`` and ``fold_scores``.

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.OLS("log(zinc) ~ sqrt(dist)", coords=("x", "y"))
    >>> result = sr.cross_validate(model, soil, cv="loo")
    >>> result.scores[["rmse", "coverage"]].round(2).to_dict()
    {'rmse': 0.44, 'coverage': 0.94}
    """
    if isinstance(cv, Mapping):
        raise InputError("cross_validate takes one kind of folds. For several, use compare.")
    name = _name_of(model)
    comparison = compare(
        {name: model},
        data,
        y,
        cv=cv,
        coords=coords,
        crs=crs,
        target=target,
        level=level,
        refit=refit,
        method=method,
        weighting=weighting,
        response=response,
        groups=groups,
        n_jobs=n_jobs,
        progress=progress,
    )
    return comparison.results[name]


def compare(
    models: _Models,
    data: Table,
    y: PerRow = None,
    *,
    cv: _Schemes,
    coords: Columns = None,
    crs: Crs = None,
    target: Target = None,
    level: float = 0.95,
    refit: bool = True,
    method: str = "predict",
    weighting: PerRow = None,
    response: str | None = None,
    groups: PerRow = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Comparison:
    """Rank models by their error on the same folds and the same rows.

    A response of 0 and 1 also gets the scores ``brier``, ``log_loss`` and ``auc``. If a `GLMM` of
    counts is among the models, all get ``log_loss``.

    A model that fails in any fold is reported and not ranked. If all fail, the first error is
    raised.

    Parameters
    ----------
    models : dict or list of regressors
        By name; a list takes the names of their classes. They must share one response.
    cv : CV scheme, or dict of them
        As for `cross_validate`, or several by name.
    data, y, coords, crs, target, level, refit, method, weighting, response, groups
        As for `cross_validate`.
    n_jobs, progress
        As for `cross_validate`.

    Returns
    -------
    Comparison
        With ``table``, ``results``, ``best``, ``plot()`` and ``to_html(path)``.

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> formula = "log(zinc) ~ sqrt(dist)"
    >>> models = {"ols": sr.OLS(formula), "slm": sr.SLM(formula)}
    >>> result = sr.compare(models, soil, cv="loo", coords=("x", "y"), refit=False)
    >>> result.table["rmse"].round(2).to_dict()
    {'slm': 0.38, 'ols': 0.44}
    """
    check_level(level)
    check_choice("method", method, ("predict", "predict_trend"))
    if refit not in (True, False):
        raise InputError(f"refit must be True or False, not {refit!r}.")
    named, schemes, log = _named(models), _schemes(cv), WarningLog()
    context = SpatialContext(coords, crs, target)
    inputs = log.run(partial(CVData, named, data, y, context, schemes.values(), response, groups))
    _check_method(inputs, method)
    splits = {key: log.run(partial(CVFolds, inputs, cv, weighting)) for key, cv in schemes.items()}
    options = PredictOptions(se=True, df=True, trend=method == "predict_trend", measured=True)
    predict = partial(hold_out, refit=refit, n_jobs=n_jobs, progress=progress)
    rankings, errors = {}, {}
    for scheme, folds in splits.items():
        finished, failures = {}, {}
        lost = np.zeros(len(folds.rows), dtype=bool)
        for name, model in inputs.models.items():
            label = str(name) if scheme is None else f"{name} ({scheme})"
            held = predict(model, folds, options, log, label)
            if isinstance(held, Exception):
                errors[label], failures[name] = held, _reason(held)
            else:
                finished[name] = held
                lost |= np.isnan(held.prediction)
        scored, results = log.run(partial(folds.scored, inputs, weighting, lost)), {}
        names = score_names(inputs.observed, finished.values())
        for name, held in finished.items():
            parts = name, scored, held, level, log.messages, inputs.models[name], names
            results[name] = log.run(partial(CrossValidation, *parts))
        rankings[scheme] = log.run(partial(Ranking, scored, results, failures))
    if len(errors) == len(named) * len(schemes):
        raise next(iter(errors.values()))
    for label, error in errors.items():
        message = f"{label} failed and is not ranked: {_reason(error)}"
        log.note(FitWarning(message, arguments=arguments_of(error)))
    estimators = {name: unwrapped(model.estimator) for name, model in inputs.models.items()}
    return Comparison(rankings, Arguments(estimators, level, refit, method), log.messages)


def _name_of(model: BaseEstimator) -> str:
    return type(model).__name__


def _named(models: _Models) -> dict[Hashable, BaseEstimator]:
    if hasattr(models, "fit") or isinstance(models, str) or not isinstance(models, Iterable):
        raise InputError("models must be a dict or a list. For one model, use cross_validate.")
    if isinstance(models, Mapping):
        named = dict(models)
    else:
        seen: Counter[str] = Counter()
        named = {}
        for model in models:
            seen[name := _name_of(model)] += 1
            named[name if seen[name] == 1 else f"{name} {seen[name]}"] = model
    if not named:
        raise InputError("models is empty. Give at least one, as in {'ols': sr.OLS(formula)}.")
    return named


def _schemes(cv: _Schemes) -> dict[Hashable, Scheme]:
    """Return the CV schemes by name; a lone one has the name None."""
    if not isinstance(cv, Mapping):
        return {None: cv}
    if not cv or None in cv:
        raise InputError("A dict of folds needs names, as in cv={'blocks': 'block'}.")
    return dict(cv)


def _check_method(inputs: CVData, method: str) -> None:
    for name, model in inputs.models.items():
        if method != "predict" and not model.has(method):
            raise InputError(
                f"Model {name!r} has no trend to predict. Leave it out, or use method='predict'."
            )


def _reason(error: Exception) -> str:
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return " ".join([f"{kind}{error}", *(f"({note})" for note in getattr(error, "__notes__", ()))])
