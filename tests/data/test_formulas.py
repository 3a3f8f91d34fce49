"""Formulas as users of R and Python write them: the right numbers, or a message that helps."""

import pickle
import re
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from support import XY, survey

import spatreg as sr
from spatreg.data.functions import CONTRASTS, FUNCTIONS


@pytest.fixture
def data():
    return survey().assign(k=np.arange(60) % 7, wet=lambda table: table.y > 0.4)


def least_squares(columns, y):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), columns]).astype(float), y)[0]


def test_a_caret_is_a_power(meuse):
    expected = np.polyfit(meuse.dist, meuse.zinc, 2)[::-1]
    assert_allclose(expected, [926.3, -3071.1, 2908.8], atol=0.05)
    for right in ("dist + I(dist^2)", "poly(dist, 2, raw=TRUE)", "poly(dist, degree=2, raw=T)"):
        assert_allclose(sr.OLS(f"zinc ~ {right}").fit(meuse).params_, expected)


SPELLINGS = {
    "I(-x^2 + 2*a^3)": lambda d: -(d.x**2) + 2 * d.a**3,
    "I(x^-0.5)": lambda d: d.x**-0.5,
    "log(x, 2)": lambda d: np.log2(d.x),
    "log(x, base = 10)": lambda d: np.log10(d.x),
    "ifelse(a > 0 & x < 0.5, x, 0)": lambda d: d.x * ((d.a > 0) & (d.x < 0.5)),
    "ifelse(a > 0, log(a), -1)": lambda d: np.log(d.a.where(d.a > 0, np.exp(-1))),
    "ifelse(g == 'p', 'a', 'b')": lambda d: d.g != "p",
    "I(!wet | g %in% c('p', 'q'))": lambda d: ~d.wet | d.g.isin(["p", "q"]),
    "I(k %in% 1:3)": lambda d: d.k.between(1, 3),
    "I(k == '3')": lambda d: d.k == 3,
    "I(wet == TRUE)": lambda d: d.wet,
    "I((a > 0) + (x > 0.5))": lambda d: (d.a > 0).astype(int) + (d.x > 0.5),
    "I((a > 0) ^ (x > 0.5))": lambda d: (d.a > 0) != (d.x > 0.5),
    "I(k %% 3L + k %/% 2)": lambda d: d.k % 3 + d.k // 2,
    "pmax(a - 0.2, 0)": lambda d: (d.a - 0.2).clip(lower=0),
    "pmin(x, y, 0.6)": lambda d: d[["x", "y"]].min(axis=1).clip(upper=0.6),
    "floor(3 * a)": lambda d: np.floor(3 * d.a),
    "ceiling(3 * a)": lambda d: np.ceil(3 * d.a),
    "round(a, 1)": lambda d: d.a.round(1),
    "asin(sqrt(x))": lambda d: np.arcsin(np.sqrt(d.x)),
    "sin(2 * pi * x)": lambda d: np.sin(2 * np.pi * d.x),
    "qlogis(x)": lambda d: np.log(d.x / (1 - d.x)),
    "as.numeric(wet)": lambda d: d.wet,
    "as.numeric(factor(g))": lambda d: d.g.map({"p": 1, "q": 2, "r": 3, "s": 4}),
    "as.numeric(as.character(factor(10 * k)))": lambda d: 10 * d.k,
    "as.integer(3 * a)": lambda d: np.trunc(3 * d.a),
    "I((a - mean(a, na.rm=TRUE)) / sd(a))": lambda d: (d.a - d.a.mean()) / d.a.std(),
    "relevel(factor(g), ref='r')": lambda d: pd.get_dummies(d.g)[["p", "q", "s"]],
    "relevel(g, 2)": lambda d: pd.get_dummies(d.g)[["p", "r", "s"]],
    "factor(g, levels=c('s', 'r', 'q', 'p'))": lambda d: pd.get_dummies(d.g)[["r", "q", "p"]],
    "cut(k, c(-Inf, 1, 4, Inf))": lambda d: np.c_[d.k.between(2, 4), d.k > 4],
    "cut(k, 3)": lambda d: np.c_[d.k.between(3, 4), d.k > 4],
    "cut(k, seq(0, 9, by=3), right=FALSE)": lambda d: np.c_[d.k.between(3, 5), d.k > 5],
    "poly(x, y, degree=2, raw=TRUE)": lambda d: np.c_[d.x, d.x**2, d.y, d.x * d.y, d.y**2],
    "a:wet": lambda d: np.c_[d.a * ~d.wet, d.a * d.wet],
    "np.where(a > 0, a, x)": lambda d: d.a.where(d.a > 0, d.x),
}


