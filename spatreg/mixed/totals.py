"""The error variance of any linear predictor of a weighted sum, in bounded memory."""

import numpy as np
from scipy import fft
from scipy.sparse import csr_array

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.sites import Pairs, Sites
from spatreg.cov.structure import Gradient, Structure
from spatreg.distances import row_blocks
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.simulation import separate_terms, sequential_factor
from spatreg.solvers.linalg import as_dense, threaded

_TILE = 256
_LATTICE_FROM = 1000
_LATTICE_CELLS = 3e7


def error_variance(
    gls: GLSFit,
    weights: Matrix,
    sites: Sites,
    sums: csr_array,
    coincident: Indices | None = None,
    gradient: bool = False,
    noise: Vector | None = None,
) -> tuple[Vector, Matrix]:
    """Return the variance of b′(new observations) − λ′(data), and its derivatives in θ.

    With Σ₀ the covariance of the new observations and C theirs with the data, that is

        b′Σ₀b − 2·b′Cλ + λ′Σλ,

    which is summed here for the field, the random effects and the noise in turn.

    Parameters
    ----------
    gls : GLSFit
    weights : ndarray of shape (totals, n)
        λ for each total.
    sites : Sites
        The m targets.
    sums : sparse array of shape (totals, m)
        b for each total.
    coincident : ndarray, optional
        For each target, the row of the data whose noise it shares, or -1.
    gradient : bool
    noise : ndarray of shape (m,), optional
        The multiple of its noise variance that each target has.

    References
    ----------
    Ver Hoef (2008), Environmental and Ecological Statistics 15, 3-13.
    """
    structure, theta, sums = gls.structure, gls.theta, sums.tocsr()
    result = np.zeros((1 + structure.size, len(weights)))

    def add(squares: Matrix, variances: Vector, derivatives: Gradient) -> None:
        result[0] += squares @ variances
        for index, derivative in derivatives.items():
            result[1 + index] += squares @ derivative

    if structure.fields:
        places = np.array([-1, *structure.part(structure.fields)[1]])
        result[1 + places] = _field_variance(gls, weights, sites, sums, gradient)
    for t, term in enumerate(structure.terms):
        if effects := term.effects:
            size = max(effects.size(gls.sites), effects.size(sites))
            loads = as_dense(sums @ effects.design(sites, size))
            loads -= weights @ effects.design(gls.sites, size)
            add(loads**2, *structure.effect_variances(theta, t, size))
    if coincident is not None:
        shared, weights = np.flatnonzero(coincident >= 0), weights.copy()
        np.subtract.at(weights.T, coincident[shared], sums[:, shared].toarray().T)
        sums = sums.multiply(coincident < 0).tocsr()
    add(weights**2, *structure.noise_variances(theta, gls.sites))
    squares = sums.power(2) if noise is None else sums.power(2).multiply(noise).tocsr()
    add(squares, *structure.noise_variances(theta, sites))
    return np.maximum(result[0], 0), result[1:]


def _field_variance(
    gls: GLSFit, weights: Matrix, sites: Sites, sums: csr_array, gradient: bool
) -> Matrix:
    """Return the field's part in a first row, and its derivatives in the others."""
    field, places = gls.structure.part(gls.structure.fields)
    theta, n = gls.theta[places], gls.trend.n
    data, sites = gls.sites.only(field.keys), sites.only(field.keys)
    domains = [(row.indices, row.data) for row in (sums[[d]] for d in range(len(weights)))]
    lattices = [None if field.scale else _Lattice.find(sites.take(rows)) for rows, _ in domains]
    pairs = n * (n + len(sites)) + sum(
        len(rows) ** 2 / 2 for (rows, _), on in zip(domains, lattices, strict=True) if on is None
    )
    if pairs > gls.solver.pair_budget:
        signed = np.vstack([-weights.T, sums.T.toarray()])
        return _sequential(field, theta, data.joined(sites), signed, gradient)
    result = _paired(field, theta, data, weights, None, weights, gradient)
    for d, ((rows, b), lattice) in enumerate(zip(domains, lattices, strict=True)):
        own, b, total = sites.take(rows), b[None], result[:, d : d + 1]
        total -= 2 * _paired(field, theta, own, b, data, weights[[d]], gradient)
        if lattice is None:
            total += _paired(field, theta, own, b, None, b, gradient)
        else:
            total[:, 0] += lattice.quadratic(field, theta, b[0], gradient)
    return result


