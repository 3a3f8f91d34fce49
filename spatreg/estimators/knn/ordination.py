"""Linear maps of the predictors, after which the distance between plots is Euclidean."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import fdtrc

from spatreg._types import Array, Indices, Mask, Matrix, Vector

_RANK = 1e-7
_SIGNIFICANCE = 0.05


def varying(x: Matrix) -> Mask:
    """Tell which columns differ between rows by more than rounding."""
    return np.ptp(x, axis=0) > 1e-13 * np.abs(x).max(axis=0)


def normalizing(x: Matrix) -> Matrix:
    """Return the map to z-scores, without the constant columns."""
    kept = varying(x)
    return np.eye(x.shape[1])[:, kept] / x[:, kept].std(axis=0, ddof=1)


def whitening(x: Matrix, weights: Vector | None = None) -> tuple[Matrix, Matrix]:
    """Return the map to centred scores with unit weighted cross-products, and those scores.

    That is B of shape (p, rank) and Z = (X − x̄)B of shape (n, rank), with Z′·diag(w)·Z = I.
    Directions in which the rows do not vary are left out, whichever columns they involve.
    """
    weights = np.ones(len(x)) if weights is None else weights
    centred = x - np.average(x, axis=0, weights=weights)
    scaling = normalizing(x[weights > 0])
    scaled = np.sqrt(weights)[:, None] * (centred @ scaling)
    _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
    kept = sizes > _RANK * sizes.max(initial=0.0)
    basis = scaling @ (directions[kept].T / sizes[kept])
    return basis, centred @ basis


class Ordination(ABC):
    """Axes of the predictors that are fitted to the responses.

    Leaving a plot out changes every cross-product by rank one, so its refit needs no other plot.

    Attributes
    ----------
    scores : ndarray of shape (n, rank)
        The whitened predictors.
    """

    _basis: Matrix
    scores: Matrix

    @abstractmethod
    def axes(self, without: slice | None = None) -> Array:
        """Return maps from `scores` to the axes: one for each plot left out, or one with all."""

    def projection(self) -> Matrix:
        """Return the map from the predictors to the axes of the fit to all plots."""
        directions, sizes, _ = np.linalg.svd(self.axes()[0], full_matrices=False)
        return self._basis @ (directions * sizes)[:, sizes > 1e-10 * sizes.max(initial=0.0)]


class CanonicalCorrelation(Ordination):
    """The most similar neighbour's axes (Moeur and Stage 1995).

    They are the significant canonical variates, each times its canonical correlation.
    With whitened predictors Z and responses U, and the singular value decomposition Z′U = ΓΛV′,
    the squared distance is (n − 1)·(zᵢ − zⱼ)′ΓΛ²Γ′(zᵢ − zⱼ).
    """

    def __init__(self, x: Matrix, y: Matrix) -> None:
        self._basis, self.scores = whitening(x)
        self._responses = whitening(y)[1]
        self._cross = self.scores.T @ self._responses

    def axes(self, without: slice | None = None) -> Array:
        """Return maps from `scores` to the axes: one for each plot left out, or one with all."""
        n = len(self.scores)
        rows, pull = (slice(1), 0.0) if without is None else (without, np.sqrt(n / (n - 1)))
        z, u, n = pull * self.scores[rows], pull * self._responses[rows], n - (without is not None)
        cross = _rewhiten(z, self._cross - z[:, :, None] * u[:, None, :])
        cross = _rewhiten(u, cross.swapaxes(1, 2)).swapaxes(1, 2)
        variates, correlations, _ = np.linalg.svd(cross, full_matrices=False)
        count = significant_axes(np.minimum(correlations, 1.0), n, *self._cross.shape)
        weights = correlations * (np.arange(correlations.shape[1]) < count[:, None])
        return np.sqrt(n - 1) * _rewhiten(z, (variates * weights[:, None])[..., : count.max()])


def significant_axes(correlations: Matrix, n: int, p: int, q: int) -> Indices:
    """Count, for each row of correlations, the axes that pass Rao's F test; at least one.

    For the axes from j on, counted from 0, Wilks's Λ is the product of 1 − r². With a = p − j,
    b = q − j, s² = (a²b² − 4)/(a² + b² − 5) and ν = (n − 1 − (p + q + 1)/2)·s − ab/2 + 1,

        F = (Λ^(−1/s) − 1)·ν/(ab), on ab and ν degrees of freedom (Rao 1951).

    As in yaImpute and sknnr, an axis for which Rao's exponent is undefined does not pass.
    """
    wilks = np.cumprod(1 - correlations[:, ::-1] ** 2, axis=1)[:, ::-1]
    a, b = (size - np.arange(min(p, q)) for size in (p, q))
    defined = a**2 + b**2 > 5
    wilks, a, b = wilks[:, defined], a[defined], b[defined]
    exponent = np.sqrt(((a * b) ** 2 - 4) / (a**2 + b**2 - 5))
    df = (n - 1 - (p + q + 1) / 2) * exponent - a * b / 2 + 1
    f = (np.maximum(wilks, 1e-200) ** (-1 / exponent) - 1) * df / (a * b)
    passes = np.logical_and.accumulate(df >= 1) & (fdtrc(a * b, df, f) <= _SIGNIFICANCE)
    return np.maximum(passes.sum(axis=1), 1)


class CanonicalCorrespondence(Ordination):
    """The gradient nearest neighbour's axes (Ohmann and Gregory 2002).

    They are the scores of a canonical correspondence analysis, each times the root of its share
    of the eigenvalues. Only distances matter, so `axes` leaves them in any rotation.

    With the shares P = Y/ΣY, their column sums c, and the predictors Z whitened with the row sums
    of P as weights, the map is M/‖M‖ for M = Z′P·diag(c)^(−1/2) (ter Braak 1986).
    """

    def __init__(self, x: Matrix, y: Matrix) -> None:
        self._shares = y / y.sum()
        self._basis, self.scores = whitening(x, self._shares.sum(axis=1))
        self._cross, self._species = self.scores.T @ self._shares, self._shares.sum(axis=0)

    def axes(self, without: slice | None = None) -> Array:
        """Return maps from `scores` to the axes: one for each plot left out, or one with all."""
        z = self.scores[without or slice(1)]
        lost = 0 * self._shares[:1] if without is None else self._shares[without]
        weight = lost.sum(axis=1, keepdims=True)
        rest, species = np.maximum(1 - weight, 1e-12), self._species - lost
        cross = self._cross - z[:, :, None] * (lost - species * weight / rest)[:, None]
        cross /= np.sqrt(np.where(species > 1e-12 * self._species, species, np.inf))[:, None]
        pulled = z * np.sqrt(weight / rest)
        fitted = _rewhiten(pulled, cross)
        size = np.linalg.norm(fitted, axis=(1, 2), keepdims=True)
        fitted /= np.where(size > 1e-8, size, np.inf)
        return np.sqrt(rest)[:, None] * _rewhiten(pulled, fitted)


def _rewhiten(z: Matrix, matrices: Array) -> Array:
    """Multiply each matrix by (I − zz′)^(−1/2), or drop the direction z where that is singular."""
    left = 1 - (z**2).sum(axis=1)
    root = np.sqrt(np.maximum(left, 1e-10))
    gain = np.where(left > 1e-10, 1 / (root * (1 + root)), -1.0)
    return matrices + (gain[:, None] * z)[:, :, None] * (z[:, None] @ matrices)
