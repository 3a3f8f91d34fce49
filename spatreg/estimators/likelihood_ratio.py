"""The likelihood-ratio test of two nested models."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc

from spatreg._types import Indices, Vector
from spatreg.cov.kernels import SameGroup
from spatreg.cov.sites import Pairs
from spatreg.errors import InputError, check_count, warn
from spatreg.estimators.glmm import ratios
from spatreg.estimators.glmm.fit import GLMMFit
from spatreg.estimators.linear.fit import LinearFit
from spatreg.estimators.sar.fit import SARFit
from spatreg.estimators.selection import (
    LikelihoodFit,
    fixed_effects,
    is_same_response,
    likelihood_fit,
    likelihoods,
    response_of,
)
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.nesting import Nesting, nesting
from spatreg.models.base import Model
from spatreg.solvers.linalg import blas_threads

_SIMULATIONS = 199
#: With more rows than this, refits are too slow to run unasked.
_MOST_ROWS = 400
#: A chi-squared p-value below this leaves no doubt, even where it is a rough one.
_DECISIVE = 1e-6
#: A random factor with fewer levels may leave a fixed effect few degrees of freedom.
_FEW_LEVELS = 30
#: Up to this many rows, the chi-squared test of SAR's rho rejects too often.
_FEW_ROWS = 100


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, the number of parameters added, and the p-value.

    Examples
    --------
    Does elevation add to what the distance from the river explains?

    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> small = sr.OLS("log(zinc) ~ dist").fit(soil)
    >>> large = sr.OLS("log(zinc) ~ dist + elev").fit(soil)
    >>> statistic, df, p = sr.likelihood_ratio(small, large)
    >>> round(statistic), df, p < 0.001
    (41, 1, True)
    """

    statistic: float
    df: int
    p: float


def likelihood_ratio(
    null: Model,
    alternative: Model,
    *,
    simulations: int | None = None,
    random_state: int | np.random.Generator = 0,
) -> LikelihoodRatio:
    """Test a fitted model against a larger one that contains it.

    The conditions of `aic_table` hold. The p-value is that of the chi-squared distribution, and
    half of it if the larger model adds just one variance, which the smaller holds at zero. For one
    added slope with its correlations, it is the mean of those with df and df − 1. That
    distribution is wrong for an added field or anisotropy, for several added variances, and for
    fixed effects or SAR's rho with few rows. There both models are refitted to data that are
    drawn from the smaller. Two GLMMs need the same link and family, but the Poisson can be tested
    against the negative binomial.

    Parameters
    ----------
    null, alternative : fitted models
        In either order.
    simulations : int, optional
        The most data sets to draw; the drawing stops once p is plainly above 0.05. By default
        199 are drawn where they are needed, unless the chi-squared p-value is below 1e-6, which
        is then returned as a rough figure. Above 400 rows p is NaN until you give a number.
    random_state : int or Generator, default 0

    Returns
    -------
    LikelihoodRatio

    Examples
    --------
    >>> import spatreg as sr
    >>> wheat = sr.datasets.load("wheat2")
    >>> plain = sr.OLS("yield ~ variety").fit(wheat)
    >>> blocks = sr.GLS("yield ~ variety", covariance=None, random="block").fit(wheat)
    >>> test = sr.likelihood_ratio(plain, blocks)
    >>> round(test.statistic, 1), test.df, test.p < 0.001
    (23.0, 1, True)
    """
    check_count("simulations", _SIMULATIONS if simulations is None else simulations, 19)
    models = {"null": null, "alternative": alternative}
    fits = {name: likelihood_fit(name, model) for name, model in models.items()}
    table = likelihoods(fits).sort_values("parameters")
    if not (df := int(np.diff(table["parameters"])[0])):
        raise InputError(
            "The models have as many parameters as each other, so neither contains the other. "
            "Compare them with aic_table."
        )
    small, large = (fits[name] for name in table.index)
    rows = _shared_rows(small, large)
    pair = _Pair(small, large, rows, _checked_nesting(small, large, rows), df)
    gain = 2 * float(np.diff(table["loglik"])[0])
    if gain < -1e-2:
        warn("The larger model fits worse, so its search missed the best fit. Use aic_table.")
    statistic = max(gain, 0.0)
    p = _without_draws(pair, statistic, simulations is not None)
    if p is None:
        p = _simulated(pair, statistic, simulations or _SIMULATIONS, random_state)
    return LikelihoodRatio(statistic, df, p)


