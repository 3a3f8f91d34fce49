"""What ``spatreg fit`` says about a fitted model."""

import textwrap
from contextlib import suppress

import numpy as np
import pandas as pd

from spatreg.cli._types import Given
from spatreg.cli.console import as_printed
from spatreg.cli.outputs import draw, labelled, laid_out
from spatreg.cli.wording import with_options
from spatreg.cov import Covariance, Product, Sum
from spatreg.errors import InputError
from spatreg.estimators.glmm.estimator import GLMM
from spatreg.estimators.report.estimates import spelt
from spatreg.evaluation.plain_words import meanings
from spatreg.models.base import Model, schema_of
from spatreg.models.components import Components
from spatreg.models.effects import Effects
from spatreg.models.summary import Summary

_FITTED = ["covariance", "nugget", "random_variances", "loglik", "aic", "converged", "rho", "edf"]
_FITTED += ["waic"]
_FITTED += ["k", "distance", "alpha", "loo_rmse", "cv_rmse", "link", "dispersion", "power"]
#: Past these, Moran's I takes near neighbours only, and the F tests are left out.
_MANY_ROWS, _MANY_TERMS = 10_000, 50
_WIDTH = 88
_LEGENDS = {
    "anova": "F sets what a term explains against the error, and df and df_resid are the degrees "
    "of freedom of the two. A small p says that the term explains more than chance would.",
    "means": "se is the standard error, and lower and upper are the limits.",
    "contrasts": "A small p says that the two levels differ by more than chance would. It allows "
    "for the number of differences.",
}
_COEFFICIENTS = (
    "Each estimate has its standard error (se), degrees of freedom (df) and limits. t is the "
    "estimate over its se, and a small p says that it differs from zero by more than chance would."
)
#: The labels of a report, for those of a model without a summary.
_WORDS = {"k": "Neighbours (k)"}
_RESIDUALS = {
    "raw": "The raw residuals are what the predictors leave.",
    "whitened": "The whitened ones are rid of the fitted spatial pattern too, so they test it.",
    "quantile": "The quantile ones test the model, and should have an rmse near 1.",
    "loo": "Leave-one-out (loo) residuals come from predicting each row from all the others.",
    "out_of_fold": "Out-of-fold residuals come from predicting each row from the other folds.",
}


