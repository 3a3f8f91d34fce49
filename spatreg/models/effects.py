"""What a model with a linear trend says about it: coefficients, F tests, means and contrasts."""

from collections.abc import Hashable
from typing import cast

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Columns, Mask, Vector
from spatreg.data.design import INTERCEPT, Design
from spatreg.data.margins import marginal_rows
from spatreg.errors import InputError, check_choice, check_level, listing, suggestion, warn
from spatreg.mixed.inference import KENWARD_ROGER, Estimates
from spatreg.models.base import Model
from spatreg.models.fit import EffectsFit
from spatreg.models.summary import Summary
from spatreg.solvers.trend import Trend

_ADJUSTMENTS = ("tukey", "holm", "bonferroni", "none", None)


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
        test : {"kenward-roger", "residual"}
            Whether to allow for the estimated covariance, or to use the plain standard error and
            n − p degrees of freedom.
        level : float, default 0.95

        Returns
        -------
        Summary
        """
        inference, trend, schema = self._effects.inference(test), self._effects.trend, self._schema
        estimates = inference.estimates(np.eye(len(inference.scaling))[trend.kept])
        own, notes = self._effects.summary_rows(test)
        dropped = len(schema.index) - trend.n
        rows = f"{trend.n:,}" + (f" ({dropped:,} dropped)" if dropped else "")
        if len(trend.aliased):
            notes.append(f"Aliased: {listing(schema.design.names[c] for c in trend.aliased)}.")
        title = f"{type(self).__name__}: {self.formula or schema.responses[0]}"
        table = _tests(estimates, self._names, level)
        if reason := self._effects.untestable:
            table, notes = table.assign(p=np.nan), [*notes, reason]
        return Summary(title, {"Rows": rows, **own}, table, notes)

    def anova(self, test: str = KENWARD_ROGER, kind: str = "marginal") -> pd.DataFrame:
        """Test each term of the formula.

        Parameters
        ----------
        test : {"kenward-roger", "residual"}
        kind : {"marginal", "sequential"}
            Whether a term is tested after all others but the interactions that contain it, or
            after those before it. Marginal tests of a formula in which a factor stands in for
            the intercept are those of the formula with an intercept.

        Returns
        -------
        DataFrame
            ``F, df, df_resid, p``, one row a term.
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
        table = pd.DataFrame(results, pd.Index(terms, name="term"), ["F", "df", "df_resid", "p"])
        return _withheld(table, self._effects.untestable)

    def means(
        self, factor: Columns, test: str = KENWARD_ROGER, level: float = 0.95
    ) -> pd.DataFrame:
        """Estimate the mean of each level, adjusted for the other terms.

        Covariates and ridge columns stand at their means, and the levels of other factors count
        equally. True and False are levels too. A nested factor, as in ``rep/block``, is averaged
        over the levels that it has within each level of the other.

        Parameters
        ----------
        factor : str or list of str
            A factor of the formula, or several for the means of their combinations.
        test : {"kenward-roger", "residual"}
        level : float, default 0.95

        Returns
        -------
        DataFrame
            ``estimate, se, df, lower, upper`` by level, on the scale on which the model is fitted.
        """
        inference = self._effects.inference(test, means=True)
        index, rows = marginal_rows(self._schema, factor, len(self._effects.trend.aliased) > 0)
        table = _tests(inference.estimates(rows), index, level).drop(columns=["t", "p"])
        table.loc[~_known(self._effects.trend.estimable(rows), index, "mean")] = np.nan
        return table

    def contrasts(
        self,
        factor: Columns,
        control: Hashable = None,
        adjust: str | None = "tukey",
        test: str = KENWARD_ROGER,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare adjusted means: all pairs, or each level with a control.

        Parameters
        ----------
        factor : str or list of str
        control : optional
            The level that is subtracted from each of the others.
        adjust : {"tukey", "holm", "bonferroni", "none"}
            How p-values and limits allow for the number of comparisons. Holm's method has no
            limits of its own, and takes Bonferroni's. Against a control it has more power than
            Tukey's, which guards all pairs.
        test : {"kenward-roger", "residual"}
        level : float, default 0.95

        Returns
        -------
        DataFrame
            ``estimate, se, df, t, p, lower, upper``, indexed by labels such as ``"B - A"``.
        """
        check_choice("adjust", adjust, _ADJUSTMENTS)
        inference = self._effects.inference(test)
        index, rows = marginal_rows(self._schema, factor, len(self._effects.trend.aliased) > 0)
        levels = index.tolist()
        if len(levels) < 2:
            raise InputError(f"{factor!r} has one level, so there is nothing to compare.")
        if control is None:
            first, second = np.triu_indices(len(levels), 1)
        elif control in levels:
            first = np.delete(np.arange(len(levels)), levels.index(control))
            second = np.full(len(first), levels.index(control))
        else:
            raise InputError(
                f"control={control!r} is no level of {factor!r}. {suggestion(control, levels)}"
            )
        names = [" ".join(map(str, lev)) if isinstance(lev, tuple) else lev for lev in levels]
        labels = pd.Index([f"{names[i]} - {names[j]}" for i, j in zip(first, second, strict=True)])
        known = _known(self._effects.trend.estimable(rows, first, second), labels, "contrast")
        estimates = inference.differences(rows, first[known], second[known])
        table = _adjusted(_tests(estimates, labels[known], level), adjust, len(levels), level)
        table = (table if known.all() else table.reindex(labels)).rename_axis("contrast")
        return _withheld(table, self._effects.untestable)


def _withheld(table: pd.DataFrame, reason: str) -> pd.DataFrame:
    if reason:
        warn(reason)
    return table.assign(p=np.nan) if reason else table


def _has_cell_means(design: Design) -> bool:
    """Tell whether a term of factors alone stands in for the intercept."""
    return any(all(p.levels is not None for p in parts) for parts in design.term_parts.values())


def _tests(estimates: Estimates, index: pd.Index | list[str], level: float) -> pd.DataFrame:
    check_level(level)
    value, se, df = estimates
    with np.errstate(divide="ignore", invalid="ignore"):
        t = value / se
    half = special.stdtrit(df, (1 + level) / 2) * se
    columns = {"estimate": value, "se": se, "df": df, "t": t, "p": 2 * special.stdtr(df, -abs(t))}
    return pd.DataFrame({**columns, "lower": value - half, "upper": value + half}, index)


def _adjusted(table: pd.DataFrame, adjust: str | None, means: int, level: float) -> pd.DataFrame:
    df = table["df"].to_numpy()
    if adjust == "tukey":
        from spatreg.mixed.multiplicity import range_quantile, range_tail

        p = range_tail(np.sqrt(2) * table["t"].abs().to_numpy(), means, df)
        multiple = range_quantile(level, means, df) / np.sqrt(2)
    elif adjust in ("holm", "bonferroni"):
        from statsmodels.stats.multitest import multipletests

        p = multipletests(table["p"], method=adjust)[1]
        multiple = special.stdtrit(df, 1 - (1 - level) / (2 * len(table)))
    else:
        return table
    half = multiple * table["se"]
    return table.assign(p=p, lower=table["estimate"] - half, upper=table["estimate"] + half)


def _known(estimable: Mask, index: pd.Index, what: str) -> Mask:
    cause = (
        "the design confounds it with another term, or lacks a combination of levels that it "
        "averages over. Drop that term or interaction"
    )
    if not estimable.any():
        raise InputError(f"No {what} can be estimated: {cause}.")
    if not estimable.all():
        warn(f"The {what} {listing(index[~estimable])} cannot be estimated and is NaN: {cause}.")
    return estimable
