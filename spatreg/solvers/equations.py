"""Henderson's mixed model equations, whose order is the number of crossed and fixed effects.

Write Σ = R + ZGZ′ with a diagonal G (see `crossed`), T = [Z X], C = T′R⁻¹T and D = diag(√G, I).
With J the identity on the random effects and zero on the fixed ones,

    M = DCD + J,    H = DM⁻¹D,    P = R⁻¹ − R⁻¹THT′R⁻¹,    ln|Σ| + ln|X′Σ⁻¹X| = ln|R| + ln|M|.

Since G is never inverted, a variance of zero needs no special case. Since the columns of a fixed
factor stay sparse, an evaluation has no dense array of rows by coefficients.

References
----------
Gilmour, Thompson and Cullis (1995), Biometrics 51, 1440-1450.
Bates, Mächler, Bolker and Walker (2015), Journal of Statistical Software 67(1), section 3.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from spatreg._types import Matrix, Vector
from spatreg.cov.random import Design
from spatreg.solvers.crossed import CrossedTerms, Effects, side_by_side
from spatreg.solvers.factor import Factor
from spatreg.solvers.linalg import cholesky, matmul, solve_lower, symmetrize
from spatreg.solvers.solver import Likelihood, LikelihoodTerms, Solver
from spatreg.solvers.trend import Trend

#: Where G times the diagonal of C is below this, I − M⁻¹ has lost too many digits to be of use.
_FAINT = 1e-5


class Equations:
    """The equations at one θ.

    Parameters
    ----------
    base : Factor
        Of R.
    effects : Effects
    design : array or sparse array
        T, whose first columns are those of `effects`.
    reml : bool
        Whether `h` and `s` belong to P, or else to Σ⁻¹.

    Attributes
    ----------
    c, lower : ndarray
        C, and the Cholesky factor of M.
    d : ndarray
        The diagonal of D, as a column.
    """

    def __init__(self, base: Factor, effects: Effects, design: Design, reml: bool = True) -> None:
        self.base, self.effects, self.design = base, effects, design
        self.weighted, self._random = base.weighted(design), len(effects.g)
        self.c = effects.turn(effects.turn(self.weighted.gram()).T)
        self.d = np.r_[np.sqrt(effects.g), np.ones(len(self.c) - self._random)][:, None]
        self._used = len(self.c) if reml else self._random
        m = self.d * self.c
        m *= self.d.T
        m[np.diag_indices(self._random)] += 1
        self.lower = cholesky(m if m.flags.f_contiguous else m.T) if m.size else m
        self.log_det = base.log_det + 2 * float(np.log(self.lower.diagonal()[: self._used]).sum())

    def half_solved(self, solved: Matrix) -> Matrix:
        """Return L⁻¹DT′R⁻¹v, from R⁻¹v."""
        return solve_lower(self.lower, self.d * self.effects.turn(matmul(self.design.T, solved)))

    def fitted(self, v: Matrix) -> tuple[Matrix, Matrix]:
        """Return u = M⁻¹DT′R⁻¹v, and the residuals v − TDu."""
        u = solve_lower(self.lower, self.half_solved(self.base.solve(v)), transpose=True)
        return u, v - matmul(self.design, self.effects.turn_back(self.d * u))

    @cached_property
    def inverse(self) -> Matrix:
        """M⁻¹; for ML, that of the random effects alone, with zeros for the fixed ones."""
        if 0 < self._used == len(self.c):
            return symmetrize(lapack.dpotri(self.lower, lower=1)[0]).T
        result, own = np.zeros(self.c.shape), slice(self._used)
        if self._used:
            result[own, own] = symmetrize(lapack.dpotri(self.lower[own, own], lower=1)[0])
        return result

    @cached_property
    def h(self) -> Matrix:
        """H, the covariance of the errors of the effects."""
        h = self.d * self.inverse
        h *= self.d.T
        return h

    @cached_property
    def s(self) -> Matrix:
        """S = Z′PZ, which is D⁻¹(I − M⁻¹)D⁻¹, or C − CHC where a variance is near zero."""
        own, g = slice(self._random), self.effects.g
        faint = g * self.c.diagonal()[own] < _FAINT
        scale = 1 / np.sqrt(np.where(faint, 1.0, g))
        s = self.inverse[own, own] * -scale
        s *= scale[:, None]
        s[np.diag_indices(len(s))] += scale**2
        if faint.any():
            rows = self.c[own][faint]
            s[faint] = rows[:, own] - matmul(matmul(rows, self.h), self.c[:, own])
            s[:, faint] = s[faint].T
        return s

    def contracted(self, v: Vector, places: list[int], size: int) -> tuple[Vector, Matrix]:
        """Return tr(PΣₐ) and, as rows, Σₐv. The parameters of R have these `places` in θ."""
        effects, traces, products = self.effects, np.zeros(size), np.zeros((size, len(v)))
        h = effects.turn_back(effects.turn_back(self.h).T)
        h = h.T if h.flags.f_contiguous else h
        traces[places], products[places] = self.weighted.contracted(h, v)
        for slope in effects.slopes:
            traces[slope.index] += slope.trace(self.s)
        for term, own in effects.moving:
            for index, trace in term.traces(effects.theta, self.weighted.spread(h)[:, own]).items():
                traces[index] += trace
        effects.add_products(v[:, None], products[..., None])
        return traces, products


def equations_likelihood(
    base: Solver,
    trend: Trend,
    reml: bool,
    crossed: CrossedTerms | None = None,
    places: list[int] | None = None,
) -> Likelihood:
    """Return the likelihood of R alone, or with crossed terms and R's parameters at `places`."""
    crossed = crossed or CrossedTerms([], base.sites)
    places = list(range(base.structure.size)) if places is None else places
    x, excess = trend.sparse_basis()
    dof, designs = trend.dof if reml else trend.n, list[Design]()

    def likelihood(theta: Vector, gradient: bool) -> LikelihoodTerms:
        factor, effects = base.factor(theta[places]), Effects(crossed, theta)
        if crossed.moves or not designs:
            designs[:] = [side_by_side([effects.z, *x], trend.n)]
        equations = Equations(factor, effects, designs[0], reml)
        u, residuals = equations.fitted(trend.residuals[:, None])
        white, u = factor.whiten(residuals), u[: len(effects.g)]
        value = dof, equations.log_det - reml * excess, float(np.vdot(white, white) + np.vdot(u, u))
        if not gradient:
            return LikelihoodTerms(*value)
        p_y = factor.adjoint(white)[:, 0]
        traces, products = equations.contracted(p_y, places, len(theta))
        solved = factor.solve(products.T)
        explained = equations.half_solved(solved)
        information = matmul(products, solved) - matmul(explained.T, explained)
        return LikelihoodTerms(*value, traces, products @ p_y, (information + information.T) / 4)

    return likelihood
