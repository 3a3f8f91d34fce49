"""Columns that span smooth surfaces, learnt on some points and evaluated at any others."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from spatreg._types import Indices, Matrix, Vector
from spatreg.distances import Space, distinct_sites, extent, row_blocks
from spatreg.errors import InputError, counted
from spatreg.solvers.linalg import matmul, squared_norms
from spatreg.solvers.trend import Trend

#: Of more distinct sites than this, a fixed random sample serves as the knots.
MOST_KNOTS = 2000
_TIE = 1e-7


class Basis(ABC):
    """A surface as a few free columns, which no penalty shrinks, and many that one does."""

    @abstractmethod
    def columns(self, points: Matrix) -> Matrix:
        """Return the penalised columns."""

    def free(self, points: Matrix) -> Matrix:
        """Return the unpenalised columns, without a constant."""
        return np.zeros((len(points), 0))


class ThinPlate(Basis):
    """The thin-plate regression spline of Wood (2003), in one to three dimensions.

    The free columns span a plane. The others are the leading eigenvectors of the spline's kernel
    among the knots, scaled so that the bending energy is the sum of their squared coefficients.
    The plane is projected out of the kernel first, which makes the basis free of units.

    At a distance r the kernel is r³, r²·ln r or −r, in one, two or three dimensions. With its
    eigenpairs (λⱼ, vⱼ) and its values k(s) from a point to the knots, column j is k(s)′vⱼ / √λⱼ.

    Parameters
    ----------
    points : ndarray of shape (n, d)
    size : int
        The number of functions, with the constant and the plane. It is at most the number of
        sites, and grows rather than part eigenvectors that are tied, as on a square grid.
    space : Space, optional
        That of the points. A region of a sphere is laid flat.
    """

    def __init__(self, points: Matrix, size: int = 30, space: Space | None = None) -> None:
        sites = knots_of(points, "A thin-plate surface")
        self._origin = sites.mean(axis=0)
        self._extent = extent(sites)
        self._axes = spanned_axes(sites, space) / self._extent
        self._knots = self.free(sites)
        plane = np.linalg.qr(self._plane(self._knots))[0]
        kernel = self._kernel(self._knots)
        values, vectors = self._truncated(kernel, plane, min(size, len(sites)))
        self._weights = vectors / np.sqrt(values)
        self._tilt = np.linalg.lstsq(self._plane(self._knots), matmul(kernel, self._weights))[0]

    def _truncated(self, kernel: Matrix, plane: Matrix, size: int) -> tuple[Vector, Matrix]:
        """Return the eigenpairs of the kernel within the space that is kept, beside the plane."""
        bent = kernel - plane @ (plane.T @ kernel)
        bent -= (bent @ plane) @ plane.T
        return _leading(bent, self._knots, size - plane.shape[1], 1e-13 * np.linalg.norm(kernel))

    def free(self, points: Matrix) -> Matrix:
        """Return centred coordinates, along the directions in which the sites vary."""
        return (points - self._origin) @ self._axes

    def columns(self, points: Matrix) -> Matrix:
        """Return the penalised columns, smoothest first."""
        flat = self.free(points)
        result = -self._plane(flat) @ self._tilt
        for rows in row_blocks(len(flat), len(self._knots)):
            result[rows] += matmul(self._kernel(flat[rows]), self._weights)
        return result

    @staticmethod
    def _plane(flat: Matrix) -> Matrix:
        return np.column_stack([np.ones(len(flat)), flat])

    def _kernel(self, flat: Matrix) -> Matrix:
        r = cdist(flat, self._knots)
        if flat.shape[1] == 2:
            return xlogy(r * r, r)
        return r**3 if flat.shape[1] == 1 else -r


class WoodThinPlate(ThinPlate):
    """The same spline, cut down to `size` functions in the order of steps of Wood (2003) and mgcv.

    It keeps the `size` eigenvectors U of the whole kernel E whose eigenvalues are largest in
    magnitude, and then the combinations of them that are orthogonal to the plane. In two
    dimensions a change of units adds a multiple of r² to E. That leaves the full spline as it is
    but sways U a little, so U is found in the units of the points, as mgcv finds it.
    """

    def _truncated(self, kernel: Matrix, plane: Matrix, size: int) -> tuple[Vector, Matrix]:
        whole = kernel
        if self._knots.shape[1] == 2:
            whole = kernel + np.log(self._extent) * cdist(self._knots, self._knots, "sqeuclidean")
        kept = _largest(whole, size)
        space = kept @ np.linalg.svd(plane.T @ kept)[2][plane.shape[1] :].T
        values, vectors = eigh(space.T @ matmul(kernel, space))
        bends = np.flatnonzero(values > 1e-13 * np.linalg.norm(kernel))[::-1]
        return values[bends], _settled(values[bends], space @ vectors[:, bends], self._knots)


class Eigenvectors(Basis):
    """The Moran eigenvectors of Murakami and Griffith (2015): maps with positive autocorrelation.

    They are the eigenvectors of MCM, where Cᵢⱼ = exp(−dᵢⱼ / range) off the diagonal and 0 on it,
    and M = I − 11′ / n. Nyström's formula extends them from the knots to other points.

    Attributes
    ----------
    values : ndarray
        The positive eigenvalues of the doubly centred proximity matrix, largest first.
    range : float
        The longest edge of the sites' minimum spanning tree.
    """

    def __init__(self, points: Matrix) -> None:
        self._knots = knots_of(points, "An eigenvector filter")
        distances = cdist(self._knots, self._knots)
        # SciPy takes a tiny entry for a missing edge, and a shift leaves the tree as it is.
        tree = minimum_spanning_tree(1 + distances / distances.max())
        self.range = float(distances[tree.nonzero()].max())
        proximity = np.exp(-distances / self.range) - np.eye(len(distances))
        means = proximity.mean(axis=0)
        centred = proximity - means - means[:, None] + means.mean()
        self.values, vectors = _leading(centred, self._knots, len(centred), 1e-8)
        self._weights = vectors / (self.values + 1)
        self._offset = means @ self._weights

    def columns(self, points: Matrix) -> Matrix:
        """Return the eigenvectors, which are orthonormal and centred on the knots."""
        result = np.empty((len(points), len(self.values)))
        for rows in row_blocks(len(points), len(self._knots)):
            proximity = np.exp(-cdist(points[rows], self._knots) / self.range)
            result[rows] = matmul(proximity, self._weights) - self._offset
        return result


class Unpenalized(Basis):
    """Some columns of another basis, set free."""

    def __init__(self, basis: Basis, chosen: Indices) -> None:
        self._basis, self._chosen = basis, chosen

    def free(self, points: Matrix) -> Matrix:
        """Return the chosen columns."""
        return self._basis.columns(points)[:, self._chosen]

    def columns(self, points: Matrix) -> Matrix:
        """Return none."""
        return np.zeros((len(points), 0))


def forward_selection(trend: Trend, candidates: Matrix) -> Indices:
    """Return the columns that join a trend, the best at each step, while adjusted R² rises.

    With r the residuals and c what the trend leaves of a column of `candidates`, of shape (n, q),
    that is while the gain (r′c)² / c′c exceeds the residual variance.
    """
    candidates = candidates - candidates.mean(axis=0)
    rest = candidates - trend.basis @ (trend.basis.T @ candidates)
    least, residuals = 1e-10 * squared_norms(candidates.T), trend.residuals
    negligible = 1e-24 * float(trend.y @ trend.y)
    chosen: list[int] = []
    while len(chosen) < min(len(least), trend.dof - 2):
        sizes = squared_norms(rest.T)
        gains = (residuals @ rest) ** 2 / np.where(sizes > least, sizes, np.inf)
        best = int(gains.argmax())
        if gains[best] <= max(residuals @ residuals / (trend.dof - len(chosen)), negligible):
            break
        unit = rest[:, best] / np.sqrt(sizes[best])
        residuals = residuals - unit * (unit @ residuals)
        rest -= np.outer(unit, unit @ rest)
        chosen.append(best)
    return np.array(chosen, dtype=np.intp)


def knots_of(points: Matrix, user: str) -> Matrix:
    """Return the distinct sites, or a sample of them that the order of the rows does not sway."""
    sites = distinct_sites(points)[0]
    if len(sites) == 1:
        raise InputError(
            f"{user} needs several places, and has {counted(len(points), 'sample')} at one place. "
            "Check the coordinates, or use OLS."
        )
    if len(sites) > MOST_KNOTS:
        return sites[np.random.default_rng(0).choice(len(sites), MOST_KNOTS, replace=False)]
    return sites


def spanned_axes(sites: Matrix, space: Space | None) -> Matrix:
    """Return orthonormal directions in which the sites vary: their own axes, if they fill them."""
    axes = np.eye(sites.shape[1])
    if space is not None and space.geographic:
        near = (sites[:, 2] > 0.7 * np.linalg.norm(sites, axis=1)).all()
        axes = axes[:, :2] if near else axes
    _, spread, turn = np.linalg.svd((sites - sites.mean(axis=0)) @ axes, full_matrices=False)
    kept = spread > 1e-7 * spread[0]
    return axes if kept.sum() == axes.shape[1] else axes @ turn[kept].T


def _leading(matrix: Matrix, sites: Matrix, count: int, floor: float) -> tuple[Vector, Matrix]:
    """Return the `count` largest eigenvalues above `floor`, any tied with them, and the vectors."""
    n = len(matrix)
    if count < 1:
        return np.zeros(0), np.zeros((n, 0))
    if 5 * count < n:
        values, vectors = eigh(matrix, subset_by_index=(max(n - count - 5, 0), n - 1))
    else:
        values, vectors = eigh(matrix, driver="evd")
    least = max(floor, values[-count] * (1 - _TIE))
    kept = np.flatnonzero(values > least)[::-1]
    return values[kept], _settled(values[kept], vectors[:, kept], sites)


def _largest(matrix: Matrix, count: int) -> Matrix:
    """Return the eigenvectors of the `count` eigenvalues of largest magnitude, and of any tied."""
    if 10 * (count + 5) < len(matrix):
        start = np.random.default_rng(0).standard_normal(len(matrix))
        values, vectors = eigsh(matrix, count + 5, which="LM", v0=start)
    else:
        values, vectors = eigh(matrix, driver="evd")
    sizes = np.abs(values)
    return vectors[:, sizes >= np.sort(sizes)[-count] * (1 - _TIE)]


def _settled(values: Vector, vectors: Matrix, sites: Matrix) -> Matrix:
    """Fix what rounding would decide: each vector's sign, and the rotation of tied vectors."""
    along = (sites - sites.mean(axis=0)) / extent(sites)
    probe = np.exp(along @ np.array([3.0, 1.1, 0.4])[: sites.shape[1]])
    starts = np.flatnonzero(values[1:] < values[:-1] * (1 - _TIE)) + 1
    for tied in np.split(np.arange(len(values)), starts):
        if len(tied) > 1:
            part = vectors[:, tied]
            vectors[:, tied] = part @ np.linalg.eigh(part.T @ (probe[:, None] * part))[1]
    return vectors * np.where(probe @ vectors**3 < 0, -1.0, 1.0)
