import html
from pathlib import Path

from matplotlib.figure import Figure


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
