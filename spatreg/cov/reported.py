"""The free matrices of a term as a user reads them: variances and correlations."""

import itertools
from typing import Literal, NamedTuple

import numpy as np

from spatreg._types import Array, Matrix, Vector
from spatreg.cov.margins import Patterned, Slopes
from spatreg.cov.patterns import Variances
from spatreg.cov.structure import Structure

#: Of more entries than this, a summary gives only the least and the greatest.
_MOST_LISTED = 4


class Entry(NamedTuple):
    """A variance, named by its level, or a correlation, named by two; and its gradient in θ."""

    name: str
    kind: Literal["variance", "correlation"]
    value: float
    gradient: Vector


def matrix_of(structure: Structure, theta: Vector, term: int, kernel: int) -> tuple[Matrix, Array]:
    """Return one free matrix and its derivatives in θ. The first of a product has the scale."""
    own, free = structure.terms[term].kernels[kernel], structure.shape_indices(term, kernel)
    assert isinstance(own, Patterned)
    variance, shapes = structure.unpack(theta)[term]
    value, slopes = own.among(shapes[kernel], list(free))
    matrix, gradient = own.reported(value), np.zeros((structure.size, own.order, own.order))
    for index, slope in zip(free.values(), slopes, strict=True):
        gradient[index] = own.reported(slope)
    if kernel:
        return matrix, gradient
    gradient *= variance
    if (place := structure.variance_index(term)) is not None:
        gradient[place] = matrix
    unit = 1.0 if structure.terms[term].effects else structure.reported_unit(theta)
    return unit * variance * matrix, unit * gradient


def entries(structure: Structure, theta: Vector, term: int) -> list[Entry] | None:
    """List the entries of a term's free matrices; None if it has none.

    They stand for the parameters of those kernels, and for the term's variance if the first kernel
    is one of them. A correlation with a level that has no variance is NaN.
    """
    found = []
    for k, kernel in enumerate(structure.terms[term].kernels):
        if not isinstance(kernel, Patterned):
            continue
        matrix, gradient = matrix_of(structure, theta, term, k)
        names = [str(n) for n in (kernel.names if isinstance(kernel, Slopes) else kernel.levels)]
        found += [
            Entry(n, "variance", matrix[i, i], gradient[:, i, i]) for i, n in enumerate(names)
        ]
        if isinstance(kernel.pattern, Variances):
            continue
        variances = np.where(matrix.diagonal() > 0, matrix.diagonal(), np.nan)
        growth = gradient.diagonal(0, 1, 2) / variances
        for i, j in itertools.combinations(range(kernel.order), 2):
            size = np.sqrt(variances[i] * variances[j])
            value = float(np.clip(matrix[i, j] / size, -1, 1))
            slope = gradient[:, i, j] / size - value * (growth[:, i] + growth[:, j]) / 2
            found.append(Entry(f"{names[i]}, {names[j]}", "correlation", value, slope))
    return found or None


def term_facts(structure: Structure, theta: Vector, term: int) -> dict[str, str]:
    """Return what a summary says of one term, beyond the line of the covariance."""
    own, facts = structure.terms[term], {}
    name = "covariance" if own.label is None else own.label
    if isinstance(own.kernels[0], Slopes):
        name = own.name
    elif own.label is not None:
        if (written := structure.covariance(theta, own.label)) is None:
            return {f"Variance of {name}": f"{structure.variance_of(theta, term):.5g}"}
        facts[f"Term {name}"] = str(written)
    before = [t for t in range(term) if structure.terms[t].label == own.label]
    if name != own.name and any(entries(structure, theta, t) for t in before):
        name = f"{name}, part {len(before) + 1}"
    for kind in ("variance", "correlation"):
        found = [e for e in entries(structure, theta, term) or () if e.kind == kind]
        values = [entry.value for entry in found if np.isfinite(entry.value)]
        if len(found) > _MOST_LISTED and values:
            facts[f"{kind.title()}s in {name}"] = f"from {min(values):.4g} to {max(values):.4g}"
        elif values:
            facts[f"{kind.title()}s in {name}"] = "; ".join(
                f"{e.name}: {e.value:.4g}" for e in found
            )
    return facts
