"""What holds for every splitter, on scattered, tied and clustered sites."""

from dataclasses import replace

import joblib
import numpy as np
import pytest
from catalogue import (
    LAYOUTS,
    PLAIN,
    RESCALED,
    RESCALINGS,
    REWRITINGS,
    REWRITTEN,
    SPLITTERS,
    folds_of,
    plain_folds,
    quietly,
)

import spatreg as sr

every_splitter = pytest.mark.parametrize("name", SPLITTERS)
every_layout = pytest.mark.parametrize("layout", LAYOUTS)


def same(name, layout, form):
    return folds_of(SPLITTERS[name](form), layout, form) == plain_folds(name, layout)


def culprits(name, layout, forms):
    return [what for what, form in forms.items() if not same(name, layout, form)]


@every_splitter
@every_layout
def test_order_index_names_and_spelling_change_nothing(name, layout):
    assert same(name, layout, REWRITTEN), culprits(name, layout, REWRITINGS)


@every_splitter
@every_layout
def test_units_and_origins_change_nothing(name, layout):
    assert same(name, layout, RESCALED), culprits(name, layout, RESCALINGS)


@every_splitter
def test_folds_follow_neither_the_response_nor_an_earlier_table(name):
    splitter, table = SPLITTERS[name](PLAIN), PLAIN.training("tied")
    table["z"] = np.random.default_rng(0).permutation(table.z)
    before = joblib.hash([table.copy(), splitter])
    folds = quietly(splitter.split, table, table.z)
    assert sorted([sorted(rows) for rows in pair] for pair in folds) == plain_folds(name, "tied")
    assert folds_of(splitter, "scattered") == plain_folds(name, "scattered")
    assert joblib.hash([table.copy(), splitter]) == before


@pytest.mark.parametrize("cv", [4, "random", "block", "lolo", "knndm"])
@pytest.mark.parametrize("layout", ["scattered", "clustered"])
def test_designs_by_name_follow_the_sites_and_not_the_model(cv, layout):
    def folds(form, formula):
        model, table = sr.OLS(form.formula(formula)), form.training(layout)
        where = {"coords": form.xy, "target": form.target()}
        result = sr.cross_validate(model, table, cv=cv, refit=False, **where)
        rows = form.order(len(table))[result.predictions.row]
        return dict(zip(rows, result.predictions.fold, strict=True))

    other = replace(RESCALED, shuffled=True, index="reset")
    assert quietly(folds, PLAIN, "z ~ a") == quietly(folds, other, "w ~ b")


@pytest.mark.parametrize("layout", ["scattered", "tied"])
def test_the_area_of_applicability_has_the_same_properties(layout):
    def area(form):
        features, new = [form["a"], form["b"], form["g"]], form.new(layout)
        found = sr.applicability(form.training(layout), new, features=features, cv=4)
        alone = sr.applicability(form.training(layout), new[:1], features=features, cv=4)
        assert alone.index[0] == pytest.approx(found.index[0])
        return [found.threshold, *found.index[np.argsort(form.order(len(new)))]]

    for form in (REWRITTEN, RESCALED):
        assert area(form) == pytest.approx(area(PLAIN))
