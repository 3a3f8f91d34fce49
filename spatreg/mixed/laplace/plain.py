"""The generalised linear model, from which every other fit starts."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from spatreg._types import Mask, Matrix, Vector
from spatreg.cov.noise import KNOWN, Noise
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.families.observations import Observations
from spatreg.mixed.laplace.likelihood import Laplace
from spatreg.mixed.laplace.mode import Mode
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
    mode = model.at(psi, start).mode
    if (nudge := _nudge(observations, basis, mode)).any():
        model = replace(model, observations=replace(observations, nudge=nudge))
        mode = model.at(psi, start).mode
    return replace(model, origin=mode.eta)


def _nudge(observations: Observations, basis: Matrix, mode: Mode) -> Vector:
    """Return the events to add to rows that are fitted perfectly by coefficients of their own.

    If both zeros and full successes are among them, their events cancel, so that the total stays.
    """
    family, y, n = observations.family, observations.y, observations.trials
    side = (y == 0) * 1.0 - (family.is_share & (y == n))
    if mode.converged:
        rows = (side != 0) & (family.information(observations.link.natural(mode.eta), n) < 1e-6)
    else:
        rows = _separable(basis, side)
    if not rows.any():
        return np.zeros(len(y))
    free = null_space(np.linalg.qr(basis * ~rows[:, None], mode="r"), 1e-7)
    side *= rows & (np.abs(basis @ free).max(axis=1, initial=0.0) > 1e-6)
    counts, events = np.array([(side > 0).sum(), (side < 0).sum()]), free.shape[1] / 2
    if counts.all():
        events = min(events / 2, counts.min() / 4)
    return events * side / np.maximum(np.where(side > 0, *counts), 1)


def _separable(basis: Matrix, side: Vector) -> Mask:
    """Find the rows that some trend moves toward their own end, while it moves no row away.

    References
    ----------
    Konis (2007), Linear Programming Algorithms for Detecting Separated Data, DPhil thesis, Oxford.
    """
    from scipy.optimize import linprog

    ends, (n, p) = side != 0, basis.shape
    if not (m := int(ends.sum())):
        return ends
    found = linprog(
        np.r_[np.zeros(p), -np.ones(m)],
        sparse.hstack([side[ends, None] * basis[ends], sparse.eye_array(m)]),
        np.zeros(m),
        sparse.hstack([basis[~ends], sparse.csr_array((n - m, m))]),
        np.zeros(n - m),
        [(None, None)] * p + [(0, 1)] * m,
    )
    ends[ends] = found.success and found.x[p:] > 0.5
    return ends
