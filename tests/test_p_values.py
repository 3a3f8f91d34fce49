"""A p-value holds its level or is withheld, and `by` and `groups` reach every check."""

import html

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold

import spatreg as sr
from spatreg.cov import Exponential, Matern

XY = ["x", "y"]
pytestmark = pytest.mark.filterwarnings("ignore:The range ran")


def field(n, seed, scale=0.1, psill=1):
    rng = np.random.default_rng(seed)
    sites, a = rng.random((n, 2)), rng.normal(size=n)
    root = np.linalg.cholesky(psill * np.exp(-cdist(sites, sites) / scale) + 0.25 * np.eye(n))
    return pd.DataFrame(sites, columns=XY).assign(a=a, z=a + root @ rng.normal(size=n))


def gls(data, formula="z ~ a", **options):
    return sr.GLS(formula, coords=XY, **options).fit(data)


def test_only_a_variance_held_at_zero_halves_p():
    data = field(80, 0, 0.3)
    data = pd.concat(
        [data, data[:20].eval("x = x + 1e-3").eval("z = z + a / 2")], ignore_index=True
    )
    free = gls(data)
    for nugget, share in ((1.0, 1), (0, 0.5)):
        test = sr.likelihood_ratio(gls(data, nugget=nugget), free)
        assert test.statistic > 0.1
        assert_allclose(test.p, share * stats.chi2.sf(test.statistic, 1))


@pytest.mark.filterwarnings("ignore::spatreg.FitWarning")
@pytest.mark.parametrize(
    ("small", "large"),
    [
        ({"covariance": None, "random": "b"}, {}),
        ({"covariance": "gaussian"}, {"random": "b"}),
        ({"covariance": None, "random": "b"}, {"covariance": None, "random": ["c", "d"]}),
        ({"nugget": 1.0}, {"nugget": 0.5, "random": "b"}),
        ({"covariance": Exponential(range=0.2)}, {"by": "b"}),
    ],
)
def test_models_that_are_not_nested_are_refused(small, large):
    rows = np.arange(40)
    data = field(40, 1, 0.3).assign(b=rows % 2, c=rows % 5, d=rows // 10)
    with pytest.raises(sr.InputError, match="not nested"):
        sr.likelihood_ratio(gls(data, **small), gls(data, **large))


@pytest.mark.filterwarnings("ignore::spatreg.FitWarning")
def test_nesting_goes_by_meaning_and_not_by_spelling():
    data = field(50, 2, 0.3).assign(b=np.arange(50) % 5).eval("z = z + b")
    shuffled = data.assign(named=data.b.map("b{}".format)).sample(frac=1, random_state=0)
    assert sr.likelihood_ratio(gls(data), gls(shuffled, covariance=Matern())).df == 1
    small = gls(data, covariance=None, random="b")
    assert sr.likelihood_ratio(small, gls(shuffled, random="named"), simulations=19).df == 2


@pytest.mark.filterwarnings("ignore::spatreg.FitWarning")
def test_anisotropy_gets_a_simulated_p_that_keeps_its_power():
    def test(data):
        pair = (gls(data, covariance=Exponential(anisotropic=b)) for b in (False, True))
        return sr.likelihood_ratio(*pair, simulations=19)

    stretched = field(60, 0, 1.0).eval("z = sin(12 * x) + 0.3 * z")
    assert test(stretched).p == 0.05
    round_ones = [test(field(40, seed)) for seed in range(6)]
    rough = [stats.chi2.sf(each.statistic, 2) for each in round_ones]
    assert np.mean([each.p for each in round_ones]) > np.mean(rough)


def test_a_family_that_the_data_chose_gets_no_p():
    data = field(30, 0, 0.2)
    pair = gls(data, covariance=None), gls(data, covariance="auto")
    with pytest.warns(sr.FitWarning, match="no p-value.*auto"):
        assert np.isnan(sr.likelihood_ratio(*pair).p)


def test_fixed_effects_in_few_rows_get_the_exact_test():
    data = field(24, 0, psill=0).assign(g=[*"ABCDEF"] * 4)
    large = sr.OLS("z ~ a + g").fit(data)
    assert_allclose(sr.likelihood_ratio(sr.OLS("z ~ a").fit(data), large).p, large.anova().p["g"])


def test_held_out_residuals_of_a_trend_get_the_least_squares_test():
    data, model = field(100, 0, psill=0), sr.OLS("z ~ a + x + y", coords=XY)
    result = sr.cross_validate(model, data, cv="block")
    assert_allclose(result.moran().statistic, result.scores["moran_i"])
    assert_allclose([result.moran().p, model.fit(data).moran("loo").p], model.moran().p)
    assert sr.cross_validate(model, field(100, 0, 0.2), cv="block").moran().p < 1e-4


def test_other_held_out_residuals_get_the_statistic_and_the_reason(tmp_path):
    data, model = field(40, 0), sr.KNN("z ~ a + x + y", coords=XY)
    ranking = sr.compare({"knn": model}, data, cv="block")
    for test in (ranking.results["knn"].moran(), model.fit(data).moran()):
        assert np.isnan(test.p) and np.isfinite(test.statistic) and "No p-value" in repr(test)
    assert "no p-value" in ranking.to_html(tmp_path / "report.html").read_text("utf-8")


def test_simulated_moments_are_the_exact_ones_for_a_known_covariance():
    data = field(50, 0, 0.2)
    test = gls(data, covariance=Exponential(1, 0.2), nugget=0.25).moran("whitened")
    h = cdist(data[XY], data[XY])
    values, vectors = np.linalg.eigh(np.exp(-h / 0.2) + 0.25 * np.eye(50))
    x = vectors / np.sqrt(values) @ vectors.T @ np.column_stack([np.ones(50), data.a])
    w = 1 / (h + np.diag(np.full(50, np.inf)))
    w /= w.sum(axis=1, keepdims=True)
    mu = (np.eye(50) - x @ np.linalg.pinv(x)) @ (w + w.T) / 2
    mean = np.trace(mu) / 48
    variance = (2 * np.trace(mu @ mu) + np.trace(mu) ** 2) / (48 * 50) - mean**2
    assert abs(test.expected - mean) < 4 * np.sqrt(variance / 999)
    assert_allclose(test.variance, variance, rtol=0.25)


@pytest.mark.filterwarnings("ignore::spatreg.FitWarning")
def test_whitened_residuals_allow_for_the_estimated_covariance():
    scores = [gls(field(50, seed, 0.2)).moran("whitened").z for seed in range(40)]
    assert 0.7 < np.std(scores) < 1.4
    data = field(50, 0, 0.2)
    assert_allclose(gls(data[::-1]).moran("whitened").z, scores[0], atol=1e-3)


def test_the_level_of_a_lag_model_is_no_pattern():
    data = field(60, 0, psill=0).eval("z = z + 1000")
    lag = sr.SAR("z ~ a", coords=XY, kind="lag").fit(data)
    assert_allclose(lag.moran().p, sr.OLS("z ~ a", coords=XY).fit(data).moran().p)


def test_equal_models_are_within_noise_and_unequal_ones_are_not():
    def ranking(seed, terms):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.random((100, 6)), columns=[*"xyabcd"])
        data["z"] = data[[*"abcd"]].sum(axis=1) + rng.normal(0, 0.3, 100)
        models = {each: sr.OLS(f"z ~ {each}") for each in terms}
        return sr.compare(models, data, coords=XY, cv=5, refit=False)

    assert sum(len(ranking(seed, "abcd").within_noise) < 3 for seed in range(30)) <= 4
    assert ranking(0, ["a + b + c + d", "a", "b"]).within_noise == []


