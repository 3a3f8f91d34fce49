"""What the Bayesian fits of every family share: an average over the fits at a few θ."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from scipy.special import logsumexp, ndtri

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.data.frame import ModelFrame
from spatreg.diagnostics.nulls import Null, Withheld
from spatreg.errors import check_choice, once
from spatreg.estimators.bayes.marginals import Marginals
from spatreg.estimators.linear.fit import LinearFit
from spatreg.mixed.bayes.mixture import NormalMixture, PosteriorInference
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.inference import TESTS
from spatreg.models.fit import State, SummaryRows
from spatreg.solvers.dense import Dense
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.trend import Trend

#: Factorisations are kept from call to call while they have no more cells than this in all.
_KEPT_CELLS = 5e7
_T = TypeVar("_T")
_Node = TypeVar("_Node", bound=LinearFit)


class Average(ABC, Generic[_Node]):
    """The part of a fit that averages over θ. What needs one θ uses the posterior medians.

    Attributes
    ----------
    integrated : State
        As from `condensed`.
    marginals : Marginals
    prior : str
    doubts : sequence of str
    """

    frame: ModelFrame
    integrated: State
    marginals: Marginals
    prior: str
    doubts: Sequence[str]

    @property
    @abstractmethod
    def trend(self) -> Trend:
        """The least-squares fit of the formula's columns."""

    @abstractmethod
    def _node(self, number: int) -> _Node:
        """Return the linear fit at one θ, whose predictions are the posterior's given that θ."""

    @abstractmethod
    def _log_densities(self) -> Matrix:
        """Return ln p(yᵢ | the other rows, θ), of shape (rows, nodes)."""

    @property
    @abstractmethod
    def _cells(self) -> int:
        """About the size of one factorisation."""

    @staticmethod
    def _cells_of(gls: GLSFit) -> int:
        n, p = gls.trend.n, gls.trend.p
        return n * (n if isinstance(gls.solver, Dense) else min(n, 200 + 3 * p))

    @property
    def weights(self) -> Vector:
        """The posterior weight of each θ."""
        return self.integrated["weights"]

    def state(self) -> State:
        """Return the nodes of the integration and the quantiles of the parameters."""
        return self.integrated

    @cached_property
    def _kept(self) -> dict[int, _Node]:
        return {}

    def nodes(self) -> Iterator[_Node]:
        """Yield the fit at each θ."""
        for number in range(len(self.weights)):
            node = self._kept.get(number) or self._node(number)
            if self._cells * (number + 1) <= _KEPT_CELLS:
                self._kept[number] = node
            yield node

    def each(self, call: Callable[[_Node], _T]) -> list[_T]:
        """Ask the fit at each θ. A warning that several of them give is given once."""
        with blas_threads(len(self.frame)), once():
            return [call(node) for node in self.nodes()]

    def _drawn(
        self, draw: Callable[[_Node, int], Matrix], count: int, rng: np.random.Generator
    ) -> Matrix:
        """Return draws as columns, each from a θ that is drawn from the posterior."""
        counts = rng.multinomial(count, self.weights)
        with once():
            parts = [draw(node, k) for node, k in zip(self.nodes(), counts, strict=True) if k]
        return np.hstack(parts)[:, rng.permutation(count)]

    def _mixed_totals(self, parts: list[Array], level: float) -> Matrix:
        """Mix the estimate, se and limits of totals at each θ.

        On either side, a total at one θ is taken as the normal that has its estimate and that
        limit. This is exact for a Gaussian total, and keeps the skewness of any other.
        """
        estimate, se, *ends = np.transpose(parts)
        whole, limits = NormalMixture(self.weights, estimate, se), []
        for end, share in zip(ends, ((1 - level) / 2, (1 + level) / 2), strict=True):
            sds = np.maximum((end - estimate) / ndtri(share), 0)
            limit = NormalMixture(self.weights, end - sds * ndtri(share), sds).quantile(share)
            limits.append(np.clip(limit, end.min(axis=1), end.max(axis=1)))
        return np.column_stack([whole.mean, whole.sd, *limits])

    @cached_property
    def _inferences(self) -> dict[bool, PosteriorInference]:
        return {}

    def inference(self, test: str, means: bool = False) -> PosteriorInference:
        """Return the posterior of the trend, whatever the test."""
        check_choice("test", test, TESTS)
        if means not in self._inferences:
            parts = self.each(lambda node: node.inference("residual", means))
            self._inferences[means] = PosteriorInference(self.weights, parts, self.trend.kept)
        return self._inferences[means]

    @cached_property
    def waic(self) -> float:
        """Watanabe's criterion, −2·Σ(ln E[pᵢ] − Var[ln pᵢ]) for pᵢ = p(yᵢ | the other rows, θ).

        The field and the coefficients are integrated out of each pᵢ, which keeps the criterion
        sound where the nugget may be zero. A row that the others cannot predict is left out.

        References
        ----------
        Li, Qiu, Zhang and Feng (2016), Statistics and Computing 26, 881-897.
        """
        logs = self._log_densities()
        logs = logs[~np.isnan(logs).any(axis=1)]
        spread = (logs - (logs @ self.weights)[:, None]) ** 2 @ self.weights
        return -2 * float((logsumexp(logs, axis=1, b=self.weights) - spread).sum())

    def null(self, kind: str, order: Indices) -> Null:
        """Withhold the tests, which are made for a covariance that maximises a likelihood."""
        return Withheld("the test is not made for a Bayesian fit. For one, fit the model by REML")

    def _summary_rows(self, facts: dict[str, str], notes: list[str]) -> SummaryRows:
        """Add the prior, and each parameter's posterior."""
        facts = facts | {"Method": f"Bayesian, averaged over {len(self.weights)} covariances"}
        facts["Prior"] = self.prior
        for name, row in self.marginals.table(0.95).iterrows():
            facts[f"Median of {name}"] = "{median:.4g} (95%: {lower:.4g} to {upper:.4g})".format(
                **row
            )
        facts["WAIC"] = f"{self.waic:.2f}"
        reading = (
            "Estimates are posterior means, se their standard deviations, and the limits credible "
            "ones.\np is twice the posterior probability of the other sign."
        )
        return SummaryRows(facts, [*self.doubts, reading, *notes])
