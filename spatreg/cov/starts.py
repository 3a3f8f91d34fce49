"""A first guess of each free matrix among levels, from the residuals of the trend."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Indices, Matrix, Vector
from spatreg.cov.margins import Estimated
from spatreg.cov.sites import Sites
from spatreg.cov.terms import Term

#: Each correlation is drawn toward the first number, as if by so many further pairs.
_PRIOR, _PRIOR_PAIRS = 0.3, 4
_LEAST_EIGENVALUE = 0.05


def started(
    terms: Sequence[Term], sites: Sites, residuals: Vector, known: Mapping[str, Matrix]
) -> list[Term]:
    """Return the terms with a guess in each free matrix: a `known` one, or one from the data."""

    def with_guesses(term: Term) -> Term:
        kernels = list(term.kernels)
        for k, kernel in enumerate(kernels):
            if isinstance(kernel, Estimated):
                kernel, guess = kernel.on_rows(sites), known.get(f"{term.name}.{k + 1}")
                if guess is None:
                    guess = _guess(residuals, units_of(term, k, sites), kernel.codes(sites))
                kernels[k] = kernel.guessing(guess)
        return replace(term, kernels=tuple(kernels))

    return [with_guesses(term) for term in terms]


def guesses(terms: Sequence[Term]) -> dict[str, Matrix]:
    """Return the guesses by name. The parameters are relative to them, so both are saved."""
    return {
        f"{term.name}.{k + 1}": kernel.pattern.guess
        for term in terms
        for k, kernel in enumerate(term.kernels)
        if isinstance(kernel, Estimated)
    }


def units_of(term: Term, kernel: int, sites: Sites) -> Indices:
    """Return codes for what the other factors of a product tell apart, such as genotypes."""
    keys = [other.key for k, other in enumerate(term.kernels) if k != kernel]
    return sites.only(keys).distinct()[1] if keys else np.zeros(len(sites), dtype=np.intp)


def _guess(residuals: Vector, units: Indices, levels: Indices) -> Matrix:
    """Return a positive definite matrix near the covariances of the table of units by levels."""
    cells, cell, counts = np.unique(
        np.column_stack([units, levels]), axis=0, return_inverse=True, return_counts=True
    )
    (unit, level), means = cells.T, np.bincount(cell.ravel(), residuals) / counts
    sizes = np.bincount(level)
    means -= (np.bincount(level, means) / np.maximum(sizes, 1))[level]
    variances = np.bincount(level, means**2) / np.maximum(sizes - 1, 1)
    sound = (sizes > 2) & (variances > 1e-20 * variances.max())
    variances[~sound] = np.median(variances[sound]) if sound.any() else 1.0

    table = csr_array((means / np.sqrt(variances[level]), (unit, level)))
    present = csr_array((np.ones(len(unit)), (unit, level)))
    products, pairs = (table.T @ table).toarray(), (present.T @ present).toarray()
    correlation = (products + _PRIOR * _PRIOR_PAIRS) / (pairs + _PRIOR_PAIRS)
    np.fill_diagonal(correlation, 1.0)
    values, vectors = np.linalg.eigh(correlation)
    root = np.sqrt(variances)[:, None] * vectors * np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
    return root @ root.T / (root**2).sum(axis=1).mean()
