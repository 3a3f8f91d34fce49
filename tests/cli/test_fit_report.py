import html
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import spatreg as sr
from spatreg.evaluation.validation import brief


def test_the_page_has_the_command_and_each_warning_once(run, meuse, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    meuse.assign(elev=meuse["elev"].mask(meuse.index == 3, -9999)).to_csv("a.csv", index=False)
    line = 'fit a.csv --formula "zinc ~ om" --model ols --report a.html --cv none'
    run(line)
    page = html.unescape(Path("a.html").read_text("utf-8"))
    assert f"<pre>spatreg {line}</pre>" in page
    assert page.count("Dropped 2 of 155") == page.count("--missing -9999") == 1
    assert "Held-out error" not in page


def test_the_options_of_a_report_are_checked_before_the_fit(run):
    assert ".html" in run.error("fit soil.csv -f 'zinc ~ nothing' --report page.pdf")
    assert "--report" in run.error("fit soil.csv -f 'zinc ~ nothing' --cv loo")
    assert "--target" in run.error("fit soil.csv -f 'zinc ~ nothing' --report a.html --total")


def test_the_page_maps_and_sums_a_raster_as_predict_does(run, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    sr.simulate.practice_files("forest", ".")
    model = "plots.csv -f 'volume ~ height' --coords x,y -m ols --plot-area 0.04"
    run(f"fit {model} --report a.html --cv none --target lidar.tif --unit-area 0.04")
    total = run.csv(f"predict {model} --at lidar.tif --weights 0.04").iloc[0]
    page = Path("a.html").read_text("utf-8")
    assert all(f"<td>{total[name]:.0f}</td>" in page for name in ("estimate", "lower"))
    assert "The prediction. White dots" in page
    assert "moran()" not in page


def test_each_response_has_its_own_error(run, meuse):
    found = run.json("fit soil.csv -f 'zinc + lead ~ dist' -m knn")["diagnostics"]
    errors = sr.KNN("zinc + lead ~ dist").fit(meuse).residuals()
    assert [row["rmse"] for row in found] == pytest.approx(list((errors**2).mean() ** 0.5))


def test_the_seed_deals_the_folds(run, meuse, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    run("fit soil.csv -f 'zinc ~ dist' --coords x,y -m ols --report a.html --cv random --seed 4")
    folds = sr.RandomKFold(random_state=4, order_by=["dist"])
    scores = sr.cross_validate(sr.OLS("zinc ~ dist", coords=("x", "y")), meuse, cv=folds).scores
    assert f"<td>{brief(scores['bias'])}</td>" in Path("a.html").read_text("utf-8")


@pytest.mark.parametrize("option", ["--total-by", "--unit-area"])
def test_an_error_names_the_option_of_this_command(run, option):
    line = "fit soil.csv -f 'zinc ~ dist' -m ols --report a.html --target grid.csv"
    assert f"{option} names 'nothing'" in run.error(f"{line} {option} nothing")
