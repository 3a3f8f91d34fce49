"""Tests of the trend, random effects, and comparisons by likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import Dense, design, exponential
from scipy import stats
from support import XY, ZINC, survey

import spatreg as sr
from spatreg.cov import AR1, Exponential


@pytest.fixture
def blocks():
    """A balanced trial of six varieties in five blocks."""
    rng = np.random.default_rng(0)
    variety, block = (index.ravel() for index in np.mgrid[:6, :5])
    z = rng.normal(0, 2, 6)[variety] + rng.normal(0, 2, 5)[block] + rng.normal(size=30)
    return pd.DataFrame({"variety": [f"v{v}" for v in variety], "block": block.astype(str), "z": z})


def test_kenward_roger_errors_equal_the_dense_formula():
    data = survey(90, nugget=0.4)
    model = sr.GLS("z ~ a", coords=XY).fit(data)
    dense = Dense.of(model, data)
    pushed = dense.slopes(lambda d: d.sigma) @ dense.hat.T
    extra = np.einsum("ab,aik,ij,bjk->k", dense.theta_covariance(), pushed, dense.p, pushed)
    table = model.summary().coefficients
    assert_allclose(table["se"] ** 2, np.diag(dense.c) + 2 * extra, rtol=1e-6)
    assert_allclose(table["df"], dense.df(lambda d: np.diag(d.c)), rtol=1e-6)
    assert_allclose(model.anova().loc["a", ["F", "p"]], [table.t["a"] ** 2, table.p["a"]])
    assert list(table) == ["estimate", "se", "df", "t", "p", "lower", "upper"]


def test_kenward_roger_is_classical_in_a_balanced_block_design(blocks):
    mixed = sr.GLS("z ~ variety", covariance=None, random="block").fit(blocks)
    classical = sr.OLS("z ~ variety + block").fit(blocks)
    assert_allclose(mixed.anova().loc["variety"], classical.anova().loc["variety"], rtol=1e-4)
    assert_allclose(mixed.contrasts("variety"), classical.contrasts("variety"), rtol=1e-3)


def test_kenward_roger_finds_the_error_stratum_of_a_split_plot(blocks):
    blocks["water"] = blocks.variety.map(lambda name: "abc"[int(name[1]) % 3])
    mixed = sr.GLS("z ~ water + block", covariance=None, random="variety").fit(blocks)
    plots = blocks.groupby(["variety", "water"], as_index=False).z.mean()
    assert_allclose(
        mixed.anova().loc["water"], sr.OLS("z ~ water").fit(plots).anova().iloc[0], 1e-3
    )


def test_heritability_and_blups_in_a_balanced_design(blocks):
    model = sr.GLS("z ~ block", covariance=None, random="variety").fit(blocks)
    genetic = model.random_variances_["variety"]
    h2 = genetic / (genetic + model.nugget_ / 5)
    assert_allclose(model.heritability(), h2)
    effects = model.random_effects("variety")
    assert_allclose(
        effects["estimate"], h2 * (blocks.groupby("variety").z.mean() - blocks.z.mean())
    )
    assert_allclose(effects["se"] ** 2, genetic * (1 - h2 * 5 / 6))


def test_a_new_random_level_adds_its_variance(blocks):
    model = sr.SLM("z ~ 1", covariance=None, random="block").fit(blocks)
    new = pd.DataFrame({"block": ["new", "new", "other"]})
    prediction, se = model.predict(new, return_std=True)
    variance, mean = model.random_variances_["block"], model.cov_params_.iloc[0, 0]
    assert_allclose(prediction, blocks.z.mean())
    assert_allclose(se**2, variance + model.nugget_ + mean)
    total = model.predict_total(new)["se"].item()
    assert_allclose(total**2, 5 * variance + 3 * model.nugget_ + 9 * mean)


def test_ridge_is_a_variance_component():
    rng, data = np.random.default_rng(0), survey(70)
    features = pd.DataFrame(rng.normal(size=(70, 150))).add_prefix("f")
    data = data.assign(z=data.z + features @ rng.normal(0, 0.15, 150)).join(features)
    train, new, f = data[:60], data[60:], features.to_numpy()
    arguments = {"coords": XY, "ridge": list(features), "covariance": Exponential(1.0, 0.2)}
    slm, gls = (kind("z ~ a", nugget=0.2, **arguments).fit(train) for kind in (sr.SLM, sr.GLS))
    linear = slm.random_variances_["ridge"] * f @ f.T
    everything = exponential(data, data, 1.0, 0.2) + linear + 0.2 * np.eye(70)
    inverse, x = np.linalg.inv(everything[:60, :60]), design(train)
    hat = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    for model, cross in [(slm, everything[60:, :60]), (gls, linear[60:, :60])]:
        weights = cross @ inverse + (design(new) - cross @ inverse @ x) @ hat
        errors = np.c_[-weights, np.eye(10)]
        expected = [weights @ train.z, np.sqrt(np.diag(errors @ everything @ errors.T))]
        assert_allclose(model.predict(new, return_std=True), expected)
    assert_allclose(slm.predict_trend(new), design(new) @ slm.params_ + f[60:] @ slm.ridge_coef_)


def test_sites_that_number_their_plots_alike_are_independent(wheat):
    twice = pd.concat([wheat.assign(site="a"), wheat.assign(site="b")], ignore_index=True)
    arguments = {"covariance": AR1("col") * AR1("row"), "nugget": 0, "method": "ml"}
    one = sr.GLS("yield ~ block", **arguments).fit(wheat)
    two = sr.GLS("yield ~ block", by="site", **arguments).fit(twice)
    assert_allclose(two.loglik_, 2 * one.loglik_, atol=1e-4)
    with pytest.raises(sr.InputError, match="rows 15, 239|rows \\d+, \\d+ do"):
        sr.GLS("yield ~ block", **arguments).fit(twice)


def test_means_average_over_other_factors_at_the_mean_covariate():
    data = survey(70).assign(h=lambda table: np.where(table.x > 0.3, "east", "west"))
    model = sr.OLS("z ~ g * h + a + a:g").fit(data)
    cells = pd.MultiIndex.from_product([list("pqrs"), ["east", "west"]], names=["g", "h"])
    fitted = pd.Series(model.predict(cells.to_frame().assign(a=data.a.mean())), cells)
    assert_allclose(model.means("g")["estimate"], fitted.groupby("g").mean())
    assert_allclose(model.means(["h", "g"])["estimate"], fitted.swaplevel().sort_index())


def test_contrasts_against_a_control(blocks):
    model = sr.OLS("z ~ variety + block").fit(blocks)
    plain = model.contrasts("variety", control="v0", adjust="none")
    assert plain.index.tolist() == [f"v{i} - v0" for i in range(1, 6)]
    assert_allclose(plain, model.summary().coefficients[1:6])
    holm = model.contrasts("variety", control="v0", adjust="holm")["p"]
    expected = np.minimum(np.maximum.accumulate(np.sort(plain["p"]) * [5, 4, 3, 2, 1]), 1)
    assert_allclose(np.sort(holm), expected)


def test_what_cannot_be_estimated_is_not_reported():
    data = survey(70).assign(h=lambda table: np.where(table.x > 0.5, "east", "west"))
    with pytest.warns(sr.FitWarning, match=r"g\[T.s\]:h\[T.west\]"):
        model = sr.OLS("z ~ g * h").fit(data[(data.g != "s") | (data.h == "east")])
    with pytest.warns(sr.FitWarning, match="'s' cannot be estimated"):
        assert model.means("g")["estimate"].isna().tolist() == [False, False, False, True]
    with pytest.warns(sr.FitWarning, match="'p - s'.* cannot be estimated"):
        assert model.contrasts("g")["p"].isna().sum() == 3
    with pytest.raises(sr.InputError, match="No contrast can be estimated"):
        model.contrasts("h")
    with pytest.warns(sr.FitWarning, match="is arbitrary"):
        model.predict(data)
    assert model.anova()["df"].tolist() == [3, 1, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.means("varity"), "Did you mean 'variety'"),
        (lambda model: model.contrasts("variety", control="V1"), "Did you mean 'v1'"),
        (lambda model: model.random_effects("variety"), "not a random factor"),
        (lambda model: model.summary(test="wald"), "test='wald'"),
    ],
)
def test_bad_questions_are_refused(call, message, blocks):
    with pytest.raises(sr.InputError, match=message):
        call(sr.GLS("z ~ variety", covariance=None, random="block").fit(blocks))


def test_a_random_factor_needs_two_levels(blocks):
    with pytest.raises(sr.InputError, match="'site' has one level"):
        sr.GLS("z ~ variety", covariance=None, random="site").fit(blocks.assign(site="a"))


def test_a_factor_is_either_fixed_or_random(blocks):
    with pytest.raises(sr.InputError, match="already fits a mean for each level of 'block'"):
        sr.GLS("z ~ block", covariance=None, random="block").fit(blocks)


def test_blocks_within_sites(blocks):
    blocks["site"] = np.where(blocks.variety < "v3", 1, 2)
    nested = sr.SLM("z ~ variety", covariance=None, random="site:block").fit(blocks)
    blocks["own"] = blocks.site.astype(str) + ":" + blocks.block
    plain = sr.SLM("z ~ variety", covariance=None, random="own").fit(blocks)
    assert_allclose(nested.predict(blocks.astype({"site": float})), plain.predict(blocks))
    assert nested.random_effects().index[0] == "1:0"


def test_the_origin_of_ridge_columns_does_not_matter():
    data = survey()
    tables = data, data.assign(a=data.a + 30), data.assign(a=data.a + 1e6)
    first, *others = (sr.GLS("z ~ 1", coords=XY, ridge="a").fit(t).predict(t) for t in tables)
    assert_allclose(others, [first, first], atol=1e-4)


def test_likelihood_ratios_and_aic(meuse):
    ols, field = sr.OLS(ZINC).fit(meuse), sr.GLS(ZINC, coords=XY).fit(meuse)
    mixed = sr.GLS(ZINC, coords=XY, random="ffreq").fit(meuse)
    test = sr.likelihood_ratio(field, mixed)
    # Twice the gap between the log-likelihoods of spmodel 0.11.1 and nlme 3.1.162.
    assert_allclose(test.statistic, 2 * (77.1721061 - 56.2774341), atol=2e-3)
    assert_allclose(test.p, stats.chi2.sf(test.statistic, 1) / 2)
    table = sr.aic_table({"ols": ols, "field": field, "mixed": mixed})
    assert table.index.tolist() == ["mixed", "field", "ols"]
    assert_allclose(table.loglik["ols"], sr.GLS(ZINC, covariance=None).fit(meuse).loglik_)
    smaller = sr.GLS("log(zinc) ~ 1", coords=XY, covariance="gaussian")
    with pytest.raises(sr.InputError, match="different fixed effects"):
        sr.aic_table([field, smaller.fit(meuse)])
    with pytest.raises(sr.InputError, match="REML and .* ML"):
        sr.likelihood_ratio(field, smaller.set_params(method="ml").fit(meuse))
    with pytest.raises(sr.InputError, match="different responses or rows"):
        sr.aic_table([ols, sr.OLS(ZINC).fit(meuse[1:])])
    assert sr.likelihood_ratio(smaller, sr.OLS("log(zinc) ~ 1").fit(meuse)).df == 2


def test_auto_takes_the_least_aic(meuse):
    model = sr.SLM(ZINC, coords=XY, covariance="auto").fit(meuse)
    assert len(model.selection_) == 8
    assert model.aic_ == model.selection_["aic"].min()
    # No worse than spmodel 0.11.1's anisotropic exponential, which has seven parameters.
    assert model.aic_ <= 2 * (7 + 73.7716629) + 1e-3
    again = sr.SLM(ZINC, coords=XY, covariance=model.covariance_, nugget=model.nugget_).fit(meuse)
    assert_allclose(again.predict(meuse), model.predict(meuse))


def test_the_summary_keeps_users_text_as_text(blocks):
    model = sr.OLS("z ~ `<b>`").fit(blocks.rename(columns={"variety": "<b>"}))
    assert "<b>" not in model.summary()._repr_html_()
    assert "<b>[T.v1]" in str(model.summary())
