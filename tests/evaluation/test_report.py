from html.parser import HTMLParser

import numpy as np
import pytest
from support import survey

import spatreg as sr


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_whole_and_keeps_text_as_text(tmp_path):
    data = survey(40).rename(columns={"z": "<script>", "x": "$x^$"})
    data.loc[7, "a"] = np.nan
    formula, name = "`<script>` ~ a", '=1+1 "><b $\\é$'
    models = {name: sr.OLS(formula), "bad": sr.Kriging(formula, cutoff=1e-6)}
    with pytest.warns(sr.FitWarning):
        ranking = sr.compare(
            models, data, cv="block", coords=("$x^$", "y"), target=data[:9], level=0.9
        )
    page = Page(ranking.to_html(tmp_path / "report.html"))
    assert "script" not in page.tags and page.tags.count("img") == 6
    assert all(link.startswith("data:") for link in page.links)
    for text in (
        "Models of <script> compared",
        name,
        f"{ranking.table.rmse.iloc[0]:#.3g}",
        "bad failed",
        "Distance match",
        "The residuals have Moran's I",
        "1 row, labelled 7",
        "Dropped 1 of 40",
        "BlockKFold(n_splits=5",
        "cutoff=1e-06",
        "level=0.9",
        f"spatreg {sr.__version__}",
    ):
        assert text in page.text
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


def test_several_designs_without_coordinates(tmp_path):
    ranking = sr.compare([sr.OLS("z ~ a")], survey(20), cv={"few": 2, "each": "loo"})
    text = Page(ranking.to_html(str(tmp_path / "report.html"), title="A & B")).text
    assert all(
        part in text for part in ("A & B", "Ranking: few", "Ranking: each", "No coordinates")
    )


def test_an_interrupted_report_leaves_the_old_one(tmp_path, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    ranking = sr.compare([sr.OLS("z ~ a")], survey(20), cv=2)
    (tmp_path / "report.html").write_text("old")
    monkeypatch.setattr(sr.plots, "comparison", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ranking.to_html(tmp_path / "report.html")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
