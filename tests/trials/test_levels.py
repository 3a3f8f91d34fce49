"""Covariances over levels, against reference fits and plain dense formulas."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import spatreg as sr
from spatreg.cov import (
    AR1,
    CAR,
    Diagonal,
    Exponential,
    FactorAnalytic,
    Identity,
    Known,
    Unstructured,
)
from spatreg.cov.patterns import Cholesky, Factors, Variances
from spatreg.cov.reported import entries
from spatreg.cov.sites import Pairs

SITES, GENOTYPES, REPS = list("ABCDE"), [f"g{i:02}" for i in range(16)], 2
TESTED = GENOTYPES[:13]
MARKERS = np.random.default_rng(1).integers(0, 3, (16, 10)) - 1.0
KINSHIP = pd.DataFrame(MARKERS @ MARKERS.T / 10, GENOTYPES, GENOTYPES)
TERMS = {
    "diagonal": Diagonal("site") * Identity("gen"),
    "unstructured": Unstructured("site") * Identity("gen"),
    "factors": FactorAnalytic("site") * Identity("gen"),
    "kinship": Known(KINSHIP, "gen"),
    "factors by kinship": Known(KINSHIP, "gen") * FactorAnalytic("site"),
    "sum": Known(KINSHIP, "gen") + Identity("gen"),
}


def trial(seed=0, gaps=True):
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([TESTED, SITES, range(REPS)], names=["gen", "site", "rep"])
    shared = np.outer(MARKERS[:13] @ rng.normal(0, 0.4, 10), [1.0, 0.8, 1.3, 0.4, -0.5])
    effects = shared + rng.normal(size=shared.shape) * [0.5, 0, 0.7, 0.9, 0.3]
    table = cells.to_frame(index=False).assign(x=rng.normal(size=len(cells)))
    table["y"] = 10 + effects.ravel().repeat(REPS) + rng.normal(0, 0.7, len(cells))
    return table.sample(frac=0.8, random_state=0) if gaps else table


def fit(term, table, formula="y ~ site", **arguments):
    return sr.SLM(formula, covariance=None, random={"u": term}, **arguments).fit(table)


@cache
def fitted(name):
    return fit(TERMS[name], trial())


def between(covariance, a, b):
    """Look up the covariances of two tables' rows in the fitted matrices."""
    if isinstance(covariance, sr.cov.Sum | sr.cov.Product):
        parts = [between(part, a, b) for part in covariance.parts]
        return (np.sum if isinstance(covariance, sr.cov.Sum) else np.prod)(parts, axis=0)
    first, second = a[covariance.on].to_numpy(), b[covariance.on].to_numpy()
    if isinstance(covariance, Identity):
        return covariance.psill * np.equal.outer(first, second)
    return covariance.matrix.loc[first, second].to_numpy()


class Dense:
    """REML and BLUP for a design and a covariance."""

    def __init__(self, x, y, sigma):
        self.x, self.y, self.inverse = x, y, np.linalg.inv(sigma)
        self.c = np.linalg.inv(x.T @ self.inverse @ x)
        self.p = self.inverse - self.inverse @ x @ self.c @ x.T @ self.inverse
        log_det = np.linalg.slogdet(sigma)[1] - np.linalg.slogdet(self.c)[1]
        self.loglik = -(log_det + y @ self.p @ y + (len(y) - x.shape[1]) * np.log(2 * np.pi)) / 2

    @classmethod
    def of(cls, model, table):
        sigma = between(model.random_covariances_["u"], table, table)
        return cls(by_site(table), table.y.to_numpy(), sigma + model.nugget_ * np.eye(len(table)))

    def blup(self, x, cross, prior):
        """Return the predictions, and the covariance of their errors."""
        simple = cross @ self.inverse
        gap = x - simple @ self.x
        weights = simple + gap @ self.c @ self.x.T @ self.inverse
        return weights @ self.y, prior - simple @ cross.T + gap @ self.c @ gap.T


def by_site(table):
    return np.equal.outer(table.site.to_numpy(), SITES) * 1.0


# Reference fits on bundled data, from dense REML in NumPy.


