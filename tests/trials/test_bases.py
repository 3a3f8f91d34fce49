import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from spatreg.data import surfaces
from spatreg.data.surfaces import Eigenvectors, ThinPlate, forward_selection
from spatreg.solvers.trend import Trend

SQUARE = np.stack(np.meshgrid(np.arange(9.0), np.arange(9.0)), axis=-1).reshape(-1, 2)


@pytest.mark.parametrize(("d", "kernel"), [(1, "cubic"), (2, "thin_plate_spline"), (3, "linear")])
def test_the_whole_basis_with_a_ridge_is_scipys_smoothing_spline(d, kernel):
    rng = np.random.default_rng(d)
    points, new, y = rng.random((20, d)), rng.random((9, d)), rng.normal(size=20)
    basis = ThinPlate(points, size=20)
    x, x_new = (np.c_[np.ones(len(p)), basis.free(p), basis.columns(p)] for p in (points, new))
    coef = np.linalg.solve(x.T @ x + np.diag(0.01 * (np.arange(20) > d)), x.T @ y)
    peer = RBFInterpolator(basis.free(points), y, smoothing=0.01, kernel=kernel, degree=1)
    assert_allclose(x_new @ coef, peer(basis.free(new)), atol=1e-7)


def test_eigenvectors_follow_their_definition():
    rng = np.random.default_rng(0)
    points, new = rng.random((40, 2)), rng.random((7, 2))
    h = minimum_spanning_tree(cdist(points, points)).max()
    k, centre = np.exp(-cdist(points, points) / h) - np.eye(40), np.eye(40) - 1 / 40
    values, vectors = np.linalg.eigh(centre @ k @ centre)
    vectors, values = vectors[:, values > 1e-8][:, ::-1], values[values > 1e-8][::-1]
    extended = (np.exp(-cdist(new, points) / h) - k.mean(axis=1)) @ vectors / (values + 1)

    basis = Eigenvectors(np.vstack([points, points[:5]]))
    signs = np.sign((basis.columns(points) * vectors).sum(axis=0))
    assert_allclose(basis.values, values)
    assert_allclose(basis.columns(points) * signs, vectors, atol=1e-10)
    assert_allclose(basis.columns(new) * signs, extended, atol=1e-10)


@pytest.mark.parametrize("make", [Eigenvectors, lambda points: ThinPlate(points, 12)])
def test_tied_eigenvectors_do_not_depend_on_units_origin_or_order(make):
    moved = 1e-3 * SQUARE + (500.0, 4000.0)
    other = make(np.random.default_rng(0).permutation(moved))
    assert_allclose(other.columns(moved), make(SQUARE).columns(SQUARE), atol=1e-6)


def test_truncation_keeps_the_symmetry_of_a_square():
    for size in range(4, 16):
        basis = ThinPlate(SQUARE, size)
        z, mirrored = basis.columns(SQUARE), basis.columns(SQUARE[:, ::-1])
        assert_allclose(z @ z.T, mirrored @ mirrored.T, atol=1e-10)


def test_a_transect_has_the_basis_of_a_line():
    along = np.random.default_rng(0).random((30, 1))
    slanted = along * (3.0, 4.0) + 10
    z, line = ThinPlate(slanted, 8).columns(slanted), ThinPlate(along, 8).columns(along)
    assert_allclose(z @ z.T, line @ line.T, atol=1e-10)


@pytest.mark.parametrize("make", [Eigenvectors, ThinPlate])
def test_many_sites_use_a_sample_of_knots_that_spans_a_smooth_surface(make, monkeypatch):
    monkeypatch.setattr(surfaces, "MOST_KNOTS", 150)
    points = np.random.default_rng(0).random((1500, 2))
    z = make(points).columns(points)
    assert_allclose(make(points[::-1]).columns(points), z, atol=1e-9)
    surface = np.sin(4 * points[:, 0]) * np.cos(3 * points[:, 1])
    assert Trend(np.c_[np.ones(1500), points, z], surface).variance < 0.05 * surface.var()


def test_forward_selection_equals_a_search_by_refits():
    rng = np.random.default_rng(0)
    x, candidates = np.c_[np.ones(40), rng.normal(size=40)], rng.normal(size=(40, 12))
    y = candidates[:, :3].sum(axis=1) + rng.normal(size=40)
    chosen, least = [], Trend(x, y).variance
    while True:
        trials = {j: Trend(np.c_[x, candidates[:, [*chosen, j]]], y).variance for j in range(12)}
        if trials[best := min(trials, key=trials.get)] >= least * (1 - 1e-12):
            break
        chosen, least = [*chosen, best], trials[best]
    assert forward_selection(Trend(x, y), candidates).tolist() == chosen
