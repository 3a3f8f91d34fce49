"""What a fitted GLMM predicts, tests and warns of."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit

import spatreg as sr
from spatreg.parallel import attempt

PLOTS, XY = sr.datasets.load("counts"), ("x", "y")
NEW = PLOTS[:40].assign(x=lambda d: 0.3 * d.x, y=lambda d: 0.3 * d.y)
MODELS = {
    "poisson": sr.GLMM("seedlings ~ cover + offset(log(area))", coords=XY),
    "nugget": sr.GLMM("beetles ~ cover", coords=XY, nugget=None),
    "binomial": sr.GLMM(
        "alive ~ cover + (1|stand)", family="binomial", trials="planted", coords=XY
    ),
}


@cache
def fitted(name):
    return MODELS[name].fit(PLOTS)


@pytest.mark.parametrize("name", MODELS)
def test_intervals_and_totals_are_those_of_the_draws(name):
    model, size = fitted(name), NEW.planted.to_numpy() if name == "binomial" else np.ones(40)
    for kind in ("mean", "observation"):
        draws = model.sample(NEW, 8000, 0, kind)
        found = model.predict_interval(NEW, 0.8, kind, "normal").to_numpy()
        assert_allclose(found[:, 0], draws.mean(axis=1), rtol=0.06)
        assert np.median(found[:, 1] / draws.std(axis=1)) == pytest.approx(1, abs=0.02)
        for limit, share in zip(found.T[2:, :, None], (0.1, 0.9), strict=True):
            assert ((draws <= limit).mean(axis=1) > share - 0.02).all()
            assert ((draws < limit).mean(axis=1) < share + 0.02).all()
    sums, total = size @ draws, model.predict_total(NEW, level=0.8).iloc[0]
    assert total.estimate == pytest.approx(size @ model.predict(NEW))
    assert total.se == pytest.approx(sums.std(), rel=0.04)
    assert_allclose([total.lower, total.upper], np.quantile(sums, [0.1, 0.9]), atol=0.2 * total.se)


def test_a_domain_of_one_plot_has_that_plot_s_interval():
    model = fitted("poisson")
    each, sums = model.predict_interval(NEW, 0.8), model.predict_total(NEW, by=NEW.index, level=0.8)
    assert_allclose(sums.iloc[:, :2], each.iloc[:, :2], rtol=1e-4)
    assert np.abs(sums.to_numpy() - each.to_numpy()).max() <= 1


def test_trials_as_weights_are_not_counted_twice():
    model = fitted("binomial")
    assert_allclose(model.predict_total(NEW, weights="planted"), total := model.predict_total(NEW))
    share = model.predict_total(NEW, "mean", "planted")
    assert_allclose(share, total / NEW.planted.sum())


def test_scores_count_successes():
    model = fitted("binomial")
    expected = model.predict(PLOTS) * PLOTS.planted
    assert model.score(PLOTS) == pytest.approx(sr.metrics.r2(PLOTS.alive, expected))
    plain = sr.GLMM("alive ~ cover", family="binomial", trials="planted", covariance=None)
    with pytest.warns(sr.FitWarning, match="overdispersed"):
        ranking = sr.compare({"glm": plain, "ols": sr.OLS("alive ~ cover")}, PLOTS[:40], cv=3)
    assert ranking.best == "glm"


def test_an_offset_scales_the_prediction():
    model = fitted("poisson")
    assert_allclose(model.predict(NEW.assign(area=3 * NEW.area)), 3 * model.predict(NEW))


def test_a_map_is_the_table_of_its_cells(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    grid = {"width": 3, "height": 1, "transform": rasterio.Affine(100, 0, 0, 0, -100, 500)}
    with rasterio.open(tmp_path / "cover.tif", "w", count=1, dtype="float64", **grid) as file:
        file.write(np.array([[-1.0, 0.0, 1.0]]), 1)
    cells = pd.DataFrame({"x": [50, 150, 250], "y": 450, "cover": [-1, 0, 1], "area": 2.0})
    model, source = fitted("poisson"), {"cover": tmp_path / "cover.tif", "area": 2.0}
    with rasterio.open(sr.predict_raster(model, source, tmp_path / "map.tif")) as file:
        assert_allclose(file.read()[:, 0].T, model.predict_interval(cells), rtol=1e-5)
    assert_allclose(model.predict_total(source), model.predict_total(cells))


@pytest.mark.parametrize("name", MODELS)
def test_quantile_residuals_are_normal_and_without_pattern(name):
    assert stats.kstest(fitted(name).residuals("quantile"), "norm").pvalue > 0.05
    assert fitted(name).moran().p > 0.01


def test_moran_finds_a_field_that_was_left_out():
    model = sr.GLMM("beetles ~ cover", family="negative_binomial", covariance=None, coords=XY)
    assert model.fit(PLOTS).moran().p < 0.01


def test_means_contrasts_and_tests_of_a_factor_have_their_closed_forms():
    trial = pd.DataFrame({"spray": list("aabbcc"), "dead": [4, 6, 10, 12, 15, 14], "of": 20})
    model = sr.GLMM("dead ~ spray", family="binomial", trials="of", covariance=None).fit(trial)
    share = np.array([10, 22, 29]) / 40
    variance = 1 / (40 * share * (1 - share))
    assert_allclose(model.means("spray")[["estimate", "se"]].T, [logit(share), variance**0.5])
    found = model.means("spray", scale="response")
    assert_allclose(found[["estimate", "se"]].T, [share, np.sqrt(share * (1 - share) / 40)])
    assert_allclose(model.contrasts("spray", control="a").se ** 2, variance[0] + variance[1:])
    wald = ((logit(share) - np.average(logit(share), weights=1 / variance)) ** 2 / variance).sum()
    assert model.anova().p["spray"] == pytest.approx(stats.chi2.sf(wald, 2))


def changed(name, value):
    return PLOTS.assign(**{name: [value, *PLOTS[name][1:]]})


@pytest.mark.parametrize(
    ("formula", "options", "data", "cause"),
    [
        ("cones ~ 1", {}, changed("cones", -1), "negative in row 0"),
        ("cones ~ 1", {"family": "negative_binomial"}, changed("cones", 0.5), "not a whole number"),
        ("cones ~ 1", {}, PLOTS.assign(cones=0), "zero in every row"),
        ("cones ~ 1", {"family": "tweedie"}, PLOTS.assign(cones=0), "zero in every row"),
        ("cones ~ 1", {"family": "binomial"}, PLOTS.assign(cones=1), "success in every trial"),
        ("alive ~ 1", {"family": "binomial"}, PLOTS, "column of totals as trials="),
        (
            "alive ~ 1",
            {"family": "binomial", "trials": "planted"},
            changed("alive", 99),
            "more suc",
        ),
        (
            "alive ~ 1",
            {"family": "binomial", "trials": "planted"},
            changed("planted", 0),
            "least 1",
        ),
        ("share ~ 1", {"family": "gamma"}, changed("share", 0), "zero in row 0.*tweedie"),
        ("share ~ 1", {"family": "gamma"}, PLOTS.assign(share=2), "constant"),
        ("share ~ 1", {"family": "beta"}, changed("share", 1), "exactly 0 or 1"),
        ("share ~ 1", {"family": "beta"}, changed("share", 40), "percentage"),
        ("cones ~ offset(log(area))", {}, changed("area", 0), r"log\(area\).*row 0"),
        ("cones ~ 1", {"trials": "planted"}, PLOTS, "only family='binomial'"),
        ("cones ~ 1", {"link": "identity"}, PLOTS, "impossible mean"),
        ("cones ~ 1", {"link": "logit"}, PLOTS, "link='logit' is not known"),
    ],
)
def test_an_impossible_response_is_refused(formula, options, data, cause):
    with pytest.raises(sr.InputError, match=cause):
        sr.GLMM(formula, coords=XY, **options).fit(data)


def test_a_level_of_zeros_gets_half_an_event():
    plots = PLOTS.assign(cones=PLOTS.cones.where(PLOTS.stand != "s01", 0))
    with pytest.warns(sr.FitWarning, match="separation"):
        model = sr.GLMM("cones ~ stand", covariance=None).fit(plots)
    expected = pd.Series(model.predict(plots)).groupby(plots.stand).sum()
    assert_allclose(expected, plots.groupby("stand").cones.sum().clip(lower=0.5), rtol=1e-6)


@pytest.mark.parametrize("gap", [0.5, 1e-4])
def test_a_predictor_that_separates_leaves_finite_estimates(gap):
    plots = PLOTS.assign(a=np.r_[-np.linspace(gap, 2, 60), np.linspace(gap, 2, 60)])
    with pytest.warns(sr.FitWarning, match="separation"):
        model = sr.GLMM("z ~ a", family="binomial", coords=XY).fit(plots.assign(z=plots.a > 0))
    assert ((model.predict(plots) > 0.5) == (plots.a > 0)).all()
    assert (model.summary().coefficients.se < 1e3).all()


def test_a_runaway_variance_is_held_back():
    plots = PLOTS.assign(present=PLOTS.stand < "s08")
    with pytest.warns(sr.FitWarning, match="ran away.*bayes"):
        model = sr.GLMM("present ~ (1|stand)", family="binomial", covariance=None).fit(plots)
    assert 2 < model.random_variances_["stand"] < 25


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("beetles ~ cover", {"covariance": None}),
        ("beetles ~ cover + (1|stand)", {"covariance": None}),
        ("beetles ~ cover", {"covariance": sr.cov.Gaussian(range=300)}),
        ("clumped ~ cover", {}),
    ],
)
def test_overdispersed_counts_are_named(formula, options):
    plots = PLOTS.assign(clumped=np.random.default_rng(0).negative_binomial(1, 0.1, len(PLOTS)))
    with pytest.warns(sr.FitWarning, match="overdispersed.*negative_binomial"):
        sr.GLMM(formula, coords=XY, **options).fit(plots)


def test_the_means_of_a_random_factor_hold_its_effects():
    model = sr.GLMM("cones ~ offset(log(area)) + (1|stand)", covariance=None).fit(PLOTS)
    effects = model.random_effects("stand").estimate
    residuals = PLOTS.cones - PLOTS.area * np.exp(model.intercept_ + PLOTS.stand.map(effects))
    mode = residuals.groupby(PLOTS.stand).sum() * model.random_variances_["stand"]
    assert_allclose(effects, mode, atol=1e-6)
    assert_allclose(model.means("stand").estimate, model.intercept_ + effects)
    assert 0.5 < model.heritability() < 0.9


def test_families_are_ranked_by_aic_only_where_likelihoods_compare():
    counts = sr.GLMM("beetles ~ cover", family="negative_binomial", covariance=None).fit(PLOTS)
    table = sr.aic_table({"plain": counts, "field": fitted("nugget")})
    assert table.aic.to_dict() == pytest.approx({"field": fitted("nugget").aic_, "plain": 745.7346})
    with pytest.raises(sr.InputError, match="density"):
        sr.aic_table([counts, sr.OLS("beetles ~ cover").fit(PLOTS)])


def test_clumps_that_a_short_range_imitates_are_found_by_the_likelihood_ratio(tmp_path):
    warned, better, kinds = [], [], ("poisson", "negative_binomial")
    for seed in range(8):
        rng = np.random.default_rng(seed)
        xy = rng.uniform(0, 4000, (8, 2)).repeat(12, axis=0) + rng.uniform(-300, 300, (96, 2))
        field = sr.simulate.gaussian_field(xy, sr.cov.Exponential(0.5, 500), random_state=rng)
        counts = rng.negative_binomial(2.5, 2.5 / (2.5 + np.exp(3 + field)))
        traps = PLOTS[:96].assign(x=xy[:, 0], y=xy[:, 1], n=counts)
        fits = [attempt(partial(sr.GLMM("n ~ 1", family=f, coords=XY).fit, traps)) for f in kinds]
        warned.append(any("overdispersed" in str(each) for each in fits[0].warnings))
        better.append(fits[1].value.loglik_ - fits[0].value.loglik_ > 3.4)
        if fits[0].value._glmm.state().get("clumped"):
            sr.save(fits[0].value, saved := tmp_path / "model")
    assert sum(better) >= 3 and all(np.array(warned)[better])
    assert "overdispersed" in str(attempt(lambda: sr.load(saved).summary()).value)