@pytest.mark.parametrize("nugget", [None, 0])
def test_car_on_columbus(nugget):
    city = sr.datasets.load("columbus").reset_index(names="id")
    points = city[list(city.attrs["coords"])]
    near = cdist(points, points).argsort(axis=1).argsort(axis=1) <= 4
    links = (near | near.T) & ~np.eye(len(city), dtype=bool)
    graph = Graph.from_dicts({i: np.flatnonzero(row).tolist() for i, row in enumerate(links)})
    model = sr.GLS("crime ~ income + value", covariance=CAR(graph, "id"), nugget=nugget).fit(city)
    assert model.loglik_ == pytest.approx(-180.28828, abs=1e-4)
    car = model.covariance_
    assert_allclose([car.psill, car.rho, model.nugget_], [419.208, 0.930719, 0], rtol=1e-3)
    assert_allclose(car.matrix, car.psill * np.linalg.inv(np.diag(links.sum(1)) - car.rho * links))
    assert_allclose(model.random_effects("id").estimate, model.residuals(), atol=1e-6)


@cache
def metals():
    soil = sr.datasets.load("meuse").reset_index(names="site")
    long = soil.melt(["site", "x", "y"], ["cadmium", "zinc"], "metal")
    return long.assign(value=np.log(long.value))


@pytest.mark.parametrize(
    ("nuggets", "loglik", "prediction", "se"),
    [
        (None, -250.0119, [6.69523, 6.45399, 4.82621], [0.581364, 0.337534, 0.419901]),
        (Diagonal, -234.61558, [6.69712, 6.50528, 4.83288], [0.573964, 0.282241, 0.387889]),
        (Unstructured, -229.95899, [6.66939, 6.43203, 4.83936], [0.530331, 0.328631, 0.390742]),
    ],
)
def test_cokriging_on_meuse(nuggets, loglik, prediction, se):
    covariance = Unstructured("metal") * Exponential()
    if nuggets:
        covariance += nuggets("metal") * Identity("site")
    model = sr.SLM("value ~ metal", coords=("x", "y"), covariance=covariance, nugget=nuggets and 0)
    assert model.fit(metals()).loglik_ == pytest.approx(loglik, abs=1e-3)
    new = sr.datasets.load("meuse_grid").iloc[[0, 499, 1499]].assign(metal="zinc", site=-1)
    assert_allclose(model.predict(new, return_std=True), [prediction, se], atol=2e-4)


def test_each_variable_may_have_its_own_unit():
    def fitted_in(unit):
        table = metals().query("site < 60")
        table = table.assign(value=table.value * np.where(table.metal == "zinc", unit, 1))
        both = Unstructured("metal") * Exponential() + Diagonal("metal") * Identity("site")
        model = sr.SLM("value ~ metal", coords=("x", "y"), covariance=both, nugget=0).fit(table)
        return model.predict(table[:3].assign(x=table.x + 40, site=-1), return_std=True)

    assert_allclose(fitted_in(1e4), fitted_in(1), atol=2e-3)


# Dense formulas


@pytest.mark.parametrize("name", TERMS)
def test_likelihood_and_effects_follow_from_the_reported_matrices(name):
    model, table = fitted(name), trial()
    dense, term, found = (
        Dense.of(model, table),
        model.random_covariances_["u"],
        model.random_effects(),
    )
    assert model.converged_ and model.loglik_ == pytest.approx(dense.loglik, abs=1e-7)
    cells = found.index.to_frame()
    assert set(cells.gen) == set(GENOTYPES if "Known" in repr(term) else TESTED)
    mean, errors = dense.blup(0, between(term, cells, table), between(term, cells, cells))
    assert_allclose(found.estimate, mean, atol=1e-7)
    assert_allclose(found.se**2, errors.diagonal(), atol=1e-7)


@pytest.mark.parametrize("name", TERMS)
def test_predictions_and_totals_at_untested_genotypes(name):
    model, table = fitted(name), trial()
    new = pd.MultiIndex.from_product([GENOTYPES[11:], SITES[:3]], names=["gen", "site"]).to_frame()
    term = model.random_covariances_["u"]
    prior = between(term, new, new) + model.nugget_ * np.eye(len(new))
    mean, errors = Dense.of(model, table).blup(by_site(new), between(term, new, table), prior)
    assert_allclose(
        model.predict(new, return_std=True), [mean, errors.diagonal() ** 0.5], atol=1e-7
    )
    total = model.predict_total(new).to_numpy()[0, :2]
    assert_allclose(total, [mean.sum(), errors.sum() ** 0.5], rtol=1e-7)


