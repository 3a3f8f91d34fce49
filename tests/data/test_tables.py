"""Formulas, factors, missing rows and the response, as every model reads them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import XY, ZINC, survey

import spatreg as sr

MODELS = [sr.OLS, sr.SLM, sr.Kriging, sr.KNN]


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("yield", "yield"),
        ("dist.m", "dist.m"),
        ("class", "class"),
        ("plant height", "plant height"),
        ("plant height", "`plant height`"),
        ("plant height", "Q('plant height')"),
        ("höhe", "höhe"),
        ("ho\u0308he", "ho\u0308he"),
        ("µg/kg (dry)", "`µg/kg (dry)`"),
        ("log", "log"),
        ("C", "C"),
        ("2020", "`2020`"),
        ("__import__('sys').exit(3)", "`__import__('sys').exit(3)`"),
    ],
)
def test_any_name_works_on_either_side(name, written):
    data = survey()
    renamed = data.rename(columns={"x": name})
    for formula in ("z ~ {}", "z ~ log({}) * g", "sqrt({}) ~ a"):
        model = sr.OLS(formula.format(written)).fit(renamed)
        assert_allclose(model.params_, sr.OLS(formula.format("x")).fit(data).params_)
    assert name in sr.OLS("z ~ .").fit(renamed).params_
    assert name in sr.OLS().fit(renamed.drop(columns="z"), data.z).params_


def test_the_plain_encoder_equals_formulaic():
    data = survey().assign(wet=lambda table: table.x > 0.5)
    plain, full = (sr.OLS(f).fit(data).params_ for f in ("z ~ g + a + wet", "z ~ (g + a + wet)"))
    pd.testing.assert_series_equal(plain, full)


def test_without_a_formula_the_unnamed_columns_are_predictors():
    data = survey()
    model = sr.SLM(coords=XY, by="h").fit(data.drop(columns="z").assign(h=data.x > 0.5), data.z)
    assert model.params_.index.tolist() == ["Intercept", "a", "g[T.q]", "g[T.r]", "g[T.s]"]
    array = data[["a", "x", "y"]].to_numpy()
    by_position = sr.SLM(coords=(1, 2)).fit(array, data.z.to_numpy()).predict(array)
    assert_allclose(by_position, sr.SLM("z ~ a", coords=XY).fit(data).predict(data))


def test_a_categorical_keeps_its_own_reference_level():
    data = survey().astype({"g": pd.CategoricalDtype(["r", "unused", "p", "q", "s"])})
    for formula in ("z ~ g", "z ~ C(g)"):
        model = sr.OLS(formula).fit(data)
        assert_allclose(model.intercept_, data.z[data.g == "r"].mean())
        assert_allclose(model.predict(data.astype({"g": str})[:1]), model.predict(data)[:1])


def test_stateful_terms_keep_their_training_state():
    data = survey()
    model = sr.OLS("z ~ scale(a) + poly(x, 2) + bs(y, df=4)").fit(data)
    assert_allclose(model.predict(data[:3]), model.predict(data)[:3])


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("formula", ["z ~ a + g", "z ~ a:g", "z ~ a + C(k)", "z ~ a + factor(k)"])
def test_a_new_level_is_refused(kind, formula):
    data = survey().assign(k=np.arange(60) % 3)
    model = kind(formula, coords=XY).fit(data)
    with pytest.raises(sr.InputError, match=r"Column '[gk]' has the level ('new'|7)"):
        model.predict(data.assign(g="new", k=7))


@pytest.mark.parametrize("kind", MODELS)
def test_incomplete_rows_are_dropped_with_one_warning(kind):
    data = survey().set_axis(np.arange(60)[::-1] * 2).convert_dtypes()
    data.loc[[2, 4], "z"], data.loc[6, "g"], data.loc[8, "x"] = None, None, None
    before = data.copy()
    with pytest.warns(sr.FitWarning, match="Dropped 4 of 60 rows") as caught:
        model = kind("z ~ x + g", coords=XY).fit(data)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    table = model.predict_interval(data)
    assert table.index[table["se"].isna()].tolist() == [8, 6]
    complete = kind("z ~ x + g", coords=XY).fit(data.dropna())
    assert_allclose(table, complete.predict_interval(data))
    if kind is not sr.KNN:
        assert_allclose(model.residuals(), complete.residuals().reindex(data.index))
    with pytest.raises(sr.InputError, match="rows 8, 6, 4, 2"):
        kind("z ~ x + g", coords=XY, missing="raise").fit(data)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(
    ("formula", "column", "cell", "message"),
    [
        ("z ~ a", "a", np.inf, "'a' is infinite in row 5"),
        ("z ~ a", "z", -np.inf, "'z' is infinite in row 5"),
        ("z ~ log(x)", "x", 0.0, r"log\(x\) is not finite in row 5"),
        ("log(x) ~ a", "x", 0.0, r"log\(x\) is not finite in row 5"),
        ("z ~ sqrt(x)", "x", -1.0, r"sqrt\(x\) is not finite in row 5"),
        ("z ~ a", "a", "<0.1", "'a' should hold numbers, but has '<0.1' in row 5"),
        ("z ~ a", "z", "n.d.", "'z' should hold numbers, but has 'n.d.' in row 5"),
    ],
)
def test_a_bad_cell_is_named(kind, formula, column, cell, message):
    data = survey().astype({column: str if isinstance(cell, str) else float})
    data.loc[5, column] = cell
    with pytest.raises(sr.InputError, match=message):
        kind(formula, coords=XY).fit(data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log(zinc) ~ sqrt(dsit)", "Did you mean 'dist'"),
        ("log(Zinc) ~ dist", "Did you mean 'zinc'"),
        ("zinc ~ dist +", "cannot be evaluated"),
        ("zinc ~ logg(dist)", "cannot be evaluated"),
        ("zinc ~ dist ~ elev", "not of the form"),
        ("zinc + lead ~ dist", "takes one response"),
        ("zinc ~ np.cumsum(dist)", "depends on the other rows"),
        ("~ dist", "Pass y"),
        ("soil ~ landuse ~", "not of the form"),
    ],
)
def test_a_bad_formula_is_explained(formula, message, meuse):
    with pytest.raises(sr.InputError, match=message):
        sr.OLS(formula).fit(meuse)


def test_the_formula_and_y_must_agree(meuse):
    model = sr.SLM(ZINC, coords=XY)
    with pytest.raises(sr.InputError, match="The formula and y disagree"):
        model.fit(meuse, meuse.zinc)
    with pytest.raises(sr.InputError, match="The formula and y disagree"):
        model.fit(meuse, np.log(meuse.zinc)).score(meuse, meuse.zinc)
    with pytest.warns(sr.FitWarning, match=r"y is taken to be log\(zinc\)"):
        model.fit(meuse.drop(columns="zinc"), np.log(meuse.zinc))


def test_y_is_aligned_by_index_or_refused():
    data = survey()
    expected = sr.OLS("z ~ a").fit(data).params_
    assert_allclose(sr.OLS().fit(data[["a"]], data.z[::-1]).params_, expected)
    with pytest.raises(sr.InputError, match="index of y does not match"):
        sr.OLS().fit(data[["a"]], data.z.set_axis(data.index + 1))
    with pytest.raises(sr.InputError, match="y has 59 rows"):
        sr.OLS().fit(data[["a"]], data.z[1:])


def test_a_model_does_not_follow_later_changes_to_the_table():
    data = survey()[["x", "y", "a", "z"]].to_numpy(copy=True)
    new, model = data[:4, :3].copy(), sr.Kriging(coords=(0, 1), neighbors=9)
    before = model.fit(data[:, :3], data[:, 3]).predict(new + 0.01)
    data[:] = 0
    assert_allclose(model.predict(new + 0.01), before)


@pytest.mark.parametrize("name", sr.datasets.names())
def test_bundled_data_carry_their_credit(name):
    table = sr.datasets.load(name)
    assert "Source:" in table.attrs["credit"]
    assert set(table.attrs["coords"]) <= set(table)


def test_an_unknown_data_set():
    with pytest.raises(sr.InputError, match="Did you mean 'meuse'"):
        sr.datasets.load("Meus")
