"""k-fold nearest-neighbour distance matching."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatreg._types import Array, Columns, Crs, Indices, Seed, Vector
from spatreg.data.layout import Layout, lay_out, untied
from spatreg.data.targets import Target
from spatreg.distances import (
    TIE,
    Distance,
    Euclidean,
    Hierarchy,
    Mismatch,
    Witnesses,
    principal_axis,
    ward_merges,
)
from spatreg.errors import InputError, check_choice, check_count, check_number
from spatreg.splits.base import Folds, Splitter, check_enough, deal, generator
from spatreg.splits.blocks import kmeans

_SIGNIFICANCE = 0.05
_CANDIDATES = 100
_AUTOMATIC = range(2, 21)


class KNNDM(Splitter):
    """Folds whose test sites lie as far from the training sites as the map's points will.

    Sites are clustered, ever more finely, and the clusters are dealt into folds. The folds with
    the least W, the area between the two distributions of distances, are kept (Linnenbrink et al.
    2024). If the sites are not clustered relative to the target, random folds of sites are right
    and are returned: `split` then warns, and `folds` and cross-validation carry a note.

    Parameters
    ----------
    n_splits : int or "auto", default 10
        ``"auto"`` takes the number from 2 to 20 with the least W.
    target : table of points, array, polygon or raster
        Where the map will be predicted.
    max_share : float, default 0.5
        The greatest share of the rows that one fold may hold.
    clustering : {"ward", "kmeans"}
        Ward's method is much the faster.
    space : {"geographic", "feature"}
        ``"feature"`` matches distances between standardised predictors, which the target must have.
    distance : Precomputed, Network or Combined, optional
        In place of the straight line. Clustering then holds all pairs of sites in memory.
    features : list of str, optional
        The predictors for ``space="feature"``. The default is the model's in cross-validation, or
        else all columns that the data and the target share, but for `coords`.
    coords, crs : optional
    random_state : int, Generator or None, default 0
        For k-means and for random folds. Ward's method draws nothing.

    Notes
    -----
    The folds are the candidates with the least W = ∫ |Ĝ*(r) − Ĝ(r)| dr, where Ĝ* and Ĝ are the
    distribution functions of the distances to the nearest training site, from the held-out sites
    and from the target.

    Examples
    --------
    >>> import spatreg as sr
    >>> meuse = sr.datasets.load("meuse")
    >>> grid = sr.datasets.load("meuse_grid")
    >>> folds = sr.KNNDM(5, target=grid, coords=("x", "y")).folds(meuse)
    >>> len(folds), sum(len(test) for train, test in folds)
    (5, 155)
    """

    def __init__(
        self,
        n_splits: int | str = 10,
        target: Target = None,
        max_share: float = 0.5,
        clustering: str = "ward",
        space: str = "geographic",
        distance: Distance | None = None,
        *,
        features: Columns = None,
        coords: Columns = None,
        crs: Crs = None,
        random_state: Seed = 0,
    ) -> None:
        self.n_splits, self.target, self.max_share = n_splits, target, max_share
        self.clustering, self.space, self.distance = clustering, space, distance
        self.features, self.coords, self.crs = features, coords, crs
        self.random_state = random_state

    def _count(self) -> int | None:
        if isinstance(self.n_splits, str) and self.n_splits == "auto":
            return None
        check_count("n_splits, unless it is 'auto',", self.n_splits, 2)
        return int(self.n_splits)

    def _folds(self, table: pd.DataFrame, y: ArrayLike | None, groups: ArrayLike | None) -> Folds:
        check_number("max_share", self.max_share, 0, 1, closed="]")
        check_choice("clustering", self.clustering, ("ward", "kmeans"))
        if self.clustering == "kmeans" and self.distance is not None:
            raise InputError(
                "k-means needs straight lines. With a distance, use clustering='ward'."
            )
        where = self.coords, self.crs, self.target, self.distance, self.space, self.features
        layout = lay_out(table, "KNNDM", *where)
        fold_counts = self._fold_counts(len(layout))
        mismatch = Mismatch(layout.target_distances, len(layout))
        if (
            clustering_p(layout.spacing() + layout.rounding, layout.target_distances)
            >= _SIGNIFICANCE
        ):
            return self._at_random(layout, fold_counts, mismatch)
        search = _Search(layout, mismatch, self.clustering, generator(self.random_state))
        w, fold, clusters = search.best(fold_counts, self.max_share)
        note = (
            f"kNNDM put {clusters:,} clusters of rows into {fold.max() + 1} folds, whose distances "
            f"differ from the target's by W = {w:.4g} on average."
        )
        return Folds.from_labels(fold[layout.site_of_row], notes=(note,), w=w, clusters=clusters)

    def _fold_counts(self, sites: int) -> list[int]:
        asked = self._count()
        counts = [asked] if asked else [k for k in _AUTOMATIC if k * self.max_share >= 1]
        if not counts or counts[0] * self.max_share < 1:
            raise InputError(
                f"With n_splits={self.n_splits!r} some fold must hold more than "
                f"max_share={self.max_share:g} of the rows. Raise either.",
                arguments=["n_splits="],
            )
        check_enough(counts[0], sites, "location")
        return [k for k in counts if k <= sites]

    def _at_random(self, layout: Layout, counts: list[int], mismatch: Mismatch) -> Folds:
        deals = [deal(len(layout), k, generator(self.random_state)) for k in counts]
        scores = [mismatch(layout.nearest_outside(f, np.arange(len(layout)))) for f in deals]
        tied = np.array(scores) <= min(scores) * (1 + TIE) + layout.rounding
        labels = deals[int(tied.argmax())][layout.site_of_row]
        note = (
            f"kNNDM fell back to random folds, which are right here: the sample is not clustered "
            f"relative to the target. Their distances differ from the target's by W = "
            f"{min(scores):.4g} on average."
        )
        return Folds.from_labels(labels, notes=(note,), w=min(scores), fallback=True)


def clustering_p(spacing: Array, target: Array) -> float:
    """Test, by Kolmogorov and Smirnov, whether sites are nearer each other than the target is.

    p = exp(−2 D² nm / (n + m)), where D is the most by which the distribution function of the n
    spacings exceeds that of the m target distances (Smirnov 1939).
    """
    n, m, spacing = len(spacing), len(target), np.sort(spacing)
    reached = np.searchsorted(np.sort(target), spacing * (1 + TIE), side="right")
    lead = max((np.arange(1, n + 1) / n - reached / m).max(), 0.0)
    return float(np.exp(-2 * lead**2 * n * m / (n + m)))


def cluster_counts(n_splits: int, sites: int) -> list[int]:
    """Return the numbers of clusters to try, which are densest among the small ones."""
    counts = np.geomspace(n_splits, max(sites - 2, n_splits), _CANDIDATES)
    return np.unique(np.round(counts).astype(int)).tolist()


def merge_clusters(cluster: Indices, along: Array, n_splits: int) -> Indices:
    """Return each site's fold. A large cluster is a fold; the others are dealt along an axis."""
    sizes = np.bincount(cluster)
    order = np.argsort(np.bincount(cluster, along) / sizes)
    large = sizes[order] * n_splits >= len(cluster)
    taken, fold = large.sum(), np.empty(len(sizes), dtype=np.intp)
    fold[order[large]] = np.arange(taken)
    fold[order[~large]] = taken + np.arange(len(sizes) - taken) % max(n_splits - taken, 1)
    return fold[cluster]


