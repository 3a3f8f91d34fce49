"""kNNDM, NNDM and dead zones on clustered points, beside SciPy's Ward tree alone."""

import time

import numpy as np
import pandas as pd
from harness import XY, in_fresh_process, report, seconds
from scipy.cluster.hierarchy import ward

import spatreg as sr

TICKS = (np.arange(50) + 0.5) / 50
GRID = pd.DataFrame(np.stack(np.meshgrid(TICKS, TICKS), axis=-1).reshape(-1, 2), columns=XY)


def clustered(n):
    """Return points in 25 Gaussian clusters with a standard deviation of 0.02."""
    rng = np.random.default_rng(0)
    centres = rng.random((25, 2))[rng.integers(25, size=n)]
    return pd.DataFrame(centres + rng.normal(0, 0.02, (n, 2)), columns=XY)


def all_folds(cv, data):
    """Make every fold, as a cross-validation would."""
    return sum(len(train) for train, _ in cv.inherit(coords=XY, target=GRID).split(data))


def large(cv):
    data, start = clustered(100_000), time.perf_counter()
    all_folds(cv, data)
    return time.perf_counter() - start


def main():
    data = clustered(4000)
    tree = seconds(lambda: ward(data.to_numpy()))
    for name, cv, limit in (("kNNDM", sr.KNNDM(10), 0.9), ("NNDM", sr.NNDM(), 5)):
        took = seconds(lambda cv=cv: all_folds(cv, data))
        detail = f"{took:.2f} s against {tree:.2f} s"
        report(f"{name}, n = 4,000", took / tree, "Ward trees", at_most=limit, detail=detail)
    for name, cv in (("kNNDM", sr.KNNDM(10)), ("dead zone", sr.DeadZone(sr.BlockKFold(10), 0.05))):
        took, peak = in_fresh_process(large, cv)
        report(f"{name}, n = 100,000", peak, "GB", at_most=2, detail=f"{took:.1f} s")


if __name__ == "__main__":
    main()
