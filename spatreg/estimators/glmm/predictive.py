"""The predictive distribution of a response that is not Gaussian."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from spatreg._types import Array, Vector
from spatreg.families import Family
from spatreg.families.mixture import Mixture
from spatreg.models.predictive import Predictive, t_quantile


@dataclass(frozen=True, kw_only=True)
class FamilyPredictive(Predictive):
    """A family around the inverse link of an uncertain η, which is Student's t with `df`.

    `location` is the expected response and `scale` its standard error, both in the response's
    units. `noise` is the nugget, on the scale of the link.

    Attributes
    ----------
    family : Family
    link_name : str
    latent, latent_variance : ndarray
        The mean of η, and its variance without the nugget.
    trials : ndarray
    unit : ndarray
        What an expected share is multiplied by: 1, or the trials for a number of successes.
    observation : bool
        Whether the target is a new observation, rather than its expected value.
    """

    family: Family
    link_name: str
    latent: Vector
    latent_variance: Vector
    trials: Vector
    unit: Vector
    observation: bool

    @property
    def mixture(self) -> Mixture:
        """The distribution of a new observation, with a normal η."""
        sd = np.sqrt(self.latent_variance + self.noise)
        return Mixture(self.family, self.link_name, self.latent, sd, self.trials)

    def with_se(self) -> "FamilyPredictive":
        """Fill in the standard error."""
        if self.observation or not np.any(self.noise):
            _, of_mean, of_family = self.mixture.moments()
            variance = of_mean + of_family * self.observation
        else:
            variance = surface_variance(self.mixture.loadings(), self.latent_variance, self.noise)
        return replace(self, scale=self.unit * np.sqrt(variance))

    def quantile(self, share: float) -> Array:
        """Return the value that has this share of chance below it."""
        if self.errors is not None:  # Limits that were calibrated on held-out errors.
            most = self.unit if self.family.is_share else np.inf
            return np.clip(super().quantile(share), 0, most)
        result, known = np.full(len(self.latent), np.nan), ~np.isnan(self.latent)
        sd = np.sqrt(self.latent_variance) * stretch(self.df, share)
        nugget = np.broadcast_to(self.noise, sd.shape)
        if self.observation:
            wide = replace(self.mixture, sd=np.sqrt(sd**2 + nugget))
            result[known] = wide.take(known).quantile(share) / self.trials[known]
        else:
            at = replace(self.mixture, location=self.latent + ndtri(share) * sd, sd=np.sqrt(nugget))
            result[known] = at.take(known).mean()
        counted = self.observation and self.family.discrete
        return np.where(counted & (self.unit > 1), np.round(result * self.unit), result * self.unit)


def stretch(df: Vector | None, share: float) -> Vector | float:
    """Return what widens a normal distribution so that this quantile is that of Student's t."""
    tail = min(share, 1 - share, 0.49)
    return 1.0 if df is None else t_quantile(df, tail) / ndtri(tail)


def surface_variance(loadings: Array, variance: Vector, nugget: Array | float) -> Vector:
    """Return the variance of the mean over the nugget, from `Mixture.loadings`."""
    shared = variance / np.maximum(variance + nugget, 1e-300)
    return (loadings**2 * shared ** np.arange(1, len(loadings) + 1)[:, None]).sum(axis=0)
