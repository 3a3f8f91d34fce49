"""Moran's I, with moments under randomisation or for the residuals of a linear model."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import ndtr

from spatreg._types import Array, Columns, Crs, Indices, Seed, Table, Vector
from spatreg.data.notebook import shown
from spatreg.diagnostics.graphs import Graph, isolated, neighbor_graph
from spatreg.diagnostics.located import RowNames, read_located
from spatreg.diagnostics.nulls import LeastSquares, Null, Simulated, Withheld, given_scores
from spatreg.diagnostics.weights import GraphWeights, InverseDistance, NearestWeights, Products
from spatreg.distances import Space, row_blocks
from spatreg.errors import InputError, check_choice, check_count, counted, warn

_ALTERNATIVES = ("greater", "less", "two-sided")
_ROUNDING = 1e-10
#: Simulated moments rest on the first number of draws, or above `_MANY_ROWS` on the second.
_DRAWS = (999, 199)
_MANY_ROWS = 1000
#: With less than this share of the variance of I left by a fit, what is left is not normal.
_USED_UP = 0.02


@dataclass(frozen=True)
class Moran:
    """Moran's I and its test against no spatial pattern.

    Attributes
    ----------
    statistic, expected, variance, z : float
    p : float
        From the permutations if there were any, and otherwise from the normal distribution of `z`.
    alternative : str
    permutations : int
    n : int
        The number of rows used.
    note : str
        Why `p` is NaN, where no valid one can be had.

    Examples
    --------
    Zinc is far more alike among neighbours than chance would have it.

    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> test = sr.OLS("log(zinc) ~ 1", coords=("x", "y")).fit(soil).moran()
    >>> round(test.statistic, 2), round(test.expected, 2), test.p < 0.01
    (0.12, -0.01, True)
    """

    statistic: float
    expected: float
    variance: float
    z: float
    p: float
    alternative: str
    permutations: int
    n: int
    note: str = ""

    @property
    def excess(self) -> float:
        """The statistic minus its expectation."""
        return self.statistic - self.expected

    def _repr_html_(self) -> str:
        facts = {"I": self.statistic, "expected": self.expected, "z": self.z, "p": self.p}
        table = pd.DataFrame([facts | {"alternative": self.alternative, "n": self.n}])
        return shown("Moran's I", table, self.note and f"No p-value: {self.note}.")

    def __repr__(self) -> str:
        how = f", {counted(self.permutations, 'permutation')}" if self.permutations else ""
        if self.note:
            return f"Moran's I = {self.statistic:.4g}, n = {self.n:,}. No p-value: {self.note}."
        return (
            f"Moran's I = {self.statistic:.4g} (expected {self.expected:.4g}), z = {self.z:.2f}, "
            f"p = {self.p:.3g} ({self.alternative}{how}), n = {self.n:,}"
        )


class _Within:
    """Weights that are a block for each group of rows."""

    def __init__(
        self, parts: Sequence[tuple[Indices, GraphWeights | InverseDistance | NearestWeights]]
    ) -> None:
        self._parts = parts

    def products(self, v: Array) -> Products:
        forward, backward, s1 = np.zeros_like(v), np.zeros_like(v), 0.0
        for rows, part in self._parts:
            forward[rows], backward[rows], own = part.products(v[rows])
            s1 += own
        return Products(forward, backward, s1)


Weights = GraphWeights | InverseDistance | NearestWeights | _Within


def moran(
    values: ArrayLike,
    locations: Table | None = None,
    *,
    coords: Columns = None,
    crs: Crs = None,
    weights: str | int | Graph = "inverse_distance",
    standardize: bool = True,
    permutations: int = 0,
    alternative: str = "greater",
    center: bool = True,
    random_state: Seed = 0,
) -> Moran:
    """Test whether nearby values are alike.

    For the residuals of a linear model use the model's own ``moran``, which allows for its
    predictors.

    Parameters
    ----------
    values : array-like or str
        One number a row, or the name of a column of `locations`. Rows that lack a value or a
        location are dropped with a warning.
    locations : DataFrame, GeoDataFrame, GeoSeries or array
        May be left out if `weights` is a graph.
    coords : sequence, optional
        The coordinate columns, if `locations` has others too.
    crs : optional
        With a geographic system, distances are great circles.
    weights : "inverse_distance", int, or libpysal W or Graph
        A number stands for that many nearest neighbours. A graph's ids are matched to the index.
    standardize : bool, default True
        Whether each row's weights sum to one.
    permutations : int, default 0
        If above zero, the p-value comes from so many shuffles of the values.
    alternative : {"greater", "less", "two-sided"}
    center : bool, default True
        False keeps the mean in the values, as in the conditional Moran's I of prediction errors
        (Hawinkel et al. 2022). A common bias then counts as pattern. The moments do not change.
    random_state : int or Generator, default 0

    Returns
    -------
    Moran
        With ``statistic, expected, variance, z, p``.

    Notes
    -----
    I = (n / S₀) z′Wz / z′z, where z holds the n values less their mean, W is the n × n matrix of
    weights and S₀ is its sum (Moran 1950). With no pattern its expectation is −1 / (n − 1).

    Examples
    --------
    >>> import spatreg as sr
    >>> meuse = sr.datasets.load("meuse")
    >>> sr.moran("zinc", meuse, coords=("x", "y"), weights=8)
    Moran's I = 0.4135 (expected -0.006494), z = 11.40, p = 2e-30 (greater), n = 155
    """
    found = read_located(values, locations, coords, crs, "moran")
    return moran_test(
        found.values,
        found.points,
        found.space,
        **found.row_names,
        weights=weights,
        standardize=standardize,
        permutations=permutations,
        alternative=alternative,
        center=center,
        random_state=random_state,
    )


def moran_test(
    values: Array,
    points: Array | None,
    space: Space,
    *,
    index: pd.Index | None = None,
    positions: Indices | None = None,
    size: int | None = None,
    basis: Array | None = None,
    null: Null | None = None,
    groups: Indices | None = None,
    weights: str | int | Graph = "inverse_distance",
    standardize: bool = True,
    permutations: int = 0,
    alternative: str = "greater",
    center: bool = True,
    random_state: Seed = 0,
) -> Moran:
    """As `moran`, for complete arrays whose `points` are embedded by `space`.

    With `basis`, orthonormal columns that span a model's predictors, the values are its residuals:
    they are taken as they are, and the moments are those of Cliff and Ord (1981). `index`,
    `positions` and `size` place the rows in the user's table, as for `graphs.given_graph`.

    With `null`, the statistic is the same, and the test is the null's. With `groups`, a code for
    each row, only pairs within a group count.
    """
    check_choice("alternative", alternative, _ALTERNATIVES)
    check_count("permutations", permutations, 0)
    n = len(values)
    center = center and basis is None
    z = tested = unit_deviations(values, center)
    if isinstance(null, LeastSquares):
        trend = null.trend()
        basis, tested = trend.basis, trend.residuals
    if basis is not None and n - basis.shape[1] < 2:
        raise InputError(f"Moran's I needs two more rows than coefficients, and there are {n}.")
    tested = unit_deviations(tested, center=False)
    positions = np.arange(n) if positions is None else positions
    names: RowNames = {"index": index, "positions": positions, "size": size}
    if groups is None:
        w: Weights = _weights(weights, points, space, standardize, names)
    else:
        assert points is not None
        w = _weights_within(groups, weights, points, space, standardize, names)
    columns = [np.ones(n), tested, *([] if basis is None else [basis])]
    products = w.products(np.column_stack([*columns, z]))
    factor = n / products.forward[:, 0].sum()
    statistic = float(factor * z @ products.forward[:, -1])
    # What the values have beyond the residuals that stand in for them is owed to the fit.
    shift = statistic - float(factor * tested @ products.forward[:, 1])
    if basis is None:
        expected, variance = _randomisation_moments(products, unit_deviations(values))
    else:
        expected, variance = _regression_moments(products, basis)
    if variance <= _ROUNDING * expected**2:
        raise InputError(
            "Under these weights every arrangement of the values has the same Moran's I, so there "
            "is nothing to test. Use fewer neighbours."
        )
    expected, note = expected + shift, null.reason if isinstance(null, Withheld) else ""
    if isinstance(null, Simulated):
        count = max(permutations, _DRAWS[n > _MANY_ROWS])
        drawn, scores = null.sample(count, np.random.default_rng(random_state))
        free = factor * _forms(w, drawn - center * drawn.mean(axis=0))
        others = given_scores(free, scores)
        expected, variance = float(others.mean()), float(others.var(ddof=1 + len(scores)))
        if variance < _USED_UP * free.var():
            note = "the fit has used up the pattern that these weights measure. Try other weights"
    elif permutations:
        order = np.arange(n) if points is None else np.lexsort([tested, *points.T])
        shuffled = _shuffled_forms(w, tested, order, basis, permutations, random_state)
        others = factor * shuffled + shift
    score = (statistic - expected) / np.sqrt(variance) if variance else np.nan
    above, below = ndtr(-score), ndtr(score)
    if permutations:
        others = others[:permutations]
        above = (1 + (others >= statistic - _ROUNDING).sum()) / (1 + permutations)
        below = (1 + (others <= statistic + _ROUNDING).sum()) / (1 + permutations)
    p = {"greater": above, "less": below}.get(alternative, min(1.0, 2 * min(above, below)))
    p = np.nan if note else float(p)
    return Moran(statistic, expected, variance, float(score), p, alternative, permutations, n, note)


def unit_deviations(values: Array, center: bool = True) -> Array:
    """Return values, less their mean if asked, scaled to length one."""
    if len(values) < 4:
        raise InputError(f"Moran's I needs at least 4 rows, and there are {len(values)}.")
    if np.ptp(values) <= 1e-14 * np.abs(values).max():
        raise InputError("The values are all equal, so they have no Moran's I. Check the column.")
    z = values - values.mean() if center else values
    return z / np.linalg.norm(z)


def randomisation_variance(
    z: Array, s0: float | Vector, s1: float | Vector, s2: float | Vector
) -> float | Vector:
    """Return the variance of I over all arrangements of `unit_deviations`, from sums of weights.

    S₀ = Σ wᵢⱼ, S₁ = Σ (wᵢⱼ + wⱼᵢ)² / 2 and S₂ = Σᵢ (wᵢ. + w.ᵢ)² (Cliff and Ord 1981). The sums may
    be vectors, with an entry for each set of weights.
    """
    n = float(len(z))
    kurtosis = n * (z**4).sum()
    normal = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    tails = kurtosis * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2)
    return (normal - tails) / ((n - 1) * (n - 2) * (n - 3) * s0**2) - 1 / (n - 1) ** 2


def _weights(
    weights: str | int | Graph,
    points: Array | None,
    space: Space,
    standardize: bool,
    names: RowNames,
) -> GraphWeights | InverseDistance | NearestWeights:
    if isinstance(weights, str):
        check_choice("weights", weights, ("inverse_distance",))
        if points is None:
            raise InputError("Inverse-distance weights need locations. Give them, or give a graph.")
        return InverseDistance(points, space, standardize)
    if isinstance(weights, int | np.integer) and weights is not True and points is not None:
        return NearestWeights(points, int(weights), standardize)
    graph = neighbor_graph(weights, points, **names)
    return _graph_weights(graph, standardize)


def _graph_weights(graph: sparse.csr_array, standardize: bool) -> GraphWeights:
    if (alone := isolated(graph)).all():
        raise InputError("No row has a neighbour under these weights. Use a wider graph.")
    if alone.any():
        warn(
            f"Under these weights {alone.sum():,} of {len(alone):,} rows have no neighbours. "
            "Use a wider graph."
        )
    return GraphWeights(graph, standardize)


def _weights_within(
    groups: Indices,
    weights: str | int | Graph,
    points: Array,
    space: Space,
    standardize: bool,
    names: RowNames,
) -> Weights:
    """Return weights that join no two groups. A group at a single site has no pairs."""
    if not isinstance(weights, str | numbers.Number):
        graph = neighbor_graph(weights, points, **names).tocoo()
        graph.data = graph.data * (groups[graph.row] == groups[graph.col])
        return _graph_weights(sparse.csr_array(graph), standardize)
    members = [np.flatnonzero(groups == code) for code in np.unique(groups)]
    if not (members := [rows for rows in members if np.ptp(points[rows], axis=0).any()]):
        raise InputError("No level of by has rows at two locations, so there is no Moran's I.")
    parts = []
    for rows in members:
        own = min(weights, len(rows) - 1) if isinstance(weights, int | np.integer) else weights
        parts.append((rows, _weights(own, points[rows], space, standardize, {})))
    return _Within(parts)


def _randomisation_moments(products: Products, z: Array) -> tuple[float, float]:
    rows, columns = products.forward[:, 0], products.backward[:, 0]
    variance = randomisation_variance(z, rows.sum(), products.s1, ((rows + columns) ** 2).sum())
    return -1 / (len(z) - 1), float(variance)


def _regression_moments(products: Products, basis: Array) -> tuple[float, float]:
    """Use the traces of MU and (MU)², with U the symmetric part of W and M = I − QQ′.

    E[I] = (n / S₀) tr(MU) / (n − p) and E[I²] = (n / S₀)² (2 tr((MU)²) + tr(MU)²) / ((n − p)(n − p
    + 2)), for Q of shape (n, p) (Cliff and Ord 1981).
    """
    n, p = basis.shape
    lagged = (products.forward[:, 2 : 2 + p] + products.backward[:, 2 : 2 + p]) / 2
    inner = basis.T @ lagged
    trace = -np.trace(inner)
    trace_of_square = products.s1 / 2 - 2 * (lagged**2).sum() + (inner**2).sum()
    factor = n / products.forward[:, 0].sum()
    expected = factor * trace / (n - p)
    second = factor**2 * (2 * trace_of_square + trace**2) / ((n - p) * (n - p + 2))
    return float(expected), float(second - expected**2)


def _shuffled_forms(
    w: Weights,
    z: Array,
    order: Indices,
    basis: Array | None,
    count: int,
    random_state: Seed,
) -> Array:
    """Return z′Wz / z′z for shuffles of z. Shuffled residuals are made residuals again."""
    rng, forms = np.random.default_rng(random_state), np.empty(count)
    for batch in row_blocks(count, len(z)):
        v = np.empty((len(z), batch.stop - batch.start))
        v[order] = rng.permuted(np.broadcast_to(z[order, None], v.shape), axis=0)
        if basis is not None:
            v -= basis @ (basis.T @ v)
        forms[batch] = _forms(w, v)
    return forms


def _forms(w: Weights, v: Array) -> Array:
    return (v * w.products(v).forward).sum(axis=0) / (v * v).sum(axis=0)
