"""Standard errors and F tests for the trend, plain or allowing for the error in θ."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import fdtrc, fdtri, stdtr, stdtridf, stdtrit

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.mixed.gls import GLSFit
from spatreg.solvers.linalg import Lazy, matmul

KENWARD_ROGER, SATTERTHWAITE = "kenward-roger", "satterthwaite"
TESTS = (KENWARD_ROGER, SATTERTHWAITE, "residual")
#: Gives l′Ml for each linear function l, from a matrix M or None for the identity.
Form = Callable[[Array | None], Array]


class Estimates(NamedTuple):
    """Linear functions of the coefficients."""

    value: Vector
    se: Vector
    df: Array

    @property
    def scale(self) -> Vector:
        """What an error is divided by to follow Student's t."""
        return self.se

    @property
    def p(self) -> Vector:
        """The two-sided p-values against zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * stdtr(self.df, -abs(self.value / self.se))

    def limits(self, level: float) -> tuple[Vector, Vector]:
        """Return the lower and the upper limits."""
        half = stdtrit(self.df, (1 + level) / 2) * self.se
        return self.value - half, self.value + half


class Inference(Lazy):
    """Tests with the plug-in covariance of β and n − p degrees of freedom.

    The coefficients are scaling·beta, where the covariance of beta is the identity.
    """

    def __init__(self, scaling: Matrix, beta: Vector, dof: float) -> None:
        self.scaling, self.beta, self.dof = scaling, beta, dof

    def estimates(self, rows: Matrix) -> Estimates:
        """Estimate rows·β."""
        return self.differences(rows, np.arange(len(rows)), None)

    def differences(self, rows: Matrix, first: Indices, second: Indices | None) -> Estimates:
        """Estimate (rows[first] − rows[second])·β for many pairs of few rows."""
        standard = matmul(rows, self.scaling)

        def form(matrix: Matrix | None) -> Array:
            left = standard if matrix is None else matmul(standard, matrix)
            if second is None:
                return (left * standard).sum(axis=1)[first]
            gram = matmul(left, standard.T)
            return gram[first, first] + gram[second, second] - 2 * gram[first, second]

        values = standard @ self.beta
        value = values[first] - (0 if second is None else values[second])
        variance, df = self._variance(form)
        return Estimates(value, np.sqrt(np.maximum(variance, 0)), df)

    def f_test(self, rows: Matrix) -> tuple[float, int, float]:
        """Return F and both its degrees of freedom for the hypothesis rows·β = 0."""
        standard = matmul(rows, self.scaling)
        lengths = np.linalg.norm(standard, axis=1)
        return self.span_test(orth(standard[lengths > 0].T / lengths[lengths > 0], rcond=1e-11))

    def span_test(self, span: Matrix) -> tuple[float, int, float]:
        """As `f_test`, for an orthonormal basis of the hypothesis in standard coordinates."""
        effects = self.beta @ span
        rank = span.shape[1]
        return (float(effects @ effects) / rank if rank else np.nan), rank, self.dof

    def _variance(self, form: Form) -> tuple[Array, Array]:
        variance = form(None)
        return variance, np.full(len(variance), float(self.dof))


class MaximumLikelihood(Inference):
    """Tests with a variance by ML, which is too small by the factor `bias`.

    The standard errors stay. Where the bias would make a test reject too often, a t test gets
    fewer degrees of freedom and an F is scaled.
    """

    def __init__(self, scaling: Matrix, beta: Vector, dof: float, bias: float) -> None:
        super().__init__(scaling, beta, dof)
        self._bias = bias

    def span_test(self, span: Matrix) -> tuple[float, int, float]:
        """Return F, its rank and its denominator degrees of freedom."""
        f, rank, dof = super().span_test(span)
        if rank < 2:
            return f, rank, self._matched_df
        return f * (self._bias if self._liberal(rank) else 1.0), rank, dof

    def _liberal(self, rank: int) -> bool:
        return bool(fdtrc(rank, self.dof, self._bias * fdtri(rank, self.dof, 0.95)) > 0.055)

    @cached_property
    def _matched_df(self) -> float:
        return float(matched_df(self.dof, self._bias) if self._liberal(1) else self.dof)

    def _variance(self, form: Form) -> tuple[Array, Array]:
        variance = form(None)
        return variance, np.full(len(variance), self._matched_df)


def matched_df(df: Array | float, bias: Array | float) -> Array:
    """Return the df that give a 5% t test its level, if its variance has these df and this bias."""
    return stdtridf(0.975, stdtrit(df, 0.975) / np.sqrt(bias))


class Satterthwaite(Inference):
    """Tests with the plug-in covariance of β, and degrees of freedom from the error in θ.

    With Cₐ the derivatives of the covariance of q standardised estimates and A the inverse
    information of θ, their F has 2q / Σₐᵦ Aₐᵦ tr(CₐCᵦ) degrees of freedom. That is exact in a
    balanced design, and does not depend on how the hypothesis is written.

    References
    ----------
    Satterthwaite (1946), Biometrics Bulletin 2, 110-114.
    """

    def __init__(self, gls: GLSFit) -> None:
        super().__init__(gls.solution.scaling, gls.solution.beta, gls.trend.dof)
        self._gls = gls

    def _variance(self, form: Form) -> tuple[Array, Array]:
        gls, plain = self._gls, form(None)
        if not gls.estimated:
            return plain, np.full(len(plain), np.inf)
        return plain, gls.df(plain, np.array([form(part) for part in gls.trend_gradient]))

    def span_test(self, span: Matrix) -> tuple[float, int, float]:
        """Return F, its rank, and the approximate denominator degrees of freedom."""
        f, q, _ = super().span_test(span)
        if q == 0 or not self._gls.estimated:
            return f, q, np.inf
        f, df = self._approximated(f, span)
        return f, q, float(self._gls.bounded(np.array(df)))

    def _approximated(self, f: float, span: Matrix) -> tuple[float, float]:
        return f, 2 * span.shape[1] / max(self._moments(span)[1], 1e-300)

    def _moments(self, span: Matrix) -> tuple[float, float]:
        """Return Σ Aₐᵦ tr(Cₐ) tr(Cᵦ) and Σ Aₐᵦ tr(CₐCᵦ)."""
        gls = self._gls
        gradient = np.array([matmul(span.T, matmul(part, span)) for part in gls.trend_gradient])
        traces, flat = np.einsum("aii->a", gradient), gradient.reshape(len(gradient), -1)
        a1 = float(traces @ gls.theta_covariance @ traces)
        return a1, float(np.vdot(gls.theta_covariance, flat @ flat.T))


class KenwardRoger(Satterthwaite):
    """Tests that allow for the error in θ, without second derivatives of Σ.

    With A the inverse information of θ, the variance of an estimate λ′y grows by

        2·Σₐᵦ Aₐᵦ (Σₐλ)′P(Σᵦλ).

    A single estimate has Satterthwaite's degrees of freedom, and several have a scaled F.

    References
    ----------
    Kenward and Roger (1997), Biometrics 53, 983-997.
    """

    @cached_property
    def _covariance(self) -> Array:
        """The adjusted covariance of β in standard coordinates."""
        gls = self._gls
        result = np.eye(len(self.beta))
        values, vectors = np.linalg.eigh(gls.theta_covariance / self._units / self._units[:, None])
        for value, vector in zip(values, vectors.T, strict=True):
            if value > 0:
                mix = np.sqrt(value) * vector * self._units
                outer = np.tensordot(mix, gls.white_products, 1)
                inner = np.tensordot(mix, gls.trend_gradient, 1)
                result += 2 * (matmul(outer.T, outer) - matmul(inner.T, inner))
        return result

    @cached_property
    def _units(self) -> Array:
        spread = np.sqrt(self._gls.theta_covariance.diagonal())
        return np.where(spread > 0, spread, 1.0)

    def _variance(self, form: Form) -> tuple[Array, Array]:
        plain, df = super()._variance(form)
        return form(self._covariance) if self._gls.estimated else plain, df

    def _approximated(self, f: float, span: Matrix) -> tuple[float, float]:
        effects, q = self.beta @ span, span.shape[1]
        wald = effects @ np.linalg.solve(matmul(span.T, matmul(self._covariance, span)), effects)
        scale, df = _matched_moments(q, *self._moments(span))
        return float(scale * wald / q), df


def inference_for(gls: GLSFit, test: str) -> Inference:
    """Return the tests of one of `TESTS`. Satterthwaite's stand in where the others cost much."""
    if test == "residual":
        return Inference(gls.solution.scaling, gls.solution.beta, gls.trend.dof)
    return Satterthwaite(gls) if test == SATTERTHWAITE or gls.large else KenwardRoger(gls)


