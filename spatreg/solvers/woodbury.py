"""Random effects on top of any other solver, with nothing of size n × n.

For Σ = R + ZGZ′ with G = ΛΛ′, write C = Z′R⁻¹Z and M = I + Λ′CΛ. Then

    ln|Σ| = ln|R| + ln|M|,    Σ⁻¹ = R⁻¹ − R⁻¹ZHZ′R⁻¹,    H = ΛM⁻¹Λ′,

and H is the covariance of the effects given the data. These are the equations of `equations` with
no fixed effect. Throughout, the effects are the turned ones of `crossed`, so Λ is diagonal.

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
from spatreg.cov.random import RandomColumns
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.distances import row_blocks
from spatreg.solvers.blocks.factor import Blocks
from spatreg.solvers.crossed import CrossedTerms, Effects
from spatreg.solvers.crossed_term import CrossedTerm
from spatreg.solvers.dense import DenseCovariance, block_likelihood, dense_terms
from spatreg.solvers.diagonal import Diagonal
from spatreg.solvers.equations import Equations, equations_likelihood
from spatreg.solvers.factor import Factor, PredictOptions, SimpleKriger, SimpleKriging
from spatreg.solvers.linalg import as_dense, check_memory, gram, matmul, solve_lower, squared_norms
from spatreg.solvers.solver import Likelihood, LikelihoodTerms, Solver
from spatreg.solvers.trend import Trend

#: The derivatives of H are kept for the degrees of freedom of predictions, if they and the products
#: behind them have no more than this many cells.
_MOST_GRADIENT_CELLS = 3e7


class WoodburyFactor(Factor):
    """Wv stacks the two residuals of penalised least squares, and so has n + q rows.

    With the factor W_R of R and û = M⁻¹Λ′Z′R⁻¹v, they are W_R(v − ZΛû) and û.
    """

    def __init__(self, solver: "Woodbury", theta: Vector) -> None:
        super().__init__(solver.structure, theta, solver.sites)
        self.solver, self.places = solver, solver.places
        self.base = solver.base.factor(theta[self.places])
        self.effects = Effects(solver.crossed, theta)
        self.equations = Equations(self.base, self.effects, self.effects.z)
        self.g, self._root, self._lower = self.effects.g, self.equations.d, self.equations.lower
        self.log_det, self.jittered = self.equations.log_det, self.base.jittered

    @cached_property
    def _h_root(self) -> Matrix:
        """B, where H = BB′."""
        return solve_lower(self._lower, np.diag(self._root[:, 0])).T

    @cached_property
    def t(self) -> Matrix:
        """T = I − HC, for which Σ⁻¹Z = R⁻¹ZT. It is ΛM⁻¹Λ⁻¹ where that form loses fewer digits."""
        equations = self.equations
        t, large = np.eye(len(self.g)), self.g * equations.c.diagonal() > 1
        t[:, ~large] -= matmul(equations.h, equations.c[:, ~large])
        t[:, large] = self._root * equations.inverse[:, large] / self._root[large].T
        return t

    @cached_property
    def c_gradient(self) -> list[Matrix]:
        """Cₐ = Z′R⁻¹RₐR⁻¹Z for each parameter of R."""
        turn = self.effects.turn
        return [turn(turn(c).T) for c in self.base.design_gradient(self.effects.z)]

    def predicted(self, v: Matrix) -> Matrix:
        """Return HZ′R⁻¹v, the predicted effects for each column of data."""
        return matmul(self.equations.h, self.effects.sums(self.base.solve(v)))

    def spread(self, u: Matrix) -> Matrix:
        """Return R⁻¹Zu."""
        return self.base.solve(self.effects.rows(u))

    def whiten(self, v: Matrix) -> Matrix:
        """Return Wv."""
        u, residuals = self.equations.fitted(v)
        return np.vstack([self.base.whiten(residuals), u])

    def adjoint(self, z: Matrix) -> Matrix:
        """Return W′z."""
        white, u = np.split(z, [len(z) - len(self.g)])
        back = self.base.adjoint(white)
        u = u - self._root * self.effects.sums(back)
        return back + self.spread(
            self._root * cho_solve((self._lower, True), u, check_finite=False)
        )

    def solve(self, v: Matrix) -> Matrix:
        """Return R⁻¹(v − ZΛû)."""
        return self.base.solve(self.equations.fitted(v)[1])

    def decorrelate(self, v: Matrix) -> Matrix:
        """Decorrelate by R, and then by the effects."""
        return self._shrunk(self.base.decorrelate(v))

    def decorrelate_adjoint(self, v: Matrix) -> Matrix:
        """Apply the transpose of `decorrelate`."""
        return self.base.decorrelate_adjoint(self._shrunk(v))

    @cached_property
    def _loadings(self) -> tuple[Matrix, Matrix]:
        """U, which is ZΛ decorrelated by R, and F for which (I + UU′)^(-1/2) = I − UFU′."""
        u = self.base.decorrelate(self.effects.rows(np.diag(self._root[:, 0])))
        values, vectors = eigh(gram(u, u), check_finite=False)
        roots = np.sqrt(1 + np.maximum(values, 0))
        return u, matmul(vectors / (roots * (1 + roots)), vectors.T)

    def _shrunk(self, v: Matrix) -> Matrix:
        u, f = self._loadings
        return v - matmul(u, matmul(f, matmul(u.T, v)))

    def dsigma_dot(self, v: Matrix) -> Array:
        """Return Rₐv for the parameters of R, and ZGₐZ′v for those of G."""
        result = np.zeros((self.structure.size, *v.shape))
        result[self.places] = self.base.dsigma_dot(v)
        self.effects.add_products(v, result)
        return result

    def quadratic_forms(self, v: Matrix) -> Matrix:
        """Return v′Rₐv, and those of Gₐ with Z′v."""
        result = np.zeros((self.structure.size, v.shape[1]))
        result[self.places] = self.base.quadratic_forms(v)
        self.effects.add_forms(v, result, lambda a, b: np.einsum("qk,qk->k", a, b))
        return result

    def cross_forms(self, v: Matrix) -> Array:
        """Return v′Rₐv, and those of Gₐ with Z′v."""
        result = np.zeros((self.structure.size, v.shape[1], v.shape[1]))
        result[self.places] = self.base.cross_forms(v)
        self.effects.add_forms(v, result, gram)
        return result

    def traces(self) -> Vector:
        """Return tr(R⁻¹Rₐ) − tr(HCₐ), and tr(GₐS) with S = Z′Σ⁻¹Z."""
        return self.equations.contracted(np.zeros(self.n), self.places, self.structure.size)[0]

    def fisher(self) -> Matrix:
        """Return the information, in three blocks.

        Within G, twice the information is tr(GₐSGᵦS), and between R and G it is tr(GᵦT′CₐT).
        Within R it is that of R, less 2·tr(B′Z′R⁻¹RₐR⁻¹RᵦR⁻¹ZB), plus tr(HCₐHCᵦ).
        """
        result, places, base = np.zeros((self.structure.size,) * 2), self.places, self.base
        slopes, s = self.effects.slopes, self.equations.s
        own = [slope.index for slope in slopes]
        for slope in slopes:
            square = matmul(s[:, slope.own], slope.dot(s))
            result[slope.index, own] = [other.trace(square) / 2 for other in slopes]
        if not places:
            return result
        for index, c in zip(places, self.c_gradient, strict=True):
            square = matmul(self.t.T, matmul(c, self.t))
            result[index, own] = result[own, index] = [slope.trace(square) / 2 for slope in slopes]
        inner = np.array([matmul(self.equations.h, c) for c in self.c_gradient])
        within = base.fisher() + np.tensordot(inner, inner, ((1, 2), (2, 1))) / 2
        for block in row_blocks(len(self.g), self.n * len(places), 1 << 23):
            products = base.dsigma_dot(self.spread(self._h_root[:, block]))
            white = np.array([base.whiten(product).ravel() for product in products])
            within -= white @ white.T
        result[np.ix_(places, places)] = within
        return result

    @cached_property
    def _downdate(self) -> Matrix:
        """R⁻¹ZB, whose square is R⁻¹ − Σ⁻¹."""
        result = np.empty((self.n, len(self.g)))
        for block in row_blocks(len(self.g), self.n, 1 << 22):
            result[:, block] = self.spread(self._h_root[:, block])
        return result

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
    """Kriges the terms of R, and adds the predicted effects.

    A target has the row z of the design, and the kriging weights λ = R⁻¹c of those terms. With
    d = z − Z′λ and the predicted effects U = HZ′R⁻¹V,

        values = λ′V + d′U,    explained = λ′c + z′Gz − d′Hd.

    The derivatives set only the degrees of freedom. Where those of H would be too large, they
    leave out d′U and d′Hd, which many effects pin down well.
    """

    factor: WoodburyFactor

    @cached_property
    def _field(self) -> SimpleKriger:
        return self.factor.base.kriger(np.hstack([self.known, as_dense(self.factor.effects.z)]))

    @cached_property
    def _field_alone(self) -> SimpleKriger:
        return self.factor.base.kriger(self.known)

    @cached_property
    def _predicted(self) -> Matrix:
        return self.factor.predicted(self.known)

    @cached_property
    def _gradients(self) -> dict[int, tuple[Matrix, Matrix]]:
        """The derivatives of U and of H in each entry of θ."""
        factor, h, result = self.factor, self.factor.equations.h, {}
        products = zip(factor.base.dsigma_dot(self._solved), factor.c_gradient, strict=True)
        for index, (product, c) in zip(factor.places, products, strict=True):
            result[index] = -factor.predicted(product), matmul(h, matmul(c, h))
        sums = factor.effects.sums(self._solved)
        for slope in factor.effects.slopes:
            t = factor.t[:, slope.own]
            result[slope.index] = matmul(t, slope.dot(sums)), matmul(t, slope.dot(factor.t.T))
        return result

    @property
    def _in_full(self) -> bool:
        effects = len(self.factor.g)
        cells = self.factor.structure.size * effects * max(3 * effects, self.factor.n)
        return cells <= _MOST_GRADIENT_CELLS and not self.factor.effects.moving

    def points(
        self, sites: Sites, options: PredictOptions, coincident: Indices | None = None
    ) -> SimpleKriging:
        """Krige single sites."""
        factor, result = self.factor, self.blank(len(sites), options)
        copies = 1 + options.df * self._in_full * len(factor.places)
        width = copies * (factor.effects.z.shape[1] + self.known.shape[1])
        for rows in row_blocks(len(sites), width, 1 << 23):
            result.put(rows, self._block(sites.take(rows), options))
        return result

    def _block(self, sites: Sites, options: PredictOptions) -> SimpleKriging:
        factor, k, result = self.factor, self.known.shape[1], self.blank(len(sites), options)
        effects, in_full = factor.effects, options.df and self._in_full
        z = as_dense(factor.solver.crossed.design(factor.theta, sites, options.terms))
        nested = enumerate(factor.solver.nested)
        inner = replace(
            options, terms=[i for i, t in nested if options.terms is None or t in options.terms]
        )
        if inner.terms:
            field = self._field.points(sites, replace(inner, df=in_full))
        else:
            field = SimpleKriging.zeros(len(z), k + z.shape[1], len(factor.places) * in_full)
        d = effects.turn((z - field.values[:, k:]).T).T
        result.values[:] = field.values[:, :k] + matmul(d, self._predicted)
        if not (options.se or options.df):
            return result
        d_h, z = matmul(d, factor.equations.h), effects.turn(z.T)
        result.explained[:] = field.explained + factor.g @ z**2 - (d_h * d).sum(axis=1)
        if not options.df:
            return result
        values, explained = result.values_gradient, result.explained_gradient
        for slope in effects.slopes:
            explained[slope.index] += slope.forms(z)
        for term, _ in effects.moving:
            if options.terms is None or term.term in options.terms:
                for index, change in term.variance_slopes(factor.theta, sites).items():
                    explained[index] += change
        if in_full:
            for index, (predicted, h) in self._gradients.items():
                values[index] += matmul(d, predicted)
                explained[index] -= (matmul(d, h) * d).sum(axis=1)
            moved = field.values_gradient[..., k:]
            values[factor.places] -= moved @ effects.turn_back(self._predicted)
            explained[factor.places] += 2 * (moved * effects.turn_back(d_h.T).T).sum(axis=2)
        elif inner.terms:
            field = self._field_alone.points(sites, inner)
        if in_full or inner.terms:
            values[factor.places] += field.values_gradient[..., :k]
            explained[factor.places] += field.explained_gradient
        return result

    def summed_weights(
        self, sites: Sites, sums: sparse.csr_array, coincident: Indices | None = None
    ) -> Matrix:
        """Return the weights on the data, λ + R⁻¹ZHd, of each sum."""
        factor, effects = self.factor, self.factor.effects
        field = self._field_alone.summed_weights(sites, sums)
        d = effects.turn(as_dense(sums @ factor.solver.crossed.design(factor.theta, sites)).T)
        return field + factor.spread(matmul(factor.equations.h, d - effects.sums(field.T))).T


class Woodbury(Solver):
    """Adds crossed random terms to `base`, which solves the noise and the other terms.

    Parameters
    ----------
    structure : Structure
    sites : Sites
    base : Solver
    nested, crossed : sequence, optional
        The numbers of the terms of `base`, and the crossed terms: by default the fields and the
        random terms. A factor-analytic term may have a part in each.
    """

    def __init__(
        self,
        structure: Structure,
        sites: Sites,
        base: Solver,
        nested: Sequence[int] | None = None,
        crossed: Sequence[CrossedTerm] | None = None,
    ) -> None:
        super().__init__(structure, sites)
        self.base, self.nested = base, structure.fields if nested is None else nested
        if crossed is None:
            crossed = [CrossedTerm(structure, term, sites) for term in structure.random]
        self.crossed = CrossedTerms(crossed, sites)
        self.places = structure.part(self.nested, noise=True)[1]
        self.name, self.pair_budget = base.name, base.pair_budget
        self.largest_block, self.effects = base.largest_block, sum(term.rank for term in crossed)
        self.follows_theta = base.follows_theta
        self.has_fisher = not self.crossed.moves

    def check_size(self) -> None:
        """Refuse more effects than memory holds."""
        self.base.check_size()
        check_memory(self.effects, 10, "random effects")

    def near(self, theta: Vector) -> Self:
        """Fix the approximation of the solver below."""
        solver = copy.copy(self)
        solver.base = self.base.near(theta[self.places])
        return solver

    def with_sites(self, sites: Sites) -> Self:
        """Change the noise of the solver below."""
        solver = super().with_sites(sites)
        solver.base = self.base.with_sites(sites)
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
        if isinstance(self.base, Blocks | Diagonal):
            return equations_likelihood(self.base, trend, reml, self.crossed, self.places)
        return super().likelihood(trend, reml, near)

    def composite_likelihood(self, trend: Trend) -> Likelihood | None:
        """Treat compact blocks of the residuals as independent."""
        if isinstance(self.base, Diagonal) or (isinstance(self.base, Blocks) and self.base.cheap):
            return None
        return block_likelihood(self.structure, self.sites, trend)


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
