"""Charts that set models side by side."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from spatreg._types import Axes
from spatreg.errors import InputError
from spatreg.plots._style import GREY, color, finish, legend, marker, one_axes, plain


def comparison(
    names: Sequence[Hashable],
    scores: ArrayLike | Mapping[Hashable, ArrayLike],
    se: ArrayLike | Mapping[Hashable, ArrayLike] | None = None,
    *,
    label: str = "RMSE",
    ax: Axes | None = None,
    multiple: float | Mapping[Hashable, float] = 2.0,
) -> Axes:
    """Draw the score of each model, from the top down, with a line through the lowest.

    Parameters
    ----------
    names : sequence of str
    scores : array-like of shape (models,), or a mapping of them
        A mapping has the scores under each CV scheme. NaN marks a model that failed.
    se : like `scores`, optional
        The standard error of each difference from the best. Bars reach `multiple` of them to
        either side, so a bar that crosses the line is within noise.
    label : str
    ax : matplotlib Axes, optional
    multiple : float, or a mapping of them by scheme, default 2

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> ax = sr.plots.comparison(["OLS", "SLM"], [0.52, 0.41])
    >>> ax.get_xlabel()
    'RMSE'
    """
    named, schemes, errors = isinstance(scores, Mapping), _by_name(scores), _by_name(se)
    if errors and isinstance(se, Mapping) != named:
        raise InputError("Give scores and se alike: both as mappings by CV scheme, or neither.")
    ax = one_axes(ax, (6.0, 1.2 + len(names) * (0.2 + 0.18 * len(schemes))))
    entries = {}
    times = multiple if isinstance(multiple, Mapping) else dict.fromkeys(schemes, multiple)
    for i, (scheme, given) in enumerate(schemes.items()):
        values = np.asarray(given, dtype=float)
        rows = np.arange(len(names)) + 0.7 * ((i + 0.5) / len(schemes) - 0.5)
        error = errors.get(scheme)
        reach = None if error is None else times[scheme] * np.asarray(error, dtype=float)
        entries[scheme] = ax.errorbar(values, rows, xerr=reach, fmt=marker(i), color=color(i))
        if np.isfinite(values).any():
            ax.axvline(np.nanmin(values), color=color(i), lw=0.8, ls="--")
        for row in rows[np.isnan(values)]:
            place = ax.get_yaxis_transform()
            ax.text(0.99, row, "failed", color=color(i), ha="right", va="center", transform=place)
    ax.set_yticks(range(len(names)), [plain(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    legend(ax, entries if named else {}, loc="upper left", bbox_to_anchor=(1, 1))
    count = " or ".join(dict.fromkeys(f"{each:.2g}" for each in times.values()))
    return finish(
        ax, label if se is None else f"{label} ± {count} se of the difference from the best", ""
    )


def calibration(
    nominal: ArrayLike,
    achieved: ArrayLike | Mapping[Hashable, ArrayLike],
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the coverage that intervals achieve against the coverage that they claim.

    A curve below the diagonal has intervals that are too narrow.

    Parameters
    ----------
    nominal : array-like of shape (levels,)
    achieved : array-like of shape (levels,), or a mapping of them by model
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> ax = sr.plots.calibration([0.5, 0.9], [0.46, 0.88])
    >>> ax.get_xlabel()
    'nominal coverage'
    """
    ax = one_axes(ax, (4.4, 4.2))
    named = isinstance(achieved, Mapping)
    ax.plot([0, 1], [0, 1], color=GREY, lw=1, ls="--")
    entries = {
        name: ax.plot(nominal, shares, color=color(i), marker=marker(i), ms=3.5, lw=1.2)[0]
        for i, (name, shares) in enumerate(_by_name(achieved).items())
    }
    ax.set(xlim=(0, 1.02), ylim=(0, 1.02), aspect="equal")
    legend(ax, entries if named else {}, loc="best")
    return finish(ax, "nominal coverage", "achieved coverage")


def _by_name(
    values: ArrayLike | Mapping[Hashable, ArrayLike] | None,
) -> Mapping[Hashable, ArrayLike]:
    """Return several series of values by their names. A lone one has the empty name."""
    if isinstance(values, Mapping):
        return values
    return {} if values is None else {"": values}
