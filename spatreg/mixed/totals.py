"""The error variance of any linear predictor of a weighted sum, in bounded memory."""

import numpy as np
from scipy import fft
from scipy.sparse import csr_array, hstack

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov._base import Family
from spatreg.cov.kernels import SameGroup
from spatreg.cov.sites import COORDS, SPAN, Pairs, Sites
from spatreg.cov.structure import Gradient, Structure
from spatreg.distances import row_blocks
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.simulation import separate_terms, sequential_factor
from spatreg.solvers.linalg import as_dense, threaded

_TILE = 256
_CACHE_CELLS = 1 << 15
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
    theta, n, span = gls.theta[places], gls.trend.n, sites.blocks.get(SPAN)
    data, sites = gls.sites.only(field.keys), sites.only(field.keys)
    sizes = np.diff(sums.indptr)
    large = {d: sums[[d]] for d in np.flatnonzero(sizes > _TILE)}
    placed = sites.only(kernel.key for kernel in field.kernels)
    by_lag = all(isinstance(kernel, Family | SameGroup) for kernel in field.kernels)
    lattices = {
        d: _Lattice.find(placed.take(row.indices)) if by_lag else None for d, row in large.items()
    }
    regular = [d for d, lattice in lattices.items() if lattice is not None]
    pairs = n * (n + len(sites)) + (np.delete(sizes, regular).astype(float) ** 2).sum() / 2
    if pairs > gls.solver.pair_budget:
        signed = hstack([csr_array(-weights), sums], format="csr")
        result = _sequential(field, theta, data.joined(sites), signed, gradient)
    else:
        result = _paired(field, theta, data, weights, gradient)
        result -= 2 * _with_data(field, theta, sites, sums, data, weights, gradient)
        result += _within_small(field, theta, sites, sums, gradient)
        for d, row in large.items():
            own, lattice = sites.take(row.indices), lattices[d]
            if lattice is None:
                result[:, d] += _paired(field, theta, own, row.data[None], gradient)[:, 0]
            else:
                result[:, d] += _on_lattice(field, theta, own, lattice, row.data, gradient)
    if span is not None and COORDS in field.keys:
        result -= (sums.power(2) @ _roughness(field, theta, sites, span[:, 0], gradient).T).T
    return result


def _on_lattice(
    field: Structure, theta: Vector, sites: Sites, lattice: "_Lattice", b: Vector, gradient: bool
) -> Vector:
    """Return b′DKDb and its derivatives. K alone is a function of the lag, so D joins b.

    With v = Db and s = ∂ln D, the derivative 2·(sv)′Kv is half of Q(v + sv) − Q(v − sv).
    """
    if field.scale is None:
        return lattice.quadratic(field, theta, b, gradient)
    (factors, logs), (plain, places) = field.factors(theta, sites), field.unscaled()
    v, result = b * factors, np.zeros(1 + field.size)
    result[1 + np.array([-1, *places])] = lattice.quadratic(plain, theta[places], v, gradient)
    for index, s in logs.items() if gradient else ():
        more, less = (lattice.quadratic(plain, theta[places], v * (1 + t), False) for t in (s, -s))
        result[1 + index] = (more[0] - less[0]) / 2
    return result


def _tiles(
    structure: Structure, theta: Vector, pairs: Pairs, gradient: bool
) -> list[tuple[int, Array]]:
    """Return Σ over some pairs, and its derivatives, each with its row in a result."""
    value, derivatives = structure.evaluate(theta, pairs, gradient)
    return [(0, value), *((1 + index, tile) for index, tile in derivatives.items())]


def _paired(structure: Structure, theta: Vector, sites: Sites, v: Matrix, gradient: bool) -> Matrix:
    """Return v′Σv for each row v and its derivatives, from the tiles of one triangle."""

    def strip(rows: slice) -> Array:
        total, own = np.zeros((1 + structure.size, len(v))), sites.take(rows)
        for start in range(rows.start, len(sites), _TILE):
            columns, times = slice(start, start + _TILE), 1 + (start > rows.start)
            for index, tile in _tiles(structure, theta, Pairs(own, sites.take(columns)), gradient):
                total[index] += times * np.einsum("dn,dn->d", v[:, rows] @ tile, v[:, columns])
        return total

    strips = threaded(strip, row_blocks(len(sites), 1, _TILE))
    return sum(strips, np.zeros((1 + structure.size, len(v))))