@pytest.mark.parametrize("name", TERMS)
def test_many_effects_come_from_the_solver_and_are_the_same(name, monkeypatch):
    usual = fitted(name).random_effects()[["estimate", "se"]]
    monkeypatch.setattr("spatreg.mixed.effects._MOST_DERIVATIVES", 0)
    assert_allclose(fitted(name).random_effects()[["estimate", "se"]], usual, atol=1e-8)


def test_a_new_site_is_an_average_one():
    table = trial()
    model = fit(TERMS["unstructured"], table, "y ~ 1")
    matrix = model.random_covariances_["u"].parts[0].matrix.rename_axis(index=None, columns=None)
    average = np.diag(matrix).mean()
    for site in "FG":
        matrix[site] = matrix[SITES].mean(axis=1)
        matrix.loc[site] = matrix.loc[SITES].mean()
        matrix.loc[site, site] = average
    term = Unstructured("site", matrix=matrix) * Identity("gen", 1)
    new = pd.DataFrame({"gen": ["g01", "g01", "g01", "g01", "new"], "site": list("AFFGG")})
    sigma = between(term, table, table) + model.nugget_ * np.eye(len(table))
    dense = Dense(np.ones((len(table), 1)), table.y.to_numpy(), sigma)
    mean, errors = dense.blup(1, between(term, new, table), between(term, new, new))
    errors += model.nugget_ * np.eye(5)
    with pytest.warns(sr.FitWarning, match="new to Unstructured.*'u'"):
        assert_allclose(model.predict(new, return_std=True), [mean, errors.diagonal() ** 0.5])
        assert model.predict_total(new).se.item() == pytest.approx(errors.sum() ** 0.5)
        draws = np.asarray(model.sample(new, 20_000))
    assert_allclose(np.cov(draws), errors, atol=0.05 * errors.max())


@pytest.mark.parametrize(
    ("term", "rank", "specific", "count"),
    [
        (Diagonal("site"), 0, True, 5),
        (FactorAnalytic("site"), 1, True, 10),
        (FactorAnalytic("site", rank=2), 2, True, 14),
        (Unstructured("site"), 5, False, 15),
    ],
)
@pytest.mark.parametrize("seed", [1, 2])
def test_the_search_finds_the_highest_mode(term, rank, specific, count, seed):
    """In a balanced trial, REML needs only the cell means and the squares within cells."""
    table = trial(seed, gaps=False)
    plots = table.y.to_numpy().reshape(len(TESTED), 5, REPS)
    among, within = np.cov(plots.mean(axis=2).T), REPS * plots.var(axis=2).sum()
    df, error_df = len(TESTED) - 1, len(table) - 5 * len(TESTED)

    def deviance(g, nugget):
        v = g + nugget / REPS * np.eye(5)
        inverse = np.linalg.inv(v)
        value = df * (np.linalg.slogdet(v)[1] + (inverse * among).sum())
        return value + error_df * np.log(
            nugget
        ) + within / nugget, inverse - inverse @ among @ inverse

    def objective(p):
        loadings, sd, nugget = p[:-6].reshape(5, rank), p[-6:-1] * specific, np.exp(p[-1])
        value, slope = deviance(loadings @ loadings.T + np.diag(sd**2), nugget)
        last = df * slope.trace() * nugget / REPS + error_df - within / nugget
        return value, np.r_[
            2 * df * (slope @ loadings).ravel(), 2 * df * slope.diagonal() * sd, last
        ]

    starts = np.random.default_rng(0).normal(0, 0.5, (6, 5 * rank + 6))
    least = min(minimize(objective, start, jac=True, method="L-BFGS-B").fun for start in starts)
    model = fit(term * Identity("gen"), table)
    matrix = model.random_covariances_["u"].parts[0].matrix.to_numpy()
    assert model.converged_ and deviance(matrix, model.nugget_)[0] < least + 1e-4
    assert model.aic_ == pytest.approx(2 * (5 + count + 1 - model.loglik_))


def test_loadings_are_principal_axes_and_a_specific_variance_reaches_zero():
    term = fit(FactorAnalytic("site", 2) * Identity("gen"), trial()).random_covariances_["u"]
    loadings, specific = term.loadings, term.parts[0].specific
    assert_allclose(loadings @ loadings.T + np.diag(specific), term.matrix)
    (first, cross), (_, second) = (loadings.T @ loadings).to_numpy()
    assert first > second and abs(cross) < 1e-12 and (loadings.sum() > 0).all()
    assert specific.min() == 0


