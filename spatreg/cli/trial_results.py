"""What ``spatreg trial`` says about a fitted trial: on a terminal, in JSON and on a page."""

import textwrap
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

import spatreg as sr
from spatreg import plots
from spatreg.cli.outputs import labelled, laid_out
from spatreg.cli.trial_design import Trial
from spatreg.cli.trial_errors import pooled_cv, site_errors, warn_of_unequal_errors
from spatreg.errors import counted, warn
from spatreg.evaluation import model_page
from spatreg.evaluation.markup import Markup, document, figure, table, tag
from spatreg.evaluation.model_page import aside, frame
from spatreg.models.base import fit_of, schema_of
from spatreg.models.effects import UNKNOWN_LEVEL, has_unknown_level
from spatreg.plots.trials import MOST_NAMED, means_height

#: More genotypes than this get no letters, which nobody could read.
_MOST_LETTERED = 100
#: A terminal shows the top of a longer table.
_MOST_PRINTED = 100
#: An outlier is listed from 5%, as one is in every twentieth clean trial, and warned of from here.
_GROSS = 0.001
_ON_TESTS = (
    "F sets the differences against those of chance, and df and df_resid are its degrees of "
    "freedom. A p below 0.05 says that the levels differ."
)
_ON_OUTLIERS = (
    "Each plot is predicted from all the others. The residual is the miss, t is that in standard "
    "errors, and p allows for having looked at every plot. Check the first one first."
)