class FitReport:
    """A model's facts and tables.

    Attributes
    ----------
    tables : dict
        Each table with its title, by its key in JSON.
    main : DataFrame
        The one table for CSV: the last that was asked for, or else the first.
    """

    def __init__(self, name: str, model: Model, given: Given) -> None:
        self._name, self._model, self._schema = name, model, schema_of(model)
        self._test = {"test": given["test"]} if given["test"] else {}
        self._level = given["level"]
        self._summary: Summary | None = None
        self.tables: dict[str, tuple[str, pd.DataFrame]] = {}
        self._legends = dict(_LEGENDS)
        self._add_coefficients()
        self._add_residuals()
        self.main = next(iter(self.tables.values()))[1]
        if given["means"] and isinstance(model, Effects):
            self._add_means(model, given["means"], given["contrasts"], given["control"])
            self.main = next(reversed(self.tables.values()))[1]

    def text(self) -> str:
        """Lay everything out for a terminal."""
        tables = dict(self.tables)
        if self._summary is not None:
            head = as_printed(str(self._summary))
            del tables["coefficients"]
        else:
            facts = (f"{name}: {value}" for name, value in self._facts(rounded=True).items())
            head = "\n".join(facts)
        parts = ["\n".join([head, *textwrap.wrap(self._about_head(), _WIDTH)])]
        for key, (title, table) in tables.items():
            legend = [textwrap.fill(p, _WIDTH) for p in self._legends.get(key, "").splitlines()]
            parts += ["\n".join([title, laid_out(table), *legend])] * bool(len(table))
        return "\n\n".join(parts)

    def _about_head(self) -> str:
        """Explain the labels of the summary."""
        if self._summary is None:
            facts = {_WORDS.get(name, name): str(v) for name, v in self._facts().items()}
            return meanings({k: v for k, v in facts.items() if k != "formula"}, self._schema)
        return f"{meanings(self._summary.facts, self._schema)} {_COEFFICIENTS}".strip()

    def content(self) -> dict[str, object]:
        """Return everything for JSON."""
        tables = {key: table for key, (_, table) in self.tables.items()}
        if (posterior := getattr(self._model, "posterior_", None)) is not None:
            tables["posterior"] = labelled(posterior, "parameter")
        return self._facts() | tables

    def _facts(self, rounded: bool = False) -> dict[str, object]:
        facts: dict[str, object] = {"model": self._name, "formula": self._model.formula}
        facts |= {"rows": len(self._schema.training)}
        for name in _FITTED:
            if (value := getattr(self._model, f"{name}_", None)) is not None:
                value = value.to_dict() if isinstance(value, pd.Series) else value
                facts[name] = spelt(value) if rounded else value
        if not rounded and isinstance(covariance := facts.get("covariance"), Covariance):
            facts["covariance"] = described(covariance)
        return facts

    def _add_coefficients(self) -> None:
        model = self._model
        if isinstance(model, Effects):
            self._summary = model.summary(level=self._level, **self._test)
            self.tables["coefficients"] = "", labelled(self._summary.coefficients, "term")
            if 1 < len(self._schema.design.terms) <= _MANY_TERMS:
                with suppress(InputError):
                    tests = labelled(model.anova(**self._test), "term")
                    self.tables["anova"] = "F tests of the terms", tests
        elif hasattr(model, "params_"):
            kept = model.params_[model.params_ != 0].to_frame("estimate")
            self.tables["coefficients"] = "Coefficients that are not zero", labelled(kept, "term")

    def _add_residuals(self) -> None:
        model, responses, rows = self._model, self._schema.responses, list[dict[str, object]]()
        reasons: list[str] = []
        few = len(self._schema.training) <= _MANY_ROWS
        for kind in _kinds(self._name, few):
            try:
                residuals = np.asarray(model.residuals(kind))
            except InputError:
                continue
            rmse = np.sqrt(np.nanmean(residuals**2, axis=0))
            if len(responses) > 1:
                each = zip(responses, rmse, strict=True)
                rows += [{"residuals": kind, "response": name, "rmse": size} for name, size in each]
                continue
            rows.append({"residuals": kind, "rmse": rmse.item()})
            with suppress(InputError):
                test = model.moran(kind, weights="inverse_distance" if few else 8)
                rows[-1] |= {"moran_i": test.statistic, "z": test.z, "p": test.p}
                if test.note and self._name != "glmm":
                    reasons.append(f"No p-value: {with_options(test.note)}.")
        table = pd.DataFrame(rows)
        legend = [_RESIDUALS[kind] for kind in dict.fromkeys(str(r["residuals"]) for r in rows)]
        legend.append("rmse is the root of their mean square.")
        if "p" in table:
            legend.append(
                "Moran's I says how alike near residuals are, and z is its size in standard errors."
                " A small p means that they hold a spatial pattern."
            )
        self.tables["diagnostics"] = "Residuals", table
        self._legends["diagnostics"] = "\n".join([" ".join(legend), *dict.fromkeys(reasons)])

    def _add_means(
        self, model: Effects, factors: list[str], contrasts: bool, control: str | None
    ) -> None:
        what = " and ".join(factors)
        limits = f"with {100 * self._level:g}% limits"
        scale = ""
        factor = factors[0] if len(factors) == 1 else factors
        if isinstance(model, Components) and factors[0] in model.random_variances_:
            means = model.random_effects(factors[0], self._level)
            title = f"Predicted effects of {what} (heritability {model.heritability(what):.2f})"
        else:
            title = f"Adjusted means of {what}"
            if isinstance(model, GLMM):
                means = model.means(factor, level=self._level, scale="response", **self._test)
                scale = f" on the {model.link_} scale"
            else:
                means = model.means(factor, level=self._level, **self._test)
        if transform := getattr(model, "response_transform", None):
            scale = f" on the {transform} scale"
            title += scale
        ranked = means.sort_values("estimate", ascending=False, kind="stable")
        self.tables["means"] = f"{title}, {limits}", labelled(ranked, "level")
        if contrasts or control is not None:
            levels = {str(level).removesuffix(".0"): level for level in means.index}
            control = control and levels.get(control, control)
            adjust = "tukey" if control is None else "holm"
            table = model.contrasts(factor, control, adjust, level=self._level, **self._test)
            title = f"Differences{scale}, {limits}, adjusted after {adjust.title()}"
            self.tables["contrasts"] = title, labelled(table, "contrast")


def draw_residuals(model: Model, path: str) -> None:
    """Save the plots of a model's residuals."""
    panels = 2 if schema_of(model).locator is None else 3
    draw(model.plot_residuals, path, "the residuals", panels)


def _kinds(name: str, few: bool) -> list[str]:
    """Return the kinds of residuals that differ for a model, and that are quick to get."""
    if name == "knn":
        return ["loo"]
    if name == "glmm":
        return ["raw", "quantile", *["loo"] * few]
    whitened = ["whitened"] * (name != "ols")
    return ["raw", *whitened, *["loo"] * few, "out_of_fold"]


def described(covariance: Covariance) -> dict[str, object]:
    """Return a covariance for JSON."""
    own: dict[str, object]
    if isinstance(covariance, Sum | Product):
        own = {"parts": [described(part) for part in covariance.parts]}
    else:
        own = {name: value for name, value in vars(covariance).items() if value is not None}
    return {"family": type(covariance).__name__.lower(), **own}
