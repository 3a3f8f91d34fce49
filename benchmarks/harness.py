"""What the benchmarks share: data, clocks, a memory gauge and one way to report a figure."""

import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import spatreg as sr

FORMULA, XY = "z ~ a + b + c", ("x", "y")


def survey(n, seed=0):
    """Uniform points, three normal covariates, and an exponential field (1, 0.1, nugget 0.25)."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.c_[rng.random((n, 2)), rng.normal(size=(n, 3))], columns=list("xyabc"))
    field = sr.simulate.gaussian_field(
        data, sr.cov.Exponential(1.0, 0.1), nugget=0.25, coords=XY, random_state=rng
    )
    return data.assign(z=1 + data.a - 0.5 * data.b + 0.25 * data.c + field)


def seconds(work, repeats=3):
    """Return the median time of several calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def cholesky_seconds(n, repeats=7):
    """Return the time of one Cholesky factorisation of order n, without the copy."""
    from scipy.linalg import lapack

    times = []
    for _ in range(repeats):
        matrix = np.full((n, n), 0.5, order="F")
        np.fill_diagonal(matrix, 1.0)
        times.append(seconds(lambda m=matrix: lapack.dpotrf(m, lower=1, clean=0, overwrite_a=1), 1))
    return statistics.median(times)


def _with_peak(function, arguments):
    result = function(*arguments)
    if sys.platform == "linux":  # ru_maxrss would count the parent's memory before the exec
        with open("/proc/self/status") as status:
            peak = next(line for line in status if line.startswith("VmHWM"))
        return result, int(peak.split()[1]) * 1024 / 1e9
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(function, *arguments):
    """Run a module-level function in a new interpreter; return its result and the peak GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def compared(ours, theirs):
    return f"{ours:.3g} s against {theirs:.3g} s"


def report(what, value, unit, at_most=None, at_least=None, detail=""):
    """Print one figure as a row of a Markdown table, beside its target."""
    target = ""
    if at_most is not None:
        target = f"≤ {at_most:g}, {'met' if value <= at_most else 'missed'}"
    if at_least is not None:
        target = f"≥ {at_least:g}, {'met' if value >= at_least else 'missed'}"
    print(f"| {what} | {value:.3g} {unit} | {target} | {detail} |", flush=True)
