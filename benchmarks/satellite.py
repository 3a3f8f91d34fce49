"""The land surface temperatures of Heaton et al. (2019), against GPBoost.

The data are not bundled. Give a CSV file with the columns lon, lat, temp and split.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import in_fresh_process, report
from scipy.spatial import KDTree

import spatreg as sr
from spatreg.cov import Exponential, Matern

warnings.filterwarnings("ignore", ".*look like degrees")  # Planar, as in the study.
AXES, STRETCHED = ["lon", "lat"], Exponential(anisotropic=True)
SLM = partial(sr.SLM, "temp ~ lon + lat", coords=AXES, solver="vecchia")
#: Each nested covariance, and the number of random rows that it is estimated from.
NESTED = {
    "two exponentials": (STRETCHED + STRETCHED, None),
    "two exponentials from 6,000 rows": (STRETCHED + STRETCHED, 6000),
    "Matérn 3/2 and exponential": (Matern(smoothness=1.5, anisotropic=True) + STRETCHED, None),
}


def read(path):
    data = pd.read_csv(path)
    return [data[data.split == part] for part in ("train", "test")]


def isotropic(train, test):
    """Fit GPBoost's model, by maximum likelihood as it does."""
    return SLM(covariance=Exponential(), method="ml").fit(train).predict(test, return_std=True)


def anisotropic(train, test):
    return SLM(covariance=STRETCHED, method="ml").fit(train).predict(test, return_std=True)


def peer(train, test):
    import gpboost

    sites, new = (np.c_[np.ones(len(table)), table[AXES]] for table in (train, test))
    model = gpboost.GPModel(
        gp_coords=sites[:, 1:], cov_function="exponential", gp_approx="vecchia", num_neighbors=30
    )
    model.fit(y=train.temp.to_numpy(), X=sites)
    result = model.predict(gp_coords_pred=new[:, 1:], X_pred=new, predict_var=True)
    return result["mu"], np.sqrt(result["var"])


def scores(test, prediction, se):
    errors = prediction - test.temp
    return np.sqrt(np.mean(errors**2)), f"95% coverage {np.mean(abs(errors) < 1.96 * se):.3f}"


def timed(path, method):
    (train, test), start = read(path), time.perf_counter()
    return *scores(test, *method(train, test)), time.perf_counter() - start


def gap_error(model, train, gaps):
    """Cross-validate on the training rows, hiding those under mirror images of the clouds."""
    corners, errors = train[AXES].agg(["min", "max"]).sum().to_numpy(), []
    for flip in ([False, True], [True, True], [True, False]):
        mirrored = KDTree(np.where(flip, corners - gaps, gaps))
        hidden = mirrored.query(train[AXES])[0] < 0.005
        held = train[hidden].sample(2000, random_state=0)
        errors.append(model.fit(train[~hidden]).predict(held) - held.temp)
    return np.sqrt(np.mean(np.square(errors)))


def nested(train, test):
    results = {}
    for name, (covariance, rows) in NESTED.items():
        fitted = SLM(covariance=covariance).fit(train.sample(rows or len(train), random_state=0))
        fixed = SLM(covariance=fitted.covariance_, nugget=fitted.nugget_)
        held_out = gap_error(fixed, train, test[AXES].to_numpy())
        results[name] = held_out, *scores(test, *fixed.fit(train).predict(test, return_std=True))
    for name, (held_out, rmse, coverage) in results.items():
        chosen = held_out == min(results.values())[0]
        detail = f"{'chosen by its ' if chosen else ''}held-out RMSE {held_out:.3f}; {coverage}"
        report(f"Satellite, {name}", rmse, "RMSE", 1.40 if chosen else None, detail=detail)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--parts", nargs="+", default=["single", "peer", "nested"])
    path, parts = vars(parser.parse_args()).values()
    if "single" in parts:
        for method, most in [(anisotropic, 1.46), (isotropic, None)]:
            (rmse, coverage, mine), peak = in_fresh_process(timed, path, method)
            report(f"Satellite, {method.__name__} exponential", rmse, "RMSE", most, detail=coverage)
            report("Its peak memory", peak, "GB", 1, detail=f"{mine:.1f} s")
    if {"single", "peer"} <= set(parts):
        (rmse, coverage, theirs), peak = in_fresh_process(timed, path, peer)
        detail = f"GPBoost: {theirs:.0f} s, {peak:.2f} GB, RMSE {rmse:.2f}, {coverage}"
        report("Its speed", theirs / mine, "× GPBoost", at_least=10, detail=detail)
    if "nested" in parts:
        nested(*read(path))
