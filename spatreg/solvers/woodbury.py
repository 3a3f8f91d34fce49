"""Random effects on top of any other solver, with nothing of size n × n.

For Σ = R + ZGZ′ with G = ΛΛ′, write C = Z′R⁻¹Z and M = I + Λ′CΛ. Then

    ln|Σ| = ln|R| + ln|M|,    Σ⁻¹ = R⁻¹ − R⁻¹ZHZ′R⁻¹,    H = ΛM⁻¹Λ′,

and H is the covariance of the effects given the data. Since G is never inverted, a variance of
zero needs no special case.

References
----------
Bates, Mächler, Bolker and Walker (2015), Journal of Statistical Software 67(1), section 3.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, eigh, qr

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.random import Design, RandomColumns
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Gradient, Structure
from spatreg.distances import row_blocks
from spatreg.solvers.dense import DenseCovariance, block_likelihood, dense_terms
from spatreg.solvers.factor import Factor, PredictOptions, SimpleKriger, SimpleKriging
from spatreg.solvers.linalg import (
    as_dense,
    check_memory,
    cholesky,
    gram,
    matmul,
    solve_lower,
    squared_norms,
)
from spatreg.solvers.solver import Likelihood, LikelihoodTerms, Solver
from spatreg.solvers.trend import Trend

#: A design of fewer cells than this is faster as a dense array.
_SPARSE_FROM = 50_000


class RandomDesign:
    """The random terms of a structure side by side.

    Attributes
    ----------
    sizes : dict
        The number of effects of each term.
    z : array or sparse array of shape (n, q)
    """

    def __init__(self, structure: Structure, sites: Sites) -> None:
        self._structure = structure
        self._effects = {t: term.effects for t, term in enumerate(structure.terms) if term.effects}
        self.sizes = {t: effects.size(sites) for t, effects in self._effects.items()}
        self.z = self.at(sites)

    def at(self, sites: Sites, terms: Sequence[int] | None = None) -> Design:
        """Return Z for any rows, with zeros for the terms that are not among `terms`."""
        parts = [
            effects.design(sites, self.sizes[t]) * (terms is None or t in terms)
            for t, effects in self._effects.items()
        ]
        large = len(sites) * sum(self.sizes.values()) >= _SPARSE_FROM
        if large and all(map(sparse.issparse, parts)):
            return sparse.csr_array(sparse.hstack(parts, format="csr"))
        return np.hstack([as_dense(part) for part in parts])

    def variances(self, theta: Vector) -> tuple[Vector, Gradient]:
        """Return the diagonal of G, of shape (q,), and its derivatives."""
        values, gradient, start = np.zeros(sum(self.sizes.values())), Gradient(), 0
        for term, size in self.sizes.items():
            own = slice(start, start := start + size)
            values[own], derivatives = self._structure.effect_variances(theta, term, size)
            for index, derivative in derivatives.items():
                gradient.setdefault(index, np.zeros(len(values)))[own] = derivative
        return values, gradient


class WoodburyFactor(Factor):
    """Wv stacks the two residuals of penalised least squares, and so has n + q rows.

    With the factor W_R of R and û = M⁻¹Λ′Z′R⁻¹v, they are W_R(v − ZΛû) and û.
    """

    def __init__(self, solver: "Woodbury", theta: Vector) -> None:
        super().__init__(solver.structure, theta, solver.sites)
        self.design, self.places = solver.design, solver.places
        self.base = solver.base.factor(theta[self.places])
        self.g, self.g_gradient = self.design.variances(theta)
        self._root, self._wz = np.sqrt(self.g)[:, None], self.base.whiten_design(self.design.z)
        self._c = gram(self._wz, self._wz)
        self._lower = cholesky((self._root * self._c * self._root.T + np.eye(len(self.g))).T)
        self.log_det = self.base.log_det + 2 * float(np.log(self._lower.diagonal()).sum())
        self.jittered = self.base.jittered

    def _solve_m(self, v: Matrix) -> Matrix:
        return cho_solve((self._lower, True), v, check_finite=False)

    @cached_property
    def _h_root(self) -> Matrix:
        """B, where H = BB′."""
        return solve_lower(self._lower, np.diag(self._root[:, 0])).T

    @cached_property
    def h(self) -> Matrix:
        """H, the covariance of the effects given the data."""
        return matmul(self._h_root, self._h_root.T)

    @cached_property
    def t(self) -> Matrix:
        """T = I − HC, for which Σ⁻¹Z = R⁻¹ZT. It is ΛM⁻¹Λ⁻¹ where that form loses fewer digits."""
        identity, large = np.eye(len(self.g)), self.g * self._c.diagonal() > 1
        t = np.empty(identity.shape)
        t[:, ~large] = identity[:, ~large] - matmul(self.h, self._c[:, ~large])
        t[:, large] = self._root * self._solve_m(identity[:, large]) / self._root[large].T
        return t

    @cached_property
    def c_gradient(self) -> Array:
        """Cₐ = Z′R⁻¹RₐR⁻¹Z for each parameter of R."""
        return self.base.design_gradient(self.design.z)

    def effects(self, v: Matrix) -> Matrix:
        """Return HZ′R⁻¹v, the predicted effects for each column of data."""
        return matmul(self.h, matmul(self._wz.T, self.base.whiten(v)))

    def spread(self, u: Matrix) -> Matrix:
        """Return R⁻¹Zu."""
        return self.base.adjoint(matmul(self._wz, u))

    def whiten(self, v: Matrix) -> Matrix:
        """Return Wv."""
        white = self.base.whiten(v)
        u = self._solve_m(self._root * matmul(self._wz.T, white))
        return np.vstack([white - matmul(self._wz, self._root * u), u])

    def adjoint(self, z: Matrix) -> Matrix:
        """Return W′z."""
        white, u = np.split(z, [len(z) - len(self.g)])
        u = self._solve_m(u - self._root * matmul(self._wz.T, white))
        return self.base.adjoint(white + matmul(self._wz, self._root * u))

    def decorrelate(self, v: Matrix) -> Matrix:
        """Decorrelate by R, and then by the effects."""
        return self._shrunk(self.base.decorrelate(v))

    def decorrelate_adjoint(self, v: Matrix) -> Matrix:
        """Apply the transpose of `decorrelate`."""
        return self.base.decorrelate_adjoint(self._shrunk(v))

    @cached_property
    def _loadings(self) -> tuple[Matrix, Matrix]:
        """U, which is ZΛ decorrelated by R, and F for which (I + UU′)^(-1/2) = I − UFU′."""
        u = self.base.decorrelate(as_dense(self.design.z) * self._root.T)
        values, vectors = eigh(gram(u, u), check_finite=False)
        roots = np.sqrt(1 + np.maximum(values, 0))
        return u, matmul(vectors / (roots * (1 + roots)), vectors.T)

    def _shrunk(self, v: Matrix) -> Matrix:
        u, f = self._loadings
        return v - matmul(u, matmul(f, matmul(u.T, v)))

    def dsigma_dot(self, v: Matrix) -> Array:
        """Return Rₐv for the parameters of R, and ZGₐZ′v for those of G."""
        z, result = self.design.z, np.zeros((self.structure.size, *v.shape))
        result[self.places], sums = self.base.dsigma_dot(v), matmul(z.T, v)
        for index, derivative in self.g_gradient.items():
            result[index] = matmul(z, derivative[:, None] * sums)
        return result

    def quadratic_forms(self, v: Matrix) -> Matrix:
        """Return v′Rₐv, and Gₐ times the squares of Z′v."""
        result, squares = (
            np.zeros((self.structure.size, v.shape[1])),
            matmul(self.design.z.T, v) ** 2,
        )
        result[self.places] = self.base.quadratic_forms(v)
        for index, derivative in self.g_gradient.items():
            result[index] = derivative @ squares
        return result

    def traces(self) -> Vector:
        """Return tr(R⁻¹Rₐ) − tr(HCₐ), and tr(GₐS) with S = Z′Σ⁻¹Z = CT."""
        result, s = np.zeros(self.structure.size), np.einsum("ij,ji->i", self._c, self.t)
        result[self.places] = self.base.traces() - np.einsum("aij,ij->a", self.c_gradient, self.h)
        for index, derivative in self.g_gradient.items():
            result[index] = derivative @ s
        return result

    def fisher(self) -> Matrix:
        """Return the information, in three blocks.

        Within G, twice the information is tr(GₐSGᵦS), and between R and G it is tr(GᵦT′CₐT).
        Within R it is that of R, less 2·tr(B′Z′R⁻¹RₐR⁻¹RᵦR⁻¹ZB), plus tr(HCₐHCᵦ).
        """
        result, places, base = np.zeros((self.structure.size,) * 2), self.places, self.base
        own, g = list(self.g_gradient), np.reshape([*self.g_gradient.values()], (-1, len(self.g)))
        result[np.ix_(own, own)] = g @ matmul(self._c, self.t) ** 2 @ g.T / 2
        if not places:
            return result
        between = np.array([(matmul(c, self.t) * self.t).sum(axis=0) for c in self.c_gradient])
        result[np.ix_(places, own)] = between @ g.T / 2
        result[np.ix_(own, places)] = g @ between.T / 2
        inner = np.array([matmul(self.h, c) for c in self.c_gradient])
        within = base.fisher() + np.einsum("aij,bji->ab", inner, inner) / 2
        for block in row_blocks(len(self.g), self.n, 1 << 22):
            products = base.dsigma_dot(self.spread(self._h_root[:, block]))
            white = np.array([base.whiten(product).ravel() for product in products])
            within -= white @ white.T
        result[np.ix_(places, places)] = within
        return result

    @cached_property
    def _downdate(self) -> Matrix:
        """R⁻¹ZB, whose square is R⁻¹ − Σ⁻¹."""
        blocks = row_blocks(len(self.g), self.n, 1 << 22)
        return np.hstack([self.spread(self._h_root[:, block]) for block in blocks])

    def precision_diagonal(self) -> Vector:
        """Take the effects' share from that of R⁻¹."""
        return self.base.precision_diagonal() - squared_norms(self._downdate)

    def precision(self, rows: Indices) -> Matrix:
        """Take the effects' share from that of R⁻¹."""
        return self.base.precision(rows) - matmul(self._downdate[rows], self._downdate[rows].T)

    def kriger(self, known: Matrix) -> SimpleKriger:
        """Return a kriger that leaves the field to the solver of R."""
        return WoodburyKriger(self, known)


