"""Maps of values at points."""

import re
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spatreg._types import Array, Axes
from spatreg.errors import InputError
from spatreg.plots._style import (
    GREY,
    AxesArray,
    Panels,
    color,
    dot_area,
    finish,
    one_axes,
    panels,
    plain,
)

if TYPE_CHECKING:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Colormap

_LATITUDE = re.compile(r"(lat|latitude|breite)(?![a-z])", re.IGNORECASE)
#: Points are drawn as cells if they fill at least this share of their lattice.
_FILLED = 0.2
#: A turned grid is drawn as an image if it has so many points, with so many pixels to a side.
_FEWEST_TURNED, _PIXELS = 200, 500


def value_map(
    xy: ArrayLike,
    values: ArrayLike,
    *,
    label: str = "",
    names: Sequence[str] = ("x", "y"),
    diverging: bool = False,
    sites: ArrayLike | None = None,
    limits: tuple[float, float] | None = None,
    cmap: "str | Colormap | None" = None,
    ax: Axes | None = None,
) -> Axes:
    """Map values: as cells where the points lie on a lattice, and otherwise as dots.

    Rows at one location show their mean, and missing values leave a gap. With one coordinate the
    values are drawn against it; a third coordinate is ignored.

    Parameters
    ----------
    xy : array-like of shape (n, d)
    values : array-like of shape (n,)
    label : str
        The label of the colour bar.
    names : sequence of str
        The labels of the axes. Longitude and latitude are drawn in their true proportion.
    diverging : bool, default False
        Whether the colours are centred on zero, as suits residuals.
    sites : array-like of shape (m, d), optional
        Locations to mark on top.
    limits : pair of float, optional
        The ends of the colour scale.
    cmap : str, optional
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> xy = [[0, 0], [1, 0], [0, 1], [1, 1]]
    >>> ax = sr.plots.value_map(xy, [1, 2, 3, 4], names=("east", "north"))
    >>> ax.get_xlabel()
    'east'
    """
    xy, values = _site_means(_columns(xy), np.asarray(values, dtype=float))
    ax = one_axes(ax, _panel_size(xy))
    if xy.shape[1] == 1:
        return _profile(ax, xy[:, 0], values, sites, names[0], label)
    if limits is None and diverging:
        reach = np.abs(values).max(initial=0.0) or 1.0
        limits = (-reach, reach)
    low, high = limits or (None, None)
    colours: dict[str, Any] = {
        "cmap": cmap or ("RdBu_r" if diverging else "viridis"),
        "vmin": low,
        "vmax": high,
    }
    drawn: ScalarMappable
    if (cells := _lattice(xy, values) or _turned_lattice(xy, values)) is not None:
        drawn = ax.pcolormesh(*cells, rasterized=True, **colours)
    else:
        rim = 0.3 if len(xy) <= 2000 else 0
        drawn = ax.scatter(
            xy[:, 0], xy[:, 1], dot_area(len(xy)), values, edgecolors=GREY, lw=rim, **colours
        )
    if sites is not None:
        marks = _columns(sites)
        ax.scatter(
            marks[:, 0], marks[:, 1], dot_area(len(marks)) / 3, "white", edgecolors="black", lw=0.5
        )
    map_axes(ax, xy, names)
    extend = "max" if high is not None and values.max(initial=high) > high else "neither"
    bar = ax.inset_axes((1.04, 0, 0.045, 1))
    ax.figure.colorbar(drawn, cax=bar, label=plain(label), extend=extend)
    return ax


def prediction_map(
    xy: ArrayLike,
    prediction: ArrayLike,
    se: ArrayLike,
    *,
    label: str = "",
    names: Sequence[str] = ("x", "y"),
    sites: ArrayLike | None = None,
    ax: Panels = None,
) -> AxesArray:
    """Map predictions beside their standard errors.

    Parameters
    ----------
    xy : array-like of shape (n, d)
    prediction, se : array-like of shape (n,)
    label, names, sites
        As for `value_map`.
    ax : pair of matplotlib Axes, optional

    Returns
    -------
    ndarray of two matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> xy = [[0, 0], [1, 0], [0, 1], [1, 1]]
    >>> axes = sr.plots.prediction_map(xy, [1, 2, 3, 4], se=[0.1, 0.2, 0.2, 0.3])
    >>> [ax.get_title() for ax in axes]
    ['Prediction', 'Standard error']
    """
    axes = panels(ax, 2, _panel_size(_columns(xy)))
    draw = partial(value_map, xy, label=label, names=names, sites=sites)
    draw(prediction, limits=_bulk(prediction), ax=axes[0])
    draw(se, limits=_bulk(se), cmap="magma_r", ax=axes[1])
    axes[0].set_title("Prediction")
    axes[1].set_title("Standard error")
    return axes


def field_maps(
    xy: ArrayLike,
    observed: ArrayLike,
    fitted: ArrayLike,
    residuals: ArrayLike,
    *,
    label: str = "",
    names: Sequence[str] = ("x", "y"),
    ax: Panels = None,
) -> AxesArray:
    """Map a response and its fitted surface, on one colour scale, beside the residuals.

    Parameters
    ----------
    xy : array-like of shape (n, d)
    observed, fitted, residuals : array-like of shape (n,)
    label, names
        As for `value_map`.
    ax : three matplotlib Axes, optional

    Returns
    -------
    ndarray of three matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> xy = [[0, 0], [1, 0], [0, 1], [1, 1]]
    >>> axes = sr.plots.field_maps(xy, [1, 2, 3, 4], [2, 2, 3, 3], [-1, 0, 0, 1])
    >>> [ax.get_title() for ax in axes]
    ['Observed', 'Fitted', 'Residual']
    """
    axes = panels(ax, 3, _panel_size(_columns(xy)))
    both = np.concatenate([observed, fitted], dtype=float)
    limits = (np.nanmin(both), np.nanmax(both))
    value_map(xy, observed, label=label, names=names, limits=limits, ax=axes[0])
    value_map(xy, fitted, label=label, names=names, limits=limits, ax=axes[1])
    value_map(xy, residuals, label=label, names=names, diverging=True, ax=axes[2])
    for panel, title in zip(axes, ("Observed", "Fitted", "Residual"), strict=True):
        panel.set_title(title)
    return axes


