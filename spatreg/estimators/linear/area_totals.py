"""Back-transformed totals of areas, whose many nodes or cells would make draws too slow."""

import numpy as np

from spatreg._types import Matrix, Vector
from spatreg.cov.sites import SPAN
from spatreg.estimators.linear.totals import Units, linear
from spatreg.mixed.kriging import shared_trend_error
from spatreg.models import limits
from spatreg.models.fit import Sums
from spatreg.models.limits import HeldOut
from spatreg.models.predictive import Predictive
from spatreg.models.transforms import TRANSFORMS, Log


def by_moments(
    units: Units, each: Predictive, sums: Sums, held: HeldOut | None, unbiased: bool = True
) -> Matrix:
    """Sum the unbiased means of the units, with the errors from the total's first two moments.

    The limits take the total to be Gaussian on the fitted scale, as each unit is. Without
    `unbiased`, the units' means are those of a posterior, which hold the error of the trend.

    References
    ----------
    Cressie (2006), Mathematical Geology 38, 413-443, on the permanence of log-normality.
    """
    assert each.transform is not None and each.shortfall is not None
    transform, matrix = TRANSFORMS[each.transform], sums.matrix
    slope = transform.slope(each.location, each.shortfall)
    linearised = matrix.multiply(slope).tocsr()
    total, found = linear(units, linearised, held=held)
    variance = total.se**2 + _curvature(units, each, sums, slope, total.se**2)
    if found is None:
        below = above = limits.multiples(_no_evidence(len(variance)), total.df, sums.level)[2]
    else:
        limits.check_variance(found, total.se)
        below, above, _ = limits.multiples(found, total.df, sums.level)

    estimate, size = matrix @ each.prediction, matrix.sum(axis=1)
    amount = estimate + transform.shift * size
    unit = np.where(amount > 0, amount, 1.0)
    # The error of the trend is in the estimate, and not in the spread of the truth around it.
    shared = shared_trend_error(units.predictor.gls, units.x, units.sites, linearised) / unit**2
    shared *= unbiased
    relative, steps = variance / unit**2, np.array([-below, above])
    if isinstance(transform, Log):
        spread = np.log1p(relative)
        ends = np.exp(shared - spread / 2 + steps * np.sqrt(spread))
    else:
        spread = np.maximum(1 - np.sqrt(np.maximum(1 - relative / 2, 0)), np.sqrt(relative / 2) - 1)
        centre = np.sqrt(np.maximum(amount / unit - spread + shared / 2, 0))
        ends = np.maximum(centre + steps * np.sqrt(spread), 0) ** 2
    ends = np.maximum(unit * ends - transform.shift * size, each.floor * size)
    return np.column_stack([estimate, np.sqrt(variance), *ends])


def _no_evidence(count: int) -> limits.Evidence:
    return limits.Evidence(*np.tile([[1.0], [1.0], [np.inf], [0.0], [0.0]], count))


def _curvature(units: Units, each: Predictive, sums: Sums, slope: Vector, first: Vector) -> Vector:
    """Return the variance that the bend of the back-transform adds to the linearised one, `first`.

    A unit with the variance c of its field gains H(c) alone, and two units with the correlation ρ
    gain about ρ²·√(HᵢHⱼ) together. The mean r of ρ is known from `first`. That of ρ² is r² in a
    small area and r/4 in a large one, under an exponential covariance, and is taken to move from
    the one to the other with r. Each unit's noise adds its exact share.
    """
    assert each.transform is not None and each.shortfall is not None and each.scale is not None
    assert units.noise is not None
    transform, matrix, squares = TRANSFORMS[each.transform], sums.matrix, sums.matrix.power(2)
    whole = each.scale**2
    field = np.maximum(whole - units.plot_noise, 0)
    of_field, of_whole = (
        np.maximum(transform.se(each.location, each.shortfall, v) ** 2 - slope**2 * v, 0)
        for v in (field, whole)
    )
    most = (matrix @ (np.abs(slope) * np.sqrt(field))) ** 2
    first = first - squares @ (units.noise * slope**2 * (whole - field))
    r = np.clip(first / np.where(most > 0, most, np.inf), 0, 1)
    together = (matrix @ np.sqrt(of_field)) ** 2 * r * (1 + 3 * r) / 4
    if SPAN not in units.sites.blocks:
        together = np.maximum(together, squares @ of_field)
    return together + squares @ (units.noise * (of_whole - of_field))
