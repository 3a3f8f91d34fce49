"""Bayesian fits against quadrature, plain dense formulas and their own draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, ndtri, softmax

import spatreg as sr
from spatreg.cov import AR1, Exponential
from spatreg.estimators.bayes import linear
from spatreg.estimators.bayes.blend import Blend
from spatreg.evaluation.losses import log_loss_of
from spatreg.families import Poisson
from spatreg.families.mixture import Mixture
from spatreg.mixed.bayes.integration import integrate
from spatreg.models.base import predictive_of
from spatreg.priors import PC
from spatreg.solvers.factor import PredictOptions

XY, FORMULA = ("x", "y"), "log(zinc) ~ sqrt(dist)"
NEW = pd.DataFrame(
    {"x": [179500, 180200, 181000], "y": [330700, 331900, 333000], "dist": [0.3, 0.2, 0.25]}
)
#: The rate of an exponential sd with P(sd > 1) = 0.05.
RATE = -np.log(0.05)


@pytest.fixture(scope="module")
def soil():
    return sr.datasets.load("meuse").iloc[0:120:3]


@pytest.fixture(scope="module")
def model(soil):
    prior = PC(range=(100, 0.05), sd=(1, 0.05))
    return sr.SLM(FORMULA, coords=XY, method="bayes", prior=prior).fit(soil)


def test_the_posterior_is_that_of_dense_quadrature(model):
    """The reference integrates the same model and prior on 160 × 130 × 110 nodes."""
    expected = pd.DataFrame(
        {
            "psill": [0.1110248, 0.1301691, 0.00020496587, 0.075656413, 0.3832518],
            "nugget": [0.16875711, 0.087179665, 0.0025425233, 0.17448859, 0.33677073],
            "Intercept": [7.0808956, 0.21478252, 6.688702, 7.0760951, 7.5044641],
            "sqrt(dist)": [-2.5903684, 0.3578507, -3.30756, -2.5866288, -1.8950481],
        },
        ["mean", "sd", "lower", "median", "upper"],
    ).T
    found = model.posterior_
    assert [*found.index] == ["range", *expected.index] and [*found] == [*expected]
    assert (found[1:] - expected).div(expected["sd"], axis=0).abs().to_numpy().max() < 0.05
    assert found.loc["range", ["mean", "sd"]].isna().all()
    logs = np.log([74.486874, 309.17535, 8803.1967])
    assert np.log(found.iloc[0, 2:].to_numpy()) == pytest.approx(logs, abs=0.05 * np.ptp(logs) / 4)
    limits = [
        [5.6810998, 0.48661551, 4.7236805, 6.6425918],
        [5.9959015, 0.50406489, 5.0027182, 6.9887823],
        [5.680039, 0.50515552, 4.6879534, 6.6780074],
    ]
    assert model.predict_interval(NEW).to_numpy() == pytest.approx(
        np.array(limits), abs=0.05 * 0.48
    )


def test_every_call_tells_of_the_same_posterior(model):
    table, summary = model.posterior_, model.summary()
    assert summary.coefficients[["estimate", "se", "lower", "upper"]].to_numpy() == pytest.approx(
        table[3:][["mean", "sd", "lower", "upper"]].to_numpy()
    )
    assert model.params_.to_numpy() == pytest.approx(table["mean"][3:])
    assert np.sqrt(np.diag(model.cov_params_)) == pytest.approx(table["sd"][3:])
    fitted = [model.covariance_.range, model.covariance_.psill, model.nugget_]
    assert fitted == pytest.approx(table["median"][:3].tolist(), rel=1e-4)
    assert model.variance_components()["upper"].tolist() == table["upper"][:3].tolist()
    assert "P(range < 100) = 0.05" in str(summary) and np.isnan(model.aic_)
    with pytest.raises(sr.InputError, match="waic_"):
        sr.aic_table([model])
    assert [ax.get_xlabel() for ax in model.plot_posterior()] == ["range", "√psill", "√nugget"]


def dense_posterior(sigmas, x, y, log_prior=0.0):
    """Return the weight of each covariance, and the mean and covariance of β under it."""
    inverse = np.linalg.inv(sigmas)
    covariance = np.linalg.inv(x.T @ inverse @ x)
    beta = np.einsum("kij,kj->ki", covariance, y @ inverse @ x)
    r = y - beta @ x.T
    rest = np.einsum("ki,kij,kj->k", r, inverse, r) - np.linalg.slogdet(covariance)[1]
    return softmax(log_prior - (np.linalg.slogdet(sigmas)[1] + rest) / 2), beta, covariance


@pytest.mark.parametrize("nugget", [None, 0.3])
def test_a_block_design_equals_a_plain_grid(nugget):
    rng, (block, kind) = np.random.default_rng(0), np.indices((4, 3)).reshape(2, -1)
    y = 0.5 * kind + rng.normal(0, 0.6, 4)[block] + rng.normal(0, 0.5, 12)
    trial = pd.DataFrame({"z": y, "kind": np.array([*"abc"])[kind], "block": block})
    fit = sr.GLS(
        "z ~ kind + (1|block)",
        covariance=None,
        nugget=nugget,
        method="bayes",
        prior=PC(sd=(1, 0.05)),
    ).fit(trial)

    steps = (np.arange(60) + 0.5) / 60
    a, b = (v.ravel() for v in np.meshgrid(3.5 * steps, [nugget**0.5] if nugget else 2 * steps))
    x, z = np.eye(3)[kind], np.eye(4)[block]
    sigmas = a[:, None, None] ** 2 * (z @ z.T) + b[:, None, None] ** 2 * np.eye(12)
    w, beta, covariance = dense_posterior(sigmas, x, y, -RATE * (a + b))
    assert fit.posterior_.loc["block", "mean"] == pytest.approx(w @ a**2, rel=0.02)
    contrast = fit.contrasts("kind", adjust="none").iloc[1]
    for row, found in (([1, 0, -1], contrast), ([0, 1, 0], fit.means("kind").loc["b"])):
        parts = stats.norm(beta @ row, np.sqrt(covariance @ row @ row))
        assert [w @ parts.cdf(found[end]) for end in ("lower", "upper")] == pytest.approx(
            [0.025, 0.975], abs=0.002
        )
    parts = stats.norm(beta @ [1, 0, -1], np.sqrt(covariance @ [1, 0, -1] @ [1, 0, -1]))
    assert contrast["p"] == pytest.approx(2 * w @ parts.sf(0), abs=0.002)

    inverse = np.linalg.inv(sigmas)
    p = inverse - inverse @ x @ covariance @ x.T @ inverse
    effects = w @ (a[:, None] ** 2 * (p @ y @ z))
    assert fit.random_effects()["estimate"].to_numpy() == pytest.approx(effects, abs=0.005)
    assert fit.means("block")["estimate"].to_numpy() == pytest.approx(y.mean() + effects, abs=0.005)
    diagonal = np.einsum("kii->ki", p)
    logs = stats.norm.logpdf(p @ y / diagonal, scale=diagonal**-0.5)
    waic = -2 * (logsumexp(logs, 0, w[:, None]) - w @ (logs - w @ logs) ** 2).sum()
    assert fit.waic_ == pytest.approx(waic, abs=0.2)


def test_ar1_by_ar1_equals_sampling_from_the_prior():
    rng, (col, row) = np.random.default_rng(1), np.indices((4, 4)).reshape(2, -1)
    y = np.sin(col) + rng.normal(0, 0.4, 16)
    trial = pd.DataFrame({"z": y, "col": col, "row": row})
    prior = PC(sd=(1, 0.05), rho=(0.5, 0.8))
    fit = sr.GLS("z ~ 1", covariance=AR1("col") * AR1("row"), method="bayes", prior=prior).fit(
        trial
    )

    # With √(1 − ρ) exponential up to √2, P(ρ > 0.5) = 1 / (1 + exp(−rate / √2)).
    u, rate = stats.qmc.Sobol(4, scramble=False).random(1 << 14)[1:].T, np.log(4) * 2**0.5
    rho = 1 - stats.truncexpon(rate * 2**0.5, scale=1 / rate).ppf(u[:2]) ** 2
    variances = (np.log(u[2:]) / RATE) ** 2
    along, across, psill, nugget = np.r_[rho, variances][..., None, None]
    field = along ** abs(col - col[:, None]) * across ** abs(row - row[:, None])
    w = dense_posterior(psill * field + nugget * np.eye(16), np.ones((16, 1)), y)[0]
    found = fit.posterior_.loc[["rho(col)", "rho(row)", "psill", "nugget"]]
    assert (abs(found["mean"] - np.r_[rho, variances] @ w) < 0.05 * found["sd"]).all()


def test_a_poisson_model_with_groups_equals_exact_integration():
    rng, group = np.random.default_rng(2), np.arange(8).repeat(4)
    y = rng.poisson(np.exp(1.5 + rng.normal(0, 0.6, 8))[group])
    fit = sr.GLMM("n ~ 1 + (1|g)", covariance=None, method="bayes", prior=PC(sd=(1, 0.05)))
    fit.fit(pd.DataFrame({"n": y, "g": group}))

    mean, sd = (v.ravel() for v in np.meshgrid(np.linspace(-1, 4, 81), np.arange(0.05, 3, 0.04)))
    eta, counts = np.arange(-2, 5, 0.03), np.arange(60)
    likelihoods = softmax(np.outer(np.bincount(group, y), eta) - 4 * np.exp(eta), axis=1)
    given = stats.norm.pdf(eta, mean[:, None], sd[:, None]) * 0.03
    w = softmax(np.log(given @ likelihoods.T + 1e-300).sum(axis=1) - RATE * sd)
    for name, values in (("Intercept", mean), ("g", sd**2)):
        spread = np.sqrt(w @ (values - w @ values) ** 2)
        found = fit.posterior_.loc[name, ["mean", "sd"]].tolist()
        assert found == pytest.approx([w @ values, spread], abs=0.05 * spread)

    own = w @ (given * likelihoods[0] / (given @ likelihoods[0] + 1e-300)[:, None])
    cdf, new = stats.poisson.cdf(counts[:, None], np.exp(eta)) @ own, pd.DataFrame({"g": [0]})
    found = fit.predict_interval(new, 0.9).iloc[0]
    assert found["prediction"] == pytest.approx(own @ np.exp(eta), rel=0.01)
    assert found[2:].tolist() == np.searchsorted(cdf, [0.05, 0.95]).tolist()
    draws, total = (
        fit.sample(new.loc[[0] * 20], 4000, 0).sum(axis=0),
        fit.predict_total(new.loc[[0] * 20]),
    )
    assert total.iloc[0, 2:].tolist() == pytest.approx(np.quantile(draws, [0.025, 0.975]), rel=0.04)


def test_a_blend_of_many_rows_reads_its_quantiles_from_tables():
    location = np.linspace(0, 3, 2600)
    parts = [
        Mixture(Poisson(), "log", location + s, 0 * location + s, location**0) for s in (0.3, 0.5)
    ]
    blend = Blend(**vars(parts[0]), weights=np.array([0.6, 0.4]), parts=parts)
    exact = blend.take(slice(None, None, 100)).smooth_quantile(0.95)
    assert blend.smooth_quantile(0.95)[::100] == pytest.approx(exact, rel=0.005)


def test_a_narrow_far_posterior_is_found():
    centre, sd = np.array([2.5, -3.0, 1.0]), np.array([0.01, 0.05, 0.3])
    cloud = integrate(lambda z: -(((z - centre) / sd) ** 2).sum(axis=1)[:, None] / 2, 3, 5000)
    mean = cloud.weights @ cloud.scores
    assert cloud.converged and (abs(mean - centre / (1 + sd**2)) < 0.02 * sd).all()
    spread = np.sqrt(cloud.weights @ (cloud.scores - mean) ** 2)
    assert spread == pytest.approx(sd / np.sqrt(1 + sd**2), rel=0.02)


@pytest.mark.parametrize("transform", [None, "log"])
def test_totals_and_intervals_agree_with_draws(soil, model, transform):
    if transform:
        model = sr.SLM("zinc ~ sqrt(dist)", coords=XY, method="bayes", response_transform="log")
        model.fit(soil)
    grid = sr.datasets.load("meuse_grid")[::100]
    draws = model.sample(grid, 10_000, 0)
    tables = model.predict_total(grid, level=0.9), model.predict_interval(grid[:1], 0.9)
    for values, table in zip((draws.sum(axis=0), draws[0]), tables, strict=True):
        expected = [values.mean(), values.std(), *np.quantile(values, [0.05, 0.95])]
        assert table.iloc[0].tolist() == pytest.approx(expected, abs=0.12 * values.std())


def test_no_result_depends_on_units(soil):
    other = soil.assign(x=soil.x / 1000 - 170, y=soil.y / 1000, zinc=soil.zinc * 1e-6)
    first, second = (sr.GLS("zinc ~ dist", coords=XY, method="bayes").fit(t) for t in (soil, other))
    scaled = first.posterior_.mul([1e-3, 1e-12, 1e-12, 1e-6, 1e-6], axis=0)
    np.testing.assert_allclose(second.posterior_, scaled, rtol=1e-6)


def test_with_all_parameters_fixed_it_is_plain_kriging(soil):
    fixed = {"coords": XY, "covariance": Exponential(0.1, 300), "nugget": 0.1}
    plain = sr.SLM(FORMULA, **fixed).fit(soil).predict_interval(NEW)
    found = sr.SLM(FORMULA, method="bayes", **fixed).fit(soil).predict_interval(NEW)
    np.testing.assert_allclose(found, plain)
    np.testing.assert_allclose(found.upper - found.prediction, ndtri(0.975) * found.se)


def test_loading_does_not_integrate_again(model, tmp_path, monkeypatch):
    sr.save(model, tmp_path / "m.spatreg")
    monkeypatch.delattr(linear, "gaussian_posterior")
    loaded = sr.load(tmp_path / "m.spatreg")
    assert loaded.prior == model.prior and loaded.posterior_.equals(model.posterior_)
    np.testing.assert_allclose(loaded.predict_interval(NEW), model.predict_interval(NEW))


def test_folds_in_closed_form_keep_the_posterior_of_the_covariance(soil, model):
    found = sr.cross_validate(model, soil, cv="loo", refit=False).scores["rmse"]
    assert found == pytest.approx(np.sqrt((model.residuals("loo") ** 2).mean()))


def test_a_gaussian_fit_gives_each_count_a_chance():
    plots = pd.DataFrame({"n": [3.0, 5, 4, 9, 0, 6, 2, 7]})
    fit = sr.GLS("n ~ 1", covariance=None, method="bayes").fit(plots)
    counts = np.arange(40.0)
    found = predictive_of(fit, plots.iloc[[0] * 40], PredictOptions(se=True, df=True))
    chances, upper = np.exp(-log_loss_of(found, counts)), found.quantile(0.9)[0]
    assert chances.sum() == pytest.approx(1, abs=1e-4)
    assert np.searchsorted(chances.cumsum(), 0.9) == round(upper)


def test_a_prior_in_the_wrong_units_is_warned_of(soil):
    with pytest.warns(sr.FitWarning, match="prior and the data disagree.*larger sd"):
        sr.GLS("zinc ~ 1", covariance=None, method="bayes", prior=PC(sd=(1, 0.05))).fit(soil)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariance": "auto"}, "Name a family"),
        ({"formula": "zinc ~ dist + (dist|ffreq)"}, "no prior"),
        ({"covariance": Exponential(anisotropic=True) + Exponential(anisotropic=True)}, "9 cov"),
        ({"variance": sr.variance.Power("fitted")}, "follow a column"),
        ({"by": "ffreq", "separate": True}, "on its own"),
        ({"prior": (100, 0.05)}, "is no prior"),
        ({"prior": PC(), "method": "reml"}, "serves only"),
        ({"formula": "I(0 * zinc + 1) ~ 1"}, "exactly"),
    ],
)
def test_what_cannot_be_fitted_is_refused(soil, arguments, message):
    with pytest.raises(sr.InputError, match=message):
        sr.SLM(**{"formula": FORMULA, "coords": XY, "method": "bayes"} | arguments).fit(soil)


def test_too_many_rows_are_refused():
    rng = np.random.default_rng(0)
    many = pd.DataFrame({"z": rng.normal(size=20_001), "g": np.arange(20_001) % 5})
    with pytest.raises(sr.InputError, match=r"20,000 rows.*method='reml'"):
        sr.GLS("z ~ (1|g)", covariance=None, method="bayes").fit(many)


@pytest.mark.parametrize(
    "given", [{"sd": 1}, {"sd": (0, 0.1)}, {"range": (1, 5)}, {"rho": (1, 0.5)}]
)
def test_a_bad_prior_is_refused(given):
    with pytest.raises(sr.InputError, match="prior's"):
        PC(**given)
