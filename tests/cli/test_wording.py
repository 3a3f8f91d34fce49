"""Messages name arguments in Python, and options in the command."""

import ast
import pickle
import re
from pathlib import Path

import pytest

import spatreg as sr
from spatreg.cli import main
from spatreg.cli.wording import _SPELLINGS, with_options
from spatreg.errors import MissingExtraError

SOIL = "soil.csv --formula 'zinc ~ dist' --coords x,y"


@pytest.mark.parametrize("kind", [sr.InputError, MissingExtraError, sr.FitWarning])
def test_a_message_keeps_its_wording_and_its_arguments_through_a_pickle(kind):
    message = pickle.loads(pickle.dumps(kind("Say footer=0.", arguments=["footer="])))
    assert (type(message), message.args) == (kind, ("Say footer=0.",))
    assert with_options(message) == "Say --footer 0."


@pytest.mark.parametrize(
    ("text", "arguments", "spelt"),
    [
        (
            "Lower n_splits; n_splits=9 fails.",
            ["n_splits"],
            "Lower --n-splits; --n-splits 9 fails.",
        ),
        ("It is text. Say text='a'.", ["text="], "It is text. Say --text 'a'."),
        ("text.csv: text names 'text'.", ["text"], "text.csv: --text names 'text'."),
        ("The data's \"it's k=1\" needs k=2.", ["k="], "The data's \"it's k=1\" needs --k 2."),
        ("Give crs=, or bands=[...].", ["crs=", "bands="], "Give --crs, or --bands."),
        ("Write coords=('lon', 'lat').", ["coords="], "Write --coords lon,lat."),
        ("Say random=['variety'].", ["random="], "Say --random variety."),
        ("by='site' is idle.", ["by="], "--field-by 'site' is idle."),
        ("max_share=0.5 and k=3", ["max_share="], "max_share=0.5 and k=3"),
    ],
)
def test_only_the_named_arguments_become_options(text, arguments, spelt):
    assert with_options(sr.InputError(text, arguments=arguments)) == spelt


def test_every_spelling_is_an_option():
    options = (option for command in main.commands.values() for option in command.params)
    flags = {flag for option in options for flag in (*option.opts, *option.secondary_opts)}
    assert set(re.findall(r"--[\w-]+", " ".join(_SPELLINGS.values()))) <= flags


def test_every_argument_that_a_message_declares_has_a_spelling():
    declared = {
        item.value
        for path in Path(sr.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.keyword) and node.arg == "arguments"
        for item in getattr(node.value, "elts", ())
        if isinstance(item, ast.Constant)
    }
    known = {name.partition("=")[0] for name in _SPELLINGS}
    assert declared
    assert {name.removesuffix("=") for name in declared} <= known


def test_a_column_named_like_an_argument_keeps_its_name(run):
    message = run.error("fit soil.csv -f 'zinc ~ dist' --coords 'k=1,n_splits' -m ols")
    assert "--coords names 'k=1'" in message


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_error_of_a_fold_is_spelt_when_a_warning_quotes_it(run, jobs):
    result = run(f"compare {SOIL} --models ols,knn --k 150 --jobs {jobs}")
    assert re.search("knn failed and is not ranked: --k 150 needs .* Lower --k,", result.stderr)


def test_a_warning_of_compare_is_spelt_in_the_report_too(run, meuse):
    meuse.assign(lon=meuse.x / 3e4, lat=meuse.y / 7e3).to_csv("soil.csv", index=False)
    result = run("compare soil.csv -f 'zinc ~ dist' --coords lon,lat -m ols --report page.html")
    for text in (result.stderr, Path("page.html").read_text(encoding="utf-8")):
        assert "pass --crs " in text
        assert "pass crs=" not in text


def test_random_folds_are_those_of_python(run, meuse):
    options = {"coords": ("x", "y"), "cv": "random"}
    expected = sr.cross_validate(sr.OLS("zinc ~ dist"), meuse, **options).predictions
    expected = expected.sort_values("row").fold.tolist()
    assert run.csv(f"folds {SOIL} --cv random").fold.tolist() == expected
    meuse[::-1].to_csv("soil.csv", index=False)
    assert run.csv(f"folds {SOIL} --cv random").fold.tolist() == expected[::-1]


@pytest.mark.parametrize("name", main.commands)
def test_every_option_has_a_help_and_is_in_the_manual(name):
    page = (Path(sr.__file__).parent.parent / "docs/command.md").read_text("utf-8")
    flags = set(re.findall(r"--[\w-]+", page))
    options = [each for each in main.commands[name].params if each.param_type_name == "option"]
    assert f"`{name}`" in page
    assert [each.opts for each in options if not (each.help and flags & {*each.opts})] == []
