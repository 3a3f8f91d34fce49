"""The exact solver: a dense Cholesky factor, and a cheap likelihood of blocks to start from."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, eigh, lapack

from spatreg._types import Array
from spatreg.cov.kernels import InnerProduct, SameGroup
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.distances import principal_axis
from spatreg.solvers.exact import JITTER, DenseCovariance, ExactLikelihood
from spatreg.solvers.factor import Factor, IndependentFactor, Solver
from spatreg.solvers.likelihood import Composite, Likelihood
from spatreg.solvers.linalg import check_memory, cholesky, matmul, solve_lower, symmetrize
from spatreg.solvers.trend import Trend

#: Above this many rows, the search for a start runs on blocks of `_BLOCK_ROWS` or fewer.
LARGE = 600
_BLOCK_ROWS = 128
#: Solutions keep about four digits at this reciprocal condition number.
_ILL = 1e-12


class DenseFactor(Factor):
    """W is the inverse of the Cholesky factor."""

    def __init__(self, structure: Structure, theta: Array, sites: Sites) -> None:
        super().__init__(structure, theta, sites)
        for self._jitter in (0.0, JITTER, 1e-8, 1e-6):
            sigma = DenseCovariance(structure, sites).lower(theta, self._jitter)[0]
            trace = sigma.trace()
            try:
                self._lower = cholesky(sigma)
            except np.linalg.LinAlgError:
                continue
            safe = self._jitter or structure.nugget(theta) > _ILL * trace
            if safe or lapack.dpocon(self._lower, trace, uplo="L")[0] > _ILL:
                break
        else:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        self.jittered, self._tame = self._jitter > 0, structure.nugget(theta) > 1e-6 * trace
        self.log_det = 2 * float(np.log(self._lower.diagonal()).sum())

    @cached_property
    def _slopes(self) -> list[Array]:
        return list(DenseCovariance(self.structure, self.sites).derivatives(self.theta))

    @cached_property
    def _inverse_lower(self) -> Array:
        return lapack.dtrtri(self._lower, lower=1)[0]

    @cached_property
    def _inverse(self) -> Array:
        return symmetrize(lapack.dpotri(self._lower, lower=1)[0])

    def whiten(self, v: Array) -> Array:
        """Solve with the factor."""
        return self._solved(v, transpose=False)

    def adjoint(self, z: Array) -> Array:
        """Solve with its transpose."""
        return self._solved(z, transpose=True)

    def _solved(self, v: Array, transpose: bool) -> Array:
        """Multiply many columns by the inverse, which is faster and, with a nugget, as safe."""
        if v.ndim < 2 or v.shape[1] < min(self.n, 500) or not self._tame:
            return solve_lower(self._lower, v, transpose)
        return blas.dtrmm(1.0, self._inverse_lower, v, lower=1, trans_a=transpose)

    def dsigma_dot(self, v: Array) -> Array:
        """Multiply by each derivative."""
        pushed = [matmul(slope, v) for slope in self._slopes] + [v]
        return np.array(pushed)[: self.structure.size]

    def forms(self, v: Array) -> Array:
        """Use one triangle of each derivative, which halves the work."""
        squares = v * v
        forms = [
            np.einsum("nk,nk->k", blas.dtrmm(2.0, slope, v, lower=1), v)
            - slope.diagonal() @ squares
            for slope in self._slopes
        ]
        return np.array([*forms, squares.sum(axis=0)])[: self.structure.size]

    def fisher(self) -> Array:
        """Whiten each derivative from both sides."""
        slopes = [*self._slopes, np.eye(self.n)][: self.structure.size]
        white = [np.tril(lapack.dsygst(slope, self._lower, lower=1)[0]) for slope in slopes]
        return np.array(
            [[np.vdot(a, b) - a.diagonal() @ b.diagonal() / 2 for a in white] for b in white]
        )

    def precision_diagonal(self) -> Array:
        """Read the inverse."""
        return self._inverse.diagonal()

    def precision(self, rows: Array) -> Array:
        """Read the inverse."""
        return self._inverse[np.ix_(rows, rows)]

    def decorrelate(self, v: Array) -> Array:
        """Apply the symmetric inverse root."""
        sigma = DenseCovariance(self.structure, self.sites).lower(self.theta, self._jitter)[0]
        values, vectors = eigh(sigma, lower=True, overwrite_a=True, check_finite=False)
        return vectors @ (vectors.T @ v / np.sqrt(np.maximum(values, 1e-16 * values[-1]))[:, None])


class Exact(Solver):
    """Dense linear algebra on all rows."""

    name = "exact"

    def check_size(self) -> None:
        """Refuse a fit that cannot be held in memory."""
        if self.structure.terms:
            check_memory(len(self.sites), 2 + self.structure.size / 2)

    def factor(self, theta: Array) -> Factor:
        """Return the Cholesky factor, or a scalar one if the errors are independent."""
        if not self.structure.terms:
            return IndependentFactor(self.structure, theta, self.sites)
        self.check_size()
        return DenseFactor(self.structure, theta, self.sites)

    def likelihood(self, trend: Trend, reml: bool, theta: Array) -> Likelihood:
        """Return the exact likelihood."""
        return ExactLikelihood(self.structure, self.sites, trend.basis, trend.residuals, reml)

    def composite_likelihood(self, trend: Trend) -> Likelihood | None:
        """Treat compact blocks of the residuals as independent, if blocks suit the terms."""
        kernels = [kernel for term in self.structure.terms for kernel in term.kernels]
        keys = list(dict.fromkeys(k.key for k in kernels if not isinstance(k, SameGroup)))
        if trend.n <= LARGE or not keys or any(isinstance(k, InnerProduct) for k in kernels):
            return None
        centred = [block - block.mean(axis=0) for block in self.sites.only(keys).blocks.values()]
        blocks = _halved(np.hstack([block / (block.std() or 1.0) for block in centred]))
        # One more block, spread over all the others, sees the long distances.
        blocks.append(np.concatenate(blocks)[:: trend.n // _BLOCK_ROWS + 1])
        parts = [(self.sites.take(b), np.zeros((len(b), 0)), trend.residuals[b]) for b in blocks]
        return Composite([ExactLikelihood(self.structure, *part, False) for part in parts])


def _halved(points: Array) -> list[Array]:
    """Cut points in two along their principal axis, until the blocks are small."""
    blocks = [np.arange(len(points))]
    while len(blocks[0]) > _BLOCK_ROWS:
        ordered = (rows[np.argsort(points[rows] @ principal_axis(points[rows]))] for rows in blocks)
        blocks = [half for rows in ordered for half in np.array_split(rows, 2)]
    return blocks
