"""Priors against posteriors."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from spatreg._types import Vector
from spatreg.plots._style import GREY, AxesArray, Panels, color, finish, legend, panels


def prior_posterior(
    names: Sequence[str],
    scores: ArrayLike,
    prior: ArrayLike,
    posterior: ArrayLike,
    *,
    log: Sequence[bool] | None = None,
    ax: Panels = None,
) -> AxesArray:
    """Plot the prior and the posterior density of some parameters, a panel for each.

    Parameters
    ----------
    names : sequence of str
    scores : array-like of shape (k,)
        The rising normal scores at which the quantiles are given.
    prior, posterior : array-like of shape (parameters, k)
        The quantiles.
    log : sequence of bool, optional
        Which parameters have a logarithmic axis.
    ax : sequence of matplotlib axes, optional

    Returns
    -------
    The axes.

    Examples
    --------
    >>> z = np.linspace(-3, 3, 61)
    >>> prior_posterior(["slope"], z, [z], [1 + z / 3])[0].get_xlabel()
    'slope'
    """
    axes, z = panels(ax, len(names), (3.1, 2.9)), np.asarray(scores, dtype=float)
    both = np.stack([prior, posterior], axis=1).astype(float)
    for own, name, pair, logged in zip(axes, names, both, log or [False] * len(names), strict=True):
        before, after = np.log10(pair) if logged else pair
        ends = np.r_[np.interp([-2.3, 1.3], z, before), np.interp([-3, 3], z, after)]
        edges = np.linspace(ends.min(), ends.max(), 401)
        x = (edges[1:] + edges[:-1]) / 2
        x = 10**x if logged else x
        (dashes,) = own.plot(x, _density(edges, before, z), color=GREY, linestyle="--")
        (line,) = own.plot(x, density := _density(edges, after, z), color=color(0))
        low, high = np.interp([-1.96, 1.96], z, pair[1])
        band = own.fill_between(x, density, where=(x > low) & (x < high), color=color(0), alpha=0.2)
        own.set(xscale="log" if logged else "linear", yticks=[], ylim=(0, None))
        finish(own, name, "density" if own is axes[0] else "")
    legend(axes[-1], {"prior": dashes, "posterior": line, "95% interval": band})
    return axes


def _density(edges: Vector, quantiles: Vector, scores: Vector) -> Vector:
    """Return the density between the edges, smoothed over a small part of its own width."""
    step = edges[1] - edges[0]
    width = np.ptp(np.interp([-1, 1], scores, quantiles)) / step
    masses = np.diff(np.interp(edges, quantiles, ndtr(scores)))
    return gaussian_filter1d(masses / step, float(np.clip(width / 16, 0.5, 8)), mode="reflect")
