"""What a model with a linear trend says about it: coefficients, F tests, means and contrasts."""

from collections.abc import Hashable
from typing import cast

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Axes, Columns, Vector
from spatreg.data.design import INTERCEPT, Design
from spatreg.data.margins import marginal_rows
from spatreg.errors import InputError, check_choice, listing, warn
from spatreg.mixed.inference import KENWARD_ROGER
from spatreg.models import diagnosis
from spatreg.models.base import Model, optional
from spatreg.models.comparisons import ADJUSTMENTS, AdjustedMeans, Comparisons, Means, t_tests
from spatreg.models.fit import EffectsFit
from spatreg.models.misspelt import warn_of_spellings
from spatreg.models.offsets import training_offset, typical_offset
from spatreg.models.summary import Summary
from spatreg.solvers.trend import Trend

UNKNOWN_LEVEL = (
    "The correlations of a spatial pattern ran toward 1, as they often do at a small site or on a "
    "slope. The common level of the means is then poorly known, so their standard errors are large "
    "and say little. Differences within a site, their SED and the letters hold."
)


class Effects(Model):
    """The calls of a model with a linear trend.

    Where a fit has no valid tests, each ``p`` is NaN, and a note or a warning says why.

    Examples
    --------
    >>> import spatreg as sr
    >>> trial = sr.OLS("yield ~ variety + block").fit(sr.datasets.load("wheat2"))
    >>> trial.means("block")["estimate"].round(1).tolist()
    [27.6, 28.6, 24.6, 21.3]
    """

    @property
    def _effects(self) -> EffectsFit:
        check_is_fitted(self)
        return cast(EffectsFit, self._fitted)

    @property
    def _names(self) -> list[str]:
        return [self._schema.design.names[column] for column in self._effects.trend.kept]

    @property
    def params_(self) -> pd.Series:
        """The coefficients by name, with ``Intercept`` and without aliased columns."""
        plain = self._effects.inference("residual")
        return pd.Series((plain.scaling @ plain.beta)[self._effects.trend.kept], self._names)

    @property
    def cov_params_(self) -> pd.DataFrame:
        """The plug-in covariance of `params_`."""
        root = self._effects.inference("residual").scaling[self._effects.trend.kept]
        return pd.DataFrame(root @ root.T, self._names, self._names)

    @property
    def coef_(self) -> Vector:
        """The coefficients without the intercept; zero for an aliased column."""
        params = self.params_
        names = [name for name in self._schema.design.names if name != INTERCEPT]
        return params.reindex(names, fill_value=0.0).to_numpy()

    @property
    def intercept_(self) -> float:
        """The intercept, or 0 if there is none."""
        return float(self.params_.get(INTERCEPT, 0.0))

    def summary(self, test: str = KENWARD_ROGER, level: float = 0.95) -> Summary:
        """Describe the fit and test each coefficient.

        Parameters
        ----------
        test : {"kenward-roger", "satterthwaite", "residual"}
            Kenward and Roger's method allows for the estimated covariance in both the standard
            error and the degrees of freedom, and Satterthwaite's in the latter alone. A large
            model takes the second for the first, and its summary says so. "residual" is the plain
            standard error with n − p degrees of freedom.
        level : float, default 0.95

        Returns
        -------
        Summary

        Examples
        --------
        Print the summary to read it, or take its table.

        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
        >>> model.summary().coefficients[["estimate", "se"]].round(2)
                    estimate    se
        Intercept       6.99  0.13
        sqrt(dist)     -2.57  0.24
        """
        inference, trend, schema = self._effects.inference(test), self._effects.trend, self._schema
        estimates = inference.estimates(np.eye(len(inference.scaling))[trend.kept])
        own, notes = self._effects.summary_rows(test)
        dropped = len(schema.index) - trend.n
        rows = f"{trend.n:,}" + (f" ({dropped:,} dropped)" if dropped else "")
        if len(trend.aliased):
            notes.append(f"Aliased: {listing(schema.design.names[c] for c in trend.aliased)}.")
        formula = self._source.arguments.get("formula")
        title = f"{type(self).__name__}: {formula or schema.responses[0]}"
        table = t_tests(estimates, self._names, level)
        if reason := self._effects.untestable:
            table, notes = table.assign(p=np.nan), [*notes, reason]
        return Summary(title, {"Rows": rows, **own}, table, notes)

    def anova(self, test: str = KENWARD_ROGER, kind: str = "marginal") -> pd.DataFrame:
        """Test each term of the formula.

        Parameters
        ----------
        test : {"kenward-roger", "satterthwaite", "residual"}
        kind : {"marginal", "sequential"}
            Whether a term is tested after all others but the interactions that contain it, or
            after those before it. Marginal tests of a formula in which a factor stands in for
            the intercept are those of the formula with an intercept.

        Returns
        -------
        DataFrame
            ``F, df, df_resid, p``, one row a term.

        Examples
        --------
        Without a spatial pattern in the model, this trial shows no difference between varieties.

        >>> import spatreg as sr
        >>> wheat = sr.datasets.load("wheat2")
        >>> sr.OLS("yield ~ variety + block").fit(wheat).anova().round(2)
                     F  df  df_resid     p
        term
        variety   0.88  55       165  0.71
        block    12.16   3       165  0.00
        """
        check_choice("kind", kind, ("marginal", "sequential"))
        inference, trend, design = (
            self._effects.inference(test),
            self._effects.trend,
            self._schema.design,
        )
        x, terms = self._fitted.frame.x, [term for term in design.terms if term != INTERCEPT]
        constant = design.terms.get(INTERCEPT, [])
        if not constant and kind == "marginal" and _has_cell_means(design):
            x, constant = np.column_stack([x, np.ones(len(x))]), [x.shape[1]]
        if constant:
            x = x - x.mean(axis=0) * (np.arange(x.shape[1]) != constant[0])
        higher = design.interactions(self._schema.predictors(self._schema.training))
        coefficients = (trend.to_basis @ (trend.basis.T @ x))[trend.kept]
        columns = np.linalg.solve(inference.scaling[trend.kept], coefficients).astype(float)
        results = []
        for place, term in enumerate(terms):
            others = [t for t in terms if t != term and t not in higher.get(term, ())]
            before = terms[:place] if kind == "sequential" else others
            given = constant + [column for t in before for column in design.terms[t]]
            nested = Trend(columns[:, given + design.terms[term]], inference.beta)
            f, df, dof = inference.span_test(nested.basis[:, nested.kept >= len(given)])
            p = special.chdtrc(df, f * df) if np.isinf(dof) else special.fdtrc(df, dof, f)
            results.append((f, df, dof, p))
        straight = {name for spline in self._schema.terms.splines for name in spline.variables}
        terms = [f"{term} (straight part)" if term in straight else term for term in terms]
        table = pd.DataFrame(results, pd.Index(terms, name="term"), ["F", "df", "df_resid", "p"])
        return _withheld(table, self._effects.untestable)

    def means(
        self,
        factor: Columns,
        test: str = KENWARD_ROGER,
        level: float = 0.95,
        *,
        by: Columns = None,
        letters: bool = False,
        adjust: str | None = "tukey",
    ) -> pd.DataFrame:
        """Estimate the mean of each level, adjusted for the other terms.

        Covariates and ridge columns stand at their means, and the levels of other factors count
        equally. True and False are levels too. A nested factor, as in ``rep/block``, is averaged
        over the levels that it has within each level of the other.

        A random factor has predicted means: the adjusted mean plus the BLUPs of its terms, with
        the se of their joint error. Levels that only a kinship matrix holds are among them. An
        interaction such as ``gen:site`` counts only if both its factors are asked for, but
        effects that are correlated between sites are averaged over the sites.

        Parameters
        ----------
        factor : str or list of str
            A factor of the model, or several for the means of their combinations.
        test : {"kenward-roger", "satterthwaite", "residual"}
        level : float, default 0.95
        by : str or list of str, optional
            Other factors, within each of whose levels the means are taken.
        letters : bool, default False
            Whether to add a column ``group``. Two means at one level of `by` share a letter
            unless they differ at the level 1 − `level`. The highest has "a".
        adjust : {"tukey", "holm", "bonferroni", "none"}
            The test behind the letters, as in `contrasts`. "none" is that of the LSD.

        Returns
        -------
        DataFrame
            ``estimate, se, df, lower, upper`` on the scale on which the model is fitted. The
            index has the levels of `by`, and then those of `factor`.

        Examples
        --------
        >>> import spatreg as sr
        >>> trial = sr.OLS("yield ~ variety + block").fit(sr.datasets.load("wheat2"))
        >>> trial.means("block", letters=True)["group"].tolist()
        ['ab', 'a', 'bc', 'c']
        """
        check_choice("adjust", adjust, ADJUSTMENTS)
        comparisons = self._comparisons(factor, by, test, means=True)
        table = comparisons.means(level)
        table[["estimate", "lower", "upper"]] += typical_offset(self._schema)
        for name in table.index.names:
            warn_of_spellings(name, sorted(table.index.unique(name), key=str))
        if has_unknown_level(self._fitted):
            warn(
                f"{UNKNOWN_LEVEL} relative_means() gives each mean less the average of all, with "
                "limits that are free of this."
            )
        if not letters:
            return table
        if reason := self._effects.untestable:
            raise InputError(f"Letters need tests. {reason}")
        return table.assign(group=comparisons.letters(table["estimate"].to_numpy(), adjust, level))

    def relative_means(
        self, factor: Columns, level: float = 0.95, *, by: Columns = None, test: str = KENWARD_ROGER
    ) -> pd.DataFrame:
        """Estimate how far each of the `means` of a factor lies above the average of all.

        The doubt about the level of a whole trial, which widens the limits of every mean, cancels.

        Parameters
        ----------
        factor : str or list of str
        level : float, default 0.95
        by : str or list of str, optional
            Other factors, within each of whose levels the average is taken.
        test : {"kenward-roger", "satterthwaite", "residual"}

        Returns
        -------
        DataFrame
            ``estimate, se, df, lower, upper``, on the scale of `contrasts`. ``df`` is the average
            of those of the level's differences from the others.

        Examples
        --------
        >>> import spatreg as sr
        >>> trial = sr.OLS("yield ~ variety + block").fit(sr.datasets.load("wheat2"))
        >>> trial.relative_means("block")["estimate"].round(1).tolist()
        [2.0, 3.1, -0.9, -4.2]
        """
        return self._comparisons(factor, by, test).relative(level)

    def contrasts(
        self,
        factor: Columns,
        control: Hashable = None,
        adjust: str | None = "tukey",
        test: str = KENWARD_ROGER,
        level: float = 0.95,
        *,
        by: Columns = None,
    ) -> pd.DataFrame:
        """Compare the `means` of a factor: all pairs, or each level with a control.

        Parameters
        ----------
        factor : str or list of str
        control : optional
            The level that is subtracted from each of the others.
        adjust : {"tukey", "dunnett", "holm", "bonferroni", "none"}
            How p-values and limits allow for the number of comparisons. Tukey's method guards all
            pairs, and Dunnett's has the most power against a control. Holm's has no limits of its
            own, and takes Bonferroni's.
        test : {"kenward-roger", "satterthwaite", "residual"}
        level : float, default 0.95
        by : str or list of str, optional
            Other factors. Each of their levels has its own comparisons, adjusted among themselves.

        Returns
        -------
        DataFrame
            ``estimate, se, df, t, p, lower, upper``, indexed by the levels of `by`, and then by
            labels such as ``"B - A"``.

        Examples
        --------
        >>> import spatreg as sr
        >>> trial = sr.OLS("yield ~ variety + block").fit(sr.datasets.load("wheat2"))
        >>> trial.contrasts("block", control="B1", adjust="dunnett")["p"].round(2).tolist()
        [0.77, 0.07, 0.0]
        """
        check_choice("adjust", adjust, ADJUSTMENTS)
        table = self._comparisons(factor, by, test).contrasts(control, adjust, level)
        return _withheld(table, self._effects.untestable)

    def precision(
        self, factor: Columns, level: float = 0.95, *, by: Columns = None, test: str = KENWARD_ROGER
    ) -> pd.Series:
        """Say how precisely the levels of a factor are compared.

        Parameters
        ----------
        factor : str or list of str
        level : float, default 0.95
        by : str or list of str, optional
            Count only the pairs within a level of these factors, as within a whole plot.
        test : {"kenward-roger", "satterthwaite", "residual"}

        Returns
        -------
        Series
            ``sed_min, sed_mean, sed_max`` describe the standard errors of the differences between
            two means. ``lsd``, the least significant difference, is their mean after each is
            multiplied by its quantile of t. ``cv`` is the root of the nugget in per cent of the
            mean response, so it leaves out what blocks and a spatial pattern explain. A pattern
            can take up all the noise, so for a trial's usual CV fit it with ``covariance=None``.

        Examples
        --------
        >>> import spatreg as sr
        >>> trial = sr.OLS("yield ~ variety + block").fit(sr.datasets.load("wheat2"))
        >>> trial.precision("variety")[["sed_mean", "lsd", "cv"]].round(1).tolist()
        [5.0, 9.8, 27.6]
        """
        figures = self._comparisons(factor, by, test).precision(level)
        response = self._fitted.response + training_offset(self._schema, self._fitted.frame)
        mean = abs(float(np.mean(response)))
        cv = 100 * np.sqrt(self._effects.noise_variance) / mean if mean else np.nan
        return pd.Series(figures | {"cv": cv}, name="precision")

    def plot_means(
        self, factor: Columns, level: float = 0.95, *, by: Columns = None, ax: Axes | None = None
    ) -> Axes:
        """Plot the `means` of a factor with their limits, the highest at the top.

        Parameters
        ----------
        factor : str or list of str
        level : float, default 0.95
        by : str or list of str, optional
            Each of its levels has a colour.
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> import spatreg as sr
        >>> wheat = sr.datasets.load("wheat2")
        >>> ax = sr.OLS("yield ~ variety + block").fit(wheat).plot_means("block")
        >>> [name.get_text() for name in ax.get_yticklabels()]  # from the lowest mean up
        ['B2', 'B1', 'B3', 'B4']
        """
        from spatreg import plots

        table = self.means(factor, level=level, by=by)
        label = f"{self._schema.responses[0]}, with {100 * level:g}% limits"
        return plots.means(
            table, by=list(table.index.names[: len(as_list(by))]), label=label, ax=ax
        )

    @optional("holdout")
    def outliers(self) -> pd.DataFrame:
        """List the rows by how far each lies from what all the others predict for it.

        The covariance is held fixed, but for its scale, which is estimated without the row. For
        least squares these are the externally studentised residuals.

        Returns
        -------
        DataFrame
            ``observed, predicted, residual, t, p`` on the index of the training table, with the
            largest ``t`` in size first. ``p`` is adjusted for the number of rows by Holm's
            method. A row that the others cannot predict, such as the only one of a level, is NaN.

        Examples
        --------
        >>> import spatreg as sr
        >>> wheat = sr.datasets.load("wheat2")
        >>> wheat.loc[7, "yield"] *= 10
        >>> sr.OLS("yield ~ variety + block").fit(wheat).outliers().index[:1].tolist()
        [7]
        """
        check_is_fitted(self)
        table = diagnosis.outliers(self._fitted, self._schema)
        return _withheld(table, self._effects.untestable)

    def _comparisons(
        self, factor: Columns, by: Columns, test: str, means: bool = False
    ) -> Comparisons:
        """Return the means of `factor` within `by`. Without `means`, only differences are right."""
        outer, inner = as_list(by), as_list(factor)
        if not inner or len({*map(str, outer + inner)}) < len(outer + inner):
            asked = f"{factor!r}" + f" with by={by!r}" * bool(outer)
            raise InputError(f"factor must name each factor once, not {asked}.")
        return Comparisons(
            *self._means(outer + inner, test, means), len(outer), self._effects.trend
        )

    def _means(self, factors: list[Hashable], test: str, means: bool) -> tuple[pd.Index, Means]:
        """Return the combinations of the levels of some factors, and their means."""
        inference = self._effects.inference(test, means)
        index, rows = marginal_rows(self._schema, factors, len(self._effects.trend.aliased) > 0)
        return index, AdjustedMeans(inference, rows)


def has_unknown_level(fit: object) -> bool:
    """Tell whether a fit says that its spatial pattern leaves the level of all means in doubt."""
    return bool(getattr(fit, "unknown_level", False))


def as_list(factors: Columns) -> list[Hashable]:
    """Return a list for no factor, one or several."""
    if factors is None:
        return []
    return list(factors) if isinstance(factors, list | tuple) else [cast(Hashable, factors)]


def _withheld(table: pd.DataFrame, reason: str) -> pd.DataFrame:
    if reason:
        warn(reason)
    return table.assign(p=np.nan) if reason else table


def _has_cell_means(design: Design) -> bool:
    """Tell whether a term of factors alone stands in for the intercept."""
    return any(all(p.levels is not None for p in parts) for parts in design.term_parts.values())
