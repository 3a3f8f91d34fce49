"""The code in the README and the manual prints what they show, and every example runs."""

import math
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
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")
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
def test_code_blocks_print_what_the_page_shows(page, capsys):
    names, stale = {}, []
    for language, code, shown in BLOCK.findall(page.read_text("utf-8")):
        if language == "sh":
            lines = code.replace("\\\n", " ").splitlines()
            runs = [run for line in lines if (run := run_command(*shlex.split(line, True)))]
            # A page may leave out what a command says beside its result, such as "Wrote map.csv".
            printed = ["".join(run.output for run in runs), "".join(run.stdout for run in runs)]
            shown = shown if runs else ""
        else:
            exec(compile(code, page.name, "exec"), names)
            printed = [capsys.readouterr().out]
        if shown and not any(agrees(shown, each) for each in printed):
            stale.append(f"The page shows\n{shown}but the code prints\n{printed[0]}")
    if stale:
        pytest.fail("\n".join(stale), pytrace=False)


def run_command(program, *arguments):
    """Run our own command. A study or a target of make takes too long, and need only exist."""
    if program == "spatreg":
        result = CliRunner().invoke(main, arguments)
        assert result.exit_code == 0, result.output
        return result
    if program == "make":
        assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text("utf-8")
    else:
        assert program == "python"
        assert (ROOT / arguments[0]).is_file()
    return None


def agrees(shown, printed):
    """Compare word by word, whatever the spacing. A line of three dots stands for any lines."""
    parts = [words(part) for part in re.split(r"(?m)^ *\.\.\. *$", shown)]
    printed, ends = words(printed), {0}
    for i, part in enumerate(parts):
        starts = range(min(ends), len(printed) + 1) if i else [0]
        ends = {at + len(part) for at in starts if same_words(part, printed[at : at + len(part)])}
        if not ends:
            return False
    return len(printed) in ends


def words(text):
    """Split into numbers and words. A rule is as long as its table is wide, so it is cut."""
    text = re.sub(r"([-=─])\1{3,}", r"\1", text)
    return NUMBER.sub(r" \g<0> ", re.sub(r"(?<=\d),(?=\d{3}\b)", "", text)).split()


def same_words(shown, printed):
    return len(shown) == len(printed) and all(map(same_word, shown, printed))


def same_word(shown, printed):
    """Allow a number 0.5%, or one in its last decimal up to the fourth, as searches differ so."""
    if not (NUMBER.fullmatch(shown) and NUMBER.fullmatch(printed)):
        return shown == printed
    a, b = float(shown), float(printed)
    if "e-" in shown and a * b > 0:  # A tiny p-value is as exact as its logarithm.
        return math.isclose(math.log(abs(a)), math.log(abs(b)), rel_tol=0.01, abs_tol=0.1)
    decimals = max(len(word.partition(".")[2]) for word in (shown, printed))
    last_digit = 1.01 * 10.0 ** -min(decimals, 4) if "." in shown + printed else 0
    return math.isclose(a, b, rel_tol=0.005, abs_tol=last_digit)


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("Rows: 155\n------\nskipped\nse  0.43 range=192.9 p 8.3e-22", True),
        ("Rows: 156\n----\nse 0.42 range=192.518 p 7.9e-22", False),
        ("Rows: 155\n----\nse 0.44 range=192.518 p 7.9e-22", False),
        ("Rows: 155\n----\nse -0.42 range=192.518 p 7.9e-22", False),
        ("Rows: 155\n----\nsd 0.42 range=192.518 p 7.9e-22", False),
        ("Rows: 155\n----\nse 0.42 range=195.0 p 7.9e-22", False),
        ("Rows: 155\n----\nse 0.42 range=192.518 p 7.9e-21", False),
        ("Rows: 155\n----\nse 0.42 range=192.518 p 7.9e-22\nA note", False),
        ("", False),
    ],
)
def test_a_changed_output_is_noticed(printed, same):
    assert agrees("Rows: 155\n----\n...\nse 0.42 range=192.518 p 7.9e-22\n", printed) == same


def test_no_block_of_code_escapes_under_another_label():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        labels = re.findall(r"(?m)^ *```\w+", page.read_text("utf-8"))
        assert set(labels) <= {"```python", "```sh", "```text"}, page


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
