"""Averages over the fits at several θ: mixtures of normal distributions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from spatreg._types import Indices, Matrix, Vector
from spatreg.mixed.inference import Estimates, Inference
from spatreg.solvers.linalg import matmul, solve_lower, squared_norms


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """The distributions of m values, each a mixture of the same k fits.

    Attributes
    ----------
    weights : ndarray of shape (k,)
    means, sds : ndarray of shape (m, k)

    Examples
    --------
    >>> both = NormalMixture(np.array([0.5, 0.5]), np.array([[-3.0, 3.0]]), np.full((1, 2), 4.0))
    >>> both.sd, both.quantile(0.975).round(2)
    (array([5.]), array([9.61]))
    """

    weights: Vector
    means: Matrix
    sds: Matrix

    @classmethod
    def of(cls, weights: Vector, parts: Sequence[Sequence[Vector]]) -> "NormalMixture":
        """Join the fits' results, each of which starts with its means and its sds."""
        return cls(weights, *(np.column_stack([part[i] for part in parts]) for i in (0, 1)))

    @cached_property
    def mean(self) -> Vector:
        """The means."""
        return self.means @ self.weights

    @cached_property
    def sd(self) -> Vector:
        """The standard deviations."""
        return np.sqrt(((self.means - self.mean[:, None]) ** 2 + self.sds**2) @ self.weights)

    @property
    def df(self) -> Vector:
        """The degrees of freedom of the t that has the same kurtosis, 3 + 6 / (df − 4)."""
        unit = np.where(self.sd > 0, self.sd, np.inf)[:, None]
        shift, spread = ((self.means - self.mean[:, None]) / unit) ** 2, (self.sds / unit) ** 2
        return _df_of((shift**2 + 6 * shift * spread + 3 * spread**2) @ self.weights - 3)

    def tail(self, value: float) -> Vector:
        """Return the chance of lying on the far side of a value, as seen from the median."""
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = (value - self.means) / self.sds
        return np.minimum(ndtr(scores) @ self.weights, ndtr(-scores) @ self.weights)

    def quantile(self, share: float) -> Vector:
        """Solve for the quantiles by Newton's method, on the scale of their normal scores."""
        side, target = (1.0 if share <= 0.5 else -1.0), ndtri(min(share, 1 - share))
        rows = np.flatnonzero(self.sd > 0)
        means = side * (self.means[rows] - self.mean[rows, None]) / self.sd[rows, None]
        sds = np.maximum(self.sds[rows] / self.sd[rows, None], 1e-9)
        ends = means + target * sds
        low, high, active = ends.min(axis=1), ends.max(axis=1), np.arange(len(rows))
        x = np.clip(target, low, high)
        for _ in range(60):
            if not len(active):
                break
            here, spread = x[active], sds[active]
            scores = (here[:, None] - means[active]) / spread
            score = ndtri(ndtr(scores) @ self.weights)
            below = score < target
            low[active[below]], high[active[~below]] = here[below], here[~below]
            with np.errstate(all="ignore"):
                slope = np.exp(-(scores**2) / 2) / spread @ self.weights * np.exp(score**2 / 2)
                new = here + (target - score) / slope
            inside = (new >= low[active]) & (new <= high[active])
            x[active] = np.where(inside, new, (low[active] + high[active]) / 2)
            active = active[np.abs(x[active] - here) > np.where(inside, 1e-5, 1e-10)]
        result = self.mean.copy()
        result[rows] += side * x * self.sd[rows]
        return result

    def estimates(self) -> "PosteriorEstimates":
        """Return the form in which tables of means and contrasts read them."""
        found = PosteriorEstimates(self.mean, self.sd, self.df)
        found.mixture = self
        return found


def _df_of(excess_kurtosis: Vector) -> Vector:
    return np.where(excess_kurtosis > 1e-6, 4 + 6 / np.maximum(excess_kurtosis, 1e-6), np.inf)


class PosteriorEstimates(Estimates):
    """Posterior means and standard deviations, whose limits and p-values are the mixture's own."""

    mixture: NormalMixture

    @property
    def scale(self) -> Vector:
        """The scale of the t with these standard deviations."""
        return self.se * np.sqrt(1 - 2 / self.df)

    @property
    def p(self) -> Vector:
        """Twice the posterior probability of the less likely sign."""
        return 2 * self.mixture.tail(0.0)

    def limits(self, level: float) -> tuple[Vector, Vector]:
        """Return the ends of the central credible intervals."""
        return self.mixture.quantile((1 - level) / 2), self.mixture.quantile((1 + level) / 2)


class PosteriorInference(Inference):
    """The posterior of the coefficients, from their normal ones at each θ.

    `scaling` and `beta` stand for its mean and covariance. `kept` are the columns that are not
    aliased.
    """

    def __init__(self, weights: Vector, parts: Sequence[Inference], kept: Indices) -> None:
        self.weights, self.parts, common = weights, parts, parts[0].scaling
        roots = [np.linalg.solve(common[kept], part.scaling[kept]) for part in parts]
        means = np.array([root @ part.beta for root, part in zip(roots, parts, strict=True)])
        mean = weights @ means
        spreads = [np.c_[root, own - mean] for root, own in zip(roots, means, strict=True)]
        covariance = sum(w * matmul(own, own.T) for w, own in zip(weights, spreads, strict=True))
        root = np.linalg.cholesky(covariance)
        self._spreads = [solve_lower(root, own) for own in spreads]
        super().__init__(matmul(common, root), solve_lower(root, mean[:, None])[:, 0], np.inf)

    def mixture(self, rows: Matrix, first: Indices, second: Indices | None) -> NormalMixture:
        """Return the posterior of `differences`."""
        return NormalMixture.of(
            self.weights, [part.differences(rows, first, second) for part in self.parts]
        )

    def differences(self, rows: Matrix, first: Indices, second: Indices | None) -> Estimates:
        """Estimate (rows[first] − rows[second])·β."""
        return self.mixture(rows, first, second).estimates()

    def span_test(self, span: Matrix) -> tuple[float, int, float]:
        """Return the F of the multivariate t whose covariance and kurtosis are the posterior's."""
        f, rank, _ = super().span_test(span)
        if not rank:
            return f, rank, np.inf
        sizes = np.array([squared_norms(matmul(span.T, own)).mean() for own in self._spreads])
        df = float(_df_of(3 * (sizes**2 @ self.weights - 1)))
        return f / (1 - 2 / df), rank, df
