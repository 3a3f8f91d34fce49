"""Two ways to write one model give the same adjusted means and marginal tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import survey

import spatreg as sr

aliased = pytest.mark.filterwarnings("ignore:Dropped .* as aliased")


def test_ridge_columns_stand_at_their_means(wheat):
    markers = np.random.default_rng(0).integers(0, 3, (224, 20))
    names = [f"m{i}" for i in range(20)]
    table = wheat.assign(**dict(zip(names, markers.T, strict=True)))
    table["z"] = wheat["yield"] + markers.sum(axis=1)
    model = sr.GLS("z ~ block", covariance=None, ridge=names).fit(table)
    means = model.means("block", test="residual")
    assert_allclose(means.estimate.mean(), table.z.mean())
    # Henderson's equations give the estimate and its error.
    design = np.column_stack([pd.get_dummies(table.block), markers]).astype(float)
    shrink = np.r_[np.zeros(4), np.full(20, model.nugget_ / model.random_variances_["ridge"])]
    inverse = np.linalg.inv(design.T @ design + np.diag(shrink))
    rows = np.column_stack([np.eye(4), np.tile(markers.mean(axis=0), (4, 1))])
    assert_allclose(means.estimate, rows @ inverse @ design.T @ table.z)
    assert_allclose(means.se**2, model.nugget_ * np.diag(rows @ inverse @ rows.T))
    shifted = sr.GLS("z ~ block", covariance=None, ridge=names).fit(
        table.assign(**{name: table[name] - 1 for name in names})
    )
    assert_allclose(shifted.means("block"), model.means("block"), rtol=1e-3)


@pytest.mark.parametrize("sign", ["+", "*"])
@pytest.mark.parametrize("term", ["edge", "C(edge)", "C(col > 18)", "I(col > 18)", "loose"])
def test_true_and_false_count_equally(sign, term, wheat):
    edge = wheat.col > 18
    table = wheat.assign(edge=edge, text=edge.astype(str), loose=edge.astype(object))
    model, text = (sr.OLS(f"yield ~ block {sign} {t}").fit(table) for t in (term, "text"))
    assert_allclose(model.means("block"), text.means("block"))
    assert_allclose(model.means(term), text.means("text"))
    assert_allclose(model.contrasts(term), text.contrasts("text"))
    assert_allclose(model.means([term, "block"]), text.means(["text", "block"]))
    assert_allclose(model.anova(), text.anova())
    assert model.means(term).index.tolist() == [False, True]
    if sign == "+":
        assert model.means("block").estimate["B1"] == pytest.approx(29.06, abs=0.005)


def test_a_factor_made_by_arithmetic(wheat):
    table = wheat.assign(lane=wheat.col % 4)
    made, plain = (sr.OLS(f"yield ~ block + C({t})").fit(table) for t in ("col % 4", "lane"))
    assert_allclose(made.means("block"), plain.means("block"))
    assert_allclose(made.means("factor(col%4)"), plain.means("lane"))
    assert made.means("block").estimate["B1"] == pytest.approx(27.5, abs=0.05)


def test_a_bend_in_a_covariate_stands_at_the_covariate_s_mean():
    data = survey()
    model = sr.OLS("z ~ g + x + I(x > 0.3) + log(y)").fit(data)
    typical = pd.DataFrame({"g": list("pqrs"), "x": data.x.mean(), "y": data.y.mean()})
    assert_allclose(model.means("g").estimate, model.predict(typical))


@aliased
@pytest.mark.parametrize("nested", ["rep/blk", "rep + blk", "rep:blk", "rep/part", "rep:part"])
def test_nested_blocks_count_within_their_replicate(nested, wheat):
    part = (wheat.col // 8).astype(str)
    table = wheat.assign(rep=wheat.block, part=part, blk=wheat.block + part)
    model = sr.OLS(f"yield ~ variety + {nested}").fit(table)
    mean = model.means("variety").loc["ARAPAHOE"]
    assert_allclose(mean[["estimate", "se"]], [25.91, 2.54], atol=0.005)
    uneven = table[table.blk != "B12"]
    model = sr.OLS(f"yield ~ variety + {nested}").fit(uneven)
    cells = uneven[["rep", "part", "blk"]].drop_duplicates().assign(variety="ARAPAHOE")
    expected = cells.assign(p=model.predict(cells)).groupby("rep").p.mean().mean()
    assert_allclose(model.means("variety").estimate["ARAPAHOE"], expected)


@aliased
def test_the_means_of_nested_factors_themselves(wheat):
    table = wheat.assign(rep=wheat.block, blk=wheat.block + (wheat.col // 8).astype(str))
    model, cells = sr.OLS("yield ~ rep/blk").fit(table), table.groupby(["rep", "blk"])["yield"]
    assert_allclose(model.means("blk").estimate, cells.mean())
    assert_allclose(model.means("rep").estimate, cells.mean().groupby("rep").mean())
    assert model.means(["rep", "blk"]).index.equals(cells.mean().index)


@aliased
def test_a_confounded_factor_is_not_taken_for_a_nested_one():
    data = survey().assign(site=lambda table: table.g.isin(["p", "q"]).map(str))
    with pytest.raises(sr.InputError, match="No mean can be estimated"):
        sr.OLS("z ~ g + site").fit(data).means("g")


def test_a_factor_in_place_of_the_intercept(wheat):
    without, plain = (sr.OLS(f"yield ~ {i} + variety + block").fit(wheat) for i in "01")
    assert_allclose(without.anova(), plain.anova())
    assert_allclose(without.anova().loc["variety", ["F", "df", "p"]], [0.875, 55, 0.71], atol=0.005)
    assert without.anova(kind="sequential").df["variety"] == 56


def test_a_line_through_the_origin_stays_one(meuse):
    model = sr.OLS("zinc ~ 0 + dist + elev").fit(meuse)
    assert_allclose(model.anova().F, model.summary().coefficients.t ** 2)


@pytest.mark.parametrize("rest", ["", " + log(dist.m)"])
def test_a_colon_in_a_name_is_no_interaction(rest, meuse):
    ratio = meuse.copper / meuse.lead
    table = meuse.assign(C=meuse.copper, N=meuse.lead, ratio=ratio, **{"C:N": ratio})
    odd, plain = (sr.OLS(f"zinc ~ C + N + {t}{rest}").fit(table) for t in ("`C:N`", "ratio"))
    assert_allclose(odd.anova(), plain.anova())
    assert rest or odd.anova().F["N"] == pytest.approx(140.1, abs=0.05)


@aliased
@pytest.mark.parametrize(
    "right",
    [
        "scale(dist) + ffreq + dist:ffreq",
        "dist + C(ffreq, Sum) + dist:ffreq",
        "I(100 * dist) + ffreq + ffreq:center(dist)",
    ],
)
def test_a_term_is_marginal_to_its_interaction_in_any_spelling(right, meuse):
    table = meuse.astype({"ffreq": str})
    expected = sr.OLS("zinc ~ dist * ffreq").fit(table).anova()
    assert expected.F["dist"] == pytest.approx(91.8, abs=0.05)
    assert_allclose(sr.OLS(f"zinc ~ {right}").fit(table).anova(), expected)


@pytest.mark.parametrize(
    "term",
    ["I(dist > .5)", "C(dist > .5)", "cut(dist, c(-1, .5, 1))", "ifelse(dist > .5, 'h', 'l')"],
)
def test_a_step_beside_its_number_stands_at_the_mean_in_any_spelling(term, meuse):
    table = meuse.astype({"ffreq": str})
    model = sr.OLS(f"zinc ~ ffreq + dist + {term}").fit(table)
    typical = pd.DataFrame({"ffreq": list("123"), "dist": table.dist.mean()})
    assert_allclose(model.means("ffreq").estimate, model.predict(typical))


@pytest.mark.parametrize("term", ["C(col %% 2)", "I(col %% 2 == 0)"])
def test_levels_that_recur_along_a_number_count_equally(term, wheat):
    plain = sr.OLS("yield ~ block + col + even").fit(wheat.assign(even=wheat.col % 2 == 0))
    made = sr.OLS(f"yield ~ block + col + {term}").fit(wheat)
    assert_allclose(made.means("block"), plain.means("block"))
