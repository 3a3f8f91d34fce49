"""How well any CV scheme's held-out distances match those of the map."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatreg._types import Array, Axes, Columns, Crs, Table
from spatreg.data.layout import lay_out
from spatreg.data.notebook import shown
from spatreg.data.targets import Target
from spatreg.distances import Distance, wasserstein
from spatreg.splits.base import table_of
from spatreg.splits.resolve import Scheme, make_folds, resolve_cv


@dataclass(frozen=True, eq=False, repr=False)
class DistanceMatch:
    """Three samples of distances to the nearest training site.

    Attributes
    ----------
    w : float
        The area between the distribution functions of `cv` and `target`. Less is better.
    loo : ndarray
        From each site to the nearest other one.
    target : ndarray
        From each point of the target to the nearest site.
    cv : ndarray
        From each held-out site to its fold's training set, in the order of the rows.
    notes : tuple of str
        What the scheme decided.
    fallback : bool
        Whether kNNDM found no clustering and drew random folds.

    Examples
    --------
    >>> import spatreg as sr
    >>> meuse = sr.datasets.load("meuse")
    >>> grid = sr.datasets.load("meuse_grid")
    >>> match = sr.distance_match("loo", meuse, grid, coords=("x", "y"))
    >>> len(match.cv), len(match.target)
    (155, 3103)
    """

    w: float
    loo: Array
    target: Array
    cv: Array
    notes: tuple[str, ...] = ()
    fallback: bool = False

    @property
    def w_loo(self) -> float:
        """W of leaving out one site at a time."""
        return wasserstein(self.loo, self.target)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the three distribution functions, with W shaded.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from spatreg.plots.folds import plot_distance_match

        return plot_distance_match(self.loo, self.target, self.cv, self.w, ax=ax)

    def _repr_html_(self) -> str:
        samples = {"the target": self.target, "the folds": self.cv, "leave-one-out": self.loo}
        facts = {f"Median distance for {name}": np.median(each) for name, each in samples.items()}
        return shown("Distance match", {"Mismatch (W)": self.w, **facts}, *self.notes)

    def __repr__(self) -> str:
        target, cv, loo = (
            f"{np.median(sample):.4g}" for sample in (self.target, self.cv, self.loo)
        )
        medians = f"Median distance to training: target {target}, folds {cv}, leave-one-out {loo}"
        return "\n".join([f"W = {self.w:.4g}", medians, *self.notes])


def distance_match(
    cv: Scheme,
    data: Table,
    target: Target = None,
    *,
    coords: Columns = None,
    crs: Crs = None,
    distance: Distance | None = None,
    groups: ArrayLike | None = None,
) -> DistanceMatch:
    """Compare the distances over which folds predict with those over which the map will.

    Folds that predict over shorter distances than the map give too hopeful an error.

    Parameters
    ----------
    cv : splitter, name, int or list of (train, test) pairs
    data : DataFrame, GeoDataFrame or array
    target : table of points, array, polygon or raster
        Where the map will be predicted. The default is the splitter's.
    coords, crs : optional
        The default is the splitter's.
    distance : Precomputed, Network or Combined, optional
        The default is the splitter's own distance or feature space, or else the straight line.
    groups : array-like, optional
        For a scikit-learn splitter that needs them.

    Returns
    -------
    DistanceMatch
        With ``w``, the samples ``loo``, ``target`` and ``cv``, and ``plot()``. Rows at one site
        count once in a fold.

    Notes
    -----
    W = ∫ |Ĝ*(r) − Ĝ(r)| dr, where Ĝ* and Ĝ are the distribution functions of the distances to the
    nearest training site, from the held-out sites and from the target (Linnenbrink et al. 2024).

    Examples
    --------
    >>> import spatreg as sr
    >>> meuse = sr.datasets.load("meuse")
    >>> grid = sr.datasets.load("meuse_grid")
    >>> round(sr.distance_match("loo", meuse, grid, coords=("x", "y")).w)
    23
    """
    table, splitter = table_of(data), resolve_cv(cv, coords=coords, crs=crs, target=target)
    measured = getattr(splitter, "dead_zone", splitter)
    given = {"coords": coords, "crs": crs, "target": target, "distance": distance}
    where: dict[str, Any] = {
        name: getattr(measured, name, None) if value is None else value
        for name, value in given.items()
    }
    if distance is None and hasattr(measured, "space"):
        where |= {"space": measured.space, "features": getattr(measured, "features", None)}
    layout = lay_out(table, "distance_match", **where)
    loo, to_target = layout.spacing()[pd.unique(layout.site_of_row)], layout.target_distances
    folds, rows, found = make_folds(splitter, table, None, groups), [], []
    for train, test in folds:
        sites, first = np.unique(layout.site_of_row[test], return_index=True)
        rows.append(test[first])
        found.append(layout.nearest(sites, layout.sites_of(train)))
    held_out = np.concatenate(found)[np.argsort(np.concatenate(rows), kind="stable")]
    w = wasserstein(held_out, to_target)
    return DistanceMatch(w, loo, to_target, held_out, folds.notes, folds.fallback)
