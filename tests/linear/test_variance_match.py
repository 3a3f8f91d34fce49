import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import Dense
from support import XY, survey

import spatreg as sr
from spatreg.cov import Exponential


def test_variances_equal_the_dense_formula():
    data, target = survey(30), survey(10, seed=1)
    model = sr.SLM("z ~ a", coords=XY, covariance=Exponential(1, 0.3), nugget=0.2)
    match = sr.variance_match(model, data, target, cv="loo")
    dense = Dense(data, (1, 0.3, 0.2))
    assert_allclose(match.target, dense.errors(target).diagonal())
    assert_allclose(match.cv, 1 / dense.p.diagonal())
    assert len(match.plot().lines) == 2


def test_random_rows_are_too_easy_for_new_sites_and_whole_sites_are_not():
    truth, days = (
        Exponential(1, 0.2) * Exponential(range=10, on="day"),
        pd.DataFrame({"day": range(6)}),
    )
    data, target = (survey(40, seed).merge(days, how="cross") for seed in (0, 1))
    data["z"] = sr.simulate.gaussian_field(data, truth, nugget=0.05, coords=XY)
    model = sr.SLM("z ~ 1", coords=XY, covariance=truth, nugget=0.05)
    assert sr.variance_match(model, data, target, cv="random").ratio < 0.5
    assert 0.85 < sr.variance_match(model, data, target, cv="lolo").ratio < 1.15
    with pytest.raises(sr.InputError, match="need an SLM or a Kriging"):
        sr.variance_match(sr.OLS("z ~ 1"), data, target, cv="lolo")
