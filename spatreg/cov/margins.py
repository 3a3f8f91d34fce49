"""Kernels over the levels of one factor, and over the columns of random slopes."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.kernels import Block, Kernel, Margin, Parameter, SameGroup, Source, indicators
from spatreg.cov.patterns import Cholesky, Factors, Pattern, Variances
from spatreg.cov.sites import Pairs, Sites

Shape = Mapping[str, float]


class SameLevel(SameGroup):
    """Independent levels, as one factor of a product."""


@dataclass(frozen=True)
class AtLevel(SameGroup):
    """One for two rows at the level with this code, and 1/k at a level that is not among the k.

    So a sum of such terms over all levels gives a new level the average of their covariances.
    """

    code: int = 0

    def among(self, shape: Shape, wrt: Sequence[str] = ()) -> tuple[Block, Sequence[Block]]:
        """Return a diagonal with a single one."""
        return 1.0 * (np.arange(self.order) == self.code), []

    def on_rows(self, sites: Sites) -> Self:
        """Keep the levels that it was given."""
        return self

    def correlate(
        self, pairs: Pairs, shape: Shape, wrt: Sequence[str] = ()
    ) -> tuple[Array, list[Array]]:
        """Compare the codes."""
        a, b = pairs.both(*(sites.blocks[self.key][..., 0] for sites in (pairs.a, pairs.b)))
        return ((a == self.code) + (a >= self.order) / self.order) * (a == b), []


@dataclass(frozen=True, eq=False, kw_only=True)
class Tabled(Margin):
    """A margin whose matrix is worked out as a whole, once for each value of its parameters."""

    _last: list[tuple[Hashable, tuple[Array, list[Array]]]] = field(
        default_factory=list, init=False, repr=False
    )

    @abstractmethod
    def _table(self, shape: Shape, gradient: bool) -> tuple[Array, Mapping[str, Array]]:
        """Return the matrix or its diagonal, and if wanted its derivatives by name."""

    def among(self, shape: Shape, wrt: Sequence[str] = ()) -> tuple[Array, list[Array]]:
        """Return the matrix, or only its diagonal if it has no more, and its derivatives."""
        asked = (*shape.values(), *wrt)
        for known, answer in self._last[-1:]:
            if known == asked:
                return answer
        value, slopes = self._table(shape, bool(wrt))
        answer = value, [slopes[name] for name in wrt]
        self._last[:] = [(asked, answer)]
        return answer


@dataclass(frozen=True, eq=False, kw_only=True)
class Patterned(Tabled):
    """A margin whose matrix has free entries."""

    pattern: Pattern

    @property
    def order(self) -> int:
        """The order of the matrix."""
        return self.pattern.order

    @cached_property
    def _names(self) -> dict[str, int]:
        count = len(self.pattern.start) if self.order > 1 else 0
        return {f"entry{place + 1}": place for place in range(count)}

    @property
    def redundant(self) -> int:
        """Count the directions in which the entries change nothing."""
        return len(self._names) - self.pattern.rank if self._names else 0

    def shape_parameters(self) -> dict[str, float | None]:
        """Return the entries of φ, all of them free."""
        return dict.fromkeys(self._names)

    def parameter(self, name: str, block: Array) -> Parameter:
        """Start from the guess."""
        place = self._names[name]
        return Parameter(name, *self.pattern.bounds(place), (self.pattern.start[place],), True)

    def phi(self, shape: Shape) -> Vector:
        """Return the parameters of the pattern."""
        return np.array([shape[name] for name in self._names]) if shape else self.pattern.start

    def _table(self, shape: Shape, gradient: bool) -> tuple[Array, Mapping[str, Array]]:
        value, slopes = self.pattern.matrix(self.phi(shape))
        return value, dict(zip(self._names, slopes, strict=False))

    def guessing(self, guess: Matrix) -> Self:
        """Return the kernel with another guess of its matrix."""
        return replace(self, pattern=replace(self.pattern, guess=guess))


@dataclass(frozen=True, eq=False, kw_only=True)
class OverLevels(Tabled):
    """A matrix M among the levels of a column.

    A level that M lacks is the mean of the others, plus what gives it their average variance. If M
    is diagonal, it is independent of them.

    Attributes
    ----------
    column : hashable
    levels : tuple
        Those of M, in its order.
    """

    column: Hashable
    levels: tuple[Hashable, ...] = ()
    source: Source | None = None

    #: Whether M has nothing off its diagonal.
    diagonal = False

    def codes(self, sites: Sites) -> Indices:
        """Return each row's level."""
        return sites.blocks[self.key][..., 0].astype(np.intp)

    def rows(self, sites: Sites) -> csr_array:
        """Mark each row's level."""
        codes = self.codes(sites)
        marks = indicators(codes, self.order)
        if self.diagonal or not (new := codes >= self.order).any():
            return marks
        return marks + csr_array(new[:, None] * 1.0) @ csr_array(
            np.ones((1, self.order)) / self.order
        )

    def correlate(
        self, pairs: Pairs, shape: Shape, wrt: Sequence[str] = ()
    ) -> tuple[Array, list[Array]]:
        """Look each pair of levels up."""
        (value, slopes), order = self.among(shape, wrt), self.order
        a, b = pairs.both(self.codes(pairs.a), self.codes(pairs.b))
        if value.ndim == 1:
            own, same = np.minimum(a, order), a == b
            first, *rest = (_extended(m, 1)[own] * same for m in (value, *slopes))
            return first, rest
        new = 0
        if max(a.max(initial=0), b.max(initial=0)) >= order:  # Two stand for all new levels.
            a, b, new = np.minimum(a, order), np.where(b < order, b, order + (a != b)), 2
        cells = a * (order + new) + b
        first, *rest = (_extended(m, new).take(cells) for m in (value, *slopes))
        return first, rest

    def spanning(self, sites: Sites) -> tuple[csr_array, Callable[[Block], Block]]:
        """Return Z with a column for each new level too, and what extends M to those."""
        codes = self.codes(sites)
        new = max(int(codes.max(initial=0)) + 1 - self.order, 0)
        return indicators(codes, self.order + new), lambda m: _extended(np.asarray(m), new)