@pytest.mark.parametrize("terms", ["(x|gen)", "(x||gen)", "(1|gen) + (0 + x|gen)"])
def test_slopes_follow_from_their_matrix(terms):
    table = trial()
    table["y"] += table.x * table.gen.map(dict(zip(GENOTYPES, MARKERS[:, 0], strict=True)))
    model = sr.GLS(f"y ~ site + {terms}", covariance=None).fit(table)
    g = model.random_covariances_["gen"].reindex(
        index=["Intercept", "x"], columns=["Intercept", "x"]
    )
    if model.random_variances_:
        g = g.fillna(0) + np.diag([model.random_variances_["gen"], 0])
    assert (g.iloc[0, 1] != 0) == (terms == "(x|gen)")
    marks = np.equal.outer(table.gen.to_numpy(), TESTED)
    z, g = np.hstack([marks, marks * table[["x"]].to_numpy()]), np.kron(g, np.eye(len(TESTED)))
    dense = Dense(by_site(table), table.y.to_numpy(), z @ g @ z.T + model.nugget_ * np.eye(len(z)))
    assert model.loglik_ == pytest.approx(dense.loglik, abs=1e-7)
    found, (mean, errors) = model.random_effects("gen").unstack(), dense.blup(0, g @ z.T, g)
    assert_allclose(found.estimate.to_numpy().T.ravel(), mean, atol=1e-7)
    assert_allclose(found.se.to_numpy().T.ravel() ** 2, errors.diagonal(), atol=1e-7)


def test_a_named_term_may_run_along_a_column():
    table = trial().assign(year=lambda t: t.site.map(SITES.index))
    model = fit(AR1("year") * Identity("gen"), table)
    found, along = model.random_effects("u"), model.random_covariances_["u"].parts[0]

    def cross(a, b):
        lags = np.abs(np.subtract.outer(a.year.to_numpy(), b.year.to_numpy()))
        return along.psill * along.rho**lags * np.equal.outer(a.gen.to_numpy(), b.gen.to_numpy())

    sigma, cells = cross(table, table) + model.nugget_ * np.eye(len(table)), found.index.to_frame()
    mean, _ = Dense(by_site(table), table.y.to_numpy(), sigma).blup(0, cross(cells, table), 0)
    assert model.covariance_ is None and model.random_variances_ == {}
    assert_allclose(found.estimate, mean, atol=1e-7)


# The parts


@pytest.mark.parametrize("form", [Variances, Cholesky, lambda guess: Factors(guess, 2)])
def test_derivatives_of_a_pattern(form):
    pattern = form(KINSHIP.to_numpy()[:6, :6] + np.eye(6))
    phi = pattern.start + np.random.default_rng(0).uniform(0, 0.3, len(pattern.start))
    steps, slopes = 1e-6 * np.eye(len(phi)), pattern.matrix(phi)[1]
    differences = [(pattern.matrix(phi + h)[0] - pattern.matrix(phi - h)[0]) / 2e-6 for h in steps]
    assert_allclose(slopes, differences, atol=1e-8)
    assert np.linalg.matrix_rank(slopes.reshape(len(phi), -1), 1e-9) == pattern.rank


@pytest.mark.parametrize("name", TERMS)
def test_design_and_kronecker_product_give_the_kernel(name):
    gls = fitted(name)._gls
    part, places = gls.structure.part([0])
    value, slopes = part.evaluate(gls.theta[places], Pairs(gls.sites, gls.sites), True)
    effects = part.terms[0].effects
    z = effects.design(gls.sites, size := effects.size(gls.sites)).toarray()
    g, gradient = part.effect_covariance(gls.theta[places], 0, size)
    assert_allclose(z @ g.dense() @ z.T, value, atol=1e-12)
    assert_allclose([z @ gradient[i].dot(z.T) for i in slopes], [*slopes.values()], atol=1e-12)


def test_gradients_of_the_reported_entries():
    gls = fitted("unstructured")._gls
    step = np.random.default_rng(0).normal(0, 1e-6, len(gls.theta))
    below, here, above = (entries(gls.structure, gls.theta + s * step, 0) for s in (-1, 0, 1))
    changes = [(b.value - a.value) / 2 for a, b in zip(below, above, strict=True)]
    assert_allclose([entry.gradient @ step for entry in here], changes, atol=1e-13)


