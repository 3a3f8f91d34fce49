"""Small covariance matrices with free entries: diagonal, unstructured and factor-analytic.

Each is B(φ) / mean(diag B), so that its term's variance is the only scale. The parameters φ are
relative to a `guess` of the matrix, so that they have no units and favour no level. That leaves
directions of φ in which nothing changes, such as its length, and `curvature` holds those still.

References
----------
Pinheiro and Bates (1996), Statistics and Computing 6, 289-296.
Smith, Cullis and Thompson (2001), Biometrics 57, 1138-1147.
"""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatreg._types import Array, Indices, Matrix, Vector

#: A variance is its guess times `_SOFT`·(e^φ − 1), which has zero within reach.
_SOFT = 0.1
_MOST = 25.0
#: The least share of a level's variance that starts as its own.
_LEAST_SPECIFIC = 0.1


@dataclass(frozen=True, eq=False)
class Pattern(ABC):
    """A matrix of order k as a function of p parameters, which starts near `guess`."""

    guess: Matrix

    @property
    def order(self) -> int:
        """K."""
        return len(self.guess)

    @property
    @abstractmethod
    def start(self) -> Vector:
        """The first φ."""

    @property
    @abstractmethod
    def variances(self) -> int:
        """How many of the last entries of φ are variances, which stop at zero."""

    @property
    def rank(self) -> int:
        """The number of independent directions in which φ moves the scaled matrix."""
        return len(self.start) - 1

    def other_starts(self) -> list[Vector]:
        """Return values of φ near which the likelihood may have other modes."""
        return []

    def bounds(self, place: int) -> tuple[float, float]:
        """Return the limits of one entry of φ."""
        return (0.0, _MOST) if place >= len(self.start) - self.variances else (-np.inf, np.inf)

    @abstractmethod
    def _unscaled(self, phi: Vector) -> tuple[Array, Array]:
        """Return B and its derivatives."""

    def matrix(self, phi: Vector) -> tuple[Array, Array]:
        """Return the matrix (k, k) and its derivatives (p, k, k), or only the diagonals."""
        value, slopes = self._unscaled(phi)
        diagonal = (
            (value, slopes) if value.ndim == 1 else (value.diagonal(), slopes.diagonal(0, 1, 2))
        )
        size = diagonal[0].mean() or 1.0
        value = value / size
        return value, (slopes - np.multiply.outer(diagonal[1].mean(axis=1), value)) / size

    def curvature(self, phi: Vector, score: Vector, information: Matrix) -> Matrix:
        """Return what a Newton step in φ needs beside the average information."""
        idle = np.linalg.qr(np.transpose(self._idle(phi)))[0]
        stiffness = information.diagonal().mean()
        return stiffness * idle @ idle.T + self._bending(phi, score)

    def anchor(self, phi: Vector) -> int:
        """Return the entry that mostly sets the length of φ, which the scaled matrix ignores."""
        return int(np.abs(self._idle(phi)[0]).argmax())

    def _idle(self, phi: Vector) -> list[Vector]:
        """Return the directions of φ that leave the scaled matrix as it is."""
        split = len(phi) - self.variances
        return [np.r_[phi[:split], -2 * np.expm1(-phi[split:])]]

    def _bending(self, phi: Vector, score: Vector) -> Matrix:
        """Return the downward part of the curvature that is due to the second derivatives of B."""
        return np.zeros((len(phi),) * 2)

    def _own(self, phi: Vector) -> tuple[Vector, Vector]:
        """Return a variance for each level, and its derivative."""
        unit = _SOFT * self.guess.diagonal()
        return unit * np.expm1(phi), unit * np.exp(phi)

    @cached_property
    def _components(self) -> tuple[Vector, Vector, Matrix]:
        """The guess's standard deviations, and the principal components of its correlations."""
        sd = np.sqrt(self.guess.diagonal())
        values, vectors = np.linalg.eigh(self.guess / np.outer(sd, sd))
        # Saved parameters rest on the signs, which must not be left to the machine.
        vectors *= np.where(np.log(np.arange(self.order) + np.pi) @ vectors < 0, -1, 1)
        return sd, values[::-1], vectors[:, ::-1]


class Variances(Pattern):
    """A diagonal matrix."""

    @cached_property
    def start(self) -> Vector:
        """The diagonal of the guess."""
        return np.full(self.order, np.log1p(1 / _SOFT))

    @property
    def variances(self) -> int:
        """All."""
        return self.order

    def _unscaled(self, phi: Vector) -> tuple[Array, Array]:
        value, slope = self._own(phi)
        return value, np.diag(slope)


