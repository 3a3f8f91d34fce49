"""The solver for independent errors, whose covariance is the diagonal matrix N."""

import numpy as np

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.random import Design
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.distances import row_blocks
from spatreg.solvers.factor import Factor, Weighted
from spatreg.solvers.linalg import gram, matmul, scale_rows
from spatreg.solvers.solver import Solver


class DiagonalFactor(Factor):
    """W = N^(-1/2)."""

    def __init__(self, structure: Structure, theta: Vector, sites: Sites) -> None:
        super().__init__(structure, theta, sites)
        self._variances, self._gradient = structure.variances(theta, sites, noise=True)
        if not (self._variances > 0).all():
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        self._scale = 1 / np.sqrt(self._variances)
        self.log_det = float(np.log(self._variances).sum())

    def whiten(self, v: Matrix) -> Matrix:
        """Divide by the standard deviations."""
        return self._scale[:, None] * v

    def adjoint(self, z: Matrix) -> Matrix:
        """Whiten, since W is symmetric."""
        return self.whiten(z)

    def dsigma_dot(self, v: Matrix) -> Array:
        """Scale the rows by each derivative."""
        return self._gradient[..., None] * v

    def traces(self) -> Vector:
        """Sum the relative derivatives."""
        return self._gradient @ (1 / self._variances)

    def fisher(self) -> Matrix:
        """Sum the products of the relative derivatives."""
        relative = self._gradient / self._variances
        return relative @ relative.T / 2

    def precision_diagonal(self) -> Vector:
        """Return the reciprocals."""
        return 1 / self._variances

    def precision(self, rows: Indices) -> Matrix:
        """Return a diagonal matrix."""
        return np.diag(1 / self._variances[rows])

    def whiten_design(self, z: Design) -> Design:
        """Scale the rows."""
        return scale_rows(self._scale, z)

    def quadratic_forms(self, v: Matrix) -> Matrix:
        """Weight the squares."""
        return matmul(self._gradient, v * v)

    def weighted(self, design: Design) -> Weighted:
        """Work row by row."""
        return _Weighted(self, design)

    def design_gradient(self, z: Design) -> Array:
        """Weight the cross-products of the columns."""
        products = [gram(scale_rows(d / self._variances**2, z), z) for d in self._gradient]
        return np.reshape(products, (-1, z.shape[1], z.shape[1]))


class _Weighted(Weighted):
    """Needs only the diagonal of P."""

    factor: DiagonalFactor

    def contracted(self, h: Matrix, v: Vector) -> tuple[Vector, Matrix]:
        precision, gradient = self.factor.precision_diagonal(), self.factor._gradient
        leverage = np.empty(len(v))
        for rows in row_blocks(len(v), len(h), 1 << 19):
            own = self.design[rows]
            leverage[rows] = (own * matmul(own, h)).sum(axis=1)
        return gradient @ (precision - precision**2 * leverage), gradient * v


class Diagonal(Solver):
    """Serves a structure that has noise and no terms."""

    name = "exact"
    largest_block = 500

    def factor(self, theta: Vector) -> DiagonalFactor:
        """Take the roots of the variances."""
        return DiagonalFactor(self.structure, theta, self.sites)
