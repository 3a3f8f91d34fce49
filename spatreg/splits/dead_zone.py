"""Dead zones: training rows near a test row are left out (Crosby et al. 2020)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatreg._types import Columns, Crs, Indices, Seed, Table
from spatreg.data.layout import Layout, lay_out
from spatreg.data.targets import Target
from spatreg.distances import TIE, Distance
from spatreg.errors import InputError, check_choice, check_number
from spatreg.splits.base import Folds, Pair, Splitter, generator
from spatreg.splits.order import row_ranks
from spatreg.splits.radius import gaps, heuristic_radius, matched_radius, radius_that_drops
from spatreg.splits.resolve import CrossValidator, Scheme, make_folds, resolve_cv


class DeadZone(Splitter):
    """Any folds, less the training rows that are closer than a radius to some test row.

    Parameters
    ----------
    cv : splitter, name, int or list of (train, test) pairs
    radius : float, "match" or "heuristic"
        In the units of the coordinates (km for longitude and latitude), or of `distance`. 0 gives
        the plain folds. ``"match"`` takes the radius at which held-out distances best match the
        target's, with the least W. ``"heuristic"`` is the rule of Crosby et al. (2020), which
        needs `range`; with a `distance`, it takes the radius that drops as many rows as the
        straight-line one would.
    distance : Precomputed, Network or Combined, optional
        In place of the straight line. Of two directions, the shorter counts.
    target : table of points, array, polygon or raster, optional
        Where the map will be predicted; needed unless `radius` is a number.
    range : float or fitted covariance, optional
        The practical range of the variogram.
    coords, crs : optional
        Shared with `cv`, in either direction.
    random_state : optional
        For a `cv` that is given by name or number.

    Examples
    --------
    >>> import pandas as pd
    >>> import spatreg as sr
    >>> line = pd.DataFrame({"x": [0, 10, 20, 30, 40], "y": 0})
    >>> cv = sr.DeadZone("loo", radius=15, coords=("x", "y"))
    >>> [train.tolist() for train, test in cv.split(line)]
    [[2, 3, 4], [3, 4], [0, 4], [0, 1], [0, 1, 2]]
    """

    def __init__(
        self,
        cv: Scheme,
        radius: float | str,
        distance: Distance | None = None,
        target: Target = None,
        range: float | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        random_state: Seed = 0,
    ) -> None:
        self.cv, self.radius, self.distance = cv, radius, distance
        self.target, self.range, self.coords, self.crs = target, range, coords, crs
        self.random_state = random_state

    def inherit(self, **given: object) -> Self:
        """Return a copy in which both this splitter and the wrapped one inherit the arguments."""
        inner = resolve_cv(self.cv)
        if isinstance(inner, Splitter):
            if not isinstance(self.cv, Splitter) and hasattr(inner, "random_state"):
                inner.random_state = self.random_state
            inner = inner.inherit(**_whereabouts(self)).inherit(**given)
        heir = Splitter.inherit(Splitter.inherit(self, **_whereabouts(inner)), **given)
        heir.cv = inner
        return heir

    @property
    def _inner(self) -> CrossValidator:
        """The scheme that is thinned, which `inherit` has made a splitter."""
        return cast(CrossValidator, self.cv)

    def _count(self) -> int | None:
        if isinstance(self.cv, str | int | list | tuple | Splitter):
            return cast(Splitter, resolve_cv(self.cv))._count()
        try:
            return int(self._inner.get_n_splits())
        except (AttributeError, TypeError, ValueError):
            return None

    def get_n_splits(
        self, X: Table | None = None, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> int:
        """Return the number of folds of the wrapped splitter."""
        if X is None:
            return super().get_n_splits()
        return int(self.inherit()._inner.get_n_splits(X, y, groups))

    def _folds(self, table: pd.DataFrame, y: ArrayLike | None, groups: ArrayLike | None) -> Folds:
        return self._both(table, y, groups)[1]

    def _both(
        self, table: pd.DataFrame, y: ArrayLike | None, groups: ArrayLike | None
    ) -> tuple[Folds, Folds]:
        """Return the folds without their dead zones and with them."""
        if isinstance(self.radius, str):
            check_choice("radius", self.radius, ("match", "heuristic"))
        else:
            check_number("radius", self.radius, 0, closed="[")
        zone = self.inherit()
        layout = lay_out(table, "DeadZone", zone.coords, zone.crs, zone.target, zone.distance)
        plain = make_folds(zone._inner, table, y, groups)
        radius, w = zone._radius(table, layout, plain)
        dropped, before = [], 0
        for fold, (train, test) in enumerate(plain):
            near = gaps(layout, train, test) < radius * (1 - TIE) - layout.rounding
            if near.all():
                raise InputError(
                    f"A dead zone of radius {radius:.4g} leaves fold {fold} with no training rows: "
                    f"the farthest is {gaps(layout, train, test).max():.4g} from a test row. Use a "
                    "smaller radius, or smaller or more compact folds, such as cv='loo' or 'block'."
                )
            dropped.append(np.flatnonzero(near))
            before += len(train)
        share = sum(map(len, dropped)) / before
        note = f"A dead zone of radius {radius:.4g} dropped {share:.1%} of the training rows."
        return plain, replace(thinned(plain, dropped, note), radius=radius, w=w)

    def _radius(
        self, table: pd.DataFrame, layout: Layout, plain: Folds
    ) -> tuple[float, float | None]:
        """Return the radius, and W if it was matched."""
        if not isinstance(self.radius, str):
            return float(self.radius), None
        if self.radius == "match":
            return matched_radius(layout, plain)
        reach = getattr(self.range, "practical_range", self.range)
        if reach is None:
            raise InputError(
                "radius='heuristic' needs the practical range of the variogram, as in "
                "range=model.covariance_.practical_range. Or use radius='match'.",
                arguments=["radius="],
            )
        check_number("range", reach, 0)
        if self.distance is None:
            return heuristic_radius(layout, reach), None
        straight = lay_out(table, "The heuristic radius", self.coords, self.crs, self.target)
        radius = heuristic_radius(straight, reach) * (1 - TIE)
        count = sum(int((gaps(straight, *pair) < radius).sum()) for pair in plain)
        return radius_that_drops(layout, plain, count), None


class RandomRemoval(Splitter):
    """A dead zone's folds, with as many training rows dropped at random in its place.

    This is the control for a dead zone: it shows how much of the rise in error comes from
    training on fewer rows, rather than from training on more distant ones.

    Parameters
    ----------
    dead_zone : DeadZone
    coords, crs : optional
    random_state : int, Generator or None, default 0
    order_by : str or sequence of str, optional
        Columns, other than the response, that tell apart the rows of one site. The draw follows
        each row's site, then these columns, then the index.

    Examples
    --------
    >>> import pandas as pd
    >>> import spatreg as sr
    >>> line = pd.DataFrame({"x": [0, 10, 20, 30, 40], "y": 0})
    >>> cv = sr.RandomRemoval(sr.DeadZone("loo", radius=15, coords=("x", "y")))
    >>> [len(train) for train, test in cv.split(line)]
    [3, 2, 2, 2, 3]
    """

    def __init__(
        self,
        dead_zone: DeadZone,
        *,
        coords: Columns = None,
        crs: Crs = None,
        random_state: Seed = 0,
        order_by: Columns = None,
    ) -> None:
        self.dead_zone, self.coords, self.crs = dead_zone, coords, crs
        self.random_state, self.order_by = random_state, order_by

    def inherit(self, **given: object) -> Self:
        """Return a copy in which both this splitter and its dead zone inherit the arguments."""
        zone = self._zone().inherit(**_whereabouts(self)).inherit(**given)
        heir = super().inherit(**_whereabouts(zone))
        heir.dead_zone = zone
        return heir

    def get_n_splits(
        self, X: Table | None = None, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> int:
        """Return the number of folds of the dead zone."""
        return self.inherit().dead_zone.get_n_splits(X, y, groups)

    def _zone(self) -> DeadZone:
        if not isinstance(self.dead_zone, DeadZone):
            raise InputError(f"RandomRemoval wraps a DeadZone, not {self.dead_zone!r}.")
        return self.dead_zone

    def _count(self) -> int | None:
        return self._zone()._count()

    def _folds(self, table: pd.DataFrame, y: ArrayLike | None, groups: ArrayLike | None) -> Folds:
        heir, rng, dropped = self.inherit(), generator(self.random_state), []
        plain, zoned = heir.dead_zone._both(table, y, groups)
        ranks = row_ranks(table, heir.coords, heir.crs, heir.order_by)
        for (train, _), (kept, _) in zip(plain, zoned, strict=True):
            drawn = rng.choice(len(train), len(train) - len(kept), replace=False)
            dropped.append(np.argsort(ranks[train], kind="stable")[drawn])
        note = f"Rows were dropped at random, as many as by a dead zone of {zoned.radius:.4g}."
        return thinned(plain, dropped, note)


def thinned(plain: Folds, dropped: Sequence[Indices], note: str) -> Folds:
    """Return folds without the entries at these places of each training set."""

    def pair(fold: int) -> Pair:
        train, test = plain[fold]
        return np.delete(train, dropped[fold]), test

    return replace(plain, pair=pair, notes=(*plain.notes, note), w=None)


def _whereabouts(splitter: object) -> dict[str, object]:
    return {name: getattr(splitter, name, None) for name in ("coords", "crs", "target")}
