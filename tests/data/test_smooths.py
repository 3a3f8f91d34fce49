"""``s(x)`` and ``s(col, row)`` in a formula, against the textbook's penalised spline."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist
from scipy.special import xlogy
from support import XY

import spatreg as sr


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    col, row = np.indices((9, 7)).reshape(2, -1)
    table = pd.DataFrame({"col": col, "row": row, "a": rng.uniform(1, 7, 63)})
    table["g"] = rng.permutation(np.resize(list("pqr"), 63))
    pattern = 2 * np.sin(table.a) + np.cos(col / 1.5) * np.sin(row / 2)
    return table.assign(z=pattern + (table.g == "q") + rng.normal(0, 0.3, 63), x=col, y=row)


def mixed(formula, data, **arguments):
    return sr.GLS(formula, covariance=None, **arguments).fit(data)


class Penalised:
    """Wood (2003), equation 8, with the weight of the penalty by REML. It shares no code."""

    def __init__(self, points, others, y, k):
        self.points = points
        values, vectors = np.linalg.eigh(self.kernel(points))
        kept = vectors[:, np.argsort(-np.abs(values))[:k]]
        self.space = kept @ null_space(np.c_[np.ones(len(y)), points].T @ kept)
        x, self.free = self.rows(points, others), 1 + points.shape[1] + others.shape[1]
        penalty = np.zeros((x.shape[1],) * 2)
        penalty[self.free :, self.free :] = self.space.T @ self.kernel(points) @ self.space

        def solve(log_weight):
            self.inverse = np.linalg.inv(x.T @ x + np.exp(log_weight) * penalty)
            self.coef = self.inverse @ x.T @ y
            self.nugget = y @ (y - x @ self.coef) / (len(y) - self.free)
            determinants = np.linalg.slogdet(self.inverse)[1] + self.space.shape[1] * log_weight
            return (len(y) - self.free) * np.log(self.nugget) - determinants

        solve(minimize_scalar(solve, bounds=(-12, 12), options={"xatol": 1e-8}).x)
        self.edf = np.trace(self.inverse @ x.T @ x) - 1 - others.shape[1]

    def kernel(self, points):
        r = cdist(points, self.points)
        return r**3 if points.shape[1] == 1 else xlogy(r * r, r)

    def rows(self, points, others):
        return np.c_[np.ones(len(points)), others, points, self.kernel(points) @ self.space]

    def at(self, rows):
        return rows @ self.coef, np.sqrt(self.nugget * np.diag(rows @ self.inverse @ rows.T))


@pytest.mark.parametrize(("names", "k"), [(["a"], 8), (["col", "row"], 20)])
def test_a_smooth_is_the_penalised_spline(names, k, data):
    term, points = f"s({', '.join(names)}", data[names].to_numpy(float)
    model, levels = mixed(f"z ~ g + {term}, k={k})", data), np.eye(3)[:, 1:]
    others = pd.get_dummies(data.g).to_numpy(float)[:, 1:]
    oracle = Penalised(points, others, data.z.to_numpy(), k)
    assert_allclose(model.smooth_edf_[f"{term})"], oracle.edf, rtol=1e-3)
    assert f"{oracle.edf:.2f}" in str(model.summary())
    new = data.assign(**{name: data[name] * 1.1 + 0.3 for name in names})
    found = model.predict_interval(new, kind="mean")[["prediction", "se"]]
    assert_allclose(found.T, oracle.at(oracle.rows(new[names].to_numpy(), others)), atol=2e-3)
    # A curve stands at the mean of its covariate, and a surface is averaged over the plots.
    where = points if len(names) == 2 else points.mean(axis=0, keepdims=True)
    rows = np.array([oracle.rows(where, np.tile(each, (len(where), 1))).mean(0) for each in levels])
    assert_allclose(model.means("g", "residual")[["estimate", "se"]].T, oracle.at(rows), atol=1e-3)


def test_a_smooth_of_an_expression_is_that_of_its_column(data):
    found = mixed("z ~ s(log(a) / 2, k=6L, bs='tp') + g", data)
    plain = mixed("z ~ g + s(b, k=6)", made := data.assign(b=np.log(data.a) / 2))
    assert_allclose(found.predict(data[:3]), plain.predict(made[:3]), rtol=1e-6)
    centre = pd.DataFrame({"g": list("pqr"), "a": data.a.mean()})
    assert_allclose(found.means("g").estimate, found.predict(centre))


def test_a_smooth_beside_a_field_is_saved_and_cross_validated(data, tmp_path):
    model = sr.SLM("z ~ s(a) + (1|g)", coords=XY).fit(data)
    sr.save(model, tmp_path / "model.spatreg")
    assert_allclose(sr.load(tmp_path / "model.spatreg").predict(data), model.predict(data))
    assert list(model.random_variances_) == ["g"]
    assert model.anova().index.tolist() == ["a (straight part)"]
    line = sr.cross_validate(sr.GLS("z ~ a", covariance=None), data, cv=3).scores.rmse
    for refit in (True, False):
        curve = sr.cross_validate(sr.GLS("z ~ s(a)", covariance=None), data, cv=3, refit=refit)
        assert curve.scores.rmse < 0.7 * line


def test_a_likelihood_ratio_tests_a_curve_against_a_line(data):
    test = sr.likelihood_ratio(sr.OLS("z ~ g + a").fit(data), mixed("z ~ s(a) + g", data))
    assert test.df == 1 and test.p < 1e-6


def test_few_values_lower_the_number_of_functions(data):
    with pytest.warns(sr.FitWarning, match="s.row. has 7 distinct values, so k=12 is lowered"):
        asked = mixed("z ~ s(row, k=12)", data)
    assert_allclose(asked.loglik_, mixed("z ~ s(row)", data).loglik_)
    assert "Try k=8" in str(mixed("z ~ s(a, k=4)", data).summary())


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(g)", r"In s\(g\), g is a factor"),
        ("s(poly(a, 2))", "several columns"),
        ("s(a, by=g)", "by=g is not available"),
        ("s(g, bs='re')", r"write \(1\|factor\)"),
        ("s(a, k=2)", "k=3 or more"),
        ("s(a, k=2.5)", "whole number"),
        ("s(a, 5)", "by name"),
        ("s(a, col, row)", "one or two variables"),
        ("s(col, row) + s(row, col, k=9)", "cannot be told apart"),
        ("s(row %% 2)", "2 distinct values, too few"),
        ("g * s(a)", "a term of its own"),
        ("te(col, row)", r"s\(x, y\) for a surface"),
    ],
)
def test_a_bad_smooth_is_refused(right, message, data):
    with pytest.raises(sr.InputError, match=message):
        mixed(f"z ~ {right}", data)
