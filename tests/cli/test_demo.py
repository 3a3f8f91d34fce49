"""`make demo` installs only a few of the library's dependencies, and they are enough."""

import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from itertools import chain
from pathlib import Path

ROOT = Path(__file__).parents[2]
WITHOUT = """
from importlib.machinery import PathFinder
find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *others: None if name in {} else find(name, *others)
from spatreg.cli import main
main()
"""


def left_out():
    """Return the modules of the declared packages that the Makefile does not give the demo."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = chain(project["dependencies"], *project["optional-dependencies"].values())
    given = re.search("^DEMO_NEEDS := (.*)", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    absent = {re.match(r"[\w-]+", line)[0] for line in declared} - {"spatreg", *given[1].split()}
    return [
        module
        for module, packages in packages_distributions().items()
        if absent & {name.lower().replace("_", "-") for name in packages}
    ]


def run_without(modules, *arguments):
    command = [sys.executable, "-c", WITHOUT.format(modules), *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT)


def test_the_demo_runs_on_its_own_packages(tmp_path):
    assert {"pyarrow", "numba", "geopandas"} <= set(left_out())
    result, path = run_without(left_out(), "demo", "--out", tmp_path), tmp_path / "meuse_map.png"
    assert result.stderr == ""
    assert result.stdout.count("Best:") == result.stdout.count("Source:") == 2
    assert "\ncrps: a score" in result.stdout
    assert str(path.resolve()) in result.stdout
    assert path.read_bytes().startswith(b"\x89PNG")


def test_another_command_says_how_to_install_the_rest(tmp_path):
    (path := tmp_path / "plots.csv").write_text("x,y,z\n1,2,3\n")
    result = run_without(["pyarrow"], "describe", path)
    assert result.returncode == 1
    assert "pyarrow" in result.stderr
    assert "make install" in result.stderr
