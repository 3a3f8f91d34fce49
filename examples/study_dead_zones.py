"""Dead zones by straight line, road and travel time, in a city. After Crosby et al. (2020).

Prices are kriged from houses in the city's core. The true error is measured on other houses of
the core (interpolation), on houses of the outskirts (extrapolation), and on half of each (mixed).
Each fold holds out one of 50 houses, which are in random order.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import spatreg as sr
from spatreg.distances import Combined, Network, Precomputed

XY, SAMPLE, TESTED = ["x", "y"], 300, 50
FOLDS = [(np.delete(np.arange(SAMPLE), row), [row]) for row in range(TESTED)]
REMOVED = np.array([0, 1, 3, 8, 20, 50, 130, 250]) / (SAMPLE - 1)


def draw(run):
    """Return the sample, the three targets, and the distances between all houses."""
    houses, streets = sr.simulate.river_city(800, random_state=run)
    houses["id"] = houses.index
    in_core = (houses[XY] - 2400).abs().max(axis=1) < 1750
    core, outskirts = houses[in_core], houses[~in_core]
    data, inside = core[:SAMPLE], core[SAMPLE:]
    mixed = pd.concat([inside, outskirts[: len(inside)]])
    road, time = (
        Precomputed(Network(streets, weight).pairwise(houses, coords=XY), id_column="id")
        for weight in ("length", "travel_time")
    )
    distances = {"Euclidean": None, "road": road, "time": time, "combined": Combined([road, time])}
    return data, {"interpolation": inside, "mixed": mixed, "extrapolation": outskirts}, distances


def radii_that_remove(data, distance):
    """Return the radius that removes each share of the training rows."""
    if distance is None:
        among = cdist(data[XY], data[XY])
    else:
        among = distance.pairwise(data, directed=False)
    gaps = [among[np.ix_(train, test)].min(axis=1) for train, test in FOLDS]
    return np.minimum(np.quantile(gaps, REMOVED), min(map(max, gaps)))  # never empty a fold


def one_run(run):
    """Return records of a kind of dead zone, a rule for it, a target, the RMSE and rows lost."""
    data, targets, distances = draw(run)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.FitWarning)  # a range at its bound is part of the study
        fit = sr.SLM("price ~ 1", coords=XY).fit(data)
    model = sr.SLM("price ~ 1", coords=XY, covariance=fit.covariance_, nugget=fit.nugget_)

    def score(cv):
        try:
            folds = list(cv.split(data))
        except sr.InputError:  # the heuristic's radius can leave nothing to train on
            return np.nan, np.nan
        removed = SAMPLE - 1 - np.mean([len(train) for train, _ in folds])
        return sr.cross_validate(model, data, cv=folds, refit=False).scores.rmse, removed

    def scores(name, zone):
        yield name, score(zone)
        if name == "Euclidean":
            yield "random removal", score(sr.RandomRemoval(zone))

    records = []
    for setting, target in targets.items():
        records.append(
            ("truth", "", setting, sr.metrics.rmse(target.price, fit.predict(target)), 0)
        )
    for name, distance in distances.items():
        for step, radius in enumerate(radii_that_remove(data, distance)):
            zone = sr.DeadZone(FOLDS, radius, distance, coords=XY)
            records += [(kind, "fixed", step, *found) for kind, found in scores(name, zone)]
        for rule in ("match", "heuristic"):
            for setting, target in targets.items():
                zone = sr.DeadZone(FOLDS, rule, distance, target, fit.covariance_, coords=XY)
                records += [(kind, rule, setting, *found) for kind, found in scores(name, zone)]
    return pd.DataFrame(records, columns=["zone", "rule", "case", "rmse", "removed"])


def mean_with_error(values):
    return f"{values.mean():.3f} ± {values.sem():.3f}"


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|")


def print_header(*cells):
    print()
    print_row(*cells)
    print("|---" * len(cells) + "|")


def print_curves(fixed):
    print_header("rows removed", *fixed.zone.unique())
    for _, part in fixed.groupby("case"):
        errors = [mean_with_error(own.rmse) for _, own in part.groupby("zone", sort=False)]
        print_row(f"{part.removed.mean():.0f}", *errors)


def rows_to_reach(goal, errors, removed):
    """Return how many rows of a fold must go before the mean curve first reaches the goal."""
    errors, removed = np.maximum.accumulate(errors.mean(axis=0)), removed.mean(axis=0)
    return np.interp(goal, errors, removed, right=np.nan)


def print_costs(fixed, truth, runs):
    print_header("target", "share of the true RMSE", *fixed.zone.unique())
    draws = [np.arange(runs), *np.random.default_rng(0).integers(runs, size=(200, runs))]
    for setting, true in truth.items():
        for share in (0.5, 0.8, 1.0):
            cells = []
            for _, own in fixed.groupby("zone", sort=False):
                errors, removed = (own[c].to_numpy().reshape(runs, -1) for c in ("rmse", "removed"))
                goals = [share * true.to_numpy()[d].mean() for d in draws]
                rows = pd.Series(
                    rows_to_reach(goal, errors[d], removed[d])
                    for goal, d in zip(goals, draws, strict=True)
                )
                cells.append("never" if np.isnan(rows[0]) else f"{rows[0]:.1f} ± {rows.std():.1f}")
            print_row(setting, f"{share:.0%}", *cells)


def print_rules(chosen, truth):
    print_header("target", "true RMSE", "radius", "runs", *chosen.zone.unique())
    for setting, true in truth.items():
        for rule, part in chosen[chosen.case == setting].groupby("rule", sort=False):
            part = part[~part.run.isin(part.run[part.rmse.isna()])]
            cells = [
                f"{mean_with_error(own.rmse)} ({own.removed.mean():.0f})"
                for _, own in part.groupby("zone", sort=False)
            ]
            runs = part.run.unique()
            print_row(setting, mean_with_error(true.iloc[runs]), rule, len(runs), *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    runs = joblib.Parallel(arguments.jobs)(map(joblib.delayed(one_run), range(arguments.runs)))
    records = pd.concat(found.assign(run=run) for run, found in enumerate(runs))
    truth = dict(list(records[records.zone == "truth"].groupby("case", sort=False).rmse))
    fixed = records[records.rule == "fixed"]
    print_curves(fixed)
    print_costs(fixed, truth, arguments.runs)
    print_rules(records[records.rule.isin(["match", "heuristic"])], truth)


if __name__ == "__main__":
    main()
