"""Measure the error rates of tests, and the coverage of BLUPs, in lattices and split plots.

The plot error has the variance 1. For the tests no treatment has an effect, and a family of
comparisons errs if any of its p-values is below 0.05. Each case has one layout. Its runs differ in
their yields alone, so they estimate the variances anew without reading the table again. The first
run is repeated by the ordinary calls, which must give the same p-values.
"""

import argparse
import copy
import itertools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import spatreg as sr
from spatreg.cov import AR1
from spatreg.data.margins import marginal_rows
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.multiplicity import dunnett, tukey
from spatreg.mixed.reml import estimate
from spatreg.models.base import fit_of, schema_of
from spatreg.models.comparisons import AdjustedMeans, control_correlation
from spatreg.solvers.trend import Trend


def lattice(side, reps):
    """Return a square lattice: side² genotypes in blocks of `side`, each block a row of plots."""
    i, j = np.divmod(np.arange(side**2), side)
    blocks = [i, j, (i + j) % side][:reps]
    parts = [pd.DataFrame({"rep": f"R{r}", "row": r * side + b}) for r, b in enumerate(blocks)]
    plots = pd.concat(parts).rename_axis("gen").reset_index()
    return plots.assign(gen=plots["gen"].map("G{:02}".format), block=plots["row"])


def split_plot(blocks, whole, sub):
    """Return blocks of whole plots, one for each level of nitrogen, split among the genotypes."""
    cells = itertools.product(range(blocks), range(whole), range(sub))
    rows = [(f"B{b}", f"N{n}", f"G{g:02}", b * whole + n) for b, n, g in cells]
    return pd.DataFrame(rows, columns=["block", "nitro", "gen", "main"])


class Trial:
    """A design that is randomised once, loses some plots, and is harvested again and again."""

    def __init__(self, rng, design, formula, lost=0, field=0.0, **variances):
        plots = design.sample(frac=1, random_state=rng)
        self.plots = plots = plots.drop(plots.drop_duplicates("gen").index[:lost])
        self.rng, self.variances = rng, variances
        self.codes = {name: pd.factorize(plots[name], sort=True)[0] for name in variances}
        errors = np.eye(len(plots))
        if field:
            plots["col"] = plots.groupby("row").cumcount()
            places = plots[["row", "col"]].to_numpy()
            errors += field * 0.7 ** np.abs(places[:, None] - places).sum(axis=2)
        self.root = np.linalg.cholesky(errors)
        self.model = sr.GLS(formula, covariance=AR1("col") * AR1("row") if field else None)
        self.model.fit(plots.assign(y=self.harvest()[0]))

    def harvest(self):
        """Return new yields, and the true effects behind them."""
        y, effects = self.root @ self.rng.normal(size=len(self.plots)), {}
        for name, codes in self.codes.items():
            effects[name] = self.rng.normal(0, np.sqrt(self.variances[name]), codes.max() + 1)
            y += effects[name][codes]
        return y, effects

    def refitted(self, y):
        """Return the model, fitted to other yields of the same plots."""
        model, fit = copy.copy(self.model), fit_of(self.model)
        solver, trend = fit.gls.solver, Trend(fit.frame.x, y)
        gls = GLSFit(solver, estimate(solver, trend, True).theta, trend, True)
        model._fitted = replace(fit, gls=gls)
        return model


def least_p(means):
    """Return the least p-value among all pairs, and among the comparisons with the first mean."""
    first, second = np.triu_indices(len(means.rows), 1)
    value, se, df = means.differences(first, second)
    t, control = np.abs(value / se), first == 0
    among = dunnett(control_correlation(means, second[control], se[control]))
    near = t > 0.7 * t.max()  # The others cannot have the least p.
    all_pairs = tukey(len(means.rows)).tail(t[near], df[near]).min()
    return all_pairs, among.tail(t[control], df[control]).min()


