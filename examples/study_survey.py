"""Bias, error and coverage of design-based totals, in repeated simple random samples.

The populations are the 165 Moscow Mountain plots, whose basal area is skewed, and 2,000 simulated
units with a curved trend. Bias, error (RMSE) and the mean se are in per cent of the true total.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeRegressor

import spatreg as sr


def populations(rng):
    a, b, east, north = rng.uniform(size=(4, 2000))
    y = 10 + 20 * a**3 + 3 * np.sin(6 * east) * np.cos(6 * north) + rng.normal(0, 1 + a)
    yield "simulated", pd.DataFrame({"y": y, "a": a, "b": b, "east": east, "north": north})
    names = {"Total_BA": "y", "HTMEAN": "a", "CCMEAN": "b", "EASTING": "east", "NORTHING": "north"}
    moscow = sr.datasets.load("moscow")
    yield "Moscow", pd.DataFrame({new: moscow[old].to_numpy() for old, new in names.items()})


METHODS = {
    "expansion": ("y ~ 1", None),
    "GREG": ("y ~ a + b", None),
    "k-NN, k = 5": ("y ~ a + b", sr.KNN()),
    "unpruned tree": ("y ~ a + b", DecisionTreeRegressor(random_state=0)),
    "SLM": ("y ~ a + b", sr.SLM(coords=("east", "north"))),
}


def scores(found, truth):
    errors = found.estimate - truth
    return {
        "bias": 100 * errors.mean() / truth,
        "error": 100 * np.sqrt((errors**2).mean()) / truth,
        "se": 100 * found.se.mean() / truth,
        "coverage": ((found.lower <= truth) & (truth <= found.upper)).mean(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--plots", type=int, default=50, help="the size of each sample")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    warnings.simplefilter("ignore", sr.FitWarning)
    for name, units in populations(rng):
        samples = [units.sample(options.plots, random_state=rng) for _ in range(options.runs)]
        print(f"{name}, n = {options.plots}, 90% limits")
        for method, (formula, model) in METHODS.items():
            found = [sr.survey_total(formula, s, units, level=0.9, model=model) for s in samples]
            row = scores(pd.concat(found), units.y.sum())
            print(f"  {method:14}", *(f"{key} {value:.3f}" for key, value in row.items()), sep="  ")


if __name__ == "__main__":
    main()
