"""The inner loops of a Vecchia field u that is seen through noise.

The sites are numbered so that each comes after its parents, of which site i has min(i, m). Before
the data, uᵢ is bᵢ′u(parents) plus an error of variance dᵢ, so K⁻¹ = (I − B)′D⁻¹(I − B). The data
add a precision w to each site. An incomplete Cholesky factor brings K⁻¹ + diag(w) to the same form,
with weights cᵢ on the same parents and variances gᵢdᵢ. It is exact if all earlier sites are
parents.

References
----------
Schäfer, Katzfuss and Owhadi (2021), SIAM Journal on Scientific Computing 43, A2019-A2046.
Takahashi, Fagan and Chen (1973), Proceedings of the 8th PICA Conference, 63-69.
"""

from functools import partial

import numpy as np

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.solvers.vecchia.compiled import compiled_loop

_summing = partial(compiled_loop, reorder=True)


@compiled_loop
def depth_first(parents: Indices, roots: Indices) -> Indices:
    """Order the sites so that each follows its parents closely, which is kind to the cache."""
    n, m = parents.shape
    order, stack, tried = np.empty(n, np.int32), np.empty(n, np.int32), np.zeros(n, np.int32)
    count = 0
    for root in roots:
        if tried[root]:
            continue
        top, stack[0] = 0, root
        while top >= 0:
            site = stack[top]
            tried[site] += 1
            if tried[site] > m:
                order[count], count, top = site, count + 1, top - 1
                continue
            parent = parents[site, tried[site] - 1]
            if parent >= 0 and not tried[parent]:
                top += 1
                stack[top] = parent
    return order


@_summing
def condition(parents: Indices, b: Matrix, d: Vector, w: Vector) -> tuple[Array, ...]:
    """Return c, and e and δ, from which g = 1/(1 + dδ) and ln|I + K·diag(w)| = Σ ln(1 + dδ).

    From the last site to the first, each holds a precision δ and links Δ to its parents. With
    e = δb + Δ and c = b − gde, it hands bΔ′ + ec′ on to them, as far as they are linked.
    """
    n, m = b.shape
    c, e, delta, spread = np.zeros((n, m)), np.zeros((n, m)), w.copy(), np.zeros((n, 2))
    for i in range(n - 1, -1, -1):
        size, left = min(i, m), d[i] / (1 + d[i] * delta[i])
        for j in range(size):
            link = e[i, j]
            e[i, j] += delta[i] * b[i, j]
            c[i, j] = b[i, j] - left * e[i, j]
            spread[parents[i, j], 0], spread[parents[i, j], 1] = link, c[i, j]
        for j in range(size):
            p, first, second = parents[i, j], b[i, j], e[i, j]
            delta[p] += first * spread[p, 0] + second * spread[p, 1]
            for k in range(min(np.int64(p), m)):
                q = parents[p, k]
                e[p, k] += first * spread[q, 0] + second * spread[q, 1]
        for j in range(size):
            spread[parents[i, j], 0] = spread[parents[i, j], 1] = 0.0
    return c, e, delta