class TrialResults:
    """The tables of a trial.

    Attributes
    ----------
    means : DataFrame
        By genotype, highest first, with the number of plots and perhaps letters or a comparison.
    figures : dict
        Those of `precision`, ``cv_blocks`` from each site's analysis of variance, and
        for random genotypes their heritability.
    """

    def __init__(self, trial: Trial, model: sr.SLM, level: float) -> None:
        self._trial, self.model, self._level = trial, model, level
        self._plots = schema_of(model).training
        self._unknown_level = has_unknown_level(fit_of(model))
        self._errors = site_errors(trial, self._plots)
        self.means = self._means()
        self.figures = model.precision(trial.genotype, level).to_dict()
        self.figures["cv_blocks"] = pooled_cv(self._errors, self._plots[trial.response].mean())
        if trial.blup:
            self.figures["heritability"] = model.heritability(trial.genotype)
        self._anova = model.anova()
        outliers = model.outliers().rename_axis("line")
        labels = self._plots[[name for name in (trial.site, trial.rep, trial.genotype) if name]]
        taken = {name: f"its {name}" for name in ("line", *outliers.columns)}
        self._outliers = outliers.join(labels.astype(str).rename(columns=taken))
        self._warn()

    def _warn(self) -> None:
        trial, worst = self._trial, self._outliers.iloc[0]
        if worst["p"] < _GROSS:
            seen, expected = worst["observed"], worst["predicted"]
            slipped = seen * expected > 0 and abs(np.log10(seen / expected)) > 0.8
            warn(
                f"Line {worst.name} has {seen:.5g} for {trial.response!r}, where the other plots "
                f"suggest about {expected:.3g}.{' Has a decimal point slipped?' * int(slipped)} It "
                "was kept, and may distort all results. Check the field book, correct the cell or "
                "empty it, and run again."
            )
        elif not (trial.has_own_fields or trial.site_errors):
            warn_of_unequal_errors(self._errors)
        if self._unknown_level:
            warn(
                f"{UNKNOWN_LEVEL} The column 'relative' has each mean less the average of all, "
                "with a standard error that is free of this. --field none avoids it too, but "
                "compares the genotypes less precisely."
            )

    def _adjusted(self, factor: str, by: str | None = None, letters: bool = False) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", UNKNOWN_LEVEL)  # It is said in the command's terms.
            return self.model.means(factor, level=self._level, by=by, letters=letters)

    def _means(self) -> pd.DataFrame:
        trial, gen, level = self._trial, self._trial.genotype, self._level
        letters = not trial.blup and self._plots[gen].nunique() <= _MOST_LETTERED
        means = self._adjusted(gen, letters=letters)
        means.insert(0, "plots", self._plots[gen].value_counts().reindex(means.index, fill_value=0))
        if trial.control is not None:
            against = self.model.contrasts(gen, trial.control, "dunnett", level=level)
            against = against.set_axis(means.index.drop(trial.control))
            means["difference"], means["p"] = against["estimate"], against["p"]
        if self._unknown_level:
            relative = self.model.relative_means(gen, level)
            means["relative"], means["relative_se"] = relative["estimate"], relative["se"]
        return means.sort_values("estimate", ascending=False, kind="stable")

    @cached_property
    def sliced(self) -> pd.DataFrame:
        """The means of the genotypes in each treatment, or else at each site."""
        trial, by = self._trial, self._trial.treatment or self._trial.site
        means = self._adjusted(trial.genotype, by)
        counts = self._plots.value_counts([by, trial.genotype])
        return means.assign(plots=counts.reindex(means.index, fill_value=0))

    def table(self) -> pd.DataFrame:
        """Return the means, with the genotypes as a column."""
        return labelled(self.means, "genotype")

    def text(self) -> str:
        """Lay the main results out for a terminal."""
        means, flagged = self.table(), self._outliers.query("p < 0.05")
        parts = [f"{self._size()}\nModel: {self._description()}"]
        if len(self._anova):
            tests = laid_out(labelled(self._anova, "term"))
            parts.append(f"F tests\n{tests}\n{_wrapped(_ON_TESTS)}")
        cut = f"\nThe other {len(means) - _MOST_PRINTED:,} are in --out." * (
            len(means) > _MOST_PRINTED
        )
        shown = laid_out(means[:_MOST_PRINTED])
        parts.append(f"{self._title()}\n{shown}{cut}\n{_wrapped(self._on_means())}")
        figures = (f"{name}: {value}" for name, value in self._precision().items())
        parts.append("\n".join([*figures, _wrapped(self._on_precision())]))
        if self._trial.treatment:
            parts.append(
                f"Means of the treatments\n{laid_out(labelled(self._treatments, 'level'))}"
            )
        if len(flagged):
            listed = laid_out(labelled(flagged[:20], "line"))
            parts.append(f"Outliers, which were kept\n{listed}\n{_wrapped(_ON_OUTLIERS)}")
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
        body = [*self._means_part(), *self._treatments_part(), *self._sites_part()]
        body += [*model_page.tests(self._anova), *model_page.variances(model, self._level)]
        if trial.has_field:
            body += model_page.maps(model, ["observed", "field", "residual"])
        body += model_page.residuals(model, self._outliers)
        body += model_page.account(model, [])
        head = [
            tag("p", self._verdict(), class_="verdict"),
            tag("p", self._size(), " ", trial.describe()),
        ]
        if notes := raised():
            head += [tag("h2", "Read these first"), tag("ul", *(tag("li", n) for n in notes))]
        return document(f"{trial.response} in {Path(file).name}", head + body)

    @cached_property
    def _treatments(self) -> pd.DataFrame:
        return self._adjusted(self._trial.treatment, letters=True)

    def _size(self) -> str:
        trial, plots = self._trial, self._plots
        sites = f" at {counted(plots[trial.site].nunique(), 'site')}" if trial.site else ""
        genotypes = counted(plots[trial.genotype].nunique(), "genotype")
        return f"{counted(len(plots), 'plot')} of {genotypes}{sites}."

    def _description(self) -> str:
        trial = self._trial
        parts = [str(self.model.formula), *["kinship"] * (trial.kinship is not None)]
        parts += [f"{trial.gxe} genetic effects by site"] * bool(trial.gxe)
        parts += ["a spatial pattern" + " at each site" * bool(trial.site)] * trial.has_field
        parts += ["an error variance for each site"] * (self.model.variance is not None)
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
        cv = f["cv_blocks" if self._trial.has_field else "cv"]
        lines["CV"] = f"{cv:.1f}%" if cv >= 0.05 else "none, as the plots leave no error to measure"
        return lines | ({"Heritability": f"{f['heritability']:.2f}"} if self._trial.blup else {})

    def _on_precision(self) -> str:
        before = ", before the spatial pattern is taken out" * self._trial.has_field
        share = " The heritability is the share of the true differences that the means capture."
        return (
            "The SED is the standard error of a difference between two means. Two genotypes that "
            "were chosen beforehand differ if they are further apart than the LSD, the least "
            "significant difference. The CV, or coefficient of variation, is a plot's error in "
            f"per cent of the mean{before}.{share * self._trial.blup}"
        )

    def _on_means(self) -> str:
        trial = self._trial
        notes = [
            "Each estimate is drawn toward the average by as much as it is uncertain (a best "
            "linear unbiased prediction)."
            if trial.blup
            else "Each estimate is a mean as if all genotypes had stood on the same ground (a best "
            "linear unbiased estimate).",
            "It has a standard error (se), degrees of freedom (df), and lower and upper limits. "
            "These hold the doubt about the whole trial's level, so do not judge by overlap.",
        ]
        if "group" in self.means:
            notes.append("Genotypes that share a letter cannot be told apart by Tukey's test.")
        if "p" in self.means:
            notes.append(
                f"The difference is from {trial.control}, and is shown to be real if p, by "
                f"Dunnett's test, is below {1 - self._level:.4g}."
            )
        if "relative" in self.means:
            notes.append("Under relative is the estimate less the average of all.")
        return " ".join(notes)

    def _chart(self, means: pd.DataFrame, caption: str, by: list[str]) -> Markup:
        levels = means.index.get_level_values(-1).nunique()
        draw = partial(plots.means, means, by=by, label=self._trial.response)
        return figure(draw, caption, means_height(levels, -(-len(means) // levels)))

    def _means_part(self) -> Iterator[Markup]:
        yield tag("h2", self._title())
        yield table(self._precision().items())
        yield aside(self._on_precision())
        drawn, what = self.means, "The means"
        if self._unknown_level:
            drawn = self.model.relative_means(self._trial.genotype, self._level).loc[drawn.index]
            what = "The means less their average,"
        if len(drawn) > MOST_NAMED:
            top = self._chart(drawn[:25], "The 25 highest.", [])
            yield tag("div", top, self._chart(drawn, f"{what} for all.", []), class_="row")
        else:
            yield self._chart(drawn, f"{what} with their limits.", [])
        yield frame(self.means)
        yield aside(self._on_means())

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
        sites = self._adjusted(trial.site)[["estimate", "se"]]
        sites.insert(0, "plots", self._plots[trial.site].value_counts())
        cvs = 100 * np.sqrt(self._errors["variance"]) / self._errors["mean"].abs()
        sites["CV"] = cvs.map("{:.1f}%".format).where(np.isfinite(cvs), "–")
        if trial.blup:
            shares = self.model.heritability(trial.genotype, by=trial.site)
            sites["heritability"] = shares.map("{:.2f}".format)
        yield frame(sites)
        yield aside(
            "The estimate is a site's mean over all genotypes, and SE its standard error. The CV "
            "is from the site's own analysis of variance, and a high one marks an uneven trial."
        )
        if trial.gxe not in (None, "diagonal"):
            caption = (
                "Genetic correlations. Sites that are highly correlated rank the genotypes alike."
            )
            yield figure(partial(self.model.plot_correlations, "gxe"), caption, 4.4)


def _wrapped(note: str) -> str:
    return textwrap.fill(note, 96, initial_indent="  ", subsequent_indent="  ")
