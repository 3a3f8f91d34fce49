"""Rows that share a site, reduced without loss to the sites' means and the deviations from them.

The mean of c rows has a c-th of the nugget. The deviations hold only the nugget, and are
independent of all means, so only the means need neighbours.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import diags_array

from spatreg._types import Array
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.distances import Grouping
from spatreg.solvers.borrowing import SimpleKriger, SimpleKriging, Want
from spatreg.solvers.exact import JITTER
from spatreg.solvers.factor import Factor
from spatreg.solvers.vecchia.factor import VecchiaFactor


def deviations(grouping: Grouping, v: Array) -> Array:
    """Subtract from each row the mean of its site."""
    return v - grouping.means(v)[grouping.site]


def within_variance(structure: Structure, theta: Array, sites: Sites) -> tuple[float, Array]:
    """Return the variance that rows at one site do not share, and its derivatives in θ."""
    field, slopes = structure.variances(theta, sites.take(slice(1)), noise=False)
    slopes = JITTER * slopes[:, 0]
    if structure.fixed_nugget is None:
        slopes[-1] = 1.0
    if not (variance := structure.nugget(theta) + JITTER * float(field[0])) > 0:
        raise np.linalg.LinAlgError("The covariance is not positive definite.")
    return variance, slopes


class RepeatedFactor(Factor):
    """The factor of all rows, from that of the sites' means. It treats a site's rows alike."""

    def __init__(self, of_means: VecchiaFactor, sites: Sites, grouping: Grouping) -> None:
        super().__init__(of_means.structure, of_means.theta, sites)
        self.of_means, self.grouping = of_means, grouping
        self._variance, self._slopes = within_variance(self.structure, self.theta, sites)
        self._counts, self._spare = grouping.counts[grouping.site], self.n - of_means.n
        within = self._spare * np.log(self._variance) + np.log(grouping.counts).sum()
        self.log_det = of_means.log_det + float(within)
        self.jittered = (
            of_means.jittered or self.structure.nugget(self.theta) < 0.99 * self._variance
        )

    def _joined(self, of_sites: Array, v: Array) -> Array:
        between = of_sites[self.grouping.site] / np.sqrt(self._counts)[:, None]
        return between + deviations(self.grouping, v) / np.sqrt(self._variance)

    def whiten(self, v: Array) -> Array:
        """Whiten the means and the deviations apart."""
        return self._joined(self.of_means.whiten(self.grouping.means(v)), v)

    def adjoint(self, z: Array) -> Array:
        """Apply the transpose of `whiten`."""
        roots = np.sqrt(self.grouping.counts)[:, None]
        return self._joined(self.of_means.adjoint(self.grouping.means(z) * roots) / roots, z)

    def dsigma_dot(self, v: Array) -> Array:
        """Differentiate the covariance of the means, and that of the deviations."""
        between = self.of_means.dsigma_dot(self.grouping.members @ v)[:, self.grouping.site]
        return between + self._slopes[:, None, None] * deviations(self.grouping, v)

    def fisher(self) -> Array:
        """Add the information of the deviations to that of the means."""
        relative = self._slopes / self._variance
        return self.of_means.fisher() + self._spare / 2 * np.outer(relative, relative)

    def precision_diagonal(self) -> Array:
        """Return the diagonal of Σ⁻¹."""
        between = self.of_means.precision_diagonal()[self.grouping.site] / self._counts**2
        return between + (1 - 1 / self._counts) / self._variance

    def precision(self, rows: Array) -> Array:
        """Return a diagonal block of Σ⁻¹."""
        site, counts = self.grouping.site[rows], self._counts[rows]
        within = np.eye(len(rows)) - (site[:, None] == site) / counts
        return self.of_means.precision(site) / np.outer(counts, counts) + within / self._variance

    def kriger(self, known: Array) -> SimpleKriger:
        """Return a lender that uses the means of the sites nearest to each target."""
        return _RepeatedKriger(self, known)


class _RepeatedKriger(SimpleKriger):
    factor: RepeatedFactor

    @cached_property
    def _of_means(self) -> SimpleKriger:
        return self.factor.of_means.kriger(self.factor.grouping.means(self.known))

    def points(
        self, sites: Sites, options: Want, coincident_rows: Array | None = None
    ) -> SimpleKriging:
        """Borrow for single sites."""
        result = self._of_means.points(sites, options, self._twin_sites(coincident_rows))
        if coincident_rows is not None and (options.terms is None or options.terms):
            result.values[coincident_rows >= 0] = self.known[coincident_rows[coincident_rows >= 0]]
        return result

    def summed_weights(
        self, sites: Sites, sums: Any, coincident_rows: Array | None = None
    ) -> Array:
        """Return the weights on the data, a row for each row of the sparse matrix `sums`."""
        grouping = self.factor.grouping
        kriged = (
            sums
            if coincident_rows is None
            else sums @ diags_array((coincident_rows < 0).astype(float))
        )
        summed = (self._of_means.summed_weights(sites, kriged) / grouping.counts)[:, grouping.site]
        if coincident_rows is not None:
            shared = np.flatnonzero(coincident_rows >= 0)
            np.add.at(summed.T, coincident_rows[shared], sums[:, shared].toarray().T)
        return summed

    def _twin_sites(self, coincident_rows: Array | None) -> Array | None:
        return (
            None
            if coincident_rows is None
            else np.where(coincident_rows >= 0, self.factor.grouping.site[coincident_rows], -1)
        )
