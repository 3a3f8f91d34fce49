"""The land surface temperatures of Heaton et al. (2019), against GPBoost.

The data are not bundled. Give a CSV file with the columns lon, lat, temp and split.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from harness import in_fresh_process, report

import spatreg as sr
from spatreg.cov import Exponential, Gaussian, Matern

LONG = Exponential(anisotropic=True)
NESTED = {
    "exponential": Exponential(anisotropic=True) + LONG,
    "Gaussian": Gaussian(anisotropic=True) + LONG,
    "Matérn 3/2": Matern(smoothness=1.5, anisotropic=True) + LONG,
}


def ours(train, test, covariance):
    warnings.filterwarnings("ignore", ".*look like degrees")  # Planar, as in the study.
    model = sr.SLM("temp ~ lon + lat", coords=("lon", "lat"), covariance=covariance).fit(train)
    return *model.predict(test, return_std=True), model.aic_


def peer(train, test, _):
    import gpboost

    sites, new = (table[["lon", "lat"]].to_numpy() for table in (train, test))
    model = gpboost.GPModel(
        gp_coords=sites, cov_function="exponential", gp_approx="vecchia", num_neighbors=30
    )
    model.fit(y=train.temp.to_numpy(), X=np.c_[np.ones(len(sites)), sites])
    result = model.predict(
        gp_coords_pred=new, X_pred=np.c_[np.ones(len(new)), new], predict_var=True
    )
    return result["mu"], np.sqrt(result["var"]), np.nan


def run(path, method, covariance=None):
    data = pd.read_csv(path)
    train, test = (data[data.split == part] for part in ("train", "test"))
    start = time.perf_counter()
    prediction, se, aic = method(train, test, covariance)
    errors = prediction - test.temp
    rmse, coverage = np.sqrt(np.mean(errors**2)), np.mean(abs(errors) < 1.96 * se)
    return {"time": time.perf_counter() - start, "rmse": rmse, "coverage": coverage, "aic": aic}


def described(result):
    return f"95% coverage {result['coverage']:.3f}, {result['time']:.0f} s"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--parts", nargs="+", default=["single", "peer", "nested"])
    path, parts = vars(parser.parse_args()).values()
    if "single" in parts:
        single, peak = in_fresh_process(run, path, ours, LONG)
        report(
            "Satellite, anisotropic exponential",
            single["rmse"],
            "RMSE",
            1.46,
            None,
            described(single),
        )
        report("Its peak memory", peak, "GB", 1)
    if {"single", "peer"} <= set(parts):
        theirs, _ = in_fresh_process(run, path, peer)
        detail = f"GPBoost: RMSE {theirs['rmse']:.2f}, {described(theirs)}"
        report("Its speed", theirs["time"] / single["time"], "× GPBoost", None, 10, detail)
    if "nested" in parts:
        fits = {name: run(path, ours, covariance) for name, covariance in NESTED.items()}
        least = min(fit["aic"] for fit in fits.values())
        for name, fit in fits.items():
            chosen = fit["aic"] == least
            detail = "least AIC" if chosen else f"AIC {fit['aic'] - least:,.0f} higher"
            what, target = f"Satellite, {name} nested with exponential", 1.40 if chosen else None
            report(what, fit["rmse"], "RMSE", target, detail=f"{detail}, {described(fit)}")
