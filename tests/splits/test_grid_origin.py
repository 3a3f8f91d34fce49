"""On a grid, where most distances tie, the origin and the spacing change no fold and no bin."""

import numpy as np
import pandas as pd
import pytest
from support import XY

import spatreg as sr

pytestmark = pytest.mark.parametrize("step", [0.1, 0.3, 1.2, 10 / 3])


def grid(step=1.0, origin=(0.0, 0.0), shape=(10, 9), start=0.0):
    points = (np.indices(shape).reshape(2, -1).T + start) * step + origin
    z = np.random.default_rng(0).normal(size=len(points))
    return pd.DataFrame(points, columns=["x", "y"]).assign(z=z)


SPLITTERS = {
    "locations": lambda step, target: sr.LeaveLocationOut(3, coords=XY, random_state=0),
    "nndm": lambda step, target: sr.NNDM(target=target, coords=XY),
    "knndm": lambda step, target: sr.KNNDM(3, target=target, coords=XY),
    "clusters": lambda step, target: sr.BlockKFold(4, coords=XY, random_state=0),
    "blocks": lambda step, target: sr.BlockKFold(3, size=3 * step, coords=XY, random_state=0),
    "dead zone": lambda step, target: sr.DeadZone("loo", radius=2 * step, coords=XY),
}


@pytest.mark.parametrize("name", SPLITTERS)
def test_folds(name, step):
    def folds(step, origin):
        splitter = SPLITTERS[name](step, grid(step, origin, (16, 15), -3)[["x", "y"]])
        return [(a.tolist(), b.tolist()) for a, b in splitter.split(grid(step, origin))]

    assert folds(step, (5e5, 5e6)) == folds(1.0, (0, 0))


@pytest.mark.parametrize("options", [{}, {"directions": [0, 90]}])
def test_variogram_bins(options, step):
    plain, moved = (
        sr.variogram("z ~ 1", table, coords=XY, cutoff=5 * k, n_bins=5, **options).table
        for table, k in [(grid(), 1), (grid(step, (5e5, 5e6)), step)]
    )
    assert moved.pairs.tolist() == plain.pairs.tolist()
