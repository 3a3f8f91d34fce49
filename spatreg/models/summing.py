"""From a table of weighted units to the sums that a fit returns."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spatreg._types import Array, Indices, Matrix, Seed, Vector
from spatreg.cov.sites import SPAN, Sites
from spatreg.data.columns import as_numbers, named_rows
from spatreg.data.frame import ModelFrame
from spatreg.data.locations import geometry_of
from spatreg.data.schema import Schema
from spatreg.distances import row_blocks
from spatreg.errors import InputError, warn
from spatreg.models.fit import Fit, Sums, TotalsFit
from spatreg.models.offsets import sums_with_offset, values_with_offset, with_offset
from spatreg.solvers.factor import PredictOptions

#: About the most units that a fit is given at once.
BATCH = 1 << 17


@dataclass(frozen=True)
class Units:
    """Complete rows, each with a weight in one sum.

    Attributes
    ----------
    table : DataFrame
    domain, weight : ndarray
    noise : ndarray or None
        As in `Sums`.
    span : ndarray or None
        The side of the square of ground that each row stands for, if it is not just a point.
    """

    table: pd.DataFrame
    domain: Indices
    weight: Vector
    noise: Vector | None = None
    span: Vector | None = None


@dataclass(frozen=True)
class Summing:
    """A fitted model, and how its sums are wanted. The last four are as in `Sums`."""

    schema: Schema
    fit: Fit
    plain: bool
    level: float
    random_state: Seed
    limits: str

    @property
    def observed(self) -> Array:
        """The response of the training rows."""
        return values_with_offset(self.schema, self.fit.frame, self.fit.frame.y)

    def blank(self, count: int) -> Array:
        """Return sums of nothing, laid out as by `Predictive.columns`."""
        return np.zeros((count, *self.fit.frame.y.shape[1:], 4))

    def of_frame(self, frame: ModelFrame, matrix: csr_array, noise: Vector | None) -> Array:
        """Return the sum for each row of `matrix`. One without units is zero."""
        values, filled = self.blank(matrix.shape[0]), np.flatnonzero(np.diff(matrix.indptr))

        def total(weights: csr_array) -> Array:
            sums = Sums(weights, self.plain, self.level, self.random_state, self.limits, noise)
            return cast(TotalsFit, self.fit).total(frame, sums)

        if len(filled):
            values[filled] = sums_with_offset(self.schema, frame, matrix[filled], total)
        return values

    def total(self, units: Units, count: int) -> Array:
        """Return the sums of `count` domains, with their errors."""
        frame = self._frame(units)
        entries = units.weight, (units.domain, np.arange(len(frame)))
        return self.of_frame(frame, csr_array(entries, (count, len(frame))), units.noise)

    def estimate(self, units: Units, count: int) -> Array:
        """Return the sums of the predictions alone, which takes far less work."""
        frame, values = self._frame(units), self.blank(count)[..., 0]
        for rows in row_blocks(len(frame), 1, BATCH // 4):
            predictive = self.fit.predict(part := frame.take(rows), PredictOptions())
            prediction = with_offset(self.schema, part, predictive).prediction
            np.add.at(values, units.domain[rows], (prediction.T * units.weight[rows]).T)
        return values

    def moved(self, table: pd.DataFrame, rows: Indices, points: Matrix) -> pd.DataFrame:
        """Return some rows of a table at other places, given in the training data's system."""
        locator, geometry = self.schema.locator, geometry_of(table)
        assert locator is not None
        read = table.columns.isin(self.schema.variables)
        if geometry is not None:
            read &= table.columns != geometry.name
        table = pd.DataFrame(table.loc[:, read].iloc[rows])
        if locator.columns is not None:
            table[list(locator.columns)] = points
            return table
        import geopandas

        places = geopandas.points_from_xy(*points.T)
        return geopandas.GeoDataFrame(table, geometry=places, crs=locator.space.crs)

    def _frame(self, units: Units) -> ModelFrame:
        frame = self.schema.read(self.schema.table(units.table))
        if units.span is None or not self.schema.needs.located:
            return frame
        return replace(frame, sites=Sites({**frame.sites.blocks, SPAN: units.span[:, None]}))


def recentred(values: Array, estimate: Array) -> Array:
    """Move sums and their limits to a more exact estimate."""
    return values + (estimate - values[..., 0])[..., None] * [1, 0, 1, 1]


def noise_of(area: Vector, plot_area: float) -> Vector:
    """Return the share of one plot's noise variance that the mean over each area has."""
    return np.divide(plot_area, area, out=np.zeros(len(area)), where=area > 0)


def warn_of_unit(noise: Vector, polygons: bool) -> None:
    """Warn if a plot would hold so many rows that `plot_area` is likely in another unit.

    A plot may hold hundreds of a fine raster's cells, but hardly ten stands.
    """
    if noise.any() and (times := np.median(noise[noise > 0])) > (10 if polygons else 2500):
        warn(
            f"plot_area is {times:,.0f} times the area of a typical row, which makes the se large. "
            "Check that it is in the unit of the weights, or without them in that of the crs "
            "squared.",
            arguments=["plot_area"],
        )


def as_weights(values: pd.Series) -> Vector:
    """Return a complete column of weights as numbers."""
    area = as_numbers(values)
    if (area < 0).any():
        raise InputError(
            f"The weights {values.name!r} are negative in {named_rows(values.index, area < 0)}. "
            "Give areas or counts."
        )
    return area
