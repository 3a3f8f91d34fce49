"""Data and plain formulas for the tests of splitters."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.stats import wasserstein_distance

XY = ("x", "y")


def frame(points):
    return pd.DataFrame(np.asarray(points, dtype=float), columns=list(XY))


def unit_grid(side=50):
    ticks = (np.arange(side) + 0.5) / side
    return frame(np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2))


def clumps(n=90, seed=0, centres=8, spread=0.02):
    rng = np.random.default_rng(seed)
    middles = rng.random((centres, 2))[rng.integers(centres, size=n)]
    return frame(middles + spread * rng.normal(size=(n, 2)))


def on_a_line(values):
    return frame(np.column_stack([values, np.zeros(len(values))]))


def apart(first, second):
    return cdist(first[list(XY)], second[list(XY)])


def dense_w(pairs, among, to_target):
    """W from the matrices of distances among the rows, and from the target to the rows."""
    held_out = [among[np.ix_(test, train)].min(axis=1) for train, test in pairs]
    return wasserstein_distance(np.concatenate(held_out), to_target.min(axis=1))


def by_label(pairs, table):
    """Folds as index labels, in an order that does not depend on the rows' or the folds'."""
    labels = table.index.to_numpy()
    return sorted((sorted(labels[test]), sorted(labels[train])) for train, test in pairs)


def fold_of_row(pairs, n):
    fold = np.full(n, -1)
    for number, (_, test) in enumerate(pairs):
        assert (fold[test] == -1).all()
        fold[test] = number
    return fold
