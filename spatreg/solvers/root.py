"""The symmetric inverse root of a dense matrix, without its eigenvectors."""

import math

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal, lapack
from scipy.special import ellipj, ellipk

from spatreg._types import Matrix
from spatreg.solvers.linalg import matmul

#: Beyond this condition number the elliptic functions lose digits.
_MOST_CONDITION = 1e8
_FEW_ROWS = 300


class InverseRoot:
    """A^(-1/2) = Q·T^(-1/2)·Q′, for the tridiagonal form T of a positive definite A.

    The root of T is a short sum Σ wⱼ(T + sⱼI)⁻¹ of tridiagonal solves, which is exact to rounding.

    Parameters
    ----------
    lower : ndarray of shape (n, n)
        A in its lower triangle, in Fortran order. It is overwritten.

    References
    ----------
    Hale, Higham and Trefethen (2008), SIAM Journal on Numerical Analysis 46, 2505-2523, method 3.

    Examples
    --------
    >>> root = InverseRoot(np.array([[5.0, 4.0], [4.0, 5.0]], order="F"))
    >>> (3 * root.dot(np.eye(2))).round(12)
    array([[ 2., -1.],
           [-1.,  2.]])
    """

    def __init__(self, lower: Matrix) -> None:
        n = len(lower)
        packed, self._diagonal, self._beside, self._tau, _ = lapack.dsytrd(
            lower, lower=1, lwork=64 * n, overwrite_a=1
        )
        self._reflectors = np.asfortranarray(packed[1:, :-1])
        self._least, self._most = (
            eigvalsh_tridiagonal(self._diagonal, self._beside, "i", (i, i))[0] for i in (0, n - 1)
        )

    def dot(self, v: Matrix) -> Matrix:
        """Return A^(-1/2)·v."""
        v = self._turned(v, "T")
        if len(v) > _FEW_ROWS and self._most < _MOST_CONDITION * self._least:
            return self._turned(self._by_solves(v), "N")
        values, vectors = eigh_tridiagonal(self._diagonal, self._beside)
        roots = np.sqrt(np.maximum(values, 1e-16 * values[-1]))[:, None]
        return self._turned(matmul(vectors, matmul(vectors.T, v) / roots), "N")

    def _turned(self, v: Matrix, transpose: str) -> Matrix:
        if len(v) == 1:
            return v
        work = 64 * v.shape[1] + 65 * 64
        rest = lapack.dormqr("L", transpose, self._reflectors, self._tau, v[1:], work)[0]
        return np.vstack([v[:1], rest])

    def _by_solves(self, v: Matrix) -> Matrix:
        least, condition = self._least / 1.01, 1.02 * self._most / self._least
        count, modulus = math.ceil(1.6 * (math.log(condition) + 3)), 1 - 1 / condition
        step = ellipk(modulus) / count
        sn, cn, dn, _ = ellipj((np.arange(count) + 0.5) * step, modulus)
        total, v = np.zeros(v.shape, order="F"), np.asfortranarray(v)
        for shift, weight in zip(least * (sn / cn) ** 2, dn / cn**2, strict=True):
            total += weight * lapack.dptsv(self._diagonal + shift, self._beside, v)[2]
        return 2 * step * math.sqrt(least) / math.pi * total
