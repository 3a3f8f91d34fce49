"""What is refused before a GLMM is fitted, and what is warned of afterwards."""

import re

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from spatreg._types import Vector
from spatreg.cov.noise import KNOWN
from spatreg.cov.sites import Pairs
from spatreg.data.columns import named_rows
from spatreg.errors import InputError, warn
from spatreg.estimators.glmm.estimation import refitted_loglik
from spatreg.families import Binomial, Family, NegativeBinomial, Poisson
from spatreg.mixed.laplace.posterior import Posterior
from spatreg.mixed.laplace.search import PRIOR_SD
from spatreg.models.fit import State

_RUNAWAY = (
    "A variance ran away, as when the spatial pattern or a random term nearly separates the zeros "
    "from the other rows. The fit was repeated with a weak preference for standard deviations "
    f"below about {PRIOR_SD}, so its results are rough and its AIC cannot be compared. Use "
    "method='bayes'."
)
#: Overdispersion is warned of if it adds this share to the variance, and its p-value is this low.
_EXCESS, _EXCESS_P = 0.25, 0.005
#: Up to so many rows, a hint of overdispersion is followed up by a second fit.
_MOST_REFITTED = 2000
#: An offset with this span makes one row's mean 1,000 times another's.
_WIDE_OFFSET = np.log(1000)


def check_response(kind: type[Family], y: Vector, n: Vector, name: str, index: pd.Index) -> None:
    """Refuse a response that the family cannot have, or that says nothing about its mean."""
    arguments = ["family=", "trials="]
    for rows, problem, cure in kind().faults(y, n):
        if rows.any():
            raise InputError(
                f"{name} is {problem} in {named_rows(index, rows)}, which family={kind.name!r} "
                f"does not allow. {cure}.",
                arguments=arguments,
            )
    if not y.any() or (kind is Binomial and (y == n).all()):
        what = "a success in every trial" if y.any() else "zero in every row"
        raise InputError(
            f"{name} is {what} (all {'successes' if y.any() else 'zeros'}), so there is nothing to "
            "estimate. Check the column, or add rows."
        )
    if not kind.discrete and not np.ptp(y):
        raise InputError(f"{name} is constant, so it has no spread to estimate. Check the column.")


def check_offset(offset: Vector | None, written: str, link: str) -> None:
    """Warn of an offset that looks like an exposure whose logarithm was not taken."""
    if offset is None or link not in ("log", "cloglog") or re.search("log|ln", written, re.I):
        return
    if offset.min() > 0 and np.ptp(offset) > _WIDE_OFFSET:
        warn(
            f"{written} runs from {offset.min():g} to {offset.max():g}, and is added on the log "
            "scale. If it is an area or an effort, take its logarithm, as in offset(log(area))."
        )


def check_fit(posterior: Posterior, state: State, name: str, index: pd.Index) -> list[str]:
    """Warn where a result is in doubt, and return the same as notes for the summary."""
    doubts = [_separation(posterior, name, index), _RUNAWAY * state["restrained"]]
    if not any(doubts):
        doubts.append(_overdispersion(posterior, name, state.get("clumped", False)))
    if not (state["converged"] and posterior.evaluation.mode.converged):
        doubts.append(
            "The search for the parameters did not converge. Try a simpler covariance, or fix some "
            "of its parameters."
        )
    for doubt in filter(None, doubts):
        warn(doubt, arguments=["family=", "nugget=", "method="])
    return list(filter(None, doubts))


def _separation(posterior: Posterior, name: str, index: pd.Index) -> str:
    rows = posterior.observations.nudge != 0
    if not rows.any():
        return ""
    return (
        f"There is separation: the predictors fit {name} perfectly in {named_rows(index, rows)}, "
        "as when a level has only zeros, so some coefficient would be infinite. Half an event was "
        "shared among those rows to keep it finite, and its size and test are rough. Merge or drop "
        "that level or predictor, or make the factor random."
    )


def hides_clumps(posterior: Posterior) -> bool:
    """Tell whether a Poisson fit's spatial pattern stands in for a negative binomial's spread.

    A short range can imitate that spread, and the score test then has little power. So the
    likelihood ratio follows up a score above its standard error, or neighbours that differ much.
    """
    model, structure = posterior.model, posterior.model.structure
    if type(model.observations.family) is not Poisson or structure.noise.nugget != 0:
        return False
    if not structure.fields or model.trend.n > _MOST_REFITTED or model.observations.nudge.any():
        return False
    score, information = posterior.evaluation.nugget_test()
    hinted = score > np.sqrt(information) or _field_is_noise(posterior, below=0.5)
    if not hinted or _overdispersion(posterior, "", False):
        return False
    try:
        wider = refitted_loglik(model, model.observations.y, NegativeBinomial)
    except np.linalg.LinAlgError:
        return False
    gain = max(wider - posterior.evaluation.observed_loglik, 0)
    return bool(chdtrc(1, 2 * gain) / 2 <= _EXCESS_P)


def _overdispersion(posterior: Posterior, name: str, clumped: bool) -> str:
    """Test for variation from row to row that a family without a spread cannot have."""
    observations = posterior.observations
    family, binomial = observations.family, isinstance(observations.family, Binomial)
    free_nugget = posterior.model.structure.noise.nugget != 0
    if family.psi or free_nugget or (binomial and (observations.trials == 1).all()):
        return ""
    if posterior.model.plain or _field_is_noise(posterior):
        origin, dof = posterior.model.origin, max(posterior.model.trend.dof, 1)
        weights = np.maximum(observations.information(origin), 1e-10)
        pearson = float((observations.slopes(origin)[0] ** 2 / weights).sum())
        excess, p = pearson / dof - 1, chdtrc(dof, pearson)
        harm = "the spatial pattern has shrunk to noise that stands in for that"
    else:
        score, information = posterior.evaluation.nugget_test()
        excess = score / information * float(posterior.weights.mean())
        p, harm = chdtrc(1, max(score, 0) ** 2 / information) / 2, ""
    if not clumped and (excess < _EXCESS or p > _EXCESS_P):
        return ""
    if posterior.model.plain or not harm:
        harm = "intervals are too narrow and p-values too small"
    cure = "Allow" if binomial else "Use family='negative_binomial', or allow"
    return (
        f"{name} is overdispersed: it varies more from row to row than family={family.name!r} "
        f"allows, so {harm}. {cure} extra noise with nugget=None."
    )


def _field_is_noise(posterior: Posterior, below: float = 0.1) -> bool:
    """Tell whether the latent value of a typical row has so low a correlation with all others."""
    structure, sites = posterior.model.structure, posterior.model.solver.sites
    if structure.random or len(sites) < 3:
        return False
    some = sites.take(np.argsort(sites.blocks[KNOWN][:, 0])[:: 1 + len(sites) // 50])
    other, own = np.partition(structure.evaluate(posterior.theta, Pairs(some, sites))[0], -2).T[-2:]
    return bool(np.median(other - below * own) < 0)