# The same model in another form


@pytest.mark.parametrize("name", ["unstructured", "factors", "factors by kinship"])
def test_order_and_spelling_of_levels_and_units_change_nothing(name):
    spelt = {level: 99 - i for i, level in enumerate(SITES + GENOTYPES)}
    table = trial().assign(site=lambda t: t.site.map(spelt), gen=lambda t: t.gen.map(spelt))
    term = TERMS[name]
    if "kinship" in name:  # With other axes in another order, and a header of text.
        kinship = 1e3 * KINSHIP.rename(index=spelt, columns=lambda g: str(spelt[g])).iloc[::-1]
        term = Known(kinship, "gen") * FactorAnalytic("site")
    other = fit(term, table.assign(y=1e5 * table.y)[::-1], "y ~ C(site)").random_effects()
    plain = fitted(name).random_effects().rename(index=spelt)
    assert_allclose(other.loc[plain.index] / 1e5, plain, atol=1e-5)


@pytest.mark.parametrize("name", TERMS)
def test_a_fitted_term_is_held_fixed_and_is_saved(name, tmp_path):
    model = fitted(name)
    again = fit(model.random_covariances_["u"], trial(), nugget=model.nugget_)
    assert again.aic_ == pytest.approx(2 * (5 - model.loglik_))
    for each in (model, again):
        sr.save(each, tmp_path / "model")
        loaded = sr.load(tmp_path / "model")
        assert loaded.random == each.random
        assert_allclose(
            loaded.random_effects().estimate, model.random_effects().estimate, atol=1e-9
        )


def test_a_term_is_the_same_as_covariance_or_in_random():
    model = sr.SLM("y ~ site", covariance=TERMS["factors"]).fit(trial())
    assert model.random_covariances_ == {} and repr(model.covariance_) in str(model.summary())
    assert_allclose(model.random_effects(), fitted("factors").random_effects())
    plain = sr.GLS("y ~ site + (1|gen)", covariance=None).fit(trial())
    named = fit(Identity("gen"), trial())
    assert named.random_variances_ == {"u": pytest.approx(plain.random_variances_["gen"])}
    assert named.random_covariances_["u"].matrix.index.tolist() == TESTED


@pytest.mark.filterwarnings("ignore::spatreg.FitWarning")
def test_kinship_predicts_new_genotypes_in_cross_validation():
    table, model = trial().reset_index(drop=True), fitted("kinship")
    folds = [(np.flatnonzero(table.gen != g), np.flatnonzero(table.gen == g)) for g in TESTED[:2]]
    found = sr.cross_validate(model, table, cv=folds).predictions
    train, test = (table.iloc[rows] for rows in folds[0])
    expected = fit(TERMS["kinship"], train).predict(test)
    assert_allclose(found.query("fold == 0").prediction, expected, rtol=1e-5)


# Bad input


def changed(row, column, value):
    matrix = KINSHIP.copy()
    matrix.iloc[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (changed(0, 1, 5), "'u'.*not symmetric.*'g00' with 'g01'"),
        (KINSHIP - 0.2 * np.eye(16), "'u'.*indefinite"),
        (KINSHIP.drop(index="g03", columns="g03"), "'u' lacks 1 level.*'g03'"),
        (KINSHIP.drop(columns="g03"), "only one of them has 'g03'"),
        (KINSHIP.rename(index={"g01": "g00"}), "lists 'g00' twice"),
        (changed(2, 4, np.nan), "missing.*'g02'"),
        (KINSHIP.to_numpy(), "labelled by level"),
    ],
)
def test_a_bad_kinship_matrix_is_refused(matrix, message):
    with pytest.raises(sr.InputError, match=message):
        fit(Known(matrix, "gen"), trial())


def test_a_rounded_singular_matrix_serves():
    exact = KINSHIP / 3
    assert np.linalg.eigvalsh(exact.round(6))[0] < -1e-8
    model = fit(Known(exact.round(6), "gen"), trial())
    assert model.loglik_ == pytest.approx(fitted("kinship").loglik_, abs=1e-3)
    with pytest.warns(sr.FitWarning, match="slightly indefinite"):
        fit(Known(exact.round(4), "gen"), trial())
    with pytest.raises(sr.InputError, match="lacks 1 level.*'stranger'"):
        model.predict(pd.DataFrame({"site": ["A"], "gen": ["stranger"]}))


