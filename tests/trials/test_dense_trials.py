"""The models of examples/trial_references.json, on generated trials and against dense REML."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import spatreg as sr
from spatreg.cov import AR1, Diagonal, FactorAnalytic, Identity, Known, Unstructured

_MARKERS = np.random.default_rng(1).integers(0, 3, (22, 15)).astype(float)
KINSHIP = pd.DataFrame(np.cov(_MARKERS))


@pytest.fixture(scope="module")
def trial():
    """Twenty genotypes in two replicates of four blocks at five sites, with some plots lost."""
    rng = np.random.default_rng(0)
    env, row, col = np.indices((5, 8, 5)).reshape(3, -1)
    gen = np.concatenate([rng.permutation(20) for _ in range(10)])
    table = pd.DataFrame({"env": env, "rep": row // 4, "block": row % 4, "gen": gen})
    genetic = rng.normal(size=(20, 2)) @ rng.normal(0.6, 0.6, (2, 5)) + rng.normal(0, 0.7, (20, 5))
    y = genetic[gen, env] + rng.normal(size=(5, 2))[env, row // 4] + rng.normal(0, 0.6, 200)
    y += rng.normal(0, 0.5, 8)[row] + np.sin(col / 1.5 + env) + np.cos(row / 2 + env)
    table = table.assign(row=row, col=col, x=env - 2.0, y=y + env)
    return table.drop(index=rng.choice(200, 12, replace=False))


def same(table, *names):
    return np.prod([np.equal.outer(*[table[name].to_numpy()] * 2) for name in names], axis=0)


def reml(sigma, x, y):
    """Return the log-likelihood, the coefficients and their covariance."""
    inverse = np.linalg.inv(sigma)
    c = np.linalg.inv(x.T @ inverse @ x)
    r = y - x @ (beta := c @ x.T @ inverse @ y)
    determinants = np.linalg.slogdet(sigma)[1] - np.linalg.slogdet(c)[1]
    return -(determinants + r @ inverse @ r + (len(y) - len(c)) * np.log(2 * np.pi)) / 2, beta, c


def assert_is_dense_reml(model, parts, x, y):
    """Σ is the sum of `parts`, and no part fits better if it is a little larger or smaller."""
    loglik, beta, c = reml(sigma := sum(parts), x, y)
    assert_allclose(model.loglik_, loglik, atol=1e-6)
    assert_allclose(model.params_, beta, atol=1e-6)
    assert_allclose(model.cov_params_, c, atol=1e-6)
    for part in parts:
        assert max(reml(sigma + step * part, x, y)[0] for step in (-0.03, 0.03)) < loglik + 1e-4


def random_parts(model, table):
    parts = [v * same(table, *name.split(":")) for name, v in model.random_variances_.items()]
    for name, fitted in model.random_covariances_.items():
        if name == "gen":
            z = table.assign(Intercept=1.0)[fitted.columns].to_numpy()
            parts.append(same(table, "gen") * (z @ fitted.to_numpy() @ z.T))
        elif name == "gxe":
            matrix = fitted.expand()[0][0].matrix
            parts.append(same(table, "gen") * matrix.loc[table.env, table.env].to_numpy())
        else:
            parts = [*parts[:1], fitted.psill * KINSHIP.loc[table.gen, table.gen].to_numpy()]
    return parts


def dummies(table, name):
    return np.c_[np.ones(len(table)), pd.get_dummies(table[name], drop_first=True)].astype(float)


def gxe(between):
    return "C(env) + (1|env:rep)", {"gxe": between * Identity("gen")}


MODELS = {
    "lattice": ("C(gen) + (1|env/rep/block)", ()),
    "series": ("C(env) + (1|gen) + (1|env:rep) + (1|gen:env)", ()),
    "slopes": ("x + (x|gen)", ()),
    "uncorrelated slopes": ("x + (x||gen)", ()),
    "slopes alone": ("x + (0 + x|gen)", ()),
    "diagonal": gxe(Diagonal("env")),
    "one factor": gxe(FactorAnalytic("env", rank=1)),
    "two factors": gxe(FactorAnalytic("env", rank=2)),
    "unstructured": gxe(Unstructured("env")),
    "kinship": ("C(env) + (1|env:rep)", {"kin": Known(KINSHIP, "gen")}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_mixed_model_is_dense_reml(name, trial):
    right, random = MODELS[name]
    model = sr.GLS(f"y ~ {right}", covariance=None, random=random).fit(trial)
    x = dummies(trial, right[2:5]) if right[0] == "C" else np.c_[np.ones(len(trial)), trial.x]
    parts = [*random_parts(model, trial), model.nugget_ * np.eye(len(trial))]
    assert_is_dense_reml(model, parts, x, trial.y.to_numpy())


def test_factor_slopes_are_a_covariance_between_levels(trial):
    for bar, between in (("|", Unstructured("env")), ("||", Diagonal("env"))):
        right, random = gxe(between)
        named = sr.GLS(f"y ~ {right}", covariance=None, random=random).fit(trial)
        slopes = sr.GLS(f"y ~ {right} + (0 + C(env){bar}gen)", covariance=None).fit(trial)
        assert_allclose(slopes.loglik_, named.loglik_, atol=1e-4)
        matrix = named.random_covariances_["gxe"].expand()[0][0].matrix
        assert_allclose(slopes.random_covariances_["gen"], matrix, atol=0.02)


def test_a_split_plot_has_the_f_tests_of_its_strata():
    rng = np.random.default_rng(0)
    block, gen, dose = np.indices((4, 3, 2))
    # Blocks lie far apart, since the strata give the same F only if no variance is zero.
    y = 10 * block + rng.normal(size=(4, 3, 1)) * 2 + rng.normal(size=(4, 3, 2))
    table = pd.DataFrame({"block": block.ravel(), "gen": gen.ravel(), "dose": dose.ravel()})
    model = sr.GLS("y ~ C(gen) * C(dose) + (1|block/gen)", covariance=None)
    found = model.fit(table.assign(y=y.ravel())).anova()

    def square(*axes):
        """Return the mean square of the interaction of some axes."""
        effect = y.mean(tuple({0, 1, 2} - set(axes)), keepdims=True)
        for axis in axes:
            effect = effect - effect.mean(axis, keepdims=True)
        return (effect**2).mean() * y.size / np.prod([y.shape[axis] - 1 for axis in axes])

    within = (3 * square(0, 2) + 6 * square(0, 1, 2)) / 9
    ratios = [square(1) / square(0, 1), square(2) / within, square(1, 2) / within]
    assert_allclose(found[["F", "df_resid"]].T, [ratios, [6, 9, 9]], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::spatreg.FitWarning")
@pytest.mark.parametrize("more", ["", " + (1|gen) + (1|gen:env)"])
def test_a_field_for_each_site_is_dense_reml(more, trial):
    trial, field = trial[trial.env < 3], AR1("col") * AR1("row")
    model = sr.GLS(f"y ~ C(env){more}", covariance=field, by="env", separate=True).fit(trial)
    fields = []
    for env, site in trial.groupby("env"):
        cols, rows = model.covariance_[env].expand()[0]
        across, along = (abs(np.subtract.outer(*[site[n].to_numpy()] * 2)) for n in ("col", "row"))
        fields.append(cols.psill * cols.rho**across * rows.rho**along)
    noise = np.diag(trial.env.map(model.nugget_))
    own = [(trial.env == env).to_numpy() for env in range(3)]
    parts = [matrix * rows for matrix in (block_diag(*fields), noise) for rows in own]
    x, y = dummies(trial, "env"), trial.y.to_numpy()
    assert_is_dense_reml(model, parts + random_parts(model, trial), x, y)
