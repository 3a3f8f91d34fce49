"""The rings of a field, and a test of whether its border differs from its middle."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import fdtrc

from spatreg._types import Array, Columns, Indices, Matrix, Table
from spatreg.cov import Exponential
from spatreg.cov.kernels import SameGroup
from spatreg.cov.sites import COORDS, Sites
from spatreg.cov.structure import Structure
from spatreg.cov.terms import field_terms
from spatreg.data.columns import as_table, column, find_columns, number_block
from spatreg.data.locations import Locator
from spatreg.data.notebook import shown
from spatreg.data.schema import complete_positions
from spatreg.diagnostics.located import read_values
from spatreg.errors import InputError, check_choice, check_number
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.inference import KenwardRoger
from spatreg.mixed.reml import estimate
from spatreg.solvers.choice import choose_solver
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.trend import Trend

#: Lines of plots count as a lattice with some lines missing if they fill this share of it.
_FILLED = 0.75


def edge_distance(
    data: Table, coords: Columns = None, *, by: Columns = None, outline: str = "rectangle"
) -> pd.Series:
    """Return each plot's ring in its field: 1 on the border, 2 next to it, and so on.

    Rings count rows and columns of plots, whatever their spacing. A missing plot makes no border.

    Parameters
    ----------
    data : DataFrame, GeoDataFrame or array
    coords : sequence, optional
        One or two columns, along which the plots line up. By default the geometry.
    by : str, optional
        A column with a level for each field.
    outline : {"rectangle", "plots"}
        The field is the smallest rectangle around its plots, or, for other shapes, each row and
        column ends at its own last plot.

    Returns
    -------
    Series
        Whole numbers on the index of `data`; NaN where a coordinate or `by` is missing.

    Examples
    --------
    >>> import pandas as pd
    >>> import spatreg as sr
    >>> plots = pd.DataFrame({"x": [1, 2, 3] * 3, "y": [1, 1, 1, 2, 2, 2, 3, 3, 3]})
    >>> sr.edge_distance(plots, ("x", "y")).tolist()
    [1, 1, 1, 1, 2, 1, 1, 1, 1]
    """
    table = as_table(data, "data")
    rings = _rings(*_layout(table, coords, by), outline)
    return pd.Series(
        rings if np.isnan(rings).any() else rings.astype(int), table.index, name="ring"
    )


@dataclass(frozen=True, eq=False)
class EdgeEffect:
    """A test of whether residuals change toward the border of a field.

    Attributes
    ----------
    difference : float
        The mean residual on the border minus the mean of the other plots.
    statistic, df, p : float
        The test, as an F with 1 and `df` degrees of freedom.
    detected : bool
    table : DataFrame
        The ``plots`` in each ring and their ``mean`` residual.

    Examples
    --------
    Here the plots on the border are given 3 more than the others.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import spatreg as sr
    >>> plots = pd.DataFrame([(x, y) for x in range(8) for y in range(8)], columns=["x", "y"])
    >>> on_border = sr.edge_distance(plots, ("x", "y")) == 1
    >>> residuals = 3 * on_border + np.random.default_rng(0).normal(0, 0.5, 64)
    >>> test = sr.edge_effect(residuals, plots, ("x", "y"))
    >>> test.detected, round(test.difference)
    (True, 3)
    """

    difference: float
    statistic: float
    df: float
    p: float
    detected: bool
    table: pd.DataFrame

    def _repr_html_(self) -> str:
        return shown("Edge effect", self.table, repr(self))

    def __repr__(self) -> str:
        side = "above" if self.difference > 0 else "below"
        found = (
            f"border plots lie {abs(self.difference):.3g} {side} the others "
            f"(F = {self.statistic:.3g}, p = {self.p:.2g})."
        )
        if not self.detected:
            return f"No evidence of an edge effect: {found}"
        return (
            f"Edge effect: {found}\nNo covariance corrects this. Add the ring as a factor: "
            "data['ring'] = sr.edge_distance(data, coords),\nand '+ C(ring)' in the formula."
        )


def edge_effect(
    residuals: ArrayLike,
    data: Table,
    coords: Columns = None,
    *,
    by: Columns = None,
    outline: str = "rectangle",
    alpha: float = 0.05,
) -> EdgeEffect:
    """Test residuals for an effect that fades from the border of the field as 1 / ring.

    The Kenward-Roger test allows for a gradient and an exponential random field, either of
    which would otherwise pass for an edge effect.

    Parameters
    ----------
    residuals : array-like or str
        One number for each plot, such as ``model.residuals()``, or the name of a column.
    data, coords, by, outline
        As for `edge_distance`.
    alpha : float, default 0.05
        The p-value below which an effect counts as detected.

    Returns
    -------
    EdgeEffect
        It prints the verdict and the remedy.

    Notes
    -----
    The trend is a plane for each field plus β / ring. The F test is of β = 0 (Kenward and Roger
    1997).

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import spatreg as sr
    >>> plots = pd.DataFrame([(x, y) for x in range(8) for y in range(8)], columns=["x", "y"])
    >>> noise = np.random.default_rng(0).normal(0, 0.3, 64)
    >>> residuals = 3 / sr.edge_distance(plots, ("x", "y")) + noise
    >>> sr.edge_effect(residuals, plots, ("x", "y")).detected
    True
    """
    check_number("alpha", alpha, 0, 1)
    table = as_table(data, "data")
    values = read_values(residuals, table, isinstance(data, pd.DataFrame), "residuals")
    xy, field = _layout(table, coords, by)
    ring = _rings(xy, field, outline)
    gaps = {"residuals": np.isnan(values), "coordinates": np.isnan(ring)}
    kept = complete_positions(table.index, {name: gap for name, gap in gaps.items() if gap.any()})
    values, ring = values[kept], ring[kept]
    if ring.min() > 1 or ring.max() == 1:
        raise InputError(
            "An edge effect needs plots both on the border and inside it. Check coords."
        )
    statistic, df = _ring_test(values, ring, xy[kept], field[kept])
    p = float(fdtrc(1, df, statistic))
    rings = pd.Series(values).groupby(pd.Index(ring.astype(int), name="ring"))
    difference = float(values[ring == 1].mean() - values[ring > 1].mean())
    return EdgeEffect(difference, statistic, df, p, p < alpha, rings.agg(plots="size", mean="mean"))


def _layout(table: pd.DataFrame, coords: Columns, by: Columns) -> tuple[Matrix, Indices]:
    """Return the coordinates, and a code for each row's field that is -1 if it has no place."""
    if coords is None:
        xy = Locator.learn(table, None, None, "edge_distance").coordinates(table)
    else:
        xy = number_block(table, find_columns(table, coords, "coords"))
    if xy.shape[1] not in (1, 2):
        raise InputError(f"A field has one or two coordinates, not {xy.shape[1]}.")
    field = np.zeros(len(table), dtype=np.intp)
    for name in () if by is None else find_columns(table, by, "by"):
        codes = pd.factorize(column(table, name))[0]
        field = np.where((codes < 0) | (field < 0), -1, field * len(table) + codes)
    return xy, np.where(np.isnan(xy).any(axis=1), -1, field)


