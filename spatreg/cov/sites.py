"""What a covariance reads from rows, and from pairs of rows."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from spatreg._types import Array, Indices

Values = TypeVar("Values", Array, Indices)
COORDS: Hashable = ()
#: For targets that stand for a square of ground, and not for a point: the length of its side.
SPAN: Hashable = ("span", None)


@dataclass(frozen=True)
class Sites:
    """Named blocks of columns that describe the same rows.

    Each block has shape (..., rows, width). Leading axes hold a batch of small row sets. For a
    block of codes, `levels` may tell what they stand for.
    """

    blocks: Mapping[Hashable, Array]
    levels: Mapping[Hashable, Sequence[Hashable]] = field(default_factory=dict)

    def __len__(self) -> int:
        return next(iter(self.blocks.values())).shape[-2]

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes of the batch, and then the number of rows."""
        return next(iter(self.blocks.values())).shape[:-1]

    def take(self, rows: ArrayLike | slice | tuple[slice, None]) -> "Sites":
        """Select rows. A two-dimensional index makes a batch."""
        index = rows if isinstance(rows, slice | tuple) else np.asarray(rows)
        return Sites({key: block[index] for key, block in self.blocks.items()}, self.levels)

    def singly(self) -> "Sites":
        """Make a batch in which each row is alone."""
        return self.take((slice(None), None))

    def only(self, keys: Iterable[Hashable]) -> "Sites":
        """Select blocks."""
        return Sites({key: self.blocks[key] for key in keys}, self.levels)

    def stacked(self, keys: Iterable[Hashable] = ()) -> Array:
        """Return the chosen blocks, by default all, side by side."""
        return np.hstack([self.blocks[key] for key in keys or self.blocks])

    def distinct(self) -> tuple[Indices, Indices]:
        """Return the first row of each distinct site, and each row's site."""
        _, first, site = np.unique(self.stacked(), axis=0, return_index=True, return_inverse=True)
        return first, site.ravel()

    def joined(self, other: "Sites") -> "Sites":
        """Return these rows followed by those of `other`."""
        return Sites({k: np.vstack([block, other.blocks[k]]) for k, block in self.blocks.items()})


class Pairs:
    """Every row of `a` with every row of `b`. Keeps what no parameter can change."""

    def __init__(self, a: Sites, b: Sites) -> None:
        self.a, self.b = a, b
        self._kept: dict[Hashable, Array] = {}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a matrix over these pairs."""
        return (*self.a.shape, len(self.b))

    def offset(self, key: Hashable, axis: int) -> Array:
        """Return the signed differences along one column of a block."""
        return self.apart(self.a.blocks[key][..., axis], self.b.blocks[key][..., axis])

    def apart(self, first: Array, second: Array) -> Array:
        """Return the differences between values for the rows of `a` and for those of `b`."""
        return np.subtract(*self.both(first, second))

    def both(self, first: Values, second: Values) -> tuple[Values, Values]:
        """Spread values for the rows of `a`, and for those of `b`, over the pairs."""
        return first[..., :, None], second[..., None, :]

    def distance(self, key: Hashable) -> Array:
        """Return the Euclidean distances in one block."""

        def measure(a: Array, b: Array) -> Array:
            if a.ndim == 2:
                return cdist(a, b)
            return np.sqrt(sum(self.offset(key, axis) ** 2 for axis in range(a.shape[-1])))

        return self._keep("distance", key, measure)

    def product(self, key: Hashable) -> Array:
        """Return the inner products in one block."""
        return self._keep("product", key, lambda a, b: a @ b.swapaxes(-1, -2))

    def _keep(self, what: str, key: Hashable, compute: Callable[[Array, Array], Array]) -> Array:
        if (what, key) not in self._kept:
            self._kept[what, key] = compute(self.a.blocks[key], self.b.blocks[key])
        return self._kept[what, key]
