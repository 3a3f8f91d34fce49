"""Simple kriging from independent blocks, of which a target needs only those that it is tied to."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Indices, Matrix
from spatreg.cov.margins import Specific
from spatreg.cov.sites import Pairs, Sites
from spatreg.cov.structure import Gradient
from spatreg.distances import row_blocks
from spatreg.solvers.blocks.partition import group_codes
from spatreg.solvers.factor import PredictOptions, SimpleKriger, SimpleKriging
from spatreg.solvers.linalg import matmul, squared_norms

if TYPE_CHECKING:
    from spatreg.solvers.blocks.factor import BlockFactor


class _Visit(NamedTuple):
    """Block `member` of a stack, some targets, and their covariances with it."""

    stack: int
    member: int
    targets: Indices
    cross: Matrix
    gradient: Gradient


class BlockKriger(SimpleKriger):
    """Adds up what each block tells of a target, by the equations of `SimpleKriger`."""

    factor: "BlockFactor"

    @cached_property
    def _blocks(self) -> tuple[list[tuple[int, int]], Indices]:
        """The stack of each block with its place there, and the block of each row."""
        places, numbers = list[tuple[int, int]](), np.empty(self.factor.n, np.intp)
        for s, stack in enumerate(self.factor.stacks):
            numbers[stack.rows] = len(places) + np.arange(len(stack.rows))[:, None]
            places += [(s, member) for member in range(len(stack.rows))]
        return places, numbers

    def _ties(self, sites: Sites, terms: list[int]) -> Iterator[tuple[int, Indices]]:
        """Yield each block that shares a group with some targets, and those targets."""
        structure, n, m = self.factor.structure, self.factor.n, len(sites)
        (places, block_of_row), found = self._blocks, [np.zeros(0, np.intp)]
        for keys in {structure.grouping(term) for term in terms}:
            codes = group_codes(self.factor.sites.only(keys).joined(sites), keys, n + m)
            block = np.full(codes.max() + 1, -1)
            block[codes[:n]] = block_of_row
            tied = np.flatnonzero(block[codes[n:]] >= 0)
            found.append(block[codes[n + tied]] * m + tied)
        for kernel in (
            k for t in terms for k in structure.terms[t].kernels if isinstance(k, Specific)
        ):
            new = np.flatnonzero(kernel.codes(sites) >= kernel.order)
            found.append(np.add.outer(np.arange(len(places)) * m, new).ravel())
        blocks, targets = np.divmod(np.unique(np.concatenate(found)), max(m, 1))
        numbers, starts = np.unique(blocks, return_index=True)
        return zip(numbers.tolist(), np.split(targets, starts[1:]), strict=False)

    def _visits(self, sites: Sites, options: PredictOptions) -> Iterator[_Visit]:
        factor, every = self.factor, range(len(self.factor.structure.terms))
        wanted = list(every if options.terms is None else options.terms)
        ties = ((*self._blocks[0][number], own) for number, own in self._ties(sites, wanted))
        for s, members in itertools.groupby(ties, lambda tie: tie[0]):
            stack = factor.stacks[s]
            structure, places = factor.structure.part([t for t in stack.terms if t in wanted])
            for _, member, targets in members:
                data = factor.sites.take(stack.rows[member])
                for some in row_blocks(len(targets), len(data), 1 << 18):
                    pairs = Pairs(sites.take(targets[some]), data)
                    cross, own = structure.evaluate(factor.theta[places], pairs, options.df)
                    gradient = {places[a]: slope for a, slope in own.items()}
                    yield _Visit(s, member, targets[some], cross, gradient)

    def points(
        self, sites: Sites, options: PredictOptions, coincident: Indices | None = None
    ) -> SimpleKriging:
        """Krige single sites."""
        if coincident is not None:
            return super().points(sites, options, coincident)
        factor, result = self.factor, self.blank(len(sites), options)
        for s, visits in itertools.groupby(self._visits(sites, options), lambda v: v.stack):
            stack, roots = factor.stacks[s], factor.roots[s]
            slopes, m = list(stack.derivatives(factor.at)) if options.df else [], roots.shape[1]
            for _, member, own, cross, gradient in visits:
                solved = self._solved[stack.rows[member]]
                result.values[own] += matmul(cross, solved)
                if not (options.se or options.df):
                    continue
                white, span = matmul(cross, roots[member].T), slice(member * m, (member + 1) * m)
                result.explained[own] += options.se * squared_norms(white)
                weights = matmul(white, roots[member]) if options.df else white
                moves = [(index, slope, 2) for index, slope in gradient.items()]
                for index, slope in slopes:
                    block = slope[member] if isinstance(slope, np.ndarray) else slope[span, span]
                    moves.append((index, -matmul(weights, block), 1))
                for index, move, times in moves:
                    result.values_gradient[index, own] += matmul(move, solved)
                    forms = np.einsum("mn,mn->m", move, weights)
                    result.explained_gradient[index, own] += options.se * times * forms
        return result

    def summed_weights(
        self, sites: Sites, sums: csr_array, coincident: Indices | None = None
    ) -> Matrix:
        """Return the weights on the data of each row of `sums` times the targets."""
        if coincident is not None:
            return super().summed_weights(sites, sums, coincident)
        summed, by_target = np.zeros((sums.shape[0], self.factor.n)), sums.tocsc()
        for s, member, targets, cross, _ in self._visits(sites, PredictOptions()):
            summed[:, self.factor.stacks[s].rows[member]] += by_target[:, targets] @ cross
        return self.factor.solve(summed.T).T
