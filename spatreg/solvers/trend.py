"""The fixed part of a linear model, reduced to an orthonormal basis."""

import numpy as np
from scipy.linalg import lapack, qr
from scipy.sparse import csr_array

from spatreg._types import Indices, Mask, Matrix, Vector
from spatreg.solvers.linalg import matmul, solve_lower

#: With fewer columns or cells than these, nothing is gained by keeping a factor's sparse.
_FEW_COLUMNS, _FEW_CELLS = 6, 20_000
#: Beyond this many rows × columns², a design of factors avoids the QR factorisation.
_COSTLY_QR = 1e8


class Trend:
    """Ordinary least squares of `y` on the columns of `x` that are not aliased.

    Solvers work on the basis and the residuals, whatever the units and origin of the data.

    Attributes
    ----------
    kept : ndarray
        Positions of the columns that do not repeat earlier ones.
    basis : ndarray of shape (n, p)
        Orthonormal columns that span them.
    to_basis : ndarray of shape (columns of x, p)
        ``x @ to_basis`` is the basis. Rows of aliased columns are zero.
    projection : ndarray of shape (p,)
        The coefficients of the basis.
    coef : ndarray
        Least-squares coefficients, zero for aliased columns.
    far_origin : bool
        Whether rounding may be what aliased a column, as with the cube of a northing.
    """

    def __init__(self, x: Matrix, y: Vector) -> None:
        self.n, width = x.shape
        norms, marks = np.sqrt(np.einsum("ij,ij->j", x, x)), _marks(x)
        found = _by_cholesky(x, norms, marks) if self.n * width**2 > _COSTLY_QR else None
        self.kept, self.basis, upper = found or _by_reflections(x, norms)
        self.p = len(self.kept)
        self.to_basis = np.zeros((width, self.p))
        self.to_basis[self.kept] = solve_lower(upper.T, np.eye(self.p)).T
        self.log_det = 2 * float(np.log(np.abs(upper.diagonal())).sum())
        projection = y @ self.basis
        if found:  # That basis is a few digits short of orthonormal.
            projection += (y - self.basis @ projection) @ self.basis
        self.y, self.projection, self.coef = y, projection, self.to_basis @ projection
        self.residuals = y - self.basis @ projection
        self.aliased = np.delete(np.arange(width), self.kept)
        self._aliases = self.to_basis @ (self.basis.T @ x[:, self.aliased])
        self._typical = norms / np.sqrt(self.n)
        own = self.kept[marks[self.kept]] if marks.any() else self.kept[:0]
        self._marks = _sparse(x)[:, own] if len(own) else None
        self.far_origin = len(self.aliased) > 0 and _far_origin(x, self.aliased)

    @property
    def dof(self) -> int:
        """The residual degrees of freedom."""
        return self.n - self.p

    @property
    def variance(self) -> float:
        """The unbiased residual variance."""
        return float(self.residuals @ self.residuals) / self.dof

    @property
    def exact(self) -> bool:
        """Whether the residuals are no more than rounding error."""
        return bool(np.abs(self.residuals).max() <= 1e-13 * np.abs(self.y).max())

    def sparse_basis(self) -> tuple[list[Matrix | csr_array], float]:
        """Return columns X that span the basis, with those of factors sparse, and ln|X′X|."""
        if self._marks is None:
            return [self.basis], 0.0
        own, upper = qr(self._marks.T.dot(self.basis).T, check_finite=False)
        rest = matmul(self.basis, own[:, self._marks.shape[1] :])
        return [self._marks, rest], 2 * float(np.log(np.abs(upper.diagonal())).sum())

    def estimable(
        self, x: Matrix, first: Indices | None = None, second: Indices | None = None
    ) -> Mask:
        """Tell which rows, or differences of rows, keep the relations that aliased the data's."""
        gap = x @ self._aliases - x[:, self.aliased]
        size = (np.abs(x) + self._typical) @ np.abs(self._aliases) + self._typical[self.aliased]
        if first is not None:
            gap, size = gap[first] - gap[second], size[first] + size[second]
        return (np.abs(gap) <= 1e-6 * size).all(axis=1)


