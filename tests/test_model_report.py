"""The page about one model, and the tables in a notebook."""

import base64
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
from spatreg.estimators.report.words import what_was_fitted
from spatreg.evaluation.markup import figure
from spatreg.evaluation.validation import brief
from spatreg.parallel import attempt
from spatreg.persistence.objects import MODELS
from spatreg.plots import levels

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


def test_the_words_tell_what_was_given_and_what_was_estimated():
    data = PLAIN.training("scattered").assign(n=2.0)
    known = {"covariance": sr.cov.Exponential(psill=1, range=9), "nugget": 1, "coords": ("x", "y")}
    model = quietly(sr.SLM("z ~ a + offset(b)", weights="n", **known).fit, data)
    words = " ".join(what_was_fitted(model))
    assert all(part in words for part in ("offset(b)", "larger 'n'", "No variance was estimated"))
    ridge = quietly(sr.GLS("z ~ 1", ridge=["a", "b"], covariance=None).fit, data)
    slope = quietly(sr.GLS("z ~ a + (0 + b|g)", covariance=None).fit, data)
    assert all("by 'a', 'b'" in " ".join(what_was_fitted(each)) for each in (ridge, slope))


def test_a_total_of_logarithms_draws_a_warning(report, meuse, grid):
    model = sr.OLS("log(zinc) ~ dist").fit(meuse)
    warned = report(model, cv=None, target=grid[:9], totals={})["li"]
    assert any("total is that of log(zinc)" in text for text in warned)


def test_each_response_has_its_residuals(report, meuse, monkeypatch):
    drawn = []
    monkeypatch.setattr(sr.plots, "residual_diagnostics", lambda *a, ax: drawn.append(a[1:]))
    model = sr.KNN("zinc + lead ~ dist").fit(meuse)
    assert report(model, cv=None)["h3"][-2:] == ["zinc", "lead"]
    np.testing.assert_allclose(drawn[1][1], model.residuals()["lead"])
    np.testing.assert_allclose(sum(drawn[1]), meuse["lead"])


def test_a_glmm_maps_its_pattern_on_the_scale_of_the_link(report, monkeypatch):
    data, drawn = sr.datasets.load("counts")[:50], {}
    model = quietly(sr.GLMM("seedlings ~ 1", coords=("x", "y")).fit, data)
    monkeypatch.setattr(levels, "site_maps", lambda xy, v, by, name, *_: drawn.update({name: v}))
    report(model, cv=None)
    link = model.predict_interval(data, kind="mean", scale="link")["prediction"]
    np.testing.assert_allclose(drawn["field"], link - model.params_["Intercept"], atol=1e-8)


def test_letters_that_the_font_lacks_stay_text_in_a_picture():
    picture = figure(lambda ax: ax.set_xlabel("小麦 <b>"), "")
    kind, _, content = Parsed(picture).addresses[0].partition(";base64,")
    assert kind == "data:image/svg+xml"
    assert ">小麦 &lt;b&gt;</text>" in base64.b64decode(content).decode()


def test_a_map_in_whole_metres_keeps_its_proportions(meuse):
    def aspect(xy):
        axes = Figure().subplots()
        return levels.site_maps(xy, xy[:, 0], None, "", "xy", False, axes)[0].get_aspect()

    assert aspect(meuse[["x", "y"]].to_numpy(float)) == 1
    assert aspect(np.mgrid[:4, :9].reshape(2, -1).T) == "auto"


def test_a_summary_names_the_formula_that_was_fitted(meuse):
    model = sr.OLS("zinc ~ dist").fit(meuse).set_params(formula="zinc ~ elev")
    assert str(model.summary()).startswith("OLS: zinc ~ dist")


def test_a_misspelt_argument_of_the_totals_is_refused(meuse, tmp_path):
    with pytest.raises(sr.InputError, match="'weight'.*'weights'"):
        sr.OLS("zinc ~ dist").fit(meuse).report(
            tmp_path / "a.html", target=meuse, totals={"weight": 1}
        )
