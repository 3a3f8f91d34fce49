"""The contract between a correlation function and the solvers, and the kernel of groups."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Array, Indices, Matrix
from spatreg.cov.sites import Pairs, Sites

if TYPE_CHECKING:
    from spatreg.cov._base import Covariance

#: A square matrix: an identity as its order, a diagonal one as a vector, or all of it.
Block = int | Array

# The optimiser moves each kind of parameter on its own scale: (to that scale, and back).
_SCALES: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "variance": (float, float),
    "power": (float, float),
    "angle": (math.radians, math.degrees),
    "rho": (math.atanh, math.tanh),
}
_LOG = (math.log, math.exp)


@dataclass(frozen=True)
class Parameter:
    """A free parameter: its name, and its bounds and trial values in the user's units.

    A `plain` one is its own working scale.
    """

    name: str
    low: float
    high: float
    starts: tuple[float, ...] = ()
    plain: bool = False

    def to_working(self, value: float) -> float:
        """Map a value to the scale on which derivatives are taken; the log, unless listed."""
        return float(value) if self.plain else _SCALES.get(self.name, _LOG)[0](value)

    def from_working(self, value: float) -> float:
        """Invert `to_working`."""
        return float(value) if self.plain else _SCALES.get(self.name, _LOG)[1](value)


class Kernel(ABC):
    """A positive definite function of one block of columns."""

    #: Whether the likelihood tends to have many modes along the range.
    rough = False

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """The block of `Sites` that the kernel reads."""

    @abstractmethod
    def correlate(
        self, pairs: Pairs, shape: Mapping[str, float], wrt: Sequence[str] = ()
    ) -> tuple[Array, list[Array]]:
        """Return the kernel's values, and its derivatives in the working scale of `wrt`."""

    def adapted(self, block: Array) -> Self:
        """Return the kernel with whatever it takes from the training rows before the fit."""
        return self

    def on_rows(self, sites: Sites) -> Self:
        """As `adapted`, for a kernel that needs more than its block."""
        return self.adapted(sites.blocks[self.key])

    def described(self, psill: float, shape: Mapping[str, float]) -> "Covariance | None":
        """Return the user's covariance with these estimates; None if the user wrote none."""
        return None

    @property
    def redundant(self) -> int:
        """The number of directions in which the free shape parameters change nothing."""
        return 0

    def unit(self, sites: Sites) -> float:
        """Return the variance at which a term of this kernel adds 1 to that of an average row."""
        return 1.0

    def shape_parameters(self) -> dict[str, float | None]:
        """Return each shape parameter: a number, or None if it is to be estimated."""
        return {}

    def parameter(self, name: str, block: Array) -> Parameter:
        """Describe a free shape parameter for these data."""
        raise KeyError(name)

    def metric(self, block: Array, shape: Mapping[str, float]) -> Array:
        """Return points that are near each other where the correlation is high."""
        raise NotImplementedError


class Source(Protocol):
    """The covariance that a user wrote for a margin."""

    def fitted(self, kernel: "Margin", psill: float, shape: Mapping[str, float]) -> "Covariance":
        """Return it with its estimates."""


class Margin(Kernel):
    """A kernel ZMZ′ with a small matrix M: among the levels of a factor, or among slopes.

    A product of margins is a random term, whose G is the Kronecker product of their matrices.
    """

    levels: tuple[Hashable, ...] = ()
    source: Source | None = None

    @property
    @abstractmethod
    def order(self) -> int:
        """The order of M."""

    @abstractmethod
    def rows(self, sites: Sites) -> csr_array:
        """Return Z for any rows. What a new level has of its own is left out."""

    @abstractmethod
    def among(
        self, shape: Mapping[str, float], wrt: Sequence[str] = ()
    ) -> tuple[Block, Sequence[Block]]:
        """Return M, and its derivatives in the working scale of `wrt`."""

    def spanning(self, sites: Sites) -> tuple[csr_array, Callable[[Block], Block]]:
        """Return Z with a column for each new level too, and what extends M to those."""
        return self.rows(sites), lambda matrix: matrix

    def reported(self, matrix: Block) -> Matrix:
        """Return M, or a derivative of it, in full and as a user reads it."""
        return square(matrix)

    def described(self, psill: float, shape: Mapping[str, float]) -> "Covariance | None":
        """Ask the covariance that the user wrote."""
        return None if self.source is None else self.source.fitted(self, psill, shape)


def is_diagonal(kernel: Kernel) -> bool:
    """Tell whether a kernel is zero between the rows of different levels."""
    return isinstance(kernel, SameGroup) or getattr(kernel, "diagonal", False)


def order_of(block: Block) -> int:
    """Return the number of rows of a block."""
    return block if isinstance(block, int) else len(block)


def square(block: Block) -> Matrix:
    """Return a block in full."""
    if isinstance(block, int):
        return np.eye(block)
    return np.diag(block) if block.ndim == 1 else block


def indicators(codes: Indices, size: int) -> csr_array:
    """Mark each row's level among the first `size`. The row of a later level is empty."""
    known = codes < size
    entries = np.ones(known.sum()), codes[known], np.r_[0, known.cumsum()]
    return csr_array(entries, (len(codes), size))


@dataclass(frozen=True)
class SameGroup(Margin):
    """One for two rows at the same level of a factor, and zero otherwise."""

    column: Hashable
    levels: tuple[Hashable, ...] = field(default=(), compare=False, repr=False)
    source: Source | None = field(default=None, compare=False, repr=False)

    @property
    def key(self) -> Hashable:
        """The block that holds the level's code."""
        return ("group", (self.column,))

    @property
    def order(self) -> int:
        """The number of levels of the training rows."""
        return len(self.levels)

    def on_rows(self, sites: Sites) -> Self:
        """Take the levels."""
        count = int(sites.blocks[self.key].max(initial=-1)) + 1
        return replace(self, levels=tuple(sites.levels.get(self.key) or range(count)))

    def rows(self, sites: Sites) -> csr_array:
        """Mark each row's level."""
        return indicators(sites.blocks[self.key][:, 0].astype(np.intp), self.order)

    def spanning(self, sites: Sites) -> tuple[csr_array, Callable[[Block], Block]]:
        """Let the identity grow."""
        codes = sites.blocks[self.key][:, 0].astype(np.intp)
        order = max(self.order, int(codes.max(initial=0)) + 1)
        return indicators(codes, order), lambda _: order

    def among(
        self, shape: Mapping[str, float], wrt: Sequence[str] = ()
    ) -> tuple[Block, Sequence[Block]]:
        """Return the identity."""
        return self.order, []

    def correlate(
        self, pairs: Pairs, shape: Mapping[str, float], wrt: Sequence[str] = ()
    ) -> tuple[Array, list[Array]]:
        """Compare the codes."""
        return (pairs.offset(self.key, 0) == 0).astype(float), []
