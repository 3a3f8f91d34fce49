"""What a fitted model leaves: in charts, on a map, as a variogram and by Moran's I."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from spatreg import plots
from spatreg._types import Vector
from spatreg.diagnostics.variogram import Variogram, bins_table, checked_bins, spatial_axis
from spatreg.errors import InputError
from spatreg.estimators.report.maps import MOST_RESPONSES, row_map, side_by_side, sites_of
from spatreg.evaluation.markup import Markup, figure, figures, tag
from spatreg.evaluation.validation import brief
from spatreg.models.base import Model, fit_of, offers, schema_of
from spatreg.models.components import Components
from spatreg.models.offsets import training_offset

#: Past this, only the quick residuals are used, and Moran's I takes near neighbours only.
_MANY_ROWS = 10_000
#: The kinds of residuals, with the one that tells most first.
_KINDS = {
    "quantile": "These are quantile residuals: each row's error is rescaled so that together they "
    "are normal, with a standard deviation of 1, if the model is right.",
    "out_of_fold": "Each residual is a row's value less its prediction from the other folds.",
    "loo": "Each residual is a row's value less its prediction from all the other rows.",
    "raw": "Each residual is a row's value less what the predictors give, so it holds any spatial "
    "pattern.",
}


def residuals(model: Model) -> Iterator[Markup]:
    """Yield the section on the residuals, with a part for each response."""
    if not offers(model, "residuals"):
        return
    fit, schema = fit_of(model), schema_of(model)
    yield tag("h2", "Residuals")
    if len(schema.responses) > 1:
        yield tag("p", _KINDS["loo"])
        errors = np.asarray(model.residuals("loo"))[fit.frame.positions]
        for j, name in enumerate(schema.responses[:MOST_RESPONSES]):
            yield tag("h3", name)
            yield from _charts(model, fit.frame.y[:, j] - errors[:, j], errors[:, j])
        if len(schema.responses) > MOST_RESPONSES:
            yield tag("p", f"Only the first {MOST_RESPONSES} responses have charts and maps.")
        return
    slow = {"loo"} if len(fit.frame) > _MANY_ROWS else set()
    kind = next(kind for kind in _KINDS if kind in fit.residual_kinds and kind not in slow)
    values = fit.residuals(kind)
    if not np.isfinite(values).any():
        values = fit.residuals(kind := "raw")
    errors = fit.residuals("raw") if kind == "quantile" else values
    scale = model._source.arguments.get("response_transform")
    yield tag("p", _KINDS[kind] + f" They are on the {scale} scale." * bool(scale))
    yield from _charts(model, fit.response + training_offset(schema, fit.frame) - errors, values)
    yield from _moran(model)


def _charts(model: Model, fitted: Vector, values: Vector) -> Iterator[Markup]:
    captions = [
        "The dots should form an even band, with no curve or funnel.",
        "The dots follow the line if the errors are normal. Look at any that lie far off.",
    ]
    yield figures(partial(plots.residual_diagnostics, None, fitted, values), captions)
    left = "Patches of one colour are a pattern that these residuals still hold."
    yield side_by_side(
        [*row_map(model, values, "residual", left, True), *_variogram(model, values)]
    )


def _moran(model: Model) -> Iterator[Markup]:
    """Yield the test for a pattern that the model has missed, where one is valid."""
    fit = fit_of(model)
    kind = next((k for k in ("quantile", "whitened") if k in fit.residual_kinds), None)
    if kind is None:
        return
    with suppress(InputError):
        test = model.moran(kind, weights="inverse_distance" if len(fit.frame) <= _MANY_ROWS else 8)
        if not np.isfinite(test.p):
            return
        verdict = "There is no sign of one."
        if test.p < 0.05:
            verdict = (
                "Some is left, so the tests and limits may be too confident. Add a predictor that "
                "explains it, or use a spatial model or another covariance."
            )
        yield tag(
            "p",
            "Moran's I tests for a spatial pattern that the model does not allow for. Here it is "
            f"{brief(test.statistic)}, with p = {test.p:.2g}. {verdict}",
        )


def _variogram(model: Model, values: Vector) -> Iterator[Markup]:
    """Yield the variogram with the fitted covariance, or else that of these residuals."""
    what = "The variogram: half the mean squared difference of two rows, against their distance."
    if isinstance(model, Components) and not hasattr(model, "link_"):
        with suppress(InputError):
            draw = getattr(getattr(model, "variogram_", None), "plot", model.plot_variogram)
            fit = " The dots are what the predictors leave, and the model's curve should be near."
            structure = model._gls.structure
            if len(structure.terms) > len(structure.fields):
                fit += " It leaves out the random terms, so the dots may lie above it."
            yield figure(draw, what + fit)
            return
    schema, known = schema_of(model), np.flatnonzero(np.isfinite(values))
    if schema.locator is None or sites_of(model)[1] > 1:
        return
    points = schema.locator.points(schema.training)
    known = known[np.isfinite(points[known]).all(axis=1)]
    known = np.random.default_rng(0).permutation(known)[:_MANY_ROWS]
    with suppress(InputError):
        axes = [spatial_axis(points[known], schema.locator.space, None, 15)]
        bins = Variogram(bins_table(checked_bins(values[known], axes), axes, []))
        yield figure(bins.plot, f"{what} It is flat if these residuals hold no spatial pattern.")
