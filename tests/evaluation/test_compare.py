import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import studentized_range
from sklearn.linear_model import LinearRegression
from support import XY, ZINC, survey

import spatreg as sr
from spatreg.evaluation.noise import rmse_difference_se, spatial_blocks

MODELS = {"mean": sr.OLS("z ~ 1"), "line": sr.OLS("z ~ a"), "more": sr.OLS("z ~ a + I(a**2)")}


def test_the_ranking_is_that_of_separate_runs():
    data = survey()
    ranking = sr.compare(MODELS, data, cv="block", coords=XY)
    table = ranking.table
    assert table.rmse.is_monotonic_increasing and ranking.best == table.index[0] != "mean"
    for name, model in MODELS.items():
        alone = sr.cross_validate(model, data, cv="block", coords=XY).scores
        np.testing.assert_allclose(table.loc[name, alone.index], alone)
    np.testing.assert_allclose(table.rmse_diff, table.rmse - table.rmse.min())
    assert table.rmse_diff_se.iloc[0] == 0 and (table.rmse_diff_se.iloc[1:] > 0).all()
    # Three models, and eight blocks for 60 sites.
    reach = studentized_range.ppf(0.95, 3, 7) / np.sqrt(2) * table.rmse_diff_se
    close = list(table.index[table.rmse_diff <= reach][1:])
    assert f"Best: {ranking.best}. Within noise of it: {', '.join(close)}." in repr(ranking)
    assert ranking.within_noise == close
    assert [label.get_text() for label in ranking.plot().get_yticklabels()] == list(table.index)
    assert len(ranking.plot("calibration").lines) == 4


def test_row_order_units_and_origin_do_not_matter():
    data = survey()
    moved = data.assign(x=1e3 * data.x + 5e6, y=1e3 * data.y, z=1e-9 * data.z).sample(
        frac=1, random_state=0
    )
    first, second = (sr.compare(MODELS, d, cv=5, coords=XY).table for d in (data, moved))
    np.testing.assert_allclose(second.rmse_diff_se, 1e-9 * first.rmse_diff_se)
    np.testing.assert_allclose(
        second[["r2", "coverage", "moran_i"]], first[["r2", "coverage", "moran_i"]]
    )


def test_the_se_of_a_difference_allows_for_correlated_errors():
    rng = np.random.default_rng(0)
    points = rng.random((400, 2))
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 0.08))
    errors, weights = rng.normal(size=(300, 2, 400)) @ root.T, np.ones(400)
    spread = np.diff(np.sqrt((errors**2).mean(axis=2))).std()
    by_block, by_row = (
        np.mean([rmse_difference_se(*pair, weights, blocks) for pair in errors]) / spread
        for blocks in (spatial_blocks(points), np.arange(400))
    )
    assert 0.8 < by_block < 1.1 and by_row < 0.6


def test_several_designs():
    data, designs = survey(), {"random": sr.RandomKFold(3), "blocks": "block"}
    ranking = sr.compare(list(MODELS.values()), data, cv=designs, coords=XY)
    assert ranking.table.index.names == ["design", "model"]
    alone = sr.compare(list(MODELS.values()), data, cv="block", coords=XY)
    pd.testing.assert_frame_equal(ranking.table.loc["blocks"], alone.table)
    assert ranking["blocks"].best == alone.best and ranking.best == ranking["random"].best
    assert set(ranking.results["random"]) == {"OLS", "OLS 2", "OLS 3"}
    assert [text.get_text() for text in ranking.plot().get_legend().get_texts()] == list(designs)


def test_different_responses_are_refused_but_a_transform_is_not(meuse):
    with pytest.raises(
        sr.InputError, match=r"'a' predicts log\(zinc\) and model 'b' predicts zinc"
    ):
        sr.compare({"a": sr.OLS(ZINC), "b": sr.OLS("zinc ~ dist")}, meuse, cv=3)
    models = {
        "plain": sr.OLS("zinc ~ dist"),
        "log": sr.SLM("zinc ~ sqrt(dist)", response_transform="log"),
    }
    ranking = sr.compare(models, meuse, cv=3, coords=XY, refit=False)
    assert ranking.best == "log" and ranking.results["log"].predictions.lower.min() > 0