def map_axes(ax: Axes, xy: Array, names: Sequence[str]) -> None:
    """Give a map true proportions, labels, and ticks that do not collide."""
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    ax.tick_params(labelsize="small")
    ax.locator_params(axis="x", nbins=3)
    ax.locator_params(axis="y", nbins=5)
    if len(xy) == 0:
        return
    stretch = 1.0
    if _LATITUDE.match(str(names[1])) and np.abs(xy[:, 1]).max() <= 90:
        stretch = 1 / max(np.cos(np.radians(xy[:, 1].mean())), 0.1)
    across, up = np.ptp(xy, axis=0)
    strip = not across / 3 <= up * stretch <= 2 * across
    ax.set_aspect(stretch, adjustable="datalim" if strip else "box")


def _bulk(values: ArrayLike) -> tuple[float, float] | None:
    """Return limits without the highest hundredth, if that would take most of the colours."""
    known = np.asarray(values, dtype=float)
    if len(known := known[np.isfinite(known)]) < 100:
        return None
    low, high, top = np.quantile(known, [0, 0.99, 1])
    return (low, high) if 0 < high - low < (top - low) / 2 else None


def _columns(xy: ArrayLike) -> Array:
    array = np.asarray(xy, dtype=float)
    return array[:, None] if array.ndim == 1 else array[:, :2]


def _panel_size(xy: Array) -> tuple[float, float]:
    known = xy[np.isfinite(xy).all(axis=1)]
    if known.shape[1] == 1 or len(known) == 0 or not np.ptp(known[:, 0]):
        return 4.8, 3.6
    across, up = np.ptp(known, axis=0)
    return 4.8, 1.0 + 3.0 * float(np.clip(up / across, 0.5, 1.4))


def _site_means(xy: Array, values: Array) -> tuple[Array, Array]:
    """Return the distinct locations that have a value, and the mean value at each."""
    if values.shape != (len(xy),):
        raise InputError(f"A map of {len(xy):,} locations needs as many values: {values.shape}.")
    known = np.isfinite(xy).all(axis=1) & np.isfinite(values)
    xy, values = xy[known], values[known]
    keys = xy[:, 0] + 1j * xy[:, -1]  # sorts much faster than rows do
    _, first, site = np.unique(keys, return_index=True, return_inverse=True)
    return xy[first], np.bincount(site, values) / np.bincount(site)


def _lattice(xy: Array, values: Array) -> tuple[Array, Array, Array] | None:
    """Return the cell edges along both axes and the image, or None for scattered points."""
    edges, places = [], []
    for along in xy.T:
        gaps = np.diff(np.unique(along))
        gaps = gaps[gaps > 1e-6 * gaps.sum()]
        if len(gaps) == 0:
            return None
        step = gaps.sum() / np.round(gaps / gaps.min()).sum()
        place = (along - along.min()) / step
        if np.abs(place - np.round(place)).max() > 0.02 or place.max() > len(xy):
            return None
        places.append(np.round(place).astype(np.intp))
        edges.append(along.min() + step * (np.arange(places[-1].max() + 2) - 0.5))
    shape = (len(edges[1]) - 1, len(edges[0]) - 1)
    if len(xy) < _FILLED * shape[0] * shape[1]:
        return None
    image = np.full(shape, np.nan)
    image[places[1], places[0]] = values
    return edges[0], edges[1], image


def _turned_lattice(xy: Array, values: Array) -> tuple[Array, Array, Array] | None:
    """As `_lattice`, for evenly spaced points whose rows slant, as after a change of projection."""
    from scipy.spatial import KDTree

    if len(xy) < _FEWEST_TURNED:
        return None
    tree = KDTree(xy)
    near = tree.query(xy[:: len(xy) // 2000 + 1], 4)[0]
    low, step, high = np.quantile(near[:, 1], [0.05, 0.5, 0.95])
    if high - low > 0.1 * step or np.ptp(xy, axis=0).min() < 3 * step:
        return None
    reach = 0.55 * np.hypot(step, np.median(near[:, 3]))
    edges = np.linspace(xy.min(axis=0) - reach, xy.max(axis=0) + reach, _PIXELS + 1).T
    centres = np.stack(np.meshgrid(*(edges[:, 1:] + edges[:, :-1]) / 2), axis=-1)
    nearest = tree.query(centres, distance_upper_bound=reach)[1]
    return edges[0], edges[1], np.append(values, np.nan)[nearest]


def _profile(
    ax: Axes, x: Array, values: Array, sites: ArrayLike | None, name: str, label: str
) -> Axes:
    ax.plot(x, values, marker="o", ms=np.sqrt(dot_area(len(x))) / 1.5, lw=0.8, color=color(0))
    if sites is not None:
        along = _columns(sites)[:, 0]
        ax.plot(along, np.full(len(along), 0.02), "k|", transform=ax.get_xaxis_transform())
    return finish(ax, name, label)
