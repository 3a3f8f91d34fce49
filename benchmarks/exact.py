"""Exact fits, against one Cholesky factorisation of the same order and against GPBoost."""

import statistics
import tracemalloc
import warnings
from functools import partial

import gpboost
import numpy as np
import pandas as pd
from harness import FORMULA, XY, cholesky_seconds, report, seconds, survey

import spatreg as sr

#: GPBoost's two fastest settings. Its Fisher scoring, gradient descent and Nelder-Mead are slower.
SETTINGS = [{}, {"optimizer_cov": "lbfgs", "optimizer_coef": "wls"}]


def ours(data, method="reml"):
    return sr.SLM(FORMULA, coords=XY, solver="exact", method=method).fit(data).loglik_


def peer(data, settings):
    model = gpboost.GPModel(gp_coords=data[list(XY)].to_numpy(), cov_function="exponential")
    model.fit(y=data.z.to_numpy(), X=np.c_[np.ones(len(data)), data[list("abc")]], params=settings)
    return -model.get_current_neg_log_likelihood()


def against_gpboost(n, surveys, repeats, least):
    """Fit both by maximum likelihood, since GPBoost has no REML."""

    def measured(fit):
        logliks = np.zeros(surveys)
        times = [
            seconds(lambda i=i, data=data: logliks.put(i, fit(data)), repeats)
            for i, data in enumerate(sets)
        ]
        return statistics.median(times), logliks

    sets = [survey(n, seed) for seed in range(surveys)]
    mine, reached = measured(partial(ours, method="ml"))
    theirs, rival = min((measured(partial(peer, settings=s)) for s in SETTINGS), key=lambda r: r[0])
    detail = (
        f"{mine:.3g} s against {theirs:.3g} s, medians of {surveys} data sets; our log-likelihood "
        f"less theirs {min(reached - rival):+.4f} to {max(reached - rival):+.4f}"
    )
    report(f"Exact ML fit, n = {n:,}", theirs / mine, "× GPBoost", at_least=least, detail=detail)


def large(n=2000):
    sets = [survey(n, seed) for seed in range(5)]
    times, unit = [seconds(lambda data=data: ours(data)) for data in sets], cholesky_seconds(n)
    time = statistics.median(times)
    detail = f"{time:.2f} s, median of 5 data sets; a Cholesky takes {unit:.3f} s"
    report("Exact REML fit, n = 2,000", time / unit, "Choleskys", 12, detail=detail)
    tracemalloc.start()
    ours(sets[0])
    peak = tracemalloc.get_traced_memory()[1]
    report("Its peak memory", peak / (8 * n * n), "n × n arrays", 5, detail=f"{peak / 1e9:.2f} GB")
    tracemalloc.stop()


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
    against_gpboost(100, surveys=20, repeats=5, least=5)
    against_gpboost(2000, surveys=3, repeats=1, least=15)
    large()
    trial()
