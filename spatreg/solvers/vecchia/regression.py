"""The regression of each row on its neighbours, with its derivatives in θ."""

from collections.abc import Callable, Hashable
from functools import reduce
from typing import NamedTuple

import numpy as np

from spatreg._types import Array, Indices, Vector
from spatreg.cov.sites import Pairs, Sites, Values
from spatreg.cov.structure import Structure
from spatreg.distances import row_blocks
from spatreg.solvers.linalg import JITTER, threaded
from spatreg.solvers.vecchia import compiled

_BATCH_CELLS = 1 << 15
_TASK_BATCHES = 16


class Regression(NamedTuple):
    """Arrays whose last axis runs over a batch of rows.

    Attributes
    ----------
    weights : ndarray of shape (1 + parameters, neighbours, batch)
        The weights on the neighbours, then their derivatives.
    variances : ndarray of shape (1 + parameters, batch)
        The variance that is left, then its derivatives.
    white : ndarray of shape (parameters, neighbours, batch)
        The derivatives of the weights, in coordinates in which the neighbours are white.
    """

    weights: Array
    variances: Array
    white: Array

    def fisher(self) -> Array:
        """Return the information that these rows hold on θ."""
        white = self.white / np.sqrt(self.variances[0])
        white = white.reshape(len(white), self.weights[0].size)
        relative = self.variances[1:] / self.variances[0]
        return white @ white.T + 0.5 * (relative @ relative.T)


class _Within(Pairs):
    """The pairs within each of a batch of small sets, packed as `compiled` wants them."""

    def __init__(self, sets: Sites) -> None:
        super().__init__(sets, sets)

    def both(self, first: Values, second: Values) -> tuple[Values, Values]:
        later, earlier = np.tril_indices(len(first))
        return first[later], second[earlier]

    def apart(self, first: Array, second: Array) -> Array:
        return compiled.offsets(np.ascontiguousarray(first))

    def distance(self, key: Hashable) -> Array:
        return self._keep(
            "distance", key, lambda a, _: compiled.distances(a.transpose(2, 0, 1).copy())
        )


def regress(
    structure: Structure,
    theta: Vector,
    data: Sites,
    shares: Vector,
    near: Indices,
    targets: Sites | Indices,
    gradient: bool,
    jitter: float = JITTER,
) -> Regression:
    """Regress targets on the rows `near` of the data, of shape (neighbours, batch); -1 pads.

    With S the covariance of the neighbours and c their covariance with the target, the weights are
    S⁻¹c and the variance that is left is t − c′S⁻¹c. Each row of the data has its share of the
    noise. The targets are positions among those rows, or else new sites, which have no noise.
    """
    size, noisy = len(near), not isinstance(targets, Sites)
    if isinstance(targets, Sites):
        shares = np.vstack([shares.take(near), np.zeros(len(targets))])
    else:
        shares, targets = shares.take(np.vstack([near, targets])), data.take(targets)
    sets = Sites(
        {
            k: np.concatenate([block.take(near, axis=0), targets.blocks[k][None]])
            for k, block in data.blocks.items()
        }
    )
    packed, derivatives = structure.evaluate(theta, _Within(sets), gradient)
    noise, noise_gradient = structure.noise_variances(theta, sets)
    compiled.factorise(packed, near, noise * shares, jitter, noisy)

    count = structure.size * gradient
    weights = np.empty((1 + count, size, near.shape[1]))
    variances, white = np.empty((1 + count, near.shape[1])), np.empty(weights[1:].shape)
    weights[0], variances[0] = compiled.backward(packed, packed[-size - 1 : -1]), packed[-1]
    for a in range(count):
        diagonal = noise_gradient[a] * shares if a in noise_gradient else shares[:0]
        if jitter > JITTER and a in derivatives:
            own = jitter * derivatives[a][np.arange(1, size + 2).cumsum() - 1]
            own[-1] *= noisy
            diagonal = diagonal + own if len(diagonal) else own
        results = compiled.differentiate(
            packed, weights[0], derivatives.get(a, packed[:0]), diagonal
        )
        weights[1 + a], variances[1 + a], white[a] = results
    return Regression(weights, variances, white)


def summed_over_batches(
    work: Callable[[Indices], tuple[Array, ...] | None], rows: Indices, neighbors: int
) -> tuple[Array, ...]:
    """Add up what `work` returns for cache-sized batches, in an order that no thread changes."""
    pairs = (neighbors + 1) * (neighbors + 2) // 2
    width = max(8, _BATCH_CELLS // pairs // 8 * 8)

    def task(block: slice) -> tuple[Array, ...]:
        starts = range(block.start, block.stop, width)
        return reduce(_add, (work(rows[start : start + width]) or () for start in starts))

    tasks = row_blocks(len(rows), 1, width * max(_TASK_BATCHES, len(rows) // width // 256))
    return reduce(_add, threaded(task, tasks))


def _add(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(a + b for a, b in zip(first, second, strict=True))