@pytest.mark.parametrize("right", SPELLINGS)
def test_a_function_gives_its_numbers(right, data):
    model = sr.OLS(f"z ~ {right}").fit(data)
    assert_allclose(model.params_, least_squares(SPELLINGS[right](data), data.z), atol=1e-9)
    again = pickle.loads(pickle.dumps(model))
    assert_allclose(again.predict(data[7:8]), model.predict(data)[7:8])


@pytest.mark.parametrize(
    ("right", "plain"),
    [
        ("as.factor(k)", "C(k)"),
        ("ordered(k)", "C(k)"),
        ("interaction(g, wet)", "g * wet"),
        ("wet %in% g + g", "g * wet"),
        ("poly(x, y, degree=2)", "x * y + I(x**2) + I(y**2)"),
        ("log10(x) + scale(a)", "log(x) + a"),
        ("0 + wet", "wet"),
    ],
)
def test_two_spellings_predict_alike(right, plain, data):
    first, second = (sr.OLS(f"z ~ {each}").fit(data).predict(data[:9]) for each in (right, plain))
    assert_allclose(first, second)


@pytest.mark.parametrize(
    "right", ["g * wet + a:g", "0 + g:C(k > 2) + a", "C(g, Sum) * a", "bs(x, df=4):g + poly(a, 2)"]
)
def test_terms_are_coded_as_formulaic_codes_them(right, data):
    import formulaic

    x = formulaic.model_matrix(right, data.astype({"g": object}))
    params = sr.OLS(f"z ~ {right}").fit(data).params_
    assert params.index.tolist() == x.columns.tolist()
    assert_allclose(params, np.linalg.lstsq(x.to_numpy(float), data.z)[0], rtol=1e-6)


def test_responses_take_the_same_functions(data):
    for left, y in {"asin(sqrt(x))": np.arcsin(data.x**0.5), "x^2": data.x**2}.items():
        assert_allclose(sr.OLS(f"{left} ~ a").fit(data).params_, least_squares(data.a, y))
    assert sr.KNN("cbind(z, x) ~ a").fit(data).predict(data).shape == (60, 2)


def test_a_natural_spline_is_cubic_inside_and_straight_outside(meuse):
    knots = np.quantile(meuse.dist, np.linspace(0, 1, 5))

    def basis(x):  # Truncated powers, as in Hastie, Tibshirani and Friedman, equation 5.4.
        cubes = np.maximum(np.asarray(x)[:, None] - knots, 0) ** 3
        d = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        return np.column_stack([x, d[:, :-1] - d[:, -1:]])

    new, beta = np.linspace(-0.5, 1.5, 9), least_squares(basis(meuse.dist), meuse.zinc)
    for right in ("ns(dist, df=4)", "splines::ns(dist, knots=quantile(dist, c(.25, .5, .75)))"):
        model = sr.OLS(f"zinc ~ {right}").fit(meuse)
        assert_allclose(model.predict(pd.DataFrame({"dist": new})), beta[0] + basis(new) @ beta[1:])


def test_a_natural_spline_has_the_coefficients_of_r():
    """R's data set women, and lm(weight ~ ns(height, df = 5)) from the help page of ns."""
    weight = [115, 117, 120, 123, 126, 129, 132, 135, 139, 142, 146, 150, 154, 159, 164]
    women = pd.DataFrame({"height": np.arange(58, 73), "weight": weight})
    expected = [114.7447, 15.9474, 25.1695, 33.2582, 50.7894, 45.0363]
    assert_allclose(sr.OLS("weight ~ ns(height, df = 5)").fit(women).params_, expected, atol=1e-4)


