"""The likelihood by Laplace's approximation, and its gradient.

At the mode, with a = K⁻¹û,

    loglik = ℓ(η̂) − a′û / 2 − ln|I + W^½KW^½| / 2.

Under ML, β is a parameter beside θ and ψ. Under REML it is found with the mode, and the likelihood
gains (p·ln 2π − ln|X′Σ⁻¹X|) / 2.

References
----------
Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 5.5.1.
Kristensen and others (2016), Journal of Statistical Software 70(5).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatreg._types import Array, Matrix, Vector
from spatreg.cov.structure import Structure
from spatreg.families.observations import Observations
from spatreg.mixed.laplace.mode import TOLERANCE, Mode, find_mode
from spatreg.solvers.linalg import cholesky, matmul, solve_lower, squared_norms
from spatreg.solvers.reweighted import Reweighted
from spatreg.solvers.trend import Trend


@dataclass(frozen=True, eq=False)
class Laplace:
    """A model and its data. Its parameters are θ, then ψ, and then b if they are not `joint`.

    Attributes
    ----------
    solver : Reweighted
    observations : Observations
    trend : Trend
        For its basis U of the predictors. The fixed part is `origin` + √n·U·b.
    offset : ndarray of shape (n,)
    origin : ndarray of shape (n,)
        The offset, plus a trend that gives every row a mean.
    reml : bool
    """

    solver: Reweighted
    observations: Observations
    trend: Trend
    offset: Vector
    origin: Vector
    reml: bool

    @property
    def structure(self) -> Structure:
        """The covariance of u, and the error variances 1/W."""
        return self.solver.structure

    @property
    def plain(self) -> bool:
        """Whether there is no u, which leaves the generalised linear model."""
        return not self.structure.terms and self.structure.noise.nugget == 0

    @property
    def joint(self) -> bool:
        """Whether β is found with the mode."""
        return self.reml or self.plain

    def split(self, parameters: Vector) -> list[Vector]:
        """Return θ, ψ and b."""
        size, more = self.structure.size, len(self.observations.family.psi)
        return [parameters[:size], parameters[size : size + more], parameters[size + more :]]

    def fixed(self, b: Vector) -> Vector:
        """Return the part of η that is not found with the mode."""
        return self.origin + (self.trend.basis @ b * math.sqrt(self.trend.n) if len(b) else 0.0)

    def at(
        self, parameters: Vector, start: Vector, gradient: bool = True, tolerance: float = TOLERANCE
    ) -> "Evaluation":
        """Find the mode from the predictor `start`. It raises `LinAlgError` where there is none."""
        theta, psi, b = self.split(parameters)
        observations, fixed = self.observations.at(psi), self.fixed(b)
        basis = self.trend.basis[:, : self.trend.p * self.joint]
        factorise = self.solver.at(theta, gradient)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            mode = find_mode(factorise, observations, fixed, basis, start, tolerance)
        return Evaluation(self, parameters, observations, fixed, mode)


class Evaluation:
    """The likelihood at one set of parameters. Derivatives are worked out when they are needed.

    Where the working model had to raise a weight by d, the determinant and the gradient take that
    back. With E the unit columns of those rows, G = PE/W and B = (E − G)/W, the true P loses GMG′
    and the true covariance V of η gains BMB′, for M⁻¹ = diag(1/d) − E′B.
    """

    def __init__(
        self,
        model: Laplace,
        parameters: Vector,
        observations: Observations,
        fixed: Vector,
        mode: Mode,
    ) -> None:
        self.model, self.parameters, self.observations = model, parameters, observations
        self.mode, working = mode, mode.working
        _, second, self._third = observations.slopes(mode.eta)
        self.loglik = observations.kernel(mode.eta) + observations.constant
        self.loglik -= float(mode.a @ (mode.eta - fixed)) / 2
        self._exact = model.plain and not model.reml
        self._g = self._b = np.zeros((len(fixed), 0))
        if self._exact:
            return
        self.loglik -= working.log_det / 2
        if model.reml:
            self.loglik += (model.trend.p * math.log(2 * math.pi) - model.trend.log_det) / 2
        raised = working.weights + second
        if len(rows := np.flatnonzero(raised > 0.5 * working.weights + 1e-7)) and mode.converged:
            units = np.zeros((len(fixed), len(rows)))
            units[rows, np.arange(len(rows))] = 1.0
            g = working.project(units / working.weights[:, None])
            b = (units - g) / working.weights[:, None]
            root = cholesky(np.asfortranarray(np.diag(1 / raised[rows]) - b[rows]))
            self._g, self._b = solve_lower(root, g.T).T, solve_lower(root, b.T).T
            self.loglik -= np.log(root.diagonal()).sum() + np.log(raised[rows]).sum() / 2

    @property
    def observed_loglik(self) -> float:
        """The log-likelihood without the events that were added against separation."""
        observations = self.observations
        return float(self.loglik - observations.nudge @ observations.link.natural(self.mode.eta))

    @cached_property
    def variances(self) -> Vector:
        """The diagonal of V."""
        if self._exact:
            return np.zeros(len(self._b))
        return self.mode.working.variances + squared_norms(self._b)

    @cached_property
    def _pull(self) -> tuple[Vector, Vector]:
        """With s = diag(V)·ℓ‴/2, the slope of the determinant's part in η: K⁻¹Vs = t, and Vs."""
        working, s = self.mode.working, self.variances * self._third / 2
        t, more = working.project((s / working.weights)[:, None])[:, 0], s @ self._b
        return t + self._g @ more, (s - t) / working.weights + self._b @ more

    @cached_property
    def products(self) -> Matrix:
        """Kₐa for each entry of θ, as rows."""
        return self.mode.working.inverse.dsigma_dot(self.mode.a[:, None])[..., 0]

    @cached_property
    def psi_slopes(self) -> Array:
        """The derivatives of ℓ, ℓ′ and ℓ″ in ψ."""
        return self.observations.psi_slopes(self.mode.eta)

    @cached_property
    def _psi_scores(self) -> Matrix:
        """Each row's share of the gradient in ψ: ∂ℓ + (Vs)·∂ℓ′ + diag(V)·∂ℓ″/2."""
        value, first, second = self.psi_slopes.swapaxes(0, 1)
        return value + self._pull[1] * first + self.variances * second / 2

    @cached_property
    def gradient(self) -> Vector:
        """The derivatives in the parameters, which allow for the moving of the mode.

        In θ they are a′Kₐa/2 − tr(PKₐ)/2 + t′Kₐa, and in β they are X′(a + t).
        """
        model, working, a, t = self.model, self.mode.working, self.mode.a, self._pull[0]
        in_theta = np.zeros(0)
        if model.structure.size:
            lost = np.hstack([working.s, self._g])
            traces = working.inverse.traces()
            traces = (
                traces - working.inverse.quadratic_forms(lost).sum(axis=1) if lost.size else traces
            )
            in_theta = self.products @ (a / 2 + t) - traces / 2
        in_b = np.zeros(0) if model.joint else (a + t) @ model.trend.basis * math.sqrt(len(a))
        return np.concatenate([in_theta, self._psi_scores.sum(axis=1), in_b])

    @cached_property
    def information(self) -> Matrix:
        """A cheap stand-in for minus the Hessian, which is never indefinite.

        It is the average information of the working model, in which ψ scales the noise. The
        entries for ψ are brought to the size of its rows' squared scores.
        """
        model, working, size = self.model, self.mode.working, len(self.products)
        weights = np.maximum(working.weights, self.observations.information(self.mode.eta))
        noise = -self.psi_slopes[:, 1] / weights
        columns = np.vstack([self.products, noise]).T / math.sqrt(2)
        own = slice(size, size + len(noise))
        if not model.joint:
            columns = np.hstack([columns, model.trend.basis * math.sqrt(len(columns))])
        result = matmul(columns.T, working.project(columns))
        if not model.joint:
            result[: own.stop, own.stop :] = result[own.stop :, : own.stop] = 0.0
        if len(noise):
            scores = self._psi_scores - self._psi_scores.mean(axis=1, keepdims=True)
            squares, scale = scores @ scores.T, np.ones(len(result))
            scale[own] = 0.0
            scale[size] = math.sqrt(squares[0, 0] / max(result[size, size], 1e-300))
            mix = np.diag(scale)
            mix[own, size] = scale[size] * squares[0] / max(squares[0, 0], 1e-300)
            result = mix @ result @ mix.T
            result[own, own] = squares
        return result

    def nugget_test(self) -> tuple[float, float]:
        """Return the score of a further nugget, and its information given the other parameters."""
        working, a = self.mode.working, self.mode.a
        diagonal = working.weights if self._exact else working.diagonal
        score = float(a @ (a / 2 + self._pull[0]) - diagonal.sum() / 2)
        columns = np.vstack([a, self.products]).T
        gram = columns.T @ working.project(columns) / 2
        unit = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        alike = gram / unit / unit[:, None]
        shared = alike[0, 1:] @ np.linalg.pinv(alike[1:, 1:], rcond=1e-8) @ alike[0, 1:]
        return score, float(gram[0, 0] * max(1 - shared, 1e-6))
