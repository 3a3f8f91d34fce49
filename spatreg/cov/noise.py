"""The independent errors of a model: a diagonal matrix with an entry for each row."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from spatreg._types import Array
from spatreg.cov.sites import Sites

#: The blocks of `Sites` that hold precision weights and known error variances.
WEIGHTS: Hashable = "weights"
KNOWN: Hashable = "error_variance"


@dataclass(frozen=True)
class Noise:
    """N = diag(nugget / w + v), for precision weights w and known error variances v.

    Attributes
    ----------
    nugget : float or None
        None is estimated.
    weights, known : hashable, optional
        The blocks of `Sites` that hold w and v. Without them w is 1 and v is 0.
    by : hashable, optional
    levels : tuple
        The block of a factor's codes, and its levels, if each has a nugget of its own. That of a
        new level is their mean.

    Examples
    --------
    >>> sites = Sites({"w": np.array([[1.0], [4.0]])})
    >>> Noise(weights="w").shares(sites)
    array([1.  , 0.25])
    """

    nugget: float | None = None
    weights: Hashable | None = None
    known: Hashable | None = None
    by: Hashable | None = None
    levels: tuple[Hashable, ...] = ()

    @property
    def keys(self) -> list[Hashable]:
        """The blocks of `Sites` that the noise reads. With none, it is the same in every row."""
        return [key for key in (self.weights, self.known, self.by) if key is not None]

    def shares(self, sites: Sites) -> Array:
        """Return 1 / w, which is the derivative of the diagonal in the nugget."""
        if self.weights is None:
            return np.ones(sites.shape)
        return 1 / sites.blocks[self.weights][..., 0]

    def marks(self, sites: Sites) -> Array:
        """Return the share that the nugget of each level has in each row's, along a first axis."""
        codes, count = sites.blocks[self.by][..., 0], len(self.levels)
        return np.equal.outer(np.arange(count), codes) + (codes >= count) / count

    def errors(self, sites: Sites) -> Array | float:
        """Return v."""
        return 0.0 if self.known is None else sites.blocks[self.known][..., 0]
