"""The charts of a trial report: means with their limits, and correlations between sites."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from spatreg._types import Axes, Indices, Matrix
from spatreg.errors import InputError
from spatreg.plots._style import color, finish, legend, marker, one_axes, plain, short

#: With more levels than this, a chart of means names only some, and one of correlations none.
MOST_NAMED = 60
#: Up to this many sites, each correlation is written in its cell.
_MOST_WRITTEN = 10


def means(
    table: pd.DataFrame, *, by: Sequence[Hashable] = (), label: str = "", ax: Axes | None = None
) -> Axes:
    """Plot means with their limits, the highest at the top.

    Of more than 60 levels, all are drawn, and the axis counts their ranks.

    Parameters
    ----------
    table : DataFrame
        ``estimate, lower, upper`` by level, as from a model's ``means`` or ``random_effects``.
    by : sequence of str
        Names in the index whose levels each have a colour.
    label : str
        The label of the axis of values.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> trial = sr.OLS("yield ~ variety + block").fit(sr.datasets.load("wheat2"))
    >>> ax = sr.plots.means(trial.means("block"), label="yield")
    >>> [name.get_text() for name in ax.get_yticklabels()]
    ['B2', 'B1', 'B3', 'B4']
    """
    table, by = table.dropna(subset="estimate"), [by] if isinstance(by, str) else list(by)
    levels = table.index.droplevel(by) if by else table.index
    codes, distinct = pd.factorize(levels)
    order = np.argsort(-np.bincount(codes, table["estimate"]) / np.bincount(codes), kind="stable")
    rank, named = np.argsort(order)[codes] + 1, len(distinct) <= MOST_NAMED
    series = table.groupby(level=by, sort=False, observed=True).indices if by else {"": slice(None)}
    height = means_height(len(distinct), len(series))
    ax, drawn = one_axes(ax, (5.6, height)), {}
    for place, (key, rows) in enumerate(series.items()):
        part, y = table.iloc[rows], rank[rows] + 0.7 * ((place + 0.5) / len(series) - 0.5)
        style = {"color": color(place), "lw": 1.2 if named else 0.5, "alpha": 1 if named else 0.4}
        ax.hlines(y, part["lower"], part["upper"], **style)  # type: ignore[arg-type]
        (drawn[_name(key)],) = ax.plot(
            part["estimate"], y, marker(place), ms=4 if named else 1.5, color=color(place)
        )
    name = " and ".join(str(each) for each in levels.names if each is not None)
    if named:
        names = [short(_name(level)) for level in distinct[order]]
        ax.set_yticks(range(1, len(order) + 1), names, fontsize="small")
    ax.set_ylim(len(order) + 0.7, 0.3)
    if by:
        legend(ax, drawn, title=plain(_name(tuple(by))), loc="upper left", bbox_to_anchor=(1, 1))
    return finish(ax, label, name if named else f"rank of {name}")


def means_height(levels: int, series: int = 1) -> float:
    """Return the height, in inches, that a chart of so many means needs."""
    if levels > MOST_NAMED:
        return 5.0
    return float(np.clip(1.0 + levels * max(0.16, 0.1 * series), 2.6, 11))


def correlations(
    covariance: pd.DataFrame, *, label: str = "correlation", ax: Axes | None = None
) -> Axes:
    """Draw a covariance matrix as correlations, with similar levels side by side.

    A level with no variance has no correlations, and is grey.

    Parameters
    ----------
    covariance : DataFrame
        Labelled alike on both axes, such as the ``matrix`` of a fitted covariance over sites.
    label : str
        The label of the colour bar.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import pandas as pd
    >>> import spatreg as sr
    >>> ax = sr.plots.correlations(pd.DataFrame([[4, 1], [1, 1]], ["A", "B"], ["A", "B"]))
    >>> [text.get_text() for text in ax.texts]
    ['1.00', '0.50', '0.50', '1.00']
    """
    from matplotlib import colormaps

    if not isinstance(covariance, pd.DataFrame) or not covariance.index.equals(covariance.columns):
        raise InputError("covariance must be a DataFrame with the same labels on both axes.")
    values = as_correlations(covariance.to_numpy(float))
    order, ax = _clustered(values), one_axes(ax, (5.6, 4.6))
    values, colours = values[np.ix_(order, order)], colormaps["RdBu_r"].with_extremes(bad="#bbbbbb")
    image = ax.imshow(values, cmap=colours, vmin=-1, vmax=1)
    names = [plain(_name(level)) for level in covariance.index[order]] * (len(order) <= MOST_NAMED)
    size = min(9.0, 220 / len(order))
    ax.set_xticks(range(len(names)), names, rotation=90, fontsize=size)
    ax.set_yticks(range(len(names)), names, fontsize=size)
    if len(order) <= _MOST_WRITTEN:
        for i, j in np.argwhere(~np.isnan(values)):
            ink = "white" if abs(values[i, j]) > 0.6 else "black"
            ax.text(j, i, f"{values[i, j]:.2f}", ha="center", va="center", size=8, color=ink)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label=plain(label))
    return ax


def as_correlations(covariance: Matrix) -> Matrix:
    """Scale a covariance matrix to correlations; NaN for a level with no variance."""
    variances = covariance.diagonal()
    spread = np.sqrt(np.where(variances > 1e-10 * variances.max(), variances, np.nan))
    return np.clip(covariance / spread / spread[:, None], -1, 1)


def _clustered(correlation: Matrix) -> Indices:
    from scipy.cluster.hierarchy import leaves_list, linkage

    if len(correlation) < 3:
        return np.arange(len(correlation))
    distances = 1 - np.nan_to_num(correlation[np.triu_indices(len(correlation), 1)], nan=-1)
    return leaves_list(linkage(distances, "average", optimal_ordering=True)).astype(np.intp)


def _name(level: Hashable) -> str:
    return " ".join(map(str, level)) if isinstance(level, tuple) else str(level)
