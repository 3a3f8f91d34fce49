"""Simple kriging from independent blocks, of which a target needs only those that it is tied to."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Indices, Mask, Matrix
from spatreg.cov.sites import Pairs, Sites
from spatreg.distances import row_blocks
from spatreg.solvers.blocks.partition import group_codes
from spatreg.solvers.factor import Factor, PredictOptions, SimpleKriger, SimpleKriging
from spatreg.solvers.linalg import matmul, squared_norms


class BlockKriger(SimpleKriger):
    """Adds up what each block tells of a target.

    Parameters
    ----------
    factor : Factor
    known : ndarray of shape (n, k)
    blocks : sequence of tuple
        The rows of each block, and the inverse of its Cholesky factor.
    present : sequence of ndarray
        For each term, the rows to which it adds variance.
    """

    def __init__(
        self,
        factor: Factor,
        known: Matrix,
        blocks: Sequence[tuple[Indices, Matrix]],
        present: Sequence[Mask],
    ) -> None:
        super().__init__(factor, known)
        self._blocks, self._present = blocks, present

    @cached_property
    def _block_of_row(self) -> Indices:
        numbers = np.empty(self.factor.n, np.intp)
        for number, (rows, _) in enumerate(self._blocks):
            numbers[rows] = number
        return numbers

    def _ties(self, sites: Sites, terms: Sequence[int]) -> Iterator[tuple[int, Indices]]:
        """Yield each block that shares a group with some targets, and those targets."""
        factor, m = self.factor, len(sites)
        groupings = {factor.structure.grouping(term) for term in terms}
        found = [np.zeros(0, np.intp)]
        for keys in groupings:
            codes = group_codes(factor.sites.only(keys).joined(sites), keys, factor.n + m)
            block = np.full(codes.max() + 1, -1)
            block[codes[: factor.n]] = self._block_of_row
            tied = np.flatnonzero(block[codes[factor.n :]] >= 0)
            found.append(block[codes[factor.n + tied]] * m + tied)
        blocks, targets = np.divmod(np.unique(np.concatenate(found)), max(m, 1))
        numbers, starts = np.unique(blocks, return_index=True)
        return zip(numbers.tolist(), np.split(targets, starts[1:]), strict=False)

    def _visits(
        self, sites: Sites, options: PredictOptions
    ) -> Iterator[tuple[int, Indices, list[int]]]:
        """Yield blocks, with the targets that are tied to each and the terms that it has."""
        every = range(len(self._present))
        for number, targets in self._ties(sites, every if options.terms is None else options.terms):
            rows = self._blocks[number][0]
            yield number, targets, [t for t in every if self._present[t][rows].any()]

    def points(
        self, sites: Sites, options: PredictOptions, coincident: Indices | None = None
    ) -> SimpleKriging:
        """Krige single sites."""
        if coincident is not None:
            return super().points(sites, options, coincident)
        result = self.blank(len(sites), options)
        for number, targets, terms in self._visits(sites, options):
            self._add(result, *self._blocks[number], sites, targets, terms, options)
        return result

    def _add(
        self,
        result: SimpleKriging,
        rows: Indices,
        root: Matrix,
        sites: Sites,
        targets: Indices,
        terms: list[int],
        options: PredictOptions,
    ) -> None:
        """Add the part of one block, by the equations of `SimpleKriger`."""
        whole, theta, data = self.factor.structure, self.factor.theta, self.factor.sites.take(rows)
        wanted, places = whole.part([t for t in terms if options.terms is None or t in options.terms])
        solved, slopes = self._solved[rows], self._slopes(data, terms) if options.df else {}
        pushed = {index: matmul(slope, solved) for index, slope in slopes.items()}
        for some in row_blocks(len(targets), len(rows), 1 << 19):
            own = targets[some]
            cross, moved = wanted.evaluate(theta[places], Pairs(sites.take(own), data), options.df)
            result.values[own] += matmul(cross, solved)
            if not (options.se or options.df):
                continue
            white = matmul(cross, root.T)
            result.explained[own] += options.se * squared_norms(white)
            if not options.df:
                continue
            weights = matmul(white, root)
            for index, slope in slopes.items():
                result.values_gradient[index, own] -= matmul(weights, pushed[index])
                forms = np.einsum("mn,mn->m", matmul(weights, slope), weights)
                result.explained_gradient[index, own] -= options.se * forms
            for a, slope in moved.items():
                result.values_gradient[places[a], own] += matmul(slope, solved)
                forms = np.einsum("mn,mn->m", slope, weights)
                result.explained_gradient[places[a], own] += 2 * options.se * forms

    def _slopes(self, data: Sites, terms: list[int]) -> dict[int, Matrix]:
        """Return the derivatives of one block's covariance."""
        structure, places = self.factor.structure.part(terms, noise=True)
        theta = self.factor.theta[places]
        slopes = structure.evaluate(theta, Pairs(data, data), True)[1]
        for a, diagonal in structure.noise_variances(theta, data)[1].items():
            if diagonal.any():
                slopes[a] = slopes.get(a, 0.0) + np.diag(diagonal)
        return {places[a]: slope for a, slope in slopes.items()}

    def summed_weights(
        self, sites: Sites, sums: csr_array, coincident: Indices | None = None
    ) -> Matrix:
        """Return the weights on the data of each row of `sums` times the targets."""
        if coincident is not None:
            return super().summed_weights(sites, sums, coincident)
        factor, summed = self.factor, np.zeros((sums.shape[0], self.factor.n))
        by_target = sums.tocsc()
        for number, targets, terms in self._visits(sites, PredictOptions()):
            rows, (structure, places) = self._blocks[number][0], factor.structure.part(terms)
            for some in row_blocks(len(targets), len(rows), 1 << 19):
                pairs = Pairs(sites.take(targets[some]), factor.sites.take(rows))
                cross = structure.evaluate(factor.theta[places], pairs)[0]
                summed[:, rows] += by_target[:, targets[some]] @ cross
        return factor.solve(summed.T).T
