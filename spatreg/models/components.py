"""The random part of a fitted model: its variances, its effects, and its variogram."""

from collections.abc import Hashable
from typing import Protocol, cast

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Axes
from spatreg.cov import Covariance
from spatreg.cov.random import RIDGE, RandomColumns
from spatreg.errors import InputError, check_level, suggestion
from spatreg.mixed.effects import heritability, predict_effects, predict_terms
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.kriging import Blup
from spatreg.models.base import optional
from spatreg.models.effects import Effects
from spatreg.models.predictive import Predictive
from spatreg.models.random_terms import (
    COVARIANCE,
    covariance_of,
    is_simple,
    targets_of,
    terms_by_name,
)
from spatreg.models.variography import Variography, standardized
from spatreg.solvers.linalg import blas_threads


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

    def _random_terms(self) -> dict[Hashable, list[int]]:
        """Return the numbers of the random terms, by the user's name for them."""
        if "random effects" not in self._offers:
            raise AttributeError(f"{type(self).__name__} has no random terms.")
        return terms_by_name(self._gls, self._schema)

    @property
    def random_variances_(self) -> dict[Hashable, float]:
        """The variance of each random factor, and under "ridge" that of the ridge coefficients."""
        gls, found = self._gls, dict[Hashable, float]()
        for name, terms in self._random_terms().items():
            simple = [t for t in terms if is_simple(gls.structure.terms[t])]
            if simple and (
                len(terms) == 1 or not isinstance(covariance_of(gls, terms), Covariance)
            ):
                found[name] = gls.structure.variance_of(gls.theta, simple[0])
        return found

    @property
    def random_covariances_(self) -> dict[Hashable, pd.DataFrame | Covariance]:
        """A matrix for each factor with slopes, and the fitted covariance of each named term."""
        found = {name: covariance_of(self._gls, t) for name, t in self._random_terms().items()}
        return {name: covariance for name, covariance in found.items() if covariance is not None}

    @property
    def ridge_coef_(self) -> pd.Series:
        """The best linear unbiased predictions of the coefficients of the ridge columns."""
        if RIDGE not in self._gls.sites.blocks:
            raise AttributeError("ridge_coef_ exists only for a model with ridge columns.")
        return self.random_effects("ridge")["estimate"].rename(None)

    @optional("random effects")
    def random_effects(self, factor: Hashable = None, level: float = 0.95) -> pd.DataFrame:
        """Predict the effects of a random term (their BLUPs).

        Parameters
        ----------
        factor : str, optional
            A random factor, or the name of a term. It may be left out if there is only one.
            ``"ridge"`` gives the ridge coefficients, and ``"covariance"`` the effects of a
            covariance over levels that was given as `covariance`.
        level : float, default 0.95

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper``, where se is the root of the prediction error variance.
            The index has a level for each factor of a product, and ``coefficient`` for slopes.
            Levels of a kinship matrix or a graph are predicted even if they have no data.
        """
        check_level(level)
        gls, schema = self._gls, self._schema
        terms = self._random_terms()[self._random_term(factor)[0]]
        with blas_threads(gls.trend.n):
            if isinstance(columns := gls.structure.terms[terms[0]].effects, RandomColumns):
                blup = predict_effects(gls, terms[0])
                index = pd.Index(schema.numbers.get(columns.key) or range(len(blup.mean)))
                return self._effects_table(blup, index, level)
            tables = [
                self._effects_table(predict_terms(gls, own, sites), index, level)
                for index, sites, own in targets_of(gls, schema, terms)
            ]
        return pd.concat(tables)

    def _effects_table(self, blup: Blup, index: pd.Index, level: float) -> pd.DataFrame:
        gls, df = self._gls, np.full(len(index), float(self._gls.trend.dof))
        if len(blup.gradient) or not gls.estimated:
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
        if factor not in terms and COVARIANCE in terms:
            kernels = (k for t in terms[COVARIANCE] for k in self._gls.structure.terms[t].kernels)
            factor = (
                COVARIANCE if factor in [self._schema.groups[k.key] for k in kernels] else factor
            )
        if factor not in terms:
            raise InputError(f"{factor!r} is not a random factor. {suggestion(factor, terms)}")
        return factor, terms[factor][0]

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
