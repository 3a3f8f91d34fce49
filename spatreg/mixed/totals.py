"""The error variance of any linear predictor of a weighted sum, in bounded memory."""

from typing import Any

import numpy as np
from scipy import fft

from spatreg._types import Array
from spatreg.cov.kernels import InnerProduct
from spatreg.cov.sites import Pairs, Sites
from spatreg.cov.structure import Structure
from spatreg.distances import row_blocks
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.simulation import separate_terms, sequential_factor
from spatreg.solvers.linalg import threaded

_TILE = 256
_LATTICE_FROM = 1000
_LATTICE_CELLS = 3e7


def error_variance(
    gls: GLSFit,
    weights: Array,
    sites: Sites,
    sums: Any,
    coincident_rows: Array | None = None,
    gradient: bool = False,
) -> tuple[Array, Array]:
    """Return the variance of sums·(new observations) − weights·(data), and its slopes in θ.

    Parameters
    ----------
    system : GLSFit
    weights : ndarray of shape (totals, n)
    sites : Sites
        The m targets.
    sums : sparse array of shape (totals, m)
    twins : ndarray, optional
        For each target, the row of the data whose noise it shares, or -1.
    gradient : bool
    """
    structure, theta, sums = gls.structure, gls.theta, sums.tocsr()
    result = np.zeros((1 + structure.size, len(weights)))
    domains = [(row.indices, row.data) for row in (sums[[d]] for d in range(len(weights)))]
    lattices = [_Lattice.find(structure, sites.take(rows)) for rows, _ in domains]
    n = gls.trend.n
    pairs = n * (n + len(sites)) + sum(
        len(rows) ** 2 / 2 for (rows, _), on in zip(domains, lattices, strict=True) if on is None
    )
    if not structure.terms:
        pass
    elif pairs > gls.solver.pair_budget and _stationary(structure):
        signed = np.vstack([-weights.T, sums.T.toarray()])
        result += _sequential(structure, theta, gls.sites.joined(sites), signed, gradient)
    else:
        result += _paired(structure, theta, gls.sites, weights, None, weights, gradient)
        for d, ((rows, b), lattice) in enumerate(zip(domains, lattices, strict=True)):
            own, b, total = sites.take(rows), b[None], result[:, d : d + 1]
            total -= 2 * _paired(structure, theta, own, b, gls.sites, weights[[d]], gradient)
            if lattice is None:
                total += _paired(structure, theta, own, b, None, b, gradient)
            else:
                total[:, 0] += lattice.quadratic(structure, theta, b[0], gradient)
    noise = _noise(weights, sums, coincident_rows)
    result[0] += gls.nugget * noise
    if structure.fixed_nugget is None:
        result[-1] = noise
    return np.maximum(result[0], 0), result[1:]


def _noise(weights: Array, sums: Any, coincident_rows: Array | None) -> Array:
    """Return the sum of the squared weights on independent errors."""
    if coincident_rows is not None:
        shared, weights = np.flatnonzero(coincident_rows >= 0), weights.copy()
        np.subtract.at(weights.T, coincident_rows[shared], sums[:, shared].toarray().T)
        sums = sums[:, np.flatnonzero(coincident_rows < 0)]
    return (weights**2).sum(axis=1) + sums.power(2).sum(axis=1)


def _stationary(structure: Structure) -> bool:
    return not any(isinstance(k, InnerProduct) for term in structure.terms for k in term.kernels)


def _paired(
    structure: Structure,
    theta: Array,
    first: Sites,
    left: Array,
    second: Sites | None,
    right: Array,
    gradient: bool,
) -> Array:
    """Return the diagonal of left·Σ·right′ and its slopes, tile by tile.

    With no `second`, Σ is that of `first` and only one triangle is visited.
    """
    others = first if second is None else second

    def strip(rows: slice) -> Array:
        total, own = np.zeros((1 + structure.size, len(left))), first.take(rows)
        for start in range(rows.start if second is None else 0, len(others), _TILE):
            columns = slice(start, start + _TILE)
            value, slopes = structure.evaluate(theta, Pairs(own, others.take(columns)), gradient)
            times = 2 if second is None and start > rows.start else 1
            for out, tile in zip(total, (value, *slopes), strict=False):
                out += times * ((left[:, rows] @ tile) * right[:, columns]).sum(axis=1)
        return total

    strips = threaded(strip, row_blocks(len(first), 1, _TILE))
    return sum(strips, np.zeros((1 + structure.size, len(left))))


def _sequential(
    structure: Structure, theta: Array, sites: Sites, signed: Array, gradient: bool
) -> Array:
    """Return v′Σv for each column, from a Vecchia factor of data and targets together."""
    result = np.zeros((1 + structure.size, signed.shape[1]))
    for part, places, distinct, site in separate_terms(structure, theta, sites):
        pooled = np.zeros((len(distinct), signed.shape[1]))
        np.add.at(pooled, site, signed)
        factor = sequential_factor(part, theta[places], distinct)
        result[0] += factor.quadratic(pooled)
        if gradient and places:
            result[np.add(places, 1)] = factor.forms(pooled)
    return result


class _Lattice:
    """Targets on a regular grid, where a sum over pairs is a sum over lags."""

    def __init__(self, sites: Sites, steps: Array, cells: Array) -> None:
        self._widths = {key: block.shape[1] for key, block in sites.blocks.items()}
        self._steps, self._cells = steps, cells

    @classmethod
    def find(cls, structure: Structure, sites: Sites) -> "_Lattice | None":
        """Return the lattice of these sites, if they have one that is worth using."""
        if len(sites) < _LATTICE_FROM or not structure.terms or not _stationary(structure):
            return None
        columns = sites.stacked()
        columns = columns - columns.min(axis=0)
        steps = np.ones(columns.shape[1])
        for axis, values in enumerate(columns.T):
            gaps = np.diff(np.unique(values))
            if len(gaps := gaps[gaps > 1e-9 * values.max()]):
                steps[axis] = values.max() / np.round(values.max() / gaps.min())
        cells = np.round(columns / steps)
        size = np.prod(2 * cells.max(axis=0) + 1)
        if size > min(_LATTICE_CELLS, len(sites) ** 2 / 8):
            return None
        regular = np.abs(columns / steps - cells).max() < 1e-7
        return cls(sites, steps, cells.astype(np.intp)) if regular else None

    def quadratic(self, structure: Structure, theta: Array, b: Array, gradient: bool) -> Array:
        """Return b′Σb and its slopes, from the autocorrelation of the weights."""
        shape = np.array([fft.next_fast_len(2 * int(n) + 1, True) for n in self._cells.max(axis=0)])
        image = np.zeros(self._cells.max(axis=0) + 1)
        np.add.at(image, tuple(self._cells.T), b)
        counts = fft.irfftn(np.abs(fft.rfftn(image, shape)) ** 2, shape).ravel()
        total = np.zeros(1 + structure.size)
        origin = self._sites(np.zeros((1, len(shape))))
        for block in row_blocks(len(counts), 1, 1 << 16):
            cells = np.column_stack(np.unravel_index(np.arange(block.start, block.stop), shape))
            lags = np.where(2 * cells > shape, cells - shape, cells) * self._steps
            value, slopes = structure.evaluate(theta, Pairs(origin, self._sites(lags)), gradient)
            total[: 1 + len(slopes)] += np.vstack([value, *slopes]) @ counts[block]
        return total

    def _sites(self, columns: Array) -> Sites:
        parts = np.split(columns, np.cumsum(list(self._widths.values()))[:-1], axis=1)
        return Sites(dict(zip(self._widths, parts, strict=True)))