@_summing
def differentiate(
    parents: Indices, c: Matrix, e: Matrix, delta: Vector, d: Vector
) -> tuple[Array, ...]:
    """Return the derivatives of that log determinant in w, b and d, by undoing `condition`.

    The first are the variances of u given the data. With H the covariances among a site's linked
    parents, they are gd + c′Hc, 2gHe and gδ − g²e′He, and Hc are its covariances with them.
    """
    n, m = c.shape
    variances, in_b, in_d = np.empty(n), np.zeros((n, m)), np.empty(n)
    covariances, spread = np.zeros((n, m)), np.zeros((n, 4))  # c, e, Hc and He by site
    for i in range(n):
        size, g = min(i, m), 1 / (1 + d[i] * delta[i])
        for j in range(size):
            p = parents[i, j]
            spread[p, 0], spread[p, 1] = c[i, j], e[i, j]
            spread[p, 2], spread[p, 3] = variances[p] * c[i, j], variances[p] * e[i, j]
        for j in range(size):
            p, own_c, own_e, hc, he = parents[i, j], c[i, j], e[i, j], 0.0, 0.0
            for k in range(min(np.int64(p), m)):
                q, h = parents[p, k], covariances[p, k]
                hc += h * spread[q, 0]
                he += h * spread[q, 1]
                spread[q, 2] += h * own_c
                spread[q, 3] += h * own_e
            spread[p, 2] += hc
            spread[p, 3] += he
        variances[i], in_d[i] = g * d[i], g * delta[i]
        for j in range(size):
            p = parents[i, j]
            covariances[i, j], in_b[i, j] = spread[p, 2], 2 * g * spread[p, 3]
            variances[i] += c[i, j] * spread[p, 2]
            in_d[i] -= g * g * e[i, j] * spread[p, 3]
            spread[p, 0] = spread[p, 1] = 0.0
    return variances, in_b, in_d


@_summing
def _precision_dot(parents: Indices, b: Matrix, d: Vector, w: Vector, v: Vector) -> Vector:
    result = w * v
    for i in range(len(v)):
        error = v[i]
        for j in range(b.shape[1]):
            error -= b[i, j] * v[parents[i, j]]
        error /= d[i]
        result[i] += error
        for j in range(b.shape[1]):
            result[parents[i, j]] -= b[i, j] * error
    return result


@_summing
def _covariance_dot(parents: Indices, c: Matrix, left: Vector, v: Vector) -> Vector:
    result = v.copy()
    for i in range(len(v) - 1, -1, -1):
        own = result[i]
        for j in range(c.shape[1]):
            result[parents[i, j]] += c[i, j] * own
    for i in range(len(v)):
        own = left[i] * result[i]
        for j in range(c.shape[1]):
            own += c[i, j] * result[parents[i, j]]
        result[i] = own
    return result


@_summing
def solve(
    parents: Indices,
    b: Matrix,
    d: Vector,
    w: Vector,
    c: Matrix,
    left: Vector,
    v: Vector,
    tolerance: float,
) -> Vector:
    """Return (K⁻¹ + diag(w))⁻¹v by conjugate gradients, or NaN if they do not converge.

    The incomplete factor, with the weights c and the variances `left`, is the preconditioner.
    """
    result, rest = np.zeros(len(v)), v.copy()
    direction = _covariance_dot(parents, c, left, rest)
    size = first = (rest * direction).sum()
    for _ in range(1000):
        if size <= tolerance**2 * first:
            return result
        product = _precision_dot(parents, b, d, w, direction)
        step = size / (direction * product).sum()
        result += step * direction
        rest -= step * product
        guess, last = _covariance_dot(parents, c, left, rest), size
        size = (rest * guess).sum()
        direction = guess + size / last * direction
    return result * np.nan


@_summing
def variances_of(
    parents: Indices, c: Matrix, left: Vector, near: Indices, weights: Matrix, least: float
) -> Vector:
    """Return the variance, given the data, of each column's weighted sum of the sites `near`.

    A site hands its weight on to its parents, unless that is below `least`.
    """
    n, result = len(left), np.zeros(near.shape[1])
    loads, touched = np.zeros(n), np.zeros(n // 32 + 1, np.bool_)
    for t in range(len(result)):
        for j in range(len(near)):
            loads[near[j, t]] += weights[j, t]
            touched[near[j, t] >> 5] = True
        for block in range(len(touched) - 1, -1, -1):
            if not touched[block]:
                continue
            for i in range(min(32 * block + 32, n) - 1, 32 * block - 1, -1):
                load, loads[i] = loads[i], 0.0
                result[t] += left[i] * load * load
                for j in range(c.shape[1] if abs(load) > least else 0):
                    loads[parents[i, j]] += c[i, j] * load
                    touched[parents[i, j] >> 5] = True
            touched[block] = False
    return result