def false_findings(trial, runs):
    """Yield, for each run, which F tests and which families of comparisons err."""
    factors = [name for name in ("nitro", "gen") if name in trial.plots]
    rows = {name: marginal_rows(schema_of(trial.model), name, False)[1] for name in factors}
    if "nitro" in rows:  # The rates of nitrogen for one genotype mix both errors.
        rows["nitro for G00"] = marginal_rows(schema_of(trial.model), factors[::-1], False)[1][:3]
    for run in range(runs):
        model = trial.refitted(y := trial.harvest()[0])
        p = {(term, "F"): each for term, each in model.anova()["p"].items() if term != "rep"}
        inference = fit_of(model).inference("kenward-roger")
        for name, own in rows.items():
            p[name, "Tukey"], p[name, "Dunnett"] = least_p(AdjustedMeans(inference, own))
        if run == 0:
            usual = copy.copy(trial.model).fit(trial.plots.assign(y=y))
            found = [usual.anova()["p"]["gen"], usual.contrasts("gen")["p"].min()]
            found.append(usual.contrasts("gen", "G00", "dunnett")["p"].min())
            assert np.allclose(found, [p["gen", k] for k in ("F", "Tukey", "Dunnett")], 1e-3)
        yield {key: each < 0.05 for key, each in p.items()}


def coverage(trial, runs):
    """Yield, for each run, the share of the genotypes whose 90% limits hold their true effect."""
    for _ in range(runs):
        y, effects = trial.harvest()
        limits = trial.refitted(y).random_effects("gen", 0.9).to_numpy()
        yield {
            ("gen", "BLUP"): np.mean(
                (limits[:, 2] <= effects["gen"]) & (effects["gen"] <= limits[:, 3])
            )
        }


TRIPLE, SIMPLE = lattice(5, 3), lattice(7, 2)
SMALL, WIDE = split_plot(4, 3, 4), split_plot(3, 2, 20)
FIXED, RANDOM = "y ~ rep + gen + (1|block)", "y ~ rep + (1|gen) + (1|block)"
SPLIT, SPLIT_RANDOM = "y ~ nitro * gen + (1|block/nitro)", "y ~ nitro + (1|gen) + (1|block/nitro)"
CASES = {
    "tests, 5 × 5 lattice": (TRIPLE, FIXED, {"block": 1}),
    "tests, split plot": (SMALL, SPLIT, {"block": 1, "main": 1}),
    "BLUPs, 5 × 5 lattice": (TRIPLE, RANDOM, {"gen": 1, "block": 1}),
    "BLUPs, split plot": (WIDE, SPLIT_RANDOM, {"gen": 1, "block": 1, "main": 1}),
    "BLUPs, 5 × 5 lattice, weak genotypes": (TRIPLE, RANDOM, {"gen": 0.3, "block": 1}),
    "tests, 5 × 5 lattice, weak blocks, 5 lost": (TRIPLE, FIXED, {"block": 0.1, "lost": 5}),
    "tests, split plot, weak whole plots, 4 lost": (
        SMALL,
        SPLIT,
        {"block": 1, "main": 0.2, "lost": 4},
    ),
    "BLUPs, 7 × 7 lattice, 5 lost": (SIMPLE, RANDOM, {"gen": 1, "block": 1, "lost": 5}),
    "tests, 7 × 7 lattice": (SIMPLE, FIXED, {"block": 1}),
    "tests, 5 × 5 lattice in a field": (TRIPLE, "y ~ gen", {"field": 2}),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="Run the cases whose name holds this text.")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sr.FitWarning)
    print(f"Per cent of {options.runs:,} runs, ± the Monte Carlo error")
    for name, (design, formula, truth) in CASES.items():
        if options.only in name:
            rng = np.random.default_rng([options.seed, *name.encode()])
            study = false_findings if name.startswith("tests") else coverage
            runs = 100.0 * pd.DataFrame(study(Trial(rng, design, formula, **truth), options.runs))
            cells = (f"{' '.join(k)} {v.mean():.1f} ± {v.sem():.1f}" for k, v in runs.items())
            print(f"{name}: {', '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
