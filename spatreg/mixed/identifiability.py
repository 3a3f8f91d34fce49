"""Which variances of random terms the rows cannot estimate, whatever the response.

REML sees a covariance Σ only as MΣM, where M takes out the least-squares trend. So its parameters
can be told apart if and only if the matrices MΣₐM of their derivatives are linearly independent.
For a few random columns V, the small matrices V′MΣₐMV have the same dependences almost surely.
"""

import math
from typing import NamedTuple

import numpy as np

from spatreg._types import Matrix
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure
from spatreg.solvers.linalg import matmul

_TOLERANCE, _ROUNDING = 1e-9, 1e-14


class Unidentified(NamedTuple):
    """Terms by their numbers, where None is the nugget.

    Attributes
    ----------
    absorbed : list
        Those that the trend fits entirely.
    partial : list
        Those with more parameters of their own than the rows can give.
    confounded : list
        Those of which one can stand in for others.
    """

    absorbed: list[int]
    partial: list[int]
    confounded: list[int | None]


def unidentified(structure: Structure, sites: Sites, basis: Matrix) -> Unidentified:
    """Examine the random terms and the nugget, given an orthonormal basis of the trend."""
    theta = np.where(structure.is_variance, 1.0, structure.first_guess())
    count = 5 + math.isqrt(2 * structure.size)
    raw = np.random.default_rng(0).standard_normal((len(sites), count))
    probes = raw - matmul(basis, matmul(basis.T, raw))
    found, spans = Unidentified([], [], []), dict[int | None, Matrix]()
    for t in structure.random:
        term, effects = structure.terms[t], structure.terms[t].effects
        assert effects is not None
        z = effects.design(sites, size := effects.size(sites))
        g, derivatives = structure.effect_covariance(theta, t, size)
        if not (slopes := derivatives.values()):
            continue
        sums, whole = z.T @ probes, z.T @ raw
        forms = np.array([(sums.T @ slope.dot(sums)).ravel() for slope in slopes])
        # The trend may hold all of Z, or all that a given matrix lets vary.
        if np.linalg.norm(sums) <= _TOLERANCE * np.linalg.norm(whole) or (
            len(forms) == 1
            and np.linalg.norm(forms) <= _ROUNDING * np.linalg.norm(whole.T @ g.dot(whole))
        ):
            found.absorbed.append(t)
            continue
        spans[t] = _span(forms)
        if len(spans[t]) < len(slopes) - sum(kernel.redundant for kernel in term.kernels):
            found.partial.append(t)
    if structure.nugget_index is not None and structure.scale is None:
        spans[None] = _span(((probes.T * structure.noise.shares(sites)) @ probes).reshape(1, -1))
    if len(spans) > 1:
        left, sizes, _ = np.linalg.svd(np.vstack(list(spans.values())), full_matrices=False)
        involved = np.linalg.norm(left[:, sizes < _TOLERANCE], axis=1) > 1e-6
        owners = [t for t, span in spans.items() for _ in span]
        found.confounded.extend(dict.fromkeys(owners[row] for row in np.flatnonzero(involved)))
    return found


def _span(rows: Matrix) -> Matrix:
    """Return orthonormal rows with the same span."""
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[sizes > _TOLERANCE * sizes[0]]
