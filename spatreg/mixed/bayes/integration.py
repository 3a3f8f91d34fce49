"""The posterior of a few standard normal scores, from as few likelihoods as will do.

A likelihood costs a factorisation, and a grid in five dimensions would need a million. So the log
posterior is interpolated between the points that have been tried. Each round tries more points
where the interpolant gives much weight and the nearest point is far, until it foretells the new
values well. The interpolant is then integrated on a dense quasi-random set. Nothing is drawn anew
from one fit to the next, and no search is run, so the result is a smooth function of the data.

References
----------
Bliznyuk and others (2008), Journal of Computational and Graphical Statistics 17, 270-294.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri, softmax

from spatreg._types import Indices, Matrix, Vector
from spatreg.solvers.linalg import solve_lower, squared_norms

#: From scores of shape (m, d): the log-likelihood in a first column, which is NaN where there is
#: none, and any other smooth functions that are wanted at the final points.
Target = Callable[[Matrix], Matrix]

_ROUNDS, _TRIAL_POINTS, _FINAL_POINTS = 30, 1 << 10, 1 << 14
#: The rounds have failed if new log densities are still foretold no better than this.
_DOUBTFUL = 0.5
#: A fall of the log density by more than this is shrunk before it is interpolated.
_STEEP = 20.0
#: No score is tried beyond this, where the prior's density is e^(−800).
_FARTHEST = 40.0
_WIDE = 2.2


class Cloud(NamedTuple):
    """Weighted points that stand for a posterior.

    Attributes
    ----------
    scores : ndarray of shape (m, d)
    weights : ndarray of shape (m,)
    others : ndarray of shape (m, k)
        The target's other columns.
    spare : ndarray of shape (m,)
        One more standard normal coordinate, for a parameter that is integrated by formula.
    converged : bool
    """

    scores: Matrix
    weights: Vector
    others: Matrix
    spare: Vector
    converged: bool


@cache
def normal_points(count: int, size: int) -> Matrix:
    """Return evenly spread points of the standard normal distribution; the same at every call."""
    from scipy.stats import qmc

    return ndtri(qmc.Sobol(size, scramble=False).random(count) + 0.5 / count)


class _Frame(NamedTuple):
    """A centre and a triangular root of a covariance, which put the posterior near the standard."""

    centre: Vector
    root: Matrix

    def white(self, scores: Matrix) -> Matrix:
        return solve_lower(self.root, (scores - self.centre).T).T

    def points(self, normal: Matrix) -> tuple[Matrix, Vector]:
        """Return scores with longer tails than the normal's, and the log of their density.

        Every fourth block of points is spread much wider, for a shoulder or a second mode.
        """
        size, wide = normal.shape[1], np.arange(len(normal)) // 256 % 4 == 3
        core = 2 + 0.4 / size
        white = np.sinh(normal / 2) * core * np.where(wide, _WIDE, 1.0)[:, None]
        parts = []
        for share, width in ((0.75, core), (0.25, _WIDE * core)):
            each = 2 * np.arcsinh(white / width) ** 2 + np.log(width**2 + white**2) / 2
            parts.append(np.log(share) - each.sum(axis=1))
        density = np.logaddexp(*parts)
        return np.clip(self.centre + white @ self.root.T, -_FARTHEST, _FARTHEST), density

    def moved(self, scores: Matrix, log_weights: Vector) -> tuple["_Frame", bool]:
        """Return the frame of weighted points, and whether enough of them had weight.

        If too few have, the weights are flattened, so that the frame shrinks step by step.
        """
        power, least = 1.0, 12 * len(self.centre)
        while 1 / squared_norms(weights := softmax(power * log_weights)) < least:
            power *= 0.7
        centre = weights @ scores
        covariance = (scores - centre).T * weights @ (scores - centre)
        covariance += 1e-3 * self.root @ self.root.T
        return _Frame(centre, np.linalg.cholesky(covariance)), power == 1


class _Interpolant:
    """A quadratic plus a cubic spline through the tried points. It is exact for a normal."""

    def __init__(self, frame: _Frame, scores: Matrix, values: Matrix) -> None:
        self._frame, self._top = frame, values[:, 0].max()
        white, size = frame.white(scores), scores.shape[1]
        distance = squared_norms(white)
        near = distance <= max(200.0, np.sort(distance)[: _batch(size)][-1])
        self.white, values = white[near], values[near].copy()
        falls = np.minimum(self._top - values[:, 0], 1e12)
        self._slack = 1 + np.sort(falls)[: 2 * size + 1][-1]
        self._steep = _STEEP * self._slack
        values[:, 0] = self._steep * np.arcsinh(falls / self._steep)
        self._falls = values[:, 0]
        columns, trend = cdist(self.white, self.white) ** 3, _quadratic(self.white)
        columns[np.diag_indices(len(columns))] += 1e-6
        system = np.block([[columns, trend], [trend.T, np.zeros((trend.shape[1],) * 2)]])
        self._coef = np.linalg.solve(system, np.pad(values, ((0, trend.shape[1]), (0, 0))))

    def __call__(self, scores: Matrix, wary: bool = False) -> tuple[Matrix, Vector]:
        """Return the values, and each point's distance from the nearest tried one.

        If `wary`, no peak rises where the nearest tried point is low.
        """
        white, (spline, trend) = self._frame.white(scores), np.split(self._coef, [len(self.white)])
        values, gaps = _quadratic(white) @ trend, np.empty(len(white))
        nearest = np.empty(len(white), dtype=np.intp)
        for start in range(0, len(white), 256):
            rows = slice(start, start + 256)
            distances = cdist(white[rows], self.white)
            values[rows] += (distances * distances * distances) @ spline
            nearest[rows] = distances.argmin(axis=1)
            gaps[rows] = distances[np.arange(len(distances)), nearest[rows]]
        if wary:
            values[:, 0] = np.maximum(values[:, 0], np.minimum(self._falls[nearest] / 2, 20) - 3)
        falls = self._steep * np.sinh(np.clip(values[:, 0] / self._steep, -30, 30))
        values[:, 0] = self._top - np.maximum(falls, -self._slack)
        return values, gaps


def _quadratic(points: Matrix) -> Matrix:
    first, second = np.triu_indices(points.shape[1] + 1)
    padded = np.c_[np.ones(len(points)), points]
    return padded[:, first] * padded[:, second]


def _batch(size: int) -> int:
    """Return the number of points in a round: twice the terms of a quadratic, and a few."""
    return (size + 1) * (size + 2) + 4


def integrate(target: Target, size: int, rows: int) -> Cloud:
    """Return the posterior of `size` scores whose prior is the standard normal.

    With few `rows` of data the tails are long and a likelihood is cheap, so the rounds go further.

    Examples
    --------
    One observation 2 with the variance 1 halves the prior's variance, and the mean is 1.

    >>> cloud = integrate(lambda z: -((z - 2) ** 2) / 2, 1, rows=1)
    >>> (cloud.weights @ cloud.scores).round(3)
    array([1.])
    """
    normal = normal_points(_FINAL_POINTS, size + 1)
    if size == 0:
        others = target(np.zeros((1, 0)))[:, 1:].repeat(len(normal), axis=0)
        return Cloud(
            normal[:, 1:], np.full(len(normal), 1 / len(normal)), others, normal[:, 0], True
        )
    frame, tolerance = _Frame(np.zeros(size), np.eye(size)), size * min(rows / 25_000, 0.03)
    tried = frame.points(1.3 * normal[1 : 1 + _batch(size), :size])[0]
    values, errors, settled = _posterior(target, tried), [np.inf], False
    if not np.isfinite(values[:, 0]).any():
        raise np.linalg.LinAlgError("No trial value has a likelihood.")
    for turn in range(_ROUNDS):
        trial = normal[turn % 16 * _TRIAL_POINTS :][:_TRIAL_POINTS, :size]
        scores, density = frame.points(trial)
        foretold, gaps = _Interpolant(frame, tried, _filled(values))(scores)
        new = _most_telling(frame.white(scores), foretold[:, 0], gaps)
        found = _posterior(target, scores[new])
        tried, values = np.vstack([tried, scores[new]]), np.vstack([values, found])
        errors.append(_error(foretold[new, 0], found[:, 0], values[:, 0].max()))
        last = frame
        frame, enough = frame.moved(scores, foretold[:, 0] - density)
        settled = enough and squared_norms(last.white(frame.centre[None]))[0] < 0.25
        if settled and (errors[-1] < tolerance or len(tried) > 150 * size):
            break
    scores, density = frame.points(normal[:, :size])
    final = _Interpolant(frame, tried, _filled(values))(scores, wary=True)[0]
    weights, converged = softmax(final[:, 0] - density), settled and errors[-1] < _DOUBTFUL
    return Cloud(scores, weights, final[:, 1:], normal[:, -1], bool(converged))


def _posterior(target: Target, scores: Matrix) -> Matrix:
    values = target(scores)
    values[:, 0] = np.fmax(values[:, 0] - squared_norms(scores) / 2, -np.inf)
    return values


def _filled(values: Matrix) -> Matrix:
    """Give a point that has no likelihood the values of the worst that has, and a lower density."""
    failed, values = ~np.isfinite(values).all(axis=1), values.copy()
    values[failed] = values[~failed][np.argmin(values[~failed, 0])]
    values[failed, 0] = np.minimum(values[failed, 0], values[:, 0].max() - _STEEP)
    return values


def _most_telling(white: Matrix, log_density: Vector, gaps: Vector) -> Indices:
    """Choose a round of points, each where the density times a power of the gap is greatest."""
    size, chosen = white.shape[1], []
    falls = log_density.max() - log_density
    weight = np.exp(-falls / max(size + 6, np.sort(falls)[4 * _batch(size)]))
    for _ in range(_batch(size)):
        chosen.append(int(np.argmax(weight * gaps)))
        gaps = np.minimum(gaps, cdist(white[chosen[-1], None], white)[0])
    return np.array(chosen)


def _error(foretold: Vector, found: Vector, top: float) -> float:
    """Return how far the log densities were off, where either of the two is high."""
    found = np.fmax(found, top - 1e6)
    weights = softmax((np.maximum(foretold, found) - top) / 4)
    return float(weights @ np.minimum(np.abs(foretold - found), 10))
