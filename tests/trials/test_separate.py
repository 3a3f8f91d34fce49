"""A field and a nugget for each site, against fits of single sites and a plain dense formula."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatreg as sr
from spatreg.cov import AR1
from spatreg.solvers.blocks.factor import Blocks
from spatreg.solvers.factor import PredictOptions

FIELD = AR1("col") * AR1("row")
SEPARATE = {"covariance": FIELD, "by": "site", "separate": True}
FORMULA = "y ~ 1 + (1|gen) + (1|gen:site)"


def lags(a, b, name):
    return np.abs(np.subtract.outer(a[name].to_numpy(), b[name].to_numpy()))


def same(a, b, name):
    return np.equal.outer(a[name].to_numpy(), b[name].to_numpy())


def series(shapes, seed=0):
    """Sites of unequal shapes and variances, with a tenth of the plots missing."""
    rng, parts = np.random.default_rng(seed), []
    genetic = rng.normal(size=20)
    for site, shape in enumerate(shapes):
        part = pd.DataFrame(np.indices(shape).reshape(2, -1).T, columns=["col", "row"])
        gen, size = rng.permutation(len(part)) % 20, 1 + site % 3
        field = 0.8 ** lags(part, part, "col") * 0.6 ** lags(part, part, "row")
        errors = np.linalg.cholesky(field + 0.4 * np.eye(len(part))) @ rng.normal(size=len(part))
        y = (genetic + rng.normal(0, 0.7, 20))[gen] + size * errors
        parts.append(part.assign(site=f"S{site}", gen=gen, y=y))
    return pd.concat(parts, ignore_index=True).sample(frac=0.9, random_state=seed)


DATA = series([(8, 9), (6, 11), (12, 5)])


@pytest.fixture(scope="module")
def model():
    return sr.SLM(FORMULA, **SEPARATE).fit(DATA)


def covariance(model, a, b):
    """Return K + ZGZ′. A new site has the average of the fields."""
    variances, site = model.random_variances_, a["site"].to_numpy()[:, None]
    total = same(a, b, "gen") * (variances["gen"] + variances["gen:site"] * same(a, b, "site"))
    for name, field in model.covariance_.items():
        col, row = (part.rho ** lags(a, b, part.on) for part in field.parts)
        share = (site == name) + ~np.isin(site, DATA["site"]) / 3
        total = total + field.psill * col * row * share * same(a, b, "site")
    return total


def noise(model, rows):
    nuggets = pd.Series(model.nugget_)
    return np.diag(rows["site"].map(nuggets).fillna(nuggets.mean()))


def test_sites_that_share_nothing_are_the_single_fits():
    joint = sr.GLS("y ~ site", **SEPARATE).fit(DATA)
    alone = {s: sr.GLS("y ~ 1", covariance=FIELD).fit(rows) for s, rows in DATA.groupby("site")}
    assert joint.loglik_ == pytest.approx(sum(fit.loglik_ for fit in alone.values()), abs=1e-3)
    for site, fit in alone.items():
        assert joint.nugget_[site] == pytest.approx(fit.nugget_, rel=0.02, abs=0.01)
        for ours, theirs in zip(joint.covariance_[site].parts, fit.covariance_.parts, strict=True):
            assert ours.rho == pytest.approx(theirs.rho, abs=0.01)


def test_without_a_field_each_site_has_its_sample_variance():
    fit = sr.GLS("y ~ site", covariance=None, by="site", separate=True).fit(DATA)
    assert fit.nugget_ == pytest.approx(DATA.groupby("site")["y"].var().to_dict(), rel=1e-4)


def test_the_likelihood_predictions_and_totals_follow_the_dense_formula(model):
    assert isinstance(model._fitted.gls.solver.base, Blocks)
    sigma = covariance(model, DATA, DATA) + noise(model, DATA)
    inverse, n = np.linalg.inv(sigma), len(DATA)
    precision = inverse.sum()
    residuals = DATA["y"].to_numpy() - inverse.sum(axis=0) @ DATA["y"] / precision
    deviance = np.linalg.slogdet(sigma)[1] + np.log(precision) + residuals @ inverse @ residuals
    assert model.loglik_ == pytest.approx(-(deviance + (n - 1) * np.log(2 * np.pi)) / 2)

    new = series([(2, 2)] * 4, seed=1).assign(row=lambda rows: rows["row"] + 4)
    cross = covariance(model, new, DATA)
    gap = 1 - cross @ inverse.sum(axis=1)
    errors = covariance(model, new, new) + noise(model, new) - cross @ inverse @ cross.T
    errors += np.outer(gap, gap) / precision
    with pytest.warns(sr.FitWarning, match="average of the others"):
        mean, se = model.predict(new, return_std=True)
        total = model.predict_total(new)
    assert_allclose(mean, (DATA["y"] - residuals).mean() + cross @ inverse @ residuals)
    assert_allclose(se, np.sqrt(errors.diagonal()))
    assert_allclose(total["se"], np.sqrt(errors.sum()))


def test_it_is_reported_by_site_saved_and_cross_validated(model, tmp_path):
    assert list(model.covariance_) == list(model.nugget_) == ["S0", "S1", "S2"]
    assert "Covariance at S2" in str(model.summary())
    estimates = model.variance_components()["estimate"]
    assert estimates["nugget at S1"] == pytest.approx(model.nugget_["S1"])
    assert estimates["rho(row) at S2"] == pytest.approx(model.covariance_["S2"].parts[1].rho)
    sr.save(model, tmp_path / "model.zip")
    assert_allclose(sr.load(tmp_path / "model.zip").predict(DATA), model.predict(DATA))
    held = sr.cross_validate(model, DATA, cv="loo", refit=False).predictions["prediction"]
    assert_allclose(DATA["y"] - held.to_numpy(), model.residuals("loo"), atol=1e-8)


def test_a_site_that_is_left_out_is_predicted_as_by_the_dense_solver(model, monkeypatch):
    train, test = (np.flatnonzero((DATA["site"] == "S0") == held) for held in (False, True))
    found = []
    for few in (0, 1000):
        monkeypatch.setattr("spatreg.solvers.choice.FEW_ROWS", few)
        monkeypatch.setattr("spatreg.solvers.choice._STACK", 0)
        part = model._fitted.solved_anew(train, test, PredictOptions(se=True))
        found.append([part.location, part.scale])
    assert_allclose(*found)


def test_a_large_fit_gives_the_same_effects_and_nearly_the_same_limits(model, monkeypatch):
    exact = model.random_effects("gen:site"), model.random_effects("gen")
    limits = model.predict_interval(DATA[:9])
    monkeypatch.setattr("spatreg.mixed.gls.LARGE_FIT", 0)
    monkeypatch.setattr("spatreg.solvers.woodbury._MOST_GRADIENT_CELLS", 0)
    monkeypatch.setattr("spatreg.estimators.linear.fit._MOST_DERIVATIVES", 50)
    large = sr.SLM(FORMULA, **SEPARATE).fit(DATA)
    for name, table in zip(("gen:site", "gen"), exact, strict=True):
        assert_allclose(large.random_effects(name)[["estimate", "se"]], table[["estimate", "se"]])
    widths = [
        table["upper"] - table["lower"] for table in (large.predict_interval(DATA[:9]), limits)
    ]
    assert_allclose(*widths, rtol=0.05)


@pytest.mark.parametrize("separate", [False, True])
def test_two_plots_at_one_position_are_named(separate):
    twice = pd.concat([DATA, DATA[:1].rename(lambda _: "again").assign(y=0.0)])
    with pytest.warns(sr.FitWarning, match="share one position.*'site'.*again"):
        sr.GLS("y ~ site", **SEPARATE | {"separate": separate}).fit(twice)


def test_sites_that_cannot_carry_a_field_are_named():
    with pytest.raises(sr.InputError, match="same in every row of 'S1'"):
        sr.GLS("y ~ site", **SEPARATE).fit(DATA.assign(y=DATA["y"].where(DATA["site"] != "S1", 0)))
    with pytest.warns(sr.FitWarning, match="too few rows for that at 'S2'"):
        sr.GLS("y ~ site", **SEPARATE).fit(series([(6, 6), (6, 6), (3, 3)]))
    with pytest.warns(sr.FitWarning, match="At 'S1' of 'site', all rows have the same 'col'"):
        sr.GLS("y ~ site", **SEPARATE).fit(series([(6, 6), (1, 40)]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": None}, "none is named"),
        ({"separate": "site"}, "True or False"),
        ({"variance": sr.variance.ByLevel("site")}, "cannot be told apart"),
    ],
)
def test_a_separate_without_meaning_is_refused(arguments, message):
    with pytest.raises(sr.InputError, match=message):
        sr.GLS("y ~ site", **SEPARATE | arguments).fit(DATA)