def _paired(
    structure: Structure,
    theta: Vector,
    first: Sites,
    left: Array,
    second: Sites | None,
    right: Array,
    gradient: bool,
) -> Array:
    """Return the diagonal of left·Σ·right′ and its derivatives, tile by tile.

    With no `second`, Σ is that of `first` and only one triangle is visited.
    """
    others = first if second is None else second

    def strip(rows: slice) -> Array:
        total, own = np.zeros((1 + structure.size, len(left))), first.take(rows)
        for start in range(rows.start if second is None else 0, len(others), _TILE):
            columns = slice(start, start + _TILE)
            value, derivatives = structure.evaluate(
                theta, Pairs(own, others.take(columns)), gradient
            )
            times = 2 if second is None and start > rows.start else 1
            for index, tile in [(-1, value), *derivatives.items()]:
                total[1 + index] += times * ((left[:, rows] @ tile) * right[:, columns]).sum(axis=1)
        return total

    strips = threaded(strip, row_blocks(len(first), 1, _TILE))
    return sum(strips, np.zeros((1 + structure.size, len(left))))


def _sequential(
    structure: Structure, theta: Vector, sites: Sites, signed: Array, gradient: bool
) -> Array:
    """Return v′Σv for each column, from a Vecchia factor of data and targets together."""
    result = np.zeros((1 + structure.size, signed.shape[1]))
    for part, places, distinct, site in separate_terms(structure, theta, sites):
        pooled = np.zeros((len(distinct), signed.shape[1]))
        np.add.at(pooled, site, signed)
        factor = sequential_factor(part, theta[places], distinct)
        result[0] += factor.quadratic(pooled)
        if gradient and places:
            result[np.add(places, 1)] = factor.quadratic_forms(pooled)
    return result


class _Lattice:
    """Targets on a regular grid, where a sum over pairs is a sum over lags."""

    def __init__(self, sites: Sites, steps: Array, cells: Array) -> None:
        self._widths = {key: block.shape[1] for key, block in sites.blocks.items()}
        self._steps, self._cells = steps, cells

    @classmethod
    def find(cls, sites: Sites) -> "_Lattice | None":
        """Return the lattice of these sites, if they have one that is worth using."""
        if len(sites) < _LATTICE_FROM:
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

    def quadratic(self, structure: Structure, theta: Vector, b: Array, gradient: bool) -> Array:
        """Return b′Σb and its derivatives, from the autocorrelation of the weights."""
        shape = np.array([fft.next_fast_len(2 * int(n) + 1, True) for n in self._cells.max(axis=0)])
        image = np.zeros(self._cells.max(axis=0) + 1)
        np.add.at(image, tuple(self._cells.T), b)
        counts = fft.irfftn(np.abs(fft.rfftn(image, shape)) ** 2, shape).ravel()
        total = np.zeros(1 + structure.size)
        origin = self._sites(np.zeros((1, len(shape))))
        for block in row_blocks(len(counts), 1, 1 << 16):
            cells = np.column_stack(np.unravel_index(np.arange(block.start, block.stop), shape))
            lags = np.where(2 * cells > shape, cells - shape, cells) * self._steps
            value, derivatives = structure.evaluate(
                theta, Pairs(origin, self._sites(lags)), gradient
            )
            for index, row in [(-1, value), *derivatives.items()]:
                total[1 + index] += row[0] @ counts[block]
        return total

    def _sites(self, columns: Array) -> Sites:
        parts = np.split(columns, np.cumsum(list(self._widths.values()))[:-1], axis=1)
        return Sites(dict(zip(self._widths, parts, strict=True)))
