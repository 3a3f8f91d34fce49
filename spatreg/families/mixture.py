"""A response whose linear predictor is uncertain: η ~ N(location, sd²), and Y given η."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy.interpolate import RegularGridInterpolator
from scipy.special import expit, factorial, logit, ndtr, ndtri

from spatreg._types import Array, Indices, Mask, Matrix, Vector
from spatreg.families.base import Family
from spatreg.families.links import Link, link_of

_LEGENDRE = legendre.leggauss(8)
_HERMITE = hermite_e.hermegauss(32)
#: Integrals over η are cut into panels at these numbers of standard deviations.
_CUTS = np.array([-6.5, -2.2, 2.2, 6.5])
#: The terms of the Hermite series of the mean that are kept apart.
_ORDERS = 6
#: Beyond twice as many rows as this table has cells, quantiles are read from it.
_TABLE = (80, 16)
_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class Mixture:
    """The predictive distributions of some rows. Every array has the shape (m,).

    A binomial response counts successes in `cdf` and `quantile`. Its moments are those of a share.

    Examples
    --------
    >>> from spatreg.families import Poisson
    >>> counts = Mixture(Poisson(), "log", np.log([10.0]), np.array([0.5]), np.ones(1))
    >>> counts.mean().round(2), counts.quantile(0.05), counts.quantile(0.95)
    (array([11.33]), array([3.]), array([24.]))
    """

    family: Family
    link_name: str
    location: Vector
    sd: Vector
    n: Vector

    @property
    def link(self) -> Link:
        """The map from η to the family's natural predictor."""
        return link_of(self.link_name, self.family.links[0])

    def take(self, rows: Indices | Mask | slice) -> Self:
        """Select rows."""
        return replace(self, location=self.location[rows], sd=self.sd[rows], n=self.n[rows])

    def inverse_link(self, eta: Array) -> Array:
        """Return μ."""
        with np.errstate(over="ignore"):
            return self.family.mean(np.clip(self.link.natural(eta), -300, 300))

    # Moments

    def mean(self) -> Vector:
        """Return E[μ]."""
        if not self.family.is_share:
            return self.inverse_link(self.location + self.sd**2 / 2)
        return self.moments()[0] if self.sd.any() else self.inverse_link(self.location)

    def moments(self) -> Matrix:
        """Return E[μ], Var[μ] and E[Var(Y | μ)] as rows."""
        result = np.empty((3, len(self.sd)))
        for rows in self._blocks():
            part = self.take(rows)
            _, masses, mu = part._means()
            mean = (masses * mu).sum(axis=0)
            parts = (mu - mean) ** 2, self.family.variance(mu, part.n)
            result[:, rows] = mean, *((masses * each).sum(axis=0) for each in parts)
        return result

    def loadings(self) -> Matrix:
        """Return hₖ as rows, for which Cov(μᵢ, μⱼ) = Σₖ hₖᵢ·hₖⱼ·ρᵏ, if ηᵢ and ηⱼ correlate by ρ.

        They are the coefficients of μ in Hermite polynomials, from k = 1. The last stands for all
        higher orders, so that the squares sum to the variance.

        References
        ----------
        Chilès and Delfiner (2012), Geostatistics, section 6.3, on Mehler's formula.
        """
        result, orders = np.empty((_ORDERS + 1, len(self.sd))), np.arange(1, _ORDERS + 1)
        for rows in self._blocks():
            z, masses, mu = self.take(rows)._means()
            centred = mu - (masses * mu).sum(axis=0)
            basis = hermite_e.hermevander(z, _ORDERS)[..., 1:] / np.sqrt(factorial(orders))
            own = np.einsum("qm,qmk->km", masses * centred, basis)
            rest = (masses * centred**2).sum(axis=0) - (own**2).sum(axis=0)
            result[:, rows] = np.vstack([own, np.sqrt(np.maximum(rest, 0))])
        return result

    def _means(self) -> tuple[Matrix, Matrix, Matrix]:
        """Return standard normal nodes, their masses, and μ there."""
        if self.family.is_share:
            z, masses = self._nodes(np.array([[-6.0], [0.0], [6.0]]))
        else:
            z, masses = _HERMITE[0][:, None], _HERMITE[1][:, None] / np.sqrt(2 * np.pi)
            z, masses, _ = np.broadcast_arrays(z, masses, self.sd)
        return z, masses, self.inverse_link(self.location + self.sd * z)

    def _nodes(self, turns: Matrix) -> tuple[Matrix, Matrix]:
        """Return nodes and masses for a function of η that turns quickly near the ξ in `turns`.

        Large counts make the family far narrower than the normal, which no fixed rule resolves.
        """
        own = (self.link.linear(np.clip(turns, -300, 300)) - self.location) / (self.sd + 1e-100)
        fixed = np.broadcast_to(_CUTS[:, None], (len(_CUTS), len(self.sd)))
        cuts = np.sort(np.vstack([fixed, np.clip(own, _CUTS[0], _CUTS[-1])]), axis=0)
        half, (roots, weights) = np.diff(cuts, axis=0) / 2, _LEGENDRE
        z = np.concatenate(cuts[:-1] + half * (1 + roots[:, None, None]))
        masses = np.concatenate(half * weights[:, None, None]) * np.exp(-(z**2) / 2)
        return z, masses / masses.sum(axis=0)

    def _blocks(self) -> list[slice]:
        return [slice(start, start + _BLOCK) for start in range(0, len(self.sd), _BLOCK)]

    # The distribution

    def cdf(self, y: Vector) -> Vector:
        """Return P(Y ≤ y)."""
        result = np.empty(len(y))
        for rows in self._blocks():
            part, own = self.take(rows), y[rows]
            z, masses = part._nodes_near(own)
            used = masses > 0
            at, n = (np.broadcast_to(v, z.shape)[used] for v in (own, part.n))
            mu = self.inverse_link((part.location + part.sd * z)[used])
            masses[used] *= self.family.cdf(at, mu, n)
            result[rows] = masses.sum(axis=0)
        return result

    def chance(self, y: Vector) -> Vector:
        """Return the chance that Y rounds to the whole number y."""
        if not self.family.discrete:
            below = self.cdf(np.maximum(y - 0.5, 0.5)) * (y > 0)
            return self.cdf(y + 0.5) - below
        return self.density(y)

    def density(self, y: Vector) -> Vector:
        """Return the density at y, which for a count or an exact zero is its chance."""
        result = np.empty(len(y))
        for rows in self._blocks():
            part, own = self.take(rows), y[rows]
            z, masses = part._nodes_near(own)
            xi = np.clip(self.link.natural(part.location + part.sd * z), -300, 300)
            logs = self.family.kernel(own, xi, part.n) + self.family.constant(own, part.n)
            result[rows] = (masses * np.exp(logs)).sum(axis=0)
        return result

    def _nodes_near(self, y: Vector) -> tuple[Matrix, Matrix]:
        """Return nodes and masses that resolve the means for which y is likely."""
        if not self.sd.any():
            return np.zeros((1, len(y))), np.ones((1, len(y)))
        centre = self.family.natural(self._typical_mean(y))
        return self._nodes(centre + self._width(centre) * [[-4.0], [0.0], [4.0]])

    def _typical_mean(self, y: Vector) -> Vector:
        """Return a mean for which y is about the median."""
        if self.family.discrete:
            return (y + 1) / (self.n + 1 + 1e-9 * self.n if self.family.is_share else 1) + 1e-12
        if self.family.has_zeros:
            return np.maximum(y, 0.01 * self.inverse_link(self.location))
        return np.clip(y, 1e-100, 1 - 1e-15 if self.family.is_share else np.inf)

    def _width(self, xi: Vector) -> Vector:
        """Return the standard deviation of the family's noise on the scale of ξ."""
        return 1 / np.sqrt(np.maximum(self.family.information(xi, self.n), 0.25))

    def quantile(self, share: float) -> Vector:
        """Return the least y with this share of chance at or below it."""
        family = self.family
        if family.discrete and family.is_share and (self.n == 1).all():
            return (1 - self.mean() < share).astype(float)
        y = self.smooth_quantile(share)
        return np.maximum(np.ceil(y - 1e-9), 0.0) + 0.0 if family.discrete else y

    def smooth_quantile(self, share: float) -> Vector:
        """Return the y at which `cdf` is `share`. For a count it lies above −1."""
        x = np.empty(len(self.sd))
        sizes, size, counts = np.unique(self.n, return_inverse=True, return_counts=True)
        many = counts > 2 * np.prod(_TABLE)
        for n in sizes[many]:
            x[self.n == n] = self.take(self.n == n)._tabulated(share)
        x[~many[size]] = self.take(~many[size])._root(share)
        if self.family.has_zeros and not self.family.discrete:
            return np.where(x > self.location - 25, np.exp(x), 0.0)
        return self._response(x)

    def _response(self, x: Vector) -> Vector:
        """Map the real line onto the values at which `cdf` is defined."""
        if not self.family.discrete:
            return self.family.mean(x)
        return (self.n + 1) * expit(x) - 1 if self.family.is_share else np.expm1(x)

    def _root(self, share: float) -> Vector:
        """Solve on the scale of `_response`, where the normal score of `cdf` is nearly straight.

        Secant steps are kept within the bracket that is known so far.
        """
        family, target = self.family, ndtri(share)
        with np.errstate(over="ignore"):
            centre, upper = (self.link.natural(self.location + k * self.sd) for k in (0, 1))
        centre = np.clip(centre, -30 if family.is_share else -200, 30 if family.is_share else 200)
        spread = np.minimum(np.hypot(upper - centre, self._width(centre)), 10.0)
        x, slope = centre + target * spread, 1 / spread
        if family.discrete:
            mean = family.mean(x)
            x = (
                logit((self.n * mean + 0.5) / (self.n + 1))
                if family.is_share
                else np.log(mean + 0.5)
            )
        low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
        last_x, last_gap, rows = x.copy(), np.full(len(x), np.nan), np.arange(len(x))
        if family.has_zeros and not family.discrete:
            zero = self.cdf(np.zeros(len(x))) >= share
            x[zero], rows = self.location[zero] - 30, rows[~zero]
        for _ in range(60):
            if not len(rows):
                break
            part, here = self.take(rows), x[rows]
            gap = ndtri(np.clip(part.cdf(part._response(here)), 1e-300, 1 - 1e-16)) - target
            low[rows], high[rows] = np.where(gap < 0, (here, high[rows]), (low[rows], here))
            with np.errstate(all="ignore"):
                secant = (gap - last_gap[rows]) / (here - last_x[rows])
                slope[rows] = np.where(secant > 0, secant, slope[rows])
                new = here - np.clip(gap / slope[rows], -8, 8)
                inside = (new >= low[rows]) & (new <= high[rows])
                x[rows] = np.where(inside, new, (low[rows] + high[rows]) / 2)
            last_x[rows], last_gap[rows] = here, gap
            rows = rows[(np.abs(gap) > 1e-4) & (np.abs(x[rows] - here) > 1e-10)]
        return x

    def _tabulated(self, share: float) -> Vector:
        """Interpolate `_root` in the location and the sd, for rows of one size."""
        points = np.column_stack([self.location, self.sd])
        ends = np.quantile(points, [0.001, 0.999], axis=0) + np.array([[0.0], [1e-9]])
        axes = [np.linspace(low, high, size) for low, high, size in zip(*ends, _TABLE, strict=True)]
        location, sd = (grid.ravel() for grid in np.meshgrid(*axes, indexing="ij"))
        table = replace(self, location=location, sd=sd, n=np.full(len(sd), self.n[0]))._root(share)
        # An amount that can be zero has no bound on its logarithm, so it is interpolated itself.
        amount = self.family.has_zeros and not self.family.discrete
        values = (np.exp(table) if amount else table).reshape(_TABLE)
        x = RegularGridInterpolator(axes, values, bounds_error=False)(points)
        x = np.log(x) if amount else x
        x[np.isnan(x)] = self.take(np.isnan(x))._root(share)
        return x

    def normal_scores(self, y: Vector, uniform: Vector) -> tuple[Vector, Vector]:
        """Return randomised quantile residuals, and their means over the randomisation.

        A residual is Φ⁻¹ of a point between P(Y < y) and P(Y ≤ y), so that it is standard normal.

        References
        ----------
        Dunn and Smyth (1996), Journal of Computational and Graphical Statistics 5, 236-244.
        """
        upper = self.cdf(y)
        lower = self.cdf(np.maximum(y - 1, 0)) if self.family.discrete else upper
        lower, upper = (np.clip(p, 1e-15, 1 - 1e-15) for p in (lower * (y > 0), upper))
        scores, ends = ndtri(lower + uniform * (upper - lower)), ndtri([lower, upper])
        mass = np.diff(ndtr(ends), axis=0)[0]
        fall = -np.diff(np.exp(-(ends**2) / 2), axis=0)[0] / np.sqrt(2 * np.pi)
        return scores, np.divide(fall, mass, out=scores.copy(), where=mass > 1e-9)
