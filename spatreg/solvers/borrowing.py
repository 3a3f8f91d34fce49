"""Simple kriging: what new sites borrow from the data, before the trend is allowed for."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spatreg._types import Array
from spatreg.cov.sites import Pairs, Sites
from spatreg.distances import row_blocks
from spatreg.solvers.linalg import matmul, squared_norms

if TYPE_CHECKING:
    from spatreg.solvers.factor import Factor

_CACHE_CELLS = 1 << 15


class Want(NamedTuple):
    """What to work out for a target.

    Attributes
    ----------
    variance, slopes : bool
        Whether the error variance is needed, and its derivatives in θ too.
    noise : bool
        Whether the target includes the nugget.
    terms : sequence of int, optional
        The terms of the covariance that the target includes; by default all.
    """

    variance: bool = False
    slopes: bool = False
    noise: bool = True
    terms: Sequence[int] | None = None


class SimpleKriging(NamedTuple):
    """The result of weights w = Σ⁻¹c for m targets. What was not asked for is zero.

    Attributes
    ----------
    values : ndarray of shape (m, k)
        w′·known.
    explained : ndarray of shape (m,)
        w′c.
    value_slopes, explained_slopes : ndarray
        Their derivatives in θ, along a new first axis.
    """

    values: Array
    explained: Array
    value_slopes: Array
    explained_slopes: Array

    @classmethod
    def zeros(cls, targets: int, width: int, slopes: int) -> "SimpleKriging":
        """Return the result for targets that are independent of the data."""
        shapes = (targets, width), (targets,), (slopes, targets, width), (slopes, targets)
        return cls._make(np.zeros(shape) for shape in shapes)


class SimpleKriger:
    """Kriges columns that are known at the data from all of the data.

    `coincident_rows` gives, for each target, the row of the data whose noise it shares, or -1.
    """

    def __init__(self, factor: "Factor", known: Array) -> None:
        self.factor, self.known = factor, known

    @cached_property
    def _solved(self) -> Array:
        return self.factor.solve(self.known)

    @cached_property
    def _turned(self) -> list[Array]:
        return [self.factor.solve(pushed) for pushed in self.factor.dsigma_dot(self._solved)]

    def points(
        self, sites: Sites, options: Want, coincident_rows: Array | None = None
    ) -> SimpleKriging:
        """Borrow for single sites."""
        size = self.factor.structure.size * options.slopes
        result = SimpleKriging.zeros(len(sites), self.known.shape[1], size)
        for rows, cross, slopes in self._crosses(sites, options, coincident_rows):
            part = self.targets(cross, slopes, options)
            result.values[rows], result.explained[rows] = part.values, part.explained
            result.value_slopes[:, rows] = part.value_slopes
            result.explained_slopes[:, rows] = part.explained_slopes
        return result

    def targets(self, cross: Array, slopes: dict[int, Array], options: Want) -> SimpleKriging:
        """Borrow for targets given by their covariances with the data, and the slopes of those."""
        size = self.factor.structure.size * options.slopes
        result = SimpleKriging.zeros(len(cross), self.known.shape[1], size)
        result.values[:] = matmul(cross, self._solved)
        for a in range(size):
            result.value_slopes[a] -= matmul(cross, self._turned[a])
        for a, slope in slopes.items():
            result.value_slopes[a] += matmul(slope, self._solved)
        if options.variance:
            white = self.factor.whiten(cross.T)
            result.explained[:] = squared_norms(white.T)
            if size:
                weights = self.factor.adjoint(white)
                result.explained_slopes[:] = -self.factor.forms(weights)
                for a, slope in slopes.items():
                    result.explained_slopes[a] += 2 * np.einsum("mn,nm->m", slope, weights)
        return result

    def summed_weights(
        self, sites: Sites, sums: Any, coincident_rows: Array | None = None
    ) -> Array:
        """Return the weights on the data, a row for each row of the sparse matrix `sums`."""
        summed = np.zeros((sums.shape[0], self.factor.n))
        for rows, cross, _ in self._crosses(sites, Want(), coincident_rows):
            summed += sums[:, rows] @ cross
        return self.factor.solve(summed.T).T

    def _crosses(
        self, sites: Sites, options: Want, coincident_rows: Array | None
    ) -> Iterator[tuple[slice, Array, dict[int, Array]]]:
        """Yield the covariances of blocks of targets with the data."""
        factor = self.factor
        everything = range(len(factor.structure.terms))
        structure, places = factor.structure.part(
            everything if options.terms is None else options.terms
        )
        if not structure.terms:
            return
        for rows in row_blocks(len(sites), factor.n, 1 << 20):
            block = sites.take(rows)
            filled = np.empty((1 + options.slopes * len(places), len(block), factor.n))
            for part in row_blocks(len(block), factor.n, _CACHE_CELLS):
                pairs = Pairs(block.take(part), factor.sites)
                value, slopes = structure.evaluate(factor.theta[places], pairs, options.slopes)
                for target, source in zip(filled, (value, *slopes), strict=True):
                    target[part] = source
            if coincident_rows is not None:
                shared = np.flatnonzero(coincident_rows[rows] >= 0)
                filled[0, shared, coincident_rows[rows][shared]] += factor.structure.nugget(
                    factor.theta
                )
            yield rows, filled[0], dict(zip(places, filled[1:], strict=False))
