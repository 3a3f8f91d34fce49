"""Files made earlier, with the lowest supported packages, open and predict as they did."""

import json
import pickle
import zipfile

import numpy as np
import pytest
from catalogue import quietly
from numpy.testing import assert_allclose
from saving.make_files import FOLDER, cases, mixed_cases, survey

import spatreg as sr

CASES = {name: (given, new) for name, _, given, new in cases(*survey())}
MIXED = {name: (given, new) for name, _, given, new in mixed_cases(*survey())}
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def kept(kind, name, folder):
    with zipfile.ZipFile(FOLDER / f"{kind}.zip") as archive:
        return archive.extract(name, folder), json.loads(archive.read("expected.json"))[name]


def intervals(model, name):
    return quietly(model.predict_interval, (CASES | MIXED)[name][1], 0.8).to_numpy()


def tied(model, new):
    """Tell for each row whether the last donor shares as many leaves as the next plot."""
    search = model._fitted.imputer.search
    ours, theirs = search._x, search._features(new[["a", "b", "c"]].to_numpy())
    trees = [tree.tree_ for tree in search.state()["forests"][0].estimators_]
    shared = np.sort(sum(tree.apply(theirs)[:, None] == tree.apply(ours) for tree in trees))
    return shared[:, -model.k_] == shared[:, -model.k_ - 1]


@pytest.mark.parametrize("name", CASES | MIXED)
def test_format_1(name, tmp_path):
    path, expected = kept("format-1" if name in CASES else "format-1-mixed", name, tmp_path)
    assert_allclose(intervals(sr.load(path), name), expected, rtol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_a_pickle_of_the_first_release(name, tmp_path):
    path, expected = kept("pickles", name, tmp_path)
    with pytest.raises(sr.InputError, match="trust=True"):
        sr.load(path)
    model = sr.load(path, trust=True)
    found = intervals(model, name)
    if name == "KNN-forest":  # Donors that tie share their weight, which corrects some results.
        alone = ~tied(model, CASES[name][1])
        assert alone.sum() >= 2
        assert_allclose(found[alone, 0], np.array(expected)[alone, 0], rtol=1e-8)
    else:
        assert_allclose(found, expected, rtol=1e-8)
    sr.save(model, tmp_path / "new")
    assert_allclose(intervals(sr.load(tmp_path / "new"), name), found, rtol=1e-8)


def test_a_pickle_keeps_its_dropped_rows(tmp_path):
    model = sr.load(kept("pickles", "SLM-gaps", tmp_path)[0], trust=True)
    (table,), residuals = CASES["SLM-gaps"][0], model.residuals()
    assert residuals.index.equals(table.index)
    assert np.array_equal(residuals.isna(), table.a.isna())


def test_plain_unpickling_says_what_to_do(tmp_path):
    with (
        open(kept("pickles", "OLS", tmp_path)[0], "rb") as file,
        pytest.raises(sr.InputError, match=r"spatreg.load\(path, trust=True\)"),
    ):
        pickle.load(file)


def test_every_estimator_has_a_file():
    every = {n for n in sr.__all__ if n[0].isupper() and hasattr(getattr(sr, n), "predict")}
    assert every <= set(CASES | MIXED)


def test_a_pickle_undoes_its_transform_as_it_did(grid, tmp_path):
    """The file is SLM("zinc ~ sqrt(dist)", response_transform="log") of meuse, from 0.1.0."""
    with pytest.warns(sr.FitWarning, match="may be biased"):
        model = sr.load(FOLDER / "skewed.joblib", trust=True)
    sr.save(model, tmp_path / "new")
    for each in (model, sr.load(tmp_path / "new")):
        found = each.predict_interval(grid[:1]).iloc[0]
        assert_allclose(found, [1218.018, 540.241, 486.513, 2601.183], atol=1e-3)
