"""The code in the README and the manual runs, and so does every example at a small size."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import spatreg as sr

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```\n(\n```text\n)?", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]
# The checks against R read data that are not bundled.
EXAMPLES = sorted(set(ROOT.glob("examples/*.py")) - set(ROOT.glob("examples/check_*.py")))
SMALL = {
    "field_error_rates": ["--runs", "2", "--few"],
    "field_low_dimensional": ["--runs", "2", "--regressors", "linear"],
    "study_dead_zones": ["--runs", "1"],
    "study_space_time": ["--runs", "1"],
    "study_p_values": ["--runs", "1"],
    "field_high_dimensional": ["--runs", "2", "--steps", "3"],
    "ozone_lolo": ["--days", "3"],
    "study_known_maps": ["--runs", "1", "--trees", "3", "--subset", "5"],
}

pytestmark = pytest.mark.filterwarnings("ignore::spatreg.FitWarning")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_code_blocks_run(page, capsys):
    names = {}
    for code, shows_output in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
        assert capsys.readouterr().out or not shows_output


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_examples_run(script, capsys, monkeypatch):
    is_study = re.search(r"--runs|study_parser", script.read_text("utf-8"))
    arguments = SMALL.get(script.stem, ["--runs", "2"] if is_study else [])
    monkeypatch.setattr(sys, "argv", [script.name, *arguments])
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d\.\d", capsys.readouterr().out)


def test_the_reference_lists_every_public_name():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.md"))
    assert set(sr.__all__) <= set(re.findall(r"^::: spatreg\.(\w+)", text, re.MULTILINE))
