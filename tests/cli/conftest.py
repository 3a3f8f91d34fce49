import io
import json
import shlex

import pandas as pd
import pytest
from click.testing import CliRunner

from spatreg.cli import main


class Shell:
    """Runs the command in this process."""

    def __call__(self, line):
        result = CliRunner().invoke(
            main, ["--traceback", *shlex.split(line)], catch_exceptions=False
        )
        assert result.exit_code == 0, result.stderr
        return result

    def csv(self, line):
        return pd.read_csv(io.StringIO(self(f"{line} --format csv").stdout))

    def json(self, line):
        return json.loads(self(f"{line} --format json").stdout, parse_constant=pytest.fail)

    def error(self, line):
        result = CliRunner().invoke(main, shlex.split(line))
        assert result.exit_code != 0
        assert result.stdout == ""
        [message] = result.stderr.splitlines()
        return message


@pytest.fixture
def run(tmp_path, monkeypatch, meuse, grid, wheat):
    monkeypatch.chdir(tmp_path)
    for name, table in {"soil": meuse, "grid": grid[::10], "trial": wheat}.items():
        table.to_csv(f"{name}.csv", index=False)
    return Shell()
