"""The posterior predictive distribution of a GLMM: its distributions at several θ, blended."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from spatreg._types import Array, Indices, Mask, Matrix, Vector
from spatreg.estimators.glmm.predictive import FamilyPredictive
from spatreg.families import Family
from spatreg.families.mixture import Mixture
from spatreg.mixed.bayes.mixture import NormalMixture


@dataclass(frozen=True, eq=False)
class Blend(Mixture):
    """A weighted average of `parts`. Its own `location` and `sd` are the moments of their η."""

    weights: Vector
    parts: Sequence[Mixture]

    def take(self, rows: Indices | Mask | slice) -> Self:
        """Select rows."""
        return replace(super().take(rows), parts=[part.take(rows) for part in self.parts])

    def mean(self) -> Vector:
        """Return E[μ]."""
        return self.weights @ [part.mean() for part in self.parts]

    def cdf(self, y: Vector) -> Vector:
        """Return P(Y ≤ y)."""
        return self.weights @ [part.cdf(y) for part in self.parts]

    def density(self, y: Vector) -> Vector:
        """Return the density at y."""
        return self.weights @ [part.density(y) for part in self.parts]

    def _tabulated(self, share: float) -> Vector:
        """Read each part from its own tables, and take it as normal near that quantile."""
        if self.family.has_zeros and not self.family.discrete:
            return self._root(share)
        score = ndtri(share)
        step = 0.5 if score < 0 else -0.5
        here, near = (
            np.column_stack([part._tabulated(own) for part in self.parts])
            for own in (share, ndtr(score + step))
        )
        sds = np.maximum((near - here) / step, 0)
        return NormalMixture(self.weights, here - score * sds, sds).quantile(share)


@dataclass(frozen=True, kw_only=True)
class BlendPredictive(FamilyPredictive):
    """The predictions at k values of the parameters, averaged. Its own η has their moments.

    Attributes
    ----------
    weights, families, nuggets : tuple of length k
    latents, latent_variances : ndarray of shape (m, k)
    """

    weights: tuple[float, ...]
    families: tuple[Family, ...]
    nuggets: tuple[float, ...]
    latents: Matrix
    latent_variances: Matrix

    @classmethod
    def of(
        cls, weights: Vector, parts: Sequence[FamilyPredictive], nuggets: Vector, family: Family
    ) -> Self:
        """Average some predictions. `family` is the one at the posterior medians."""
        eta = NormalMixture.of(weights, [(p.latent, np.sqrt(p.latent_variance)) for p in parts])
        first, means = parts[0], np.column_stack([part.location for part in parts])
        ses = None if first.scale is None else np.column_stack([part.se for part in parts])
        return cls(
            means @ weights,
            None if ses is None else NormalMixture(weights, means, ses).sd,
            noise=np.full(len(means), nuggets @ weights),
            family=family,
            link_name=first.link_name,
            latent=eta.mean,
            latent_variance=eta.sd**2,
            trials=first.trials,
            unit=first.unit,
            observation=first.observation,
            weights=tuple(weights),
            families=tuple(part.family for part in parts),
            nuggets=tuple(nuggets),
            latents=eta.means,
            latent_variances=eta.sds**2,
        )

    @property
    def mixture(self) -> Blend:
        """The distribution of a new observation."""
        sds = np.sqrt(self.latent_variances + self.nuggets)
        each = zip(self.families, self.latents.T, sds.T, strict=True)
        parts = [Mixture(family, self.link_name, eta, sd, self.trials) for family, eta, sd in each]
        return Blend(**vars(super().mixture), weights=np.array(self.weights), parts=parts)

    def quantile(self, share: float) -> Array:
        """Return the value that has this share of chance below it."""
        if self.observation or self.errors is not None:
            return super().quantile(share)
        weights, nuggets = np.array(self.weights), np.array(self.nuggets)
        # Under the log link, averaging over a nugget is a shift. A share gets the mean nugget.
        shifts = (nuggets - nuggets @ weights) / 2 * (not self.family.is_share)
        parts = NormalMixture(weights, self.latents + shifts, np.sqrt(self.latent_variances))
        at = replace(super().mixture, location=parts.quantile(share), sd=np.sqrt(self.noise))
        result, known = np.full(len(self.latent), np.nan), ~np.isnan(self.latent)
        result[known] = at.take(known).mean()
        return result * self.unit