def test_a_spline_goes_on_past_its_range(meuse, grid):
    model = sr.OLS("zinc ~ bs(dist, df=4)").fit(meuse)
    with pytest.warns(sr.FitWarning, match="outside 0 to 0.88"):
        values = model.predict(pd.DataFrame({"dist": [0.5, 0.99]}))
    assert_allclose(values, [218.08, -160.70], atol=0.005)  # R's predict.lm with splines::bs
    with pytest.warns(sr.FitWarning, match="outside"):
        assert np.isfinite(model.predict(grid)).all()
    with pytest.warns(sr.FitWarning, match="outside"):
        assert sr.cross_validate(model, meuse, cv=5).scores.rmse < meuse.zinc.std()


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("a * offset(x)", "a term of its own"),
        ("s(x)", "Use GLS, SLM or GLMM"),
        ("a + Error(g)", "random terms of GLS"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("log(g)", "g is a factor"),
        ("max(a, 0)", "pmax"),
        ("I(2 * k %% 3)", "put brackets"),
        ("(a | g)", "Use GLS, SLM or GLMM"),
        ("cut(x, c(0.5, 1))", "outside its breaks"),
        ("relevel(g, 'none')", "ref must be one of"),
        ("scale(x, center=a)", "depends on the other rows"),
        ("np.log(x, 2)", "takes 1 argument"),
        *((f, "depends on the other rows") for f in ("I(sorted(a))", "rank(a)", "np.sort(a)")),
        *((f, "depends on the other rows") for f in ("I((a).rank())", "np.roll(a, 1)")),
    ],
)
def test_a_refusal_shows_the_way_out(right, message, data):
    with pytest.raises(sr.InputError, match=message):
        sr.OLS(f"z ~ {right}").fit(data)


@pytest.mark.parametrize("kind", [sr.OLS, sr.KNN])
@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("dist / max(dist)", lambda d: d / d.max()),
        ("dist - min(dist)", lambda d: d - d.min()),
        ("dist / sum(dist)", lambda d: d / d.sum()),
        ("dist / len(dist)", lambda d: d / len(d)),
        ("dist / np.max(dist)", lambda d: d / d.max()),
        ("dist - (dist).mean()", lambda d: d - d.mean()),
        ("dist > np.quantile(dist, 0.9)", lambda d: d > d.quantile(0.9)),
        ("np.maximum(dist - np.median(dist), 0)", lambda d: (d - d.median()).clip(lower=0)),
    ],
)
def test_a_summary_keeps_its_training_value(kind, term, value, meuse):
    model, made = kind(f"zinc ~ elev + I({term})").fit(meuse), meuse.assign(v=value(meuse.dist))
    expected = kind("zinc ~ elev + v").fit(made).predict(made)
    for rows in (slice(None), slice(3), slice(100, 101)):
        assert_allclose(model.predict(meuse[rows]), expected[rows])


@pytest.mark.parametrize("wrap", [lambda model: model, sr.Calibrated])
def test_every_fold_has_one_response(wrap, wheat):
    def rmse(left):
        model = wrap(sr.OLS(f"{left} ~ 1"))
        return sr.cross_validate(model, wheat, coords=XY, cv="block").scores.rmse

    plain = rmse("yield")
    assert_allclose(rmse("I(yield - np.mean(yield))"), plain)
    assert_allclose(rmse("scale(yield)"), plain / wheat["yield"].std())


def test_a_new_level_of_an_expression_is_like_that_of_a_column(meuse):
    made, scores = meuse.assign(band=np.floor(meuse.dist * 20)), []
    for right in ("C(np.floor(dist * 20))", "C(band)"):
        with pytest.warns(sr.FitWarning, match="Not scored for any model"):
            scores.append(sr.cross_validate(sr.OLS(f"zinc ~ {right}"), made, cv=5).scores.rmse)
        with pytest.raises(sr.InputError, match="has the level 40.0 in row 0"):
            sr.OLS(f"zinc ~ {right}").fit(made).predict(made[:1].assign(dist=2.0, band=40.0))
    assert_allclose(*scores)


@pytest.mark.parametrize("term", ["dist**2", "dist^2", "dist*dist", "dist:dist", "dist*elev*dist"])
def test_a_power_among_the_terms_is_pointed_out(term, meuse):
    with pytest.warns(sr.FitWarning, match=r"write I\(dist\*\*2\)"):
        sr.OLS(f"zinc ~ dist + {term}").fit(meuse)


@pytest.mark.parametrize("right", ["dist - elev", "log(dist.m) - elev"])
def test_a_difference_among_the_terms_is_pointed_out(right, meuse):
    with pytest.warns(sr.FitWarning, match=r"write I\(... - elev\)"):
        sr.OLS(f"zinc ~ {right}").fit(meuse)


@pytest.mark.parametrize("right", ["(a + x)**2", "(a + x)^2", "(a + x) * (a + x)", "a * x + y - y"])
def test_the_algebra_of_terms_stays(right, data):
    assert sr.OLS(f"z ~ {right}").fit(data).params_.index.tolist() == ["Intercept", "a", "x", "a:x"]


def test_a_reciprocal_among_the_terms_is_pointed_out(meuse):
    with pytest.warns(sr.FitWarning, match=r"Write I\(1 / elev\)"):
        sr.OLS("zinc ~ 1/elev").fit(meuse)