def test_all_models_train_and_test_on_the_same_rows(meuse):
    models = {"dist": sr.OLS(ZINC), "om": sr.OLS("log(zinc) ~ om")}
    with pytest.warns(sr.FitWarning, match="Dropped 2 of 155") as caught:
        ranking = sr.compare(models, meuse, cv=4)
    assert len(caught) == 1
    assert ranking.table.equals(sr.compare(models, meuse.dropna(subset="om"), cv=4).table)


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("formula", ["z ~ a + rare", "z ~ g * h"])
def test_a_level_or_cell_in_one_fold_only_is_scored_for_no_model(formula, refit):
    data = survey(40).assign(rare="common", g=np.resize(list("pq"), 40), h="u")
    data.loc[5, "rare"] = "rare"
    data.loc[[0, 2, 4, 5, 6, 8], "h"] = "v"
    with pytest.warns(sr.FitWarning) as caught:
        ranking = sr.compare(
            {"a": sr.OLS("z ~ a"), "b": sr.OLS(formula)}, data, cv="loo", refit=refit
        )
    assert sum("Not scored for any model: 1 row" in str(w.message) for w in caught) == 1
    for result in ranking.results.values():
        assert result.predictions.row.tolist() == [*range(5), *range(6, 40)]
        assert result.unseen.tolist() == [5]
    assert ranking.table.crps.notna().all()


def test_a_row_that_its_fold_cannot_estimate_is_scored_for_no_model():
    data = survey(20).assign(spike=np.arange(20) == 5).astype({"spike": float})
    models = {"a": sr.OLS("z ~ a"), "b": sr.OLS("z ~ a + spike")}
    with pytest.warns(sr.FitWarning, match=r"cannot estimate.*\(row 5\)"):
        ranking = sr.compare(models, data, cv="loo", refit=False)
    assert all(result.unseen.tolist() == [5] for result in ranking.results.values())
    alone = sr.cross_validate(models["a"], data, cv="loo", weighting=1 - data.spike)
    assert ranking.table.crps["a"] == pytest.approx(alone.scores["crps"])


class Fragile(LinearRegression):
    def fit(self, X, y):
        if 0 not in X.index:
            raise RuntimeError("row 0 is dear to me")
        return super().fit(X, y)


def test_a_model_that_fails_in_one_fold_is_reported_and_not_ranked():
    data = survey()
    with pytest.warns(sr.FitWarning, match="fragile failed.*row 0 is dear.*1 of 4 folds"):
        ranking = sr.compare({"fragile": Fragile(), "ols": sr.OLS()}, data[["a"]], data.z, cv=4)
    assert ranking.best == "ols" and list(ranking.results) == ["ols"]
    assert ranking.table.iloc[-1].isna().all() and "RuntimeError" in ranking.failures["fragile"]
    with pytest.raises(RuntimeError, match="dear"):
        sr.cross_validate(Fragile(), data[["a"]], data.z, cv=4)


@pytest.mark.parametrize(("models", "cv"), [({}, 3), (sr.OLS("z ~ a"), 3), (MODELS, {})])
def test_bad_input(models, cv):
    with pytest.raises(sr.InputError, match="dict|empty"):
        sr.compare(models, survey(20), cv=cv)


def test_marginal_and_conditional_moran():
    data, other, model = survey(40), survey(30, seed=1), sr.SLM("z ~ a", coords=XY)
    model.set_params(covariance=sr.cov.Exponential(1.0, 0.2), nugget=0.2)
    table = sr.residual_moran(model, data, cv=4, test=other)
    held = sr.cross_validate(model, data, cv=4, method="predict_trend").predictions.prediction
    trend = model.fit(data).predict_trend
    cases = [(data, trend(data)), (data, held), (other, trend(other))]
    for (rows, predicted), found in zip(cases, table.to_numpy(), strict=True):
        n, xy = len(rows), rows[list(XY)]
        w = 1 / (cdist(xy, xy) + np.diag([np.inf] * n))
        deviations = (rows.z - rows.z.mean(), rows.z - predicted)
        assert found == pytest.approx(
            [n / w.sum() * (e @ w @ e) / (e @ e) + 1 / (n - 1) for e in deviations]
        )
    assert list(table.index) == ["training", "cross-validated", "test"]