class _Pair(NamedTuple):
    """Two nested fits. `rows` finds the larger one's rows in the smaller, if that is known."""

    small: LikelihoodFit
    large: LikelihoodFit
    rows: Indices | None
    kind: Nesting
    df: int

    @property
    def added(self) -> int:
        """How many of the `df` added parameters are fixed effects."""
        return fixed_effects(self.large).p - fixed_effects(self.small).p


def _without_draws(pair: _Pair, statistic: float, asked: bool) -> float | None:
    """Return the p-value, or NaN if there is none; None if it takes draws, or they are `asked`."""
    small, large, _, kind, df = pair
    if any(isinstance(fit, LinearFit) and fit.untestable for fit in (small, large)):
        return _withheld("the eigenvectors were chosen on these data. Use selection='random'")
    if any(isinstance(fit, GLMMFit) and fit.estimates["restrained"] for fit in (small, large)):
        return _withheld("a variance ran away, so that one fit is no maximum. Use sr.compare")
    if statistic <= 1e-8:
        return 1.0
    p = float(chdtrc(df, statistic))
    if not asked and p < _DECISIVE and not pair.added and kind is Nesting.IRREGULAR:
        return p
    if isinstance(large, LinearFit) and large.candidates and pair.added < df:
        return _withheld("covariance='auto' chose the family on these data. Name one family")
    return None if asked else _from_distribution(pair, statistic, p)


def _from_distribution(pair: _Pair, statistic: float, p: float) -> float | None:
    """Return the chi-squared p-value `p`, or a corrected one; None where neither holds."""
    small, large, _, kind, df = pair
    trend, gls = fixed_effects(large), _with_terms(large)
    if kind in (Nesting.ONE_EFFECT, Nesting.ZERO_VARIANCE) and df == 1:
        return p / 2  # Self and Liang (1987).
    if kind is Nesting.ONE_EFFECT and not pair.added:
        return (p + float(chdtrc(df - 1, statistic))) / 2  # Stram and Lee (1994).
    if isinstance(small, LinearFit) and isinstance(large, SARFit) and trend.n <= _FEW_ROWS:
        return p if p < _DECISIVE else None
    if kind is Nesting.INSIDE and not (pair.added and _is_small(large, pair.added)):
        return p
    if pair.added:  # The F test, which is exact for independent errors.
        p = float(fdtrc(df, trend.dof, np.expm1(statistic / trend.n) * trend.dof / df))
    if gls is None or p < _DECISIVE:
        return p
    if trend.n > _MOST_ROWS:
        return _withheld(
            f"it takes up to {_SIMULATIONS} refits of both models to {trend.n:,} rows. To run "
            f"them, pass simulations={_SIMULATIONS}"
        )
    return None


def _withheld(reason: str) -> float:
    warn(f"The likelihood ratio has no p-value, as the chi-squared one does not hold and {reason}.")
    return np.nan


def _with_terms(fit: LikelihoodFit) -> GLSFit | None:
    """Return the solution of a fit that has a field or random terms."""
    if isinstance(fit, GLMMFit):
        return None if fit.posterior.model.plain else fit.gls
    return fit.gls if isinstance(fit, LinearFit) and fit.gls.structure.terms else None


def _is_small(fit: LikelihoodFit, added: int) -> bool:
    """Tell whether the chi-squared test of some fixed effects rejects too often in these rows."""
    trend, gls = fixed_effects(fit), _with_terms(fit)
    if gls is None and isinstance(fit, GLMMFit) and not fit.family.psi:
        return False  # No variance is estimated.
    critical = np.expm1(chdtri(added, 0.05) / trend.n) * trend.dof / added
    if fdtrc(added, trend.dof, critical) > 0.055:
        return True
    return gls is not None and any(
        len(np.unique(gls.sites.blocks[term.kernels[0].key])) < _FEW_LEVELS
        for term in gls.structure.terms
        if isinstance(term.kernels[0], SameGroup)
    )


def _shared_rows(small: LikelihoodFit, large: LikelihoodFit) -> Indices | None:
    """Return where each row of the larger model stands in the smaller, if that can be told."""
    (first, a), (second, b) = ((fit.frame.index, response_of(fit)) for fit in (small, large))
    by_label = [first.get_indexer(second)] if first.is_unique else []
    by_value = np.argsort(a)[np.argsort(np.argsort(b))]
    for rows in (*by_label, np.arange(len(a)), *[by_value] * (len(np.unique(a)) == len(a))):
        if (rows >= 0).all() and is_same_response(a[rows], b):
            return rows
    return None