def test_islands_and_one_way_links_are_named():
    links = {"A": ["B"], "B": ["A", "C"], "C": ["B", "D"], "D": ["C"], "E": []}
    with pytest.raises(sr.InputError, match="'u'.*1 island.*'E'"):
        fit(CAR(Graph.from_dicts(links), "site"), trial(), "y ~ 1")
    with pytest.warns(sr.FitWarning, match="1 one-way link"):
        fit(CAR(Graph.from_dicts(links | {"E": ["D"]}).to_W(), "site"), trial(), "y ~ 1")


@pytest.mark.parametrize("name", ["unstructured", "factors"])
def test_sites_that_share_no_genotype_are_named(name):
    table = trial().query("(site == 'E') == (gen > 'g08')")
    with pytest.warns(sr.FitWarning, match=r"'u', 4 pairs.*share no level of 'gen'.*\('A', 'E'\)"):
        fit(TERMS[name], table)


@pytest.mark.parametrize(
    ("term", "rows", "message"),
    [
        (TERMS["factors"], "site == 'A'", "'u' needs at least two levels"),
        (FactorAnalytic("site", 5) * Identity("gen"), "rep < 9", "rank=5 for 5 levels"),
        (
            Identity("site") * Identity("gen"),
            "rep == 0",
            "'u' has an independent level for each row",
        ),
        (Diagonal("gen") * Identity("gen"), "rep < 9", "on the same factor"),
        ("gen", "rep < 9", "maps a name.*to a covariance"),
    ],
)
def test_terms_that_cannot_be_fitted(term, rows, message):
    with pytest.raises(sr.InputError, match=message):
        fit(term, trial().query(rows), "y ~ 1")


@pytest.mark.parametrize(
    ("term", "rows", "message"),
    [
        (TERMS["diagonal"], "rep == 0", "'u'.*cannot be told apart from the nugget"),
        (Diagonal("site"), "rep < 9", "from a single effect"),
        (TERMS["factors"], "site < 'C'", "split into loadings and specific variances is arbitrary"),
    ],
)
def test_terms_that_are_in_doubt(term, rows, message):
    with pytest.warns(sr.FitWarning, match=message):
        fit(term, trial().query(rows), "y ~ 1")


def test_a_matrix_of_zeros_is_refused():
    with pytest.raises(sr.InputError, match="'u' is zero for every level"):
        fit(Known(0 * KINSHIP, "gen"), trial())


# Beside other parts of the library


def test_simulated_effects_have_the_given_covariance():
    term, cells = fitted("factors by kinship").random_covariances_["u"], trial()[:8]
    expected = between(term, cells, cells)
    draws = sr.simulate.gaussian_field(cells, term, n=20_000)
    assert_allclose(np.cov(draws), expected, atol=0.05 * expected.max())


def test_vecchia_cokriging_with_all_neighbours_is_exact():
    names = ["cadmium", "zinc"]
    matrix = pd.DataFrame([[1.5, 0.7], [0.7, 0.5]], names, names)
    table, both = (
        metals().query("site < 20"),
        Unstructured("metal", matrix=matrix) * Exponential(1, 300),
    )
    given = {"coords": ("x", "y"), "covariance": both, "nugget": 0.05, "neighbors": 40}
    exact, vecchia = (
        sr.SLM("value ~ metal", solver=solver, **given)
        .fit(table)
        .predict(metals()[150:160], return_std=True)
        for solver in ("exact", "vecchia")
    )
    assert_allclose(vecchia, exact, atol=1e-8)


@pytest.mark.parametrize("weights", [None, "one"])
def test_the_variogram_of_cokriging_is_that_of_an_average_variable(weights):
    both = Unstructured("metal") * Exponential(range=300)
    model = sr.SLM("value ~ metal", coords=("x", "y"), covariance=both, weights=weights)
    model.fit(metals().query("site < 60").assign(one=1.0))
    distance, gamma = max((line.get_data() for line in model.plot_variogram().lines), key=np.size)
    sill = np.diag(model.covariance_.parts[0].matrix).mean()
    assert_allclose(gamma, model.nugget_ + sill * (1 - np.exp(-distance / 300)))
