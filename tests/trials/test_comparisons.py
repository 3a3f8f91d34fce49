"""Sliced means, Tukey and Dunnett, letters, precision, outliers and Satterthwaite."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import spatreg as sr
from spatreg.mixed import gls, multiplicity

WHOLE_PLOTS = {"covariance": None, "random": ["block", "block:gen"]}


@pytest.fixture(scope="module")
def split_plot():
    rng = np.random.default_rng(1)
    cells = itertools.product("12345", "ABC", ["n0", "n1", "n2", "n3"])
    plots = pd.DataFrame(cells, columns=["block", "gen", "nitro"])
    errors = rng.normal(0, 3, 5).repeat(12) + rng.normal(0, 2, 15).repeat(4) + rng.normal(size=60)
    return plots.assign(y=20 + np.tile([0, 1, 2, 3], 15) + errors)


@pytest.fixture(scope="module")
def split_model(split_plot):
    return sr.GLS("y ~ gen * nitro", **WHOLE_PLOTS).fit(split_plot)


@pytest.fixture(scope="module")
def one_way():
    rng, gen = np.random.default_rng(2), np.repeat([*"ABCDEFGH"], [3, 9, 2, 5, 12, 4, 2, 7])
    return pd.DataFrame({"gen": gen, "y": 10 + 0.6 * pd.factorize(gen)[0] + rng.normal(size=44)})


def test_a_split_plot_has_the_textbook_errors(split_plot, split_model):
    strata = smf.ols("y ~ block * gen + gen * nitro", split_plot).fit()
    whole = split_plot.groupby(["block", "gen"], as_index=False)["y"].mean()
    main, sub = 4 * smf.ols("y ~ block + gen", whole).fit().mse_resid, strata.mse_resid
    means = split_model.means("nitro", by="gen")
    assert means.index.names == ["gen", "nitro"]
    assert_allclose(means["estimate"], split_plot.groupby(["gen", "nitro"])["y"].mean())

    within = split_model.contrasts("nitro", by="gen")
    assert within.index[6] == ("B", "n0 - n1") and len(within) == 18
    assert_allclose(within[["se", "df"]], [[np.sqrt(2 * sub / 5), 36]] * 18, 1e-4)
    expected = stats.studentized_range.sf(np.sqrt(2) * within["t"].abs()[:3], 4, 36)
    assert_allclose(within["p"][:3], expected, 1e-3)

    across, pooled = split_model.contrasts("gen", by="nitro"), main + 3 * sub
    df = pooled**2 / (main**2 / 8 + (3 * sub) ** 2 / 36)
    assert_allclose(across[["se", "df"]], [[np.sqrt(2 * pooled / 20), df]] * 12, 1e-3)

    sed, cv = np.sqrt(2 * sub / 5), 100 * np.sqrt(sub) / split_plot["y"].mean()
    figures = split_model.precision("nitro", 0.9, by="gen")
    assert list(figures.index) == ["sed_min", "sed_mean", "sed_max", "lsd", "cv"]
    assert_allclose(figures, [sed, sed, sed, stats.t.ppf(0.95, 36) * sed, cv], 1e-4)


def test_dunnett_is_scipys_with_unequal_groups(one_way):
    ours = sr.OLS("y ~ gen").fit(one_way).contrasts("gen", "A", "dunnett")
    control, *others = (group.to_numpy() for _, group in one_way.groupby("gen")["y"])
    theirs = stats.dunnett(*others, control=control, random_state=np.random.default_rng(0))
    assert_allclose(ours["t"], theirs.statistic)
    assert_allclose(ours["p"], theirs.pvalue, atol=1e-3)
    assert_allclose(ours["upper"], theirs.confidence_interval().high, atol=0.02)


def test_dunnett_holds_its_level_where_one_factor_is_not_enough():
    rng = np.random.default_rng(0)
    means = np.kron(np.eye(3), np.ones((4, 4))) + np.eye(12)  # Cells of a split plot.
    against = np.eye(12)[1:] - np.eye(12)[0]
    covariance = against @ means @ against.T
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    largest = np.abs(rng.multivariate_normal(np.zeros(11), correlation, 200_000)).max(axis=1)
    (critical,) = multiplicity.dunnett(correlation).quantile(0.95, np.array([np.inf]))
    assert (largest > critical).mean() == pytest.approx(0.05, abs=0.004)


def test_one_comparison_with_a_control_is_a_t_test():
    t, df = np.array([0.1, 2.0, 7.0]), np.array([3.0, 11.5, 400.0])
    assert_allclose(multiplicity.dunnett(np.eye(1)).tail(t, df), 2 * stats.t.sf(t, df), 1e-3)


def test_a_table_of_p_values_equals_the_integrals():
    rng, tukey = np.random.default_rng(0), multiplicity.tukey(300)
    t, df = rng.exponential(4, 21_000), rng.uniform(25, 900, 21_000)
    assert_allclose(tukey.tail(t, df)[:500], tukey.tail(t[:500], df[:500]), 1e-3, 1e-30)


@pytest.mark.parametrize("adjust", ["tukey", "none"])
def test_means_share_a_letter_unless_they_differ(one_way, adjust):
    model = sr.OLS("y ~ gen").fit(one_way)
    means = model.means("gen", letters=True, adjust=adjust)
    differ = model.contrasts("gen", adjust=adjust)["p"] < 0.05
    apart = [not set(a) & set(b) for a, b in itertools.combinations(means["group"], 2)]
    assert apart == differ.tolist() and 0 < sum(apart) < 28
    assert means["group"][means["estimate"].idxmax()].startswith("a")


def test_letter_groups_cover_any_pattern():
    alike = np.triu(np.random.default_rng(0).random((40, 40)) < 0.7, 1)
    alike[0] = False
    alike, shared = alike | alike.T | np.eye(40, dtype=bool), np.zeros((40, 40), bool)
    for group in multiplicity.letter_groups(alike):
        shared[np.ix_(group, group)] = True
    assert (shared == alike).all()


def test_more_groups_than_letters_stay_apart():
    plots = pd.DataFrame({"gen": np.arange(120) // 2, "y": np.arange(120) // 2 * 50 + [0, 1] * 60})
    with pytest.warns(sr.FitWarning, match="need 60 letters"):
        groups = sr.OLS("y ~ C(gen)").fit(plots).means("gen", letters=True)["group"]
    assert groups.is_unique and set(groups.str.len()) == {1}


def test_a_site_that_lacks_a_genotype_compares_the_others(split_plot):
    kept = split_plot.query("not (gen == 'A' and nitro == 'n3')")
    with pytest.warns(sr.FitWarning):
        model = sr.OLS("y ~ gen * nitro").fit(kept)
        pairs, means = (
            model.contrasts("nitro", by="gen"),
            model.means("nitro", by="gen", letters=True),
        )
    assert pairs.loc["A", "p"].notna().sum() == 3 and means.loc[("A", "n3"), "group"] == ""
    row = pairs.loc[("A", "n0 - n1")]
    assert row["p"] == pytest.approx(
        stats.studentized_range.sf(abs(row["t"]) * 2**0.5, 3, 44), 1e-3
    )


def test_outliers_of_least_squares_are_those_of_statsmodels(one_way):
    plots = one_way.assign(y=one_way["y"] + 6 * (one_way.index == 20))
    ours, theirs = sr.OLS("y ~ gen").fit(plots).outliers(), smf.ols("y ~ gen", plots).fit()
    assert ours.index[0] == 20 and ours["t"].abs().is_monotonic_decreasing
    expected = theirs.outlier_test("holm")[["student_resid", "holm(p)"]]
    assert_allclose(ours.sort_index()[["t", "p"]], expected, 1e-6)


def test_an_outlier_of_a_mixed_model_is_a_shift_of_its_row(split_plot, split_model):
    worst = split_model.outliers().iloc[0]
    x = np.c_[split_plot.index == worst.name, pd.get_dummies(split_plot.gen + split_plot.nitro)]
    sigma = split_model.nugget_ * np.eye(60)
    for size, variance in zip((12, 4), split_model.random_variances_.values(), strict=True):
        sigma += variance * np.kron(np.eye(60 // size), np.ones((size, size)))
    shifted = sm.GLS(split_plot["y"].to_numpy(), x.astype(float), sigma).fit()
    assert_allclose(worst[["residual", "t"]], [shifted.params[0], shifted.tvalues[0]], 1e-6)


def test_a_large_model_has_satterthwaites_tests_and_says_so(split_plot, split_model, monkeypatch):
    assert split_model.summary().facts["Tests"] == "Kenward-Roger"
    assert_allclose(split_model.anova("satterthwaite")["df_resid"], [8, 36, 36], 1e-3)
    uneven = sr.GLS("y ~ gen * nitro", **WHOLE_PLOTS).fit(split_plot.drop([0, 5, 6, 31]))
    asked, plain = uneven.means("gen", "satterthwaite"), uneven.means("gen", "residual")
    assert_allclose(asked["se"], plain["se"])
    assert (uneven.means("gen")["se"] > asked["se"])[["A", "B"]].all()
    monkeypatch.setattr(gls, "LARGE_FIT", 0)
    large = sr.GLS("y ~ gen * nitro", **WHOLE_PLOTS).fit(split_plot.drop([0, 5, 6, 31]))
    assert large.summary().facts["Tests"].startswith("Satterthwaite")
    assert_allclose(large.means("gen")["se"], asked["se"], 1e-3)
    assert_allclose(large.means("gen")["df"], asked["df"], 0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.contrasts("gen", adjust="dunnett"), "Name one with control"),
        (lambda m: m.means("gen", letters=True, adjust="dunnett"), "all pairs"),
        (lambda m: m.means("gen", by="gen"), "each factor once"),
        (lambda m: m.means("gen", by="nitr"), "Did you mean 'nitro'"),
        (lambda m: m.contrasts("gen", "a", by="nitro"), "Did you mean 'A'"),
        (lambda m: m.precision("gen", 95), "level"),
    ],
)
def test_mistakes_are_named(split_model, call, message):
    with pytest.raises(sr.InputError, match=message):
        call(split_model)


def test_the_chart_of_means_ranks_them(split_model):
    ax, means = split_model.plot_means("nitro", by="gen"), split_model.means("nitro", by="gen")
    ranked = split_model.means("nitro")["estimate"].sort_values(ascending=False)
    assert [label.get_text() for label in ax.get_yticklabels()] == ranked.index.tolist()
    assert_allclose(ax.lines[1].get_xdata(), means.loc["B", "estimate"])
    assert_allclose(
        [s[:, 0] for s in ax.collections[1].get_segments()], means.loc["B", ["lower", "upper"]]
    )
