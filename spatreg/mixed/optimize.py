"""The climb to one mode of a likelihood: average-information steps in a trust region.

Each step s maximises the quadratic model g′s − s′As / 2 within a box, where g is the gradient and
A the average information, bent toward the curvature that the last steps met.

References
----------
Gilmour, Thompson and Cullis (1995), Biometrics 51, 1440-1450.
Nocedal and Wright (2006), Numerical Optimization, chapters 4 and 6.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from spatreg._types import Indices, Matrix, Vector
from spatreg.cov.structure import Structure
from spatreg.solvers.solver import Likelihood

_MAX_STEPS = 100
#: A climb ends with the step that promises less than this gain in log-likelihood.
TOLERANCE = 1e-5
#: Variances move on the scale log(v + soft), with soft this share of the residual variance. That
#: straightens the ridge along which psill and range grow together, and leaves zero within reach.
_SOFT = 0.1


class Point(NamedTuple):
    """A position, with the gradient and curvature there if they were asked for."""

    position: Vector
    loglik: float
    gradient: Vector = np.zeros(0)
    curvature: Matrix = np.zeros(0)
    converged: bool = False


class Objective:
    """A likelihood in coordinates in which one unit is a large step for every parameter.

    Where no variance is fixed, each evaluation also moves to the best overall scale, which has a
    closed form. `tick` is called for each evaluation.
    """

    #: How many of the last steps correct the curvature.
    memory = 2

    def __init__(
        self,
        likelihood: Likelihood,
        structure: Structure,
        variance: float | Vector,
        tick: Callable[[], object] | None = None,
    ) -> None:
        self._tick = tick
        self.likelihood, self.structure, self.variance = likelihood, structure, variance
        self._variances = np.flatnonzero(structure.is_variance)
        self._soft = _SOFT * variance * structure.units
        self._scalable = structure.scalable
        self.low, self.high = structure.low, structure.high

    def theta(self, position: Vector) -> Vector:
        """Return the parameters at a position."""
        theta = position.copy()
        theta[self._variances] = self._soft * np.expm1(position[self._variances])
        return theta

    def position(self, theta: Vector) -> Vector:
        """Invert `theta`."""
        position = theta.copy()
        position[self._variances] = np.log1p(theta[self._variances] / self._soft)
        return position

    def at(self, position: Vector, gradient: bool = True) -> Point:
        """Evaluate the likelihood; it is −∞ where the covariance does not factor."""
        theta = self.theta(position)
        if self._tick is not None:
            self._tick()
        try:
            terms = self.likelihood(theta, gradient)
        except np.linalg.LinAlgError:
            return Point(position, -np.inf)
        scale = terms.quadratic / terms.dof if self._scalable else 1.0
        theta[self._variances] *= scale
        position, loglik = self.position(theta), terms.loglik(scale)
        if not gradient:
            return Point(position, loglik)
        chain = np.ones(len(theta))
        chain[self._variances] = (theta[self._variances] + self._soft) / scale
        score = 0.5 * chain * (terms.quadratic_forms / scale - terms.traces)
        information = terms.information * chain * chain[:, None] / scale
        return Point(position, loglik, score, self.structure.curvature(theta, score, information))

    def propose(self, point: Point, radius: Vector | float) -> tuple[Vector, float]:
        """Return the best position within `radius` by the quadratic model, and its gain."""
        low = np.maximum(self.low - point.position, -radius)
        high = np.minimum(self.high - point.position, radius)
        step = _box_newton(point.gradient, point.curvature, low, high)
        gain = float(step @ (point.gradient - 0.5 * (point.curvature @ step)))
        return np.minimum(np.maximum(point.position + step, self.low), self.high), gain


def maximize(
    objective: Objective, start: Vector, tolerance: float = TOLERANCE, costly: bool = False
) -> Point:
    """Go uphill from `start` until the likelihood stops rising.

    If evaluations are `costly`, it also ends with a small step if the gains shrink so fast that the
    next would be well within the tolerance.
    """
    point, radius, last_gain = objective.at(start), 1.0, 0.0
    if point.loglik == -np.inf:
        return point
    secants: list[tuple[Vector, Vector]] = []
    for _ in range(_MAX_STEPS):
        model = point._replace(curvature=_corrected(point.curvature, secants))
        position, gain = objective.propose(model, radius)
        length = float(np.abs(position - point.position).max())
        settled = gain < tolerance and length < 0.02
        settling = costly and gain < 30 * tolerance and gain**2 < 0.2 * tolerance * last_gain
        if (settled or (settling and length < 0.1)) and length < 0.9 * radius:
            return Point(position, point.loglik + gain, point.gradient, point.curvature, True)
        if gain < 1e-3 * tolerance or radius < 1e-12:
            break
        trial = objective.at(position)
        achieved = (trial.loglik - point.loglik) / gain
        if achieved < 0.25:
            radius = length / (2 if achieved > 0 else 4)
        elif achieved > 0.6 and length > 0.9 * radius:
            radius = min(2 * radius, 4.0)
        if achieved > 0:
            secant = (trial.position - point.position, point.gradient - trial.gradient)
            nearly_quadratic = length < (0.7 if gain < 1 else 0.3)
            secants = [*secants[1 - objective.memory :], secant] if nearly_quadratic else []
            point, last_gain = trial, gain
    # No further step was possible. That is a mode unless the model still sees a way up.
    return point._replace(converged=objective.propose(point, 0.01)[1] < 1e-2)


def maximize_in_groups(
    objective: Objective, start: Vector, groups: Sequence[Indices], tolerance: float
) -> Point:
    """Go uphill where the parameters fall into nearly independent groups, such as those of sites.

    Each group has its own trust region and its own secants, so that a few awkward groups do not
    hold back the others. A group's share of a gain is judged by its gradients at both ends.
    """
    point, radius = objective.at(start), np.ones(len(start))
    if point.loglik == -np.inf:
        return point
    secants: list[list[tuple[Vector, Vector]]] = [[] for _ in groups]
    for _ in range(2 * _MAX_STEPS):
        curvature = point.curvature.copy()
        for places, own in zip(groups, secants, strict=True):
            curvature[np.ix_(places, places)] = _corrected(curvature[np.ix_(places, places)], own)
        if lapack.dpotrf(curvature + np.diag(1e-9 * (1 + curvature.diagonal())))[1]:
            curvature = point.curvature
        position, gain = objective.propose(point._replace(curvature=curvature), radius)
        step = position - point.position
        if gain < tolerance:
            small = np.abs(step).max() < 0.1
            point = (
                point._replace(position=position, loglik=point.loglik + gain) if small else point
            )
            break
        trial = objective.at(position)
        if trial.loglik == -np.inf:
            radius = np.minimum(radius, np.abs(step).max() / 4)
            continue
        change, rose = point.gradient - trial.gradient, trial.loglik > point.loglik
        promised = step * (point.gradient - curvature @ step / 2)
        shortfall = step * (change - curvature @ step) / 2
        blamed = 0.0
        for places, own in zip(groups, secants, strict=True):
            length, lost = np.abs(step[places]).max(), shortfall[places].sum()
            due = max(promised[places].sum(), 0.01 * gain / len(groups))
            if lost > 0.75 * due:
                radius[places], blamed = length / (4 if lost > 2 * due else 2), blamed + lost
            elif rose and lost < 0.4 * due and length > 0.9 * radius[places[0]]:
                radius[places] = min(2 * radius[places[0]], 2.0)
            others = np.delete(point.curvature[places], places, 1) @ np.delete(step, places)
            secant = step[places], change[places] - others
            own[:] = [*own[-1:], secant] if length < 0.7 else []
        if rose:
            point = trial
        elif blamed < gain / 2:
            radius = np.minimum(radius, np.abs(step).max() / 2)
    converged = objective.propose(point, 0.01)[1] < max(1e-2, 10 * tolerance)
    return point._replace(converged=converged)


def _corrected(information: Matrix, secants: list[tuple[Vector, Vector]]) -> Matrix:
    """Bend the average information, by BFGS, toward the curvature that the last steps met.

    On its own it converges only linearly in small samples and under a misspecified covariance.
    """
    for step, change in secants:
        expected = information @ step
        met, assumed = step @ change, step @ expected
        if met > 0.02 * assumed > 0:
            information = information + change * (change / met)[:, None]
            information -= expected * (expected / assumed)[:, None]
    return information


def _box_newton(gradient: Vector, curvature: Matrix, low: Vector, high: Vector) -> Vector:
    """Maximise gradient′s − s′·curvature·s / 2 for low ≤ s ≤ high, by active sets."""
    size = len(gradient)
    curvature = curvature.copy()
    curvature.flat[:: size + 1] = curvature.diagonal() * (1 + 1e-11) + 1e-10
    _, step, failed = lapack.dposv(curvature, gradient)
    if not failed and ((step >= low) & (step <= high)).all():
        return step
    step, free = np.zeros(size), low < high
    for _ in range(4 * size):
        move = np.zeros(size)
        if free.any():
            rest = gradient - curvature @ step
            move[free] = np.linalg.solve(curvature[free][:, free], rest[free])
        wall = np.where(move > 0, high, low)
        room = np.divide(wall - step, move, out=np.full(size, np.inf), where=move != 0)
        first = int(room.argmin())
        if room[first] < 1:
            step += room[first] * move
            step[first], free[first] = wall[first], False
            continue
        step += move
        pull = (gradient - curvature @ step) * np.where(step <= low, 1, -1) * (~free & (low < high))
        if pull.max() <= 1e-12:
            break
        free[pull.argmax()] = True
    return step
