"""The tables of what a model has estimated."""

import re
from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import cast

import numpy as np
import pandas as pd

from spatreg.errors import InputError, warn
from spatreg.estimators.report.request import Request
from spatreg.estimators.report.words import wrapped_by
from spatreg.evaluation import model_page
from spatreg.evaluation.markup import Markup, figure, figures, table, tag
from spatreg.evaluation.model_page import aside, frame
from spatreg.evaluation.plain_words import meanings
from spatreg.evaluation.validation import brief
from spatreg.mixed.inference import KENWARD_ROGER
from spatreg.models.base import Model, fit_of, schema_of
from spatreg.models.components import Components
from spatreg.models.effects import Effects
from spatreg.models.summary import Summary
from spatreg.models.totals import Totals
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
            facts[label] = spelt(value)
    params = getattr(model, "params_", pd.Series(dtype=float))
    notes = ["Coefficients that were shrunk to zero are left out."] * bool((params == 0).any())
    what = (wrapped_by(model) or model)._source.arguments.get("formula") or ", ".join(
        schema_of(model).responses
    )
    kept = params[params != 0].to_frame("estimate")
    return Summary(f"{type(model).__name__}: {what}", facts, kept, notes)


def spelt(value: object) -> str:
    """Return a fitted value, or one for each response, in a few digits."""
    if isinstance(value, dict):
        return ", ".join(f"{name}: {spelt(each)}" for name, each in value.items())
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def in_notebook(model: Model) -> str:
    """Return the summary as HTML. To look at a model raises no warning."""
    outcome = attempt(lambda: summary_of(model))
    return tag("pre", repr(model)) if outcome.error else outcome.value._repr_html_()


def estimates(model: Model, summary: Summary, request: Request) -> Iterator[Markup]:
    """Yield the facts of the fit, its coefficients, its tests and its variances."""
    yield tag("h2", "Estimates")
    yield table(summary.facts.items(), kind="settings")
    yield aside(meanings(summary.facts, schema_of(model)))
    coefficients, percent = summary.coefficients, f"{100 * request.level:g}%"
    bayesian = model._source.arguments.get("method") == "bayes"
    if len(coefficients):
        yield tag("h3", "Coefficients")
        yield frame(coefficients.rename_axis("term"), own_units=True)
        yield aside(" ".join(_about_coefficients(coefficients, percent, bayesian)))
    if isinstance(model, Effects) and 1 < len(schema_of(model).design.terms) <= _MOST_TERMS:
        with suppress(InputError):
            if (tests := model.anova(request.test))["p"].notna().any():
                yield from model_page.tests(tests)
    if isinstance(model, Components):
        with suppress(InputError):  # A variogram fit gives no errors.
            if len(components := model.variance_components(request.level)):
                yield tag("h2", "Variance components")
                yield frame(components.map(lambda v: "–" if np.isnan(v) else brief(v)))
                limits = (
                    f", with {percent} limits. A dash stands where there are none, as for a "
                    "variance of zero"
                ) * bool(components["lower"].notna().any())
                medians = " The estimates are posterior medians." * bayesian
                yield aside(
                    f"These describe the variation that the predictors leave{limits}.{medians}"
                )


def _about_coefficients(coefficients: pd.DataFrame, percent: str, bayesian: bool) -> Iterator[str]:
    terms = " ".join(map(str, coefficients.index))
    yield "A coefficient is the change for one more unit of its term, with the others held fixed."
    if "Intercept" in coefficients.index:
        yield "The intercept is the value where all other terms are zero."
    if "[T." in terms:
        yield "A term such as soil[T.2] is the difference of level 2 from the level not listed."
    if re.search(r"\[(?!T\.)", terms):
        yield "Other terms with brackets each belong to one level, or to one piece of a curve."
    if ":" in terms:
        yield (
            "A term a:b is an interaction: it says how the effect of a changes with b, and a alone "
            "then holds only where b is zero or at its first level."
        )
    if "se" in coefficients:
        yield (
            f"SE is the standard error, and lower and upper are the {percent} limits. The column t "
            "is the estimate over its SE, and df are its degrees of freedom: the fewer, the wider "
            "the limits."
        )
        if bayesian:
            yield "A small p says that the sign of the coefficient is all but sure."
        elif coefficients["p"].notna().any():
            yield "A small p says that chance alone would seldom give an estimate so far from zero."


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


def totals(model: Model, request: Request) -> Iterator[Markup]:
    """Yield the totals or means over the target, if they were asked for."""
    if request.totals is None:
        return
    arguments, names = {"level": request.level, **request.totals}, schema_of(model).responses
    found = cast(Totals, model).predict_total(request.target, **arguments)  # type: ignore[arg-type]
    stat = "mean" if arguments.get("stat") == "mean" else "total"
    if logged := [name for name in names if re.match(r"(log\w*|sqrt)\(", name)]:
        warn(
            f"The {stat} is that of {logged[0]}. For one in the response's own units, take the "
            "function out of the formula and give it to an SLM as response_transform.",
            arguments=["response_transform"],
        )
    weighted = "Each row or cell of the target counts by its weight, such as its area."
    if arguments.get("weights") is None:
        weighted = "Each row or cell of the target counts once, whatever its area." * (
            stat == "total"
        )
    for name in names:
        yield tag("h2", f"{stat.title()} of {name} over the target")
        yield frame(found[name] if isinstance(found.columns, pd.MultiIndex) else found)
    percent = f"{100 * cast(float, arguments['level']):g}%"
    yield aside(f"{weighted} SE is the standard error, and lower and upper are {percent} limits.")


def means(model: Model, request: Request) -> Iterator[Markup]:
    """Yield the means that were asked for, or else those of the first fixed factors."""
    if not isinstance(model, Effects):
        return
    if request.means is not None:
        yield from _means(model, request.means, request)
        return
    if model._source.arguments.get("kind") == "lag":  # Its trend is not the expected response.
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
