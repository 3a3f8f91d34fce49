"""Charts of one fitted model."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from spatreg._types import Array, Axes
from spatreg.plots._style import (
    COLORS,
    GREY,
    AxesArray,
    Panels,
    color,
    dot_area,
    finish,
    legend,
    one_axes,
    panels,
)
from spatreg.plots.maps import value_map


def residual_diagnostics(
    xy: ArrayLike | None,
    fitted: ArrayLike,
    residuals: ArrayLike,
    *,
    names: Sequence[str] = ("x", "y"),
    ax: Panels = None,
) -> AxesArray:
    """Draw residuals against fitted values, against normal quantiles, and on a map.

    Parameters
    ----------
    xy : array-like of shape (n, d), or None
        None leaves the map out.
    fitted, residuals : array-like of shape (n,)
    names : sequence of str
        The labels of the map's axes.
    ax : three matplotlib Axes, or two with no map, optional

    Returns
    -------
    ndarray of matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> xy = [[0, 0], [1, 0], [0, 1], [1, 1]]
    >>> axes = sr.plots.residual_diagnostics(xy, [1, 2, 3, 4], [0.2, -0.1, 0.3, -0.4])
    >>> [ax.get_title() for ax in axes]
    ['Against fitted values', 'Against normal quantiles', 'On the map']
    """
    axes = panels(ax, 2 if xy is None else 3)
    residuals = np.asarray(residuals, dtype=float)
    _dots(axes[0], fitted, residuals)
    axes[0].axhline(0, color=GREY, lw=1)
    finish(axes[0], "fitted", "residual").set_title("Against fitted values")

    ordered = np.sort(residuals[np.isfinite(residuals)])
    normal = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    _dots(axes[1], normal, ordered)
    low, high = np.quantile(ordered, [0.25, 0.75])
    axes[1].axline((ndtri(0.25), low), (ndtri(0.75), high), color=GREY, lw=1)
    finish(axes[1], "normal quantile", "residual").set_title("Against normal quantiles")

    if xy is not None:
        value_map(xy, residuals, label="residual", names=names, diverging=True, ax=axes[2])
        axes[2].set_title("On the map")
    return axes


def observed_predicted(
    observed: ArrayLike, predicted: ArrayLike, *, label: str = "", ax: Axes | None = None
) -> Axes:
    """Draw observed against predicted values, around the line on which they are equal.

    Parameters
    ----------
    observed, predicted : array-like of shape (n,)
    label : str
        The name of the response.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> ax = sr.plots.observed_predicted([1, 2, 3], [1.2, 1.9, 2.7], label="yield")
    >>> ax.get_xlabel()
    'predicted yield'
    """
    ax = one_axes(ax, (4.2, 4.0))
    _dots(ax, predicted, observed)
    ends = (*ax.get_xlim(), *ax.get_ylim())
    span = (min(ends), max(ends))
    ax.plot(span, span, color=GREY, lw=1)
    ax.set(xlim=span, ylim=span, aspect="equal")
    ax.locator_params(nbins=5)
    return finish(ax, f"predicted {label}".strip(), f"observed {label}".strip())


def penalty_path(
    alphas: ArrayLike,
    coefs: ArrayLike,
    cv_mean: ArrayLike | None,
    cv_se: ArrayLike | None,
    chosen: float,
    *,
    names: Sequence[str] | None = None,
    ax: Panels = None,
) -> AxesArray:
    """Draw the coefficients along a path of penalties, beside the cross-validated error.

    Parameters
    ----------
    alphas : array-like of shape (m,)
    coefs : array-like of shape (m, p)
        The transpose is taken too, unless it is square.
    cv_mean, cv_se : array-like of shape (m,), or None
        None leaves the second panel out.
    chosen : float
        The penalty to mark.
    names : sequence of str, optional
        The features. Those with the largest coefficients at `chosen` are named.
    ax : pair of matplotlib Axes, optional

    Returns
    -------
    ndarray of matplotlib Axes

    Examples
    --------
    >>> import spatreg as sr
    >>> coefs = [[0.0, 0.0], [0.5, -0.2]]
    >>> axes = sr.plots.penalty_path([1.0, 0.1], coefs, [2.0, 1.5], [0.2, 0.2], chosen=0.1)
    >>> [ax.get_ylabel() for ax in axes]
    ['coefficient', 'cross-validated squared error']
    """
    axes = panels(ax, 1 if cv_mean is None else 2, (5.0, 3.8))
    alphas, coefs = np.asarray(alphas, dtype=float), np.asarray(coefs, dtype=float)
    _coefficient_paths(
        axes[0], alphas, coefs if len(coefs) == len(alphas) else coefs.T, chosen, names
    )
    if cv_mean is not None:
        mean, se = np.asarray(cv_mean, dtype=float), np.asarray(cv_se, dtype=float)
        band = axes[1].fill_between(alphas, mean - se, mean + se, color=color(0), alpha=0.2, lw=0)
        axes[1].plot(alphas, mean, ".-", color=color(0))
        legend(axes[1], {"± 1 se": band})
        finish(axes[1], "alpha", "cross-validated squared error")
    for panel in axes:
        panel.set_xscale("log")
        panel.axvline(chosen, color="black", lw=1, ls="--")
    return axes


def _coefficient_paths(
    ax: Axes, alphas: Array, coefs: Array, chosen: float, names: Sequence[str] | None
) -> None:
    size = np.abs(coefs[np.abs(alphas - chosen).argmin()])
    largest = [j for j in np.argsort(-size)[: len(COLORS)] if size[j] > 0]
    if len(others := np.setdiff1d(np.flatnonzero(coefs.any(axis=0)), largest)):
        ax.plot(alphas, coefs[:, others], color="#bbbbbb", lw=0.6)
    lines = {j: ax.plot(alphas, coefs[:, j], color=color(i))[0] for i, j in enumerate(largest)}
    if names is not None:
        labels = list(names)
        named = {labels[j]: line for j, line in lines.items()}
        legend(ax, named, loc="upper left", bbox_to_anchor=(1, 1))
    finish(ax, "alpha", "coefficient")


def _dots(ax: Axes, x: ArrayLike, y: ArrayLike) -> None:
    ax.scatter(x, y, 0.7 * dot_area(np.size(y)), color(0), alpha=0.65, lw=0)
