"""GLMM beside GPBoost: counts on the exact solver, and presences on Vecchia's.

Both fit an exponential field and three predictors by Laplace's approximation and ML.
"""

import argparse
import time

import numpy as np
import pandas as pd
from harness import FORMULA, XY, in_fresh_process, report, seconds
from scipy.special import expit

import spatreg as sr

HELD_OUT = 5000


def survey(n, family, seed=0):
    """Uniform points, three normal covariates, and an exponential field (1, 0.1) on the link."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.c_[rng.random((n, 2)), rng.normal(size=(n, 3))], columns=list("xyabc"))
    field = sr.simulate.gaussian_field(
        data, sr.cov.Exponential(1.0, 0.1), coords=XY, random_state=rng
    )
    eta = 0.5 * data.a - 0.25 * data.b + 0.1 * data.c + field
    z = rng.poisson(np.exp(1 + eta)) if family == "poisson" else rng.binomial(1, expit(eta))
    return data.assign(z=z.astype(float), eta=eta)


def design(data):
    return np.c_[np.ones(len(data)), data[list("abc")]]


def gpboost_fit(data, likelihood, **options):
    import gpboost

    model = gpboost.GPModel(
        gp_coords=data[list(XY)].to_numpy(),
        cov_function="exponential",
        likelihood=likelihood,
        **options,
    )
    return model.fit(data.z.to_numpy(), design(data))


def counts(n):
    data, model = survey(n, "poisson"), sr.GLMM(FORMULA, coords=XY)
    model.fit(data[:200])
    ours, fitted = seconds(lambda: model.fit(data)), []
    theirs = seconds(lambda: fitted.append(gpboost_fit(data, "poisson")), 1)
    logliks = f"{model.loglik_:.3f} and {-fitted[0].get_current_neg_log_likelihood():.3f}"
    detail = f"{ours:.2f} s and {theirs:.1f} s; log-likelihoods {logliks}"
    report(f"Poisson fit, n = {n:,}, beside GPBoost", theirs / ours, "×", at_least=4, detail=detail)


def our_presences(train, test):
    model = sr.GLMM(FORMULA, family="binomial", coords=XY, solver="vecchia")
    model.fit(train[:700])  # Loads the compiled code.
    start = time.perf_counter()
    model.fit(train)
    return time.perf_counter() - start, model.predict(test), str(model.covariance_)


def their_presences(train, test, neighbors):
    """Use GPBoost's iterative methods, which are its fastest for such data."""
    options = {"num_neighbors": neighbors, "matrix_inversion_method": "iterative"}
    start = time.perf_counter()
    model = gpboost_fit(train, "bernoulli_logit", gp_approx="vecchia", **options)
    took = time.perf_counter() - start
    found = model.predict(gp_coords_pred=test[list(XY)].to_numpy(), X_pred=design(test))
    return took, found["mu"], str(np.ravel(model.get_cov_pars()).round(4))


def presences(n, neighbors):
    """Score the held-out zeros and ones, and also the true chances, which add less noise."""
    data = survey(n + HELD_OUT, "binomial")
    train, test = data[:n], data[n:]
    (ours, chances, field), peak = in_fresh_process(our_presences, train, test)
    report(f"Fit to {n:,} presences", ours, "s", detail=field)
    report("Its peak memory, with the predictions", peak, "GB", 2)
    (theirs, rival, field), peak = in_fresh_process(their_presences, train, test, neighbors)
    detail = f"{theirs:.1f} s and {peak:.2f} GB with {neighbors} neighbours; {field}"
    report("Its speed beside GPBoost", theirs / ours, "×", at_least=2, detail=detail)
    for what, y in {"held-out": test.z, "expected held-out": expit(test.eta)}.items():
        own, other = (-(y * np.log(p) + (1 - y) * np.log1p(-p)) for p in (chances, rival))
        detail = f"± {(own - other).sem():.2g}; {own.mean():.5f} and {other.mean():.5f}"
        report(f"Its {what} log loss less GPBoost's", (own - other).mean(), "", 0, detail=detail)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, default=1000, help="rows; 0 leaves them out")
    parser.add_argument("--presences", type=int, default=20_000, help="rows; 0 leaves them out")
    parser.add_argument("--neighbors", type=int, default=20, help="GPBoost's")
    arguments = parser.parse_args()
    if arguments.counts:
        counts(arguments.counts)
    if arguments.presences:
        presences(arguments.presences, arguments.neighbors)