@pytest.mark.parametrize("test", ["hc0", "hc1", "hc2", "hc3"])
def test_a_row_of_leverage_one_has_no_robust_error(meuse, test):
    data, formula = meuse.assign(pit=meuse.index == 7), "np.log(zinc) ~ dist"
    for table in (data, data[::-1]):
        model = sr.OLS(f"{formula} + pit").fit(table)
        with pytest.warns(sr.FitWarning, match="leverage 1"):
            found, terms = model.summary(test).coefficients, model.anova(test)
        assert found.iloc[-1][["se", "p"]].isna().all() and np.isnan(terms.p["pit"])
        peer = smf.ols(formula, data[~data.pit]).fit(cov_type=test.upper())
        assert_allclose(found.se[:2], peer.bse, rtol=0.005 if test == "hc1" else 1e-8)


def test_robust_tests_on_few_rows_lose_degrees_of_freedom():
    model = sr.OLS("z ~ a").fit(field(15, 0, psill=0))
    row = model.summary("hc0").coefficients.loc["a"]
    assert row.df < 6
    assert_allclose(model.anova("hc0").p["a"], row.p)


def test_the_forward_filter_withholds_its_tests():
    data = field(40, 0).assign(g=[*"AB"] * 20)
    model = sr.EigenFilter("z ~ a + g", coords=XY, selection="forward").fit(data)
    with pytest.warns(sr.FitWarning, match="no p-values"):
        assert model.anova().p.isna().all() and model.contrasts("g").p.isna().all()


