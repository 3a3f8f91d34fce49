"""A fit reaches the highest mode in any units, and says when its numbers are in doubt."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from support import XY, survey

import spatreg as sr
from spatreg.cov import AR1, Gaussian


def clumps(seed):
    rng = np.random.default_rng(seed)
    sites = rng.random((15, 2)).repeat(4, 0) + rng.normal(0, 0.005, (60, 2))
    h, a = cdist(sites, sites), rng.normal(size=60)
    root = np.linalg.cholesky(np.exp(-h / 0.3) + np.exp(-h / 0.005))
    return pd.DataFrame(sites, columns=XY).assign(a=a, z=root @ rng.normal(size=60))


def best_of_grid(data):
    """The highest REML log-likelihood over ranges and nugget ratios, from error contrasts."""
    x = np.c_[np.ones(len(data)), data.a]
    k, h = null_space(x.T), cdist(data[list(XY)], data[list(XY)])
    y, best, m = k.T @ data.z, -np.inf, k.shape[1]
    for reach in np.geomspace(1e-4, 100, 50):
        values, vectors = np.linalg.eigh(k.T @ np.exp(-h / reach) @ k)
        spectra = values + np.r_[0, np.geomspace(1e-6, 1e3, 100)][:, None]
        scales = ((vectors.T @ y) ** 2 / spectra).mean(axis=1)
        best = max(best, (-np.log(spectra).sum(axis=1) - m * np.log(2 * np.pi * scales)).max())
    return (best - m - np.linalg.slogdet(x.T @ x)[1]) / 2


@pytest.mark.parametrize("seed", [96, 202, 255, 258, *range(30, 40)])
def test_clustered_samples_reach_the_highest_mode(seed):
    data = clumps(seed)
    assert sr.SLM("z ~ a", coords=XY).fit(data).loglik_ > best_of_grid(data) - 0.05


@pytest.mark.parametrize("unit", [2, 200, 10**7])
def test_ar1_is_the_same_in_any_whole_units(wheat, unit):
    model = sr.SLM("yield ~ variety", covariance=AR1("col") * AR1("row"))
    expected = model.fit(wheat).predict_interval(wheat[:9])
    rho = model.covariance_.parts[0].rho
    scaled = wheat.assign(col=wheat.col * unit + 7, row=wheat.row * unit)
    assert model.fit(scaled).loglik_ == pytest.approx(-533.60, abs=0.01)
    assert model.covariance_.parts[0].rho ** unit == pytest.approx(rho, rel=1e-5)
    assert_allclose(model.predict_interval(scaled[:9]), expected, rtol=1e-6)


def test_ar1_with_uneven_large_steps_equals_the_exponential(wheat):
    wheat["cm"] = wheat.row * 430 + wheat.row % 3
    fits = [
        sr.GLS("yield ~ 1", covariance=family).fit(wheat).loglik_
        for family in (AR1("cm"), sr.cov.Exponential(on="cm"))
    ]
    assert fits[0] == pytest.approx(fits[1], abs=1e-3)


def test_a_negative_rho_is_found_and_reported_with_its_step():
    line = pd.DataFrame({"t": np.arange(150)})
    line["z"] = sr.simulate.gaussian_field(line, AR1("t", 1.0, -0.6), random_state=0)
    plain = sr.GLS("z ~ 1", covariance=AR1("t"), nugget=0).fit(line)
    wide = sr.GLS("z ~ 1", covariance=AR1("t"), nugget=0).fit(line := line.assign(t=line.t * 50))
    assert wide.covariance_.step == 50 and plain.covariance_.step is None
    assert wide.covariance_.rho == pytest.approx(plain.covariance_.rho) == pytest.approx(-0.6, 0.25)
    again = sr.GLS("z ~ 1", covariance=wide.covariance_, nugget=0).fit(line)
    assert again.loglik_ == pytest.approx(plain.loglik_)


def test_a_refit_drops_the_selection(meuse):
    model = sr.SLM("log(zinc) ~ dist", coords=XY, covariance="auto").fit(meuse[:60])
    assert not hasattr(model.set_params(covariance="exponential").fit(meuse), "selection_")


def test_a_variogram_fit_that_runs_out_says_so():
    rng = np.random.default_rng(3)
    sites, a = rng.random((40, 2)), rng.normal(size=40)
    root = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 0.3) + 0.25 * np.eye(40))
    data = pd.DataFrame(sites, columns=XY).assign(a=a, z=a + root @ rng.normal(size=40))
    with pytest.warns(sr.FitWarning, match="did not converge"):
        model = sr.Kriging("z ~ a", coords=XY, covariance=Gaussian(anisotropic=True)).fit(data)
    assert model.converged_ is False and "did not converge" in str(model.summary())


def test_a_range_without_a_sill_is_a_note_and_no_warning(wheat):
    assert "no sill" in str(sr.SLM("yield ~ variety", coords=XY).fit(wheat).summary())
    assert "no sill" not in str(sr.SLM("z ~ a", coords=XY).fit(survey()).summary())


def test_by_without_a_field_warns(wheat):
    with pytest.warns(sr.FitWarning, match="by='nonsense'.*no effect"):
        sr.GLS("yield ~ 1", covariance=None, random="block", by="nonsense").fit(wheat)


@pytest.mark.parametrize("pair", [("block", "day"), ("variety", "variety:site")])
def test_two_factors_that_group_alike_are_named(wheat, pair):
    data = wheat.assign(day="d" + wheat.block.str[::-1], site="A")
    with pytest.warns(sr.FitWarning, match=f"'{pair[0]}' and '{pair[1]}' group the rows alike"):
        both = sr.GLS("yield ~ x", covariance=None, random=pair).fit(data)
    one = sr.GLS("yield ~ x", covariance=None, random=pair[0]).fit(data)
    total = sum(both.random_variances_.values())
    assert total == pytest.approx(one.random_variances_[pair[0]], rel=1e-2, abs=1e-6)


def test_the_heritability_of_markers_is_that_of_the_rows_values():
    rng = np.random.default_rng
    markers = rng(1).integers(0, 3, (224, 500))
    u = markers @ rng(2).normal(size=500)
    data = pd.DataFrame(markers).add_prefix("m").assign(z=2 * u / u.std() + rng(3).normal(size=224))
    model = sr.GLS("z ~ 1", covariance=None, ridge=list(data)[:-1]).fit(data)
    g = model.random_variances_["ridge"] * markers @ markers.T
    inverse = np.linalg.inv(g + model.nugget_ * np.eye(224))
    p = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    centre = np.eye(224) - 1 / 224
    cullis = 1 - np.trace(centre @ (g - g @ p @ g)) / np.trace(centre @ g)
    assert model.heritability("ridge") == pytest.approx(cullis) == pytest.approx(0.74, abs=0.01)
