"""Random terms with an effect for each combination of levels: G is a Kronecker product."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Array, Matrix, Vector
from spatreg.cov.kernels import Block, Margin, order_of, square
from spatreg.cov.sites import Sites


class Separable(NamedTuple):
    """scale · (B₁ ⊗ B₂ ⊗ …), in which the last block's index runs fastest.

    Examples
    --------
    >>> Separable(2.0, (np.array([1.0, 3.0]), 2)).diagonal()
    array([2., 2., 6., 6.])
    """

    scale: float
    blocks: tuple[Block, ...]

    @property
    def is_diagonal(self) -> bool:
        """Whether no block is a full matrix."""
        return all(np.ndim(block) < 2 for block in self.blocks)

    def diagonal(self) -> Vector:
        """Return the diagonal."""
        parts = (np.ones(b) if isinstance(b, int) else b for b in self.blocks)
        return self.scale * _kron(p if p.ndim == 1 else p.diagonal() for p in parts)

    def dense(self) -> Matrix:
        """Return the whole matrix."""
        return self.scale * _kron(map(square, self.blocks))

    def root(self) -> "Separable":
        """Return the symmetric square root."""
        return Separable(math.sqrt(self.scale), tuple(map(_root, self.blocks)))

    def dot(self, v: Matrix) -> Matrix:
        """Multiply a vector, or the columns of a matrix."""
        result, before = self.scale * v, 1
        for block in self.blocks:
            if not isinstance(block, int):
                result = result.reshape(before, len(block), -1)
                result = block[:, None] * result if block.ndim == 1 else block @ result
            before *= order_of(block)
        return result.reshape(v.shape)


def _kron(parts: Iterable[Array]) -> Array:
    return reduce(lambda a, b: np.asarray(np.kron(a, b)), parts)


def _root(block: Block) -> Block:
    if isinstance(block, int):
        return block
    if block.ndim == 1:
        return np.sqrt(block)
    values, vectors = np.linalg.eigh(block)
    return (vectors * np.sqrt(np.where(values > 1e-13 * values[-1], values, 0))) @ vectors.T


@dataclass(frozen=True)
class Crossed:
    """The design of a product of margins, with a column for every combination of their levels."""

    margins: Sequence[Margin]

    def size(self, sites: Sites) -> int:
        """Count the combinations, whether or not these rows have them."""
        return math.prod(margin.order for margin in self.margins)

    def design(self, sites: Sites, size: int = 0) -> csr_array:
        """Return Z: the Kronecker product of the margins' designs, row by row."""
        return reduce(by_rows, (margin.rows(sites) for margin in self.margins))

    def spanning(self, sites: Sites) -> tuple[csr_array, Callable[[Separable], Separable]]:
        """Return Z with columns for new levels too, and what extends G to those."""
        designs, extensions = zip(*(m.spanning(sites) for m in self.margins), strict=True)

        def extended(g: Separable) -> Separable:
            pairs = zip(extensions, g.blocks, strict=True)
            return Separable(g.scale, tuple(extend(block) for extend, block in pairs))

        return reduce(by_rows, designs), extended


def by_rows(a: csr_array, b: csr_array) -> csr_array:
    """Return the Kronecker product of each row of `a` with the same row of `b`."""
    widths = np.diff(b.indptr)
    counts = np.diff(a.indptr) * widths
    starts = np.r_[0, counts.cumsum()]
    row = np.repeat(np.arange(len(counts)), counts)
    left, right = np.divmod(np.arange(starts[-1]) - starts[row], widths[row])
    left, right = left + a.indptr[row], right + b.indptr[row]
    columns = a.indices[left].astype(np.intp) * b.shape[1] + b.indices[right]
    entries = a.data[left] * b.data[right], columns, starts
    return csr_array(entries, (len(counts), a.shape[1] * b.shape[1]))
