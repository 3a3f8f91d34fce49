"""A tuned GLS elastic net: its time beside scikit-learn's plain one, and its memory when wide."""

import time
import warnings

from harness import XY, in_fresh_process, report, seconds
from sklearn.linear_model import ElasticNetCV

import spatreg as sr


def tuned(data):
    with warnings.catch_warnings(action="ignore", category=sr.FitWarning):
        return sr.GLSElasticNet("z ~ .", coords=XY).fit(data)


def trial_data(n, p, seed=0):
    return sr.simulate.field_trial(n, p, random_state=seed).data.drop(columns="ring")


def against_plain(seed):
    """Return the seconds of both nets on one trial, each with five folds."""
    data = trial_data(50, 200, seed)
    x, y = data.drop(columns=[*XY, "z"]).to_numpy(), data.z.to_numpy()
    with warnings.catch_warnings(action="ignore"):
        return seconds(lambda: tuned(data)), seconds(lambda: ElasticNetCV(cv=5).fit(x, y))


def wide():
    data, start = trial_data(200, 20_000), time.perf_counter()
    tuned(data).predict_interval(data)
    return time.perf_counter() - start


def main():
    ours, theirs = max(map(against_plain, range(3)), key=lambda pair: pair[0] / pair[1])
    report(
        "tuned GLS elastic net, n = 50, p = 200, worst of 3 trials",
        ours / theirs,
        "× ElasticNetCV",
        at_most=40,
        detail=f"{ours:.2f} s against {theirs:.2f} s",
    )
    took, peak = in_fresh_process(wide)
    report("tuned GLS elastic net, n = 200, p = 20,000", peak, "GB", 1, detail=f"{took:.0f} s")


if __name__ == "__main__":
    main()
