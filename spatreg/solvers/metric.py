"""The space in which rows that are near each other are those most correlated."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from spatreg._types import Array
from spatreg.cov.kernels import SameGroup
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.distances import ROUNDING, extent


class Metric:
    """Maps sites to points, allowing for anisotropy, for time, and for independent fields.

    Where several terms read one block, it follows the one whose variogram rises fastest.

    Attributes
    ----------
    rounding : float
        How far the rounding of the sites' coordinates may have moved their points.
    """

    def __init__(self, structure: Structure, theta: Array, sites: Sites) -> None:
        self._origin = {key: block.min(axis=0) for key, block in sites.blocks.items()}
        self._groups: set[Hashable] = set()
        self._steepest: dict[Hashable, tuple[tuple[float, float], Any, dict[str, float]]] = {}
        for term, (variance, shapes) in zip(structure.terms, structure.unpack(theta), strict=True):
            for kernel, shape in zip(term.kernels, shapes, strict=True):
                if isinstance(kernel, SameGroup):
                    self._groups.add(kernel.key)
                    continue
                size = extent(kernel.metric(sites.blocks[kernel.key], shape))
                rise = (variance * size, size)
                if kernel.key not in self._steepest or rise > self._steepest[kernel.key][0]:
                    self._steepest[kernel.key] = (rise, kernel, shape)
        self._apart = 10 * sum(rise[1] for rise, _, _ in self._steepest.values()) or 1.0
        self.rounding = ROUNDING * sum(
            float(np.linalg.norm(kernel.metric(np.diag(np.abs(self._origin[key])), shape)))
            for key, (_, kernel, shape) in self._steepest.items()
        )

    def __call__(self, sites: Sites) -> Array:
        """Return the points that stand for these sites."""
        parts = [
            kernel.metric(sites.blocks[key] - self._origin[key], shape)
            for key, (_, kernel, shape) in self._steepest.items()
        ]
        return np.hstack(parts + [self._apart * sites.blocks[key] for key in self._groups])
