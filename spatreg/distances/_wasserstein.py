"""W: the area between two empirical distribution functions of distances."""

import numpy as np

from spatreg._types import Array


class Mismatch:
    """W between the target's distances and any sample of one size, as a sum over quantiles.

    A site with no way to any other counts as the farthest of the finite distances.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import Mismatch
    >>> mismatch = Mismatch(np.array([1.0, 2.0, 3.0]), size=3)
    >>> round(mismatch(np.array([3.0, 4.0, 5.0])), 6)  # each distance is longer by 2
    2.0
    """

    def __init__(self, target: Array, size: int) -> None:
        m = len(target)
        edges = np.union1d(np.arange(size + 1) * m, np.arange(m + 1) * size)
        self._ranks, self._widths = edges[:-1] // m, np.diff(edges) / (size * m)
        self._target = np.sort(target)[edges[:-1] // size]

    def __call__(self, sample: Array) -> float:
        """Return W."""
        ordered = np.sort(sample)
        if np.isinf(ordered[-1]):
            finite = np.isfinite(ordered)
            ordered[~finite] = ordered.max(where=finite, initial=self._target[-1])
        return float(self._widths @ np.abs(ordered[self._ranks] - self._target))

    def at_least(self, low: Array, high: Array) -> float:
        """Return a lower bound on W, for a sample known to lie between two others."""
        above = np.sort(low)[self._ranks] - self._target
        below = self._target - np.sort(high)[self._ranks]
        return float(self._widths @ np.maximum(np.maximum(above, below), 0.0))


def wasserstein(sample: Array, target: Array) -> float:
    """Return W between two samples.

    W = ∫ |F(r) − G(r)| dr = ∫₀¹ |F⁻¹(u) − G⁻¹(u)| du, for the empirical distribution functions F
    and G of the samples (Linnenbrink et al. 2024).

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.distances import wasserstein
    >>> round(wasserstein(np.array([3.0, 4.0]), np.array([1.0, 2.0])), 6)  # a shift by 2
    2.0
    """
    return Mismatch(target, len(sample))(sample)
