"""The exact solver for a nugget plus random columns, in time linear in the number of rows.

A rotation of the rows confines the columns to a few of them, and leaves independent noise in the
others. The dense solver then works on those few.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr, svdvals
from scipy.optimize import brentq

from spatreg._types import Array
from spatreg.cov.kernels import Kernel, Parameter
from spatreg.cov.sites import Pairs, Sites
from spatreg.cov.structure import Structure
from spatreg.errors import InputError
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.reml import estimate
from spatreg.solvers.borrowing import SimpleKriger
from spatreg.solvers.dense import DenseFactor
from spatreg.solvers.exact import ExactLikelihood
from spatreg.solvers.factor import Factor, Solver
from spatreg.solvers.likelihood import Likelihood, LikelihoodTerms
from spatreg.solvers.linalg import matmul, squared_norms
from spatreg.solvers.trend import Trend

#: Where the columns fit every row, the nugget keeps this share of the variance.
_LEAST_NUGGET = 1e-12


@dataclass(frozen=True, eq=False)
class RandomColumns(Kernel):
    """The covariance that a block of columns brings when their coefficients are independent.

    With `spectrum`, their variances follow a power of it, whose exponent is estimated.
    """

    block: Hashable
    spectrum: Array | None = None

    @property
    def key(self) -> Hashable:
        """The block that holds the columns."""
        return self.block

    def shape_parameters(self) -> dict[str, float | None]:
        """Return the exponent, if there are variances for it to tell apart."""
        flat = self.spectrum is None or np.allclose(self.spectrum, self.spectrum[0])
        return {} if flat else {"exponent": None}

    def parameter(self, name: str, block: Array) -> Parameter:
        """Let the exponent run from nearly equal variances to nearly all in the first column."""
        return Parameter(name, 0.01, 10.0, (1.0, 4.0))

    def correlate(
        self, pairs: Pairs, shape: Mapping[str, float], wrt: Sequence[str] = ()
    ) -> tuple[Array, list[Array]]:
        """Multiply the rows, with weights that average one."""
        if self.spectrum is None or not shape:
            return pairs.product(self.key), []
        logs = shape["exponent"] * np.log(self.spectrum / self.spectrum.max())
        weights = np.exp(logs) / np.exp(logs).mean()
        a, b = pairs.a.blocks[self.key], pairs.b.blocks[self.key].swapaxes(-1, -2)
        slopes = [(a * (weights * (logs - (weights * logs).mean()))) @ b for _ in wrt]
        return (a * weights) @ b, slopes


class LowRankFactor(Factor):
    """W is the dense solver's within the span Q of the columns, and 1 / sd outside it."""

    def __init__(self, structure: Structure, theta: Array, sites: Sites) -> None:
        super().__init__(structure, theta, sites)
        self._span, upper = qr(sites.stacked(), mode="economic", check_finite=False)
        self._inner = DenseFactor(structure, theta, _split(upper, sites))
        self._nugget, self._outside = structure.nugget(theta), self.n - len(upper)
        self.log_det = self._inner.log_det + self._outside * math.log(self._nugget)

    def _apply(self, inner: Array, within: Array, v: Array) -> Array:
        sd = math.sqrt(self._nugget)
        return v / sd + matmul(self._span, inner - within / sd)

    def whiten(self, v: Array) -> Array:
        """Return Wv."""
        within = matmul(self._span.T, v)
        return self._apply(self._inner.whiten(within), within, v)

    def adjoint(self, z: Array) -> Array:
        """Return W′z."""
        within = matmul(self._span.T, z)
        return self._apply(self._inner.adjoint(within), within, z)

    def decorrelate(self, v: Array) -> Array:
        """Apply the symmetric inverse root."""
        within = matmul(self._span.T, v)
        return self._apply(self._inner.decorrelate(within), within, v)

    def dsigma_dot(self, v: Array) -> Array:
        """Multiply by each derivative; the last is the nugget's."""
        within = self._inner.dsigma_dot(matmul(self._span.T, v))
        return np.array([*(matmul(self._span, part) for part in within[:-1]), v])

    def fisher(self) -> Array:
        """Add what the other rows say about the nugget."""
        fisher = self._inner.fisher()
        fisher[-1, -1] += self._outside / (2 * self._nugget**2)
        return fisher

    def precision_diagonal(self) -> Array:
        """Add the parts within the span and outside it."""
        outside = np.maximum(1 - squared_norms(self._span), 0) / self._nugget
        return squared_norms(self._inner.whiten(self._span.T).T) + outside

    def precision(self, rows: Array) -> Array:
        """Add the parts within the span and outside it."""
        span = self._span[rows]
        white = self._inner.whiten(span.T)
        return matmul(white.T, white) + (np.eye(len(rows)) - matmul(span, span.T)) / self._nugget

    def kriger(self, known: Array) -> SimpleKriger:
        """Lend from the rotated rows, since no other is correlated with a new site."""
        return self._inner.kriger(matmul(self._span.T, known))