def _rings(xy: Array, field: Indices, outline: str) -> Array:
    check_choice("outline", outline, ("rectangle", "plots"))
    rings = np.full(len(xy), np.nan)
    for code in np.unique(field[field >= 0]):
        rows = field == code
        cells = np.column_stack([_lines(along) for along in xy[rows].T])
        _check_grid(cells)
        low, high = np.zeros_like(cells), np.zeros_like(cells) + cells.max(axis=0)
        if outline == "plots" and cells.shape[1] == 2:
            for axis in (0, 1):
                line = pd.Series(cells[:, axis]).groupby(cells[:, 1 - axis])
                low[:, axis], high[:, axis] = line.transform("min"), line.transform("max")
        rings[rows] = 1 + np.minimum(cells - low, high - cells).min(axis=1)
    return rings


def _lines(along: Array) -> Indices:
    """Return each plot's line along one axis. On an even lattice an absent line counts too."""
    distinct, line = np.unique(along, return_inverse=True)
    gaps = np.diff(distinct)
    apart = gaps > 1e-6 * gaps.sum()
    steps = gaps / gaps[apart].min(initial=np.inf)
    even = np.allclose(steps, np.round(steps), rtol=0, atol=1e-3)
    if not (even and apart.sum() + 1 >= _FILLED * (steps.sum() + 1)):
        steps = apart.astype(float)
    return np.cumsum([0, *np.round(steps)]).astype(np.intp)[line]


def _check_grid(cells: Indices) -> None:
    plots, lines = len(np.unique(cells, axis=0)), [len(np.unique(along)) for along in cells.T]
    if len(lines) == 2 and min(lines) > 2 and plots >= 10 and max(lines) > 0.75 * plots:
        raise InputError(
            f"The {plots:,} plots have {lines[0]:,} and {lines[1]:,} distinct coordinates, so they "
            "do not line up in rows and columns. Give their row and column numbers as coords."
        )


def _ring_test(values: Array, ring: Array, xy: Array, field: Indices) -> tuple[float, float]:
    """Return Kenward and Roger's F for 1 / ring, and its denominator degrees of freedom."""
    member = field[:, None] == np.unique(field)
    planes = np.hstack([member * along[:, None] for along in (np.ones(len(xy)), *(xy - xy[0]).T)])
    x = np.column_stack([planes, 1 / ring])
    trend = Trend(x, values)
    if trend.dof < 5 or x.shape[1] - 1 in trend.aliased:
        raise InputError(
            f"{len(values)} plots are too few to tell an edge effect from a gradient. Give more."
        )
    if trend.exact:
        return (0.0 if Trend(planes, values).exact else np.inf), trend.dof
    sites = Sites({COORDS: xy, SameGroup("field").key: field[:, None].astype(float)})
    structure = Structure(field_terms(Exponential(), "field"), None, sites)
    with blas_threads(len(values)):
        solver = choose_solver(structure, sites)
        gls = GLSFit(solver, estimate(solver, trend).theta, trend, estimated=True)
        statistic, _, df = KenwardRoger(gls).f_test(np.eye(x.shape[1])[-1:])
    return statistic, df
