"""Dense linear algebra on SciPy's BLAS, and the resources that it may use."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

from spatreg._memory import memory_limit
from spatreg._types import Array
from spatreg.errors import InputError

# Below this order, waking a second thread costs more than it saves.
_THREADED_ORDER = 400
_LIMITING = threading.RLock()
_T = TypeVar("_T")


@cache
def _pools() -> list[Any]:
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


def threaded(work: Callable[[Any], _T], tasks: Iterable[Any]) -> list[_T]:
    """Map over tasks on as many threads as BLAS may use, so that one limit governs both."""
    tasks = list(tasks)
    threads = max((pool.get_num_threads() for pool in _pools()), default=os.cpu_count() or 1)
    if min(threads, len(tasks)) < 2:
        return [work(task) for task in tasks]
    with blas_threads(0), ThreadPoolExecutor(threads) as executor:
        return list(executor.map(work, tasks))


def matmul(a: Array, b: Array) -> Array:
    """Return ``a @ b``, on SciPy's BLAS if it is large."""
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


@cache
def check_memory(order: int, arrays: float) -> None:
    """Refuse work on `arrays` square matrices of this order that cannot fit in memory."""
    needed = 8.0 * arrays * order**2
    if needed > memory_limit():
        raise InputError(
            f"The exact solver needs {needed / 1e9:,.1f} GB for {order:,} rows, and this machine "
            f"has {memory_limit() / 1e9:,.1f} GB. Use solver='vecchia', which serves all but "
            "random and ridge, or fit a subsample."
        )
