import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import spatreg as sr
from spatreg.simulate import checkerboard_trial, field_pattern, field_trial

SITES = np.array([[1.0, 1], [2, 3], [8, 8], [14, 6], [15, 15]])
RINGS = np.array([1, 2, 8, 2, 1])
COVARIANCES = {
    "none": np.eye(5),
    "linear": np.eye(5) + SITES @ SITES.T / 12,
    "edge": np.eye(5) + 50 / np.outer(RINGS, RINGS),
    "gaussian": 0.25 * np.eye(5) + 0.75 * np.exp(-((cdist(SITES, SITES) / 7.5) ** 2)),
}


@pytest.mark.parametrize("pattern", COVARIANCES)
def test_each_pattern_has_its_covariance(pattern):
    draws = field_pattern(SITES, pattern, n=40_000)
    white = np.linalg.solve(np.linalg.cholesky(COVARIANCES[pattern]), draws)
    assert_allclose(white @ white.T / 40_000, np.eye(5), atol=0.03)


@pytest.mark.parametrize(("n", "p", "each"), [(100, 50, 5), (50, 200, 20)])
def test_half_of_the_features_are_spatial_and_a_fifth_of_each_half_act(n, p, each):
    trial = field_trial(n, p, regressors="edge")
    assert trial.spatial.sum() == p / 2
    assert trial.spatial[trial.active].value_counts().tolist() == [each, each]
    variances = trial.data[trial.features].var().groupby(trial.spatial).mean()
    assert variances[True] > 2 and abs(variances[False] - 1) < 0.1
    assert not trial.data.duplicated(["x", "y"]).any()
    assert trial.data["ring"].equals(sr.edge_distance(trial.data, ("x", "y")))


def test_a_new_field_has_the_same_effects():
    trial = field_trial(100, 10, outcome="edge", effect_sd=2)
    new = trial.new_field(2500, size=50, spatial=False)
    assert_allclose(sr.OLS(trial.formula).fit(new.data).coef_, trial.effects, atol=0.07)
    assert not trial.new_field().data["z"].equals(trial.data["z"])
    assert field_trial(100, 10, outcome="edge", effect_sd=2).data.equals(trial.data)


def test_a_single_feature_is_spatial_and_acts_unless_told_not_to():
    assert field_trial().active == ["f1"] and field_trial().spatial["f1"]
    assert field_trial(effect_sd=0).active == []


@pytest.mark.parametrize("square", [9, 6, 3])
def test_a_checkerboard_alternates_in_squares(square):
    data = checkerboard_trial(square, effect=2.0)
    board = np.kron(np.indices((18 // square,) * 2).sum(axis=0) % 2, np.ones((square, square)))
    assert_allclose(data.pivot(index="y", columns="x", values="treatment"), board)
    assert_allclose(data["z"] - checkerboard_trial(square)["z"], 2 * data["treatment"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: field_trial(300), "225 plots"),
        (lambda: field_trial(outcome="gradient"), "'linear'"),
        (lambda: field_pattern(SITES - 1, "edge"), "between 1 and"),
        (lambda: checkerboard_trial(18), "size"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(sr.InputError, match=message):
        call()
