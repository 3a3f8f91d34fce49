"""The code in the README and the manual runs, and so does every example at a small size."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import spatreg as sr
from spatreg.cli import main

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(\n```text\n)?", re.MULTILINE | re.DOTALL)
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
    "manual_pictures": ["--only", "parts", "variogram", "kriging", "held-out"],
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
    for language, code, shows_output in BLOCK.findall(page.read_text("utf-8")):
        if language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                run_command(*shlex.split(line, comments=True))
        else:
            exec(compile(code, page.name, "exec"), names)
            assert capsys.readouterr().out or not shows_output


def run_command(program, *arguments):
    """Run our own command. A study or a target of make takes too long, and need only exist."""
    if program == "spatreg":
        result = CliRunner().invoke(main, arguments)
        assert result.exit_code == 0, result.output
    elif program == "make":
        assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text("utf-8")
    else:
        assert program == "python"
        assert (ROOT / arguments[0]).is_file()


def test_practice_files_never_replace_a_file():
    Path("cells.csv").write_text("mine")
    sr.simulate.practice_files("seedlings", ".")
    assert Path("cells.csv").read_text() == "mine"
    assert "seedlings" in sr.read_table("seedlings.csv")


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