def _marks(x: Matrix) -> Mask:
    """Tell which columns of a large design are those of factors, with mostly 0 and else ±1."""
    if x.shape[1] < _FEW_COLUMNS or x.size < _FEW_CELLS:
        return np.zeros(x.shape[1], dtype=bool)
    counts = (x != 0).sum(axis=0)
    return (counts <= len(x) / 3) & (((x == 1) | (x == -1)).sum(axis=0) == counts)


def _sparse(x: Matrix) -> csr_array:
    if x.flags.f_contiguous and not x.flags.c_contiguous:
        return csr_array(_sparse(x.T).T)
    cells = np.unravel_index(np.flatnonzero(x != 0), x.shape)
    return csr_array((x[cells], cells), x.shape)


def _by_reflections(x: Matrix, norms: Vector) -> tuple[Indices, Matrix, Matrix]:
    """Return the columns that are kept, and their QR factors."""
    basis, upper = _qr(x)
    if x.shape[1] <= len(x) and (np.abs(upper.diagonal()) > 1e-7 * norms).all():
        return np.arange(x.shape[1]), basis, upper
    kept = _independent_columns(x, norms)
    return kept, *_qr(x[:, kept])


def _by_cholesky(x: Matrix, norms: Vector, marks: Mask) -> tuple[Indices, Matrix, Matrix] | None:
    """Return the same from X′X, which a design of factors makes cheap; None if digits are lost.

    Columns of factors are either aliased or far from it.
    """
    if marks.mean() < 0.9:
        return None
    sparse = _sparse(x)
    gram, lower = (sparse.T @ sparse).toarray(), np.zeros((len(norms),) * 2)
    for j, norm in enumerate(norms):
        rest = gram[j, j:] - lower[j:, :j] @ lower[j, :j]
        if rest[0] > 1e-5 * norm**2:
            lower[j:, j] = rest / np.sqrt(rest[0])
        elif not marks[j] or rest[0] > 1e-10 * norm**2:
            return None
    kept = np.flatnonzero(lower.diagonal())
    lower = lower[np.ix_(kept, kept)]
    return kept, sparse[:, kept] @ solve_lower(lower, np.eye(len(kept))).T, lower.T


def _far_origin(x: Matrix, aliased: Indices) -> bool:
    """Tell whether some column is tiny in spread beside its mean, and an aliased one is large."""
    varies, size = np.ptp(x, axis=0) > 0, np.abs(x).max(axis=0)
    far = varies & (x.std(axis=0) < 1e-2 * size)
    return bool(far.any() and (varies & (far | (size >= size[far].min())))[aliased].any())


def _qr(x: Matrix) -> tuple[Matrix, Matrix]:
    """Return the thin QR factors, straight from LAPACK: small fits notice the wrappers."""
    rank = min(x.shape)
    if rank == 0:
        return np.zeros((len(x), 0)), np.zeros((0, 0))
    work = 64 * x.shape[1]
    packed, tau, _, _ = lapack.dgeqrf(x, lwork=work)
    return lapack.dorgqr(packed[:, :rank], tau, lwork=work)[0], np.triu(packed[:rank])


def _independent_columns(x: Matrix, norms: Vector) -> Indices:
    """Keep, from left to right, each column that the earlier ones do not explain.

    What is left of a column is judged against its spread rather than its size, so that a
    coordinate in the millions is not mistaken for the intercept.
    """
    least = np.maximum(1e-7 * np.sqrt(len(x)) * x.std(axis=0), 1e-12 * norms)
    basis = np.empty((len(x), min(x.shape)), order="F")
    kept: list[int] = []
    for column in range(x.shape[1]):
        rest, done = x[:, [column]], basis[:, : len(kept)]
        for _ in range(2):
            rest = rest - matmul(done, matmul(done.T, rest))
        if (size := np.linalg.norm(rest)) > least[column] and len(kept) < len(x):
            basis[:, len(kept)] = rest[:, 0] / size
            kept.append(column)
    return np.array(kept, dtype=np.intp)
