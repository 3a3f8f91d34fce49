"""Comparisons of fitted models by likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from sklearn.utils.validation import check_is_fitted

from spatreg.errors import InputError, listing, warn
from spatreg.models.ols import OLS
from spatreg.solvers.trend import Trend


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


def likelihood_ratio(null: Any, alternative: Any) -> LikelihoodRatio:
    """Test a fitted model against a larger one that contains it.

    The conditions of `aic_table` hold. If the larger model adds just one variance, whose null
    value lies on its bound, the p-value is halved. If it adds a whole field, the p-value of the
    chi-squared distribution is conservative.

    Parameters
    ----------
    null, alternative : fitted models
        In either order.

    Returns
    -------
    LikelihoodRatio
    """
    table = _likelihoods({"null": null, "alternative": alternative}).sort_values("parameters")
    if not (df := int(np.diff(table["parameters"])[0])):
        raise InputError(
            "The models have as many parameters as each other, so neither contains the other. "
            "Compare them with aic_table."
        )
    small, large = (null, alternative)[:: 1 if table.index[0] == "null" else -1]
    inner, outer = _fixed(small).basis, _fixed(large).basis
    outside = np.abs(inner - outer @ (outer.T @ inner)).max(initial=0)
    if small._rows.index.equals(large._rows.index) and outside > 1e-6:
        raise InputError("The smaller formula is not part of the larger one. Use aic_table.")
    statistic = 2 * float(np.diff(table["loglik"])[0])
    if statistic < -1e-2:
        warn("The larger model fits worse, so it does not contain the smaller one. Use aic_table.")
    p = float(chdtrc(df, max(statistic, 0.0)))
    on_bound = df == 1 and _variances(large) == _variances(small) + 1 and statistic > 1e-8
    return LikelihoodRatio(max(statistic, 0.0), df, p / 2 if on_bound else p)


def _fixed(model: Any) -> Trend:
    """Return all the fixed effects, which may be more than the formula's."""
    return model._system.trend if hasattr(model, "_system") else model._trend


def _variances(model: Any) -> int:
    return int(model._system.structure.is_variance.sum()) if hasattr(model, "_system") else 1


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
            model._system.loglik(True) if reml and isinstance(model, OLS) else model.loglik_,
        )
        for model in models.values()
    ]
    return pd.DataFrame(rows, pd.Index(list(models), name="model"), ["parameters", "loglik"])
