"""Totals of a response that is not Gaussian: their moments, and limits from those.

A total T = Σ wᵢYᵢ varies with the expected values μᵢ, and with the family's noise around them. In
the Hermite series of `Mixture.loadings`,

    Var(Σ wᵢμᵢ) = Σₖ Σᵢⱼ wᵢwⱼ·hₖᵢhₖⱼ·ρᵢⱼᵏ.

The first order is the error of a kriged total, which the linear models' code sums exactly. The
higher orders are small, and are summed over a sample of the pairs.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logit

from spatreg._types import Mask, Matrix, Vector
from spatreg.cov.sites import Sites
from spatreg.estimators.glmm.predictive import FamilyPredictive, stretch, surface_variance
from spatreg.estimators.linear import totals
from spatreg.families import Beta, Gamma
from spatreg.families.mixture import Mixture
from spatreg.mixed.kriging import GlobalKriging
from spatreg.mixed.laplace.posterior import Posterior
from spatreg.models.fit import Sums

#: The higher orders of a total are summed over the pairs among at most so many of its units.
_SAMPLED_UNITS = 400


def total(
    posterior: Posterior, x: Matrix, sites: Sites, each: FamilyPredictive, sums: Sums, sd: Vector
) -> Matrix:
    """Return the estimate, the se and the limits of each sum of new observations.

    `sd` is the standard deviation of each unit's η without the nugget.
    """
    mixture, matrix = each.mixture, sums.matrix.multiply(each.unit).tocsr()
    loadings, squares = mixture.loadings(), matrix.power(2)
    own_noise = (loadings**2).sum(axis=0) + mixture.moments()[2]
    own_noise -= surface_variance(loadings, each.latent_variance, each.noise)
    noise = squares @ (np.maximum(own_noise, 0) * (1.0 if sums.noise is None else sums.noise))

    shared = np.sqrt(each.latent_variance) / np.maximum(mixture.sd, 1e-150)
    loadings = loadings * shared ** np.arange(1, len(loadings) + 1)[:, None]
    units = totals.Units(
        GlobalKriging(posterior.gls), x, posterior.targets(sites), np.zeros(len(x))
    )
    slopes = np.divide(loadings[0], sd, out=np.zeros(len(x)), where=sd != 0)
    linear = totals.linear(units, matrix.multiply(slopes).tocsr())[0]
    surface = linear.se**2 + _higher_orders(posterior, x, sites, matrix, loadings[1:])

    estimate = sums.matrix @ each.location
    most = matrix.sum(axis=1) if each.family.is_share else None
    shares = (1 - sums.level) / 2, (1 + sums.level) / 2
    matched, size = _matched(estimate, surface, noise, most)
    limits = np.array(
        [size * replace(matched, sd=matched.sd * stretch(linear.df, s)).quantile(s) for s in shares]
    )
    if each.family.has_zeros and sums.noise is None:
        events = matrix.multiply(1 / each.trials).tocsr()
        limits = _as_counted(
            limits,
            shares,
            mixture,
            events,
            estimate**2 < 30 * noise,
        )
    return np.column_stack([estimate, np.sqrt(surface + noise), *(limits * (estimate > 0))])


def _higher_orders(
    posterior: Posterior, x: Matrix, sites: Sites, matrix: csr_array, loadings: Matrix
) -> Vector:
    """Return what the `loadings` from the second order on add to the variance of each sum."""
    result = matrix.power(2) @ (loadings**2).sum(axis=0)
    for domain in np.flatnonzero(np.diff(matrix.indptr) > 1):
        entries = slice(*matrix.indptr[domain : domain + 2])
        rows, weights = matrix.indices[entries], matrix.data[entries]
        if (count := len(rows)) > _SAMPLED_UNITS:
            order = np.lexsort(np.c_[sites.take(rows).stacked(), x[rows], weights].T[::-1])
            chosen = order[np.random.default_rng(0).choice(count, _SAMPLED_UNITS, replace=False)]
            rows, weights = rows[chosen], weights[chosen]
        correlation = posterior.correlation(x[rows], sites.take(rows))
        np.fill_diagonal(correlation, 0.0)
        power, pairs = correlation.copy(), count * (count - 1) / (len(rows) * (len(rows) - 1))
        for own in loadings[:, rows] * weights:
            power *= correlation
            result[domain] += pairs * own @ power @ own
    return np.maximum(result, 0)


def _matched(
    mean: Vector, surface: Vector, noise: Vector, most: Vector | None
) -> tuple[Mixture, Vector]:
    """Return a distribution with the moments of each total, and the unit in which it is given.

    An amount is gamma around a log-normal. A share of `most` is beta around a logit-normal.
    """
    unit = np.maximum(mean if most is None else most, 1e-150)
    surface, noise = surface / unit / unit, noise / unit / unit
    noise = np.maximum(noise, 1e-6 * surface + 1e-14)
    if most is None:
        variance = np.log1p(surface)
        return Mixture(
            Gamma((1.0,)), "log", -variance / 2, variance**0.5, (1 + surface) / noise
        ), unit
    share = np.clip(mean / unit, 1e-12, 1 - 1e-12)
    bound = share * (1 - share)
    precision = np.maximum((bound - surface) / noise - 1, 1e-3)
    found = Mixture(
        Beta((1.0,)), "logit", logit(share), np.sqrt(np.log1p(surface / bound**2)), precision
    )
    for _ in range(20):
        centre, variance, _ = found.moments()
        location = found.location + logit(share) - logit(np.clip(centre, 1e-13, 1 - 1e-13))
        ratio = (surface / bound**2 + 1e-20) / (
            variance / (centre * (1 - centre) + 1e-13) ** 2 + 1e-20
        )
        found = replace(found, location=location, sd=np.minimum(found.sd * ratio**0.5, 10.0))
    return found, unit


def _as_counted(
    limits: Matrix, shares: tuple[float, float], units: Mixture, matrix: csr_array, few: Mask
) -> Matrix:
    """Move limits to values that a total can have: zero, or whole multiples of its one weight."""
    if few.any():
        present = (matrix[np.flatnonzero(few)] > 0).astype(float)
        used, logs = np.unique(present.indices), np.zeros(matrix.shape[1])
        logs[used] = np.log(np.maximum(units.take(used).cdf(np.zeros(len(used))), 1e-300))
        limits[:, few] *= np.exp(present @ logs) < np.array(shares)[:, None]
    if not units.family.discrete:
        return limits
    low, high = (
        each.reduceat(matrix.data, matrix.indptr[:-1]) for each in (np.minimum, np.maximum)
    )
    even = np.isclose(low, high, rtol=1e-12, atol=0) & (low > 0)
    limits[:, even] = np.round(limits[:, even] / low[even]) * low[even]
    return limits
