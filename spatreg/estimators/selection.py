"""Comparisons of fitted models by likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, fdtrc
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Array
from spatreg.cov.kernels import SameGroup
from spatreg.cov.sites import Pairs
from spatreg.errors import InputError, check_count, listing, warn
from spatreg.estimators.linear.ols import OLS
from spatreg.estimators.sar.autoregression import Autoregression
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.reml import estimate
from spatreg.mixed.nesting import Nesting, nesting
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.trend import Trend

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
    """Twice the gain in log-likelihood, the number of parameters added, and the p-value."""

    statistic: float
    df: int
    p: float


def aic_table(models: Mapping[Any, Any] | Sequence[Any]) -> pd.DataFrame:
    """Rank fitted models by AIC.

    They must be fitted to the same response on the same rows. REML fits must also have the same
    fixed effects; an `OLS` among them is given its REML likelihood.

    Parameters
    ----------
    models : dict or sequence of fitted models

    Returns
    -------
    DataFrame
        ``parameters, loglik, aic, delta, weight``, best first; the weight is Akaike's.
    """
    named = dict(models) if isinstance(models, Mapping) else dict(enumerate(models))
    table = _likelihoods(named)
    table["aic"] = 2 * (table["parameters"] - table["loglik"])
    table["delta"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta"] / 2)
    return table.assign(weight=support / support.sum()).sort_values("aic", kind="stable")


def likelihood_ratio(
    null: Any,
    alternative: Any,
    *,
    simulations: int | None = None,
    random_state: int | np.random.Generator = 0,
) -> LikelihoodRatio:
    """Test a fitted model against a larger one that contains it.

    The conditions of `aic_table` hold. The p-value is that of the chi-squared distribution, and
    half of it if the larger model adds just one variance, which the smaller holds at zero. That
    distribution is wrong for an added field or anisotropy, for several added variances, and for
    fixed effects or SAR's rho with few rows. There both models are refitted to data that are
    drawn from the smaller.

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
    """
    check_count("simulations", _SIMULATIONS if simulations is None else simulations, 19)
    table = _likelihoods({"null": null, "alternative": alternative}).sort_values("parameters")
    if not (df := int(np.diff(table["parameters"])[0])):
        raise InputError(
            "The models have as many parameters as each other, so neither contains the other. "
            "Compare them with aic_table."
        )
    small, large = (null, alternative)[:: 1 if table.index[0] == "null" else -1]
    rows = _shared_rows(small, large)
    kind, gain = _checked_nesting(small, large, rows), 2 * float(np.diff(table["loglik"])[0])
    if gain < -1e-2:
        warn("The larger model fits worse, so its search missed the best fit. Use aic_table.")
    statistic, trend = max(gain, 0.0), _fixed(large)
    p, added = float(chdtrc(df, statistic)), trend.p - _fixed(small).p
    if any(getattr(model, "selection", None) == "forward" for model in (small, large)):
        p = _withheld("the eigenvectors were chosen on these data. Use selection='random'")
    elif statistic <= 1e-8:
        p = 1.0
    elif simulations is None and p < _DECISIVE and not added and kind is Nesting.IRREGULAR:
        pass
    elif getattr(large, "covariance", None) == "auto" and added < df:
        p = _withheld("covariance='auto' chose the family on these data. Name one family")
    elif simulations is not None:
        p = _simulated(small, large, rows, statistic, simulations, random_state)
    elif kind is Nesting.ZERO_VARIANCE and df == 1:
        p /= 2
    elif hasattr(small, "_system") > hasattr(large, "_system") and trend.n <= _FEW_ROWS:
        if p >= _DECISIVE:
            p = _simulated(small, large, rows, statistic, _SIMULATIONS, random_state)
    elif kind is not Nesting.INSIDE or (added and _is_small(large, added)):
        exact = float(fdtrc(df, trend.dof, np.expm1(statistic / trend.n) * trend.dof / df))
        if not hasattr(large, "_system") or not large._gls.structure.terms:
            p = exact if added else p
        elif (rough := exact if added else p) < _DECISIVE:
            p = rough
        elif trend.n > _MOST_ROWS:
            p = _withheld(
                f"it takes up to {_SIMULATIONS} refits of both models to {trend.n:,} rows. To run "
                f"them, pass simulations={_SIMULATIONS}"
            )
        else:
            p = _simulated(small, large, rows, statistic, _SIMULATIONS, random_state)
    return LikelihoodRatio(statistic, df, p)


def _withheld(reason: str) -> float:
    warn(f"The likelihood ratio has no p-value, as the chi-squared one does not hold and {reason}.")
    return np.nan


def _fixed(model: Any) -> Trend:
    """Return all the fixed effects, which may be more than the formula's."""
    return model._gls.trend if hasattr(model, "_system") else model._trend


def _is_small(model: Any, added: int) -> bool:
    """Tell whether the chi-squared test of some fixed effects rejects too often in these rows."""
    trend, terms = _fixed(model), model._gls.structure.terms if hasattr(model, "_system") else []
    critical = np.expm1(chdtri(added, 0.05) / trend.n) * trend.dof / added
    levels = [
        len(np.unique(model._gls.sites.blocks[term.kernels[0].key]))
        for term in terms
        if isinstance(term.kernels[0], SameGroup)
    ]
    return fdtrc(added, trend.dof, critical) > 0.055 or min(levels, default=np.inf) < _FEW_LEVELS


