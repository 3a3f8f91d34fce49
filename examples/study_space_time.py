"""Which folds estimate the error at a site with no monitor? After Watson et al. (2020).

Each run draws ten days on a grid of 400 sites, and sets the cross-validated RMSE at the monitors
beside the true RMSE at the other sites where a monitor could have been: those off the border.
"""

import argparse
import itertools
import warnings

import joblib
import numpy as np
import pandas as pd

import spatreg as sr

FORMULA, XY = "z ~ x1 + x2 + x3 + x4 + x5 + x6", ("x", "y")
SEPARABLE = sr.cov.Gaussian() * sr.cov.Gaussian(on="day")
DESIGNS = {
    "naive 10-fold": sr.RandomKFold(10),
    "LOLO": sr.LeaveLocationOut(),
    "10 groups of locations": sr.LeaveLocationOut(10),
    "LOLO, buffer 2": sr.DeadZone("lolo", 2.0),
}


def one_run(run, monitors, reach):
    table = sr.simulate.space_time(monitors, spatial_range=reach, random_state=run)
    data = table[table.monitor]
    rest = table[~table.monitor & table.x.between(1, 18) & table.y.between(1, 18)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.FitWarning)  # a range at its bound is part of the study
        fit = sr.SLM(FORMULA, coords=XY, covariance=SEPARABLE).fit(data)
    kriging = sr.SLM(FORMULA, coords=XY, covariance=fit.covariance_, nugget=fit.nugget_)
    models = {"OLS": sr.OLS(FORMULA), "kriging": kriging}
    errors = sr.compare(models, data, cv=DESIGNS, coords=XY, refit=False).table.rmse
    return [
        {"model": name, "monitors": monitors, "range": reach}
        | {"truth": sr.metrics.rmse(rest.z, model.fit(data).predict(rest))}
        | {design: errors[design, name] for design in DESIGNS}
        for name, model in models.items()
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    cases = itertools.product(range(arguments.runs), (50, 150), (1.5, 3.0))
    runs = joblib.Parallel(arguments.jobs)(joblib.delayed(one_run)(*case) for case in cases)
    records = pd.DataFrame(itertools.chain(*runs))
    print("| model | monitors | range | true RMSE |", " | ".join(DESIGNS), "|")
    print("|---" * (4 + len(DESIGNS)) + "|")
    for case, part in records.groupby(["model", "monitors", "range"]):
        cells = [*map(str, case), f"{part.truth.mean():.3f} ± {part.truth.sem():.3f}"]
        for design in DESIGNS:
            miss = part[design] / part.truth - 1
            cells.append(
                f"{np.mean(part[design]):.3f} ({miss.mean():+.0%} ± {100 * miss.sem():.1f})"
            )
        print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
