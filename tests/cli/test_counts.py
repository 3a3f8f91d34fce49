"""The command's glmm, against the same steps in Python."""

import numpy as np
import pandas as pd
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


CLUMPED = {"family": "negative_binomial", "covariance": None}
EFFORT = "-f 'seedlings ~ cover + offset(log(area))'"


def test_a_grid_without_the_effort_is_told_of_constant(run, plots):
    plots.drop(columns="area").to_csv("cells.csv", index=False)
    assert "--constant" in run.error(
        f"predict {FILE} -f 'cover ~ offset(area)' -m ols --at cells.csv"
    )
    model = sr.GLMM("seedlings ~ offset(log(area))", **CLUMPED).fit(plots)
    with pytest.raises(sr.InputError, match="no column 'area'.*add that column"):
        model.predict(plots.drop(columns="area"))


def test_a_linear_model_warns_that_it_only_adds_the_effort(run, plots):
    assert "Use the model glmm" in run(f"predict {FILE} {EFFORT} -m ols --at plots.csv").stderr
    assert (
        "Warning" not in run(f"fit {FILE} -m ols -f 'log1p(seedlings) ~ offset(log(area))'").stderr
    )


def test_families_compete_and_the_columns_are_explained(run, plots):
    line = (
        f"compare {FILE} {EFFORT} --family 'poisson, negative binomial' --covariance none --folds 2"
    )
    table = run.csv(line).set_index("model")
    assert set(table.index) == {"poisson", "negative_binomial"}
    model = sr.GLMM("seedlings ~ cover + offset(log(area))", **CLUMPED)
    alone = sr.cross_validate(model, plots, cv=sr.BlockKFold(2, random_state=0), coords=XY)
    assert_allclose(table.log_loss["negative_binomial"], alone.scores["log_loss"], 1e-5)
    result = run(line)
    assert all(f"{name}: " in result.stderr for name in result.stdout.splitlines()[2].split())


@pytest.mark.parametrize("kind", ["observation", "mean"])
def test_predict_draws_the_errors_that_it_writes(run, plots, monkeypatch, tmp_path, kind):
    drawn = []
    monkeypatch.setattr(sr.plots, "prediction_map", lambda *given, **_: drawn.extend(given))
    options = f"-m glmm --covariance none --at plots.csv --kind {kind} --plot map.png -o map.csv"
    assert "95% limits" in run(f"predict {FILE} {EFFORT} {options}").stderr
    assert (tmp_path / "map.png").exists()
    assert_allclose(np.column_stack(drawn), pd.read_csv("map.csv")[[*XY, "prediction", "se"]])


def test_an_unseen_class_names_the_ways_out(plots):
    model = sr.GLMM("beetles ~ stand", **CLUMPED).fit(plots)
    with pytest.raises(sr.InputError, match=r"'bog' in some cells.*Leave it empty.*\(1\|"):
        model.predict(plots.assign(stand="bog").rename_axis("cell"))


def test_a_class_spelt_in_two_ways_is_pointed_out(plots):
    table = plots.assign(habitat=["Spruce", "spruce", "Beech", "Beech"] * 20)
    with pytest.warns(sr.FitWarning, match="'Spruce' and 'spruce'"):
        sr.GLMM("beetles ~ habitat", **CLUMPED).fit(table)


def test_degrees_are_noticed_by_their_unit(plots):
    table = plots.assign(**{"Länge (°)": 10 + plots.x / 1e4, "Breite (°)": 51 + plots.y / 1e4})
    with pytest.warns(sr.FitWarning, match="look like degrees"):
        sr.SLM("cover ~ 1", coords=("Länge (°)", "Breite (°)")).fit(table)


def test_every_mark_in_a_column_of_counts_is_named(run, plots):
    plots.assign(beetles=["n.d.", ">100", *plots.beetles[2:]]).to_csv("marks.csv", index=False)
    with pytest.warns(sr.FitWarning, match="'n.d.' in line 2.*also '>100'"):
        sr.read_table("marks.csv")


def test_twin_plots_do_not_silently_empty_the_area_of_applicability(plots):
    twice = pd.concat([plots, plots], ignore_index=True)
    with pytest.warns(sr.FitWarning, match="twin"):
        sr.applicability(twice, plots.assign(cover=plots.cover + 1e-3), features=["cover"])


def test_a_ranking_says_what_its_rmse_hides(plots):
    models = {
        "line": sr.OLS("beetles ~ 1"),
        "clumps": sr.GLMM("beetles ~ x", **CLUMPED),
    }
    ranking = sr.compare(models, plots, cv=sr.BlockKFold(3), coords=XY)
    assert ranking.best == "line"
    assert "clumps is the best" in repr(ranking)
    assert "no model beats the mean" in ranking.to_html("page.html").read_text(encoding="utf-8")


def test_counts_below_zero_are_pointed_out(run, plots):
    plots.assign(cover=-9).to_csv("bare.csv", index=False)
    said = run(f"predict {FILE} -f 'seedlings ~ cover' -m ols --at bare.csv").stderr
    assert "below zero for 80 places" in said and "--model glmm" in said