def _with_data(
    structure: Structure,
    theta: Vector,
    sites: Sites,
    sums: csr_array,
    data: Sites,
    weights: Matrix,
    gradient: bool,
) -> Matrix:
    """Return b′Cλ for each total, and its derivatives."""
    domain = np.repeat(np.arange(len(weights)), np.diff(sums.indptr))

    def strip(entries: slice) -> Array:
        own, of = sites.take(sums.indices[entries]), domain[entries]
        values = np.zeros((1 + structure.size, len(of)))
        for rows in row_blocks(len(of), len(data), _CACHE_CELLS):
            first, last = of[rows][[0, -1]]
            for index, tile in _tiles(structure, theta, Pairs(own.take(rows), data), gradient):
                if last - first < 4:
                    products = tile @ weights[first : last + 1].T
                    values[index, rows] = products[np.arange(len(tile)), of[rows] - first]
                else:
                    values[index, rows] = np.einsum("mn,mn->m", tile, weights[of[rows]])
        return values * sums.data[entries]

    strips = threaded(strip, row_blocks(sums.nnz, 1, 1 << 12))
    values = np.hstack([np.zeros((1 + structure.size, 0)), *strips])
    return np.array([np.bincount(domain, row, len(weights)) for row in values], dtype=float)


def _within_small(
    structure: Structure, theta: Vector, sites: Sites, sums: csr_array, gradient: bool
) -> Matrix:
    """Return b′Σb and its derivatives for the totals of few targets, in batches of one size."""
    sizes = np.diff(sums.indptr)
    result = np.zeros((1 + structure.size, len(sizes)))
    for size in np.unique(sizes[(sizes > 0) & (sizes <= _TILE)]):
        alike = np.flatnonzero(sizes == size)
        for block in row_blocks(len(alike), int(size) ** 2, _CACHE_CELLS):
            entries = sums.indptr[alike[block], None] + np.arange(size)
            own, b = sites.take(sums.indices[entries]), sums.data[entries]
            for index, tile in _tiles(structure, theta, Pairs(own, own), gradient):
                result[index, alike[block]] = (b[:, None] @ tile @ b[..., None]).ravel()
    return result


def _roughness(
    structure: Structure, theta: Vector, sites: Sites, span: Vector, gradient: bool
) -> Matrix:
    """Return the variance that each target has as a point, and loses as a square of side `span`.

    On a grid of spacing h, the sum of a covariance C over all lags exceeds its integral over h².
    The excess comes from the peak at lag 0, so it is found within a smooth window φ around it:

        Σₖ φ(k)·C(kh) − ∫ φ(u)·C(uh) du.

    That is the whole sill if the range is far below h, and vanishes if the field is smooth.
    """
    steps = np.arange(-4, 5)
    squares, counts = np.unique(steps**2 + steps[:, None] ** 2, return_counts=True)
    roots, masses = np.polynomial.legendre.leggauss(10)
    rings = 5 * ((roots + 1) / 2) ** 2
    radii = np.r_[np.sqrt(squares), rings]
    factors = np.r_[counts, -10 * np.pi * rings * masses * (roots + 1) / 2] * np.exp(
        -(radii**2) / 2
    )
    factors[0] = -factors[1:].sum()
    lags = np.kron(np.eye(2, sites.blocks[COORDS].shape[1]), radii[:, None])
    result = np.zeros((1 + structure.size, len(sites)))
    for rows in row_blocks(len(sites), len(lags), _CACHE_CELLS):
        own = sites.take(rows).singly()
        around = {key: block.repeat(len(lags), axis=1) for key, block in own.blocks.items()}
        around[COORDS] = around[COORDS] + span[rows, None, None] * lags
        for index, tile in _tiles(structure, theta, Pairs(own, Sites(around)), gradient):
            result[index, rows] = tile[:, 0] @ np.tile(factors / 2, 2)
    return result


def _sequential(
    structure: Structure, theta: Vector, sites: Sites, signed: csr_array, gradient: bool
) -> Array:
    """Return v′Σv for each row, from a Vecchia factor of data and targets together."""
    result = np.zeros((1 + structure.size, signed.shape[0]))
    for part, places, distinct, site in separate_terms(structure, theta, sites):
        pooling = csr_array((np.ones(len(site)), (np.arange(len(site)), site)))
        factor = sequential_factor(part, theta[places], distinct)
        for block in row_blocks(signed.shape[0], len(distinct), 1 << 23):
            pooled = (signed[block] @ pooling).T.toarray(order="C")
            result[0, block] += factor.quadratic(pooled)
            if gradient and places:
                result[np.add(places, 1), block] = factor.quadratic_forms(pooled)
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
            for index, row in _tiles(structure, theta, Pairs(origin, self._sites(lags)), gradient):
                total[index] += row[0] @ counts[block]
        return total

    def _sites(self, columns: Array) -> Sites:
        parts = np.split(columns, np.cumsum(list(self._widths.values()))[:-1], axis=1)
        return Sites(dict(zip(self._widths, parts, strict=True)))
