"""The traces and the expected information of a dense covariance."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from spatreg._types import Matrix, Vector
from spatreg.cov.structure import Gradient

_PANEL = 128
Triangle = NDArray[np.floating]


def lower_projection(lower: Matrix, sigma_inv_x: Matrix, single: bool) -> tuple[Triangle, float]:
    """Return the lower triangle of P = (LL′)⁻¹ − SS′, and the unit in which it is given.

    The Cholesky factor L may be overwritten. S is Σ⁻¹X in standard coordinates.
    """
    unit = float(lower.diagonal().max()) if single else 1.0
    factor = _scaled(lower, unit, np.float32) if single else lower
    p = get_lapack_funcs("potri", (factor,))(factor, lower=1, overwrite_c=1)[0]
    if sigma_inv_x.size:
        syrk = get_blas_funcs("syrk", (p,))
        p = syrk(-1.0, unit * sigma_inv_x, beta=1.0, c=p, lower=1, overwrite_c=1)
    return p, 1 / unit**2


def whitened_gram(lower: Matrix, terms: Gradient, noise: Gradient, single: bool) -> Matrix:
    """Return the inner products tr(AB) among the matrices L⁻¹ΣₐL⁻ᵀ and, last, the identity.

    Parameters
    ----------
    lower : ndarray of shape (n, n)
        The Cholesky factor L.
    terms, noise : dict
        The derivatives Σₐ, in this order: as lower triangles, and as diagonals with no negative
        entry.
    single : bool
        Whether to work in single precision, which is twice as fast and keeps about five digits.
    """
    kind, unit = np.float32 if single else np.float64, float(lower.diagonal().max())
    factor = _scaled(lower, unit, kind)
    sygst, trtri, lauum = get_lapack_funcs(("sygst", "trtri", "lauum"), (factor,))
    white, scales = [], []
    for derivative in terms.values():
        size = float(max(derivative.max(), -derivative.min())) or 1.0
        white.append(sygst(_scaled(derivative, size, kind), factor, lower=1, overwrite_a=1)[0])
        scales.append(size / unit**2)
    inverse = trtri(factor, lower=1, overwrite_c=1)[0] if noise else factor
    for diagonal in noise.values():
        # LAPACK forms UU′ for an upper triangle only, so the order of the rows is reversed.
        roots = np.sqrt(diagonal / diagonal.max()).astype(kind)
        upper = np.multiply(inverse[::-1, ::-1], roots[::-1], order="F")
        white.append(lauum(upper, lower=0, overwrite_c=1)[0][::-1, ::-1])
        scales.append(diagonal.max() / unit**2)
    gram = np.full((len(white) + 1,) * 2, float(len(lower)))
    for i, a in enumerate(white):
        gram[i, -1] = gram[-1, i] = a.diagonal().sum(dtype=float)
        for j, b in enumerate(white[: i + 1]):
            gram[i, j] = gram[j, i] = 2 * sum(_column_sums(a, b)) - _dot(a.diagonal(), b.diagonal())
    return gram * np.outer([*scales, 1.0], [*scales, 1.0])


def _scaled(lower: Matrix, unit: float, kind: type[np.floating]) -> Triangle:
    """Return a lower triangle over `unit`. A trace is added, since subnormal numbers are slow."""
    result, trace = np.zeros(lower.shape, kind, order="F"), np.finfo(kind).eps ** 1.6
    for start in range(0, len(lower), _PANEL):
        own = slice(start, start + _PANEL)
        np.multiply(lower[start:, own], 1 / unit, out=result[start:, own], casting="same_kind")
        result[start:, own] += trace
        result[own, own] = np.tril(result[own, own])
    return result


def _column_sums(a: Triangle, b: Triangle) -> Iterator[float]:
    for start in range(0, len(a), _PANEL):
        own = (slice(start, None), slice(start, start + _PANEL))
        yield np.einsum("ij,ij->j", a[own], b[own]).sum(dtype=float)


def _dot(a: Triangle, b: Triangle) -> float:
    return float(a.astype(float) @ b.astype(float))


def with_derived(gram: Matrix, places: list[int], derived: int, theta: Vector) -> Matrix:
    """Complete the inner products for a variance whose matrix was left out.

    Where no variance is fixed, Σ = Σₐ θₐΣₐ over the variances, so their whitened derivatives sum to
    the identity. `theta` is zero but for the variances, and the identity stays last.
    """
    mix = np.zeros((len(theta) + 1, len(gram)))
    mix[[*places, -1], np.arange(len(gram))] = 1.0
    mix[derived] = np.r_[-theta[places], 1.0] / theta[derived]
    return mix @ gram @ mix.T
