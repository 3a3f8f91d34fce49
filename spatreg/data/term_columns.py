"""The columns of a table that the terms of a covariance read."""

from collections.abc import Sequence

from spatreg.cov._base import Family
from spatreg.cov.kernels import SameGroup
from spatreg.cov.margins import Listed, OverLevels
from spatreg.cov.sites import COORDS
from spatreg.cov.terms import Term
from spatreg.data.frame import ColumnSpec, ListedLevels


def columns_read(terms: Sequence[Term]) -> ColumnSpec:
    """Return the coordinates, numbers and factors that these terms need."""
    kernels = [kernel for term in terms for kernel in term.kernels]
    numbers = {
        k.key: list(k.on) if isinstance(k.on, tuple) else [k.on]
        for k in kernels
        if isinstance(k, Family) and k.on is not None
    }
    groups = {k.key: k.column for k in kernels if isinstance(k, SameGroup | OverLevels)}
    listed = {
        k.key: ListedLevels(k.levels, owner(term, k))
        for term in terms
        for k in term.kernels
        if isinstance(k, Listed)
    }
    by = next((k.key for k in kernels if type(k) is SameGroup), None)
    located = any(k.key == COORDS for k in kernels)
    return ColumnSpec(located, numbers, groups, by=by, listed=listed)


def owner(term: Term, kernel: OverLevels) -> str:
    """Name a covariance over levels and its term, for a message."""
    written = f"{type(kernel.source).__name__}(on={kernel.column!r})"
    return written if term.label is None else f"{written} in the random term {term.label!r}"
