"""Helpers that several test files share."""

import warnings

import numpy as np
import pandas as pd
from sklearn.utils.estimator_checks import check_estimator

import spatreg as sr

XY = ("x", "y")
ZINC = "log(zinc) ~ sqrt(dist)"


def assert_passes_estimator_checks(model, waived=None):
    """Run scikit-learn's checks. `waived` maps a check's name to why it does not apply."""
    waived = waived or {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = check_estimator(model, on_fail=None, expected_failed_checks=waived)
    failed = {r["check_name"]: repr(r["exception"]) for r in results if r["status"] == "failed"}
    assert not failed
    needless = set(waived) - {r["check_name"] for r in results if r["status"] == "xfail"}
    assert not needless


def survey(n=60, seed=0, covariance=None, nugget=0.2):
    """Random sites on the unit square with a covariate a, a factor g and a response z."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(n), "y": rng.random(n), "a": rng.normal(size=n)})
    data["g"] = rng.permutation(np.resize(list("pqrs"), n))
    covariance = covariance or sr.cov.Exponential(1.0, 0.2)
    field = sr.simulate.gaussian_field(data, covariance, nugget=nugget, coords=XY, random_state=rng)
    return data.assign(z=2 + data.a + field)
