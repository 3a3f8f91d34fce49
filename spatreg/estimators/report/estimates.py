"""The tables of what a model has estimated."""

from collections.abc import Hashable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from spatreg.errors import InputError
from spatreg.estimators.report.request import Request
from spatreg.estimators.report.words import meanings
from spatreg.evaluation import model_page
from spatreg.evaluation.markup import Markup, figure, table, tag
from spatreg.evaluation.model_page import aside, frame
from spatreg.evaluation.validation import brief
from spatreg.mixed.inference import KENWARD_ROGER
from spatreg.models.base import Model, fit_of, schema_of
from spatreg.models.components import Components
from spatreg.models.effects import Effects
from spatreg.models.summary import Summary
from spatreg.parallel import attempt
from spatreg.plots import trials

#: The labels of the attributes that a model without a summary may have.
_FITTED = {
    "covariance_": "Covariance",
    "nugget_": "Nugget",
    "k_": "Neighbours (k)",
    "distance_": "Distance",
    "alpha_": "Alpha",
    "estimator_": "Regressor",
    "model_": "Model",
    "factor_": "Factor on the standard errors",
}
_MOST_TERMS, _MOST_FACTORS = 50, 3


def summary_of(model: Model, test: str = KENWARD_ROGER, level: float = 0.95) -> Summary:
    """Return a model's summary, or the like for one that has no tests."""
    if isinstance(model, Effects):
        return model.summary(test, level)
    facts = {"Rows": f"{len(fit_of(model).frame):,}"}
    for name, label in _FITTED.items():
        if (value := getattr(model, name, None)) is not None:
            facts[label] = f"{value:.5g}" if isinstance(value, float) else str(value)
    params = getattr(model, "params_", pd.Series(dtype=float))
    notes = ["Coefficients that were shrunk to zero are left out."] * bool((params == 0).any())
    what = model._source.arguments.get("formula") or ", ".join(schema_of(model).responses)
    kept = params[params != 0].to_frame("estimate")
    return Summary(f"{type(model).__name__}: {what}", facts, kept, notes)


def in_notebook(model: Model) -> str:
    """Return the summary as HTML. To look at a model raises no warning."""
    outcome = attempt(lambda: summary_of(model))
    return tag("pre", repr(model)) if outcome.error else outcome.value._repr_html_()


def estimates(model: Model, summary: Summary, request: Request) -> Iterator[Markup]:
    """Yield the facts of the fit, its coefficients, its tests and its variances."""
    yield tag("h2", "Estimates")
    yield table(summary.facts.items(), kind="settings")
    yield aside(meanings([*summary.facts, *summary.facts.values()]))
    coefficients, percent = summary.coefficients, f"{100 * request.level:g}%"
    if len(coefficients):
        yield tag("h3", "Coefficients")
        yield frame(coefficients.rename_axis("term"), own_units=True)
        yield aside(
            "A coefficient is the change for one more unit of a predictor, or a level's difference "
            "from the first level."
            + (
                f" SE is its standard error, and lower and upper are its {percent} limits. The "
                "column t is the estimate over its SE, df are its degrees of freedom, and a small "
                "p says that the coefficient is unlikely to be zero."
            )
            * ("se" in coefficients)
        )
    if isinstance(model, Effects) and 1 < len(schema_of(model).design.terms) <= _MOST_TERMS:
        with suppress(InputError):
            if (tests := model.anova(request.test))["p"].notna().any():
                yield from model_page.tests(tests)
    if isinstance(model, Components):
        with suppress(InputError):  # A variogram fit gives no errors.
            if len(components := model.variance_components(request.level)):
                yield tag("h2", "Variance components")
                yield frame(components.map(lambda v: "–" if np.isnan(v) else brief(v)))
                yield aside(
                    f"These describe what the predictors leave, with {percent} limits. An estimate "
                    "on a bound, such as a variance of zero, has none."
                )


def means(model: Model, request: Request) -> Iterator[Markup]:
    """Yield the means that were asked for, or else those of the first fixed factors."""
    if not isinstance(model, Effects):
        return
    if request.means is not None:
        yield from _means(model, request.means, request)
        return
    for factor in list(schema_of(model).design.levels)[:_MOST_FACTORS]:
        with suppress(InputError):  # Such as a nested factor, whose means are not defined.
            yield from _means(model, factor, request)


def _means(model: Effects, factor: Hashable | list[Hashable], request: Request) -> Iterator[Markup]:
    label, scale = schema_of(model).responses[0], {}
    unit = ""
    if hasattr(model, "link_"):
        scale = {"scale": "response"}
        unit = " They are in the response's units, per trial or per unit of an offset if any."
    elif transform := model._source.arguments.get("response_transform"):
        label, unit = f"{transform}({label})", f" They are on the {transform} scale."
    found = model.means(factor, request.test, request.level, **scale)  # type: ignore[arg-type]
    found = found.sort_values("estimate", ascending=False, kind="stable")
    yield tag("h2", f"Means of {' and '.join(map(str, found.index.names))}")
    height = trials.means_height(len(found))
    caption = f"The means and their {100 * request.level:g}% limits."
    yield figure(lambda ax: trials.means(found, label=label, ax=ax), caption, height)
    yield frame(found)
    yield aside(
        f"Each mean is adjusted for the other terms of the model.{unit} The limits hold the error "
        "that all means share, so do not compare two means by the overlap of their limits."
    )
