"""The command's glmm, against the same steps in Python."""

import pytest
from numpy.testing import assert_allclose

import spatreg as sr
from spatreg.cli import main

XY, FILE = ("x", "y"), "plots.csv --coords x,y"


@pytest.fixture
def plots(run):
    table = sr.datasets.load("counts")[:80]
    table.to_csv("plots.csv", index=False)
    return table


def test_fit_passes_on_family_link_trials_and_a_free_nugget(run, plots):
    options = "-m glmm --family Binomial --link probit --trials PLANTED --nugget auto"
    found = run.json(f"fit {FILE} -f 'alive ~ cover' {options}")
    model = sr.GLMM("alive ~ cover", family="binomial", link="probit", trials="planted", coords=XY)
    assert_allclose(found["loglik"], model.set_params(nugget=None).fit(plots).loglik_)
    assert [row["residuals"] for row in found["diagnostics"]] == ["raw", "quantile", "loo"]


def test_predict_takes_a_constant_area(run, plots):
    f = "seedlings ~ cover + offset(log(area))"
    table = run.csv(f"predict {FILE} -f '{f}' -m glmm --at plots.csv --constant area=1")
    expected = sr.GLMM(f, coords=XY).fit(plots).predict_interval(plots.assign(area=1))
    assert_allclose(table[expected.columns], expected, 1e-5)


def test_a_family_adds_the_glmm_to_the_usual_models(run, plots):
    table = run.csv(f"compare {FILE} -f 'beetles ~ cover' --family negative-binomial --folds 2")
    assert table.set_index("model").log_loss.idxmin() == "glmm"


def test_errors_name_the_options(run, plots):
    line = f"fit {FILE} -f 'alive ~ cover'"
    assert "--family is for glmm" in run.error(f"{line} --family poisson")
    assert "--trials" in run.error(f"{line} -m glmm --family binomial")
    assert "'poisson'" in run.error(f"{line} -m glmm --family poison")
    assert "or auto" in run.error(f"{line} -m glmm --nugget some")
    assert "area=1" in run.error(f"predict {FILE} -f 'cones ~ 1' --at plots.csv --constant area")


def test_means_are_in_the_units_of_the_response(run, plots):
    table = run.csv("fit plots.csv -f 'beetles ~ stand' -m glmm --covariance none --means stand")
    expected = plots.groupby("stand").beetles.mean().sort_values(ascending=False)
    assert_allclose(table.estimate, expected, 1e-4)


@pytest.mark.parametrize("name", ["compare", "fit", "predict", "inventory"])
def test_no_option_is_declared_twice(name):
    flags = [flag for option in main.get_command(None, name).params for flag in option.opts]
    assert len(flags) == len(set(flags))
