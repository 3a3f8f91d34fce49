"""The ranking of fitted models by likelihood."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Vector
from spatreg.data.frame import ModelFrame
from spatreg.errors import InputError, listing
from spatreg.estimators.glmm.fit import GLMMFit
from spatreg.estimators.linear.fit import LinearFit
from spatreg.estimators.linear.ols import OLSFit
from spatreg.estimators.sar.fit import SARFit
from spatreg.models.base import Model
from spatreg.solvers.trend import Trend

Name = TypeVar("Name", bound=Hashable)


@runtime_checkable
class LikelihoodFit(Protocol):
    """A fit that can be compared with others by its likelihood."""

    frame: ModelFrame

    @property
    def trend(self) -> Trend:
        """The least-squares fit of the formula's columns."""

    @property
    def reml(self) -> bool | None:
        """Whether the likelihood is that of REML, or of ML; None if the fit maximised none."""

    @property
    def loglik(self) -> float:
        """The log-likelihood."""

    @property
    def aic(self) -> float:
        """Akaike's criterion."""

    def loglik_of(self, y: Vector, reml: bool) -> float:
        """Return the log-likelihood of this model, fitted anew to another response."""


def aic_table(models: Mapping[Name, Model] | Sequence[Model]) -> pd.DataFrame:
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

    Examples
    --------
    >>> import spatreg as sr
    >>> soil, formula = sr.datasets.load("meuse"), "log(zinc) ~ sqrt(dist)"
    >>> models = {"OLS": sr.OLS(formula), "SLM": sr.SLM(formula, coords=("x", "y"))}
    >>> sr.aic_table({name: model.fit(soil) for name, model in models.items()}).round(1)
           parameters  loglik    aic  delta  weight
    model
    SLM             5   -77.2  164.3    0.0     1.0
    OLS             3   -93.4  192.8   28.4     0.0
    """
    named = models.items() if isinstance(models, Mapping) else enumerate(models)
    table = likelihoods({name: likelihood_fit(name, model) for name, model in named})
    table["aic"] = 2 * (table["parameters"] - table["loglik"])
    table["delta"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta"] / 2)
    return table.assign(weight=support / support.sum()).sort_values("aic", kind="stable")


def likelihood_fit(name: Hashable, model: Model) -> LikelihoodFit:
    """Return the fit of a model, or refuse one that has no likelihood."""
    check_is_fitted(model)
    fit = model._fitted if isinstance(model, Model) else None
    if not isinstance(fit, LikelihoodFit) or fit.reml is None:
        also = ", or by its waic_" * (getattr(model, "method", None) == "bayes")
        raise InputError(f"{name!r} has no likelihood. Compare it with sr.compare{also}.")
    return fit


def fixed_effects(fit: LikelihoodFit) -> Trend:
    """Return all the fixed effects, which may be more than the formula's."""
    return fit.gls.trend if isinstance(fit, LinearFit) else fit.trend


def response_of(fit: LikelihoodFit) -> Vector:
    """Return the response on the fitted scale, with the formula's offset put back."""
    offset = fit.frame.offset if isinstance(fit, LinearFit | SARFit) else None
    return fixed_effects(fit).y + (0.0 if offset is None else offset)


def is_same_response(first: Vector, second: Vector) -> bool:
    """Tell whether two responses agree, but for the rounding that an offset leaves."""
    return bool(np.allclose(first, second, rtol=1e-9, atol=1e-12 * np.abs(first).max()))


def _atoms(fit: LikelihoodFit) -> tuple[bool, bool]:
    """Tell whether a fit gives whole numbers a probability, and whether it gives zeros one."""
    if not isinstance(fit, GLMMFit):
        return False, False
    return fit.family.discrete, fit.family.has_zeros and bool((fit.frame.y == 0).any())


def likelihoods(fits: Mapping[Name, LikelihoodFit]) -> pd.DataFrame:
    """Return each fit's count of parameters and its log-likelihood, if they can be compared."""
    if not fits:
        raise InputError("There is no model to compare. Pass a dict of fitted models.")
    (first, lead), *others = fits.items()
    reml = [name for name, fit in fits.items() if fit.reml]
    ml = [name for name, fit in fits.items() if not fit.reml and not isinstance(fit, OLSFit)]
    if reml and ml:
        raise InputError(
            f"{listing(reml)} used REML and {listing(ml)} ML, and the two cannot be compared. Fit "
            "all with method='ml'."
        )
    for name, fit in others:
        if _atoms(lead) != _atoms(fit):
            raise InputError(
                f"One of {first!r} and {name!r} gives a probability to values for which the other "
                "has a density, so their likelihoods cannot be compared. Use sr.compare."
            )
        a, b = fixed_effects(lead), fixed_effects(fit)
        ours, theirs = np.sort(response_of(lead)), np.sort(response_of(fit))
        if a.n != b.n or not is_same_response(ours, theirs):
            raise InputError(
                f"{first!r} and {name!r} were fitted to different responses or rows. Drop the "
                "incomplete rows first, or compare predictions with sr.compare."
            )
        left = [Trend(t.basis, response_of(f)).variance or 1 for t, f in ((a, lead), (b, fit))]
        same = np.allclose([a.p, a.log_det, 1], [b.p, b.log_det, left[1] / left[0]], 0, 1e-7)
        if reml and not same:
            raise InputError(
                f"{first!r} and {name!r} have different fixed effects, so their REML likelihoods "
                "cannot be compared. Fit both with method='ml'."
            )
    rows = [
        (
            round(fit.aic / 2 + fit.loglik),
            fit.gls.loglik(True) if reml and isinstance(fit, OLSFit) else fit.loglik,
        )
        for fit in fits.values()
    ]
    return pd.DataFrame(rows, pd.Index(list(fits), name="model"), ["parameters", "loglik"])
