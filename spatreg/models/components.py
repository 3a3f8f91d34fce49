"""The random part of a fitted model: its variances, its effects, and its variogram."""

from collections.abc import Hashable, Sequence
from typing import Protocol, cast, overload

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Axes, Columns, Vector
from spatreg.cov import Covariance
from spatreg.cov.random import RIDGE, RandomColumns
from spatreg.data.columns import find_columns
from spatreg.errors import InputError, check_choice, check_level, listing, suggestion
from spatreg.mixed.effects import (
    heritability,
    is_costly,
    predict_effects,
    predict_terms,
    terms_df,
    terms_growth,
)
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.inference import TESTS
from spatreg.mixed.kriging import Blup
from spatreg.mixed.predicted import half_width, has_growth
from spatreg.models import diagnosis
from spatreg.models.base import optional
from spatreg.models.comparisons import Means
from spatreg.models.effects import Effects, as_list
from spatreg.models.random_means import RandomMeans
from spatreg.models.random_terms import (
    COVARIANCE,
    covariance_of,
    is_simple,
    targets_of,
    terms_by_name,
)
from spatreg.models.variance_table import correlated_matrices, variance_table
from spatreg.models.variography import Variography, standardized
from spatreg.solvers.linalg import blas_threads


class _MixedFit(Protocol):
    gls: GLSFit

    @property
    def centred(self) -> GLSFit: ...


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
        smooths = {spline.text for spline in self._schema.terms.splines}
        return {n: t for n, t in terms_by_name(self._gls, self._schema).items() if n not in smooths}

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
            The limits are wider than that alone implies, since the variances are estimated.
            The index has a level for each factor of a product, and ``coefficient`` for slopes.
            Levels of a kinship matrix or a graph are predicted even if they have no data.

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
        check_level(level)
        gls, schema = self._gls, self._schema
        terms = self._random_terms()[self._random_term(factor)[0]]
        with blas_threads(gls.trend.n):
            if isinstance(columns := gls.structure.terms[terms[0]].effects, RandomColumns):
                blup = predict_effects(gls, terms[0])
                index = pd.Index(schema.numbers.get(columns.key) or range(len(blup.mean)))
                return self._effects_table(blup, index, level)
            tables = []
            for index, sites, own in targets_of(gls, schema, terms):
                grows = has_growth(gls) and not is_costly(gls, sites)
                growth = terms_growth(gls, own, sites) if grows else None
                blup = predict_terms(gls, own, sites)
                sampled = gls.estimated and not len(blup.gradient)
                df = terms_df(gls, own, sites, blup.variance) if sampled else None
                tables.append(self._effects_table(blup, index, level, growth, df))
        return pd.concat(tables)

    def _effects_table(
        self,
        blup: Blup,
        index: pd.Index,
        level: float,
        growth: Vector | None = None,
        df: Vector | None = None,
    ) -> pd.DataFrame:
        df = self._gls.df(blup.variance, blup.gradient) if df is None else df
        mean, half = blup.mean, half_width(blup.variance, df, growth, level)
        columns = np.column_stack([mean, np.sqrt(blup.variance), mean - half, mean + half])
        return self._tabulate(columns, index, "estimate")

    @overload
    def heritability(self, factor: Hashable = None, *, by: None = None) -> float: ...

    @overload
    def heritability(self, factor: Hashable = None, *, by: str | list[str]) -> pd.Series: ...

    @optional("random effects")
    def heritability(self, factor: Hashable = None, *, by: Columns = None) -> float | pd.Series:
        """Return Cullis's generalised heritability of a random factor.

        It is the share of the variance of a difference between two levels that their BLUPs
        explain, over all pairs of levels with data. A level's value is the random part of its
        `means`, so independent effects such as ``gen:site`` count as error, and a kinship matrix
        sets the variance of each difference.

        Parameters
        ----------
        factor : str, optional
            A random factor, or the name of a term for that term alone. For ``"ridge"`` it is that
            of the rows' values, such as genomic breeding values, and not of the coefficients.
        by : str or list of str, optional
            Factors such as the site, for the heritability within each of their levels.

        Returns
        -------
        float, or with `by` a Series

        Examples
        --------
        >>> import spatreg as sr
        >>> model = sr.GLS("yield ~ (1|variety)", coords=("x", "y"), covariance="gaussian")
        >>> round(model.fit(sr.datasets.load("wheat2")).heritability(), 2)
        0.42
        """
        gls, outer, random = self._gls, as_list(by), RandomMeans(self._schema, self._gls)
        if factor is None and len(random.factors) == 1:
            factor = random.factors[0]
        if factor not in random.factors:
            factor, term = self._random_term(factor)
            if isinstance(gls.structure.terms[term].effects, RandomColumns):
                if outer:
                    raise InputError(
                        f"{factor!r} has no levels, so leave out by.", arguments=["by"]
                    )
                return heritability(gls, term)
        outer = list(find_columns(self._schema.training, outer, "by"))
        with blas_threads(gls.trend.n):
            shares = random.heritability(factor, outer)
        return shares.rename("heritability") if outer else float(shares.iloc[0])

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """List every estimated parameter of the covariance, with its standard error and limits.

        A matrix among levels or slopes is listed as its variances and correlations. The limits of
        a variance come from χ², and the others from a normal error on the scale of the logarithm
        or of Fisher's z. An estimate on a bound, such as a variance of zero, has none.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper``, by names such as "block", "nugget" and "rho(col)".

        Examples
        --------
        >>> import spatreg as sr
        >>> model = sr.GLS("yield ~ variety + (1|block)", covariance=None)
        >>> table = model.fit(sr.datasets.load("wheat2")).variance_components()
        >>> table.loc["nugget"].round(1).tolist()
        [49.6, 5.5, 40.4, 62.3]
        """
        check_level(level)
        with blas_threads(self._gls.trend.n):
            return variance_table(self._gls, self._schema, level)

    @optional("random effects")
    def plot_correlations(self, term: Hashable = None, ax: Axes | None = None) -> Axes:
        """Plot the correlations in a term's matrix, such as the genetic ones between sites.

        Parameters
        ----------
        term : str, optional
            The name of a term with an `Unstructured` or `FactorAnalytic` part, or a factor with
            correlated slopes. It may be left out if there is only one. The matrix is that term's
            alone, without what another such as ``(1|gen)`` adds to every site.
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes

        Examples
        --------
        Each stand has a level and a slope of its own, and the plot shows how the two go together.

        >>> import spatreg as sr
        >>> plots = sr.datasets.load("counts")
        >>> model = sr.GLS("log1p(seedlings) ~ cover + (cover|stand)", covariance=None).fit(plots)
        >>> [name.get_text() for name in model.plot_correlations().get_yticklabels()]
        ['Intercept', 'cover']
        """
        from spatreg import plots

        matrices = correlated_matrices(self._gls, self._schema)
        if not matrices:
            raise InputError(
                "The model estimates no correlations. For those between sites, give "
                "random={'gxe': sr.cov.FactorAnalytic('site') * sr.cov.Identity('gen')}."
            )
        term = next(iter(matrices)) if term is None and len(matrices) == 1 else term
        if term not in matrices:
            raise InputError(f"{term!r} is no term with correlations. {suggestion(term, matrices)}")
        return plots.correlations(matrices[term], ax=ax)

    def plot_sites(
        self, kind: str = "field", ax: Axes | Sequence[Axes] | None = None
    ) -> NDArray[np.object_]:
        """Draw a map for each level of `by`, or one map if there is no `by`.

        Parameters
        ----------
        kind : {"field", "observed", "residual"}
            The fitted pattern of the field, without any other effect; the response; or what the
            whole model leaves of it.
        ax : matplotlib axes, optional
            One for each map.

        Returns
        -------
        The axes.

        Examples
        --------
        >>> import spatreg as sr
        >>> wheat = sr.datasets.load("wheat2")
        >>> pattern = sr.cov.AR1("col") * sr.cov.AR1("row")
        >>> model = sr.GLS("yield ~ 1", covariance=pattern).fit(wheat)
        >>> len(model.plot_sites("field"))  # one site, one map
        1
        """
        gls = self._gls
        return diagnosis.plot_sites(self._fitted, gls, self._schema, kind, ax)

    def _means(self, factors: list[Hashable], test: str, means: bool) -> tuple[pd.Index, Means]:
        random = RandomMeans(self._schema, self._gls)
        if not any(factor in random.factors or factor in random.named for factor in factors):
            return super()._means(factors, test, means)
        check_choice("test", test, TESTS)
        gls = cast(_MixedFit, self._fitted).centred if means else self._gls
        return RandomMeans(self._schema, gls).means(factors, plain=test == "residual")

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
        if factor is None:
            raise InputError(f"The model has several random terms. Name one of {listing(terms)}.")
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

        Examples
        --------
        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
        >>> model.plot_variogram(cutoff=1000).get_ylabel()
        'semivariance'
        """
        gls = self._gls
        structure, theta, trend = standardized(gls)
        study = Variography(self._schema, structure, gls.sites, trend, cutoff, n_bins)
        return study.result(theta).plot(ax)
