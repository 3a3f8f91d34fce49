"""Reading a file against pandas, and importing the library against what it stands on."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import report, seconds

import spatreg as sr


def tables(rows):
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.normal(size=(rows, 6)).round(4), columns=list("xyabcz"))
    plots = numbers[["x", "y", "z"]].assign(
        plot=np.arange(rows),
        variety=rng.choice([f"V{i}" for i in range(200)], rows),
        date=np.datetime64("2020-01-01") + rng.integers(365, size=rows),
    )
    gaps = numbers.mask(rng.random(numbers.shape) < 0.01)
    counts = pd.DataFrame(rng.integers(100, size=(rows, 6)), columns=list("xyabcz"))
    return {"floats": numbers, "floats with gaps": gaps, "integers": counts, "mixed": plots}


def reading(rows):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, table in tables(rows).items():
            table.to_csv(path, index=False)
            ours, theirs = seconds(lambda: sr.read_table(path)), seconds(lambda: pd.read_csv(path))
            what, detail = f"read {rows:,} rows, {name}", f"{ours:.2f} s against {theirs:.2f} s"
            report(what, ours / theirs, "× read_csv", at_most=2, detail=detail)


def starting():
    def python(*arguments):
        command = [sys.executable, *arguments]
        return seconds(lambda: subprocess.run(command, check=True, capture_output=True))

    baseline = python("-c", "import pandas, sklearn.linear_model")
    for what, arguments, target in (
        ("import spatreg", ("-c", "import spatreg"), 1.3),
        ("from spatreg import SLM, compare", ("-c", "from spatreg import SLM, compare"), None),
        ("spatreg --help", ("-m", "spatreg", "--help"), None),
    ):
        ours = python(*arguments)
        detail = f"{ours:.2f} s against {baseline:.2f} s"
        report(what, ours / baseline, "× pandas and scikit-learn", at_most=target, detail=detail)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    reading(parser.parse_args().rows)
    starting()
