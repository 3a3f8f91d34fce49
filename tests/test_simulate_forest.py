import numpy as np
import pandas as pd
import pytest

import spatreg as sr

EFFECTS = np.array([-3, -2, -1, 0, 0, 1, 2, 3])
CARRIED = np.array([0, 0.5, 0.5, 0.5, 0, 0.5, 0.5, 0.5])
G = np.arange(1, 9)


def populations(kind, runs=300):
    rng = np.random.default_rng(0)
    return np.array(
        [sr.simulate.forest_population(kind, side=6, random_state=rng) for _ in range(runs)]
    )


def semivariance(psill, reach, noise, lag=0.4):
    u = np.minimum(lag / reach, 1)
    return noise + psill * (1.5 * u - 0.5 * u**3)


def between_neighbours(fields):
    steps = np.diff(fields.reshape(len(fields), 6, 6, -1), axis=1)
    return np.mean(steps**2, axis=(0, 1, 2)) / 2


@pytest.mark.parametrize(
    ("kind", "means", "field"),
    [("gaussian", G, (G, G / 4, 0.1)), ("poisson", 0.2 * G - 0.6, (G / 8, G / 2, 0.01))],
)
def test_covariates_follow_the_recipe(kind, means, field):
    w = populations(kind)[..., 2:10] - means
    fresh = w - CARRIED * np.roll(w, 1, axis=2)
    np.testing.assert_allclose(between_neighbours(fresh), semivariance(*field), rtol=0.06)
    averages = w.mean(axis=1)
    assert (np.abs(averages.mean(axis=0)) < 3.5 * averages.std(axis=0) / np.sqrt(300)).all()


def test_the_gaussian_response_is_a_trend_and_a_field():
    values = populations("gaussian")
    errors = values[..., 10] - values[..., 2:10] @ EFFECTS
    assert between_neighbours(errors) == pytest.approx(semivariance(20, 3, 1), rel=0.06)


def test_counts_and_presences_follow_their_latent_values():
    counts, present = populations("poisson"), populations("binary")
    relative = counts[..., 10] / np.exp(counts[..., 2:10] @ EFFECTS / 6)
    assert relative.mean() == pytest.approx(np.exp(1.05 / 2), rel=0.2)
    assert (counts[..., 10] % 1 == 0).all() and set(present[..., 10].ravel()) == {0, 1}
    trend = present[..., 2:10] @ EFFECTS / 6
    assert present[..., 10][np.abs(trend - 1) < 0.3].mean() == pytest.approx(0.83, abs=0.05)


def test_samples_split_the_population():
    population = sr.simulate.forest_population()
    pd.testing.assert_frame_equal(population, sr.simulate.forest_population())
    for design, least, most in (("balanced", 15, 35), ("unbalanced", 52, 52)):
        plots, rest = sr.simulate.sample_plots(population, 100, design)
        assert len(plots) == 100
        assert least <= len(plots.query("x < 0 and y > 0")) <= most
        pd.testing.assert_frame_equal(pd.concat([plots, rest]).sort_index(), population)


def test_bad_input():
    population = sr.simulate.forest_population(side=6)
    with pytest.raises(sr.InputError, match="'poisson'"):
        sr.simulate.forest_population("counts")
    with pytest.raises(sr.InputError, match="37 plots from the 36"):
        sr.simulate.sample_plots(population, 37)
    with pytest.raises(sr.InputError, match="from the 9 of the north-west"):
        sr.simulate.sample_plots(population, 30, "unbalanced")
    population.attrs.clear()
    with pytest.raises(sr.InputError, match="needs coordinates"):
        sr.simulate.sample_plots(population, 9, "unbalanced")
