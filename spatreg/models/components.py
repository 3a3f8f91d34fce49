"""The random part of a fitted model: its variances, its effects, and its variogram."""

from collections.abc import Hashable
from typing import Protocol, cast

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Axes
from spatreg.cov.random import RIDGE
from spatreg.errors import InputError, check_level, suggestion
from spatreg.mixed.effects import heritability, predict_effects
from spatreg.mixed.gls import GLSFit
from spatreg.models.base import optional
from spatreg.models.effects import Effects
from spatreg.models.predictive import Predictive
from spatreg.models.variography import Variography, standardized


class _MixedFit(Protocol):
    gls: GLSFit


class Components(Effects):
    """The calls of a model with a fitted covariance, and perhaps with random terms.

    Examples
    --------
    >>> import spatreg as sr
    >>> wheat = sr.datasets.load("wheat2")
    >>> model = sr.GLS("yield ~ variety", covariance=None, random="block").fit(wheat)
    >>> round(model.random_variances_["block"], 2)
    9.88
    """

    @property
    def _gls(self) -> GLSFit:
        check_is_fitted(self)
        return cast(_MixedFit, self._fitted).gls

    def _random_terms(self) -> dict[Hashable, int]:
        """Return the number of each random term, by the table's own name for it."""
        if "random effects" not in self._offers:
            raise AttributeError(f"{type(self).__name__} has no random terms.")
        structure, names = self._gls.structure, self._schema.groups
        terms = ((t, structure.terms[t]) for t in structure.random)
        return {names.get(term.kernels[0].key, term.label): t for t, term in terms}

    @property
    def random_variances_(self) -> dict[Hashable, float]:
        """The variance of each random factor, and under "ridge" that of the ridge coefficients."""
        gls, terms = self._gls, self._random_terms()
        return {name: gls.structure.variance_of(gls.theta, t) for name, t in terms.items()}

    @property
    def ridge_coef_(self) -> pd.Series:
        """The best linear unbiased predictions of the coefficients of the ridge columns."""
        if RIDGE not in self._gls.sites.blocks:
            raise AttributeError("ridge_coef_ exists only for a model with ridge columns.")
        return self.random_effects("ridge")["estimate"].rename(None)

    @optional("random effects")
    def random_effects(self, factor: Hashable = None, level: float = 0.95) -> pd.DataFrame:
        """Predict the effect of each level of a random factor (its BLUP).

        Parameters
        ----------
        factor : str, optional
            It may be left out if there is only one. ``"ridge"`` gives the ridge coefficients.
        level : float, default 0.95

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper`` by level. The se is that of the prediction error.
        """
        check_level(level)
        gls, schema, (name, term) = self._gls, self._schema, self._random_term(factor)
        blup, key = predict_effects(gls, term), gls.structure.terms[term].kernels[0].key
        if key in schema.numbers:
            index = pd.Index(schema.numbers[key])
        else:
            index = pd.Index(schema.group_levels[key], name=name)
        df = gls.df(blup.variance, blup.gradient)
        columns = Predictive(blup.mean, np.sqrt(blup.variance), df).columns(level)
        return self._tabulate(columns, index, "estimate")

    @optional("random effects")
    def heritability(self, factor: Hashable = None) -> float:
        """Return Cullis's generalised heritability of a random factor.

        It is one minus the mean error variance of a difference between two BLUPs over twice the
        factor's variance. For ``"ridge"`` it is that of the rows' values, such as genomic breeding
        values, and not of the single coefficients.

        Parameters
        ----------
        factor : str, optional

        Returns
        -------
        float
        """
        return heritability(self._gls, self._random_term(factor)[1])

    def _random_term(self, factor: Hashable) -> tuple[Hashable, int]:
        if not (terms := self._random_terms()):
            raise InputError(
                "The model has no random factor. Name one with random=['variety'].",
                arguments=["random="],
            )
        factor = next(iter(terms)) if factor is None and len(terms) == 1 else factor
        if factor not in terms:
            raise InputError(f"{factor!r} is not a random factor. {suggestion(factor, terms)}")
        return factor, terms[factor]

    def plot_variogram(
        self, cutoff: float | None = None, n_bins: int = 15, ax: Axes | None = None
    ) -> Axes:
        """Plot the variogram of the least-squares residuals, and the fitted covariance on it.

        With unequal variances, each residual is first divided by its factor D, and the curve has
        the noise of an average row.

        Parameters
        ----------
        cutoff : float, optional
        n_bins : int, default 15
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes
        """
        gls = self._gls
        structure, theta, trend = standardized(gls)
        study = Variography(self._schema, structure, gls.sites, trend, cutoff, n_bins)
        return study.result(theta).plot(ax)
