"""How often the 90% limits of a GLMM hold the truth, and the bias of its totals.

Each run simulates a field at 100 sampled and 200 other random places on the unit square. The
linear predictor is an intercept, 0.5 times a normal covariate, and an exponential field with the
range 0.15. It prints a Markdown table, with Monte Carlo standard errors in brackets.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import spatreg as sr

XY, LEVEL, SAMPLED, OTHERS = ("x", "y"), 0.9, 100, 200
#: The family, the intercept, the psill and the number of trials.
CASES = {
    "Poisson": ("poisson", 1.0, 0.6, None),
    "binomial": ("binomial", 0.0, 0.6, 10),
    "presence": ("binomial", 0.0, 1.0, 1),
}


def simulate(case, rng):
    """Return the sampled rows and the others, with the response `z` and its mean `expected`."""
    _, intercept, psill, trials = CASES[case]
    size = SAMPLED + OTHERS
    data = pd.DataFrame(np.c_[rng.random((size, 2)), rng.normal(size=size)], columns=list("xya"))
    covariance = sr.cov.Exponential(psill, 0.15)
    field = sr.simulate.gaussian_field(data, covariance, coords=XY, random_state=rng)
    eta = intercept + 0.5 * data.a + field
    data["expected"] = expit(eta) if trials else np.exp(eta)
    data["z"] = rng.binomial(trials, data.expected) if trials else rng.poisson(data.expected)
    data["trials"] = trials or 1
    return data[:SAMPLED], data[SAMPLED:]


def run(case, method, rng):
    (family, *_, trials), (plots, rest) = CASES[case], simulate(case, rng)
    model = sr.GLMM("z ~ a", family=family, trials=trials and "trials", coords=XY, method=method)
    with warnings.catch_warnings(record=True, action="always", category=sr.FitWarning) as caught:
        model.fit(plots)
    mean, total = (
        model.predict_interval(rest, LEVEL, "mean"),
        model.predict_total(rest, level=LEVEL),
    )
    estimate, _, lower, upper = total.iloc[0]
    return {
        "expected values": rest.expected.between(mean.lower, mean.upper).mean(),
        "totals": lower <= rest.z.sum() <= upper,
        "error": estimate - rest.z.sum(),
        "truth": rest.z.sum(),
        "no field found": model.covariance_.psill < 1e-6,
        "warned": bool(caught),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--method", default="ml", choices=["ml", "reml"])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("| response | expected values | totals | bias of totals | no field found | warned |")
    print("|---|--:|--:|--:|--:|--:|")
    for case in options.cases:
        seeds = np.random.SeedSequence(options.seed).spawn(options.runs)
        rows = [run(case, options.method, np.random.default_rng(seed)) for seed in seeds]
        found = pd.DataFrame(rows, dtype=float)
        mean, error = found.mean(), found.sem()
        cells = [f"{mean[name]:.3f} ({error[name]:.3f})" for name in ("expected values", "totals")]
        cells += [f"{mean.error / mean.truth:+.1%} ({error.error / mean.truth:.1%})"]
        cells += [f"{mean[name]:.1%}" for name in ("no field found", "warned")]
        print(f"| {case} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
