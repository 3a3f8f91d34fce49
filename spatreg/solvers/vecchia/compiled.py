"""The inner loops, compiled once and cached on disk.

A batch of small symmetric matrices is stored with shape (pairs, batch): pair (i, j ≤ i) stands at
i(i + 1)/2 + j, and the innermost loops run along the batch, where they use vector instructions.
The last row of each matrix is the one to be predicted, and the others are its neighbours.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from spatreg._types import Array, Indices, Mask

_Loop = TypeVar("_Loop", bound=Callable[..., object])


def compiled_loop(function: _Loop, reorder: bool = False) -> _Loop:
    """Compile a loop on first use. With `reorder`, its sums may be taken in any order."""
    fast = {"contract", "reassoc"} if reorder else {"contract"}
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fast}
    try:
        return cast(_Loop, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable, so there can be no cache.
        return cast(_Loop, numba.njit(**options)(function))


@compiled_loop
def offsets(values: Array) -> Array:
    """Return the differences between the rows of each set."""
    size, batch = values.shape
    result = np.empty((size * (size + 1) // 2, batch))
    for i in range(size):
        for j in range(i + 1):
            out, first, second = result[i * (i + 1) // 2 + j], values[i], values[j]
            for b in range(batch):
                out[b] = first[b] - second[b]
    return result


@compiled_loop
def distances(values: Array) -> Array:
    """Return the distances between the rows of each set, from shape (axes, rows, batch)."""
    axes, size, batch = values.shape
    result = np.zeros((size * (size + 1) // 2, batch))
    for i in range(size):
        for j in range(i):
            out = result[i * (i + 1) // 2 + j]
            for axis in range(axes):
                first, second = values[axis, i], values[axis, j]
                for b in range(batch):
                    out[b] += (first[b] - second[b]) ** 2
            for b in range(batch):
                out[b] = np.sqrt(out[b])
    return result


@compiled_loop
def factorise(packed: Array, near: Indices, nuggets: Array, jitter: float, noise: bool) -> None:
    """Add the nuggets, and overwrite with Cholesky factors that have reciprocals on the diagonal.

    An absent neighbour gets a reciprocal of zero, which takes it out of every solution. The last
    entry, which has the nugget only with `noise`, is left as the conditional variance.
    """
    size, batch = near.shape[0] + 1, packed.shape[1]
    for i in range(size):
        row = i * (i + 1) // 2
        for b in range(batch if noise or i < size - 1 else 0):
            packed[row + i, b] += nuggets[i, b] + jitter * packed[row + i, b]
        for j in range(i + 1):
            other, out = j * (j + 1) // 2, packed[row + j]
            for k in range(0, j - 1, 2):
                a0, b0 = packed[row + k], packed[other + k]
                a1, b1 = packed[row + k + 1], packed[other + k + 1]
                for b in range(batch):
                    out[b] -= a0[b] * b0[b] + a1[b] * b1[b]
            if j % 2:
                a0, b0 = packed[row + j - 1], packed[other + j - 1]
                for b in range(batch):
                    out[b] -= a0[b] * b0[b]
            if j < i:
                reciprocal = packed[other + j]
                for b in range(batch):
                    out[b] *= reciprocal[b]
            elif i < size - 1:
                for b in range(batch):
                    out[b] = 1 / np.sqrt(out[b]) if near[i, b] >= 0 else 0.0


@compiled_loop
def forward(factor: Array, v: Array) -> Array:
    """Return L⁻¹v."""
    result = v.copy()
    for i in range(len(v)):
        row, out = i * (i + 1) // 2, result[i]
        for j in range(i):
            entry, done = factor[row + j], result[j]
            for b in range(len(out)):
                out[b] -= entry[b] * done[b]
        for b in range(len(out)):
            out[b] *= factor[row + i, b]
    return result


@compiled_loop
def backward(factor: Array, v: Array) -> Array:
    """Return L⁻ᵀv."""
    result = v.copy()
    for i in range(len(v) - 1, -1, -1):
        row, done = i * (i + 1) // 2, result[i]
        for b in range(len(done)):
            done[b] *= factor[row + i, b]
        for j in range(i):
            entry, out = factor[row + j], result[j]
            for b in range(len(out)):
                out[b] -= entry[b] * done[b]
    return result


@compiled_loop
def multiply(packed: Array, v: Array) -> Array:
    """Return the products of symmetric matrices with vectors."""
    result = np.zeros(v.shape)
    for i in range(len(v)):
        row, out, own = i * (i + 1) // 2, result[i], v[i]
        for j in range(i):
            entry, mirror, other = packed[row + j], result[j], v[j]
            for b in range(len(out)):
                out[b] += entry[b] * other[b]
            for b in range(len(out)):
                mirror[b] += entry[b] * own[b]
        for b in range(len(out)):
            out[b] += packed[row + i, b] * own[b]
    return result


@compiled_loop
def differentiate(
    factor: Array, weights: Array, derivative: Array, diagonal: Array
) -> tuple[Array, ...]:
    """Return the derivatives of the weights, of the variance, and of the whitened weights.

    The derivative of the covariance is a packed matrix plus a diagonal; either may be empty.
    """
    size, batch = weights.shape
    contrast = np.ones((size + 1, batch))
    for j in range(size):
        for b in range(batch):
            contrast[j, b] = -weights[j, b]
    product = multiply(derivative, contrast) if len(derivative) else np.zeros(contrast.shape)
    if len(diagonal):
        product += contrast * diagonal
    variance = np.zeros(batch)
    for j in range(size + 1):
        for b in range(batch):
            variance[b] += product[j, b] * contrast[j, b]
    white = forward(factor, product[:size])
    return backward(factor, white), variance, white


@compiled_loop
def combine(weights: Array, rows: Indices, known: Array) -> Array:
    """Return weighted sums of the rows of `known`, from weights of shape (sets, rows, batch)."""
    sets, size, batch = weights.shape
    result, gathered = np.zeros((sets, known.shape[1], batch)), np.empty((known.shape[1], batch))
    for j in range(size):
        for b in range(batch):
            for k in range(known.shape[1]):
                gathered[k, b] = known[rows[j, b], k]
        for s in range(sets):
            for k in range(known.shape[1]):
                out, weight, source = result[s, k], weights[s, j], gathered[k]
                for b in range(batch):
                    out[b] += weight[b] * source[b]
    return result.transpose(0, 2, 1)


@compiled_loop
def sweep(order: Indices, parents: Indices, weights: Array, v: Array, transpose: bool) -> Array:
    """Return (I − B)⁻¹v or its transposed form, where B holds each row's weights on its parents."""
    result = v.copy()
    for step in range(len(order)):
        row = order[-1 - step] if transpose else order[step]
        for j in range(parents.shape[1]):
            target, source = (parents[row, j], row) if transpose else (row, parents[row, j])
            for k in range(v.shape[1]):
                result[target, k] += weights[row, j] * result[source, k]
    return result


@compiled_loop
def earlier(found: Indices, apart: Mask, ranks: Indices, wanted: int) -> tuple[Indices, Mask]:
    """Keep the first `wanted` neighbours that rank before each row; -1 pads.

    `apart` tells where the next neighbour is farther. Of those tied for the last place, the first
    in rank are kept. Also tells whether enough were found, and the whole of that tie.
    """
    result, settled = np.full((len(found), wanted), -1, np.int32), np.zeros(len(found), np.bool_)
    kept = np.empty(found.shape[1], np.int32)
    for i in range(len(found)):
        count = tie = 0
        for j in range(found.shape[1]):
            if j > 0 and apart[i, j - 1]:
                if count >= wanted:
                    settled[i] = True
                    break
                tie = count
            if found[i, j] < ranks[i]:
                place = count
                while place > tie and kept[place - 1] > found[i, j]:
                    kept[place] = kept[place - 1]
                    place -= 1
                kept[place] = found[i, j]
                count += 1
        for j in range(min(count, wanted)):
            result[i, j] = kept[j]
        settled[i] |= count == ranks[i]
    return result, settled
