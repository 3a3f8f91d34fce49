"""What follows an exact fit, against one Cholesky factorisation of the same order."""

import statistics

from harness import FORMULA, XY, cholesky_seconds, report, seconds, survey

import spatreg as sr

N = 2000
#: Each call is timed on a fresh fit, beside the most Cholesky factorisations that it should take.
CALLS = {
    "summary": (lambda model, data: model.summary(), 6),
    "The first interval": (lambda model, data: model.predict_interval(data[:10]), 6),
    "Moran's I of whitened residuals": (lambda model, data: model.moran("whitened"), 20),
    "Ten refitted folds": (lambda model, data: sr.cross_validate(model, data, cv=10), 90),
}

if __name__ == "__main__":
    sets = [survey(N, seed) for seed in range(3)]
    for name, (call, most) in CALLS.items():
        small = survey(200)
        call(sr.SLM(FORMULA, coords=XY).fit(small), small)  # Imports are not timed.
        ratios, times = [], []
        for data in sets:
            model = sr.SLM(FORMULA, coords=XY).fit(data)
            times.append(seconds(lambda c=call, m=model, d=data: c(m, d), 1))
            ratios.append(times[-1] / cholesky_seconds(N))
        detail = f"{statistics.median(times):.2f} s, median of {len(sets)} data sets"
        report(f"{name}, n = 2,000", statistics.median(ratios), "Choleskys", most, detail=detail)