def test_a_name_that_reads_as_an_operation(data):
    table = data.assign(C=data.x, N=data.y, **{"C:N": data.x / data.y, "P/K": data.a})
    with pytest.warns(sr.FitWarning, match="write `C:N`"):
        sr.OLS("z ~ C + N + C:N").fit(table)
    with pytest.raises(sr.InputError, match="Write `P/K`"):
        sr.OLS("z ~ P/K").fit(table)
    both = sr.OLS("z ~ `C:N` + C : N").fit(table).params_
    assert both.index.tolist() == ["Intercept", "`C:N`", "C:N"]
    assert_allclose(both, least_squares(np.c_[data.x / data.y, data.x * data.y], data.z))


@pytest.mark.parametrize("kind", [sr.OLS, sr.KNN])
@pytest.mark.parametrize("formula", ["zinc ~ dist + zinc", "log(zinc) ~ zinc", "zinc ~ log(zinc)"])
def test_the_response_among_the_predictors(kind, formula, meuse):
    with pytest.warns(sr.FitWarning, match="its own predictors, by way of 'zinc'"):
        kind(formula).fit(meuse)
    with pytest.warns(sr.FitWarning, match="its own predictors, by way of 'zinc'"):
        sr.cross_validate(kind(formula), meuse, cv=5)


def test_the_column_of_y_among_the_predictors(meuse):
    table = meuse[["dist", "zinc"]]
    for y in (meuse.zinc, meuse.zinc.to_numpy(), np.log(meuse.zinc)):
        with pytest.warns(sr.FitWarning, match="by way of 'zinc'"):
            sr.OLS().fit(table, y)
    with pytest.warns(sr.FitWarning, match="by way of 'zinc'"):
        sr.cross_validate(LinearRegression(), table, meuse.zinc.to_numpy(), cv=5)


def test_a_change_may_depend_on_its_start(meuse):
    change, end = (sr.OLS(f"{y} ~ lead").fit(meuse).params_ for y in ("I(zinc - lead)", "zinc"))
    assert_allclose(change, end - [0, 1])


def test_a_power_lost_to_a_far_origin(wheat):
    far = wheat.assign(y=wheat.y + 4.6e6)
    with pytest.warns(sr.FitWarning, match="centre that column, or use poly"):
        sr.OLS("yield ~ y + I(y**2) + I(y**3)").fit(far)
    near = sr.OLS("yield ~ y + I(y**2) + I(y**3)").fit(wheat).predict(wheat)
    assert_allclose(sr.OLS("yield ~ poly(y, 3)").fit(far).predict(far), near, rtol=1e-7)


def test_the_manual_lists_every_function():
    page = (Path(__file__).parents[2] / "docs" / "formulas.md").read_text("utf-8")
    assert {*FUNCTIONS, *CONTRASTS} <= set(re.findall(r"`([\w.]+)[`(]", page))


def random_formula(rng, mixed=False):
    """Return a formula from a grammar, which one time in three is then damaged.

    If `mixed`, random terms, smooths and offsets follow.
    """

    def pick(items):
        return items[rng.integers(len(items))]

    columns = ["a", "x", "y", "g", "k", "wet", "`a`", "z"]
    leaves = [
        *columns * 3,
        "2",
        "0",
        "0.5",
        "1e308",
        "TRUE",
        "'p'",
        "c(0, 1)",
        "1:3",
        "Sum",
        "NULL",
    ]
    signs = ["+", "-", "*", "/", "^", "**", "%%", "%in%", ">", "==", "&", "|"]

    def value(depth):
        if depth == 0 or rng.random() < 0.5:
            return pick(leaves)
        return (
            call(depth - 1)
            if rng.random() < 0.5
            else f"{value(0)} {pick(signs)} {value(depth - 1)}"
        )

    def call(depth):
        name = pick([*FUNCTIONS, *["I", "C", "np.log", "np.sort", "np.mean", "offset"] * 3])
        more = pick(["", "", "", f", {value(depth)}", ", df=4", ", 2", ", degree=0", ", df=-1"])
        return f"{name}({value(depth)}{more})"

    def terms(depth):
        if depth == 0 or rng.random() < 0.3:
            return call(2) if rng.random() < 0.4 else pick([*columns * 3, "1", "0", ".", "2"])
        joined = f"{terms(depth - 1)} {pick([*'++++*:/-^', '%in%'])} {terms(depth - 1)}"
        return f"({joined})" if rng.random() < 0.3 else joined

    def special():
        groups = pick([*["g", "k", "g:wet", "wet/k", "factor(k)"] * 3, terms(1)])
        effects = pick([*["1", "1", "a", "0 + x", "wet"] * 2, terms(1)])
        variables = pick([*["x", "a", "k", "x, y"] * 2, value(1), f"{value(0)}, {value(0)}"])
        size = pick(["", "", "", ", k=5", f", k={pick(leaves)}"])
        bar = f"({effects}{pick(['|', '|', '||'])}{groups})"
        return pick([bar, bar, f"s({variables}{size})", f"offset({value(1)})"])

    text = f"{pick(['z'] * 6 + [call(1), value(1)])} ~ {terms(0 if mixed else 2)}"
    for _ in range(rng.integers(1, 3) if mixed else 0):
        text += f" {pick([*'+' * 15, *'*:-'])} {special()}"
    if rng.random() < 1 / 3:
        place = rng.integers(len(text))
        noise = pick(["", *"()[]{}`'\"~.,|$\\\n\0é=!%#@;", "_c9_", "_v0_", "lambda"])
        text = text[:place] + noise + text[place + rng.integers(2) :]
    return text


