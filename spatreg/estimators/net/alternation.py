"""The GLS elastic net along a path of penalties: coefficients and covariance, fitted in turn.

The penalty alpha stands beside residuals that are weighted by a correlation matrix R. As features
enter, the nugget's share falls and R⁻¹ grows, which weakens the penalty and lets more features in.
A path in alpha can therefore leap from a few features to all of them, at another place in each
fold. The path here runs over a *strength*: the penalty beside R scaled to a (REML) determinant of
one. Both steps then lower one objective, and each fit is also the fit at some alpha.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spatreg._types import Matrix, Vector
from spatreg.estimators.net.penalized import Descent, Penalty, Whitened
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.optimize import Objective, maximize
from spatreg.mixed.reml import estimate
from spatreg.solvers.solver import Solver
from spatreg.solvers.trend import Trend

#: A path of more features than rows ends when this share of the sum of squares is left.
_SATURATED = 1e-3
#: It also ends when the nugget has shrunk to this share, and the field has taken its place.
_COLLAPSED = 1e-3
#: Where alpha goes with the nugget, the nugget keeps this share of the residual variance.
_LEAST_NUGGET = 1e-9


class StoppingRule(NamedTuple):
    """When to stop: at a change of the fit in units of the sd of y, or after so many rounds."""

    tolerance: float
    rounds: int
    exact: bool


_ALONG_PATH = StoppingRule(3e-3, 10, exact=False)


class PathStep(NamedTuple):
    """The elastic net at one penalty. Its `gls` has the unpenalised trend and the covariance.

    It is `collapsed` if the alternation drove the nugget out, so that the covariance was held.
    """

    strength: float
    alpha: float
    coef: Vector
    gls: GLSFit
    converged: bool
    rounds: int = 1
    collapsed: bool = False

    def light(self) -> "PathStep":
        """Return the fit without its factorisation, which is made again if it is needed."""
        gls = self.gls
        return self._replace(gls=GLSFit(gls.solver, gls.theta, gls.trend, False))


class Alternation:
    """Fits one set of rows.

    Parameters
    ----------
    solver : Solver
    free : ndarray of shape (n, q)
        The unpenalised columns.
    features : ndarray of shape (n, p)
        The penalised ones, already scaled.
    y : ndarray
    mix : Penalty
        The penalty at an alpha of one, beside half the mean squared residual.
    descend : callable
    nugget_scale : bool
        Whether alpha goes with a covariance scaled to a unit nugget, rather than a unit diagonal.
    theta : ndarray, optional
        The covariance to start from; by default the REML estimate with no feature.

    References
    ----------
    Hawinkel, De Meyer and Maere (2022), Frontiers in Plant Science 13.
    """

    def __init__(
        self,
        solver: Solver,
        free: Matrix,
        features: Matrix,
        y: Vector,
        mix: Penalty,
        descend: Descent,
        nugget_scale: bool = False,
        theta: Vector | None = None,
    ) -> None:
        self._solver, self._structure, self._nugget_scale = solver, solver.structure, nugget_scale
        self._free, self._features, self._mix, self._descend = free, features, mix, descend
        self.trend = Trend(free, y)
        self._wide = features.shape[1] >= self.trend.dof
        theta, found = estimate(solver, self.trend) if theta is None else (theta, True)
        self._start = self._gls(theta, self.trend)
        self.empty = PathStep(math.inf, math.inf, np.zeros(features.shape[1]), self._start, found)

    def strengths(self, count: int) -> Vector:
        """Return falling strengths, from the least that selects nothing."""
        problem, (lasso, ridge) = self._whitened(self._start), self._mix
        pull = problem.pulls(problem.y).max(initial=0.0) / self.trend.n
        if self.trend.exact or pull <= 1e-12 * problem.y.std():
            return np.ones(1)
        # At this strength the ridge part alone shrinks a typical direction by half.
        halving = max(1.0, self._features.shape[1] / self.trend.n) / ridge if ridge else math.inf
        highest = min(pull / lasso if lasso else math.inf, 1e3 * halving)
        return np.geomspace(highest, min(highest, halving) * (1e-2 if self._wide else 1e-4), count)

    def path(self, strengths: Vector) -> Iterator[PathStep]:
        """Yield each fit from the one before, and end early if the features leave no noise."""
        fit, least = self.empty, _SATURATED * _loss(self._start)
        for strength in strengths:
            fit = self._alternate(fit._replace(strength=float(strength)), _ALONG_PATH)
            if fit.collapsed and strength < strengths[0]:
                return
            yield fit
            if self._wide and _loss(fit.gls) < least:
                return

    def settle(self, start: PathStep, stopping: StoppingRule) -> PathStep:
        """Bring a step of the path to convergence, or hold its covariance if that collapses."""
        fit = self._alternate(start, stopping)
        return self._held(start.alpha, start) if fit.collapsed else fit

    def settle_at(
        self, alpha: float, above: Sequence[PathStep], stopping: StoppingRule
    ) -> PathStep:
        """Fit at a given alpha, from the steps of the path that lie above it.

        Below some alpha there may be no fit but a collapsed one. The covariance is then held at
        the step that came nearest.
        """
        fit = self._alternate(above[-1] if above else self.empty, stopping, alpha)
        if fit.collapsed:
            return self._held(alpha, min(above, key=lambda step: step.alpha, default=self.empty))
        last = self.solve_at(alpha, fit)
        return last._replace(converged=fit.converged and last.converged, rounds=fit.rounds)

    def solve_at(self, alpha: float, start: PathStep) -> PathStep:
        """Return the fit at a given alpha and the covariance of `start`."""
        strength = alpha / self._ratio(start.gls)
        return PathStep(strength, alpha, *self._penalized(start.gls, strength, start.coef, True))

    def given(self, coef: Vector, theta: Vector) -> GLSFit:
        """Return the unpenalised trend of what some coefficients leave, at a given covariance."""
        return GLSFit(self._solver, theta, self._rest(coef), estimated=False)

    def _held(self, alpha: float, start: PathStep) -> PathStep:
        return self.solve_at(alpha, start)._replace(converged=False, collapsed=True)

    def _alternate(
        self, start: PathStep, stopping: StoppingRule, alpha: float | None = None
    ) -> PathStep:
        """Work at the strength of `start`, or at `alpha`, whose strength moves with R."""
        strength, coef, gls, climbed = start.strength, start.coef, start.gls, start.converged
        least, follow = stopping.tolerance * self.trend.y.std(), _Follower(strength)
        for done in range(stopping.rounds):
            if done:
                gls, climbed = self._reestimated(gls, stopping, afresh=done == 1)
            if self._collapsed(gls):
                return start._replace(converged=False, collapsed=True)
            if alpha is not None:
                strength = follow(alpha / self._ratio(gls))
            before = gls.solution.residuals
            coef, gls, solved = self._penalized(gls, strength, coef, stopping.exact)
            moved = (gls.solution.residuals - before).std() if done else math.inf
            if still := moved <= least or self._rigid(gls):
                break
        converged = bool(still and solved and climbed)
        return PathStep(strength, strength * self._ratio(gls), coef, gls, converged, done + 1)

    def _collapsed(self, gls: GLSFit) -> bool:
        """Tell whether many features have driven the nugget out, so that the field interpolates."""
        crowded = 2 * self._features.shape[1] >= self.trend.dof
        lost = gls.nugget <= _COLLAPSED * self._start.nugget
        return crowded and lost and _gain(gls) > 100 * _gain(self._start)

    def _gls(self, theta: Vector, trend: Trend) -> GLSFit:
        if self._nugget_scale:
            nugget = max(self._structure.nugget(theta), _LEAST_NUGGET * trend.variance)
            theta = self._structure.with_nugget(theta, nugget)
        return GLSFit(self._solver, theta, trend, estimated=False)

    def _rigid(self, gls: GLSFit) -> bool:
        """Tell whether there is no covariance to estimate."""
        return self._structure.size == 0 or gls.trend.exact

    def _whitened(self, gls: GLSFit) -> Whitened:
        return Whitened(_with_trend(gls, self.trend), self._features, _typical(gls))

    def _penalized(
        self, gls: GLSFit, strength: float, coef: Vector, exact: bool
    ) -> tuple[Vector, GLSFit, bool]:
        """Take the step in the coefficients, and return the GLS fit of what they leave."""
        if self.trend.exact:
            return coef, gls, True
        penalty = Penalty(*(self.trend.n * strength * weight for weight in self._mix))
        coef, solved = self._whitened(gls).minimize(penalty, coef, self._descend, exact)
        return coef, _with_trend(gls, self._rest(coef)), solved

    def _rest(self, coef: Vector) -> Trend:
        active = np.flatnonzero(coef)
        return Trend(self._free, self.trend.y - self._features[:, active] @ coef[active])

    def _reestimated(
        self, gls: GLSFit, stopping: StoppingRule, afresh: bool
    ) -> tuple[GLSFit, bool]:
        """Take the step in the covariance: REML on the residuals, from the last estimate."""
        trend, theta = gls.trend, gls.theta
        if not self._structure.terms:
            return self._gls(estimate(self._solver, trend).theta, trend), True
        likelihood = self._solver.likelihood(trend, True, theta)
        objective = Objective(likelihood, self._structure, trend.variance)
        gain = stopping.tolerance * (1e-4 if stopping.exact else 1.0)
        best = maximize(objective, objective.position(theta), gain)
        for start in self._restarts(gls) if afresh else ():
            mode = maximize(objective, objective.position(start), gain)
            if mode.loglik > best.loglik + 1e-6:
                best = mode
        # A climb's last step is unchecked, and may hop across the mode for ever.
        if stopping.exact:
            here = objective.at(objective.position(theta), gradient=False)
            if here.loglik > best.loglik - gain:
                best = best._replace(position=here.position)
        return self._gls(objective.theta(best.position), trend), best.converged

    def _restarts(self, gls: GLSFit) -> list[Vector]:
        """Return trial ranges for a field that has vanished: it has no slope toward its range."""
        structure = self._structure
        if structure.nugget_index is None or _gain(gls) >= 1.001:
            return []
        trials = [[p.to_working(s) for s in p.starts] or [0.0] for p in structure.parameters]
        return [
            structure.with_nugget(np.array([t[k % len(t)] for t in trials]), gls.trend.variance)
            for k in range(max(len(p.starts) for p in structure.parameters))
        ]

    def _ratio(self, gls: GLSFit) -> float:
        """Return alpha over the strength."""
        return gls.nugget / _typical(gls) if self._nugget_scale else _gain(gls)


class _Follower:
    """Follows a moving aim on the log scale, ever more gently while it swings to and fro."""

    def __init__(self, value: float) -> None:
        self._value, self._pace, self._missed = value, 1.0, 0.0

    def __call__(self, aim: float) -> float:
        miss = math.log(aim / self._value) if aim and 0 < self._value < math.inf else 0.0
        swung = miss * self._missed < -0.5 * self._missed**2
        self._pace = max(self._pace / 2, 0.05) if swung else min(1.1 * self._pace, 1.0)
        self._value, self._missed = aim * math.exp((self._pace - 1) * miss), miss
        return self._value


def _gain(gls: GLSFit) -> float:
    """Return by how much whitening inflates typical residuals: 1 if they are independent."""
    sills = sum(variance for variance, _ in gls.structure.unpack(gls.theta))
    return (sills + gls.nugget) / _typical(gls)


def _typical(gls: GLSFit) -> float:
    """Return the geometric mean of the eigenvalues of Σ, once the trend is projected out.

    For an orthonormal basis X of the trend, that is (|Σ|·|X′Σ⁻¹X|)^(1 / (n − p)).
    """
    log_det = gls.factor.log_det + gls.solution.log_det - gls.trend.log_det
    return math.exp(log_det / gls.trend.dof)


def _loss(gls: GLSFit) -> float:
    white = gls.solution.white_residuals
    return _typical(gls) * float(white @ white)


def _with_trend(gls: GLSFit, trend: Trend) -> GLSFit:
    """Return the GLS fit of another response, on the same factorisation."""
    other = GLSFit(gls.solver, gls.theta, trend, estimated=False)
    other.factor = gls.factor
    return other