def test_a_variogram_fit_withholds_its_tests_and_a_given_covariance_does_not(meuse):
    model = sr.Kriging("log(zinc) ~ sqrt(dist)", coords=XY).fit(meuse)
    assert model.summary().coefficients.p.isna().all() and "no p-values" in repr(model.summary())
    assert np.isnan(model.moran("whitened").p) and model.moran().p < 0.01
    model.set_params(covariance=model.covariance_, nugget=model.nugget_).fit(meuse)
    assert model.anova().p.iloc[0] < 0.01 < model.moran("whitened").p


@pytest.fixture
def sites():
    one = field(100, 1, 0.3)
    other = one.assign(site="B", z=2 * one.a - one.z)
    return pd.concat([one.assign(site="A"), other], ignore_index=True)


def within(sites):
    h = cdist(sites[XY], sites[XY])
    same = sites.site.to_numpy()[:, None] == sites.site.to_numpy()
    return np.divide(same, h, out=np.zeros_like(h), where=h > 0)


def test_pairs_lie_within_a_site(sites):
    model = gls(sites, "z ~ a + site", by="site")
    test = model.moran()
    assert test.p < 1e-10 and model.moran(weights=6).p < 1e-10
    dense = sr.moran(model.residuals(), weights=within(sites), center=False)
    assert_allclose(test.statistic, dense.statistic)
    everywhere = within(sites.assign(site="A"))
    assert_allclose(model.moran(weights=everywhere).z, test.z)
    maps = model.plot_field()
    assert maps.shape == (2, 3) and maps[1, 0].get_title() == "Observed, site B"
    assert_allclose(maps[1, 0].collections[0].get_array().max(), sites.z[100:].max())
    assert [panel.get_title() for panel in model.plot_residuals()[2:]] == ["site A", "site B"]
    # The two sites mirror each other, so their own pairs have the same variogram.
    alone = gls(sites[:100], "z ~ a").plot_variogram().collections[0].get_offsets()
    assert_allclose(model.plot_variogram().collections[0].get_offsets(), alone, rtol=0.1)


def test_held_out_pairs_lie_within_a_site(sites, tmp_path):
    model = sr.GLS("z ~ a + site", coords=XY, by="site")
    ranking = sr.compare({"gls": model}, sites, cv=3, refit=False)
    result = ranking.results["gls"]
    expected = sr.moran(result.residuals, weights=within(sites)).statistic
    assert_allclose([result.scores["moran_i"], result.moran().statistic], expected)
    assert result.moran().p < 1e-10 and len(result.plot("residuals")) == 2
    assert "Map of site B" in ranking.to_html(tmp_path / "report.html").read_text("utf-8")
    assert (sr.residual_moran(model, sites)["conditional"] > 0.05).all()


def test_groups_reach_a_nested_search(wheat):
    search = GridSearchCV(sr.KNN("yield ~ x + y"), {"k": [2, 8]}, cv=GroupKFold(2))
    result = sr.cross_validate(search, wheat, cv=GroupKFold(4), groups="block")
    train, test = wheat[wheat.block != "B1"], wheat[wheat.block == "B1"]
    expected = search.fit(train, train["yield"], groups=train.block).predict(test)
    assert_allclose(result.predictions.prediction[test.index], expected)
    for inner in (GroupKFold(2), KFold(2)):
        foreign = GridSearchCV(Ridge(), {"alpha": [1, 10]}, cv=inner)
        options = {"cv": GroupKFold(2), "groups": wheat.block}
        assert not sr.cross_validate(foreign, wheat[XY], wheat["yield"], **options).warnings
    calibrated = sr.Calibrated(sr.OLS("yield ~ x"), cv=GroupKFold(2))
    assert not sr.cross_validate(calibrated, wheat, cv=GroupKFold(4), groups="block").warnings


@pytest.mark.filterwarnings("ignore::spatreg.FitWarning")
def test_blocked_inner_folds_do_not_spoil_the_kriging(meuse):
    forest = RandomForestRegressor(10, random_state=0)
    model = sr.Learner(forest, "log(zinc) ~ x + y", coords=XY, krige=True, cv="block")
    scores = sr.cross_validate(model, meuse, cv=5).scores
    assert scores["rmse"] < 0.55 and scores["coverage"] > 0.88


def test_the_report_lists_every_warning(meuse, tmp_path):
    with pytest.warns(sr.FitWarning) as caught:
        ranking = sr.compare([sr.OLS("zinc ~ om + dist + I(2 * dist)")], meuse, cv=3)
    page = ranking.to_html(tmp_path / "report.html", warnings=["A <unit> was read."])
    text = html.unescape(page.read_text("utf-8"))
    assert len(caught) > 1 and all(str(each.message) in text for each in caught)
    assert "A <unit> was read." in text
