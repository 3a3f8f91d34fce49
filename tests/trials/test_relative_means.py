"""Means about their average, and what `means` warns of."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatreg as sr
from spatreg.cov import AR1
from spatreg.models.misspelt import warn_of_spellings


def test_relative_means_are_the_coefficients_of_sum_contrasts():
    wheat = sr.datasets.load("wheat2").drop(index=range(0, 60, 7))
    model = sr.GLS("yield ~ C(block, Sum) + (1|variety)", covariance=None).fit(wheat)
    columns = ["estimate", "se"]
    expected = model.summary().coefficients[columns][1:]
    assert_allclose(model.relative_means("block")[columns][:3], expected, 1e-6)


def test_means_warn_of_an_unknown_level_and_relative_means_are_free_of_it():
    rng, (row, col) = np.random.default_rng(0), np.divmod(np.arange(64), 8)
    gen = rng.permutation(64) % 8
    plots = pd.DataFrame({"row": row, "col": col, "gen": gen})
    plots["y"] = gen + row + col + rng.normal(0, 0.5, 64)
    model = sr.GLS("y ~ C(gen)", covariance=AR1("col") * AR1("row")).fit(plots)
    with pytest.warns(sr.FitWarning, match="ran toward 1.*relative_means"):
        means = model.means("gen")
    relative = model.relative_means("gen")
    assert (relative["se"] < means["se"] / 10).all()
    assert (np.abs(relative["estimate"] - (np.arange(8) - 3.5)) < 3 * relative["se"]).all()


def test_means_warn_of_a_variety_with_two_spellings():
    plots = pd.DataFrame({"v": ["KWS Zyatt", "KWS-Zyatt", "Ares"] * 2, "y": [1.0, 2, 4, 2, 1, 5]})
    with pytest.warns(sr.FitWarning, match="'KWS Zyatt' and 'KWS-Zyatt'"):
        sr.OLS("y ~ v").fit(plots).means("v")


@pytest.mark.parametrize(
    ("names", "alike"),
    [
        *((pair, True) for pair in ["Skyfall|SKYFALL", "V01|V 1", "Ares|Ares.", "Anna|Anna "]),
        *((pair, False) for pair in ["1-11|11-1|111", "1.1|1.10|1.01", "AA|Aa|aa", "N|-N|N-|N+"]),
    ],
)
def test_only_slips_of_typing_make_names_alike(names, alike):
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_of_spellings("variety", names.split("|"))
    assert bool(caught) == alike
