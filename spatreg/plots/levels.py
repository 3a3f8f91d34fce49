"""Maps for each level of a factor, for fields that share their coordinates."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from spatreg._types import Array, Mask
from spatreg.errors import InputError
from spatreg.plots._style import AxesArray, Panels, plain
from spatreg.plots.fits import residual_diagnostics
from spatreg.plots.maps import field_maps, value_map


def residual_maps(
    xy: Array, residuals: Array, by: pd.Series, label: str, names: Sequence[str], ax: Panels
) -> AxesArray:
    """Draw a map of the residuals for each level, all on one scale of colours."""
    axes, reach = _grid(ax, by.nunique(), 3), np.nanmax(np.abs(residuals)) or 1.0
    for panel, (title, rows) in zip(axes, _levels(by), strict=True):
        scale = (-reach, reach)
        value_map(
            xy[rows],
            residuals[rows],
            label=label,
            names=names,
            diverging=True,
            limits=scale,
            ax=panel,
        )
        panel.set_title(title)
    return axes


def site_maps(
    xy: Array,
    values: Array,
    by: pd.Series | None,
    label: str,
    names: Sequence[str],
    diverging: bool,
    ax: Panels,
) -> AxesArray:
    """Draw a map for each level, each on its own scale of colours."""
    levels = [("", np.ones(len(xy), dtype=bool))] if by is None else list(_levels(by))
    axes = _grid(ax, len(levels), 3)
    for panel, (title, rows) in zip(axes, levels, strict=True):
        value_map(xy[rows], values[rows], label=label, names=names, diverging=diverging, ax=panel)
        panel.set_title(title)
        if _counts_plots(xy[rows]):  # Rows and columns have no true proportion.
            panel.set_aspect("auto")
            panel.locator_params(integer=True, nbins=6)
    return axes


def diagnostics_by_level(
    xy: Array, fitted: Array, residuals: Array, by: pd.Series, names: Sequence[str], ax: Panels
) -> AxesArray:
    """As `residual_diagnostics`, with a map for each level."""
    axes = _grid(ax, 2 + by.nunique(), 4)
    residual_diagnostics(None, fitted, residuals, ax=axes[:2])
    residual_maps(xy, residuals, by, "residual", names, axes[2:])
    return axes


def fields_by_level(
    xy: Array,
    observed: Array,
    fitted: Array,
    by: pd.Series,
    label: str,
    names: Sequence[str],
    ax: Panels,
) -> AxesArray:
    """As `field_maps`, with a row of three maps for each level."""
    axes = _grid(ax, 3 * by.nunique(), 3).reshape(-1, 3)
    for row, (title, rows) in zip(axes, _levels(by), strict=True):
        seen, fit = observed[rows], fitted[rows]
        for panel in field_maps(xy[rows], seen, fit, seen - fit, label=label, names=names, ax=row):
            panel.set_title(f"{panel.get_title()}, {title}")
    return axes


def _counts_plots(xy: Array) -> bool:
    """Tell whether coordinates number rows and columns, rather than measure whole metres."""
    steps = np.concatenate([np.diff(np.unique(along)) for along in xy.T])
    return bool((xy == np.round(xy)).all() and len(steps) and np.mean(steps == 1) > 0.8)


def _levels(by: pd.Series) -> Iterator[tuple[str, Mask]]:
    codes, levels = pd.factorize(by, sort=True)
    return ((plain(f"{by.name} {level}"), codes == code) for code, level in enumerate(levels))


def _grid(ax: Panels, count: int, width: int) -> AxesArray:
    """Return `count` axes: the given ones, or a new figure with at most `width` in a row."""
    if ax is None:
        from matplotlib import pyplot

        rows, width = -(-count // width), min(count, width)
        figure = pyplot.figure(figsize=(4.2 * width, 3.6 * rows), layout="constrained")
        ax = [figure.add_subplot(rows, width, place + 1) for place in range(count)]
    axes = np.ravel(np.asarray(ax, dtype=object))
    if len(axes) != count:
        raise InputError(
            f"With maps for each level of by, this plot needs {count} axes, and ax has {len(axes)}."
        )
    return axes
