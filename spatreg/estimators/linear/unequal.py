"""Unequal variances: from `weights`, `error_variance` and `variance` to the noise and its scale."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spatreg._types import Matrix, Vector
from spatreg.cov.kernels import SameGroup
from spatreg.cov.noise import KNOWN, WEIGHTS, Noise
from spatreg.cov.scale import POWER, LevelScale, PowerScale, Scale
from spatreg.cov.sites import Sites
from spatreg.data.columns import named_rows
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.schema import Schema
from spatreg.errors import InputError, listing, warn
from spatreg.estimators.linear.fit import LinearFit
from spatreg.mixed.gls import GLSFit
from spatreg.models.fit import State
from spatreg.solvers.trend import Trend
from spatreg.variance import ByLevel, Power

#: A fitted value counts as at least this share of the average one.
_FLOOR = 0.1
_MOST_ROUNDS = 40


class Unequal(NamedTuple):
    """A model's arguments for unequal variances."""

    weights: Hashable = None
    error_variance: Hashable = None
    variance: Power | ByLevel | None = None

    @property
    def follows_trend(self) -> bool:
        """Whether the variance is a power of the fitted value."""
        return isinstance(self.variance, Power) and self.variance.on == "fitted"

    def columns(self, spec: ColumnSpec) -> ColumnSpec:
        """Check the arguments, and add the columns that they name."""
        given = {WEIGHTS: self.weights, KNOWN: self.error_variance}
        for argument, name in given.items():
            if name is not None and not isinstance(name, str | int | np.integer):
                raise InputError(
                    f"{argument} must be the name of a column, so that it follows the rows into "
                    f"every fold. Put the values in the table, and pass {argument}='name'."
                )
        spec = replace(spec, precision={k: name for k, name in given.items() if name is not None})
        if isinstance(self.variance, ByLevel):
            key = SameGroup(self.variance.on).key
            return replace(spec, groups={**spec.groups, key: self.variance.on})
        if not isinstance(self.variance, Power | None):
            raise InputError(
                f"variance={self.variance!r} is no variance function. Use sr.variance.Power("
                "'height'), sr.variance.Power('fitted') or sr.variance.ByLevel('site')."
            )
        if self.variance is None or self.follows_trend:
            return spec
        return replace(spec, numbers={**spec.numbers, POWER: [self.variance.on]})

    def noise(self, nugget: float | None) -> Noise:
        """Return the noise term."""
        weights = None if self.weights is None else WEIGHTS
        return Noise(nugget, weights, None if self.error_variance is None else KNOWN)

    def scale(self, frame: ModelFrame, schema: Schema, centred: bool) -> Scale | None:
        """Return the factor D of these rows. It may be `centred` if no variance is given."""
        if isinstance(self.variance, ByLevel):
            return _level_scale(self.variance, frame, schema, centred)
        if self.variance is None:
            return None
        size, power = np.abs(frame.sites.blocks[POWER][:, 0]), self.variance.power
        if not size.all():
            raise InputError(
                f"{self.variance!r} would give no variance to {named_rows(frame.index, size == 0)}"
                f", where {self.variance.on!r} is 0. Add a constant to a copy of that column, or "
                "use Power('fitted')."
            )
        if power is None and np.ptp(size) <= 1e-9 * size.max():
            raise InputError(
                f"{self.variance.on!r} has the same size in every row, so its power cannot be "
                "estimated. Leave variance out, or name something that varies."
            )
        centre = float(np.exp(np.log(size).mean())) if centred else 1.0
        return PowerScale(POWER, None if power is None else np.array([power]), size.min(), centre)

    def fitted(self, gls: GLSFit, schema: Schema) -> Power | ByLevel | None:
        """Return the variance function with its numbers filled in."""
        if self.variance is None or gls.structure.scale is None:
            return None
        gamma = gls.structure.scale_values(gls.theta)
        if isinstance(self.variance, Power):
            return replace(self.variance, power=float(gamma[0]))
        levels = schema.group_levels[gls.structure.scale.key]
        ratios = np.exp(np.r_[np.zeros(len(levels) - len(gamma)), gamma])
        return ByLevel(self.variance.on, dict(zip(levels, ratios.tolist(), strict=True)))


def _level_scale(function: ByLevel, frame: ModelFrame, schema: Schema, centred: bool) -> Scale:
    key, ratios = SameGroup(function.on).key, function.ratios
    levels = schema.group_levels[key]
    if ratios is not None:
        if lacking := [level for level in levels if level not in ratios.index]:
            raise InputError(f"The ratios of {function.on!r} lack {listing(lacking)}. Give all.")
        return LevelScale(key, np.log(ratios.loc[levels].to_numpy()), len(levels))
    counts = np.bincount(frame.sites.blocks[key][:, 0].astype(int))
    if few := [level for level, count in zip(levels, counts, strict=True) if count < 3]:
        warn(
            f"The variance of {listing(few)} in {function.on!r} rests on fewer than three rows, so "
            "its intervals are in doubt. Merge rare levels."
        )
    return LevelScale(key, None, len(levels), centred)


@dataclass(frozen=True, eq=False)
class FittedSize:
    """The size of the trend x′β, held above a floor so that zero and the wrong sign do no harm."""

    coef: Vector
    sign: float
    floor: float

    @classmethod
    def of(cls, rows: ModelFrame, coef: Vector) -> "FittedSize":
        """Turn the trend so that it is mostly positive, and set the floor from these rows."""
        trend = cls(coef, 1.0, -np.inf)(rows)
        return cls(coef, -1.0 if trend.mean() < 0 else 1.0, _FLOOR * np.abs(trend).mean() or 1.0)

    def __call__(self, rows: ModelFrame) -> Matrix:
        """Return the block whose power is taken."""
        trend = rows.x @ self.coef + (0.0 if rows.offset is None else rows.offset)
        return np.maximum(self.sign * trend, self.floor)[:, None]


def iterate_on_trend(
    fit: Callable[[ModelFrame, State, Vector | None], LinearFit],
    frame: ModelFrame,
    trend: Trend,
    state: State,
) -> LinearFit:
    """Alternate between a trend and the variances that follow from it, until neither moves.

    `fit` takes the rows, saved estimates, and a θ to climb from. A step that does not shrink is
    halved, since the two can swing to and fro.

    References
    ----------
    Carroll and Ruppert (1988), Transformation and Weighting in Regression, chapter 3.
    """
    coef, start, pace, last = np.asarray(state.get("trend", trend.coef)), None, 1.0, np.inf
    for _ in range(_MOST_ROUNDS):
        size = FittedSize.of(frame, coef)
        sites = Sites({**frame.sites.blocks, POWER: size(frame)})
        result = fit(replace(frame, sites=sites), state, start)
        result.derived, result.variance_trend = {POWER: size}, coef
        if state:
            return result
        moved = np.abs(np.log(FittedSize.of(frame, result.gls.coef)(frame) / size(frame))).max()
        if moved < 1e-4:
            return result
        pace, last = pace / 2 if moved > 0.9 * last else pace, moved
        coef, start = coef + max(pace, 0.1) * (result.gls.coef - coef), result.gls.theta
    result.converged = result.converged and bool(last < 1e-2)
    return result
