"""From rows and terms to a fitted GLMM."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from spatreg._types import Vector
from spatreg.cov.noise import KNOWN, Noise
from spatreg.cov.sites import Sites
from spatreg.cov.starts import guesses, started
from spatreg.cov.terms import Term
from spatreg.data.frame import ModelFrame
from spatreg.estimators.linear.checks import check_rows_suffice, checked_structure
from spatreg.estimators.linear.term_checks import check_identified
from spatreg.families import Family
from spatreg.families.observations import Observations
from spatreg.mixed.laplace.likelihood import Laplace
from spatreg.mixed.laplace.plain import plain_model
from spatreg.mixed.laplace.posterior import Posterior
from spatreg.mixed.laplace.search import estimate, estimate_plain
from spatreg.models.fit import State
from spatreg.solvers.reweighted import Reweighted, told_apart
from spatreg.solvers.trend import Trend


def offset_of(frame: ModelFrame) -> Vector:
    """Return the offset of each row, which is zero if the formula has none."""
    return np.zeros(len(frame)) if frame.offset is None else frame.offset


def fit_glmm(
    frame: ModelFrame,
    observations: Observations,
    trend: Trend,
    terms: Sequence[Term],
    nugget: float | None,
    state: State,
    *,
    reml: bool,
    solver: str,
    neighbors: int,
    estimates: Callable[[Laplace, Laplace], State] | None = None,
) -> tuple[Posterior, State]:
    """Estimate the parameters, unless `state` holds them. Return the fit, and its state.

    `estimates` replaces the search. It gets the model, and the same without its latent terms.
    """
    blocks = {k.key: frame.sites.blocks[k.key] for term in terms for k in term.kernels}
    keys = np.column_stack([frame.y, observations.trials, offset_of(frame), frame.x])
    sites = Sites(blocks or {KNOWN: keys[:, :0]}, frame.sites.levels)
    rows = replace(frame, sites=told_apart(sites, keys))
    plain = replace(plain_model(observations, trend, offset_of(frame)), reml=reml)
    residuals = observations.slopes(plain.origin)[0] / (observations.information(plain.origin) + 1)
    terms = started(terms, rows.sites, residuals, state.get("guesses", {}))
    structure = checked_structure(terms, Noise(nugget, known=KNOWN), rows)
    check_rows_suffice(trend, structure.count + len(observations.family.psi))
    check_identified(structure, rows, trend)
    model = replace(plain, solver=Reweighted(structure, rows.sites, solver, neighbors))
    state = state or (estimates or _estimates)(model, plain)
    b = np.zeros(0)
    if not model.joint:
        moved = frame.x @ state["coef"] + model.offset - model.origin
        b = moved @ trend.basis / math.sqrt(trend.n)
    theta = structure.theta(state["theta"])
    model = replace(model, solver=model.solver.near(theta))
    return Posterior(model, frame.x, np.r_[theta, state["psi"], b], state["eta"]), state


def refitted_loglik(model: Laplace, y: Vector, kind: type[Family] | None = None) -> float:
    """Fit the same terms to another response or family. Without a fit it raises `LinAlgError`."""
    own = model.observations
    observations = replace(own, y=y, family=(kind or own.family).of(y), nudge=np.zeros(len(y)))
    plain = replace(plain_model(observations, model.trend, model.offset), reml=model.reml)
    model, (found, loglik) = replace(plain, solver=model.solver), estimate_plain(plain)
    if not model.plain:
        found = estimate(model, loglik)
    return model.at(found.parameters, found.eta, gradient=False).observed_loglik


def _estimates(model: Laplace, plain: Laplace) -> State:
    found, loglik = estimate_plain(plain)
    if not model.plain:
        found = estimate(model, loglik)
    (theta, psi, b), trend = model.split(found.parameters), model.trend
    return {
        "theta": model.structure.values(theta),
        "guesses": guesses(model.structure.terms),
        "psi": psi,
        "coef": trend.to_basis @ ((model.fixed(b) - model.offset) @ trend.basis),
        "eta": found.eta,
        "converged": bool(found.converged),
        "restrained": found.restrained,
    }
