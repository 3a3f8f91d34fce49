"""Folds for data in space and time, chosen by what is to be predicted."""

import datetime
import math
from collections.abc import Hashable
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatreg._types import Array, Columns, Crs, Indices, Seed
from spatreg.data.columns import as_numbers, column, find_columns, named_rows
from spatreg.data.layout import lay_out, untied
from spatreg.data.targets import Target
from spatreg.distances import TIE, Distance
from spatreg.errors import InputError, check_choice, check_count, check_number, warn
from spatreg.splits.base import Folds, Pair, Splitter, check_enough, generator
from spatreg.splits.blocks import kmeans
from spatreg.splits.dead_zone import DeadZone, thinned
from spatreg.splits.plain import LeaveLocationOut, RandomKFold
from spatreg.splits.radius import gaps

_ESTIMANDS = ("interpolation", "imputation", "extrapolation", "replication", "forecast")
_SERVES = {
    "radius": ("extrapolation", "replication"),
    "gap": ("replication", "forecast"),
    "order_by": ("imputation",),
}


class SpaceTimeSplit(Splitter):
    """The folds that estimate one kind of space-time prediction error (after Watson et al. 2020).

    Parameters
    ----------
    time : str or int
        The column of dates or numbers. Text must be ISO dates, such as 2020-03-04.
    estimand : str
        ``"interpolation"``, a new site among the monitors: folds of whole locations.
        ``"imputation"``, a missing day at a monitor: random rows.
        ``"extrapolation"``, a distant site: whole locations with a dead zone.
        ``"replication"``, a new realisation: space-time blocks with a dead zone.
        ``"forecast"``, later days: the times are cut into ``n_splits + 1`` periods, and each but
        the first is predicted from those before it.
    n_splits : int or None, default 10
        None leaves out one location at a time, for interpolation and extrapolation.
    radius : float, optional
        The dead zone in space, which extrapolation and replication need. For replication, make it
        as wide as the dependence. Extrapolation also takes ``"match"``, with a `target`.
    gap : float or timedelta, optional
        The dead zone in time, in days for dates. A forecast trains on rows at least this long
        before its period. Replication drops a row that is within both `radius` and `gap` of the
        block; with no gap, those within `radius` at any time.
    location : str or int, optional
        As in `LeaveLocationOut`. Idle but for interpolation and extrapolation.
    distance, target : optional
        As in `DeadZone`. Idle without a `radius`.
    coords, crs : optional
    random_state : int, Generator or None, default 0
        Idle for a forecast, and when one location is left out at a time.
    order_by : str or sequence of str, optional
        For imputation, as in `RandomKFold`. Name the time, and the draw ignores the index.

    Examples
    --------
    >>> import pandas as pd
    >>> import spatreg as sr
    >>> days = pd.DataFrame({"day": [1, 1, 2, 2, 3, 3]})
    >>> cv = sr.SpaceTimeSplit("day", "forecast", n_splits=2)
    >>> [(train.tolist(), test.tolist()) for train, test in cv.split(days)]
    [([0, 1], [2, 3]), ([0, 1, 2, 3], [4, 5])]
    """

    def __init__(
        self,
        time: Hashable,
        estimand: str,
        n_splits: int | None = 10,
        radius: float | str | None = None,
        *,
        gap: float | datetime.timedelta | np.timedelta64 | None = None,
        location: Hashable | None = None,
        distance: Distance | None = None,
        target: Target = None,
        coords: Columns = None,
        crs: Crs = None,
        random_state: Seed = 0,
        order_by: Columns = None,
    ) -> None:
        self.time, self.estimand, self.n_splits, self.radius = time, estimand, n_splits, radius
        self.gap, self.location, self.distance, self.target = gap, location, distance, target
        self.coords, self.crs, self.random_state = coords, crs, random_state
        self.order_by = order_by

    def _count(self) -> int | None:
        check_choice("estimand", self.estimand, _ESTIMANDS)
        if self.n_splits is None and self.estimand in ("interpolation", "extrapolation"):
            return None
        check_count("n_splits", self.n_splits, 1 if self.estimand == "forecast" else 2)
        return self.n_splits

    def _folds(self, table: pd.DataFrame, y: ArrayLike | None, groups: ArrayLike | None) -> Folds:
        times, count = read_times(table, self.time), self.n_splits or 0
        self._check_zones()
        if self.estimand == "forecast":
            return _forecasts(times, count, self._days() or 0.0)
        if self.estimand == "replication":
            return self._blocks(table, times, count)
        coords, crs, seed = self.coords, self.crs, self.random_state
        if self.estimand == "imputation":
            return RandomKFold(
                count, coords=coords, crs=crs, random_state=seed, order_by=self.order_by
            ).folds(table)
        scheme: Splitter = LeaveLocationOut(
            self.n_splits, self.location, coords=coords, crs=crs, random_state=seed
        )
        if self.estimand == "extrapolation" and self.radius is not None:
            scheme = DeadZone(scheme, self.radius, self.distance, self.target)
        return scheme.folds(table, y, groups)

    def _check_zones(self) -> None:
        zoned = self.estimand in ("extrapolation", "replication")
        if zoned and self.radius is None:
            raise InputError(
                f"estimand={self.estimand!r} needs a dead zone. Give radius, such as the practical "
                "range of the variogram."
            )
        for name, estimands in _SERVES.items():
            if getattr(self, name) is not None and self.estimand not in estimands:
                served = " and ".join(estimands)
                warn(f"{name} is ignored: it serves {served}, not {self.estimand}.")

    def _days(self) -> float | None:
        if isinstance(self.gap, datetime.timedelta | np.timedelta64):
            days = pd.Timedelta(self.gap) / pd.Timedelta(days=1)
        elif (days := self.gap) is None:
            return None
        check_number("gap", days, 0, closed="[")
        return float(days)

    def _blocks(self, table: pd.DataFrame, times: Array, count: int) -> Folds:
        check_number("radius", self.radius, 0, closed="[")
        straight = lay_out(table, "SpaceTimeSplit", self.coords, self.crs)
        layout = lay_out(table, "SpaceTimeSplit", self.coords, self.crs, None, self.distance)
        periods = min(math.isqrt(count), len(np.unique(times)))
        period, block = _periods(times, periods), np.empty(len(table), dtype=np.intp)
        rng = generator(self.random_state)
        for number, folds in enumerate(np.array_split(np.arange(count), periods)):
            rows = np.flatnonzero(period == number)
            sites = straight.sites_of(rows)
            check_enough(count, len(sites) * periods, "pairing of a location and a period")
            cluster = kmeans(untied(straight.sites[sites]), len(folds), rng)
            block[rows] = folds[cluster[np.searchsorted(sites, straight.site_of_row[rows])]]
        plain, gap, dropped = Folds.from_labels(block), self._days(), []
        for fold, (train, test) in enumerate(plain):
            near = (
                gaps(layout, train, test) < cast(float, self.radius) * (1 - TIE) - layout.rounding
            )
            if gap is not None:
                lag = np.maximum(times[test].min() - times[train], times[train] - times[test].max())
                near &= (lag <= 0) | (lag < gap * (1 - TIE))
            if near.all():
                raise InputError(
                    f"A dead zone of radius {self.radius:.4g} leaves fold {fold} with no training "
                    "rows. Use a smaller radius, a shorter gap, or more folds."
                )
            dropped.append(np.flatnonzero(near))
        return thinned(plain, dropped, f"Blocks span {periods} periods, each with a dead zone.")


