"""From coordinates and covariates to the columns of a mixed model."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from spatreg._types import Indices, Matrix
from spatreg.cov.sites import COORDS, Sites
from spatreg.data.frame import ModelFrame
from spatreg.data.surfaces import Basis
from spatreg.solvers.trend import Trend


class Expansion:
    """Turns rows into those of a mixed model, given a basis for each block of their sites.

    Free columns stand before the formula's, but for any that the formula already spans. Penalised
    columns replace their block. All sum to zero over the training rows, so that the intercept is
    the average level.

    Attributes
    ----------
    rows : ModelFrame
        The training rows, expanded.
    free : dict
        For each block, the positions of the free columns that are kept.
    scales : dict
        For each block, the divisor that makes the variances of its penalised columns sum to one.
    """

    def __init__(self, bases: Mapping[Hashable, Basis], frame: ModelFrame) -> None:
        self._bases, self._means, self.scales = bases, {}, {}
        self.free: dict[Hashable, Indices] = {}
        raw, spanned = self._raw(frame), frame.x
        for key, (free, columns) in raw.items():
            self._means[key] = free.mean(axis=0), columns.mean(axis=0)
            self.scales[key] = float(np.sqrt(columns.var(axis=0).sum()))
            centred = free - free.mean(axis=0)
            self.free[key] = _new_columns(spanned, centred)
            spanned = np.hstack([spanned, centred[:, self.free[key]]])
        self.frame = self._assembled(frame, raw, surface=True)

    def __call__(self, frame: ModelFrame, surface: bool = True) -> ModelFrame:
        """Expand other rows. Without `surface`, the columns of the coordinates are zero."""
        return self._assembled(frame, self._raw(frame), surface)

    def _raw(self, frame: ModelFrame) -> dict[Hashable, tuple[Matrix, Matrix]]:
        blocks = frame.sites.blocks
        return {k: (b.free(blocks[k]), b.columns(blocks[k])) for k, b in self._bases.items()}

    def _assembled(
        self, frame: ModelFrame, raw: dict[Hashable, tuple[Matrix, Matrix]], surface: bool
    ) -> ModelFrame:
        fixed, blocks = [], {}
        for key, (free, columns) in raw.items():
            present, means = surface or key != COORDS, self._means[key]
            fixed.append(present * (free - means[0])[:, self.free[key]])
            if self.scales[key]:
                blocks[key] = present * (columns - means[1]) / self.scales[key]
        sites = Sites(blocks or {COORDS: np.zeros((len(frame), 0))})
        return replace(frame, x=np.hstack([*fixed, frame.x]), sites=sites)


def _new_columns(old: Matrix, more: Matrix) -> Indices:
    """Return which of `more` clearly add to `old`, so that they can alias none of its columns."""
    if more.size == 0:
        return np.zeros(0, dtype=np.intp)
    trend = Trend(np.hstack([old, more]), np.zeros(len(old)))
    late = trend.kept >= old.shape[1]
    kept = trend.kept[late] - old.shape[1]
    left = np.abs((trend.basis[:, late] * more[:, kept]).sum(axis=0))
    return kept[left > 1e-5 * np.linalg.norm(more[:, kept], axis=0)]
