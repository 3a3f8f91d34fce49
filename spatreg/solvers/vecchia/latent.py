"""Vecchia's approximation of the field alone, for noise that is large or keeps changing.

The ordinary solver approximates field and noise together. That is poor where the noise is far
larger than the field, as for presences, and its field moves whenever the noise does. Here
Σ = ZKZ′ + N, where K approximates the field at the distinct sites, and Z gives each row its site.
With w = Z′N⁻¹1,

    û = (K⁻¹ + diag(w))⁻¹Z′N⁻¹v,    Σ⁻¹v = N⁻¹(v − Zû),    ln|Σ| = ln|N| + ln|I + K·diag(w)|.

The first is solved to rounding. The last comes from an incomplete factor, and the traces and the
diagonal of Σ⁻¹ are its exact derivatives, so that a likelihood and its gradient agree.

References
----------
Zilber and Katzfuss (2021), Computational Statistics and Data Analysis 153, 107081.
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov._families import AR1, Exponential, Matern, Spherical
from spatreg.cov.kernels import Kernel, Margin
from spatreg.cov.random import Design
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.distances import same_sites
from spatreg.solvers.factor import Factor, PredictOptions, SimpleKriger, SimpleKriging
from spatreg.solvers.linalg import Lazy, as_dense, threaded
from spatreg.solvers.solver import Solver
from spatreg.solvers.vecchia import compiled, posterior
from spatreg.solvers.vecchia.factor import NeighborKriger, VecchiaFactor
from spatreg.solvers.vecchia.graph import Graph
from spatreg.solvers.vecchia.regression import Regression
from spatreg.solvers.vecchia.solver import Vecchia

#: The incomplete factor of a smooth field breaks down, unless each site has a share of the field's
#: variance for itself. These are the shares for a rough field, a smooth Matérn and all others.
_ROUGH, _MATERN, _SMOOTH = 1e-8, 3e-4, 5e-3
#: The factor has broken down where the other sites take this share of a site's precision away.
_BROKEN = 0.05
#: A variance of zero is raised to this many of its units, so that the weights are defined.
_LEAST_VARIANCE = 1e-12
#: Conjugate gradients stop at these relative errors.
_TOLERANCE, _DESIGN_TOLERANCE = 1e-10, 1e-6
#: A prediction's variance does not follow weights below this.
_LEAST_WEIGHT = 1e-4


def is_rough(kernel: Kernel) -> bool:
    """Tell whether a correlation falls in a straight line, or faster, from a distance of zero."""
    if isinstance(kernel, Matern):
        return kernel.smoothness is not None and kernel.smoothness <= 0.5
    return isinstance(kernel, Exponential | Spherical | AR1 | Margin)


def _own_share(kernel: Kernel) -> float:
    return _ROUGH if is_rough(kernel) else _MATERN if isinstance(kernel, Matern) else _SMOOTH


class _Field(Lazy):
    """The distinct sites, numbered after their parents. It keeps the factor of the last θ."""

    def __init__(self, structure: Structure, sites: Sites, site: Indices, graph: Graph) -> None:
        first = graph.order[: graph.parents.shape[1]]
        order = posterior.depth_first(graph.parents, np.r_[first, graph.visit[::-1]])
        numbers, places = np.r_[np.argsort(order), -1].astype(np.int32), np.arange(len(order))
        self.structure, self.sites, self.site = structure, sites.take(order), numbers[site]
        self.source, self.graph = graph, Graph(places, numbers[graph.parents[order]], places)
        self.parents = np.maximum(self.graph.parents, 0).astype(np.uint32)
        self.members = csr_array((np.ones(len(site)), (self.site, np.arange(len(site)))))
        complete = graph.parents.shape[1] + 1 >= len(order)
        self.share = _ROUGH if complete else max(map(_own_share, structure.kernels))

    @cached_property
    def _last(self) -> dict[bytes, VecchiaFactor]:
        return {}

    def factors(self, theta: Vector) -> Iterator[VecchiaFactor]:
        """Yield the factor of the field, and then ones that are ever less likely to break down."""
        raised, variances, share = theta.copy(), self.structure.is_variance, self.share
        raised[variances] = np.maximum(theta[variances], _LEAST_VARIANCE * self.structure.units)
        found = self._last.get(theta.tobytes())
        while share < 0.2:
            if found is None or found._jitter < share:
                self._last.clear()
                parts = self.structure, raised, self.sites, self.graph
                found = VecchiaFactor(*parts, share, gradient=True)
                self._last[theta.tobytes()] = found
            yield found
            share = max(4 * found._jitter, _MATERN)


class LatentVecchia(Solver):
    """Conditions the field at each site on `neighbors` earlier sites. Every row must have noise."""

    name, pair_budget, largest_block = Vecchia.name, Vecchia.pair_budget, Vecchia.largest_block

    def __init__(self, structure: Structure, sites: Sites, neighbors: int) -> None:
        super().__init__(structure, sites)
        field, self.places = structure.part(structure.fields)
        read = sites.only(field.keys)
        grouping = same_sites(*read.blocks.values())
        self._site, self._search = (
            grouping.site,
            Vecchia(field, read.take(grouping.first), neighbors),
        )
        self._field: _Field | None = None
        self.follows_theta = self._search.follows_theta
        self.together = Vecchia(structure, sites, neighbors)

    def field(self, theta: Vector) -> _Field:
        """Return the sites with their neighbours in the metric of θ."""
        search, graph = self._search, self._search.graph(theta[self.places])
        if self._field is None or self._field.source is not graph:
            self._field = _Field(search.structure, search.sites, self._site, graph)
        return self._field

    def near(self, theta: Vector) -> Self:
        """Fix the neighbours at those of θ."""
        graph = self.field(theta).source
        solver = copy.copy(self)
        solver._search = copy.copy(self._search)
        solver._search._graph = graph
        return solver

    def factor(self, theta: Vector) -> "LatentFactor":
        """Return the factor. That of the field is shared by all noises."""
        return LatentFactor(self, theta)


class LatentFactor(Factor):
    """Wv stacks the whitened v − Zû and the whitened û, and so has a row for each site too."""

    def __init__(self, solver: LatentVecchia, theta: Vector) -> None:
        super().__init__(solver.structure, theta, solver.sites)
        self._solver, self._field = solver, solver.field(theta)
        noise, self._noise_gradient = self.structure.noise_variances(theta, self.sites)
        self._precisions, self._w = 1 / noise[:, None], self._field.members @ (1 / noise)
        for prior in self._field.factors(theta[solver.places]):
            self.prior, self._b, self._d = prior, prior._weights, prior._variances[:, 0]
            self._c, self._e, self._delta = posterior.condition(
                self._field.parents, self._b, self._d, self._w
            )
            if (self._d * (self._w - self._delta) < _BROKEN * (1 + self._d * self._w)).all():
                break
        else:
            raise np.linalg.LinAlgError("The incomplete factor has broken down.")
        self._design: tuple[Design, Matrix] | None = None
        self._left = self._d / (1 + self._d * self._delta)
        self.log_det = float(np.log(noise).sum() + np.log1p(self._d * self._delta).sum())

    def _covariance_dot(self, v: Matrix, tolerance: float = _TOLERANCE) -> Matrix:
        """Multiply by the covariance of the field given the data."""
        system = self._field.parents, self._b, self._d, self._w, self._c, self._left
        columns = np.ascontiguousarray(v.T)
        solved = np.array(threaded(lambda own: posterior.solve(*system, own, tolerance), columns))
        if np.isnan(solved).any():
            raise np.linalg.LinAlgError("The conjugate gradients did not converge.")
        return solved.reshape(columns.shape).T

    def smoothed(self, v: Matrix, tolerance: float = _TOLERANCE) -> Matrix:
        """Return û, the prediction of the field at the sites, for each column of data."""
        return self._covariance_dot(self._field.members @ (self._precisions * v), tolerance)

    def smoothed_adjoint(self, v: Matrix) -> Matrix:
        """Apply the transpose of `smoothed`."""
        return self._precisions * self._covariance_dot(v)[self._field.site]

    def variances_of(self, near: Indices, weights: Matrix) -> Vector:
        """Return the variance, given the data, of each column's weighted sum of sites."""
        return posterior.variances_of(
            self._field.parents, self._c, self._left, near, weights, _LEAST_WEIGHT
        )

    def solve(self, v: Matrix) -> Matrix:
        """Return N⁻¹(v − Zû)."""
        return self._precisions * (v - self.smoothed(v)[self._field.site])

    def whiten(self, v: Matrix) -> Matrix:
        """Return Wv."""
        return self._stacked(v, self.smoothed(v))

    def _stacked(self, v: Matrix, u: Matrix) -> Matrix:
        errors = np.sqrt(self._precisions) * (v - u[self._field.site])
        return np.vstack([errors, self.prior.whiten(u)])

    def _smoothed_design(self, z: Design) -> Matrix:
        """Smooth a design once. The products of its whitened columns get twice these digits."""
        if self._design is None or self._design[0] is not z:
            self._design = z, self.smoothed(as_dense(z), _DESIGN_TOLERANCE)
        return self._design[1]

    def whiten_design(self, z: Design) -> Design:
        """Return WZ."""
        return self._stacked(as_dense(z), self._smoothed_design(z))

    def design_gradient(self, z: Design) -> Array:
        """Return Z′Σ⁻¹ΣₐΣ⁻¹Z."""
        errors = as_dense(z) - self._smoothed_design(z)[self._field.site]
        return self.cross_forms(self._precisions * errors)

    def adjoint(self, z: Matrix) -> Matrix:
        """Return W′z."""
        back = np.sqrt(self._precisions) * z[: self.n]
        at_sites = self.prior.adjoint(z[self.n :]) - self._field.members @ back
        return back + self.smoothed_adjoint(at_sites)

    def dsigma_dot(self, v: Matrix) -> Array:
        """Return ZKₐZ′v + Nₐv."""
        result, field = np.zeros((self.structure.size, *v.shape)), self._field
        result[self._solver.places] = self.prior.dsigma_dot(field.members @ v)[:, field.site]
        for index, diagonal in self._noise_gradient.items():
            result[index] += diagonal[:, None] * v
        return result

    @cached_property
    def _slopes(self) -> tuple[Array, ...]:
        return posterior.differentiate(self._field.parents, self._c, self._e, self._delta, self._d)

    def precision_diagonal(self) -> Vector:
        """Differentiate ln|Σ| in the noise of each row."""
        precisions = self._precisions[:, 0]
        return precisions * (1 - precisions * self._slopes[0][self._field.site])

    def traces(self) -> Vector:
        """Differentiate ln|Σ| through the weights and variances of the field, and the noise."""
        (_, in_b, in_d), (b, d, _) = self._slopes, self.prior._gradient
        result = np.zeros(self.structure.size)
        result[self._solver.places] = np.tensordot(b, in_b) + d @ in_d
        for index, diagonal in self._noise_gradient.items():
            result[index] += diagonal @ self.precision_diagonal()
        return result

    def precision(self, rows: Indices) -> Matrix:
        """Solve for some columns of the identity."""
        return self.solve((np.arange(self.n)[:, None] == rows).astype(float))[rows]

    @cached_property
    def together(self) -> Factor:
        """The ordinary factor of field and noise, which is near enough for degrees of freedom."""
        return self._solver.together.with_sites(self.sites).factor(self.theta)

    def fisher(self) -> Matrix:
        """Return the information of the ordinary factor."""
        return self.together.fisher()

    def decorrelate(self, v: Matrix) -> Matrix:
        """Decorrelate by the ordinary factor, which is square."""
        return self.together.decorrelate(v)

    def decorrelate_adjoint(self, v: Matrix) -> Matrix:
        """Apply the transpose of `decorrelate`."""
        return self.together.decorrelate_adjoint(v)

    def kriger(self, known: Matrix) -> SimpleKriger:
        """Return a kriger from all rows to the sites, and from the nearest sites to a target."""
        return _LatentKriger(self, known)


