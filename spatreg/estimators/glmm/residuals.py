"""Quantile residuals, and how they behave when nothing is wrong with the model."""

from typing import NamedTuple

import numpy as np

from spatreg._types import Indices, Matrix, Vector
from spatreg.diagnostics.nulls import LeastSquares, Null, Simulated
from spatreg.families.mixture import Mixture
from spatreg.mixed.holdout import Holdout
from spatreg.mixed.laplace.posterior import Posterior


class QuantileResiduals(NamedTuple):
    """Residuals that are standard normal, and their means over the draw that a count needs."""

    values: Vector
    means: Vector


def held_out(posterior: Posterior) -> Mixture:
    """Return each row's distribution given the other rows; NaN where the trend needs the row."""
    observations, (mean, variance) = posterior.observations, posterior.left_out()
    family, link = observations.family, observations.link
    if link.bounded:
        eta = posterior.evaluation.mode.eta
        slope = link.slope(eta)
        mean, variance = link.natural(eta) + slope * (mean - eta), slope**2 * variance
    name = family.links[0] if link.bounded else link.name
    return Mixture(family, name, mean, np.sqrt(variance), observations.trials)


def quantile_residuals(
    posterior: Posterior, order: Indices, rng: np.random.Generator
) -> QuantileResiduals:
    """Place each row in its distribution. The draws are dealt to the rows in `order`.

    A field can follow the data closely, which would shrink its residuals, so a model with latent
    terms predicts each row from the others.
    """
    observations, family = posterior.observations, posterior.observations.family
    if posterior.model.plain:
        xi = observations.link.natural(posterior.evaluation.mode.eta)
        mixture = Mixture(family, family.links[0], xi, np.zeros(len(xi)), observations.trials)
    else:
        mixture = held_out(posterior)
    uniform, result = np.empty(len(order)), np.full((2, len(order)), np.nan)
    uniform[order], known = rng.random(len(order)), ~np.isnan(mixture.location)
    result[:, known] = mixture.take(known).normal_scores(observations.y[known], uniform[known])
    return QuantileResiduals(*result)


def null_of(posterior: Posterior, residuals: QuantileResiduals, order: Indices) -> Null:
    """Return what Moran's I of the quantile residuals is tested against.

    With latent terms, they are drawn as the working model's leave-one-out residuals, mixed with as
    much independent noise as the randomisation adds. The scores of the data and of the draws
    are read from the residuals in one way, since those of the working model would leave a bias.
    """
    gls = posterior.gls
    if posterior.model.plain:
        return LeastSquares(np.sqrt(posterior.weights)[:, None] * gls.trend.basis, residuals.values)
    basis, sd = np.linalg.qr(gls.decorrelated[:, :-1])[0], np.sqrt(Holdout(gls).diagonal)[:, None]
    kept = min(float(np.nansum(residuals.means**2) / np.nansum(residuals.values**2)), 1.0)

    def scores(values: Matrix) -> Matrix:
        return gls.factor.quadratic_forms(np.nan_to_num(values * sd))

    def draw(normals: Matrix) -> tuple[Matrix, Matrix]:
        p_y = gls.factor.decorrelate_adjoint(normals - basis @ (basis.T @ normals))
        values = np.sqrt(kept) * p_y / sd + np.sqrt(1 - kept) * np.roll(normals, 1, axis=1)
        return values, scores(values) - scores(residuals.values[:, None])

    return Simulated(draw, order, slice(None))