def check_formula(text, data, kind=sr.OLS):
    """Return whether the formula fits. If it does, a row's prediction must be its own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.FitWarning)
        try:
            model = kind(text).fit(data)
        except sr.InputError:
            return False
        whole = model.predict(data)
        assert np.isfinite(whole).all(), text
        assert_allclose(
            model.predict(data[5:6]), whole[5:6], atol=1e-6 * abs(whole).max(), err_msg=text
        )
        model.anova()
    return True


def test_any_formula_gives_a_result_or_an_input_error(data):
    rng = np.random.default_rng(0)
    assert 50 < sum(check_formula(random_formula(rng), data) for _ in range(400)) < 350


def test_any_mixed_formula_gives_a_result_or_an_input_error(data):
    rng, kind = np.random.default_rng(0), partial(sr.SLM, covariance=None)
    fitted = sum(check_formula(random_formula(rng, mixed=True), data, kind) for _ in range(100))
    assert 10 < fitted < 70


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("I(x / sum([x, y]))", lambda d: d.x / (d.x + d.y)),
        ("sum((x, log(y)), 1)", lambda d: d.x + np.log(d.y) + 1),
        ("I(x / sum(c(x, y)))", lambda d: d.x / (d.x + d.y).sum()),
        ("I(x / max([max(x), 2]))", lambda d: d.x / 2),
        ("np.c_[x, y]", lambda d: d[["x", "y"]]),
        ("I(np.c_[x])", lambda d: d.x),
        ("I(x if True else y)", lambda d: d.x),
        ("I(x if a > 0 else y)", lambda d: d.x.where(d.a > 0, d.y)),
        ("I((g).isin(['p']))", lambda d: d.g == "p"),
    ],
)
def test_python_s_sums_columns_and_choices(term, columns, data):
    model = sr.OLS(f"z ~ {term}").fit(data)
    assert_allclose(model.params_, least_squares(columns(data), data.z))
    assert_allclose(model.predict(data[3:4]), model.predict(data)[3:4])


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("I(a * max([x, y]))", "pmax"),
        ("I(a * mean([x, y]))", "(a + b) / 2"),
        ("g.isin(['p'])", "I((g).isin(...))"),
        ("log(x.clip(2, 8))", "I((x).clip(...))"),
    ],
)
def test_a_slip_of_python_is_told_its_spelling(term, advice, data):
    with pytest.raises(sr.InputError, match=re.escape(advice)):
        sr.OLS(f"z ~ {term}").fit(data)


def test_a_maximum_of_a_column_and_a_number_warns(data):
    with pytest.warns(sr.FitWarning, match="one number for the whole table.*pmax"):
        sr.OLS("z ~ I(a * max(x, 0.5))").fit(data)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_compare_with_iso_text(zone, data):
    data["day"] = pd.date_range("2020-01-01", periods=60, freq="6h", tz=zone)
    for test, rows in [(">", data.day > "2020-01-03"), ("==", data.day == "2020-01-03")]:
        model = sr.OLS(f"z ~ I(day {test} '2020-01-03')").fit(data)
        assert_allclose(model.params_, least_squares(rows, data.z))
    with pytest.raises(sr.InputError, match="2020-03-04"):
        sr.OLS("z ~ I(day > '3/1/2020')").fit(data)
