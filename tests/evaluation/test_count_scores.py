"""The scores of presences and counts, against scikit-learn and against plain sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import metrics as peer

import spatreg as sr
from spatreg.families import Beta, Binomial, Gamma, NegativeBinomial, Poisson, Tweedie, scores
from spatreg.families.mixture import Mixture

XY = ("x", "y")
PEERS = {"brier": peer.brier_score_loss, "log_loss": peer.log_loss, "auc": peer.roc_auc_score}


@pytest.fixture(scope="module")
def plots():
    return sr.datasets.load("counts")[:90].assign(present=lambda t: t.seedlings > 2)


@pytest.mark.parametrize("name", PEERS)
def test_scores_of_chances_equal_scikit_learns(name):
    rng, score = np.random.default_rng(0), getattr(sr.metrics, name)
    chances, weights = rng.random(200).round(1), rng.random(200)
    y = rng.random(200) < 0.1 + 0.8 * chances
    assert_allclose(score(y, chances, weights), PEERS[name](y, chances, sample_weight=weights))
    with pytest.raises(sr.InputError, match="must be 0 or 1"):
        score(chances, y)


def test_impossible_chances_are_moved_with_a_warning_and_one_class_has_no_auc():
    with pytest.warns(sr.FitWarning, match="above 1 in 2 of 2 rows"):
        assert sr.metrics.brier([0, 0], [-0.5, 30]) == 0.5
    assert np.isnan(sr.metrics.auc([1, 1], [0.2, 0.4]))


@pytest.mark.parametrize(
    ("family", "location", "n"),
    [
        (Poisson(), 0.0, 1),
        (Poisson(), 5.0, 1),
        (NegativeBinomial((1.5,)), 2.0, 1),
        (Binomial(), -1.0, 1),
        (Binomial(), 1.0, 200),
        (Gamma((2.0,)), 3.0, 1),
        (Beta((0.2,)), 1.0, 1),
        (Tweedie((2.0, 1.5)), 0.0, 1),
    ],
)
def test_crps_of_a_family_is_that_of_many_draws(family, location, n):
    rng, size = np.random.default_rng(0), 200_000
    eta = location + 0.8 * stats.norm.ppf((np.arange(size) + 0.5) / size)
    draws = np.sort(family.draw(family.mean(eta), np.full(size, float(n)), rng))
    y = draws[[0, size // 2, size * 9 // 10, -1]]
    spread = draws @ (2 * np.arange(size) + 1 - size) / size**2
    mixture = Mixture(family, family.links[0], *np.outer([location, 0.8, n], np.ones(4)))
    assert_allclose(scores.crps(mixture, y), np.abs(draws - y[:, None]).mean(1) - spread, 0.015)
    if family.discrete:
        assert_allclose(mixture.chance(y)[1], np.mean(draws == y[1]), 0.1)


def test_presences_add_three_scores_for_every_model(plots, tmp_path):
    f = "present ~ cover"
    models = {"ols": sr.OLS(f), "glmm": sr.GLMM(f, family="binomial")}
    ranking = sr.compare(models, plots, coords=XY, cv=3)
    for model, result in ranking.results.items():
        y, chances = result.predictions.observed, result.predictions.prediction
        for name, score in PEERS.items():
            expected = score(y, chances if name == "auc" else chances.clip(0, 1))
            assert_allclose(ranking.table.loc[model, name], expected)
    assert_allclose(ranking.table.crps["glmm"], ranking.table.brier["glmm"], 1e-3)
    assert "auc" in repr(ranking) and "auc" in ranking.results["ols"].fold_scores
    assert "AUC is the chance" in ranking.to_html(tmp_path / "page.html").read_text("utf-8")


def test_counts_get_a_log_loss_only_beside_a_model_of_counts(plots):
    f, fold = "seedlings ~ cover", [(np.arange(60), np.arange(60, 90))]
    models = {"ols": sr.OLS(f), "glmm": sr.GLMM(f)}
    ranking, y = sr.compare(models, plots, coords=XY, cv=fold), plots.seedlings[60:].to_numpy()
    held = ranking.results["ols"].predictions
    t = stats.t(58, held.prediction, held.se)
    chances = t.cdf(y + 0.5) - t.cdf(y - 0.5) * (y > 0)
    assert_allclose(ranking.table.log_loss["ols"], -np.log(chances).mean())
    means = sr.GLMM(f, coords=XY).fit(plots[:60]).sample(plots[60:], 5000, 0, kind="mean")
    chances = stats.poisson.pmf(y[:, None], np.asarray(means).reshape(30, -1)).mean(axis=1)
    assert_allclose(ranking.table.log_loss["glmm"], -np.log(chances).mean(), 0.01)
    assert "log_loss" not in sr.cross_validate(models["ols"], plots, cv=fold).scores
