"""What ``spatreg trial`` says about a fitted trial: on a terminal, in JSON and on a page."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path

import pandas as pd

import spatreg as sr
from spatreg import plots
from spatreg.cli.outputs import labelled, laid_out
from spatreg.cli.trial_design import Trial
from spatreg.errors import counted
from spatreg.evaluation import model_page
from spatreg.evaluation.markup import Markup, document, figure, table, tag
from spatreg.evaluation.model_page import aside, frame
from spatreg.models.base import schema_of
from spatreg.plots.trials import MOST_NAMED, means_height

#: More genotypes than this get no letters, which nobody could read.
_MOST_LETTERED = 100
#: A terminal shows the top of a longer table.
_MOST_PRINTED = 100


class TrialResults:
    """The tables of a trial.

    Attributes
    ----------
    means : DataFrame
        By genotype, highest first, with the number of plots and perhaps letters or a comparison.
    figures : dict
        Those of `precision`, and for random genotypes their heritability.
    """

    def __init__(self, trial: Trial, model: sr.SLM, level: float) -> None:
        self._trial, self.model, self._level = trial, model, level
        self._plots = schema_of(model).training
        self.means = self._means()
        self.figures = model.precision(trial.genotype, level).to_dict()
        if trial.blup:
            self.figures["heritability"] = model.heritability(trial.genotype)
        self._anova = model.anova()
        self._outliers = model.outliers().rename_axis("line")

    def _means(self) -> pd.DataFrame:
        trial, gen, level = self._trial, self._trial.genotype, self._level
        letters = not trial.blup and self._plots[gen].nunique() <= _MOST_LETTERED
        means = self.model.means(gen, level=level, letters=letters)
        means.insert(0, "plots", self._plots[gen].value_counts().reindex(means.index, fill_value=0))
        if trial.control is not None:
            against = self.model.contrasts(gen, trial.control, "dunnett", level=level)
            against = against.set_axis(means.index.drop(trial.control))
            means["difference"], means["p"] = against["estimate"], against["p"]
        return means.sort_values("estimate", ascending=False, kind="stable")

    @cached_property
    def sliced(self) -> pd.DataFrame:
        """The means of the genotypes in each treatment, or else at each site."""
        trial = self._trial
        return self.model.means(trial.genotype, level=self._level, by=trial.treatment or trial.site)

    def table(self) -> pd.DataFrame:
        """Return the means, with the genotypes as a column."""
        return labelled(self.means, "genotype")

    def text(self) -> str:
        """Lay the main results out for a terminal."""
        means, flagged = self.table(), self._outliers.query("p < 0.05")
        parts = [f"{self._size()}\nModel: {self._description()}"]
        if len(self._anova):
            parts.append(f"F tests\n{laid_out(labelled(self._anova, 'term'))}")
        cut = f"\nThe other {len(means) - _MOST_PRINTED:,} are in --out." * (
            len(means) > _MOST_PRINTED
        )
        parts.append(f"{self._title()}\n{laid_out(means[:_MOST_PRINTED])}{cut}")
        parts.append("\n".join(f"{name}: {value}" for name, value in self._precision().items()))
        if self._trial.treatment:
            parts.append(
                f"Means of the treatments\n{laid_out(labelled(self._treatments, 'level'))}"
            )
        if len(flagged):
            parts.append(f"Outliers, which were kept\n{laid_out(labelled(flagged[:20], 'line'))}")
        return "\n\n".join(parts)

    def content(self) -> dict[str, object]:
        """Return the results for JSON."""
        tables = {
            "means": self.means,
            "anova": self._anova,
            "variance_components": self.model.variance_components(self._level),
            "outliers": self._outliers.query("p < 0.05"),
        }
        facts = {"formula": self.model.formula, "rows": len(self._plots), **self.figures}
        return facts | {name: labelled(each, "level") for name, each in tables.items()}

    def page(self, file: str, raised: Callable[[], list[str]]) -> str:
        """Return the report. `raised` gives the warnings, once the other parts are made."""
        trial, model = self._trial, self.model
        body = [
            tag("p", self._verdict(), class_="verdict"),
            tag("p", self._size(), " ", trial.describe()),
        ]
        body += [*self._means_part(), *self._treatments_part(), *self._sites_part()]
        body += [*model_page.tests(self._anova), *model_page.variances(model, self._level)]
        if trial.has_field:
            body += model_page.maps(model, ["observed", "field", "residual"])
        body += model_page.residuals(model, self._outliers)
        body += model_page.account(model, raised())
        return document(f"{trial.response} in {Path(file).name}", body)

    @cached_property
    def _treatments(self) -> pd.DataFrame:
        return self.model.means(self._trial.treatment, level=self._level, letters=True)

    def _size(self) -> str:
        trial, plots = self._trial, self._plots
        sites = f" at {counted(plots[trial.site].nunique(), 'site')}" if trial.site else ""
        genotypes = counted(plots[trial.genotype].nunique(), "genotype")
        return f"{counted(len(plots), 'plot')} of {genotypes}{sites}."

    def _description(self) -> str:
        trial = self._trial
        parts = [str(self.model.formula), *["kinship"] * (trial.kinship is not None)]
        parts += [f"{trial.gxe} genetic effects by site"] * bool(trial.gxe)
        parts += ["an AR1 × AR1 field" + " at each site" * bool(trial.site)] * trial.has_field
        return ", with ".join(filter(None, [parts[0], " and ".join(parts[1:])]))

    def _title(self) -> str:
        kind = "Predicted means (BLUPs)" if self._trial.blup else "Adjusted means (BLUEs)"
        return f"{kind}, with {100 * self._level:g}% limits"

    def _verdict(self) -> str:
        top = f"{self.means.index[0]} has the highest mean, {self.means['estimate'].iloc[0]:.4g}."
        if self._trial.blup:
            return f"{top} The heritability is {self.figures['heritability']:.2f}."
        p = self._anova["p"].rename(lambda term: term.strip("`"))[self._trial.genotype]
        found = "The genotypes differ" if p < 1 - self._level else "No difference is shown"
        return f"{top} {found} (p = {p:.2g})."

    def _precision(self) -> dict[str, str]:
        f = self.figures
        mean, low, high = (f"{f[name]:.4g}" for name in ("sed_mean", "sed_min", "sed_max"))
        spread = mean if low == high else f"{mean} (from {low} to {high})"
        lines = {"SED": spread, f"LSD at {100 * (1 - self._level):.4g}%": f"{f['lsd']:.4g}"}
        no_error = abs(f["cv"]) < 0.05
        lines["CV"] = "none, as the model leaves no plot error" if no_error else f"{f['cv']:.1f}%"
        return lines | ({"Heritability": f"{f['heritability']:.2f}"} if self._trial.blup else {})

    def _chart(self, means: pd.DataFrame, caption: str, by: list[str]) -> Markup:
        levels = means.index.get_level_values(-1).nunique()
        draw = partial(plots.means, means, by=by, label=self._trial.response)
        return figure(draw, caption, means_height(levels, -(-len(means) // levels)))

    def _means_part(self) -> Iterator[Markup]:
        yield tag("h2", self._title())
        yield table(self._precision().items())
        yield aside(
            "The SED is the standard error of a difference between two means. Two genotypes that "
            "were chosen beforehand differ if they are further apart than the LSD. The CV is a "
            "plot's own error, in per cent of the mean."
        )
        if len(self.means) > MOST_NAMED:
            both = (
                self._chart(self.means[:25], "The 25 highest.", []),
                self._chart(self.means, "All.", []),
            )
            yield tag("div", *both, class_="row")
        else:
            yield self._chart(self.means, "The means and their limits.", [])
        yield frame(self.means)
        notes = [
            "Limits hold the error of the trial's level too, so do not compare by their overlap."
        ]
        if "group" in self.means:
            notes.append("Genotypes that share a letter do not differ by Tukey's test.")
        if "p" in self.means:
            notes.append(f"The difference is from {self._trial.control}, with Dunnett's p.")
        yield aside(" ".join(notes))

    def _treatments_part(self) -> Iterator[Markup]:
        if treatment := self._trial.treatment:
            yield tag("h2", f"Means by {treatment}")
            yield frame(self._treatments)
            yield self._chart(self.sliced, "The genotypes in each treatment.", [treatment])
            yield frame(self.sliced)

    def _sites_part(self) -> Iterator[Markup]:
        trial = self._trial
        if not trial.site:
            return
        yield tag("h2", "Sites")
        sites = self.model.means(trial.site, level=self._level)[["estimate", "se"]]
        sites.insert(0, "plots", self._plots[trial.site].value_counts())
        if trial.blup:
            shares = self.model.heritability(trial.genotype, by=trial.site)
            sites["heritability"] = shares.map("{:.2f}".format)
        yield frame(sites)
        if trial.gxe not in (None, "diagonal"):
            caption = (
                "Genetic correlations. Sites that are highly correlated rank the genotypes alike."
            )
            yield figure(partial(self.model.plot_correlations, "gxe"), caption, 4.4)
