"""A posterior in brief: a few weighted values to predict with, and the quantiles of each part."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

from spatreg._types import Indices, Matrix, Vector

#: The normal scores at which quantiles are kept.
SCORES = np.linspace(-3.6, 3.6, 145)
_CANDIDATES = 1024


class Sample(NamedTuple):
    """Many weighted values of the parameters, which stand for their posterior.

    Attributes
    ----------
    parameters : ndarray of shape (m, size)
    weights : ndarray of shape (m,)
    scores : ndarray of shape (m, size)
        The same points on scales on which they are about normal.
    converged : bool
    """

    parameters: Matrix
    weights: Vector
    scores: Matrix
    converged: bool = True

    @classmethod
    def of_nothing(cls) -> "Sample":
        """Return the posterior of a model whose parameters are all fixed."""
        return cls(np.zeros((1, 0)), np.ones(1), np.zeros((1, 0)))


def quadrature(sample: Sample, most: int, also: Sequence[Vector] = ()) -> tuple[Indices, Vector]:
    """Return about `most` points or fewer, with positive weights that keep the sample's moments.

    Non-negative least squares leaves no more points than there are moments. An average of a smooth
    function, such as a prediction, is then as good as its best polynomial of that degree. The means
    of the positive values `also`, whose tails are too long for a polynomial, are kept too.

    References
    ----------
    Sommariva and Vianello (2015), Numerical Functional Analysis and Optimization 36, 1198-1223.
    """
    weights, size = sample.weights, sample.scores.shape[1]
    if size == 0:
        return np.zeros(1, dtype=np.intp), np.ones(1)
    centred = sample.scores - weights @ sample.scores
    root = np.linalg.cholesky(centred.T * weights @ centred + 1e-14 * np.eye(size))
    white = np.linalg.solve(root, centred.T)
    # Tails that are drawn in keep a few far points from ruling the highest moments.
    basis = np.polynomial.hermite_e.hermevander(4 * np.tanh(white / 4), 8).transpose(0, 2, 1)
    degree = max(d for d in range(2, 9) if d == 2 or math.comb(size + d, d) <= most)
    powers = [
        np.bincount(axes, minlength=size + 1)[:size]
        for axes in itertools.combinations_with_replacement(range(size + 1), degree)
    ]
    powers += [d * row for d in range(degree + 1, 5) for row in np.eye(size, dtype=int)]
    candidates = np.flatnonzero(weights > 1e-2 / len(weights))[:_CANDIDATES]
    moments, columns = np.empty(len(powers)), np.empty((len(powers), len(candidates)))
    for row, power in enumerate(powers):
        values = basis[np.arange(size), power].prod(axis=0) / (1 + power.sum()) ** 2
        moments[row], columns[row] = values @ weights, values[candidates]
    for values in also:
        moments = np.r_[moments, 0.1]
        columns = np.vstack([columns, 0.1 * values[candidates] / (values @ weights)])
    # The solver takes the longest columns first, so these lengths make it prefer likely points.
    lengths = np.exp(-(white[:, candidates] ** 2).sum(axis=0) / 4) / np.linalg.norm(columns, axis=0)
    found = nnls(columns * lengths, moments, maxiter=100 * _CANDIDATES)[0] * lengths
    used = np.flatnonzero(found > 1e-9)
    return candidates[used], found[used] / found[used].sum()


def quantiles(values: Vector, weights: Vector) -> Vector:
    """Return the quantiles of weighted values at `SCORES`."""
    order = np.argsort(values)
    return np.interp(ndtr(SCORES), np.cumsum(weights[order]) - weights[order] / 2, values[order])
