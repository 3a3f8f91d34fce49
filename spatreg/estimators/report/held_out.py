"""How well a model predicts rows that it was not fitted to."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from spatreg.diagnostics.spread import growth_notes
from spatreg.errors import InputError, counted
from spatreg.estimators.report.request import Request
from spatreg.estimators.report.target import for_folds
from spatreg.estimators.report.words import estimates_covariance
from spatreg.evaluation.markup import Markup, figure, table, tag
from spatreg.evaluation.model_page import aside
from spatreg.evaluation.run import cross_validate
from spatreg.evaluation.validation import CrossValidation, brief
from spatreg.models.base import Model, schema_of
from spatreg.splits.resolve import resolve_cv

_SCORES = {
    "rmse": ("RMSE", "The root mean squared error: the size of a typical error."),
    "mae": ("MAE", "The mean absolute error, which a few large errors move less."),
    "bias": ("Bias", "The mean of predicted minus observed. It should be near 0."),
    "r2": ("R²", "The share of the variation that is predicted; 0 is no better than the mean."),
    "coverage": ("Coverage", "The share of rows inside their interval. It should be near {level}."),
    "width": ("Width", "The mean width of the intervals."),
    "brier": ("Brier", "The mean squared error of the predicted chances; less is better."),
    "auc": ("AUC", "The chance that a presence ranks above an absence; 0.5 is guessing."),
}
_SCHEMES = {
    "block": "Whole blocks of the map were left out in turn. That tests predictions far from the "
    "data, so a map between the sampled places will usually do better.",
    "knndm": "The folds match the distances from the target to the data (k-fold nearest neighbour "
    "distance matching, kNNDM), so that the errors resemble those on that map.",
    "loo": "Each row was left out alone. That tests new rows like these, and not new places.",
    "random": "The rows were dealt at random. That tests new rows like these, and not new places.",
}


def held_out(model: Model, request: Request, wording: Callable[[object], str]) -> Iterator[Markup]:
    """Yield the scores and charts of a cross-validation. Folds that were named must work."""
    if request.cv is None:
        return
    schema, source, cv = schema_of(model), model._source, request.cv
    if chosen := isinstance(cv, str) and cv == "auto":
        cv = "random" if schema.locator is None else "block" if request.target is None else "knndm"
    yield tag("h2", "Held-out error")
    scheme = _SCHEMES.get(cv, "") if isinstance(cv, str) else ""
    folds = cv
    if request.seed and cv in ("random", "block", "knndm"):
        folds = resolve_cv(cv, order_by=schema.design.variables)
        folds.random_state = request.seed  # type: ignore[attr-defined]
    for response in schema.responses if len(schema.responses) > 1 else [None]:
        try:
            result = cross_validate(
                type(model)(**source.arguments),
                source.table if source.named else source.table.to_numpy(),
                source.y,
                cv=folds,
                target=for_folds(request.target),
                level=request.level,
                refit=request.refit,
                response=response,
            )
        except InputError as error:
            if not chosen:
                raise
            yield tag("p", f"The model could not be tested on {cv} folds. {wording(error)}")
            return
        if response is not None:
            yield tag("h3", response)
        yield from _result(result, scheme, estimates_covariance(model), wording)


def _result(
    result: CrossValidation, scheme: str, estimated: bool, wording: Callable[[object], str]
) -> Iterator[Markup]:
    yield tag(
        "p",
        "The rows were split into groups, called folds, and each fold was predicted from the "
        f"others: {result.setting.describe()}. {scheme}",
    )
    rows = [
        (label, brief(result.scores[name]), meaning.format(level=f"{result.level:g}"))
        for name, (label, meaning) in _SCORES.items()
        if np.isfinite(result.scores.get(name, np.nan))
        and not (result.of_presence and name in ("coverage", "width"))
    ]
    yield table(rows, kind="scores")
    notes = [*result.notes]
    if estimated and not result.refit:
        notes.append(
            "The variances were estimated once, from all rows, so these errors are a little "
            "optimistic."
        )
    if np.isfinite(result.scores.get("log_loss", np.nan)) and not result.of_presence:
        notes.append("Limits that are whole numbers cover more than their level.")
    own = result.predictions[["observed", "prediction", "se"]].to_numpy(float).T
    squares = np.sort(np.nan_to_num(own[0] - own[1]) ** 2)
    if (few := len(squares) // 50) and squares[-few:].sum() > squares.sum() / 2:
        notes.append(
            f"Over half of the squared error comes from {counted(few, 'row')} or fewer, so the "
            "RMSE and R² are rough. The MAE is steadier."
        )
    yield aside(" ".join(map(wording, [*notes, *growth_notes(*own)])))
    grouped = ", in ten groups of rows with like predictions" * result.of_presence
    charts = [figure(result.plot, f"Observed against predicted{grouped}.")]
    if np.isfinite(result.scores["coverage"]) and not result.of_presence:
        caption = "Coverage at each level. Below the diagonal, the intervals are too narrow."
        charts.append(figure(partial(result.plot, "calibration"), caption))
    yield tag("div", *charts, class_="row")