class _Search:
    """The search for the least W, which measures only the candidates that a bound cannot reject."""

    def __init__(
        self, layout: Layout, mismatch: Mismatch, clustering: str, rng: np.random.Generator
    ) -> None:
        self._layout, self._mismatch, self._nested = layout, mismatch, clustering == "ward"
        self._witnesses: Witnesses | None = None
        self._cut: Callable[[int], Indices]
        if isinstance(layout.metric, Euclidean):
            points = untied(layout.sites)
            tree = Hierarchy(ward_merges(points))
            self._along = points @ principal_axis(points)
            self._witnesses = Witnesses(layout.sites, layout.metric.space, tree)
            self._cut = tree.cut if self._nested else cache(partial(_kmeans_cut, points, rng))
        else:
            merges, self._along = _tree_of_matrix(layout.block(slice(None)))
            self._cut = Hierarchy(merges).cut

    def best(self, fold_counts: Sequence[int], max_share: float) -> tuple[float, Indices, int]:
        """Return the least W, the fold of each site, and the number of clusters."""
        rows, ranked, least_share = np.bincount(self._layout.site_of_row), [], 1.0
        for k in fold_counts:
            for clusters in cluster_counts(k, len(self._layout)):
                fold = self._fold(k, clusters)
                share = np.bincount(fold, rows).max() / rows.sum()
                least_share = min(least_share, share)
                if share <= max_share:
                    bound = self._mismatch.at_least(*self._bounds(fold, clusters))
                    ranked.append((bound, k, clusters))
        if not ranked:
            raise InputError(
                f"Every candidate has a fold with more than max_share={max_share:g} of the rows; "
                f"the most even has {least_share:.3f}. Raise max_share or n_splits.",
                arguments=["n_splits"],
            )
        scores, least = {}, np.inf
        for bound, k, clusters in sorted(ranked):
            if bound > least * (1 + TIE) + self._layout.rounding:
                break
            scores[k, clusters] = self._measure(self._fold(k, clusters), clusters)
            least = min(least, scores[k, clusters])
        tied = least * (1 + TIE) + self._layout.rounding
        k, clusters = min(key for key, w in scores.items() if w <= tied)
        return scores[k, clusters], self._fold(k, clusters), clusters

    def _fold(self, n_splits: int, clusters: int) -> Indices:
        return merge_clusters(self._cut(clusters), self._along, n_splits)

    def _bounds(self, fold: Indices, clusters: int) -> tuple[Array, Array]:
        if self._witnesses is None:
            return np.zeros(len(fold)), np.full(len(fold), np.inf)
        return self._witnesses.bounds(fold, clusters if self._nested else None)

    def _measure(self, fold: Indices, clusters: int) -> float:
        low, distances = self._bounds(fold, clusters)
        unsure = np.flatnonzero(low < distances)
        distances[unsure] = self._layout.nearest_outside(fold, unsure)
        return self._mismatch(distances)


def _kmeans_cut(points: Array, rng: np.random.Generator, count: int) -> Indices:
    return kmeans(points, count, rng, starts=1)


def _tree_of_matrix(distances: Array) -> tuple[Indices, Vector]:
    """Return Ward's merges, and the first principal coordinate, from all pairs of distances."""
    from scipy.cluster.hierarchy import ward
    from scipy.sparse.linalg import eigsh
    from scipy.spatial.distance import squareform

    finite = np.isfinite(distances)
    scaled = np.where(finite, distances / (distances.max(where=finite, initial=0.0) or 1.0), 2.0)
    pairs = squareform(scaled, checks=False)
    rng = np.random.default_rng(0)
    merges = ward(pairs * (1 + 1e-8 * rng.random(len(pairs))))[:, :2].astype(np.intp)
    inner = -(scaled**2)
    inner -= inner.mean(axis=0)
    inner -= inner.mean(axis=1, keepdims=True)
    return merges, eigsh(inner, k=1, which="LA", v0=rng.random(len(inner)))[1][:, 0]
