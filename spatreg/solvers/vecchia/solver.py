"""The Vecchia likelihood: one pass gives its value, its gradient and the Fisher information."""

import copy
from typing import Self

import numpy as np
from scipy.linalg import cho_solve

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.distances import Grouping, same_sites
from spatreg.solvers.dense import Dense
from spatreg.solvers.factor import Factor
from spatreg.solvers.metric import CorrelationSpace
from spatreg.solvers.solver import Likelihood, LikelihoodTerms, Solver
from spatreg.solvers.trend import Trend
from spatreg.solvers.vecchia import compiled
from spatreg.solvers.vecchia.factor import VecchiaFactor
from spatreg.solvers.vecchia.graph import Graph, conditioning_graph, shuffled
from spatreg.solvers.vecchia.regression import regress, summed_over_batches
from spatreg.solvers.vecchia.repeats import RepeatedFactor, deviations, within_variances

#: The search for a start uses the conditionals of about this many rows.
_SKETCH_ROWS = 3000


class Vecchia(Solver):
    """Conditions the mean of each site on those of `neighbors` earlier sites."""

    name = "vecchia"
    pair_budget = 1e8
    largest_block = 500

    def __init__(self, structure: Structure, sites: Sites, neighbors: int) -> None:
        super().__init__(structure, sites)
        self.neighbors = neighbors
        self._graph: Graph | None = None
        read = sites.only(structure.keys)
        self._grouping = same_sites(*read.blocks.values())
        self._distinct = read.take(self._grouping.first)
        self._order = shuffled(self._distinct)
        kernels = structure.kernels
        self.follows_theta = len({k.key for k in kernels}) > 1 or any(map(_stretched, kernels))

    def graph(self, theta: Vector) -> Graph:
        """Return the neighbours in the metric of θ."""
        if self._graph is not None:
            return self._graph
        graph = self._search(theta)
        if not self.follows_theta:
            self._graph = graph
        return graph

    def near(self, theta: Vector) -> Self:
        """Fix the neighbours at those of θ."""
        graph, solver = self.graph(theta), copy.copy(self)
        solver._graph = graph
        return solver

    def with_sites(self, sites: Sites) -> Self:
        """Keep the order and the neighbours for rows that differ only in their noise."""
        solver = super().with_sites(sites)
        solver._distinct = sites.only(self.structure.keys).take(self._grouping.first)
        return solver

    def _search(self, theta: Vector, step: int = 1) -> Graph:
        metric = CorrelationSpace(self.structure, theta, self._distinct)
        points = metric(self._distinct)
        return conditioning_graph(points, self._order, self.neighbors, step, metric.rounding)

    def factor(self, theta: Vector) -> Factor:
        """Return the sparse factor."""
        graph, counts = self.graph(theta), self._grouping.counts
        factor = VecchiaFactor(self.structure, theta, self._distinct, graph, counts=counts)
        if len(counts) == len(self.sites):
            return factor
        return RepeatedFactor(factor, self.sites, self._grouping)

    def likelihood(self, trend: Trend, reml: bool, near: Vector) -> Likelihood:
        """Return the likelihood, with neighbours chosen in the metric of θ."""
        known = np.column_stack([trend.basis, trend.residuals])
        return self._likelihood(self.graph(near), known, reml)

    def composite_likelihood(self, trend: Trend) -> Likelihood | None:
        """Use the conditionals of a random subset of the residuals."""
        if len(self._order) <= 600:
            return None
        step, guess = max(1, len(self._order) // _SKETCH_ROWS), self.structure.first_guess()
        graph = self._search(guess, step) if step > 1 else self.graph(guess)
        return self._likelihood(graph, trend.residuals[:, None], False)

    def _likelihood(self, graph: Graph, known: Matrix, reml: bool) -> Likelihood:
        return VecchiaLikelihood(self.structure, self._distinct, self._grouping, graph, known, reml)


class Complete(Dense):
    """Vecchia's method with every earlier row as a neighbour, which is the Cholesky factor."""

    name = Vecchia.name


def _stretched(kernel: object) -> bool:
    return getattr(kernel, "anisotropic", False)


class VecchiaLikelihood:
    """The likelihood of the last column of `known` around the span of the others.

    `known` has a row for each row of the data, and `sites` one for each site of `grouping`.
    """

    def __init__(
        self,
        structure: Structure,
        sites: Sites,
        grouping: Grouping,
        graph: Graph,
        known: Matrix,
        reml: bool,
    ) -> None:
        self._structure, self._sites, self._graph = structure, sites, graph
        self._known, self._reml = np.ascontiguousarray(grouping.means(known)), reml
        self._shares, counts = 1 / grouping.counts, grouping.counts[graph.visit]
        self._spare, self._log_counts = int((counts - 1).sum()), np.log(counts).sum()
        if self._spare:
            rows = np.isin(grouping.site, graph.visit[counts > 1])
            self._within, self._repeated = deviations(grouping, known)[rows], grouping.site[rows]

    def __call__(self, theta: Vector, gradient: bool) -> LikelihoodTerms:
        """Sum cross-products of the whitened columns and of their derivatives, then solve."""
        graph = self._graph
        logs, grams, fisher = summed_over_batches(
            lambda rows: self._sums(theta, rows, gradient), graph.visit, graph.parents.shape[1]
        )
        if self._spare:
            sites, free = self._sites.take(self._repeated), 1 - self._shares[self._repeated]
            variances, change = within_variances(self._structure, theta, sites)
            relative = change[: len(logs) - 1] / variances
            logs += np.vstack([np.log(variances), relative]) @ free
            logs[0] += self._log_counts
            for out, weights in zip(grams, [1.0, *(-relative / 2)], strict=True):
                out += (self._within.T * (weights / variances)) @ self._within
            fisher = fisher + (free / 2 * relative) @ relative.T
        gram, derivatives = grams[0], grams[1:] + grams[1:].swapaxes(1, 2)
        root = np.linalg.cholesky(gram[:-1, :-1])
        inverse = cho_solve((root, True), np.eye(len(root))) if len(root) else root
        contrast = np.r_[-inverse @ gram[:-1, -1], 1.0]
        quadratic = contrast @ gram @ contrast
        log_det = logs[0] + self._reml * 2 * np.log(root.diagonal()).sum()
        dof = len(graph.visit) + self._spare - self._reml * len(root)
        if not gradient:
            return LikelihoodTerms(dof, log_det, quadratic)
        traces = logs[1:] + self._reml * np.einsum("ij,aij->a", inverse, derivatives[:, :-1, :-1])
        information = fisher * (quadratic / dof if self._structure.scalable else 1.0)
        return LikelihoodTerms(
            dof, log_det, quadratic, traces, -derivatives @ contrast @ contrast, information
        )

    def _sums(self, theta: Vector, rows: Indices, gradient: bool) -> tuple[Array, Array, Array]:
        near = self._graph.parents[rows].T.copy()
        fit = regress(self._structure, theta, self._sites, self._shares, near, rows, gradient)
        variance = fit.variances[0]
        if not (variance > 0).all():
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        relative = fit.variances[1:] / variance
        white = -compiled.combine(fit.weights, near, self._known)
        white[0] += self._known[rows]
        white /= np.sqrt(variance)[:, None]
        white[1:] -= 0.5 * relative[..., None] * white[0]
        logs = np.concatenate([np.log(variance)[None], relative]).sum(axis=1)
        return logs, white.swapaxes(1, 2) @ white[0], fit.fisher() if gradient else np.zeros((0, 0))