class LowRankLikelihood:
    """The exact likelihood of the rotated rows, and that of the others, which are zero."""

    def __init__(self, structure: Structure, sites: Sites, trend: Trend, reml: bool) -> None:
        columns = np.column_stack([sites.stacked(), trend.basis, trend.residuals])
        upper = qr(columns, mode="r", check_finite=False)[0][: columns.shape[1]]
        basis, y = upper[:, -1 - trend.p : -1], upper[:, -1].copy()
        self._inner = ExactLikelihood(structure, _split(upper, sites), basis, y, reml)
        self._outside = trend.n - len(upper)

    def moments(self, theta: Array, gradient: bool) -> LikelihoodTerms:
        """Evaluate it at θ, whose last entry is the nugget."""
        if theta[-1] <= 0:
            raise np.linalg.LinAlgError("The columns alone give a singular covariance.")
        inner = self._inner.moments(theta, gradient)
        if gradient:
            inner.traces[-1] += self._outside / theta[-1]
        log_det = inner.log_det + self._outside * math.log(theta[-1])
        return inner._replace(dof=inner.dof + self._outside, log_det=log_det)


class LowRank(Solver):
    """Serves terms of `RandomColumns` and a free nugget."""

    name = "low-rank"
    largest_block = 500

    def factor(self, theta: Array) -> Factor:
        """Factorise Σ."""
        return LowRankFactor(self.structure, theta, self.sites)

    def likelihood(self, trend: Trend, reml: bool, theta: Array) -> Likelihood:
        """Return the exact likelihood."""
        return LowRankLikelihood(self.structure, self.sites, trend, reml)


class ScaledSystem(GLSFit):
    """A system in which only the overall scale of the variances was estimated."""

    @cached_property
    def theta_covariance(self) -> Array:
        """That of a multiple of θ."""
        return 2 * np.outer(self.theta, self.theta) / self.trend.dof


def smoothed_by_reml(solver: Solver, trend: Trend) -> tuple[GLSFit, bool]:
    """Return the system at the REML estimate, and whether the search converged."""
    theta, converged = estimate(solver, trend)
    theta[-1] = max(theta[-1], _LEAST_NUGGET * trend.variance)
    return GLSFit(solver, theta, trend, estimated=True), converged


def smoothed_to(solver: Solver, trend: Trend, df: float, free: int) -> GLSFit:
    """Return the system in which one term and `free` fixed columns take `df` degrees of freedom."""
    z = solver.sites.stacked()
    power = svdvals(z - trend.basis @ (trend.basis.T @ z)) ** 2
    power = power[power > 1e-12 * trend.n]
    if df != free and not free < df < free + len(power):
        raise InputError(
            f"df={df:g} is out of reach: the surface has {free} degrees of freedom as a plane, and "
            f"{free + len(power)} with no smoothing. Choose df between them, or raise basis_size."
        )
    if trend.exact or not solver.structure.terms:
        return smoothed_by_reml(solver, trend)[0]

    def excess(log_ratio: float) -> float:
        return float((power / (power + math.exp(-log_ratio))).sum()) + free - df

    shape = np.array([0.0 if df == free else math.exp(brentq(excess, -80, 80)), 1.0])
    white = GLSFit(solver, shape, trend, estimated=False).solution.white_residuals
    return ScaledSystem(solver, shape * (white @ white) / trend.dof, trend, estimated=True)


def effective_df(gls: GLSFit) -> dict[Hashable, float]:
    """Return each block's part in the trace of the hat matrix, which is tr(PΣₐ)·θₐ."""
    structure, theta = gls.structure, gls.theta
    if not structure.terms:
        return {}
    traces = gls.solver.likelihood(gls.trend, True, theta).moments(theta, True).traces
    parts = (theta * traces)[structure.is_variance]
    return dict(zip(structure.keys, parts[:-1].tolist(), strict=True))


def _split(columns: Array, like: Sites) -> Sites:
    """Cut the leading columns into the blocks of `like`."""
    ends = np.cumsum([block.shape[1] for block in like.blocks.values()])
    return Sites(dict(zip(like.blocks, np.split(columns, ends, axis=1), strict=False)))
