"""The empirical variogram of the residuals of a formula."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from spatreg._types import Array, Axes, Columns, Crs, Indices, Table
from spatreg.cov.sites import COORDS
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.notebook import shown
from spatreg.data.schema import Schema
from spatreg.distances import Distance, Space, check_distance, row_blocks
from spatreg.errors import InputError, check_count, check_number, warn
from spatreg.mixed.variogram import Axis, Bins, default_cutoff, empirical_variogram
from spatreg.solvers.trend import Trend


@dataclass(frozen=True, repr=False)
class Variogram:
    """An empirical variogram.

    Attributes
    ----------
    table : DataFrame
        ``pairs, distance, gamma`` for each bin that holds a pair; ``direction`` if there are
        several, and a column of lags for each further kind of separation, such as time.
    curves : dict
        The lags and semivariances of a fitted covariance, by label.

    Examples
    --------
    Pairs differ more, the farther apart they are.

    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> result = sr.variogram("log(zinc) ~ 1", soil, coords=("x", "y"), cutoff=900, n_bins=3)
    >>> result.table.round(2)
       pairs  distance  gamma
    0    696    202.78   0.25
    1   1408    454.59   0.45
    2   1625    750.50   0.62
    """

    table: pd.DataFrame
    curves: dict[str, tuple[Array, Array]] = field(default_factory=dict)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw semivariance against distance, where any further lag is at its least.

        Parameters
        ----------
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes
        """
        from spatreg import plots

        table = self.table
        for name in table.columns.difference(["pairs", "distance", "gamma", "direction"]):
            table = table[table[name] == 0] if (table[name] == 0).any() else table
        columns = (table[name].to_numpy() for name in ("distance", "gamma", "pairs"))
        direction = table["direction"].to_numpy() if "direction" in table else None
        return plots.variogram(*columns, direction=direction, curves=self.curves or None, ax=ax)

    def _repr_html_(self) -> str:
        return shown("Variogram", self.table)

    def __repr__(self) -> str:
        return self.table.to_string()


def variogram(
    formula: str,
    data: Table,
    *,
    coords: Columns = None,
    crs: Crs = None,
    cutoff: float | None = None,
    n_bins: int = 15,
    robust: bool = False,
    directions: int | Sequence[float] | None = None,
    tolerance: float | None = None,
    distance: Distance | None = None,
    missing: str = "drop",
) -> Variogram:
    """Estimate the variogram of least-squares residuals.

    Parameters
    ----------
    formula : str
        Such as ``"log(zinc) ~ 1"``.
    data : DataFrame or GeoDataFrame
    coords, crs, missing : optional
        As for a model.
    cutoff : float, optional
        The longest lag. The default is a third of the diagonal of the bounding box.
    n_bins : int, default 15
        The number of equal bins, each closed on the right.
    robust : bool, default False
        Whether to use the estimator of Cressie and Hawkins, which outliers move less.
    directions : int or sequence of float, optional
        Angles in degrees anticlockwise from +x, or a number of evenly spaced ones.
    tolerance : float, optional
        How many degrees a pair may be off its direction. The default shares the half circle
        among the directions, and is at most 45.
    distance : Precomputed, Network or Combined, optional
        Replaces the straight line. The shorter way counts, and unreachable pairs do not.

    Returns
    -------
    Variogram

    Notes
    -----
    γ(h) = Σ (eᵢ − eⱼ)² / 2N, over the N pairs of residuals in the bin at distance h (Matheron
    1962). The robust estimate is that of Cressie and Hawkins (1980).

    Examples
    --------
    >>> import spatreg as sr
    >>> meuse = sr.datasets.load("meuse")
    >>> bins = sr.variogram("log(zinc) ~ 1", meuse, coords=("x", "y"))
    >>> bins.table["gamma"].head(3).round(3).tolist()
    [0.123, 0.216, 0.303]
    """
    if isinstance(formula, str) and "~" not in formula:
        formula = f"{formula} ~ 1"
    if distance is not None:
        check_distance(distance)
    needs = ColumnSpec(located=distance is None or distance.needs_coordinates, offset="own")
    schema = Schema(data, formula, coords, crs, needs, "variogram")
    rows = schema.learn(data, None, missing)
    trend = detrended(schema, rows)
    if trend.dof < 1:
        raise InputError(f"A variogram needs more rows than the {trend.p} that the trend takes.")
    if distance is None:
        assert schema.locator is not None
        axis = spatial_axis(rows.sites.blocks[COORDS], schema.locator.space, cutoff, n_bins)
    elif directions is not None:
        raise InputError("A distance has no direction. Leave out either directions or distance.")
    else:
        axis = _measured_axis(distance, schema, cutoff, n_bins)
    if directions is not None:
        axis = with_directions(axis, directions, tolerance)
    return Variogram(bins_table(checked_bins(trend.residuals, [axis], robust), [axis], []))


