"""Compare spatreg with lme4, lmerTest, emmeans, glmmTMB, metafor and mgcv on public field trials.

Usage: python check_trial_references.py FOLDER [NAME ...]

FOLDER holds these tables of the R package agridat, which are not bundled: john_alpha.csv,
yates_oats.csv, dasilva_maize.csv, besag_met.csv, barrero_maize.csv.gz and edwards_oats.csv.gz.
The reference numbers are in trial_references.json, each under the call that gave it. Every
difference is printed with its tolerance. The checks on bundled data also run as tests.
"""

import argparse
import json
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import spatreg as sr

REFERENCES = json.loads(Path(__file__).with_name("trial_references.json").read_text("utf-8"))
#: Tolerances, as shares of the largest reference number. Variances are the least sharply defined.
ESTIMATES, ERRORS, VARIANCES = 1e-3, 3e-3, 1e-2
#: By so much a log-likelihood may fall short of the reference.
LOGLIK = 0.01


class Gap(NamedTuple):
    """How far one result lies from its reference."""

    name: str
    gap: float
    tolerance: float

    @property
    def ok(self):
        """Whether it is within the tolerance; NaN is not."""
        return bool(self.gap <= self.tolerance)


def relative(name, found, expected, tolerance):
    found, expected = np.ravel(found).astype(float), np.ravel(expected)
    return Gap(name, np.abs(found - expected).max() / np.abs(expected).max(), tolerance)


def absolute(name, found, expected, tolerance):
    return Gap(name, np.abs(np.ravel(found) - np.ravel(expected)).max(), tolerance)


def columns(name, table, expected):
    """Compare every column that both have. A p-value is compared on the log scale."""
    for column in (column for column in table if column in expected):
        found, label = table[column].to_numpy()[: len(expected[column])], f"{name}: {column}"
        if column == "p":
            yield absolute(label, np.log(found), np.log(expected["p"]), 0.01)
        else:
            tolerance = ERRORS if column in ("se", "df", "df_resid", "F") else ESTIMATES
            yield relative(label, found, expected[column], tolerance)


def fit_gaps(model, expected):
    """Compare what every entry has. A higher likelihood counts as no shortfall."""
    yield Gap("log-likelihood, shortfall", max(expected["loglik"] - model.loglik_, 0), LOGLIK)
    yield absolute("log-likelihood", model.loglik_, expected["loglik"], 10 * LOGLIK)
    if isinstance(nugget := expected.get("nugget"), float) and nugget:
        yield relative("nugget", model.nugget_, nugget, VARIANCES)
    for term, variance in expected.get("variances", {}).items():
        yield relative(f"variance of {term}", model.random_variances_[term], variance, VARIANCES)
    if "coef" in expected:
        yield relative("coefficients", model.params_, expected["coef"], ESTIMATES)
        errors = np.sqrt(np.diag(model.cov_params_))
        yield relative("their se", errors, expected.get("se") or expected["plug_in_se"], ERRORS)


def mixed(formula, data, **arguments):
    return sr.GLS(formula, **{"covariance": None} | arguments).fit(data)


def alpha_lattice(read, expected):
    model = mixed("yield ~ gen + (1|rep/block)", read("john_alpha.csv"))
    yield from fit_gaps(model, expected)
    yield from columns("anova", model.anova(), expected["anova"])
    yield from columns("means", model.means("gen"), expected["means"])
    for name, value in model.precision("gen").items():
        yield relative(name, value, expected["precision"][name], ERRORS)
    groups = model.means("gen", letters=True)["group"].sort_index().map(set)
    differ = {
        f"{a} - {b}"
        for a in groups.index
        for b in groups.index
        if a < b and not groups[a] & groups[b]
    }
    yield Gap("pairs with other letters", len(differ ^ set(expected["letters"]["differ"])), 0)


def alpha_blups(read, expected):
    model = mixed("yield ~ rep + (1|gen) + (1|rep:block)", read("john_alpha.csv"))
    yield from fit_gaps(model, expected)
    yield from columns("effects", model.random_effects("gen"), expected["effects"])
    yield from columns("means", model.means("gen"), expected["means"])
    yield relative("heritability", model.heritability("gen"), expected["heritability"], ESTIMATES)


