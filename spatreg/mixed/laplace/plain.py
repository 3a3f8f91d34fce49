"""The generalised linear model, from which every other fit starts."""

from dataclasses import replace

import numpy as np

from spatreg._types import Mask, Matrix, Vector
from spatreg.cov.noise import KNOWN, Noise
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.families.observations import Observations
from spatreg.mixed.laplace.likelihood import Laplace
from spatreg.solvers.reweighted import Reweighted
from spatreg.solvers.trend import Trend


def plain_model(observations: Observations, trend: Trend, offset: Vector) -> Laplace:
    """Return the model without latent terms, with its `origin` at the fitted trend.

    Where the predictors separate some rows, their estimates would be infinite. Half an event for
    each such coefficient is then shared among those rows, which for a level of a factor is the
    correction of Firth (1993).
    """
    y, n, basis = observations.y, observations.trials, trend.basis
    sites = Sites({KNOWN: np.ones((trend.n, 1))})
    solver = Reweighted(Structure([], Noise(0.0, known=KNOWN), sites), sites, "exact", 1)
    overall = np.full(trend.n, y.sum() / n.sum())
    origin = offset + basis @ ((observations.linear(overall) - offset) @ basis)
    model = Laplace(solver, observations, trend, offset, origin, reml=False)
    psi, start = np.array(observations.family.psi), observations.linear((y / n + overall) / 2)
    if observations.kernel(origin) == -np.inf:
        raise np.linalg.LinAlgError("The start gives some row no mean.")
    eta = model.at(psi, start).mode.eta
    rows, rank = _separated(observations, basis, eta)
    if rank:
        nudge = rows * np.where(y > 0, -0.5, 0.5) * rank / rows.sum()
        model = replace(model, observations=replace(observations, nudge=nudge))
        eta = model.at(psi, start).mode.eta
    return replace(model, origin=eta)


def _separated(observations: Observations, basis: Matrix, eta: Vector) -> tuple[Mask, int]:
    """Return the rows that are fitted perfectly by coefficients of their own, and count those."""
    family, y, n = observations.family, observations.y, observations.trials
    at_end = (y == 0) | (family.is_share & (y == n))
    extreme = at_end & (family.information(observations.link.natural(eta), n) < 1e-6)
    if not extreme.any() or extreme.all():
        return extreme, basis.shape[1] * int(extreme.all())
    _, sizes, axes = np.linalg.svd(np.linalg.qr(basis[~extreme], mode="r"))
    free = axes[(sizes > 1e-7).sum() :]
    return extreme & (np.abs(basis @ free.T).max(axis=1, initial=0.0) > 1e-6), len(free)
