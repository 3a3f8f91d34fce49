"""Wald tests of a GLMM's coefficients, which allow for few rows.

The standard errors are the usual ones. ML makes the variances θ and the family's spread too small,
by an amount that grows with the number of coefficients. So a t test gets fewer degrees of freedom,
and an F is divided by the factor by which its variance is expected to fall short.
"""

from functools import cached_property

import numpy as np

from spatreg._types import Array, Matrix
from spatreg.mixed.inference import Form, Satterthwaite, matched_df
from spatreg.mixed.laplace.posterior import Posterior, WorkingFit


class Wald(Satterthwaite):
    """Tests in the working model `gls`. The `covariance` of its standard β is else the identity."""

    def __init__(self, posterior: Posterior, gls: WorkingFit, covariance: Matrix | None) -> None:
        super().__init__(gls)
        self._posterior, self._working, self.covariance = posterior, gls, covariance
        self._most_df = self.dof if posterior.observations.family.psi else np.inf

    @cached_property
    def _spread_shortfall(self) -> Matrix | None:
        """What the covariance of the standard β lacks, as ML divides by n rather than by n − p."""
        posterior, gls = self._posterior, self._working
        model, observations = posterior.model, posterior.observations
        family = observations.family
        if not family.psi or model.reml or (model.plain and family.scaled):
            return None
        mean, trials = observations.mean(posterior.evaluation.mode.eta), observations.trials
        least = family.at([1e-9 * family.psi[0], *family.psi[1:]]).variance(mean, trials)
        spread = (1 - least / (family.variance(mean, trials) + 1e-300)) / posterior.weights
        return gls.trend.p / max(self.dof, 1) * (gls.sigma_inv_x.T * spread) @ gls.sigma_inv_x

    def _variance(self, form: Form) -> tuple[Array, Array]:
        plain, df = super()._variance(form)
        df = np.minimum(df, self._most_df)
        if self._spread_shortfall is not None:
            short = form(self._spread_shortfall) / np.where(plain > 0, plain, np.inf)
            df = np.minimum(df, matched_df(df, 1 / (1 + short)))
        return form(self.covariance), df

    def span_test(self, span: Matrix) -> tuple[float, int, float]:
        """Return F, its rank, and the approximate denominator degrees of freedom."""

        def form(matrix: Matrix | None) -> Array:
            return span.T @ (span if matrix is None else matrix @ span)

        f, q, df = super().span_test(span)
        if q == 0:
            return f, q, df
        effects, gls, short = self.beta @ span, self._working, 0.0
        f = float(effects @ np.linalg.solve(form(self.covariance), effects)) / q
        if q == 1:
            return f, q, float(self._variance(lambda matrix: form(matrix)[0])[1][0])
        if gls.estimated:
            short = max(gls.shortfall @ [form(part).trace() for part in gls.trend_gradient], 0.0)
        if self._spread_shortfall is not None:
            short += form(self._spread_shortfall).trace()
        return float(f / (1 + short / q)), q, min(df, self._most_df)