class WoodburyKriger(SimpleKriger):
    """Kriges the field under R, and adds the predicted effects.

    A target has the row z of the design, and the field's kriging weights λ = R⁻¹c. With
    d = z − Z′λ and the predicted effects U = HZ′R⁻¹V,

        values = λ′V + d′U,    explained = λ′c + z′Gz − d′Hd.
    """

    factor: WoodburyFactor

    @cached_property
    def _field(self) -> SimpleKriger:
        return self.factor.base.kriger(np.hstack([self.known, as_dense(self.factor.design.z)]))

    @cached_property
    def _effects(self) -> Matrix:
        return self.factor.effects(self.known)

    @cached_property
    def _gradients(self) -> list[tuple[Matrix, Matrix]]:
        """The derivatives of U and of H in each entry of θ."""
        factor, result = self.factor, {}
        products = zip(factor.base.dsigma_dot(self._solved), factor.c_gradient, strict=True)
        for index, (product, c) in zip(factor.places, products, strict=True):
            result[index] = -factor.effects(product), matmul(factor.h, matmul(c, factor.h))
        sums = matmul(factor.design.z.T, self._solved)
        for index, derivative in factor.g_gradient.items():
            scaled = factor.t * derivative
            result[index] = matmul(scaled, sums), matmul(scaled, factor.t.T)
        return [result[index] for index in range(factor.structure.size)]

    def points(
        self, sites: Sites, options: PredictOptions, coincident: Indices | None = None
    ) -> SimpleKriging:
        """Krige single sites."""
        result = self.blank(len(sites), options)
        for rows in row_blocks(len(sites), len(self.factor.g) + self.known.shape[1], 1 << 21):
            result.put(rows, self._block(sites.take(rows), options))
        return result

    def _block(self, sites: Sites, options: PredictOptions) -> SimpleKriging:
        factor, k, result = self.factor, self.known.shape[1], self.blank(len(sites), options)
        z = as_dense(factor.design.at(sites, options.terms))
        fields = [t for t in factor.structure.fields if options.terms is None or t in options.terms]
        if fields:
            field = self._field.points(sites, replace(options, terms=fields))
        else:
            field = SimpleKriging.zeros(len(z), k + z.shape[1], len(factor.places) * options.df)
        d = z - field.values[:, k:]
        result.values[:] = field.values[:, :k] + matmul(d, self._effects)
        if not (options.se or options.df):
            return result
        d_h = matmul(d, factor.h)
        result.explained[:] = field.explained + z**2 @ factor.g - (d_h * d).sum(axis=1)
        if not options.df:
            return result
        values, explained = result.values_gradient, result.explained_gradient
        for index, (effects, h) in enumerate(self._gradients):
            values[index], explained[index] = matmul(d, effects), -(matmul(d, h) * d).sum(axis=1)
        for index, derivative in factor.g_gradient.items():
            explained[index] += z**2 @ derivative
        moved = field.values_gradient[..., k:]
        values[factor.places] += field.values_gradient[..., :k] - moved @ self._effects
        explained[factor.places] += field.explained_gradient + 2 * (moved * d_h).sum(axis=2)
        return result

    def summed_weights(
        self, sites: Sites, sums: sparse.csr_array, coincident: Indices | None = None
    ) -> Matrix:
        """Return the weights on the data, λ + R⁻¹ZHd, of each sum."""
        factor = self.factor
        field = factor.base.kriger(self.known).summed_weights(sites, sums)
        d = as_dense(sums @ factor.design.at(sites)).T - matmul(factor.design.z.T, field.T)
        return field + factor.spread(matmul(factor.h, d)).T


