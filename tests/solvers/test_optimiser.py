"""The optimiser reaches the highest point that a brute-force search finds."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from support import XY, survey

import spatreg as sr
from spatreg.cov import Exponential, Gaussian, Spherical

pytestmark = pytest.mark.filterwarnings("ignore:The range ran")
CORRELATIONS = {
    "exponential": lambda u: np.exp(-u),
    "gaussian": lambda u: np.exp(-(u**2)),
    "spherical": lambda u: (u < 1) * (1 - 1.5 * u + 0.5 * u**3),
}


def best_by_search(data, correlation):
    """Profile REML over a grid of ranges and nugget shares, then polish the best cell."""
    x, y, n = np.c_[np.ones(len(data)), data.a], data.z.to_numpy(), len(data)
    distance = cdist(data[["x", "y"]], data[["x", "y"]])

    def loss(point):
        share = np.clip(point[1], 1e-9, 1)
        sigma = (1 - share) * correlation(distance / np.exp(min(point[0], 5))) + share * np.eye(n)
        solved = np.linalg.solve(sigma, np.c_[x, y])
        gram = np.c_[x, y].T @ solved
        scale = (gram[2, 2] - gram[2, :2] @ np.linalg.solve(gram[:2, :2], gram[2, :2])) / (n - 2)
        log_dets = np.linalg.slogdet(sigma)[1] + np.linalg.slogdet(gram[:2, :2])[1]
        return (log_dets + (n - 2) * (np.log(2 * np.pi * scale) + 1)) / 2

    cells = [(r, s) for r in np.linspace(-4, 1.5, 35) for s in (1e-3, 0.05, 0.2, 0.5, 0.8)]
    return -minimize(loss, min(cells, key=loss), method="Nelder-Mead").fun


@pytest.mark.parametrize("family", CORRELATIONS)
@pytest.mark.parametrize("seed", range(6))
def test_the_highest_mode_is_found(family, seed):
    data = survey(45, seed, Spherical(1, 0.4), nugget=[0.0, 0.3, 2.0][seed % 3])
    model = sr.GLS("z ~ a", coords=XY, covariance=family).fit(data)
    assert model.converged_
    assert model.loglik_ > best_by_search(data, CORRELATIONS[family]) - 1e-3


def test_a_nugget_of_zero_is_reached_exactly():
    data = survey(80, covariance=Gaussian(1, 0.15), nugget=1e-4)
    assert sr.SLM("z ~ a", coords=XY).fit(data).nugget_ == 0


def test_fixed_parameters_stay_fixed():
    model = sr.SLM("z ~ a", coords=XY, covariance=Exponential(psill=0.7), nugget=0.3).fit(survey())
    assert (model.covariance_.psill, model.nugget_) == (0.7, 0.3)
    for factor in (0.98, 1.02):
        nearby = Exponential(0.7, factor * model.covariance_.range)
        assert (
            sr.SLM("z ~ a", coords=XY, covariance=nearby, nugget=0.3).fit(survey()).loglik_
            < model.loglik_
        )


def test_nested_structures_beat_their_truth_and_their_parts():
    truth = Exponential(1, 0.03) + Gaussian(2, 0.4)
    data = survey(200, covariance=truth, nugget=0.05)
    nested = sr.SLM("z ~ a", coords=XY, covariance=Exponential() + Gaussian()).fit(data)
    for covariance in (truth, Exponential(), Gaussian()):
        assert nested.loglik_ > sr.SLM("z ~ a", coords=XY, covariance=covariance).fit(data).loglik_


def test_a_start_from_blocks_ends_where_a_full_search_does(monkeypatch):
    data, model = survey(650), sr.SLM("z ~ a", coords=XY)
    quick = model.fit(data).loglik_
    monkeypatch.setattr("spatreg.solvers.dense.LARGE", 1000)
    assert abs(quick - model.fit(data).loglik_) < 1e-4


def test_a_small_fit_loads_no_heavy_package():
    script = """
import sys, spatreg as sr
soil = sr.datasets.load("meuse")
sr.SLM("zinc ~ dist", coords=("x", "y")).fit(soil).predict_total(soil)
print(*{"numba", "matplotlib", "statsmodels", "geopandas", "formulaic"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
