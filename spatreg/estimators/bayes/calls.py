"""The calls that a model gains with ``method="bayes"``, and those that then answer differently."""

import copy
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Axes, Indices, Matrix, Vector
from spatreg.errors import InputError, check_level
from spatreg.estimators.bayes.average import Average
from spatreg.estimators.bayes.marginals import posterior_table
from spatreg.estimators.linear.fit import LinearFit
from spatreg.mixed.bayes.mixture import NormalMixture
from spatreg.mixed.bayes.rule import SCORES
from spatreg.mixed.inference import Estimates
from spatreg.models.comparisons import Means
from spatreg.models.components import Components
from spatreg.models.random_means import RandomMeans

_T = TypeVar("_T")


class Posteriors(Components):
    """The calls of a model that can be fitted with ``method="bayes"``.

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y"), method="bayes").fit(soil)
    >>> model.posterior_.loc["sqrt(dist)", ["mean", "sd"]].round(1).tolist()
    [-2.6, 0.2]
    """

    @property
    def _average(self) -> Average[LinearFit] | None:
        check_is_fitted(self)
        return self._fitted if isinstance(self._fitted, Average) else None

    def _bayesian(self, what: str, error: type[Exception] = AttributeError) -> Average[LinearFit]:
        if self._average is None:
            raise error(f"{what} exists only for a model that was fitted with method='bayes'.")
        return self._average

    def _at_each(self, fit: Average[LinearFit], call: Callable[[Components], _T]) -> list[_T]:
        """Make a call of this model as if each θ of the posterior were known."""

        def at(node: LinearFit) -> _T:
            model = copy.copy(self)
            model._fitted = node
            return call(model)

        return fit.each(at)

    @property
    def posterior_(self) -> pd.DataFrame:
        """``mean, sd, lower, median, upper`` of each estimated parameter, with 95% limits.

        A range has no finite mean or sd, so those are NaN.
        """
        fit, names = self._bayesian("posterior_"), self._names
        inference = fit.inference("residual")
        found = inference.mixture(np.eye(len(inference.scaling)), fit.trend.kept, None)
        coefficients = posterior_table(names, found.mean, found.sd, found.quantile, 0.95)
        return pd.concat([fit.marginals.table(0.95), coefficients])

    @property
    def waic_(self) -> float:
        """The widely applicable information criterion. The least of models of one response wins."""
        return self._bayesian("waic_").waic

    def plot_posterior(self, ax: Sequence[Axes] | None = None) -> NDArray[np.object_]:
        """Plot the prior of each covariance parameter against its posterior.

        Where the two curves are alike, the data say little and the result rests on the prior.

        Parameters
        ----------
        ax : sequence of matplotlib axes, optional
            One for each parameter.

        Returns
        -------
        The axes.

        Examples
        --------
        >>> import spatreg as sr
        >>> wheat = sr.datasets.load("wheat2")
        >>> model = sr.GLS("yield ~ (1|block)", covariance=None, method="bayes").fit(wheat)
        >>> [ax.get_xlabel() for ax in model.plot_posterior()]
        ['√block', '√nugget']
        """
        from spatreg import plots

        found = self._bayesian("plot_posterior", InputError).marginals
        if not found.names:
            raise InputError(
                "Every covariance parameter is fixed, so none has a posterior to plot."
            )
        roots = np.array([kind == "variance" for kind in found.kinds])[:, None]
        prior, posterior = (
            np.where(roots, abs(q) ** 0.5, q) for q in (found.prior, found.quantiles)
        )
        names = [f"√{n}" if root else n for n, root in zip(found.names, roots[:, 0], strict=True)]
        logs = [
            kind in ("range", "reciprocal", "smoothness", "shape", "sd") for kind in found.kinds
        ]
        return plots.prior_posterior(names, SCORES, prior, posterior, log=logs, ax=ax)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """List the parameters; those of a Bayesian fit by their posterior medians."""
        if (fit := self._average) is None:
            return super().variance_components(level)
        check_level(level)
        table = fit.marginals.table(level).rename(columns={"median": "estimate", "sd": "se"})
        return table[["estimate", "se", "lower", "upper"]]

    def random_effects(self, factor: Hashable = None, level: float = 0.95) -> pd.DataFrame:
        """Predict the effects; those of a Bayesian fit by their posterior means.

        Examples
        --------
        >>> import spatreg as sr
        >>> wheat = sr.datasets.load("wheat2")
        >>> model = sr.GLS("yield ~ variety + (1|block)", covariance=None).fit(wheat)
        >>> model.random_effects("block").iloc[:2, :2].round(1)
               estimate   se
        block
        B1          1.9  1.8
        B2          2.8  1.8
        """
        if (fit := self._average) is None:
            return super().random_effects(factor, level)
        tables = self._at_each(fit, lambda model: model.random_effects(factor, level))
        parts = [table[["estimate", "se"]].to_numpy().T for table in tables]
        found = NormalMixture.of(fit.weights, parts).estimates()
        columns = np.column_stack([found.value, found.se, *found.limits(level)])
        return self._tabulate(columns, tables[0].index, "estimate")

    # A user's help shows the whole account.
    variance_components.__doc__ = Components.variance_components.__doc__
    random_effects.__doc__ = Components.random_effects.__doc__

    def _means(self, factors: list[Hashable], test: str, means: bool) -> tuple[pd.Index, Means]:
        fit, random = self._average, RandomMeans(self._schema, self._gls)
        if fit is None or not any(f in random.factors or f in random.named for f in factors):
            return super()._means(factors, test, means)
        found = self._at_each(fit, lambda model: model._means(factors, test, means))
        return found[0][0], PosteriorMeans(fit.weights, [own for _, own in found])


class PosteriorMeans(NamedTuple):
    """The means of a random factor, averaged over θ."""

    weights: Vector
    parts: Sequence[Means]

    @property
    def rows(self) -> Matrix:
        """The average predictors of each mean."""
        return self.parts[0].rows

    def take(self, members: Indices) -> "PosteriorMeans":
        """Select means."""
        return self._replace(parts=[part.take(members) for part in self.parts])

    def limits(self, level: float) -> tuple[Estimates, Matrix]:
        """Return the means, and how far their limits lie below and above."""
        found = NormalMixture.of(self.weights, [p.limits(level)[0] for p in self.parts]).estimates()
        return found, np.abs(found.limits(level) - found.value)

    def differences(self, first: Indices, second: Indices) -> Estimates:
        """Return the means `first` less the means `second`."""
        parts = [part.differences(first, second) for part in self.parts]
        return NormalMixture.of(self.weights, parts).estimates()
