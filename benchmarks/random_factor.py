"""A field and a random factor of 500 levels on 50,000 rows, against the field alone."""

import numpy as np
from harness import FORMULA, XY, in_fresh_process, report, seconds, survey

import spatreg as sr


def run(random):
    data, rng = survey(50_000), np.random.default_rng(1)
    data["stand"] = rng.integers(0, 500, len(data))
    data["z"] += 0.7 * rng.normal(size=500)[data.stand]
    model = sr.SLM(FORMULA, coords=XY, random=random)
    model.fit(data[:6000])  # The compiler is not timed.
    fit = seconds(lambda: model.fit(data), 1)
    after = seconds(lambda: (model.summary(), model.predict_interval(data[:5000])), 1)
    return fit, after, model.random_variances_


if __name__ == "__main__":
    (alone, _, _), _ = in_fresh_process(run, ())
    (fit, after, variances), peak = in_fresh_process(run, "stand")
    detail = f"{fit:.1f} s; the variance of 0.49 is estimated as {variances['stand']:.2f}"
    report("Vecchia with 500 levels, n = 50,000", fit / alone, "× the field alone", detail=detail)
    detail = f"with a summary and 5,000 intervals, which take {after:.1f} s"
    report("Its peak memory", peak, "GB", 2, detail=detail)
