"""Sums over the cells of a raster, zone by zone and window by window."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatreg._types import Array, Indices, Vector
from spatreg.data.cells import Cells, Region
from spatreg.models.summing import BATCH, Summing, Units, as_weights, noise_of, recentred
from spatreg.parallel import each_kind_once

#: Off a lattice every pair of cells is visited, so a zone's error comes from this many tiles.
_FEWEST_TILES, _MOST_TILES = 1 << 12, 1 << 14


@dataclass(frozen=True)
class Weighing:
    """What a cell counts for.

    Attributes
    ----------
    band : hashable or None
        The band of weights; without one a cell has the weight 1.
    plot_area : float or None
        In the unit of the weights.
    """

    band: Hashable | None
    plot_area: float | None

    def units(self, table: pd.DataFrame) -> Units:
        """Return cells as the units of one sum."""
        weight = np.ones(len(table)) if self.band is None else as_weights(table[self.band])
        noise = np.ones(len(table)) if self.plot_area is None else noise_of(weight, self.plot_area)
        return Units(table, np.zeros(len(table), np.intp), weight, noise)


class ZoneSums(NamedTuple):
    """Each zone's sum, the sum of its weights, and whether it has a cell."""

    values: Array
    sizes: Vector
    filled: np.ndarray


def raster_sums(
    summing: Summing, cells: Cells, regions: list[Region], weighing: Weighing
) -> ZoneSums:
    """Sum the valid cells of each region.

    Small zones go to the fit together, cell by cell. A larger one takes its estimate from every
    cell, and its error from square tiles of cells, so that the memory needed has a bound.
    """
    count = len(regions)
    result = ZoneSums(summing.blank(count), np.zeros(count), np.zeros(count, dtype=bool))
    waiting: dict[int, Units] = {}
    as_table = weighing.plot_area is None and cells.size <= BATCH

    def flush() -> None:
        if waiting:
            units = _joined(waiting.values())
            units = replace(units, noise=None) if as_table else units
            result.values[list(waiting)] = summing.total(units, len(waiting))
        waiting.clear()

    with each_kind_once():
        for zone in sorted(range(count), key=lambda z: regions[z].rows):
            most = _most_units(cells, regions[zone])
            strips = (weighing.units(table) for table in cells.tables(regions[zone]))
            if not (first := _up_to(strips, most)):
                continue
            units = _joined(first, apart=False)
            if len(units.table) > most:
                tiles = _Tiles(summing, cells, units, most)
                for strip in strips:
                    tiles.add(strip)
                units = tiles.units()
                result.values[zone] = recentred(summing.total(units, 1), tiles.estimate)[0]
            else:
                if sum(len(other.table) for other in waiting.values()) + len(units.table) > BATCH:
                    flush()
                waiting[zone] = units
            result.sizes[zone], result.filled[zone] = units.weight.sum(), True
        flush()
    return result


def _most_units(cells: Cells, region: Region) -> int:
    """Return the most rows from which a zone's error is found."""
    if cells.on_lattice or cells.size <= BATCH:
        return BATCH
    return int(np.clip(np.sqrt(600 * region.size), _FEWEST_TILES, _MOST_TILES))


def _up_to(strips: Iterator[Units], most: int) -> list[Units]:
    """Take strips until they hold more than `most` cells."""
    taken, size = [], 0
    for strip in strips:
        taken.append(strip)
        if (size := size + len(strip.table)) > most:
            break
    return taken


def _joined(parts: Iterable[Units], apart: bool = True) -> Units:
    """Join sums' units, as one sum or as one for each."""
    parts = list(parts)
    domain = np.repeat(np.arange(len(parts)) * apart, [len(part.table) for part in parts])
    weight, noise = (
        np.concatenate([getattr(p, name) for p in parts]) for name in ("weight", "noise")
    )
    return Units(pd.concat([part.table for part in parts]), domain, weight, noise)


class _Tiles:
    """A zone's cells, pooled in squares whose side doubles whenever there are too many of them.

    A tile has the predictors of its first cell, and the weight and the noise of all its cells.
    """

    def __init__(self, summing: Summing, cells: Cells, first: Units, most: int) -> None:
        self._summing, self._cells, self._most, self._side = summing, cells, most, 1
        self._table = first.table.iloc[:0]
        #: For each tile: Σw, Σw²·noise, and Σw times the column and the row.
        self._sums = np.zeros((0, 4))
        self.estimate = summing.blank(1)[..., 0]
        self.add(first)

    def add(self, strip: Units) -> None:
        """Take in more cells."""
        self.estimate += self._summing.estimate(strip, 1)
        assert strip.noise is not None
        weight, kept = strip.weight, strip.weight > 0
        sums = (
            weight[:, None]
            * np.c_[np.ones(len(weight)), weight * strip.noise, self._at(strip.table)]
        )
        self._table = pd.concat([self._table, strip.table[kept]])
        self._sums = np.vstack([self._sums, sums[kept]])
        while True:
            columns, rows = (self._at(self._table) // self._side).T
            _, first, tile = np.unique(rows * self._cells.width + columns, True, True)
            self._table = self._table.iloc[first]
            self._sums = np.column_stack([np.bincount(tile, each) for each in self._sums.T])
            if len(first) <= self._most:
                return
            self._side *= 2

    def _at(self, table: pd.DataFrame) -> Indices:
        return np.column_stack(np.divmod(table.index.to_numpy(), self._cells.width)[::-1])

    def units(self) -> Units:
        """Return the tiles as the units of one sum."""
        (weight, squares), side, table = self._sums.T[:2], self._side, self._table
        domain, locator = np.zeros(len(table), np.intp), self._summing.schema.locator
        if locator is None or not len(table):
            return Units(table, domain, weight, squares / weight**2)
        places = self._sums[:, 2:] / weight[:, None] + 0.5
        if self._cells.on_lattice:
            places = (self._at(table) // side + 0.5) * side
        table = self._summing.moved(table, np.arange(len(table)), self._cells.located(places))
        corner, *others = locator.space.embed(self._cells.located(places[0] + np.eye(3, 2, -1)))
        cell = np.sqrt(np.linalg.norm(np.array(others) - corner, axis=1).prod())
        # The cells themselves are points, so only the roughness between the two scales is lost.
        span = cell * (side - side**-2.0) * np.sqrt(np.minimum(weight / np.median(weight), 1))
        return Units(table, domain, weight, squares / weight**2, span)
