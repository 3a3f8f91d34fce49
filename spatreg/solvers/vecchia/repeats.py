"""Rows that share a site, reduced without loss to the sites' means and the deviations from them.

The mean of c rows has a c-th of the nugget. The deviations hold only the nugget, and are
independent of all means, so only the means need neighbours. Rows count as one site only if their
noise is alike too.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.distances import Grouping
from spatreg.solvers.factor import Factor, PredictOptions, SimpleKriger, SimpleKriging
from spatreg.solvers.linalg import JITTER
from spatreg.solvers.vecchia.factor import VecchiaFactor


def deviations(grouping: Grouping, v: Matrix) -> Array:
    """Subtract from each row the mean of its site."""
    return v - grouping.means(v)[grouping.site]


def within_variances(structure: Structure, theta: Vector, sites: Sites) -> tuple[Vector, Matrix]:
    """Return the variance that each row does not share with its site, and its derivatives."""
    field, gradient = structure.variances(theta, sites, noise=False)
    noise, derivatives = structure.noise_variances(theta, sites)
    gradient *= JITTER
    for index, derivative in derivatives.items():
        gradient[index] += derivative
    if not ((variances := noise + JITTER * field) > 0).all():
        raise np.linalg.LinAlgError("The covariance is not positive definite.")
    return variances, gradient


class RepeatedFactor(Factor):
    """The factor of all rows, from that of the sites' means. It treats a site's rows alike."""

    def __init__(self, of_means: VecchiaFactor, sites: Sites, grouping: Grouping) -> None:
        super().__init__(of_means.structure, of_means.theta, sites)
        self.of_means, self.grouping = of_means, grouping
        variances, gradient = within_variances(self.structure, self.theta, of_means.sites)
        self._variance, self._gradient = variances[grouping.site], gradient[:, grouping.site]
        self._counts, self._spare = grouping.counts[grouping.site], grouping.counts - 1
        self._relative = gradient / variances
        within = self._spare @ np.log(variances) + np.log(grouping.counts).sum()
        self.log_det = of_means.log_det + float(within)
        noise = self.structure.noise_variances(self.theta, of_means.sites)[0]
        self.jittered = of_means.jittered or bool((noise < 0.99 * variances).any())

    def _joined(self, of_sites: Array, v: Matrix) -> Array:
        between = of_sites[self.grouping.site] / np.sqrt(self._counts)[:, None]
        return between + deviations(self.grouping, v) / np.sqrt(self._variance)[:, None]

    def whiten(self, v: Matrix) -> Array:
        """Whiten the means and the deviations apart."""
        return self._joined(self.of_means.whiten(self.grouping.means(v)), v)

    def adjoint(self, z: Matrix) -> Array:
        """Apply the transpose of `whiten`."""
        roots = np.sqrt(self.grouping.counts)[:, None]
        return self._joined(self.of_means.adjoint(self.grouping.means(z) * roots) / roots, z)

    def dsigma_dot(self, v: Matrix) -> Array:
        """Differentiate the covariance of the means, and that of the deviations."""
        between = self.of_means.dsigma_dot(self.grouping.members @ v)[:, self.grouping.site]
        return between + self._gradient[..., None] * deviations(self.grouping, v)

    def fisher(self) -> Array:
        """Add the information of the deviations to that of the means."""
        return self.of_means.fisher() + (self._spare / 2 * self._relative) @ self._relative.T

    def traces(self) -> Vector:
        """Add the part of the deviations to that of the means."""
        return self.of_means.traces() + self._relative @ self._spare

    def precision_diagonal(self) -> Array:
        """Return the diagonal of Σ⁻¹."""
        between = self.of_means.precision_diagonal()[self.grouping.site] / self._counts**2
        return between + (1 - 1 / self._counts) / self._variance

    def precision(self, rows: Indices) -> Array:
        """Return a diagonal block of Σ⁻¹."""
        site, counts = self.grouping.site[rows], self._counts[rows]
        within = np.eye(len(rows)) - (site[:, None] == site) / counts
        return (
            self.of_means.precision(site) / np.outer(counts, counts) + within / self._variance[rows]
        )

    def kriger(self, known: Matrix) -> SimpleKriger:
        """Return a kriger that uses the means of the sites nearest to each target."""
        return _RepeatedKriger(self, known)


class _RepeatedKriger(SimpleKriger):
    factor: RepeatedFactor

    @cached_property
    def _of_means(self) -> SimpleKriger:
        return self.factor.of_means.kriger(self.factor.grouping.means(self.known))

    def points(
        self, sites: Sites, options: PredictOptions, coincident: Indices | None = None
    ) -> SimpleKriging:
        """Krige single sites."""
        result = self._of_means.points(sites, options, self._coincident_sites(coincident))
        if coincident is not None and (options.terms is None or options.terms):
            result.values[coincident >= 0] = self.known[coincident[coincident >= 0]]
        return result

    def summed_weights(
        self, sites: Sites, sums: csr_array, coincident: Indices | None = None
    ) -> Array:
        """Return the weights on the data, a row for each row of the sparse matrix `sums`."""
        grouping = self.factor.grouping
        kriged = sums if coincident is None else sums @ diags_array((coincident < 0).astype(float))
        summed = (self._of_means.summed_weights(sites, kriged) / grouping.counts)[:, grouping.site]
        if coincident is not None:
            shared = np.flatnonzero(coincident >= 0)
            np.add.at(summed.T, coincident[shared], sums[:, shared].toarray().T)
        return summed

    def _coincident_sites(self, coincident: Indices | None) -> Indices | None:
        return (
            None
            if coincident is None
            else np.where(coincident >= 0, self.factor.grouping.site[coincident], -1)
        )