def split_plot(read, expected):
    model = mixed("yield ~ gen * C(nitro) + (1|block/gen)", read("yates_oats.csv"))
    yield from fit_gaps(model, expected)
    yield from columns("anova", model.anova(), expected["anova"])
    yield from columns("means", model.means("nitro", by="gen"), expected["means"])
    yield from columns("Tukey", model.contrasts("gen", by="nitro"), expected["tukey"])
    for name, by in (("dunnett", None), ("dunnett_sliced", "gen")):
        table = model.contrasts("nitro", by=by, control=0, adjust="dunnett")
        yield from columns(name, table.drop(columns="p"), expected[name])
        # The reference integrates by Monte Carlo, and is rounded to four places.
        yield absolute(f"{name}: p", table["p"], expected[name]["p"], 1e-3)


def slopes(term, read, expected):
    maize = read("dasilva_maize.csv")
    maize["x"] = maize.groupby("env")["yield"].transform("mean") - maize["yield"].mean()
    model = mixed(f"yield ~ x + {term}", maize)
    yield from fit_gaps(model, expected)
    found, matrix = np.asarray(model.random_covariances_["gen"]), expected["covariance"]
    yield relative("covariance", found, matrix, VARIANCES)
    yield relative("variance of the slope", found[-1, -1], np.ravel(matrix)[-1], VARIANCES)


def by_environment(between, read, expected):
    maize = read("dasilva_maize.csv")
    maize, levels = maize[maize.env.isin(expected["levels"])], expected["levels"]
    random = {"gxe": between(sr.cov) * sr.cov.Identity("gen")}
    model = mixed("yield ~ env + (1|env:rep)", maize, random=random)
    yield from fit_gaps(model, expected)
    fitted = model.random_covariances_["gxe"].expand()[0][0]
    matrix = expected.get("matrix") or np.diag(expected["diagonal"])
    yield relative("genetic covariance", fitted.matrix.loc[levels, levels], matrix, VARIANCES)
    if "specific" in expected:
        specific = np.diag(fitted.matrix) - (np.asarray(fitted.loadings) ** 2).sum(axis=1)
        yield relative("specific variances", specific, expected["specific"], VARIANCES)


def kinship(read, expected):
    markers = pd.DataFrame({gen: list(map(int, text)) for gen, text in expected["markers"].items()})
    centred = markers.T - markers.T.mean()
    random = {"kin": sr.cov.Known(centred @ centred.T / len(markers), "gen")}
    model = mixed("yield ~ rep + (1|rep:block)", read("john_alpha.csv"), random=random)
    yield from fit_gaps(model, expected)
    yield relative("psill", model.random_covariances_["kin"].psill, expected["psill"], VARIANCES)
    effects = model.random_effects("kin").loc[expected["effects"]["level"]]
    yield from columns("effects", effects, expected["effects"])


def smoothed(formula, data, expected):
    model = sr.SLM(formula, covariance=None).fit(data)
    yield from fit_gaps(model, expected)
    yield relative("effective df", model.smooth_edf_, expected["edf"], ERRORS)
    yield relative("fitted", model.predict(data)[expected["rows"]], expected["fitted"], 1e-4)


def smooth(read, expected):
    return smoothed(
        "log(zinc) ~ 1 + s(dist, k=10) + (1|ffreq)", sr.datasets.load("meuse"), expected
    )


def smooth_surface(read, expected):
    county = read("besag_met.csv").query("county == 'C1'").dropna(subset="yield")
    return smoothed("yield ~ 1 + s(col, row, k=30) + (1|gen)", county, expected)


def series(formula, file, read, expected):
    return fit_gaps(mixed(formula, read(file)), expected)


def car(nugget, read, expected):
    from libpysal.graph import Graph

    neighbours = {row: [] for row in range(49)}
    for row, later in enumerate(REFERENCES["car"]["later"]):
        for other in later:
            neighbours[row].append(other)
            neighbours[other].append(row)
    covariance = sr.cov.CAR(Graph.from_dicts(neighbours), "id")
    districts = sr.datasets.load("columbus").assign(id=range(49))
    model = mixed("crime ~ income + value", districts, covariance=covariance, nugget=nugget)
    yield from fit_gaps(model, expected)
    yield relative("psill", model.covariance_.psill, expected["psill"], VARIANCES)
    yield relative("rho", model.covariance_.rho, expected["rho"], ERRORS)
    yield Gap("nugget over psill", model.nugget_ / expected["psill"], 1e-4)