class Woodbury(Solver):
    """Adds a structure's random terms to `base`, which solves its fields and its noise."""

    def __init__(self, structure: Structure, sites: Sites, base: Solver) -> None:
        super().__init__(structure, sites)
        self.base, self.design = base, RandomDesign(structure, sites)
        self.places = structure.part(structure.fields, noise=True)[1]
        self.name, self.pair_budget = base.name, base.pair_budget
        self.largest_block, self.effects = base.largest_block, self.design.z.shape[1]

    def check_size(self) -> None:
        """Refuse more effects than memory holds."""
        self.base.check_size()
        check_memory(self.design.z.shape[1], 6 + 2 * self.structure.size, "random effects")

    def near(self, theta: Vector) -> Self:
        """Fix the approximation of the solver below."""
        solver = copy.copy(self)
        solver.base = self.base.near(theta[self.places])
        return solver

    def factor(self, theta: Vector) -> WoodburyFactor:
        """Factorise R and M."""
        return WoodburyFactor(self, theta)

    @cached_property
    def _rotatable(self) -> bool:
        """Whether Σ is a free nugget, the same in every row, and random columns."""
        structure = self.structure
        columns = all(isinstance(term.effects, RandomColumns) for term in structure.terms)
        return columns and structure.nugget_index is not None and structure.homoscedastic

    def likelihood(self, trend: Trend, reml: bool, near: Vector) -> Likelihood:
        """Return the likelihood, at a cost that does not grow with n where that is possible."""
        if self._rotatable:
            return rotated_likelihood(self.structure, self.sites, trend, reml)
        return super().likelihood(trend, reml, near)

    def composite_likelihood(self, trend: Trend) -> Likelihood | None:
        """Treat compact blocks of the residuals as independent."""
        return None if self._rotatable else block_likelihood(self.structure, self.sites, trend)


