"""The parts of a page about one fitted model. Each yields nothing where it does not apply."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from spatreg import plots
from spatreg.evaluation.markup import Markup, figure, panels, table, tag
from spatreg.evaluation.plain_words import meanings, with_cure
from spatreg.evaluation.report import versions
from spatreg.evaluation.validation import brief
from spatreg.models.base import Model, fit_of, schema_of
from spatreg.models.components import Components
from spatreg.models.diagnosis import fields_of
from spatreg.models.effects import Effects

_FORMATS = {"p": "{:.2g}", "t": "{:.2f}", "F": "{:.2f}", "df": "{:.4g}", "df_resid": "{:.1f}"}
_HEADINGS = {"df_resid": "error df", "se": "SE"}
#: A longer table is folded away, and more sites than this get no maps.
_MOST_SHOWN, _MOST_MAPPED = 70, 60


def frame(data: pd.DataFrame, own_units: bool = False) -> Markup:
    """Return a table with its index in front.

    Columns of one unit have the same decimals. With `own_units`, each row has its own.
    """
    cells = {name: _cells(data, str(name), own_units) for name in data}
    shown = pd.DataFrame(cells).to_numpy().tolist()
    labels = [" / ".join(map(str, i)) if isinstance(i, tuple) else i for i in data.index]
    header = [" / ".join(str(name) for name in data.index.names if name is not None)]
    header += [_HEADINGS.get(str(name), str(name)) for name in data]
    whole = table(([i, *row] for i, row in zip(labels, shown, strict=True)), header, "numbers")
    if len(data) <= _MOST_SHOWN:
        return whole
    return tag("details", tag("summary", f"Show all {len(data):,} rows"), whole)


def aside(text: str) -> Markup:
    """Return a remark that explains a table."""
    return tag("p", text, class_="aside")


def tests(anova: pd.DataFrame) -> Iterator[Markup]:
    """Yield the F tests."""
    if len(anova):
        yield tag("h2", "Tests of the fixed effects")
        yield frame(anova)
        yield aside(
            "F sets what a term explains against the error, and df are their degrees of freedom. "
            "A small p says that the term explains more than chance would."
        )


def variances(model: Components, level: float) -> Iterator[Markup]:
    """Yield the variance components, and a chart of each matrix of correlations."""
    yield tag("h2", "Variance components")
    components = model.variance_components(level)
    yield frame(components.map(lambda value: "–" if np.isnan(value) else brief(value)))
    field = (
        " A psill (partial sill) is the variance of the spatial pattern, and a rho is the "
        "correlation of that pattern between neighbours."
    )
    has_field = any("psill" in name for name in components.index)
    yield aside(
        f"SE is the standard error, and lower and upper are {100 * level:g}% limits. A dash stands "
        "where there are none, as for a variance of zero. The nugget is the variance of a plot's "
        f"own error.{field * has_field}"
    )


def maps(model: Components, kinds: Sequence[str]) -> Iterator[Markup]:
    """Yield a map of each site, for each of the kinds of `Components.plot_sites`."""
    schema = schema_of(model)
    by = fields_of(schema, schema.training)
    count = 1 if by is None else by.nunique()
    captions = {
        "observed": "The response as it was observed.",
        "field": "The fitted spatial pattern (field), which the means are corrected for.",
        "residual": "What the model leaves. It should show no pattern.",
    }
    yield tag("h2", "Field maps")
    fit = fit_of(model)
    if "residual" in kinds and np.ptp(fit.response - fit.surface()) < 1e-6 * np.ptp(fit.response):
        kinds = [kind for kind in kinds if kind != "residual"]
        yield aside("The nugget is zero, so the spatial pattern holds the plots' own error too.")
    if count > _MOST_MAPPED:
        yield aside(f"The {count} sites are too many to map here.")
    elif count == 1:
        each = (figure(partial(model.plot_sites, kind), captions[kind]) for kind in kinds)
        yield tag("div", *each, class_="row")
    else:
        yield from (panels(partial(model.plot_sites, k), captions[k], count) for k in kinds)


def residuals(model: Model, outliers: pd.DataFrame) -> Iterator[Markup]:
    """Yield the charts of the held-out residuals, and those `outliers` that are significant."""
    yield tag("h2", "Residuals and outliers")
    known, flagged = outliers.dropna(), outliers[outliers["p"] < 0.05]
    draw = partial(plots.residual_diagnostics, None, known["predicted"], known["t"])
    caption = "Each row's error, in standard errors, when it is predicted from all the others."
    yield panels(draw, caption, 2)
    if flagged.empty:
        yield tag(
            "p", f"None of the {len(fit_of(model).frame):,} rows is an outlier at the 5% level."
        )
    else:
        yield tag(
            "p", "These rows lie far from what the others predict. They were kept: check them."
        )
        yield frame(flagged)


def account(model: Effects, raised: Sequence[str]) -> Iterator[Markup]:
    """Yield the warnings, the facts of the summary, and the versions."""
    summary = model.summary()
    if notes := list(dict.fromkeys([*raised, *summary.notes])):
        yield tag("h2", "Warnings and notes")
        yield tag("ul", *(tag("li", with_cure(note)) for note in notes))
    yield tag("h2", "Model and versions")
    facts = {"Formula": model.formula, **summary.facts, "Versions": versions()}
    yield table(facts.items(), kind="settings")
    yield aside(meanings(summary.facts, schema_of(model)))


def _cells(data: pd.DataFrame, name: str, own_units: bool) -> list[str]:
    values = data[name]
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    sizes = data.get("relative_se", data.get("se", values)).abs()
    typical = sizes if own_units else [sizes.median()] * len(values)
    return [_spelt(value, name, size) for value, size in zip(values, typical, strict=True)]


def _spelt(value: float, name: str, typical: float) -> str:
    places = max(0, 2 - int(np.floor(np.log10(typical)))) if 0 < typical < np.inf else 3
    usual = f"{{:.{places}f}}" if places < 10 else "{:.4g}"
    return "–" if np.isnan(value) else _FORMATS.get(name, usual).format(value)
