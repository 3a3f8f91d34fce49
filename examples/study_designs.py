"""Measure the error rates of tests, and the coverage of BLUPs, in lattices and split plots.

The plot error has the variance 1. For the tests no treatment has an effect, and a family of
comparisons errs if any of its p-values is below 0.05.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import spatreg as sr
from spatreg.cov import AR1


def lattice(side, reps):
    """Return a square lattice: side² genotypes in blocks of `side`, each block a row of plots."""
    i, j = np.divmod(np.arange(side**2), side)
    blocks = [i, j, (i + j) % side][:reps]
    parts = [pd.DataFrame({"rep": f"R{r}", "row": r * side + b}) for r, b in enumerate(blocks)]
    plots = pd.concat(parts).rename_axis("gen").reset_index()
    return plots.assign(gen="G" + plots["gen"].astype(str), block=plots["row"])


def split_plot(blocks, whole, sub):
    """Return blocks of whole plots, one for each level of nitrogen, split among the genotypes."""
    cells = itertools.product(range(blocks), range(whole), range(sub))
    rows = [(f"B{b}", f"N{n}", f"G{g}", b * whole + n) for b, n, g in cells]
    return pd.DataFrame(rows, columns=["block", "nitro", "gen", "main"])


def sown(design, rng, missing=0, field=0.0, **variances):
    """Return a design with yields and some plots lost, and the true effects of its factors."""
    plots, effects = design.sample(frac=1, random_state=rng), {}
    plots["y"] = rng.normal(size=len(plots))
    for name, variance in variances.items():
        levels = design[name].unique()
        effects[name] = pd.Series(rng.normal(0, np.sqrt(variance), len(levels)), levels)
        plots["y"] += plots[name].map(effects[name])
    if field:
        plots["col"] = plots.groupby("row").cumcount()
        lags = sum(np.abs(np.subtract.outer(*[plots[c].to_numpy()] * 2)) for c in ("row", "col"))
        plots["y"] += np.linalg.cholesky(field * 0.7**lags) @ rng.normal(size=len(plots))
    if missing:  # No two in one genotype, so that every mean can still be estimated.
        plots = plots.drop(plots.drop_duplicates("gen").index[:missing])
    return plots, effects


def mixed(formula, plots):
    """Fit a formula, with a field if the plots have one."""
    covariance = AR1("col") * AR1("row") if "col" in plots else None
    return sr.GLS(formula, covariance=covariance).fit(plots)


def errors(model, factor, control, by=None):
    """Return the share of families that err, by Tukey's method and by Dunnett's."""
    found = {}
    for name, against in (("Tukey", None), ("Dunnett", control)):
        false = model.contrasts(factor, against, name.lower(), by=by)["p"] < 0.05
        found[name] = false.groupby(by).any().mean() if by else false.any()
    return found


def lattice_tests(rng, design, **truth):
    plots = sown(design, rng, **truth)[0]
    model = mixed("y ~ gen" if "col" in plots else "y ~ rep + gen + (1|block)", plots)
    return {"genotypes": {"F": model.anova()["p"]["gen"] < 0.05, **errors(model, "gen", "G0")}}


def split_plot_tests(rng, design, **truth):
    model = mixed("y ~ nitro * gen + (1|block/nitro)", sown(design, rng, **truth)[0])
    false = model.anova()["p"] < 0.05
    return {
        "whole plots": {"F": false["nitro"], **errors(model, "nitro", "N0")},
        "subplots": {"F": false["gen"], **errors(model, "gen", "G0")},
        "interaction": {"F": false["nitro:gen"]},
        "whole plots by genotype": errors(model, "nitro", "N0", by="gen"),
    }


def coverage(rng, design, formula, **truth):
    """Return how often the 90% limits of the genotypes' effects, and of their means, cover."""
    plots, effects = sown(design, rng, **truth)
    model = mixed(formula, plots)
    tables = {"effects": model.random_effects("gen", 0.9), "means": model.means("gen", level=0.9)}
    found = {n: effects["gen"][t.index].between(t["lower"], t["upper"]) for n, t in tables.items()}
    return {"genotypes": {name: inside.mean() for name, inside in found.items()}}


TRIPLE, SIMPLE = lattice(5, 3), lattice(7, 2)
SMALL, WIDE = split_plot(4, 3, 4), split_plot(3, 2, 20)
IN_BLOCKS, IN_PLOTS = "y ~ rep + (1|gen) + (1|block)", "y ~ nitro + (1|gen) + (1|block/nitro)"
TESTS = {
    "5 × 5 lattice": (lattice_tests, TRIPLE, {"block": 1}),
    "5 × 5 lattice, weak blocks, 5 lost": (lattice_tests, TRIPLE, {"block": 0.1, "missing": 5}),
    "7 × 7 lattice": (lattice_tests, SIMPLE, {"block": 1}),
    "5 × 5 lattice in a field": (lattice_tests, TRIPLE, {"field": 2}),
    "split plot": (split_plot_tests, SMALL, {"block": 1, "main": 1}),
    "split plot, weak whole plots, 4 lost": (
        split_plot_tests,
        SMALL,
        {"block": 1, "main": 0.2, "missing": 4},
    ),
}
BLUPS = {
    "5 × 5 lattice": (coverage, TRIPLE, {"formula": IN_BLOCKS, "gen": 1, "block": 1}),
    "5 × 5 lattice, weak genotypes": (
        coverage,
        TRIPLE,
        {"formula": IN_BLOCKS, "gen": 0.3, "block": 1},
    ),
    "7 × 7 lattice, 5 lost": (
        coverage,
        SIMPLE,
        {"formula": IN_BLOCKS, "gen": 1, "block": 1, "missing": 5},
    ),
    "split plot": (coverage, WIDE, {"formula": IN_PLOTS, "gen": 1, "block": 1, "main": 1}),
}


def one_run(case, seed):
    study, design, truth = case
    with warnings.catch_warnings(action="ignore", category=sr.FitWarning):
        found = study(np.random.default_rng(seed), design, **truth)
    return {(row, name): float(v) for row, values in found.items() for name, v in values.items()}


def report(title, cases, options):
    print(f"\n{title}, in per cent ± the Monte Carlo error, over {options.runs:,} runs")
    for name, case in cases.items():
        if options.only in f"{title}: {name}":
            seeds = np.random.SeedSequence([options.seed, *name.encode()]).spawn(options.runs)
            runs = 100 * pd.DataFrame(
                Parallel(options.jobs)(delayed(one_run)(case, s) for s in seeds)
            )
            cells = {}
            for (row, column), values in runs.items():
                cells.setdefault(row, []).append(
                    f"{column} {values.mean():.1f} ± {values.sem():.1f}"
                )
            for row, texts in cells.items():
                print(f"{name}; {row}: {', '.join(texts)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", default="", help="Run the cases whose name holds this text.")
    options = parser.parse_args()
    report("False findings at the 5% level", TESTS, options)
    report("Coverage of 90% limits", BLUPS, options)


if __name__ == "__main__":
    main()
