"""The space in which rows that are near each other are those most correlated."""

import copy
from collections.abc import Hashable

import numpy as np

from spatreg._types import Array
from spatreg.cov.kernels import Kernel, Margin
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.distances import ROUNDING, extent

#: In a stretched metric, the other blocks span this share of the leading one.
_MINOR = 0.05


class CorrelationSpace:
    """Maps sites to points, allowing for anisotropy, for time, and for independent fields.

    Where several terms read one block, it follows the one whose variogram rises fastest. Levels
    lie apart only if no term links them.
    """

    def __init__(self, structure: Structure, theta: Array, sites: Sites) -> None:
        self._origin = {key: block.min(axis=0) for key, block in sites.blocks.items()}
        self._groups: set[Hashable] = set()
        self._steepest: dict[Hashable, tuple[tuple[float, float], Kernel, dict[str, float]]] = {}
        for term, (variance, shapes) in zip(structure.terms, structure.unpack(theta), strict=True):
            for kernel, shape in zip(term.kernels, shapes, strict=True):
                if isinstance(kernel, Margin):
                    if all(other.within(kernel.key, sites) for other in structure.terms):
                        self._groups.add(kernel.key)
                    continue
                size = extent(kernel.metric(sites.blocks[kernel.key], shape))
                rise = (variance * size, size)
                if kernel.key not in self._steepest or rise > self._steepest[kernel.key][0]:
                    self._steepest[kernel.key] = (rise, kernel, shape)
        self._apart = 10 * sum(rise[1] for rise, _, _ in self._steepest.values()) or 1.0
        self._end = {key: block.max(axis=0) for key, block in sites.blocks.items()}
        self._scales = dict.fromkeys(self._steepest, 1.0)
        self._leading: list[Hashable] = []

    @property
    def rounding(self) -> float:
        """How far the rounding of the sites' coordinates may have moved their points."""
        moves = (self._mapped(key, np.diag(np.abs(self._origin[key]))) for key in self._steepest)
        return ROUNDING * sum(float(np.linalg.norm(move)) for move in moves)

    def stretched(self) -> list["CorrelationSpace"]:
        """Return, if there are several blocks, a metric for each in which it outweighs the rest.

        With time stretched, the nearest rows are those of the nearest time at the nearest places.
        A time beyond the data's counts as their last.
        """
        sizes = {key: rise[1] for key, (rise, _, _) in self._steepest.items() if rise[1] > 0}
        metrics = []
        for leading in sizes if len(sizes) > 1 else ():
            metric = copy.copy(self)
            minor = {key: _MINOR * sizes[leading] / size for key, size in sizes.items()}
            metric._scales, metric._leading = self._scales | minor | {leading: 1.0}, [leading]
            metrics.append(metric)
        return metrics

    def __call__(self, sites: Sites) -> Array:
        """Return the points that stand for these sites."""
        blocks = dict(sites.blocks)
        for key in self._leading:
            blocks[key] = np.clip(blocks[key], self._origin[key], self._end[key])
        parts = [self._mapped(key, blocks[key] - self._origin[key]) for key in self._steepest]
        return np.hstack(parts + [self._apart * blocks[key] for key in self._groups])

    def _mapped(self, key: Hashable, offsets: Array) -> Array:
        _, kernel, shape = self._steepest[key]
        return self._scales[key] * kernel.metric(offsets, shape)
