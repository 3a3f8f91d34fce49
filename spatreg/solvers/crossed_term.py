"""One random term that crosses the blocks of R: its design, and the factors of its G."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.cov.crossed import Crossed, Separable, by_rows
from spatreg.cov.kernels import is_diagonal
from spatreg.cov.margins import Shared, factor_margin
from spatreg.cov.random import Design
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Gradient, Structure
from spatreg.solvers.linalg import matmul


class Spectrum(NamedTuple):
    """One factor of G: its eigenvalues, its eigenvectors, and its derivatives in their basis.

    A diagonal factor has no eigenvectors, and its derivatives are vectors.
    """

    values: Vector
    vectors: Matrix | None
    slopes: Gradient

    @property
    def order(self) -> int:
        """The order of the factor."""
        return len(self.values if self.vectors is None else self.vectors)


class CrossedTerm:
    """One crossed term, with only the effects that the rows bear on.

    Attributes
    ----------
    z : array or sparse array of shape (n, q)
    width, rank : int
        The number of columns of `design`, and the most turned effects.
    turned : int
        The summed orders of the factors of G that are not diagonal.
    """

    def __init__(self, structure: Structure, term: int, sites: Sites) -> None:
        self.structure, self.term, effects = structure, term, structure.terms[term].effects
        assert effects is not None
        self._effects, self._size = effects, effects.size(sites)
        self._margins = effects.margins if isinstance(effects, Crossed) else []
        self._sites, self._used = sites, None
        self.z = effects.design(sites, self._size)
        if self._margins and all(map(is_diagonal, self._margins)):
            self._used = np.unique(self.z.nonzero()[1])
            self.z = self.z[:, self._used]
        dense = {k: m for k, m in enumerate(self._margins) if not is_diagonal(m)}
        self._seen = {
            k: np.unique(margin.rows(sites).indices)
            for k, margin in dense.items()
            if not structure.shape_indices(term, k)
        }
        orders = (len(self._seen.get(k, range(m.order))) for k, m in enumerate(self._margins))
        self.rank = math.prod(orders) if dense else self.z.shape[1]
        self.width = self.z.shape[1]
        self.turned = sum(margin.order for margin in dense.values())
        self._constant: dict[int, Spectrum] = {}

    def design(self, sites: Sites, theta: Vector) -> Design:
        """Return Z for any rows."""
        z = self._effects.design(sites, self._size)
        return z if self._used is None else z[:, self._used]

    def spectra(self, theta: Vector) -> list[Spectrum]:
        """Return the factors of G."""
        structure, term = self.structure, self.term
        if not self._margins or self._used is not None:
            used = slice(None) if self._used is None else self._used
            g, slopes = structure.effect_covariance(theta, term, self._size)
            diagonals = {index: slope.diagonal()[used] for index, slope in slopes.items()}
            return [Spectrum(g.diagonal()[used], None, diagonals)]
        (variance, shapes), index = structure.unpack(theta)[term], structure.variance_index(term)
        scale = Spectrum(np.array([variance]), None, {} if index is None else {index: np.ones(1)})
        return [scale, *(self._spectrum(k, shape) for k, shape in enumerate(shapes))]

    def _spectrum(self, k: int, shape: Mapping[str, float]) -> Spectrum:
        if k in self._constant:
            return self._constant[k]
        free = self.structure.shape_indices(self.term, k)
        matrix, own = self._margins[k].among(shape, list(free))
        slopes = dict(zip(free.values(), map(np.asarray, own), strict=True))
        if isinstance(matrix, int) or matrix.ndim == 1:
            return Spectrum(np.ones(matrix) if isinstance(matrix, int) else matrix, None, slopes)
        if k in self._seen:
            return self._constant.setdefault(k, _seen_spectrum(matrix, self._seen[k]))
        values, vectors = eigh(matrix, check_finite=False, driver="evd")
        turned = {i: matmul(vectors.T, matmul(slope, vectors)) for i, slope in slopes.items()}
        return Spectrum(np.maximum(values, 0), vectors, turned)


def _seen_spectrum(matrix: Matrix, seen: Indices) -> Spectrum:
    """Decompose a known matrix among the levels with data. The others are regressed on those."""
    values, own = eigh(matrix[np.ix_(seen, seen)], check_finite=False, driver="evd")
    kept = values >= min(1e-12 * values[-1], values[-1])
    values, own = np.maximum(values[kept], 1e-300), own[:, kept]
    vectors, unseen = np.empty((len(matrix), len(values))), np.delete(np.arange(len(matrix)), seen)
    vectors[seen], vectors[unseen] = own, matmul(matrix[np.ix_(unseen, seen)], own) / values
    return Spectrum(values, vectors, {})


class SharedFactors(CrossedTerm):
    """The part ΛΛ′ of a factor-analytic term, as a few scores with the loadings in their design.

    The part Ψ lies within the blocks of R. So k levels and r factors have r/k of the effects.

    References
    ----------
    Thompson, Cullis, Smith and Gilmour (2003), Australian & New Zealand Journal of Statistics 45,
    445-459.
    """

    def __init__(self, structure: Structure, term: int, sites: Sites) -> None:
        super().__init__(structure, term, sites)
        found = factor_margin(structure.terms[term].kernels)
        assert found is not None
        self._k, self._margin = found[0], Shared.of(found[1])
        self._count = self._margin.pattern.factors
        self.width = self.width // self._margin.order * self._count
        self.rank = self.rank // self._margin.order * self._count
        self._shared = structure.with_kernel(term, self._k, self._margin)

    def _parts(self, theta: Vector) -> tuple[Matrix, Array]:
        """Return Λ and its derivatives. No loading is quite zero, so that Z keeps its pattern."""
        phi = self._margin.phi(self.structure.unpack(theta)[self.term].shapes[self._k])
        loadings, _, slopes, _ = self._margin.pattern.parts(phi)
        return np.where(loadings == 0, 1e-100, loadings), slopes

    def _loaded(self, sites: Sites, loadings: Matrix) -> sparse.csr_array:
        designs = [margin.rows(sites) for margin in self._margins]
        designs[self._k] = sparse.csr_array(designs[self._k] @ loadings)
        return reduce(by_rows, designs)

    def design(self, sites: Sites, theta: Vector) -> sparse.csr_array:
        """Return the design of the scores."""
        return self._loaded(sites, self._parts(theta)[0])

    def _spectrum(self, k: int, shape: Mapping[str, float]) -> Spectrum:
        if k == self._k:
            return Spectrum(np.ones(self._count), None, {})
        return super()._spectrum(k, shape)

    def slopes(self, theta: Vector) -> dict[int, Separable]:
        """Return the derivatives of G in the loadings, among the effects of `z`."""
        slopes = self._shared.effect_covariance(theta, self.term, self._size)[1]
        return {i: slopes[i] for i in self.structure.shape_indices(self.term, self._k).values()}

    def variance_slopes(self, theta: Vector, sites: Sites) -> Gradient:
        """Return the derivatives of z′Gz in the loadings, for any rows."""
        part, places = self._shared.part([self.term])
        known = np.diff(self.design(sites, theta).indptr) > 0
        slopes = dict(zip(places, part.variances(theta[places], sites, False)[1], strict=True))
        return {
            i: known * slopes[i] for i in self.structure.shape_indices(self.term, self._k).values()
        }

    def traces(self, theta: Vector, spread: sparse.csr_array) -> dict[int, float]:
        """Return tr(PΣₐ) = 2·tr(Zₐ′PZG) for the loadings, from PZG where Z has entries."""
        shape = self._margin.order, self._count
        units = (self._loaded(self._sites, np.broadcast_to(e, shape)) for e in np.eye(self._count))
        by_row = np.column_stack([(unit * spread).sum(axis=1) for unit in units])
        pull, places = self._margin.rows(self._sites).T @ by_row, self.structure.shape_indices
        traces = 2 * np.tensordot(self._parts(theta)[1], pull, 2)
        return dict(zip(places(self.term, self._k).values(), traces, strict=True))
