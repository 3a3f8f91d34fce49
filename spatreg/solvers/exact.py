"""The exact likelihood, from a dense Cholesky factor."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas, lapack

from spatreg._types import Array
from spatreg.cov.sites import Pairs, Sites
from spatreg.cov.structure import Structure
from spatreg.solvers.likelihood import LikelihoodTerms
from spatreg.solvers.linalg import cholesky, solve_lower, symmetrize

#: While parameters are estimated, the diagonal grows by this share, so that every trial factors.
JITTER = 1e-10
_PANEL_ROWS = 128


class DenseCovariance:
    """Builds the covariance of one set of rows, a cache-sized panel of one triangle at a time."""

    def __init__(self, structure: Structure, sites: Sites) -> None:
        self.structure, self.n = structure, len(sites)
        self._panels = [
            (start, Pairs(sites.take(slice(start, start + _PANEL_ROWS)), sites.take(rest)))
            for start in range(0, self.n, _PANEL_ROWS)
            for rest in [slice(start, None)]
        ]

    def lower(
        self, theta: Array, jitter: float = 0.0, gradient: bool = False
    ) -> tuple[Array, list[tuple[int, list[Array]]]]:
        """Return Σ, valid in its lower triangle, and each panel's start and derivatives."""
        upper = np.empty((self.n, self.n))
        derivatives = []
        for start, pairs in self._panels:
            value, slopes = self.structure.evaluate(theta, pairs, gradient)
            upper[start : start + len(value), start:] = value
            derivatives.append((start, slopes))
        diagonal = upper.reshape(-1)[:: self.n + 1]
        diagonal *= 1 + jitter
        diagonal += self.structure.nugget(theta)
        return upper.T, derivatives

    def full(self, theta: Array, jitter: float = 0.0) -> Array:
        """Return Σ."""
        return symmetrize(self.lower(theta, jitter)[0])

    def derivatives(self, theta: Array) -> Iterator[Array]:
        """Yield the derivative of Σ in each entry of θ but the nugget."""
        panels = self.lower(theta, gradient=True)[1]
        while panels[0][1]:
            upper = np.empty((self.n, self.n))
            for start, slopes in panels:
                slope = slopes.pop(0)
                upper[start : start + len(slope), start:] = slope
            yield symmetrize(upper.T)


def orthonormalize(whitened: Array) -> tuple[Array, Array]:
    """Return U and G, where whitened = U G′, U has orthonormal columns and G is lower."""
    if whitened.size == 0:
        return whitened, np.zeros((0, 0))
    root = cholesky(blas.dsyrk(1.0, whitened, trans=1, lower=1))
    return blas.dtrsm(1.0, root, whitened, side=1, lower=1, trans_a=1), root


def lower_projection(factor: Array, spread: Array | None, overwrite: bool = False) -> Array:
    """Return the lower triangle of Σ⁻¹ − spread·spread′; with spread = L⁻ᵀU that is P."""
    inverse = lapack.dpotri(factor, lower=1, overwrite_c=overwrite)[0]
    if spread is None or spread.size == 0:
        return inverse
    return blas.dsyrk(-1.0, spread, beta=1.0, c=inverse, lower=1, overwrite_c=1)


class ExactLikelihood:
    """The Gaussian likelihood of `y` around the span of an orthonormal `basis`."""

    def __init__(
        self, structure: Structure, sites: Sites, basis: Array, y: Array, reml: bool
    ) -> None:
        self._covariance = DenseCovariance(structure, sites)
        self._basis, self._y, self._reml = basis, y, reml

    def moments(self, theta: Array, gradient: bool) -> LikelihoodTerms:
        """Factorise Σ once and, for the gradient, invert it in place."""
        sigma, panels = self._covariance.lower(theta, JITTER, gradient)
        factor = cholesky(sigma)
        trend, root = orthonormalize(solve_lower(factor, self._basis))
        white = solve_lower(factor, self._y)
        white -= trend @ (white @ trend)
        log_det = 2 * np.log(factor.diagonal()).sum()
        if self._reml:
            log_det += 2 * np.log(root.diagonal()).sum()
        dof = len(white) - self._reml * trend.shape[1]
        if not gradient:
            return LikelihoodTerms(dof, log_det, float(white @ white))

        weights = solve_lower(factor, white, transpose=True)
        pushed = self._push(panels, weights)
        working = solve_lower(factor, pushed.T)
        working -= trend @ (trend.T @ working)
        spread = solve_lower(factor, trend, transpose=True) if self._reml else None
        traces = self._traces(panels, lower_projection(factor, spread, overwrite=True))
        forms, information = pushed @ weights, 0.5 * (working.T @ working)
        return LikelihoodTerms(dof, log_det, float(white @ white), traces, forms, information)

    def _push(self, panels: list[tuple[int, list[Array]]], weights: Array) -> Array:
        """Return Σₐ·weights for every parameter a, as rows."""
        structure = self._covariance.structure
        pushed = np.zeros((structure.size, len(weights)))
        for start, slopes in panels:
            for row, slope in zip(pushed, slopes, strict=False):
                stop = start + len(slope)
                row[start:stop] += slope @ weights[start:]
                row[start:stop] += JITTER * slope.diagonal() * weights[start:stop]
                if stop < len(weights):
                    row[stop:] += weights[start:stop] @ slope[:, len(slope) :]
        if structure.fixed_nugget is None:
            pushed[-1] = weights
        return pushed

    def _traces(self, panels: list[tuple[int, list[Array]]], lower: Array) -> Array:
        """Return tr(PΣₐ) for every parameter a, from the lower triangle of P."""
        structure = self._covariance.structure
        traces = np.zeros(structure.size)
        if structure.fixed_nugget is None:
            traces[-1] = lower.trace()
        upper = lower.T
        upper.reshape(-1)[:: len(upper) + 1] *= (1 + JITTER) / 2
        for start, slopes in panels:
            panel = upper[start : start + _PANEL_ROWS, start:].ravel()
            for a, slope in enumerate(slopes):
                traces[a] += 2 * (panel @ slope.ravel())
        return traces
