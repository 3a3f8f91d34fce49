"""The cost of a spatial GLMM at n = 1,000, in Cholesky factorisations of that size."""

import numpy as np
import pandas as pd
from harness import XY, cholesky_seconds, report, seconds
from scipy.special import expit

import spatreg as sr

N = 1000


def counts(seed):
    """Uniform points, a normal covariate, and an exponential field (0.6, 0.1) on the link scale."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.c_[rng.random((N, 2)), rng.normal(size=N)], columns=list("xya"))
    covariance = sr.cov.Exponential(0.6, 0.1)
    eta = 0.5 * data.a + sr.simulate.gaussian_field(data, covariance, coords=XY, random_state=rng)
    return data.assign(
        poisson=rng.poisson(np.exp(1 + eta)),
        binomial=rng.binomial(1, expit(eta)),
        negative_binomial=rng.poisson(rng.gamma(3, np.exp(1 + eta) / 3)),
    )


def main():
    surveys = [counts(seed) for seed in range(3)]
    sr.GLMM("poisson ~ a", coords=XY).fit(surveys[0][:100])
    for family in ("poisson", "binomial", "negative_binomial"):
        model, unit = sr.GLMM(f"{family} ~ a", family=family, coords=XY), cholesky_seconds(N, 15)
        times = [seconds(lambda d=data, m=model: m.fit(d)) for data in surveys]
        detail = f"{np.median(times):.2f} s; three surveys, at most {max(times) / unit:.0f}"
        most = 100 if family == "poisson" else None
        report(
            f"GLMM, {family}, n = {N:,}", np.median(times) / unit, "Cholesky", most, None, detail
        )


if __name__ == "__main__":
    main()
