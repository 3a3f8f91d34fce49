"""Best linear unbiased predictions of a trend plus combinations of random effects."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri, stdtrit

from spatreg._types import Indices, Matrix, Vector
from spatreg.cov.crossed import Separable
from spatreg.cov.structure import Gradient
from spatreg.distances import row_blocks
from spatreg.mixed.gls import LARGE_FIT, GLSFit
from spatreg.mixed.inference import Estimates
from spatreg.solvers.linalg import as_dense, matmul, squared_norms

#: In a large fit, this many targets of a family have degrees of freedom of their own.
_SAMPLED = 5


class Combination(NamedTuple):
    """What some targets hold of the effects u of one term: Lu.

    Attributes
    ----------
    weights : sparse array of shape (m, q)
        L.
    design : array of shape (n, q)
        Z, whose column is empty for an effect that no row has.
    covariance, derivatives
        G, and its derivatives by position in θ.
    """

    weights: csr_array
    design: csr_array | Matrix
    covariance: Separable
    derivatives: dict[int, Separable]


@dataclass(frozen=True)
class Predictions:
    """The targets xβ + ΣLu, summed over terms.

    With their covariances c = ΣZGL′ with the data, and the gap g = x − c′Σ⁻¹X in standard
    coordinates, the predictions are xβ + c′Py, and their errors have the covariance

        V = ΣLGL′ − c′Σ⁻¹c + gg′.

    Attributes
    ----------
    gls : GLSFit
    rows : ndarray of shape (m, columns of the trend)
        x.
    parts : sequence of Combination
    plain : bool
        Whether to take θ as known, with n − p degrees of freedom.
    among : int
        The number of targets from which these were taken, whose cost counts too.

    References
    ----------
    Henderson (1975), Biometrics 31, 423-447.
    """

    gls: GLSFit
    rows: Matrix
    parts: Sequence[Combination]
    plain: bool = False
    among: int = 0

    def take(self, members: Indices) -> "Predictions":
        """Select targets."""
        parts = [part._replace(weights=part.weights[members]) for part in self.parts]
        return replace(self, rows=self.rows[members], parts=parts, among=self._count)

    def limits(self, level: float) -> tuple[Estimates, Vector]:
        """Return the predictions, and the `half_width` of their limits."""
        found, grows = [], has_growth(self.gls) and not (self.plain or self._costly)
        for block in self._solved(centred=False):
            growth = block.growth() if grows else block.variance[:0]
            found.append((block.mean, block.variance, self._df(block), growth))
        mean, variance, df, growth = map(np.concatenate, zip(*found, strict=True))
        df = self._completed(df, variance, centred=False)
        half = half_width(variance, df, growth if grows else None, level)
        return Estimates(mean, np.sqrt(variance), df), half

    def differences(self, first: Indices, second: Indices) -> Estimates:
        """Predict the targets `first` less the targets `second`.

        A pair's degrees of freedom are the harmonic mean of those of its two deviations from the
        average target, which is exact in a balanced design.
        """
        mean, errors, df = self._deviations
        variance = errors[first, first] + errors[second, second] - 2 * errors[first, second]
        with np.errstate(divide="ignore"):
            df = 2 / (1 / df[first] + 1 / df[second])
        return Estimates(mean[first] - mean[second], np.sqrt(np.maximum(variance, 0)), df)

    def reliability(self) -> float:
        """Return the share of the variance of all differences that their predictions explain.

        For independent effects with one variance σ², that is Cullis's heritability: one less the
        mean error variance of a difference over 2σ².

        References
        ----------
        Cullis, Smith and Coombes (2006), Journal of Agricultural, Biological, and Environmental
        Statistics 11, 381-393.
        """
        sums = [(block.prior.sum(), block.variance.sum()) for block in self._solved(centred=True)]
        prior, error = np.sum(sums, axis=0)
        return max(float(1 - error / prior), 0.0) if prior > 0 else 0.0

    @cached_property
    def _deviations(self) -> tuple[Vector, Matrix, Vector]:
        """The predicted deviations from the average, a V that holds for differences, and the df."""
        found = []
        for block in self._solved(centred=True):
            prior = sum(p.weights @ own for p, own in zip(self.parts, block.spread, strict=True))
            own = block.mean, block.variance, self._df(block)
            found.append((*own, prior, block.white, block.gap.T))
        mean, variance, df, prior, white, gap = map(np.hstack, zip(*found, strict=True))
        errors = (prior + prior.T) / 2 - matmul(white.T, white) + matmul(gap.T, gap)
        return mean, errors, self._completed(df, variance, centred=True)

    @property
    def _costly(self) -> bool:
        """Whether the fit is large, or would be with these targets for its coefficients."""
        gls = self.gls
        return gls.large or gls.trend.n * gls.structure.size * self._count > LARGE_FIT

    @property
    def _count(self) -> int:
        return max(self.among, len(self.rows))

    def _df(self, block: "_Solved") -> Vector:
        """Return the degrees of freedom; NaN if they are left to `_completed`."""
        if self.plain or not self.gls.estimated:
            return np.full(len(block.mean), float(self.gls.trend.dof) if self.plain else np.inf)
        if self._costly:
            return np.full(len(block.mean), np.nan)
        return self.gls.df(block.variance, block.gradient())

    def _completed(self, df: Vector, variance: Vector, centred: bool) -> Vector:
        """Fill in the df of a large fit."""

        def of(few: Indices) -> Vector:
            each = self._solved(centred, few)
            return np.concatenate([self.gls.df(b.variance, b.gradient()) for b in each])

        return interpolated_df(variance, of) if np.isnan(df).any() else df

    def _solved(self, centred: bool, members: Indices | None = None) -> Iterator["_Solved"]:
        """Yield blocks of the targets, or of their deviations from the average target."""
        gls, rows = self.gls, self.rows - centred * self.rows.mean(axis=0)
        members = np.arange(len(rows)) if members is None else members
        centres = [centred * part.weights.mean(axis=0)[:, None] for part in self.parts]
        depth = gls.trend.n * (1 if self._costly else max(gls.structure.size, 1))
        for block in row_blocks(len(members), max(depth, *map(len, centres)), 1 << 22):
            own, each = members[block], zip(self.parts, centres, strict=True)
            columns = [as_dense(part.weights[own]).T - centre for part, centre in each]
            yield _Solved(gls, rows[own], self.parts, columns)


class _Solved:
    """The predictions of a few targets, whose L′ are dense `columns`."""

    def __init__(
        self, gls: GLSFit, rows: Matrix, parts: Sequence[Combination], columns: Sequence[Matrix]
    ) -> None:
        self._gls, self._parts, solution = gls, list(zip(parts, columns, strict=True)), gls.solution
        self.spread = [part.covariance.dot(own) for part, own in self._parts]
        each = list(zip(parts, columns, self.spread, strict=True))
        self.prior = np.sum([_column_dots(own, spread) for _, own, spread in each], axis=0)
        cross = np.sum([matmul(part.design, spread) for part, _, spread in each], axis=0)
        self.white, standard = gls.factor.whiten(cross), matmul(rows, solution.scaling)
        self.gap = standard - matmul(self.white.T, solution.white)
        self.mean = standard @ solution.beta + solution.white_residuals @ self.white
        simple = np.maximum(self.prior - squared_norms(self.white.T), 0)
        self.variance = simple + squared_norms(self.gap)

    @cached_property
    def _weights(self) -> Matrix:
        """λ, with the prediction λ′y."""
        gls = self._gls
        return gls.factor.adjoint(self.white + matmul(gls.solution.white, self.gap.T))

    def gradient(self) -> Matrix:
        """Return the derivatives of the variances in θ: LGₐL′ − 2·λ′ZGₐL′ + λ′Σₐλ."""
        result = self._gls.factor.quadratic_forms(self._weights)
        for part, own in self._parts:
            left = own - 2 * matmul(part.design.T, self._weights)
            for index, derivative in part.derivatives.items():
                result[index] += _column_dots(left, derivative.dot(own))
        return result

    def growth(self) -> Vector:
        """Return `error_growth`, for which the derivatives of c are ZGₐL′."""
        slopes = {
            index: matmul(part.design, derivative.dot(own))
            for part, own in self._parts
            for index, derivative in part.derivatives.items()
        }
        return error_growth(self._gls, self._weights, slopes)


def interpolated_df(variance: Vector, df_of: Callable[[Indices], Vector]) -> Vector:
    """Interpolate df among those of a few targets, from the most precise to the least.

    Each target's own would cost as much as a gradient of the likelihood.
    """
    ranks = np.unique(np.linspace(0, len(variance) - 1, _SAMPLED).round().astype(np.intp))
    few = np.argsort(variance, kind="stable")[ranks]
    return 1 / np.interp(variance, variance[few], 1 / df_of(few))


def has_growth(gls: GLSFit) -> bool:
    """Tell whether `error_growth` counts. In a large fit it would cost much and be small."""
    return gls.estimated and not gls.large


def error_growth(
    gls: GLSFit, weights: Matrix, slopes: Gradient, size: Vector | float = 1.0
) -> Vector:
    """Return the variance that the error in θ adds to predictions λ′y.

    With cₐ the derivatives of the targets' covariances with the data, dₐ = cₐ − Σₐλ and the
    inverse information A, that is Σₐᵦ Aₐᵦ dₐ′Pdᵦ. A variance that ends at zero counts in A, for
    it is as uncertain as any. `weights` and each of `slopes` have the shape (n, m).

    The expansion has no bound where the data hardly tell θ, as for a field that mimics the nugget.
    But a prediction cannot stray further than the residuals do, so twice the growth is held to
    their variance, times the `size` of each target's variance beside that of a row's.

    References
    ----------
    Kackar and Harville (1984), Journal of the American Statistical Association 79, 853-862.
    """
    basis, shifts = gls.solution.white, -gls.factor.dsigma_dot(weights)
    for index, slope in slopes.items():
        shifts[index] += slope
    whitened = map(gls.factor.whiten, shifts)
    left = np.array([white - matmul(basis, matmul(basis.T, white)) for white in whitened])
    mixed = np.tensordot(gls.boundless_covariance, left, 1)
    return np.clip(np.einsum("anm,anm->m", left, mixed), 0, size * gls.trend.variance / 2)


def half_width(variance: Vector, df: Vector, growth: Vector | None, level: float) -> Vector:
    """Return half the width of the limits of BLUPs: the larger of two that allow for estimating θ.

    Satterthwaite's t times the se serves a trend with few degrees of freedom. The normal quantile
    times √(variance + 2·growth) serves effects that may be shrunk too much. The growth counts twice
    because the variance at the estimate of θ falls short by as much again.

    References
    ----------
    Prasad and Rao (1990), Journal of the American Statistical Association 85, 163-171.
    """
    half = stdtrit(df, (1 + level) / 2) * np.sqrt(variance)
    if growth is None:
        return half
    return np.maximum(half, ndtri((1 + level) / 2) * np.sqrt(variance + 2 * growth))


def _column_dots(a: Matrix, b: Matrix) -> Vector:
    return np.einsum("qm,qm->m", a, b)
