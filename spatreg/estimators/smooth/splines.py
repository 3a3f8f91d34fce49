"""pyGAM's penalised B-splines, in the form of a mixed model."""

import numpy as np

from spatreg._types import Matrix
from spatreg.data.surfaces import Basis, knots_of, spanned_axes
from spatreg.distances import Space, row_blocks
from spatreg.errors import require

#: The number of B-splines along each axis, in one, two and three dimensions.
_PER_AXIS = {1: 20, 2: 8, 3: 5}


class PSplines(Basis):
    """A cubic P-spline of one column, or the tensor product of those of several.

    The free columns are those without second differences: lines, and their products. The penalty
    on the others is the sum of their squared coefficients. Beyond the data they continue straight.

    With the B-splines B and the penalty matrix UΛU′ of Eilers and Marx (1996), the penalised
    columns are BUΛ^(-1/2), for the eigenvalues that are not zero.
    """

    def __init__(self, points: Matrix, space: Space | None = None) -> None:
        pygam = require("pygam", "gam")
        sites = knots_of(points, "A spline surface")
        self._axes = spanned_axes(sites, space)
        along = points @ self._axes
        self._low, self._width = along.min(axis=0), np.ptp(along, axis=0)
        count = self._axes.shape[1]
        make = pygam.s if count == 1 else pygam.te
        self._term = make(*range(count), n_splines=_PER_AXIS[count], lam=1.0)
        self._term.compile(np.repeat([[0.0], [1.0]], count, axis=1))
        values, vectors = np.linalg.eigh(self._term.build_penalties().toarray())
        self._weights = vectors[:, 2**count :] / np.sqrt(values[2**count :])
        self._tilt = np.linalg.lstsq(self._products(sites), self._splines(sites))[0]

    def free(self, points: Matrix) -> Matrix:
        """Return the lines and their products."""
        return self._products(points)[:, 1:]

    def columns(self, points: Matrix) -> Matrix:
        """Return the penalised columns, less what the free ones explain of them at the sites."""
        return self._splines(points) - self._products(points) @ self._tilt

    def _unit(self, points: Matrix) -> Matrix:
        return (points @ self._axes - self._low) / self._width

    def _products(self, points: Matrix) -> Matrix:
        products = np.ones((len(points), 1))
        for line in self._unit(points).T - 0.5:
            products = np.hstack([products, products * line[:, None]])
        return products

    def _splines(self, points: Matrix) -> Matrix:
        unit, result = self._unit(points), np.empty((len(points), self._weights.shape[1]))
        for rows in row_blocks(len(unit), len(self._weights)):
            result[rows] = self._term.build_columns(unit[rows]) @ self._weights
        return result
