"""Maps of folds and of the area of applicability, and the distances that folds predict over."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spatreg._types import Array, Axes, Indices, Vector
from spatreg.plots._style import COLORS, GREY, color, dot_area, finish, legend, marker, one_axes
from spatreg.plots.maps import map_axes, value_map

_BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}
_MOST_NAMED = 12
_FAINT = "#bdbdbd"


def plot_folds(
    xy: ArrayLike, folds: ArrayLike, *, names: Sequence[str] = ("x", "y"), ax: Axes | None = None
) -> Axes:
    """Map each row in the colour and shape of its fold.

    Parameters
    ----------
    xy : array-like of shape (n, d)
    folds : array-like of shape (n,)
        The fold that tests each row, or -1 if none does.
    names : sequence of str
        The labels of the axes.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> xy = [[0, 0], [1, 0], [0, 1], [1, 1]]
    >>> ax = sr.plots.plot_folds(xy, [0, 0, 1, 1])
    >>> ax.get_title()
    '2 folds'
    """
    (xy, names), folds, ax = _plane(xy, names), np.asarray(folds), one_axes(ax)
    numbers, area, entries = np.unique(folds[folds >= 0]), dot_area(len(xy)), {}
    x, y = xy.T
    if (folds < 0).any():
        entries["never tested"] = ax.scatter(x[folds < 0], y[folds < 0], area, _FAINT, lw=0)
    if len(numbers) > _MOST_NAMED:
        ax.scatter(x[folds >= 0], y[folds >= 0], area, [color(f) for f in folds[folds >= 0]], lw=0)
    else:
        for fold in numbers:
            shade = color(fold) if len(numbers) <= len(COLORS) else f"C{fold}"
            dots = ax.scatter(
                x[folds == fold], y[folds == fold], area, shade, marker=marker(fold), lw=0
            )
            entries[f"fold {fold}"] = dots
    map_axes(ax, xy, names)
    legend(ax, entries, **_BESIDE)
    ax.set_title(f"{len(numbers):,} folds")
    return ax


def plot_fold(
    xy: ArrayLike,
    train: Indices,
    test: Indices,
    *,
    names: Sequence[str] = ("x", "y"),
    ax: Axes | None = None,
) -> Axes:
    """Map the test rows of one fold, its training rows, and those that it leaves out.

    Parameters
    ----------
    xy : array-like of shape (n, d)
    train, test : array-like of int
        Positions of rows.
    names : sequence of str
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> xy = [[0, 0], [1, 0], [0, 1], [1, 1]]
    >>> ax = sr.plots.plot_fold(xy, train=[0, 1], test=[3])
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['excluded (1)', 'training (2)', 'test (1)']
    """
    (xy, names), ax = _plane(xy, names), one_axes(ax)
    area, entries = dot_area(len(xy)), {}
    excluded = np.setdiff1d(np.arange(len(xy)), np.concatenate([train, test]))
    for name, rows, shade, shape in (
        ("excluded", excluded, _FAINT, "s"),
        ("training", np.unique(train), color(0), "o"),
        ("test", test, color(1), "D"),
    ):
        if len(rows):
            size = dot_area(len(rows)) if name == "test" else area
            dots = ax.scatter(xy[rows, 0], xy[rows, 1], size, shade, marker=shape, lw=0)
            entries[f"{name} ({len(rows):,})"] = dots
    map_axes(ax, xy, names)
    legend(ax, entries, **_BESIDE)
    return ax


def plot_distance_match(
    loo: Vector, target: Vector, cv: Vector, w: float, *, ax: Axes | None = None
) -> Axes:
    """Draw the distribution functions of three samples of distances, and shade the area W.

    Parameters
    ----------
    loo, target, cv : array-like
        Distances to the nearest training site: of other sites, the target and held-out sites.
    w : float
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> ax = sr.plots.plot_distance_match(loo=[1, 2], target=[3, 5], cv=[3, 4], w=0.5)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['target', 'folds', 'leave-one-out', 'W = 0.5']
    """
    ax, steps = one_axes(ax), np.unique(np.concatenate([[0.0], loo, target, cv]))
    steps = steps[np.isfinite(steps)]
    shares = [np.searchsorted(np.sort(s), steps, "right") / len(s) for s in (target, cv, loo)]
    entries = {
        "target": ax.step(steps, shares[0], where="post", color=color(0), lw=2)[0],
        "folds": ax.step(steps, shares[1], where="post", color=color(1), lw=2)[0],
        "leave-one-out": ax.step(steps, shares[2], where="post", color=GREY, ls="--", lw=1)[0],
        f"W = {w:.3g}": ax.fill_between(
            steps, shares[0], shares[1], step="post", color=_FAINT, lw=0
        ),
    }
    legend(ax, entries, loc="lower right")
    return finish(ax, "Distance to the nearest training site", "Share of points within it")


def plot_applicability(
    xy: ArrayLike,
    index: ArrayLike,
    threshold: float,
    *,
    sites: ArrayLike | None = None,
    names: Sequence[str] = ("x", "y"),
    ax: Axes | None = None,
) -> Axes:
    """Map the dissimilarity index, with all that lies above the threshold in one colour.

    Parameters
    ----------
    xy : array-like of shape (n, d)
    index : array-like of shape (n,)
    threshold : float
    sites : array-like of shape (m, d), optional
        The training locations.
    names : sequence of str
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> xy = [[0, 0], [1, 0], [0, 1], [1, 1]]
    >>> ax = sr.plots.plot_applicability(xy, [0.1, 0.2, 0.3, 0.9], threshold=0.5)
    >>> ax.get_title()
    '25% outside the area of applicability (orange)'
    """
    from matplotlib import colormaps

    index = np.asarray(index, dtype=float)
    shades = colormaps["Blues"].with_extremes(over=color(4))
    limits = 0, threshold or 1e-12
    ax = value_map(
        xy,
        index,
        label="dissimilarity",
        names=names,
        sites=sites,
        limits=limits,
        cmap=shades,
        ax=ax,
    )
    share = np.mean(index[~np.isnan(index)] > threshold)
    ax.set_title(f"{share:.0%} outside the area of applicability (orange)", fontsize="medium")
    return ax


def _plane(xy: ArrayLike, names: Sequence[str]) -> tuple[Array, Sequence[str]]:
    """Return two coordinates; a transect lies along the first."""
    array = np.asarray(xy, dtype=float)
    return np.column_stack([array, np.zeros(len(array))])[:, :2], [*names, ""][:2]
