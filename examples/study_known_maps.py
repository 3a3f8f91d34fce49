"""Which folds estimate the true error of a map? After Linnenbrink et al. (2024).

Each run draws a map, samples it in three ways, and sets the cross-validated RMSE of a random
forest and of a spatial linear model beside their true RMSE on all the other cells.

NNDM has a fold for each of the 200 plots. The spatial linear model gets all of them in closed form,
with the covariance estimated once. The forest is refitted for a random subset, which adds noise and
pulls the median down by a few points, as the spatial linear model on the same subset shows.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd
import sklearn
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.tree import DecisionTreeRegressor

import spatreg as sr

XY, FEATURES = ["x", "y"], ["x1", "x2", "x3", "x4", "x5"]
SAMPLES = ("random", "regular", "clustered")
DESIGNS = {"random": sr.RandomKFold(10), "blocks": sr.BlockKFold(10), "kNNDM": sr.KNNDM(10)}


class Forest(RegressorMixin, BaseEstimator):
    """scikit-learn's default random forest, without the checks that take most of its time here."""

    def __init__(self, trees=50):
        self.trees = trees

    def fit(self, X, y):
        """Grow each tree on a bootstrap sample."""
        x, rng, self.trees_ = self._read(X), np.random.RandomState(0), []
        with sklearn.config_context(skip_parameter_validation=True):
            for _ in range(self.trees):
                times = np.bincount(rng.randint(len(x), size=len(x)), minlength=len(x))
                tree = DecisionTreeRegressor(random_state=rng)
                self.trees_.append(tree.fit(x, np.asarray(y), times, check_input=False).tree_)
        return self

    def predict(self, X):
        """Average the trees."""
        x = self._read(X)
        return np.mean([tree.predict(x).ravel() for tree in self.trees_], axis=0)

    def _read(self, X):
        return np.ascontiguousarray(X[FEATURES], dtype=np.float32)


def one_sample(sample, rest, forest, subset, rng):
    """Yield a record for each model and design."""
    X, where = sample[XY + FEATURES], {"coords": XY, "target": rest}
    folds = {name: cv.inherit(**where).folds(X) for name, cv in DESIGNS.items()}
    folds["NNDM"] = sr.NNDM(**where).folds(X)
    folds["NNDM, unrefined"] = sr.NNDM(refine=False, **where).folds(X)
    w = {name: sr.distance_match(list(folds[name]), X, **where).w for name in DESIGNS}
    folds["NNDM, subset"] = [folds["NNDM"][i] for i in rng.choice(len(X), subset, replace=False)]
    for name, model in {"forest": forest, "SLM": sr.SLM(coords=XY)}.items():
        truth = sr.metrics.rmse(rest.z, model.fit(X, sample.z).predict(rest[XY + FEATURES]))
        shares = None
        for design, pairs in folds.items():
            if name == "forest" and len(pairs) == len(X):  # one forest a site is too slow
                continue
            options = {"cv": list(pairs), "refit": design in DESIGNS, "weighting": "target"}
            result = sr.cross_validate(model, X, sample.z, **options, **where)
            shares = result.weights if shares is None else shares
            held = result.predictions
            plain = sr.metrics.rmse(held.observed, held.prediction)
            weighted = sr.metrics.rmse(held.observed, held.prediction, shares[held.row])
            yield name, design, truth, plain, weighted, w.get(design, np.nan)


def coverages(sample, rest, forest):
    """Return how much of the map a calibrated forest's 90% intervals cover, by design."""
    found = {}
    for design in ("random", "kNNDM"):
        model = sr.Calibrated(forest, DESIGNS[design], coords=XY, target=rest)
        limits = model.fit(sample[XY + FEATURES], sample.z).predict_interval(rest, level=0.9)
        found[design] = sr.metrics.coverage(rest.z, limits.lower, limits.upper)
    return found


def one_run(run, trees, subset):
    rng, forest, records = np.random.default_rng(run), Forest(trees), []
    cells = sr.simulate.known_map(random_state=rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.FitWarning)  # a range at its bound is part of the study
        for kind in SAMPLES:
            sample = sr.simulate.sample_map(cells, kind, random_state=rng)
            rest = cells.drop(sample.index)
            records += [(kind, *record) for record in one_sample(sample, rest, forest, subset, rng)]
        return records, coverages(sample, rest, forest)


def median_with_error(values):
    """Return a median in percent, with its standard error by the bootstrap."""
    draws = np.random.default_rng(0).choice(values, (1000, len(values)))
    return f"{np.median(values):+.1%} ± {100 * np.median(draws, axis=1).std():.1f}"


def print_errors(records):
    print("| model | sample | true RMSE | folds | unweighted | target-weighted | typical miss |")
    print("|---|---|---|---|---|---|---|")
    for model in records.model.unique():
        own = records[records.model == model]
        for (sample, design), part in own.groupby(["sample", "design"], sort=False):
            plain, weighted = (part[name] / part.truth - 1 for name in ("plain", "weighted"))
            print(
                f"| {model} | {sample} | {part.truth.median():.2f} | {design} "
                f"| {median_with_error(plain)} | {median_with_error(weighted)} "
                f"| {plain.abs().median():.0%}, {weighted.abs().median():.0%} |"
            )


def print_explained(records, runs):
    """Print the R² of the absolute miss on W, with its error from resampling whole runs."""
    print("\n| model | samples | share of the miss that W explains |\n|---|---|---|")
    draws = np.random.default_rng(0).integers(runs, size=(500, runs))
    for model, own in records.dropna().groupby("model", sort=False):
        for name, part in {"all": own, "clustered": own[own["sample"] == "clustered"]}.items():
            w = part.w.to_numpy().reshape(runs, -1)
            miss = (part.plain - part.truth).abs().to_numpy().reshape(runs, -1)
            shares = [np.corrcoef(w[d].ravel(), miss[d].ravel())[0, 1] ** 2 for d in draws]
            share = np.corrcoef(w.ravel(), miss.ravel())[0, 1] ** 2
            print(f"| {model} | {name} | {share:.0%} ± {100 * np.std(shares):.0f} |")


def print_tables(runs):
    columns = ["sample", "model", "design", "truth", "plain", "weighted", "w"]
    records = pd.DataFrame([record for found, _ in runs for record in found], columns=columns)
    print_errors(records)
    print_explained(records, len(runs))
    print("\n| folds of the calibrated forest | coverage of 90% intervals |\n|---|---|")
    for design, shares in pd.DataFrame([covered for _, covered in runs]).items():
        print(f"| {design} | {shares.mean():.3f} ± {shares.sem():.3f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--trees", type=int, default=50)
    parser.add_argument("--subset", type=int, default=30, help="NNDM folds scored, of 200")
    arguments = parser.parse_args()
    runs = joblib.Parallel(arguments.jobs)(
        joblib.delayed(one_run)(run, arguments.trees, arguments.subset)
        for run in range(arguments.runs)
    )
    print_tables(runs)


if __name__ == "__main__":
    main()