def cokriging(nuggets, read, expected):
    soil = sr.datasets.load("meuse").rename_axis("site").reset_index()
    long = soil.melt(["site", "x", "y"], ["cadmium", "zinc"], "metal")
    long["value"] = np.log(long["value"])
    covariance, nugget = sr.cov.Unstructured("metal") * sr.cov.Exponential(), None
    if nuggets is not None:
        covariance, nugget = covariance + nuggets(sr.cov) * sr.cov.Identity("site"), 0
    model = sr.SLM("value ~ metal", coords=("x", "y"), covariance=covariance, nugget=nugget)
    yield from fit_gaps(model.fit(long), expected)
    # The range exceeds the area, so the data settle only the ratio of the sill to it.
    (between, field), *others = model.covariance_.expand()
    slope = np.divide(expected["matrix"], expected["range"])
    yield relative("covariance over range", between.matrix / field.range, slope, 2 * VARIANCES)
    for own, _ in others:
        yield relative("nuggets", own.matrix, expected["nuggets"], 2 * VARIANCES)
    new = sr.datasets.load("meuse_grid").iloc[[0, 499, 1499, 3102]]
    prediction, se = model.predict(new.assign(metal="zinc", site=range(200, 204)), return_std=True)
    yield relative("prediction", prediction, expected["prediction"], ESTIMATES)
    yield relative("its se", se, expected["se"], ERRORS)


def separate(formula, read, expected):
    field = sr.cov.AR1("col") * sr.cov.AR1("row")
    model = mixed(formula, read("besag_met.csv"), covariance=field, by="county", separate=True)
    yield from fit_gaps(model, expected)
    fields = [model.covariance_[county].expand()[0] for county in expected["levels"]]
    nuggets = [model.nugget_[county] for county in expected["levels"]]
    yield relative("psills", [col.psill for col, _ in fields], expected["psill"], 2 * VARIANCES)
    yield relative("rho of columns", [col.rho for col, _ in fields], expected["rho_col"], VARIANCES)
    yield relative("rho of rows", [row.rho for _, row in fields], expected["rho_row"], VARIANCES)
    yield relative("nuggets", nuggets, expected["nugget"], VARIANCES)


#: The checks that need no folder.
BUNDLED = {
    "smooth": smooth,
    "car": partial(car, None),
    "car_no_nugget": partial(car, 0),
    "cokriging": partial(cokriging, None),
    "cokriging_own_nuggets": partial(cokriging, lambda cov: cov.Diagonal("metal")),
    "cokriging_correlated_nuggets": partial(cokriging, lambda cov: cov.Unstructured("metal")),
}
CHECKS = BUNDLED | {
    "alpha_lattice": alpha_lattice,
    "alpha_blups": alpha_blups,
    "split_plot": split_plot,
    "slopes": partial(slopes, "(x|gen)"),
    "slopes_uncorrelated": partial(slopes, "(x||gen)"),
    "slopes_alone": partial(slopes, "(0 + x|gen)"),
    "gxe_diagonal": partial(by_environment, lambda cov: cov.Diagonal("env")),
    "gxe_fa1": partial(by_environment, lambda cov: cov.FactorAnalytic("env", rank=1)),
    "gxe_fa2": partial(by_environment, lambda cov: cov.FactorAnalytic("env", rank=2)),
    "gxe_unstructured": partial(by_environment, lambda cov: cov.Unstructured("env")),
    "kinship": kinship,
    "smooth_surface": smooth_surface,
    "edwards": partial(
        series, "yield ~ C(eid) + (1|gen) + (1|eid:block) + (1|gen:eid)", "edwards_oats.csv.gz"
    ),
    "barrero": partial(
        series, "yield ~ env + (1|gen) + (1|env:rep) + (1|gen:env)", "barrero_maize.csv.gz"
    ),
    "separate_fixed": partial(separate, "yield ~ county * gen"),
    "separate_random": partial(separate, "yield ~ county + (1|gen) + (1|gen:county)"),
}


def gaps(name, folder=None):
    """Return the differences of one entry from its reference."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped .* rows", sr.FitWarning)
        return list(CHECKS[name](lambda file: pd.read_csv(folder / file), REFERENCES[name]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help=f"Some of {', '.join(CHECKS)}; by default all.")
    arguments, failed = parser.parse_args(), []
    if unknown := set(arguments.names) - set(CHECKS):
        parser.error(f"There is no check {', '.join(sorted(unknown))}.")
    for name in arguments.names or CHECKS:
        start, found = time.process_time(), gaps(name, arguments.folder)
        print(f"\n{name} ({time.process_time() - start:.1f} s)\n  {REFERENCES[name]['call']}")
        for gap in found:
            verdict = "ok  " if gap.ok else "FAIL"
            print(f"  {verdict} {gap.gap:7.1e} of {gap.tolerance:5.0e}  {gap.name}", flush=True)
        failed += [name] * any(not gap.ok for gap in found)
    if failed:
        raise SystemExit(f"These differ from their references: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
