"""Measure how well each method learns 50 effects from 100 plots, and predicts another field.

The low-dimensional study of Hawinkel et al. (2022). Every prediction is the trend alone, and R²
is centred, since a new field has a level of its own.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import spatreg as sr

PATTERNS = ("none", "linear", "edge", "gaussian")
XY = ("x", "y")
METHODS = {
    "OLS": sr.OLS(coords=XY),
    "GLS": sr.GLS(coords=XY, covariance="gaussian"),
    "GAM": sr.GAM(coords=XY),
    "GAM, df 5": sr.GAM(coords=XY, df=5),
    "random filter": sr.EigenFilter(coords=XY),
    "forward filter": sr.EigenFilter(coords=XY, selection="forward"),
    "SAR": sr.SAR(coords=XY),
    "Bayes Matérn": sr.GLS(coords=XY, covariance=sr.cov.Matern(smoothness=1), method="bayes"),
}
FOLDS = {"random folds": sr.RandomKFold(10), "blocked folds": sr.BlockKFold(10, coords=XY)}
R2 = "R² in a new field of 100 plots with the same kinds of pattern"
ERROR = "Root mean squared error of the 50 coefficients"
MORAN = "Moran's I of the training residuals, less its expectation"
HONESTY = "R² of OLS from 90 plots: by cross-validation, and on 10 plots of a 5 × 5 new field"


def honesty(trial, folds, rng):
    """Score OLS as the paper does: the mean over sets of ten plots, in this field and in others."""
    x, z = trial.data[trial.features].to_numpy(), trial.data["z"].to_numpy()
    x, scores = np.column_stack([np.ones(len(x)), x]), {}
    for name, pairs in folds.items():
        slopes = [np.linalg.lstsq(x[train], z[train])[0][1:] for train, _ in pairs]
        tests = [(z[test], x[test, 1:] @ b) for (_, test), b in zip(pairs, slopes, strict=True)]
        scores[name] = np.mean([sr.metrics.centered_r2(*t) for t in tests if len(t[0]) > 2])
    new = trial.new_field(10, size=5, random_state=rng).data
    predicted = new[trial.features].to_numpy() @ slopes[0]
    return scores | {"new field": sr.metrics.centered_r2(new["z"], predicted)}


def one_run(seed, run, only=None, kinds=PATTERNS):
    """Return the scores for every pair of patterns. The pairs share their plots and effects."""
    results, folds, rng = [], None, np.random.default_rng([seed, run, 1])
    for outcome, regressors in itertools.product(PATTERNS, kinds):
        trial = sr.simulate.field_trial(
            100, 50, outcome=outcome, regressors=regressors, effect_sd=1, random_state=[seed, run]
        )
        data, new = trial.data, trial.new_field(random_state=rng).data
        folds = folds or {name: list(cv.split(data)) for name, cv in FOLDS.items()}
        scores = [(HONESTY, *item) for item in honesty(trial, folds, rng).items()]
        X, unseen = data[[*XY, *trial.features]], new[trial.features].to_numpy()
        for name in only or METHODS:
            model = METHODS[name]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sr.FitWarning)  # ranges and ρ reach their bounds
                coef = model.fit(X, data["z"]).coef_
            scores += [
                (R2, name, sr.metrics.centered_r2(new["z"], unseen @ coef)),
                (ERROR, name, np.sqrt(np.mean((coef - trial.effects.to_numpy()) ** 2))),
                (MORAN, name, sr.moran(model.residuals(), data[[*XY]], standardize=False).excess),
            ]
        results += [(outcome, regressors, *score) for score in scores]
    return results


def report(runs):
    setting = ["outcome", "regressors"]
    columns = [*setting, "score", "method", "value"]
    results = pd.DataFrame(itertools.chain.from_iterable(runs), columns=columns)
    for title in (R2, ERROR, MORAN, HONESTY):
        cells = results[results["score"] == title].groupby([*setting, "method"], sort=False)[
            "value"
        ]
        text = cells.mean().map("{:.3f}".format) + cells.sem().map(" ± {:.3f}".format)
        table = text.unstack(sort=False).reset_index()
        print(f"\n{title}\n\n| {' | '.join(table.columns)} |\n|{'---|' * table.shape[1]}")
        for row in table.to_numpy():
            print(f"| {' | '.join(row)} |")
    print(f"\nMeans of {len(runs):,} runs, with their Monte Carlo errors.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=METHODS, help="some of the methods")
    parser.add_argument("--regressors", nargs="+", choices=PATTERNS, default=PATTERNS)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    work = (
        delayed(one_run)(args.seed, run, args.only, args.regressors) for run in range(args.runs)
    )
    report(Parallel(args.jobs)(work))