def rotated_likelihood(structure: Structure, sites: Sites, trend: Trend, reml: bool) -> Likelihood:
    """Return the exact likelihood of random columns Z and a nugget τ², from q + p + 1 rows.

    A rotation leaves τ²I as it is, and that of [Z X y] = QR makes all rows zero but the m of R.
    The others add (n − m)·ln τ² to ln|Σ|, and (n − m) / τ² to the nugget's trace.
    """
    blocks = [sites.blocks[key] for key in structure.keys]
    columns = np.column_stack([*blocks, trend.basis, trend.residuals])
    upper = qr(columns, mode="raw", overwrite_a=True, check_finite=False)[1]
    *parts, rest = np.split(upper, np.cumsum([block.shape[1] for block in blocks]), axis=1)
    covariance = DenseCovariance(structure, Sites(dict(zip(structure.keys, parts, strict=True))))
    basis, y, others = rest[:, :-1], rest[:, -1].copy(), trend.n - len(upper)

    def likelihood(theta: Vector, gradient: bool) -> LikelihoodTerms:
        if (nugget := structure.nugget(theta)) <= 0:
            raise np.linalg.LinAlgError("The columns alone give a singular covariance.")
        terms = dense_terms(covariance, basis, y, reml, theta, gradient)
        if gradient:
            terms.traces[structure.nugget_index] += others / nugget
        log_det = terms.log_det + others * math.log(nugget)
        return terms._replace(dof=terms.dof + others, log_det=log_det)

    return likelihood