def _extended(matrix: Array, new: int) -> Array:
    """Return a matrix, or a diagonal, with some more levels that are average ones."""
    if not new or matrix.ndim == 1:
        return np.pad(matrix, (0, new), mode="mean") if new else matrix
    wider, added = np.pad(matrix, (0, new), mode="mean"), np.arange(new) + len(matrix)
    wider[added, added] = matrix.diagonal().mean()
    return wider


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimated(Patterned, OverLevels):
    """A matrix among the levels of the training rows, with free entries."""

    @property
    def key(self) -> Hashable:
        """The block that holds the level's code."""
        return SameGroup(self.column).key

    @property
    def diagonal(self) -> bool:  # type: ignore[override]
        """Whether M has nothing off its diagonal."""
        return isinstance(self.pattern, Variances)

    def on_rows(self, sites: Sites) -> Self:
        """Take the levels, and with no better guess let them be alike and moderately correlated."""
        if self.levels:
            return self
        levels = tuple(sites.levels.get(self.key) or range(self.codes(sites).max() + 1))
        return replace(self, levels=levels).guessing((np.eye(len(levels)) + 1) / 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Part(Estimated):
    """One part of a factor-analytic matrix, with the parameters of the whole."""

    pattern: Factors

    @classmethod
    def of(cls, whole: Estimated) -> Self:
        """Return this part of a kernel."""
        assert isinstance(whole.pattern, Factors)
        return cls(column=whole.column, levels=whole.levels, pattern=whole.pattern)


class Shared(_Part):
    """ΛΛ′."""

    def _table(self, shape: Shape, gradient: bool) -> tuple[Array, Mapping[str, Array]]:
        loadings, _, slopes, _ = self.pattern.parts(self.phi(shape))
        half = slopes @ loadings.T
        return loadings @ loadings.T, dict(
            zip(self._names, half + half.swapaxes(1, 2), strict=True)
        )


class Specific(_Part):
    """Ψ. Unlike in a diagonal matrix, a new level is still the mean of the others."""

    diagonal = True

    def _table(self, shape: Shape, gradient: bool) -> tuple[Array, Mapping[str, Array]]:
        _, specific, _, slopes = self.pattern.parts(self.phi(shape))
        return np.diag(specific), dict(zip(self._names, map(np.diag, slopes), strict=True))


def factor_margin(kernels: Sequence[Kernel]) -> tuple[int, Estimated] | None:
    """Return the first estimated factor-analytic matrix among some kernels, after its place."""
    for place, kernel in enumerate(kernels):
        if isinstance(kernel, Estimated) and isinstance(kernel.pattern, Factors):
            return place, kernel
    return None


@dataclass(frozen=True, eq=False, kw_only=True)
class Listed(OverLevels):
    """A matrix that brings its own levels, which the rows need not all have."""

    @property
    def key(self) -> Hashable:
        """The block that holds each row's position among `levels`."""
        return self._key

    @cached_property
    def _key(self) -> Hashable:
        return ("on", (self.column,), _Levels(self.levels))

    @property
    def order(self) -> int:
        """The number of levels."""
        return len(self.levels)

    def unit(self, sites: Sites) -> float:
        """Return one over the variance of an average row, at the first trial values."""
        block = sites.blocks[self.key]
        given = self.shape_parameters().items()
        shape = {n: self.parameter(n, block).starts[0] if v is None else v for n, v in given}
        alone = sites.only([self.key]).singly()
        return 1 / (float(self.correlate(Pairs(alone, alone), shape)[0].mean()) or 1.0)


class _Levels(tuple[Hashable, ...]):
    """Levels as part of a key, which is looked up too often to hash them each time."""

    def __hash__(self) -> int:
        return len(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class Given(Listed):
    """A matrix that is known, or its diagonal."""

    values: Array

    @property
    def diagonal(self) -> bool:  # type: ignore[override]
        """Whether M has nothing off its diagonal."""
        return self.values.ndim == 1

    def _table(self, shape: Shape, gradient: bool) -> tuple[Array, Mapping[str, Array]]:
        return self.values, {}


@dataclass(frozen=True, eq=False, kw_only=True)
class Autoregression(Listed):
    """(D − ρA)⁻¹ = V·diag(1 / (1 − ρλ))·V′, for an adjacency A with the row sums D.

    λ and D^½V are the eigenvalues and eigenvectors of D^−½AD^−½.

    References
    ----------
    Besag (1974), Journal of the Royal Statistical Society B 36, 192-236.
    """

    eigenvalues: Vector
    vectors: Matrix
    rho: float | None

    def shape_parameters(self) -> dict[str, float | None]:
        """Return rho."""
        return {"rho": self.rho}

    def parameter(self, name: str, block: Array) -> Parameter:
        """Try a weak, a strong and a negative dependence."""
        return Parameter(name, -0.9999, 0.99999, (0.5, 0.95, -0.5))

    def _table(self, shape: Shape, gradient: bool) -> tuple[Array, Mapping[str, Array]]:
        rho, v = shape["rho"], self.vectors
        spectrum = 1 / (1 - rho * self.eigenvalues)
        slope = self.eigenvalues * spectrum**2 * (1 - rho * rho)
        return (v * spectrum) @ v.T, {"rho": (v * slope) @ v.T} if gradient else {}


@dataclass(frozen=True, eq=False, kw_only=True)
class Slopes(Patterned):
    """x′TBT′x for the columns x of a block, which have random coefficients Tu.

    T makes the columns orthonormal on the training rows, or only scales them if B is diagonal. So
    neither their units nor, with correlation, their origins reach the search.
    """

    block: Hashable
    names: tuple[str, ...]
    basis: Matrix | None = None

    @classmethod
    def of(cls, block: Hashable, names: Sequence[str], correlated: bool) -> "Slopes":
        """Return the kernel of the named columns of a block."""
        pattern = (Cholesky if correlated else Variances)(np.eye(len(names)))
        return cls(block=block, names=tuple(names), pattern=pattern)

    @property
    def key(self) -> Hashable:
        """The block that holds the columns."""
        return self.block

    def on_rows(self, sites: Sites) -> Self:
        """Take T."""
        if self.basis is not None:
            return self
        x = sites.blocks[self.key] / np.sqrt(len(sites) / self.order)
        lengths = np.linalg.norm(x, axis=0)
        upper = np.diag(np.where(lengths > 0, lengths, 1.0))
        if isinstance(self.pattern, Cholesky) and len(x) >= self.order:
            full = np.asarray(np.linalg.qr(x, mode="r"))
            if (np.abs(full.diagonal()) > 1e-10 * lengths).all():
                upper = full * np.sign(full.diagonal())[:, None]
        return replace(self, basis=solve_triangular(upper, np.eye(self.order)))

    def _columns(self, sites: Sites) -> Array:
        assert self.basis is not None
        return sites.blocks[self.key] @ self.basis

    def rows(self, sites: Sites) -> csr_array:
        """Return xT."""
        return csr_array(self._columns(sites))

    def reported(self, matrix: Block) -> Matrix:
        """Return TBT′, the covariance of the coefficients of the block's own columns."""
        assert self.basis is not None
        return self.basis @ super().reported(matrix) @ self.basis.T

    def correlate(
        self, pairs: Pairs, shape: Shape, wrt: Sequence[str] = ()
    ) -> tuple[Array, list[Array]]:
        """Multiply the rows."""
        a, b = self._columns(pairs.a), self._columns(pairs.b).swapaxes(-1, -2)
        value, slopes = self.among(shape, wrt)
        first, *rest = ((a * m if m.ndim == 1 else a @ m) @ b for m in (value, *slopes))
        return first, rest
