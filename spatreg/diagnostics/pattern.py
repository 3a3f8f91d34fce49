"""At which distances, and in which places, values are alike."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from spatreg import plots
from spatreg._types import Array, Axes, Columns, Crs, Indices, Seed, Table, Vector
from spatreg.data.notebook import shown
from spatreg.diagnostics.graphs import Graph, isolated, neighbor_graph, row_standardized
from spatreg.diagnostics.located import Located, read_located
from spatreg.diagnostics.moran import randomisation_variance, unit_deviations
from spatreg.distances import ROUNDING, TIE, Space, row_blocks
from spatreg.errors import InputError, check_count, check_number, listing

_QUADRANTS = ("high-high", "low-high", "low-low", "high-low")


@dataclass(frozen=True, eq=False)
class Correlogram:
    """Moran's I in bins of distance.

    Attributes
    ----------
    table : DataFrame
        ``pairs, distance, statistic, expected, variance, z, p`` for each bin that holds a pair.
        The distance is the bin's mean. The p-value is two-sided, and not adjusted for other bins.
    unit : str
        The unit of distance, where it is known.

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> result = sr.correlogram("zinc", soil, coords=("x", "y"), cutoff=900, n_bins=3)
    >>> result.table[["distance", "statistic"]].round(2)
       distance  statistic
    0    202.78       0.38
    1    454.59       0.06
    2    750.50      -0.12
    """

    table: pd.DataFrame
    unit: str = ""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the statistic against distance, and return the axes."""
        t = self.table
        se = np.sqrt(t["variance"])
        return plots.correlogram(t.distance, t.statistic, t.expected, se, unit=self.unit, ax=ax)

    def _repr_html_(self) -> str:
        return shown("Correlogram", self.table)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4g}".format)


def correlogram(
    values: ArrayLike,
    locations: Table,
    *,
    coords: Columns = None,
    crs: Crs = None,
    cutoff: float | None = None,
    n_bins: int = 15,
) -> Correlogram:
    """Compute Moran's I for the pairs in each bin of distance, all with the same weight.

    Parameters
    ----------
    values, locations, coords, crs
        As for `moran`.
    cutoff : float, optional
        The longest distance; by default a third of the diagonal of the bounding box.
    n_bins : int, default 15
        The bins are equally wide and closed on the right.

    Returns
    -------
    Correlogram
        With ``.table`` and ``.plot()``.

    Notes
    -----
    In each bin I = (n / S₀) z′Wz / z′z, where wᵢⱼ is 1 for the pairs in the bin and 0 for the
    others. The variance is that under randomisation (Cliff and Ord 1981).

    Examples
    --------
    >>> import spatreg as sr
    >>> meuse = sr.datasets.load("meuse")
    >>> bins = sr.correlogram("zinc", meuse, coords=("x", "y"), n_bins=3)
    >>> bins.table["statistic"].round(2).tolist()
    [0.19, -0.11, -0.05]
    """
    check_count("n_bins", n_bins)
    found = read_located(values, locations, coords, crs, "correlogram")
    points, z = found.points, unit_deviations(found.values)
    if points is None or not np.ptp(points, axis=0).any():
        raise InputError("A correlogram needs rows at more than one location.")
    if cutoff is None:
        cutoff = found.space.travelled(np.linalg.norm([np.ptp(points, axis=0)], axis=1))[0] / 3
    check_number("cutoff", cutoff, 0)
    degrees, products, lengths = _bin_sums(z, points, found.space, cutoff / n_bins, n_bins)
    s0 = degrees.sum(axis=0)
    if not (used := s0 > 0).any():
        raise InputError(f"No two rows are within cutoff={cutoff:g} of each other. Raise it.")
    s0, s2 = s0[used], 4 * (degrees[:, used] ** 2).sum(axis=0)
    statistic, expected = len(z) * products[used] / s0, -1 / (len(z) - 1)
    variance = np.maximum(randomisation_variance(z, s0, 2 * s0, s2), 0)
    score = (statistic - expected) / np.sqrt(np.where(variance > 1e-14, variance, np.nan))
    table = {
        "pairs": (s0 / 2).astype(int),
        "distance": lengths[used] / s0,
        "statistic": statistic,
        "expected": expected,
        "variance": variance,
        "z": score,
        "p": 2 * ndtr(-np.abs(score)),
    }
    return Correlogram(pd.DataFrame(table), "km" if found.space.geographic else "")


