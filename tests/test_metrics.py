import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from sklearn import metrics as peer

import spatreg as sr
from spatreg import metrics

RNG = np.random.default_rng(0)
Y, FIT, SE = RNG.normal(size=30), RNG.normal(0.3, 1, 30), RNG.uniform(0.5, 2, 30)
COUNTS = RNG.integers(0, 4, 30)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (metrics.rmse, peer.root_mean_squared_error),
        (metrics.mae, peer.mean_absolute_error),
        (metrics.r2, peer.r2_score),
        (metrics.centered_r2, peer.explained_variance_score),
    ],
)
def test_equal_scikit_learn(ours, theirs):
    assert ours(Y, FIT) == pytest.approx(theirs(Y, FIT))
    assert ours(Y, FIT, SE) == pytest.approx(theirs(Y, FIT, sample_weight=SE))


def test_worked_by_hand():
    y, fit = [0, 2, 4, 10], [1, 5, 3, 11]
    assert metrics.bias(y, fit) == pytest.approx(1)
    assert metrics.srb(y, fit) == pytest.approx(1 / np.sqrt(3 - 1))
    assert metrics.nrmse(y, fit) == pytest.approx(np.sqrt(3) / 10)
    assert metrics.share_correct([0, 1, 1, 0], [0.2, 0.9, 0.4, 0.1]) == pytest.approx(0.75)
    lower, upper = [0, 3, 0, 0], [1, 4, 8, 8]
    assert metrics.coverage(y, lower, upper) == pytest.approx(0.5)
    assert metrics.width(lower, upper) == pytest.approx(4.5)
    assert metrics.interval_score(y, lower, upper, 0.9) == pytest.approx(4.5 + 20 * 3 / 4)
    assert metrics.kendall_tau([0, 0, 0], [1, -2, 3], [0.1, 0.3, 0.2]) == pytest.approx(1 / 3)
    assert metrics.quantile_score(Y, FIT, 0.5) == pytest.approx(metrics.mae(Y, FIT))


@pytest.mark.parametrize(
    ("score", "columns"),
    [
        *[(s, (Y, FIT)) for s in (metrics.bias, metrics.srb, metrics.nrmse, metrics.share_correct)],
        (metrics.coverage, (Y, FIT - SE, FIT + SE)),
        (metrics.interval_score, (Y, FIT - SE, FIT + SE)),
        (metrics.width, (FIT - SE, FIT + SE)),
        (metrics.crps, (Y, FIT, SE)),
    ],
)
def test_weights_count_as_repeats(score, columns):
    repeated = score(*(np.repeat(column, COUNTS) for column in columns))
    assert score(*columns, weights=COUNTS) == pytest.approx(repeated)


@pytest.mark.parametrize("df", [None, 2, 7.5, 1e6, np.inf])
def test_crps_is_its_integral(df):
    law = stats.norm(1, 2) if df is None else stats.t(df, 1, 2)
    below = integrate.quad(lambda x: law.cdf(x) ** 2, -np.inf, 2.5)[0]
    above = integrate.quad(lambda x: law.sf(x) ** 2, 2.5, np.inf)[0]
    assert metrics.crps([2.5], [1], [2], df=df) == pytest.approx(below + above)


def test_crps_of_a_sure_forecast_is_the_absolute_error():
    assert metrics.crps(Y, FIT, 0) == pytest.approx(metrics.mae(Y, FIT))


def test_undefined_scores_are_nan():
    constant = np.full(30, 0.1)
    assert np.isnan(
        [metrics.r2(constant, FIT), metrics.nrmse(constant, FIT), metrics.srb(Y, Y)]
    ).all()
    assert np.isnan(metrics.true_discovery_proportion(["a"], []))


def test_series_are_paired_by_index():
    shuffled = pd.Series(FIT).sample(frac=1, random_state=0)
    assert metrics.rmse(pd.Series(Y), shuffled) == pytest.approx(metrics.rmse(Y, FIT))
    with pytest.raises(sr.InputError, match="index of predicted"):
        metrics.rmse(pd.Series(Y), pd.Series(FIT, range(1, 31)))


def test_missing_rows_are_dropped_with_a_warning():
    with pytest.warns(sr.FitWarning, match="Dropped 1 of 3"):
        assert metrics.mae([1, np.nan, 3], [2, 2, 6]) == pytest.approx(2)


def test_selection_by_name_position_or_mask():
    mask = np.array([True, False, True, True, False])
    for truth, chosen in [("acd", "ab"), ([0, 2, 3], [0, 1]), (mask, [0, 1])]:
        assert metrics.sensitivity(list(truth), list(chosen)) == pytest.approx(1 / 3)
        assert metrics.true_discovery_proportion(list(truth), list(chosen)) == 0.5
    assert metrics.spatial_share(pd.Series(mask, list("abcde")), {"a", "c"}) == 1


@pytest.mark.parametrize(
    ("score", "arguments", "message"),
    [
        (metrics.rmse, ([1, 2], [1]), "observed has 2, predicted has 1"),
        (metrics.rmse, ([], []), "nothing to score"),
        (metrics.rmse, ([1], [np.inf]), "predicted is infinite"),
        (metrics.rmse, (["a"], [1]), "must hold numbers"),
        (metrics.rmse, (np.eye(2), np.eye(2)), "one column"),
        (metrics.rmse, ([1, 2], [1, 2], [1, -1]), "not negative"),
        (metrics.coverage, ([1], [2], [0]), "lower is above upper"),
        (metrics.interval_score, ([1], [0], [2], 95), "level"),
        (metrics.crps, ([1], [1], [-1]), "not negative"),
        (metrics.sensitivity, (["a"], [True]), "by name and one by position"),
        (metrics.sensitivity, ([True, False], [True]), "2 and 1 features"),
        (metrics.sensitivity, ([0.0, 0.4], [1]), "!= 0"),
    ],
)
def test_bad_input(score, arguments, message):
    with pytest.raises(sr.InputError, match=message):
        score(*arguments)