class Cholesky(Pattern):
    """B = TLL′T′, where φ is the lower triangle of L and TT′ is the guess. It may be singular."""

    @cached_property
    def _cells(self) -> tuple[Indices, Indices]:
        return np.tril_indices(self.order)

    @cached_property
    def start(self) -> Vector:
        """L = I."""
        return np.equal(*self._cells).astype(float)

    @property
    def variances(self) -> int:
        """None: the signs of L are free."""
        return 0

    def _lower(self, phi: Vector) -> Matrix:
        lower = np.zeros((self.order,) * 2)
        lower[self._cells] = phi
        return lower

    def _unscaled(self, phi: Vector) -> tuple[Array, Array]:
        (sd, values, vectors), (rows, columns) = self._components, self._cells
        basis = sd[:, None] * vectors * np.sqrt(values)
        root = basis @ self._lower(phi)
        half = basis.T[rows][:, :, None] * root.T[columns][:, None, :]
        return root @ root.T, half + half.swapaxes(1, 2)

    def _bending(self, phi: Vector, score: Vector) -> Matrix:
        """Return −2S for each column of L, where S is the gradient in LL′, and the score is 2SL.

        It is all the curvature that is left as a column vanishes, at a singular estimate.
        """
        lower, twice, gradient = self._lower(phi), self._lower(score), np.zeros((self.order,) * 2)
        for j in reversed(range(self.order)):
            pivot = lower[j, j] if abs(lower[j, j]) > 1e-12 else np.inf
            below = slice(j + 1, None)
            gradient[below, j] = (
                twice[below, j] - gradient[below, below] @ lower[below, j]
            ) / pivot
            gradient[j, below] = gradient[below, j]
            gradient[j, j] = (twice[j, j] - gradient[j, below] @ lower[below, j]) / pivot
        values, vectors = np.linalg.eigh(gradient)
        downward, (rows, columns) = (vectors * np.maximum(-values, 0)) @ vectors.T, self._cells
        return downward[np.ix_(rows, rows)] * np.equal.outer(columns, columns)


@dataclass(frozen=True, eq=False)
class Factors(Pattern):
    """B = ΛΛ′ + Ψ, where φ holds Λ by rows, over the guess's deviations, and then Ψ."""

    factors: int = 1

    @cached_property
    def start(self) -> Vector:
        """The first principal components of the guess."""
        _, values, vectors = self._components
        return _completed(_principal(values, vectors, self.factors))

    def other_starts(self) -> list[Vector]:
        """Let each level in turn be a factor, for the modes differ in which have no Ψ."""
        sd, starts = self._components[0], []
        correlation = self.guess / np.outer(sd, sd)
        for column in correlation:
            values, vectors = np.linalg.eigh(correlation - np.outer(column, column))
            others = _principal(values[:0:-1], vectors[:, :0:-1], self.factors - 1)
            starts.append(_completed(np.column_stack([column, others])))
        return starts

    @property
    def variances(self) -> int:
        """The specific variances."""
        return self.order

    @property
    def saturated(self) -> bool:
        """Whether there are more parameters than the matrix has entries."""
        return (self.order - self.factors) ** 2 < self.order + self.factors

    @property
    def rank(self) -> int:
        """Leave out the rotations of Λ."""
        k, r = self.order, self.factors
        return min(k * (r + 1) - r * (r - 1) // 2, k * (k + 1) // 2) - 1

    def _unscaled_parts(self, phi: Vector) -> tuple[Matrix, Vector, Array, Matrix]:
        k, r, sd = self.order, self.factors, self._components[0]
        specific, slope = self._own(phi[-k:])
        of_loadings = np.eye(len(phi), k * r).reshape(-1, k, r) * sd[:, None]
        of_specific = np.eye(len(phi), k, -k * r) * slope
        return phi[:-k].reshape(k, r) * sd[:, None], specific, of_loadings, of_specific

    def parts(self, phi: Vector) -> tuple[Matrix, Vector, Array, Matrix]:
        """Return the scaled Λ (k, r) and Ψ (k,), and their derivatives (p, k, r) and (p, k)."""
        loadings, specific, of_loadings, of_specific = self._unscaled_parts(phi)
        size = ((loadings**2).sum() + specific.sum()) / self.order or 1.0
        growth = 2 * (of_loadings * loadings).sum(axis=(1, 2)) + of_specific.sum(axis=1)
        growth /= self.order * size
        return (
            loadings / np.sqrt(size),
            specific / size,
            (of_loadings - np.multiply.outer(growth / 2, loadings)) / np.sqrt(size),
            (of_specific - np.outer(growth, specific)) / size,
        )

    def _unscaled(self, phi: Vector) -> tuple[Array, Array]:
        loadings, specific, of_loadings, of_specific = self._unscaled_parts(phi)
        half, identity = of_loadings @ loadings.T, np.eye(self.order)
        slopes = half + half.swapaxes(1, 2) + of_specific[:, None] * identity
        return loadings @ loadings.T + specific * identity, slopes

    def _idle(self, phi: Vector) -> list[Vector]:
        loadings, turns = phi[: -self.order].reshape(self.order, -1), []
        for a, b in itertools.combinations(range(self.factors), 2):
            turn = np.zeros(loadings.shape)
            turn[:, a], turn[:, b] = loadings[:, b], -loadings[:, a]
            turns.append(np.r_[turn.ravel(), np.zeros(self.order)])
        return super()._idle(phi) + turns


def _principal(values: Vector, vectors: Matrix, count: int) -> Matrix:
    """Return the loadings of the first components, less the mean variance of the others."""
    first, rest = np.split(values, [count])
    lengths = np.maximum(first - (rest.mean() if len(rest) else 0.0), 0.1 * first)
    return vectors[:, :count] * np.sqrt(lengths)


def _completed(loadings: Matrix) -> Vector:
    """Return φ for the loadings of a correlation matrix."""
    specific = np.maximum(1 - (loadings**2).sum(axis=1), _LEAST_SPECIFIC)
    return np.r_[loadings.ravel(), np.log1p(specific / _SOFT)]
