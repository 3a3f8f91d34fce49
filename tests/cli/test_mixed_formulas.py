"""The command reads random terms, smooths and offsets in a formula."""

from numpy.testing import assert_allclose

import spatreg as sr


def test_numbered_blocks_stay_apart_and_the_model_is_saved(run, wheat):
    wheat["strip"] = [f"1.{1 + plot // 16}" for plot in range(len(wheat))]
    wheat.to_csv("strips.csv", index=False)
    formula = "yield ~ s(x, k=5) + (1|strip)"
    run(f"fit strips.csv -f '{formula}' --model gls --covariance none --save m.spatreg")
    model = sr.load("m.spatreg")
    assert len(model.random_effects()) == 14
    assert_allclose(model.loglik_, sr.GLS(formula, covariance=None).fit(wheat).loglik_)


def test_compare_takes_the_usual_models_that_suit_the_formula(run):
    for term, models in (("(1|soil)", "gls slm"), ("offset(dist)", "kriging ols slm")):
        table = run.csv(f"compare soil.csv -f 'zinc ~ {term}' --coords x,y --cv random --no-refit")
        assert sorted(table["model"]) == models.split()