def local_moran(
    values: ArrayLike,
    locations: Table | None = None,
    *,
    coords: Columns = None,
    crs: Crs = None,
    weights: int | Graph = 8,
    permutations: int = 0,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Find the rows that resemble their neighbours, or stand out from them (Anselin 1995).

    Parameters
    ----------
    values, locations, coords, crs
        As for `moran`.
    weights : int, or libpysal W or Graph, default 8
        A number stands for that many nearest neighbours. Each row's weights are scaled to sum to 1.
    permutations : int, default 0
        If above zero, p-values come from so many shuffles of all the other values.
    random_state : int or Generator, default 0

    Returns
    -------
    DataFrame
        On the input's index: ``statistic``; ``z`` under conditional randomisation; the two-sided
        ``p``; ``p_adjusted`` for the false discovery rate; and ``quadrant``, such as
        ``"high-low"`` for a high value among low ones.

    Notes
    -----
    Iᵢ = (n − 1) zᵢ Σⱼ wᵢⱼ zⱼ / z′z, where z holds the values less their mean and each row of
    weights sums to 1. The adjustment is that of Benjamini and Hochberg (1995).

    Examples
    --------
    >>> import spatreg as sr
    >>> meuse = sr.datasets.load("meuse")
    >>> local = sr.local_moran("zinc", meuse, coords=("x", "y"))
    >>> local.loc[local["statistic"].idxmax(), "quadrant"]
    'high-high'
    """
    import esda
    from libpysal.weights import WSP
    from scipy.stats import false_discovery_control

    check_count("permutations", permutations, 0)
    found = read_located(values, locations, coords, crs, "local_moran")
    z, graph, order = _ordered_graph(found, weights)
    local = esda.Moran_Local(z, WSP(graph).to_W(silence_warnings=True), permutations=0)
    n = len(order)
    # The moments are for a statistic that is scaled by n, and esda scales its own by n − 1.
    spread = np.sqrt(np.where(local.VIc > 1e-28, local.VIc, np.nan))
    score = (local.Is * n / (n - 1) - local.EIc) / spread
    one_sided = ndtr(-np.abs(score))
    if permutations:
        one_sided = _shuffled_tails(z, graph, permutations, random_state)
    p = np.where(np.isnan(score), 1.0, np.minimum(2 * one_sided, 1.0))
    table = {
        "statistic": local.Is,
        "z": score,
        "p": p,
        "p_adjusted": false_discovery_control(p),
        "quadrant": pd.Categorical.from_codes(local.q - 1, _QUADRANTS),
    }
    result = pd.DataFrame(table, found.positions[order])
    return result.reindex(range(len(found.labels))).set_axis(found.labels)


def _bin_sums(
    z: Array, points: Array, space: Space, width: float, n_bins: int
) -> tuple[Array, Array, Array]:
    """Return each row's neighbours in each bin, and each bin's sums of products and distances."""
    n, slots, slack = len(z), n_bins + 1, TIE + ROUNDING * np.abs(points).max() / width
    degrees, products, lengths = np.empty((n, slots)), np.zeros(slots), np.zeros(slots)
    for block in row_blocks(n, n):
        distances = space.travelled(cdist(points[block], points))
        bins = np.clip(np.ceil(distances / width - slack) - 1, 0, n_bins).astype(np.intp)
        np.fill_diagonal(bins[:, block], n_bins)
        products += np.bincount(bins.ravel(), np.outer(z[block], z).ravel(), slots)
        lengths += np.bincount(bins.ravel(), distances.ravel(), slots)
        bins += slots * np.arange(len(bins))[:, None]
        degrees[block] = np.bincount(bins.ravel(), minlength=slots * len(bins)).reshape(-1, slots)
    return degrees[:, :-1], products[:-1], lengths[:-1]


def _ordered_graph(
    found: Located, weights: int | Graph
) -> tuple[Vector, sparse.csr_array, Indices]:
    """Return values and weights in an order that the table's cannot change, and that order."""
    z, points = unit_deviations(found.values), found.points
    graph = neighbor_graph(weights, points, **found.row_names)
    if (alone := isolated(graph)).any():
        raise InputError(
            f"The rows labelled {listing(found.labels[found.positions[alone]])} have no "
            "neighbours under these weights. Drop them, or use a wider graph."
        )
    order = np.lexsort([z] if points is None else [z, *points.T])
    return z[order], row_standardized(graph[order][:, order]).sorted_indices(), order


def _shuffled_tails(z: Array, graph: sparse.csr_array, count: int, random_state: Seed) -> Array:
    """Return the smaller tail of each row's lag, among lags of other values drawn at random.

    esda can do this too, but spends far longer on compiling than these draws take.
    """
    rng, widest = np.random.default_rng(random_state), np.diff(graph.indptr).max()
    draws = np.array([rng.choice(len(z) - 1, widest, replace=False) for _ in range(count)])
    extreme = np.empty(len(z))
    for row, lag in enumerate(graph @ z):
        w = graph.data[graph.indptr[row] : graph.indptr[row + 1]]
        others = draws[:, : len(w)]
        gaps = z[others + (others >= row)] @ w - lag
        extreme[row] = min((gaps >= -1e-12).sum(), (gaps <= 1e-12).sum())
    return (1 + extreme) / (1 + count)
