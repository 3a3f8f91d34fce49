"""The predictive distribution of each row, from which every interval and score is read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import ndtri, stdtrit

from spatreg._types import Array, Indices
from spatreg.models.transforms import TRANSFORMS

_INTERPOLATED_FROM = 10_000


@dataclass(frozen=True)
class Predictive:
    """Student's t around a location, on the scale on which the model was fitted.

    Arrays have one row for each row predicted, and a column for each response if there are several.

    Attributes
    ----------
    location : ndarray
    scale : ndarray or None
        The plug-in standard error; None if it was not asked for.
    df : ndarray or None
        None, or infinity, stands for the normal distribution.
    transform : str or None
        The name of the transform from the response's units to the fitted scale.
    shortfall : ndarray or None
        With a transform: by how much the variance of `location` falls short of the target's.
    noise : float or ndarray
        With a transform: the variance of noise that the target is an average over.
    errors : ndarray or None
        Sorted absolute errors in units of `scale`. If given, limits come from them in place of t.
    mean, slope : ndarray or None
        With a transform whose usual way back does not hold: the prediction, and the standard error
        as a multiple of `scale`, in the response's units.
    floor : float
        With a transform: the least value that the response can have.
    """

    location: Array
    scale: Array | None = None
    df: Array | None = None
    transform: str | None = None
    shortfall: Array | None = None
    noise: float | Array = 0.0
    errors: Array | None = None
    mean: Array | None = None
    slope: Array | None = None
    floor: float = -np.inf

    @property
    def prediction(self) -> Array:
        """The unbiased prediction in the response's units."""
        if self.transform is None:
            return self.location
        if self.mean is not None:
            return self.mean
        assert self.shortfall is not None
        mean = TRANSFORMS[self.transform].mean(self.location, self.shortfall + self.noise)
        return np.maximum(mean, self.floor)

    @property
    def se(self) -> Array:
        """The standard error in the response's units."""
        assert self.scale is not None
        if self.transform is None:
            return self.scale
        if self.slope is not None:
            return self.slope * self.scale
        assert self.shortfall is not None
        return TRANSFORMS[self.transform].se(
            self.location, self.shortfall + self.noise, self.scale**2
        )

    def quantile(self, share: float) -> Array:
        """Return the value, in the response's units, that has this share of chance below it."""
        assert self.scale is not None
        if self.errors is not None:
            rank = min(int(np.ceil((len(self.errors) + 1) * abs(2 * share - 1))), len(self.errors))
            multiple = np.sign(share - 0.5) * self.errors[max(rank, 1) - 1]
        else:
            multiple = ndtri(share) if self.df is None else t_quantile(self.df, share)
        if self.mean is not None and np.any(self.noise):
            # A corrected mean over noise has no quantiles on the fitted scale; it is log-normal.
            variance = np.log1p((self.se / (amount := self.mean - self.floor)) ** 2)
            return self.floor + amount * np.exp(multiple * np.sqrt(variance) - variance / 2)
        value = self.location + multiple * self.scale
        if self.transform is None:
            return value
        return np.maximum(TRANSFORMS[self.transform].back(value, self.noise), self.floor)

    def limits(self, level: float) -> tuple[Array, Array]:
        """Return the ends of the central interval."""
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def columns(self, level: float) -> Array:
        """Return the prediction, the standard error and both limits along a new last axis."""
        return np.stack([self.prediction, self.se, *self.limits(level)], axis=-1)

    @classmethod
    def gather(cls, parts: Sequence[tuple[Indices, Self]], size: int) -> Self:
        """Join distributions, each with its row positions. Rows that none covers are NaN."""
        joined = {}
        for name, first in vars(parts[0][1]).items():
            if name != "errors" and isinstance(first, np.ndarray) and first.ndim:
                joined[name] = np.full((size, *first.shape[1:]), np.nan)
                for positions, part in parts:
                    joined[name][positions] = getattr(part, name)
        return replace(parts[0][1], **joined)  # type: ignore[arg-type]


def t_quantile(df: Array, share: float) -> Array:
    """Return Student's quantiles; for many rows from a polynomial in 1/df, which is far faster."""
    inverse = 1 / df
    if df.size < _INTERPOLATED_FROM or not (most := np.fmax.reduce(inverse, axis=None)) > 0:
        return stdtrit(df, share)
    curve = Chebyshev.interpolate(lambda x: np.arcsinh(stdtrit(1 / x, share)), 24, (0, most))
    return np.sinh(curve(inverse))
