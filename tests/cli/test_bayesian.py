import pytest

import spatreg as sr


def test_a_bayesian_fit_is_printed_saved_and_predicts(run, meuse, grid):
    model = sr.SLM("log(zinc) ~ dist", covariance=None, random="ffreq", method="bayes").fit(meuse)
    found = run.json(
        'fit soil.csv --formula "log(zinc) ~ dist" --coords x,y --covariance none --random ffreq '
        "--method bayes --save m.spatreg"
    )
    assert found["waic"] == pytest.approx(model.waic_)
    assert [row["mean"] for row in found["posterior"]] == pytest.approx([*model.posterior_["mean"]])
    limits = run.csv("predict m.spatreg --at grid.csv")["upper"]
    assert limits.tolist() == pytest.approx([*model.predict_interval(grid[::10])["upper"]])