def _offset_gap(small: LikelihoodFit, large: LikelihoodFit, rows: Indices) -> Vector:
    """Return by how much the smaller model's offset exceeds the larger's."""
    if isinstance(small, GLMMFit) and isinstance(large, GLMMFit):
        return small.posterior.model.offset[rows] - large.posterior.model.offset
    return fixed_effects(large).y - fixed_effects(small).y[rows]


def _checked_nesting(small: LikelihoodFit, large: LikelihoodFit, rows: Indices | None) -> Nesting:
    """Return how the smaller model's errors lie within the larger's, or refuse the pair."""
    inner, outer = fixed_effects(small).basis, fixed_effects(large).basis
    if rows is not None:
        moved = _offset_gap(small, large, rows)
        size = np.linalg.norm(moved) + 1e-3 * np.linalg.norm(response_of(large))
        inner = np.column_stack([inner[rows], moved / (size or 1.0)])
        if np.abs(inner - outer @ (outer.T @ inner)).max(initial=0) > 1e-6:
            raise InputError("The smaller formula is not part of the larger one. Use aic_table.")
    kind = Nesting.NONE
    if isinstance(small, GLMMFit) and isinstance(large, GLMMFit):
        kind = ratios.nesting_of(small, large, rows)
    elif isinstance(small, GLMMFit) or isinstance(large, GLMMFit):
        raise InputError("A GLMM and a Gaussian model are not nested. Use aic_table or compare.")
    elif isinstance(small, LinearFit) and isinstance(large, LinearFit):
        kind = nesting(small.gls, large.gls, rows)
    elif isinstance(small, LinearFit) and not small.gls.structure.terms:
        kind = Nesting.INSIDE
    elif isinstance(small, SARFit) and isinstance(large, SARFit) and small.sar.lag == large.sar.lag:
        same = rows is None or abs(small.sar.graph[rows][:, rows] - large.sar.graph).max() < 1e-9
        kind = Nesting.INSIDE if same else Nesting.NONE
    if kind is Nesting.NONE:
        raise InputError(
            "The models are not nested: the errors of the smaller one are no special case of the "
            "larger one's. It needs the same family, random factors and given values, and may "
            "only add to them. Compare the models with aic_table."
        )
    return kind


def _simulated(
    pair: _Pair,
    statistic: float,
    most: int,
    random_state: int | np.random.Generator,
) -> float:
    """Return the p-value of a parametric bootstrap that stops early (Besag and Clifford 1991)."""
    small, large, rows = pair.small, pair.large, pair.rows
    if not isinstance(small, LinearFit | GLMMFit):
        raise InputError("simulations cannot draw from a SAR model. Leave them out.")
    if rows is None:
        return _withheld("the rows of the two fits cannot be paired. Fit both to one table")
    rng, enough, reached = np.random.default_rng(random_state), (most + 1) // 20, 0
    if isinstance(small, GLMMFit):
        gains = ratios.simulated_gains(small, cast(GLMMFit, large), rows, rng)
    else:
        gains = _simulated_gains(small, large, rows, rng)
    with blas_threads(len(rows)):
        for drawn in range(1, most + 1):
            reached += 2 * next(gains) >= statistic
            if reached == enough:
                return enough / drawn
    return (reached + 1) / (most + 1)


def _simulated_gains(
    small: LinearFit, large: LikelihoodFit, rows: Indices, rng: np.random.Generator
) -> Iterator[float]:
    """Yield the larger model's gain in log-likelihood, on data drawn from the smaller."""
    gls, reml = small.gls, bool(small.reml or large.reml)
    order, gap = np.argsort(gls.trend.y, kind="stable"), _offset_gap(small, large, rows)
    sites = gls.sites.take(order)
    sigma = gls.structure.evaluate(gls.theta, Pairs(sites, sites))[0]
    sigma[np.diag_indices(len(order))] += gls.noise[order] + 1e-10 * sigma.diagonal().mean()
    root = np.linalg.cholesky(sigma)[np.argsort(order)]
    while True:
        y = gls.trend.y - gls.solution.residuals + root @ rng.standard_normal(len(order))
        yield large.loglik_of(y[rows] + gap, reml) - small.loglik_of(y, reml)
