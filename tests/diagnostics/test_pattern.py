import numpy as np
import pytest
from scipy.spatial.distance import cdist

import spatreg as sr
from spatreg.diagnostics.graphs import band_graph

XY = ["x", "y"]


def test_each_bin_is_morans_i_on_its_pairs(meuse):
    result = sr.correlogram("elev", meuse, coords=XY, cutoff=3000, n_bins=2)
    distances = cdist(meuse[XY], meuse[XY])
    for low, row in zip((0, 1500), result.table.itertuples(), strict=True):
        pairs = (distances > low) & (distances <= low + 1500)
        one = sr.moran(meuse.elev, weights=pairs, standardize=False, alternative="two-sided")
        assert (row.statistic, row.variance, row.p) == pytest.approx(
            (one.statistic, one.variance, one.p)
        )
        assert (row.pairs, row.distance) == pytest.approx(
            (pairs.sum() / 2, distances[pairs].mean())
        )
    assert result.plot().lines[-1].get_ydata().tolist() == result.table.statistic.tolist()


def test_bins_are_closed_on_the_right_in_any_unit():
    values = np.sin(np.arange(10))
    table = sr.correlogram(values, 0.1 * np.arange(10), cutoff=0.3, n_bins=3).table
    assert table.pairs.tolist() == [9, 8, 7]
    with pytest.raises(sr.InputError, match="No two rows"):
        sr.correlogram(values, np.arange(10), cutoff=0.5)


def test_local_moran_equals_esda_on_the_users_rows(meuse):
    import esda
    from libpysal.weights import KNN

    known = meuse[meuse.om.notna()]
    peer = esda.Moran_Local(known.om, KNN.from_array(known[XY].to_numpy(), k=6), permutations=0)
    with pytest.warns(sr.FitWarning, match="Dropped 2 of 155"):
        result = sr.local_moran(meuse.om, meuse[XY], weights=6)
    assert result.statistic.isna().equals(meuse.om.isna())
    np.testing.assert_allclose(result.statistic.dropna(), peer.Is)
    assert (result.quadrant.dropna() == "high-low").tolist() == (peer.q == 4).tolist()


def test_local_z_is_that_of_shuffling_the_other_values():
    rng = np.random.default_rng(0)
    values = rng.normal(size=12)
    result = sr.local_moran(values, np.arange(12), weights=2)
    lags = rng.permuted(np.tile(np.delete(values, 5), (100_000, 1)), axis=1)[:, :2].mean(axis=1)
    z = np.sign(values[5] - values.mean()) * (values[[4, 6]].mean() - lags.mean()) / lags.std()
    assert result.z[5] == pytest.approx(z, abs=0.015)


def test_shuffles_find_a_planted_patch_in_any_row_order():
    rng = np.random.default_rng(0)
    xy = np.indices((10, 10)).reshape(2, -1).T
    values, order = rng.normal(size=100) + 5 * (xy < 3).all(axis=1), rng.permutation(100)
    result = sr.local_moran(values, xy, permutations=199)
    assert (result.quadrant[11], result.p[11]) == ("high-high", pytest.approx(0.01))
    shuffled = sr.local_moran(values[order], xy[order], permutations=199)
    np.testing.assert_allclose(shuffled.p, result.p[order])


def test_a_row_with_no_neighbours_is_named():
    points = np.array([[0.0], [1], [2], [3], [20]])
    with pytest.raises(sr.InputError, match="labelled 4 have no neighbours"):
        sr.local_moran(points[:, 0], weights=band_graph(points, 1))
