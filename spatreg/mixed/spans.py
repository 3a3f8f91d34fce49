"""Whether some random terms can be written as others, as (1|g) + (0 + x|g) can as (x|g).

The terms here are linear in one small matrix B: Σ = Z(B ⊗ K)Z′, with K known. Σ of the smaller
model, at arbitrary parameters, is solved for the B of the larger one's terms. As in
`identifiability`, each Σ is seen through a few random columns V, as V′ΣV.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spatreg._types import Indices, Matrix
from spatreg.cov.crossed import Crossed, Separable
from spatreg.cov.margins import Patterned
from spatreg.cov.patterns import Factors, Pattern, Variances
from spatreg.cov.random import RandomFactor
from spatreg.cov.terms import Term
from spatreg.mixed.gls import GLSFit

_TOLERANCE = 1e-8


class Inside(NamedTuple):
    """Where the smaller terms lie among the larger.

    Attributes
    ----------
    bounds : int
        How many eigenvalues of the matrices B are zero there.
    regular : bool
        Whether no loadings vanish there.
    """

    bounds: int
    regular: bool


def is_linear(term: Term) -> bool:
    """Tell whether all that a term estimates is one matrix over levels or slopes, or a variance."""
    shaped = [kernel for kernel in term.kernels if None in kernel.shape_parameters().values()]
    over_levels = term.variance is None and isinstance(term.effects, RandomFactor | Crossed)
    return over_levels and len(shaped) <= 1 and all(isinstance(k, Patterned) for k in shaped)


def inside(small: GLSFit, large: GLSFit, rows: Indices) -> Inside | None:
    """Place the linear terms of one fit among those of another; None if they are not there.

    `rows` finds the larger one's rows in the smaller.
    """
    rng = np.random.default_rng(0)
    inner, outer = (
        [_Linear(gls, t, rng) for t, term in enumerate(gls.structure.terms) if is_linear(term)]
        for gls in (small, large)
    )
    if not outer:
        return None if inner else Inside(0, True)
    count = 5 + math.isqrt(2 * sum(len(term.units) for term in outer))
    probes = rng.standard_normal((len(rows), count))
    target = sum((term.seen(probes, [term.matrix])[0] for term in inner), np.zeros(count**2))
    spans = [term.seen(probes[rows], term.units) for term in outer]
    lengths = np.maximum(np.linalg.norm(span := np.vstack(spans), axis=1), 1e-300)
    weights = np.linalg.lstsq(span.T / lengths, target)[0] / lengths
    if np.linalg.norm(weights @ span - target) > _TOLERANCE * np.linalg.norm(target):
        return None
    parts = np.split(weights, np.cumsum([len(span) for span in spans])[:-1])
    matrices = [np.tensordot(w, term.units, 1) for w, term in zip(parts, outer, strict=True)]
    values = np.concatenate([np.linalg.eigvalsh(matrix) for matrix in matrices])
    zero, regular = _TOLERANCE * values.max(), True
    for term, matrix in zip(outer, matrices, strict=True):
        if isinstance(term.pattern, Factors):
            if (needed := _factors_needed(matrix, inner)) > term.pattern.factors:
                return None
            regular &= needed == term.pattern.factors
    return None if values.min() < -zero else Inside(int((values <= zero).sum()), regular)


class _Linear:
    """One term, with an arbitrary value of its `matrix` B, and `units` that span all values."""

    def __init__(self, gls: GLSFit, number: int, rng: np.random.Generator) -> None:
        structure, term = gls.structure, gls.structure.terms[number]
        assert term.effects is not None
        self._z = term.effects.design(gls.sites, size := term.effects.size(gls.sites))
        theta = structure.first_guess() + rng.uniform(0.2, 0.6, structure.size)
        scale, self._blocks = structure.effect_covariance(theta, number, size)[0]
        free = [(k, each) for k, each in enumerate(term.kernels) if isinstance(each, Patterned)]
        self.pattern: Pattern | None = None
        self._place, self.matrix = None, np.full((1, 1), scale)
        for place, kernel in (pair for pair in free if pair[1].order > 1):
            self._place, self.pattern = place, kernel.pattern
            self.matrix = Separable(scale, (self._blocks[place],)).dense()
        axes = np.eye(len(self.matrix))
        cells = np.nonzero(axes if isinstance(self.pattern, Variances) else np.tri(len(axes)))
        halves = axes[cells[0], :, None] * axes[cells[1], None, :]
        self.units = halves + halves.swapaxes(1, 2)

    def seen(self, probes: Matrix, matrices: Sequence[Matrix] | Matrix) -> Matrix:
        """Return V′ΣV as a row, for each value of B."""
        sums = self._z.T @ probes
        return np.array([(sums.T @ self._with(matrix).dot(sums)).ravel() for matrix in matrices])

    def _with(self, matrix: Matrix) -> Separable:
        if (k := self._place) is None:
            return Separable(matrix.item(), self._blocks)
        return Separable(1.0, (*self._blocks[:k], matrix, *self._blocks[k + 1 :]))


def _factors_needed(matrix: Matrix, inner: Sequence[_Linear]) -> float:
    """Return the rank of the loadings that a matrix takes, given the terms that it came from."""
    between, slack = matrix[np.tril_indices(len(matrix), -1)], _TOLERANCE * np.abs(matrix).max()
    if np.ptp(between) <= slack:
        return int(between[0] > slack)
    ranks = [
        term.pattern.factors
        for term in inner
        if isinstance(term.pattern, Factors)
        and term.matrix.shape == matrix.shape
        and np.allclose(np.sort(term.matrix, None), np.sort(matrix, None), atol=1e2 * slack)
    ]
    return min(ranks, default=np.inf)
