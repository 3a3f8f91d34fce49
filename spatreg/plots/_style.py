"""What all plots share: colours, axes and labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatreg._types import Axes
from spatreg.errors import InputError

#: The palette of Okabe and Ito, which people with any common colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vP"
GREY = "#6b6b6b"

#: The axes of a plot with several panels, and what a user may give for them.
AxesArray = NDArray[np.object_]
Panels = Axes | Sequence[Axes] | AxesArray | None


def color(position: int) -> str:
    """Return the colour of the series at this position."""
    return COLORS[position % len(COLORS)]


def marker(position: int) -> str:
    """Return the marker of the series at this position."""
    return MARKERS[position % len(MARKERS)]


def plain(text: object) -> str:
    """Return a user's text in a form that matplotlib does not read as mathematics."""
    return str(text).replace("$", r"\$")


def short(text: object, most: int = 28) -> str:
    """As `plain`, for a name beside an axis: a long one loses its middle."""
    name, half = str(text), most // 2
    return plain(name if len(name) <= most else f"{name[:half]}…{name[1 - half :]}")


def one_axes(ax: Axes | None, size: tuple[float, float] = (5.6, 4.0)) -> Axes:
    """Return the given axes, or those of a new figure."""
    return panels(ax, 1, size)[0]


def panels(ax: Panels, count: int, size: tuple[float, float] = (4.2, 3.8)) -> AxesArray:
    """Return an array of `count` axes: the given ones, or a new row of panels of this size."""
    if ax is None:
        from matplotlib import pyplot

        figure, ax = pyplot.subplots(1, count, figsize=(size[0] * count, size[1]))
        figure.set_layout_engine("compressed", w_pad=0.15, h_pad=0.08)
    axes = np.ravel(np.asarray(ax, dtype=object))
    if len(axes) != count:
        raise InputError(f"This plot needs {count} axes, and ax has {len(axes)}.")
    return axes


def finish(ax: Axes, xlabel: object, ylabel: object) -> Axes:
    """Label a chart and lighten its frame."""
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel), axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e8e8e8", linewidth=0.6)
    return ax


def legend(ax: Axes, entries: Mapping[Any, Any], **options: Any) -> None:
    """Name the drawn series, if there are any."""
    if entries:
        labels = [plain(label) for label in entries]
        ax.legend(list(entries.values()), labels, frameon=False, fontsize="small", **options)


def dot_area(count: int) -> float:
    """Return a marker area, in square points, at which so many dots stay apart."""
    return float(np.clip(5000 / max(count, 1), 1.5, 28))