def _shared_rows(small: Any, large: Any) -> Array | None:
    """Return where each row of the larger model stands in the smaller, if that can be told."""
    (first, a), (second, b) = ((model._rows.index, _fixed(model).y) for model in (small, large))
    by_label = [first.get_indexer(second)] if first.is_unique else []
    by_value = np.argsort(a)[np.argsort(np.argsort(b))]
    for rows in (*by_label, np.arange(len(a)), *[by_value] * (len(np.unique(a)) == len(a))):
        if (rows >= 0).all() and np.allclose(a[rows], b, rtol=1e-9, atol=0):
            return rows
    return None


def _checked_nesting(small: Any, large: Any, rows: Array | None) -> Nesting:
    """Return how the smaller model's errors lie within the larger's, or refuse the pair."""
    inner, outer = _fixed(small).basis, _fixed(large).basis
    if rows is not None:
        inner = inner[rows]
        if np.abs(inner - outer @ (outer.T @ inner)).max(initial=0) > 1e-6:
            raise InputError("The smaller formula is not part of the larger one. Use aic_table.")
    if hasattr(small, "_system") and hasattr(large, "_system"):
        kind = nesting(small._gls, large._gls, rows)
    elif hasattr(small, "_system"):
        structure = small._gls.structure
        kind = Nesting.NONE if structure.terms else Nesting.INSIDE
    elif hasattr(large, "_system") or small.kind != large.kind:
        kind = Nesting.NONE
    else:
        graph = small._fitted.graph
        same = rows is None or abs(graph[rows][:, rows] - large._fitted.graph).max() < 1e-9
        kind = Nesting.INSIDE if same else Nesting.NONE
    if kind is Nesting.NONE:
        raise InputError(
            "The models are not nested: the errors of the smaller one are no special case of the "
            "larger one's. It needs the same family, random factors and given values, and may "
            "only add to them. Compare the models with aic_table."
        )
    return kind


def _simulated(
    small: Any,
    large: Any,
    rows: Array | None,
    statistic: float,
    most: int,
    random_state: int | np.random.Generator,
) -> float:
    """Return the p-value of a parametric bootstrap that stops early (Besag and Clifford 1991)."""
    if not hasattr(small, "_system"):
        raise InputError("simulations cannot draw from a SAR model. Leave them out.")
    if rows is None:
        return _withheld("the rows of the two fits cannot be paired. Fit both to one table")
    gls, rng = small._gls, np.random.default_rng(random_state)
    reml, n = any(getattr(model, "_reml", False) for model in (small, large)), gls.trend.n
    order = np.argsort(gls.trend.y, kind="stable")
    enough, reached = (most + 1) // 20, 0
    with blas_threads(n):
        sites = gls.sites.take(order)
        sigma = gls.structure.evaluate(gls.theta, Pairs(sites, sites))[0]
        sigma[np.diag_indices(n)] += gls.nugget + 1e-10 * sigma.diagonal().mean()
        root = np.linalg.cholesky(sigma)[np.argsort(order)]
        for drawn in range(1, most + 1):
            y = gls.trend.y - gls.solution.residuals + root @ rng.standard_normal(n)
            gain = _refitted(large, y[rows], reml) - _refitted(small, y, reml)
            reached += 2 * gain >= statistic
            if reached == enough:
                return enough / drawn
    return (reached + 1) / (most + 1)


def _refitted(model: Any, y: Array, reml: bool) -> float:
    """Return the log-likelihood of a model that is fitted to another response."""
    trend = Trend(_fixed(model).basis, y)
    if not hasattr(model, "_system"):
        return Autoregression(model._fitted.graph, trend, model._fitted.lag).loglik
    solver = model._gls.solver
    if hasattr(model, "_smoothed"):
        return model._smoothed(solver, trend)[0].loglik(reml)
    return GLSFit(solver, estimate(solver, trend, reml).theta, trend, False).loglik(reml)


def _likelihoods(models: dict[Any, Any]) -> pd.DataFrame:
    """Return each model's count of parameters and its log-likelihood, if they can be compared."""
    if not models:
        raise InputError("There is no model to compare. Pass a dict of fitted models.")
    for name, model in models.items():
        check_is_fitted(model)
        if not hasattr(model, "aic_"):
            raise InputError(f"{name!r} has no likelihood. Compare it with sr.compare.")
    (first, lead), *others = models.items()
    reml = [name for name, model in models.items() if getattr(model, "_reml", False)]
    ml = [n for n, model in models.items() if n not in reml and not isinstance(model, OLS)]
    if reml and ml:
        raise InputError(
            f"{listing(reml)} used REML and {listing(ml)} ML, and the two cannot be compared. Fit "
            "all with method='ml'."
        )
    for name, model in others:
        a, b = _fixed(lead), _fixed(model)
        if a.n != b.n or not np.allclose(np.sort(a.y), np.sort(b.y), rtol=1e-9, atol=0):
            raise InputError(
                f"{first!r} and {name!r} were fitted to different responses or rows. Drop the "
                "incomplete rows first, or compare predictions with sr.compare."
            )
        same = np.allclose(
            [a.p, a.log_det, 1], [b.p, b.log_det, (b.variance or 1) / (a.variance or 1)], 0, 1e-7
        )
        if reml and not same:
            raise InputError(
                f"{first!r} and {name!r} have different fixed effects, so their REML likelihoods "
                "cannot be compared. Fit both with method='ml'."
            )
    rows = [
        (
            round(model.aic_ / 2 + model.loglik_),
            model._gls.loglik(True) if reml and isinstance(model, OLS) else model.loglik_,
        )
        for model in models.values()
    ]
    return pd.DataFrame(rows, pd.Index(list(models), name="model"), ["parameters", "loglik"])