def describe_tests(gls: GLSFit, test: str) -> str:
    """Name the tests of `inference_for`, for a summary."""
    if test == "residual":
        return "plain, with n − p df"
    if not gls.estimated:
        return "normal, with the covariance as known"
    if test == SATTERTHWAITE:
        return "Satterthwaite"
    return "Satterthwaite (too large for Kenward-Roger)" if gls.large else "Kenward-Roger"


def _matched_moments(q: int, a1: float, a2: float) -> tuple[float, float]:
    """Return the scale and the df at which the Wald statistic has the moments of an F.

    This is section 4 of Kenward and Roger (1997), for a hypothesis of rank q. With Cₐ the
    derivatives of the covariance of its standardised estimates and A the inverse information,

        a1 = Σ Aₐᵦ tr(Cₐ) tr(Cᵦ),    a2 = Σ Aₐᵦ tr(CₐCᵦ),    b = (a1 + 6·a2) / 2q,
        g = ((q + 1)·a1 − (q + 4)·a2) / ((q + 2)·a2),
        (c1, c2, c3) = (g, q − g, q + 2 − g) / (3q + 2(1 − g)).

    The statistic then has the mean E = 1 / (1 − a2/q) and the variance
    V = (2/q)·(1 + c1·b) / ((1 − c2·b)²(1 − c3·b)). With ρ = V / 2E², the df are
    m = 4 + (q + 2) / (qρ − 1) and the scale is m / (E(m − 2)).

    Examples
    --------
    With only a variance on 20 df, a1 = 2q²/20 and a2 = 2q/20, and the F test is the exact one.

    >>> [round(value, 6) for value in _matched_moments(3, 0.9, 0.3)]
    [1.0, 20.0]
    """
    if a2 <= 0:
        return 1.0, np.inf
    satterthwaite = 1.0, 2 * q / a2
    b = (a1 + 6 * a2) / (2 * q)
    g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = (c / (3 * q + 2 * (1 - g)) for c in (g, q - g, q + 2 - g))
    if q == 1 or min(1 - a2 / q, 1 - c2 * b, 1 - c3 * b) <= 1e-9:
        return satterthwaite  # Exact for one df, and the way out where the moments do not exist.
    mean = 1 / (1 - a2 / q)
    rho = (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b)) / (q * mean**2)
    if q * rho <= 1:
        return satterthwaite
    df = 4 + (q + 2) / (q * rho - 1)
    return df / (mean * (df - 2)), df
