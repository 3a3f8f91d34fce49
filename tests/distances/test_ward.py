import numpy as np
import pytest
from fold_helpers import clumps, unit_grid
from scipy.cluster.hierarchy import ward

from spatreg.distances._ward import mutual_merges


@pytest.mark.parametrize(
    "points",
    [
        clumps(700, centres=20).to_numpy(),
        np.random.default_rng(0).standard_cauchy((300, 3)),
        np.arange(60.0)[:, None] ** 2,
        np.array([[0.0], [1.0]]),
    ],
)
def test_mutual_neighbours_give_scipys_tree(points):
    np.testing.assert_array_equal(np.sort(mutual_merges(points)), np.sort(ward(points)[:, :2]))


def test_exact_ties_still_give_a_tree():
    merges = mutual_merges(unit_grid(8).to_numpy())
    assert sorted(merges.ravel()) == list(range(126))
    assert (merges.max(axis=1) < 64 + np.arange(63)).all()