class _LatentKriger(SimpleKriger):
    """A target is b′u at its nearest sites plus an error, so it gets b′û and gains Var(b′u)."""

    factor: LatentFactor

    @cached_property
    def _from_sites(self) -> NeighborKriger:
        return NeighborKriger(self.factor.prior, self.factor.smoothed(self.known))

    def points(
        self, sites: Sites, options: PredictOptions, coincident: Indices | None = None
    ) -> SimpleKriging:
        """Krige single sites, none of which shares the noise of a row."""
        result, prior = self.blank(len(sites), options), self.factor.prior
        if options.terms is not None and not options.terms:
            return result
        known = np.ascontiguousarray(self._from_sites.known)

        def keep(rows: Indices, near: Indices, fit: Regression) -> None:
            result.values[rows] = compiled.combine(fit.weights, near, known)[0]
            if options.se:
                whole = prior.structure.variances(prior.theta, sites.take(rows), noise=False)[0]
                left = fit.variances[0] + self.factor.variances_of(near, fit.weights[0])
                result.explained[rows] = whole - left

        self._from_sites._each_batch(sites, False, keep)
        if options.df:
            rough = self.factor.together.kriger(self.known).points(sites, options)
            result.values_gradient[:] = rough.values_gradient
            result.explained_gradient[:] = rough.explained_gradient
        return result

    def summed_weights(
        self, sites: Sites, sums: csr_array, coincident: Indices | None = None
    ) -> Matrix:
        """Return the weights on the data of each row of `sums` times the targets."""
        on_sites = NeighborKriger(self.factor.prior, self.known).summed_weights(sites, sums)
        return self.factor.smoothed_adjoint(on_sites.T).T
