"""Dense linear algebra on SciPy's BLAS, and the resources that it may use."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from threadpoolctl import LibController, ThreadpoolController

from spatreg._memory import memory_limit
from spatreg._types import Array, Matrix, Vector
from spatreg.errors import InputError

#: While parameters are estimated, the diagonal grows by this share, so that every trial factors.
JITTER = 1e-10
# Below this order, waking a second thread costs more than it saves.
_THREADED_ORDER = 400
_LIMITING = threading.RLock()
_T = TypeVar("_T")
_Task = TypeVar("_Task")


class Lazy:
    """Base of objects whose cached properties are rebuilt on demand rather than pickled."""

    def __getstate__(self) -> dict[str, object]:
        kind = type(self)
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(kind, name, None), cached_property)
        }


@cache
def _pools() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def blas_threads(order: int) -> Iterator[None]:
    """Give the cores to one BLAS, or run on one core for small matrices.

    NumPy's and SciPy's wheels each ship an OpenBLAS whose idle threads spin, so alternating
    between them halves the speed of both. Large products go through SciPy's; see `matmul`.
    """
    if not _LIMITING.acquire(blocking=False):
        yield
        return
    pools = [p for p in _pools() if order < _THREADED_ORDER or "numpy" in p.filepath]
    before = [pool.get_num_threads() for pool in pools]
    try:
        for pool in pools:
            pool.set_num_threads(1)
        yield
    finally:
        for pool, threads in zip(pools, before, strict=True):
            pool.set_num_threads(threads)
        _LIMITING.release()


def threaded(work: Callable[[_Task], _T], tasks: Iterable[_Task]) -> list[_T]:
    """Map over tasks on as many threads as BLAS may use, so that one limit governs both."""
    tasks = list(tasks)
    threads = max((pool.get_num_threads() for pool in _pools()), default=os.cpu_count() or 1)
    if min(threads, len(tasks)) < 2:
        return [work(task) for task in tasks]
    with blas_threads(0), ThreadPoolExecutor(threads) as executor:
        return list(executor.map(work, tasks))


def matmul(a: Array | sparse.sparray, b: Array | sparse.sparray) -> Array:
    """Return ``a @ b``, on SciPy's BLAS if it is large and dense."""
    if not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray)):
        return a @ b
    if a.ndim != 2 or b.ndim != 2 or a.size * b.shape[1] < 1 << 22:
        return a @ b
    flip_a, flip_b = not a.flags.f_contiguous, not b.flags.f_contiguous
    left, right = a.T if flip_a else a, b.T if flip_b else b
    return blas.dgemm(1.0, left, right, trans_a=flip_a, trans_b=flip_b)


def cholesky(matrix: Array) -> Array:
    """Overwrite the lower triangle of a Fortran-ordered matrix with its Cholesky factor."""
    factor, info = lapack.dpotrf(matrix, lower=1, clean=1, overwrite_a=1)
    if info:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return factor


def solve_lower(lower: Array, b: Array, transpose: bool = False) -> Array:
    """Return L⁻¹b, or L⁻ᵀb, for a vector or matrix b."""
    if b.size == 0:
        return np.zeros(b.shape)
    if b.ndim == 1:
        return blas.dtrsv(lower, b, lower=1, trans=transpose)
    return blas.dtrsm(1.0, lower, b, lower=1, trans_a=transpose)


def symmetrize(lower: Array) -> Array:
    """Copy the lower triangle of a matrix to its upper one, in place."""
    for start in range(0, len(lower), 128):
        stop = start + 128
        corner = lower[start:stop, start:stop]
        corner[...] = np.tril(corner) + np.tril(corner, -1).T
        lower[start:stop, stop:] = lower[stop:, start:stop].T
    return lower


def squared_norms(rows: Array) -> Array:
    """Return the sum of squares along the last axis."""
    return np.einsum("...i,...i->...", rows, rows)


def as_dense(matrix: Matrix | sparse.sparray) -> Matrix:
    """Return a dense array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def gram(a: Matrix | sparse.csr_array, b: Matrix | sparse.csr_array) -> Matrix:
    """Return a′b as a dense array."""
    return as_dense(matmul(a.T, b))


def scale_rows(scale: Vector, matrix: Matrix | sparse.csr_array) -> Matrix | sparse.csr_array:
    """Return diag(scale)·matrix."""
    if isinstance(matrix, np.ndarray):
        return scale[:, None] * matrix
    data = matrix.data * scale.repeat(np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def orthonormalize(columns: Matrix) -> tuple[Matrix, Matrix]:
    """Return U and G, where columns = UG′, U has orthonormal columns and G is lower triangular."""
    if columns.size == 0:
        return columns, np.zeros((0, 0))
    root = cholesky(blas.dsyrk(1.0, columns, trans=1, lower=1))
    return blas.dtrsm(1.0, root, columns, side=1, lower=1, trans_a=1), root


def check_memory(order: int, arrays: float, what: str = "rows") -> None:
    """Refuse work on `arrays` square matrices of this order that cannot fit in memory."""
    needed = 8.0 * arrays * order**2
    if needed > 1e7 and needed > memory_limit():
        cure = "Use solver='vecchia'" if what == "rows" else "Leave a random term out"
        raise InputError(
            f"The exact solver needs {needed / 1e9:,.1f} GB for {order:,} {what}, and this machine "
            f"has {memory_limit() / 1e9:,.1f} GB. {cure}, or fit a subsample.",
            arguments=["solver="],
        )