def read_times(table: pd.DataFrame, time: Hashable) -> Array:
    """Return a column of times as numbers, with dates in days. No date is ever guessed."""
    values = column(table, find_columns(table, time, "time")[0])
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object).infer_objects()
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    times = as_numbers(values)
    if (missing := np.isnan(times)).any():
        raise InputError(
            f"The time {values.name!r} is missing in {named_rows(table.index, missing)}. Drop "
            "those rows first."
        )
    return times


def _periods(times: Array, count: int) -> Indices:
    """Return each row's period; the periods hold as many distinct times each."""
    distinct, rank = np.unique(times, return_inverse=True)
    return rank * count // len(distinct)


def _forecasts(times: Array, n_splits: int, gap: float) -> Folds:
    if (distinct := len(np.unique(times))) <= n_splits:
        raise InputError(
            f"{n_splits} forecast folds need {n_splits + 1} distinct times, but the data have only "
            f"{distinct}. Lower n_splits.",
            arguments=["n_splits"],
        )
    period = _periods(times, n_splits + 1)

    def pair(fold: int) -> Pair:
        test = np.flatnonzero(period == fold + 1)
        early = (period <= fold) & (times[test].min() - times >= gap * (1 - TIE))
        return np.flatnonzero(early), test

    if len(pair(0)[0]) == 0:
        raise InputError(
            f"A gap of {gap:g} leaves the first forecast with no training rows. Shorten it, or "
            "lower n_splits.",
            arguments=["n_splits"],
        )
    return Folds(n_splits, pair)
