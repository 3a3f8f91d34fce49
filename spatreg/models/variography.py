"""The empirical variogram that suits a model's covariance, and the fit of one to the other."""

from collections.abc import Sequence
from functools import reduce
from operator import add, mul

import numpy as np

from spatreg._types import Array, Vector
from spatreg.cov import AR1, Covariance, Identity
from spatreg.cov._base import Family
from spatreg.cov._levels import FreeMatrix
from spatreg.cov.kernels import SameGroup
from spatreg.cov.margins import AtLevel, OverLevels
from spatreg.cov.sites import COORDS, Pairs, Sites
from spatreg.cov.structure import Structure
from spatreg.cov.terms import field_terms
from spatreg.data.schema import Schema
from spatreg.diagnostics.variogram import (
    Variogram,
    bins_table,
    checked_bins,
    spatial_axis,
    with_directions,
)
from spatreg.distances import Space
from spatreg.errors import InputError, counted, warn
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.variogram import Axis, fit_variogram
from spatreg.solvers.trend import Trend

#: From more rows than this, a variogram uses a random subset of that size.
MOST_ROWS = 20_000
_DIRECTIONS = 4


def standardized(gls: GLSFit) -> tuple[Structure, Vector, Trend]:
    """Return a fit's structure, θ and residuals as if all its rows had the same variance."""
    structure, theta, trend = gls.structure, gls.theta, gls.trend
    if structure.homoscedastic:
        return structure, theta, trend
    unit, fitted = structure.reported_unit(theta), structure.covariance(theta)
    factors = structure.factors(theta, gls.sites)[0] / unit**0.5 if structure.scale else 1.0
    by = [k.column for k in structure.kernels if type(k) is SameGroup or isinstance(k, AtLevel)]
    terms = field_terms(_pooled(fitted), *by[:1]) if fitted else []
    plain = Structure(terms, float(np.mean(gls.noise / factors**2)), gls.sites)
    return plain, np.zeros(0), Trend(np.zeros((trend.n, 0)), gls.solution.residuals / factors)


def _pooled(covariance: Covariance) -> Covariance:
    """Give every level of a fitted matrix the average variance: a variogram pairs within levels."""
    products = [
        [Identity(p.on, p.psill) if isinstance(p, FreeMatrix) else p for p in parts]
        for parts in covariance.expand()
    ]
    return reduce(add, (reduce(mul, list[Covariance](parts)) for parts in products))


class Variography:
    """Bins the residuals along each block that the field reads, by direction if it has one."""

    def __init__(
        self,
        schema: Schema,
        structure: Structure,
        sites: Sites,
        trend: Trend,
        cutoff: float | None,
        n_bins: int,
        robust: bool = False,
        directions: int | Sequence[float] | None = None,
        tolerance: float | None = None,
    ) -> None:
        if not (fields := structure.fields):
            raise InputError("The model has no spatial field. Use sr.variogram for its residuals.")
        self._structure, self._fields, self._sites, values = (
            structure,
            fields,
            sites,
            trend.residuals,
        )
        self._kernels = [k for t in fields for k in structure.terms[t].kernels]
        self._keys = list(dict.fromkeys(k.key for k in self._kernels if isinstance(k, Family)))
        if len(values) > MOST_ROWS:
            order = np.lexsort([values, *sites.stacked().T])
            chosen = np.random.default_rng(0).choice(order, MOST_ROWS, replace=False)
            sites, values = sites.take(chosen), values[chosen]
        self._axes: list[Axis] = []
        for key in self._keys:
            space = schema.locator.space if schema.locator and key == COORDS else Space()
            axis = spatial_axis(sites.blocks[key], space, None if self._axes else cutoff, n_bins)
            if directions is not None and not self._axes:
                axis = with_directions(axis, directions, tolerance)
            elif any(getattr(k, "anisotropic", False) for k in self._kernels if k.key == key):
                axis = with_directions(axis, _DIRECTIONS)
            self._axes.append(axis)
        groups = {kernel.key for kernel in self._kernels} - set(self._keys)
        within = [Axis(sites.blocks[key], 0.5, 1) for key in groups]
        bins = checked_bins(values, self._axes + within, robust)
        self._bins = bins._replace(distance=bins.distance[:, : len(self._axes)])

    def fit(self) -> tuple[Array, bool]:
        """Return θ by least squares, with weights pairs / distance², and whether it converged."""
        bins, size = self._bins, self._structure.size
        if len(bins.pairs) < size:
            warn(
                f"The variogram has {counted(len(bins.pairs), 'bin')} with pairs, too few for "
                f"{counted(size, 'parameter')}. Raise cutoff or n_bins, or fix some.",
                arguments=["cutoff", "n_bins"],
            )
        squared = ((bins.distance / [axis.cutoff for axis in self._axes]) ** 2).sum(axis=1)
        squared[squared == 0] = (0.5 / self._axes[0].n_bins) ** 2
        lags = self._lags(bins.distance, bins.direction)
        return fit_variogram(self._structure, lags, bins.gamma, bins.pairs / squared)

    def empirical(self) -> Variogram:
        """Return the table alone."""
        further = [", ".join(map(str, key[1])) if key else "spatial" for key in self._keys[1:]]  # type: ignore[index]
        return Variogram(bins_table(self._bins, self._axes, further))

    def fitted(self, theta: Array) -> Vector:
        """Return the semivariance of θ in each bin."""
        return self._gamma(theta, self._bins.distance, np.nan_to_num(self._bins.direction))

    def result(self, theta: Array) -> Variogram:
        """Return the table, with the curves of θ along the first axis."""
        distance, curves = np.zeros((200, len(self._axes))), {}
        distance[:, 0] = np.linspace(0, self._axes[0].cutoff, len(distance))
        for angle in [*self._axes[0].directions] or [np.nan]:
            gamma = self._gamma(theta, distance, np.full(distance.shape, np.nan_to_num(angle)))
            curves["fitted" if np.isnan(angle) else f"{angle:g}°"] = (distance[:, 0].copy(), gamma)
        return Variogram(self.empirical().table, curves)

    def _gamma(self, theta: Array, distance: Array, direction: Array) -> Vector:
        """Return γ(h) = nugget + C(0) − C(h)."""
        field, places = self._structure.part(self._fields)
        lags = self._lags(*(np.insert(each, 0, 0, axis=0) for each in (distance, direction)))
        covariance = field.evaluate(theta[places], Pairs(lags.take([0]), lags))[0][0]
        return self._structure.nugget(theta) + covariance[0] - covariance[1:]

    def _lags(self, distance: Array, direction: Array) -> Sites:
        """Return sites at these distances and directions from the origin."""
        blocks = {k: np.zeros((len(distance), b.shape[1])) for k, b in self._sites.blocks.items()}
        for kernel in self._kernels:
            if isinstance(kernel, OverLevels):  # One level past the last is an average one.
                blocks[kernel.key][:] = kernel.order
        for key, lag, angle in zip(self._keys, distance.T, np.radians(direction.T), strict=False):
            stepped = any(isinstance(k, AR1) for k in self._kernels if k.key == key)
            lag = np.round(lag) if stepped else lag
            offsets = np.column_stack([lag * np.cos(angle), lag * np.sin(angle)])
            blocks[key][:, :2] = offsets[:, : blocks[key].shape[1]]
        return Sites(blocks)
