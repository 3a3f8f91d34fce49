"""Transforms of the response, with the moments that lead back to its own units."""

from dataclasses import dataclass

import numpy as np

from spatreg._types import Array, Mask


@dataclass(frozen=True)
class Log:
    """log(y + shift)."""

    shift: float
    domain: str
    #: −y·g″(y)/g′(y) for the transform g, apart from its shift.
    bend = 1.0

    def allows(self, y: Array) -> Mask:
        """Tell which values can be transformed."""
        return y > -self.shift

    def forward(self, y: Array) -> Array:
        """Go to the fitted scale."""
        return np.log1p(y) if self.shift else np.log(y)

    def back(self, value: Array, noise: float | Array = 0.0) -> Array:
        """Go to the response's units, as the mean over noise of the given variance."""
        return (np.expm1 if self.shift else np.exp)(value + noise / 2)

    of_draw = back

    def mean(self, centre: Array, shortfall: Array) -> Array:
        """Return the prediction that has the expectation of the target."""
        return self.back(centre + shortfall / 2)

    def slope(self, centre: Array, variance: Array) -> Array:
        """Return the mean derivative of a draw in the response's units."""
        return np.exp(centre + variance / 2)

    def se(self, centre: Array, shortfall: Array, variance: Array) -> Array:
        """Return the standard deviation of a log-normal around `mean`."""
        return np.exp(centre + shortfall / 2) * np.sqrt(np.expm1(variance))


class Root:
    """The square root."""

    shift, domain, bend = 0.0, "at least 0", 0.5

    def allows(self, y: Array) -> Mask:
        """Tell which values can be transformed."""
        return y >= 0

    def forward(self, y: Array) -> Array:
        """Go to the fitted scale."""
        return np.sqrt(y)

    def back(self, value: Array, noise: float | Array = 0.0) -> Array:
        """As `Log.back`. A negative root stands for zero, which keeps the order."""
        return np.maximum(value, 0) ** 2 + noise

    def of_draw(self, value: Array, noise: float | Array = 0.0) -> Array:
        """As `back`, but squaring a negative root too, as `mean` assumes."""
        return value**2 + noise

    def mean(self, centre: Array, shortfall: Array) -> Array:
        """Return the prediction that has the expectation of the target, but never below zero."""
        return np.maximum(centre**2 + shortfall, 0)

    def slope(self, centre: Array, variance: Array) -> Array:
        """Return the mean derivative of a draw in the response's units."""
        return 2 * centre

    def se(self, centre: Array, shortfall: Array, variance: Array) -> Array:
        """Return the standard deviation of the square of a normal variable."""
        return np.sqrt(4 * centre**2 * variance + 2 * variance**2)


TRANSFORMS: dict[str, Log | Root] = {
    "log": Log(0.0, "above 0"),
    "log1p": Log(1.0, "above -1"),
    "sqrt": Root(),
}
