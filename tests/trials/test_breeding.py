"""Predicted means, heritability, variance components and folds for a series of trials."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spatreg as sr
from spatreg.cov import AR1, Diagonal, Identity, Known, Unstructured
from spatreg.mixed import gls

SITES, GENS = [*"ABC"], [f"G{i:02}" for i in range(14)]


@pytest.fixture(scope="module")
def kinship():
    markers = np.random.default_rng(0).normal(size=(16, 8))
    return pd.DataFrame(markers @ markers.T / 8, *[[*GENS, "new1", "new2"]] * 2)


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(3)
    plots = pd.DataFrame(itertools.product(SITES, GENS, "12"), columns=["site", "gen", "rep"])
    genetic = np.tile(rng.normal(0, 1.5, 14), 3) + rng.normal(size=42)
    return plots.assign(y=10 + np.repeat([0, 3, -2], 28) + genetic.repeat(2) + rng.normal(size=84))


@pytest.fixture(scope="module")
def gappy(series):
    return series.drop([0, 1, 7, 40, 41, 60])


def dense(plots, g, nugget, weights, fixed):
    """Return BLUPs of weights·u + fixed·β, and their errors; u is by site and genotype."""
    size, site = len(g) // 3, pd.Index(SITES).get_indexer(plots["site"])
    x, z = np.eye(3)[site], np.eye(len(g))[site * size + pd.Index(GENS).get_indexer(plots["gen"])]
    inverse = np.linalg.inv(z @ g @ z.T + nugget * np.eye(len(x)))
    c, cross = np.linalg.inv(x.T @ inverse @ x), weights @ g @ z.T
    gap = fixed - cross @ inverse @ x
    on_data = cross @ inverse + gap @ c @ x.T @ inverse
    prior = weights @ g @ weights.T
    return on_data @ plots["y"], prior - cross @ inverse @ cross.T + gap @ c @ gap.T, prior


def pairwise(covariance):
    i, j = np.triu_indices(len(covariance), 1)
    return covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]


def test_means_by_site_hold_the_interaction_even_where_it_has_no_plot(gappy):
    model = sr.GLS("y ~ site + (1|gen) + (1|gen:site)", covariance=None).fit(gappy)
    v = model.random_variances_
    g = np.kron(v["gen"] + v["gen:site"] * np.eye(3), np.eye(14))
    mean, errors, _ = dense(gappy, g, model.nugget_, np.eye(42), np.eye(3).repeat(14, axis=0))
    means = model.means("gen", by="site")
    assert means.index.tolist() == list(itertools.product(SITES, GENS))
    assert_allclose(means[["estimate", "se"]], np.c_[mean, errors.diagonal() ** 0.5], 1e-6)
    pairs = model.contrasts("gen", by="site").loc["A"]
    assert_allclose(pairs["se"] ** 2, pairwise(errors[:14, :14]), 1e-6)
    overall = model.means("gen")["estimate"] - model.random_effects("gen")["estimate"]
    assert_allclose(overall, model.means("site")["estimate"].mean())


def test_heritability_of_a_balanced_series_is_the_textbooks(series):
    model = sr.GLS("y ~ site + (1|gen) + (1|gen:site)", covariance=None).fit(series)
    v, error = model.random_variances_, model.nugget_
    assert model.heritability() == pytest.approx(
        v["gen"] / (v["gen"] + v["gen:site"] / 3 + error / 6)
    )
    sed = model.precision("gen")["sed_mean"]
    assert model.heritability("gen") == pytest.approx(1 - sed**2 / (2 * v["gen"]))


def test_kinship_predicts_untested_genotypes(gappy, kinship):
    terms = {"kin": Known(kinship, "gen"), "gxe": Diagonal("site") * Identity("gen")}
    model = sr.GLS("y ~ site + (1|gen)", covariance=None, random=terms).fit(gappy)
    fitted = model.random_covariances_
    main = fitted["kin"].matrix.to_numpy() + model.random_variances_["gen"] * np.eye(16)
    g = np.kron(np.ones((3, 3)), main) + np.kron(fitted["gxe"].parts[0].matrix, np.eye(16))
    mean, errors, prior = dense(gappy, g, model.nugget_, np.eye(48), np.eye(3).repeat(16, axis=0))
    means = model.means("gen", by="site")
    assert_allclose(means[["estimate", "se"]], np.c_[mean, errors.diagonal() ** 0.5], 1e-6)
    own = np.ix_(range(32, 46), range(32, 46))
    expected = 1 - pairwise(errors[own]).mean() / pairwise(prior[own]).mean()
    assert model.heritability("gen", by="site")["C"] == pytest.approx(expected)
    assert model.means("gen").index[-2:].tolist() == ["new1", "new2"]


@pytest.mark.parametrize("as_slopes", [False, True])
def test_correlated_sites_are_averaged_over(gappy, as_slopes):
    if as_slopes:
        model = sr.GLS("y ~ site + (0 + site|gen)", covariance=None).fit(gappy)
        matrix = model.random_covariances_["gen"]
    else:
        terms = {"gxe": Unstructured("site") * Identity("gen")}
        model = sr.GLS("y ~ site", covariance=None, random=terms).fit(gappy)
        matrix = model.random_covariances_["gxe"].parts[0].matrix
    average, g = np.tile(np.eye(14), 3) / 3, np.kron(matrix, np.eye(14))
    mean, errors, prior = dense(gappy, g, model.nugget_, average, np.full((14, 3), 1 / 3))
    assert_allclose(
        model.means("gen")[["estimate", "se"]], np.c_[mean, errors.diagonal() ** 0.5], 1e-6
    )
    assert model.heritability("gen") == pytest.approx(
        1 - pairwise(errors).mean() / pairwise(prior).mean()
    )
    by_site = model.means("gen", by="site")["estimate"]
    assert_allclose(by_site.groupby("gen").mean(), mean)

    sd = np.sqrt(np.diag(matrix))
    correlations = (matrix / sd / sd[:, None]).to_numpy()
    table = model.variance_components()
    assert_allclose(
        table["estimate"], [*sd**2, *correlations[np.triu_indices(3, 1)], model.nugget_]
    )
    drawn = model.plot_correlations().images[0].get_array()
    assert_allclose(np.sort(drawn.ravel()), np.sort(correlations.ravel()))


def test_limits_of_blups_allow_for_the_estimated_variances(series):
    """In a one-way design the added variance has a closed form (Prasad and Rao 1990)."""
    plots = series.query("site == 'A'")
    model = sr.GLS("y ~ (1|gen)", covariance=None).fit(plots)
    error, square = model.nugget_, model.nugget_ + 2 * model.random_variances_["gen"]
    shrinkage = (error / square) ** 2 * (2 / 14 + 2 / 13)  # The variance of 1 − error / square.
    growth = shrinkage * square / 2 * 13 / 14
    for table in model.random_effects("gen", 0.5), model.means("gen", level=0.5):
        wider = stats.norm.ppf(0.75) * np.sqrt(table["se"] ** 2 + 2 * growth)
        assert_allclose(table["upper"] - table["estimate"], wider, 1e-4)


def test_a_variance_of_zero_leaves_limits_of_some_width(series):
    plots = series.assign(y=series["y"] - 0.95 * series.groupby("gen")["y"].transform("mean"))
    model = sr.GLS("y ~ site + (1|gen)", covariance=None).fit(plots)
    assert model.heritability() == 0 and (model.random_effects("gen")["upper"] > 0.1).all()
    assert set(model.means("gen", letters=True)["group"]) == {"a"}
    assert model.variance_components().loc["gen"].isna().tolist() == [False, True, True, True]


def test_variance_components_of_a_balanced_design_follow_its_mean_squares(series):
    plots = series.query("site == 'A'")
    between = 2 * plots.groupby("gen")["y"].mean().var()
    within = plots.groupby("gen")["y"].var().mean()
    table = sr.GLS("y ~ (1|gen)", covariance=None).fit(plots).variance_components(0.9)
    assert table.index.tolist() == ["gen", "nugget"]
    se = np.sqrt([(2 * between**2 / 13 + 2 * within**2 / 14) / 4, 2 * within**2 / 14])
    assert_allclose(table[["estimate", "se"]], np.c_[[(between - within) / 2, within], se], 1e-3)
    exact = 14 * within / stats.chi2.ppf([0.95, 0.05], 14)
    assert_allclose(table.loc["nugget", ["lower", "upper"]], exact, 1e-3)
    # The modified large-sample limits of Ting et al. (1990).
    f = stats.f.ppf([0.95, 0.05], 13, 14)
    g, h = 1 - 13 / stats.chi2.ppf([0.95, 0.05], 13), 1 - 14 / stats.chi2.ppf([0.05, 0.95], 14)
    both = ((f - 1) ** 2 - (g * f) ** 2 - h**2) / f
    reach = np.sqrt((g * between) ** 2 + (h * within) ** 2 + both * between * within)
    assert_allclose(
        table.loc["gen", ["lower", "upper"]], (between - within + reach * [-1, 1]) / 2, 0.03
    )


def test_variance_components_of_a_field_are_in_the_users_units():
    wheat, grid = sr.datasets.load("wheat2"), AR1("col") * AR1("row")
    model = sr.GLS("yield ~ 1", covariance=grid, variance=sr.variance.ByLevel("block")).fit(wheat)
    table, (across, along) = model.variance_components(), model.covariance_.parts
    ratios = {f"sd ratio({k})": v for k, v in model.variance_.ratios[1:].items()}
    expected = {"psill": across.psill, "rho(col)": across.rho, "rho(row)": along.rho, **ratios}
    assert table["estimate"].to_dict() == pytest.approx(expected | {"nugget": model.nugget_})
    assert table.eval("lower < estimate < upper").all() and table["upper"]["rho(col)"] < 1


def test_a_nested_random_factor_has_only_its_own_levels(series):
    model = sr.GLS("y ~ gen + (1|site/rep)", covariance=None).fit(
        series.query("site + rep != 'C2'")
    )
    assert model.means("rep", by="site").index.tolist()[-2:] == [("B", "2"), ("C", "1")]
    pd.testing.assert_frame_equal(model.means("site:rep"), model.means("rep", by="site"))
    with pytest.raises(sr.InputError, match="only together with 'site'"):
        model.means("rep")
    with pytest.raises(sr.InputError, match="estimates no correlations"):
        model.plot_correlations()


@pytest.mark.parametrize("location", ["gen", "site", ["gen", "site"], "gen:site"])
def test_folds_for_breeders_need_no_coordinates(series, location):
    cv, names = (
        sr.LeaveLocationOut(3, location),
        location if ":" not in location else ["gen", "site"],
    )
    cell = series.groupby(names).ngroup()
    for train, test in cv.split(series):
        assert not set(cell[train]) & set(cell[test])
        assert isinstance(names, str) or series["gen"][train].nunique() == 14
    model = sr.SLM("y ~ (1|site) + (1|gen) + (1|gen:site)", covariance=None)
    held = sr.cross_validate(model, series, cv=cv, refit=False).predictions
    v, error = model.fit(series).random_variances_, model.nugget_
    same = {name: np.equal.outer(*[series[name].to_numpy()] * 2) for name in ("site", "gen")}
    sigma = v["site"] * same["site"] + same["gen"] * (v["gen"] + v["gen:site"] * same["site"])
    weights = np.linalg.inv(sigma[np.ix_(train, train)] + error * np.eye(len(train)))
    mean = weights.sum(axis=0) @ series["y"][train] / weights.sum()
    expected = mean + sigma[np.ix_(test, train)] @ weights @ (series["y"][train] - mean)
    assert_allclose(held["prediction"][test], expected, 1e-6)


def test_each_site_has_its_own_parameters_and_its_own_map():
    wheat = sr.datasets.load("wheat2").assign(half=lambda t: np.where(t["col"] > 11, "E", "W"))
    grid = AR1("col") * AR1("row")
    model = sr.GLS("yield ~ half", covariance=grid, by="half", separate=True).fit(wheat)
    table, west = model.variance_components()["estimate"], wheat.query("half == 'W'")
    across, along = model.covariance_["W"].parts
    own = table[[f"{name} at W" for name in ("psill", "rho(col)", "rho(row)", "nugget")]]
    assert_allclose(own, [across.psill, across.rho, along.rho, model.nugget_["W"]])

    col, row = (np.abs(np.subtract.outer(*[west[c].to_numpy()] * 2)) for c in ("col", "row"))
    k = across.psill * across.rho**col * along.rho**row
    left = model.residuals()[west.index]
    field = k @ np.linalg.solve(k + model.nugget_["W"] * np.eye(len(k)), left)
    drawn = model.plot_sites()[1].collections[0].get_array().compressed()
    assert_allclose(np.sort(drawn), np.sort(field), atol=1e-6)
    assert model.plot_field().shape == (2, 3)


def test_a_large_fit_interpolates_the_df_of_its_means(gappy, monkeypatch):
    model = sr.GLS("y ~ site + (1|gen) + (1|gen:site)", covariance=None).fit(gappy)
    exact = model.means("gen", by="site"), model.contrasts("gen")
    monkeypatch.setattr(gls, "LARGE_FIT", 0)
    for ours, theirs in zip(
        (model.means("gen", by="site"), model.contrasts("gen")), exact, strict=True
    ):
        assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]])
        assert_allclose(*(stats.t.ppf(0.975, each["df"]) for each in (ours, theirs)), 0.02)
