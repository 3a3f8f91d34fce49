"""The Vecchia solver: its accuracy against the exact one, and its growth to a million rows."""

import argparse

import numpy as np
from harness import FORMULA, XY, in_fresh_process, report, seconds, survey

import spatreg as sr


def accuracy(runs, n=4000):
    """Predict 1,000 new sites and the totals of their four quadrants. Ten runs are also exact."""
    points, totals, errors = [], [], {"vecchia": [], "exact": []}
    for seed in range(runs):
        data = survey(n + 1000, seed).assign(part=lambda t: 2 * (t.x > 0.5) + (t.y > 0.5))
        train, new = data[:n], data[n:]
        model = sr.SLM(FORMULA, coords=XY, solver="vecchia").fit(train)
        table, sums = (
            model.predict_interval(new, 0.9),
            model.predict_total(new, by="part", level=0.9),
        )
        points.append(new.z.between(table.lower, table.upper).mean())
        totals.append(new.groupby("part").z.sum().between(sums.lower, sums.upper).mean())
        if seed < 10:
            errors["vecchia"].append(table.prediction - new.z)
            errors["exact"].append(model.set_params(solver="exact").fit(train).predict(new) - new.z)
    ratio = np.sqrt(np.mean(np.square(errors["vecchia"])) / np.mean(np.square(errors["exact"])))
    report("Vecchia's RMSE over the exact, n = 4,000", 100 * (ratio - 1), "%", 1)
    for what, shares in [("points", points), ("totals", totals)]:
        detail = f"± {np.std(shares) / np.sqrt(runs):.3f}, {runs} runs"
        report(f"Its 90% intervals cover, of {what}", np.mean(shares), "", detail=detail)


def fit_seconds(data):
    model = sr.SLM(FORMULA, coords=XY, solver="vecchia")
    model.fit(data[:1000])  # Loads the compiled code.
    return seconds(lambda: model.fit(data), 1)


def growth():
    (small, _), (large, peak) = (in_fresh_process(fit_seconds, survey(n)) for n in (10**5, 10**6))
    detail = f"{small:.1f} s to {large:.0f} s"
    report("Fit from 100,000 to 1,000,000 rows", large / small, "× the time", 13, detail=detail)
    report("Its peak memory", peak, "GB", 3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="0 leaves the accuracy out")
    if runs := parser.parse_args().runs:
        accuracy(runs)
    growth()
