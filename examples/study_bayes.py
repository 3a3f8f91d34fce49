"""Measure how often 90% intervals hold the truth with only 30 plots, by Bayes and by REML.

Each run draws 30 sites in a unit square, a smooth covariate, an exponential field and noise, and 50
new sites. The runs take six covariances in turn. The prior is the default.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.spatial.distance import cdist

import spatreg as sr

PLOTS, NEW, LEVEL, SLOPE = 30, 50, 0.9, 1.0
#: The range, and the nugget's share of a variance of 1.
SETTINGS = list(itertools.product((0.05, 0.15, 0.4), (0.2, 0.5)))
METHODS = {"Bayes": ("bayes", "t"), "REML": ("reml", "t"), "REML, plug-in": ("reml", "normal")}


def survey(reach, nugget, rng):
    sites = rng.random((PLOTS + NEW, 2))
    distances, table = cdist(sites, sites), pd.DataFrame(sites, columns=["x", "y"])

    def field(reach):
        return np.linalg.cholesky(np.exp(-distances / reach)) @ rng.normal(size=len(sites))

    table["cover"] = field(0.15)
    table["surface"] = 10 + SLOPE * table.cover + np.sqrt(1 - nugget) * field(reach)
    table["z"] = table.surface + np.sqrt(nugget) * rng.normal(size=len(sites))
    return table[:PLOTS], table[PLOTS:]


def covered(limits, truth):
    return np.mean((limits["lower"] <= truth) & (truth <= limits["upper"]))


def one_run(seed, run):
    """Return the share of each kind of interval that holds the truth, for each method."""
    setting = SETTINGS[run % len(SETTINGS)]
    (plots, new), records = survey(*setting, np.random.default_rng([seed, run])), []
    with warnings.catch_warnings(action="ignore", category=sr.FitWarning):
        fits = {
            method: sr.SLM("z ~ cover", coords=("x", "y"), method=method).fit(plots)
            for method in ("bayes", "reml")
        }
        for name, (method, quantile) in METHODS.items():
            model, test = fits[method], "kenward-roger" if quantile == "t" else "residual"
            each, surface = (
                model.predict_interval(new, LEVEL, kind, quantile)
                for kind in ("observation", "mean")
            )
            total = model.predict_total(new, level=LEVEL, limits="model")
            if quantile == "normal":
                half = 1.645 * total.se
                total = total.assign(lower=total.estimate - half, upper=total.estimate + half)
            shares = {
                "new plot": covered(each, new.z),
                "surface": covered(surface, new.surface),
                "total": covered(total, new.z.sum()),
                "slope": covered(model.summary(test, LEVEL).coefficients.loc["cover"], SLOPE),
            }
            records.append({"method": name, "range, nugget": setting, **shares})
    return records


def show(groups):
    text = groups.mean().map("{:.3f}".format) + groups.sem().map(" ± {:.3f}".format)
    table = text.reset_index().astype(str)
    print(f"\n| {' | '.join(table.columns)} |\n|{'---|' * table.shape[1]}")
    for row in table.to_numpy():
        print(f"| {' | '.join(row)} |")


def report(runs):
    results = pd.DataFrame(itertools.chain.from_iterable(runs))
    show(results.drop(columns="range, nugget").groupby("method", sort=False))
    show(results[results.pop("method") == "Bayes"].groupby("range, nugget"))
    print(f"\nMeans of {len(runs):,} runs, with their Monte Carlo errors.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=240)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    report(Parallel(args.jobs)(delayed(one_run)(args.seed, run) for run in range(args.runs)))
