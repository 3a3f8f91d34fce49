"""The exact solver: a dense Cholesky factor Σ = LL′."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from scipy.linalg import blas, lapack

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.kernels import Margin
from spatreg.cov.random import RandomColumns
from spatreg.cov.sites import Pairs, Sites
from spatreg.cov.structure import Gradient, Structure
from spatreg.distances import principal_axis
from spatreg.solvers.factor import Factor
from spatreg.solvers.information import Triangle, lower_projection, whitened_gram, with_derived
from spatreg.solvers.linalg import (
    JITTER,
    check_memory,
    cholesky,
    orthonormalize,
    solve_lower,
    symmetrize,
    threaded,
)
from spatreg.solvers.root import InverseRoot
from spatreg.solvers.solver import Likelihood, LikelihoodTerms, Solver
from spatreg.solvers.trend import Trend

#: Above this many rows, the search for a start runs on blocks of `_BLOCK_ROWS` or fewer.
LARGE = 600
_BLOCK_ROWS = 128
_MOST_BLOCKS = 64
_PANEL_ROWS = 128
#: Solutions keep about four digits at this reciprocal condition number.
_ILL = 1e-12
#: Traces and the information need far fewer digits than the likelihood and the predictions. They
#: use single precision above so many rows, if each row's noise is this share of the trace of Σ.
_SINGLE_FROM = 1000
_SINGLE_NOISE = 2e-6
#: The first row of each panel of the upper triangle, and the derivatives of K + ZGZ′ there.
Panels = list[tuple[int, Gradient]]
_T = TypeVar("_T")


class DenseCovariance:
    """Builds the covariance of one set of rows, a cache-sized panel of one triangle at a time."""

    def __init__(self, structure: Structure, sites: Sites) -> None:
        self.structure, self.sites, self.n = structure, sites, len(sites)
        self._panels = [
            (start, Pairs(sites.take(slice(start, start + _PANEL_ROWS)), sites.take(rest)))
            for start in range(0, self.n, _PANEL_ROWS)
            for rest in [slice(start, None)]
        ]

    def lower(
        self, theta: Vector, jitter: float = 0.0, gradient: bool = False
    ) -> tuple[Matrix, Panels]:
        """Return Σ, valid in its lower triangle, and the derivatives of its terms."""
        upper = np.empty((self.n, self.n))

        def fill(start: int, pairs: Pairs) -> tuple[int, Gradient]:
            value, derivatives = self.structure.evaluate(theta, pairs, gradient)
            upper[start : start + len(value), start:] = value
            return start, derivatives

        panels = self._each_panel(fill)
        diagonal = upper.reshape(-1)[:: self.n + 1]
        diagonal *= 1 + jitter
        diagonal += self.structure.noise_variances(theta, self.sites)[0]
        return upper.T, panels

    def gradient(self, theta: Vector) -> Gradient:
        """Return the derivatives of K + ZGZ′, each valid in its lower triangle."""
        result: Gradient = {}

        def fill(start: int, pairs: Pairs) -> None:
            for index, panel in self.structure.evaluate(theta, pairs, True)[1].items():
                if index not in result:  # Of two threads that come here, the first one wins.
                    result.setdefault(index, np.zeros((self.n, self.n), order="F"))
                result[index][start:, start : start + len(panel)] = panel.T

        self._each_panel(fill)
        return dict(sorted(result.items()))

    def _each_panel(self, work: Callable[[int, Pairs], _T]) -> list[_T]:
        if self.n <= LARGE:
            return [work(*panel) for panel in self._panels]
        return threaded(lambda panel: work(*panel), self._panels)


class DenseFactor(Factor):
    """W = L⁻¹."""

    def __init__(self, structure: Structure, theta: Vector, sites: Sites) -> None:
        super().__init__(structure, theta, sites)
        noise, self._noise_gradient = structure.noise_variances(theta, sites)
        for self._jitter in (0.0, JITTER, 1e-8, 1e-6):
            sigma = DenseCovariance(structure, sites).lower(theta, self._jitter)[0]
            trace = sigma.trace()
            try:
                self._lower = cholesky(sigma)
            except np.linalg.LinAlgError:
                continue
            safe = self._jitter or noise.min() > _ILL * trace
            if safe or _reciprocal_condition(self._lower) > _ILL:
                break
        else:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        self.jittered, self._tame = self._jitter > 0, noise.min() > 1e-6 * trace
        self._trace, self._least_noise = trace, noise.min()
        self.log_det = 2 * float(np.log(self._lower.diagonal()).sum())

    @cached_property
    def _gradient(self) -> Gradient:
        return DenseCovariance(self.structure, self.sites).gradient(self.theta)

    @cached_property
    def _inverse_lower(self) -> Matrix:
        return lapack.dtrtri(self._lower, lower=1)[0]

    @cached_property
    def _inverse(self) -> Matrix:
        return symmetrize(lapack.dpotri(self._lower, lower=1)[0])

    def whiten(self, v: Matrix) -> Matrix:
        """Solve with the factor."""
        return self._solved(v, transpose=False)

    def adjoint(self, z: Matrix) -> Matrix:
        """Solve with its transpose."""
        return self._solved(z, transpose=True)

    def _solved(self, v: Matrix, transpose: bool) -> Matrix:
        """Multiply many columns by the inverse, which is faster and, with a nugget, as safe."""
        if v.ndim < 2 or v.shape[1] < min(self.n, 500) or not self._tame:
            return solve_lower(self._lower, v, transpose)
        return blas.dtrmm(1.0, self._inverse_lower, v, lower=1, trans_a=transpose)

    def dsigma_dot(self, v: Matrix) -> Array:
        """Multiply by each derivative."""
        result = np.zeros((self.structure.size, *v.shape))
        for index, lower in self._gradient.items() if v.size else ():
            result[index] = blas.dsymm(1.0, lower, v, lower=1)
        for index, diagonal in self._noise_gradient.items():
            result[index] += diagonal[:, None] * v
        return result

    def quadratic_forms(self, v: Matrix) -> Matrix:
        """Use one triangle of each derivative, which halves the work."""
        result, squares = np.zeros((self.structure.size, v.shape[1])), v * v
        for index, lower in self._gradient.items() if v.size else ():
            doubled = np.einsum("nk,nk->k", blas.dtrmm(2.0, lower, v, lower=1), v)
            result[index] = doubled - lower.diagonal() @ squares
        for index, diagonal in self._noise_gradient.items():
            result[index] += diagonal @ squares
        return result

    @cached_property
    def _gram(self) -> Matrix:
        """The inner products among the whitened derivatives and, last, the identity."""
        structure, terms = self.structure, dict(self._gradient)
        variances, derived = self.theta * structure.is_variance, None
        if structure.scalable and self._tame:
            shares = {i: variances[i] * lower.trace() for i, lower in terms.items()}
            largest = max(shares, key=shares.__getitem__, default=None)
            if largest is not None and shares[largest] > 0.1 * self._trace:
                derived = largest
                del terms[derived]
        single = _suits_single(self.n, self._least_noise, self._trace)
        noise = {i: d for i, d in self._noise_gradient.items() if i == structure.nugget_index}
        for index in self._noise_gradient.keys() - noise.keys():
            terms[index] = terms.get(index, 0.0) + np.diag(self._noise_gradient[index])
        gram, places = whitened_gram(self._lower, terms, noise, single), [*terms, *noise]
        if derived is not None:
            return with_derived(gram, places, derived, variances)
        order = [*np.argsort(places), -1]
        return gram[np.ix_(order, order)]

    def traces(self) -> Vector:
        """Sum the diagonal of each whitened derivative."""
        return self._gram[-1, :-1]

    def fisher(self) -> Matrix:
        """Halve the inner products of the whitened derivatives."""
        return self._gram[:-1, :-1] / 2

    def precision_diagonal(self) -> Vector:
        """Read the inverse."""
        return self._inverse.diagonal()

    def precision(self, rows: Indices) -> Matrix:
        """Read the inverse."""
        return self._inverse[np.ix_(rows, rows)]

    @cached_property
    def _inverse_root(self) -> InverseRoot:
        covariance = DenseCovariance(self.structure, self.sites)
        return InverseRoot(covariance.lower(self.theta, self._jitter)[0])

    def decorrelate(self, v: Matrix) -> Matrix:
        """Apply the symmetric inverse root."""
        return self._inverse_root.dot(v)

    decorrelate_adjoint = decorrelate


def _reciprocal_condition(lower: Matrix) -> float:
    """Estimate that of the correlations, since rows may well be in units of their own."""
    scaled = lower / np.linalg.norm(lower, axis=1, keepdims=True)
    return float(lapack.dpocon(scaled, len(lower), uplo="L")[0])


def dense_terms(
    covariance: DenseCovariance, basis: Matrix, y: Vector, reml: bool, theta: Vector, gradient: bool
) -> LikelihoodTerms:
    """Evaluate the likelihood of `y` around the span of an orthonormal `basis`.

    It equals `likelihood_terms`, but keeps the derivatives as panels and inverts Σ in place.
    """
    sigma, panels = covariance.lower(theta, JITTER, gradient)
    trace, factor = sigma.trace(), cholesky(sigma)
    trend, root = orthonormalize(solve_lower(factor, basis))
    white = solve_lower(factor, y)
    white -= trend @ (white @ trend)
    log_det = 2 * np.log(factor.diagonal()).sum() + reml * 2 * np.log(root.diagonal()).sum()
    dof = len(white) - reml * trend.shape[1]
    if not gradient:
        return LikelihoodTerms(dof, log_det, float(white @ white))

    p_y = solve_lower(factor, white, transpose=True)
    variances, noise = covariance.structure.noise_variances(theta, covariance.sites)
    products = _panels_dot(panels, noise, p_y, len(theta))
    working = solve_lower(factor, products.T)
    working -= trend @ (trend.T @ working)
    sigma_inv_x = solve_lower(factor, trend, transpose=True) if reml else trend[:, :0]
    single = _suits_single(len(y), variances.min(), trace)
    p, unit = lower_projection(factor, sigma_inv_x, single)
    traces, information = (
        unit * panel_traces(panels, noise, p, len(theta)),
        working.T @ working / 2,
    )
    return LikelihoodTerms(dof, log_det, float(white @ white), traces, products @ p_y, information)


def _suits_single(n: int, least_noise: float, trace: float) -> bool:
    return n > _SINGLE_FROM and least_noise > _SINGLE_NOISE * trace


def _panels_dot(panels: Panels, noise: Gradient, v: Vector, size: int) -> Matrix:
    """Return Σₐv for every parameter a, as rows."""
    products = np.zeros((size, len(v)))
    for start, derivatives in panels:
        for index, panel in derivatives.items():
            row, stop = products[index], start + len(panel)
            row[start:stop] += panel @ v[start:] + JITTER * panel.diagonal() * v[start:stop]
            if stop < len(v):
                row[stop:] += v[start:stop] @ panel[:, len(panel) :]
    for index, diagonal in noise.items():
        products[index] += diagonal * v
    return products


def panel_traces(panels: Panels, noise: Gradient, p: Triangle, size: int) -> Vector:
    """Return tr(PΣₐ) for every parameter a, from the lower triangle of P, which is spoilt."""
    traces, upper = np.zeros(size), p.T
    for index, diagonal in noise.items():
        traces[index] = diagonal @ p.diagonal()
    upper.reshape(-1)[:: len(upper) + 1] /= 2
    for start, derivatives in panels:
        rows = upper[start : start + _PANEL_ROWS, start:].astype(float)
        for index, panel in derivatives.items():
            jitter = JITTER * (rows.diagonal() @ panel.diagonal())
            traces[index] += 2 * (np.vdot(rows, panel) + jitter)
    return traces


class Dense(Solver):
    """Dense linear algebra on all rows."""

    name = "exact"

    def check_size(self) -> None:
        """Refuse a fit that cannot be held in memory."""
        check_memory(len(self.sites), 2 + self.structure.size / 2)

    def factor(self, theta: Vector) -> DenseFactor:
        """Return the Cholesky factor."""
        self.check_size()
        return DenseFactor(self.structure, theta, self.sites)

    def likelihood(self, trend: Trend, reml: bool, near: Vector) -> Likelihood:
        """Return the exact likelihood."""
        covariance = DenseCovariance(self.structure, self.sites)
        return partial(dense_terms, covariance, trend.basis, trend.residuals, reml)

    def composite_likelihood(self, trend: Trend) -> Likelihood | None:
        """Treat compact blocks of the residuals as independent."""
        return block_likelihood(self.structure, self.sites, trend)


def block_likelihood(structure: Structure, sites: Sites, trend: Trend) -> Likelihood | None:
    """Return the product of the likelihoods of compact blocks; None if blocks do not suit."""
    keys = list(dict.fromkeys(k.key for k in structure.kernels if not isinstance(k, Margin)))
    if trend.n <= LARGE or not keys or any(isinstance(k, RandomColumns) for k in structure.kernels):
        return None
    centred = [block - block.mean(axis=0) for block in sites.only(keys).blocks.values()]
    blocks = _halved(np.hstack([block / (block.std() or 1.0) for block in centred]))
    # One more block, spread over all the others, sees the long distances.
    spread = np.concatenate(blocks)[:: trend.n // _BLOCK_ROWS + 1]
    parts = [
        (DenseCovariance(structure, sites.take(b)), np.zeros((len(b), 0)), trend.residuals[b])
        for b in [*blocks[:: -(-len(blocks) // _MOST_BLOCKS)], spread]
    ]

    def likelihood(theta: Vector, gradient: bool) -> LikelihoodTerms:
        each = [dense_terms(*part, False, theta, gradient) for part in parts]
        return LikelihoodTerms._make(sum(field) for field in zip(*each, strict=True))

    return likelihood


def _halved(points: Matrix) -> list[Indices]:
    """Cut points in two along their principal axis, until the blocks are small."""
    blocks: list[Indices] = [np.arange(len(points))]
    while len(blocks[0]) > _BLOCK_ROWS:
        ordered = (rows[np.argsort(points[rows] @ principal_axis(points[rows]))] for rows in blocks)
        blocks = [half for rows in ordered for half in np.array_split(rows, 2)]
    return blocks
