"""Exact fits, against one Cholesky factorisation of the same order and against GPBoost."""

import statistics
import tracemalloc
import warnings

import gpboost
import numpy as np
import pandas as pd
from harness import FORMULA, XY, cholesky_seconds, report, seconds, survey

import spatreg as sr


def ours(data):
    return sr.SLM(FORMULA, coords=XY, solver="exact").fit(data)


def peer(data):
    model = gpboost.GPModel(gp_coords=data[list(XY)].to_numpy(), cov_function="exponential")
    model.fit(y=data.z.to_numpy(), X=np.c_[np.ones(len(data)), data[list("abc")]])


def large(n=2000):
    sets = [survey(n, seed) for seed in range(5)]
    times, unit = [seconds(lambda data=data: ours(data)) for data in sets], cholesky_seconds(n)
    spread = f"median of 5 data sets, {min(times) / unit:.1f} to {max(times) / unit:.1f}"
    report("Exact fit, n = 2,000", statistics.median(times) / unit, "Choleskys", 12, detail=spread)
    tracemalloc.start()
    ours(sets[0])
    report("Its peak memory", tracemalloc.get_traced_memory()[1] / (8 * n * n), "n × n arrays", 5)
    tracemalloc.stop()
    theirs = seconds(lambda: peer(sets[0]), 1)
    detail = f"{times[0]:.2f} s against {theirs:.1f} s"
    report("Its speed", theirs / times[0], "× GPBoost", at_least=15, detail=detail)


def small():
    sets = [survey(100, seed) for seed in range(20)]
    mine, theirs = (
        statistics.median(seconds(lambda d=data, f=fit: f(d), 5) for data in sets)
        for fit in (ours, peer)
    )
    detail = f"{1e3 * mine:.1f} ms against {1e3 * theirs:.1f} ms, medians of 20 data sets"
    report("Exact fit, n = 100", theirs / mine, "× GPBoost", at_least=5, detail=detail)


def trial():
    rng, plots = np.random.default_rng(0), pd.DataFrame(np.mgrid[:40, :50].reshape(2, -1).T)
    plots.columns, field = ["col", "row"], sr.cov.AR1("col", 1.0, 0.6) * sr.cov.AR1("row", rho=0.4)
    variety = rng.permutation(np.arange(2000) % 500)
    z = rng.normal(size=500)[variety] + sr.simulate.gaussian_field(plots, field, nugget=0.3)
    plots = plots.assign(variety=variety.astype(str), z=z)
    model = sr.GLS("z ~ variety", covariance=sr.cov.AR1("col") * sr.cov.AR1("row"))
    time = seconds(lambda: model.fit(plots))
    what = "AR1 × AR1 fit, 2,000 plots and 500 varieties"
    report(what, time / cholesky_seconds(2000), "Choleskys", 60, detail=f"{time:.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sr.FitWarning)
    small()
    large()
    trial()
