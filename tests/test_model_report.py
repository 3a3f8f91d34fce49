"""The page about one model, and the tables in a notebook."""

import pickle
import warnings
from html.parser import HTMLParser

import numpy as np
import pytest
from catalogue import PLAIN, fit, intervals, plain_fit, quietly
from matplotlib.figure import Figure

import spatreg as sr
from spatreg.errors import recorded, warn
from spatreg.estimators.report.calls import Reported
from spatreg.estimators.report.request import Request
from spatreg.estimators.report.script import script
from spatreg.evaluation.validation import brief
from spatreg.parallel import attempt
from spatreg.persistence.objects import MODELS

MARKUP = "<script>$\\x$</script>"


class Parsed(HTMLParser):
    """The texts of a page by their tags, and the addresses in it."""

    def __init__(self, text):
        super().__init__()
        self.texts, self.addresses, self._tag = {}, [], None
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self._tag = tag
        self.texts.setdefault(tag, [])
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if data.strip():
            self.texts[self._tag].append(data)


@pytest.fixture
def report(tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)  # Most of a report's time.
    return lambda model, **asked: (
        Parsed(model.report(tmp_path / "page.html", **asked).read_text("utf-8")).texts
    )


def test_every_estimator_reports():
    assert all(issubclass(MODELS[name], Reported) for name in MODELS if hasattr(sr, name))


@pytest.mark.parametrize("name", ["SLM Bayes", "GLMM plain", "Kriging", "KNN GNN", "Calibrated"])
def test_each_kind_of_model_has_its_parts(report, name):
    headings = report(plain_fit(name, "scattered"), cv=None)["h2"]
    assert headings[:3] == ["What was fitted", "Warnings", "Estimates"]
    assert "Maps" in headings
    assert ("Prior and posterior" in headings) == ("Bayes" in name)


def test_the_numbers_are_those_of_the_calls(report):
    model, data, new = plain_fit("SLM", "scattered"), PLAIN.training("scattered"), PLAIN.new("tied")
    cells = report(model, cv=3, level=0.8, target=new, totals={"stat": "mean"})["td"]
    scores = quietly(lambda: sr.cross_validate(model, data, cv=3, level=0.8, refit=False)).scores
    assert {brief(scores["rmse"]), brief(scores["width"])} <= set(cells)
    numbers = np.array([float(cell) for cell in cells if cell.replace(".", "").isdigit()])
    mean = quietly(lambda: model.predict_total(new, "mean", level=0.8))["lower"].iloc[0]
    for value in [mean, *model.means("g", level=0.8)["upper"], model.params_["a"]]:
        assert np.abs(numbers - value).min() < 0.0051


def test_users_text_stays_text_and_nothing_is_fetched(tmp_path):
    data = PLAIN.training("scattered").replace({"g00": MARKUP}).rename(columns={"z": MARKUP[:13]})
    model = sr.OLS(f"`{MARKUP[:13]}` ~ g").fit(data)
    page = Parsed(model.report(tmp_path / "page.html", title=MARKUP, cv=None).read_text("utf-8"))
    assert page.texts["h1"] == [MARKUP]
    assert MARKUP in page.texts["th"]
    assert "script" not in page.texts | Parsed(model._repr_html_()).texts
    assert len(page.addresses) == 4
    assert all(address.startswith("data:") for address in page.addresses)


def test_silenced_warnings_are_listed_with_cures_until_the_next_fit(report, meuse):
    model = quietly(sr.OLS("zinc ~ om + dist + I(2 * dist)").fit, meuse)
    dropped, aliased, *_ = report(pickle.loads(pickle.dumps(model)), cv=None)["li"]
    assert "rows 41, 42. Look up those values" in dropped
    assert "Take them out of the formula" in aliased
    model.set_params(formula="zinc ~ dist").fit(meuse)
    assert "There were no warnings." in report(model, cv=None)["p"]


def test_the_folds_do_not_repeat_a_warning_of_the_fit(report):
    model = quietly(sr.OLS("z ~ a + I(2 * a)").fit, PLAIN.training("tied"))
    assert sum("as aliased" in text for text in report(model, cv=2)["li"]) == 1


def test_a_warning_that_the_library_catches_is_not_recorded():
    with warnings.catch_warnings(action="ignore"), recorded() as record:
        attempt(lambda: warn("inner"))
        attempt(lambda: warn("passed on")).result()
    assert list(map(str, record)) == ["passed on"]


@pytest.mark.parametrize("name", ["GLS AR1", "SLM fixed", "SLM by level", "Learner"])
def test_the_script_makes_the_same_fit(name):
    model = fit(name, "scattered")
    code = script(model.set_params(formula="z ~ 1"), Request(level=0.8), "a.html")
    code, _, last = code.rpartition("\n")
    names = {"table": PLAIN.training("scattered")}
    quietly(exec, code.replace("data = ...", "data = table"), names)
    assert last == "model.report('a.html', level=0.8)"
    expected = intervals(plain_fit(name, "scattered"), "scattered")
    np.testing.assert_allclose(intervals(names["model"], "scattered"), expected)


def test_a_refusal_leaves_no_file(tmp_path):
    model, path = plain_fit("OLS", "scattered"), tmp_path / "page.html"
    for call, words in [
        (lambda: sr.OLS("z ~ a").report(path), "Call fit"),
        (lambda: model.report(tmp_path / "plots.csv"), "ends in .html"),
        (lambda: model.report(path, totals={}), "target=grid"),
        (lambda: model.report(path, means="gg"), "'gg'"),
    ]:
        with pytest.raises(sr.InputError, match=words):
            call()
    assert not list(tmp_path.iterdir())


def test_models_and_results_are_tables_in_a_notebook():
    model, data = plain_fit("OLS", "scattered"), PLAIN.training("scattered")
    place = {"coords": ("x", "y")}
    shown = Parsed(model._repr_mimebundle_()["text/html"]).texts
    assert f"{model.params_['a']:.5g}" in shown["td"]
    assert "OLS" in sr.OLS("z ~ a")._repr_mimebundle_()["text/html"]
    ranking = quietly(lambda: sr.compare({MARKUP: model}, data, cv=3))
    assert MARKUP in Parsed(ranking._repr_html_()).texts["th"]
    bins, match = (
        sr.variogram("z", data, **place),
        sr.distance_match(3, data, PLAIN.target(), **place),
    )
    area = sr.applicability(data, PLAIN.target(), features=["a", "b"])
    for result, value in [
        (ranking.results[MARKUP], ranking.table["rmse"].iloc[0]),
        (bins, bins.table["gamma"][0]),
        (model.moran(), model.moran().statistic),
        (match, match.w),
        (area, area.threshold),
    ]:
        assert f"{value:.4g}" in Parsed(result._repr_html_()).texts["td"]
