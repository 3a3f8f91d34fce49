"""k-NN against sknnr: fit 3,000 plots and impute four responses at 1,000,000 targets."""

import argparse
import time

import numpy as np
import pandas as pd
import sknnr
from harness import report

import spatreg as sr

PEERS = {
    "raw": sknnr.RawKNNRegressor,
    "normalized": sknnr.EuclideanKNNRegressor,
    "mahalanobis": sknnr.MahalanobisKNNRegressor,
    "msn": sknnr.MSNRegressor,
    "gnn": sknnr.GNNRegressor,
}


def inventory(plots, targets, predictors):
    """Correlated normal predictors, and four positive responses that depend on them."""
    rng = np.random.default_rng(0)
    mixing = np.eye(predictors) + rng.normal(size=(predictors, predictors)) / np.sqrt(predictors)
    x = rng.standard_normal((plots + targets, predictors)) @ mixing
    effects = rng.normal(size=(predictors, 4)) / np.sqrt(4 * predictors)
    y = np.exp(x[:plots] @ effects + rng.normal(0, 0.5, (plots, 4)))
    table = pd.DataFrame(x).add_prefix("band")
    return table[:plots], y, table[plots:]


def timed(model, x, y, targets):
    start = time.perf_counter()
    predicted = model.fit(x, y).predict(targets)
    return time.perf_counter() - start, predicted


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plots", type=int, default=3000)
    parser.add_argument("--targets", type=int, default=1_000_000)
    parser.add_argument("--predictors", type=int, nargs="+", default=[6, 26])
    parser.add_argument("--distance", nargs="+", choices=PEERS, default=["normalized", "msn"])
    options = parser.parse_args()
    for predictors in options.predictors:
        data = inventory(options.plots, options.targets, predictors)
        for distance in options.distance:
            ours, predicted = timed(sr.KNN(distance=distance), *data)
            theirs, expected = timed(PEERS[distance](), *data)
            same = np.isclose(predicted, expected).all(axis=1).mean()
            report(
                f"k-NN, {distance}, {predictors} predictors, {options.targets:,} targets",
                ours / theirs,
                "× sknnr's time",
                at_most=1,
                detail=f"{ours:.2f} s against {theirs:.2f} s; {same:.4%} of rows equal",
            )


if __name__ == "__main__":
    main()
