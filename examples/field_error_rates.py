"""Measure how often each method finds an effect that is not there, and one that is.

The univariate studies of Hawinkel et al. (2022), on 100 plots: a regressor and an outcome that
each have a spatial pattern, or a treatment that is laid out as a checkerboard.

No estimate of a covariance, a surface or a filter changes when a multiple of the regressor is
added to the outcome. So one fit without an effect also gives the test with one.

The type I error is the share of false findings. "GLS + ring" is not in the paper, Bayesian fits
stand for its INLA models, and its SAR on a distance band is left out.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import spatreg as sr
from spatreg.cov import AR1, Matern

PATTERNS = ("none", "linear", "edge", "gaussian")
SQUARES = (9, 6, 3)
F, XY, PLOTS = "z ~ f", ("x", "y"), 100
METHODS = {
    "OLS": sr.OLS(F),
    "GLS": sr.GLS(F, coords=XY, covariance="gaussian"),
    "GLS + ring": sr.GLS(F + " + C(ring)", coords=XY, covariance="gaussian"),
    "GAM": sr.GAM(F, coords=XY),
    "GAM, df 5": sr.GAM(F, coords=XY, df=5),
    "random filter": sr.EigenFilter(F, coords=XY),
    "forward filter": sr.EigenFilter(F, coords=XY, selection="forward"),
    "SAR": sr.SAR(F, coords=XY),
    "Bayes Matérn": sr.GLS(F, coords=XY, covariance=Matern(smoothness=1), method="bayes"),
    "Bayes AR(1)": sr.GLS(F, coords=XY, covariance=AR1("x") * AR1("y"), method="bayes"),
}
ROWS_AND_COLUMNS = {"OLS + rows, columns": sr.OLS(F + " + C(x) + C(y)")}
# The patterns of a run share their noise. A method whose fixed terms span a pattern therefore
# gives the very same test with it as without it, and need not be fitted twice.
SPANNED = {"GLS + ring": "edge", "GAM": "linear", "GAM, df 5": "linear"}
#: The settings in which the methods differ most, and the one with no pattern at all.
FEW = [*zip(PATTERNS, PATTERNS, strict=True), ("edge", 6), *(("gaussian", s) for s in SQUARES)]


def fitted(name, model, data):
    """Return the 95% limits of the effect; for GLS also by nlme's plain test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.FitWarning)  # a gradient drives the range to its bound
        model.fit(data)
    tests = {name: "kenward-roger"} | ({"GLS, n − p df": "residual"} if name == "GLS" else {})
    if getattr(model, "method", None) == "bayes":
        tables = {name: model.posterior_}
    else:
        tables = {label: model.summary(test).coefficients for label, test in tests.items()}
    return [(k, *t.loc["f", ["lower", "upper"]], model.converged_) for k, t in tables.items()]


def patterns(plots, size, seed):
    return {p: sr.simulate.field_pattern(plots, p, size=size, random_state=seed) for p in PATTERNS}


def one_run(design, seed, run, only=None, few=False):
    """Return every method's result in every setting, on one draw of plots and noise."""
    sites, first, second, last = ([seed, run, part] for part in range(4))
    if design == "observational":
        plots = sr.simulate.field_trial(PLOTS, random_state=sites).data
        methods, size, regressors = METHODS, 15, patterns(plots, 15, second)
    else:
        boards = {
            s: sr.simulate.checkerboard_trial(s, n=PLOTS, random_state=sites) for s in SQUARES
        }
        plots, methods, size = boards[SQUARES[0]], METHODS | ROWS_AND_COLUMNS, 18
        regressors = {square: board["treatment"] for square, board in boards.items()}
    methods = {name: model for name, model in methods.items() if not only or name in only}
    plots, outcomes = plots[["x", "y", "ring"]], patterns(plots, size, first)
    effect, done, results = np.random.default_rng(last).normal(0, 0.5), {}, []
    for setting in itertools.product(outcomes, regressors):
        if few and setting not in FEW:
            continue
        data = plots.assign(z=outcomes[setting[0]], f=regressors[setting[1]])
        for name, model in methods.items():
            key = name, *("none" if part == SPANNED.get(name) else part for part in setting)
            if key not in done:
                done[key] = fitted(name, model, data)
            results += [(*setting, effect, *result) for result in done[key]]
    return results


def show(title, table):
    print(f"\n{title}\n")
    print("| " + " | ".join([*table.index.names, *table.columns]) + " |")
    print("|" + "---|" * (table.index.nlevels + table.shape[1]))
    for labels, row in table.iterrows():
        print("| " + " | ".join([*map(str, labels), *(f"{100 * v:.1f}" for v in row)]) + " |")


def report(design, runs):
    setting = ["outcome", "regressor" if design == "observational" else "square"]
    columns = [*setting, "effect", "method", "lower", "upper", "converged"]
    r = pd.DataFrame(itertools.chain.from_iterable(runs), columns=columns)
    for title, effect in (("Type I error", 0.0), ("Power", r["effect"])):
        r["found"] = (r["lower"] + effect > 0) | (r["upper"] + effect < 0)
        rates = r.pivot_table("found", setting, "method", sort=False)
        show(f"{title} at the 5% level, in percent", rates)
    at_five, at_fifty = (100 * np.sqrt(p * (1 - p) / len(runs)) for p in (0.05, 0.5))
    print(f"\n{len(runs):,} runs. The Monte Carlo error is {at_five:.1f} points at 5%", end="")
    print(f" and {at_fifty:.1f} at 50%. {(~r['converged']).sum()} of {len(r):,} tests", end="")
    print(" come from a fit that did not converge.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    designs = ("observational", "checkerboard")
    parser.add_argument("--design", choices=designs, default=designs[0])
    parser.add_argument(
        "--only", nargs="+", choices=METHODS | ROWS_AND_COLUMNS, help="some of the methods"
    )
    parser.add_argument("--few", action="store_true", help="only four telling settings")
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    task = delayed(one_run)
    work = (task(args.design, args.seed, run, args.only, args.few) for run in range(args.runs))
    report(args.design, Parallel(args.jobs)(work))
