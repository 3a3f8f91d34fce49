"""The maps of a fitted model."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import pandas as pd

from spatreg import plots
from spatreg._types import Vector
from spatreg.errors import InputError
from spatreg.estimators.report.target import cells_or_rows
from spatreg.evaluation.markup import Markup, figure, figures, panels, tag
from spatreg.evaluation.model_page import aside
from spatreg.models.base import Model, fit_of, schema_of
from spatreg.models.components import Components
from spatreg.models.diagnosis import fields_of, positions
from spatreg.plots.levels import site_maps

#: More sites than this are not mapped.
_MANY_SITES = 60
#: Of more responses than this, only the first get pictures.
MOST_RESPONSES = 6


def maps(model: Model, target: object, bands: object) -> Iterator[Markup]:
    """Yield the maps of the response, of the spatial pattern, and of the predictions."""
    schema, fit = schema_of(model), fit_of(model)
    observed = fit.frame.y
    if schema.needs.offset in ("identity", "log") and fit.frame.offset is not None:
        source = model._source
        observed = schema.observe(source.table, source.y)[0][fit.frame.positions]
    columns = zip(
        schema.responses[:MOST_RESPONSES], observed.reshape(len(observed), -1).T, strict=False
    )
    caption = "The response as it was observed."
    drawn = [each for name, values in columns for each in row_map(model, values, name, caption)]
    if not drawn:
        return
    yield tag("h2", "Maps")
    if isinstance(model, Components):
        with suppress(InputError):
            drawn += _pattern(model)
    yield side_by_side(drawn)
    if target is not None and schema.locator is not None:
        try:
            yield from _predictions(model, cells_or_rows(target, schema, bands))
        except InputError as error:
            yield aside(f"There is no map of the predictions. {error}")


def side_by_side(drawn: list[Markup]) -> Markup:
    """Return pictures in a row, which a narrow page stacks."""
    return tag("div", *drawn, class_="row")


def sites_of(model: Model) -> tuple[pd.Series | None, int]:
    """Return each row's site, if each site has a pattern of its own, and the number of sites."""
    by = fields_of(schema_of(model), schema_of(model).training)
    return by, 1 if by is None else by.nunique()


def row_map(
    model: Model, values: Vector, label: str, caption: str, diverging: bool = False
) -> Iterator[Markup]:
    """Yield a map of one value for each training row, if the rows have places."""
    try:
        xy, names = positions(schema_of(model))
    except InputError:
        return
    by, count = sites_of(model)
    if pd.DataFrame(xy[:, :2]).assign(by=0 if by is None else by.to_numpy()).duplicated().any():
        caption += " Rows at one place show their mean."
    if count > _MANY_SITES:
        yield aside(f"The {count} sites are too many to map here.")
    elif count == 1:
        draw = partial(plots.value_map, xy, values, label=label, names=names, diverging=diverging)
        yield figure(draw, caption)
    else:
        yield panels(partial(site_maps, xy, values, by, label, names, diverging), caption, count)


def _pattern(model: Components) -> Iterator[Markup]:
    draw, count = partial(model.plot_sites, "field"), sites_of(model)[1]
    scale = getattr(model, "link_", None) or model._source.arguments.get("response_transform")
    caption = "The fitted spatial pattern (field): what near rows share beyond the predictors"
    caption += f", on the {scale} scale." if scale else "."
    if count <= _MANY_SITES:
        yield figure(draw, caption) if count == 1 else panels(draw, caption, count)


def _predictions(model: Model, places: pd.DataFrame) -> Iterator[Markup]:
    schema, locator = schema_of(model), model._locator("A map")
    table = schema.table(places)
    if (by := fields_of(schema, table)) is not None and by.nunique() > 1:
        raise InputError(f"The target has several levels of {by.name!r}. Give the rows of one.")
    xy, plotted = locator.coordinates(table), locator.coordinates(schema.training)
    predicted, se = (v.reshape(len(v), -1).T for v in model.predict(places, return_std=True))
    first = f"The prediction{schema.terms.effort_in(table)}. White dots mark the sampled places."
    captions = [first, "Its standard error."]
    for name, *both in zip(schema.responses[:MOST_RESPONSES], predicted, se, strict=False):
        draw = partial(plots.prediction_map, xy, *both, label=name, names=locator.names)
        yield figures(partial(draw, sites=plotted), captions)
