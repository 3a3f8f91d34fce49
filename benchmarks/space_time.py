"""A separable fit with leave-one-location-out on all the ozone rows, against one dense Cholesky."""

from harness import cholesky_seconds, in_fresh_process, report, seconds

import spatreg as sr


def validate():
    ozone = sr.datasets.load("ozone")
    covariance = sr.cov.Exponential() * sr.cov.Exponential(on="date")
    model = sr.SLM("ozone ~ 1", coords=("lon", "lat"), crs="EPSG:4326", covariance=covariance)
    return len(ozone), seconds(lambda: sr.cross_validate(model, ozone, cv="lolo", refit=False), 1)


if __name__ == "__main__":
    (rows, time), peak = in_fresh_process(validate)
    what, ratio = f"Space-time fit and LOLO, {rows:,} rows", time / cholesky_seconds(rows, 1)
    report(what, ratio, "Choleskys", 5, detail=f"{time:.1f} s")
    report("Its peak memory", peak, "GB", 2)
