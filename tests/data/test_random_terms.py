"""lme4's terms in a formula: their spellings, their use, and what is refused."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose
from scipy.special import chdtrc
from support import survey

import spatreg as sr
from spatreg.mixed.nesting import Nesting, nesting
from spatreg.models.base import fit_of
from spatreg.persistence.formulas import unlisted_names


@pytest.fixture(scope="module")
def trial():
    """Twelve genotypes at three sites, each with two replicates of three numbered blocks."""
    rng = np.random.default_rng(0)
    site, rep, plot = np.indices((3, 2, 12)).reshape(3, -1)
    gen, x = np.concatenate([rng.permutation(12) for _ in range(6)]), rng.normal(size=72)
    y = rng.normal(size=12)[gen] + (1 + rng.normal(size=12))[gen] * x + rng.normal(0, 0.5, 72)
    y += rng.normal(size=(3, 2, 3))[site, rep, plot // 4] + rng.normal(size=(12, 3))[gen, site]
    columns = {"site": np.array(list("abc"))[site], "rep": rep + 1, "block": plot // 4 + 9}
    return pd.DataFrame(columns | {"gen": gen + 1, "x": x, "y": y, "plot": range(72), "one": 1.0})


def fit(right, data, kind=sr.GLS, **arguments):
    return kind(f"y ~ {right}", covariance=None, **arguments).fit(data)


@pytest.mark.parametrize(
    ("right", "random"),
    [
        ("(1|gen)", ["gen"]),
        ("( 1 || factor(gen) )", ["gen"]),
        ("(1|`gen`) + (1|C(gen))", ["gen"]),
        ("(1|gen:site)", ["gen:site"]),
        ("(1|interaction(gen, site))", ["gen:site"]),
        ("(1|site/rep/block)", ["site", "site:rep", "site:rep:block"]),
        ("(1|site) + (1|(site/(rep:block)))", ["site", "site:rep:block"]),
        ("(1|site:rep/block)", ["site:rep", "site:rep:block"]),
    ],
)
def test_a_term_is_a_factor_made_by_hand(right, random, trial):
    made = {name: trial[name.split(":")].astype(str).agg("/".join, axis=1) for name in random}
    plain = fit("x", trial[["x", "y"]].assign(**made), random=random)
    for model in (fit(f"x + {right}", trial), fit("x", trial, random=random)):
        assert model.random_variances_ == pytest.approx(plain.random_variances_, rel=1e-4, abs=1e-8)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("(1|gen)", ["Intercept"]),
        ("(1|gen) - 1 + x", ["x"]),
        ("x + (1|gen) - 1", ["x"]),
        ("0 + (1|gen)", []),
        (". + (1|gen)", ["Intercept", "x"]),
        ("I(x > 0 | x < -1) + (1|gen)", ["Intercept", "I(x > 0 | x < -1)"]),
    ],
)
def test_the_fixed_terms_are_those_that_are_left(right, names, trial):
    assert fit(right, trial[["y", "x", "gen"]]).params_.index.tolist() == names


def test_odd_names_and_numbered_levels(trial):
    odd = trial.rename(columns={"rep": "a|b", "block": "plot (no.)", "gen": "s", "x": "seed rate"})
    model = fit("(1|`a|b`/`plot (no.)`) + (seed rate|s)", odd)
    assert_allclose(model.loglik_, fit("(1|rep/block) + (x|gen)", trial).loglik_)
    assert model.random_effects("a|b:plot (no.)").index[:3].tolist() == ["1:9", "1:10", "1:11"]


def test_two_spellings_of_uncorrelated_slopes(trial):
    bars, apart = (fit(f"x + {t}", trial) for t in ("(x||gen)", "(1|gen) + (0 + x|gen)"))
    expected = [apart.random_variances_["gen"], apart.random_covariances_["gen"].loc["x", "x"]]
    assert_allclose(bars.random_covariances_["gen"], np.diag(expected), rtol=1e-3)
    assert_allclose(bars.aic_, apart.aic_)


def test_a_variance_at_zero_leaves_the_tests_of_the_other_slopes():
    data = survey().assign(k=np.arange(60) % 7, wet=lambda table: table.y > 0.4)
    bars, apart = (
        sr.GLS(f"z ~ a + {terms}", covariance=None).fit(data)
        for terms in ("(a||wet/k)", "(1|wet) + (0 + a|wet:k)")
    )
    assert bars.random_covariances_["wet"].loc["a", "a"] < 1e-10
    assert_allclose(bars.anova(), apart.anova(), rtol=1e-2)


def test_old_and_new_levels_are_predicted_as_by_the_dense_formula(trial, tmp_path):
    model = fit("x + (scale(x)|gen) + (1|site:block)", trial, sr.SLM)
    new = trial[:4].assign(gen=[1.0, 2, 77, 77], block=["9", "5", "9", "5"], x=[2, -1, 0.5, 3])
    both = pd.concat([trial, new.astype({"block": int})])
    x = np.c_[np.ones(76), both.x]
    z = np.c_[np.ones(76), (both.x - trial.x.mean()) / trial.x.std()]
    gen, site, block = (np.equal.outer(*[both[n].to_numpy()] * 2) for n in ("gen", "site", "block"))
    sigma = gen * (z @ model.random_covariances_["gen"].to_numpy() @ z.T)
    sigma += (site & block) * model.random_variances_["site:block"] + model.nugget_ * np.eye(76)
    system = np.block([[sigma[:72, :72], x[:72]], [x[:72].T, np.zeros((2, 2))]])
    weights = np.linalg.solve(system, right := np.r_[sigma[:72, 72:], x[72:].T])
    expected = trial.y @ weights[:72], np.sqrt(np.diag(sigma[72:, 72:] - right.T @ weights))
    sr.save(model, tmp_path / "model.spatreg")
    for each in (model, sr.load(tmp_path / "model.spatreg")):
        assert_allclose(each.predict(new, return_std=True), expected, rtol=1e-6)


def test_a_saved_formula_is_screened_inside_its_terms(trial):
    for term in ("(np.cbrt(x)|gen)", "s(np.cbrt(x))", "offset(np.cbrt(x))"):
        assert unlisted_names(f"y ~ {term}", trial) == ["np.cbrt"]
    assert unlisted_names("y ~ (log(x)|rep/gen) + s(x, k=5) + offset(x / 2)", trial) == []


@pytest.mark.parametrize("refit", [True, False])
def test_slopes_are_cross_validated(refit, trial):
    formulas = {"intercepts": "y ~ x + (1|gen)", "slopes": "y ~ x + (x|gen)"}
    models = {name: sr.SLM(formula, covariance=None) for name, formula in formulas.items()}
    assert sr.compare(models, trial, cv=4, refit=refit).best == "slopes"


@pytest.mark.parametrize(
    ("small", "large", "mixture"),
    [
        ("(1|site)", "(1|site/block)", (0, 1)),
        ("(1|gen)", "(x||gen)", (0, 1)),
        ("(1|gen)", "(x|gen)", (1, 2)),
        ("(0 + x|gen)", "(x|gen)", (1, 2)),
        ("(x||gen)", "(x|gen)", (1, 1)),
        ("(1|gen) + (0 + x|gen)", "(x|gen)", (1, 1)),
        ("(1|gen/site)", "(0 + site|gen)", (4, 4)),
    ],
)
def test_likelihood_ratios_follow_their_mixture_of_chi_squares(small, large, mixture, trial):
    fits = fit(f"x + {small}", trial), fit(f"x + {large}", trial[::-1])
    test, statistic = sr.likelihood_ratio(*fits), 2 * (fits[1].loglik_ - fits[0].loglik_)
    assert test.df == mixture[1] and statistic > 0
    assert_allclose(test.p, sum(chdtrc(df, statistic) for df in mixture if df) / 2, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::spatreg.FitWarning")
def test_covariances_between_sites_are_nested_by_their_rank(trial):
    def between(covariance):
        gxe = {"gxe": covariance * sr.cov.Identity("gen")}
        return fit_of(fit("x", trial.assign(env=trial["plot"] // 15), random=gxe)).gls

    diagonal, full = between(sr.cov.Diagonal("env")), between(sr.cov.Unstructured("env"))
    one, two = (between(sr.cov.FactorAnalytic("env", rank=rank)) for rank in (1, 2))
    pairs = [(diagonal, full), (two, full), (diagonal, one), (one, two), (two, one), (full, two)]
    expected = [Nesting.INSIDE] * 2 + [Nesting.IRREGULAR] * 2 + [Nesting.NONE] * 2
    assert [nesting(*pair, np.arange(72)) for pair in pairs] == expected


def test_slopes_on_other_columns_are_not_nested(trial):
    with pytest.raises(sr.InputError, match="not nested"):
        sr.likelihood_ratio(*(fit(term, trial) for term in ("(0 + I(x^2)|gen)", "(x|gen)")))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(1|one)", "'one' has one level"),
        ("(x|one)", r"'one' of \(x\|one\) has one level"),
        ("(1|plot)", "'plot' has a level for each row"),
        ("(1|site/rep/gen)", "'site:rep:gen' has a level for each row"),
        ("(x|plot)", r"\(x\|plot\) has a level for each row"),
        ("(one|gen)", r"In \(one\|gen\), 'one' is constant"),
        ("site + (1|site)", "a mean for each level of 'site'"),
        ("site * x + (x|site)", r"all that \(x\|site\) could"),
        ("(0|gen)", "no effect left"),
        ("(1|gen + site)", r"\(1\|a\) \+ \(1\|b\)"),
        ("(1|gen|site)", "not of the form"),
        ("(|gen)", "not of the form"),
        ("(.|gen)", "A dot has no meaning"),
        ("x | gen", "its own brackets"),
        ("x * (1|gen)", "its own brackets"),
        ("(1|genn)", "Did you mean 'gen'"),
    ],
)
def test_a_bad_term_is_refused_by_name(right, message, trial):
    with pytest.raises(sr.InputError, match=message):
        fit(right, trial)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(1|gen) + (1|gen:one)", "'gen' and 'gen:one' group the rows alike"),
        ("(1|gen) + (x|gen)", r"'gen' and \(x\|gen\) cannot be told apart"),
        ("(1|gen) + (0 + site|gen)", "cannot be told apart"),
        ("(0 + site||gen:rep)", "and the nugget cannot be told apart"),
        ("C(gen) + (x|gen)", r"all the variances and correlations of \(x\|gen\)"),
        ("(I(gen > 6)|gen)", "all the variances and correlations"),
    ],
)
def test_terms_that_cannot_be_told_apart_are_named(right, message, trial):
    with pytest.warns(sr.FitWarning, match=message):
        fit(right, trial)


def test_a_factor_is_named_once(trial):
    with pytest.raises(sr.InputError, match="'gen' is a random term both"):
        fit("(1|gen)", trial, random="gen")


def test_combinations_that_are_spelt_alike_are_refused(trial):
    twins = trial.assign(a=["p:q", "p"] * 36, b=["r", "q:r"] * 36)
    with pytest.raises(sr.InputError, match="both spelt 'p:q:r'"):
        fit("(1|a:b)", twins)


@pytest.mark.parametrize("kind", [sr.OLS, sr.Kriging, sr.KNN, sr.GAM, sr.SAR, sr.GLSElasticNet])
def test_other_models_name_those_that_take_the_terms(kind, trial):
    for term in ("(1|gen)", "s(x)"):
        with pytest.raises(sr.InputError, match=f"{kind.__name__} takes no .* Use GLS, SLM or"):
            kind(f"y ~ {term}", coords=("x", "plot")).fit(trial)


def test_maps_and_polygons_read_the_parts_of_a_combination(trial, tmp_path):
    place = {"east": trial["plot"] % 9, "north": trial["plot"] // 9}
    model = sr.SLM("y ~ (1|rep/block) + offset(x)", coords=("east", "north"))
    model.fit(trial.assign(**place))
    cells = pd.DataFrame({"east": [2.5, 3.5], "north": 4.5, "rep": 2, "block": [9, 10], "x": 3.0})
    grid = {"width": 2, "height": 1, "count": 1, "transform": rasterio.Affine(1, 0, 2, 0, -1, 5)}
    with rasterio.open(tmp_path / "block.tif", "w", dtype="int16", **grid) as file:
        file.write(np.array([[[9, 10]]]))
    source = {"block": tmp_path / "block.tif", "rep": 2, "x": 3.0}
    sr.predict_raster(model, source, tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert_allclose(file.read(1)[0], model.predict(cells), rtol=1e-6)
    squares = geopandas.points_from_xy(cells.east, cells.north).buffer(1e-3)
    polygons = geopandas.GeoDataFrame(cells, geometry=squares)
    blocks = model.predict_interval(polygons, support="block")
    assert_allclose(blocks.prediction, model.predict(cells), atol=1e-3)
