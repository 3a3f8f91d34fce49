"""The fit of a simultaneous autoregressive model."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatreg._types import Indices, Matrix, Vector
from spatreg.data.columns import named_rows
from spatreg.data.frame import ModelFrame
from spatreg.diagnostics.graphs import isolated
from spatreg.diagnostics.nulls import UNKNOWN, LeastSquares, Null, Simulated
from spatreg.errors import check_choice, warn
from spatreg.estimators.linear.checks import check_estimable
from spatreg.estimators.linear.nulls import beside, from_first
from spatreg.estimators.sar.adjacency import Adjacency
from spatreg.estimators.sar.autoregression import Autoregression
from spatreg.mixed.inference import TESTS, Inference, MaximumLikelihood
from spatreg.models.fit import Fit, State, SummaryRows
from spatreg.models.predictive import Predictive
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.trend import Trend

SPILLOVER = (
    "In the lag model Xβ leaves out what the neighbours add, ρWy, so it is not the expected "
    "response, and a coefficient is not a total effect."
)


@dataclass(eq=False)
class SARFit(Fit):
    """An autoregression, and the graph by which new rows join it."""

    frame: ModelFrame
    adjacency: Adjacency
    sar: Autoregression

    residual_kinds = ("raw", "whitened", "loo")
    reml = False
    untestable = ""

    def state(self) -> State:
        """Return ρ, from which all else follows by least squares."""
        return {"rho": self.sar.rho, "at_bound": bool(self.sar.at_bound)}

    @property
    def trend(self) -> Trend:
        """The least-squares fit of the formula's columns."""
        return self.sar.trend

    @property
    def loglik(self) -> float:
        """The log-likelihood of ML."""
        return self.sar.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts the coefficients, ρ and the variance."""
        return 2 * (self.trend.p + 2 - self.loglik)

    def loglik_of(self, y: Vector, reml: bool) -> float:
        """Return the log-likelihood of this model, fitted anew to another response by ML."""
        return Autoregression(self.sar.graph, Trend(self.trend.basis, y), self.sar.lag).loglik

    def predict(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        """Predict some complete rows from their trend and their neighbours among the data."""
        check_estimable(self.trend, frame)
        sar, nothing = self.sar, sparse.csr_array((len(frame), self.trend.n))
        links = nothing if options.trend else self.adjacency.links(frame)
        mean, alone = sar.mean(frame.x, links), isolated(links)
        if alone.any() and not options.trend:
            warn(
                f"No training row is a neighbour of {named_rows(frame.index, alone)}, so the "
                "prediction there is the trend alone. Widen band, or use nearest neighbours."
            )
        if not options.se:
            return Predictive(mean)
        variance = sar.error_variance(frame.x, links, options.noise)
        if options.noise or not options.trend:
            variance += alone * max(float(np.mean(sar.residuals**2)) - sar.variance, 0.0)
        df = np.full(len(frame), float(self.trend.dof)) if options.df else None
        return Predictive(mean, np.sqrt(variance), df)

    @property
    def noise_variance(self) -> float:
        """The variance of ε."""
        return self.sar.variance

    def inference(self, test: str, means: bool = False) -> Inference:
        """Return the estimate of the trend with its asymptotic errors, whichever the test."""
        check_choice("test", test, TESTS)
        trend = self.trend
        return MaximumLikelihood(*self.sar.standard(), trend.dof, (trend.dof - 1) / trend.n)

    def summary_rows(self, test: str) -> SummaryRows:
        """Describe the graph, ρ and the likelihood."""
        sar, kind = self.sar, "lag" if self.sar.lag else "error"
        facts = {
            "Model": f"{kind}, with {sar.graph.nnz / self.trend.n:.3g} neighbours a row",
            "Rho": f"{sar.rho:.4f} (se {sar.rho_se:.4f})",
            "Variance of ε": f"{sar.variance:.5g}",
            "Tests": "t, with df for small samples",
            "Log-likelihood": f"{self.loglik:.3f} by ML (AIC {self.aic:.2f})",
        }
        return SummaryRows(facts, [SPILLOVER] * sar.lag)

    def surface(self) -> Vector:
        """Return the response less ε."""
        return self.response - self.sar.filtered.residuals

    def residuals(self, kind: str) -> Vector:
        """Return y − Xβ, or ε/σ, or the errors with each row left out."""
        sar = self.sar
        if kind == "loo":
            return sar.loo_errors()
        return sar.residuals if kind == "raw" else sar.filtered.residuals / np.sqrt(sar.variance)

    def residual_basis(self, kind: str) -> Matrix | None:
        """Return an orthonormal basis of the trend, filtered if the residuals are."""
        return {"raw": self.trend.basis, "whitened": self.sar.filtered.basis}.get(kind)

    def null(self, kind: str, order: Indices) -> Null:
        """Return what Moran's I of these residuals is tested against."""
        if kind == "raw":
            return LeastSquares(self.trend.basis, self.sar.residuals)
        return Simulated(self._innovations, order, slice(None)) if kind == "whitened" else UNKNOWN

    def _innovations(self, normals: Matrix) -> tuple[Matrix, Matrix]:
        """Draw ε anew, each with its score for ρ, ε′W(I − ρW)⁻¹(ε + m), less that of the data.

        m is Xβ in the lag model, and zero in the error model.
        """
        sar = self.sar
        errors = beside(sar.filtered.residuals, normals, sar.filtered.basis)
        mean = (sar.trend.y - sar.residuals)[:, None] * sar.lag
        spread = splu(sar.filter().tocsc()).solve(errors + mean)
        return errors[:, 1:], from_first((errors * (sar.graph @ spread)).sum(axis=0)[None])
