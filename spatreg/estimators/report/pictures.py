"""The charts and maps of a fitted model."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from spatreg import plots
from spatreg._types import Vector
from spatreg.diagnostics.variogram import Variogram, bins_table, checked_bins, spatial_axis
from spatreg.errors import InputError
from spatreg.evaluation.markup import Markup, figure, figures, panels, tag
from spatreg.evaluation.model_page import aside
from spatreg.models.base import Model, fit_of, offers, schema_of
from spatreg.models.components import Components
from spatreg.models.diagnosis import fields_of, positions
from spatreg.models.offsets import training_offset
from spatreg.plots.levels import site_maps

#: Past these, only the quick residuals are used, and the sites are not mapped.
_MANY_ROWS, _MANY_SITES = 10_000, 60
#: The kinds of residuals, with the one that tells most first.
_KINDS = {
    "quantile": "These are quantile residuals, which are standard normal if the model is right.",
    "out_of_fold": "Each residual is a row's value less its prediction from the other folds.",
    "loo": "Each residual is a row's value less its prediction from all the other rows.",
    "raw": "Each residual is a row's value less the trend, so it holds any spatial pattern.",
}


def residuals(model: Model) -> Iterator[Markup]:
    """Yield the charts and maps of the residuals, and their variogram."""
    fit, schema = fit_of(model), schema_of(model)
    if not offers(model, "residuals") or len(schema.responses) > 1:
        return
    slow = {"loo"} if len(fit.frame) > _MANY_ROWS else set()
    kind = next(kind for kind in _KINDS if kind in fit.residual_kinds and kind not in slow)
    values = fit.residuals(kind)
    if not np.isfinite(values).any():
        values = fit.residuals(kind := "raw")
    errors = fit.residuals("raw") if kind == "quantile" else values
    fitted = fit.response + training_offset(schema, fit.frame) - errors
    captions = [
        "The dots should form an even band, with no curve or funnel.",
        "The dots follow the line if the errors are normal. Look at any that lie far off.",
    ]
    yield tag("h2", "Residuals")
    yield tag("p", _KINDS[kind])
    yield figures(partial(plots.residual_diagnostics, None, fitted, values), captions)
    left = "Patches of one colour are a pattern that these residuals still hold."
    yield _side_by_side([*_map(model, values, "residual", left, True), *_variogram(model, values)])


def maps(model: Model, target: object) -> Iterator[Markup]:
    """Yield the maps of the response, and of the predictions at a table of places."""
    schema, fit = schema_of(model), fit_of(model)
    observed = fit.frame.y.reshape(len(fit.frame), -1)[:, 0]
    if schema.needs.offset in ("identity", "log") and fit.frame.offset is not None:
        source = model._source
        observed = schema.observe(source.table, source.y)[0][fit.frame.positions]
    drawn = list(_map(model, observed, schema.responses[0], "The response as it was observed."))
    if not drawn:
        return
    yield tag("h2", "Maps")
    if isinstance(model, Components) and not hasattr(model, "link_"):
        with suppress(InputError):
            drawn += _field(model)
    yield _side_by_side(drawn)
    if isinstance(target, pd.DataFrame) and schema.locator is not None:
        try:
            captions = ["The prediction, with the sampled sites.", "Its standard error."]
            yield figures(partial(model.plot_prediction, target), captions)
        except InputError as error:
            yield aside(f"There is no map of the predictions. {error}")


def posterior(model: Model) -> Iterator[Markup]:
    """Yield the prior and posterior of each variance parameter of a Bayesian fit."""
    if (average := getattr(model, "_average", None)) is not None and average.marginals.names:
        yield tag("h2", "Prior and posterior")
        yield tag(
            "p",
            "The prior is what was assumed before the data, and the posterior what is believed "
            "after them. Where the two are alike, the data say little.",
        )
        yield figures(model.plot_posterior, average.marginals.names, 3.0)


def _side_by_side(drawn: list[Markup]) -> Markup:
    return tag("div", *drawn, class_="row")


def _sites(model: Model) -> tuple[pd.Series | None, int]:
    by = fields_of(schema_of(model), schema_of(model).training)
    return by, 1 if by is None else by.nunique()


def _map(
    model: Model, values: Vector, label: str, caption: str, diverging: bool = False
) -> Iterator[Markup]:
    try:
        xy, names = positions(schema_of(model))
    except InputError:
        return
    by, count = _sites(model)
    if count > _MANY_SITES:
        yield aside(f"The {count} sites are too many to map here.")
    elif count == 1:
        draw = partial(plots.value_map, xy, values, label=label, names=names, diverging=diverging)
        yield figure(draw, caption)
    else:
        yield panels(partial(site_maps, xy, values, by, label, names, diverging), caption, count)


def _field(model: Components) -> Iterator[Markup]:
    draw, count = partial(model.plot_sites, "field"), _sites(model)[1]
    caption = "The fitted field: the pattern that the predictors do not explain."
    if count <= _MANY_SITES:
        yield figure(draw, caption) if count == 1 else panels(draw, caption, count)


def _variogram(model: Model, values: Vector) -> Iterator[Markup]:
    """Yield the variogram with the fitted covariance, or else that of these residuals."""
    what = "The variogram: half the mean squared difference of two rows, against their distance."
    if isinstance(model, Components) and not hasattr(model, "link_"):
        with suppress(InputError):
            draw = getattr(getattr(model, "variogram_", None), "plot", model.plot_variogram)
            fit = " The dots are what the predictors leave, and the model's curve should be near."
            yield figure(draw, what + fit)
            return
    schema, known = schema_of(model), np.flatnonzero(np.isfinite(values))
    if schema.locator is None or _sites(model)[1] > 1:
        return
    points = schema.locator.points(schema.training)
    known = known[np.isfinite(points[known]).all(axis=1)]
    known = np.random.default_rng(0).permutation(known)[:_MANY_ROWS]
    with suppress(InputError):
        axes = [spatial_axis(points[known], schema.locator.space, None, 15)]
        bins = Variogram(bins_table(checked_bins(values[known], axes), axes, []))
        yield figure(bins.plot, f"{what} It is flat if these residuals hold no spatial pattern.")