def detrended(schema: Schema, rows: ModelFrame) -> Trend:
    """Return the least-squares fit whose residuals a variogram bins."""
    if rows.offset is None:
        return Trend(rows.x, rows.y)
    if schema.terms.logs_effort_of(rows.y):
        warn(
            f"{schema.responses[0]} looks like a count, and a variogram only subtracts "
            f"{schema.terms.offset} from it, which does not allow for the effort. Put the count on "
            f"the same scale, as in log({schema.responses[0]} + 0.5)."
        )
    return Trend(rows.x, rows.y - rows.offset)


def spatial_axis(points: Array, space: Space, cutoff: float | None, n_bins: int) -> Axis:
    """Return the bins for distances between points."""

    def great_circle(first: Indices, second: Indices) -> Array:
        return space.travelled(cdist(points[first], points[second]))

    check_count("n_bins", n_bins)
    if cutoff is not None:
        check_number("cutoff", cutoff, 0)
    elif not (cutoff := default_cutoff(points)):
        raise InputError("All rows lie at one place, so there is no variogram. Check coords.")
    return Axis(points, cutoff, n_bins, measure=great_circle if space.geographic else None)


def with_directions(
    axis: Axis, directions: int | Sequence[float], tolerance: float | None = None
) -> Axis:
    """Split the bins of an axis by direction."""
    if axis.points.shape[1] < 2:
        raise InputError("directions need two coordinates. Leave them out along a line.")
    if isinstance(directions, numbers.Integral):
        check_count("directions (a count, or a list of angles)", directions)
        directions = [step * 180 / int(directions) for step in range(int(directions))]
    angles = np.atleast_1d(directions).tolist()
    for angle in angles or [None]:
        check_number("directions, in degrees,", angle)
    tolerance = min(90 / len(angles), 45) if tolerance is None else tolerance
    check_number("tolerance", tolerance, 0, 90, closed="]")
    return axis._replace(directions=angles, tolerance=tolerance)


def checked_bins(values: Array, axes: Sequence[Axis], robust: bool = False) -> Bins:
    """Return the empirical variogram, which must hold a pair."""
    bins = empirical_variogram(values, axes, robust)
    if not len(bins.pairs):
        raise InputError(
            f"No two rows lie within the cutoff of {axes[0].cutoff:g}. Give a longer cutoff, in "
            "the units of the coordinates."
        )
    return bins


def bins_table(bins: Bins, axes: Sequence[Axis], further: Sequence[str]) -> pd.DataFrame:
    """Label bins. `further` names the axes after the first."""
    table = pd.DataFrame(
        {"pairs": bins.pairs, "distance": bins.distance[:, 0], "gamma": bins.gamma}
    )
    if len(axes[0].directions):
        table["direction"] = bins.direction[:, 0]
    for name, lags in zip(further, bins.distance.T[1:], strict=True):
        table[f"{name} lag"] = lags
    return table


def _measured_axis(distance: Distance, schema: Schema, cutoff: float | None, n_bins: int) -> Axis:
    """Return the bins for a user's distance; by default up to a third of the longest."""
    check_count("n_bins", n_bins)
    table, locator = schema.training, schema.locator
    coordinates = None if locator is None else locator.coordinates(table)
    metric = distance.bind(table, coordinates, None if locator is None else locator.space.crs)
    everything = np.arange(len(table))

    def measure(first: Indices, second: Indices) -> Array:
        return metric.between(metric.places[first], metric.places[second])

    if cutoff is None:
        blocks = (measure(everything[b], everything) for b in row_blocks(len(table), len(table)))
        cutoff = max(block[np.isfinite(block)].max(initial=0) for block in blocks) / 3
    check_number("cutoff", cutoff, 0)
    return Axis(np.zeros((len(table), 1)), cutoff, n_bins, measure=measure)
